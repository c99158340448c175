"""Functions that JAX cannot trace, and how they are called."""

import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._base.checks import is_traced
from jaxms._base.masks import with_masks_shown
from jaxms._base.status import Status
from jaxms._objective.outputs import OutputLayout, check_output, real_parts
from jaxms._space.layout import Layout, flatten


class Halt(BaseException):
    """A limit was reached within a batch. No guard around a model may take this for a failure."""

    def __init__(self, status: Status) -> None:
        self.status = status


@dataclass(frozen=True, eq=False)
class BlackBox:
    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None
    map: Callable[..., Any] | None
    if_traced: Callable[..., Any] | None = None  # what a user's own trace gets to try

    def __call__(self, x: Any, *args: Any) -> Any:
        if is_traced((x, args)):
            if self.if_traced is not None:
                return self.if_traced(x, *args)
            raise TypeError(
                "A black box cannot be traced. Pass it to jaxms itself, outside jit, vmap and grad."
            )
        output = self.fun(x, *args)
        return output[0] if self.jac is True else output


def blackbox(
    fun: Callable[..., Any],
    jac: Callable[..., Any] | bool | None = None,
    map: Callable[..., Any] | None = None,
) -> BlackBox:
    """Wrap NumPy code or a simulator, for use as an objective, as residuals or in a constraint.

    It is called from Python with float64 NumPy arrays, only inside the box, and once for each
    call in `nfev`. An exception in it reaches you as itself, with the point as its attribute `x`
    and the best result so far as `result`. It cannot run under `jit`, `vmap` or `grad`.

    Args:
        fun: `fun(x, *args)`.
        jac: `jac(x, *args)`, or True if `fun` returns its value and its derivative. The
            derivative has the structure of `x`, behind one axis for residuals. Without it,
            finite differences are taken.
        map: evaluates a batch, as `map(function, items)`: `multiprocessing.Pool().map`, an
            executor's `map` or a Dask client's. Results must come in order, and may be futures.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be a function, True or None, not {jac!r}.")
    if not (map is None or callable(map)):
        raise TypeError(f"map must be a function such as Pool().map, not {map!r}.")
    return BlackBox(fun, None if jac is False else jac, map)


def is_blackbox(*functions: Any) -> bool:
    return any(isinstance(leaf, BlackBox) for leaf in jax.tree.leaves(functions))


class _Failure(NamedTuple):
    """An exception as a value, since a `map` that raises does not say at which item."""

    error: Exception
    trace: str


@dataclass(frozen=True, eq=False)
class _Task:
    """What goes to a worker. It can be pickled if the user's function can."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        try:
            if self.jac is None:
                return self.fun(x, *self.args)
            # Each gets its own copy, in case it writes to x.
            return self.fun(jax.tree.map(np.copy, x), *self.args), self.jac(x, *self.args)
        except Exception as error:
            return _Failure(error, traceback.format_exc())


