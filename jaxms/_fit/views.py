"""A fit's data as its search uses them: whole, and in a view that is quicker to search.

Long data have their digest. Counts get fixed errors, which a projection solves for at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, namespace
from jaxms._fit import broadcast
from jaxms._fit.data import CurveData
from jaxms._fit.digest import digest, is_long
from jaxms._fit.evaluate import CompiledCurve, CurveModel
from jaxms._fit.model import Model, wild_points
from jaxms._fit.noise import Noise
from jaxms._fit.objective import Budget, Evaluator, Lowest, Objective, Sizes
from jaxms._fit.rows import flattened
from jaxms._fit.starts.scales import Scales
from jaxms._fit.starts.spectrum import Axes
from jaxms._objective.blackbox import Halt
from jaxms._objective.losses import Loss
from jaxms._space.bounds import Bounds
from jaxms._space.box import Box, Space, finite

_FAR = 100  # spans of x from 0


class Views(NamedTuple):
    whole: Objective
    rough: Objective  # which may be the whole
    axes: Axes  # of that
    scales: Scales
    x0: np.ndarray  # (any, n)
    is_confined: bool  # the model is opaque, and may hang far from where the user would call it


class Setting(NamedTuple):
    """What any fit has besides its model and data. Points are in the user's coordinates."""

    box: Box
    is_log: np.ndarray
    x0: Array
    loss: Loss

    @classmethod
    def of(cls, space: Space, points: Array, loss: Loss) -> "Setting":
        xp, x0 = namespace(space, points), space.to_user(points)
        is_log = np.zeros(len(space.lower), bool) if space.log is None else space.log
        size = xp.where(
            is_log & space.box.wide, abs(x0).max(axis=0) if len(x0) else 1, space.box.size
        )
        lower, upper = finite(space.lower, space.upper)
        return cls(Box(lower, upper, size, space.box.periodic), is_log, x0, loss)

    def in_float64(self) -> "Setting":
        box = self.box._replace(
            **{k: v.astype(float) for k, v in self.box._asdict().items() if k != "periodic"}
        )
        return self._replace(box=box, x0=self.x0.astype(float))

    def scales(self, axes: Sequence[Array], heights: Array) -> Scales:
        first = self.x0[0] if len(self.x0) else self.box.size * np.nan
        return Scales.of(axes, heights, first, self.is_log)

    def objective(
        self, model: Evaluator, y: Array, sizes: Sizes, scales: Scales, budget: Budget
    ) -> Objective:
        is_far = bool(scales.farness > _FAR)
        return Objective(model, y, Noise(self.loss), sizes, self.box, self.is_log, is_far, budget)


def of_residuals(
    model: Evaluator, vectors: list[np.ndarray], setting: Setting, budget: Budget
) -> Views:
    """Any of the `vectors` in their data may be x, and most likely one that is in order."""
    vectors = [np.asarray(vector, float) for vector in vectors]
    are_sorted = [(np.diff(vector) >= 0).all() for vector in vectors]
    vectors = [vectors[i] for i in np.argsort(np.logical_not(are_sorted), stable=True)]
    scales = setting.scales(vectors, None)
    whole = setting.objective(model, 0.0, Sizes(), scales, budget)
    return Views(
        whole, whole, Axes(vectors, any(are_sorted), None, False), scales, setting.x0, False
    )


@dataclass(frozen=True, eq=False)
class Curve:
    """The user's model and its data."""

    model: Model
    data: CurveData
    bounds: Bounds
    start: np.ndarray  # a point at which the model works
    vectorized: bool | None
    mesh: Mesh | None = None
    guess: Array = None  # of the parameters, with NaN where there is none

    @np.errstate(all="ignore")
    def evaluator(self) -> CurveModel | CompiledCurve:
        """The quickest that gives what plain calls give."""
        model, data = self.model, self.data
        if model.is_compiled:
            return CompiledCurve(model, data, len(self.start), self.mesh)
        if self.vectorized is False or model.answers_in_jax:
            return CurveModel(model, data, None)
        trials = broadcast.trials(data, self.start, self.bounds)
        plain = CurveModel(model, data, None)
        try:
            # xarray refuses to broadcast against arrays that have no names.
            for own in (
                (data, replace(data, x=data.x.values)) if hasattr(data.x, "dims") else (data,)
            ):
                if axes := broadcast.axes_needed(
                    model, own, plain.plain, trials, bool(self.vectorized)
                ):
                    quick = CurveModel(model, own, axes)
                    quick.mixes_shapes = not self.vectorized and broadcast.mixes_shapes(
                        model, own, axes, trials
                    )
                    return quick
        except Halt:
            pass
        return plain

    @np.errstate(all="ignore")
    def views(self, setting: Setting, budget: Budget) -> Views:
        model = self.evaluator()
        data, scales = model.data, setting.scales(self.data.axes, self.data.y)
        if self.guess is not None and len(setting.x0) == 0:
            scales = scales._replace(x0=self.guess)
        rough = whole = setting.objective(model, data.target, data.sizes, scales, budget)
        if data.is_counts:
            whole = replace(rough, noise=Noise(counts=data.y, sigma=data.sigma), lowest=Lowest())
        if (short := self._digest(data, setting)) is not None:
            own: Any = (
                CompiledCurve(self.model, short, len(self.start), self.mesh)
                if isinstance(model, CompiledCurve)
                else model.on(short)
            )
            data, rough = short, setting.objective(own, short.target, short.sizes, scales, budget)
        axes = Axes(data.axes, len(data.axes) == 1, data.weights, data.is_complex)
        return Views(
            whole, rough, axes, scales, setting.x0, len(setting.x0) > 0 and not model.is_batched
        )

    def _digest(self, data: CurveData, setting: Setting) -> CurveData | None:
        """Unless the model needs all of x at once."""
        if not is_long(data, len(self.start)):
            return None
        short, rows = digest(data, len(self.start))
        if setting.loss.name != "linear":  # a mean is not robust
            own = rows if data.kept is None else data.kept.searchsorted(rows)
            short = replace(
                short, y=data.y[own], sigma=None if data.sigma is None else data.sigma[own]
            )
        trials = [self.start, *wild_points(short, self.bounds, 0 if len(setting.x0) else 2)]
        try:
            wholes = [flattened(self.model(data.x, point), data.shape)[rows] for point in trials]
            parts = [flattened(self.model(short.x, point), short.shape) for point in trials]
        except (Exception, Halt):
            return None
        return short if np.allclose(parts, wholes, 1e-9, 0, equal_nan=True) else None
