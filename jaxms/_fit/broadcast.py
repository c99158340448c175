"""Calling a NumPy model at many points at once, with an array for each parameter."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxms._base.checks import is_pandas
from jaxms._fit.data import CurveData
from jaxms._fit.model import Model, wild_points
from jaxms._fit.objective import Points
from jaxms._objective.tables import to_array
from jaxms._space.bounds import Bounds

# Two ways to compute a curve agree to this share of it. Vector units round otherwise.
_SAME = 1e-9
_NEAR_TRIALS, _FAR_TRIALS = 3, 7


def trials(data: CurveData, start: np.ndarray, bounds: Bounds) -> list[np.ndarray]:
    """At the start many models are 0 or NaN throughout, which would hide a sum over all points."""
    near = start * np.random.default_rng(0).uniform(0.8, 1.2, (_NEAR_TRIALS, len(start)))
    return [np.clip(near, bounds.lower, bounds.upper), wild_points(data, bounds, _FAR_TRIALS)]


def axes_needed(
    model: Model, data: CurveData, plain: Callable, trials: list[np.ndarray], is_told: bool
) -> int | None:
    """How many axes of length 1 each array of parameters needs, or None if no number will do."""
    errors = []
    # A model on a grid may flatten its answer, and then needs an axis for each of the grid's.
    for axes in (1, 2, 3)[: max(getattr(data.x, "ndim", 1), len(data.shape), 1)]:
        try:
            for points in trials:
                found = curves(model, data, axes, Points(points), False)[0]
                if is_told:
                    return axes
                if not agree(found, np.array([plain(point) for point in points]), data):
                    break
            else:
                return axes
        except Exception as error:  # any model that does not expect arrays
            errors.append(error)
    if is_told:
        errors[0].add_note("jaxms: with vectorized=True, f gets each parameter as a column.")
        raise errors[0]
    return None


def mixes_shapes(model: Model, data: CurveData, axes: int, trials: list[np.ndarray]) -> bool:
    """Whether the arrays may differ in shape, so that it computes once what variants share."""
    for i, rows in enumerate(trials):
        rows, varied = rows[:3].copy(), np.arange(i, rows.shape[1], 2)
        rows[:, -1 + i] = rows[0, -1 + i]
        points = Points(rows, varied, rows[1:, None, varied])
        try:
            found = (curves(model, data, axes, points, mixes) for mixes in (True, False))
            if not agree(*found, data):  # type: ignore[call-arg, arg-type]
                return False
        except Exception:
            return False
    return True


def agree(found: np.ndarray, sure: np.ndarray, data: CurveData) -> bool:
    size = np.nan_to_num(abs(sure), posinf=0).max(axis=-1, keepdims=True) + abs(data.target).max()
    neither = ~(np.isfinite(found) | np.isfinite(sure))
    return bool(((abs(found - sure) <= _SAME * size) | neither).all())


def curves(model: Model, data: CurveData, axes: int, points: Points, mixes: bool) -> np.ndarray:
    """With `mixes`, a parameter has only the axes along which it varies."""
    if mixes:
        rows, is_same = points.rows.T, (points.rows == points.rows[0]).all(axis=0)
        values = [own[0] if same else own for own, same in zip(rows, is_same, strict=True)]
        for i, j in enumerate(points.varied):
            values[j] = points.values[..., i]
    else:
        values = list(points.flat().T)
    found, shape = on_columns(model, data.x, axes, values), points.shape
    if mixes and found.size < math.prod(shape) * data.size and is_same.all():  # all lanes are one
        return data.weighted(found.reshape(shape[0], 1, -1), 2).repeat(shape[1], axis=1)
    return data.weighted(found.reshape(*shape, -1), 2)


class _Columns(np.ndarray):
    """Parameters for a model whose x is of pandas, which would refuse to broadcast against them."""

    __array_priority__ = __pandas_priority__ = 5000

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[override]
        def bare(item: Any) -> Any:
            if is_pandas(item):
                return to_array(item)
            return item.view(np.ndarray) if isinstance(item, _Columns) else item

        found = getattr(ufunc, method)(*map(bare, inputs), **jax.tree.map(bare, options))
        return found.view(_Columns) if type(found) is np.ndarray else found

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        found = super().__array_function__(function, types, args, options)
        return found.view(_Columns) if type(found) is np.ndarray else found


def on_columns(model: Model, x: Any, axes: int, values: Any) -> np.ndarray:
    """The model's answer, given a number or an array of them for each parameter."""
    kind = np.ndarray if type(x) is np.ndarray else _Columns
    index = (..., *[None] * axes)
    return model(x, [own[index].copy().view(kind) if own.ndim else own for own in values])
