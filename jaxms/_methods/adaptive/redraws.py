"""Starts that are the best minimum with a few variables changed, in the unit cube.

Each is the best of many probes, since a value costs far less than a search. The moves know a
variable by its `place` among those that are not fixed, and `u` holds uniform random numbers.
"""

import numpy as np

from jaxms._base.arrays import Array, namespace, nearest
from jaxms._base.kernels import running_total
from jaxms._base.random import golden_sequence
from jaxms._methods.adaptive.allocation import Source
from jaxms._methods.protocol import Tries
from jaxms._space.box import Box

# A sweep's probes, and one more for so many variables.
_TRIES, _VARIABLES_A_TRY, _MOST_OF_THEM = 9, 6, 16
MOST_TRIES = _MOST_OF_THEM + 1
# A variable moves by at least this share of the box. A probe nearer than that would win, and only
# lead back to the best minimum.
_LEAST_MOVE = 0.025
# Ways in which like terms could lie: their size, and whether other variables come before them.
_TERM_SIZES, _TERMS_LAST = np.repeat(np.arange(1, 7), 2), np.tile([0, 1], 6)
_OF_A_TERM = 0.5  # the share of its other variables that are redrawn with one
_ANY_TERM = 0.02  # the odds of a way with which no limit repeats


def counts(source: Array, u: Array, n_free: Array) -> Array:
    """Each search's probes."""
    xp = namespace(source)
    sweep = xp.minimum(_TRIES + n_free // _VARIABLES_A_TRY, _MOST_OF_THEM)
    # The other moves are meant to be bold, and of many probes the mildest would win.
    bold = (2 + sweep * u**2) * (source > Source.SWEEP)
    return xp.where(source == Source.SWEEP, sweep, bold).astype(np.int32)


def probes(
    best: Array, source: Array, tries: Tries, choices: Array, u: Array, swept: Array, box: Box
) -> Array:
    """A probe for each row of `u`, by the move of the search whose stretch it is in.

    `choices` has such a row for each search, and `swept` counts the sweeps' earlier probes.
    """
    xp, index = namespace(u), np.arange(len(u))
    place = xp.where(box.free > 0, running_total(box.free > 0) - 1, -1)
    n_free = xp.maximum(place.max() + 1, 1)
    owner = xp.minimum((tries.first + tries.count <= index[:, None]).sum(axis=1), len(source) - 1)
    sweeping = tries.count * (source == Source.SWEEP)
    number = swept + (running_total(sweeping) - sweeping - tries.first)[owner] + index
    size, offset = _terms(choices[:, :1], n_free, box)
    term = xp.where(place >= offset, (place - offset) // size, -1)
    # One variable, and some others of its term.
    is_anchor = place == xp.floor(choices[:, 1:2] * n_free)
    is_in_term = term == (term * is_anchor).sum(axis=1, keepdims=True)
    is_redrawn = is_anchor | (is_in_term & (choices[:, 2:] < _OF_A_TERM))
    return xp.where(
        source[owner, None] == Source.SWEEP,
        _swept(best, number[:, None], place, n_free),
        xp.where(
            source[owner, None] == Source.TERM,
            xp.where(is_redrawn[owner], _moved(best, u[:, 2:]), best),
            _exchanged(best, u, place, term[owner], size[owner]),
        ),
    )


def _moved(best: Array, share: Array) -> Array:
    return (best + _LEAST_MOVE + (1 - 2 * _LEAST_MOVE) * share) % 1


def _swept(best: Array, number: Array, place: Array, n_free: Array) -> Array:
    """The variables take turns, and each steps on by the golden ratio: random redraws would leave
    gaps in which a better well can hide for long."""
    step = golden_sequence(number // n_free, best.dtype)
    return namespace(best).where(place == number % n_free, _moved(best, step), best)


def _exchanged(best: Array, u: Array, place: Array, term: Array, size: Array) -> Array:
    """Two terms can have traded roles."""
    xp = namespace(u)
    count = xp.maximum((place.max() + 1) // size, 2)
    one = (u[:, :1] * count).astype(np.int32)
    other = (one + 1 + (u[:, 1:2] * (count - 1)).astype(np.int32)) % count
    partner = place + size * (other - one) * ((term == one).astype(np.int32) - (term == other))
    by_place = xp.where(place == np.arange(len(place))[:, None], best, 0).sum(axis=1)
    return xp.where(place >= 0, nearest(by_place, partner), best)


def _terms(u: Array, n_free: Array, box: Box) -> tuple[Array, Array]:
    """For each search, a guess at the size of a model's terms, and at the place of the first.

    Like terms tend to have like limits, so a size is likely if the limits repeat with it.
    """
    xp, sizes, index = namespace(u), _TERM_SIZES[:, None], np.arange(len(box.free))
    offsets = _TERMS_LAST[:, None] * (n_free % sizes)
    is_paired = (index >= offsets) & (index < offsets + (n_free // sizes - 1) * sizes)
    later = np.minimum(index + sizes, len(index) - 1)
    repeats = (box.lower == box.lower[later]) & (box.upper == box.upper[later]) & is_paired
    share = repeats.sum(axis=1) / xp.maximum(is_paired.sum(axis=1), 1)
    odds = (share**8 + _ANY_TERM) * (is_paired.any(axis=1) | (_TERM_SIZES == 1)) / _TERM_SIZES
    limits = xp.cumsum(odds)
    guess = (u * limits[-1] > limits[:-1]).sum(axis=1)
    return xp.asarray(sizes)[guess], offsets[guess]
