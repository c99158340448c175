"""`confidence_intervals`: how far each parameter can move before the fit is worse than chance."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxms._api.problem import Request, posed
from jaxms._base.checks import instance_of, is_traced, warn
from jaxms._drivers.profiles import find_crossings
from jaxms._results.intervals import BOUND, CLOSED, OPEN, Intervals
from jaxms._results.thresholds import critical_value, statistics_of, threshold_rise
from jaxms._results.types import Result
from jaxms._space.box import Space
from jaxms._space.layout import flatten

# With no standard error to go by, the first step is this share of a variable's scale.
_FIRST_STEP = 1e-3
# Values that differ by less than this share of the threshold's rise count as the same.
_NOTICEABLE = 0.01


def confidence_intervals(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    level: float = 0.95,
    constraints: Any = (),
) -> Intervals:
    """Confidence intervals by profile likelihood, which follow a model where it is not linear.

    Each parameter is moved away from its best value, with the others optimised again, until the
    objective reaches a threshold. For a fit that is the F test's, or chi-squared's with
    `absolute_sigma`. For a result of `minimize`, `fun` must be a negative log-likelihood.

    Args:
        fun, args, constraints: as they were given to `least_squares` or `minimize`.
        result: what that call returned.
        level: the confidence, between 0 and 1.

    Example:
        >>> y = jnp.array([0.8, 1.1, 0.9, 1.2])
        >>> fit = jaxms.least_squares(lambda p: p[0] - y, [(0, 5)])
        >>> found = jaxms.confidence_intervals(lambda p: p[0] - y, fit)
        >>> round(float(found.lower[0]), 2), round(float(found.upper[0]), 2)
        (0.71, 1.29)
    """
    instance_of("result", result, Result, "the one that jaxms.least_squares returns")
    if is_traced((result, args)) or np.ndim(result.fun):
        raise TypeError("confidence_intervals takes one result, outside jit and vmap.")
    result = jax.tree.map(np.asarray, result)
    if not np.isfinite(result.fun):
        raise ValueError("result has no finite value, so it has no intervals.")
    rise, statistics = threshold_rise(result, level), statistics_of(result)
    loss, given = statistics.loss if statistics else None, (fun, result.bounds, args, result.x)
    request = Request(*given, constraints=constraints, loss=loss, dtype=precision_of(result))
    with posed(request) as problem:
        space, best, value = problem.backend.inputs.space, problem.points[0], float(result.fun)
        (now,) = problem.backend.search_held(best[None], np.ones((1, len(best)), bool)).score
        if not abs(now - value) <= _NOTICEABLE * rise + 1e-5 * abs(value):
            raise ValueError(
                f"fun gives {now} at result.x, where the result has {value}. Pass the function, "
                "args and constraints that made the result."
            )
        with np.errstate(all="ignore"):
            guesses = _guesses(result, space, best, level)
            crossings = find_crossings(problem.backend, best, value, rise, guesses)
    if crossings.lowest < value - _NOTICEABLE * rise - 1e-5 * abs(value):
        warn(
            f"A profile reached {crossings.lowest}, below the result's {value}. The result is not "
            "the minimum, so these intervals are wrong. Search again with a higher effort."
        )
    ends = space.to_user(crossings.places)
    ends = np.where(crossings.is_open, np.array([[-np.inf], [np.inf]], best.dtype), ends)
    kinds = np.where(crossings.is_closed, CLOSED, np.where(crossings.is_open, OPEN, BOUND))
    minima = flatten(result.xl, best.dtype, result.funl.shape)
    is_outside = ~_within(minima, ends[0], ends[1], space).all(axis=1)
    others = np.flatnonzero((result.funl <= value + rise) & is_outside)
    lower, upper, lower_end, upper_end = map(problem.layout.unflatten, (*ends, *kinds))
    return Intervals(
        result.x, lower, upper, lower_end, upper_end, level, value + rise, others, result.names
    )


def precision_of(result: Result) -> np.dtype:
    return np.asarray(result.fun).dtype


def _guesses(result: Result, space: Space, best: np.ndarray, level: float) -> np.ndarray:
    """For each parameter, the offset to its upper crossing if the model were linear."""
    scale = space.sized_by(0 * best[None]).box.scale_at(best)
    blind = np.diag(_FIRST_STEP * scale).astype(float)
    if result.cov is None:
        return blind
    stretch = space.stretch(space.to_user(best))
    cov = result.cov / stretch / stretch[:, None]
    errors = np.sqrt(np.diag(cov))[:, None]
    return np.where(errors > 0, np.nan_to_num(critical_value(result, level) * cov / errors), blind)


def _within(points: np.ndarray, lower: np.ndarray, upper: np.ndarray, space: Space) -> np.ndarray:
    period = 0 if space.box.periodic is None else np.where(space.box.periodic, space.box.width, 0)
    return np.any(
        [(lower <= p) & (p <= upper) for p in (points - period, points, points + period)], 0
    )
