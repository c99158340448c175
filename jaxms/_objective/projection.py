"""Variable projection (Golub and Pereyra, 1973): solving for the parameters of a fit that enter
its residuals linearly, wherever the others are."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, may_hold, namespace
from jaxms._base.linear import solve_positive

# The normal equations lose half the digits. That is enough to rank probes, and a search repeats
# the solve from its answer. The ridge, for float32 and float64, is just above their rounding.
_RIDGE = 3e-6, 1e-14
# A sketch has this many numbers more than there are parameters, and so keeps lengths to a sixth.
_SPARE = 16
# A linear parameter may be moved this far to show its effect, however faint that is.
FAR = 1e12, 1e100


class Readings(NamedTuple):
    """What a fit's probes show besides their values, with a row for each."""

    x: Array  # the probe with its linear parameters solved for, in search coordinates
    score: Array  # foretold for that point, which has not been evaluated
    worst: Array  # the row of its largest residual, as a share of the rows
    sketch: Array  # of the probe's own residuals
    likeness: Array  # the correlation of each of those with the next

    @classmethod
    def empty(cls, count: int, n: int, dtype: np.dtype) -> "Readings":
        def full(value: float, *shape: int) -> Array:
            return np.broadcast_to(np.array(value, dtype), (count, *shape))

        return cls(full(0, n), full(np.inf), full(0), full(np.nan, n + _SPARE), full(0))


def linear_step(basis: Array, residuals: Array, lowest: Array, highest: Array) -> Array:
    """The change of the linear parameters that leaves the least squares, kept between two limits.

    `basis` is (..., parameters, rows), and 0 for a parameter that stays.
    """
    xp = namespace(basis, residuals)
    size = abs(basis).max(axis=-1)  # so that no square overflows
    size = xp.where(size > 0, size, 1)
    basis, lowest, highest = basis / size[..., None], lowest * size, highest * size
    gram, pull = basis @ basis.mT, -(basis @ residuals[..., None])[..., 0]
    length = xp.sqrt(gram.diagonal(0, -2, -1))
    is_usable = (length > 0) & xp.isfinite(length) & xp.isfinite(pull)
    ridge = by_precision(basis.dtype, *_RIDGE) * xp.eye(pull.shape[-1], dtype=basis.dtype)

    def solved(moves: Array, pull: Array) -> Array:
        scale = xp.where(moves, 1 / length, 0)
        scaled = gram * scale[..., None] * scale[..., None, :]
        scaled = xp.where(moves[..., None] & moves[..., None, :], scaled, 0)
        return scale * solve_positive(scaled + ridge, xp.where(moves, pull * scale, 0))

    step = solved(is_usable, pull)
    kept = xp.minimum(xp.maximum(step, lowest), highest)
    is_held = kept != step
    if may_hold(is_held):  # the others make up for those that a limit stopped
        kept = xp.where(is_held, kept, 0)
        kept = kept + solved(is_usable & ~is_held, pull - (gram @ kept[..., None])[..., 0])
        kept = xp.minimum(xp.maximum(kept, lowest), highest)
    return xp.where(xp.isfinite(kept / size), kept / size, 0)


def worst_row(residuals: Array) -> Array:
    return ((abs(residuals).argmax(axis=-1) + 0.5) / residuals.shape[-1]).astype(residuals.dtype)


def likeness(residuals: Array) -> Array:
    return (residuals[..., 1:] * residuals[..., :-1]).sum(axis=-1) / (residuals**2).sum(axis=-1)


def sketch(residuals: Array, n: int) -> Array:
    """A few sums of the residuals, with random signs (Charikar and others' count sketch).

    It is linear and about keeps lengths and angles, so a method can compare curves of any length.
    """
    xp, (*lead, rows), width = namespace(residuals), residuals.shape, n + _SPARE
    filling = xp.zeros((*lead, -rows % width), residuals.dtype)
    signed = xp.concatenate([residuals * _signs(rows, residuals.dtype), filling], axis=-1)
    return signed.reshape(*lead, -(-rows // width), width).sum(axis=-2)


@functools.lru_cache(maxsize=4)
def _signs(rows: int, dtype: Any) -> np.ndarray:
    return (2 * np.random.RandomState(0).randint(2, size=rows) - 1).astype(dtype)
