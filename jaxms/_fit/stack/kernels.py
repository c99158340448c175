"""What a device does for a stack. Its curves are there already, so a job names one by its row.

A program takes any number of jobs up to a fixed room, and gives a row of numbers for each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, count_dtype, nearest
from jaxms._base.device import Device
from jaxms._base.packed import Packed
from jaxms._base.status import SearchStatus
from jaxms._engine import pool
from jaxms._fit import lanes as searches
from jaxms._fit.lanes import RUNNING, Lanes, Problem
from jaxms._fit.objective import Points
from jaxms._fit.stack import scoring
from jaxms._fit.stack.backend import StackBackend, tolerance_for
from jaxms._fit.stack.block import Block, Fits
from jaxms._fit.stack.errors import Factors
from jaxms._fit.structure import Structure
from jaxms._space.box import Box

_FIRST_PIECE = 256


class Width(NamedTuple):
    """Of a program on one device. Both are powers of 2."""

    lanes: int
    jobs: int

    @property
    def edges(self) -> list[int]:
        """Jobs and answers cross in pieces that grow, so that a few jobs take only a small one."""
        ends = (_FIRST_PIECE * 4**i for i in range(self.jobs.bit_length()))
        return [0, *(end for end in ends if end < self.jobs), self.jobs]


class Jobs(NamedTuple):
    rows: Array  # (room,)
    numbers: Array  # (room, any)
    count: Array


class Shared(NamedTuple):
    """What all jobs have in common."""

    curves: Callable[[Array, Points], Array]  # as a `TracedModel`'s
    slopes: Callable[[Array, Array], Array]
    structure: Structure
    walls: Box
    block: Block

    def problem(self, block: Block, is_counts: bool) -> Problem:
        """With one of these curves in each lane."""

        def curves(points: Points) -> Array:
            return block.weighted(self.curves(block.x, points))

        def slopes(points: Array) -> Array:
            return block.weighted(self.slopes(block.x, points))

        given = (
            block.weighted(block.y),
            block.noise(is_counts),
            self.structure,
            block.box(self.walls),
        )
        return Problem(curves, slopes, *given, np.zeros(len(self.walls.size), bool))


class _Ends(Packed):
    """`Fits` as rows."""


def _in_tiles(function: Callable[..., Array], lanes: int, block: Block, jobs: Jobs) -> Array:
    """`function(curves, numbers)` for so many jobs at a time."""

    def tile(i: Array) -> Array:
        rows, numbers = (lax.dynamic_slice_in_dim(part, i * lanes, lanes) for part in jobs[:2])
        return function(block.rows(rows), numbers)

    def store(i: Array, found: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(found, tile(i), i * lanes, 0)

    kind = jax.eval_shape(tile, jobs.count)
    empty = jnp.zeros((len(jobs.rows), kind.shape[1]), kind.dtype)
    return lax.fori_loop(0 * jobs.count, -(-jobs.count // lanes), store, empty)


def _tables(shared: Shared, at_once: int, x: Array, probes: Array, *weights: Any) -> scoring.Tables:
    def some(probes: Array) -> Any:
        basis, rest = scoring.columns(lambda own: shared.curves(x, own), *shared[2:4], probes)
        return rest, basis.swapaxes(0, 1)

    found = lax.map(some, probes.reshape(-1, at_once, probes.shape[1]))
    curves, slopes = (part.reshape(len(probes), *part.shape[2:]) for part in found)
    return scoring.tables(curves, slopes.swapaxes(0, 1), *weights)


def _as_rows(found: scoring.Candidates) -> Array:
    return jnp.concatenate([found.probe.astype(found.squares.dtype), found.squares]).T


def score(
    lanes: int,
    probes_at_once: int,
    own_weights: bool,
    own_limits: bool,
    shared: Shared,
    jobs: Jobs,
    probes: Array,
    weights: Array,
) -> Array:
    """The `Candidates` of curves that share their x."""
    linear = shared.structure.is_solved
    tables = _tables(shared, probes_at_once, None, probes, weights, not own_weights)

    def some(block: Block, _: Array) -> Array:
        if not own_limits:
            block = block._replace(lower=block.lower[:1], upper=block.upper[:1])
        return _as_rows(scoring.candidates(tables, block.normalized(), probes, linear, own_weights))

    return _in_tiles(some, lanes, shared.block, jobs)


def score_each(
    lanes: int,
    probes_at_once: int,
    shared: Shared,
    jobs: Jobs,
    probes: Array,
) -> Array:
    """The same where each has its own x. A job's numbers shift its probes."""

    def one(curve: Block, shift: Array) -> Array:
        curve = jax.tree.map(lambda part: part[None], curve).normalized()
        own = jnp.clip(probes + shift, curve.lower, curve.upper)
        tables = _tables(shared, probes_at_once, curve.x, own, curve.weights[0], True)
        return _as_rows(scoring.candidates(tables, curve, own, shared.structure.is_solved, False))[
            0
        ]

    return _in_tiles(jax.vmap(one), lanes, shared.block, jobs)


