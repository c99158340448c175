"""A stack's model as its driver sees it: it scores probes and runs searches, in NumPy arrays."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np

from jaxms._base.interrupts import raise_lost_ctrl_c
from jaxms._base.status import SearchStatus, Status
from jaxms._engine.stack.block import Block, Gauge
from jaxms._engine.stack.scoring import Candidates
from jaxms._engine.stack.searching import Fits, Searches, begun
from jaxms._objective.blackbox import Halt


class StackBackend(ABC):
    """The driver sets the first four attributes from what it has learned of the model."""

    gauge: Gauge
    linear: tuple[bool, ...]
    probes_a_set: int  # probes come in whole sets
    dtype: Any = np.float64  # of the scores, and on a device of the searches too
    is_batched = True  # many points cost little more than one
    steps_a_call = 1

    def __init__(self, is_counts: bool) -> None:
        self.is_counts, self.deadline = is_counts, math.inf

    @property
    def searches_in(self) -> Any:
        return np.float64

    def rounding_in_float32(self, x: Any, points: np.ndarray) -> Any:
        """What searching in it would change of these `curves`."""
        return 0.0

    @abstractmethod
    def curves(self, x: Any, points: np.ndarray) -> np.ndarray:
        """A row for each point, in float64. `x` is None, or has one row or a row for each."""

    @abstractmethod
    def _candidates(self, block: Block, probes: np.ndarray, weights: np.ndarray, own: bool) -> Any:
        """For curves that share their x, and these common weights."""

    @abstractmethod
    def projected(self, block: Block, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `searching.projected`."""

    @abstractmethod
    def _advanced(self, block: Block, searches: Searches) -> Searches: ...

    def candidates(self, block: Block, probes: np.ndarray, shifts: np.ndarray) -> Candidates:
        """`shifts` are added to the probes, for curves that have an x of their own."""
        heaviest = block.weights.max(axis=1, keepdims=True)
        block = block._replace(weights=block.weights / heaviest)
        if block.x is None:
            found = self._by_kind_of_weights(block, probes)
        else:
            found = self._one_by_one(block, probes, shifts)
        return found._replace(squares=np.nan_to_num(found.squares * heaviest.T**2, nan=np.inf))

    def _by_kind_of_weights(self, block: Block, probes: np.ndarray) -> Candidates:
        """Most curves have the same weights but for a factor, and those are quicker to score."""
        usual = np.median(block.weights[:: -(-len(block.weights) // 63)], axis=0)
        is_usual = np.broadcast_to(abs(block.weights - usual).max(axis=1) < 1e-9, block.size)
        parts, kinds = [], (np.flatnonzero(is_usual), np.flatnonzero(~is_usual))
        for own, rows in enumerate(kinds):
            if len(rows):
                self._look_at_the_clock()
                some = block.rows(rows)
                weights = some.weights.mean(axis=0) if own else usual
                parts.append(self._candidates(some, probes, weights, bool(own)))
        return in_lanes(joined(parts), np.argsort(np.concatenate(kinds)))

    def _one_by_one(self, block: Block, probes: np.ndarray, shifts: np.ndarray) -> Candidates:
        parts = []
        for i, shift in enumerate(shifts):
            self._look_at_the_clock()
            one = block.rows([i])
            own = np.clip(probes + shift, one.lower, one.upper)
            parts.append(self._candidates(one, own, one.weights[0], False))
        return joined(parts)

    def search(self, block: Block, starts: np.ndarray, cutoff: np.ndarray, steps: int) -> Fits:
        """From a start for each curve. Lanes drop out as their searches end."""
        searches = begun(starts, cutoff)
        running, places, ends = np.arange(block.size), [], []
        for left in reversed(range(-(-steps // self.steps_a_call))):
            self._look_at_the_clock()
            searches = self._advanced(block, searches)
            goes_on = (searches.fits.status == SearchStatus.UNFINISHED.value) & (left > 0)
            if goes_on.all():
                continue
            ended, rest = np.flatnonzero(~goes_on), np.flatnonzero(goes_on)
            places.append(running[ended])
            ends.append(in_lanes(searches.fits, ended))
            if len(rest) == 0:
                break
            running, block, searches = running[rest], block.rows(rest), in_lanes(searches, rest)
        fits = in_lanes(joined(ends), np.argsort(np.concatenate(places)))
        return Fits._make([*(part.astype(float) for part in fits[:-1]), fits.status])

    def _look_at_the_clock(self) -> None:
        raise_lost_ctrl_c()
        if self._is_late():
            raise Halt(Status.MAX_TIME)

    def _is_late(self) -> bool:
        return time.monotonic() > self.deadline


def in_lanes(tree: Any, lanes: np.ndarray) -> Any:
    return jax.tree.map(lambda part: part.take(lanes, axis=-1), tree)


def joined(trees: list[Any]) -> Any:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *trees)
