"""The frequencies that stand out in residuals, by a periodogram. It costs no call of the model.

Uneven x show waves that are far faster than their gaps, as in nights of observing.
"""

import functools

import numpy as np

_CYCLES = 8192  # in the span of uneven x, that it reaches at least
_STEPS = 4  # of frequency, for each cycle in the span
_NODES_A_CYCLE, _MOST_NODES = 8, 2**19
_EVEN = 1e-3  # x lies on a grid if it misses that by no more than this share of a gap
_TREND = 3  # terms of the polynomial that is taken out first
_RIDGE = 1e-10  # a share of the weight, which keeps 0 / 0 from a wave that the trend absorbs
# Peaks with this share of the highest one's power are rivals. So many of the slowest, and of the
# highest, are fitted.
_RIVAL, _FITTED = 0.6, 8
# If x is near whole ticks, such as days, a wave has faster aliases, and noise favours one of them.
# So a rival must be likelier than a slower one by this power of the ratio of their frequencies.
_FOR_THE_SLOWER = 3
_SIDE_LOBE = 1.1  # a rival within this ratio of a wave is no alias, and the search decides
_EXACT = 1e-8  # a share of the variance that counts as none
_FITTED_ROWS = 5000  # with more, noise cannot favour an alias
_FEWEST_ROWS, _PEAKS = 8, 6
A_BREAK = 0.05  # a gap of this share of the span of x parts two sessions
_DWARFED, _A_SESSION = 0.01, 30  # one with less than this share, and so many rows, is taken alone


class Axes:
    """A view's independent variables, and its weights. If it `is_line`, the first orders it."""

    def __init__(
        self, axes: list[np.ndarray], is_line: bool, weights: np.ndarray | None, is_complex: bool
    ) -> None:
        self.axes, self.weights, self.is_complex = axes, weights, is_complex
        is_line = is_line and 0 < np.ptp(axes[0].astype(float)) < np.inf
        self.order = np.argsort(axes[0], kind="stable") if is_line else None

    def _fits(self, misfits: np.ndarray) -> bool:
        return self.order is not None and len(misfits) % len(self.order) == 0

    def in_order(self, misfits: np.ndarray) -> np.ndarray:
        """Along x, with a row for each part of a complex number, or for each of several curves."""
        if self.is_complex:
            rows = misfits.reshape(-1, 2).T
        else:
            rows = misfits.reshape(-1, len(self.axes[0])) if self._fits(misfits) else misfits[None]
        return (
            rows[:, self.order]
            if self._fits(rows[0]) and len(rows[0]) == len(self.axes[0])
            else rows
        )

    @functools.cached_property
    def _session(self) -> slice:
        """The rows for the periodogram. Gaps that dwarf the sessions would use up its reach."""
        gaps = np.diff(x := self.axes[0][self.order].astype(float)) / np.ptp(x)
        edges = np.concatenate([[0], 1 + np.flatnonzero(gaps > A_BREAK), [len(x)]])
        first, end = edges[np.diff(edges).argmax() :][:2]
        is_dwarfed = 0 < x[end - 1] - x[first] < _DWARFED * np.ptp(x)
        return slice(first, end) if is_dwarfed and end - first >= _A_SESSION else slice(None)

    @functools.cached_property
    def _periodogram(self) -> "Periodogram":
        x, weights = self.axes[0].astype(float), self.weights
        weights = np.ones(len(x)) if weights is None or len(weights) != len(x) else weights
        return Periodogram(x[self.order][self._session], weights[self.order][self._session])

    def peaks(self, misfits: np.ndarray) -> np.ndarray:
        series = self.in_order(misfits)[0]
        if self.order is None or not _FEWEST_ROWS <= len(series) == len(self.order):
            return np.zeros(0)
        return (
            self._periodogram.peaks(series[self._session])
            if np.isfinite(series).all()
            else np.zeros(0)
        )


