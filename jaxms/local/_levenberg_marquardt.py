"""Bound-constrained Levenberg-Marquardt, one evaluation a step."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array, by_precision, run_if
from jaxms._base.status import SearchStatus
from jaxms._objective.evaluation import Evaluation
from jaxms.local._protocol import (
    Solver,
    StepInfo,
    StepInput,
    blocked,
    dot,
    first_that_holds,
    largest,
    projected_gradient,
    resolution,
    rounding,
    step_to,
)


class _State(NamedTuple):
    x: Array
    value: Array
    first_value: Array
    gradient: Array  # projected, per unit of the frame
    factor: Array
    radius: Array
    promise: Array  # the decrease that the model expects at the point being tried


@dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    """Levenberg-Marquardt in a trust region, for `least_squares`, where it is the default.

    Each step minimises |r + J s| over the variables that no bound holds, within a radius measured
    in units of the frame. It is found from the singular values of J's QR factor, never from J'J,
    so ill-conditioned fits keep their digits. Options are as for `BFGS`.
    """

    _needs_factor: ClassVar[bool] = True

    def _init(self, n: int, dtype: np.dtype) -> _State:
        vector, one = np.zeros(n, dtype), np.ones((), dtype)
        return _State(vector, one, one, vector, np.eye(n + 1, dtype=dtype), one, one)

    def _ceiling(self, state: _State) -> Array:
        return state.value + 2 * rounding(state.value)

    def _sensitivity(self, found: Evaluation) -> Array:
        columns = found.factor[:, :-1]
        return jnp.sqrt(found.value) / jnp.abs(columns).sum(axis=0)

    def _step(self, old: _State, trial: StepInput) -> tuple[_State, StepInfo]:
        frame, first, found = trial.frame, trial.first, trial.found
        projected = projected_gradient(trial.point, found.gradient, frame)
        usable = jnp.isfinite(found.value) & jnp.isfinite(projected).all(axis=0)
        fall = old.value - found.value
        # Once values are lost in rounding, a shrinking gradient still shows progress.
        flattened = largest(projected) < 0.5 * largest(old.gradient)
        accepted = usable & (first | (fall > 0) | ((-fall <= rounding(old.value)) & flattened))
        x = jnp.where(accepted | first, trial.point, old.x)
        value = jnp.where(accepted | first, found.value, old.value)
        first_value = jnp.where(first, value, old.first_value)
        gradient = jnp.where(accepted, projected, old.gradient)
        factor = jnp.where(accepted, found.factor, old.factor)

        # In units of the residuals' length, so that the scale of f plays no part.
        norm = jnp.sqrt(jnp.where(value > 0, value, 1))
        jacobian, residuals = factor[:, :-1] * frame.unit / norm, factor[:, -1] / norm
        # A far too wide box makes one column drown the rest in rounding. So the trust region is
        # narrowed along it.
        narrowing = jnp.maximum(largest(jacobian) / by_precision(x.dtype, 1e3, 1e10), 1)

        s = (trial.point - old.x) * frame.per_unit
        length, agreement = jnp.linalg.norm(s * narrowing, axis=0), fall / old.promise
        radius = jnp.where(agreement > 0.7, jnp.maximum(old.radius, 2.5 * length), old.radius)
        poor = ~accepted | ((agreement < 0.25) & (fall > rounding(value)))
        radius = jnp.where(first, trial.radius, jnp.where(poor, 0.4 * length, radius))

        held = (gradient == 0) & frame.touches(x)
        step, interior = _trust_step(jnp.where(held, 0, jacobian / narrowing), residuals, radius)
        stopped = blocked(x, step, frame) & ~held
        reduced = jnp.where(held | stopped, 0, jacobian / narrowing)
        step, interior = run_if(
            stopped.any(), _trust_step, (step, interior), reduced, residuals, radius
        )
        step /= narrowing
        point = step_to(x, step, frame)
        change = jnp.sum(jacobian * ((point - x) * frame.per_unit), axis=1)
        promise = -dot(change, 2 * residuals + change) * value

        finest = resolution(x, frame)
        tolerance = by_precision(x.dtype, 1e-10, 1e-14) * value
        small = (largest(step / finest) <= 0.01) | (jnp.abs(promise) <= tolerance)
        stuck = ~accepted & (
            (largest(s / finest) <= 1) | (jnp.abs(old.promise) <= rounding(value) / 4)
        )
        modelled = accepted & ~first & (promise >= 0)
        outclassed = (
            modelled
            & (fall + promise < 1e-3 * (first_value - value))
            & (1e3 * (fall + promise) < value - trial.cutoff)
        )
        status = first_that_holds(
            (first & ~usable, SearchStatus.NOT_FINITE),
            (stuck & ~usable, SearchStatus.STALLED),
            (stuck | (small & interior) | (largest(gradient) == 0), SearchStatus.CONVERGED),
            (outclassed, SearchStatus.OUTCLASSED),
        )
        curvature = jnp.max(dot(factor[:, :-1], factor[:, :-1]) * finest**2 * frame.unit**2, axis=0)
        ftol = 100 * curvature + jnp.where(status == SearchStatus.OUTCLASSED, fall + promise, 0)
        state = _State(x, value, first_value, gradient, factor, radius, promise)
        return state, StepInfo(point, status, accepted, x, value, ftol)


def _trust_step(jacobian: Array, residuals: Array, radius: Array) -> Array:
    """Each lane's best step within the radius, and whether it lies strictly inside."""
    return jax.vmap(_trust_step_of_lane, -1, -1)(jacobian, residuals, radius)


def _trust_step_of_lane(jacobian: Array, residuals: Array, radius: Array) -> tuple[Array, Array]:
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    left, singular, right = jnp.linalg.svd(jacobian, full_matrices=False)
    seen = singular > 4 * float(np.finfo(singular.dtype).eps) * singular[0]
    along = jnp.where(seen, residuals @ left / singular[0], 0)
    singular = jnp.where(seen, singular / singular[0], 1)
    # Newton's method on 1 / |step|, which is almost linear in the damping (Hebden).
    damping = jnp.zeros_like(radius)
    for _ in range(5):
        step = singular * along / (singular**2 + damping)
        length = jnp.sqrt(jnp.sum(step**2))
        slope = jnp.sum((step / length) ** 2 / (singular**2 + damping))
        damping += jnp.where(length > radius, (length / radius - 1) / slope, 0)
    step = -(step * jnp.minimum(1, radius / length)) @ right
    return jnp.where(jacobian.any(axis=0), step, 0), damping == 0
