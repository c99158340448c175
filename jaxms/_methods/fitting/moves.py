"""How each search of a round gets its start: as the best of some tries, which keep part of a known
fit and draw the rest anew."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace, nearest
from jaxms._base.enums import IntEnum
from jaxms._base.random import golden_sequence
from jaxms._methods.fitting.copies import exchanged

# What each search draws once for all its tries.
CHOICES = 8
_BASE, _SIZE, _FIRST, _SECOND, _SCATTER, _TRIES, _REACH, _TERM = range(CHOICES)
# The share of moves that begin from the best fit. The rest take the next best ever more rarely.
_FROM_THE_BEST = 0.65
# How many parameters change together, and how often they are not neighbours.
_SIZES, _SCATTERED = np.array([1, 1, 1, 2, 2, 2, 3, 3, 4], np.int32), 0.25
# A hop changes each value by up to this share of itself, at least and at most.
_HOPS = 0.03, 1.5


class Move(IntEnum):
    BLIND = 0  # draw all
    REDRAW = 1
    HOP = 2
    EXCHANGE = 3  # two terms may have traded roles


# For few parameters that are not linear, and for many, among which a blind start seldom succeeds.
_ODDS, _FEW, _MANY = np.array([[0.25, 0.55, 0.12, 0.08], [0.08, 0.55, 0.12, 0.25]]), 4, 10
_WHOLE_TERMS = 0.6  # the share of moves that take one, where the model seems to have terms


class Moves(NamedTuple):
    """With a row for each search."""

    kind: Array
    start: Array  # what its tries keep
    changes: Array  # (searches, n) what they do not
    hop: Array
    tries: Array


def choose(
    u: Array, first: Array, known: Array, n_known: Array, order: Array, k: Array, tries: Array
) -> Moves:
    """The moves of the searches from number `first` on, with about so many `tries` each.

    `known` holds fits, best first. `order` lists the `k` parameters that are not linear first.
    """
    xp, place = namespace(u, known), namespace(order).argsort(order)
    # Unlike random draws, this keeps even a few searches close to their shares.
    draws = golden_sequence(first + xp.arange(len(u)), u.dtype)
    few, many = _ODDS.cumsum(axis=1)[:, :-1]
    kind = (draws[:, None] > few + (many - few) * xp.clip((k - _FEW) / (_MANY - _FEW), 0, 1)).sum(
        axis=1
    )
    kind = xp.where((kind == Move.EXCHANGE.value) & (k < 3), Move.REDRAW.value, kind)
    kind = xp.where(n_known > 0, kind, Move.BLIND.value)
    rank = (xp.log(u[:, _BASE]) / np.log(1 - _FROM_THE_BEST).item()).astype(np.int32)
    start = known[rank % xp.maximum(n_known, 1)]

    def whole(column: int, limit: Array) -> Array:
        return (u[:, column, None] * limit).astype(np.int32)

    size = xp.clip(xp.asarray(_SIZES)[whole(_SIZE, len(_SIZES))], 1, xp.maximum(k - 1, 1))
    one, other = whole(_FIRST, k - size + 1), whole(_SECOND, k)
    # Linear parameters between the others mark off terms, as heights do peaks.
    runs = xp.maximum(((place[1:] < k) & (place[:-1] >= k)).sum() + (place[0] < k), 1)
    is_term = (runs > 1) & (u[:, _TERM, None] < _WHOLE_TERMS)
    size = xp.where(is_term, -(-k // runs), size)
    aligned = xp.clip(k - size * (1 + whole(_FIRST, runs)), 0, None)
    one = xp.where(is_term, aligned, one)
    is_scattered = (u[:, _SCATTER, None] < _SCATTERED) & (size > 1) & ~is_term
    run = size - is_scattered
    changes = ((place >= one) & (place < one + run)) | (is_scattered & (place == other))
    changes = (changes | (kind != Move.REDRAW.value)[:, None]) & (place < k)

    size = xp.clip(size, 1, xp.maximum(k // 2, 1))
    terms, offset = xp.maximum(k // size, 2), (u[:, _SCATTER, None] < 0.5) * (k % size)
    one = whole(_FIRST, terms)
    other = (one + 1 + whole(_SECOND, terms - 1)) % terms
    partner = nearest(order, exchanged(place, offset + one * size, offset + other * size, size))
    is_exchange = (kind == Move.EXCHANGE.value)[:, None]
    start = xp.where(is_exchange, xp.take_along_axis(start, partner, axis=1), start)

    # With many tries, the one that is most like the known fit wins, and leads back to it.
    share = xp.where(kind == Move.BLIND.value, 1, 3 * u[:, _TRIES] ** 2)
    counts = xp.where(
        kind >= Move.HOP.value, xp.where(kind == Move.HOP.value, 3, 1), 2 + tries * share
    )
    hop = _HOPS[0] * (_HOPS[1] / _HOPS[0]) ** u[:, _REACH]
    return Moves(kind, start, changes & ~is_exchange, hop, counts.astype(np.int32))
