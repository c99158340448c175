"""A fit's search under constraints, by a quadratic penalty. It follows the free fit.

Its minima lie a little outside, and a solver that keeps the constraints then moves them in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxms._fit import stopping
from jaxms._fit.bases import Bases
from jaxms._fit.descent import Descent
from jaxms._fit.noise import Noise
from jaxms._fit.objective import Budget, Evaluator, Lowest, Objective, Points
from jaxms._fit.search import Search
from jaxms._fit.structure import Structure
from jaxms._objective.losses import Loss
from jaxms._space.constraints import Constraint, Limits

# A step across a constraint costs so many times what it changes the curve, so that about a
# hundredth of the free fit's violation is left.
_STIFFNESS = 10
_NUDGE = 1e-4  # of a parameter's size, to measure that
_LEVEL = 1e-4  # a share of the value
_STARTS = 4  # of the free fit's minima, and as many of the best one's copies


class CurveAndConstraints(Evaluator):
    """The residuals of a model that is broadcast, and then the constraints, a point at a time."""

    def __init__(self, whole: Objective, constraints: Sequence[Constraint]) -> None:
        self.whole, self.constraints, self.precision = whole, constraints, whole.model.precision

    def curves(self, points: Points) -> np.ndarray:
        whole = self.whole
        residuals = whole.noise.residuals(whole.model.curves(points) - whole.y)
        values = [
            np.concatenate([np.ravel(own.fun(point.copy())) for own in self.constraints])
            for point in points.flat()
        ]
        return np.concatenate([residuals, np.reshape(values, (*points.shape, -1))], axis=-1)


class Penalized(Evaluator):
    """`raw` gives the residuals and then the constraints. This gives the residuals under their
    loss, and then what each constraint misses by, times its weight."""

    def __init__(self, raw: Evaluator, limits: Limits, loss: Loss, weights: np.ndarray) -> None:
        self.raw, self.limits, self.loss, self.weights = raw, limits, loss, weights
        self.is_batched, self.precision = raw.is_batched, raw.precision
        self.has_slopes, self.cut = raw.has_slopes, -len(weights)

    def _rows(self, outputs: np.ndarray) -> np.ndarray:
        residuals, values = np.split(outputs, [self.cut], axis=-1)
        misses = self.weights * (values - np.clip(values, self.limits.lower, self.limits.upper))
        return np.concatenate([self.loss.applied(residuals), misses], axis=-1)

    def curves(self, points: Points) -> np.ndarray:
        return self._rows(self.raw.curves(points))

    def each(self, points: np.ndarray, curves: list[np.ndarray], budget: Budget) -> None:
        try:
            self.raw.each(points, curves, budget)
        finally:
            curves[:] = map(self._rows, curves)

    def slopes(self, points: np.ndarray, budget: Budget) -> np.ndarray:
        outputs, slopes = self.raw.with_slopes(points, budget)
        residuals, values = np.split(outputs, [self.cut], axis=-1)
        binds = (values <= self.limits.lower) | (values >= self.limits.upper)
        return slopes * np.concatenate([self.loss.slopes(residuals), self.weights * binds], axis=-1)


@np.errstate(all="ignore")
def following(free: Search, raw: Evaluator, limits: Limits) -> Search:
    """The search that goes on from this finished one; or itself, if its best fit is feasible."""
    state, whole, count = free.state, free.views.whole, len(limits.lower)
    minima = state.record.minima.x
    if count == 0 or len(minima) == 0:
        return free
    both = replace(whole, model=raw, y=0.0, noise=Noise(), lowest=Lowest())
    points = whole.box.clip(np.vstack([minima[:1], state.bases[:2]]))
    near = Bases(both, points, both.curves(Points(points))[0], np.zeros(len(points)))
    if (limits.excess(near.curves[0, -count:]) <= limits.tolerance).all():
        return free

    weights, is_bound = _weights(near, count)
    model = Penalized(raw, limits, whole.noise.loss, weights)
    objective = replace(both, model=model, lowest=Lowest())
    views = free.views._replace(whole=objective, rough=objective)
    search = Search(views, free.key, free.effort, free.width if raw.is_batched else None)
    # What the constraints depend on is no longer linear, and under a loss nothing is.
    structure = state.structure.searching(is_bound | (not whole.noise.is_gaussian))
    structure = structure._replace(has_rest=np.True_)
    copies = [
        free.copies().proposals(minima[0]),
        *_with_negative_heights(state.structure, minima[0]),
    ]
    copies = whole.box.clip(np.vstack(copies))
    copies, values = Descent(objective, structure).probe(copies)
    own = search.state
    own.given = np.vstack([minima[:_STARTS], copies[np.argsort(values)[:_STARTS]], views.x0])
    own.structure, own.bases, own.earned = structure, state.bases, state.earned
    own.surveys, own.is_survey_due = stopping.MOST_SURVEYS, False
    own.is_confined = state.is_confined
    return search


def ceiling(search: Search, count: int) -> float:
    """What its best fit may rise to as it moves inside so many constraints. To first order, that is
    by as much again as the penalty."""
    best, is_free = search.state.best, not isinstance(search.views.whole.model, Penalized)
    misses = best.fit.misfits[-count:] * (not is_free)
    return search.state.record.minima.value[0] * (1 + _LEVEL) + 3 * misses @ misses + best.exact


def _with_negative_heights(structure: Structure, x: np.ndarray) -> Iterator[np.ndarray]:
    """Half a turn of a phase makes up for that."""
    for j in np.flatnonzero(structure.height >= 0):
        copy = x.copy()
        copy[structure.height[j]] *= -1
        copy[j] -= np.copysign(structure.turn[j] / 2, x[j])
        yield copy


def _weights(near: Bases, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each constraint, by the first of these points; and which parameters any depends on."""
    x, box = near.points[0], near.objective.box
    ratios, is_bound = np.full((len(x), count), np.nan), np.zeros(len(x), bool)
    for j in np.flatnonzero(box.width > 0):
        own, far = near.points[:, j], near.strides(j)[1]
        nudged, moved = near.changes(j, [own + _NUDGE * (far - own), far])
        is_bound[j] = moved[:, -count:].any() or nudged[:, -count:].any()
        ratios[j] = np.log(np.linalg.norm(nudged[0, :-count]) / abs(nudged[0, -count:]))
    ratios = np.ma.masked_invalid(ratios).mean(axis=0).filled(0)
    return _STIFFNESS * np.exp(ratios), is_bound
