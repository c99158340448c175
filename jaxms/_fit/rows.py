"""Matching the arrays of a curve, whatever their shapes, to its rows: the entries of `ydata`."""

import math
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.checks import is_pandas, is_traced
from jaxms._objective.tables import to_array

_SHOWN_ROWS = 10


def by_row(array: Array, shape: tuple[int, ...]) -> Array | None:
    """An array of x as (variables, rows), or None if its shape says nothing about the rows.

    As in SciPy, the variables come first unless only the other way fits.
    """
    count, own = math.prod(shape), array.shape
    if array.size == 0:
        return None
    if any(math.prod(own[i:]) == count for i in range(len(own))):
        return array.reshape(-1, count)
    if any(math.prod(own[:i]) == count for i in range(len(own))):
        return array.reshape(count, -1).T
    if _spreads(own, shape):
        return namespace(array).broadcast_to(array, shape).reshape(1, count)
    return None


def in_any(flagged: Any, arrays: list[Array], shape: tuple[int, ...]) -> Array:
    """Which rows have a flagged entry in any of the arrays."""
    found = np.zeros(math.prod(shape), bool)
    for array in arrays:
        flags = flagged(array if is_traced(array) or np.ma.is_masked(array) else np.asarray(array))
        if (matched := by_row(flags, shape)) is not None:
            found = matched.any(axis=0) | found
        elif np.ma.is_masked(array):
            raise ValueError(
                f"xdata has masked values, but its shape {array.shape} does not show which points "
                f"of ydata, of shape {shape}, they belong to. Mask ydata instead."
            )
    return found


def listed(numbers: np.ndarray) -> str:
    more = len(numbers) - _SHOWN_ROWS
    return f"{numbers[:_SHOWN_ROWS].tolist()}" + f" and {more:,} more" * (more > 0)


def arrays_in(x: Any, with_dates: bool = False) -> list[Array]:
    """The numbers in `xdata`: itself, or its columns or entries. Of dates there is only whether
    they are missing, as NaN or 0."""
    if is_dates(x):
        return [np.where(np.asarray(x != x), np.nan, 0)] if with_dates and np.ndim(x) else []
    if isinstance(x, np.ndarray | jax.Array):
        return [x] if x.dtype.kind in "biufc" and x.ndim else []
    if is_pandas(x) and x.ndim == 1:
        return arrays_in(to_array(x))
    if is_pandas(x) or isinstance(x, dict):
        return [array for _, part in x.items() for array in arrays_in(part, with_dates)]
    if isinstance(x, tuple | list):
        return [array for part in x for array in arrays_in(part, with_dates)]
    return arrays_in(np.asarray(in_unit(x, None))) if hasattr(x, "__array__") else []


def is_dates(x: Any) -> bool:
    """Or spans of time."""
    dtype = getattr(x, "dtype", None)
    return getattr(dtype, "kind", None) in ("m", "M") or type(dtype).__name__ == "PeriodDtype"


def has_dates(x: Any) -> bool:
    return len(arrays_in(x, with_dates=True)) > len(arrays_in(x))


def unit_of(numbers: Any) -> Any:
    """Of a quantity of astropy's or Pint's, and otherwise None."""
    if is_pandas(numbers) or not hasattr(numbers, "to"):
        return None
    return getattr(numbers, "unit", getattr(numbers, "units", None))


def in_unit(numbers: Any, unit: Any) -> Any:
    """A quantity's plain numbers, in this unit if there is one."""
    if unit_of(numbers) is None:
        return numbers
    numbers = numbers if unit is None else numbers.to(unit)
    return numbers.magnitude if hasattr(numbers, "magnitude") else numbers.value


def only_rows(x: Any, rows: np.ndarray, count: int) -> Any:
    """`xdata` of its own type with only these of its `count` rows, as far as it has rows."""
    if is_pandas(x):
        return x.iloc[rows] if len(x) == count else x
    if isinstance(x, dict | tuple):
        return jax.tree.map(lambda part: only_rows(part, rows, count), x)
    if is_dates(x) and x.shape == (count,):
        return x[rows]
    shape = x.shape if isinstance(x, np.ndarray | jax.Array) else ()
    for i in range(len(shape)):
        if math.prod(shape[i:]) == count:
            return x.reshape(*shape[:i], count)[..., rows]
    for i in range(len(shape)):
        if math.prod(shape[:i]) == count:
            return x.reshape(count, *shape[i:])[rows]
    return x


def flattened(curves: Array, shape: tuple[int, ...], leading: int = 0) -> Array:
    """What a model returned, with one entry for each row behind so many `leading` axes."""
    lead, own, count = curves.shape[:leading], curves.shape[leading:], math.prod(shape)
    long, wanted = ([n for n in sizes if n != 1] for sizes in (own, shape))
    if math.prod(own) == count and (long == wanted or 1 in (len(long), len(wanted))):
        return curves.reshape(*lead, count)
    if not _spreads(own, shape):
        raise ValueError(f"f returned an array of shape {own}, but ydata has the shape {shape}.")
    curves = curves.reshape(*lead, *[1] * (len(shape) - len(own)), *own)
    return namespace(curves).broadcast_to(curves, (*lead, *shape)).reshape(*lead, count)


def _spreads(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(a in (1, b) for a, b in pairs)
