"""Trouble in the user's data: digits that float32 destroys, and missing values."""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxms._base.checks import is_pandas, is_traced, warn
from jaxms._base.identity import attributes
from jaxms._base.precision import users_x64
from jaxms._objective.tables import to_array
from jaxms._space.box import Space
from jaxms._space.layout import Layout

_CURE = (
    'Call jax.config.update("jax_enable_x64", True) before you make any array, or shift and scale '
    "the numbers in NumPy first, as in t - t[0]."
)
# Rounding does harm when it exceeds this share of the data's range. Years, kelvins and wavelengths
# stay ten times below it.
_OF_THE_RANGE = 3e-4
# Dates and clocks are this large, and lie this many ranges from zero. They are harmed sooner: when
# rounding exceeds this share of the usual gap between two of them.
_CLOCK_SIZE, _CLOCK_OFFSET, _OF_A_GAP = 2.0**20, 30, 1e-3
# A range below this share of the size is float64's own rounding of one number.
_CONSTANT = 1e-12
# How far into objects and helper functions, and into how many of their parts, names are sought.
_DEEPEST, _MOST_PARTS, _MOST_COLUMNS, _SHOWN_ROWS = 4, 64, 16, 10


def warn_of_rounded_data(fun: Any, args: tuple[Any, ...], data: list[Any], dtype: Any) -> None:
    """`data` are the arrays that a trace in this `dtype` uses. JAX has already rounded some."""
    if users_x64():
        return
    with np.errstate(all="ignore"):
        for array in _numbers(data):
            if dtype == np.float64 and array.itemsize == 8:
                continue
            if _damage(array) or _may_hide_damage(array):
                name, original = _origin(array, fun, args)
                if damage := _damage(original):
                    warn(f"JAX works in 32 bits here, which {damage} of {name}. {_CURE}")


def warn_of_rounded_limits(layout: Layout, exact: Space) -> None:
    """For a problem in float32, given its limits in float64."""
    with np.errstate(all="ignore"):
        width, size = exact.upper - exact.lower, np.maximum(abs(exact.lower), abs(exact.upper))
        spacing = np.maximum(np.spacing(size.astype(np.float32)), np.finfo(np.float32).tiny)
        coarse = (width > 0) & (spacing > _OF_THE_RANGE * width)
    if coarse.any():
        i = coarse.argmax()
        warn(
            f"bounds: float32 has only {1 + int(width[i] / spacing[i]):,} values for "
            f"{layout.names()[i]} between {exact.lower[i]} and {exact.upper[i]}. {_CURE}"
        )


def missing_data(fun: Any, args: tuple[Any, ...], data: list[Any]) -> str | None:
    """For a run that found no finite value: where the data hold NaN or infinity, if they do.

    `data` is empty for a black box, which may use any array within its reach.
    """
    suspects = [_origin(array, fun, args) for array in _numbers(data) if _bad_rows(array).size]
    suspects = suspects if data else list(_named_data(fun, args))
    for name, array in suspects:
        if (rows := _bad_rows(array)).size:
            shown = ", ".join(map(str, rows[:_SHOWN_ROWS])) + ", ..." * (len(rows) > _SHOWN_ROWS)
            return (
                f"No finite value was found: {name} holds NaN or infinity in {len(rows)} of "
                f"{len(array)} rows ({shown}). Leave them out, as with keep = np.isfinite(y) and "
                "t[keep], y[keep], or DataFrame.dropna(); or pass np.ma.masked_invalid(y) in the "
                "args of least_squares."
            )
    return None


def _bad_rows(array: np.ndarray) -> np.ndarray:
    if array.ndim == 0 or array.size == 0:
        return np.zeros(0, int)
    return np.flatnonzero(~np.isfinite(np.ma.filled(array, 0)).reshape(len(array), -1).all(axis=1))


def _numbers(data: list[Any]) -> Iterator[np.ndarray]:
    for item in data:
        if not is_traced(item) and not jax.dtypes.issubdtype(
            jax.numpy.result_type(item), jax.dtypes.prng_key
        ):
            array = item if np.ma.isMaskedArray(item) else np.asarray(item)
            if array.dtype.kind in "iufc":
                yield array


