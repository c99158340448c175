"""The first step of a round: carry out the plan. Only this step depends on the objective."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxms._arrays import Array, namespace
from jaxms._constraint import score_points
from jaxms._mesh import collect, deal, device_count, on_each_device, replicate, split
from jaxms._methods.protocol import Plan
from jaxms._objective.evaluation import Inputs
from jaxms._objective.program import Program
from jaxms._run.state import Caps, Crew, Tally, shares
from jaxms.local._pool import Allowance, Ends, Jobs, Lanes, Queue, advance


class Report(NamedTuple):
    """What a driver needs to know after some work."""

    complete: Array
    halted: Array  # by max_evals or the target
    ticks: Array
    calls: Array


def screened_jobs(plan: Plan, probed: Array) -> Jobs:
    """The plan's jobs, each starting from the best of its tries if it has any."""
    if plan.tries.shape[1] == 0:
        return plan.jobs
    xp = namespace(plan, probed)
    scores = xp.where(plan.tries >= 0, probed[plan.tries, 2], xp.inf)
    chosen = xp.take_along_axis(plan.tries, scores.argmin(axis=1)[:, None], axis=1)
    return plan.jobs._replace(
        starts=xp.where(chosen >= 0, plan.probes[chosen[:, 0]], plan.jobs.starts)
    )


def lowest_score(tally: Tally) -> Array:
    """The best score of the run so far."""
    xp = namespace(tally)
    scores = [tally.probed[:, 2], Ends.unpack(tally.queue.ends).score, tally.best_before]
    return xp.concatenate([xp.ravel(s) for s in (*scores, Ends.unpack(tally.aside).score)]).min()


def probe_batch(program: Program, crew: Crew, inputs: Inputs, points: Array) -> Array:
    """Rows of value, violation and score."""

    def evaluate(points: Array, inputs: Inputs) -> Array:
        value, constraints = program.values(inputs, points)
        score, violation = score_points(value, constraints, inputs.limits)
        return jnp.stack([value, violation, score], axis=1)

    dealt = deal(points, device_count(crew.mesh))
    rows = on_each_device(crew.mesh, evaluate, dealt, inputs)
    return collect(replicate(rows, crew.mesh), len(points))


def deal_jobs(jobs: Jobs, devices: int) -> Jobs:
    return Jobs._make([*(deal(part, devices) for part in jobs[:3]), shares(jobs.count, devices)])


def _probe(
    program: Program, crew: Crew, inputs: Inputs, plan: Plan, tally: Tally, caps: Caps, ticks: Array
) -> tuple[Tally, Array]:
    width = crew.probe_lanes * device_count(crew.mesh)
    last = jnp.minimum(plan.n_probes, caps.max_evals - tally.calls() + tally.n_probed)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        probed, done, used = carry
        lowest = jnp.minimum(probed[:, 2].min(), tally.best_before)
        return (done < last) & (used < ticks) & (lowest > caps.target)

    def batch(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        probed, done, used = carry
        index = done + jnp.arange(width, dtype=done.dtype)
        rows = probe_batch(program, crew, inputs, plan.probes[jnp.minimum(index, last - 1)])
        probed = probed.at[jnp.where(index < last, index, len(probed))].set(rows, mode="drop")
        return probed, jnp.minimum(done + width, last).astype(done.dtype), used + 1

    probed, done, used = lax.while_loop(goes_on, batch, (tally.probed, tally.n_probed, 0 * ticks))
    return tally._replace(probed=probed, n_probed=done), used


def _allowances(crew: Crew, jobs: Jobs, tally: Tally, caps: Caps, ticks: Array) -> Allowance:
    left = caps.max_evals - tally.calls()
    if crew.mesh is None:
        return Allowance(ticks[None], left[None], caps.target[None])
    # Devices do not talk while they work. So they take only as many ticks as are sure to be paid
    # for, and leave the target to the end of the round: where a run stops is then repeatable.
    busy = (tally.queue.job < jobs.count[:, None]).sum(axis=1, dtype=left.dtype)
    ticks = jnp.clip(left // jnp.maximum(busy.sum(), 1), 1, ticks)
    calls = left - (jnp.cumsum(busy) - busy)
    return Allowance(
        jnp.full_like(busy, ticks), calls, jnp.full(len(busy), -jnp.inf, jobs.reach.dtype)
    )


def work(
    program: Program,
    crew: Crew,
    inputs: Inputs,
    plan: Plan,
    tally: Tally,
    lanes: Lanes,
    caps: Caps,
    ticks: Array,
) -> tuple[Tally, Lanes, Array]:
    """Go on with the plan for at most `ticks` batches of evaluations. Also gives a `Report`."""
    used, mesh = 0 * ticks, crew.mesh
    if len(plan.probes):
        tally, used = _probe(program, crew, inputs, plan, tally, caps, ticks)
    reached = jnp.min(tally.probed[:, 2], initial=tally.best_before) <= caps.target
    ticks = jnp.where((tally.n_probed >= plan.n_probes) & ~reached, ticks - used, 0)
    jobs = deal_jobs(screened_jobs(plan, tally.probed), device_count(mesh))

    def search(own: tuple[Any, ...], inputs: Inputs) -> tuple[Lanes, Queue]:
        return advance(program, crew.solver, inputs, *own)

    own = jobs, lanes, tally.queue, _allowances(crew, jobs, tally, caps, ticks)
    lanes, queue = on_each_device(mesh, search, own, inputs)
    used += (queue.ticks - tally.queue.ticks).max()
    tally = tally._replace(queue=queue)
    if mesh is None:
        reached |= lanes.best.score.min() <= caps.target
    halted = reached | (tally.calls() >= caps.max_evals)
    report = jnp.stack(Report(tally.is_complete(plan), halted, used, tally.calls()))
    return tally.placed(mesh), split(lanes, mesh), replicate(report, mesh)
