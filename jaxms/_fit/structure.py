"""What each parameter does to a fit's curve.

The curve is a *rest* plus a sum of *columns* times coefficients, and those are solved for wherever
the other parameters are: Golub and Pereyra's variable projection (1973). A coefficient is a
parameter itself, a power or an exponential of one, a height times the cosine or sine of a phase, or
any of those times another coefficient.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace, put
from jaxms._fit.objective import Points
from jaxms._space.box import Box

# A coefficient goes this far to show its column beside any rest, in float32 and float64.
_FAR = 1e12, 1e100
MANY_TERMS = 3  # are placed one at a time


class Structure(NamedTuple):
    """Each array has an entry for each parameter."""

    is_solved: np.ndarray
    power: np.ndarray  # its coefficient is p^power, or if that is 0, exp(rate p)
    rate: np.ndarray
    factor: np.ndarray  # the parameter whose coefficient multiplies its own, or -1
    height: np.ndarray  # of a phase that is solved for, the parameter that goes with it; or -1
    turn: np.ndarray  # a change that leaves the curve as it is, or 0
    carrier: np.ndarray  # the wave in whose periods, or inverse frequency, that is counted; or -1
    has_rest: Array  # ()
    changes: np.ndarray  # (n, n) whether a parameter changes the column of another
    is_wave: np.ndarray
    step: Array  # that resolves its frequency
    is_period: np.ndarray  # its inverse is that frequency
    is_delay: np.ndarray  # it shifts a wave that another parameter makes
    is_edge: np.ndarray  # it changes the curve only by jumps
    is_unseen: np.ndarray  # it has not yet been seen to change the curve
    precision: Array  # () the model's relative error
    roughness: Array  # () and that at the best fit, which large terms that cancel can raise

    @classmethod
    def unknown(cls, n: int, precision: float) -> "Structure":
        no, zero, none = np.zeros(n, bool), np.zeros(n), np.full(n, -1)
        linear = no, np.ones(n), zero, none, none, zero, none, np.True_, np.zeros((n, n), bool)
        return cls(*linear, no, zero, no, no, no, ~no, *np.full(2, precision))

    def with_role(self, j: int, **role: Any) -> "Structure":
        is_own = np.arange(len(self.turn)) == j
        return self._replace(**{k: np.where(is_own, v, getattr(self, k)) for k, v in role.items()})

    def updated(self, found: "Structure") -> "Structure":
        """By a later survey. That is from the best fit too, which may be a wild one."""
        if not self.is_unseen.any() and found.is_solved.sum() < self.is_solved.sum():
            return self
        return found._replace(is_delay=found.is_delay | (self.is_delay & ~found.is_solved))

    def inverted(self, j: int, values: Array) -> Array:
        """Between this wave's value and its frequency."""
        return 1 / values if self.is_period[j] else values

    def turns_at(self, points: Array) -> Array:
        """Each parameter's turn at these points, or 0."""
        xp, waves = namespace(points), abs(points[..., self.carrier])
        periods = xp.where(self.is_period[self.carrier], waves, 1 / waves)
        return self.turn * xp.where(self.carrier < 0, 1, periods)

    @property
    def solved(self) -> np.ndarray:
        return np.flatnonzero(self.is_solved)

    @property
    def _is_disguised(self) -> np.ndarray:
        return self.is_solved & ((self.power != 1) | (self.factor >= 0) | (self.height >= 0))

    @property
    def is_disguised(self) -> bool:
        """Whether any coefficient is not a parameter itself."""
        return bool(self._is_disguised.any())

    def plain(self) -> "Structure":
        return self.solving(~self._is_disguised)

    def exact_within(self, box: Box) -> "Structure":
        """Without the phases whose heights have limits. Those are circles, and a solve keeps only
        to squares."""
        is_open = box.is_open[1] & (box.is_open[0] | (box.lower == 0))
        return self.solving((self.height < 0) | is_open[self.height])

    def solving(self, only: np.ndarray) -> "Structure":
        """With the other coefficients as part of the rest."""
        is_solved = self.is_solved & only
        return self._replace(
            is_solved=is_solved,
            factor=np.where(is_solved & is_solved[self.factor], self.factor, -1),
            height=np.where(is_solved, self.height, -1),
            has_rest=self.has_rest | (self.is_solved & ~only).any(),
        )

    def searching(self, some: np.ndarray) -> "Structure":
        """With these no longer coefficients, and so in no term."""
        some = some | ((self.height >= 0) & some[self.height])
        return self.solving(~some)._replace(changes=self.changes & ~some)

    def terms(self) -> np.ndarray:
        """A row of flags for each term: some columns, and the parameters that change only those.

        A parameter that changes several terms, as a shared width does, belongs to none.
        """
        sets = np.unique(self.changes[self.changes.any(axis=1)], axis=0)
        sets = sets[(sets[:, None] >= sets).all(axis=2).sum(axis=1) == 1][::-1]
        sets = sets[~np.triu(sets @ sets.T, 1).any(axis=0)]
        return sets | (sets[:, None] == self.changes).all(axis=2)


