"""Reading and checking the bounds."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.checks import at_most, is_pandas, is_traced
from jaxms._base.precision import DOUBLE, SINGLE
from jaxms._space.box import Space
from jaxms._space.layout import Layout, flatten

_MOST_VARIABLES = 10**7
_FORMS = "Give one (low, high) pair a variable, or jaxms.Bounds(lower, upper)."


@dataclass(frozen=True, eq=False)
class Bounds:
    """The box to search, as arrays of any shape or pytrees of them.

    The objective receives `x` in the same structure. A scalar side is broadcast, a list or tuple
    of plain numbers is an array, equal limits fix a variable, and None or infinity leaves a side
    open. Two pandas Series are paired by label, in the order of `lower`. `log` is one flag or a
    tree of flags: those variables are sampled and searched in the logarithm. `periodic` likewise
    marks phases and angles, whose limits are one period apart: searches wrap around them.
    """

    lower: Any
    upper: Any
    log: Any = False
    periodic: Any = field(default=False, kw_only=True)


def _bounds_to_tree(bounds: Bounds) -> tuple[tuple[Any, Any], Any]:
    # The flags stay static, so that Bounds can be an argument of jit and vmap.
    flags = as_arrays({"log": bounds.log, "periodic": bounds.periodic})
    return (bounds.lower, bounds.upper), (Layout.of(flags), flatten(flags, bool).tobytes())


def _bounds_from_tree(static: Any, sides: Any) -> Bounds:
    flags = static[0].unflatten(np.frombuffer(static[1], bool))
    return Bounds(
        *sides, **{k: bool(v) if getattr(v, "shape", None) == () else v for k, v in flags.items()}
    )


jax.tree_util.register_pytree_node(Bounds, _bounds_to_tree, _bounds_from_tree)


def read_bounds(bounds: Any, point: Any, dtype: np.dtype) -> tuple[Layout, Space, Array]:
    """The layout and the space, and whether the limits are valid. Only traced ones may not be.

    Scalar limits, or none, are broadcast to `point` if that is given.
    """
    lower, upper, log = sides(bounds)
    labels = labels_of(bounds)
    lower, upper, log = (by_label("bounds", part, labels) for part in (lower, upper, log))
    lower, upper = _opened(lower, -np.inf), _opened(upper, np.inf)
    _check_kinds((lower, upper) if bounds is not None else point)
    lower, upper = _broadcast(as_arrays(lower), as_arrays(upper))
    if point is not None:
        lower, upper = _broadcast(lower.reshape(()), point)[0], upper.reshape(())
        lower, upper = _broadcast(lower, upper)
    layout = Layout.of(lower)
    at_most("The number of variables", layout.size, _MOST_VARIABLES)
    if layout.size == 0:
        raise ValueError(f"bounds has no variables. {_FORMS}")
    with np.errstate(all="ignore"):
        lower, upper = flatten(lower, dtype), flatten(upper, dtype)
        periodic = by_label("bounds", getattr(bounds, "periodic", False), labels)
        space = Space.between(
            lower, upper, _flags("log", log, layout), _flags("periodic", periodic, layout)
        )
        return layout, space, _check_limits(layout, space)


def sides(bounds: Any) -> tuple[Any, Any, Any]:
    """The lower limits, the upper limits and the log flags, as given."""
    if bounds is None:
        return None, None, False
    if isinstance(bounds, Bounds):
        return bounds.lower, bounds.upper, bounds.log
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub, False
    if is_bare_pair(bounds):
        return bounds[0], bounds[1], False
    return *_split_pairs(bounds), False


def is_bare_pair(bounds: Any) -> bool:
    """Whether it is just (low, high), which can only mean the same limits for every variable."""
    return type(bounds) in (list, tuple) and len(bounds) == 2 and all(map(is_scalar, bounds))


def is_scalar(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Number) or getattr(item, "shape", None) == ()


def labels_of(bounds: Any) -> Any:
    """The order of the variables, if the limits are pandas Series or a DataFrame."""
    parts = (bounds.lower, bounds.upper) if isinstance(bounds, Bounds) else (bounds,)
    return next((part.index for part in parts if is_pandas(part)), None)


def by_label(name: str, item: Any, labels: Any) -> Any:
    """A Series, or a DataFrame with a column for each variable, as an array in that order."""
    if not is_pandas(item):
        return item
    own = item.axes[-1]
    if labels is not None and not own.equals(labels):
        if not (own.is_unique and set(own) == set(labels)):
            # Labels that pandas made up say nothing, so those pair by position.
            if "RangeIndex" in (type(own).__name__, type(labels).__name__):
                return item.to_numpy()
            raise ValueError(
                f"{name} has the labels {list(own)}, but the variables are {list(labels)}. Give "
                "each label once, or pass .to_numpy() to pair them by position."
            )
        item = item.reindex(labels, axis=item.ndim - 1)
    return item.to_numpy()


def _is_numbers(node: Any) -> bool:
    return type(node) in (list, tuple) and all(is_scalar(i) or _is_numbers(i) for i in node)


def _opened(side: Any, infinity: float) -> Any:
    """With each None as an open limit."""

    def opened(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            return _opened(leaf.tolist(), infinity)
        return infinity if leaf is None else leaf

    return jax.tree.map(opened, side, is_leaf=lambda leaf: leaf is None)


def as_arrays(tree: Any) -> Any:
    def as_array(leaf: Any) -> Array:
        array = namespace(leaf).asarray(leaf)
        return array.astype(float) if array.dtype == object else array  # ints such as 10**20

    try:
        return jax.tree.map(as_array, tree, is_leaf=_is_numbers)
    except ValueError as error:
        raise ValueError(f"bounds holds lists of unequal length: {tree!r}.") from error


def _is_fixed(pair: list[Any]) -> bool:
    return all(isinstance(side, int | float) and side == pair[0] for side in pair)


def _split_pairs(bounds: Any) -> tuple[Any, Any]:
    is_array = np.ndarray | jax.Array
    bounds = bounds.to_numpy() if is_pandas(bounds) else bounds
    if isinstance(bounds, is_array):
        if bounds.ndim != 2 or bounds.shape[1] != 2:
            raise ValueError(f"bounds has shape {bounds.shape}, not (n, 2). {_FORMS}")
        columns = namespace(bounds).asarray(bounds)
        return columns[:, 0], columns[:, 1]
    if isinstance(bounds, str | dict) or not isinstance(bounds, Iterable):
        raise TypeError(f"bounds cannot be a {type(bounds).__name__}. {_FORMS}")
    pairs = list(bounds)
    two_arrays = len(pairs) == 2 and all(getattr(pair, "ndim", 0) for pair in pairs)
    # As pairs, ([0, 0], [9, 9]) would leave nothing to search.
    two_arrays |= [type(pair) for pair in pairs] == [list, list] and all(map(_is_fixed, pairs))
    if two_arrays and isinstance(bounds, tuple):
        raise ValueError(
            "bounds is a tuple of two arrays, which could be (lower, upper) or two pairs. "
            "Write jaxms.Bounds(lower, upper), or a list of (low, high) pairs."
        )
    pairs = [pair.to_numpy() if is_pandas(pair) else pair for pair in pairs]
    for i, pair in enumerate(pairs):
        is_sequence = isinstance(pair, list | tuple) or getattr(pair, "ndim", 0) == 1
        if not is_sequence or len(pair) != 2:
            raise ValueError(f"bounds[{i}] is {pair!r}, not a (low, high) pair. {_FORMS}")
        if not _is_numbers([pair[0], pair[1]]):
            raise TypeError(f"bounds[{i}] is {pair!r}, not a pair of numbers. {_FORMS}")
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _check_kinds(sides: Any) -> None:
    for leaf in jax.tree.leaves(sides):
        dtype = np.dtype(getattr(leaf, "dtype", object))
        if not (type(leaf) in (int, float) or dtype.kind in "iu" or dtype in (SINGLE, DOUBLE)):
            raise TypeError(f"bounds must be integers, float32 or float64, not {leaf!r}.")


def _spread(prefix: Any, full: Any) -> Any:
    """`prefix` with each leaf repeated over the matching part of `full`."""
    return jax.tree.map(lambda leaf, part: jax.tree.map(lambda _: leaf, part), prefix, full)


def _broadcast(lower: Any, upper: Any) -> tuple[Any, Any]:
    def widen(leaf: Array, other: Array) -> Array:
        return namespace(leaf).broadcast_to(leaf, np.broadcast_shapes(leaf.shape, other.shape))

    try:
        structures: list[Any] = [jax.tree.structure(side) for side in (lower, upper)]
        if structures[0].num_nodes < structures[1].num_nodes:
            lower = _spread(lower, upper)
        upper = _spread(upper, lower)
        return jax.tree.map(widen, lower, upper), jax.tree.map(widen, upper, lower)
    except ValueError as error:
        raise ValueError(
            f"bounds: lower has shape {shapes_of(lower)} and upper {shapes_of(upper)}. "
            "Give both the same structure and shapes, or make one a scalar."
        ) from error


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def _flags(name: str, given: Any, layout: Layout) -> Array | None:
    if given is False:
        return None
    model = layout.unflatten(np.zeros(layout.size))
    try:
        spread = _spread(as_arrays(given), model)
        flags = jax.tree.map(lambda flag, leaf: np.broadcast_to(flag, leaf.shape), spread, model)
        if any(flag.dtype.kind not in "bi" for flag in jax.tree.leaves(flags)):
            raise ValueError("not a flag")
    except ValueError as error:
        raise ValueError(
            f"bounds: {name} must be True, False or flags shaped {shapes_of(model)}, not {given!r}."
        ) from error
    flat = flatten(flags, bool)
    return flat if flat.any() else None


def _check_limits(layout: Layout, space: Space) -> Array:
    lower, upper, xp = space.lower, space.upper, namespace(space)
    faults = {
        "a limit is NaN. Give a finite number, or None for no limit": xp.isnan(lower)
        | xp.isnan(upper),
        f"no value that is finite in {lower.dtype} lies between. Rescale the variable": (
            lower == np.inf
        )
        | (upper == -np.inf),
        "low is above high. Swap them": lower > upper,
        "log=True needs limits above 0. Raise the lower limit or drop log": (
            (lower <= 0) & (False if space.log is None else space.log)
        ),
        "periodic=True needs finite limits, one period apart": (
            (xp.isinf(lower) | xp.isinf(upper))
            & (False if space.box.periodic is None else space.box.periodic)
        ),
    }
    for reason, fault in faults.items():
        if not is_traced(fault) and fault.any():
            i = int(np.argmax(fault))
            limits = "" if xp is not np else f" has limits ({lower[i]}, {upper[i]})"
            raise ValueError(f"bounds: {layout.names()[i]}{limits}: {reason}.")
    return ~xp.stack(list(faults.values())).any()
