"""Waves that uneven x show, although they are far faster than the gaps, as in nights of observing.

The search sweeps frequencies only a little past the short gaps, since sweeping costs calls. A
periodogram costs none, and looks much further.
"""

import numpy as np

from jaxms._api.curve.data import CurveData
from jaxms._api.curve.digest import LONG, TONES

# Cycles in the span of x that it reaches, nodes of its grid in one of those, and steps a cycle.
_CYCLES, _NODES_A_CYCLE, _STEPS = 8192, 8, 4
# x is uneven if its lower quartile of gaps is under this share of the mean gap.
_UNEVEN = 0.6
_CHANCE = 0.01  # that noise passes for a wave
_WHOLE = 0.01  # a gap is a whole number of ticks if it misses one by less than this


@np.errstate(all="ignore")
def fast_tones(data: CurveData, misfits: np.ndarray) -> np.ndarray | None:
    """The strongest frequencies, in cycles for each unit of x, if the misfits hold a fast one."""
    count = len(data.y)
    if len(data.axes) != 1 or not 8 < len(data.axes[0]) == count <= LONG or data.is_complex:
        return None
    x = data.axes[0].astype(float)
    x, span = x - x.min(), np.ptp(x)
    gaps = np.diff(np.unique(x))
    if not 0 < span < np.inf or np.quantile(gaps, 0.25) > _UNEVEN * gaps.mean():
        return None
    left, nodes, cycles = misfits - misfits.mean(), _CYCLES * _NODES_A_CYCLE, _most_cycles(gaps)
    on_grid = np.bincount(np.rint(nodes * x / span).astype(int), left)
    power = abs(np.fft.rfft(on_grid, _STEPS * nodes)[: int(_STEPS * cycles)]) ** 2
    peaks = 1 + np.flatnonzero((power[1:-1] > power[2:]) & (power[1:-1] > power[:-2]))
    peaks = peaks[np.argsort(-power[peaks])[:TONES]]
    unexplained = max(1 - 2 * power.max() / (count * (left @ left)), 0)
    is_real = cycles * unexplained ** ((count - 3) / 2) < _CHANCE
    return peaks / (_STEPS * span) if is_real and peaks[:1].sum() > _STEPS * count / 2 else None


def _most_cycles(gaps: np.ndarray) -> float:
    """If x counts whole ticks, such as days, a wave with under two in a cycle is only an alias."""
    least, span = gaps.min(), gaps.sum()
    ticks = least / np.arange(1, 2 * _CYCLES * least / span)
    counts = gaps / ticks[:, None]
    is_whole = (abs(counts - counts.round()) < _WHOLE).all(axis=1)
    return span / ticks[is_whole][0] / 2 if is_whole.any() else _CYCLES
