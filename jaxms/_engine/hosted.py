"""The backend of a black box: the same pool, with the host between `ask` and `tell`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxms._base.arrays import Array, as_columns, concatenate, take
from jaxms._base.device import CPU, MOST_BYTES
from jaxms._base.mesh import to_numpy
from jaxms._engine.backend import Backend
from jaxms._engine.pool import Lanes, Queue, ask, init_pool, tell
from jaxms._engine.run_plan import screened_jobs
from jaxms._engine.sizing import MOST_EAGER_LANES, fitting
from jaxms._engine.state import PoolConfig, RoundInfo, RoundState, StopAt
from jaxms._methods.protocol import Plan, Traits
from jaxms._objective.calls import Memory, best_in
from jaxms._objective.differences import needs_of_a_slope
from jaxms._objective.evaluation import Inputs, Linearization, in_lanes
from jaxms._objective.host import HostObjective, Trials
from jaxms._objective.outputs import OutputLayout
from jaxms.local._protocol import Solver, rounding
from jaxms.local._searches import Jobs, Solutions

# With no profile to go by, a step shorter than this share of the box shows that a search is near
# its end, where the error of one-sided differences would stop it early.
_NEAR_THE_END = 1e-4
# The outputs that are held at once, and the points of a first batch.
_MOST_NUMBERS, _FIRST_POINTS = 2**20, 16


# The user's functions run under the user's own settings all the same.
_quietly = np.errstate(all="ignore")


class HostBackend(Backend):
    computes_idle_lanes = False

    def __init__(self, objective: HostObjective, inputs: Inputs, solver: Solver) -> None:
        super().__init__(inputs, solver, None)
        self.objective, self.squares = objective, objective.squares
        self.kind = "differenced black box" if objective.differenced else "black box"
        # A GPU makes no call of it cheaper.
        self.traits = Traits(self.n, self.squares, objective.differenced, CPU, 1)
        # By the count of calls there. A run that is cut off is stored as its last slice began.
        self._memory_before_slice: dict[int, Memory] = {}

    def _lanes(self, searches: int, probes: int) -> tuple[int, int]:
        lanes = fitting(searches, 2 * self.state_bytes, MOST_BYTES, MOST_EAGER_LANES)
        return lanes, min(probes, MOST_EAGER_LANES)

    def runner(self, pool: PoolConfig, deadline: float) -> Callable[..., Any]:
        self.objective.deadline = deadline
        return functools.partial(self._run_plan, pool)

    @_quietly
    def _run_plan(
        self,
        pool: PoolConfig,
        inputs: Inputs,
        plan: Plan,
        round: RoundState,
        lanes: Lanes,
        stop_at: StopAt,
        steps: Array,
    ) -> tuple[RoundState, Lanes, RoundInfo]:
        """Go on with the plan for one batch of probes, or for so many steps of its searches."""
        objective, (plan, round, lanes) = self.objective, to_numpy((plan, round, lanes))
        objective.calls = before = int(round.calls())
        self._memory_before_slice = {before: dict(objective.memory)}
        budget = 0 if round.lowest_score() <= stop_at.target else int(stop_at.max_evals) - before
        taken = 1
        if budget > 0 and round.n_probed < plan.n_probes:
            round = self._probe(pool, inputs, plan, round, budget)
        elif budget > 0:
            round, lanes, taken = self._search(plan, round, lanes, stop_at, steps)
        if round.is_complete(plan):  # any replay is over
            objective.memory, objective.memory_ahead = objective.fullest_memory, {}
        round = self._booked(round, objective.memory)
        info = RoundInfo.of(
            np.int64,
            complete=round.is_complete(plan),
            halted=objective.calls == before,
            steps=taken,
            calls=objective.calls,
        )
        return round, lanes, info

    def _search(
        self, plan: Plan, round: RoundState, lanes: Lanes, stop_at: StopAt, steps: Array
    ) -> tuple[RoundState, Lanes, int]:
        objective, jobs = self.objective, screened_jobs(plan, round.probed)
        (lanes, queue), plain, taken = take((lanes, round.queue), 0), 0, 0
        while taken < steps and queue.job.min() < jobs.count:
            spent, taken = objective.calls, taken + 1
            lanes, queue, cost = self._step(jobs, lanes, queue, int(stop_at.max_evals) - spent)
            plain += cost.sum() - np.count_nonzero(cost > 1 if objective.differenced else cost)
            if objective.calls == spent or lanes.best.score.min() <= stop_at.target:
                break
        if taken and objective.calls == 0:  # too few for a gradient, but enough for an answer
            objective.probe(self.inputs, jobs.starts[:1])
        lanes, queue = take((lanes, queue), None)
        plain = _plus(round.plain_calls, plain)
        return round._replace(queue=queue, plain_calls=plain), lanes, taken

    def _probe(
        self, pool: PoolConfig, inputs: Inputs, plan: Plan, round: RoundState, budget: int
    ) -> RoundState:
        objective, done = self.objective, int(round.n_probed)
        count = min(budget, pool.probe_lanes, self._points_at_once(1))
        index = np.arange(done, min(int(plan.n_probes), done + count))
        if len(index) == 0:
            return round
        probed = round.probed.put(index, objective.probe(inputs, plan.probes[index]))
        return round._replace(probed=probed, n_probed=np.int32(done + len(index)))

    def _points_at_once(self, cost: int) -> int:
        """Of so many calls each. Until the first call shows how long the output is, a few."""
        outputs = self.objective.memory.get("outputs")
        if outputs is None:
            return _FIRST_POINTS
        return max(_MOST_NUMBERS // (cost * len(outputs)), 1)

    def _step(
        self, jobs: Jobs, lanes: Lanes, queue: Queue, budget: float = np.inf
    ) -> tuple[Lanes, Queue, Array]:
        """One step of the lanes that the budget can pay for, and each lane's calls."""
        objective, solver = self.objective, self.solver
        inputs = objective.allowing_for_noise(self.inputs)
        box, point, first = inputs.space.box, ask(lanes, queue, jobs), queue.job_steps == 0
        first = first | lanes.doubt.begins
        points, busy = box.wrap(point.T), queue.job < jobs.count
        if busy.any() and objective.wants_noise_measured():
            objective.measure_noise(inputs, points[busy.argmax()], budget)
            return lanes, queue, np.zeros(len(busy), np.int32)
        units = solver._unit_of(lanes.solver, lanes.passes.unit).T
        units = np.where(first[:, None], objective.first_units(points, box), units)
        if (profile := solver._profile(lanes.solver)) is not None:
            least, is_blurred = needs_of_a_slope(lanes.best.value, *profile)
        else:
            is_near = box.gap(points, lanes.best.x.T) <= _NEAR_THE_END * units
            least, is_blurred = np.zeros_like(lanes.best.value), is_near.all(axis=1)
        precise = ~first & (is_blurred | solver._needs_exact_slopes)
        # With few digits, one-sided differences can stop a search anywhere in a narrow valley.
        precise |= (point.dtype == np.float32) | (objective.relative_noise > 0)
        ceiling = np.where(first, np.inf, solver._ceiling(lanes.solver))
        trials = Trials(
            points, units, precise, ceiling, queue.job_steps == 0, np.where(first, 0, least)
        )
        most = objective.cost(inputs, trials)
        moving = np.flatnonzero(busy & ((busy * most).cumsum() <= budget))
        cost = np.zeros(len(busy), np.int32)
        if len(moving) == 0:
            return lanes, queue, cost
        size = self._points_at_once(most.max())
        parts = [
            objective.evaluate(inputs, take(trials, i))
            for i in np.split(moving, range(size, len(moving), size))
        ]
        found, cost[moving] = functools.reduce(concatenate, parts)
        found = found if solver._needs_factor else found._replace(factor=None)
        found = in_lanes(found, moving, len(busy), point.dtype)
        given = lanes, queue, jobs, *as_columns((box, inputs.limits)), point, found, cost
        return *tell(solver, *given, can_wait=len(moving) < busy.sum()), cost

    def settled(self, round: RoundState) -> RoundState:
        return self._booked(round, self.objective.fullest_memory)

    def _booked(self, round: RoundState, memory: Memory) -> RoundState:
        """The objective counts every call, and the round only its probes and steps. The others,
        for noise or in a step that was cut short, are booked here."""
        round, best = to_numpy(round), best_in(memory)
        extra = max(self.objective.calls - int(round.calls()), 0)
        queue = round.queue._replace(calls=_plus(round.queue.calls, extra))
        round = round._replace(queue=queue, plain_calls=_plus(round.plain_calls, extra))
        if best is None or not best.score + rounding(best.score) < round.lowest_score():
            return round
        return round._replace(off_path=Solutions.of(self.dtype, **best.fields()))

    @_quietly
    def scores(self, points: Array) -> Array:
        return self.objective.probe(self.inputs, np.asarray(points)).score

    @_quietly
    def search(self, starts: Array) -> tuple[Solutions, int]:
        jobs, before = Jobs.plain(starts, np.int32(len(starts))), self.objective.calls
        lanes, queue = init_pool(self.solver, self.pool(len(starts), 1).lanes, jobs)
        while queue.job.min() < jobs.count:
            lanes, queue, _ = self._step(jobs, lanes, queue)
        calls = queue.solutions.calls
        calls[0] += self.objective.calls - before - calls.sum()  # those that measured the noise
        return queue.solutions.replace(calls=calls), 0

    def search_held(self, starts: Array, held: Array) -> Solutions:
        ends = []
        for start, own in zip(starts, held, strict=True):
            inputs = self.inputs._replace(space=self.inputs.space.holding(own, start))
            ends.append(
                HostBackend(self.objective, inputs, self.solver).search(start[None])[0].data
            )
        return Solutions(np.concatenate(ends))

    @_quietly
    def linearize_anew(self, x: Array) -> tuple[Linearization, OutputLayout]:
        objective, point = self.objective, self.inputs.space.inside(x)
        while objective.wants_noise_measured():
            objective.measure_noise(self.inputs, point, np.inf)
        objective.remember_slopes_at(self.inputs, point)
        return self.linearize(x)

    @_quietly
    def linearize(self, x: Array) -> tuple[Linearization, OutputLayout]:
        if "outputs" not in self.objective.fullest_memory:  # a stored compiled run had none
            return self.linearize_anew(x)
        at_x = self.objective.linearize(self.inputs, self.inputs.space.inside(x))
        return at_x, self.objective.output_layout or OutputLayout.of(at_x.residuals)

    def to_stored(self, points: Array, calls: int) -> dict[str, np.ndarray]:
        objective, fullest = self.objective, self.objective.fullest_memory
        objective.journal.forget(calls)
        memory = self._memory_before_slice.get(calls, objective.memory)
        arrays = {f"memory.{name}": array for name, array in memory.items()}
        if fullest is not memory:
            arrays |= {f"ahead.{name}": array for name, array in fullest.items()}
        return arrays | objective.journal.to_stored()

    def keep_calls(self, save: Callable[[dict[str, np.ndarray]], None]) -> None:
        journal = self.objective.journal
        journal.save = lambda: save(journal.to_stored())

    def restore(self, arrays: dict[str, np.ndarray]) -> str | None:
        self.objective.journal.restore(arrays)
        self.objective.memory = _under("memory.", arrays)
        self.objective.memory_ahead = _under("ahead.", arrays)
        return self.objective.difference_from_memory(self.inputs.space)


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> Memory:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def _plus(count: Array, more: Any) -> Array:
    return np.asarray(count + more, count.dtype)
