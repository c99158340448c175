"""Plain operations, each with a roundabout form that spares XLA work. NumPy takes the plain one."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, namespace

# A sum over so few variables is written out, and a GPU then fuses it with what stands around it.
_MOST_WRITTEN_OUT = 8
_LONGEST_MASKED_SUM = 128


def materialize(array: Array) -> Array:
    """The same numbers, computed once and stored.

    On a CPU, XLA copies cheap arithmetic into each of its readers, even into the inner loop of a
    matrix product, and drops optimization barriers first. It does not copy a division.
    """
    if namespace(array) is np:
        return array
    return array / lax.select(array != array, lax.full_like(array, 2), lax.full_like(array, 1))


def ranks(keys: Array) -> Array:
    """Each key's place in ascending order, ties by position. For short lists: it is quadratic."""
    if namespace(keys) is np:
        return keys.argsort(kind="stable").argsort().astype(np.int32)
    index = jnp.arange(len(keys))
    ahead = (keys < keys[:, None]) | ((keys == keys[:, None]) & (index < index[:, None]))
    return ahead.sum(axis=1, dtype=jnp.int32)


def lowest_in_order(keys: Array, count: int) -> Array:
    """The places of the `count` lowest keys, exactly. For short lists, as `ranks` is."""
    if namespace(keys) is np:
        return keys.argsort(kind="stable")[:count]
    is_nth = ranks(keys) == jnp.arange(count)[:, None]
    return jnp.where(is_nth, jnp.arange(len(keys)), 0).sum(axis=1)


def lowest_first(keys: Array, count: int) -> tuple[Array, Array]:
    """The `count` lowest keys and their places. A CPU is quick at this in float32 only."""
    keys = keys.astype(np.float32)
    if namespace(keys) is np:
        places = lowest_in_order(keys, count)
        return keys[places], places
    negated, places = lax.top_k(-keys, count)
    return -negated, places


def running_total(counts: Array) -> Array:
    """`cumsum`. A short one is a masked sum, which a CPU runs as one kernel instead of several."""
    if namespace(counts) is np or len(counts) > _LONGEST_MASKED_SUM:
        return counts.cumsum(dtype=np.int32)
    index = jnp.arange(len(counts))
    return jnp.where(index[:, None] <= index, counts[:, None], 0).sum(axis=0, dtype=jnp.int32)


def running_maximum(array: Array) -> Array:
    return np.maximum.accumulate(array) if namespace(array) is np else lax.cummax(array)


def over_variables(
    sums: Sequence[Array], maxima: Sequence[Array] = (), axis: int = 0
) -> Sequence[Array]:
    """In one pass, the sum of each of `sums`, then the largest of each of `maxima` (all >= 0)."""
    terms = [*sums, *maxima]
    if namespace(*terms) is np:
        totals = [np.add.reduce(term, axis) for term in sums]
        return totals + [np.maximum.reduce(term, axis) for term in maxima]

    def combine(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(a, b, strict=True))
        return [x + y if i < len(sums) else lax.max(x, y) for i, (x, y) in pairs]

    if terms[0].shape[axis] <= _MOST_WRITTEN_OUT:
        rows = zip(*(jnp.unstack(term, axis=axis) for term in terms), strict=True)
        found: Sequence[Array] = functools.reduce(combine, map(list, rows))
        return list(map(materialize, found))
    return lax.reduce(terms, [np.zeros((), term.dtype) for term in terms], combine, (axis,))
