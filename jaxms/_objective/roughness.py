"""Telling from its trace whether a function has steps or noise, where gradients mislead."""

from typing import Any

import numpy as np
from jax.extend.core import Literal

_STEPS = ("floor", "ceil", "round", "bitcast_convert_type")
# A sine of so many times a variable is the usual way to write noise without a random key.
_FAST = 1e4
_CONSTANT, _SMOOTH, _AMPLIFIED = range(3)


def is_rough(jaxpr: Any, levels: tuple[int, ...] = (_SMOOTH,)) -> bool:
    """Whether something that follows x, the first input, is rounded, hashed, or a fast wave."""
    known = dict(zip(map(id, jaxpr.invars), levels, strict=False))
    for equation in jaxpr.eqns:
        name, given = (
            equation.primitive.name,
            tuple(known.get(id(v), _CONSTANT) for v in equation.invars),
        )
        level = max(given, default=_CONSTANT)
        if level == _CONSTANT:
            continue
        if name in _STEPS or (name in ("sin", "cos") and level == _AMPLIFIED):
            return True
        if name == "convert_element_type" and _kinds(equation) in ("fi", "fu"):
            return True
        if name == "jit" and is_rough(equation.params["jaxpr"].jaxpr, given):
            return True
        if name == "mul" and any(
            isinstance(v, Literal) and np.all(np.abs(v.val) >= _FAST) for v in equation.invars
        ):
            level = _AMPLIFIED
        known |= dict.fromkeys(map(id, equation.outvars), level)
    return False


def _kinds(equation: Any) -> str:
    return "".join(getattr(v.aval.dtype, "kind", "") for v in (*equation.invars, *equation.outvars))
