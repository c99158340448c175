"""A stack's model as JAX code, and a stack that compiles nothing else."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.device import device_of
from jaxms._base.precision import computing_in
from jaxms._engine.sizing import fitting
from jaxms._engine.stack.block import Block
from jaxms._engine.stack.hosted import HostedStack
from jaxms._objective.program import Program
from jaxms._objective.tracing import Traced

_POINTS_AT_ONCE = 128  # where only the model is compiled
_JACOBIANS_A_STEP = 4  # besides the model's own work


class TracedModel:
    """A traced model, with its data on the device. Any x of a curve's own is its last array."""

    def __init__(self, traced: Traced, has_own_x: bool) -> None:
        self.program, self.dtype = traced.program, traced.dtype
        with computing_in(self.dtype):
            self.operands = jax.device_put(traced.operands)
        work = self.program.bytes_varying(*[-2] * has_own_x)
        self.bytes = work + _JACOBIANS_A_STEP * self.program.jacobian_bytes  # for each point

    def curves(self, x: Any, points: np.ndarray) -> np.ndarray:
        return self.in_batches(_curves, x, points)

    def in_batches(self, function: Any, x: Any, points: np.ndarray) -> np.ndarray:
        """Of one size, so that one program serves any number of points."""
        size = fitting(_POINTS_AT_ONCE, self.bytes, device_of(None).stack_room, _POINTS_AT_ONCE)
        call = functools.partial(self.program.compiled(function), self.operands)
        x, points = in_precision((x, points), self.dtype)
        with computing_in(self.dtype):
            sets = batches(len(points), size)
            found = [call(x if x is None else x[i % len(x)], points[i]) for i in sets]
        return np.concatenate(found, dtype=float)[: len(points)]


class EagerStack(HostedStack):
    def __init__(self, traced: Traced, has_own_x: bool, is_counts: bool) -> None:
        super().__init__(is_counts)
        self.model = TracedModel(traced, has_own_x)

    def curves(self, x: Any, points: np.ndarray) -> np.ndarray:
        return self.model.curves(x, points)

    def _linearize(self, block: Block, x: Any, points: np.ndarray, which: np.ndarray) -> Any:
        found = self.model.in_batches(slopes_and_curves, x, points)
        return found[:, -1], found.swapaxes(0, 1)[which] * self.gauge.size[which, None, None]


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, tree)


def batches(count: int, size: int) -> np.ndarray:
    """Rows of indices. The last index is repeated to fill up."""
    return np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)


def _with_x(operands: list[Array], x: Array) -> list[Array]:
    """The last operand holds the floats of the model's text, and x comes just before it."""
    return operands if x is None else [*operands[:-2], x, operands[-1]]


def _curves(program: Program, operands: list[Array], x: Array, points: Array) -> Array:
    return jax.vmap(lambda x, point: program.outputs(point, _with_x(operands, x))[0])(x, points)


def slopes_and_curves(program: Program, operands: list[Array], x: Array, points: Array) -> Array:
    """Of shape (points, n + 1, m)."""
    found = jax.vmap(lambda x, point: program.linearize(point, _with_x(operands, x)))(x, points)
    return jnp.concatenate([found.jacobian.mT, found.residuals[:, None]], axis=1)
