"""A flat valley is one minimum, though searches end all along it.

Values cannot tell it from separate minima that a symmetry makes equal. A search that starts a
little way from one of them towards another can: it comes back only if they are separate. Several
valleys of one value are told apart by searches that start between them, and slide off the ridge.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxms._base.arrays import concatenate, count_dtype
from jaxms._base.mesh import collect, replicate, to_numpy
from jaxms._engine.minima import Minima
from jaxms._engine.record import Record
from jaxms._engine.state import Setup, StopAt, init_run
from jaxms._objective.evaluation import Inputs
from jaxms._space.box import Box
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import SAME_PLACE, Solutions

# The start is this share of the box away, and at most this share of the way to the other minimum.
_NUDGE, _OF_THE_WAY = 0.02, 0.25
# A valley that runs out towards a limit is only flat to about this share of its value.
_ALMOST_FLAT = 1e-6
# So many of the longest gaps in a valley are tested for a ridge, from these places along each. It
# has one if two searches in a row end more than this share of the gap apart.
_GAPS, _ALONG, _PARTED = 6, np.array([0.25, 0.5, 0.75]), 0.7
_STEPS = 1000  # between chances for Ctrl-C


def with_valleys_merged(
    record: Record, setup: Setup, inputs: Inputs, run_plan: Callable[..., Any]
) -> Record:
    """A record in NumPy. The searches that test it are not the run's, so they count as idle."""
    mesh, width, idle = setup.pool.round_mesh, setup.method._sizes().searches, []

    def search(starts: np.ndarray) -> Solutions:
        rounds = np.split(starts, range(width, len(starts), width))
        return functools.reduce(concatenate, map(in_one_round, rounds))

    def in_one_round(starts: np.ndarray) -> Solutions:
        run, whole = init_run(setup, None), count_dtype()
        jobs = run.outer.plan.jobs
        jobs = jobs._replace(
            starts=np.resize(starts, jobs.starts.shape),
            radius=np.full_like(jobs.radius, SAME_PLACE),
            count=np.int32(len(starts)),
        )
        no_limits = StopAt(np.array(np.iinfo(whole).max, whole), np.array(-np.inf, setup.dtype))
        plan, no_limits = replicate((run.outer.plan._replace(jobs=jobs), no_limits), mesh)
        (_, round, lanes), complete = run.placed(setup.pool), False
        while not complete:
            round, lanes, info = run_plan(
                inputs, plan, round, lanes, no_limits, np.array(_STEPS, whole)
            )
            complete = to_numpy(info).complete
        queue = to_numpy(round.queue)
        idle.append(queue.steps.sum() * setup.pool.lanes)
        return queue.solutions.map(lambda rows: collect(rows, len(starts)))

    box = to_numpy(inputs.space.box)
    with np.errstate(all="ignore"):
        minima = _merged(record.minima, box, width, search)
    counts = record.counts.replace(idle=record.counts.idle + sum(idle))
    return record._replace(minima=minima, counts=counts)


def _merged(
    minima: Minima, box: Box, most: int, search: Callable[[np.ndarray], Solutions]
) -> Minima:
    """The best `most` values that several minima share are tested."""
    places, hits = minima.places.map(np.array), minima.hits.map(np.array)
    order = np.argsort(places.value)[: np.count_nonzero(hits.total)]
    values, x, scale = places.value, places.x, box.scale_at(places.x)
    tolerance = value_tolerance(values, 2 * places.ftol) + _ALMOST_FLAT * np.abs(values)
    groups = np.split(order, np.flatnonzero(np.diff(values[order]) > tolerance[order][1:]) + 1)
    groups = [group for group in groups if len(group) > 1][:most]
    if not groups:
        return minima

    def distance(points: np.ndarray, i: int) -> np.ndarray:
        return (box.gap(points, x[i]) / np.where(scale[i] > 0, scale[i], 1)).max(axis=-1)

    starts = []
    for first, *others in groups:
        gaps = distance(x[others], first)
        gaps = np.where(gaps > SAME_PLACE, gaps, np.inf if gaps.max() > SAME_PLACE else gaps)
        share = min(_NUDGE / max(gaps.min(), _NUDGE), _OF_THE_WAY)
        starts.append(x[first] + share * (x[others[gaps.argmin()]] - x[first]))
    ends = search(box.clip(np.array(starts)))
    for i, group in enumerate(groups):
        first = group[0]
        moved, nudge = distance(ends.x[i], first), distance(starts[i], first)
        is_listed = (
            min(distance(ends.x[i], own) for own in group) < min(SAME_PLACE, nudge / 10) / 100
        )
        is_level = abs(ends.score[i] - values[first]) <= tolerance[first] + ends.ftol[i]
        if is_listed or not (is_level and min(SAME_PLACE, nudge / 10) < moved < 2 * nudge):
            continue
        for best, *others in (group[own] for own in _valleys(x[group], box, search)):
            hits.data[best] += hits.data[others].sum(axis=0)
            places.data[others] = places.empty((), values.dtype, len(box.lower)).data
            hits.data[others] = 0
    return minima._replace(places=places, hits=hits)


def _valleys(
    x: np.ndarray, box: Box, search: Callable[[np.ndarray], Solutions]
) -> list[np.ndarray]:
    """The numbers of these points, of one value, by valley.

    Points that lie thinly, as the turns of a cluster of atoms do or those of a valley without end,
    seem parted at nearly every gap. That shows nothing, and then all count as one.
    """
    from scipy.sparse import csgraph  # slow to import

    if len(x) <= _GAPS or (box.wide & (np.ptp(x, axis=0) > 0)).any():
        return [np.arange(len(x))]
    tree = csgraph.minimum_spanning_tree(np.sqrt([box.squared_gap(x, own) for own in x])).tocoo()
    longest = np.argsort(-tree.data)[:_GAPS]
    a, b = x[tree.row[longest]], x[tree.col[longest]]
    starts = a + _ALONG[:, None, None] * (b - a)
    chain = [a, *search(starts.reshape(-1, x.shape[1])).x.reshape(starts.shape), b]
    jumps = np.sqrt([box.squared_gap(*pair) for pair in itertools.pairwise(chain)])
    is_parted = jumps.max(axis=0) > _PARTED * tree.data[longest]
    if 2 * is_parted.sum() <= len(longest):
        tree.data[longest[is_parted]] = 0
        tree.eliminate_zeros()
    count, labels = csgraph.connected_components(tree, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]
