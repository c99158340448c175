"""A fit as its search sees it: a model, a view of the data, limits, and a budget of calls."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.interrupts import raise_lost_ctrl_c
from jaxms._base.status import Status
from jaxms._fit.noise import Noise
from jaxms._objective.blackbox import Halt
from jaxms._space.box import Box


class Points(NamedTuple):
    """Rows of parameters, each in some variants that differ only in a few of them."""

    rows: Array  # (lanes, n)
    varied: np.ndarray = np.zeros(0, int)
    values: Array = np.zeros((1, 1, 0))  # (variants, lanes or 1, varied)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), len(self.rows)

    def lanes(self, index: slice) -> "Points":
        values = self.values[:, index] if self.values.shape[1] > 1 else self.values
        return Points(self.rows[index], self.varied, values)

    def whole(self) -> Array:
        """(variants, lanes, n)"""
        xp, place = namespace(self.rows, self.values), np.full(self.rows.shape[1], -1)
        place[self.varied] = np.arange(len(self.varied))
        return (
            xp.where(place < 0, self.rows, self.values[..., place])
            if len(self.varied)
            else self.rows[None]
        )

    def flat(self) -> np.ndarray:
        return self.whole().reshape(-1, self.rows.shape[1])


class Evaluator:
    """A model, whose curves are real and in units of the data's errors; NaN where it fails."""

    is_batched = True  # many points cost little more than one
    has_slopes = False
    precision = float(np.finfo(float).eps)  # as far as that is known beforehand

    def curves(self, points: Points) -> np.ndarray:
        """(variants, lanes, rows), if it is batched."""
        raise NotImplementedError

    def each(self, points: np.ndarray, curves: list[np.ndarray], budget: "Budget") -> None:
        """Otherwise: add them to the list in turn, so that an exception loses none."""
        raise NotImplementedError

    def slopes(self, points: np.ndarray, budget: "Budget") -> np.ndarray:
        """(n, lanes, rows), if it has them."""
        return self.with_slopes(points, budget)[1]

    def with_slopes(self, points: np.ndarray, budget: "Budget") -> tuple[np.ndarray, np.ndarray]:
        """The curves that come with them, and they."""
        raise NotImplementedError

    def doubted(self, x: np.ndarray) -> bool:
        """Whether its quick way has proved wrong at this point. It then takes the slow one."""
        return False


@dataclass(eq=False)
class Budget:
    """The points that have been evaluated, on any view of the data."""

    most: float = math.inf
    deadline: float = math.inf
    calls: int = 0
    gradients: int = 0
    watch: Callable[[int], None] = lambda calls: None

    def allowance(self, wanted: int) -> int:
        self.watch(self.calls)
        if self.calls >= self.most:
            raise Halt(Status.MAX_EVALS)
        self.look_at_the_clock()
        return int(min(wanted, self.most - self.calls))

    def look_at_the_clock(self) -> None:
        raise_lost_ctrl_c()
        if self.calls and time.monotonic() > self.deadline:
            raise Halt(Status.MAX_TIME)


@dataclass(eq=False)
class Lowest:
    """Of the points that have been evaluated."""

    value: float = math.inf
    x: Array = None
    misfits: Array = None
    target: float = -math.inf


class Sizes(NamedTuple):
    """Of the data, in units of their errors. All are 0 for residuals whose data are not known."""

    length: Array = 0.0
    spread: Array = 0.0  # the length of what a constant leaves
    exact: float = 0.0  # the value of an exact fit, as of data with no noise


@dataclass(frozen=True, eq=False)
class Objective:
    model: Any  # an `Evaluator`, or that of a stack
    y: Array  # in units of its errors; or 0, if the model gives residuals
    noise: Noise
    sizes: Sizes
    box: Box  # in the user's coordinates
    is_log: np.ndarray
    is_far: bool  # x lies far from 0 for its span
    budget: Budget
    lowest: Lowest = field(default_factory=Lowest)

    def lanes(self, index: np.ndarray) -> "Objective":
        """For these of its lanes, which in a stack have curves of their own."""
        return self

    def of_curve(self, y: np.ndarray) -> "Objective":
        return replace(self, y=y, noise=Noise(), lowest=Lowest())

    def unlimited(self) -> "Objective":
        """For calls that are no part of the search."""
        return replace(self, budget=Budget(), lowest=Lowest())

    def curves(self, points: Points) -> np.ndarray:
        """A black box's calls are dear, so the lowest of those is kept whatever they are for."""
        if self.lowest.value <= self.lowest.target:
            raise Halt(Status.TARGET)
        count = math.prod(points.shape)
        if (allowed := self.budget.allowance(count)) < count:
            self.misfits(Points(points.flat()[:allowed]))
            raise Halt(Status.MAX_EVALS)
        if self.model.is_batched:
            curves = self.model.curves(points)
            self.budget.calls += count
            return curves
        found: list[np.ndarray] = []
        try:
            self.model.each(points.flat(), found, self.budget)
        finally:
            self.budget.calls += len(found)
            if found:
                self._keep_lowest(points, (curves := np.array(found)) - self.y)
        return curves.reshape(*points.shape, -1)

    def misfits(self, points: Points) -> np.ndarray:
        misfits = self.curves(points) - self.y
        if self.model.is_batched:
            self._keep_lowest(points, misfits)
        return misfits

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.noise.value(self.misfits(Points(points))[0]) if len(points) else np.zeros(0)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        if self.budget.allowance(len(points)) < len(points):
            raise Halt(Status.MAX_EVALS)
        slopes = self.model.slopes(points, self.budget)
        self.budget.calls += len(points)
        self.budget.gradients += len(points)
        return slopes

    def _keep_lowest(self, points: Points, misfits: np.ndarray) -> None:
        values, lowest = self.noise.value(misfits).ravel(), self.lowest
        if values[i := values.argmin()] < lowest.value or lowest.x is None:
            own = misfits.reshape(len(values), -1)[i].copy()
            lowest.value, lowest.x, lowest.misfits = values[i], points.flat()[i], own
