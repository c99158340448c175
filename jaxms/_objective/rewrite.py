"""Traced functions, with some operations replaced by ones that give the same values."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, primitives

from jaxms._base.arrays import Array
from jaxms._base.kernels import materialize

_WAVES = (primitives.sin_p, primitives.cos_p)
# These have an infinite slope somewhere that their value is finite.
_STEEP = (
    primitives.sqrt_p,
    primitives.cbrt_p,
    primitives.pow_p,
    primitives.asin_p,
    primitives.acos_p,
    primitives.acosh_p,
)


def inner_jaxprs(equation: JaxprEqn) -> list[Any]:
    """The bodies of a call, a loop or a branch."""
    items = (i for p in equation.params.values() for i in (p if isinstance(p, tuple) else (p,)))
    return [item for item in items if hasattr(item, "eqns")]


def uses(jaxpr: Any, *parts: str) -> bool:
    """Whether the name of an operation, at any depth, holds one of these."""
    return any(
        any(part in equation.primitive.name for part in parts)
        or any(uses(inner, *parts) for inner in inner_jaxprs(equation))
        for equation in jaxpr.eqns
    )


def with_waves_stored(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, in which a CPU computes each sine and cosine only once.

    XLA takes them for cheap and repeats them in every reader, for a Jacobian once a column.
    Functions with many minima are often made of little else.
    """
    return _replaced(traced, _WAVES, _stored)


def for_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, in which an infinite slope times no change is no change.

    Otherwise sqrt(D * t) at t = 0, or one variable on such a point, makes every derivative NaN.
    """

    def guarded(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        traced = _replaced(traced, _STEEP, _guarded)
        leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return guarded


def _replaced(traced: ClosedJaxpr, kinds: Collection[Any], by: Callable[..., Any]) -> ClosedJaxpr:
    """`by(primitive, params, *operands)` is jitted, so it too is one equation."""

    def rewritten(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive is primitives.jit_p:
            inner = _replaced(equation.params["jaxpr"], kinds, by)
            return equation.replace(params={**equation.params, "jaxpr": inner})
        if equation.primitive not in kinds:
            return equation
        stand_in = functools.partial(by, equation.primitive, tuple(equation.params.items()))
        (call,) = jax.make_jaxpr(stand_in)(*(operand.aval for operand in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    equations = [rewritten(equation) for equation in traced.jaxpr.eqns]
    return traced.map_jaxpr(lambda jaxpr: jaxpr.replace(eqns=equations))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _stored(wave: Any, params: tuple[tuple[str, Any], ...], angle: Array) -> Array:
    value = wave.bind(angle, **dict(params))
    return value if value.dtype.kind == "c" else materialize(value)  # XLA repeats no complex one


@functools.partial(jax.jit, static_argnums=(0, 1))
def _guarded(steep: Any, params: tuple[tuple[str, Any], ...], *operands: Array) -> Array:
    def plain(*operands: Array) -> Array:
        return steep.bind(*operands, **dict(params))

    def along(operands: tuple[Array, ...], i: int, change: Array) -> Array:
        def of_one(operand: Array) -> Array:
            return plain(*operands[:i], operand, *operands[i + 1 :])

        effect = jax.jvp(of_one, (operands[i],), (change,))[1]
        return jnp.where(jnp.isnan(effect) & (change == 0), 0, effect)

    def derivative(operands: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        value = plain(*operands)
        varied = [pair for pair in enumerate(changes) if not isinstance(pair[1], SymbolicZero)]
        return value, sum((along(operands, *pair) for pair in varied), jnp.zeros_like(value))

    function = jax.custom_jvp(plain)
    function.defjvp(derivative, symbolic_zeros=True)
    return function(*operands)
