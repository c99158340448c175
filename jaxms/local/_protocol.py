"""What the pool asks of a local solver, and the geometry that solvers share.

A solver is a state machine that takes one evaluation and names the next point. Every array has
the lanes on its last axis, so a number per lane broadcasts against a vector or a matrix per lane,
and a CPU's vector units run along the lanes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._arrays import Array, by_precision
from jaxms._checks import freeze_counts
from jaxms._constraint import Limits
from jaxms._objective.evaluation import Evaluation
from jaxms._space import Box
from jaxms._status import SearchStatus

# The length of a search's first step, as a share of the box, unless the method knows better.
DEFAULT_REACH = 0.1


class Tick(NamedTuple):
    """A solver's input for one tick."""

    point: Array
    found: Evaluation
    first: Array  # this point starts a new search, so the old state means nothing
    reach: Array
    cutoff: Array  # a search that will plainly end above this may stop early
    box: Box
    limits: Limits


class Move(NamedTuple):
    """A solver's answer."""

    point: Array  # to evaluate next, inside the box
    status: Array  # UNFINISHED while the search goes on
    accepted: Array  # the tick's point became the iterate
    iterate: Array
    value: Array  # at the iterate
    slack: Array  # how far two searches that end at this minimum may differ in value


@dataclass(frozen=True)
class Solver:
    """The options that all local solvers have."""

    max_steps: int | None = field(default=None, kw_only=True)
    lanes: int | None = field(default=None, kw_only=True)

    _needs_factor: ClassVar[bool] = False

    def __post_init__(self) -> None:
        freeze_counts(self, optional=("max_steps", "lanes"))

    def _step_limit(self, n: int) -> int:
        return self.max_steps or 1000 + 50 * n

    def _blank(self, n: int, dtype: np.dtype) -> Any:
        """One lane's state before any search, in NumPy. Only shapes and dtypes matter."""
        raise NotImplementedError

    def _ceiling(self, state: Any) -> Array:
        """A trial above this value is rejected, so a costly gradient can be left out as 0."""
        return np.inf

    def _step(self, state: Any, tick: Tick) -> tuple[Any, Move]:
        raise NotImplementedError


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)


def largest(a: Array) -> Array:
    return jnp.max(jnp.abs(a), axis=0)


def blocked(point: Array, direction: Array, box: Box) -> Array:
    """The variables that a bound keeps from moving in `direction`."""
    return (
        ((point <= box.lower) & (direction < 0))
        | ((point >= box.upper) & (direction > 0))
        | (box.width == 0)
    )


def projected_gradient(point: Array, gradient: Array, box: Box) -> Array:
    """The gradient per width of the box, with 0 for variables that a bound holds."""
    return jnp.where(blocked(point, -gradient, box), 0, gradient * box.width)


def rounding(value: Array) -> Array:
    return 4 * float(np.finfo(value.dtype).eps) * abs(value)


def resolution(point: Array, box: Box) -> Array:
    """The shortest step worth taking in each variable, as a share of the box.

    It follows the variable's own size, so a minimum near zero in a wide box is still resolved.
    """
    size = jnp.abs(point) * box.per_width
    tolerance = by_precision(point.dtype, 3e-7, 1e-9)
    return tolerance * jnp.minimum(size + 0.01, 1) + float(np.finfo(point.dtype).eps) * size


def step_to(point: Array, step: Array, box: Box) -> Array:
    """`point` moved by `step` (in shares of the box) and projected.

    A variable that all but reaches a bound lands on it, so such a minimum is returned exactly.
    """
    move = step * box.width
    beyond = point + move * (1 + by_precision(point.dtype, 1e-3, 1e-6))
    return box.clip(jnp.where((beyond <= box.lower) | (beyond >= box.upper), beyond, point + move))


def first_that_holds(*cases: tuple[Array, SearchStatus]) -> Array:
    """The status of the first case whose condition holds, and otherwise UNFINISHED."""
    status: Array = np.int32(SearchStatus.UNFINISHED)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, np.int32(outcome), status)
    return status


def value_tolerance(value: Array, slack: Array) -> Array:
    """How far apart two searches' values may be and still count as one."""
    return slack + by_precision(value.dtype, 1e-5, 1e-8) * abs(value)


def over_variables(
    sums: Sequence[Array], maxima: Sequence[Array] = (), axis: int = 0
) -> Sequence[Array]:
    """The sum of each of `sums`, then the maximum of each of `maxima` and 0, in one pass."""

    def combine(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(a, b, strict=True))
        return [x + y if i < len(sums) else lax.max(x, y) for i, (x, y) in pairs]

    terms = [*sums, *maxima]
    return lax.reduce(terms, [np.zeros((), term.dtype) for term in terms], combine, (axis,))
