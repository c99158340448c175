"""Many searches on a fixed number of lanes. A lane whose search ends takes the next start.

A step is split into `ask` (which points) and `tell` (here are their values), so that the host can
stand between the two for a black box. `advance` joins them in a compiled loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import (
    Array,
    as_columns,
    cast_like,
    count_dtype,
    may_hold,
    namespace,
    nearest,
    select,
    while_loop,
)
from jaxms._base.device import Device
from jaxms._base.kernels import materialize, running_total
from jaxms._base.packed import stacking
from jaxms._base.status import SearchStatus
from jaxms._engine.ends import (
    Best,
    Doubt,
    final_status,
    has_had_time,
    has_returned,
    is_crawling,
    tested_for_saddles,
    way_to_go,
    width_of_bottom,
)
from jaxms._objective.evaluation import Evaluation, Inputs
from jaxms._objective.program import Program
from jaxms._space.box import Box
from jaxms._space.constraints import Limits, score_points
from jaxms.local._passes import Pass, step_in_passes
from jaxms.local._protocol import Solver, StepInput, rounding, slack, value_tolerance
from jaxms.local._searches import Homes, Jobs, Solutions

C = TypeVar("C", bound=tuple[Any, ...])  # with a `Queue` in its second place

# A step has gained if by this share of the `slack`.
_A_GAIN = 1e-3


class Lanes(NamedTuple):
    """What each lane remembers of its search. A new search overwrites it, so it needs no reset."""

    solver: Any
    passes: Pass
    point: Array  # (n, lanes) to evaluate next
    best: Best
    calls: Array  # (lanes,)
    milestone: Array  # (lanes,) the best score when the steps were last a power of 2
    first_value: Array  # (lanes,)
    xtol: Array  # (lanes,) see `Solutions`
    doubt: Doubt


class Queue(NamedTuple):
    """How far the pool has come with its jobs."""

    job: Array  # (lanes,) a lane is idle once this is past the last job
    job_steps: Array  # (lanes,) taken in that job
    solutions: Any  # (jobs,) `Solutions`, or those of a fit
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
    searching = solver._init(n, dtype), Pass.empty(n, dtype), empty.x, best, np.int32(0)
    one = Lanes(
        *searching, empty.score, empty.value, empty.xtol, Doubt(empty.value, empty.ftol, np.False_)
    )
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
    starts = nearest(jobs.starts, queue.job)
    return namespace(starts).where(queue.job_steps == 0, starts.T, lanes.point)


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
    """Advance each lane that paid a `cost` in calls. The others keep their state if `can_wait`.

    The box and the limits have a last axis: of 1, or with an entry for each lane.
    """
    xp = namespace(point)
    first = queue.job_steps == 0
    radius, cutoff, to_beat = (nearest(part, queue.job) for part in jobs[1:4])
    if len(limits.lower):
        limits = limits.near(point, found.constraint_jacobian, box)
    begins = first | lanes.doubt.begins
    trial = StepInput(point, found, begins, radius, cutoff, to_beat, limits)
    state, passes, info = step_in_passes(solver, lanes.solver, lanes.passes, trial, box)

    score, violation = score_points(found.value, found.constraints.T, limits.by_row())
    old, start = lanes.best, nearest(jobs.starts, queue.job).T
    doubt = Doubt(xp.where(first, np.nan, lanes.doubt.score), lanes.doubt.ftol, first & False)
    # Within rounding, the solver's iterate is nearer to the minimum than a lucky trial.
    better = (score < old.score) | (info.accepted & (score <= old.score + rounding(old.score)))
    better &= ~doubt.is_unmoved_by(score)
    best = select(first | better, Best(box.wrap(point), found.value, violation, score), old)
    first_value = xp.where(first, found.value, lanes.first_value)
    # A sum of squares has a zero of its own.
    own = slack(info.value, np.inf if solver._needs_factor else abs(first_value - info.value))
    felt = value_tolerance(best.value, info.ftol + _A_GAIN * own)
    way = way_to_go(old, best, start, first_value, box)
    xtol = xp.where(first, 0, xp.where(abs(old.value - best.value) > felt, way, lanes.xtol))
    began_at_bottom = ~first & (abs(first_value - best.value) <= felt)
    if may_hold(began_at_bottom):
        width = width_of_bottom(best, point, found.value, felt, box)
        xtol = xp.where(began_at_bottom, xp.fmax(xtol, width), xtol)

    steps, gain = queue.job_steps + 1, lanes.milestone - best.score
    at_milestone = steps & (steps - 1) == 0
    status, ftol = info.status, info.ftol
    crawls = at_milestone & has_had_time(best, steps)
    if may_hold(crawls):
        crawls &= (status == SearchStatus.UNFINISHED) & is_crawling(best, gain, to_beat)
        status, ftol = select(crawls, (SearchStatus.OUTCLASSED, gain), (status, ftol))
    info = info._replace(status=status, ftol=ftol + own)
    milestone = xp.where(at_milestone, best.score, lanes.milestone)
    out_of_steps = steps >= solver._step_limit(len(point))
    if may_hold(out_of_steps | lanes.doubt.begins | (status != SearchStatus.UNFINISHED)):
        info = info._replace(status=final_status(info, best.score, out_of_steps))
        if not solver._hides_calls:
            is_hurried, may_go_on = xp.less(to_beat, np.inf), ~out_of_steps
            doubt, info = tested_for_saddles(
                doubt, info, best, start, found.gradient, may_go_on, is_hurried, box
            )
    status = info.status
    if jobs.homes is not None:
        home = Homes(nearest(jobs.homes.data, queue.job))
        returns = has_returned(best, home, start, to_beat, box) & xp.isnan(doubt.score)
        returns &= status == SearchStatus.UNFINISHED
        status = xp.where(returns, SearchStatus.RETURNED, status)
    status = materialize(status.astype(point.dtype))
    calls = xp.where(first, 0, lanes.calls) + cost
    searching = state, passes, info.point, best, calls, milestone
    new = cast_like(Lanes(*searching, first_value, xtol, doubt), lanes)
    fields = best._replace(x=best.x.T)._asdict() | {"ftol": info.ftol, "xtol": xtol}
    solutions = Solutions.of(point.dtype, **fields, status=status, calls=calls)
    queue = recorded(queue, solutions, status != SearchStatus.UNFINISHED, cost)
    return select(cost > 0, new, lanes) if can_wait else new, queue


def recorded(queue: Queue, solutions: Solutions, ended: Array, cost: Array) -> Queue:
    """Store each moving lane's best point, and give new jobs to the lanes that have ended."""
    xp = namespace(cost)
    moved = cost > 0
    stored = queue.solutions.put(xp.where(moved, queue.job, len(queue.solutions)), solutions)
    new = Queue(
        queue.job, queue.job_steps + moved, stored, queue.calls + cost.sum(), queue.steps + 1
    )
    return cast_like(reassigned(new, ended & moved) if may_hold(ended & moved) else new, queue)


