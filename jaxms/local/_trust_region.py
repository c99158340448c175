"""The inner solver of the augmented Lagrangian for a black box, whose calls cost more than a step.

As in Conn, Gould and Toint's LANCELOT, the penalty is modelled from the constraints' slopes, and
only the rest of the curvature is learned. Each step is the exact minimum of that model within the
bounds and a trust region, so it follows a constraint into a corner at once, where BFGS would
zigzag. That takes a bounded least-squares problem a step, and so runs in NumPy only.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision
from jaxms._base.status import SearchStatus
from jaxms.local._protocol import (
    Frame,
    Solver,
    StepInfo,
    StepInput,
    first_that_holds,
    resolution,
    rounding,
    step_to,
)
from jaxms.local._saddles import askew

# The region grows after a step that gains this share of its promise, and is cut to this share of
# a step that gains less than the second.
_GOOD, _POOR, _GROWTH, _CUT = 0.6, 0.1, 3.0, 0.3
# Powell's damping: one step lowers the curvature along it to no less than this share.
_LEAST_KEPT = 0.2
# Curvatures, as shares of the one that would hold a step to the region: at first, and at least.
_FIRST_CURVATURE, _LEAST_CURVATURE = 0.3, 1e-7
# In float32 and float64: the share of the objective's slope that is not worth a step, and how far
# apart two searches end.
_FTOL, _END_SCATTER = (1e-8, 1e-13), (3e-6, 1e-8)


class _Point(NamedTuple):
    x: Array
    value: Array  # with the penalty
    gradient: Array  # without it
    floor: Array  # by how much each constraint may change
    ceiling: Array
    normals: Array


class _State(NamedTuple):
    at: _Point  # with slopes per unit of the frame
    hessian: Array
    radius: Array
    promise: Array


@dataclass(frozen=True)
class TrustRegion(Solver):
    """It is given constraints that are scaled so that the penalty is their squared excess."""

    n_constraints: int

    def _init(self, n: int, dtype: np.dtype) -> _State:
        one, vector, m = np.ones((), dtype), np.zeros(n, dtype), self.n_constraints
        floor, ceiling = np.zeros((2, m), dtype)
        at = _Point(vector, one, vector, floor, ceiling, np.zeros((m, n), dtype))
        return _State(at, np.eye(n, dtype=dtype), one, one)

    def _profile(self, state: _State) -> tuple[Array, Array]:
        return abs(state.promise) / state.radius, abs(state.hessian).max(axis=(0, 1))

    def _step(self, old: _State, trial: StepInput) -> tuple[_State, StepInfo]:
        first, found, frame, limits = trial.first, trial.found, trial.frame, trial.limits
        normals = np.where(frame.unit > 0, found.constraint_jacobian * frame.unit, 0)
        excess = -np.clip(0, limits.lower, limits.upper)
        normals = np.where(np.isfinite(normals) | (excess != 0)[:, None], normals, 0)
        pull = 2 * (normals * excess[:, None]).sum(axis=0)
        gradient = np.where(frame.unit > 0, found.gradient * frame.unit, 0) - pull
        usable = np.isfinite(found.value) & np.isfinite(gradient).all(axis=0)
        new = _Point(trial.point, found.value, gradient, limits.lower, limits.upper, normals)

        fall, s = old.at.value - found.value, (trial.point - old.at.x) * frame.per_unit
        accepted, length = usable & (first | (fall > 0)), abs(s).max(axis=0)
        grown = np.maximum(old.radius, _GROWTH * length * (fall > _GOOD * old.promise))
        radius = np.where(accepted & (fall > _POOR * old.promise), grown, _CUT * length)
        radius = np.where(first, np.where(trial.goes_on, old.radius, 0), radius)
        radius = np.maximum(radius, first * trial.radius)
        at = _Point._make(
            np.where(accepted | first, *pair) for pair in zip(new, old.at, strict=True)
        )

        slope = abs(at.gradient).max(axis=0)
        slope = np.where(slope > 0, slope, abs(pull).max(axis=0))
        y = gradient + pull - old.at.gradient - 2 * (old.at.normals * excess[:, None]).sum(axis=0)
        hessian = np.where(accepted & ~first, _updated(old.hessian, s, y), old.hessian)
        identity = np.eye(len(s), dtype=s.dtype)[..., None] * slope / radius
        hessian = np.where(first & ~trial.goes_on, _FIRST_CURVATURE * identity, hessian)

        step, promise = _model_minimum(at, hessian + _LEAST_CURVATURE * identity, radius, frame)
        blur = np.maximum(rounding(at.value), 0 if found.noise is None else found.noise)
        tolerance = by_precision(s.dtype, *_FTOL) * slope
        is_short = (abs(step) <= resolution(at.x, frame)).all(axis=0)
        ends = is_short | ~(promise > np.maximum(tolerance, blur))
        status = first_that_holds(
            (first & ~usable, SearchStatus.NOT_FINITE),
            (ends & ~usable, SearchStatus.STALLED),
            (ends, SearchStatus.CONVERGED),
        )
        curvature = abs(hessian).max(axis=(0, 1))
        ftol = 10 * tolerance + curvature * by_precision(s.dtype, *_END_SCATTER) ** 2
        point = step_to(at.x, askew(step, first & ~trial.goes_on), frame)
        state = _State(at, hessian, radius, promise)
        return state, StepInfo(point, status, accepted, at.x, at.value, ftol)


def _updated(hessian: Array, s: Array, y: Array) -> Array:
    """By Powell's damped BFGS. Where there is little curvature, all of it shrinks first."""
    bs = (hessian * s).sum(axis=1)
    sbs, sy = (s * bs).sum(axis=0), (s * y).sum(axis=0)
    is_flat = (y * y).sum(axis=0) < _LEAST_KEPT**2 * (bs * bs).sum(axis=0)
    hessian, bs, sbs = (np.where(is_flat, _LEAST_KEPT, 1) * part for part in (hessian, bs, sbs))
    share = np.where(sy < _LEAST_KEPT * sbs, (1 - _LEAST_KEPT) * sbs / (sbs - sy), 1)
    y = share * y + (1 - share) * bs
    new = hessian - bs * bs[:, None] / sbs + y * y[:, None] / (s * y).sum(axis=0)
    return np.where(np.isfinite(new).all(axis=(0, 1)), new, hessian)


