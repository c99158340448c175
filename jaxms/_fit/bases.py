"""The points from which a survey moves each parameter, and how exact the model is there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxms._fit.objective import Objective, Points
from jaxms._fit.starts.scales import Scales
from jaxms._fit.structure import Coefficients

# Two curves are the same within so many times the model's error, if that is only rounding.
_ROUNDINGS = 1e4
_STRIDE, _OF_THE_WAY = 4.0, 0.9  # a stride multiplies by this, or goes this far towards a limit
_BASES, _HUGE, _A_PRODUCT = 4, 1e150, 1e10
_DRAWN = 12, 256  # candidates; and if none shows the model, and calls are cheap
_WORST = 1e-4  # a model that seems rougher is only steep


def length(vectors: np.ndarray) -> np.ndarray:
    """The sum of the sizes, which does not overflow as a square would."""
    return abs(vectors).sum(axis=-1)


class Bases(NamedTuple):
    objective: Objective
    points: np.ndarray
    curves: np.ndarray
    precision: np.ndarray

    @classmethod
    def at(cls, objective: Objective, points: np.ndarray) -> "Bases":
        curves = objective.curves(Points(points))[0]
        return cls(objective, points, curves, precision_at(objective, points, curves))

    def rows(self, index: np.ndarray) -> "Bases":
        return Bases(self.objective, self.points[index], self.curves[index], self.precision[index])

    @property
    def tolerance(self) -> np.ndarray:
        return np.minimum(_ROUNDINGS * self.precision, 30 * self.precision**0.8)

    @property
    def is_tame(self) -> np.ndarray:
        """Elsewhere the model may have no digit left, as a wave has at a huge frequency."""
        return self.precision < _WORST

    def is_felt(self, changes: np.ndarray) -> np.ndarray:
        return length(changes) > 30 * self.tolerance * length(self.curves)

    def with_values(self, j: int, values: np.ndarray | float) -> np.ndarray:
        box, points = self.objective.box, self.points.copy()
        points[:, j] = np.clip(values, box.lower[j], box.upper[j])
        return points

    def changes(self, j: int, values: list[np.ndarray]) -> np.ndarray:
        box = self.objective.box
        inside = np.clip(values, box.lower[j], box.upper[j])[..., None]
        return self.objective.curves(Points(self.points, np.array([j]), inside)) - self.curves

    def columns(
        self, own: Coefficients, points: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        points = self.points if points is None else points
        return own.columns(self.objective.curves(own.at_corners(points)))

    def balanced(self, own: Coefficients, basis: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The points with coefficients that give each column about this size, of either sign."""
        shares = -np.cos(np.arange(1.0, len(basis) + 1))[:, None]
        shares += 0.5 * np.sign(shares)
        wanted = np.nan_to_num(shares * size / length(basis), posinf=0, neginf=0)
        for i, factor in own.products:  # or the 1 of a * (1 + b * x) would be lost
            wanted[i] = wanted[i].clip(*np.outer([-1, 1], _A_PRODUCT * abs(wanted[factor])))
        inside = own.lowest + abs(shares) / 2 * (own.highest - own.lowest)
        inside = np.where(own.holds(own.of(self.points) / 2), own.of(self.points) / 2, inside)
        wanted = np.where(own.holds(wanted), wanted, np.where(own.holds(-wanted), -wanted, inside))
        return own.placed(self.points, wanted)

    def strides(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """Two values that make a geometric series with each base's, as far as the limits allow."""
        box, x = self.objective.box, self.points[:, j]
        lower, upper = x + _OF_THE_WAY * (box.lower[j] - x), x + _OF_THE_WAY * (box.upper[j] - x)
        up, down = (np.clip(x * factor, lower, upper) for factor in (_STRIDE, 1 / _STRIDE))
        far = np.where(abs(np.log(up / x)) >= abs(np.log(down / x)) - 1e-9, up, down)
        from_0 = np.clip(1 if box.upper[j] > 0 else -1, lower, upper)
        return np.where(x == 0, from_0 / 2, x * np.sqrt(far / x)), np.where(x == 0, from_0, far)

    def turns(self, j: int, turn: np.ndarray | float) -> bool:
        """Whether the curve comes round just once with this change of the parameter.

        With whole numbers for x a frequency comes round too, but changes the curve far faster.
        """
        box = self.objective.box
        first = np.clip(self.points[:, j], box.lower[j], box.upper[j] - turn)
        start, *others = self.changes(j, [first + share * turn for share in (0, 0.02, 0.3, 1)])
        early, later, whole = (length(part - start) for part in others)
        is_seen = self.is_felt(others[1] - start) & self.is_tame
        is_round, is_slow = whole < self.tolerance**0.5 * later, early < 0.4 * later
        return bool(is_slow[is_seen].any() and is_round[is_seen].all())


def first_bases(
    objective: Objective,
    scales: Scales,
    draw: Callable[[int], np.ndarray],
    random: np.random.Generator,
) -> np.ndarray:
    """Points with a finite curve. Most terms show where all parameters are places within x, or
    all are near 1, or rates, or lengths; and otherwise at some that it can `draw`."""
    box, n, drawn = objective.box, len(scales.x0), draw(_DRAWN[0])
    alike = np.outer([1, 1 / scales.far[0], scales.span[0] / 3], np.ones(n)) * random.uniform(
        0.9, 1.1, (3, n)
    )
    alike = np.vstack([random.choice(scales.places[0], n), alike])
    points = np.vstack(
        [np.where((box.clip(alike) == alike) & box.wide, alike, drawn[: len(alike)]), drawn]
    )
    flaws = _flaws(objective, points)
    if flaws.min() > 0:
        drawn = draw(_DRAWN[objective.model.is_batched])
        points, flaws = np.vstack([points, drawn]), np.append(flaws, _flaws(objective, drawn))
    return points[np.argsort(flaws, stable=True)[: min(_BASES, np.count_nonzero(flaws < 2))]]


def _flaws(objective: Objective, points: np.ndarray) -> np.ndarray:
    """1 for a curve that is mostly flat, and 2 or more for one that is not finite."""
    curves = objective.curves(Points(points))[0]
    is_flat = (np.diff(curves, axis=1) == 0).sum(axis=1) > curves.shape[1] / 2
    return 2 * ~(abs(curves).max(axis=1) < _HUGE) + is_flat


def precision_at(objective: Objective, points: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The model's relative error, from the sixth differences along a line (Moré and Wild, 2011).

    The line must be long enough to cross a few last digits, and short enough to be smooth.
    """
    box, least, (count, n) = objective.box, objective.model.precision, points.shape
    size = np.maximum(
        abs(curves).mean(axis=1), 1e-3 * objective.sizes.length / curves.shape[1] ** 0.5
    )
    way = np.minimum(abs(points), box.width) * (0.5 + 0.5 * np.cos(np.arange(n)) ** 2)
    sign, found = np.where(box.upper - points >= points - box.lower, 1, -1), np.full(count, np.inf)
    is_noise = np.zeros(count, bool)  # which a shorter line does not lessen, as it does a bend
    for share in 1e-3 / 300.0 ** np.arange(5):
        own = np.flatnonzero((found > 1e3 * least) & ~is_noise)
        if len(own) == 0:
            break
        # Powers of 2 keep the points themselves evenly spaced.
        steps = np.arange(1, 7)[:, None, None] * (sign * 2 ** np.floor(np.log2(share * way)))[own]
        line = objective.curves(Points(points[own], np.arange(n), box.clip(points[own] + steps)))
        line = np.concatenate([curves[None, own], line])
        rough = np.quantile(abs(np.diff(line, 6, axis=0)[0]), 0.75, axis=1) / 30 / size[own]
        is_felt = (np.mean(line[1:] != line[:-1], axis=(0, 2)) > 0.25) | (found[own] == np.inf)
        if not objective.is_far:  # where a whole feature may be shorter than both lines
            is_noise[own] = (found[own] < _WORST) & (rough > 0.03 * found[own])
        found[own] = np.fmin(found[own], np.where(is_felt, rough, np.inf))
    return np.clip(np.where(found < np.inf, found, 0), least, _WORST)
