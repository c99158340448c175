"""What the pool asks of a local solver, and the geometry that solvers share.

A solver is a state machine that takes one evaluation and names the next point. Every array has
the lanes on its last axis, so a number per lane broadcasts against a vector or a matrix per lane,
and a CPU's vector units run along the lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._base.checks import freeze_counts
from jaxms._base.status import SearchStatus
from jaxms._objective.evaluation import Evaluation
from jaxms._space.box import Box, clip
from jaxms._space.constraints import Limits, infeasible_floor

# The default step limit only ends searches that crawl: others take a tenth of it or less.
_BASE_STEPS, _STEPS_A_VARIABLE = 1000, 50
# Pairs are for float32 and float64. Near a minimum f changes with the square of a step, so places
# are known to about half the digits of values.
_XTOL = 3e-7, 1e-9
# Two values may differ by this share of themselves through rounding in a long formula; and by this
# share of the function's own scale, where that is less than they, through a search's last digits.
_ROUNDED, _SLACK = (1e-5, 1e-12), (0.0, 1e-8)
# Rounding in one fit alone excuses at most this share of its lag behind another, or of its lead.
_MOST_LAG, _MOST_LEAD = (1e-3, 1e-4), 0.25
# A variable near zero is resolved as one of this size is, as a share of its unit.
_SMALLEST_SIZE = 0.01
# A step that stops short of a bound by less than this share of itself lands on it.
_SNAP = 1e-3, 1e-6


class Frame(NamedTuple):
    """The walls, and the unit in which each lane measures each variable.

    The unit is the width of the box, or 0 for a fixed variable, unless the variable is wide.
    """

    lower: Array
    upper: Array
    unit: Array

    @property
    def per_unit(self) -> Array:
        xp = namespace(self.unit)
        return xp.where(self.unit > 0, 1 / self.unit, 0)

    def touches(self, points: Array) -> Array:
        """Which variables are on a limit."""
        return (points <= self.lower) | (points >= self.upper)

    def clip(self, points: Array) -> Array:
        return clip(points, self.lower, self.upper)


class StepInput(NamedTuple):
    """A trial point, and all that a solver needs to judge it."""

    point: Array  # (n, lanes)
    found: Evaluation
    first: Array  # this point starts a new search, so the old state means nothing
    radius: Array  # of a new search's first step
    cutoff: Array  # a search that will plainly end above this may stop early
    best: Array  # see `Jobs`
    limits: Limits  # (constraints, 1), or with a column for each lane
    wide: Array = None  # (n, 1), or with a column for each lane
    scale: Array = None  # (n, lanes) see `Box.scale_at`
    frame: Frame = None  # type: ignore[assignment]
    goes_on: Array = (
        None  # it is `first`, but of a function much like the last, and where that ended
    )


class StepInfo(NamedTuple):
    """A solver's answer."""

    point: Array  # to evaluate next, inside the box
    status: Array  # UNFINISHED while the search goes on
    accepted: Array  # the trial point became the iterate
    iterate: Array
    value: Array  # at the iterate
    ftol: Array  # how far two searches that end at this minimum may differ in value


@dataclass(frozen=True)
class Solver:
    """What all local solvers have: their options, and `_init` and `_step` on a named state."""

    max_steps: int | None = field(default=None, kw_only=True)
    lanes: int | None = field(default=None, kw_only=True)

    _needs_factor: ClassVar[bool] = False
    # It runs a whole search inside `_evaluate`, so nothing can count or interrupt its calls.
    _hides_calls: ClassVar[bool] = False
    # Its steps and tolerances follow the frame's unit, so a better unit is worth another pass.
    _uses_unit: ClassVar[bool] = True

    # One-sided differences mislead it even far from the end.
    _needs_exact_slopes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        freeze_counts(self, optional=("max_steps", "lanes"))

    def _step_limit(self, n: int) -> int:
        return self.max_steps or _BASE_STEPS + _STEPS_A_VARIABLE * n

    def _init(self, n: int, dtype: np.dtype) -> Any:
        """One lane's state before any search, in NumPy. Only shapes and dtypes matter."""
        raise NotImplementedError

    def _profile(self, state: Any) -> tuple[Array, Array] | None:
        """The slope along the step under way, and the highest curvature of late, per unit, if it
        keeps them. A black box suits its differences to them."""
        return None

    def _ceiling(self, state: Any) -> Array:
        """A trial above this value is rejected, so a costly gradient can be left out as 0."""
        return np.inf

    def _unit_of(self, state: Any, of_the_pass: Array) -> Array:
        """The unit that each lane's search measures its variables in."""
        return of_the_pass

    def _sensitivity(self, found: Evaluation) -> Array:
        """How far each variable would have to move to change the value by its own size."""
        return abs(found.value / found.gradient)

    def _evaluate(
        self, state: Any, point: Array, evaluate: Callable[[Array], Evaluation], box: Box
    ) -> tuple[Any, Array, Evaluation, Array]:
        """For one lane: the state, trial point and evaluation for `_step`, and the calls made."""
        return state, point, evaluate(point), 1

    def _step(self, state: Any, trial: StepInput) -> tuple[Any, StepInfo]:
        raise NotImplementedError


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=0)


