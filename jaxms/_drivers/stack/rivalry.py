"""The best fit so far of each curve of a block, and the searches that try to better it."""

import jax
import numpy as np

from jaxms._base.status import SearchStatus
from jaxms._drivers.stack.verdicts import Baseline, inverse
from jaxms._engine.stack.backend import StackBackend, in_lanes
from jaxms._engine.stack.block import Block, Gauge
from jaxms._engine.stack.searching import Fits, begun, cholesky
from jaxms._methods.fitting.library import Library

# The steps of a search, and of one that goes on from where that ran out.
_STEPS, _MORE_STEPS = 12, 40
# Ends within so many variances, and this share of their value, are the same fit.
_SAME_FIT, _SAME_SHARE = 5e-3, 2e-6
# A probe lies in the basin of a fit if it has at least this share of the rise that the fit's own
# curvature foretells there; or this share, where minima are known to lie close together.
_IN_THE_BASIN = 0.5, 0.9
# Another probe is a rival if it is within so many times what the best gained by its search, and so
# many variances.
_TIMES_THE_GAIN, _VARIANCES = 1.5, 8
_RIVALS, _FAR_SEARCHES, _TIDYINGS = 6, 2, 4  # for each curve, at most
_FREE_LANES = 1000  # so many searches take hardly longer than one
_NOTICEABLE = 0.03  # of an error
_ROUGH_COPY = 1e-3  # the share by which a copy's value may miss its own
_CUT_OFF = SearchStatus.UNFINISHED.value


