"""A flat valley is one minimum, though searches end all along it.

Values cannot tell it from separate minima that a symmetry makes equal. A search that starts a
little way from one of them towards another can: it comes back only if they are separate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxms._base.arrays import count_dtype
from jaxms._base.mesh import collect, replicate, to_numpy
from jaxms._engine.minima import SAME_PLACE, Minima
from jaxms._engine.record import Record
from jaxms._engine.state import Setup, StopAt, init_run
from jaxms._objective.evaluation import Inputs
from jaxms._space.box import Box
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import Solutions

# The start is this share of the box away, and at most this share of the way to the other minimum.
_NUDGE, _OF_THE_WAY = 0.02, 0.25
# A valley that runs out towards a limit is only flat to about this share of its value.
_ALMOST_FLAT = 1e-6
_STEPS = 1000  # between chances for Ctrl-C


def with_valleys_merged(
    record: Record, setup: Setup, inputs: Inputs, run_plan: Callable[..., Any]
) -> Record:
    """A record in NumPy. The searches that test it are not the run's, so they count as idle."""
    mesh, idle = setup.pool.mesh, []

    def search(starts: np.ndarray) -> Solutions:
        run, whole = init_run(setup, None), count_dtype()
        jobs = run.outer.plan.jobs
        jobs = jobs._replace(
            starts=np.resize(starts, jobs.starts.shape),
            radius=np.full_like(jobs.radius, SAME_PLACE),
            count=np.int32(len(starts)),
        )
        no_limits = StopAt(np.array(np.iinfo(whole).max, whole), np.array(-np.inf, setup.dtype))
        plan, no_limits = replicate((run.outer.plan._replace(jobs=jobs), no_limits), mesh)
        (_, round, lanes), complete = run.placed(mesh), False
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
        minima = _merged(record.minima, box, setup.method._sizes().searches, search)
    counts = record.counts.replace(idle=record.counts.idle + sum(idle))
    return record._replace(minima=minima, counts=counts)


def _merged(
    minima: Minima, box: Box, most: int, search: Callable[[np.ndarray], Solutions]
) -> Minima:
    """The best `most` values that several minima share are tested, by one `search`."""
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
        share = min(_NUDGE / max(gaps.min(), _NUDGE), _OF_THE_WAY)
        starts.append(x[first] + share * (x[others[gaps.argmin()]] - x[first]))
    ends = search(box.clip(np.array(starts)))
    for i, (first, *others) in enumerate(groups):
        moved, nudge = distance(ends.x[i], first), distance(starts[i], first)
        is_level = abs(ends.score[i] - values[first]) <= tolerance[first] + ends.ftol[i]
        if is_level and min(SAME_PLACE, nudge / 10) < moved < 2 * nudge:
            hits.data[first] += hits.data[others].sum(axis=0)
            places.data[others], hits.data[others] = (
                places.empty((), values.dtype, len(box.lower)).data,
                0,
            )
    return minima._replace(places=places, hits=hits)