def largest(a: Array) -> Array:
    return abs(a).max(axis=0)


def blocked(point: Array, direction: Array, frame: Frame) -> Array:
    """The variables that a bound keeps from moving in `direction`."""
    return (
        ((point <= frame.lower) & (direction < 0))
        | ((point >= frame.upper) & (direction > 0))
        | (frame.unit == 0)
    )


def projected_gradient(point: Array, gradient: Array, frame: Frame) -> Array:
    """The gradient per unit of the frame, with 0 for variables that a bound holds."""
    xp = namespace(point)
    return xp.where(blocked(point, -gradient, frame), 0, gradient * frame.unit)


def rounding(value: Array) -> Array:
    return 4 * float(np.finfo(value.dtype).eps) * abs(value)


def resolution(point: Array, frame: Frame) -> Array:
    """The shortest step worth taking in each variable, as a share of its unit.

    It follows the variable's own size, so a minimum near zero in a wide box is still resolved.
    """
    xp = namespace(point)
    size = xp.abs(point) * frame.per_unit
    tolerance = by_precision(point.dtype, *_XTOL)
    return (
        tolerance * xp.minimum(size + _SMALLEST_SIZE, 1) + float(np.finfo(point.dtype).eps) * size
    )


def step_to(point: Array, step: Array, frame: Frame) -> Array:
    """`point` moved by `step` (in units of the frame) and projected.

    A variable that all but reaches a bound lands on it, so such a minimum is returned exactly.
    """
    xp = namespace(point)
    move = step * frame.unit
    beyond = point + move * (1 + by_precision(point.dtype, *_SNAP))
    return frame.clip(
        xp.where((beyond <= frame.lower) | (beyond >= frame.upper), beyond, point + move)
    )


def first_that_holds(*cases: tuple[Array, SearchStatus]) -> Array:
    """The status of the first case whose condition holds, and otherwise UNFINISHED."""
    xp = namespace(cases[0][0])
    status: Array = np.int32(SearchStatus.UNFINISHED)
    for condition, outcome in reversed(cases):
        status = xp.where(condition, np.int32(outcome), status)
    return status


def slack(value: Array, scale: Any = np.inf) -> Array:
    """What of a value is too little to matter. A constant that is added to f does not raise it."""
    return by_precision(value.dtype, *_SLACK) * namespace(value, scale).fmin(abs(value), scale)


def value_tolerance(value: Array, ftol: Array) -> Array:
    """How far apart two searches' values, or scores, may be and still count as one."""
    xp, rounded = namespace(value, ftol), by_precision(value.dtype, *_ROUNDED) * abs(value)
    return ftol + rounded + xp.where(value > infeasible_floor(value.dtype), slack(value), 0)


def level_tolerance(value: Array, lower: Array, higher: Array) -> Array:
    """`value_tolerance` for two ends of a fit, given the `ftol` of the lower and of the higher.

    A fast alias can lead its wave by its own rounding. But a fit that is lost in the rounding of
    its huge terms must not pass for the equal of a very different one.
    """
    xp = namespace(value, lower, higher)
    lag = xp.minimum(lower + higher, by_precision(value.dtype, *_MOST_LAG) * abs(value) + 4 * lower)
    return value_tolerance(
        value, slack(value) + xp.minimum(lag, _MOST_LEAD * abs(value) + 4 * higher)
    )