class Periodogram:
    """For rows at these x, whose misfits have been multiplied by these weights."""

    def __init__(self, x: np.ndarray, weights: np.ndarray) -> None:
        self.span, self.weights = np.ptp(x), weights / abs(weights).max()
        self.x = (x - x.min()) / self.span
        gaps = np.diff(np.unique(self.x))
        ticks = self.x / (cell := 1 / np.rint(1 / gaps.min()))
        if cell * _MOST_NODES >= 1 and abs(ticks - np.rint(ticks)).max() < _EVEN:
            highest = 0.5 / cell
        else:
            highest = max(_CYCLES, 0.5 / np.median(gaps))
            cell = 1 / highest / (_NODES_A_CYCLE if len(x) < _FITTED_ROWS else 4)
        # If the span needs more nodes, x wraps around, which only makes the steps coarser.
        self.nodes = int(2 ** np.ceil(np.log2(min(_STEPS / cell, _MOST_NODES))))
        self.nearest = np.rint(self.x / cell).astype(np.int64) % self.nodes
        self.step = 1 / (self.nodes * cell)
        self.count = min(int(highest / self.step), self.nodes // 2)
        self.trend = np.linalg.qr(np.vander(self.x, _TREND) * self.weights[:, None])[0]
        self.mean, self.swing = 1.0, np.zeros(1)
        if abs(self.weights).min() < 0.5:
            # Where a few points hold most of the weight, a wave's squared length depends on its
            # frequency and phase. These are twice its mean over the phases, and twice its swing.
            self.mean = (1 + _RIDGE) * (self.weights @ self.weights)
            self.swing = self._overlaps(self.weights, 2)
            for in_trend in map(self._overlaps, self.trend.T):
                self.mean, self.swing = self.mean - abs(in_trend) ** 2, self.swing - in_trend**2

    def _overlaps(self, values: np.ndarray, harmonic: int = 1) -> np.ndarray:
        binned = np.bincount(self.nearest * harmonic % self.nodes, self.weights * values)
        return np.fft.rfft(binned, self.nodes)[: self.count]

    def _detrended(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self.trend @ self.trend.T

    def peaks(self, misfits: np.ndarray) -> np.ndarray:
        """In cycles for each unit of x, the likeliest first, and no fast alias of that."""
        left = self._detrended(misfits / (abs(misfits).max() or 1))
        found = self._overlaps(left)
        power = self.mean * abs(found) ** 2 - (self.swing.conj() * found**2).real
        power /= self.mean**2 - abs(self.swing) ** 2
        peaks = 1 + np.flatnonzero((power[1:-1] > power[2:]) & (power[1:-1] > power[:-2]))
        peaks = peaks[np.argsort(-power[peaks])]
        peaks, power = peaks * self.step, power[peaks]
        rivals = peaks[power > _RIVAL * power[:1].sum()]
        if len(rivals) > 1 and len(left) < _FITTED_ROWS and self.step < 1:
            fitted = np.union1d(rivals[:_FITTED], np.sort(rivals)[:_FITTED])
            shares = np.maximum(self._unexplained(fitted, left), _EXACT)
            log_chances = (len(left) - _TREND - 2) / 2 * np.log(shares)
            wave = fitted[np.argmin(log_chances + _FOR_THE_SLOWER * np.log(fitted))]
            alias = rivals[rivals > _SIDE_LOBE * wave].min(initial=np.inf)
            peaks = np.append(wave, peaks[(peaks < (wave + alias) / 2) & (peaks != wave)])
        return peaks[:_PEAKS] / self.span

    def _unexplained(self, cycles: np.ndarray, left: np.ndarray) -> np.ndarray:
        """The share of `left` that the best wave near each frequency leaves, after Gauss-Newton
        steps. A periodogram's heights are too rough to tell a wave from its alias."""
        turns = 2 * np.pi * (self.x - 0.5)
        for _ in range(4):
            waves = np.sin(cycles[:, None] * turns), np.cos(cycles[:, None] * turns)
            terms = np.stack([*waves, turns * waves[0], turns * waves[1]], axis=1)
            terms = self._detrended(terms * self.weights)
            a, b, c, d = (left @ np.linalg.pinv(terms)).T
            cycles = cycles + np.clip(np.nan_to_num((a * d - b * c) / (a * a + b * b)), -0.25, 0.25)
        fits = np.einsum("kt,ktn->kn", left @ np.linalg.pinv(terms[:, :2]), terms[:, :2])
        return np.sum((left - fits) ** 2, axis=1) / (left @ left)
