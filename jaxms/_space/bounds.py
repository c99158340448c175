"""Reading and checking the bounds, and the points that users give inside them."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.checks import is_traced
from jaxms._space.box import Space
from jaxms._space.layout import Layout, flatten

_FORMS = "Give one (low, high) pair a variable, or jaxms.Bounds(lower, upper)."


@dataclass(frozen=True, eq=False)
class Bounds:
    """The box to search, as arrays of any shape or pytrees of them.

    The objective receives `x` in the same structure. A scalar side is broadcast, a list or tuple
    of plain numbers is an array, and equal limits fix a variable. `log` is one flag or a tree of
    flags: those variables are sampled and searched in the logarithm.
    """

    lower: Any
    upper: Any
    log: Any = False


def _bounds_to_tree(bounds: Bounds) -> tuple[tuple[Any, Any], Any]:
    # The flags stay static, so that Bounds can be an argument of jit and vmap.
    flags = _as_arrays(bounds.log)
    return (bounds.lower, bounds.upper), (Layout.of(flags), flatten(flags, bool).tobytes())


jax.tree_util.register_pytree_node(
    Bounds,
    _bounds_to_tree,
    lambda log, sides: Bounds(sides[0], sides[1], log[0].unflatten(np.frombuffer(log[1], bool))),
)


def read_bounds(bounds: Any) -> tuple[Layout, Space, Array]:
    """The layout and the space, and whether the limits are valid. Only traced ones may not be."""
    if isinstance(bounds, Bounds):
        sides, log = (bounds.lower, bounds.upper), bounds.log
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides, log = (bounds.lb, bounds.ub), False
    else:
        sides, log = _split_pairs(bounds), False
    dtype = _precision(sides)
    lower, upper = _broadcast(*map(_as_arrays, sides))
    layout = Layout.of(lower)
    if layout.size == 0:
        raise ValueError(f"bounds has no variables. {_FORMS}")
    with np.errstate(all="ignore"):
        lower, upper = flatten(lower, dtype), flatten(upper, dtype)
        space = Space.between(lower, upper, _log_flags(log, layout))
        return layout, space, _check_limits(layout, space)


def read_points(name: str, points: Any, layout: Layout, space: Space) -> tuple[Array, Array]:
    """One point or a stack as rows in search coordinates, and whether each is inside the box."""
    x = _rows(name, points, layout, space.lower.dtype)
    if len(x) == 0:
        raise ValueError(f"{name} holds no points. Give at least one.")
    inside = (x >= space.lower[None]) & (x <= space.upper[None])
    if not is_traced(inside) and not inside.all():
        row, i = np.argwhere(~inside)[0]
        raise ValueError(
            f"{name if len(x) == 1 else f'{name}[{row}]'} is outside the bounds: "
            f"{layout.names()[i]} = {x[row, i]} is not in [{space.lower[i]}, {space.upper[i]}]. "
            "StepInfo the point or widen the bounds."
        )
    with jax.numpy_rank_promotion("allow"):
        return space.to_search(x), inside.all(axis=1)


def _is_numbers(node: Any) -> bool:
    return type(node) in (list, tuple) and all(
        isinstance(item, numbers.Number) or getattr(item, "shape", None) == () or _is_numbers(item)
        for item in node
    )


def _as_arrays(tree: Any) -> Any:
    try:
        return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf), tree, is_leaf=_is_numbers)
    except ValueError as error:
        raise ValueError(f"bounds holds lists of unequal length: {tree!r}.") from error


def _split_pairs(bounds: Any) -> tuple[Any, Any]:
    is_array = np.ndarray | jax.Array
    if isinstance(bounds, is_array):
        if bounds.ndim != 2 or bounds.shape[1] != 2:
            raise ValueError(f"bounds has shape {bounds.shape}, not (n, 2). {_FORMS}")
        columns = namespace(bounds).asarray(bounds)
        return columns[:, 0], columns[:, 1]
    if isinstance(bounds, str | dict) or not isinstance(bounds, Iterable):
        raise TypeError(f"bounds cannot be a {type(bounds).__name__}. {_FORMS}")
    pairs = list(bounds)
    two_arrays = len(pairs) == 2 and all(isinstance(p, is_array) and p.ndim for p in pairs)
    if two_arrays and isinstance(bounds, tuple):
        raise ValueError(
            "bounds is a tuple of two arrays, which could be (lower, upper) or two pairs. "
            "Write jaxms.Bounds(lower, upper), or a list of (low, high) pairs."
        )
    for i, pair in enumerate(pairs):
        is_sequence = isinstance(pair, list | tuple) or getattr(pair, "ndim", 0) == 1
        if not is_sequence or len(pair) != 2:
            raise ValueError(f"bounds[{i}] is {pair!r}, not a (low, high) pair. {_FORMS}")
        if pair[0] is None or pair[1] is None:
            raise ValueError(f"bounds: x[{i}] has None for a limit. Give finite limits.")
        if not _is_numbers([pair[0], pair[1]]):
            raise TypeError(f"bounds[{i}] is {pair!r}, not a pair of numbers. {_FORMS}")
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _precision(sides: Any) -> np.dtype:
    floats = set()
    for leaf in jax.tree.leaves(sides):
        if type(leaf) in (int, float):
            continue
        dtype = np.dtype(getattr(leaf, "dtype", object))
        if dtype.kind in "iu" or getattr(leaf, "weak_type", False):
            continue
        if dtype not in (np.float32, np.float64):
            raise TypeError(f"bounds must be integers, float32 or float64, not {leaf!r}.")
        floats.add(dtype)
    return jax.dtypes.canonicalize_dtype(np.result_type(*floats) if floats else np.float64)


def _spread(prefix: Any, full: Any) -> Any:
    """`prefix` with each leaf repeated over the matching part of `full`."""
    return jax.tree.map(lambda leaf, part: jax.tree.map(lambda _: leaf, part), prefix, full)


def _broadcast(lower: Any, upper: Any) -> tuple[Any, Any]:
    def widen(leaf: Array, other: Array) -> Array:
        return namespace(leaf).broadcast_to(leaf, np.broadcast_shapes(leaf.shape, other.shape))

    if lower is None or upper is None:
        raise ValueError("bounds has None for a side. Give finite limits.")
    try:
        structures: list[Any] = [jax.tree.structure(side) for side in (lower, upper)]
        if structures[0].num_nodes < structures[1].num_nodes:
            lower = _spread(lower, upper)
        upper = _spread(upper, lower)
        return jax.tree.map(widen, lower, upper), jax.tree.map(widen, upper, lower)
    except ValueError as error:
        raise ValueError(
            f"bounds: lower has shape {_shapes(lower)} and upper {_shapes(upper)}. "
            "Give both the same structure and shapes, or make one a scalar."
        ) from error


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def _log_flags(log: Any, layout: Layout) -> Array | None:
    if log is False:
        return None
    model = layout.unflatten(np.zeros(layout.size))
    try:
        spread = _spread(_as_arrays(log), model)
        flags = jax.tree.map(lambda flag, leaf: np.broadcast_to(flag, leaf.shape), spread, model)
        if any(flag.dtype.kind not in "bi" for flag in jax.tree.leaves(flags)):
            raise ValueError("not a flag")
    except ValueError as error:
        raise ValueError(
            f"bounds: log must be True, False or flags shaped {_shapes(model)}, not {log!r}."
        ) from error
    flat = flatten(flags, bool)
    return flat if flat.any() else None


def _check_limits(layout: Layout, space: Space) -> Array:
    lower, upper, xp = space.lower, space.upper, namespace(space)
    faults = {
        f"the limits and their distance must be finite in {lower.dtype}. Give the widest range "
        "that makes sense": ~xp.isfinite(upper - lower),
        "low is above high. Swap them": lower > upper,
        "log=True needs limits above 0. Raise the lower limit or drop log": (
            (lower <= 0) & (False if space.log is None else space.log)
        ),
    }
    for reason, fault in faults.items():
        if not is_traced(fault) and fault.any():
            i = int(np.argmax(fault))
            limits = "" if xp is not np else f" has limits ({lower[i]}, {upper[i]})"
            raise ValueError(f"bounds: {layout.names()[i]}{limits}: {reason}.")
    return ~xp.stack(list(faults.values())).any()


def _rows(name: str, points: Any, layout: Layout, dtype: np.dtype) -> Array:
    expected = _shapes(layout.unflatten(np.zeros(layout.size)))
    advice = f"Give one point shaped {expected} like the bounds, or a stack along a first axis."
    try:
        parts = layout.structure.flatten_up_to(points)
        leaves = [namespace(part).asarray(part, dtype) for part in parts]
    except (TypeError, ValueError) as error:
        if type(points) is list and points and type(points[0]) is not list:
            rows = [_rows(name, point, layout, dtype) for point in points]
            return namespace(rows).concatenate(rows)
        raise ValueError(f"{name} does not have the structure of the bounds. {advice}") from error
    shapes = tuple(leaf.shape for leaf in leaves)
    for batch in ((), shapes[0][:1]):
        if shapes == tuple(batch + shape for shape in layout.shapes):
            return flatten(leaves, dtype, batch).reshape(-1, layout.size)
    raise ValueError(f"{name} has shape {_shapes(layout.structure.unflatten(leaves))}. {advice}")