def _model_minimum(at: _Point, hessian: Array, radius: Array, frame: Frame) -> tuple[Array, ...]:
    """Each lane's step, in units of the frame, and the fall that the model promises for it."""
    rooms = [(side - at.x) * frame.per_unit / radius for side in (frame.lower, frame.upper)]
    parts = at.gradient * radius, hessian * radius**2, at.normals * radius
    parts += (*np.clip(rooms, -1, 1), at.floor, at.ceiling)
    steps, promises = np.zeros_like(at.x), np.zeros_like(at.value)
    for lane in np.flatnonzero(
        np.isfinite(sum(part.reshape(-1, len(radius)).sum(axis=0) for part in parts[:3]))
    ):
        steps[:, lane], promises[lane] = _solved(*(part[..., lane].astype(float) for part in parts))
    return steps * radius, promises


def _solved(
    gradient: Array,
    hessian: Array,
    normals: Array,
    low: Array,
    high: Array,
    floor: Array,
    ceiling: Array,
) -> tuple[Array, float]:
    """The least g.d + d.H.d / 2 + |N d - t|^2, with d from `low` to `high`, and t in its limits."""
    from scipy.optimize import lsq_linear  # slow to import

    def model(step: Array) -> float:
        moved = normals @ step
        excess = moved - np.clip(moved, floor, ceiling)
        return gradient @ step + step @ hessian @ step / 2 + excess @ excess

    free, reach, step = low < high, abs(normals).sum(axis=1), np.zeros(len(low))
    bends, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
    if not (free.any() and bends[-1] > 0):
        return step, 0.0
    roots = np.sqrt(np.maximum(bends, 1e-14 * bends[-1]) / 2)
    # A constraint that the step cannot move, beside its excess, is a constant of the model.
    is_movable = reach > np.finfo(float).eps * abs(np.clip(0, floor, ceiling))
    rows = ((floor > -reach) | (ceiling < reach)) & is_movable
    is_slack = (floor < ceiling)[rows]
    matrix = np.block(
        [
            [roots[:, None] * axes.T, np.zeros((len(roots), is_slack.sum()))],
            [normals[np.ix_(rows, free)], -np.diag(reach[rows])[:, is_slack]],
        ]
    )
    wanted = np.append(-axes.T @ gradient[free] / roots / 2, np.where(is_slack, 0, floor[rows]))
    slack = rows & (floor < ceiling)
    sides = [
        np.append(d[free], t[slack] / reach[slack]) for d, t in ((low, floor), (high, ceiling))
    ]
    size = abs(matrix).max()
    found = lsq_linear(
        matrix / size, wanted / size, sides, "bvls", 1e-18, max_iter=5 * len(matrix)
    ).x
    step[free] = np.clip(found[: free.sum()], low[free], high[free])
    return step, model(0 * step) - model(step)
