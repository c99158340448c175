"""A short stand-in for long data, to search on.

It is the means of bins: as wide as the fastest wave in the data allows, and finer around whatever
stands out from its neighbours, so that a line of a few points survives.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxms._api.curve.data import CurveData
from jaxms._api.curve.rows import only_rows

LONG = 5000  # rows
_PLAIN_BINS, _MOST_BINS = 600, 20_000
_CLEAR = 100  # times the noise's power, which the bins that are taken should give the fastest wave
# Of each width, so many stretches may stand out. Each is cut in so many, and so are its neighbours.
_FEATURES, _PIECES = 12, 4
# The chance that noise alone passes for a wave, in one band of frequencies; and the bands' widths.
_CHANCE, _BANDS = 1e-10, (2, 64, 2048)
_BINS_A_CYCLE, _MOST_NODES = 6, 2**21
TONES = 4  # the strongest frequencies that a search is told
_A_BREAK = 20  # times the usual gap in x, as between two sessions
_CLEARER = 2  # breaks stay open only if the highest peak is then so many times as high
_ROWS_A_PARAMETER = 4  # that a session needs


class Digest(NamedTuple):
    data: CurveData
    rows: np.ndarray  # of the whole data, in the middle of each bin
    tones: np.ndarray | None  # the strongest frequencies, in cycles for each unit of x


@np.errstate(all="ignore")
def digest(data: CurveData) -> Digest:
    """For errors that are not correlated."""
    count = len(data.y)
    is_line = len(data.axes) == 1 and len(data.axes[0]) == count
    order = np.argsort(data.axes[0], kind="stable") if is_line else np.arange(count)
    y, weights = (
        data.y[order],
        np.ones(count) if data.sigma is None else abs(data.sigma[order]) ** -2,
    )
    x = data.axes[0][order].astype(float) if is_line else np.zeros(1)
    # Only neighbours along one axis can share a bin.
    widest, needed, tones = _waves(y, x) if x[-1] > x[0] else (1, 0, None)
    width = max(min(count // _PLAIN_BINS, widest), 1)

    fine = _edges_of_features(y, weights, width)
    edges = np.union1d(np.arange(0, count, width), fine)
    share = np.clip(needed, _PLAIN_BINS * width / count, _MOST_BINS * width / count)
    is_chosen = np.random.default_rng(0).random(len(edges)) < share
    total = np.add.reduceat(weights, edges)
    is_chosen = (is_chosen | np.isin(edges, fine) | (width == count // _PLAIN_BINS)) & (total > 0)
    means = np.add.reduceat(weights * y, edges) / total
    middles = order[(edges + np.append(edges[1:], count)) // 2][is_chosen]
    rows = middles if data.kept is None else data.kept[middles]
    x, sigma = only_rows(data.x, rows, data.size), total[is_chosen] ** -0.5
    short = CurveData(x, rows.shape, means[is_chosen], sigma, is_complex=data.is_complex)
    return Digest(short, rows, tones)


def _breaks(gaps: np.ndarray) -> np.ndarray:
    return gaps > _A_BREAK * np.median(gaps[gaps > 0] if gaps.any() else 0)


def outside_longest_session(data: CurveData, n: int) -> np.ndarray | None:
    """Which rows those are, if x has gaps far longer than that session, and it can be fitted."""
    if len(data.axes) != 1 or len(x := data.axes[0]) != len(data.y):
        return None
    values = np.unique(x).astype(float)
    sessions = np.split(values, 1 + np.flatnonzero(_breaks(np.diff(values))))
    longest = max(sessions, key=len)
    if len(longest) < _ROWS_A_PARAMETER * n or not np.ptp(values) > _A_BREAK * np.ptp(longest):
        return None
    return (x < longest[0]) | (x > longest[-1])


def _spectrum(y: np.ndarray, gaps: np.ndarray, cell: float) -> tuple[np.ndarray, float]:
    """The power by frequency, and the span of x that it is of."""
    # The transform needs even spacing, so each row goes to the nearest node of a grid.
    cell = max(cell, gaps.sum() / max(_MOST_NODES, len(y)))
    cell = min(cell, gaps.sum() / LONG)  # x may have only a few values
    nodes = np.rint(np.append(0, gaps).cumsum(dtype=float) / cell).astype(int)
    y = (y - y.mean()) * np.hanning(len(y))
    tapered = np.bincount(nodes, y.real) + (
        1j * np.bincount(nodes, y.imag) if y.dtype.kind == "c" else 0
    )
    power = abs(np.fft.rfft(tapered.real)) ** 2
    power += abs(np.fft.rfft(tapered.imag)) ** 2 if y.dtype.kind == "c" else 0
    return power, cell * len(tapered)


def _waves(y: np.ndarray, x: np.ndarray) -> tuple[int, float, np.ndarray]:
    """The widest bin and the share of the bins that keep every wave, and the strongest tones."""
    gaps = np.diff(x)
    is_break = _breaks(gaps)
    usual, cell = gaps[~is_break].mean(), gaps[~is_break & (gaps > 0)].mean()
    power, span = _spectrum(y, gaps, cell)
    # A grid that had to be coarser misses a fast wave in long sessions. Closing the breaks loses
    # one that shows only from one short burst to the next.
    if is_break.any() and gaps.sum() > _MOST_NODES * cell:
        closed = _spectrum(y, np.where(is_break, cell, gaps), cell)
        power, span = closed if _CLEARER * closed[0].max() > power.max() else (power, span)
    noise, highest = np.median(power) / np.log(2), 1
    # Breaks make the frequencies finer, but add no independent ones.
    finer = max(round(span / (usual * len(y))), 1)
    for band in _BANDS:
        size = band * finer
        means = power[: len(power) // size * size].reshape(-1, size).mean(axis=1)
        # The taper makes neighbours alike, so a band counts as half as many.
        limit = noise * special.gammainccinv(band / 2, _CHANCE) / (band / 2)
        highest = max(highest, size * int(np.flatnonzero(means > limit).max(initial=0)))
    is_peak = (power[1:-1] > power[2:]) & (power[1:-1] > power[:-2])
    peaks = np.argpartition(-power[1:-1] * is_peak, TONES)[:TONES]
    peaks = 1 + np.where(power[1 + peaks] > -noise * np.log(_CHANCE), peaks, power[1:-1].argmax())
    needed = _CLEAR * noise / power[highest // 2 :].max()
    return (
        int(span / usual / (_BINS_A_CYCLE * highest)),
        np.nan_to_num(needed),
        peaks / span,
    )


def _edges_of_features(y: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    """Around stretches of 1, 2, 4... rows whose mean is off the line through their neighbours."""
    edges, size, count, sums = [np.zeros(0, int)], 1, len(y), weights * y
    while len(sums) >= _PLAIN_BINS / 4:
        means = sums / weights
        bends = np.nan_to_num(abs(np.diff(means, 2)) * np.sqrt(weights[1:-1]), posinf=0)
        limit = np.median(bends) / special.ndtri(0.75) * (1 + np.sqrt(2 * np.log(len(bends))))
        strongest = np.argpartition(-bends, _FEATURES)[:_FEATURES]
        # If bins must be narrow and few are taken, a broad feature still needs some of its own.
        step = max(size // _PIECES, 1)
        starts = size * strongest[bends[strongest] > limit, None] + np.arange(0, 3 * size + 1, step)
        edges.append(starts.ravel() if step < width else starts.ravel() // width * width)
        sums, weights = (a[: len(a) // 2 * 2].reshape(-1, 2).sum(axis=1) for a in (sums, weights))
        size *= 2
    found = np.unique(np.concatenate(edges))
    return found[found < count]
