"""Calling a NumPy model at many points at once, with a column for each parameter."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxms._api.curve.data import CurveData
from jaxms._api.curve.model import Model, misfits, wild_points
from jaxms._base.checks import is_pandas
from jaxms._objective.blackbox import BlackBox
from jaxms._objective.tables import to_array
from jaxms._space.bounds import Bounds

# One call makes about this many numbers, so that the model's arrays stay in the cache; or this
# many if calls are limited.
_NUMBERS_A_CALL, _IF_LIMITED = 2**14, 2**20
# Two ways to compute a residual agree to this share of the curve. Vector units round otherwise.
_SAME = 1e-9
_NEAR_TRIALS, _FAR_TRIALS = 3, 7


@np.errstate(all="ignore")
def axes_needed(
    plain: BlackBox,
    model: Model,
    data: CurveData,
    start: np.ndarray,
    bounds: Bounds,
    vectorized: bool | None,
) -> int | None:
    """How many axes of length 1 each column of parameters needs, or None if no number will do."""
    if vectorized is False:
        return None
    near = start * np.random.default_rng(0).uniform(0.8, 1.2, (_NEAR_TRIALS, len(start)))
    # At the start many models are 0 or NaN throughout, which would hide a sum over all points.
    trials = [np.clip(near, bounds.lower, bounds.upper), wild_points(data, bounds, _FAR_TRIALS)]
    errors = []
    # A model on a grid may flatten its answer, and then needs an axis for each of the grid's.
    for axes in (1, 2, 3)[: max(getattr(data.x, "ndim", 1), len(data.shape), 1)]:
        try:
            if vectorized:
                _misfits(model, data, axes, trials[0])
            if vectorized or all(
                agree(plain, data, points, _misfits(model, data, axes, points)) for points in trials
            ):
                return axes
        except Exception as error:  # any model that does not expect arrays
            errors.append(error)
    if vectorized:
        errors[0].add_note("jaxms: with vectorized=True, f gets each parameter as a column.")
        raise errors[0]
    return None


def agree(plain: BlackBox, data: CurveData, points: np.ndarray, found: np.ndarray) -> bool:
    """Whether plain calls give these real residuals."""
    own = np.array([plain.fun(point) for point in points])
    size = np.nan_to_num(abs(own) + abs(data.whitened(data.y)), posinf=0).max(axis=1, keepdims=True)
    own = real(own)
    return bool(
        ((abs(found - own) <= _SAME * size) | ~(np.isfinite(found) | np.isfinite(own))).all()
    )


def real(numbers: np.ndarray) -> np.ndarray:
    """With a real and an imaginary entry in turn, if they are complex."""
    return np.ascontiguousarray(numbers).view(float) if numbers.dtype.kind == "c" else numbers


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
    """The model's answer, given an array of values for each parameter."""
    columns = [own.reshape(own.shape + (1,) * axes).copy() for own in values]
    return model(x, columns if type(x) is np.ndarray else [c.view(_Columns) for c in columns])


def _misfits(model: Model, data: CurveData, axes: int, points: np.ndarray) -> np.ndarray:
    curves = on_columns(model, data.x, axes, points.T).reshape(len(points), -1)
    return real(misfits(data, curves, 1))


def in_chunks(
    plain: BlackBox, model: Model, data: CurveData, axes: int
) -> Callable[[np.ndarray], np.ndarray]:
    """The `many` of these residuals."""

    def chunk(points: np.ndarray) -> np.ndarray:
        if len(points) > 1:
            try:
                return _misfits(model, data, axes, points)
            except Exception:  # plain calls show which point it was
                pass
        return real(np.array([plain.fun(point) for point in points]))

    def many(points: np.ndarray) -> np.ndarray:
        numbers = _NUMBERS_A_CALL if model.most_calls == math.inf else _IF_LIMITED
        size = max(numbers // data.size, 1)
        if len(points) <= size:
            return chunk(points)
        return np.concatenate([chunk(points[i : i + size]) for i in range(0, len(points), size)])

    return many
