"""The state of `Surrogate`: points are asked for, and their values told, in any order."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array, by_precision, count_dtype, own_numerics
from jaxms._base.checks import at_most
from jaxms._base.precision import DOUBLE, computing_in
from jaxms._base.status import SearchStatus
from jaxms._drivers.checkpoint import Arrays, Checkpoint
from jaxms._engine.minima import Hits, Minima, Places
from jaxms._engine.record import Counts, Record, Rounds, Searches
from jaxms._methods.surrogate import method
from jaxms._methods.surrogate.method import Context, Region, Step
from jaxms._methods.surrogate.model import Calls
from jaxms._objective.evaluation import Inputs
from jaxms._results.types import Result
from jaxms._space.box import Box
from jaxms._space.constraints import Limits, Ratings
from jaxms._space.cube import Cube
from jaxms.local._searches import SAME_PLACE, Solutions

# A told point is a pending one if it is this near, as a share of the box: people round them.
_SAME_POINT = 0.01
# With no budget to plan for, it acts as it would this far through one.
_OPEN_ENDED = 0.3
_OF_THE_SPREAD = 1e-4, 1e-7  # by which a constraint may be missed, in float32 and float64
_MOST_VARIABLES = 1000  # a surface's trend alone has half their square in terms


@jax.jit
@own_numerics
def _slopes_of_unit(box: Box, point: Array) -> Array:
    return jax.jvp(Cube.of(box).to_unit, (point,), (1 + 0 * point,))[1]


class _Rows:
    """An array that grows by a row in constant time, on average."""

    def __init__(self, rows: Any = ()) -> None:
        self._room, self.count = np.array(rows), len(rows)

    @property
    def array(self) -> np.ndarray:
        return self._room[: self.count]

    def append(self, row: np.ndarray) -> None:
        if self.count == len(self._room):
            room = np.zeros((2 * self.count + 1, *row.shape), row.dtype)
            room[: self.count] = self.array if self.count else 0
            self._room = room
        self._room[self.count] = row
        self.count += 1


class Study:
    """All that was asked and told. Its arrays are what a checkpoint stores.

    Points are in search coordinates. The method sees the free variables, in the unit cube.
    """

    def __init__(
        self,
        inputs: Inputs,
        x0: Array,
        key: Array,
        budget: float,
        is_fit: bool,
        has_slopes: bool,
        search: Callable[..., np.ndarray],
    ) -> None:
        self.box, self.limits, self.budget = inputs.space.box, inputs.limits, budget
        self.is_fit, self.has_slopes, self.search = is_fit, has_slopes, search
        self.free, self.dtype, self.key = self.box.width > 0, self.box.lower.dtype, key
        n, n_free = len(self.free), int(self.free.sum())
        at_most("The number of variables for Surrogate and AskTell", n_free, _MOST_VARIABLES)
        first = (
            method.design(n_free, self._random(-1), budget, has_slopes)
            if n_free
            else np.zeros((1, 0))
        )
        self.planned = np.concatenate([x0, [self._from_unit(unit) for unit in first]]).astype(
            self.dtype
        )
        self.told = {name: _Rows() for name in ("x", "rating", "outputs", "slopes", "unit")}
        self.pending: list[tuple[np.ndarray, Step]] = []
        self.region, self.asked = Region.around(-1, n_free), 0
        self.ended: list[int] = []  # the centres of local searches that converged
        self.rounds: list[int] = []  # the calls by the end of each
        self._n = n

    def __len__(self) -> int:
        return self.told["x"].count

    def ask(self) -> np.ndarray:
        calls, step = self._calls(), Step.DESIGN
        pending = self._to_unit(self._points_of(self.pending))
        known = len(self) + len(pending)
        # Points that the user has told take the place of the last ones of the design.
        if self.asked < len(self.planned) and (known < len(self.planned) or not self.free.any()):
            point = self.planned[self.asked]
        elif len(np.unique(calls.scores[np.isfinite(calls.scores)])) < 2:
            point = self._from_unit(self._random(self.asked).uniform(size=self.free.sum()))
        else:
            spent = min(known / self.budget, 1) if np.isfinite(self.budget) else _OPEN_ENDED
            context = Context(calls, pending, spent, self._random(self.asked), self.search)
            with computing_in(DOUBLE), np.errstate(all="ignore"):
                unit, step, self.region = method.propose(self.region, context)
            point = self._from_unit(unit)
        self.pending.append((point, step))
        self.asked += 1
        return point

    def tell(
        self, x: np.ndarray, rating: Ratings, outputs: np.ndarray, slopes: np.ndarray | None
    ) -> None:
        """`slopes` are by the search coordinates."""
        asked = self._place_among(self.pending, x)
        step = Step.GIVEN if asked is None else self.pending.pop(asked)[1]
        if slopes is None:
            slopes = np.zeros((0, 0))
        else:
            stretch = np.asarray(_slopes_of_unit(self.box, x.astype(self.dtype)), float)
            with np.errstate(all="ignore"):
                slopes = slopes[:, self.free] / stretch[self.free]
        row = x, rating.data, outputs, slopes, self._to_unit(x)
        for rows, part in zip(self.told.values(), row, strict=True):
            rows.append(part)
        with np.errstate(all="ignore"):
            self.region = method.learn(self.region, self._calls(), step, self.ended)

    def limits_for_spread(self) -> Limits:
        """With no slopes to judge by, a constraint's scale is its spread over the first design."""
        limits, outputs = self.limits, self.told["outputs"].array
        if not (len(self) and len(limits.lower)):
            return limits
        values = np.ma.masked_invalid(outputs[: len(self.planned), -len(limits.lower) :])
        spread = (np.ma.median(abs(values - np.ma.median(values, axis=0)), axis=0)).filled(0)
        share = by_precision(self.dtype, *_OF_THE_SPREAD) * (limits.share > 0)
        return limits._replace(tolerance=(limits.tolerance + share * spread).astype(self.dtype))

    def withdraw(self, points: np.ndarray) -> None:
        """All of them, or none if one is not pending."""
        left = list(self.pending)
        for number, x in enumerate(points):
            if (asked := self._place_among(left, x)) is None:
                raise ValueError(f"Point {number} of x is not pending. Nothing was withdrawn.")
            del left[asked]
        self.pending = left

    def _place_among(self, pending: list[tuple[np.ndarray, Step]], x: np.ndarray) -> int | None:
        points = self._points_of(pending)
        shares = abs(x - points)[:, self.free] / self.box.scale_at(points)[:, self.free]
        gaps = shares.max(axis=1, initial=0)
        return int(gaps.argmin()) if len(gaps) and gaps.min() <= _SAME_POINT else None

    def _points_of(self, pending: list[tuple[np.ndarray, Step]]) -> np.ndarray:
        return np.reshape([x for x, _ in pending], (-1, self._n))

    def mark(self) -> tuple[Any, ...]:
        return len(self), len(self.rounds), [*self.pending], [*self.ended], self.region, self.asked

    def go_back_to(self, mark: tuple[Any, ...]) -> None:
        told, rounds, self.pending, self.ended, self.region, self.asked = mark
        del self.rounds[rounds:]
        for rows in self.told.values():
            rows.count = told

    def end_round(self) -> None:
        self.rounds.append(len(self))

    @np.errstate(invalid="ignore")
    def record(self) -> Record:
        """Its searches are the local ones, each from its end; the one under way is unfinished."""
        dtype, whole, n = self.dtype, count_dtype(), self._n
        points = self.told["x"].array.reshape(-1, n)
        calls = Solutions.of(dtype, x=points, calls=1, **self._ratings.fields())
        is_feasible = calls.score == calls.value
        status = np.where(
            np.isin(np.arange(len(self)), self.ended) & is_feasible,
            SearchStatus.CONVERGED,
            SearchStatus.UNFINISHED,
        )
        calls = calls.replace(status=status)
        ends = calls[
            np.array(self.ended + [self.region.centre] * int(self.region.centre >= 0), int)
        ]
        found = ends[np.argsort(ends.score)]
        found = found[found.status == SearchStatus.CONVERGED]
        is_same = (
            self.box.gap(found.x[:, None], found.x) <= SAME_PLACE * self.box.scale_at(found.x)
        ).all(axis=2)
        hits = (
            np.bincount(is_same.argmax(axis=1), minlength=len(found)) if len(found) else np.zeros(0)
        )
        places = Places.of(dtype, x=found.x, value=np.where(hits > 0, found.value, np.inf))
        is_record = np.diff(np.minimum.accumulate(calls.score), prepend=np.inf) < 0
        lowest = np.maximum.accumulate(np.arange(len(self)) * is_record)[
            np.array(self.rounds, int) - 1
        ]
        empty = Solutions.empty((), dtype, n).replace(x=self.planned[0])
        return Record(
            best=calls[calls.score.argmin()] if len(self) else empty,
            searches=Searches.of(dtype, x0=ends.x, **ends.fields()),
            # Each local search starts from a surface that knows the others, so they count once.
            minima=Minima(places, Hits.of(whole, total=hits, independent=hits > 0), np.False_),
            rounds=Rounds.of(whole, index=np.arange(len(lowest)) + 1, calls=self.rounds),
            round_values=calls.value[lowest],
            counts=Counts.of(
                whole,
                calls=len(self),
                gradients=len(self) * self.has_slopes,
                rounds=len(lowest),
                searches=len(ends),
            ),
        )

    def save(self, checkpoint: Checkpoint, result: Result, more: Arrays) -> None:
        with checkpoint.timed():
            checkpoint.write(result, self.to_stored() | more, {"state": None})

    def resume(self, checkpoint: Checkpoint | None) -> Arrays:
        """Take up the file, if there is one, and give all of its arrays."""
        if checkpoint is None or not checkpoint.exists():
            return {}
        _, arrays = checkpoint.read()
        self.restore(arrays)
        return arrays

    def to_stored(self) -> Arrays:
        arrays = {f"told.{name}": rows.array for name, rows in self.told.items() if name != "unit"}
        arrays |= {
            f"region.{name}": np.asarray(part) for name, part in self.region._asdict().items()
        }
        lists = {
            "ended": self.ended,
            "rounds": self.rounds,
            "pending.steps": [s for _, s in self.pending],
        }
        arrays |= {name: np.array(items, np.int64) for name, items in lists.items()}
        arrays |= {"pending.x": self._points_of(self.pending), "asked": np.array(self.asked)}
        arrays |= {"key": self.key, "planned": self.planned}
        return {f"study.{name}": array for name, array in arrays.items()}

    def restore(self, stored: Arrays) -> None:
        arrays = {name.removeprefix("study."): array for name, array in stored.items()}
        self.told = {name: _Rows(arrays.get(f"told.{name}", ())) for name in self.told}
        self.told["unit"] = _Rows(self._to_unit(self.told["x"].array.reshape(-1, self._n)))
        self.region = Region._make(arrays[f"region.{name}"][()] for name in Region._fields)
        self.ended, self.rounds = arrays["ended"].tolist(), arrays["rounds"].tolist()
        self.pending = list(
            zip(arrays["pending.x"], map(Step, arrays["pending.steps"]), strict=True)
        )
        self.asked, self.key, self.planned = int(arrays["asked"]), arrays["key"], arrays["planned"]

    @property
    def _ratings(self) -> Ratings:
        return Ratings(self.told["rating"].array.reshape(-1, 3))

    def _calls(self) -> Calls:
        unit, outputs, slopes = (self.told[name].array for name in ("unit", "outputs", "slopes"))
        limits, scores = (
            np.array(self.limits[:2], float),
            self._ratings.score.astype(float, copy=False),
        )
        return Calls(
            unit, scores, outputs, slopes if self.has_slopes else None, self.is_fit, limits
        )

    def _random(self, number: int) -> np.random.Generator:
        return np.random.default_rng([*self.key.tolist(), number + 1])

    @np.errstate(all="ignore")
    def _to_unit(self, x: np.ndarray) -> np.ndarray:
        return Cube.of(self.box).to_unit(x.astype(self.dtype)).astype(float)[..., self.free]

    @np.errstate(all="ignore")
    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self.free), self.dtype)
        whole[self.free] = unit
        return Cube.of(self.box).from_unit(whole).astype(self.dtype)