class Rivalry:
    """`shifts` lead from the library's x to each curve's own."""

    def __init__(
        self,
        backend: StackBackend,
        library: Library,
        block: Block,
        shifts: np.ndarray,
        knows_noise: bool,
    ) -> None:
        self.backend, self.library, self.block, self.shifts = backend, library, block, shifts
        self.knows_noise, self.has_signal = knows_noise, np.zeros(block.size, bool)
        self.baseline = Baseline.of(
            block, backend.is_counts, backend.searches_in, all(backend.linear)
        )
        self.fits = jax.tree.map(np.array, begun(np.nan * shifts.T, np.zeros(block.size)).fits)
        self.runner_up, self.hits = np.full(block.size, np.inf), np.zeros(block.size, int)

    @property
    def variance(self) -> np.ndarray:
        return self.baseline.variance(self.fits.value)

    def covariance(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As SciPy reports it, and the variance of the noise."""
        dof, size = self.baseline.dof[rows], self.backend.gauge.size
        is_fixed = self.block.lower == self.block.upper
        variance = np.where(dof > 0, self.fits.value[rows] / dof, np.inf)
        variance = np.ones(len(rows)) if self.knows_noise else variance
        information = self.fits.information[..., rows].transpose(2, 0, 1)
        unit = inverse(information, is_fixed[rows % len(is_fixed)], self.backend.searches_in)
        scaled = unit * size * size[:, None] * variance[:, None, None]
        return np.where(
            np.isinf(unit) | (unit == 0), unit, np.where(np.isinf(scaled), np.inf, scaled)
        ), variance

    def is_too_fine(self) -> np.ndarray:
        """Which fits float32's rounding may have moved by a noticeable share of their errors."""
        if self.backend.searches_in != np.float32:
            return np.zeros(self.block.size, bool)
        fits = self.fits
        effects = (fits.x / self.backend.gauge.size[:, None]) ** 2 * fits.information.diagonal().T
        sizes = effects.sum(axis=0) + self.baseline.whole
        variance = np.maximum(fits.value / np.maximum(self.baseline.dof, 1), self.knows_noise)
        return ~(np.finfo(np.float32).eps ** 2 * sizes < _NOTICEABLE**2 * variance)

    def regauge(self, gauge: Gauge) -> None:
        growth = (gauge.size / self.backend.gauge.size)[:, None]
        self.fits.information[:] *= growth * growth[:, None]
        self.backend.gauge = gauge

    def in_the_library(self, rows: np.ndarray) -> np.ndarray:
        return self.fits.x.T[rows] - self.shifts[rows]

    def try_probes(
        self, rows: np.ndarray, probes: np.ndarray, are_far: bool, is_thorough: bool
    ) -> None:
        """Search from each curve's best probes in turn, but from none in a basin that is known.

        Near probes must also come close to the fit. Far ones have no such chance, so a few of them
        are tried in any case.
        """
        index, squares = self.backend.candidates(self.block, rows, probes, self.shifts[rows])
        lowest, own, latest = squares.min(axis=0), np.arange(len(rows)), in_lanes(self.fits, rows)
        left = _FAR_SEARCHES if are_far else 1 + _RIVALS
        while left > 0:
            has_fits = np.isfinite(self.fits.value[rows]).any()
            if has_fits and not are_far:
                squares[squares > self._limits(rows, lowest, is_thorough)] = np.inf
            is_minimum = np.isfinite(latest.value)
            group, lane = np.nonzero((squares < np.inf).take(own, axis=1) & is_minimum)
            points = probes[index[group, own[lane]]] + self.shifts[rows[own[lane]]]
            foretold = self._rise(latest, lane, points) * _IN_THE_BASIN[is_thorough]
            is_known = squares[group, own[lane]] - latest.rough[lane] >= foretold
            squares[group[is_known], own[lane[is_known]]] = np.inf
            some = np.flatnonzero(squares.min(axis=0) < np.inf)
            if len(some) == 0:
                break
            at_once = min(max(_FREE_LANES // len(some), 1), left) if has_fits or are_far else 1
            best = squares[:, some].argsort(axis=0)[:at_once]
            rank, lane = np.nonzero(squares[best, some] < np.inf)
            group, own, left = best[rank, lane], some[lane], left - at_once
            latest = self.search(rows[own], probes[index[group, own]] + self.shifts[rows[own]])
            squares[group, own] = np.inf

    def _limits(self, rows: np.ndarray, lowest: np.ndarray, is_thorough: bool) -> np.ndarray:
        """The most that a probe may score whose basin could be as deep as the fit's."""
        rough, signal = self.fits.rough[rows], abs(self.baseline.flat - self.fits.value)[rows]
        gap = abs(lowest - rough)
        if is_thorough:  # the best probe may have been a lucky one
            gap = np.maximum(gap, np.quantile(np.nan_to_num(gap / signal), 0.9) * signal)
        margin = _TIMES_THE_GAIN * gap + _VARIANCES * self.baseline.variance(self.fits.rough)[rows]
        # In pure noise every probe comes close.
        return rough + np.where(self.has_signal[rows], margin, 0)

    def _rise(self, fits: Fits, lanes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """What the curvature at each fit foretells, once the linear parameters are solved for."""
        roles, away = self.library.roles, points - fits.x.T[lanes]
        # Half a turn is the same wave, once its height has been solved for.
        away[:, roles.is_phase] = (away[:, roles.is_phase] + np.pi / 2) % np.pi - np.pi / 2
        order, count = np.argsort(~roles.linear, stable=True), roles.linear.sum()
        factor = cholesky(fits.information[np.ix_(order, order)])[count:, count:].take(lanes, 2)
        change = (factor * (away / self.backend.gauge.size).T[order[count:]]).sum(axis=1)
        return (change**2).sum(axis=0)

    def search(self, rows: np.ndarray, starts: np.ndarray) -> Fits:
        """From the natural copy of each start. A curve may come up more than once."""
        (starts, squares), odd = self._projected(rows, starts), np.arange(len(rows))
        # Where a height can change its sign, half of all starts would end at the wrong copy.
        for _ in range(_TIDYINGS if self.library.flips.any() else 0):
            some, copies = self._natural_copies(rows[odd], starts[odd], squares[odd])
            odd = odd[some]
            starts[odd] = copies
        return self._run(rows, starts, _STEPS, is_evidence=True)

    def finish(self, rows: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Go on with the searches that were cut off, and turn each fit into its natural copy. The
        answer is what each has gained over its value `before`, in variances."""
        cut = rows[(self.fits.status[rows] == _CUT_OFF) & self.has_signal[rows]]
        self._run(cut, self.fits.x.T[cut], _MORE_STEPS, is_evidence=False)
        # One that still goes on is crawling along a kink or a valley, and has had its chance.
        self.fits.status[cut[self.fits.status[cut] == _CUT_OFF]] = SearchStatus.MAX_STEPS
        left = rows
        for _ in range(_TIDYINGS):
            odd, copies = self._natural_copies(left, self.fits.x.T[left], self.fits.rough[left])
            left, places = left[odd], self.fits.x[:, left[odd]]
            self._run(left, copies, _STEPS, is_evidence=False)
            left = left[(self.fits.x[:, left] != places).any(axis=0)]
        return (before - self.fits.value[rows]) / self.variance[rows]

    def _projected(self, rows: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(rows) == 0:
            return points, np.zeros(0)
        points, squares = self.backend.projected(self.block, rows, points.T)
        return points.T.copy(), squares

    def _natural_copies(
        self, rows: np.ndarray, points: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which of the points have a more natural copy that fits as well, and those copies."""
        shifts, p0 = self.shifts[rows], self.block.p0[rows % len(self.block.p0)]
        odd, copies = self.library.natural_copies(points - shifts, p0 - shifts)
        copies, own = self._projected(rows[odd], copies + shifts[odd])
        holds = own <= (1 + _ROUGH_COPY) * squares[odd] + self.baseline.exact[rows[odd]]
        return odd[holds], copies[holds]

    def _run(self, rows: np.ndarray, starts: np.ndarray, steps: int, is_evidence: bool) -> Fits:
        if len(rows) == 0:
            return in_lanes(self.fits, rows)
        cutoff = (self.fits.value + _VARIANCES * self.variance)[rows]
        ends = self.backend.search(self.block, rows, starts.T, cutoff, steps)
        left = np.arange(len(rows))
        while len(left):
            first = np.unique(rows[left], return_index=True)[1]
            self._enter(rows[left[first]], in_lanes(ends, left[first]), is_evidence)
            left = np.delete(left, first)
        return ends

    def _enter(self, rows: np.ndarray, new: Fits, is_evidence: bool) -> None:
        old = in_lanes(self.fits, rows)
        baseline = jax.tree.map(lambda part: part[rows], self.baseline)
        lower, higher = np.fmin(old.value, new.value), np.fmax(old.value, new.value)
        tolerance = _SAME_FIT * baseline.variance(lower) + _SAME_SHARE * lower + baseline.exact
        is_level, wins = higher - lower <= tolerance, new.value < old.value
        wins[is_level] = self._is_to_be_preferred(
            rows[is_level], in_lanes(new, np.flatnonzero(is_level))
        )
        is_other = ~is_level & (np.where(wins, old.status, new.status) != _CUT_OFF)
        self.runner_up[rows] = np.fmin(self.runner_up[rows], np.where(is_other, higher, np.inf))
        hits = self.hits[rows]
        self.hits[rows] = np.where(is_level, hits + is_evidence, np.where(wins, 1, hits))
        for part, found in zip(self.fits, new, strict=True):
            part[..., rows[wins]] = found[..., wins]
        noise = 1 if self.knows_noise else self.baseline.common_variance(self.fits.value)
        self.has_signal[rows] = baseline.has_signal(self.fits.value[rows], noise)

    def _is_to_be_preferred(self, rows: np.ndarray, new: Fits) -> np.ndarray:
        """Of two ends at one value: the more natural, or else the one that has come further."""
        old, p0 = in_lanes(self.fits, rows), self.block.p0[rows % len(self.block.p0)]
        gain = self.library.gain(*(part - self.shifts[rows] for part in (new.x.T, old.x.T, p0)))
        is_same_place = np.isclose(new.x, old.x, 0.01).mean(axis=0) > 0.99
        return np.where(is_same_place, (new.value < old.value) | (old.status == _CUT_OFF), gain > 0)
