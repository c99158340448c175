"""The list of distinct minima."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, concatenate, count_dtype
from jaxms._base.packed import Packed, number, vector
from jaxms._base.status import SearchStatus
from jaxms._engine.admission import admit, badness
from jaxms._space.box import Box
from jaxms._space.cube import Cube
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import Solutions

# Two ends of one value are the same minimum if no variable differs by more than this share of
# the box. A search in float32 places a minimum about that well.
SAME_PLACE = 1e-3
# Ends are compared with the known minima in chunks of about this many numbers, or ends at most.
_CHUNK_ELEMENTS, _LARGEST_CHUNK = 2**21, 256
# It keeps minima at round numbers away from the walls of a grid's cells.
_GRID_OFFSET = 0.382


class Places(Packed):
    x: Array = vector()
    value: Array = number(np.inf)
    ftol: Array = number()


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
    converged = ends.status == SearchStatus.CONVERGED
    value = jnp.where(converged, ends.score, jnp.inf)
    places = Places.of(value.dtype, x=ends.x, value=value, ftol=ends.ftol)
    hits = Hits.of(
        minima.hits.data.dtype,
        total=converged,
        uniform=converged & uniform,
        independent=converged & independent,
    )
    size = int(np.clip(_CHUNK_ELEMENTS // minima.places.data.size, 1, _LARGEST_CHUNK))
    if len(places) <= size:
        return _merge(minima, places, hits, best, box)

    # Comparing every end with every minimum would take as long as the searches did. So thin them
    # out first, and go through them best first until the rest could not get in.
    places, hits = _thin_out(places, hits, box)
    padding = (0, size), (0, 0)
    places, hits = Places(jnp.pad(places.data, padding)), Hits(jnp.pad(hits.data, padding))

    def can_enter(carry: tuple[Minima, Array]) -> Array:
        worst, place = carry[0].places.value.max(), places[carry[1]]
        tolerance = value_tolerance(place.value, 2 * place.ftol)
        return (hits[carry[1]].total > 0) & (place.value <= worst + tolerance)

    def merge(carry: tuple[Minima, Array]) -> tuple[Minima, Array]:
        def chunk(rows: Array) -> Array:
            return lax.dynamic_slice_in_dim(rows, carry[1], size)

        return _merge(carry[0], places.map(chunk), hits.map(chunk), best, box), carry[1] + size

    minima, reached = lax.while_loop(can_enter, merge, (minima, jnp.int32(0)))
    return minima._replace(dropped=minima.dropped | (hits[reached].total > 0))


def _matches(a: Places, b: Places, box: Box) -> Array:
    is_level = jnp.abs(a.value - b.value) <= value_tolerance(b.value, a.ftol + b.ftol)
    # At a minimum of 0 at 0, values differ by any factor, and places only by rounding.
    share = jnp.where(is_level, SAME_PLACE, np.finfo(a.data.dtype).eps ** 1.25)[..., None]
    return (box.gap(a.x, b.x) <= share * box.scale_at(b.x)).all(axis=-1)


def _thin_out(places: Places, hits: Hits, box: Box) -> tuple[Places, Hits]:
    """Merge the matching ends in each cell of a grid, and put what is left best first."""
    cells = (Cube.of(box).to_unit(places.x) / SAME_PLACE + _GRID_OFFSET).astype(jnp.uint32)
    mixers = np.random.RandomState(0).randint(2**32, size=cells.shape[1], dtype=np.uint32)
    order = jnp.lexsort((places.value, (cells * mixers).sum(axis=1, dtype=jnp.uint32)))
    places, hits = places[order], hits[order]
    leads = jnp.pad(~_matches(places[1:], places[:-1], box), (1, 0), constant_values=True)
    leader = lax.cummax(jnp.where(leads, jnp.arange(len(places)), 0))
    hits = hits.map(lambda rows: jnp.zeros_like(rows).at[leader].add(rows))
    order = jnp.argsort(jnp.where(hits.total > 0, places.value, jnp.inf))
    return places[order], hits[order]


def _merge(old: Minima, places: Places, hits: Hits, best: Array, box: Box) -> Minima:
    """Each new entry joins the first entry that it matches, which may be itself."""
    capacity = len(old.places)
    all_places, all_hits = concatenate((old.places, old.hits), (places, hits))
    value, new, index = all_places.value, slice(capacity, None), jnp.arange(len(all_places))
    arrives = hits.total > 0
    same = _matches(places[:, None], all_places, box) & (all_hits.total > 0) & arrives[:, None]
    group = jnp.where(same, index, index[new, None]).min(axis=1)
    # Matching is not transitive, so follow the entry that was matched to its own group.
    group = jnp.where(group < capacity, group, group[jnp.maximum(group - capacity, 0)])

    all_hits = Hits(jnp.concatenate([old.hits.data, 0 * hits.data]).at[group].add(hits.data))
    rivals = (group[:, None] == group) & (
        (value[new] < value[new, None])
        | ((value[new] == value[new, None]) & (index[new] < index[new, None]))
    )
    leads = ~rivals.any(axis=1) & (value[new] < value[group]) & arrives
    all_places = all_places.put(jnp.where(leads, group, len(index)), places)

    present = all_hits.total > 0
    keys = badness(all_places.value, present, best)
    entries, slots = admit(keys[:capacity], keys[new])
    return Minima(
        all_places[:capacity].put(slots, all_places[capacity + entries]),
        all_hits[:capacity].put(slots, all_hits[capacity + entries]),
        old.dropped | (present.sum() > capacity),
    )
