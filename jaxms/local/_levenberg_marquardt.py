"""Bound-constrained Levenberg-Marquardt, with one evaluation and one factorisation a step.

A step minimises |r + J s|^2 + damping |s|^2, by QR of J stacked on the damping. After a failed step
the old factor takes J's place, so only the damping that is new has to be stacked on it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, may_hold, namespace, padded
from jaxms._base.kernels import materialize, over_variables
from jaxms._base.status import SearchStatus
from jaxms._objective.evaluation import Evaluation
from jaxms.local._factorization import solve_least_squares
from jaxms.local._protocol import (
    Solver,
    StepInfo,
    StepInput,
    blocked,
    first_that_holds,
    projected_gradient,
    resolution,
    rounding,
    step_to,
)
from jaxms.local._saddles import askew

# The constants were tuned on NIST's regressions. Pairs are for float32 and float64.
# The damping falls by this factor after a step that the model foretold well, and by its square
# after one that it foretold all but exactly.
_RELIEF, _GOOD, _EXACT = 0.25, 0.7, 0.02
# After a poor or failed step it grows by this share of the curvature along that step, which about
# halves the next.
_POOR, _CAUTION = 0.25, 1.0
# A column this much stronger than the residuals, as in a far too wide box, gets more damping of its
# own, or it would freeze the others.
_STRONGEST = 1e2, 1e5
# A wide variable's unit is at least so many times what changes the residuals by their own length.
# One whose effect is less than this share of that length is damped by its size instead.
_SENSITIVITIES, _WEAKEST = 10.0, 0.01
# Damping that holds a variable still, against columns of at most that strength.
_HOLDING = 1e7, 1e20
# A search has converged when the model promises less than this share of the value.
_FTOL = 1e-8, 1e-13
# Or when a step fails that promised only this share, which is within the error of differences.
_FAINT = 1.2e-7, 1e-10
# A step is resolved, however small a share of its variable, if it changes the residuals this much.
_FELT = 1e-3, 1e-6
# It is outclassed once the last step and the next gain under this share of its fall so far, and of
# what it lags the cutoff by. Fits crawl along valleys, so this is far more wary than BFGS.
_NEARLY_THERE = 1e-3
# Two searches end about this many times the resolution apart at one minimum.
_END_SCATTER = 10


class _State(NamedTuple):
    """Vectors are (n, lanes) and numbers (lanes,). Residuals count in their own length."""

    x: Array
    unit: Array
    value: Array
    first_value: Array
    gradient: Array  # projected, per unit of the frame
    steepest: Array
    strength: Array  # of each column, per unit of the frame
    narrowing: Array  # by how much more than in that unit a step counts against the damping
    factor: Array  # (n, n + 1, lanes) with the damping in it
    damping: Array
    held: Array  # variables that the factor leaves out
    stopped: Array  # others that a bound kept the last step from moving
    released_at: Array  # the value at which those were last set free again
    promise: Array  # the decrease that the model expects at the point being tried
    curvature: Array  # along that step
    length: Array  # of that step, in resolutions
    releases: Array  # there is no step: x is evaluated again, with the stopped variables set free


@dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    """Levenberg-Marquardt, for `least_squares`, where it is the default.

    Each step minimises |r + J s| over the variables that no bound holds, with a damping on its
    length in shares of the box. It is found by QR, never from J'J, so ill-conditioned fits keep
    their digits. Options are as for `BFGS`.
    """

    _needs_factor: ClassVar[bool] = True
    _uses_unit: ClassVar[bool] = False

    def _init(self, n: int, dtype: np.dtype) -> _State:
        vector, one, factor = np.zeros(n, dtype), np.ones((), dtype), np.eye(n, n + 1, dtype=dtype)
        vectors = dict.fromkeys(("x", "unit", "gradient", "strength", "narrowing"), vector)
        flags = dict.fromkeys(("held", "stopped"), vector > 0) | {"releases": np.False_}
        return _State(**dict.fromkeys(_State._fields, one) | vectors | flags | {"factor": factor})

    def _unit_of(self, state: _State, of_the_pass: Array) -> Array:
        return state.unit

    def _ceiling(self, state: _State) -> Array:
        return state.value + 2 * rounding(state.value)

    def _sensitivity(self, found: Evaluation) -> Array:
        return found.value**0.5 / _strength(found)

    def _step(self, old: _State, trial: StepInput) -> tuple[_State, StepInfo]:
        xp = namespace(trial.point)
        first, found, dtype = trial.first, trial.found, trial.point.dtype
        norm = xp.sqrt(xp.where(found.value > 0, found.value, 1))
        new_unit, new_strength, new_narrowing = _measures(trial, norm)
        frame = trial.frame._replace(unit=new_unit)
        projected = materialize(projected_gradient(trial.point, found.gradient, frame))
        pull = projected / norm / norm / new_narrowing
        squared_pull, steepest = over_variables([pull * pull], [xp.abs(projected)])
        usable = xp.isfinite(found.value) & xp.isfinite(steepest)
        fall = old.value - found.value
        # Once values are lost in rounding, a shrinking gradient still shows progress.
        flattened = (-fall <= rounding(old.value)) & (steepest < 0.5 * old.steepest)
        accepted = usable & (first | (fall > 0) | flattened | old.releases)
        x = xp.where(accepted | first, trial.point, old.x)
        value = xp.where(accepted | first, found.value, old.value)
        first_value = xp.where(first, value, old.first_value)
        gradient = xp.where(accepted, projected, old.gradient)
        strength = xp.where(accepted, new_strength, old.strength)
        narrowing = xp.where(accepted, new_narrowing, old.narrowing)
        frame = frame._replace(unit=xp.where(accepted | first, new_unit, old.unit))

        damping = _next_damping(old, fall, accepted)
        # So much keeps a first step within its radius.
        damping = xp.where(first, 0.5 * xp.sqrt(squared_pull) / trial.radius, damping)
        held = xp.where(accepted, gradient == 0, old.held) | (old.stopped & ~first & ~old.releases)
        held &= frame.touches(x)
        added = xp.where(accepted, damping, damping - old.damping)
        added = xp.where(held, by_precision(dtype, *_HOLDING) ** 2, added)
        scales = xp.where(held, 0, frame.unit / narrowing / norm)
        stacked = _stacked(found.factor, scales, 1 / norm, old.factor, accepted, xp.sqrt(added))
        factor, step = solve_least_squares(stacked)
        step = materialize(xp.where(held | ~xp.isfinite(step), 0, step / narrowing))
        if may_hold(value == first_value):
            # Along a valley, the variables' effects cancel, and a skew must not undo that.
            effect, each = over_variables([factor[:, -1] ** 2], [abs(step) * strength])
            step = askew(step, xp.fmin(xp.sqrt(effect) / each, 1) * (value == first_value))
        point = step_to(x, step, frame)

        s = materialize((point - x) * frame.per_unit)
        grain = np.finfo(dtype).eps.item() * abs(x) * frame.per_unit
        finest = xp.minimum(resolution(x, frame), by_precision(dtype, *_FELT) / strength + grain)
        (change,) = over_variables([factor[:, :-1] * (s * narrowing)], axis=1)
        stopped = blocked(x, step, frame) & ~held
        slope, bend, ss, length, spread, blur, is_bent = over_variables(
            [gradient * s, change * change, (s * narrowing) ** 2],
            [
                xp.abs(step) / finest,
                strength * finest,
                strength * grain,  # the share of the value that rounding in the terms can change
                (stopped | (held & (gradient != 0))).astype(dtype),
            ],
        )
        promise = -slope - (bend - damping * ss) * value

        tolerance = by_precision(dtype, *_FTOL)
        small = (length <= 0.01) | (xp.abs(promise) <= tolerance * value)
        is_faint = xp.abs(old.promise) <= xp.maximum(blur, by_precision(dtype, *_FAINT)) * value
        stuck = ~accepted & ((old.length <= 1) | is_faint | old.releases)
        # A variable that is held against its gradient may have only seemed to be in the way.
        released_at = xp.where(first, np.inf, old.released_at)
        releases = stuck & usable & (is_bent > 0) & (value < released_at)
        stuck, released_at = stuck & ~releases, xp.where(releases, value, released_at)
        point = xp.where(releases, x, point)
        steepest = xp.where(accepted, steepest, old.steepest)
        # A step that is short only for its damping shows nothing.
        is_free = (damping * ss <= 0.5 * bend) & (is_bent == 0)
        outlook = fall + promise
        outclassed = accepted & ~first & (promise >= 0) & is_free
        outclassed &= outlook < _NEARLY_THERE * xp.minimum(
            first_value - value, value - trial.cutoff
        )
        status = first_that_holds(
            (first & ~usable, SearchStatus.NOT_FINITE),
            (stuck & ~usable, SearchStatus.STALLED),
            (stuck | (small & is_free) | (steepest == 0), SearchStatus.CONVERGED),
            (outclassed, SearchStatus.OUTCLASSED),
        )
        ftol = ((_END_SCATTER * spread) ** 2 + blur) * value
        ftol += xp.where(status == SearchStatus.OUTCLASSED, outlook, 0)
        state = _State(
            x=x,
            unit=frame.unit,
            value=value,
            first_value=first_value,
            gradient=gradient,
            steepest=steepest,
            strength=strength,
            narrowing=narrowing,
            factor=factor,
            damping=damping,
            held=held,
            stopped=stopped,
            released_at=released_at,
            promise=promise,
            curvature=xp.where(ss > 0, bend / ss, damping),
            length=length,
            releases=releases,
        )
        return state, StepInfo(point, status, accepted, x, value, ftol)


def _strength(found: Evaluation) -> Array:
    return abs(found.factor[:, :-1]).max(axis=0)


def _measures(trial: StepInput, norm: Array) -> tuple[Array, Array, Array]:
    """The unit of each variable at the trial point, its column's strength, and its narrowing.

    A wide variable has no width to go by. Its unit follows its size, and it is damped by its
    effect on the residuals, as Marquardt proposed. So the user's own units change nothing.
    """
    xp, wide, size = namespace(norm), trial.wide, abs(trial.point)
    reference = xp.where(wide & (size > 0), size, trial.scale)
    columns = trial.found.factor[:, :-1] * (reference / norm)
    effect = xp.sqrt((columns * columns).sum(axis=0))
    effect = xp.where(xp.isfinite(effect), effect, 0)
    own = xp.maximum(xp.minimum(_SENSITIVITIES * reference / effect, trial.scale), size)
    unit = xp.where(wide, xp.minimum(own, trial.frame.upper - trial.frame.lower), trial.frame.unit)
    strength = xp.where(unit > 0, effect * (unit / reference), 0)
    in_a_box = xp.maximum(strength / by_precision(norm.dtype, *_STRONGEST), 1)
    narrowing = xp.where(wide, xp.maximum(strength, _WEAKEST), in_a_box)
    return unit, strength, narrowing


def _next_damping(old: _State, fall: Array, accepted: Array) -> Array:
    xp = namespace(fall)
    agreement = fall / old.promise
    is_resolved = fall > 10 * rounding(old.value)
    relief = xp.where((xp.abs(agreement - 1) < _EXACT) | ~is_resolved, _RELIEF**2, _RELIEF)
    relieved = old.damping * xp.where((agreement > _GOOD) | ~is_resolved, relief, 1)
    is_poor = ~accepted | ((agreement < _POOR) & is_resolved)
    least = float(np.finfo(fall.dtype).eps) ** 2
    return xp.maximum(xp.where(is_poor, old.damping + _CAUTION * old.curvature, relieved), least)


def _stacked(
    new: Array, scales: Array, per_norm: Array, old: Array, accepted: Array, diagonal: Array
) -> Array:
    """The scaled [J r], or the old factor, above a row of damping for each variable."""
    xp = namespace(new)
    n, rows = len(old), max(len(new), len(old))
    new = new * xp.concatenate([scales, per_norm[None]])
    # An infinite slope, as of a root on its bound, must not spoil the other columns.
    new = xp.where(xp.isfinite(new), new, 0)
    new, old = (padded(part, 0, rows + n - len(part)) for part in (new, old))
    is_diagonal = (xp.arange(rows + n)[:, None] == rows + xp.arange(n + 1))[..., None]
    damping = padded(diagonal, 0, 1)
    return xp.where(is_diagonal, damping, xp.where(accepted, new, old))
