"""Fitting a stack: learn from a sample where its fits lie, and then go through it in chunks.

Each curve climbs only as far as it must: the probes near the known fits, then probes drawn far and
wide, and at last a whole global fit of its own. What one curve finds, the next ones start from.
"""

import copy
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxms._base.cores import Errand, cores_per_device, with_errands
from jaxms._fit.stack import verdicts
from jaxms._fit.stack.backend import StackBackend
from jaxms._fit.stack.best_fits import BestFits
from jaxms._fit.stack.block import Block
from jaxms._fit.stack.knowledge import IN_DOUBT, POOR, Knowledge, Stack
from jaxms._results.stack import CurveStatus, StackResult

# So many curves are looked at, of which the sample takes so many by chance and so many of the
# strongest, since most of an image may be background.
_LOOKED_AT, _BY_CHANCE, _STRONGEST = 2048, 160, 32
# The pilots are strong curves, but not the very strongest, which may be freaks. These are their
# ranks, as shares. Only curves that each have their own x need more than the first.
_PILOTS = np.array([0.9, 0.8, 0.7, 0.6])
_STILL_GAINING = 0.02  # the share of the sample that must gain, for another round
_FIRST_CHUNK = 2048  # curves
# So many curves of a chunk are tried again with so many times the sets of near probes. This share
# of them may gain. The next audit is due when so many times as many curves are done.
_AUDITED, _MORE_SETS, _MOST_SETS, _MISSED, _BETWEEN_AUDITS = 1024, 3, 27, 0.0025, 16
# Sets of far probes in a first round; rounds; and those that a fit gets which is all but poor.
_FAR_SETS, _MOST_ROUNDS, _SECOND_CHANCES = 2, 8, 2
# In variances, less is no news: from a near probe, from a far one, and from a whole fit.
_NEAR_GAIN, _FAR_GAIN, _WHOLE_GAIN = 0.1, 1.0, 9.0
# Whole fits that may gain nothing: so many, and one more for so many curves. One that does gain
# counts for less.
_WHOLE_FITS, _CURVES_A_WHOLE_FIT, _IF_IT_GAINS = 3, 5000, 0.1


