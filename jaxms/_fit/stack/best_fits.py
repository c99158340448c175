"""The best fit so far of each curve of a block, and the searches that try to better it."""

import itertools

import jax
import numpy as np

from jaxms._base.arrays import by_precision
from jaxms._base.status import SearchStatus
from jaxms._fit.stack import errors
from jaxms._fit.stack.backend import StackBackend
from jaxms._fit.stack.block import Block, Fits
from jaxms._fit.stack.errors import Factors
from jaxms._fit.stack.library import Library
from jaxms._fit.stack.verdicts import Baseline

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
_RIVALS, _FAR_SEARCHES, _TIDYINGS, _MOST_TEETH = 6, 2, 4, 8  # for each curve, at most
_FREE_LANES = 1000  # so many searches take hardly longer than one
_NOTICEABLE = 0.03  # of an error
_CUT_OFF, _GIVEN_UP = SearchStatus.MAX_STEPS.value, SearchStatus.STALLED.value


class BestFits:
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
        self.searched, size = backend.searched, block.size
        self.baseline = Baseline.of(
            block, backend.is_counts, backend.searches_in, len(self.searched) == 0
        )
        never, curvature = np.full(size, np.inf), np.zeros((size, *[len(self.searched)] * 2))
        self.fits = Fits(
            np.nan * shifts,
            never,
            never.copy(),
            np.zeros(size),
            curvature,
            np.full(size, _GIVEN_UP),
        )
        self.runner_up, self.hits = np.full(size, np.inf), np.zeros(size, int)

    @property
    def variance(self) -> np.ndarray:
        return self.baseline.variance(self.fits.value)

    def errors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance, as SciPy reports it; the variance of the noise; and which fits float32's
        rounding may have moved by a noticeable share of their errors."""
        backend, block, dof = self.backend, self.block, self.baseline.dof[rows]
        x = self.fits.x[rows]
        variance = np.where(dof > 0, self.fits.value[rows] / dof, np.inf)
        variance = np.ones(len(rows)) if self.knows_noise else variance
        if len(rows) == 0:
            return np.zeros((0, *x.shape[1:] * 2)), variance, np.zeros(0, bool)
        x = np.where(np.isfinite(x), x, self.library.kinds[0])
        factors, order = backend.factors(block, rows, x), backend.order
        is_fixed = (block.lower == block.upper)[rows % max(len(block.lower), len(block.upper))]
        is_exact = (
            backend.has_slopes
            | backend.structure.is_solved
            | (backend.structure.is_wave & backend.is_far)
        )
        least = np.where(
            is_exact, by_precision(backend.searches_in, *errors.EXACT), errors.DIFFERENCED
        )
        back = np.argsort(order)
        cov = factors.covariance(is_fixed[:, order], least[order], variance)[:, back][..., back]
        return cov, variance, self._is_too_fine(rows, x[:, order], factors)

    def _is_too_fine(self, rows: np.ndarray, x: np.ndarray, factors: Factors) -> np.ndarray:
        if self.backend.searches_in != np.float32:
            return np.zeros(len(rows), bool)
        sizes = np.square(x * factors.lengths).sum(axis=1) + self.baseline.whole[rows]
        variance = np.maximum(
            (self.fits.value / np.maximum(self.baseline.dof, 1))[rows], self.knows_noise
        )
        return ~(np.finfo(np.float32).eps ** 2 * sizes < _NOTICEABLE**2 * variance)

    def in_the_library(self, rows: np.ndarray) -> np.ndarray:
        return self.fits.x[rows] - self.shifts[rows]

    def try_probes(
        self, rows: np.ndarray, probes: np.ndarray, are_far: bool, is_thorough: bool
    ) -> None:
        """Search from each curve's best probes in turn, but from none in a basin that is known.

        Near probes must also come close to the fit. Far ones have no such chance, so a few of them
        are tried in any case.
        """
        index, squares = self.backend.candidates(self.block, rows, probes, self.shifts[rows])
        lowest, own, latest = squares.min(axis=0), np.arange(len(rows)), self.fits.rows(rows)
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

    def try_teeth(self, rows: np.ndarray) -> None:
        """From each fit along the comb of a wave's minima, for as long as that gains."""
        structure = self.backend.structure
        for (j, tooth), way in itertools.product(self.library.teeth, (1, -1)):
            left = rows[self.has_signal[rows]]
            for _ in range(_MOST_TEETH):
                before, starts = self.fits.value[left], self.fits.x[left]
                starts[:, j] = structure.inverted(
                    j, structure.inverted(j, starts[:, j]) + way * tooth
                )
                self.search(left, starts)
                left = left[self.fits.value[left] < before - _SAME_FIT * self.variance[left]]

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
        """What the curvature at each fit foretells."""
        structure, away = self.backend.structure, points - fits.x[lanes]
        # Half a turn is the same wave, once its height has been solved for.
        for j in np.flatnonzero((structure.turn > 0) & ~structure.is_solved):
            half = structure.turns_at(points)[:, j] / 2
            away[:, j] = (away[:, j] + half / 2) % half - half / 2
        away = away[:, self.searched]
        return np.einsum("li,lij,lj->l", away, fits.curvature[lanes], away)

    def search(self, rows: np.ndarray, starts: np.ndarray) -> Fits:
        """A curve may come up more than once."""
        return self._run(rows, starts, _STEPS, is_evidence=True)

    def finish(self, rows: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Go on with the searches that were cut off, and turn each fit into its natural copy. The
        answer is what each has gained over its value `before`, in variances."""
        cut = rows[(self.fits.status[rows] == _CUT_OFF) & self.has_signal[rows]]
        self._run(cut, self.fits.x[cut], _MORE_STEPS, is_evidence=False)
        # One that still goes on is crawling along a kink or a valley, and has had its chance.
        self.fits.status[cut[self.fits.status[cut] == _CUT_OFF]] = _GIVEN_UP
        left = rows
        for _ in range(_TIDYINGS):
            odd, copies = self.library.natural_copies(self.in_the_library(left), self._p0(left))
            left, places = left[odd], self.fits.x[left[odd]]
            self._run(left, copies + self.shifts[left], _STEPS, is_evidence=False)
            left = left[(self.fits.x[left] != places).any(axis=1)]
        return (before - self.fits.value[rows]) / self.variance[rows]

    def _p0(self, rows: np.ndarray) -> np.ndarray:
        return self.block.p0[rows % len(self.block.p0)] - self.shifts[rows]

    def _run(self, rows: np.ndarray, starts: np.ndarray, steps: int, is_evidence: bool) -> Fits:
        if len(rows) == 0:
            return self.fits.rows(rows)
        cutoff = (self.fits.value + _VARIANCES * self.variance)[rows]
        ends = self.backend.search(self.block, rows, starts, cutoff, steps)
        if (self.backend.structure.turn > 0).any():
            shifts, own = self.shifts[rows], self.block._replace(x=None).rows(rows)
            turned = self.library.copies(self._p0(rows)).turned(ends.x - shifts) + shifts
            is_inside = ((turned >= own.lower) & (turned <= own.upper)).all(axis=1, keepdims=True)
            ends = ends._replace(x=np.where(is_inside, turned, ends.x))
        left = np.arange(len(rows))
        while len(left):
            first = np.unique(rows[left], return_index=True)[1]
            self._enter(rows[left[first]], ends.rows(left[first]), is_evidence)
            left = np.delete(left, first)
        return ends

    def _enter(self, rows: np.ndarray, new: Fits, is_evidence: bool) -> None:
        old = self.fits.rows(rows)
        baseline = jax.tree.map(lambda part: part[rows], self.baseline)
        lower, higher = np.fmin(old.value, new.value), np.fmax(old.value, new.value)
        tolerance = _SAME_FIT * baseline.variance(lower) + _SAME_SHARE * lower + baseline.exact
        is_level, wins = higher - lower <= tolerance, new.value < old.value
        wins[is_level] = self._is_to_be_preferred(rows[is_level], new.rows(is_level))
        is_other = ~is_level & (np.where(wins, old.status, new.status) != _CUT_OFF)
        self.runner_up[rows] = np.fmin(self.runner_up[rows], np.where(is_other, higher, np.inf))
        hits = self.hits[rows]
        self.hits[rows] = np.where(is_level, hits + is_evidence, np.where(wins, 1, hits))
        for part, found in zip(self.fits, new, strict=True):
            part[rows[wins]] = found[wins]
        noise = 1 if self.knows_noise else self.baseline.common_variance(self.fits.value)
        self.has_signal[rows] = baseline.has_signal(self.fits.value[rows], noise)

    def _is_to_be_preferred(self, rows: np.ndarray, new: Fits) -> np.ndarray:
        """Of two ends at one value: the more natural, or else the one that has come further."""
        old, shifts = self.fits.rows(rows), self.shifts[rows]
        copies = self.library.copies(self._p0(rows))
        gain = copies.gain(new.x - shifts, old.x - shifts)
        is_same_place = ~copies.differ(new.x, old.x, 0.01)[:, self.searched].any(axis=1)
        return np.where(is_same_place, (new.value < old.value) | (old.status == _CUT_OFF), gain > 0)
