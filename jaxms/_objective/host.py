"""Values and derivatives of a black box, for batches of points in NumPy.

NumPy's warnings must be off. The user's functions still run under the user's own settings.
"""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import as_columns, by_precision, take
from jaxms._objective.calls import Calls, Functions, Memory, RatedPoint
from jaxms._objective.differences import (
    careful_slopes,
    felt_slopes,
    finer_units,
    lengthened,
    longer_steps,
    most_calls_for_units,
    narrow_units,
    stencils,
    step_share,
    steps_at,
)
from jaxms._objective.evaluation import Evaluation, Inputs, Linearization, compress, exact_accuracy
from jaxms._objective.noise import (
    LINE_POINTS,
    MOST_CALLS_FOR_CONSTRAINTS,
    Noise,
    noise_of_constraints,
)
from jaxms._space.box import Box
from jaxms._space.constraints import Ratings

_ALL = slice(None)
# Central differences of an exact function are best with a step this many times a one-sided one.
_CENTRAL = 30
_FELT_IN_A_SLOPE = 1e-10
# Where no sample has shown the range of values, points so far from the start do, in its units.
_ACROSS = np.array([[-0.1], [0.1]])
_MARGIN = 10  # on an accuracy that has been measured


class Trials(NamedTuple):
    """Points of searches, a row for each."""

    points: np.ndarray
    units: np.ndarray
    precise: np.ndarray  # it wants central differences
    ceiling: np.ndarray  # above this value it wants none
    first: np.ndarray  # it is a search's start
    least: np.ndarray  # see `needs_of_a_slope`


