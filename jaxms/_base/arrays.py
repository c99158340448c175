"""Small array tools that several layers use."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.checks import is_traced

# A JAX array inside compiled code; often a NumPy array outside it, where nothing should compile.
Array = Any
T = TypeVar("T")
P = ParamSpec("P")


def own_numerics(function: Callable[P, T]) -> Callable[P, T]:
    """Trace library code under fixed rules, whatever the user has configured.

    The objective is traced beforehand, under the user's rules, so these never reach it.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return wrapped


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for tracers, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(trees) else np


def count_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def by_precision(dtype: Any, single: float, double: float) -> float:
    return single if np.dtype(dtype) == np.float32 else double


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` on every leaf; the condition broadcasts along the last axis."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenate(first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def cast_like(tree: T, model: T) -> T:
    """Give a loop's new carry the dtypes of its old one."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, model)


def run_if(condition: Array, compute: Callable[..., T], otherwise: T, *operands: Any) -> T:
    """`compute(*operands)` or `otherwise`. Unlike `lax.cond`, under `vmap` it costs nothing when no
    member needs it."""

    def body(carry: tuple[Array, T]) -> tuple[Any, T]:
        # Work that does not depend on the carry would be hoisted out of the loop, and always run.
        return False, compute(*(jnp.where(carry[0], operand, 0) for operand in operands))

    return lax.while_loop(lambda carry: carry[0], body, (condition, otherwise))[1]


def lowest_in_order(keys: Array, count: int) -> Array:
    """The places of the `count` lowest keys, exactly. For short lists, as `ranks` is."""
    is_nth = ranks(keys) == jnp.arange(count)[:, None]
    return jnp.where(is_nth, jnp.arange(len(keys)), 0).sum(axis=1)


def ranks(keys: Array) -> Array:
    """Each key's place in ascending order, ties by position. For short lists: it is quadratic."""
    index = jnp.arange(len(keys))
    ahead = (keys < keys[:, None]) | ((keys == keys[:, None]) & (index < index[:, None]))
    return ahead.sum(axis=1, dtype=jnp.int32)


def golden_sequence(index: Array, dtype: Any) -> Array:
    """Multiples of the golden ratio modulo 1, of which any run is evenly spread."""
    return ((index.astype(jnp.uint32) * np.uint32(0x9E3779B9)) >> 9).astype(dtype) / 2**23 + 2**-24


def draw(key: Array, dtype: Any, **shapes: tuple[int, ...]) -> tuple[Array, dict[str, Array]]:
    """The next key, and an array of uniform numbers in (0, 1) for each named shape.

    They are a hash of the key and a count: JAX's generator takes seconds to compile for a GPU.
    """

    def words(first: int, count: int) -> Array:
        return _mixed(_mixed(jnp.arange(first, first + count, dtype=np.uint32) ^ key[0]) + key[1])

    numbers, first = {}, 2
    for name, shape in shapes.items():
        bits = words(first, math.prod(shape)) >> 9
        numbers[name] = materialize((bits.astype(dtype) + 0.5) / 2**23).reshape(shape)
        first += math.prod(shape)
    return words(0, 2), numbers


def _mixed(words: Array) -> Array:
    """MurmurHash3's finaliser: each bit of the input flips about half of the output's."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return words ^ (words >> 16)


def running_total(counts: Array) -> Array:
    """`cumsum`. A short one is a masked sum, which a CPU runs as one kernel instead of several."""
    if len(counts) > 128:
        return jnp.cumsum(counts, dtype=jnp.int32)
    index = jnp.arange(len(counts))
    return jnp.where(index[:, None] <= index, counts[:, None], 0).sum(axis=0, dtype=jnp.int32)


def lowest_first(keys: Array, count: int) -> tuple[Array, Array]:
    """The `count` lowest keys and their places. A CPU is quick at this in float32 only."""
    negated, places = lax.top_k(-keys.astype(jnp.float32), count)
    return -negated, places


def materialize(array: Array) -> Array:
    """The same numbers, computed once and stored.

    On a CPU, XLA copies cheap arithmetic into each of its readers, even into the inner loop of a
    matrix product, and drops optimization barriers first. It does not copy a division.
    """
    return array / lax.select(array != array, lax.full_like(array, 2), lax.full_like(array, 1))
