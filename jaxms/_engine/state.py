"""The shapes of a run, and its state."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, count_dtype, namespace
from jaxms._base.device import Device
from jaxms._base.enums import IntEnum
from jaxms._base.mesh import device_count, repeated, replicate, split
from jaxms._base.packed import Packed, number
from jaxms._base.status import Status
from jaxms._engine.pool import Lanes, Queue, init_lanes, init_queue
from jaxms._engine.record import Record, empty_record
from jaxms._methods.protocol import Method, Plan, empty_plan
from jaxms._space.constraints import Ratings
from jaxms.local._protocol import Solver
from jaxms.local._searches import Solutions

# Raise it when a field of the state changes its meaning but keeps its name and shape. A checkpoint
# with another number is then rebuilt from its record.
STATE_REVISION = 8


class Stage(IntEnum):
    """How much of a run is compiled."""

    OBJECTIVE = 0
    POOL = 1  # the searches too
    ENGINE = 2  # whole rounds


@dataclass(frozen=True)
class PoolConfig:
    """All that the code compiled for an objective depends on, besides shapes."""

    solver: Solver
    lanes: int  # in each pool
    probe_lanes: int
    mesh: Mesh | None
    device: Device
    computes_idle_lanes: bool  # a black box is not called for them
    threads: int = 0  # pools that a direct call runs side by side on a CPU, in place of devices
    stage: Stage = Stage.ENGINE

    @property
    def is_on_host(self) -> bool:
        """Python carries out the plan, so the run's state is in NumPy."""
        return self.stage < Stage.ENGINE or self.threads > 0

    @property
    def round_mesh(self) -> Mesh | None:
        """The mesh, if the state of a round is kept on it."""
        return None if self.is_on_host else self.mesh

    @property
    def count(self) -> int:
        """How many pools there are."""
        return self.threads or device_count(self.mesh)


@dataclass(frozen=True)
class Setup:
    """Everything about a run that is fixed at compile time."""

    method: Method
    pool: PoolConfig
    n: int
    dtype: np.dtype
    capacity: tuple[int, int, int]  # searches, minima, rounds

    def bytes(self) -> int:
        """Of one run between rounds. Each list counts as often as an update holds copies of it."""
        sizes, (searches, minima, rounds) = self.method._sizes(), self.capacity
        rows = 3 * sizes.probes + 8 * sizes.searches + 4 * searches + 2 * minima
        return (rows * (self.n + 6) + 8 * rounds + sizes.scratch) * self.dtype.itemsize


class StopAt(NamedTuple):
    """The limits that compiled code keeps."""

    max_evals: Array
    target: Array


class RoundInfo(Packed):
    """What a driver needs to know after a stretch of a round."""

    complete: Array = number()
    halted: Array = number()  # by max_evals or the target
    steps: Array = number()
    calls: Array = number()


class RoundState(NamedTuple):
    """How far the current plan has been carried out."""

    probed: Ratings  # (probes,)
    n_probed: Array
    queue: Queue  # one for each pool
    calls_before: Array
    best_before: Array
    # Only finite differences make these: the best point that is neither a probe nor on a search's
    # path, and the searches' calls that had no gradient.
    off_path: Solutions  # ()
    plain_calls: Array

    def calls(self) -> Array:
        return self.calls_before + self.n_probed + self.queue.calls.sum()

    def lowest_score(self) -> Array:
        """The best of the whole run so far."""
        xp = namespace(self)
        parts = self.probed.score, self.queue.solutions.score, self.best_before, self.off_path.score
        return xp.concatenate([xp.ravel(part) for part in parts]).min()

    def is_complete(self, plan: Plan) -> Array:
        busy = self.queue.job < shares(plan.jobs.count, len(self.queue.job))[:, None]
        return (self.n_probed >= plan.n_probes) & ~busy.any()

    def placed(self, mesh: Mesh | None) -> "RoundState":
        whole = replicate(self._replace(queue=None), mesh)  # type: ignore[arg-type]
        return whole._replace(queue=split(self.queue, mesh))


class OuterState(NamedTuple):
    """What changes only between rounds."""

    plan: Plan
    method: Any
    record: Record
    x0_done: Array  # how many of the user's starts have been searched from
    x0_planned: Array  # and how many more are in the plan
    status: Array


class RunState(NamedTuple):
    outer: OuterState
    round: RoundState
    lanes: Lanes  # one set for each pool

    def after(self, calls: int) -> "RunState":
        """A new run, for which so many calls have been made already."""
        counts = self.outer.record.counts
        counts = counts.replace(calls=counts.calls + calls)
        outer = self.outer._replace(record=self.outer.record._replace(counts=counts))
        return self._replace(outer=outer, round=self.round._replace(calls_before=counts.calls))

    def placed(self, pool: PoolConfig) -> "RunState":
        mesh, lanes = pool.round_mesh, split(self.lanes, pool.mesh)
        return RunState(replicate(self.outer, mesh), self.round.placed(mesh), lanes)


def shares(count: Array, devices: int) -> Array:
    """How many of `count` dealt jobs each device gets."""
    return (count + devices - 1 - namespace(count).arange(devices, dtype="int32")) // devices


def init_round(setup: Setup, record: Record) -> RoundState:
    sizes, pool, n, dtype = setup.method._sizes(), setup.pool, setup.n, setup.dtype
    queue = init_queue(pool.lanes, -(-sizes.searches // pool.count), n, dtype)
    return RoundState(
        probed=Ratings.empty((sizes.probes,), dtype),
        n_probed=np.int32(0),
        queue=repeated(queue, pool.count),
        calls_before=record.counts.calls,
        best_before=record.best.score,
        off_path=Solutions.empty((), dtype, n),
        plain_calls=np.zeros((), count_dtype()),
    )


def init_run(setup: Setup, method_state: Any) -> RunState:
    """A run whose plan is empty, so that its first `update` makes the first real one."""
    run = _empty_run(setup, count_dtype())
    return run._replace(outer=run.outer._replace(method=method_state))


@functools.lru_cache(maxsize=16)
def _empty_run(setup: Setup, counts: np.dtype) -> RunState:
    n, dtype, zero = setup.n, setup.dtype, np.int32(0)
    plan = empty_plan(setup.method._sizes(), n, dtype)
    record = empty_record(*setup.capacity, n, dtype)
    return run_from(setup, OuterState(plan, None, record, zero, zero, np.int32(Status.RUNNING)))


def run_from(setup: Setup, outer: OuterState) -> RunState:
    """A run that is about to carry out its plan."""
    lanes = init_lanes(setup.pool.solver, setup.pool.lanes, setup.n, setup.dtype)
    return RunState(outer, init_round(setup, outer.record), repeated(lanes, setup.pool.count))