class HostObjective(Functions):
    def probe(self, inputs: Inputs, points: np.ndarray) -> Ratings:
        ratings = self.call(inputs, points).ratings
        self._note_range(ratings.value)
        return ratings

    def _note_range(self, values: np.ndarray) -> None:
        """Searches add nothing to it: their order, and so their steps, would follow the budget."""
        values = np.append(self.memory.get("range", []), values[np.isfinite(values)])
        if len(values) and not self.squares:
            self.memory["range"] = np.array([values.min(), values.max()])

    @property
    def noise(self) -> Noise:
        return _noise_in(self.memory)

    def wants_noise_measured(self) -> bool:
        is_due = self.differenced and self.noise.is_due(self.best.score if self.best else np.inf)
        return is_due or self._has_unmeasured_constraints

    @property
    def _has_unmeasured_constraints(self) -> bool:
        return bool(self.constraint_shapes) and "constraint_noise" not in self.memory

    @property
    def relative_noise(self) -> float:
        """Of the noisiest function. A constraint's counts once it outweighs a step's curvature."""
        worst = np.max(self.memory.get("constraint_noise", 0), initial=0)
        return max(float(self.noise.relative), worst * (worst > _FELT_IN_A_SLOPE))

    def allowing_for_noise(self, inputs: Inputs) -> Inputs:
        """No constraint can be met more closely than it is computed."""
        share = inputs.limits.share
        if "constraint_noise" not in self.memory:
            return inputs
        share = np.maximum(share, self.memory["constraint_noise"] * (share > 0)).astype(share.dtype)
        return inputs._replace(limits=inputs.limits._replace(share=share))

    def measure_noise(self, inputs: Inputs, start: np.ndarray, budget: float) -> None:
        """Evaluate a line beside the best point, or beside `start` if there is none."""
        box, centre = inputs.space.box, self.best.x if self.best else start
        if self._has_unmeasured_constraints:
            if budget >= MOST_CALLS_FOR_CONSTRAINTS:
                self.memory["constraint_noise"] = noise_of_constraints(
                    lambda points: self.split(self.call(inputs, points).outputs)[1],
                    centre,
                    self.first_units(centre, box),
                    box,
                )
            return
        is_first = "units" not in self.memory
        most = LINE_POINTS + self.squares * (1 + len(centre) + LINE_POINTS)
        wants_range = is_first and not self.squares and "range" not in self.memory
        most += wants_range * len(_ACROSS)
        if budget < most + is_first * most_calls_for_units(len(centre)):
            return

        def outputs_at(points: np.ndarray) -> np.ndarray:
            return self.split(self.call(inputs, points).outputs)[0]

        def along(units: np.ndarray) -> Noise:
            outputs = outputs_at(self.noise.line(centre, units, box))
            self._note_range(outputs[:, 0])
            return self.noise.measured(outputs, RatedPoint(self.memory["best"]).score, self.squares)

        units = self.first_units(centre, box)
        if is_first:
            self.memory["units"] = narrow_units(outputs_at, centre, box, units)
        units = np.minimum(units, self.memory["units"])
        if wants_range:
            self.probe(inputs, box.clip(centre + _ACROSS * units).astype(centre.dtype))
        noise = along(units)
        if noise.is_present and self.squares:  # unless the line crossed a narrow feature
            points, outputs = centre[None], self.call(inputs, centre[None]).outputs
            near = stencils(points, box, steps_at(points, units, 0), np.zeros(1, bool))
            slopes = near.derivatives(outputs, self.call(inputs, near.points).outputs)
            finer = finer_units(points, units, self.split(outputs)[0], self.split(slopes)[0], 0)[0]
            if (finer < units).any() and not (again := along(finer)).tied_lines:
                noise = again
        self.memory["noise"] = noise.data

    def first_units(self, points: np.ndarray, box: Box) -> np.ndarray:
        """Before any slope is known. A fit's parameter is as likely to be 1e-10 as 1."""
        return np.where(box.wide & (points != 0) & self.squares, abs(points), box.scale_at(points))

    def cost(self, inputs: Inputs, trials: Trials) -> np.ndarray:
        """The most calls that `evaluate` makes for each point."""
        box = inputs.space.box
        slopes = self.differenced * (1 + trials.precise) * np.count_nonzero(box.width)
        if (starts := self._wide_starts(trials, box)).any():
            slopes += starts * longer_steps(trials.points, box).sum(axis=1)
        return 1 + slopes * (1 + self.squares)

    def _wide_starts(self, trials: Trials, box: Box) -> np.ndarray:
        """Where a search takes its units from differences. A fit has its own way to them."""
        return trials.first & (self.differenced and not self.squares and bool(box.wide.any()))

    def evaluate(self, inputs: Inputs, trials: Trials) -> tuple[Evaluation, np.ndarray]:
        """The evaluations, with the points first; and the calls of each."""
        points = trials.points
        found = self.call(inputs, points, not self.differenced)
        costs = np.ones(len(points), np.int32)
        values = found.ratings.value
        wanted = np.isfinite(values) & ~(values > trials.ceiling) | (found.slopes is not None)
        rows = _ALL if wanted.all() else wanted
        slopes = found.slopes
        if slopes is None:
            sloping = take(trials, rows)
            slopes, calls = self._differences(inputs, sloping, found.outputs[rows], self.squares)
            costs[rows] += calls
        sloped = Calls(found.outputs[rows], slopes, found.ratings[rows])
        if len(inputs.limits.lower) and len(slopes):
            sloped = self._remembered(
                self._near(inputs, points[rows], slopes), points[rows], *sloped[:2]
            )
        return self._digest(inputs, points, found, sloped, rows), costs

    def _near(self, inputs: Inputs, points: np.ndarray, slopes: np.ndarray) -> Inputs:
        """With the tolerances that a search has at these points."""
        space = inputs.space
        normals = self.split(slopes)[1] * space.stretch(space.to_user(points))[..., None]
        limits, box = as_columns((inputs.limits, space.box))
        return inputs._replace(limits=limits.near(points.T, normals.T, box).by_row())

    def _differences(
        self, inputs: Inputs, trials: Trials, outputs: np.ndarray, may_repeat: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes by the user's coordinates, and the calls for each point."""
        space, noise = inputs.space, self.relative_noise
        points, precise = trials.points, trials.precise

        def call(points: np.ndarray) -> np.ndarray:
            return self.call(inputs, points).outputs

        units = np.minimum(trials.units, self.memory.get("units", np.inf))
        units = units.astype(trials.units.dtype)
        steps = steps_at(points, units, noise)
        if (spread := np.ptp(self.memory.get("range", 0))) > 0:
            lift = abs(outputs[:, 0]) / spread
            steps = np.fmax(steps, lengthened(points, units, lift, precise, trials.least))
        near = stencils(points, space.box, steps.astype(points.dtype), precise)
        around = call(near.points) if len(near.points) else outputs[:0]
        slopes, calls = near.derivatives(outputs, around), len(near.variables) * (1 + precise)
        for i in np.flatnonzero(self._wide_starts(trials, space.box)):
            slopes[i], more = felt_slopes(call, points[i], outputs[i], slopes[i], space.box)
            calls[i] += more
        if may_repeat:
            finer = finer_units(points, units, self.split(outputs)[0], self.split(slopes)[0], noise)
        if space.log is not None:
            slopes /= space.stretch(space.to_user(points))[..., None]
        if may_repeat and (again := (finer < units).any(axis=1)).any():
            refined = take(trials._replace(units=finer), again)
            slopes[again], extra = self._differences(inputs, refined, outputs[again], False)
            calls[again] += extra
        return slopes, calls

    def as_minimized(
        self, inputs: Inputs, points: np.ndarray, found: Calls
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The outputs after the loss, and any slopes of them by the search coordinates."""
        (own, constraints), outputs, slopes = self.split(found.outputs), found.outputs, found.slopes
        if slopes is not None and self.squares and len(points):
            self._keep_slopes(points, found, slopes)
        if self.loss.name != "linear":
            outputs = np.concatenate([self.loss.applied(own), constraints], axis=1)
            weights = np.concatenate([self.loss.slopes(own), np.ones_like(constraints)], axis=1)
            slopes = None if slopes is None else slopes * weights[:, None]
        if slopes is not None and inputs.space.log is not None:
            slopes = slopes * inputs.space.stretch(inputs.space.to_user(points))[..., None]
        return outputs, slopes

    def _keep_slopes(self, points: np.ndarray, found: Calls, slopes: np.ndarray) -> None:
        """The best so far, and the latest: a fit may answer with a copy of its best point."""
        i = found.ratings.score.argmin()
        point, jacobian, score = points[i].copy(), slopes[i].T.copy(), found.ratings.score[i]
        if score < self.memory.get("jacobian_score", np.inf):
            self.memory |= {"jacobian": jacobian, "jacobian_at": point, "jacobian_score": score}
        self.memory |= {"latest": jacobian, "latest_at": point, "latest_outputs": found.outputs[i]}

    def _digest(
        self,
        inputs: Inputs,
        points: np.ndarray,
        found: Calls,
        sloped: Calls,
        rows: slice | np.ndarray,
    ) -> Evaluation:
        """A step that has failed has no slopes, and gets zeros, which are not used."""

        def for_all(part: np.ndarray) -> np.ndarray:
            if rows is _ALL:
                return part
            whole = np.zeros((len(points), *part.shape[1:]))
            whole[rows] = part
            return whole

        outputs, slopes = self.as_minimized(inputs, points[rows], sloped)
        assert slopes is not None
        (own, _), (slopes, normals) = self.split(outputs), self.split(slopes)
        value, constraints = found.ratings.value, self.split(found.outputs)[1]
        noise = self.noise.in_value(value, own.shape[1], self.squares)
        if self.squares:
            gradient = 2 * (slopes @ own[..., None])[..., 0]
            factor = for_all(compress(own, slopes, np.isfinite(gradient)))
        else:
            gradient, factor = slopes[..., 0], None
        return Evaluation(value, for_all(gradient), factor, constraints, for_all(normals.mT), noise)

    def remember_slopes_at(self, inputs: Inputs, point: np.ndarray) -> None:
        """For `linearize`, in place of all that it remembers, and as exactly as can be."""
        space, noise = inputs.space, self.noise
        units = np.minimum(self.first_units(point, space.box), self.memory.get("units", np.inf))
        self.memory, self.memory_ahead = {"noise": noise.data}, {}
        found = self.call(inputs, point[None], not self.differenced)
        memory, slopes = dict(self.memory), found.slopes
        if slopes is None:
            steps = steps_at(point, units.astype(point.dtype), noise.relative)
            slopes, accuracy = careful_slopes(
                lambda points: self.call(inputs, points).outputs,
                point,
                found.outputs[0],
                space.box,
                _CENTRAL * steps,
            )
            slopes, memory["accuracy"] = slopes[None], np.array(accuracy)
            slopes /= space.stretch(space.to_user(point))[:, None]
        self.memory = memory
        self._keep_slopes(point[None], found, slopes)

    def linearize(self, inputs: Inputs, point: np.ndarray) -> Linearization:
        """From memory, at the best point or at the end of the latest search.

        The Jacobian is NaN if none was taken close to it.
        """
        space, memory, dtype = inputs.space, self.fullest_memory, inputs.space.lower.dtype
        share = step_share(dtype, _noise_in(memory).relative)
        near = max(by_precision(dtype, 5e-3, 1e-5), 3 * share) * space.box.scale_at(point)

        def distance(name: str) -> float:
            gap = np.abs(memory[name] - point) if name in memory else np.inf
            return np.max(np.where(gap > 0, gap / near, 0))

        outputs, jacobian = memory["outputs"], np.full((len(memory["outputs"]), len(point)), np.nan)
        if distance("latest_at") <= min(distance("jacobian_at"), 1):
            jacobian = memory["latest"]
            if (point != RatedPoint(memory["best"]).x).any():
                step = space.to_user(point) - space.to_user(memory["latest_at"])
                outputs = memory["latest_outputs"] + np.where(step != 0, jacobian, 0) @ step
        elif distance("jacobian_at") <= 1:
            jacobian = memory["jacobian"]
        (own, constraints), (slopes, normals) = self.split(outputs), self.split(jacobian.T)
        accuracy = max(by_precision(dtype, 1e-4, 1e-7), share / 3)
        accuracy = min(accuracy, _MARGIN * memory.get("accuracy", np.inf)) * self.differenced
        accuracy = max(accuracy, exact_accuracy(dtype))
        parts = (part.astype(dtype) for part in (own, slopes.T, constraints, normals.T))
        return Linearization._make([*parts, accuracy])


def _noise_in(memory: Memory) -> Noise:
    return Noise(memory["noise"]) if "noise" in memory else Noise.empty((), float)
