"""Starts that are the best minimum with a few variables changed, or all by a little.

Each is the best of many probes, since a value costs far less than a search. The moves know a
variable by its `place` among those that are not fixed, and `u` holds uniform random numbers.
"""

import numpy as np

from jaxms._base.arrays import Array, namespace, nearest, put, select
from jaxms._base.kernels import materialize, running_total
from jaxms._base.random import golden_sequence
from jaxms._methods.adaptive.allocation import Source
from jaxms._methods.adaptive.sources import steps
from jaxms._methods.protocol import Tries
from jaxms._space.box import Box
from jaxms._space.cube import Cube

# A sweep's probes, one more for so many variables, and the most that any search has.
_TRIES, _VARIABLES_A_TRY, MOST_TRIES = 9, 6, 16
# A variable moves by at least this share of the box. A probe nearer than that would win, and only
# lead back to the best minimum.
_LEAST_MOVE = 0.025
# A scatter's probes. They lie from this share of its length to twice as far.
_SCATTERED, _NEAREST = 8, 0.7
# Ways in which like terms could lie: their size, and whether other variables come before them.
_TERM_SIZES, _TERMS_LAST = np.repeat(np.arange(1, 7), 2), np.tile([0, 1], 6)
_OF_A_TERM = 0.5  # the share of its other variables that are redrawn with one
_ANY_TERM = 0.02  # the odds of a way with which no limit repeats

Draws = dict[str, Array]


def counts(source: Array, u: Array, n_free: Array) -> Array:
    """Each search's probes."""
    xp = namespace(source)
    sweep = _TRIES + n_free // _VARIABLES_A_TRY
    # The other moves are meant to be bold, and of many probes the mildest would win.
    bold = (2 + sweep * u**2) * ((source == Source.TERM) | (source == Source.EXCHANGE))
    others = xp.where(source == Source.SCATTER, _SCATTERED, bold)
    return xp.minimum(xp.where(source == Source.SWEEP, sweep, others), MOST_TRIES).astype(np.int32)


def probes(
    best: Array,
    source: Array,
    length: Array,
    tries: Tries,
    u: Draws,
    swept: Array,
    cube: Cube,
    box: Box,
) -> Array:
    """Each by the move of the search whose stretch it is in. `swept` counts earlier sweeps."""
    xp, own, choices = namespace(source), u["probes"], u["choices"][:, 1:]
    index, n, n_free = np.arange(len(own)), len(best), xp.maximum((box.free > 0).sum(), 1)
    place = xp.where(box.free > 0, running_total(box.free > 0) - 1, n)
    variable_at = put(np.zeros(n, np.int32), place, np.arange(n, dtype=np.int32))
    owner = xp.minimum((tries.first + tries.count <= index[:, None]).sum(axis=1), len(source) - 1)
    size, offset = _terms(choices[:, :1], n_free, variable_at, box)
    term = xp.where(place >= offset, (place - offset) // size, -1)

    sweeping = tries.count * (source == Source.SWEEP)
    number = swept + (running_total(sweeping) - sweeping - tries.first)[owner] + index
    is_redrawn, share = select(
        source[owner, None] == Source.SWEEP,
        _sweep(number[:, None], place, n_free, own.dtype),
        (_part_of_a_term(choices, place, term, n_free)[owner], own[:, 2:]),
    )
    unit = cube.to_unit(best)
    moved = (unit + _LEAST_MOVE + (1 - 2 * _LEAST_MOVE) * share) % 1
    scatter = steps(length[owner, None] * _NEAREST * (1 + own[:, :1]), own[:, 2:], box.free)
    is_scattered = source[owner, None] == Source.SCATTER
    moved = xp.where(is_scattered, xp.clip(unit + scatter, 0, 1), xp.where(is_redrawn, moved, unit))
    redrawn = cube.from_unit(materialize(moved))
    partner = place + _exchange(own, term[owner], size[owner], n_free)
    exchanged = box.clip(nearest(nearest(best, variable_at), partner))
    return xp.where(source[owner, None] == Source.EXCHANGE, exchanged, redrawn)


def _sweep(number: Array, place: Array, n_free: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The variables take turns, and each steps on by the golden ratio: random redraws would leave
    gaps in which a better well can hide for long."""
    return place == number % n_free, golden_sequence(number // n_free, dtype)


def _part_of_a_term(u: Array, place: Array, term: Array, n_free: Array) -> Array:
    """One variable, and some others of its term."""
    is_anchor = place == namespace(u).floor(u[:, 1:2] * n_free)
    is_in_term = term == (term * is_anchor).sum(axis=1, keepdims=True)
    return is_anchor | (is_in_term & (u[:, 2:] < _OF_A_TERM))


def _exchange(u: Array, term: Array, size: Array, n_free: Array) -> Array:
    """Two terms can have traded roles. So many places away is each variable's new value."""
    count = namespace(u).maximum(n_free // size, 2)
    one = (u[:, :1] * count).astype(np.int32)
    other = (one + 1 + (u[:, 1:2] * (count - 1)).astype(np.int32)) % count
    return size * (other - one) * ((term == one).astype(np.int32) - (term == other))


def _terms(u: Array, n_free: Array, variable_at: Array, box: Box) -> tuple[Array, Array]:
    """For each search, a guess at the size of a model's terms, and at the place of the first.

    Like terms tend to have like limits, so a size is likely if the limits repeat with it.
    """
    xp, sizes, index = namespace(u), _TERM_SIZES[:, None], np.arange(len(variable_at))
    lower, upper = nearest(box.lower, variable_at), nearest(box.upper, variable_at)
    offsets = _TERMS_LAST[:, None] * (n_free % sizes)
    is_paired = (index >= offsets) & (index < offsets + (n_free // sizes - 1) * sizes)
    later = np.minimum(index + sizes, len(index) - 1)
    repeats = (lower == lower[later]) & (upper == upper[later]) & is_paired
    share = repeats.sum(axis=1) / xp.maximum(is_paired.sum(axis=1), 1)
    odds = (share**8 + _ANY_TERM) * (is_paired.any(axis=1) | (_TERM_SIZES == 1)) / _TERM_SIZES
    limits = xp.cumsum(odds)
    guess = (u * limits[-1] > limits[:-1]).sum(axis=1)
    return xp.asarray(sizes)[guess], offsets[guess]