class StackDriver:
    """Fills in `result`, so that whatever stops it leaves all that is done."""

    known: Knowledge

    def __init__(
        self, stack: Stack, backend: StackBackend, result: StackResult, key: Any, progress: Callable
    ) -> None:
        self.stack, self.backend, self.result, self.progress = stack, backend, result, progress
        self.random, self.fitted = np.random.default_rng(key), 0
        # A large stack has its first audit after the sample, where there are enough curves to tell.
        self.sets, self.next_audit, self.whole_fits = 1, int(stack.count > 2 * _AUDITED), 0.0
        self.done, self.part = [0], 0  # the curves that each part has done; and which this is
        self.errand: Errand = operator.call

    def drive(self) -> None:
        count = self.stack.count
        self._count_done(0)
        some = np.sort(self.random.choice(count, min(count, _LOOKED_AT), replace=False))
        numbers, block = self._read(some)
        chunks = _chunks(count, self.backend.curves_a_chunk(block.y.shape[1]))
        further = (self._read(np.array(chunk)) for chunk in chunks)
        if not any(self._fit_sample(*own) for own in itertools.chain([(numbers, block)], further)):
            return
        self._fit_chunks(chunks[:1])
        self._fit_in_parts(chunks[1:])

    def _fit_in_parts(self, chunks: list[range]) -> None:
        """The host's work on a curve takes ten times as long as a GPU's, so its cores share it.
        Each part learns by itself, and so the fits do not depend on the number of cores."""
        count = min(self.backend.parts, len(chunks))
        if count <= 1:
            return self._fit_chunks(chunks)
        forks = [self._forked(random) for random in self.random.spawn(count)]
        edges = itertools.pairwise(len(chunks) * i // count for i in range(count + 1))
        tasks = [
            functools.partial(fork._fit_part, chunks[first:last])
            for fork, (first, last) in zip(forks, edges, strict=True)
        ]

        def halt() -> None:
            for fork in forks:
                fork.backend.deadline = -math.inf

        with_errands(tasks, min(count, cores_per_device()), halt)

    def _forked(self, random: np.random.Generator) -> "StackDriver":
        fork, known = copy.copy(self), self.known.forked(random)
        fork.known, fork.backend, fork.random = known, known.backend, random
        fork.part, fork.next_audit, fork.whole_fits = len(self.done), 0, _WHOLE_FITS - 1
        self.done.append(0)
        return fork

    def _fit_part(self, chunks: list[range], errand: Errand) -> None:
        self.errand = errand
        self._fit_chunks(chunks)

    def _fit_chunks(self, chunks: list[range]) -> None:
        for chunk in chunks:
            numbers = np.arange(chunk.start, chunk.stop)
            numbers = numbers[self.result.status[numbers] == CurveStatus.UNFINISHED]
            if len(numbers):
                self._fit_chunk(*self._read(numbers))

    def _read(self, numbers: np.ndarray) -> tuple[np.ndarray, Block]:
        """Those of the curves that can be fitted. The others get their status."""
        block = self.stack.read(numbers)
        status = verdicts.before_fitting(block)
        is_open = status == CurveStatus.UNFINISHED
        self._count_done(np.count_nonzero(self.result.status[numbers] != status))
        self.result.status[numbers] = status
        return numbers[is_open], block if is_open.all() else block.rows(is_open)

    def _fit_sample(self, numbers: np.ndarray, block: Block) -> bool:
        """Some of these curves, by every means until few gain. False if there are none."""
        if len(numbers) == 0:
            return False
        pilots, others = self._sample_of(block)
        found, searches = zip(*(self.stack.fit_alone(block.rows([i])) for i in pilots), strict=True)
        fits = np.array(found)
        chosen = np.concatenate([pilots, others])
        sample, rows = block.rows(chosen), np.arange(len(chosen))
        self.known = Knowledge(self.stack, self.backend, sample, fits, searches[0], self.random)
        best = self.known.best_fits(sample)
        best.search(rows[: len(fits)], fits)
        self._from_p0(best)
        for number in range(_MOST_ROUNDS):
            gains = self._far_round(best, rows, number)
            self.known.learn_anew(best)
            if number > 0 and gains.mean() < _STILL_GAINING:
                break
        self._near_rounds(best)
        # Residuals that follow each other in most curves may mean that all share one wrong fit.
        if np.median(best.fits.autocorrelation * best.baseline.rows**0.5) > 1:
            worst = best.fits.autocorrelation.argmax()
            while self._whole_fit(best, worst) and self._may_fit_alone():
                self._far_round(best, rows, 0)
                self.known.learn_anew(best)
                worst = best.fits.autocorrelation.argmax()
        self._resolve_doubts(best, rows[self.known.surprise(best) > IN_DOUBT])
        self.known.learn_anew(best)
        self._write(numbers[chosen], best, rows)
        return True

    def _sample_of(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the pilots, and of the rest of the sample."""
        baseline = verdicts.Baseline.of(block, self.backend.is_counts, np.float64)
        by_strength = np.argsort(baseline.flat * ~baseline.is_saturated)
        ranks = (_PILOTS[: 1 if block.x is None else None] * block.size).astype(int)
        pilots = by_strength[np.unique(ranks)[::-1]]
        chosen = np.union1d(
            self.random.permutation(block.size)[:_BY_CHANCE], by_strength[-_STRONGEST:]
        )
        return pilots, np.setdiff1d(chosen, pilots)

    def _fit_chunk(self, numbers: np.ndarray, block: Block) -> None:
        if len(numbers) == 0:
            return
        best = self.known.best_fits(block)
        self._from_p0(best)
        self._near_rounds(best)
        in_doubt = (self.known.surprise(best) > IN_DOUBT) | ~best.has_signal
        too_fine = self._write(numbers, best, np.flatnonzero(~in_doubt))
        self._resolve_doubts(best, doubtful := np.flatnonzero(in_doubt))
        too_fine = np.union1d(too_fine, self._write(numbers, best, doubtful))
        self.known.learn(best)
        if len(too_fine):
            self.backend.dtype = np.float64
            self._fit_chunk(numbers[too_fine], block.rows(too_fine))
            self.backend.dtype = np.float32

    def _from_p0(self, best: BestFits) -> None:
        """A start that all curves share has been tried by the pilots."""
        if len(p0 := best.block.p0) > 1:
            rows = np.flatnonzero(np.isfinite(p0).all(axis=1))
            best.search(rows, p0[rows])

    def _near_rounds(self, best: BestFits) -> None:
        """Now and then some curves are tried again with more probes. If they gain, all are."""

        def gains(rows: np.ndarray, sets: int, has_known: bool) -> np.ndarray:
            before, count = best.fits.value[rows], sets * self.backend.probes_a_set
            probes = self.known.library.near(count, has_known)
            best.try_probes(rows, probes, are_far=False, is_thorough=sets > 1)
            best.try_teeth(
                rows
                if has_known
                else rows[best.fits.value[rows] < before - 1e-3 * best.variance[rows]]
            )
            return best.finish(rows, before) > _NEAR_GAIN * self.sets

        rows = np.arange(best.block.size)
        gains(rows, self.sets, True)
        if self.fitted < self.next_audit:
            return
        can_tell = int(best.has_signal.sum()) >= _AUDITED  # and is not mostly background
        self.next_audit = _BETWEEN_AUDITS * (self.fitted + len(rows)) * can_tell
        while self.sets < _MOST_SETS:
            audited = self.random.permutation(rows[best.has_signal])[:_AUDITED]
            if len(audited) == 0 or gains(audited, _MORE_SETS * self.sets, False).mean() < _MISSED:
                break
            self.sets *= _MORE_SETS
            gains(rows, self.sets, False)

    def _far_round(self, best: BestFits, rows: np.ndarray, number: int) -> np.ndarray:
        """Which of the curves have gained. Later rounds have more probes."""
        before, sets = best.fits.value[rows], _FAR_SETS * max(number, self.sets)
        probes = self.known.library.far(sets * self.backend.probes_a_set, best.in_the_library(rows))
        best.try_probes(rows, probes, are_far=True, is_thorough=False)
        return best.finish(rows, before) > _FAR_GAIN

    def _resolve_doubts(self, best: BestFits, rows: np.ndarray) -> None:
        """Far rounds while they bring news, and then whole fits of the curves that stay poor."""
        is_tried, has_news = best.baseline.is_saturated.copy(), True
        while True:
            for number in range(_MOST_ROUNDS):
                if not has_news or len(rows) == 0:
                    break
                has_news = (self._far_round(best, rows, number) & best.has_signal[rows]).any()
                surprise = self.known.surprise(best)[rows]
                has_news |= number < _SECOND_CHANCES and surprise.max() > (IN_DOUBT + POOR) / 2
                rows = rows[surprise > IN_DOUBT]
            # A curve of another kind leaves residuals that follow each other. Loud noise does not.
            is_poor = (self.known.surprise(best) > POOR) & ~is_tried
            poor = rows[is_poor[rows]]
            if len(poor) == 0 or not self._may_fit_alone():
                return
            worst = poor[np.nan_to_num(abs(best.fits.autocorrelation[poor]), nan=1).argmax()]
            is_tried[worst], has_news = True, self._whole_fit(best, worst)

    def _may_fit_alone(self) -> bool:
        return self.whole_fits < _WHOLE_FITS + self.done[self.part] / _CURVES_A_WHOLE_FIT

    def _whole_fit(self, best: BestFits, row: Any) -> bool:
        """Whether the method for fits has found something new for this curve."""
        rows = np.array([row])
        before = best.fits.value[rows]
        fit = self.errand(functools.partial(self.stack.fit_alone, best.block.rows(rows)))[0]
        best.search(rows, fit[None])
        is_news = bool(best.finish(rows, before)[0] > _WHOLE_GAIN and best.has_signal[row])
        self.whole_fits += _IF_IT_GAINS if is_news else 1
        if is_news:
            self.known.library.add_kind(best.in_the_library(rows))
        return is_news

    def _write(self, numbers: np.ndarray, best: BestFits, rows: np.ndarray) -> np.ndarray:
        """All but the rows that are too fine for float32, which it returns. The status comes last,
        in case of Ctrl-C."""
        cov, variance, is_too_fine = best.errors(rows)
        left, rows, cov, variance = (
            rows[is_too_fine],
            *(part[~is_too_fine] for part in (rows, cov, variance)),
        )
        result, own, fits = self.result, numbers[rows], best.fits
        has_fit = np.where(np.isfinite(fits.value[rows]), 1, np.nan)
        result.x[own] = fits.x[rows] * has_fit[:, None]
        result.cov[own] = cov * has_fit[:, None, None]
        result.fun[own], result.dof[own] = fits.value[rows] * has_fit, best.baseline.dof[rows]
        result.confirmations[own] = best.hits[rows]
        result.margin[own] = (best.runner_up - fits.value)[rows] / variance
        is_poor = self.known.is_poor(best)
        status = verdicts.after_fitting(fits, best.baseline, best.has_signal, is_poor)[rows]
        is_loose = (status == CurveStatus.FITTED) & ~np.isfinite(cov).all(axis=(1, 2))
        result.status[own] = np.where(is_loose, CurveStatus.UNDETERMINED, status)
        self.fitted += len(rows)
        self._count_done(len(rows))
        return left

    def _count_done(self, more: Any) -> None:
        self.done[self.part] += more
        self.progress(sum(self.done), self.stack.count, "curves")


def _chunks(count: int, most: int) -> list[range]:
    """They grow, so that the first ones teach the others."""
    edges, size = [0], _FIRST_CHUNK
    while edges[-1] < count:
        edges.append(min(edges[-1] + min(size, most), count))
        size = min(8 * size, most)
    return [range(*ends) for ends in itertools.pairwise(edges)]
