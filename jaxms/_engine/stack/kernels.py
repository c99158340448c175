"""What a device does for a stack. Its curves are there already, so a job names one by its row.

A program takes any number of jobs up to a fixed room, and gives a row of numbers for each.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, count_dtype, nearest, select
from jaxms._base.device import Device
from jaxms._base.packed import Packed
from jaxms._base.status import SearchStatus
from jaxms._engine import pool
from jaxms._engine.stack import scoring, searching
from jaxms._engine.stack.block import Block, Gauge
from jaxms._engine.stack.searching import Fits, Linearize, Searches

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

    linearize: Linearize
    gauge: Gauge
    block: Block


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


def _tables(
    shared: Shared, linear: Any, at_once: int, x: Array, probes: Array, *weights: Any
) -> scoring.Tables:
    def some(probes: Array) -> Any:
        curves, slopes = shared.linearize(x, probes, np.flatnonzero(linear))
        return curves, slopes.swapaxes(0, 1)

    found = lax.map(some, probes.reshape(-1, at_once, probes.shape[1]))
    curves, slopes = (part.reshape(len(probes), *part.shape[2:]) for part in found)
    return scoring.tables(curves, slopes.swapaxes(0, 1), *weights)


def _as_rows(found: scoring.Candidates) -> Array:
    return jnp.concatenate([found.probe.astype(found.squares.dtype), found.squares]).T


def score(
    lanes: int,
    probes_at_once: int,
    linear: tuple[bool, ...],
    own_weights: bool,
    own_limits: bool,
    shared: Shared,
    jobs: Jobs,
    probes: Array,
    weights: Array,
) -> Array:
    """The `Candidates` of curves that share their x."""
    tables = _tables(shared, linear, probes_at_once, None, probes, weights, not own_weights)

    def some(block: Block, _: Array) -> Array:
        if not own_limits:
            block = block._replace(lower=block.lower[:1], upper=block.upper[:1])
        return _as_rows(scoring.candidates(tables, block.normalized(), probes, linear, own_weights))

    return _in_tiles(some, lanes, shared.block, jobs)


def score_each(
    lanes: int,
    probes_at_once: int,
    linear: tuple[bool, ...],
    shared: Shared,
    jobs: Jobs,
    probes: Array,
) -> Array:
    """The same where each has its own x. A job's numbers shift its probes."""

    def one(curve: Block, shift: Array) -> Array:
        curve = jax.tree.map(lambda part: part[None], curve).normalized()
        own = jnp.clip(probes + shift, curve.lower, curve.upper)
        tables = _tables(shared, linear, probes_at_once, curve.x, own, curve.weights[0], True)
        return _as_rows(scoring.candidates(tables, curve, own, linear, False))[0]

    return _in_tiles(jax.vmap(one), lanes, shared.block, jobs)


def project(lanes: int, linear: tuple[bool, ...], shared: Shared, jobs: Jobs) -> Array:
    """Each job's point after `searching.projected`, and then its sum of squares."""

    def some(block: Block, points: Array) -> Array:
        found = searching.projected(shared.linearize, shared.gauge, linear, block, points.T)
        return jnp.vstack(found).T

    return _in_tiles(some, lanes, shared.block, jobs)


def search(
    lanes: int, device: Device, is_counts: bool, shared: Shared, jobs: Jobs, steps: Array
) -> Array:
    """A job's numbers are its start and its cutoff. A lane whose search ends takes the next."""
    evaluate = functools.partial(searching.evaluated, shared.linearize, is_counts)

    def begun(job: Array) -> Searches:
        numbers = nearest(jobs.numbers, job).T
        return searching.begun(numbers[:-1], numbers[-1])

    def goes_on(carry: tuple[Searches, pool.Queue]) -> Array:
        return carry[1].job.min() < jobs.count

    def step(carry: tuple[Searches, pool.Queue]) -> tuple[Searches, pool.Queue]:
        old, queue = carry
        old = select(queue.job_steps == 0, begun(queue.job)._replace(solver=old.solver), old)
        block = shared.block.rows(nearest(jobs.rows, queue.job))
        with jax.named_scope("search_step"):
            new = searching.stepped(evaluate, shared.gauge, is_counts, block, old)
        ends = (new.fits.status != SearchStatus.UNFINISHED.value) | (queue.job_steps + 1 >= steps)
        return new, pool.recorded(queue, _packed(new.fits), ends, queue.job < jobs.count)

    job, zero = np.arange(lanes, dtype=np.int32), np.zeros((), count_dtype())
    first = begun(job)
    ends = _packed(first.fits).map(
        lambda rows: jnp.zeros((len(jobs.rows), rows.shape[1]), rows.dtype)
    )
    queue = pool.Queue(job, 0 * job, ends, zero, zero)
    return pool.repeat(goes_on, step, (first, queue), device, jnp)[1].solutions.data


def _packed(fits: Fits) -> Any:
    parts = [part.reshape(-1, part.shape[-1]).astype(fits.x.dtype) for part in fits]
    return _Ends(jnp.concatenate(parts).T)


def unpacked(columns: np.ndarray, n: int) -> Fits:
    """What `search` gives, transposed, for n parameters."""
    x, numbers, information, (status,) = np.split(columns, np.cumsum([n, 3, n**2]))
    return Fits(x, *numbers, information.reshape(n, n, -1), status.astype(np.int32))  # type: ignore[call-arg]
