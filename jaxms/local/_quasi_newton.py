"""Bound-constrained BFGS and L-BFGS, one evaluation a step.

Steps are measured in units of the frame and gradients in their own current size, so nothing
depends on the scale of f or of a variable. Variables that a bound holds are left out of the step
and of the update; trial points are projected. Any decrease is accepted, and a rejected trial is
shortened by cubic interpolation, so the line search needs no loop of its own.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, may_hold, namespace
from jaxms._base.checks import freeze_counts
from jaxms._base.kernels import materialize, over_variables
from jaxms._base.status import SearchStatus
from jaxms.local._curvature import Pairs, SecantUpdate, dense_update, limited_update
from jaxms.local._protocol import (
    Frame,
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
from jaxms.local._saddles import askew

# A step may be this many times as long as the last, and is where f curves downwards. Less would
# save a few calls, but fewer searches would pass over shallow wells.
_EXPANSION = 4.0
# A start lies in a narrow basin if this share of a first step would change f by all of its value.
# But below the second share it is only near a minimum of 0, as one with a short first step may be.
_NARROW, _NARROWEST, _SHORT = 1e-4, 1e-9, 1e-2
# A step below the resolution is stretched to this many times it. If H was merely too small, that
# step gains and corrects H; at a true minimum it fails, which ends the search.
_STRETCH = 8.0
# A pair with less curvature than this share of its slope is rounding noise, and is skipped.
_LEAST_CURVATURE = 1e-6
# A search has converged when the model promises less than this share of the gain, in float32 and
# float64. But H stays far too small for a variable of little effect until the others have settled.
_FTOL = 1e-10, 1e-12
# So the slope, kept up across the box, must also gain less than this share; or less than the last
# share of its lag behind the best minimum, unless it is level with that.
_GTOL, _OF_THE_LAG = (1e-6, 1e-10), 1e-4
# A slope that has steepened by less than this factor is unchanged: the step was merely too short.
_UNCHANGED = 1.1
# Two searches end about this far apart at one minimum, as a share of its unit.
_END_SCATTER = 3e-6, 1e-8
# A search is outclassed once what is left is under this share of its fall so far, and this many
# times that would still not reach the cutoff. Both were tuned with `Adaptive`.
_NEARLY_THERE, _CUTOFF_MARGIN = 0.5, 10
# With many variables it often lingers at a saddle and then falls on, so the margin grows by this
# much for each pair of them.
_MARGIN_A_PAIR = 1 / 16
# A failed step is cut to between these shares, as is usual in backtracking; to the middle one if
# interpolation fails.
_LEAST_SHARE, _BLIND_SHARE, _MOST_SHARE = 0.1, 0.3, 0.5
# A rise this many times the promised fall is a wall, beyond which a cubic is no guide.
_WALL = 1e3
# Each step keeps this share of the highest curvature that the search has met.
_FADING = 0.9


class _State(NamedTuple):
    """Vectors are (n, lanes) and numbers (lanes,)."""

    x: Array
    value: Array
    first_value: Array
    gradient: Array  # projected, per unit of the frame
    size: Array  # of that gradient
    step: Array  # to the point being tried, before projection
    radius: Array
    unit: Array  # H applies to gradients divided by this
    has_curvature: Array  # H has seen curvature since it was last reset
    curvature: Array
    stiffest: Array  # the highest curvature of late
    memory: Any


@dataclass(frozen=True)
class _QuasiNewton(Solver):
    def _init_memory(self, n: int, dtype: np.dtype) -> Any:
        raise NotImplementedError

    def _update(self, memory: Any, secant: SecantUpdate, gradient: Array) -> tuple[Any, Array]:
        raise NotImplementedError

    def _init(self, n: int, dtype: np.dtype) -> _State:
        vector, one = np.zeros(n, dtype), np.ones((), dtype)
        memory = self._init_memory(n, dtype)
        return _State(vector, one, one, vector, one, vector, one, one, np.False_, one, one, memory)

    def _profile(self, state: _State) -> tuple[Array, Array]:
        return abs(dot(state.gradient, state.step)) / largest(state.step), state.stiffest

    def _ceiling(self, state: _State) -> Array:
        return state.value + 2 * rounding(state.value)

    def _step(self, old: _State, trial: StepInput) -> tuple[_State, StepInfo]:
        xp = namespace(trial.point)
        frame, first, found = trial.frame, trial.first, trial.found
        raw = found.gradient * frame.unit
        projected = materialize(projected_gradient(trial.point, found.gradient, frame))
        s = materialize(xp.where(first, 0, (trial.point - old.x) * frame.per_unit))
        arrived = xp.where(((old.gradient != 0) | (s != 0)) & xp.isfinite(raw), raw, 0)
        slope_before, slope_after, ss, steepest = over_variables(
            [old.gradient * s, arrived * s, s * s], [xp.abs(projected)]
        )
        usable = xp.isfinite(found.value) & xp.isfinite(steepest)
        rise = found.value - old.value
        # Once values are lost in rounding, the slopes still show progress. A fall that they
        # deny is noise: taking it too could lead back and forth for ever.
        advances = (slope_after < -0.5 * slope_before) & (slope_after > _UNCHANGED * slope_before)
        fell = rise < xp.where(slope_after < -slope_before, 0, -rounding(old.value))
        accepted = usable & (first | fell | ((rise <= rounding(old.value)) & advances))

        x = xp.where(accepted | first, trial.point, old.x)
        value = xp.where(accepted | first, found.value, old.value)
        first_value = xp.where(first, value, old.first_value)
        gradient = xp.where(accepted, projected, old.gradient)
        size = xp.where(accepted, steepest, old.size)
        unit = xp.where(first, size, xp.maximum(size, old.size))
        g = materialize(gradient / unit)
        y = materialize(xp.where(accepted & ~first, (arrived - old.gradient) / unit, 0))

        length = xp.sqrt(ss)
        radius = xp.where(accepted, xp.maximum(old.radius, _EXPANSION * length), length)
        reach = xp.abs(value) / size
        is_narrow = (
            (reach > _NARROWEST) & (reach < _NARROW * trial.radius) & (trial.radius > _SHORT)
        )
        radius = xp.where(first, xp.where(is_narrow, reach, trial.radius), radius)
        sy = xp.where(accepted, (slope_after - slope_before) / unit, 0)
        yy, gg = over_variables([y * y, g * g])
        learn = sy > _LEAST_CURVATURE * xp.abs(slope_before) / unit
        has_curvature = old.has_curvature & ~first
        keep = xp.where(accepted & ~learn, _EXPANSION, 1) * (unit / old.unit)
        secant = SecantUpdate(
            keep=xp.where(has_curvature, keep, 0),
            diagonal=xp.where(has_curvature, 0, xp.where(learn, sy / yy, radius / xp.sqrt(gg))),
            learn=learn,
            s=s,
            y=y,
            sy=sy,
        )
        memory, uphill = self._update(old.memory, secant, g)
        held = (gradient == 0) & frame.touches(x)
        newton = materialize(xp.where(held | blocked(x, -uphill, frame), 0, -uphill))
        direction = xp.where(accepted, newton, old.step)
        slope, dd, resolved = over_variables(
            [gradient * direction, direction * direction],
            [xp.abs(xp.where(accepted, newton, s)) / resolution(x, frame)],
        )
        promise = -0.5 * slope
        sound = (promise > 0) & xp.isfinite(promise)
        shrink = _interpolate(rise, slope_before, slope_after, usable) if may_hold(~accepted) else 1
        # A Newton step is no longer than the radius, and no shorter than can be resolved.
        scale = xp.maximum(xp.minimum(1, radius / xp.sqrt(dd)), _STRETCH / resolved)
        step = xp.where(accepted & ~sound, -g * length, direction * xp.where(accepted, scale, 1))
        step = materialize(askew(step, first))
        step = step * _share_to_take(x, step, gradient, accepted, shrink, frame)

        gain, modelled = xp.minimum(xp.abs(value), first_value - value), learn & sound
        tolerance, lag = by_precision(x.dtype, *_FTOL) * gain, value - trial.best
        is_trusted = modelled & ((xp.abs(lag) <= tolerance) | (size <= _OF_THE_LAG * lag))
        is_flat = size <= by_precision(x.dtype, *_GTOL) * gain
        settled = (promise <= tolerance) & (is_trusted | is_flat)
        # Below this the values cannot tell a shorter step from none. One that a bound has bent
        # uphill must be shortened further.
        stuck = ~accepted & (
            (resolved * shrink <= 1) | (abs(slope_before) * shrink <= rounding(value) / 4)
        )
        # No step at all gained, though the gradient points downhill at both ends: it is wrong.
        misled = (value == first_value) & (slope_after < 0.5 * slope_before) & (rise > 0)
        outlook, margin = promise - rise, _CUTOFF_MARGIN + _MARGIN_A_PAIR * math.comb(len(x), 2)
        outclassed = (
            modelled
            & (promise < -rise)
            & (outlook < _NEARLY_THERE * (first_value - value))
            & (margin * outlook < value - trial.cutoff)
        )
        status = first_that_holds(
            (first & ~usable, SearchStatus.NOT_FINITE),
            (stuck & (misled | ~usable), SearchStatus.STALLED),
            (stuck | settled | (size == 0), SearchStatus.CONVERGED),
            (outclassed, SearchStatus.OUTCLASSED),
        )
        curvature = xp.where(first, 0, xp.where(learn, sy * unit / length**2, old.curvature))
        ftol = curvature * by_precision(x.dtype, *_END_SCATTER) ** 2
        ftol += xp.where(status == SearchStatus.OUTCLASSED, outlook, 0)
        state = _State(
            x=x,
            value=value,
            first_value=first_value,
            gradient=gradient,
            size=size,
            step=step,
            radius=radius,
            unit=unit,
            has_curvature=(has_curvature | learn) & (sound | ~accepted),
            curvature=curvature,
            stiffest=xp.maximum(curvature, xp.where(first, 0, _FADING * old.stiffest)),
            memory=memory,
        )
        return state, StepInfo(step_to(x, step, frame), status, accepted, x, value, ftol)


def _interpolate(rise: Array, before: Array, after: Array, usable: Array) -> Array:
    """Where along a failed step the minimum seems to be, from the cubic through both ends.

    A black box leaves out the gradient of a failed trial; then a parabola has to do.
    """
    xp = namespace(rise)
    rise, after = rise / -before, after / -before
    bend = after - 1 - 3 * rise
    root = xp.sqrt(bend**2 + after)
    cubic = 1 - (after + root - bend) / (after + 1 + 2 * root)
    parabola = 0.5 / (1 + rise)
    share = xp.where(usable & xp.isfinite(cubic) & (after != 0), cubic, parabola)
    share = xp.where(share >= 0, xp.minimum(share, _MOST_SHARE), _BLIND_SHARE)
    return share + xp.where(rise > _WALL, _LEAST_SHARE, 0)


def _share_to_take(
    x: Array, step: Array, gradient: Array, is_new: Array, shrink: Array, frame: Frame
) -> Array:
    """How much of a new step, or of one that failed, to try next."""
    xp = namespace(x)
    room = xp.where(step > 0, frame.upper - x, frame.lower - x) * frame.per_unit
    overshoot = xp.where(step == 0, 0, xp.abs(step / room))
    if not may_hold(~is_new | ~(overshoot < 1)):
        return 1
    slope, most = over_variables([gradient * xp.where(overshoot > 1, room, step)], [overshoot])
    # Projection can bend a new step uphill. Then stop at the bound, which holds that variable next.
    new = xp.where((slope < 0) | (most < 1), 1, 1 / most)
    # A failed step stops at a near bound too, since skipping past it would zigzag towards it.
    retry = xp.maximum(xp.maximum(shrink, _LEAST_SHARE), xp.where(most > 2, 1 / most, 0))
    return materialize(xp.where(is_new, new, retry))


@dataclass(frozen=True)
class BFGS(_QuasiNewton):
    """Bound-constrained BFGS with a dense inverse Hessian: the default for few variables.

    Args:
        max_steps: the most evaluations in one search; by default 1000 + 50 a variable.
        lanes: how many searches run at once; by default chosen by device and memory.
    """

    def _init_memory(self, n: int, dtype: np.dtype) -> Array:
        return np.broadcast_to(np.zeros((), dtype), (n, n))

    def _update(self, memory: Any, secant: SecantUpdate, gradient: Array) -> tuple[Any, Array]:
        return dense_update(memory, secant, gradient)


@dataclass(frozen=True)
class LBFGS(_QuasiNewton):
    """`BFGS` that keeps only its last `memory` updates: the default for many variables."""

    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        freeze_counts(self, "memory")

    def _init_memory(self, n: int, dtype: np.dtype) -> Pairs:
        vectors = np.zeros((self.memory, n), dtype)
        return Pairs(vectors, vectors, np.zeros(self.memory, dtype), np.ones((), dtype))

    def _update(self, memory: Any, secant: SecantUpdate, gradient: Array) -> tuple[Any, Array]:
        return limited_update(memory, secant, gradient)
