"""A flat valley is one minimum, though searches end all along it.

Values cannot tell it from separate minima that a symmetry makes equal. A search that starts a
little way from one of them towards another can: it comes back only if they are separate.
"""

from collections.abc import Callable

import numpy as np

from jaxms._engine.minima import SAME_PLACE, Minima
from jaxms._space.box import Box
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import Solutions

# The start is this share of the box away, and at most this share of the way to the other minimum.
_NUDGE, _OF_THE_WAY = 0.02, 0.25
# A valley that runs out towards a limit is only flat to about this share of its value.
_ALMOST_FLAT = 1e-6


def merge_valleys(
    minima: Minima, box: Box, most: int, search: Callable[[np.ndarray], Solutions]
) -> Minima:
    """In NumPy. The best `most` values that several minima share are tested, by one `search`."""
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
