"""A stack's model as its driver sees it: it scores probes and runs searches, in NumPy arrays."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import by_precision
from jaxms._base.interrupts import raise_lost_ctrl_c
from jaxms._base.status import Status
from jaxms._fit.stack.block import Block, Fits
from jaxms._fit.stack.errors import Factors
from jaxms._fit.stack.scoring import Candidates
from jaxms._fit.structure import Structure
from jaxms._objective.blackbox import Halt
from jaxms._space.box import Box

# A search ends when so many variances are left to gain: for plain squares, and for counts, whose
# descent is slower than it foretells.
_LEFT_TO_GAIN = 2.5e-3, 1e-7


class StackBackend(ABC):
    """The driver sets the first four attributes from what it has learned of the model."""

    structure: Structure
    walls: Box  # around the limits of all curves
    is_far: bool  # x lies far from 0 for its span
    probes_a_set: int  # probes come in whole sets
    dtype: Any = np.float64  # of the scores, and on a device of the searches too
    is_batched = True  # many points cost little more than one
    has_slopes = True
    first_damping = 1e-5  # a first step is all but Gauss and Newton's
    parts = 1  # of the stack, that copies of this backend may work on in threads

    def __init__(self, is_counts: bool) -> None:
        self.is_counts, self.deadline = is_counts, math.inf

    @property
    def searches_in(self) -> Any:
        return np.float64

    @property
    def searched(self) -> np.ndarray:
        return np.flatnonzero(~self.structure.is_solved)

    @property
    def order(self) -> np.ndarray:
        """Of the parameters in `Factors`: those whose columns are exact come first."""
        return np.argsort(~self.structure.is_solved, stable=True)

    def rounding_in_float32(self, x: Any, point: np.ndarray) -> Any:
        """What searching in it would change of this curve."""
        return 0.0

    @abstractmethod
    def curves_a_chunk(self, length: int) -> int:
        """The most that a block should have, of so many numbers each."""

    @abstractmethod
    def factors(self, block: Block, rows: np.ndarray, points: np.ndarray) -> Factors:
        """At a point for each of these rows of the block."""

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
        order = np.argsort(np.concatenate(kinds))
        return Candidates(*(part[:, order] for part in joined(parts, axis=1)))

    def _look_at_the_clock(self) -> None:
        raise_lost_ctrl_c()
        if self._is_late():
            raise Halt(Status.MAX_TIME)

    def _is_late(self) -> bool:
        return time.monotonic() > self.deadline


def tolerance_for(block: Block, is_counts: bool) -> float:
    return max(_LEFT_TO_GAIN[is_counts] / block.y.shape[1], by_precision(block.y.dtype, 2e-7, 0))


def joined(trees: list[Any], axis: int = 0) -> Any:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=axis), *trees)
