"""The second half of a round: record what was found, let the method learn, and plan the next.

It never calls the objective, so if it is compiled, that is once for all problems of one shape.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._base.arrays import Array, cast_like, either, namespace, nearest, own_numerics
from jaxms._base.compat import lighter_compiling, without_autotuning
from jaxms._base.mesh import collect, device_count, replicate
from jaxms._base.status import SearchStatus, Status
from jaxms._engine.minima import add_minima
from jaxms._engine.record import Counts, Record, add_round, add_searches
from jaxms._engine.run_plan import screened_jobs
from jaxms._engine.state import OuterState, RoundState, Setup, Stage, init_round
from jaxms._methods.protocol import Outcome, Plan, empty_plan
from jaxms._space.box import Box
from jaxms._space.constraints import Ratings
from jaxms.local._protocol import Solver
from jaxms.local._searches import Solutions

_STARTS_A_SIZE = 16


class Done(NamedTuple):
    """What has been carried out of a plan."""

    probed: Ratings  # (probes,)
    ends: Solutions  # (searches,)
    off_path: Solutions  # () see `RoundState`
    calls: Array
    gradients: Array
    idle: Array
    complete: Array


@own_numerics
def update(
    setup: Setup, box: Box, x0: Array, outer: OuterState, round: RoundState
) -> tuple[OuterState, RoundState]:
    """Close the round, and begin the next."""
    xp = namespace(round.n_probed)
    pool, mesh = setup.pool, setup.pool.round_mesh
    round = replicate(round, mesh)
    searching = round.queue.calls.sum()
    idle = xp.maximum(round.queue.steps.sum() * pool.lanes - searching, 0)
    idle += -round.n_probed % (pool.probe_lanes * device_count(pool.mesh))
    done = Done(
        probed=round.probed,
        ends=round.queue.solutions.map(lambda rows: collect(rows, len(outer.plan.uniform))),
        off_path=round.off_path,
        calls=round.n_probed + searching,
        gradients=searching - round.plain_calls,
        idle=idle * pool.computes_idle_lanes,
        complete=round.is_complete(outer.plan),
    )
    outer = close_round(setup, box, x0, outer, done)
    return replicate(outer, mesh), cast_like(init_round(setup, outer.record), round).placed(mesh)


# Calls of one shape share its trace.
traced_update = jax.jit(update, static_argnums=0)


def close_round(setup: Setup, box: Box, x0: Array, outer: OuterState, done: Done) -> OuterState:
    """If the round is not complete, only the record that comes back is of use."""
    xp = namespace(done.calls)
    method, mesh, complete = setup.method, setup.pool.mesh, done.complete
    plan = outer.plan._replace(jobs=screened_jobs(outer.plan, done.probed))
    learned, independent = method._update(
        outer.method, Outcome(plan, done.probed.score, done.ends), box
    )
    record = _record(outer.record, plan, done, independent, box)

    x0_done = outer.x0_done + complete * outer.x0_planned
    x0_planned = _starts_left(setup, x0, x0_done)
    state, plan, status = either(
        x0_planned > 0,
        lambda: (
            learned,
            plan_starts(setup, x0, x0_done)._replace(probes=plan.probes),
            Status.RUNNING,
        ),
        lambda: method._plan(learned, box, mesh),
    )
    status = xp.where(complete, status, Status.RUNNING)
    return cast_like(OuterState(plan, state, record, x0_done, x0_planned, status), outer)


def direct_update(setup: Setup) -> Any:
    """`update` for a direct call. Compiled, it is the same for every solver."""
    if setup.pool.stage < Stage.ENGINE:
        return functools.partial(update, setup)
    return _compiled_update(replace(setup, pool=replace(setup.pool, solver=Solver())))


@functools.lru_cache(maxsize=64)
def _compiled_update(setup: Setup) -> Any:
    options = lighter_compiling() if setup.pool.device.is_cpu else without_autotuning()
    return jax.jit(functools.partial(traced_update, setup), compiler_options=options)


def padded_starts(starts: Array) -> Array:
    """With rows of NaN up to a round number, so that a few starts or none share one program."""
    missing = -len(starts) % _STARTS_A_SIZE if len(starts) else _STARTS_A_SIZE
    return namespace(starts).pad(starts, ((0, missing), (0, 0)), constant_values=np.nan)


def _starts_left(setup: Setup, starts: Array, done: Array) -> Array:
    xp = namespace(starts, done)
    return xp.clip(xp.isfinite(starts[:, 0]).sum() - done, 0, setup.method._sizes().searches)


def plan_starts(setup: Setup, starts: Array, done: Array) -> Plan:
    """Searches from given starts, as many of those after the first `done` as a round holds."""
    xp = namespace(starts, done)
    sizes = setup.method._sizes()
    plan = empty_plan(sizes, setup.n, setup.dtype)
    count = _starts_left(setup, starts, done)
    starts = nearest(starts, done + xp.minimum(xp.arange(sizes.searches), count - 1))
    return plan._replace(jobs=plan.jobs._replace(starts=starts, count=count))


def _record(old: Record, plan: Plan, done: Done, independent: Array, box: Box) -> Record:
    xp = namespace(done.calls)
    ends, parts = done.ends, [old.best[None], done.ends, done.off_path[None]]
    if len(plan.probes):
        lowest = xp.argmin(done.probed.score)[None]
        parts.insert(
            2, Solutions.of(ends.data.dtype, x=plan.probes[lowest], **done.probed[lowest].fields())
        )
    candidates = Solutions(xp.concatenate([part.data for part in parts]))
    best = candidates[xp.argmin(candidates.score)]
    # With no finite value anywhere, the answer is still a point in the box.
    best = best.replace(x=box.clip(best.x))

    is_round = (plan.is_round | ~done.complete) & (done.calls > 0)
    more = Counts.of(
        old.counts.data.dtype,
        calls=done.calls,
        gradients=done.gradients,
        idle=done.idle,
        rounds=is_round,
        searches=(ends.calls > 0).sum(),
        uniform_searches=(plan.uniform & (ends.status == SearchStatus.CONVERGED)).sum(),
    )
    record = old._replace(
        best=best,
        searches=add_searches(old.searches, plan.jobs.starts, ends, best.score),
        minima=add_minima(old.minima, ends, plan.uniform, independent, best.score, box),
        counts=Counts(old.counts.data + more.data),
    )
    return add_round(record, is_round)
