"""Finding a function that reads more variables than the bounds give it.

JAX reads `x[2]` of two variables as the last one, with no error. The index is still in the trace.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxms._base.checks import is_traced

# All that JAX does to a constant index on its way.
_ON_INDICES: dict[str, Callable[..., Any]] = {
    "lt": lambda _, a, b: a < b,
    "add": lambda _, a, b: a + b,
    "select_n": lambda _, which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda _, a: a,
    "device_put": lambda _, a: a,
    "broadcast_in_dim": lambda p, a: (
        a.reshape(p["shape"]) if a.size == np.prod(p["shape"]) else None
    ),
}
_VARIES, _EMPTY = object(), object()
_ADVICE = "Give a (low, high) pair for each variable, or scalar limits with an x0."


def check_indices(jaxpr: Any, operands: list[Any], shapes: tuple[tuple[int, ...], ...]) -> None:
    """`jaxpr` takes x and then the operands. `shapes` are those of x's leaves."""
    known = [
        None
        if is_traced(a) or getattr(getattr(a, "dtype", None), "kind", "") not in ("b", "i")
        else np.asarray(a)
        for a in operands
    ]
    if _walk(jaxpr, [_VARIES, *known], shapes)[0] is _EMPTY:
        raise ValueError(
            f"The objective reads only empty slices of x, so bounds has too few limits. {_ADVICE}"
        )


def _walk(jaxpr: Any, inputs: list[Any], shapes: tuple[tuple[int, ...], ...]) -> list[Any]:
    """For each output: its value if that is a known index, whether it follows x, or None."""
    values = dict(zip(map(id, jaxpr.invars), inputs, strict=False))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val) if isinstance(atom, Literal) else values.get(id(atom))

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name == "jit":
            found = _walk(equation.params["jaxpr"].jaxpr, given, shapes)
        elif any(item is _VARIES for item in given):
            is_constant = all(isinstance(item, np.ndarray) for item in given[1:])
            if is_constant and equation.invars[0].aval.shape in shapes:
                _check_read(equation, given[1:])
            found = [
                _EMPTY if 0 in getattr(v.aval, "shape", ()) else _VARIES for v in equation.outvars
            ]
        elif any(item is _EMPTY for item in given):
            found = [_EMPTY] * len(equation.outvars)
        elif (
            name in _ON_INDICES and len(equation.outvars) == 1 and all(i is not None for i in given)
        ):
            value = _ON_INDICES[name](equation.params, *given)
            found = [None if value is None else np.asarray(value)]
        else:
            continue
        values |= zip(map(id, equation.outvars), found, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _check_read(equation: Any, indices: list[np.ndarray]) -> None:
    name, params, shape = equation.primitive.name, equation.params, equation.invars[0].aval.shape
    if name == "dynamic_slice":
        by_axis = dict(enumerate(indices))
    elif name == "gather" and params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = params["dimension_numbers"].start_index_map
        by_axis = {axis: indices[0][..., i] for i, axis in enumerate(axes)}
    else:
        return
    for axis, index in by_axis.items():
        outside = index[(index < 0) | (index >= shape[axis])]
        if outside.size and params["slice_sizes"][axis] == 1:
            first = outside[0] - shape[axis] * (outside[0] < 0)
            raise ValueError(
                f"The objective or a constraint reads index {first} of variables shaped {shape}, "
                f"so bounds has too few limits. {_ADVICE}"
            )
