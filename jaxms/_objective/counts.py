"""Poisson counts, as residuals whose squares sum to the deviance."""

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace

# In float32 and float64: the least mean, against its count, that is told from 0; and how near to
# its count a mean must be for a series to keep more digits than the logarithm does.
_LEAST_RATIO, _NEAR = (1e-18, 1e-100), (0.02, 1e-4)
# The deviance of a count of 0 falls with its mean, right down to a wall at 0, on which a search
# would stick. Below this mean it is a parabola instead.
_ALMOST_ZERO = 1e-4, 1e-6
# In an error, no row counts for more than one whose mean is this share of a count in all the rows.
_LEAST_MEAN = 0.1


def deviance_residuals(mean: Array, counts: Array) -> Array:
    """Finite even where the mean is impossible, with a slope that leads back."""
    xp, (ratio, y, bend) = namespace(mean, counts), _terms(mean, counts)
    of_zeros = mean * xp.sqrt(2 / xp.maximum(mean, by_precision(mean.dtype, *_ALMOST_ZERO)))
    return xp.where(counts > 0, (ratio - 1) * xp.sqrt(y * bend), of_zeros)


def _terms(mean: Array, counts: Array) -> tuple[Array, Array, Array]:
    """For a count y above 0, the deviance is y (ratio - 1)^2 bend."""
    xp, dtype = namespace(mean, counts), mean.dtype
    y = xp.where(counts > 0, counts, 1)
    ratio = xp.maximum(mean / y, by_precision(dtype, *_LEAST_RATIO))
    is_near = abs(ratio - 1) < by_precision(dtype, *_NEAR)
    far, excess = xp.where(is_near, 2, ratio), xp.where(is_near, ratio - 1, 0)
    bend = 2 * (1 - xp.log(far) / (far - 1)) / (far - 1)
    return mean / y, y, xp.where(is_near, 1 - excess * (2 / 3 - excess / 2), bend)


def descent_sigma(mean: Array) -> Array:
    """The errors with which least squares has the gradient of the deviance."""
    return namespace(mean).maximum(mean, by_precision(mean.dtype, *_ALMOST_ZERO)) ** 0.5


def rough_sigma(counts: Array) -> Array:
    """For a search by plain least squares. Each count's own root would favour the low ones."""
    xp = namespace(counts)
    level = counts.mean(axis=-1, keepdims=True)
    return xp.sqrt(xp.where(level > 0, (counts + level) / 2, 1))


def sigma_at(mean: Array) -> Array:
    """The errors with which least squares has the Fisher information of the counts."""
    return namespace(mean).maximum(mean, np.array(_LEAST_MEAN / mean.shape[-1], mean.dtype)) ** 0.5
