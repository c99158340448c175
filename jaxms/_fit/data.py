"""A curve's data: the points that count, and how much."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._base.checks import is_traced
from jaxms._fit import rows
from jaxms._fit.objective import Sizes
from jaxms._objective.counts import deviance_residuals, sigma_at

_MOST_AXES = 8
# A fit is exact if it misses the data by this share of their spread, in float32 and float64, or by
# so many of their roundings.
_EXACT, _ROUNDINGS = (1e-6, 1e-11), 10
# An imaginary part of this share of the curve is rounding, as after a Fourier transform.
_STRAY = 1e-9


@dataclass(frozen=True, eq=False)
class CurveData:
    """The model always gives every row. `y` and `sigma` hold those that are `kept`."""

    x: Any  # as the model gets it
    shape: tuple[int, ...]  # of ydata
    y: Array
    sigma: Array = None  # a vector of errors, or a covariance matrix
    kept: np.ndarray | None = None  # the rows' numbers, if not all count
    gaps: Array = None  # rows that do not count either, but cannot be cut out of a trace
    is_complex: bool = False
    is_counts: bool = False  # then `sigma` is only rough, and the residuals are the deviance's

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def count(self) -> Array:
        """The real numbers that are fitted, from which the degrees of freedom follow."""
        return (len(self.y) if self.gaps is None else (~self.gaps).sum()) * (1 + self.is_complex)

    @property
    def exact(self) -> Array:
        """The sum of squares of an exact fit, as of data with no noise."""
        dtype = jax.dtypes.canonicalize_dtype(float)
        size, spread = (abs(self.whitened(y)) for y in (self.y, self.y - self.y.mean()))
        spread = by_precision(dtype, *_EXACT) * namespace(size).minimum(spread, size)
        return ((spread + _ROUNDINGS * float(np.finfo(dtype).eps) * size) ** 2).sum()

    @functools.cached_property
    def target(self) -> np.ndarray:
        """y, as `weighted` gives a curve."""
        return real(self.whitened(self.y.astype(complex) if self.is_complex else self.y))

    @property
    def sizes(self) -> Sizes:
        flat = self.as_gaussian().flat_misfits
        return Sizes(np.linalg.norm(self.target), np.linalg.norm(flat), self.exact)

    def weighted(self, curves: np.ndarray, leading: int = 0) -> np.ndarray:
        """What the model returned, as real numbers in units of the errors."""
        curves = self.cut(rows.flattened(self.of_its_kind(curves), self.shape, leading))
        return real(self.whitened(curves))

    def of_its_kind(self, curves: np.ndarray) -> np.ndarray:
        """A real model fails where it turns complex."""
        if self.is_complex:
            return curves.astype(complex, copy=False)
        return (
            np.where(is_complex(curves), np.nan, curves.real)
            if curves.dtype.kind == "c"
            else curves
        )

    @functools.cached_property
    def axes(self) -> list[Array]:
        """The independent variables in the rows that count, as far as `x` shows them."""
        found: list[Array] = []
        for array in rows.arrays_in(self.x):
            array = array if is_traced(array) else np.asarray(array)
            array = abs(array) if array.dtype.kind == "c" else array
            matched = rows.by_row(array, self.shape)
            found += [array.ravel()] if matched is None else list(self.cut(matched[:_MOST_AXES]))
        return [axis for axis in found if axis.size][:_MOST_AXES]

    def cut(self, numbers: Array) -> Array:
        return numbers if self.kept is None else numbers[..., self.kept]

    def rows_where(self, flags: np.ndarray) -> str:
        """For a message: the user's numbers for these of the rows that count."""
        return rows.listed(self.cut(np.arange(self.size))[flags])

    def misfits(self, curves: Array, leading: int = 0) -> Array:
        """The residuals of what the model returned, behind so many `leading` axes."""
        curves = self.cut(rows.flattened(curves, self.shape, leading))
        if self.is_counts:
            return self._ungapped(deviance_residuals(curves, self.y))
        return self.whitened(curves - self.y)

    @property
    @np.errstate(all="ignore")
    def flat_misfits(self) -> Array:
        """The residuals of the best constant."""
        if self.is_counts:
            return self.misfits(self.y.mean())
        ones, y = self.whitened(np.ones(len(self.y))), self.whitened(self.y)
        ones = ones / abs(ones).max()
        return ones * (ones @ y) / (ones @ ones) - y

    def _ungapped(self, numbers: Array) -> Array:
        return numbers if self.gaps is None else jax.numpy.where(self.gaps, 0, numbers)

    def as_gaussian(self, curve: Array = None) -> "CurveData":
        """Counts with errors that do not move: rough ones, or those at this curve."""
        sigma = self.sigma
        if self.is_counts and curve is not None:
            sigma = sigma_at(self.cut(rows.flattened(curve, self.shape)))
        return replace(self, sigma=sigma, is_counts=False)

    def whitened(self, numbers: Array) -> Array:
        """Differences along the last axis, in units of their uncertainty."""
        xp, numbers = namespace(numbers, self.sigma, self.gaps), self._ungapped(numbers)
        if self.sigma is None:
            return numbers
        if self.sigma.ndim == 1:
            return numbers / self.sigma
        if xp is np:
            flat = numbers.reshape(-1, numbers.shape[-1]).T
            flat = linalg.solve_triangular(self.root, flat, lower=True, check_finite=False)
            return flat.T.reshape(numbers.shape)
        root = xp.asarray(self.root, numbers.dtype)
        return jax.scipy.linalg.solve_triangular(root, numbers.T, lower=True).T

    @property
    def weights(self) -> Array:
        """The inverse of each point's error; under a covariance, given the points before it."""
        if self.sigma is None:
            return np.ones(len(self.y))
        return 1 / (self.sigma if self.sigma.ndim == 1 else self.root.diagonal())

    @functools.cached_property
    def root(self) -> Array:
        """The lower Cholesky factor of a covariance matrix."""
        try:
            return namespace(self.sigma).linalg.cholesky(self.sigma)
        except np.linalg.LinAlgError as error:
            raise ValueError("`sigma` must be positive definite.") from error

    def without(self, dropped: np.ndarray) -> "CurveData":
        """Less these of the rows that count."""
        if not dropped.any():
            return self
        if dropped.all():
            raise ValueError("`ydata` must not be empty, but every row is NaN or masked.")
        own, sigma = np.flatnonzero(~dropped), self.sigma
        if sigma is not None:
            sigma = sigma[own] if sigma.ndim == 1 else sigma[np.ix_(own, own)]
        kept = own if self.kept is None else self.kept[own]
        return replace(self, y=self.y[own], sigma=sigma, kept=kept)

    def with_x_cut(self) -> "CurveData":
        """With only the rows that count in `x` too."""
        x = self.x if self.kept is None else rows.only_rows(self.x, self.kept, self.size)
        return replace(self, x=x, shape=self.y.shape, kept=None)

    def spread_to(self, shape: tuple[int, ...]) -> "CurveData":
        """One number for ydata, such as 0, stands for every row that the model gives."""
        if self.size != 1 or math.prod(shape) <= 1:
            return self
        y, sigma = (a if a is None else a.repeat(math.prod(shape)) for a in (self.y, self.sigma))
        return replace(self, shape=shape, y=y, sigma=sigma, gaps=None)

    def missing_x(self) -> np.ndarray:
        """Which of the rows that count have NaN anywhere in `x`."""
        return self.cut(rows.in_any(np.isnan, rows.arrays_in(self.x, with_dates=True), self.shape))


def real(numbers: np.ndarray) -> np.ndarray:
    """With a real and an imaginary entry in turn, if they are complex."""
    return np.ascontiguousarray(numbers).view(float) if numbers.dtype.kind == "c" else numbers


def is_complex(curves: np.ndarray) -> np.ndarray:
    return abs(curves.imag) > _STRAY * abs(curves).max(axis=-1, keepdims=True)
