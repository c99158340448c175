"""Scoring every probe on every curve, with the linear parameters solved for.

Curves that share their x share their probes. Each probe's linear basis is made orthonormal once,
and then matrix products give all the sums of squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace, padded
from jaxms._fit.objective import Points
from jaxms._fit.stack.block import Block
from jaxms._fit.structure import Coefficients, Structure
from jaxms._space.box import Box

GROUPS = 16  # of probes, by chance. Each gives a curve one candidate.
# Pairs are for float32 and float64. A vector lies in the span of others if less than this share of
# its square is left; and a curve's own weights leave a unit vector nothing below this.
_IN_THE_SPAN, _NOTHING = (1e-9, 1e-25), (1e-5, 1e-11)
# Where curves have limits of their own, a probe may be this much further outside them than the
# nearest is, as a share of the probes' spread.
_OUTSIDE = 0.05
_TILE, _ONE_THREAD = (32, 64), 2**18  # curves and probes; and OpenBLAS's limit, in products


class Tables(NamedTuple):
    """In the rows' common weights."""

    weights: Array  # (m,)
    constant: Array  # (m,) of length 1 if every probe can add any constant, and otherwise 0
    basis: list[Array]  # each (probes, m)
    rest: Array  # (probes, m) what the basis leaves of each probe's curve
    is_usable: Array  # (probes,)


class Candidates(NamedTuple):
    """The best probe of each group for each curve, as (groups, curves)."""

    probe: Array
    squares: Array


def columns(
    curves: Callable[[Points], Array], structure: Structure, box: Box, probes: Array
) -> tuple[Array, Array]:
    """Of each probe: its columns, at a size whose square is a number; and the rest of its curve."""
    probes = box.clip(probes)
    if not structure.is_solved.any():
        return (rest := curves(Points(probes)))[:0], rest[0]
    own = Coefficients(structure, box)
    basis, rest = own.columns(curves(own.at_corners(probes)))
    size = abs(basis).max(axis=-1, keepdims=True)
    return basis / namespace(size).where(size > 0, size, 1), rest


def tables(curves: Array, slopes: Array, weights: Array, are_common: bool) -> Tables:
    """From what `columns` gives.

    If the weights `are_common` to all curves, the constant is taken out of the basis.
    """
    xp = namespace(curves, weights)
    *columns, rest = (xp.where(weights > 0, v * weights, 0) for v in (*slopes, curves))
    is_usable = xp.isfinite(sum(_dot(v, v) for v in (*columns, rest)))
    *columns, rest = (xp.where(is_usable, v, 0) for v in (*columns, rest))
    constant = weights / xp.linalg.norm(weights)
    # An offset is a slope that is the same in every row.
    is_offset = [(_left_of(v, [constant]) == 0).all() for v in columns]
    constant = constant * sum(is_offset, np.False_).astype(bool)
    basis = [constant] if are_common else []
    for column in columns:
        left = _left_of(column, basis)
        square = _dot(left, left)
        basis.append(left * xp.where(square > 0, square**-0.5, 0))
    rest = _left_of(rest - _dot(rest, constant) * constant, basis)
    return Tables(weights, constant, basis[are_common:], rest, is_usable[:, 0])


def _dot(a: Array, b: Array) -> Array:
    return namespace(a, b).einsum("...m,...m->...", a, b)[..., None]


