"""A curve's data. This alone decides which points count, and how much, in any kind of call."""

import functools
import math
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxms._api.curve import rows
from jaxms._api.curve.rows import in_unit, unit_of
from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._base.checks import is_pandas, is_traced
from jaxms._base.masks import as_numpy, with_masks_shown
from jaxms._objective.counts import deviance_residuals, rough_sigma, sigma_at
from jaxms._objective.tables import to_array

DATES = (
    "Turn dates into numbers first, such as the days since the first: "
    "(t - t.min()) / np.timedelta64(1, 'D')."
)
_SAFE_IN_FLOAT32 = 1e10
_MOST_AXES, _SHOWN_ROWS = 8, 10
# A fit is exact if it misses the data by this share of their spread, in float32 and float64, or by
# so many of their roundings.
_EXACT, _ROUNDINGS = (1e-6, 1e-11), 10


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

    @property
    def overtaxes_float32(self) -> bool:
        """Whether squares of the residuals could underflow or overflow there."""
        return not 1 / _SAFE_IN_FLOAT32 < abs(self.whitened(self.y)).max() < _SAFE_IN_FLOAT32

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
        return _listed_rows(self.cut(np.arange(self.size))[flags])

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
            return linalg.solve_triangular(self.root, numbers.T, lower=True, check_finite=False).T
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
        return self.cut(_in_any(np.isnan, rows.arrays_in(self.x, with_dates=True), self.shape))


def read_curve_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> CurveData:
    """Unlike SciPy, which fits what lies under a mask, it leaves masked rows out."""
    x, y = read_x(xdata), floats("ydata", in_unit(ydata, None))
    if y.size == 0:
        raise ValueError("`ydata` must not be empty!")
    sigma = None if sigma is None else _read_sigma(in_unit(sigma, unit_of(ydata)), y.shape)
    errors = [] if sigma is None else [sigma if sigma.ndim == 1 else sigma.diagonal()]
    # A table may have gaps in columns that the model never reads.
    is_table = isinstance(x, dict) or (is_pandas(x) and x.ndim == 2)
    is_checked = not is_table and (isinstance(x, tuple) or _is_array(x) or rows.is_dates(x))
    xs = rows.arrays_in(x, with_dates=True) if is_checked else []
    masked = _in_any(np.ma.getmaskarray, _masked([*rows.arrays_in(x), y, *errors]), y.shape)
    _check_finite({"xdata": xs, "ydata": [y]}, masked, y.shape, check_finite, nan_policy)

    x, y, sigma, xs, errors = (unmasked(part) for part in (x, y, sigma, xs, errors))
    data = CurveData(x, y.shape, y.ravel(), sigma, is_complex=y.dtype.kind == "c")
    if nan_policy == "omit":
        masked = masked | _in_any(lambda array: array != array, [*xs, y, *errors], y.shape)
    data = _with_gaps(data, masked) if is_traced(masked) else data.without(masked)
    if data.sigma is not None and not is_traced(data.sigma):
        if data.sigma.ndim == 2:
            _ = data.root
        elif not (abs(data.sigma) > 0).all():
            bad = data.rows_where(~(abs(data.sigma) > 0))
            raise ValueError(
                f"`sigma` must not hold 0 or NaN, but does in the rows {bad}. Mask "
                "those, or for counts pass noise='poisson' in place of sigma."
            )
    return data


def as_counts(data: CurveData) -> CurveData:
    if data.is_complex:
        raise complex_counts()
    if not is_traced(data.y) and (data.y < 0).any():
        raise negative_counts(f"the rows {data.rows_where(data.y < 0)}")
    # Under a trace such a fit can only fail.
    y = namespace(data.y).where(data.y < 0, np.nan, data.y)
    return replace(data, y=y, sigma=rough_sigma(y), is_counts=True)


def complex_counts() -> ValueError:
    return ValueError("noise='poisson' needs counts, but ydata is complex.")


def negative_counts(where: str) -> ValueError:
    return ValueError(
        f"noise='poisson' needs counts, but ydata is negative in {where}. Fit the raw counts, "
        "with any background in the model and not subtracted."
    )


def read_x(xdata: Any) -> Any:
    """As in SciPy, a list, a tuple or an array becomes an array of floats, and all else stays."""
    xdata = with_masks_shown(xdata)
    if is_pandas(xdata):
        # Arithmetic would keep their few digits, or pandas's own NA.
        def is_narrow(kind: Any) -> bool:
            is_numpys = isinstance(kind, np.dtype)
            return (kind.kind == "f" and kind != np.float64) if is_numpys else kind.kind in "iuf"

        if xdata.ndim == 1:
            return xdata.astype(float) if is_narrow(xdata.dtype) else xdata
        return xdata.astype({name: float for name, kind in xdata.dtypes.items() if is_narrow(kind)})
    if isinstance(xdata, list | tuple) and len({np.shape(part) for part in xdata}) > 1:
        return tuple(map(read_x, xdata))
    if isinstance(xdata, jax.Array) and not is_traced(xdata):
        return jax.device_put(floats("xdata", xdata))
    return (
        floats("xdata", xdata)
        if isinstance(xdata, list | tuple | np.ndarray | jax.Array)
        else xdata
    )


