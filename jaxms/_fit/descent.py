"""Searches in NumPy, side by side. A lane drops out as its search ends."""

import copy
from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.status import SearchStatus
from jaxms._fit import steps
from jaxms._fit.objective import Objective, Points
from jaxms._fit.steps import FIRST_DAMPING, Projected
from jaxms._fit.structure import Coefficients, Structure

# So many numbers are worked on at once, which stay in the cache; and so many probes, until the
# first have shown how long a curve is.
_NUMBERS_AT_ONCE, _FIRST_PROBES = 2**16, 16
# A difference is at most this share of its parameter's size, and at least so many last digits.
_LONGEST, _SHORTEST = 1e-2, 8
_FAR_TOO_LONG = 1e3  # one that changed the curve so many times more than it should is taken again
# After so many steps, a parameter is tried where it should change the curve by this share of the
# misfit, if that is so many times its size.
_LOOKS, _A_LONG_WAY, _SMALL = (1, 5), 0.2, 10
_EDGE_STEP = 0.03  # of its size
_VARIED_AT_ONCE = 12  # parameters. A broadcast call computes the terms of the others only once.


class Ends(NamedTuple):
    """Of searches, a row for each."""

    x0: np.ndarray
    x: np.ndarray
    value: np.ndarray
    status: np.ndarray
    calls: np.ndarray
    misfits: np.ndarray
    curvature: np.ndarray  # J'J by the parameters that are searched

    def rows(self, index: np.ndarray | slice) -> "Ends":
        return Ends(*(part[index] for part in self))