def _products(a: Array, b: Array) -> Array:
    """a @ b.T. In NumPy it is cut into tiles too small for BLAS's threads, which would gain little
    here and then spin on every core."""
    xp, (rows, length) = namespace(a, b), a.shape
    height, width = _TILE[0], min(_TILE[1], len(b))
    if xp is not np or rows < height or height * width * length > _ONE_THREAD:
        return a @ b.T
    found = np.empty((rows + -rows % height, len(b)), a.dtype)
    tiles = found.reshape(-1, height, len(b) // width, width).swapaxes(1, 2)
    a = padded(a, 0, -rows % height).reshape(-1, 1, height, length)
    np.matmul(a, b.reshape(-1, width, length).mT, out=tiles)
    return found[:rows]


def _left_of(vector: Array, basis: list[Array]) -> Array:
    whole = _dot(vector, vector)
    for unit in basis:
        vector = vector - _dot(vector, unit) * unit
    return vector * (_dot(vector, vector) > by_precision(vector.dtype, *_IN_THE_SPAN) * whole)


def centred(tables: Tables, block: Block) -> Array:
    """The curves in the common weights. Without their offsets, float32 keeps more of them."""
    y, share = block.y * tables.weights, tables.constant * (block.weights > 0)
    return y - _dot(y, share) / (_dot(share, share) + 1e-30) * share


def squares_in_common(tables: Tables, y: Array) -> Array:
    """The least sum of squares of each probe, (curves, probes), less that of the curve itself."""
    terms = [-(_products(y, unit) ** 2) for unit in tables.basis]
    if tables.rest is not None:
        terms.append(_dot(tables.rest, tables.rest).T - _products(2 * y, tables.rest))
    return sum(terms[1:], terms[0])


def squares_in_own(tables: Tables, y: Array, shares: Array) -> Array:
    """The same where each curve weighs its squares by its own `shares` of the common weights. The
    normal equations are eliminated for all curves and probes at once."""
    xp, vectors = namespace(y, shares), [*tables.basis, tables.rest]
    gram = [[_products(shares, a * b) for b in vectors[i:]] for i, a in enumerate(vectors)]
    pulls = [_products(shares * y, vector) for vector in vectors]
    squares = gram[-1][0] - 2 * pulls[-1]
    pulls = [pull - row[-1] for pull, row in zip(pulls[:-1], gram, strict=False)]
    least = by_precision(y.dtype, *_NOTHING) * shares.max(axis=1, keepdims=True)
    for i in range(len(pulls)):
        pivot, *others = gram[i][:-1]
        inverse = xp.where(pivot > least, 1 / pivot, 0)
        squares = squares - pulls[i] ** 2 * inverse
        for j, other in enumerate(others, i + 1):
            pulls[j] = pulls[j] - other * inverse * pulls[i]
            for k, later in enumerate(others[j - i - 1 :]):
                gram[j][k] = gram[j][k] - other * inverse * later
    return squares


def candidates(tables: Tables, block: Block, probes: Array, linear: Array, own: bool) -> Candidates:
    """`own` says that the curves' weights are not the common ones."""
    xp, dtype = namespace(block), (tables.basis or [tables.rest])[0].dtype
    y = centred(tables, block).astype(dtype)
    if own:
        shares = xp.where(tables.weights > 0, (block.weights / tables.weights) ** 2, 0).astype(
            dtype
        )
        squares, whole = squares_in_own(tables, y, shares), _dot(shares * y, y)
    else:
        squares, whole = squares_in_common(tables, y), _dot(y, y)
    squares += xp.where(tables.is_usable, 0, np.inf).astype(dtype)
    if len(block.lower) > 1 or len(block.upper) > 1:
        squares = xp.where(_is_near_enough(block, probes, linear), squares, np.inf)
    grouped = squares.reshape(block.size, GROUPS, -1)
    best = grouped.argmin(axis=2)
    lowest = xp.take_along_axis(grouped, best[..., None], axis=2)[..., 0] + whole
    return Candidates((best + np.arange(GROUPS) * grouped.shape[2]).T, lowest.T)


def _is_near_enough(block: Block, probes: Array, linear: Array) -> Array:
    xp, outside = namespace(block, probes), np.zeros((1, 1), probes.dtype)
    for j in np.flatnonzero(~np.array(linear)):
        values = probes[:, j]
        gap = xp.maximum(block.lower[:, j, None] - values, values - block.upper[:, j, None])
        spread = abs(values - values.mean()).mean()
        outside = xp.maximum(outside, gap / xp.where(spread > 0, 4 * spread, 1))
    return outside <= outside.min(axis=1, keepdims=True) + _OUTSIDE
