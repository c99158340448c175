"""The user's model as a backend for a stack."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._api.curve import broadcast, rows
from jaxms._api.curve.model import misfits
from jaxms._api.curve.search import Fitting
from jaxms._base.precision import SINGLE, computing_in
from jaxms._engine.stack.backend import StackBackend
from jaxms._engine.stack.compiled import CompiledStack
from jaxms._engine.stack.hosted import NumpyStack
from jaxms._engine.stack.traced import EagerStack
from jaxms._objective.losses import Loss
from jaxms._objective.tracing import Traced, trace
from jaxms._space.layout import Layout

_NUMBERS_A_CALL, _TRIALS = 2**15, 7


def backend_for(
    one: Fitting, own_x: np.ndarray | None, is_counts: bool, count: int, compiled: bool
) -> StackBackend:
    """`one` is a curve with all its rows, no weights and y = 0, so that its misfit is the model.
    `own_x` is that of a few curves, if it is not shared."""
    mesh = one.options.mesh
    if one.traced() is not None:
        traced = functools.partial(_traced, one, own_x is not None)
        if compiled:
            return CompiledStack(traced, own_x is not None, is_counts, count, mesh)
        return EagerStack(traced(np.float64), own_x is not None, is_counts)
    if mesh is not None:
        raise ValueError(
            "mesh needs a model that is written in jax.numpy. Leave it out for this one."
        )

    return NumpyStack(_NumpyRows(one, own_x), is_counts)


class _NumpyRows:
    """Each way of making fewer calls is used only where it has given the same numbers."""

    def __init__(self, one: Fitting, own_x: np.ndarray | None) -> None:
        self.model, self.data, self.axes = one.model, one.data, one.broadcast_axes(one.plain)
        self.is_batched = self.axes is not None
        self.takes_many_x = self.takes_variants = False
        if not self.is_batched:
            return
        points = np.concatenate(
            [one.start[None], broadcast.wild_points(one.data, one.box, _TRIALS - 1)]
        )
        x = own_x if own_x is None else np.resize(own_x, (_TRIALS, *own_x.shape[1:]))
        self.takes_many_x = x is None or _agree(self._at_once, self._singly, x, points)
        trials = [
            np.where(own, [points, points[::-1]], points)
            for own in np.eye(len(one.start), dtype=bool)
        ]
        self.takes_variants = self.takes_many_x and all(
            _agree(self._at_once, self._in_turn, x, trial) for trial in trials
        )

    def __call__(self, x: Any, points: np.ndarray) -> np.ndarray:
        is_at_once = self.is_batched and (self.takes_many_x or len(x) == 1)
        return self._in_chunks(x, points, self._singly) if is_at_once else self._singly(x, points)

    def variants(self, x: Any, points: np.ndarray) -> np.ndarray:
        """In one call, whatever depends only on the other parameters is computed once."""
        return (
            self._in_chunks(x, points, self._in_turn)
            if self.takes_variants
            else self._in_turn(x, points)
        )

    def _in_turn(self, x: Any, points: np.ndarray) -> np.ndarray:
        return np.array([self(x, variant) for variant in points])

    def _singly(self, x: Any, points: np.ndarray) -> np.ndarray:
        data = self.data
        found = np.full((len(points), data.size), np.nan, complex if data.is_complex else float)
        for i, point in enumerate(points):
            # The model has worked before, so it is these parameters that it refuses.
            with contextlib.suppress(Exception):
                found[i] = misfits(data, self.model(data.x if x is None else x[i % len(x)], point))
        return broadcast.real(found)

    def _in_chunks(self, x: Any, points: np.ndarray, plainly: Any) -> np.ndarray:
        size, parts = max(_NUMBERS_A_CALL // self.data.size, 1), []
        for first in range(0, points.shape[-2], size):
            own = slice(first, first + size)
            given = x if x is None or len(x) == 1 else x[own], points[..., own, :]
            try:
                parts.append(self._at_once(*given))
            except Exception:  # plain calls show which point it was
                parts.append(plainly(*given))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)

    def _at_once(self, x: Any, points: np.ndarray) -> np.ndarray:
        # Each curve's own x has the curves on its last axis but one, as the parameters do.
        x = self.data.x if x is None else x[0] if len(x) == 1 else np.moveaxis(x, 0, -2)
        columns = list(np.moveaxis(points, -1, 0))
        if points.ndim == 3:
            columns = [column[0] if (column == column[0]).all() else column for column in columns]
        curves = broadcast.on_columns(self.model, x, self.axes or 1, columns)
        return broadcast.real(
            misfits(self.data, curves.reshape(*points.shape[:-1], -1), points.ndim - 1)
        )


def _agree(quick: Any, sure: Any, *given: Any) -> bool:
    try:
        return np.allclose(quick(*given), sure(*given), 1e-9, 0, equal_nan=True)
    except Exception:  # any model that does not expect such arrays
        return False


def _traced(one: Fitting, has_own_x: bool, dtype: Any) -> Traced:
    """In this precision, or in float32 if the model can run in no other."""
    model, data = one.model, one.data
    dtype = SINGLE if model.dtype == SINGLE else dtype

    def curve(p: Any, *own: Any) -> Any:
        found = rows.flattened(model.in_jax(own[0] if own else x, p), data.shape)
        return jnp.stack([found.real, found.imag], axis=1).ravel() if data.is_complex else found

    with computing_in(dtype):
        x = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, data.x)
        args, layout = (x.astype(dtype),) if has_own_x else (), Layout.of(one.start)
        return trace(curve, [], args, layout, np.dtype(dtype), loss=Loss(), factor=True)
