"""What to make of each curve of a stack: before its fit, and after."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxms._base.arrays import by_precision
from jaxms._fit.stack.block import Block, Fits
from jaxms._objective.counts import deviance_residuals
from jaxms._results.stack import CurveStatus

_HUGE = 1e100  # such a value is a marker, and its square may overflow
# A curve is saturated if its highest value comes so many times more than the few values below it
# together do. If it is whole numbers it takes one more, and residuals of more than so many.
_TIES, _FEW_VALUES, _ROUNDED = 3, 4, 1.5
_CEILINGS = 2.0 ** np.array([8, 10, 12, 14, 15, 16]) - 1  # of detectors
_NEARLY_ALL = 0.95
_FEWEST_TO_POOL = 20  # curves, for an estimate of their common noise
# The chance that pure noise passes for a signal, with a try for each of its rows.
_FALSE_SIGNAL = 0.01
_WHITE = 4.5  # standard deviations, by which the residuals of noise may follow each other
# Residuals of this share of a curve are rounding, in float32 and float64.
_EXACT = 1e-6, 1e-10


def before_fitting(block: Block) -> np.ndarray:
    """UNFINISHED for each curve that can be fitted."""
    is_kept = np.broadcast_to(block.weights != 0, block.y.shape)
    highest = block.y.max(axis=1, where=is_kept, initial=-np.inf)
    lowest = block.y.min(axis=1, where=is_kept, initial=np.inf)
    is_valid = np.isfinite(block.weights).all(axis=1) & (block.lower <= block.upper).all(axis=1)
    cases = {
        CurveStatus.NO_DATA: block.counts < np.maximum(free_parameters(block), 1),
        CurveStatus.FLAT: highest == lowest,
        CurveStatus.INVALID_INPUT: ~is_valid | (np.maximum(highest, -lowest) > _HUGE),
    }
    return np.select(list(cases.values()), list(cases), CurveStatus.UNFINISHED)


def free_parameters(block: Block) -> np.ndarray:
    return np.broadcast_to((block.lower != block.upper).sum(axis=1), block.size)


def _if_saturated(block: Block) -> np.ndarray:
    """The sum of squares above which a curve counts as saturated: infinite for most."""
    y = block.y if block.weights.all() else np.where(block.weights > 0, block.y, -np.inf)
    highest = y.max(axis=1)
    ties = (y == highest[:, None]).sum(axis=1)
    rows = np.flatnonzero(ties >= _TIES)
    tied = np.sort(y[rows], axis=1)
    gaps = np.diff(tied, axis=1)
    grain = gaps.min(axis=1, where=gaps > 0, initial=np.inf, keepdims=True)
    is_whole = (tied == tied.round()).all(axis=1)
    is_just_below = (tied < tied[:, -1:]) & (tied >= tied[:, -1:] - _FEW_VALUES * grain)
    is_tied = ties[rows] >= _TIES + is_whole + is_just_below.sum(axis=1)
    rounding = is_whole * _ROUNDED**2 * (block.rows(rows).weights ** 2).sum(axis=1)
    found = np.full(block.size, np.inf)
    found[rows] = np.where(is_tied, rounding, np.inf)
    # One point is enough at a ceiling that no curve passes.
    has_ceiling = _is_under_a_ceiling(y, highest, ties)
    return np.where((highest == highest.max()) & has_ceiling, 0, found)


def _is_under_a_ceiling(y: np.ndarray, highest: np.ndarray, ties: np.ndarray) -> bool:
    top = highest.max()
    near = max(_FEW_VALUES * (top == round(top)), 0.01 * abs(top))
    is_crowded = np.sum(highest == top) > _TIES + np.sum((highest < top) & (highest >= top - near))
    if not is_crowded:
        return top in _CEILINGS
    # Curves that were scaled to their first point, or their peak, all reach the top, and most of
    # them just once. They are whole numbers no longer.
    at_top, count = ties[highest == top], np.sum(ties < y.shape[1])
    is_scaled = len(at_top) >= _NEARLY_ALL * count and 2 * np.sum(at_top == 1) > count
    return not is_scaled or bool((y == y.round()).all())


class Baseline(NamedTuple):
    """What a fit of each curve is measured against."""

    flat: np.ndarray  # the value of the best constant
    whole: np.ndarray  # the sum of squares of the curve itself
    exact: np.ndarray  # a value that is only rounding
    dof: np.ndarray
    rows: np.ndarray
    if_saturated: np.ndarray

    @classmethod
    def of(cls, block: Block, is_counts: bool, dtype: type, is_linear: bool = False) -> "Baseline":
        """A model that `is_linear` cannot chase noise, so anything but 0 is a signal for it."""
        weights = (block.weights > 0) * 1.0 if is_counts else block.weights**2
        mean = (np.vecdot(block.y, weights) / weights.sum(axis=1))[:, None] * (not is_linear)
        if is_counts:
            misfit = deviance_residuals(np.broadcast_to(mean, block.y.shape), block.y)
        else:
            misfit = block.y - mean
        flat = np.vecdot(np.square(misfit, out=misfit), weights)
        whole = np.vecdot(np.square(block.y, out=misfit), block.weights**2)  # in the same memory
        exact = by_precision(dtype, *_EXACT) ** 2 * whole
        dof = block.counts - free_parameters(block)
        return cls(flat, whole, exact, dof, block.counts, _if_saturated(block))

    def variance(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(value, self.exact) / np.maximum(self.dof, 1)

    @property
    def is_saturated(self) -> np.ndarray:
        """As far as can be told without a fit."""
        return self.if_saturated < np.inf

    def common_variance(self, value: np.ndarray) -> float:
        known = np.isfinite(value) & (self.dof > 0)
        if known.sum() < _FEWEST_TO_POOL:
            return np.inf
        # The median of chi-squared, by Wilson and Hilferty.
        return np.median((value / self.dof / (1 - 2 / (9 * self.dof)) ** 3)[known])

    def has_signal(self, value: np.ndarray, noise: float) -> np.ndarray:
        """Against the constant: by an F test, or a chi-squared test with the variance `noise`,
        which short curves need."""
        extra, gain = np.maximum(self.rows - self.dof - 1, 1), np.maximum(self.flat - value, 0)
        alone = special.fdtrc(extra, np.maximum(self.dof, 1), gain / extra / self.variance(value))
        chance = np.fmin(
            alone, special.chdtrc(extra, gain / np.maximum(self.variance(value), noise))
        )
        return (chance * self.rows < _FALSE_SIGNAL) | (value <= self.exact) | (self.dof < 1)


def signs(fits: Fits, baseline: Baseline) -> np.ndarray:
    """Two signs of a bad fit, as (2, curves): large residuals, and ones that follow each other."""
    correlation = np.where(fits.value > baseline.exact, np.nan_to_num(fits.autocorrelation), 0)
    return np.array([np.log(baseline.variance(fits.value)), correlation])


def surprise(own: np.ndarray, usual: np.ndarray, baseline: Baseline) -> np.ndarray:
    """Each of the `signs` in standard deviations: those of the `usual` ones, or of white noise if
    that is more. Only the lower half of those is trusted."""
    low, middle = np.quantile(usual, [0.16, 0.5], axis=1)[..., None]
    white = np.sqrt(np.array([[2], [1]]) / np.maximum(baseline.dof, 1))
    found = (own - middle) / np.maximum(middle - low, white)
    return np.where(own[0] > np.log(baseline.variance(0 * own[0])), found, 0)


def after_fitting(
    fits: Fits, baseline: Baseline, has_signal: np.ndarray, is_poor: np.ndarray
) -> np.ndarray:
    is_white = signs(fits, baseline)[1] * np.sqrt(baseline.rows) < _WHITE
    cases = {
        CurveStatus.NOT_FINITE: ~np.isfinite(fits.value),
        CurveStatus.SATURATED: fits.rough > np.maximum(baseline.if_saturated, baseline.exact),
        CurveStatus.NO_SIGNAL: ~has_signal & is_white,
        CurveStatus.POOR_FIT: is_poor | ~has_signal,
    }
    return np.select(list(cases.values()), list(cases), CurveStatus.FITTED)