def factorize(lanes: int, is_counts: bool, shared: Shared, jobs: Jobs) -> Array:
    """The `Factors` at each job's point."""

    def some(block: Block, points: Array) -> Array:
        problem = shared.problem(block, is_counts)
        order = np.argsort(~shared.structure.is_solved, stable=True)
        slopes = jnp.where((block.lower == block.upper).T[..., None], 0, problem.slopes(points))
        return _as_row(
            Factors.of(slopes[order], problem.curves(Points(points))[0] - problem.y, problem.noise)
        )

    return _in_tiles(some, lanes, shared.block, jobs)


def search(
    lanes: int,
    device: Device,
    is_counts: bool,
    is_open: bool,
    shared: Shared,
    jobs: Jobs,
    steps: Array,
) -> Array:
    """A job's numbers are its start and its cutoff. A lane whose search ends takes the next."""
    rows = shared.block.y.shape[1]

    def begun(starts: Array) -> Lanes:
        own = Lanes.begun(starts, shared.structure, rows)
        return own._replace(damping=0 * own.damping + StackBackend.first_damping)

    def fits(own: Lanes, problem: Problem) -> Any:
        status = jnp.where(own.status == RUNNING, SearchStatus.MAX_STEPS, own.status)
        return _Ends(
            _as_row(Fits.of(own.x, own.value, own.misfits, own.gram, status, problem.noise))
        )

    def step(carry: tuple[Lanes, pool.Queue]) -> tuple[Lanes, pool.Queue]:
        (old, queue), numbers = carry, nearest(jobs.numbers, carry[1].job)
        block = shared.block.rows(nearest(jobs.rows, queue.job))
        problem = shared.problem(block, is_counts)._replace(is_open=is_open)
        old = searches.by_lane(queue.job_steps == 0, begun(problem.box.clip(numbers[:, :-1])), old)
        new = searches.stepped(problem, old, tolerance_for(block, is_counts), 0, numbers[:, -1])
        ends = (new.status != RUNNING) | (queue.job_steps >= steps)
        return new, pool.recorded(queue, fits(new, problem), ends, queue.job < jobs.count)

    job, zero = np.arange(lanes, dtype=np.int32), np.zeros((), count_dtype())
    first = begun(nearest(jobs.numbers, job)[:, :-1])
    width = jax.eval_shape(
        lambda: fits(first, shared.problem(shared.block.rows(0 * job), is_counts))
    ).data.shape[1]
    queue = pool.Queue(
        job, 0 * job, _Ends(jnp.zeros((len(jobs.rows), width), first.x.dtype)), zero, zero
    )
    carry = pool.repeat(
        lambda own: own[1].job.min() < jobs.count, step, (first, queue), device, jnp, lanes
    )
    return carry[1].solutions.data


def _as_row(parts: Any) -> Array:
    dtype = parts[0].dtype
    return jnp.concatenate([part.reshape(len(part), -1).astype(dtype) for part in parts], axis=1)