class Descent:
    """Of the `free` parameters, or all. `signs` may keep coefficients to one side of 0."""

    def __init__(
        self,
        objective: Objective,
        structure: Structure,
        free: np.ndarray | None = None,
        signs: np.ndarray | None = None,
    ) -> None:
        box = objective.box
        free = np.atleast_2d(box.width > 0).any(axis=0) & (True if free is None else free)
        self.objective, self.structure = objective, structure.solving(free)
        self.searched = np.flatnonzero(free & ~structure.is_solved)
        # Far from the origin of x, all but a trace of a frequency's slope is that of its phase.
        is_absorbed = structure.is_wave & ((structure.changes & free).sum(axis=1) > 1)
        self.absorbed = np.flatnonzero(is_absorbed[self.searched] & objective.is_far)
        is_linear = self.structure.is_solved.any()
        self.coefficients = Coefficients(self.structure, box, signs) if is_linear else None

    def lanes(self, index: np.ndarray) -> "Descent":
        if len(index) == 0 or (objective := self.objective.lanes(index)) is self.objective:
            return self
        own = copy.copy(self)
        own.objective = objective
        if self.coefficients is not None and self.objective.box.width.ndim > 1:
            own.coefficients = Coefficients(self.structure, objective.box)
        return own

    def project(self, points: np.ndarray, weights: np.ndarray | None = None) -> Projected:
        objective, own = self.objective, self.coefficients
        # With nothing to solve for, the lowest of these points may be the answer.
        curves, y = (objective.misfits, 0) if own is None else (objective.curves, objective.y)
        return steps.projected(curves, y, objective.noise, own, points, weights)

    def probe(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The projected points, and their values."""
        parts: list[tuple[np.ndarray, np.ndarray]] = []
        rows = np.size(self.objective.y)
        size = _NUMBERS_AT_ONCE // (1 + self.structure.is_solved.sum())
        while len(points):
            count = max(size // rows, 1) if rows > 1 or parts else _FIRST_PROBES
            found, points = self.project(points[:count]), points[count:]
            parts.append(found[:2])
            rows = found.misfits.shape[1]
        x, values = zip(*parts, strict=True)
        return np.concatenate(x), np.concatenate(values)

    def run(
        self,
        starts: np.ndarray,
        most: int,
        tolerance: float,
        exact: Array = 0.0,
        cutoff: Array = np.inf,
        damping: float = FIRST_DAMPING,
    ) -> Ends:
        """A search takes at `most` so many steps. It ends when less than the share `tolerance` of
        its value, or `exact`, is left to gain; or early, if it will plainly end above `cutoff`."""
        objective, noise, which = self.objective, self.objective.noise, self.searched
        here, count, k = self._first(starts), len(starts), len(which)
        x, value, misfits = (part.copy() for part in here[:3])
        status = np.where(np.isfinite(value), SearchStatus.MAX_STEPS, SearchStatus.NOT_FINITE)
        lengths, dampings = self.first_differences(x), np.full(count, damping)
        gram, gradient, calls = np.zeros((count, k, k)), np.zeros((count, k)), np.ones(count, int)
        exact, cutoff = np.broadcast_to(exact, count), np.broadcast_to(cutoff, count)
        is_log = objective.is_log[which]
        # Where the weights follow the residuals, the linear parameters may still be on their way.
        is_reweighted = not noise.is_gaussian and self.coefficients is not None
        gain = np.full(count, np.inf if is_reweighted else 0.0)
        live = np.flatnonzero(np.isfinite(value))
        own, here = (self, here) if len(live) == count else (self.lanes(live), here.lanes(live))
        mover, moved, sizes = own, live, starts[:, which]
        for number in range(most + 1):
            if len(moved) and k:
                slopes, lengths[moved] = mover.slopes(here, lengths[moved])
                gram[moved], gradient[moved] = steps.normal_equations(
                    mover.objective.noise, here, slopes
                )
                calls[moved] += 1 if objective.model.has_slopes else k
                if number in _LOOKS:
                    sizes[moved] = mover.sizes(here, slopes, sizes[moved])
            trial, level, used = x[live], value[live], dampings[live]
            box = own.objective.box.of(which)
            step = steps.step(
                gram[live],
                gradient[live],
                used,
                level,
                trial[:, which],
                sizes[live],
                box,
                is_log,
            )
            ends = steps.verdicts(
                step,
                level,
                gain[live],
                used,
                tolerance,
                exact[live],
                cutoff[live] if number else np.inf,
            )
            trial[:, which] = step.to
            if not (goes_on := ~(ends[0] | ends[1])).all():
                status[live[ends[0]]] = SearchStatus.CONVERGED
                status[live[ends[1]]] = SearchStatus.OUTCLASSED
                live, trial = live[goes_on], trial[goes_on]
                step = steps.Step(*(part[goes_on] for part in step))
                own = self.lanes(live)
            if len(live) == 0 or number == most:
                break
            here = own.project(
                trial, own.objective.noise.weights(misfits[live]) if is_reweighted else None
            )
            fall = value[live] - here.value
            dampings[live] = steps.next_damping(dampings[live], fall, step)
            calls[live] = calls[live] + 1
            gain[live], moved = fall if is_reweighted else 0, live[fall > 0]
            mover, here = (
                (own, here)
                if len(moved) == len(live)
                else (self.lanes(moved), here.lanes(fall > 0))
            )
            x[moved], value[moved], misfits[moved] = here[:3]
        if self.coefficients is not None:
            misfits = objective.misfits(Points(x))[0]
        return Ends(starts, x, noise.value(misfits), status, calls, misfits, gram)

    def _first(self, starts: np.ndarray) -> Projected:
        """A solve begins with least squares, which outliers may draw away from a good start."""
        here, noise = self.project(starts), self.objective.noise
        if noise.loss.is_convex or self.coefficients is None:
            return here
        misfits = self.objective.misfits(Points(starts))[0]
        is_better = (noise.value(misfits) < here.value)[:, None]
        return self.project(starts, noise.weights(np.where(is_better, misfits, here.misfits)))

    def ended(self, x: np.ndarray, misfits: np.ndarray, status: SearchStatus) -> Ends:
        """With no search."""
        ones = np.ones(len(x), int)
        return Ends(
            x, x, self.objective.noise.value(misfits), status * ones, ones, misfits, x[:, :0]
        )

    def first_differences(self, points: np.ndarray) -> np.ndarray:
        at, width = points[:, self.searched], self.objective.box.width[..., self.searched]
        return 3 * self.structure.roughness**0.5 * np.minimum(np.where(at == 0, 1, abs(at)), width)

    def slopes(self, here: Projected, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the searched parameters, as (parameters, lanes, rows); and the lengths of the next
        differences. Each should change the curve by what balances its rounding and its bend."""
        objective, which = self.objective, self.searched
        is_edge = self.structure.is_edge[self.searched]
        if objective.model.has_slopes:
            return objective.slopes(here.x)[which], lengths
        at, box = here.x[:, which], objective.box.of(which)
        left = np.sqrt(np.vecdot(here.misfits, here.misfits))[:, None]
        wanted = np.maximum(objective.sizes.length, left) * np.maximum(objective.sizes.spread, left)
        wanted = 10 * np.sqrt(self.structure.roughness * wanted)
        size = np.where(box.wide, np.where(at == 0, 1, abs(at)), box.width)
        shortest, longest = _SHORTEST * np.spacing(abs(at)), _LONGEST * size
        if not np.any(objective.sizes.length):  # residuals that vanish say nothing of the rounding
            first = self.first_differences(here.x)
            coarse = np.minimum(first, 1e3 * self.structure.precision * abs(at))
            shortest = np.max([shortest, coarse, first * (1e-7 if objective.is_far else 1e-3)], 0)
        for _ in range(3):
            used = np.where(is_edge, _EDGE_STEP * size, lengths)
            ends = box.clip(at + np.where(at + used <= box.upper, used, -used))
            changes = self._changes(here, ends)
            excess = np.sqrt(np.vecdot(changes, changes)).T / wanted
            excess = np.where(np.isfinite(excess), np.maximum(excess, 1e-3), 1)
            # A value that is all but 0 says nothing of the parameter's size.
            limit = np.where(excess > 1e-3, longest, np.maximum(longest, _LONGEST * box.size))
            lengths = np.maximum(
                np.minimum(used / excess, np.maximum(limit, used * (excess < 1))), shortest
            )
            if not ((lengths * _FAR_TOO_LONG < used) & ~is_edge).any():
                break
        changes /= (ends - at).T[..., None]
        return changes, lengths

    def sizes(self, here: Projected, slopes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A step is measured by its parameter's size. That would hold one back which only happens
        to be near 0. Unlike one on a plateau, it has the same slope a long way on."""
        box, at = self.objective.box.of(self.searched), here.x[:, self.searched]
        left = np.vecdot(here.misfits, here.misfits)[:, None]
        reach = np.sqrt(left / np.vecdot(slopes, slopes).T)
        ends = at + np.copysign(_A_LONG_WAY * reach, at)
        is_small = (abs(ends) > _SMALL * np.maximum(abs(at), abs(sizes))) & (sizes != 0) & box.wide
        is_small &= box.clip(ends) == ends
        if len(some := np.flatnonzero(is_small.any(axis=0))) == 0:
            return sizes
        ends, moves = np.where(is_small, ends, at)[:, some], np.eye(len(some), dtype=bool)[:, None]
        points = Points(here.x, self.searched[some], np.where(moves, ends, at[:, some]))
        foretold = slopes[some] * (ends - at[:, some]).T[..., None]
        errors = self.objective.misfits(points) - here.misfits - foretold
        is_small[:, some] &= (np.vecdot(errors, errors) < 0.1 * np.vecdot(foretold, foretold)).T
        return np.where(is_small, reach, sizes)

    def _changes(self, here: Projected, ends: np.ndarray) -> np.ndarray:
        parts, centre = [], here.misfits
        # A disguised parameter may not hold all the digits of its coefficient.
        is_evaluated = self.structure.is_disguised
        for own in np.array_split(
            np.arange(len(self.searched)), -(-len(self.searched) // _VARIED_AT_ONCE)
        ):
            which, moves = self.searched[own], np.eye(len(own) + is_evaluated, len(own), dtype=bool)
            values = np.where(moves[:, None], ends[:, own], here.x[:, which])
            found = self.objective.misfits(Points(here.x, which, values))
            centre, is_evaluated = found[-1] if is_evaluated else centre, False
            parts.append(found[: len(own)] - centre)
        changes = parts[0] if len(parts) == 1 else np.concatenate(parts)
        for i in self.absorbed:
            moved = here.x.copy()
            moved[:, self.searched[i]] = ends[:, i]
            changes[i] = self.project(moved, here.weights).misfits - here.misfits
        return changes