class Static:
    """A structure as the key of a program. Its numbers that follow the data are left out."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure._replace(step=0 * structure.step, roughness=structure.precision)
        self._key = tuple(np.asarray(part).tobytes() for part in self.structure)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


class Coefficients:
    """Between the solved parameters and their coefficients, which lie along a first axis.

    `signs` may keep them to one side of 0.
    """

    def __init__(self, structure: Structure, box: Box, signs: np.ndarray | None = None) -> None:
        self.structure, self.box, self.which = structure, box, structure.solved
        xp, place = namespace(box), structure.is_solved.cumsum() - 1
        self.pairs = [(place[h], place[j], j) for j, h in enumerate(structure.height) if h >= 0]
        self.curved = [(place[j], j) for j in self.which if structure.power[j] != 1]
        self.products = [(place[j], place[f]) for j, f in enumerate(structure.factor) if f >= 0]
        self.lower, self.upper = (xp.atleast_2d(side).T[self.which] for side in box[:2])
        far = _FAR[0] if structure.precision > 1e-9 else by_precision(box.lower.dtype, *_FAR)
        product = far**0.5
        lowest, highest = list(self.lower), list(self.upper)
        for i, j in self.curved:
            ends = self._of(j, xp.stack([lowest[i], highest[i]]))
            ends = xp.clip(ends, far**-1.5, far**1.5)
            lowest[i], highest[i] = ends.min(axis=0), ends.max(axis=0)
        for height, phase, _ in self.pairs:
            highest[height] = highest[phase] = xp.maximum(highest[height], -lowest[height])
            lowest[height] = lowest[phase] = -highest[height]
        self.lowest, self.highest = (xp.asarray(side) for side in (lowest, highest))

        lowest, highest = self.lowest.min(axis=1), self.highest.max(axis=1)
        self.origin = xp.clip(0, lowest, highest)
        sign = np.zeros((1, 1), int) if signs is None else signs[self.which, None]
        self.room: tuple[Array, Array] = (
            xp.where(sign > 0, 0, self.lowest - self.origin[:, None]),
            xp.where(sign < 0, 0, self.highest - self.origin[:, None]),
        )
        far = far if structure.has_rest else 1
        way = xp.where(highest - self.origin >= self.origin - lowest, far, -far)
        self.reach = xp.clip(self.origin + way, lowest, highest) - self.origin
        moves = np.eye(len(self.which) + structure.has_rest, len(self.which), dtype=box.lower.dtype)
        for i, factor in self.products:  # which cannot move without it
            moves[i, factor] = 1
            self.reach = put(self.reach, i, self.reach[factor] * product)
        self.corners = self.parameters((self.origin + moves * self.reach).T, is_corner=True).T

    def at_corners(self, points: Array) -> Points:
        return Points(points, self.which, self.corners[:, None])

    def placed(self, points: Array, coefficients: Array) -> Array:
        """The points with these coefficients."""
        values = self.parameters(coefficients).T[:, self.structure.is_solved.cumsum() - 1]
        return namespace(points, values).where(self.structure.is_solved, values, points)

    def holds(self, coefficients: Array) -> Array:
        return (coefficients >= self.lowest) & (coefficients <= self.highest)

    def _of(self, j: int, values: Array) -> Array:
        xp, power = namespace(values), float(self.structure.power[j])
        return (
            xp.maximum(values, 0) ** power
            if power
            else xp.exp(self.structure.rate[j].item() * values)
        )

    def of(self, points: Array) -> Array:
        xp, rows = namespace(points), list(points.T[self.which])
        for i, j in self.curved:
            rows[i] = self._of(j, rows[i])
        for height, phase, j in self.pairs:
            angle = rows[phase] * (2 * np.pi / self.structure.turn[j]).item()
            rows[height], rows[phase] = rows[height] * xp.cos(angle), rows[height] * xp.sin(angle)
        for i, factor in self.products:
            rows[i] = rows[i] * rows[factor]
        return xp.asarray(rows)

    def parameters(self, coefficients: Array, is_corner: bool = False) -> Array:
        xp, lower, upper = namespace(coefficients), self.lower, self.upper
        if is_corner:  # of all lanes
            lower, upper = lower.min(axis=1, keepdims=True), upper.max(axis=1, keepdims=True)
        if self.pairs or self.curved or self.products:
            rows = list(coefficients)
            for i, factor in self.products:
                rows[i] = xp.where(rows[factor] == 0, 0, rows[i] / rows[factor])
            for height, phase, j in self.pairs:
                turn, (cos, sin) = self.structure.turn[j].item(), (rows[height], rows[phase])
                first = xp.clip(-turn / 2, lower[phase], upper[phase] - turn)
                rows[height] = xp.hypot(cos, sin)
                rows[phase] = first + (xp.arctan2(sin, cos) * (turn / 2 / np.pi) - first) % turn
            for i, j in self.curved:
                power, rate = float(self.structure.power[j]), self.structure.rate[j].item()
                rows[i] = rows[i] ** (1 / power) if power else xp.log(rows[i]) / rate
            coefficients = xp.stack(rows)
        return xp.minimum(xp.maximum(coefficients, lower), upper)

    def columns(self, curves: Array) -> tuple[Array, Array]:
        """From the curves at the corners: the columns, and the curve at the origin."""
        rest = curves[-1] if self.structure.has_rest else 0 * curves[0]
        changes = curves[:-1] - rest if self.structure.has_rest else curves
        if self.products:
            rows = list(changes)
            for i, factor in self.products:
                rows[i] = rows[i] - rows[factor]
            changes = namespace(curves).stack(rows)
        return changes / namespace(self.reach).where(self.reach == 0, 1, self.reach)[
            :, None, None
        ], rest

    def slopes(self, points: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """From the columns at these points, the slopes by the solved parameters themselves."""
        if not self.structure.is_disguised:
            return basis
        is_phase = self.structure.height >= 0
        steps = 1e-7 * np.where(is_phase | (points == 0) | (self.structure.power == 0), 1, points)
        moves = np.eye(points.shape[1])[self.which, None] * steps
        rates = [
            (self.of(points + own) - self.of(points - own)) / (2 * own.sum(axis=1)) for own in moves
        ]
        return np.einsum("plk,lkm->pkm", rates, basis)
