"""The errors of what is computed from a fit's parameters, to first order."""

from collections.abc import Callable

import numpy as np

from jaxms._results.types import Result
from jaxms._space.layout import flatten

_STEP = 0.01  # slopes are differences over this share of the error, along each of its axes


@np.errstate(all="ignore")
def propagated(function: Callable[[np.ndarray], np.ndarray], fit: Result) -> np.ndarray:
    """The standard error of each number that it gives for the flat parameters; for a complex one,
    that of each part. A parameter on a bound counts as held there."""
    best, root = flatten(fit.x, float), fit.cov_root
    if root is None:  # as in an older file
        errors = np.nan_to_num(flatten(fit.stderr, float))
        sizes, directions = np.linalg.eigh(np.nan_to_num(fit.cov / errors / errors[:, None]))
        root = errors[:, None] * directions * np.sqrt(abs(sizes))
    share = _STEP if np.asarray(fit.fun).dtype == np.float64 else 10 * _STEP
    steps = share * np.nan_to_num(root).T
    slopes = np.array([function(best + step) - function(best - step) for step in steps]) / 2 / share
    error = np.hypot.reduce(slopes.real, initial=0)
    return (
        error + 1j * np.hypot.reduce(slopes.imag, initial=0) if slopes.dtype.kind == "c" else error
    )


@np.errstate(all="ignore")
def rests_on_the_unknown(function: Callable[[np.ndarray], np.ndarray], fit: Result) -> np.ndarray:
    """Which of those numbers follow a parameter whose error is not known."""
    best = flatten(fit.x, float)
    is_unknown = np.isnan(flatten(fit.stderr, float)) & ~flatten(fit.at_bound, bool)
    usual = function(best)
    found = np.zeros(np.shape(usual), bool)
    for flags in np.eye(len(best), dtype=bool)[is_unknown]:
        found |= function(np.where(flags, best + _STEP * np.where(best, best, 1), best)) != usual
    return found
