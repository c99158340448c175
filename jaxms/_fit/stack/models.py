"""A stack's model, at the x that its curves share or at each one's own.

`x` is None, or has one row or a row for each lane. Curves are real, and not weighted.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.device import device_of
from jaxms._base.precision import SINGLE, computing_in
from jaxms._engine.sizing import fitting
from jaxms._fit import broadcast, rows
from jaxms._fit.evaluate import CurveModel
from jaxms._fit.objective import Points
from jaxms._fit.views import Curve
from jaxms._objective.losses import Loss
from jaxms._objective.program import Program
from jaxms._objective.tracing import trace
from jaxms._space.layout import Layout

_POINTS_AT_ONCE = 128  # where only the model is compiled
_JACOBIANS_A_STEP = 6  # besides the model's own work


class NumpyModel:
    """`bare` is a curve with all its rows and no weights, and `own_x` that of a few curves, if it
    is not shared."""

    has_slopes = False

    def __init__(self, bare: Curve, own_x: np.ndarray | None) -> None:
        model = bare.evaluator()
        assert isinstance(model, CurveModel)
        self.shared, self.is_batched, self.takes_many_x = model, model.is_batched, False
        if own_x is not None and self.is_batched:
            points = np.concatenate(broadcast.trials(bare.data, bare.start, bare.bounds))
            points = Points(points, np.arange(1), points[:2, None, :1])
            x = np.resize(own_x, (points.shape[1], *own_x.shape[1:]))
            found = self._at_once(x, points)
            self.takes_many_x = found is not None and broadcast.agree(
                found, self._in_turn(x, points), bare.data
            )

    def curves(self, x: Any, points: Points) -> np.ndarray:
        if x is None or len(x) == 1:
            own = self.shared if x is None else self.shared.on(replace(self.shared.data, x=x[0]))
            if self.is_batched:
                return own.curves(points)
            return np.array([own.plain(point) for point in points.flat()]).reshape(
                *points.shape, -1
            )
        found = self._at_once(x, points) if self.takes_many_x else None
        return self._in_turn(x, points) if found is None else found

    def _at_once(self, x: np.ndarray, points: Points) -> np.ndarray | None:
        """Each curve's x has the curves on its last axis but one, as the parameters do."""
        own = self.shared
        data = replace(own.data, x=np.moveaxis(x, 0, -2))
        try:
            return broadcast.curves(own.model, data, own.axes or 1, points, own.mixes_shapes)
        except Exception:  # plain calls show which point it was
            return None

    def _in_turn(self, x: np.ndarray, points: Points) -> np.ndarray:
        lanes = (self.curves(own[None], points.lanes(slice(i, i + 1))) for i, own in enumerate(x))
        return np.concatenate(list(lanes), axis=1)


class TracedModel:
    """In this precision, or in float32 if it can run in no other; with its data on the device."""

    is_batched = has_slopes = True

    def __init__(self, bare: Curve, has_own_x: bool, dtype: Any) -> None:
        model, data = bare.model, bare.data
        self.dtype = np.dtype(SINGLE if model.dtype == SINGLE else dtype)

        def curve(p: Any, *own: Any) -> Any:
            found = rows.flattened(model.in_jax(own[0] if own else x, p), data.shape)
            return jnp.stack([found.real, found.imag], axis=1).ravel() if data.is_complex else found

        with computing_in(self.dtype):
            x = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, data.x)
            args, layout = (x.astype(self.dtype),) if has_own_x else (), Layout.of(bare.start)
            traced = trace(curve, [], args, layout, self.dtype, loss=Loss(), factor=True)
            self.program, self.operands = traced.program, jax.device_put(traced.operands)
        work = self.program.bytes_varying(*[-2] * has_own_x)
        self.bytes = work + _JACOBIANS_A_STEP * self.program.jacobian_bytes  # for each point

    def curves(self, x: Any, points: Points) -> np.ndarray:
        return self._in_batches(outputs_at, x, points.flat()).reshape(*points.shape, -1)

    def slopes(self, x: Any, points: np.ndarray) -> np.ndarray:
        return self._in_batches(slopes_at, x, points).swapaxes(0, 1)

    def _in_batches(self, function: Any, x: Any, points: np.ndarray) -> np.ndarray:
        """Of one size, so that one program serves any number of points."""
        size = fitting(_POINTS_AT_ONCE, self.bytes, device_of(None).stack_room, _POINTS_AT_ONCE)
        call = functools.partial(self.program.compiled(function), self.operands)
        x, points = in_precision((x, points), self.dtype)
        with computing_in(self.dtype):
            sets = batches(len(points), size)
            found = [call(x if x is None else x[i % len(x)], points[i]) for i in sets]
        return np.concatenate(found, dtype=float)[: len(points)]


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, tree)


def batches(count: int, size: int) -> np.ndarray:
    """Rows of indices. The last index is repeated to fill up."""
    return np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)


def _with_x(operands: list[Array], x: Array) -> list[Array]:
    """The last operand holds the floats of the model's text, and x comes just before it."""
    return operands if x is None else [*operands[:-2], x, operands[-1]]


def outputs_at(program: Program, operands: list[Array], x: Array, points: Array) -> Array:
    return jax.vmap(lambda x, point: program.outputs(point, _with_x(operands, x))[0])(x, points)


def slopes_at(program: Program, operands: list[Array], x: Array, points: Array) -> Array:
    """Of shape (points, n, m)."""
    return jax.vmap(lambda x, p: program.linearize(p, _with_x(operands, x)).jacobian.T)(x, points)
