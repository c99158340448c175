"""The driver under `jit`, `vmap` and `grad`: the whole run as one compiled loop."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, cast_like
from jaxms._base.status import Status
from jaxms._engine.record import Record
from jaxms._engine.run_plan import run_plan
from jaxms._engine.state import RoundInfo, RunState, Setup, StopAt, init_run
from jaxms._engine.update import update
from jaxms._objective.evaluation import Inputs
from jaxms._objective.implicit import with_derivatives
from jaxms._objective.program import Program
from jaxms._results.build import flat_result, in_users_terms
from jaxms._results.covariance import as_fit
from jaxms._results.types import Result
from jaxms._space.layout import Layout


def solve(
    program: Program,
    setup: Setup,
    layout: Layout,
    log: tuple[bool, ...] | None,
    inputs: Inputs,
    method_state: Any,
    x0: Array,
    stop_at: StopAt,
    valid: Array,
) -> Result:
    """The result of a whole run, whose `x` and `fun` can be differentiated."""
    fixed, x0, stop_at = lax.stop_gradient((inputs, x0, stop_at))
    run = program.compiled(_run, setup)
    if setup.pool.on_cpu:
        # In a batch, every search and every run would wait for the slowest, and a CPU pays for
        # each that waits. So under `vmap` it takes the members one after another.
        run = jax.custom_batching.sequential_vmap(run)
    record, status = run(fixed, method_state, x0, stop_at, valid)
    result = flat_result(record, status, stop_at.target, fixed.space)
    x, fun = with_derivatives(program, inputs, result.x, result.fun)
    if program.squares:
        at_x = program.linearize(result.x, fixed.operands)
        result = as_fit(result, fixed, at_x, program.output_layout)
    result = replace(result, x=jnp.where(valid, x, jnp.nan), fun=fun)
    flags = None if log is None else np.array(log)
    return in_users_terms(result, layout, inputs.space.lower, inputs.space.upper, flags)


def _run(
    program: Program,
    setup: Setup,
    inputs: Inputs,
    method_state: Any,
    x0: Array,
    stop_at: StopAt,
    valid: Array,
) -> tuple[Record, Array]:
    no_limit = jnp.array(jnp.iinfo(stop_at.max_evals.dtype).max, stop_at.max_evals.dtype)

    def go_on(carry: tuple[RunState, RoundInfo]) -> tuple[RunState, RoundInfo]:
        (outer, round, lanes), _ = carry
        round, lanes, info = run_plan(
            program, setup.pool, inputs, outer.plan, round, lanes, stop_at, no_limit
        )
        return RunState(outer, round, lanes), info

    def one_round(carry: tuple[RunState, Array]) -> tuple[RunState, Array]:
        paused = carry[0], RoundInfo.empty((), no_limit.dtype)
        if setup.pool.mesh is None:
            run, info = go_on(paused)
        else:  # devices pause to share out what is left of max_evals
            run, info = lax.while_loop(lambda c: c[1].complete + c[1].halted == 0, go_on, paused)
        outer, round = update(setup, inputs.space.box, x0, run.outer, run.round)
        goes_on = (info.complete > 0) & (outer.status == Status.RUNNING)
        return cast_like((RunState(outer, round, run.lanes), goes_on), carry)

    start = jax.tree.map(jnp.asarray, init_run(setup, method_state))
    run, _ = lax.while_loop(lambda carry: carry[1], one_round, (start, valid))
    status = jnp.where(run.outer.status == Status.RUNNING, Status.MAX_EVALS, run.outer.status)
    return run.outer.record, jnp.where(valid, status, Status.INVALID_INPUT)