def floats(name: str, data: Any) -> Array:
    """Real or complex numbers in full precision, with any mask that they have."""
    array: Array
    if is_traced(data):
        array = jax.numpy.asarray(data)
    elif isinstance(data, list | tuple):
        data = with_masks_shown(data)
        array = np.ma.stack(data) if any(map(np.ma.isMaskedArray, data)) else np.asarray(data)
    else:
        array = to_array(data) if is_pandas(data) else as_numpy(data)
    if rows.is_dates(array):  # as in SciPy, they count in their own unit
        numbers = array.astype(float)
        np.ma.getdata(numbers)[np.isnat(np.ma.getdata(array))] = np.nan
        return numbers
    try:
        return array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        has_dates = any(isinstance(item, date | timedelta) for item in array.ravel()[:9])
        raise type(error)(f"`{name}` must hold numbers: {error}. " + DATES * has_dates) from error


def unmasked(tree: Any) -> Any:
    has_masks = any(map(np.ma.isMaskedArray, jax.tree.leaves(tree)))
    plain = functools.partial(jax.tree.map, lambda a: a.data if np.ma.isMaskedArray(a) else a)
    return plain(tree) if has_masks else tree


def _listed_rows(numbers: np.ndarray) -> str:
    more = len(numbers) - _SHOWN_ROWS
    return f"{numbers[:_SHOWN_ROWS].tolist()}" + f" and {more:,} more" * (more > 0)


def _is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray | jax.Array) or is_pandas(x)


def _masked(arrays: list[Array]) -> list[Array]:
    return [array for array in arrays if np.ma.is_masked(array)]


def _read_sigma(sigma: Any, shape: tuple[int, ...]) -> Array:
    sigma, size = floats("sigma", sigma), math.prod(shape)
    if sigma.size == 1:
        return sigma.ravel().repeat(size)
    if sigma.shape not in ((size,), (size, size), shape):
        raise ValueError(f"`sigma` has incorrect shape: {sigma.shape}, for ydata of {shape}.")
    return sigma.ravel() if sigma.shape == shape else sigma


def _in_any(flagged: Any, arrays: list[Array], shape: tuple[int, ...]) -> Array:
    """Which rows have a flagged entry in any of the arrays."""
    found = np.zeros(math.prod(shape), bool)
    for array in arrays:
        flags = flagged(array if is_traced(array) or np.ma.is_masked(array) else np.asarray(array))
        if (matched := rows.by_row(flags, shape)) is not None:
            found = matched.any(axis=0) | found
        elif np.ma.is_masked(array):
            raise ValueError(
                f"xdata has masked values, but its shape {array.shape} does not show which points "
                f"of ydata, of shape {shape}, they belong to. Mask ydata instead."
            )
    return found


def _check_finite(
    named: dict[str, list[Array]],
    masked: np.ndarray,
    shape: tuple[int, ...],
    check_finite: bool | None,
    nan_policy: str | None,
) -> None:
    checks = nan_policy is None if check_finite is None else check_finite
    if not checks and nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if not checks and nan_policy not in (None, "raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
    for name, arrays in named.items():
        plain = [np.ma.filled(array, 0) for array in arrays if not is_traced(array)]
        if nan_policy == "raise" and (_in_any(np.isnan, plain, shape) & ~masked).any():
            raise ValueError(f"The input contains nan values, in {name}.")
        # No curve fits a y that is not finite, whether or not a check was asked for.
        is_bad = _in_any(lambda array: ~np.isfinite(array), plain, shape) & ~masked
        if nan_policy == "omit" and not checks:
            is_bad &= ~_in_any(np.isnan, plain, shape)
        if is_bad.any() and (checks or name == "ydata"):
            raise ValueError(
                f"array must not contain infs or NaNs, but {name} does in the rows "
                f"{_listed_rows(np.flatnonzero(is_bad))}. Pass nan_policy='omit' to "
                "leave out those with NaN, or mask them."
            )


def _with_gaps(data: CurveData, gaps: Array) -> CurveData:
    """What stands in a gap must be finite, or its derivative would spoil the others."""
    xp, x, sigma = jax.numpy, data.x, data.sigma
    if sigma is not None and sigma.ndim == 1:
        sigma = xp.where(gaps, 1, sigma)
    elif sigma is not None:
        sigma = xp.where(gaps[None] | gaps[:, None], xp.eye(len(gaps)), sigma)
    if isinstance(x, np.ndarray | jax.Array) and (is_traced(x) or np.isnan(np.asarray(x)).any()):
        x = xp.where(xp.isnan(x), xp.nanmax(x), x)
    return replace(data, x=x, y=xp.where(gaps, 0, data.y), sigma=sigma, gaps=gaps)
