"""The data of a stack of curves, each part shared or with an entry for each, read as needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxms._api.curve.data import floats, negative_counts, read_x, unmasked
from jaxms._base.checks import is_pandas, one_of
from jaxms._base.masks import as_numpy
from jaxms._fit import rows
from jaxms._fit.data import real
from jaxms._fit.stack.block import Block
from jaxms._objective.counts import rough_sigma
from jaxms._objective.tables import to_array
from jaxms._space.bounds import Bounds

_NUMBERS_A_LOOK = 2**21
_SMALL_X = 2**16  # numbers, which a model may as well be tried on


@dataclass(frozen=True, eq=False)
class StackData:
    """Arrays begin with the axes of the stack, of which some may have a length of 1."""

    y: np.ndarray
    sigma: np.ndarray
    x: Any  # as the model gets it, if it is shared
    own_x: np.ndarray | None
    gaps_in_x: np.ndarray  # (m,)
    box: Bounds
    p0: np.ndarray
    is_counts: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.y.shape[:-1]

    @property
    def is_complex(self) -> bool:
        return self.y.dtype.kind == "c"

    def read(self, numbers: np.ndarray) -> Block:
        """Whatever is masked or not finite leaves a gap."""
        index = np.unravel_index(numbers, self.shape) if self.shape else ()

        def pick(array: np.ndarray, is_shared_once: bool = True) -> np.ndarray:
            lead, own = array.shape[: len(index)], array.shape[len(index) :]
            found = array[tuple(i if size > 1 else 0 for i, size in zip(index, lead, strict=True))]
            found = np.ma.filled(floats("the data", np.asanyarray(found)), np.nan).reshape(-1, *own)
            return (
                found
                if is_shared_once or len(found) == len(numbers)
                else found.repeat(len(numbers), 0)
            )

        y, sigma, x = pick(self.y, False), pick(self.sigma), None
        gaps = ~np.isfinite(y) | np.isnan(sigma) | self.gaps_in_x
        if self.own_x is not None:
            x = pick(self.own_x)
            is_missing = ~np.isfinite(x)
            if is_missing.any():
                gaps = gaps | [
                    gaps_in(np.where(own, np.nan, 0), y.shape[1])[1] for own in is_missing
                ]
                x = np.where(
                    is_missing, x.max(-1, keepdims=True, where=~is_missing, initial=-1e300), x
                )
        has_gaps = gaps.any()
        y = np.where(gaps, 0, y) if has_gaps else y
        weights = np.broadcast_to(1 / abs(rough_sigma(y) if self.is_counts else sigma), y.shape)
        if has_gaps:
            weights = np.where(gaps, 0, weights)
        elif weights.strides[0] == 0:
            weights = np.array(weights[:1])
        if self.is_complex:
            y, weights = real(y), weights.repeat(2, axis=1)
        return Block(y, weights, pick(self.box.lower), pick(self.box.upper), pick(self.p0), x)

    def check_every_curve(self, nan_policy: str | None) -> None:
        """For what is an error, before any work is done."""
        one_of("nan_policy", nan_policy or "omit", ("omit", "raise"))
        count, size = math.prod(self.shape), max(_NUMBERS_A_LOOK // self.y.shape[-1], 1)
        for first in range(0, count if self.is_counts or nan_policy == "raise" else 0, size):
            numbers = np.arange(first, min(first + size, count))
            y = np.ma.filled(
                self.y[np.unravel_index(numbers, self.shape)] if self.shape else self.y[None], 0
            )
            if nan_policy == "raise" and np.isnan(y).any():
                raise ValueError(
                    f"The input contains nan values, in {self._first(numbers, y != y)}."
                )
            if self.is_counts and (y < 0).any():
                raise negative_counts(self._first(numbers, y < 0))

    def _first(self, numbers: np.ndarray, flags: np.ndarray) -> str:
        row, column = np.argwhere(flags)[0]
        place = *np.unravel_index(numbers[row], self.shape or (1,))[: len(self.shape)], column
        return f"ydata[{', '.join(map(str, place))}]"


def as_array(name: str, data: Any) -> np.ndarray:
    """Without a copy, so that a file that is mapped to memory stays on the disk."""
    array = to_array(data) if is_pandas(data) else rows.in_unit(data, None)
    if isinstance(array, list | tuple):
        array = floats(name, array)
    array = as_numpy(array)
    return array if array.dtype.kind in "biufc" else floats(name, array)


def by_curve(name: str, data: Any, shape: tuple[int, ...], own: int, what: str) -> np.ndarray:
    """With all the axes of the stack, and then one of length `own` or 1."""
    array = as_array(name, data)
    is_one_each = array.shape == shape and array.shape not in ((), (own,))
    array = array[..., None] if is_one_each else array
    whole = (*shape, own)
    pairs = zip(array.shape[::-1], whole[::-1], strict=False)
    if array.ndim > len(whole) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"{name} has the shape {array.shape}. Give one for each {what}, of shape {(own,)}, or "
            f"those of each curve, of shape {whole}."
        )
    return array[(None,) * (len(whole) - array.ndim)]


def lists_maps(data: Any, shape: tuple[int, ...]) -> bool:
    """Whether it is a list with a number or a map for each parameter, and cannot be read as an
    array with the parameters last."""
    if not isinstance(data, list | tuple) or not shape:
        return False
    shapes = {np.shape(part) for part in data}
    return shape in shapes and (len(shapes) > 1 or (len(data), *shape) != (*shape, len(data)))


def parameters_by_curve(name: str, data: Any, shape: tuple[int, ...], n: int) -> np.ndarray:
    if lists_maps(data, shape) and len(data) == n:
        maps = (np.ma.filled(as_array(name, part).astype(float), np.nan) for part in data)
        data = np.stack(np.broadcast_arrays(*maps), axis=-1)
    array = by_curve(name, data, shape, n, "parameter")
    return np.broadcast_to(np.ma.filled(array.astype(float), np.nan), (*array.shape[:-1], n))


def read_stack_x(
    xdata: Any, shape: tuple[int, ...], is_for_one: Callable[[Any], bool]
) -> tuple[Any, np.ndarray | None]:
    """`xdata` as the model gets it if it is shared; or else that of each curve.

    The axes of the stack come first, or after one for the variables. Where it could as well be the
    variables of one curve, the model decides.
    """
    is_array = isinstance(xdata, np.ndarray | list | tuple) or hasattr(xdata, "__array__")
    if not shape or not is_array or (is_pandas(xdata) and xdata.ndim == 1):
        return read_x(xdata), None
    if isinstance(xdata, list | tuple) and len({np.shape(part) for part in xdata}) > 1:
        if not any(np.shape(part)[:-1] == shape for part in xdata):
            return read_x(xdata), None
        xdata = np.broadcast_arrays(*xdata)
    own = np.shape(xdata)
    for first in (0, 1):
        if own[first : first + len(shape)] == shape and len(own) > first + len(shape):
            if math.prod(own) <= _SMALL_X and is_for_one(read_x(xdata)):
                break
            return None, np.moveaxis(as_array("xdata", xdata), 0, len(shape) * first)
    return read_x(xdata), None


def gaps_in(x: Any, length: int) -> tuple[Any, np.ndarray]:
    """A shared x without its masks, and the rows in which it is masked or NaN."""
    gaps = np.zeros(length, bool)
    for array in [] if is_pandas(x) and x.ndim == 2 else rows.arrays_in(x, with_dates=True):
        flags = rows.by_row(np.ma.getmaskarray(array) | np.isnan(np.ma.getdata(array)), (length,))
        gaps = gaps if flags is None else gaps | flags.any(axis=0)
    return unmasked(x), gaps
