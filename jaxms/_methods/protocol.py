"""What the engine asks of a method: `init`, `update` and `plan`, all pure and of fixed shape."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array
from jaxms._space.box import Box
from jaxms.local._searches import INITIAL_RADIUS, Jobs, Solutions


class Plan(NamedTuple):
    """One round's work, in search coordinates: first probes (values alone), then searches."""

    probes: Array  # (probes, n)
    n_probes: Array  # ()
    jobs: Jobs
    tries: Array  # (searches, tries) the probes (or -1) whose best replaces the job's start
    uniform: Array  # (searches,) the job's start is uniform in the box, and it runs to its end
    is_round: Array  # () not so for sampling ahead of the first round, or for x0


class Sizes(NamedTuple):
    """The most that one plan holds, and how many searches and rounds a result should keep."""

    probes: int
    searches: int
    tries: int
    kept_runs: int
    kept_rounds: int
    scratch: int = 0  # numbers that an update needs besides, for the check on memory


def empty_plan(sizes: Sizes, n: int, dtype: np.dtype) -> Plan:
    def full(value: Any, *shape: int, dtype: Any = dtype) -> Array:
        return np.broadcast_to(np.array(value, dtype), shape)

    count, zero = sizes.searches, np.int32(0)
    jobs = Jobs(full(0, count, n), full(INITIAL_RADIUS, count), full(np.inf, count), zero)
    tries = full(-1, count, sizes.tries, dtype=np.int32)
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


class Hardware(NamedTuple):
    """What evaluates the objective, as far as a method's sizes depend on it."""

    cpu: bool
    devices: int
    differenced: bool  # gradients come from finite differences


@dataclass(frozen=True)
class Method:
    def _resolved(self, hardware: Hardware) -> "Method":
        """The method with the choices that it leaves to the hardware made."""
        return self

    def _engaged(self, hardware: Hardware, n: int) -> "Method":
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

    def _update(self, state: Any, outcome: Outcome, box: Box) -> Any:
        raise NotImplementedError

    def _plan(self, state: Any, box: Box, mesh: Mesh | None) -> tuple[Any, Plan, Array]:
        """The next state and plan, and a `Status`: RUNNING, or why the plan is not needed."""
        raise NotImplementedError
