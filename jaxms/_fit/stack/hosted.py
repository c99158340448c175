"""A stack whose scoring and searches run in NumPy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxms._fit import projection
from jaxms._fit.descent import Descent
from jaxms._fit.objective import Budget, Objective, Points, Sizes
from jaxms._fit.stack import scoring
from jaxms._fit.stack.backend import StackBackend, joined, tolerance_for
from jaxms._fit.stack.block import Block, Fits
from jaxms._fit.stack.errors import Factors
from jaxms._fit.stack.models import NumpyModel, TracedModel
from jaxms._fit.steps import Projected

# So many numbers of the curves are worked on at once, and so many scores: both stay in the cache.
_NUMBERS_AT_ONCE, _SCORES_AT_ONCE = 2**15, 2**17
_FEWEST_CURVES = 32
_MOST_LENGTHENINGS = 8  # of a difference that is lost in rounding
# A chunk has this many numbers at most, or so many curves if each takes a call of its own.
_NUMBERS_A_CHUNK, _IF_SLOW = 2**21, 256


@dataclass(frozen=True, eq=False, kw_only=True)
class _Curves(Objective):
    """With a curve for each lane."""

    block: Block

    def lanes(self, index: np.ndarray) -> "_Curves":
        block, (length, spread, _) = self.block.rows(index), self.sizes
        noise = self.noise if self.noise.is_gaussian else block.noise(True)
        sizes = Sizes(length[index], spread[index])
        return replace(
            self, block=block, y=self.y[index], noise=noise, sizes=sizes, box=block.box(self.box)
        )

    def curves(self, points: Points) -> np.ndarray:
        return self.block.weighted(self.model.curves(self.block.x, points))

    def misfits(self, points: Points) -> np.ndarray:
        return self.curves(points) - self.y

    def slopes(self, points: np.ndarray) -> np.ndarray:
        return self.block.weighted(self.model.slopes(self.block.x, points))


class HostedStack(StackBackend):
    def __init__(self, model: NumpyModel | TracedModel, is_counts: bool) -> None:
        super().__init__(is_counts)
        self.model, self.is_batched, self.has_slopes = model, model.is_batched, model.has_slopes

    def curves_a_chunk(self, length: int) -> int:
        return max(_NUMBERS_A_CHUNK // length, 1) if self.is_batched else _IF_SLOW

    def _own_candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, shifts: np.ndarray
    ) -> Any:
        parts = []
        for row, shift in zip(rows, shifts, strict=True):
            self._look_at_the_clock()
            one = block.rows([row]).normalized()
            own = np.clip(probes + shift, one.lower, one.upper)
            parts.append(self._scored(one, own, one.weights[0], False))
        return joined(parts, axis=1)

    def _candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, weights: np.ndarray, own: bool
    ) -> Any:
        return self._scored(block.rows(rows).normalized(), probes, weights, own)

    def _scored(self, block: Block, probes: np.ndarray, weights: np.ndarray, own: bool) -> Any:
        # In the data's own units, squares may not fit into float32.
        unit = np.median(abs(block.y).max(axis=1)) or 1
        basis, rest = scoring.columns(
            lambda points: self.model.curves(block.x, points), self.structure, self.walls, probes
        )
        tables = scoring.tables(rest / unit, basis, weights, not own)
        basis = [part.astype(self.dtype) for part in tables.basis if part.any()]
        has_rest = own or not basis or tables.rest.any()
        tables = tables._replace(
            basis=basis, rest=tables.rest.astype(self.dtype) if has_rest else None
        )
        size, parts = max(_SCORES_AT_ONCE // len(probes), _FEWEST_CURVES), []
        for first in range(0, block.size, size):
            piece = block.rows(slice(first, first + size))
            piece = piece._replace(y=piece.y / unit)
            parts.append(scoring.candidates(tables, piece, probes, self.structure.is_solved, own))
        found = joined(parts, axis=1)
        return found._replace(squares=found.squares.astype(float) * unit**2)

    def _descents(self, block: Block, rows: np.ndarray) -> Any:
        """For one piece of these rows after another: its place among them, and its descent."""
        size = max(_NUMBERS_AT_ONCE // block.y.shape[1], 1)
        for own in (slice(first, first + size) for first in range(0, len(rows), size)):
            self._look_at_the_clock()
            piece = block.rows(rows[own])
            y = piece.weighted(piece.y)
            length = np.sqrt(np.vecdot(y, y))[:, None]
            spread = np.ptp(y[:, ::3], axis=1, keepdims=True) * y.shape[1] ** 0.5 + 1e-9 * length
            sizes = Sizes(length, np.minimum(length, spread))
            given = self.model, y, piece.noise(self.is_counts), sizes, piece.box(self.walls)
            is_log = np.zeros(len(self.walls.size), bool)
            curves = _Curves(*given, is_log, self.is_far, Budget(), block=piece)
            yield own, Descent(curves, self.structure)

    def search(
        self, block: Block, rows: np.ndarray, starts: np.ndarray, cutoff: np.ndarray, steps: int
    ) -> Fits:
        parts, tolerance = [], tolerance_for(block, self.is_counts)
        for own, descent in self._descents(block, rows):
            objective = descent.objective
            exact = (1e-13 * objective.sizes.length[:, 0]) ** 2
            ends = descent.run(
                objective.box.clip(starts[own]),
                steps,
                tolerance,
                exact,
                cutoff[own],
                self.first_damping,
            )
            curvature = np.zeros((len(ends.x), *[len(self.searched)] * 2))
            places = self.searched.searchsorted(descent.searched)
            curvature[:, places[:, None], places] = ends.curvature
            parts.append(
                Fits.of(ends.x, ends.value, ends.misfits, curvature, ends.status, objective.noise)
            )
        return joined(parts)

    def factors(self, block: Block, rows: np.ndarray, points: np.ndarray) -> Factors:
        parts = []
        for own, descent in self._descents(block, rows):
            objective, x = descent.objective, points[own]
            misfits = objective.misfits(Points(x))[0]
            slopes = objective.slopes(x) if self.has_slopes else _differences(descent, x, misfits)
            slopes[np.broadcast_to(objective.box.width == 0, x.shape).T] = 0
            parts.append(Factors.of(slopes[self.order], misfits, objective.noise))
        return joined(parts)


def _differences(descent: Descent, x: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """The Jacobian, of which the columns of linear parameters are exact."""
    objective, own = descent.objective, descent.coefficients
    slopes = np.zeros((x.shape[1], *misfits.shape))
    here, absorbed = Projected(x, None, misfits, [], None), descent.absorbed
    if len(descent.searched):
        descent.absorbed = absorbed[:0]
        lengths = descent.first_differences(x)
        for _ in range(_MOST_LENGTHENINGS):
            (slopes[descent.searched], lengths), used = descent.slopes(here, lengths), lengths
            if not (lengths > 999 * used).any():
                break
    if own is not None:
        slopes[own.which] = own.slopes(x, own.columns(objective.curves(own.at_corners(x)))[0])
    if len(absorbed):  # central differences; and longer ones, for what the phase leaves of them
        which = descent.searched[absorbed]
        for j, length in zip(which, lengths[:, absorbed].T, strict=True):
            ends = x[:, j] + np.array([[1], [-1]]) * length
            ahead, behind = objective.misfits(Points(x, np.array([j]), ends[..., None]))
            slopes[j] = (ahead - behind) / (ends[0] - ends[1])[:, None]
        descent.absorbed, here = absorbed, descent.project(x)
        longer = descent.slopes(here, descent.slopes(here, descent.first_differences(x))[1])[0]
        slopes[which] += projection.without(here.span, longer[absorbed] - slopes[which])
    return slopes
