"""The driver under `jit`, `vmap` and `grad`: the whole run as one compiled loop."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh

from jaxms._base.arrays import Array, cast_like
from jaxms._base.checks import fits_in_memory
from jaxms._base.mesh import collect, deal, device_count, on_each_device
from jaxms._base.status import Status
from jaxms._drivers.batch import Starts, run_batch
from jaxms._drivers.traced_fit import FitSearch
from jaxms._engine.pool import Lanes
from jaxms._engine.record import Record
from jaxms._engine.run_plan import run_plan
from jaxms._engine.sizing import Footprint
from jaxms._engine.state import OuterState, RoundInfo, RoundState, Setup, init_run
from jaxms._engine.update import traced_update
from jaxms._methods.protocol import Plan
from jaxms._objective.evaluation import Inputs
from jaxms._objective.implicit import linearized_at, with_derivatives
from jaxms._objective.program import Program
from jaxms._results.build import flat_result, in_users_terms
from jaxms._results.covariance import Statistics, as_fit
from jaxms._results.types import Result
from jaxms._space.layout import Layout

_Paused = tuple[RoundState, Lanes, RoundInfo]
_Between = tuple[OuterState, RoundState, Array]  # and whether to go on


class EngineSearch(NamedTuple):
    """Only `vmap` shows whether it is one of a batch, so its starts have a state for each setup."""

    alone: Setup
    in_a_batch: Setup  # with rounds as narrow as on a CPU, since the other runs fill the lanes
    footprint: Footprint
    is_limited: bool  # by max_evals or a target

    @property
    def mesh(self) -> Mesh | None:
        return self.alone.pool.mesh

    def one(self, program: Program, inputs: Inputs, starts: Starts) -> tuple[Record, Array]:
        own = starts._replace(method_state=starts.method_state[0])
        return _run(program, self.alone, self.is_limited, inputs, own)

    def many(self, program: Program, count: int, given: Any, axes: Any) -> tuple[Record, Array]:
        """So many runs on one device, with one pool."""
        narrow, wide = (s.method._sizes().searches for s in (self.in_a_batch, self.alone))
        is_narrow = count * device_count(self.mesh) * narrow >= wide
        setup, slots = _shared(self.in_a_batch if is_narrow else self.alone, self.footprint, count)
        record = sum(leaf.nbytes for leaf in jax.tree.leaves(init_run(setup, None).outer.record))
        fits_in_memory(
            count * (record + 3 * program.jacobian_bytes) + slots * setup.bytes(),
            f"A batch of {count:,} runs",
            "Make it smaller, as with jax.lax.map(..., batch_size=...), or shorten its lists with "
            "capacity=jaxms.Capacity(1, 1, 1).",
        )

        def chosen(inputs: Inputs, starts: Starts) -> Any:
            return inputs, starts._replace(method_state=starts.method_state[is_narrow])

        return run_batch(
            program, setup, slots, self.is_limited, count, chosen(*given), chosen(*axes)
        )

    def flat(self, found: tuple[Record, Array], inputs: Inputs, starts: Starts) -> Result:
        return flat_result(*found, starts.stop_at.target, inputs.space)


class Shapes(NamedTuple):
    """All that is fixed about a traced call."""

    search: EngineSearch | FitSearch
    statistics: Statistics | None  # of a fit
    layout: Layout
    flags: tuple[tuple[bool, ...] | None, ...]  # log and periodic


def solve(program: Program, shapes: Shapes, inputs: Inputs, starts: Starts, rows: Array) -> Result:
    """The result of a whole run, whose `x`, `fun` and errors can be differentiated.

    `rows` is as for `as_fit`.
    """
    (fixed, starts), search = lax.stop_gradient((inputs, starts)), shapes.search

    @custom_vmap
    def run(inputs: Inputs, starts: Starts) -> Any:
        return program.compiled(_run_one, search)(inputs, starts)

    @run.def_vmap
    def _(count: int, is_batched: Any, *given: Any) -> tuple[Any, Any]:
        flags = tuple(jax.tree.leaves(is_batched))
        return _all_batched(program.compiled(_run_members, search, count, flags)(given))

    result, valid = search.flat(run(fixed, starts), fixed, starts), starts.valid
    x, fun = with_derivatives(program, inputs, result.x, result.fun)
    if shapes.statistics:
        at_x = linearized_at(program, x, inputs.operands)
        result = as_fit(result, shapes.statistics, fixed, at_x, program.output_layout, rows)
    result = replace(result, x=jnp.where(valid, x, jnp.nan), fun=fun)
    log, periodic = (None if flags is None else np.array(flags) for flags in shapes.flags)
    space = inputs.space._replace(log=log, box=inputs.space.box._replace(periodic=periodic))
    return in_users_terms(result, shapes.layout, space)


def _all_batched(outputs: Any) -> tuple[Any, Any]:
    return outputs, jax.tree.map(lambda _: True, outputs)


def _run_one(program: Program, search: Any, inputs: Inputs, starts: Starts) -> Any:
    return search.one(program, inputs, starts)


def _run_members(
    program: Program, search: Any, count: int, flags: tuple[bool, ...], given: Any
) -> Any:
    """`flags` tell which leaves of `given` differ between the runs."""

    @custom_vmap
    def run(given: Any) -> Any:
        return _spread(program, search, count, flags, given)

    @run.def_vmap
    def _(outer_count: int, is_batched: Any, given: Any) -> tuple[Any, Any]:
        """A batch of batches is one batch."""
        sizes = outer_count, count
        pairs = list(zip(jax.tree.leaves(is_batched), flags, strict=True))

        def merged(leaf: Array, has: tuple[bool, bool]) -> Array:
            own = leaf.shape[sum(has) :]
            leaf = jnp.expand_dims(leaf, [axis for axis in (0, 1) if not has[axis]])
            return jnp.broadcast_to(leaf, sizes + own).reshape(outer_count * count, *own)

        leaves, structure = jax.tree.flatten(given)
        leaves = [merged(a, has) if any(has) else a for a, has in zip(leaves, pairs, strict=True)]
        whole = program.compiled(_run_members, search, outer_count * count, tuple(map(any, pairs)))
        outputs = whole(jax.tree.unflatten(structure, leaves))
        return _all_batched(jax.tree.map(lambda a: a.reshape(sizes + a.shape[1:]), outputs))

    return run(given)


def _spread(program: Program, search: Any, count: int, flags: tuple[bool, ...], given: Any) -> Any:
    """Each device takes its share of the runs, and needs nothing from the others."""
    mesh = search.mesh
    devices, (leaves, structure) = device_count(mesh), jax.tree.flatten(given)

    def run(own: list[Array], shared: list[Array]) -> Any:
        supply = {True: iter(own), False: iter(shared)}
        given = jax.tree.unflatten(structure, [next(supply[flag]) for flag in flags])
        axes = jax.tree.unflatten(structure, [0 if flag else None for flag in flags])
        return search.many(program, -(-count // devices), given, axes)

    own = [deal(leaf, devices) for leaf, flag in zip(leaves, flags, strict=True) if flag]
    shared = [leaf for leaf, flag in zip(leaves, flags, strict=True) if not flag]
    return jax.tree.map(lambda dealt: collect(dealt, count), on_each_device(mesh, run, own, shared))


def _shared(setup: Setup, footprint: Footprint, count: int) -> tuple[Setup, int]:
    """With one pool for so many runs on a device; and how many of them go on at once."""
    sizes, slots = setup.method._sizes(), footprint.slots(count, setup.bytes())
    lanes, probe_lanes = footprint.lanes(slots * sizes.searches, slots * sizes.probes)
    lanes = min(setup.pool.solver.lanes or lanes, slots * sizes.searches)
    pool = replace(setup.pool, lanes=lanes, probe_lanes=probe_lanes, mesh=None)
    return replace(setup, pool=pool), slots


def _run(
    program: Program, setup: Setup, is_limited: bool, inputs: Inputs, starts: Starts
) -> tuple[Record, Array]:
    method_state, x0, stop_at, valid = starts
    no_limit = jnp.array(jnp.iinfo(stop_at.max_evals.dtype).max, stop_at.max_evals.dtype)

    def go_on(plan: Plan, carry: _Paused) -> _Paused:
        return run_plan(program, setup.pool, inputs, plan, *carry[:2], stop_at, no_limit)

    def is_paused(carry: _Paused) -> Array:
        return carry[2].complete + carry[2].halted == 0

    def one_round(carry: _Between) -> _Between:
        outer, round, _ = carry
        paused = round, start.lanes, RoundInfo.empty((), no_limit.dtype)
        resume = functools.partial(go_on, outer.plan)
        if setup.pool.count == 1 and not is_limited:
            round, _, info = resume(paused)
        else:  # pools pause to share out what is left of max_evals
            round, _, info = lax.while_loop(is_paused, resume, paused)
        outer, round = traced_update(setup, inputs.space.box, x0, outer, round)
        goes_on = (info.complete > 0) & (outer.status == Status.RUNNING)
        return cast_like((outer, round, goes_on), carry)

    start = jax.tree.map(jnp.asarray, init_run(setup, method_state))
    outer, *_ = lax.while_loop(lambda carry: carry[2], one_round, (*start[:2], valid))
    return outer.record, starts.final_status(outer.status)
