"""The precision that a JAX function runs in. This alone decides, for every entry point."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxms._base.checks import is_traced
from jaxms._base.precision import DOUBLE, SINGLE, computing_in, users_x64
from jaxms._objective.rewrite import inner_jaxprs
from jaxms._objective.tracing import Traced


def first_choice(asked: np.dtype | None, is_under_a_trace: bool) -> np.dtype:
    if users_x64() or not is_under_a_trace:
        return DOUBLE if asked is None else asked
    if asked is not None and asked == DOUBLE:
        raise ValueError(
            "Under jit, vmap or grad the precision follows JAX, so dtype=float64 needs "
            'jax.config.update("jax_enable_x64", True). Or call jaxms directly.'
        )
    return SINGLE


def in_best_precision(
    trace: Callable[[np.dtype], Traced], asked: np.dtype | None, is_under_a_trace: bool = False
) -> Traced:
    """`trace(float64)`, unless that fails or is not the function that its user would run."""
    first = first_choice(asked, is_under_a_trace)
    if asked is not None or first == SINGLE:
        with computing_in(first):
            traced = trace(first)
        first_choice(asked, is_traced(traced.operands))
        return traced
    try:
        with computing_in(DOUBLE), warnings.catch_warnings():
            # Writing x into an array of float32 is seen below, and is no fault of the user's.
            warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
            traced = trace(DOUBLE)
        if users_x64() or not (is_traced(traced.operands) or _would_differ(traced.jaxpr, [True])):
            return traced
    except Exception:  # any mistake of its own shows again
        pass
    with computing_in(SINGLE):
        return trace(SINGLE)


def _would_differ(jaxpr: Any, follows_x: Sequence[bool], is_in_a_branch: bool = False) -> bool:
    """Whether it draws other random numbers in float64, rounds x after all, or calls back.

    A callback may run in another thread, where x64 is off. Those in a branch only raise errors.
    """
    varying = {id(variable) for variable, own in zip(jaxpr.invars, follows_x, strict=False) if own}
    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [id(atom) in varying for atom in equation.invars]
        inputs = _float_bits(atom for atom in equation.invars if id(atom) in varying)
        outputs, inner = _float_bits(equation.outvars), inner_jaxprs(equation)
        if equation.params.get("bit_width") == 64 or (name == "random_gamma" and 64 in outputs):
            return True
        if name == "random_seed" and not _is_small(equation.invars[0]):
            return True
        if name in ("pure_callback", "io_callback") and outputs and not is_in_a_branch:
            return True
        if 64 in inputs and outputs and max(outputs) < 64 and not inner:
            return True
        for body in (getattr(each, "jaxpr", each) for each in inner):
            own = given if name == "jit" else [any(given)] * len(body.invars)
            if _would_differ(body, own, is_in_a_branch or name == "cond"):
                return True
        if any(given):
            varying.update(map(id, equation.outvars))
    return False


def _is_small(seed: Any) -> bool:
    """Whether it is known to give the same key in 32 bits."""
    return seed.aval.dtype.itemsize < 8 or 0 <= getattr(seed, "val", -1) < 2**32


def _float_bits(atoms: Any) -> set[int]:
    dtypes = (getattr(atom.aval, "dtype", None) for atom in atoms)
    return {jnp.finfo(d).bits for d in dtypes if d is not None and jnp.issubdtype(d, np.inexact)}
