"""Linear least squares between limits, for many small problems at once.

It is by modified Gram-Schmidt, which keeps the digits that the normal equations lose, and needs no
library call. Vectors are stacked as (vectors, lanes, rows).
"""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, may_hold, namespace

# Under a trace, what a limit stops is held there and the rest solved again, so many times.
_TRACED_PASSES = 1


class Solution(NamedTuple):
    coefficients: Array  # (vectors, lanes)
    misfits: Array  # (lanes, rows)
    span: list[Array]  # orthonormal or 0: the directions that the free coefficients can move in


def solve(basis: Array, misfits: Array, lowest: Array, highest: Array, least: float) -> Solution:
    """The coefficients that make `misfits + coefficients @ basis` shortest.

    A vector adds nothing if those before it leave less than the share `least` of it. Both
    limits may be None.
    """
    xp = namespace(basis, misfits)
    size = abs(basis).max(axis=-1)  # so that no square overflows
    size = xp.where(size > np.finfo(size.dtype).tiny, size, 1)
    span, factor, left = orthonormalized(basis / size[..., None], misfits, least)
    found = _substituted(factor)
    if lowest is None:
        return Solution(found / size, left, span)
    lowest, highest = lowest * size, highest * size
    if may_hold((found < lowest) | (found > highest)):
        found, excess, within = _between_limits(factor, found, lowest, highest, least)
        span = xp.stack(span, axis=1)
        left = left + (excess[:, None] @ span)[:, 0]
        span = list((xp.stack(within, axis=1) @ span).swapaxes(0, 1))
    return Solution(found / size, left, span)


def orthonormalized(basis: Array, last: Array, least: float) -> tuple[list[Array], Array, Array]:
    """Q; R, as (vectors + 1, lanes, vectors), for the basis and then `last`; what is left of it."""
    xp, span, rows = namespace(basis, last), [], []
    floors = least**2 * xp.vecdot(basis, basis)
    rest = xp.concatenate([basis, last[None]])
    for done, floor in enumerate(floors):
        square = xp.vecdot(rest[0], rest[0])
        unit = rest[0] * xp.where(square > floor, square**-0.5, 0)[:, None]
        along = xp.vecdot(rest, unit)
        rest = rest[1:]
        rest -= along[1:, :, None] * unit
        span.append(unit)
        rows.append(xp.concatenate([xp.zeros((done, len(last)), last.dtype), along]))
    return span, xp.stack(rows, axis=-1), rest[0]


def without(span: list[Array], vectors: Array) -> Array:
    """What these directions leave of the vectors."""
    for unit in span:
        vectors = vectors - namespace(vectors, unit).vecdot(vectors, unit)[..., None] * unit
    return vectors


def _substituted(factor: Array) -> Array:
    xp, left, found = namespace(factor), factor[-1], []
    for j in reversed(range(len(factor) - 1)):
        pivot = factor[j, :, j]
        found.append(xp.where(pivot > 0, -left[:, j] / pivot, 0))
        left = left + found[-1][:, None] * factor[j]
    return xp.stack(found[::-1])


def _between_limits(
    factor: Array, found: Array, lowest: Array, highest: Array, least: float
) -> tuple[Array, Array, list[Array]]:
    """An active-set method on R alone: the coefficients, what they leave, and the free span."""
    xp, basis, target = namespace(factor), factor[:-1], factor[-1]

    def left_by(coefficients: Array) -> Array:
        return target + (coefficients[..., None] * basis).sum(axis=0)

    inside = xp.clip(found, lowest, highest)
    held = (inside != found) | (lowest == highest)
    for _ in range(3 * len(basis) if xp is np else _TRACED_PASSES):
        fixed = xp.where(held, inside, 0)
        span, own, _ = orthonormalized(xp.where(held[..., None], 0, basis), left_by(fixed), least)
        found = fixed + _substituted(own)
        inside = xp.clip(found, lowest, highest)
        left, stopped = left_by(inside), (inside != found) & (found == found)
        pull = xp.vecdot(basis, left) * xp.where(inside == lowest, -1, 1)
        pull = xp.where(held & (lowest < highest) & ~stopped.any(axis=0), pull, 0)
        freed = (pull > 0) & (pull == pull.max(axis=0))
        if not may_hold(stopped | freed):
            break
        held = (held | stopped) & ~freed
    return inside, left, span