def reassigned(queue: Queue, lanes: Array) -> Queue:
    """With the next jobs in these lanes."""
    xp = namespace(lanes)
    job = xp.where(lanes, queue.job.max() + running_total(lanes), queue.job)
    return queue._replace(job=job, job_steps=xp.where(lanes, 0, queue.job_steps))


def evaluate_lanes(
    program: Program,
    solver: Solver,
    axes: Any,
    inputs: Inputs,
    state: Any,
    points: Array,
) -> tuple[Any, Array, Evaluation, Array]:
    """`solver._evaluate` in every lane. `axes` is 0 for each input that differs by lane."""

    def evaluate(inputs: Inputs, state: Any, point: Array) -> tuple[Any, ...]:
        box = inputs.space.box
        return solver._evaluate(state, point, lambda x: program.evaluate(inputs, box.wrap(x)), box)

    with jax.named_scope("search_step"):
        return jax.vmap(evaluate, (axes, -1, -1), -1)(inputs, state, points)


def step(
    program: Program,
    solver: Solver,
    inputs: Inputs,
    axes: Any,
    jobs: Jobs,
    lanes: Lanes,
    queue: Queue,
    moves: Array,
    can_wait: bool,
) -> tuple[Lanes, Queue]:
    """One evaluation in every lane. `axes` is None if all have the same inputs."""

    def lanes_last(axis: int | None, leaf: Array) -> Array:
        return leaf if leaf is None else leaf[:, None] if axis is None else leaf.T

    # Each array that crosses to the device costs as much as a cheap call does.
    state = lanes.solver if solver._hides_calls else None
    evaluate = program.called(evaluate_lanes, solver, axes)
    state, point, found, calls = evaluate(inputs, state, ask(lanes, queue, jobs))
    if solver._hides_calls:
        lanes = lanes._replace(solver=cast_like(state, lanes.solver))
    if axes is None:
        box, limits = as_columns((inputs.space.box, inputs.limits))
    else:
        box = Box(*map(lanes_last, axes.space.box, inputs.space.box))
        limits = Limits(*map(lanes_last, axes.limits, inputs.limits))
    cost = (moves * calls).astype(np.int32)
    return tell(solver, lanes, queue, jobs, box, limits, point, found, cost, can_wait)


