"""The first half of a round: carry out the plan. Only this half depends on the objective."""

import functools
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import (
    Array,
    concatenate,
    namespace,
    nearest,
    own_numerics,
    take,
    while_loop,
)
from jaxms._base.compat import lighter_compiling
from jaxms._base.cores import cores_per_device, side_by_side
from jaxms._base.mesh import collect, deal, device_count, on_each_device, replicate, split, to_numpy
from jaxms._engine.pool import Budget, Lanes, Queue, advance
from jaxms._engine.state import PoolConfig, RoundInfo, RoundState, Stage, StopAt, shares
from jaxms._methods.protocol import Plan
from jaxms._objective.evaluation import Inputs
from jaxms._objective.program import Program
from jaxms._space.constraints import Ratings
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import Jobs


def screened_jobs(plan: Plan, probed: Ratings) -> Jobs:
    """The plan's jobs, each starting from the best of its tries if it has any."""
    if plan.tries is None:
        return plan.jobs
    points, score = plan.probes, probed.score
    xp = namespace(score, plan.tries.data)
    first, count = plan.tries.first[:, None], plan.tries.count[:, None]
    # NumPy can see how long the longest stretch is.
    place = first + np.arange(count.max(initial=1)) if xp is np else np.arange(len(probed))
    score = nearest(score, place) if xp is np else score
    # A probe that ties with the best minimum is that minimum again, by some symmetry.
    best = plan.jobs.best[:, None]
    tolerance = value_tolerance(best, 0)
    is_tied = xp.isfinite(best) & (xp.abs(score - best) <= tolerance)
    scores = xp.where((place >= first) & (place < first + count) & ~is_tied, score, xp.inf)
    chosen = scores.argmin(axis=1)
    chosen = first[:, 0] + chosen if xp is np else xp.maximum(chosen, first[:, 0])
    starts = xp.where(count > 0, nearest(points, chosen), plan.jobs.starts)
    return plan.jobs._replace(starts=starts)


def probe_batch(program: Program, pool: PoolConfig, inputs: Inputs, points: Array) -> Ratings:
    def evaluate(points: Array, inputs: Inputs) -> Ratings:
        return jax.vmap(functools.partial(program.rate, inputs))(points)

    dealt = deal(points, device_count(pool.mesh))
    found = replicate(on_each_device(pool.mesh, evaluate, dealt, inputs), pool.mesh)
    return found.map(lambda rows: collect(rows, len(points)))


def deal_jobs(jobs: Jobs, devices: int) -> Jobs:
    dealt = jax.tree.map(lambda rows: deal(rows, devices), jobs._replace(count=None))
    return dealt._replace(count=shares(jobs.count, devices))


