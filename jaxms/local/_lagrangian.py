"""Constraints for any local solver, by an augmented Lagrangian.

The inner solver minimises f + (penalty / 2) |c + m / penalty - P(c + m / penalty)|^2 in the box,
where m holds the multipliers and P projects onto the limits. Whenever it ends, the multipliers
are updated and it starts again. Last, projections remove what violation is left.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._base.status import SearchStatus
from jaxms._objective.evaluation import Evaluation
from jaxms._space.constraints import Limits
from jaxms.local._protocol import (
    Solver,
    StepInfo,
    StepInput,
    blocked,
    dot,
    first_that_holds,
    largest,
)
from jaxms.local._trust_region import TrustRegion

# f and each constraint are scaled by their slopes at the start. The first solve then ends about
# 1 / penalty of the box outside: near enough to stay with the start's piece of the feasible set.
_FIRST_PENALTY = 300.0
# As in Conn, Gould and Toint's method, the penalty grows when the gap has not fallen far enough.
# The numbers here were tuned on the constrained suite.
_PENALTY_GROWTH, _ENOUGH_PROGRESS = 10, 0.03
_MAX_SOLVES = 16
_MAX_PROJECTIONS = 30
# Gaps: small enough to finish by projection (float32, float64), and to try that as a last resort.
_TIGHT, _NEARLY_TIGHT = (3e-6, 1e-9), 1e-4
# After so many solves, a gap that keeps this share of its size will not close.
_PATIENT_SOLVES, _NO_PROGRESS = 5, 0.9
# A later solve begins with a step as long as the gap, within these units of the frame.
_RESTART_RADIUS = 1e-6, 0.01


class _State(NamedTuple):
    inner: Any
    value_scale: Array
    scales: Array
    multipliers: Array
    penalty: Array
    gap: Array  # how far the last solve was from feasibility and complementarity
    solves: Array
    projections: Array
    push: Array  # the latest projection, in units of the frame
    solved: Array  # the trial point is where the inner solver ended, or a projection of it
    ftol: Array


@dataclass(frozen=True)
class Lagrangian(Solver):
    inner: Solver
    n_constraints: int

    @property
    def _needs_factor(self) -> bool:  # type: ignore[override]
        return self.inner._needs_factor

    @property
    def _uses_unit(self) -> bool:  # type: ignore[override]
        return self.inner._uses_unit or self.inner._needs_factor

    @property
    def _needs_exact_slopes(self) -> bool:  # type: ignore[override]
        return not isinstance(self.inner, TrustRegion)  # the others learn the penalty from them

    def _profile(self, state: _State) -> tuple[Array, Array] | None:
        return self.inner._profile(state.inner)

    def _unit_of(self, state: _State, of_the_pass: Array) -> Array:
        return self.inner._unit_of(state.inner, of_the_pass)

    def _sensitivity(self, found: Evaluation) -> Array:
        return self.inner._sensitivity(found)

    def _step_limit(self, n: int) -> int:
        return self.inner.max_steps or 3 * self.inner._step_limit(n)

    def _init(self, n: int, dtype: np.dtype) -> _State:
        one, row, zero = np.ones((), dtype), np.ones(self.n_constraints, dtype), np.int32(0)
        push = np.zeros(n, dtype)
        return _State(
            self.inner._init(n, dtype), one, row, row, one, one, zero, zero, push, np.False_, one
        )

    def _step(self, old: _State, trial: StepInput) -> tuple[_State, StepInfo]:
        xp = namespace(trial.point)
        first, found, dtype = trial.first, trial.found, trial.point.dtype
        limits = trial.limits
        normals = xp.where(trial.frame.unit > 0, found.constraint_jacobian * trial.frame.unit, 0)
        value_scale, own_scales = _scales(found, normals, limits, trial)
        value_scale = xp.where(first, value_scale, old.value_scale)
        solved = old.solved & ~first

        def pull(multipliers: Array, penalty: Array, scales: Array) -> Array:
            shifted = found.constraints + scales * multipliers / penalty
            return penalty * (shifted - xp.clip(shifted, limits.lower, limits.upper)) / scales

        # A constraint's slope at the start can be decades from that where it binds.
        scales = xp.where(first | solved, own_scales, old.scales)
        rescaled = scales / old.scales
        estimate = pull(old.multipliers, old.penalty, old.scales)
        gap = largest((estimate - old.multipliers) / rescaled) / old.penalty
        multipliers = xp.where(first, 0, xp.where(solved, estimate * rescaled, old.multipliers))
        penalty = old.penalty * xp.where(
            solved & (gap > _ENOUGH_PROGRESS * old.gap), _PENALTY_GROWTH, 1
        )
        penalty = xp.where(first, _FIRST_PENALTY, penalty)
        solves = xp.where(first, 0, old.solves + solved)

        weights = xp.sqrt(0.5 * value_scale * penalty) / scales
        merit, shifted = _merit(found, limits, scales * multipliers / penalty, weights)
        radius = xp.where(first, trial.radius, xp.clip(gap, *_RESTART_RADIUS))
        inner_trial = trial._replace(
            found=merit, limits=shifted, first=first | solved, goes_on=solved
        )
        inner_trial = inner_trial._replace(radius=radius, cutoff=np.inf, best=np.inf)
        inner, info = self.inner._step(old.inner, inner_trial)
        ended = info.status != SearchStatus.UNFINISHED

        excess = limits.excess(found.constraints)
        feasible = (excess <= limits.tolerance).all(axis=0)
        blur = xp.minimum((limits.tolerance / scales).max(axis=0), _NEARLY_TIGHT)
        tight = solved & ((gap <= by_precision(dtype, *_TIGHT) + blur) | (old.projections > 0))
        # A gap that a tenfold penalty does not narrow is a local minimum of the violation.
        stagnant = (solves > _PATIENT_SOLVES) & (gap > _NO_PROGRESS * old.gap)
        hopeless = solved & ((solves >= _MAX_SOLVES) | stagnant)
        projecting = tight | (hopeless & (gap < _NEARLY_TIGHT))
        projections = xp.where(projecting, old.projections + 1, 0)
        status = first_that_holds(
            (first & (info.status == SearchStatus.NOT_FINITE), SearchStatus.NOT_FINITE),
            (projecting & feasible, SearchStatus.CONVERGED),
            (hopeless & feasible, SearchStatus.STALLED),
            ((hopeless & ~projecting) | (projections > _MAX_PROJECTIONS), SearchStatus.INFEASIBLE),
        )
        point = xp.where(ended, info.iterate, info.point)
        last = xp.where(projections > 1, old.push, 0)
        push = _projection(trial, normals, limits, last, projections <= _MAX_PROJECTIONS // 3)
        point = xp.where(projecting, trial.frame.clip(trial.point + push * trial.frame.unit), point)
        # What the tolerance on the constraints is worth in f.
        worth = dot(xp.abs(multipliers), limits.tolerance / scales + 10 * gap) * value_scale
        ftol = xp.where(ended & ~solved, info.ftol, xp.where(first, 0, old.ftol))
        state = _State(
            inner=inner,
            value_scale=value_scale,
            scales=scales,
            multipliers=multipliers,
            penalty=penalty,
            gap=xp.where(first, np.inf, xp.where(solved, gap, old.gap)),
            solves=solves,
            projections=projections,
            push=push,
            solved=ended | projecting,
            ftol=ftol,
        )
        return state, StepInfo(point, status, solved, trial.point, found.value, ftol + 2 * worth)


def _scales(
    found: Evaluation, normals: Array, limits: Limits, trial: StepInput
) -> tuple[Array, Array]:
    xp = namespace(normals)

    def positive(size: Array) -> Array:
        return xp.where((size > 0) & xp.isfinite(size), size, 1)

    values = found.constraints
    distance = xp.minimum(xp.abs(values - limits.lower), xp.abs(values - limits.upper))
    slope = largest(found.gradient * trial.frame.unit)
    return positive(slope), positive(xp.maximum(xp.abs(normals).max(axis=1), distance))


def _merit(
    found: Evaluation, limits: Limits, shifts: Array, weights: Array
) -> tuple[Evaluation, Limits]:
    """The augmented Lagrangian, whose added terms are squares and so suit least squares too.

    They are the squares of what its constraints, which are 0 here, exceed these limits by.
    """
    xp = namespace(weights)
    lower, upper = (weights * (side - found.constraints - shifts) for side in limits[:2])
    residuals, normals = -xp.clip(0, lower, upper), found.constraint_jacobian * weights[:, None]
    rows, factor = xp.where(residuals[:, None] != 0, normals, 0), found.factor
    if factor is not None:
        factor = xp.concatenate([factor, xp.concatenate([rows, residuals[:, None]], axis=1)])
    value = found.value + dot(residuals, residuals)
    gradient = found.gradient + 2 * dot(rows, residuals[:, None])
    merit = Evaluation(value, gradient, factor, 0 * weights, normals, found.noise)
    return merit, limits._replace(lower=lower, upper=upper)


def _projection(
    trial: StepInput, normals: Array, limits: Limits, last: Array, cling: Array
) -> Array:
    """A Newton step onto the most violated constraint, and a little past an inequality.

    With `cling`, variables on a bound stay exactly there if the others can make the step.
    """
    xp = namespace(normals)
    values = trial.found.constraints
    miss = values - xp.clip(values, limits.lower, limits.upper)
    worst = xp.argmax(xp.where(miss != 0, xp.abs(miss) / limits.tolerance, 0), axis=0)
    chosen = xp.arange(len(values))[:, None] == worst
    downhill = -xp.where(chosen[:, None], normals * xp.sign(miss)[:, None], 0).sum(axis=0)
    downhill = xp.where(blocked(trial.point, downhill, trial.frame), 0, downhill)
    inner = xp.where(trial.frame.touches(trial.point), 0, downhill)
    downhill = xp.where(cling & (largest(inner) > 1e-3 * largest(downhill)), inner, downhill)
    # Where rounding in the constraint exceeds its tolerance, only the inside is feasible.
    distance = xp.abs(miss) + xp.where(limits.lower < limits.upper, limits.tolerance / 2, 0)
    # In a thin wedge each step would undo the last. Then go along the last constraint instead.
    conflict = dot(downhill, last)
    along = downhill - last * conflict / dot(last, last)
    in_wedge = (conflict < 0) & (dot(along, along) > 1e-6 * dot(downhill, downhill))
    direction = xp.where(in_wedge, along, downhill)
    step = direction * xp.where(chosen, distance, 0).sum(axis=0) / dot(direction, downhill)
    return xp.where(xp.isfinite(step), step, 0)
