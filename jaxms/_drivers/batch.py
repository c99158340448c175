"""The driver under `vmap`: many runs take turns in a fixed number of slots, and share one pool."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, cast_like, put
from jaxms._base.kernels import running_total
from jaxms._base.status import Status
from jaxms._engine.record import Record
from jaxms._engine.shared_pool import Members, SharedRound, run_probes, run_searches
from jaxms._engine.state import OuterState, Setup, StopAt, init_run
from jaxms._engine.update import Done, close_round
from jaxms._objective.evaluation import Inputs
from jaxms._objective.program import Program


class Starts(NamedTuple):
    """What a run begins with, besides its inputs."""

    method_state: Any
    x0: Array
    stop_at: StopAt
    valid: Array

    def final_status(self, status: Array) -> Array:
        """Of a run whose loop has ended with this one."""
        status = jnp.where(status == Status.RUNNING, Status.MAX_EVALS, status)
        return jnp.where(self.valid, status, Status.INVALID_INPUT)


class _Batch(NamedTuple):
    member: Array  # (slots,) past the last one for an empty slot
    outer: OuterState  # (slots,)
    round: SharedRound
    ended: tuple[Record, Array]  # (members,) the record and status of those that have


def run_batch(
    program: Program,
    setup: Setup,
    slots: int,
    is_limited: bool,
    count: int,
    given: tuple[Inputs, Starts],
    axes: tuple[Any, Any],
) -> tuple[Record, Array]:
    """The record and status of `count` runs. `axes` is 0 for what differs between them."""
    blank, every_slot = init_run(setup, None).outer, jnp.arange(slots)
    empty_round = SharedRound.empty(setup, slots)

    def starts_of(member: Array) -> Starts:
        def pick(axis: int | None, leaf: Array) -> Array:
            if axis is None:
                return jax.tree.map(lambda shared: _copies(shared, slots), leaf)
            return leaf.at[member].get(mode="clip")

        return jax.tree.map(pick, axes[1], given[1], is_leaf=lambda axis: axis is None)

    def begun(member: Array) -> OuterState:
        outer = jax.tree.map(lambda leaf: _copies(leaf, slots), blank)
        return outer._replace(method=starts_of(member).method_state)

    def close(inputs: Inputs, x0: Array, outer: OuterState, done: Done) -> OuterState:
        return close_round(setup, inputs.space.box, x0, outer, done)

    def cycle(batch: _Batch) -> _Batch:
        """Carry out the plans, close the rounds that are over, and replace the runs that are."""
        members, starts = Members(given[0], axes[0], batch.member), starts_of(batch.member)
        outer, plans, is_taken = batch.outer, batch.outer.plan, batch.member < count
        is_running = is_taken & starts.valid
        left = _left_for_the_round(outer.record, starts.stop_at, is_running)
        round = run_probes(program, setup, members, plans, batch.round, left)
        round = run_searches(program, setup, members, plans, round, left, is_limited)

        complete = round.is_complete(plans) & is_running
        closes = complete | (round.calls_left(left) <= 0)
        done = round.done(setup, complete, closes & is_running)
        inputs = members.inputs_in(every_slot)
        closed = jax.vmap(close, (axes[0], 0, 0, 0))(inputs, starts.x0, outer, done)
        round = _emptied(round, closes, empty_round)._replace(idle=round.idle - done.idle.sum())

        ends = closes & (~complete | (closed.status != Status.RUNNING)) & is_taken
        rows = jnp.where(ends, batch.member, count)
        ended = closed.record, starts.final_status(closed.status).astype(np.int32)
        ended = jax.tree.map(lambda kept, new: put(kept, rows, new), batch.ended, ended)
        member = jnp.where(ends, batch.member.max() + running_total(ends), batch.member)
        outer = _by_slot(ends, begun(member), _by_slot(closes, closed, outer))
        return cast_like(_Batch(member, outer, round, ended), batch)

    member = every_slot.astype(np.int32)
    ended = jax.tree.map(lambda leaf: _copies(leaf, count), (blank.record, np.int32(0)))
    first = jax.tree.map(_as_array, _Batch(member, begun(member), empty_round, ended))
    return lax.while_loop(lambda batch: batch.member.min() < count, cycle, first).ended


def _left_for_the_round(record: Record, stop_at: StopAt, is_running: Array) -> StopAt:
    has_room = is_running & (record.best.score > stop_at.target)
    return StopAt(jnp.where(has_room, stop_at.max_evals - record.counts.calls, 0), stop_at.target)


def _emptied(round: SharedRound, closes: Array, empty: SharedRound) -> SharedRound:
    """With these slots ready for their next plans, and their lanes free."""
    names = "probed", "n_probed", "ends"
    own = {name: _by_slot(closes, getattr(empty, name), getattr(round, name)) for name in names}
    holds = jnp.where(closes[round.holds // len(round.ends[0])], -1, round.holds)
    return round._replace(**own, holds=holds)


def _as_array(leaf: Array) -> Array:
    """One number in many places is broadcast on the device, not stored in the program."""
    if isinstance(leaf, np.ndarray):
        return jnp.broadcast_to(
            leaf[tuple(slice(1 if s == 0 else None) for s in leaf.strides)], leaf.shape
        )
    return jnp.asarray(leaf)


def _copies(leaf: Array, count: int) -> Array:
    return jnp.broadcast_to(_as_array(leaf), (count, *np.shape(leaf)))


def _by_slot(condition: Array, if_true: Any, if_false: Any) -> Any:
    def where(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (b.ndim - 1)), _as_array(a), b)

    return jax.tree.map(where, if_true, if_false)
