"""Derivatives of the answer, by the implicit function theorem at the winning point.

Variables on a bound follow that bound. The others keep the gradient of the Lagrangian at zero and
the active constraints on their limits. The derivative of the value needs no Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxms._base.arrays import Array, by_precision, own_numerics
from jaxms._objective.evaluation import Inputs, Linearization
from jaxms._objective.program import Program, first_that_works, forward
from jaxms._objective.rewrite import for_forward_mode
from jaxms._space.constraints import Limits


def with_derivatives(
    program: Program, inputs: Inputs, x: Array, value: Array
) -> tuple[Array, Array]:
    """A minimum's place and value, as functions of the operands, the box and the limits."""
    space = inputs.space
    box, width = (space.lower, space.upper), jax.lax.stop_gradient(space).scale_at(x)
    if space.box.periodic is not None:
        walls = zip(space.box.walls(), box, strict=True)
        lower, upper = (jnp.where(jnp.isinf(wall), wall, side) for wall, side in walls)
        box = lower, upper
    return _differentiable(program, x, value, inputs.operands, box, inputs.limits, width)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    program: Program,
    x: Array,
    value: Array,
    operands: list[Array],
    box: tuple[Array, Array],
    limits: Limits,
    width: Array,
) -> tuple[Array, Array]:
    """`width` only sets each variable's scale."""
    return x, value


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
@own_numerics
def _derivative(program: Program, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    x, value = _differentiable(program, *primals)
    operands, (lower, upper), limits, width = primals[2:]
    d_lower, d_upper, d_floor, d_ceiling = (
        jnp.zeros(t.shape, x.dtype) if isinstance(t, SymbolicZero) else t
        for t in (*tangents[3], *tangents[4][:2])
    )
    changes = {
        i: tangent
        for i, tangent in enumerate(tangents[2])
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    varied = {i: operands[i] for i in changes}

    def both(x: Array, varied: dict[int, Array]) -> Array:
        value, constraints = program.value(x, [varied.get(i, o) for i, o in enumerate(operands)])
        return jnp.concatenate([value[None], constraints])

    def along_changes(derivatives: dict[int, Array], rows: int) -> Array:
        terms = (derivatives[i].reshape(rows, -1) @ changes[i].ravel() for i in changes)
        return sum((term.astype(x.dtype) for term in terms), jnp.zeros(rows, x.dtype))

    # Jacobians are formed outright, so that reverse mode works even where only forward mode can
    # differentiate the objective.
    constraints = both(x, varied)[1:]
    slopes, by_operand = _jacobian(both, x, varied)
    on_floor, on_ceiling = limits.active(constraints, slopes[1:] * width)
    active, free = on_floor | on_ceiling, (x > lower) & (x < upper)
    normals = jnp.where(active[:, None], slopes[1:], 0)
    inverse = _pseudo_inverse(jnp.where(free, normals * width, 0))
    multipliers = -jnp.where(free, slopes[0] * width, 0) @ inverse
    weights = jnp.concatenate([jnp.ones(1, x.dtype), multipliers])
    pressure = jnp.where(free, 0, slopes[0] + multipliers @ normals)

    # Where two limits coincide, the one that the minimum presses against leads.
    on_lower = (x <= lower) & ((x < upper) | (pressure >= 0))
    d_held = jnp.where(free, 0, jnp.where(on_lower, d_lower, d_upper))
    d_limit = jnp.where(on_floor & (~on_ceiling | (multipliers <= 0)), d_floor, d_ceiling)
    d_direct = along_changes(by_operand, len(slopes))
    d_room = jnp.where(active, d_limit - d_direct[1:], 0)
    d_value = d_direct[0] + _finite(pressure) @ d_held - multipliers @ d_room

    def lagrangian(x: Array, varied: dict[int, Array]) -> Array:
        return both(x, varied) @ weights

    hessian, mixed = _by_x(lambda x: _jacobian(lagrangian, x, varied), x, lower, upper, width)
    mixed = {i: _rows_where(free, part) for i, part in mixed.items()}
    hessian = _rows_where(free, hessian)
    force = _finite(hessian) @ d_held + along_changes(mixed, len(x))
    hessian = jnp.where(free, hessian, 0)
    curvature = jnp.abs(jnp.diag(hessian)) * width**2
    curvature = jnp.where(curvature > 0, curvature, jnp.where(curvature.any(), curvature.max(), 1))
    scale = jnp.where(free, width * jnp.sqrt(curvature.max() / curvature), 0)
    hessian, rows = hessian * scale * scale[:, None], jnp.where(free, normals * scale, 0)
    inverse = _pseudo_inverse(rows)
    onto_limits = inverse @ (d_room - _finite(normals) @ d_held)
    tangent = jnp.eye(len(x), dtype=x.dtype) - inverse @ rows
    # A pseudo-inverse, so that x does not move along a direction in which f is flat. The second
    # term only keeps rounding noise from passing for curvature.
    stiffness = tangent @ hessian @ tangent + jnp.abs(hessian).max() * (inverse @ rows)
    flat = by_precision(x.dtype, 1e-6, 1e-11)
    compliance = tangent @ jnp.linalg.pinv(stiffness, rtol=flat, hermitian=True) @ tangent
    step = onto_limits - compliance @ (scale * force + hessian @ onto_limits)
    return (x, value), (d_held + scale * step, d_value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def linearized_at(program: Program, x: Array, operands: list[Array]) -> Linearization:
    """`Program.linearize`, whose derivative never keeps that of the answer from being taken."""
    return program.linearize(x, operands)


@linearized_at.defjvp
def _(program: Program, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    def exactly() -> Any:
        if program.has_one_mode:
            raise NotImplementedError
        return jax.jvp(for_forward_mode(program.linearize), primals, tangents)

    def as_nan() -> Any:
        found = linearized_at(program, *primals)
        return found, jax.tree.map(lambda a: jnp.full_like(a, np.nan) * tangents[0].sum(), found)

    return first_that_works((exactly, as_nan), lambda mode: mode())


def _finite(array: Array) -> Array:
    """An infinite slope on a bound, as of a square root, must not make 0 * inf of the rest."""
    return jnp.where(jnp.isfinite(array), array, 0)


def _rows_where(keep: Array, array: Array) -> Array:
    return jnp.where(keep.reshape(-1, *[1] * (array.ndim - 1)), array, 0)


def _jacobian(function: Callable[..., Array], *arguments: Any) -> Any:
    modes = jax.jacrev, forward
    return first_that_works(modes, lambda mode: mode(function, (0, 1))(*arguments))


def _by_x(
    function: Callable[[Array], Any], x: Array, lower: Array, upper: Array, width: Array
) -> Any:
    """The derivative by x, along a new first axis.

    Some functions have a first derivative only; for those, differences of it have to do.
    """
    unit = jnp.eye(len(x), dtype=x.dtype)

    def exactly() -> Any:
        guarded = for_forward_mode(function)
        return jax.vmap(lambda direction: jax.jvp(guarded, (x,), (direction,))[1])(unit)

    def by_differences() -> Any:
        size = jnp.clip(jnp.abs(x), 1e-3 * width, width)
        step = unit * by_precision(x.dtype, 3e-3, 1e-5) * size
        ahead, behind = jnp.minimum(x + step, upper), jnp.maximum(x - step, lower)
        span = jnp.where(size > 0, jnp.diag(ahead - behind), 1)
        return jax.tree.map(
            lambda a, b: ((a - b).T / span).T, jax.vmap(function)(ahead), jax.vmap(function)(behind)
        )

    return first_that_works((exactly, by_differences), lambda mode: mode())


def _pseudo_inverse(rows: Array) -> Array:
    if len(rows) == 0:
        return rows.T
    length = jnp.abs(rows).max(axis=1)
    length = jnp.where(length > 0, length, 1)
    tolerance = by_precision(rows.dtype, 1e-5, 1e-10)
    return jnp.linalg.pinv(rows / length[:, None], rtol=tolerance) / length
