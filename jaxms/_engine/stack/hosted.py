"""A stack whose engine runs in NumPy, and one whose model does too."""

import functools
from abc import abstractmethod
from typing import Any, Protocol

import numpy as np

from jaxms._base.status import SearchStatus
from jaxms._engine.stack import scoring, searching
from jaxms._engine.stack.backend import StackBackend, in_lanes, joined
from jaxms._engine.stack.block import Block
from jaxms._engine.stack.searching import Fits

# So many numbers of the curves are worked on at once, and so many scores: both stay in the cache.
_NUMBERS_AT_ONCE, _SCORES_AT_ONCE = 2**15, 2**17
_FEWEST_CURVES = 32
# A chunk has this many numbers at most, or so many curves if each takes a call of its own.
_NUMBERS_A_CHUNK, _IF_SLOW = 2**21, 256
# A parameter near 0 takes this share of its usual step.
_LEAST_STEP = 0.01


class Rows(Protocol):
    """A model that gives a row of real numbers for each point. `x` is as for `curves`."""

    is_batched: bool

    def __call__(self, x: Any, points: np.ndarray) -> np.ndarray: ...

    def variants(self, x: Any, points: np.ndarray) -> np.ndarray:
        """The same along a first axis too, in which only few of the parameters differ."""


class HostedStack(StackBackend):
    """The scoring and the searches in NumPy."""

    @abstractmethod
    def _linearize(self, block: Block, x: Any, points: np.ndarray, which: np.ndarray) -> Any:
        """See `searching.Linearize`. `which` has all that are linear."""

    def curves_a_chunk(self, length: int) -> int:
        return max(_NUMBERS_A_CHUNK // length, 1) if self.is_batched else _IF_SLOW

    def _in_pieces(self, function: Any, block: Block, points: np.ndarray, *given: Any) -> Any:
        size, parts = max(_NUMBERS_AT_ONCE // block.y.shape[1], 1), []
        for first in range(0, block.size, size):
            piece = block.rows(slice(first, first + size))
            linearize = functools.partial(self._linearize, piece)
            parts.append(function(linearize, *given, piece, points[:, first : first + size]))
        return joined(parts)

    def _own_candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, shifts: np.ndarray
    ) -> Any:
        parts = []
        for row, shift in zip(rows, shifts, strict=True):
            self._look_at_the_clock()
            one = block.rows([row]).normalized()
            own = np.clip(probes + shift, one.lower, one.upper)
            parts.append(self._scored(one, own, one.weights[0], False))
        return joined(parts)

    def _candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, weights: np.ndarray, own: bool
    ) -> Any:
        return self._scored(block.rows(rows).normalized(), probes, weights, own)

    def _scored(self, block: Block, probes: np.ndarray, weights: np.ndarray, own: bool) -> Any:
        walls = block._replace(lower=block.lower.min(axis=0), upper=block.upper.max(axis=0))
        inside = np.clip(probes, walls.lower, walls.upper)
        # In the data's own units, squares may not fit into float32.
        unit = np.median(abs(block.y).max(axis=1)) or 1
        curves, slopes = self._linearize(walls, block.x, inside, np.flatnonzero(self.linear))
        tables = scoring.tables(curves / unit, slopes / unit, weights, not own)
        basis = [part.astype(self.dtype) for part in tables.basis if part.any()]
        has_rest = own or not basis or tables.rest.any()
        tables = tables._replace(
            basis=basis, rest=tables.rest.astype(self.dtype) if has_rest else None
        )
        size, parts = max(_SCORES_AT_ONCE // len(probes), _FEWEST_CURVES), []
        for first in range(0, block.size, size):
            piece = block.rows(slice(first, first + size))
            piece = piece._replace(y=piece.y / unit)
            parts.append(scoring.candidates(tables, piece, probes, self.linear, own))
        found = joined(parts)
        return found._replace(squares=found.squares.astype(float) * unit**2)

    def projected(self, block: Block, rows: np.ndarray, points: np.ndarray) -> Any:
        return self._in_pieces(
            searching.projected, block.rows(rows), points, self.gauge, self.linear
        )

    def search(
        self, block: Block, rows: np.ndarray, starts: np.ndarray, cutoff: np.ndarray, steps: int
    ) -> Fits:
        """Lanes drop out as their searches end."""

        def evaluate(block: Block, points: np.ndarray) -> Any:
            return self._in_pieces(searching.evaluated, block, points, self.is_counts)

        block, searches = block.rows(rows), searching.begun(starts, cutoff)
        running, places, ends = np.arange(block.size), [], []
        for left in reversed(range(steps)):
            self._look_at_the_clock()
            searches = searching.stepped(evaluate, self.gauge, self.is_counts, block, searches)
            goes_on = (searches.fits.status == SearchStatus.UNFINISHED.value) & (left > 0)
            if goes_on.all():
                continue
            ended, rest = np.flatnonzero(~goes_on), np.flatnonzero(goes_on)
            places.append(running[ended])
            ends.append(in_lanes(searches.fits, ended))
            if len(rest) == 0:
                break
            running, block, searches = running[rest], block.rows(rest), in_lanes(searches, rest)
        return in_lanes(joined(ends), np.argsort(np.concatenate(places)))


class NumpyStack(HostedStack):
    def __init__(self, model: Rows, is_counts: bool) -> None:
        super().__init__(is_counts)
        self.model, self.is_batched = model, model.is_batched

    def curves(self, x: Any, points: np.ndarray) -> np.ndarray:
        return self.model(x, points)

    def _linearize(self, block: Block, x: Any, points: np.ndarray, which: np.ndarray) -> Any:
        """By one-sided differences, away from the nearer limit."""
        size, linear = self.gauge.size, np.flatnonzero(self.linear)
        steps = self.gauge.step * np.clip(abs(points) / size, _LEAST_STEP, 1) + 1e-13 * abs(points)
        steps = np.where(self.linear, size + abs(points), steps)
        steps = np.where(block.upper - points >= points - block.lower, steps, -steps)
        ends = np.clip(points + steps, block.lower, block.upper)
        per_size = np.where(ends != points, size / (ends - points), 0)
        variants = np.repeat(points[None], len(size) + 1, axis=0)
        variants[np.arange(len(size)), :, np.arange(len(size))] = ends.T
        *by_linear, curves = self.model.variants(x, variants[[*linear, -1]])
        slopes, others = (
            np.empty((len(which), *curves.shape)),
            dict(zip(linear, by_linear, strict=True)),
        )
        for slope, j in zip(slopes, which, strict=True):
            np.subtract(others[j] if j in others else self.model(x, variants[j]), curves, out=slope)
            slope *= per_size[:, j, None]
        return curves, slopes
