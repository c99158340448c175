"""A direct call's run: the two halves of a round, repeated from Python in slices."""

import math
import time
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._base.arrays import Array, count_dtype
from jaxms._base.cores import side_by_side
from jaxms._base.mesh import highest_of_hosts, own_part, replicate, split, to_numpy
from jaxms._base.status import Status
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.progress import Progress
from jaxms._drivers.stored_run import write_run
from jaxms._drivers.supervisor import SLICE, Stretch
from jaxms._engine.backend import Backend
from jaxms._engine.pool import with_unmoved_lanes
from jaxms._engine.record import Record
from jaxms._engine.state import (
    OuterState,
    RoundInfo,
    RoundState,
    RunState,
    Setup,
    Stage,
    StopAt,
    run_from,
)
from jaxms._engine.update import direct_update
from jaxms._engine.valleys import with_valleys_merged
from jaxms._objective.blackbox import Halt
from jaxms._results.types import Result
from jaxms._space.constraints import infeasible_floor

# A slice has at most this many times the steps of the last, in case that was timed too short.
_MOST_GROWTH, _MOST_STEPS = 256, 2**20
# The setups that each jitted function, or program, has been compiled for.
_warm: weakref.WeakKeyDictionary[Any, set[Setup]] = weakref.WeakKeyDictionary()


class Schedule(NamedTuple):
    """The rounds after which each stage begins. A count decides, never the clock, so that a seed
    repeats."""

    pool: float
    engine: float

    def stage_after(self, rounds: int) -> Stage:
        return Stage(sum(rounds >= begins for begins in self))


