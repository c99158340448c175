"""Small array tools that several layers use, for NumPy and for traced JAX alike."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.checks import PLAIN, is_traced

# A tracer inside compiled code, and as a rule a NumPy array outside it.
Array = Any
T = TypeVar("T")
P = ParamSpec("P")


def own_numerics(function: Callable[P, T]) -> Callable[P, T]:
    """Run library code under fixed rules, whatever the user has configured.

    The objective is traced beforehand, under the user's rules, so these never reach it.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
            np.errstate(all="ignore"),
        ):
            return function(*args, **kwargs)

    return wrapped


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for tracers, and otherwise NumPy, which compiles nothing."""
    for tree in trees:
        if type(tree) not in PLAIN and is_traced(tree):
            return jnp
    return np


def may_hold(flags: Array) -> bool:
    """False if NumPy can see that none is set, and so spare the work that only they need."""
    return namespace(flags) is not np or bool(np.count_nonzero(flags))


def count_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def by_precision(dtype: Any, single: float, double: float) -> float:
    return single if dtype == np.float32 else double


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` on every leaf; the condition broadcasts along the last axis."""
    structure: Any
    trues, structure = jax.tree.flatten(if_true)
    falses = structure.flatten_up_to(if_false)
    where = functools.partial(namespace(condition, *trues, *falses).where, condition)
    return structure.unflatten(map(where, trues, falses))


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def as_columns(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def nearest(rows: Array, index: Array) -> Array:
    """`rows[index]`, where an index beyond either end gives the row at that end."""
    rows = rows if namespace(index) is np else jnp.asarray(rows)
    return rows.take(index, axis=0, mode="clip")


def put(rows: Array, index: Array, entries: Array) -> Array:
    """A copy with these entries at `index`. One past the end is dropped."""
    if namespace(rows, index, entries) is jnp:
        return jnp.asarray(rows).at[index].set(entries, mode="drop")
    longer = np.concatenate([rows, rows[:1]])
    longer[index] = entries
    return longer[:-1]


def added(rows: Array, index: Array, entries: Array) -> Array:
    """A copy with these entries added at `index`, which may repeat."""
    if namespace(rows, index, entries) is jnp:
        return jnp.asarray(rows).at[index].add(entries)
    rows = rows.copy()
    np.add.at(rows, index, entries)
    return rows


def padded(array: Array, before: int, after: int, value: Any = 0) -> Array:
    """With so many more rows. NumPy's own `pad` takes ten times as long."""
    if namespace(array) is jnp:
        widths = [(before, after)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, constant_values=value)
    longer = np.full((before + len(array) + after, *array.shape[1:]), value, array.dtype)
    longer[before : before + len(array)] = array
    return longer


def concatenate(first: T, second: T) -> T:
    xp = namespace(first, second)
    return jax.tree.map(lambda a, b: xp.concatenate([a, b]), first, second)


def cast_like(tree: T, model: T) -> T:
    """Give a loop's new carry the dtypes of its old one."""
    structure: Any
    olds, structure = jax.tree.flatten(model)
    news = structure.flatten_up_to(tree)
    xp = namespace(*news, *olds)
    return structure.unflatten(map(xp.asarray, news, [old.dtype for old in olds]))


def while_loop(goes_on: Callable[[T], Array], step: Callable[[T], T], carry: T, xp: Any) -> T:
    if xp is jnp:
        return lax.while_loop(goes_on, step, carry)
    while goes_on(carry):
        carry = step(carry)
    return carry


def scan(step: Callable[[Array, Any], Any], carry: Array, rows: Any, reverse: bool = False) -> Any:
    """`lax.scan` over a tuple of arrays, for a step that gives the carry and one array."""
    if namespace(carry, rows) is jnp:
        return lax.scan(step, carry, rows, reverse=reverse)
    order, outputs = slice(None, None, -1 if reverse else 1), []
    for row in zip(*(part[order] for part in rows), strict=True):
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.array(outputs[order])


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`select` for one condition. NumPy computes only the tree that is wanted."""
    if namespace(condition) is np:
        return if_true() if condition else if_false()
    return select(condition, if_true(), if_false())


def if_any(flags: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Spare work that only these entries need. Under `vmap` it is always done."""
    if namespace(flags) is np:
        return compute() if may_hold(flags) else otherwise
    return lax.cond(flags.any(), lambda: cast_like(compute(), otherwise), lambda: otherwise)


def run_if(condition: Array, compute: Callable[..., T], otherwise: T, *operands: Any) -> T:
    """`compute(*operands)` or `otherwise`. Unlike `lax.cond`, under `vmap` it costs nothing when no
    member needs it."""

    def body(carry: tuple[Array, T]) -> tuple[Any, T]:
        # Work that does not depend on the carry would be hoisted out of the loop, and always run.
        return False, compute(*(jnp.where(carry[0], operand, 0) for operand in operands))

    return lax.while_loop(lambda carry: carry[0], body, (condition, otherwise))[1]
