"""The second half of a round: record what was found, let the method learn, and plan the next.

It never calls the objective, so it is compiled once for all problems of one shape.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxms._base.arrays import Array, cast_like, own_numerics, select
from jaxms._base.compat import knows_compiler_option
from jaxms._base.mesh import collect, device_count, replicate
from jaxms._base.status import SearchStatus, Status
from jaxms._engine.minima import add_minima
from jaxms._engine.record import Counts, Record, add_round, add_searches
from jaxms._engine.run_plan import screened_jobs
from jaxms._engine.state import OuterState, RoundState, Setup, init_round
from jaxms._methods.protocol import Outcome, Plan, empty_plan
from jaxms._space.box import Box
from jaxms.local._searches import Solutions

_LIGHTER: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}


@functools.partial(jax.jit, static_argnums=0)
@own_numerics
def update(
    setup: Setup, box: Box, x0: Array, outer: OuterState, round: RoundState
) -> tuple[OuterState, RoundState]:
    """Close the round. If it is not complete, only the record that comes back is of use."""
    method, mesh = setup.method, setup.pool.mesh
    round = replicate(round, mesh)
    complete = round.is_complete(outer.plan)
    plan = outer.plan._replace(jobs=screened_jobs(outer.plan, round.probed))
    ends = round.queue.solutions.map(lambda rows: collect(rows, len(plan.uniform)))
    record = _record(setup, outer.record, plan, round, ends, complete, box)

    learned = method._update(outer.method, Outcome(plan, round.probed.score, ends), box)
    state, plan, status = method._plan(learned, box, mesh)
    x0_done, x0_planned = outer.x0_done + complete * outer.x0_planned, outer.x0_planned
    if len(x0):
        given, waiting = plan_starts(setup, x0, x0_done), x0_done < len(x0)
        state, plan = select(waiting, (learned, given), (state, plan))
        status, x0_planned = jnp.where(waiting, Status.RUNNING, status), given.jobs.count

    status = jnp.where(complete, status, Status.RUNNING)
    outer = cast_like(OuterState(plan, state, record, x0_done, x0_planned, status), outer)
    return replicate(outer, mesh), cast_like(init_round(setup, record), round).placed(mesh)


@functools.lru_cache(maxsize=64)
def compiled_update(setup: Setup) -> Any:
    """`update` for a direct call.

    Its many small kernels are most of a first call's compiling, and gain little from optimising.
    """
    options = None
    if setup.pool.on_cpu:
        options = {k: value for k, value in _LIGHTER.items() if knows_compiler_option(k, value)}
    return jax.jit(functools.partial(update, setup), compiler_options=options)


def plan_starts(setup: Setup, starts: Array, done: Array) -> Plan:
    """Searches from given starts, as many of those after the first `done` as a round holds."""
    sizes = setup.method._sizes()
    plan = empty_plan(sizes, setup.n, setup.dtype)
    count = jnp.clip(len(starts) - done, 0, sizes.searches)
    starts = starts.at[done + jnp.arange(sizes.searches)].get(mode="clip")
    return plan._replace(jobs=plan.jobs._replace(starts=starts, count=count))


def _record(
    setup: Setup,
    old: Record,
    plan: Plan,
    round: RoundState,
    ends: Solutions,
    complete: Array,
    box: Box,
) -> Record:
    pool, probes = setup.pool, Solutions.of(setup.dtype, x=plan.probes, **round.probed.fields())
    parts = old.best[None], ends, probes, round.off_path[None]
    candidates = Solutions(jnp.concatenate([part.data for part in parts]))
    best = candidates[jnp.argmin(candidates.score)]
    # With no finite value anywhere, the answer is still a point in the box.
    best = best.replace(x=box.clip(best.x))

    searching = round.queue.calls.sum()
    idle = jnp.maximum(round.queue.steps.sum() * pool.lanes - searching, 0)
    idle += -round.n_probed % (pool.probe_lanes * device_count(pool.mesh))
    is_round = (plan.is_round | ~complete) & (round.calls() > old.counts.calls)
    added = Counts.of(
        old.counts.data.dtype,
        calls=round.n_probed + searching,
        gradients=searching - round.plain_calls,
        idle=idle * pool.computes_idle_lanes,
        rounds=is_round,
        searches=(ends.calls > 0).sum(),
        uniform_searches=(plan.uniform & (ends.status == SearchStatus.CONVERGED)).sum(),
    )
    record = old._replace(
        best=best,
        searches=add_searches(old.searches, plan.jobs.starts, ends, best.score),
        minima=add_minima(old.minima, ends, plan.uniform, best.score, box),
        counts=Counts(old.counts.data + added.data),
    )
    return add_round(record, is_round)
