"""The list of distinct minima."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, added, concatenate, count_dtype, namespace, padded, while_loop
from jaxms._base.kernels import running_maximum
from jaxms._base.packed import Packed, number, vector
from jaxms._base.status import SearchStatus
from jaxms._engine.admission import admit, badness
from jaxms._space.box import Box
from jaxms._space.cube import Cube
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import SAME_PLACE, Solutions

# Ends are compared with the known minima in chunks of about this many numbers, or ends at most.
_CHUNK_ELEMENTS, _LARGEST_CHUNK = 2**21, 256
# It keeps minima at round numbers away from the walls of a grid's cells.
_GRID_OFFSET = 0.382


class Places(Packed):
    x: Array = vector()
    value: Array = number(np.inf)
    ftol: Array = number()
    xtol: Array = number(np.inf)


class Hits(Packed):
    total: Array = number()
    uniform: Array = number()  # from uniform starts
    independent: Array = number()  # from starts that owe nothing to another such hit


class Minima(NamedTuple):
    """Distinct minima, in no order. An empty slot has no hits and an infinite value."""

    places: Places
    hits: Hits
    dropped: Array

    @classmethod
    def empty(cls, count: int, n: int, dtype: np.dtype) -> "Minima":
        return cls(Places.empty((count,), dtype, n), Hits.empty((count,), count_dtype()), np.False_)


def add_minima(
    minima: Minima, ends: Solutions, uniform: Array, independent: Array, best: Array, box: Box
) -> Minima:
    xp = namespace(best)
    converged = ends.status == SearchStatus.CONVERGED
    value = xp.where(converged, ends.score, np.inf)
    places = Places.of(value.dtype, x=ends.x, value=value, ftol=ends.ftol, xtol=ends.xtol)
    hits = Hits.of(
        minima.hits.data.dtype,
        total=converged,
        uniform=converged & uniform,
        independent=converged & independent,
    )
    if xp is np:  # NumPy can leave out the empty slots that these ends will not need
        used = np.flatnonzero(minima.hits.total).max(initial=-1) + 1 + len(places)
        front = Minima(minima.places[:used], minima.hits[:used], minima.dropped)
        front = _merge_in_chunks(front, places, hits, best, box)
        rest = minima.places[used:], minima.hits[used:]
        return Minima(*concatenate((front.places, front.hits), rest), front.dropped)
    return _merge_in_chunks(minima, places, hits, best, box)


def _merge_in_chunks(minima: Minima, places: Places, hits: Hits, best: Array, box: Box) -> Minima:
    size = int(np.clip(_CHUNK_ELEMENTS // minima.places.data.size, 1, _LARGEST_CHUNK))
    if len(places) <= size:
        return _merge(minima, places, hits, best, box)

    # Comparing every end with every minimum would take as long as the searches did. So thin them
    # out first, and go through them best first until the rest could not get in.
    places, hits = _thin_out(places, hits, box)
    places, hits = Places(padded(places.data, 0, size)), Hits(padded(hits.data, 0, size))

    def can_enter(carry: tuple[Minima, Array]) -> Array:
        worst, place = carry[0].places.value.max(), places[carry[1]]
        tolerance = value_tolerance(place.value, 2 * place.ftol)
        return (hits[carry[1]].total > 0) & (place.value <= worst + tolerance)

    def merge(carry: tuple[Minima, Array]) -> tuple[Minima, Array]:
        chunk = carry[1] + np.arange(size)
        return _merge(carry[0], places[chunk], hits[chunk], best, box), carry[1] + size

    minima, reached = while_loop(can_enter, merge, (minima, np.int32(0)), namespace(best))
    return minima._replace(dropped=minima.dropped | (hits[reached].total > 0))


def _matches(a: Places, b: Places, box: Box) -> Array:
    xp = namespace(a.data, b.data)
    is_level = xp.abs(a.value - b.value) <= value_tolerance(b.value, a.ftol + b.ftol)
    # At a minimum of 0 at 0, values differ by any factor, and places only by rounding.
    rounding = np.finfo(a.data.dtype).eps ** 1.25
    share = xp.where(is_level, xp.clip(a.xtol + b.xtol, rounding, SAME_PLACE), rounding)[..., None]
    return (box.gap(a.x, b.x) <= share * box.scale_at(b.x)).all(axis=-1)


def _thin_out(places: Places, hits: Hits, box: Box) -> tuple[Places, Hits]:
    """Merge the matching ends in each cell of a grid, and put what is left best first."""
    xp = namespace(places.data)
    cells = (Cube.of(box).to_unit(places.x) / SAME_PLACE + _GRID_OFFSET).astype(np.uint32)
    mixers = np.random.RandomState(0).randint(2**32, size=cells.shape[1], dtype=np.uint32)
    order = xp.lexsort((places.value, (cells * mixers).sum(axis=1, dtype=np.uint32)))
    places, hits = places[order], hits[order]
    leads = padded(~_matches(places[1:], places[:-1], box), 1, 0, True)
    leader = running_maximum(xp.where(leads, xp.arange(len(places)), 0))
    hits = hits.map(lambda rows: added(0 * rows, leader, rows))
    order = xp.argsort(xp.where(hits.total > 0, places.value, np.inf))
    return places[order], hits[order]


def _merge(old: Minima, places: Places, hits: Hits, best: Array, box: Box) -> Minima:
    """Each new entry joins the first entry that it matches, which may be itself."""
    xp = namespace(best)
    capacity = len(old.places)
    all_places, all_hits = concatenate((old.places, old.hits), (places, hits))
    value, new, index = all_places.value, slice(capacity, None), xp.arange(len(all_places))
    arrives = hits.total > 0
    same = _matches(places[:, None], all_places, box) & (all_hits.total > 0) & arrives[:, None]
    group = xp.where(same, index, index[new, None]).min(axis=1)
    # Matching is not transitive, so follow the entry that was matched to its own group.
    group = xp.where(group < capacity, group, group[xp.maximum(group - capacity, 0)])

    all_hits = Hits(added(padded(old.hits.data, 0, len(hits)), group, hits.data))
    rivals = (group[:, None] == group) & (
        (value[new] < value[new, None])
        | ((value[new] == value[new, None]) & (index[new] < index[new, None]))
    )
    leads = ~rivals.any(axis=1) & (value[new] < value[group]) & arrives
    all_places = all_places.put(xp.where(leads, group, len(index)), places)

    present = all_hits.total > 0
    keys = badness(all_places.value, present, best)
    entries, slots = admit(keys[:capacity], keys[new])
    return Minima(
        all_places[:capacity].put(slots, all_places[capacity + entries]),
        all_hits[:capacity].put(slots, all_hits[capacity + entries]),
        old.dropped | (present.sum() > capacity),
    )
