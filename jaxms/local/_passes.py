"""The unit of a wide variable, which has no width to take it from.

A search takes it from its start: the variable's own size, unless the slope shows that to be far
too large or too small. The search may end at quite another size, where that unit cannot resolve
it. So it runs again from there with new units, until a pass gains nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._base.kernels import materialize
from jaxms._base.status import SearchStatus
from jaxms._space.box import Box
from jaxms.local._protocol import Frame, Solver, StepInfo, StepInput, value_tolerance

# A unit is at most this many times the variable's sensitivity, and on a first pass at least this
# share of it. BFGS learns such a spread of scales in a few steps.
_MOST_SENSITIVITIES, _LEAST_SENSITIVITY = 10.0, 1e-3
# It stays above this share of the variable's scale, in float32 and float64. That ends the passes of
# a search whose minimum is at zero.
_FINEST = 1e-12, 1e-20
# A variable whose sensitivity is under this share of its size is a place far from zero, such as a
# date. Its size then says nothing, and a step of that size would leave the basin of the start.
_FAR_FROM_ZERO = 1e-4
# A later pass begins with a short step: it is there to refine a minimum, not to leave it.
_LATER_RADIUS = 1e-3


class Pass(NamedTuple):
    """The unit of the pass under way, and how the one before it ended."""

    unit: Array  # (n, lanes)
    begins: Array  # the next point is the first of a later pass
    value: Array
    status: Array
    ftol: Array

    @classmethod
    def empty(cls, n: int, dtype: np.dtype) -> "Pass":
        zero = np.zeros((), dtype)
        return cls(np.ones(n, dtype), np.False_, zero, np.int32(0), zero)


def step_in_passes(
    solver: Solver, state: Any, old: Any, trial: StepInput, box: Box
) -> tuple[Any, Pass, StepInfo]:
    """`solver._step`, with the frame filled in, and a next pass in place of an early end.

    The `Pass` may be None for a solver that does not use the unit.
    """
    xp = namespace(trial.point)
    first, x = trial.first, trial.point
    scale = box.scale_at(x)
    trial = trial._replace(frame=Frame(*box.walls(), scale), wide=box.wide, scale=scale)
    if not solver._uses_unit or (xp is np and not trial.wide.any()):
        state, info = _step(solver, state, trial)
        return state, old and old._replace(unit=scale), info
    begins = first | old.begins
    unit = _unit(xp.abs(x), scale, solver._sensitivity(trial.found), first)
    unit = xp.where(box.wide, xp.minimum(unit, box.reach_at(x)), scale)
    unit = materialize(xp.where(begins, unit, old.unit))
    radius = xp.where(first, trial.radius, _LATER_RADIUS)
    trial = trial._replace(frame=trial.frame._replace(unit=unit), first=begins, radius=radius)
    state, info = _step(solver, state, trial)
    ftol = info.ftol

    # The tolerance of a pass holds only as far as its unit suited the place where it ended.
    fit = xp.where(box.wide, scale / old.unit, 1).min(axis=0, initial=1)
    earlier_ftol = xp.where(old.begins, old.ftol * fit**2, old.ftol)
    earlier = xp.where(first, np.inf, old.value)
    has_ended = (info.status == SearchStatus.CONVERGED) | (info.status == SearchStatus.STALLED)
    has_ended |= info.status == SearchStatus.INFEASIBLE
    has_ended &= box.wide.any(axis=0)
    again = has_ended & (earlier - info.value > value_tolerance(info.value, ftol))
    confirms = has_ended & ~again & (old.status == SearchStatus.CONVERGED)
    new = Pass(
        unit=unit,
        begins=again,
        value=xp.where(again, info.value, earlier),
        status=xp.where(again, info.status, old.status),
        ftol=xp.where(again, ftol, earlier_ftol),
    )
    status = xp.where(confirms, SearchStatus.CONVERGED, info.status)
    info = info._replace(
        point=xp.where(again, info.iterate, info.point),
        status=xp.where(again, SearchStatus.UNFINISHED, status),
        ftol=xp.where(confirms, xp.maximum(ftol, earlier_ftol), ftol),
    )
    return state, new, info


def _step(solver: Solver, state: Any, trial: StepInput) -> tuple[Any, StepInfo]:
    state, info = solver._step(state, trial)
    noise = trial.found.noise
    return state, info if noise is None else info._replace(ftol=info.ftol + noise)


def _unit(size: Array, scale: Array, sensitivity: Array, first: Array) -> Array:
    xp = namespace(size)
    known = (sensitivity > 0) & xp.isfinite(sensitivity)
    finest = by_precision(size.dtype, *_FINEST) * scale
    unit = xp.clip(_MOST_SENSITIVITIES * sensitivity, xp.maximum(size, finest), scale)
    # At a minimum every slope is small, so only a start can show that a unit is too small.
    least = _LEAST_SENSITIVITY * sensitivity
    at_a_start = xp.where(sensitivity < _FAR_FROM_ZERO * size, sensitivity, xp.maximum(unit, least))
    return xp.where(known, xp.where(first, at_a_start, unit), scale)
