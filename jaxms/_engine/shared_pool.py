"""The first half of a round for many runs at once, whose probes and searches share the lanes.

A *slot* holds a run. A *place* is the index of a search in the flattened (slots, searches). A *job*
is an entry in the list that the *lanes* work through, and each job stands for a place.

The pool pauses once it runs short of work, and a search that is still going keeps its lane. So a
run whose round is complete goes on, and none waits for another's slow search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, count_dtype, nearest, put, take
from jaxms._base.kernels import running_total
from jaxms._base.status import SearchStatus
from jaxms._engine import pool
from jaxms._engine.pool import Lanes, Queue
from jaxms._engine.run_plan import screened_jobs
from jaxms._engine.state import Setup, StopAt
from jaxms._engine.update import Done
from jaxms._methods.protocol import Plan
from jaxms._objective.evaluation import Inputs
from jaxms._objective.program import Program
from jaxms._space.constraints import Ratings
from jaxms.local._searches import Jobs, Solutions

# The pool pauses when at most half its lanes are busy, and at most one in so many of its searches.
_STRAGGLERS = 8


class Members(NamedTuple):
    """The inputs of all runs, and the run in each slot."""

    inputs: Inputs
    axes: Any  # 0 for each input that differs between runs, else None
    index: Array  # (slots,)

    def inputs_in(self, slots: Array) -> Inputs:
        def pick(axis: int | None, leaf: Array) -> Array:
            is_shared = axis is None or leaf is None
            return leaf if is_shared else nearest(leaf, self.index[slots])

        return jax.tree.map(pick, self.axes, self.inputs, is_leaf=lambda axis: axis is None)


class SharedRound(NamedTuple):
    """How far each slot's plan has been carried out, and what the lanes hold."""

    probed: Ratings  # (slots, probes)
    n_probed: Array  # (slots,)
    ends: Solutions  # (slots, searches)
    lanes: Lanes
    holds: Array  # (lanes,) the place of each lane's search, or -1
    job_steps: Array  # (lanes,)
    idle: Array  # () evaluations in idle lanes so far

    @classmethod
    def empty(cls, setup: Setup, slots: int) -> "SharedRound":
        sizes, lanes, dtype = setup.method._sizes(), setup.pool.lanes, setup.dtype
        return cls(
            Ratings.empty((slots, sizes.probes), dtype),
            np.zeros(slots, np.int32),
            Solutions.empty((slots, sizes.searches), dtype, setup.n),
            pool.init_lanes(setup.pool.solver, lanes, setup.n, dtype),
            np.full(lanes, -1, np.int32),
            np.zeros(lanes, np.int32),
            np.zeros((), count_dtype()),
        )

    def calls(self) -> Array:
        return self.n_probed + self.ends.calls.sum(axis=1)

    def is_complete(self, plans: Plan) -> Array:
        ended = (self.ends.status != SearchStatus.UNFINISHED).sum(axis=1)
        return (self.n_probed >= plans.n_probes) & (ended >= plans.jobs.count)

    def calls_left(self, left: StopAt) -> Array:
        """For each slot, given what it had at the start of the round; none past its target."""
        lowest = jnp.minimum(
            self.probed.score.min(axis=1, initial=jnp.inf), self.ends.score.min(axis=1)
        )
        return jnp.where(lowest <= left.target, 0, left.max_evals - self.calls())

    def done(self, setup: Setup, complete: Array, closes: Array) -> Done:
        """Idle lanes are no run's own, so those that close a round share them."""
        idle = jnp.where(closes, self.idle // jnp.maximum(closes.sum(), 1), 0)
        off_path, calls = Solutions.empty(closes.shape, setup.dtype, setup.n), self.calls()
        found = self.probed, self.ends, off_path
        return Done(*found, calls, gradients=calls - self.n_probed, idle=idle, complete=complete)


def run_probes(
    program: Program, setup: Setup, members: Members, plans: Plan, round: SharedRound, left: StopAt
) -> SharedRound:
    """All the probes that are due, as far as each slot's calls `left` go."""
    size, width = round.probed.score.shape[1], setup.pool.probe_lanes
    counts = jnp.clip(round.calls_left(left), 0, plans.n_probes - round.n_probed).astype(jnp.int32)
    stops = jnp.cumsum(counts)

    def batch(number: Array, probed: Ratings) -> Ratings:
        index = jnp.minimum(number * width + jnp.arange(width), stops[-1] - 1)
        slot = (stops <= index[:, None]).sum(axis=1)
        row = index - (stops - counts - round.n_probed)[slot]
        rate = jax.vmap(program.rate, (members.axes, 0))
        return probed.put((slot, row), rate(members.inputs_in(slot), plans.probes[slot, row]))

    batches = -(-stops[-1] // width)
    probed = lax.fori_loop(0, batches, batch, round.probed) if size else round.probed
    idle = round.idle + -stops[-1] % width
    return round._replace(probed=probed, n_probed=round.n_probed + counts, idle=idle)


def run_searches(
    program: Program,
    setup: Setup,
    members: Members,
    plans: Plan,
    round: SharedRound,
    left: StopAt,
    is_limited: bool,
) -> SharedRound:
    """Go on with the searches under way and those that are due, until few are left."""
    (slots, size), n_lanes = round.ends.calls.shape, setup.pool.lanes
    steps_left = round.calls_left(left)
    held = (round.holds >= 0) & (steps_left[round.holds // size] > 0)
    jobs, places = _listed(plans, round, steps_left > 0)
    job = jnp.where(held, jnp.arange(n_lanes), n_lanes - 1 + running_total(~held))
    queue = pool.init_queue(n_lanes, len(places), setup.n, setup.dtype)
    queue = queue._replace(job=job.astype(jnp.int32), job_steps=round.job_steps * held)
    few = jnp.minimum(n_lanes // 2, (held.sum() + jobs.count - n_lanes) // _STRAGGLERS)

    def goes_on(carry: tuple[Lanes, Queue, Array]) -> Array:
        return (carry[1].job < jobs.count).sum() > few

    def one_step(carry: tuple[Lanes, Queue, Array]) -> tuple[Lanes, Queue, Array]:
        lanes, queue, steps_left = carry
        slot, busy = nearest(places // size, queue.job), queue.job < jobs.count
        moves = busy & _is_paid(slot, busy, steps_left) if is_limited else busy
        inputs = members.inputs_in(slot)
        lanes, queue = pool.step(
            program, setup.pool.solver, inputs, members.axes, jobs, lanes, queue, moves, False
        )
        if is_limited:
            reached = moves & (lanes.best.score <= left.target[slot])
            steps_left = steps_left.at[slot].add(-moves.astype(steps_left.dtype))
            steps_left = steps_left.at[jnp.where(reached, slot, slots)].set(0, mode="drop")
            queue = pool.reassigned(queue, busy & ~moves)
        return lanes, queue, steps_left

    start = round.lanes, queue, steps_left
    lanes, queue, _ = pool.repeat(goes_on, one_step, start, setup.pool.device, jnp, n_lanes)
    places_moved = jnp.where(queue.solutions.calls > 0, places, slots * size)
    ends = round.ends.put(jnp.divmod(places_moved, size), queue.solutions)
    is_held = (queue.job < jobs.count) & (queue.job_steps > 0)
    holds = jnp.where(is_held, nearest(places, queue.job), -1)
    idle = round.idle + jnp.maximum(queue.steps * n_lanes - queue.calls, 0)
    return round._replace(ends=ends, lanes=lanes, holds=holds, job_steps=queue.job_steps, idle=idle)


def _listed(plans: Plan, round: SharedRound, has_calls: Array) -> tuple[Jobs, Array]:
    """The jobs and their places: first the search that each lane holds, then those that are due."""
    own, size = jax.vmap(screened_jobs)(plans, round.probed), len(round.ends[0])
    is_due = (round.ends.calls == 0) & (jnp.arange(size) < own.count[:, None]) & has_calls[:, None]
    every = jnp.arange(is_due.size, dtype=jnp.int32)
    order = jnp.where(is_due.ravel(), jnp.cumsum(is_due) - 1, is_due.size)
    places = jnp.concatenate([jnp.maximum(round.holds, 0), put(0 * every, order, every)])
    jobs = take(own._replace(count=None), jnp.divmod(places, size))
    return jobs._replace(count=len(round.holds) + is_due.sum()), places


def _is_paid(slot: Array, busy: Array, steps_left: Array) -> Array:
    """A slot's last steps go to its first lanes."""
    ahead = (slot == slot[:, None]) & busy & np.tri(len(slot), k=-1, dtype=bool)
    return ahead.sum(axis=1) < steps_left[slot]
