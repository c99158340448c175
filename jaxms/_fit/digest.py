"""A short stand-in for long data, to search on.

It is the means of bins: as wide as the fastest wave in the data allows, and finer around whatever
stands out from its neighbours, so that a line of a few points survives.
"""

import numpy as np
from scipy import special

from jaxms._fit.data import CurveData
from jaxms._fit.rows import only_rows

# Data are long from so many rows on: along one axis, and otherwise, when only some can be kept.
_LONG, _IF_NO_LINE = 2000, 5000
_PLAIN_BINS, _BINS_A_PARAMETER, _MOST_BINS = 600, 25, 20_000
_CLEAR = 100  # times the noise's power, which the bins that are taken should give the fastest wave
# Of each width, so many stretches may stand out. Each is cut in so many, and so are its neighbours.
_FEATURES, _PIECES = 12, 4
# The chance that noise alone passes for a wave, in one band of frequencies; and the bands' widths.
_CHANCE, _BANDS = 1e-10, (2, 64, 2048)
_BINS_A_CYCLE, _MOST_NODES = 6, 2**21
_A_BREAK = 20  # times the usual gap in x, as between two sessions
_CLEARER = 2  # breaks stay open only if the highest peak is then so many times as high


def _is_line(data: CurveData) -> bool:
    return len(data.axes) == 1 and len(data.axes[0]) == len(data.y)


def is_long(data: CurveData, n: int) -> bool:
    """For a model of n parameters. Correlated errors cannot be binned."""
    least = max(_LONG if _is_line(data) else _IF_NO_LINE, 3 * _BINS_A_PARAMETER * n)
    return len(data.y) > least and np.ndim(data.sigma) < 2


def digest(data: CurveData, n: int) -> tuple[CurveData, np.ndarray]:
    """And the row of the whole data in the middle of each bin."""
    count, is_line, bins = len(data.y), _is_line(data), max(_PLAIN_BINS, _BINS_A_PARAMETER * n)
    order = np.argsort(data.axes[0], kind="stable") if is_line else np.arange(count)
    y = data.y[order]
    weights = np.ones(count) if data.sigma is None else abs(data.sigma[order]) ** -2
    x = data.axes[0][order].astype(float) if is_line else np.zeros(1)
    # Only neighbours along one axis can share a bin.
    widest, needed = _waves(y, x) if x[-1] > x[0] else (1, 0)
    width = max(min(count // bins, widest), 1)

    fine = _edges_of_features(y, weights, width)
    edges = np.union1d(np.arange(0, count, width), fine)
    share = np.clip(needed, bins * width / count, _MOST_BINS * width / count)
    is_chosen = np.random.default_rng(0).random(len(edges)) < share
    total = np.add.reduceat(weights, edges)
    is_chosen = (is_chosen | np.isin(edges, fine) | (width == count // bins)) & (total > 0)
    means = np.add.reduceat(weights * y, edges) / total
    middles = order[(edges + np.append(edges[1:], count)) // 2][is_chosen]
    rows = middles if data.kept is None else data.kept[middles]
    x, sigma = only_rows(data.x, rows, data.size), total[is_chosen] ** -0.5
    return CurveData(x, rows.shape, means[is_chosen], sigma, is_complex=data.is_complex), rows


def _breaks(gaps: np.ndarray) -> np.ndarray:
    return gaps > _A_BREAK * np.median(gaps[gaps > 0] if gaps.any() else 0)


def _spectrum(y: np.ndarray, gaps: np.ndarray, cell: float) -> tuple[np.ndarray, float]:
    """The power by frequency, and the span of x that it is of."""
    # The transform needs even spacing, so each row goes to the nearest node of a grid.
    cell = max(cell, gaps.sum() / max(_MOST_NODES, len(y)))
    cell = min(cell, gaps.sum() / _LONG)  # x may have only a few values
    nodes = np.rint(np.append(0, gaps).cumsum(dtype=float) / cell).astype(int)
    y = (y - y.mean()) * np.hanning(len(y))
    tapered = np.bincount(nodes, y.real) + (
        1j * np.bincount(nodes, y.imag) if y.dtype.kind == "c" else 0
    )
    power = abs(np.fft.rfft(tapered.real)) ** 2
    power += abs(np.fft.rfft(tapered.imag)) ** 2 if y.dtype.kind == "c" else 0
    return power, cell * len(tapered)


def _waves(y: np.ndarray, x: np.ndarray) -> tuple[int, float]:
    """The widest bin and the share of the bins that keep every wave."""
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
    needed = _CLEAR * noise / power[highest // 2 :].max()
    return int(span / usual / (_BINS_A_CYCLE * highest)), np.nan_to_num(needed)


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
