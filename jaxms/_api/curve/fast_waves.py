"""Waves that uneven x show, although they are far faster than the gaps, as in nights of observing.

The search sweeps frequencies only a little past the short gaps, since sweeping costs calls. A
periodogram costs none, and looks much further. Frequencies here are in cycles over the span of x.
"""

from collections.abc import Callable

import numpy as np

from jaxms._api.curve.data import CurveData
from jaxms._api.curve.digest import LONG, TONES

# The frequency that it reaches, the nodes of its grid in a cycle of that, and its steps a cycle.
_CYCLES, _NODES_A_CYCLE, _STEPS = 8192, 8, 4
# x is uneven if its lower quartile of gaps is under this share of the mean gap.
_UNEVEN = 0.6
_TREND = 3  # terms of the polynomial that is taken out first
_RIDGE = 1e-10  # a share of the weight, which keeps 0 / 0 from a wave that the trend absorbs
_CHANCE = 0.01  # that noise passes for a wave
# Peaks with this share of the highest one's power are rivals. So many of the slowest, and of the
# highest, are fitted.
_RIVAL, _FITTED = 0.6, 8
# If x is near whole ticks, such as days, a wave has faster aliases, and noise favours one of them.
# So a rival must be likelier than a slower one by this power of the ratio of their frequencies.
_FOR_THE_SLOWER = 3
_SIDE_LOBE = 1.1  # a rival within this ratio of a wave is no alias, and the search decides
_EXACT = 1e-8  # a share of the variance that counts as none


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
    x, weights = x / span, data.weights
    unit = abs(weights).max()
    weights = weights / unit
    # Half a cycle for each point that counts in effect. The search's sweep finds slower waves.
    slow = np.sum(weights**2) ** 2 / np.sum(weights**4) / 2
    trend = np.linalg.qr(data.whitened(np.vander(x, _TREND).T / unit).real.T)[0]

    def detrended(rows: np.ndarray) -> np.ndarray:
        return rows - rows @ trend @ trend.T

    left = detrended(misfits.real / abs(misfits).max())
    peaks, power = _peaks(_periodogram(x, left, weights, trend))
    rivals = peaks[power > _RIVAL * power[:1].sum()]
    if not np.any(rivals > slow):
        return None
    fitted = np.union1d(rivals[:_FITTED], np.sort(rivals)[:_FITTED])
    shares = _unexplained(fitted, x, left, lambda rows: detrended(data.whitened(rows / unit).real))
    log_chances = (count - _TREND - 2) / 2 * np.log(np.maximum(shares, _EXACT))
    best = np.argmin(log_chances + _FOR_THE_SLOWER * np.log(fitted))
    wave = fitted[best]
    if wave <= slow or not _CYCLES * np.exp(log_chances[best]) < _CHANCE:
        return None
    alias = rivals[rivals > _SIDE_LOBE * wave].min(initial=np.inf)
    return np.append(wave, peaks[(peaks < (wave + alias) / 2) & (peaks != wave)])[:TONES] / span


def _periodogram(
    x: np.ndarray, left: np.ndarray, weights: np.ndarray, trend: np.ndarray
) -> np.ndarray:
    """At each step of frequency, in proportion to what a wave would explain beside the trend."""
    nodes, steps = _CYCLES * _NODES_A_CYCLE, _CYCLES * _STEPS
    nearest = np.rint(nodes * x).astype(int)

    def overlaps(values: np.ndarray) -> np.ndarray:
        return np.fft.rfft(np.bincount(nearest, weights * values), _STEPS * nodes)

    found = overlaps(left)[:steps]
    if np.all(weights == weights[0]):  # then all waves have about one length
        return abs(found) ** 2
    # Where a few points hold most of the weight, a wave's squared length depends on its frequency
    # and phase. These are twice its mean over the phases, and twice its swing about that.
    mean, swing = (1 + _RIDGE) * (weights @ weights), overlaps(weights)[: 2 * steps : 2]
    for term in trend.T:
        in_trend = overlaps(term)[:steps]
        mean, swing = mean - abs(in_trend) ** 2, swing - in_trend**2
    return (mean * abs(found) ** 2 - (swing.conj() * found**2).real) / (mean**2 - abs(swing) ** 2)


def _peaks(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and powers of a periodogram's peaks, the highest first."""
    peaks = 1 + np.flatnonzero((power[1:-1] > power[2:]) & (power[1:-1] > power[:-2]))
    peaks = peaks[np.argsort(-power[peaks])]
    return peaks / _STEPS, power[peaks]


def _unexplained(
    cycles: np.ndarray, x: np.ndarray, left: np.ndarray, like_left: Callable[..., np.ndarray]
) -> np.ndarray:
    """The share of `left` that the best wave near each frequency leaves, after Gauss-Newton steps.

    A periodogram's heights are too rough to tell a wave from its alias.
    """
    turns = 2 * np.pi * (x - 0.5)
    for _ in range(4):
        waves = np.sin(cycles[:, None] * turns), np.cos(cycles[:, None] * turns)
        terms = np.stack([*waves, turns * waves[0], turns * waves[1]], axis=1)
        terms = like_left(terms.reshape(-1, len(x))).reshape(terms.shape)
        a, b, c, d = (left @ np.linalg.pinv(terms)).T
        cycles = cycles + np.clip(np.nan_to_num((a * d - b * c) / (a * a + b * b)), -0.25, 0.25)
    fits = np.einsum("kt,ktn->kn", left @ np.linalg.pinv(terms[:, :2]), terms[:, :2])
    return np.sum((left - fits) ** 2, axis=1) / (left @ left)