class HostRun:
    """`self.run` is replaced whole, so Ctrl-C never finds it torn.

    `finish(record, status)` makes a result.
    """

    def __init__(
        self,
        backend: Backend,
        setup: Setup,
        run: RunState,
        schedule: Schedule,
        x0: Array,
        stop_at: StopAt,
        deadline: float,
        finish: Callable[[Record, Status], Result],
    ) -> None:
        self.backend, self.deadline, self.finish = backend, deadline, finish
        self.mesh, self.schedule, self.given = setup.pool.mesh, schedule, (x0, stop_at)
        self.inputs = replicate(backend.resident_inputs(), self.mesh)
        self.was_halted = self.is_between_rounds = False
        self._adopt(setup, run)

    def _adopt(self, setup: Setup, run: RunState) -> None:
        pool, backend = setup.pool, self.backend
        given = backend.inputs.space.box, *self.given
        self.box, self.x0, self.stop_at = replicate(given, pool.round_mesh)
        self.setup, self.update, self.run = setup, direct_update(setup), run.placed(pool)
        self.run_plan = backend.runner(pool, self.deadline)
        self.steps = 1

    def begin(self, progress: Progress) -> Status:
        self.progress, (status, self.rounds) = progress, self._status_and_rounds()
        if status == Status.RUNNING:
            self._compile()
        return status

    def advance(self) -> Stretch:
        self.is_between_rounds = False
        try:
            info, updated = self._run_slice()
        except Halt as halt:
            self.was_halted = True
            return Stretch(halt.status)
        if not info.complete:
            status = Status.MAX_EVALS if info.halted else Status.RUNNING
            return Stretch(status, has_calls=info.calls > 0)
        self.run = RunState(*(updated or self._update(self.run.round)), self.run.lanes)
        self.is_between_rounds = True
        before, (status, self.rounds) = self.rounds, self._status_and_rounds()
        if status == Status.RUNNING:
            self._change_stage_if_due()
        return Stretch(status, self.rounds > before, info.calls > 0)

    def figures(self) -> tuple[float, int, int]:
        # No process may wait for another here, so a pool on other hosts is left out.
        parts = self.run.round, self.run.outer.record.minima.hits
        round, hits = jax.tree.map(own_part, parts)
        lowest = float(round.lowest_score())
        best = lowest if lowest <= infeasible_floor(self.setup.dtype) else math.inf
        return best, int(np.count_nonzero(hits.total)), int(round.calls())

    def result(self, status: Status, checkpoint: Checkpoint | None = None) -> Result:
        outer = self._settled()
        record, is_cut_off = outer.record, status in (Status.RUNNING, Status.INTERRUPTED)
        # A black box's calls are too dear for that, and past `max_time` so is time.
        if not is_cut_off and status != Status.MAX_TIME and self.setup.pool.computes_idle_lanes:
            record = with_valleys_merged(record, self.setup, self.inputs, self.run_plan)
        result = self.finish(record, status)
        if checkpoint:
            is_cut_off |= self.was_halted or status in (Status.MAX_TIME, Status.CALLBACK)
            finished_with = None if is_cut_off else to_numpy(self.stop_at)
            write_run(checkpoint, self.backend, self.setup, self.run, outer, result, finished_with)
        return result

    def _status_and_rounds(self) -> tuple[Status, int]:
        status, counts = to_numpy((self.run.outer.status, self.run.outer.record.counts))
        return Status(int(status)), int(counts.rounds)

    def _change_stage_if_due(self) -> None:
        stage, sizes = self.schedule.stage_after(self.rounds), self.setup.method._sizes()
        if stage != self.setup.pool.stage:
            pool = self.backend.direct_pool(sizes.searches, sizes.probes, stage)
            setup = replace(self.setup, pool=pool)
            self._adopt(setup, run_from(setup, to_numpy(self.run.outer)))
            self._compile()

    def _compile(self) -> None:
        (outer, round, _), pool = self.run, self.setup.pool
        if pool.stage == Stage.POOL and not pool.device.is_cpu:  # where it takes seconds
            warm = _warm.setdefault(self.backend.traceable()[0], set())
            if self.setup not in warm:
                self.progress.compiling()  # in the first slice
                warm.add(self.setup)
        first_half = self.run_plan, self._plan_arguments()
        second_half = self.update, (self.box, self.x0, outer, round)
        _compile_together(self.setup, [first_half, second_half], self.progress)

    def _plan_arguments(self) -> tuple[Any, ...]:
        (outer, round, lanes), steps = self.run, np.array(self.steps, count_dtype())
        return self.inputs, outer.plan, round, lanes, self.stop_at, steps

    def _run_slice(self) -> tuple[RoundInfo, tuple[OuterState, RoundState] | None]:
        """And the update, if that is compiled: it is sent off while the device is still busy."""
        began = time.monotonic()
        round, lanes, info = self.run_plan(*self._plan_arguments())
        updated = None if self.setup.pool.is_on_host else self._update(round)
        info = to_numpy(info)
        if info.halted:
            old, new = to_numpy(((self.run.lanes, self.run.round.queue), (lanes, round.queue)))
            lanes = split(with_unmoved_lanes(old, new), self.mesh)
        self.run = RunState(self.run.outer, round, lanes)
        if info.steps:
            (elapsed,) = highest_of_hosts([time.monotonic() - began], self.mesh)
            affordable = int(SLICE * info.steps / max(elapsed, 1e-6))
            self.steps = max(min(affordable, _MOST_GROWTH * self.steps, _MOST_STEPS), 1)
        return info, updated

    def _update(self, round: RoundState) -> tuple[OuterState, RoundState]:
        updated = self.update(self.box, self.x0, self.run.outer, round)
        return to_numpy(updated) if self.setup.pool.is_on_host else updated

    def _settled(self) -> OuterState:
        """The state with the round under way counted in. The run itself is left as it is."""
        outer = self.run.outer
        if not self.is_between_rounds and int(to_numpy(outer.status)) == Status.RUNNING:
            outer = self._update(self.backend.settled(self.run.round))[0]
        return to_numpy(outer._replace(plan=None, method=None))  # type: ignore[arg-type]


def _compile_together(
    setup: Setup, calls: list[tuple[Any, tuple[Any, ...]]], progress: Progress
) -> None:
    """Fill the caches of those that are jitted. Each is compiled while the next is being traced."""
    jitted = [(function, args) for function, args in calls if hasattr(function, "lower")]
    cold = [call for call in jitted if setup not in _warm.setdefault(call[0], set())]
    if cold:
        progress.compiling()
    side_by_side((function.lower(*args).compile for function, args in cold), min(len(cold), 2))
    for function, _ in cold:
        _warm[function].add(setup)