def repeat(
    goes_on: Callable[[C], Array],
    step: Callable[[C], C],
    carry: C,
    device: Device,
    xp: Any,
    lanes: int,
) -> C:
    """A `while` loop. On a GPU it may take a few more steps, which must then change nothing."""
    if device.steps_a_wait == 1 or xp is np:
        return while_loop(goes_on, step, carry, xp)
    # It also copies each array of the carry that a step reads and replaces, with a kernel each.
    pack, unpack = stacking(jax.tree.map(jnp.asarray, carry), lanes)
    stretch = functools.partial(
        lax.fori_loop, 0, device.steps_a_wait, lambda _, c: pack(step(unpack(c)))
    )
    return unpack(lax.while_loop(lambda c: goes_on(unpack(c)), stretch, pack(carry)))


def with_unmoved_lanes(old: tuple[Lanes, Queue], new: tuple[Lanes, Queue]) -> Lanes:
    """The new lanes of all pools, but the old state where a lane has taken no step."""
    moved = (old[1].job != new[1].job) | (old[1].job_steps != new[1].job_steps)

    def either(before: Array, after: Array) -> Array:
        return np.where(np.expand_dims(moved, tuple(range(1, after.ndim - 1))), after, before)

    return jax.tree.map(either, old[0], new[0])


def advance(
    program: Program,
    solver: Solver,
    device: Device,
    inputs: Inputs,
    jobs: Jobs,
    lanes: Lanes,
    queue: Queue,
    budget: Budget | None = None,
) -> tuple[Lanes, Queue]:
    """Run until the jobs are done, or until the budget is used up.

    A busy lane that the budget cannot pay for loses its state: see `with_unmoved_lanes`. Keeping it
    in every step would double a CPU's time to compile, and add half to that of the step.
    """
    began, xp = queue, namespace(inputs, jobs, lanes, queue, budget)
    can_wait = budget is not None and xp is not np and device.steps_a_wait > 1  # see `repeat`

    def moves(queue: Queue) -> Array:
        busy = queue.job < jobs.count
        if budget is None:
            return busy
        busy &= running_total(busy) <= budget.calls - (queue.calls - began.calls)
        return busy & (queue.solutions.score.min() > budget.target)

    def goes_on(carry: tuple[Lanes, Queue, Array]) -> Array:
        in_time = True if budget is None else carry[1].steps - began.steps < budget.steps
        return carry[2].any() & in_time

    def one_step(carry: tuple[Lanes, Queue, Array]) -> tuple[Lanes, Queue, Array]:
        lanes, queue = step(program, solver, inputs, None, jobs, *carry, can_wait)
        return lanes, queue, moves(queue)

    return repeat(goes_on, one_step, (lanes, queue, moves(queue)), device, xp, len(queue.job))[:2]
