"""How much worse than a result a point may be, and still agree with the data."""

import numbers

import numpy as np
from scipy import special

from jaxms._objective.losses import Loss, OwnLoss
from jaxms._objective.outputs import real_parts
from jaxms._results.covariance import Statistics, noise_variance
from jaxms._results.types import Result
from jaxms._space.layout import flatten


def statistics_of(result: Result) -> Statistics | None:
    """What a fit was made with, or None for a result of `minimize`."""
    if result.stderr is None:
        return None
    if result.loss is None:  # format version 1
        return Statistics()
    if result.loss == OwnLoss.NAME and not isinstance(result.loss, OwnLoss):
        raise ValueError("This fit's loss was a function, which a file cannot keep. Fit again.")
    return Statistics(Loss(result.loss, float(result.f_scale)), bool(result.absolute_sigma))  # type: ignore[arg-type]


def critical_value(result: Result, level: float) -> float:
    """Student's t where the noise is estimated, and otherwise the normal quantile."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    statistics = statistics_of(result)
    if statistics is None or statistics.absolute_sigma:
        return float(special.ndtri((1 + level) / 2))
    return float(special.stdtrit(rank_and_dof(result)[1], (1 + level) / 2))


def threshold_rise(result: Result, level: float) -> float:
    """How far above its minimum the objective may be, for one parameter at this confidence."""
    squared, statistics = critical_value(result, level) ** 2, statistics_of(result)
    if statistics is None:
        return squared / 2
    rank, dof = rank_and_dof(result)
    with np.errstate(all="ignore"):
        residuals = flatten(real_parts(result.residuals), float)
        variance, curvature = noise_variance(statistics, residuals, rank + dof, rank)
    if not variance > 0:
        raise ValueError(
            "The fit leaves no residuals to estimate the noise from. Give more data than "
            "parameters, or divide by known uncertainties and pass absolute_sigma=True."
        )
    return squared * float(variance * curvature)


def rank_and_dof(fit: Result) -> tuple[int, int]:
    rank = int((flatten(fit.identifiable, bool) & ~flatten(fit.at_bound, bool)).sum())
    rows = len(flatten(real_parts(fit.residuals), float))
    return rank, rows - rank if fit.dof is None else int(fit.dof)
