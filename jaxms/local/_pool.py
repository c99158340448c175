"""Many searches on a fixed number of lanes. A lane whose search ends takes the next start.

A tick is split into `ask` (which points) and `tell` (here are their values), so that the host can
stand between the two for a black box. `advance` joins them in a compiled loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._arrays import Array, cast_like, count_dtype, namespace, once, running_total, select
from jaxms._constraint import Limits, infeasible_floor, score_points
from jaxms._objective.evaluation import Evaluation, Inputs
from jaxms._objective.program import Program
from jaxms._space import Box
from jaxms._status import SearchStatus
from jaxms.local._adapters import JaxScipyBFGS
from jaxms.local._protocol import Move, Solver, Tick, rounding, value_tolerance


class Jobs(NamedTuple):
    """The searches to run: the first `count` rows. The others only have to be inside the box."""

    starts: Array
    reach: Array
    cutoff: Array
    count: Array


class Ends(NamedTuple):
    """The best point of each search so far. `calls` is 0 for one that has not begun."""

    x: Array
    value: Array
    violation: Array
    score: Array
    slack: Array
    status: Array
    calls: Array

    @classmethod
    def blank(cls, count: int, n: int, dtype: np.dtype) -> Array:
        """Packed rows for searches that have not begun."""
        row = [0] * n + [np.nan, np.inf, np.inf, 0, SearchStatus.UNFINISHED, 0]
        return np.broadcast_to(np.array(row, dtype), (count, len(row)))

    @classmethod
    def unpack(cls, rows: Array) -> "Ends":
        n = rows.shape[-1] - 6
        *numbers, status, calls = (rows[..., n + i] for i in range(6))
        return cls._make([rows[..., :n], *numbers, status.astype("int32"), calls.astype("int32")])

    def pack(self) -> Array:
        """One row a search, so that a single scatter stores them."""
        xp = namespace(self)
        columns = [xp.asarray(field, self.x.dtype)[..., None] for field in self[1:]]
        return xp.concatenate([self.x, *columns], axis=-1)


class Lanes(NamedTuple):
    """What each lane remembers of its search. A new search overwrites it, so it needs no reset."""

    solver: Any
    point: Array
    best: Ends  # with the lanes last


class Queue(NamedTuple):
    """How far the pool has come with its jobs."""

    job: Array  # each lane's; a lane is idle once this is past the last job
    steps: Array
    ends: Array
    calls: Array
    ticks: Array


def blank_lanes(solver: Solver, lanes: int, n: int, dtype: np.dtype) -> Lanes:
    best = Ends.unpack(Ends.blank(1, n, dtype)[0])
    one = Lanes(solver._blank(n, dtype), np.zeros(n, dtype), best)
    return jax.tree.map(lambda a: np.broadcast_to(a[..., None], (*a.shape, lanes)), one)


def new_queue(lanes: int, jobs: int, n: int, dtype: np.dtype) -> Queue:
    zero = np.zeros((), count_dtype())
    job = np.arange(lanes, dtype=np.int32)
    return Queue(job, 0 * job, Ends.blank(jobs, n, dtype), zero, zero)


def ask(lanes: Lanes, queue: Queue, jobs: Jobs) -> Array:
    """The points to evaluate, lanes last. An idle lane holds a start, which is inside the box."""
    xp = namespace(lanes, queue, jobs)
    starts = xp.take(jobs.starts, queue.job, axis=0, mode="clip")
    return xp.where(queue.steps == 0, starts.T, lanes.point)


def tell(
    solver: Solver,
    lanes: Lanes,
    queue: Queue,
    jobs: Jobs,
    box: Box,
    limits: Limits,
    point: Array,
    found: Evaluation,
    cost: Array,
    can_wait: bool = True,
) -> tuple[Lanes, Queue]:
    """Advance each lane that paid a `cost` in calls. The others keep their state if `can_wait`."""
    first = queue.steps == 0
    reach, cutoff = (part.at[queue.job].get(mode="clip") for part in (jobs.reach, jobs.cutoff))
    tick = Tick(point, found, first, reach, cutoff, box.columns(), limits)
    state, move = solver._step(lanes.solver, tick)

    score, violation = score_points(found.value, found.constraints.T, limits)
    old = lanes.best
    # Within rounding, the solver's iterate is nearer to the minimum than a lucky trial.
    better = (score < old.score) | (move.accepted & (score <= old.score + rounding(old.score)))
    best = select(first | better, (point, found.value, violation, score), tuple(old[:4]))
    status = _final_status(move, best[3], queue.steps + 1 >= solver._step_limit(len(point)))
    status = once(status.astype(point.dtype)).astype(jnp.int32)
    calls = jnp.where(first, 0, old.calls) + cost
    new = cast_like(Lanes(state, move.point, Ends._make([*best, move.slack, status, calls])), lanes)
    return select(cost > 0, new, lanes) if can_wait else new, _record(queue, new.best, cost)


def _final_status(move: Move, lowest: Array, out_of_steps: Array) -> Array:
    # A search that passed a lower point than it ended at has not found that point's minimum.
    strayed = move.value - lowest > value_tolerance(lowest, move.slack)
    status = jnp.where(
        (move.status == SearchStatus.CONVERGED) & strayed, SearchStatus.STALLED, move.status
    )
    unfinished = status == SearchStatus.UNFINISHED
    status = jnp.where(unfinished & out_of_steps, SearchStatus.MAX_STEPS, status)
    infeasible = jnp.isfinite(lowest) & (lowest > infeasible_floor(lowest.dtype))
    has_ended = ~unfinished | out_of_steps
    return jnp.where(has_ended & infeasible, SearchStatus.INFEASIBLE, status)


def _record(queue: Queue, best: Ends, cost: Array) -> Queue:
    """Store each moving lane's best point, and give new jobs to the lanes that have ended."""
    moved = cost > 0
    rows = best._replace(x=best.x.T).pack()
    ends = queue.ends.at[jnp.where(moved, queue.job, len(queue.ends))].set(rows, mode="drop")
    ended = moved & (best.status != SearchStatus.UNFINISHED)
    job = jnp.where(ended, queue.job.max() + running_total(ended), queue.job)
    steps = jnp.where(ended, 0, queue.steps + moved)
    return cast_like(Queue(job, steps, ends, queue.calls + cost.sum(), queue.ticks + 1), queue)


