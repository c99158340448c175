"""Reading the points that users give, and the shape that they lend to scalar limits."""

from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array, may_hold, namespace
from jaxms._base.checks import is_traced
from jaxms._space.bounds import (
    Bounds,
    as_arrays,
    by_label,
    is_bare_pair,
    is_scalar,
    shapes_of,
    sides,
)
from jaxms._space.box import Space
from jaxms._space.layout import Layout, flatten


def readings(name: str, bounds: Any, points: Any, prefers_stack: bool) -> list[Any]:
    """The ways to read the bounds, likeliest first: None for as they stand, or a point to
    broadcast them to.

    There are two only where `Bounds` of two scalars meets a vector, which could be one point or
    several starts of one variable. The objective then decides.
    """
    is_ours = isinstance(bounds, Bounds)
    if points is None:
        if bounds is None:
            raise ValueError(f"Give bounds, or {name} to show how many variables there are.")
        if is_bare_pair(bounds):
            raise ValueError(
                f"bounds[0] is {bounds[0]!r}, not a (low, high) pair. Give one pair a variable, "
                f"or {name} to show how many variables share these limits."
            )
        return [None]
    limits = sides(bounds)[:2]
    # SciPy's Bounds makes a vector of a scalar.
    is_scipys = hasattr(bounds, "lb") and all(np.shape(side) == (1,) for side in limits)
    if not (is_scipys or all(map(is_scalar, limits))):
        return [None]
    point = _one_point(name, points, prefers_stack)
    shape = getattr(point, "shape", None)
    if is_scipys and shape in ((), (1,)):
        return [None]
    if is_ours and shape is not None and np.ndim(as_arrays(by_label(name, points, None))) == 1:
        return [None, point] if prefers_stack or shape == (1,) else [point, None]
    return [point]


def _one_point(name: str, points: Any, prefers_stack: bool) -> Any:
    """An array of two or more axes is a stack, and so is a list of dicts."""
    if type(points) is list and points and isinstance(points[0], dict):
        return as_arrays(points[0])
    tree = as_arrays(by_label(name, points, None))
    if type(tree) is list and len({getattr(item, "shape", id(item)) for item in tree}) == 1:
        tree = namespace(tree).stack(tree) if hasattr(tree[0], "shape") else tree
    leaves = jax.tree.leaves(tree)
    if not leaves or any(leaf.size == 0 for leaf in leaves):
        raise ValueError(f"{name} holds no points. Give at least one.")
    if leaves[0] is tree:
        is_stack = tree.ndim > 1
    else:
        is_stack = prefers_stack and {leaf.shape[:1] for leaf in leaves} == {
            leaves[0].shape[:1]
        } != {()}
    return jax.tree.map(lambda leaf: leaf[0], tree) if is_stack else tree


def read_points(
    name: str, points: Any, layout: Layout, space: Space, labels: Any = None
) -> tuple[Array, Array]:
    """One point or a stack as rows in search coordinates, and whether each is inside the box."""
    x = _rows(name, by_label(name, points, labels), layout, space.lower.dtype)
    if len(x) == 0:
        raise ValueError(f"{name} holds no points. Give at least one.")
    inside = _inside(x, space)
    if may_hold(~inside):
        x = _unrounded(x, space)
        inside = _inside(x, space)
    if not is_traced(inside) and not inside.all():
        row, i = np.argwhere(~inside.T)[0]
        raise ValueError(
            f"{name if len(x) == 1 else f'{name}[{row}]'} is outside the bounds: "
            f"{layout.names()[i]} = {x[row, i]} is not in [{space.lower[i]}, {space.upper[i]}]. "
            "Move the point or widen the bounds."
        )
    with jax.numpy_rank_promotion("allow"):
        return space.to_search(x), inside.all(axis=0)


def _inside(x: Array, space: Space) -> Array:
    """With a row for each variable: NumPy is slow along a short last axis."""
    x = x.T.copy()
    return (x >= space.lower[:, None]) & (x <= space.upper[:, None]) & (abs(x) < np.inf)


def _unrounded(x: Array, space: Space) -> Array:
    """A JAX array may have rounded a point, or the limit that it lies on."""
    for side in (space.lower[None], space.upper[None]):
        with np.errstate(over="ignore"):
            is_rounded = (x == side.astype(np.float32)) | (x.astype(np.float32) == side)
        is_outside = (x < space.lower[None]) | (x > space.upper[None])
        x = namespace(x, side).where(is_rounded & is_outside & (side != 0), side, x)
    return x


def _rows(name: str, points: Any, layout: Layout, dtype: np.dtype) -> Array:
    expected = shapes_of(layout.unflatten(np.zeros(layout.size)))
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
    raise ValueError(f"{name} has shape {shapes_of(layout.structure.unflatten(leaves))}. {advice}")
