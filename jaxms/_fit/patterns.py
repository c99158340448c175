"""Whether residuals are white noise, and where they are not. A series is (parts, points)."""

import numpy as np

from jaxms._base.arrays import Array

# Residuals show a pattern from so many standard deviations on: in their autocorrelation, and in
# the sum of a stretch. A peak in their spectrum does if noise would give it this seldom.
CORRELATED, _STANDS_OUT, _CHANCE = 3.5, 4.5, 1e-3
_FEWEST_BLOCKS = 8
_A_HINT = 1.8  # standard deviations. Fitting makes noise look less correlated than it is.
MISFIT = 0.6  # the autocorrelation of residuals that plainly are no noise


def autocorrelation(series: Array) -> Array:
    """Of each point with the next."""
    return (series[..., 1:] * series[..., :-1]).sum() / (series**2).sum()


def has_pattern(series: np.ndarray) -> bool:
    """Noise that only varies in size is none."""
    series = series / (abs(series).max() or 1)
    power = (abs(np.fft.rfft(series)) ** 2).mean(axis=0)
    if power.max() > np.log(len(power) / _CHANCE) * power.mean():
        return True
    squares = series**2
    while series.shape[1] >= _FEWEST_BLOCKS:
        products = series[:, 1:] * series[:, :-1]
        if products.sum() > CORRELATED * np.linalg.norm(products):
            return True
        if (series**2 > _STANDS_OUT**2 * squares).any():
            return True
        even = series.shape[1] // 2 * 2
        series, squares = (part[:, :even:2] + part[:, 1:even:2] for part in (series, squares))
    return False


def hints_at_one(series: np.ndarray) -> bool:
    """Too faintly for a pattern, but few points can show no more."""
    return autocorrelation(series) * series.size**0.5 > _A_HINT


def side(series: np.ndarray) -> int:
    """1 if what a background leaves of the data stands up from it, and -1 if it hangs down. That
    shows in their skew, and at the ends of x, which as a rule are bare."""
    series, few = series / (series.std() or 1), series.shape[1] // 50 + 1
    return 1 if series[:, np.r_[:few, -few:0]].mean() >= (series**3).mean() else -1


def poor_points(series: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Places along the series, drawn where the residuals, or their means, stand out."""
    series, odds = series / (abs(series).max() or 1), np.full(series.shape[1], 1e-300)
    for width in (1, 5, 17):
        if width < series.shape[1]:
            means = [np.convolve(part, np.ones(width), "same") for part in series]
            odds += (np.square(means).sum(axis=0) / width) ** 2
    limits = odds.cumsum()
    return limits.searchsorted(random.random(count) * limits[-1])