def _whole_searches(
    solver: JaxScipyBFGS, program: Program, inputs: Inputs, point: Array, busy: Array
) -> tuple[Ends, Array]:
    def search(start: Array) -> tuple[Move, Array]:
        return solver._solve(lambda x: program.evaluate_one(inputs, x), start, inputs.space.box)

    move, calls = jax.vmap(search, -1, -1)(point)
    score, violation = score_points(move.value, jnp.zeros((len(busy), 0)), inputs.limits)
    best = Ends(move.iterate, move.value, violation, score, move.slack, move.status, calls)
    return best, jnp.where(busy, calls, 0)


class Allowance(NamedTuple):
    """Where a pool must pause. Pausing and going on gives the same ends as never pausing."""

    ticks: Array
    calls: Array
    target: Array


def advance(
    program: Program,
    solver: Solver,
    inputs: Inputs,
    jobs: Jobs,
    lanes: Lanes,
    queue: Queue,
    allowance: Allowance | None = None,
) -> tuple[Lanes, Queue]:
    """Run until the jobs are done, or until the allowance is used up."""
    began = queue

    def goes_on(carry: tuple[Lanes, Queue]) -> Array:
        lanes, queue = carry
        busy = queue.job.min() < jobs.count
        if allowance is None:
            return busy
        return (
            busy
            & (queue.ticks - began.ticks < allowance.ticks)
            & (queue.calls - began.calls < allowance.calls)
            & (lanes.best.score.min() > allowance.target)
        )

    def tick(carry: tuple[Lanes, Queue]) -> tuple[Lanes, Queue]:
        lanes, queue = carry
        point, busy = ask(lanes, queue, jobs), queue.job < jobs.count
        if isinstance(solver, JaxScipyBFGS):
            best, cost = _whole_searches(solver, program, inputs, point, busy)
            best = cast_like(select(busy, best, lanes.best), lanes.best)
            return lanes._replace(best=best), _record(queue, best, cost)
        if allowance is not None:
            busy &= running_total(busy) <= allowance.calls - (queue.calls - began.calls)
        found, cost = program.evaluate(inputs, point), busy.astype(jnp.int32)
        box, limits, can_wait = inputs.space.box, inputs.limits, allowance is not None
        return tell(solver, lanes, queue, jobs, box, limits, point, found, cost, can_wait)

    return lax.while_loop(goes_on, tick, (lanes, queue))
