"""What the engine asks of a method: `init`, `update` and `plan`, all pure and of fixed shape."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array
from jaxms._base.device import Device
from jaxms._base.packed import Packed, number
from jaxms._space.box import Box
from jaxms.local._searches import INITIAL_RADIUS, Homes, Jobs, Solutions


class Tries(Packed):
    """A stretch of the probes, whose best replaces a job's start."""

    first: Array = number()
    count: Array = number()


class Plan(NamedTuple):
    """One round's work, in search coordinates: first probes (values alone), then searches."""

    probes: Array  # (probes, n)
    n_probes: Array  # ()
    jobs: Jobs
    tries: Tries | None  # (searches,)
    uniform: Array  # (searches,) the job's start is uniform in the box, and it runs to its end
    is_round: Array  # () not so for sampling ahead of the first round, or for x0


class Sizes(NamedTuple):
    """The most that one plan holds, and how many searches and rounds a result should keep."""

    probes: int
    searches: int
    has_tries: bool
    kept_runs: int
    kept_rounds: int
    scratch: int = 0  # numbers that an update needs besides, for the check on memory
    has_homes: bool = False


def empty_plan(sizes: Sizes, n: int, dtype: np.dtype) -> Plan:
    def full(value: Any, *shape: int, dtype: Any = dtype) -> Array:
        return np.broadcast_to(np.array(value, dtype), shape)

    count, zero = sizes.searches, np.int32(0)
    never = full(np.inf, count)
    jobs = Jobs(full(0, count, n), full(INITIAL_RADIUS, count), never, never, zero)
    if sizes.has_homes:
        jobs = jobs._replace(homes=Homes.empty((count,), dtype, n))
    tries = Tries.empty((count,), np.int32) if sizes.has_tries else None
    return Plan(full(0, sizes.probes, n), zero, jobs, tries, full(0, count, dtype=bool), np.False_)


class Outcome(NamedTuple):
    """What came of a plan. Whatever was not evaluated scores infinity."""

    plan: Plan
    probe_scores: Array  # (probes,)
    solutions: Solutions  # (searches,)


class Known(NamedTuple):
    """What an earlier run found, for a method to start from."""

    solutions: Solutions  # best first; at least one entry, which may be empty
    rounds: Array
    searches: Array
    last_gain: Array  # the searches up to the last gain
    confirmations: Array


class Traits(NamedTuple):
    """What a method may know of the objective and the device, before any call."""

    n: int
    squares: bool
    rough: bool  # its gradients may mislead: they are differences, or it has steps
    device: Device
    devices: int


@dataclass(frozen=True)
class Method:
    # It is driven by ask and tell, and has none of the rest of this protocol.
    _needs_host: ClassVar[bool] = False

    def _resolved(self, traits: Traits) -> "Method":
        """The method with the choices that it leaves to the device made."""
        return self

    def _engaged(self, traits: Traits) -> "Method":
        """The method that does the work for this kind of objective."""
        return self

    def _static(self) -> "Method":
        """The method without the options that `_init` puts in its state: the key to its code."""
        return self

    def _stops_by_itself(self) -> bool:
        return True

    def _sizes(self) -> Sizes:
        raise NotImplementedError

    def _init(self, key: Array, n: int, dtype: np.dtype) -> Any:
        """The state before any round. Built in NumPy, so that it compiles nothing."""
        raise NotImplementedError

    def _warm_start(self, state: Any, known: Known, box: Box) -> Any:
        """A state from `_init`, brought up to date with an earlier run."""
        raise NotImplementedError

    def _update(self, state: Any, outcome: Outcome, box: Box) -> tuple[Any, Array]:
        """The next state, and which searches count as confirmations if they reached the best
        value."""
        raise NotImplementedError

    def _plan(self, state: Any, box: Box, mesh: Mesh | None) -> tuple[Any, Plan, Array]:
        """The next state and plan, and a `Status`: RUNNING, or why the plan is not needed."""
        raise NotImplementedError
