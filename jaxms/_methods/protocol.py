"""What a driver asks of a method: a pure, fixed-shape `init`, then `learn` and `plan` by turns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._arrays import Array
from jaxms._space import Box
from jaxms.local._pool import Ends, Jobs
from jaxms.local._protocol import DEFAULT_REACH


class Plan(NamedTuple):
    """One round's work, in search coordinates: first probes (values alone), then searches."""

    probes: Array
    n_probes: Array
    jobs: Jobs
    tries: Array  # for each job, the probes (or -1) whose best replaces its start
    fair: Array  # the job's start is uniform in the box, and it runs to its end
    is_round: Array  # not so for sampling ahead of the first round, or for x0


class Sizes(NamedTuple):
    """The most that one plan holds, and how many searches and rounds a result should keep."""

    probes: int
    searches: int
    tries: int
    kept_runs: int
    kept_rounds: int
    scratch: int = 0  # numbers that a turn needs besides, for the check on memory


def empty_plan(sizes: Sizes, n: int, dtype: np.dtype) -> Plan:
    def full(value: Any, *shape: int, dtype: Any = dtype) -> Array:
        return np.broadcast_to(np.array(value, dtype), shape)

    count, zero = sizes.searches, np.int32(0)
    jobs = Jobs(full(0, count, n), full(DEFAULT_REACH, count), full(np.inf, count), zero)
    tries = full(-1, count, sizes.tries, dtype=np.int32)
    return Plan(full(0, sizes.probes, n), zero, jobs, tries, full(0, count, dtype=bool), np.False_)


class Feedback(NamedTuple):
    """What came of a plan. Whatever was not evaluated scores infinity."""

    plan: Plan
    probe_scores: Array
    ends: Ends


@dataclass(frozen=True)
class Method:
    def _for_device(self, cpu: bool, devices: int) -> "Method":
        """The method with the choices that it leaves to the device made."""
        return self

    def _shape(self) -> "Method":
        """The method without the options that `_init` puts in its state: the key to its code."""
        return self

    def _stops_by_itself(self) -> bool:
        return True

    def _sizes(self) -> Sizes:
        raise NotImplementedError

    def _init(self, key: Array, n: int, dtype: np.dtype) -> Any:
        """The state before any round. Built in NumPy, so that it compiles nothing."""
        raise NotImplementedError

    def _learn(self, state: Any, feedback: Feedback, box: Box) -> Any:
        raise NotImplementedError

    def _plan(self, state: Any, box: Box, mesh: Mesh | None) -> tuple[Any, Plan, Array]:
        """The next state and plan, and a `Status`: RUNNING, or why the plan is not needed."""
        raise NotImplementedError
