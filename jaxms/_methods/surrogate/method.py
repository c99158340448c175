"""`Surrogate`: where to spend the next call of a costly objective.

Global steps fit a surface to every call, and take the candidate of the highest expected gain.
Local steps fit one to the calls near a centre, and take its minimum in a trust region, whose shape
follows the surface's curvature. The constants were tuned on BBOB's instances 1 and 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxms._base.checks import at_most, freeze_counts
from jaxms._base.enums import IntEnum
from jaxms._methods.protocol import Method
from jaxms._methods.surrogate import model as models
from jaxms._methods.surrogate.model import Calls, Model

# The design has so many points a variable, or in all if there are gradients. It takes at most this
# share of the budget, and spans this share of the cube.
_DESIGN, _DESIGN_SHARE, _DESIGN_SPAN = 2, 1 / 3, 0.8
# The odds of a global step against a local one are those of their recent gains, which fade by this
# share a step and have this floor; times this weight, which is 1 more at the start of the budget.
_FADING, _LEAST_WORTH, _GLOBAL_WEIGHT = 0.2, 0.05, 0.3
# The trust region's radius in the unit cube: at first, at most, and when its search has converged.
_FIRST_RADIUS, _WIDEST, _CONVERGED = 0.2, 0.5, 2e-5
# It grows to this many times a step that gains, and halves in so many times sqrt(n) that do not.
_GROWTH, _FAILURES_A_HALVING = 2, 2
# It halves too after a step of less than this share of it, since the minimum is then near.
_SHORT = 0.1
# In the last of the budget, nothing is left to learn for, and steps go to the surface's minimum.
_GREEDY_FROM = 0.93
# A step towards the surface's own shape is this power of its curvatures, of which none counts as
# less than this share of the largest. The region's axes differ by at most this factor.
_RESHAPING, _FLATTEST, _MOST_STRETCH = 0.1, 1e-2, 1e3
# How far a new point keeps from the others, in the cube or in the region. While steps gain it keeps
# further, or they would grow ever shorter; and it keeps this many times as far from pending ones.
_GAP, _GAP_WHILE_GAINING, _FROM_PENDING = 0.02, 0.5, 10
# The weight of a local surface's standard error: as a rule, and on every other step that follows a
# failure, when a call is worth more where the surface is least known.
_DOUBT, _DOUBT_AFTER_FAILURE = 0.7, 1.5
# A new local search starts this far from any lower point, for each variable.
_APART = 0.1
# A global candidate moves by between these shares of the cube; one in so many is uniform instead.
_LONGEST_MOVE, _SHORTEST_MOVE, _UNIFORM_ONE_IN = 0.4, 0.02, 8
# A local surface has this many rows for each term of a quadratic, and so many more a variable.
_ROWS_A_TERM, _ROWS_A_VARIABLE = 1.5, 2
_CANDIDATES, _SEARCHES = 1000, 3
_LOCAL_CANDIDATES, _LOCAL_SEARCHES = 200, 1
# Rows of a surface, at most: a global one, and a local one.
_MOST_ROWS, _MOST_LOCAL_ROWS = 1024, 256
MOST_AT_ONCE = 10_000  # points, which take minutes to choose


@dataclass(frozen=True)
class Surrogate(Method):
    """For an objective that takes seconds or hours: multistart on a surface fitted to every call.

    It suits budgets of tens to about a thousand calls, in up to 30 variables or so. It needs
    `max_evals`, and spends them all. It runs on the host, so not under `jit`, `vmap` or `grad`.

    Args:
        batch: points a round, which are evaluated together; by default 1, or 4 for a black box
            with a `map`. Set it to the number of workers.
    """

    batch: int | None = None

    def __post_init__(self) -> None:
        freeze_counts(self, optional=("batch",))
        at_most("batch", self.batch or 1, MOST_AT_ONCE)

    _needs_host = True


class Step(IntEnum):
    GIVEN = 0  # by the user
    DESIGN = 1
    GLOBAL = 2
    LOCAL = 3


class Region(NamedTuple):
    """The local search under way."""

    centre: int  # a call's number; -1 before the first
    radius: float
    shape: np.ndarray  # (n, n) rows are its axes, with a determinant of 1
    streak: int  # local steps in a row that gained; below 0, that did not
    worth: np.ndarray  # fading shares of global and of local steps that gained

    @classmethod
    def around(cls, centre: int, n: int) -> "Region":
        return cls(centre, _FIRST_RADIUS, np.eye(n), 0, np.array([0.3, 0.3]))


class Context(NamedTuple):
    calls: Calls
    pending: np.ndarray  # (count, n)
    spent: float  # the share of the budget
    random: np.random.Generator
    search: Callable[..., np.ndarray]  # search(fun, starts, args) gives the ends of local searches


def design(n: int, random: np.random.Generator, budget: float, has_slopes: bool) -> np.ndarray:
    """The middle of the cube, and a Latin hypercube that keeps off its walls."""
    count = int(max(min(_DESIGN * (1 if has_slopes else n), _DESIGN_SHARE * budget), 1))
    cells = np.array([random.permutation(count) for _ in range(n)]).T + random.uniform(
        size=(count, n)
    )
    return np.concatenate([np.full((1, n), 0.5), 0.5 + _DESIGN_SPAN * (cells / count - 0.5)])


def propose(region: Region, context: Context) -> tuple[np.ndarray, Step, Region]:
    early = (1 - context.spent) ** 2
    odds = (region.worth + _LEAST_WORTH) * [_GLOBAL_WEIGHT + early, 1]
    if context.random.uniform() * odds.sum() < odds[0] and context.spent <= _GREEDY_FROM:
        return _global_step(context), Step.GLOBAL, region
    point, region = _local_step(region, context)
    return point, Step.LOCAL, region


def learn(region: Region, calls: Calls, step: Step, ended: list[int]) -> Region:
    """The region after the last of the calls. A centre that has converged is added to `ended`."""
    last, n = len(calls.scores) - 1, calls.points.shape[1]
    if region.centre < 0 or not np.isfinite(calls.scores[region.centre]):
        return Region.around(last, n)
    score, offset = calls.scores[last], calls.points[last] - calls.points[region.centre]
    length = float(np.linalg.norm(np.linalg.solve(region.shape.T, offset)))
    gains = (
        score < calls.scores[region.centre]
        if step == Step.LOCAL
        else score < calls.scores[:last].min()
    )
    worth, radius, streak = region.worth.copy(), region.radius, region.streak
    if step == Step.LOCAL and length < _SHORT * radius:
        radius /= 2
    if step >= Step.GLOBAL:
        worth[step - Step.GLOBAL] += _FADING * (gains - worth[step - Step.GLOBAL])
    if gains:
        radius = min(
            max(radius, _GROWTH * length),
            _WIDEST if step == Step.LOCAL else max(radius, _FIRST_RADIUS),
        )
        return Region(last, radius, region.shape, max(streak, 0) + 1, worth)
    if step == Step.LOCAL:
        radius, streak = radius * 0.5 ** (1 / _FAILURES_A_HALVING / np.sqrt(n)), min(streak, 0) - 1
    if radius > _CONVERGED:
        return Region(region.centre, radius, region.shape, streak, worth)
    ended.append(region.centre)
    return Region.around(_next_centre(calls, ended), n)


def _next_centre(calls: Calls, ended: list[int]) -> int:
    """The lowest point that is far from any lower one, and so probably in another basin."""
    order = np.argsort(calls.scores)[: np.isfinite(calls.scores).sum()]
    points = calls.points[order]
    gaps = np.array(
        [np.linalg.norm(points[:k] - x, axis=1).min(initial=np.inf) for k, x in enumerate(points)]
    )
    gaps = np.where(np.isin(order, ended), 0, np.minimum(gaps, _APART * np.sqrt(points.shape[1])))
    return int(order[gaps.argmax()])


def _global_step(context: Context) -> np.ndarray:
    calls, random = context.calls, context.random
    best, n = calls.points[calls.scores.argmin()], calls.points.shape[1]
    model = models.fit_model(calls, best, np.eye(n), _MOST_ROWS)
    # As in DYCORS, most candidates move only some of the best point's variables.
    moved = random.uniform(size=(_CANDIDATES, n)) < random.uniform(size=(_CANDIDATES, 1)) ** 2
    moved[np.arange(_CANDIDATES), random.integers(n, size=_CANDIDATES)] = True
    spread = _LONGEST_MOVE * (_SHORTEST_MOVE / _LONGEST_MOVE) ** random.uniform(
        size=(_CANDIDATES, 1)
    )
    candidates = 1 - np.abs((best + moved * spread * random.normal(size=moved.shape)) % 2 - 1)
    candidates[: _CANDIDATES // _UNIFORM_ONE_IN] = random.uniform(
        size=(_CANDIDATES // _UNIFORM_ONE_IN, n)
    )
    candidates[-_SEARCHES:] = _minima(model, np.sqrt(n) * np.eye(n), _SEARCHES, context)
    return _most_promising(model, candidates, _GAP * np.eye(n), context, doubt=1)


def _local_step(region: Region, context: Context) -> tuple[np.ndarray, Region]:
    calls, random, n = context.calls, context.random, len(region.shape)
    centre, axes = calls.points[region.centre], region.radius * region.shape
    terms = (n + 1) * (n + 2) // 2
    rows = min(
        int(_ROWS_A_TERM * terms + _ROWS_A_VARIABLE * n) * (1 if calls.slopes is None else 2),
        _MOST_LOCAL_ROWS,
    )
    model = models.fit_model(calls, centre, np.linalg.inv(region.shape), rows)
    minima = _minima(model, axes, _LOCAL_SEARCHES, context)
    directions = random.normal(size=(_LOCAL_CANDIDATES, n)) / np.sqrt(n)
    origins = np.where(np.arange(_LOCAL_CANDIDATES)[:, None] % 2, centre, minima[0])
    candidates = np.clip(
        origins + directions * 0.1 ** random.uniform(size=(_LOCAL_CANDIDATES, 1)) @ axes, 0, 1
    )
    candidates[-_LOCAL_SEARCHES:] = minima
    doubt = _DOUBT_AFTER_FAILURE if region.streak < 0 and region.streak % 2 else _DOUBT
    gap = _GAP_WHILE_GAINING if region.streak > 1 and not len(context.pending) else _GAP
    if context.spent > _GREEDY_FROM:
        doubt, gap = 0, _GAP**2
    point = _most_promising(model, candidates, gap * axes, context, doubt)
    return point, region._replace(
        shape=_reshaped(region.shape, np.asarray(models.curvature(model)))
    )


def _minima(model: Model, axes: np.ndarray, count: int, context: Context) -> np.ndarray:
    """Where searches on the surface end, within these axes of its centre."""
    starts = context.random.normal(size=(count, len(axes))) / np.sqrt(len(axes))
    ends = context.search(
        models.merit_in_ball, starts * (np.arange(count) > 0)[:, None] / 2, (model, axes)
    )
    return models.in_ball(ends, model.centre, axes)


def _most_promising(
    model: Model, candidates: np.ndarray, least_gap: np.ndarray, context: Context, doubt: float
) -> np.ndarray:
    """The candidate of the highest expected gain, of those that repeat no other point."""
    merit, spread = map(np.asarray, models.rate(model, candidates))
    spread, per_gap = doubt * spread + 1e-300, np.linalg.inv(least_gap)
    z = np.clip(-merit / spread, -30, 30)
    gain = np.where(
        z > -30, -merit * ndtr(z) + spread * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), -merit
    )
    order = np.argsort(-np.nan_to_num(gain, nan=-np.inf))
    for points, gap in ((context.calls.points, 1), (context.pending, _FROM_PENDING)):
        far = _distances(candidates[order] @ per_gap, points @ per_gap) > gap
        order = order[far] if far.any() else order
    return candidates[order[0]]


def _distances(points: np.ndarray, others: np.ndarray) -> Any:
    points, others = points - points[0], others - points[0]
    squared = (points**2).sum(axis=1)[:, None] - 2 * points @ others.T + (others**2).sum(axis=1)
    return np.sqrt(np.abs(squared.min(axis=1, initial=np.inf)))


def _reshaped(shape: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """A step towards axes along which the surface curves alike."""
    if not np.isfinite(hessian).all() or not hessian.any():
        return shape
    bends, directions = np.linalg.eigh(hessian)
    bends = np.maximum(np.abs(bends) / np.abs(bends).max(), _FLATTEST)
    left, lengths, right = np.linalg.svd(directions * bends**-_RESHAPING @ directions.T @ shape)
    lengths = np.maximum(lengths, lengths[0] / _MOST_STRETCH)
    return left * (lengths / np.exp(np.log(lengths).mean())) @ right