def _may_hide_damage(array: np.ndarray) -> bool:
    """Whether only the original can tell: ints may have wrapped, and close values have merged."""
    if array.size < 2 or array.dtype not in (np.int32, np.float32):
        return False
    is_close = np.ptp(array, axis=0) * _CLOCK_OFFSET <= np.abs(array).max(axis=0)
    return array.dtype == np.int32 or bool(np.any(is_close))


def _damage(array: np.ndarray) -> str | None:
    """What 32 bits do to the array, or to one of a few columns, if that is more than rounding."""
    if array.ndim == 2 and 1 < min(array.shape) <= _MOST_COLUMNS < array.size:
        columns = array.T if array.shape[1] <= array.shape[0] else array
        return next(filter(None, map(_damage, columns)), None)
    values = np.ma.compressed(array)
    values = values[np.isfinite(values)]
    if values.size == 0 or values.dtype.kind == "c":
        return None
    low, high, single = float(values.min()), float(values.max()), np.finfo(np.float32)
    size, span = max(abs(low), abs(high)), high - low
    if values.dtype.kind in "iu" and values.itemsize == 8 and size > np.iinfo(np.int32).max:
        return f"wraps around the integers, up to {size:.3g},"
    if size > float(single.max) or 0 < size < float(single.tiny):
        return f"cannot hold the size, {size:.3g},"
    if span <= _CONSTANT * size or span * _CLOCK_OFFSET > size:
        return None
    if values.dtype == np.float32:  # it was rounded before, unless it counts in whole numbers
        is_whole = size <= 2**24 and (values == np.round(values)).all()
        error = 0.0 if is_whole or size < _CLOCK_SIZE else float(np.spacing(np.float32(size))) / 2
    else:
        error = float(np.abs(values.astype(np.float32).astype(float) - values).max())
    gap = np.median(np.diff(np.unique(values))) if size >= _CLOCK_SIZE else np.inf
    if error > min(_OF_THE_RANGE * span, _OF_A_GAP * gap):
        return (
            f"moves by up to {error:.2g} the values, near {size:.7g} and {span:.3g} apart at most,"
        )
    return None


def _origin(array: np.ndarray, fun: Any, args: tuple[Any, ...]) -> tuple[str, np.ndarray]:
    """The name of an array that a trace uses, and the array before JAX rounded it."""
    for name, candidate in _named_data(fun, args):
        if candidate.shape == array.shape and candidate.dtype.kind == array.dtype.kind:
            with np.errstate(all="ignore"):
                if np.array_equal(candidate.astype(array.dtype), array, equal_nan=True):
                    return name, candidate
    return f"an array of shape {array.shape} that the objective uses", array


def _named_data(fun: Any, args: tuple[Any, ...]) -> Iterator[tuple[str, np.ndarray]]:
    for i, item in enumerate(args):
        yield from _arrays_in(f"args[{i}]", item, _DEEPEST)
    yield from _arrays_in("fun", fun, _DEEPEST)


def _arrays_in(name: str, item: Any, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if is_pandas(item) and (array := to_array(item)).dtype.kind in "iufc":
        yield name, array
    if isinstance(item, np.ndarray | jax.Array | float):
        if isinstance(item, float | jax.Array) or item.dtype.kind in "iufc":
            yield from ((name, array) for array in _numbers([item]))
    elif depth:
        for part in _parts(name, item)[:_MOST_PARTS]:
            yield from _arrays_in(*part, depth - 1)


def _parts(name: str, item: Any) -> list[tuple[str, Any]]:
    if isinstance(item, dict) or (is_pandas(item) and item.ndim == 2):
        return [(f"{name}[{key!r}]", part) for key, part in item.items()]
    if isinstance(item, tuple | list):
        return [(f"{name}[{i}]", part) for i, part in enumerate(item[:_MOST_PARTS])]
    if isinstance(item, functools.partial):
        return [(name, item.func), (f"{name}.args", item.args), *item.keywords.items()]
    if inspect.ismethod(item):
        return [(name, item.__func__), ("self", item.__self__)]
    if inspect.isfunction(item):
        with contextlib.suppress(ValueError):  # a cell that is not assigned yet
            found = inspect.getclosurevars(item)
            return [*found.nonlocals.items(), *found.globals.items()]
    if inspect.ismodule(item) or inspect.isclass(item) or is_pandas(item):
        return []
    return [(f"{name}.{key}", part) for key, part in attributes(item).items()]
