"""Reading a curve's data, and leaving out the points that are masked or missing."""

import functools
import math
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.checks import is_pandas, is_traced
from jaxms._base.masks import as_numpy, with_masks_shown
from jaxms._fit import rows
from jaxms._fit.data import CurveData
from jaxms._fit.rows import in_unit, unit_of
from jaxms._objective.counts import rough_sigma
from jaxms._objective.tables import to_array

DATES = (
    "Turn dates into numbers first, such as the days since the first: "
    "(t - t.min()) / np.timedelta64(1, 'D')."
)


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
    masked = rows.in_any(np.ma.getmaskarray, _masked([*rows.arrays_in(x), y, *errors]), y.shape)
    _check_finite({"xdata": xs, "ydata": [y]}, masked, y.shape, check_finite, nan_policy)

    x, y, sigma, xs, errors = (unmasked(part) for part in (x, y, sigma, xs, errors))
    data = CurveData(x, y.shape, y.ravel(), sigma, is_complex=y.dtype.kind == "c")
    if nan_policy == "omit":
        masked = masked | rows.in_any(lambda array: array != array, [*xs, y, *errors], y.shape)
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
        if nan_policy == "raise" and (rows.in_any(np.isnan, plain, shape) & ~masked).any():
            raise ValueError(f"The input contains nan values, in {name}.")
        # No curve fits a y that is not finite, whether or not a check was asked for.
        is_bad = rows.in_any(lambda array: ~np.isfinite(array), plain, shape) & ~masked
        if nan_policy == "omit" and not checks:
            is_bad &= ~rows.in_any(np.isnan, plain, shape)
        if is_bad.any() and (checks or name == "ydata"):
            raise ValueError(
                f"array must not contain infs or NaNs, but {name} does in the rows "
                f"{rows.listed(np.flatnonzero(is_bad))}. Pass nan_policy='omit' to "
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