def _probe_batches(program: Program, pool: PoolConfig, inputs: Inputs, points: Array) -> Ratings:
    """Threads take a batch each."""
    rate = functools.partial(program.called(probe_batch, pool), inputs)
    if not pool.threads:
        return rate(points)
    batches = np.split(points, len(points) // pool.probe_lanes)
    tasks = [functools.partial(rate, batch) for batch in batches]
    return functools.reduce(concatenate, side_by_side(tasks, cores_per_device()))


def _probe(
    program: Program,
    pool: PoolConfig,
    inputs: Inputs,
    plan: Plan,
    round: RoundState,
    stop_at: StopAt,
    steps: Array,
) -> tuple[RoundState, Array]:
    xp = namespace(round.n_probed)
    width = pool.probe_lanes * pool.count
    last = xp.minimum(plan.n_probes, stop_at.max_evals - round.calls() + round.n_probed)

    def goes_on(carry: tuple[Any, Array, Array]) -> Array:
        probed, done, used = carry
        lowest = xp.minimum(probed.score.min(), round.best_before)
        return (done < last) & (used < steps) & (lowest > stop_at.target)

    def batch(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        known, done, used = carry
        index = done + xp.arange(width, dtype=done.dtype)
        if pool.threads:  # no batch is all padding
            index = index[: last - done + (done - last) % pool.probe_lanes]
        found = _probe_batches(program, pool, inputs, plan.probes[xp.minimum(index, last - 1)])
        known = known.put(xp.where(index < last, index, len(plan.probes)), found)
        return known, xp.minimum(done + width, last).astype(done.dtype), used + 1

    start = round.probed, round.n_probed, 0 * steps
    probed, done, used = while_loop(goes_on, batch, start, xp)
    return round._replace(probed=probed, n_probed=done), used


def _budgets(
    pool: PoolConfig, jobs: Jobs, round: RoundState, stop_at: StopAt, steps: Array
) -> Budget:
    xp, left = namespace(round), stop_at.max_evals - round.calls()
    # Only as many steps as all lanes are sure to be paid for, so that a step which some must sit
    # out is taken alone.
    busy = (round.queue.job < jobs.count[:, None]).sum(axis=1, dtype=left.dtype)
    steps = xp.clip(left // xp.maximum(busy.sum(), 1), 1, steps)
    if pool.count == 1:
        return Budget(steps[None], left[None], stop_at.target[None])
    # Pools do not talk while they work, so they leave the target to the end of the round: where a
    # run stops is then repeatable.
    calls = xp.minimum(left - (xp.cumsum(busy) - busy), steps * busy)
    never = xp.full(len(busy), -np.inf, jobs.radius.dtype)
    return Budget(xp.full_like(busy, steps), calls, never)


def advance_on_devices(
    program: Program, pool: PoolConfig, inputs: Inputs, own: tuple[Jobs, Lanes, Queue, Budget]
) -> tuple[Lanes, Queue]:
    search = functools.partial(advance, program, pool.solver, pool.device)
    return on_each_device(pool.mesh, lambda own, inputs: search(inputs, *own), own, inputs)


def _advance_pools(
    program: Program, pool: PoolConfig, inputs: Inputs, own: tuple[Jobs, Lanes, Queue, Budget]
) -> tuple[Lanes, Queue]:
    """Each on its device, or in threads: XLA would run a compiled loop on one core."""
    if pool.threads:
        search = own_numerics(functools.partial(advance, program, pool.solver, pool.device))
        if pool.stage > Stage.OBJECTIVE:
            search = program.compiled(advance, pool.solver, pool.device)
        tasks = [functools.partial(search, inputs, *take(own, i)) for i in range(pool.threads)]
        found = side_by_side(tasks, cores_per_device())
        return jax.tree.map(lambda *parts: np.stack(parts), *found)
    if pool.stage != Stage.POOL:
        return advance_on_devices(program, pool, inputs, own)
    options = lighter_compiling() if pool.device.is_cpu else None
    search = program.compiled(advance_on_devices, pool, options=options)
    lanes, queue = search(inputs, split(own, pool.mesh))
    return lanes, to_numpy(queue)


@own_numerics
def run_plan(
    program: Program,
    pool: PoolConfig,
    inputs: Inputs,
    plan: Plan,
    round: RoundState,
    lanes: Lanes,
    stop_at: StopAt,
    steps: Array,
) -> tuple[RoundState, Lanes, RoundInfo]:
    """Go on with the plan for at most `steps` batches of evaluations."""
    xp = namespace(round.n_probed)
    used, mesh = 0 * steps, pool.round_mesh
    if len(plan.probes):
        round, used = _probe(program, pool, inputs, plan, round, stop_at, steps)
    reached = xp.min(round.probed.score, initial=round.best_before) <= stop_at.target
    steps = xp.where((round.n_probed >= plan.n_probes) & ~reached, steps - used, 0)
    jobs = deal_jobs(screened_jobs(plan, round.probed), pool.count)
    own = jobs, lanes, round.queue, _budgets(pool, jobs, round, stop_at, steps)
    lanes, queue = _advance_pools(program, pool, inputs, own)
    used += (queue.steps - round.queue.steps).max()
    round = round._replace(queue=queue)
    if pool.count == 1:
        reached |= queue.solutions.score.min() <= stop_at.target
    info = RoundInfo.of(
        steps.dtype,
        complete=round.is_complete(plan),
        halted=reached | (round.calls() >= stop_at.max_evals),
        steps=used,
        calls=round.calls(),
    )
    return round.placed(mesh), split(lanes, mesh), replicate(info, mesh)
