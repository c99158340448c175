"""Many searches on a fixed number of lanes. A lane whose search ends takes the next start.

A step is split into `ask` (which points) and `tell` (here are their values), so that the host can
stand between the two for a black box. `advance` joins them in a compiled loop.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import (
    Array,
    cast_like,
    count_dtype,
    materialize,
    namespace,
    running_total,
    select,
)
from jaxms._base.status import SearchStatus
from jaxms._objective.evaluation import Evaluation, Inputs
from jaxms._objective.program import Program
from jaxms._space.box import Box
from jaxms._space.constraints import Limits, infeasible_floor, score_points
from jaxms.local._passes import Pass, step_in_passes
from jaxms.local._protocol import Solver, StepInfo, StepInput, rounding, value_tolerance
from jaxms.local._searches import Jobs, Solutions


class Best(NamedTuple):
    """The best point that each lane's search has seen."""

    x: Array  # (n, lanes)
    value: Array
    violation: Array
    score: Array


class Lanes(NamedTuple):
    """What each lane remembers of its search. A new search overwrites it, so it needs no reset."""

    solver: Any
    passes: Pass
    point: Array  # (n, lanes) to evaluate next
    best: Best
    calls: Array  # (lanes,)


class Queue(NamedTuple):
    """How far the pool has come with its jobs."""

    job: Array  # (lanes,) a lane is idle once this is past the last job
    job_steps: Array  # (lanes,) taken in that job
    solutions: Solutions  # (jobs,)
    calls: Array  # ()
    steps: Array  # () of the whole pool


class Budget(NamedTuple):
    """Where a pool must pause. Pausing and going on gives the same ends as never pausing."""

    steps: Array
    calls: Array
    target: Array


def init_lanes(solver: Solver, lanes: int, n: int, dtype: np.dtype) -> Lanes:
    empty = Solutions.empty((), dtype, n)
    best = Best(empty.x, empty.value, empty.violation, empty.score)
    one = Lanes(solver._init(n, dtype), Pass.empty(n, dtype), empty.x, best, np.int32(0))
    return jax.tree.map(lambda a: np.broadcast_to(a[..., None], (*a.shape, lanes)), one)


def init_queue(lanes: int, jobs: int, n: int, dtype: np.dtype) -> Queue:
    zero = np.zeros((), count_dtype())
    job = np.arange(lanes, dtype=np.int32)
    return Queue(job, 0 * job, Solutions.empty((jobs,), dtype, n), zero, zero)


def init_pool(solver: Solver, lanes: int, jobs: Jobs) -> tuple[Lanes, Queue]:
    (count, n), dtype = jobs.starts.shape, jobs.starts.dtype
    return init_lanes(solver, lanes, n, dtype), init_queue(lanes, count, n, dtype)


def ask(lanes: Lanes, queue: Queue, jobs: Jobs) -> Array:
    """The points to evaluate, lanes last. An idle lane holds a start, which is inside the box."""
    xp = namespace(lanes, queue, jobs)
    starts = xp.take(jobs.starts, queue.job, axis=0, mode="clip")
    return xp.where(queue.job_steps == 0, starts.T, lanes.point)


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
    first = queue.job_steps == 0
    radius, cutoff = (part.at[queue.job].get(mode="clip") for part in (jobs.radius, jobs.cutoff))
    trial = StepInput(point, found, first, radius, cutoff, None, limits)  # type: ignore[arg-type]
    state, passes, info = step_in_passes(solver, lanes.solver, lanes.passes, trial, box)

    score, violation = score_points(found.value, found.constraints.T, limits)
    old = lanes.best
    # Within rounding, the solver's iterate is nearer to the minimum than a lucky trial.
    better = (score < old.score) | (info.accepted & (score <= old.score + rounding(old.score)))
    best = select(first | better, Best(point, found.value, violation, score), old)
    status = _final_status(info, best.score, queue.job_steps + 1 >= solver._step_limit(len(point)))
    status = materialize(status.astype(point.dtype))
    calls = jnp.where(first, 0, lanes.calls) + cost
    new = cast_like(Lanes(state, passes, info.point, best, calls), lanes)
    fields = best._replace(x=best.x.T)._asdict()
    solutions = Solutions.of(point.dtype, **fields, ftol=info.ftol, status=status, calls=calls)
    queue = _record(queue, solutions, status != SearchStatus.UNFINISHED, cost)
    return select(cost > 0, new, lanes) if can_wait else new, queue


def _final_status(info: StepInfo, lowest: Array, out_of_steps: Array) -> Array:
    # A search that passed a lower point than it ended at has not found that point's minimum.
    strayed = info.value - lowest > value_tolerance(lowest, info.ftol)
    status = jnp.where(
        (info.status == SearchStatus.CONVERGED) & strayed, SearchStatus.STALLED, info.status
    )
    unfinished = status == SearchStatus.UNFINISHED
    status = jnp.where(unfinished & out_of_steps, SearchStatus.MAX_STEPS, status)
    infeasible = jnp.isfinite(lowest) & (lowest > infeasible_floor(lowest.dtype))
    has_ended = ~unfinished | out_of_steps
    return jnp.where(has_ended & infeasible, SearchStatus.INFEASIBLE, status)


def _record(queue: Queue, solutions: Solutions, ended: Array, cost: Array) -> Queue:
    """Store each moving lane's best point, and give new jobs to the lanes that have ended."""
    moved = cost > 0
    stored = queue.solutions.put(jnp.where(moved, queue.job, len(queue.solutions)), solutions)
    ended &= moved
    job = jnp.where(ended, queue.job.max() + running_total(ended), queue.job)
    job_steps = jnp.where(ended, 0, queue.job_steps + moved)
    new = Queue(job, job_steps, stored, queue.calls + cost.sum(), queue.steps + 1)
    return cast_like(new, queue)


def advance(
    program: Program,
    solver: Solver,
    inputs: Inputs,
    jobs: Jobs,
    lanes: Lanes,
    queue: Queue,
    budget: Budget | None = None,
) -> tuple[Lanes, Queue]:
    """Run until the jobs are done, or until the budget is used up."""
    began, box, evaluate = queue, inputs.space.box, functools.partial(program.evaluate, inputs)

    def goes_on(carry: tuple[Lanes, Queue]) -> Array:
        lanes, queue = carry
        busy = queue.job.min() < jobs.count
        if budget is None:
            return busy
        return (
            busy
            & (queue.steps - began.steps < budget.steps)
            & (queue.calls - began.calls < budget.calls)
            & (lanes.best.score.min() > budget.target)
        )

    def step(carry: tuple[Lanes, Queue]) -> tuple[Lanes, Queue]:
        lanes, queue = carry
        busy = queue.job < jobs.count
        if budget is not None:
            busy &= running_total(busy) <= budget.calls - (queue.calls - began.calls)
        point = ask(lanes, queue, jobs)
        state, point, found, calls = solver._evaluate(lanes.solver, point, evaluate, box)
        lanes = lanes._replace(solver=cast_like(state, lanes.solver))
        answer = point, found, (busy * calls).astype(jnp.int32)
        return tell(solver, lanes, queue, jobs, box, inputs.limits, *answer, budget is not None)

    return lax.while_loop(goes_on, step, (lanes, queue))
