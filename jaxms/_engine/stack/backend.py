"""A stack's model as its driver sees it: it scores probes and runs searches, in NumPy arrays."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np

from jaxms._base.interrupts import raise_lost_ctrl_c
from jaxms._base.status import Status
from jaxms._engine.stack.block import Block, Gauge
from jaxms._engine.stack.scoring import Candidates
from jaxms._engine.stack.searching import Fits
from jaxms._objective.blackbox import Halt


class StackBackend(ABC):
    """The driver sets the first four attributes from what it has learned of the model."""

    gauge: Gauge
    linear: tuple[bool, ...]
    probes_a_set: int  # probes come in whole sets
    dtype: Any = np.float64  # of the scores, and on a device of the searches too
    is_batched = True  # many points cost little more than one
    parts = 1  # of the stack, that copies of this backend may work on in threads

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
    def curves_a_chunk(self, length: int) -> int:
        """The most that a block should have, of so many numbers each."""

    @abstractmethod
    def projected(
        self, block: Block, rows: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`searching.projected` for these rows of the block."""

    @abstractmethod
    def search(
        self, block: Block, rows: np.ndarray, starts: np.ndarray, cutoff: np.ndarray, steps: int
    ) -> Fits:
        """From a start for each of these rows, in float64."""

    @abstractmethod
    def _candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, weights: np.ndarray, own: bool
    ) -> Candidates:
        """For curves that share their x, and these common weights; as if `normalized`."""

    @abstractmethod
    def _own_candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, shifts: np.ndarray
    ) -> Candidates:
        """Likewise for curves that each have their own x."""

    def candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, shifts: np.ndarray
    ) -> Candidates:
        """`shifts` are added to the probes, for curves that have an x of their own."""
        weights = block.weights if len(block.weights) == 1 else block.weights[rows]
        heaviest = weights.max(axis=1, keepdims=True)
        if block.x is None:
            found = self._by_kind_of_weights(block, rows, probes, weights / heaviest)
        else:
            found = self._own_candidates(block, rows, probes, shifts)
        return found._replace(squares=np.nan_to_num(found.squares * heaviest.T**2, nan=np.inf))

    def _by_kind_of_weights(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, weights: np.ndarray
    ) -> Candidates:
        """Most curves have the same weights but for a factor, and those are quicker to score."""
        usual = np.median(weights[:: -(-len(weights) // 63)], axis=0)
        is_usual = np.broadcast_to(abs(weights - usual).max(axis=1) < 1e-9, len(rows))
        parts, kinds = [], (np.flatnonzero(is_usual), np.flatnonzero(~is_usual))
        for own, some in enumerate(kinds):
            if len(some):
                self._look_at_the_clock()
                common = weights[some].mean(axis=0) if own else usual
                parts.append(self._candidates(block, rows[some], probes, common, bool(own)))
        return in_lanes(joined(parts), np.argsort(np.concatenate(kinds)))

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