class Caller:
    """Calls one black box at flat points, and checks and flattens what comes back."""

    def __init__(
        self, name: str, box: BlackBox, args: tuple[Any, ...], layout: Layout, scalar: bool
    ) -> None:
        self.name, self.box, self.args, self.layout, self.scalar = name, box, args, layout, scalar
        self.output_layout: OutputLayout | None = None
        self._mask: np.ndarray | None = None
        self._plain_shape: tuple[int, ...] | None = None

    def __call__(
        self, points: Sequence[np.ndarray], derivative: bool
    ) -> Callable[[], tuple[np.ndarray, np.ndarray | None]]:
        """A function that gives the output at each point in turn, and its Jacobian if `derivative`.

        It is no generator, which would turn a black box's StopIteration into another error.
        """
        box = self.box
        jac = box.jac if derivative and callable(box.jac) else None
        trees = [self.layout.unflatten(point.copy()) for point in points]
        answers = iter((box.map or map)(_Task(box.fun, jac, self.args), trees))
        waiting = iter(points)

        def read_next() -> tuple[np.ndarray, np.ndarray | None]:
            point = next(waiting)
            answer: Any = next(answers, _Failure(ValueError("map returned too few results."), ""))
            if callable(getattr(answer, "result", None)):
                answer = answer.result()
            try:
                return self._read(answer, jac is not None or box.jac is True, derivative)
            except Exception as error:
                x = self.layout.unflatten(point)
                vars(error)["x"] = x
                error.add_note(f"jaxms: {self.name} was called at x = {x!r}")
                raise

        return read_next

    def _read(self, answer: Any, paired: bool, derivative: bool) -> tuple[np.ndarray, Any]:
        if isinstance(answer, _Failure):
            if answer.error.__traceback__ is None and answer.trace:
                answer.error.add_note(f"In the worker:\n{answer.trace}")
            raise answer.error
        if (
            self.box.jac is True
            and self.scalar
            and isinstance(answer, float)
            and not np.isfinite(answer)
        ):
            answer = answer, np.full(self.layout.size, np.nan)  # a failure has no derivative
        if paired and not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise TypeError(f"With jac=True, {self.name} must return (value, derivative).")
        output, slope = answer if paired else (answer, None)
        # The usual cases, quickly: most models cost less than the checks below.
        if isinstance(output, float) and not derivative and self.scalar:
            return np.array([output]), None
        is_plain = type(output) is np.ndarray and output.dtype == np.float64
        if is_plain and not derivative and output.shape == self._plain_shape:
            return output.flatten(), None
        check_output(self.name, output := with_masks_shown(output))
        values = flatten(real_parts(jax.tree.map(np.asarray, output)), np.float64)
        is_masked = any(map(np.ma.is_masked, jax.tree.leaves(output)))
        self.output_layout = self.output_layout or OutputLayout.of(output, is_masked)
        if len(values) != self.output_layout.real.size:
            raise ValueError(
                f"{self.name} returned {len(values)} numbers, and {self.output_layout.real.size} "
                "before. It must return the same number at every point."
            )
        masked = self._masked_rows(output)
        self._plain_shape = output.shape if is_plain else None
        jacobian = np.where(masked[:, None], 0, self._jacobian(slope)) if derivative else None
        return np.where(masked, 0, values), jacobian

    def _masked_rows(self, output: Any) -> np.ndarray:
        """A mask that followed x would reward a search for losing rows."""
        masks = [np.ma.getmaskarray(leaf).ravel() for leaf in jax.tree.leaves(output)]
        assert self.output_layout is not None
        pairs = zip(masks, self.output_layout.is_complex, strict=True)
        mask = np.concatenate([np.repeat(part, 1 + is_complex) for part, is_complex in pairs])
        self._mask = mask if self._mask is None else self._mask
        if mask.all() or (mask != self._mask).any():
            raise ValueError(
                f"{self.name} returned masked values in all rows, or in other rows than before. "
                "Mask only missing data. NumPy also masks an invalid result, such as a division "
                "by zero: compute the model on plain arrays, so that it is NaN."
            )
        return mask

    def _jacobian(self, slope: Any) -> np.ndarray:
        assert self.output_layout is not None
        layout = self.output_layout
        pairs = zip(layout.real.shapes, layout.is_complex, strict=True)
        is_complex = np.concatenate([np.full(math.prod(s) // (1 + c), c) for s, c in pairs])
        check_output("residuals" if is_complex.any() else f"The jac of {self.name}", slope)
        rows = self._rows(slope, len(is_complex), complex if is_complex.any() else float)
        both = np.stack([rows.real, rows.imag], axis=1)
        return both[np.stack([np.ones_like(is_complex), is_complex], axis=1)]

    def _rows(self, slope: Any, rows: int, dtype: type) -> np.ndarray:
        try:
            parts = [np.asarray(p, dtype) for p in self.layout.structure.flatten_up_to(slope)]
        except (TypeError, ValueError):
            parts = jax.tree.map(np.asarray, jax.tree.leaves(slope))
        wrong_way = rows > 1 and any(part.shape[:1] != (rows,) for part in parts)
        if wrong_way or sum(part.size for part in parts) != rows * self.layout.size:
            raise ValueError(
                f"The jac of {self.name} has shape {jax.tree.map(np.shape, slope)}. It needs a "
                f"derivative of each of {rows} values (first axis) by {self.layout.size} variables."
            )
        return np.concatenate([part.reshape(rows, -1) for part in parts], axis=1)
