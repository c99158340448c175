"""The other fits that a wave may have, for all that its x can tell.

On ticks they are reflections in the rate of the ticks. In sessions far apart they are a comb, with
a tooth for each count of the cycles in the gaps.
"""

from collections.abc import Iterator

import numpy as np

from jaxms._fit.descent import Descent
from jaxms._fit.starts.scales import Scales
from jaxms._fit.starts.spectrum import A_BREAK
from jaxms._fit.structure import Structure

# The rate of the ticks in the units that a frequency may have: cycles, radians and half cycles.
_RATES = 1, 2 * np.pi, np.pi, 0.5
_ALL_BREAKS = 0.6  # the share of the span of x that the gaps between sessions take, at least
# Steps of a sweep: for each time that the span holds a session; and at most, to each side.
_STEPS_A_SESSION, _MOST_STEPS = 6, 5000
_GAPS = 24  # of x, by which a place is moved to each side
_OF_A_TOOTH = 0.7  # radians, that a step turns the wave by
_TEETH, _DESCENT, _TOLERANCE = 400, 4, 1e-4  # so many are descended, by so many steps


def on_ticks(
    x: np.ndarray, waves: np.ndarray, structure: Structure, scales: Scales, is_lowest: bool
) -> Iterator[np.ndarray]:
    """The point with the lowest alias of each of these waves, or with the next above that."""
    gaps = np.diff(np.unique(scales.places[0]))
    for j in np.flatnonzero(waves & (len(gaps) > 0)):
        frequency = abs(structure.inverted(j, x[j]))
        for rate in np.array(_RATES) / np.median(gaps[gaps < 1.5 * gaps.min()]):
            lowest = abs(frequency - rate * np.round(frequency / rate))
            if (own := lowest if is_lowest else rate - lowest) != frequency:
                yield _along(x, j, structure.inverted(j, own))


def teeth(descent: Descent, scales: Scales, x: np.ndarray, value: float) -> np.ndarray:
    """The minima beside this fit of a wave, the best first."""
    combs = [*_across_gaps(descent, scales, x, value), *_under_an_envelope(descent, scales, x)]
    starts = [x[None][:0]]
    for comb in combs:
        points, values = descent.probe(descent.objective.box.clip(comb))
        dips = 1 + np.flatnonzero((values[1:-1] < values[2:]) & (values[1:-1] < values[:-2]))
        dips = dips[abs(dips - len(comb) // 2) > 1]
        starts.append(points[dips[np.argsort(values[dips])[:_TEETH]]])
    if len(points := np.concatenate(starts)) == 0:
        return points
    ends = descent.run(points, _DESCENT, _TOLERANCE, damping=1e-4)
    return ends.x[np.argsort(ends.value)]


def _along(x: np.ndarray, j: int, values: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(x)) == j, values[..., None], x)


def _across_gaps(
    descent: Descent, scales: Scales, x: np.ndarray, value: float
) -> Iterator[np.ndarray]:
    """As far from this fit as the sessions allow by themselves, which is less the better it is."""
    structure, places = descent.structure, np.sort(scales.places[0])
    gaps = np.diff(places) / scales.span[0]
    if (breaks := gaps[gaps > A_BREAK]).sum() < _ALL_BREAKS:
        return
    sessions = (len(breaks) + 1) / max(1 - breaks.sum(), 1e-9)
    unexplained = np.fmin(value / descent.objective.sizes.spread**2, 1)
    count = int(min(_STEPS_A_SESSION * sessions * unexplained**0.5, _MOST_STEPS)) + 8
    # A delay that lies within a session keeps the phase there.
    turns = structure.turns_at(x) * structure.is_delay
    pivot = np.where(turns > 0, x + turns * np.round((places[len(places) // 2] - x) / turns), x)
    curvature = descent.run(pivot[None], 0, _TOLERANCE).curvature[0].diagonal()
    signal = descent.objective.sizes.spread**2 - value
    for j, bend in zip(descent.searched, curvature, strict=True):
        # The sweep's step may suit only one session.
        step = _OF_A_TOOTH * np.sqrt(signal / bend) / (x[j] ** 2 if structure.is_period[j] else 1)
        if structure.is_wave[j]:
            steps = np.fmin(step, structure.step[j]) * np.arange(-count, count + 1)
            comb = structure.inverted(j, x[j]) + steps
            yield _along(pivot, j, structure.inverted(j, comb))


def _under_an_envelope(descent: Descent, scales: Scales, x: np.ndarray) -> Iterator[np.ndarray]:
    """The place of a burst of fringes has a minimum for each of them."""
    structure, places = descent.structure, scales.places[0]
    is_place = (x > places.min()) & (x < places.max()) & ~structure.is_wave
    for j in np.intersect1d(descent.searched, np.flatnonzero(is_place)):
        yield _along(x, j, x[j] + scales.gap[0] * np.arange(-_GAPS, _GAPS + 1))
