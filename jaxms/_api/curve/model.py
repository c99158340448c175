"""Calling the user's model as SciPy does, on its own copy of x, and within `maxfev`."""

import contextlib
import copy
import functools
import inspect
import math
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._api.curve.data import DATES, CurveData
from jaxms._api.curve.rows import has_dates, in_unit
from jaxms._base.arrays import Array
from jaxms._base.checks import is_pandas, is_traced
from jaxms._base.precision import SINGLE, as_the_user, computing_in, users_x64
from jaxms._base.status import Status
from jaxms._objective import tables
from jaxms._objective.blackbox import BlackBox, Halt
from jaxms._objective.losses import Loss
from jaxms._objective.precision import in_best_precision
from jaxms._objective.program import Program
from jaxms._objective.tracing import Traced, trace
from jaxms._space.bounds import Bounds
from jaxms._space.layout import Layout

# An imaginary part of this share of the curve is rounding, as after a Fourier transform.
_STRAY = 1e-9
_SAME = 1e-3  # the share of a curve by which its trace may differ
_TRIALS = 16  # further points for a first call, if there is no p0
# The code of models that have been traced, for an x of NumPy's and of JAX's. These are traced at
# once: a plain call compiles each operation for each new length of x, and JAX keeps them all.
_traceable: tuple[weakref.WeakSet[Any], ...] = weakref.WeakSet(), weakref.WeakSet()


def parameter_names(f: Callable[..., Any]) -> list[str]:
    """Those after the first that can be given by position."""
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return []
    by_position = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return [parameter.name for parameter in parameters if parameter.kind in by_position][1:]


class Model:
    """`f` and its Jacobian. A call beyond `most_calls` halts the search instead. A curve that has
    a unit is converted to `unit`, which is ydata's.

    It runs under the user's own x64 setting until it has answered in JAX. From then on it is
    compiled, if it can be, in the precision that is `asked` for or else suits it.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        jac: Any,
        most_calls: float = math.inf,
        unit: Any = None,
        asked: np.dtype | None = None,
    ) -> None:
        self.f, self.jac, self.unit = f, jac if callable(jac) else None, unit
        self.dtype, self.is_compiled, self._may_be_traced = asked, False, True
        self._latest: tuple[Any, Traced] | None = None  # an x, and the trace for it
        self._lent: list[weakref.ref[Any]] = []
        self.calls, self.most_calls = 0, most_calls
        self.answers_in_jax = False
        # For the watchdog. The two others are the parameters of a call.
        self.first_seconds = 0.0
        self.under_way: Any = None
        self.hung_at: Any = None

    @np.errstate(all="ignore")
    def __call__(self, x: Any, parameters: Any) -> np.ndarray:
        if self.calls >= self.most_calls:
            raise Halt(Status.MAX_EVALS)
        self.calls += 1
        self.under_way, began = parameters, time.monotonic()
        try:
            curve = self._curve(x, parameters)
        finally:
            self.under_way = None
        self.first_seconds = self.first_seconds or time.monotonic() - began
        return _numbers(curve if type(curve) is np.ndarray else in_unit(curve, self.unit))

    def _curve(self, x: Any, parameters: Any) -> Any:
        if not self.is_compiled:
            known = _traceable[isinstance(x, jax.Array)]
            if not (self._code in known and self.compiles(x, len(parameters))):
                curve = self.as_given(x, parameters)
                self.answers_in_jax = isinstance(curve, jax.Array)
                if not (self.answers_in_jax and self._compiles_to(curve, x, parameters)):
                    return curve
            known.add(self._code)
            self.answers_in_jax = True
        return _evaluated(self._traced_for(x, len(parameters)), parameters)

    def _compiles_to(self, curve: Any, x: Any, parameters: Any) -> bool:
        """Whether its trace gives this curve too. It may have caught JAX's error and gone on."""
        asked, n = self.dtype, len(parameters)

        def agrees(traced: Traced) -> bool:
            found, size = (
                _evaluated(traced, parameters),
                np.nan_to_num(abs(np.asarray(curve))).max(),
            )
            is_alike = found.shape == curve.shape
            return is_alike and np.allclose(
                found, np.asarray(curve), 0, _SAME * size, equal_nan=True
            )

        # The curve may be off itself, as the float32 of a user with x64 off is on dates.
        if self.compiles(x, n) and not (
            agrees(self._traced_for(x, n)) or agrees(self._trace(x, n, SINGLE))
        ):
            self.dtype, self.is_compiled = asked, False
        return self.is_compiled

    def as_given(self, x: Any, parameters: Any) -> Any:
        with as_the_user():
            return self.f(_own_copy(x), *parameters)

    @functools.cached_property
    def _code(self) -> Any:
        return getattr(inspect.unwrap(getattr(self.f, "func", self.f)), "__code__", type(self.f))

    def compiles(self, x: Any, n: int) -> bool:
        """Whether it does, which is tried once. It may hand its parameters to NumPy."""
        if self._may_be_traced:
            self._may_be_traced = False
            with contextlib.suppress(Exception):  # then it can still be a black box
                self.dtype, self.is_compiled = self._traced_for(x, n).dtype, True
        return self.is_compiled

    def _traced_for(self, x: Any, n: int) -> Traced:
        if self._latest is None or self._latest[0] is not x:
            self._latest = x, self._trace(x, n, self.dtype)
        return self._latest[1]

    def _trace(self, x: Any, n: int, asked: np.dtype | None) -> Traced:
        given = functools.partial(self.in_jax, x), (), (), Layout.of(np.zeros(n))
        return in_best_precision(functools.partial(trace, *given, loss=Loss(), factor=True), asked)

    @property
    def has_kept_tracers(self) -> bool:
        return any(reference() is not None for reference in self._lent)

    def plain(self, data: CurveData, start: np.ndarray, at_start: np.ndarray | None) -> BlackBox:
        """The residuals, one call a point. A point at which the model fails has NaN."""
        failed = np.full(len(data.y), np.nan, complex if data.is_complex else float)

        @np.errstate(all="ignore")
        def misfit(p: np.ndarray) -> np.ndarray:
            known = at_start if np.array_equal(p, start) else None
            return misfits(data, self(data.x, p) if known is None else known)

        @np.errstate(all="ignore")
        def slopes(p: np.ndarray) -> np.ndarray:
            return self.slopes(data, p)

        guarded_slopes = (
            _guarded(slopes, np.outer(failed, start)) if self.jac and not data.is_counts else None
        )
        return BlackBox(
            _guarded(misfit, failed),
            guarded_slopes,
            None,
            may_hang=True,
            if_traced=self.traced(data),
        )

    def slopes(self, data: CurveData, p: np.ndarray) -> np.ndarray:
        assert self.jac is not None
        with as_the_user():
            found = _numbers(self.jac(_own_copy(data.x), *p))
        if found.size != data.size * len(p) or (len(p) > 1 and found.shape[-1] != len(p)):
            raise ValueError(
                f"jac returned an array of shape {found.shape}. It needs a row for each of the "
                f"{data.size} points, and a column for each of the {len(p)} parameters."
            )
        return data.whitened(data.cut(found.reshape(data.size, -1).T)).T

    def traced(self, data: CurveData) -> Callable[..., Any]:
        def residuals(p: Array) -> Array:
            return data.misfits(self.in_jax(data.x, p))

        return residuals

    def in_jax(self, x: Any, p: Array) -> Array:
        parameters = list(p)
        self._lent = [weakref.ref(item) for item in parameters if is_traced(item)]
        return jnp.asarray(self.f(jax.tree.map(tables.stand_in, _own_copy(x)), *parameters))


def _evaluated(traced: Traced, parameters: Any) -> np.ndarray:
    program, point = traced.program, np.array(parameters, traced.dtype)
    with computing_in(traced.dtype):
        flat, _ = program.called(Program.outputs)(point, traced.operands)
    return program.output_layout.unflatten(flat)


def misfits(data: CurveData, curves: np.ndarray, leading: int = 0) -> np.ndarray:
    """A real model fails where it turns complex."""
    if curves.dtype.kind == "c" and not data.is_complex:
        curves = np.where(_is_complex(curves), np.nan, curves.real)
    found = data.misfits(curves, leading)
    return found.astype(complex, copy=False) if data.is_complex else found


def _is_complex(curves: np.ndarray) -> np.ndarray:
    return abs(curves.imag) > _STRAY * abs(curves).max(axis=-1, keepdims=True)


def _own_copy(x: Any) -> Any:
    if isinstance(x, np.ndarray) or is_pandas(x):
        return x.copy()
    if type(x) in (tuple, list):
        return type(x)(map(_own_copy, x))
    if type(x) in (dict, OrderedDict):
        return type(x)((name, _own_copy(part)) for name, part in x.items())
    if isinstance(x, jax.Array):
        if is_traced(x) or x.dtype == jax.dtypes.canonicalize_dtype(x.dtype):
            return x
        with jax.ensure_compile_time_eval():  # it was widened for a model that runs in float64
            return jax.device_put(np.array(x))
    if hasattr(x, "__array__"):
        with contextlib.suppress(Exception):  # such as an array in a file
            return copy.deepcopy(x)
    return x


def _numbers(curve: Any) -> np.ndarray:
    if type(curve) is np.ndarray and curve.dtype == np.float64:
        return curve
    array = tables.to_array(curve) if is_pandas(curve) else np.asanyarray(curve)
    if curve is None or array.dtype.kind in "SUmM":
        raise TypeError(f"f must return an array of numbers, not {curve!r}.")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    return np.asarray(np.ma.filled(array, np.nan))


def _guarded(function: Callable[..., Any], failed: np.ndarray) -> Callable[..., Any]:
    """A global search tries parameters that a search from p0 never would."""

    def guarded(p: np.ndarray) -> np.ndarray:
        try:
            return function(p)
        except Exception:  # the model has worked before, so it is these parameters that it refuses
            return failed

    return guarded


def wild_points(data: CurveData, bounds: Bounds, count: int) -> np.ndarray:
    """Parameters of the sizes that the data suggest."""
    random, shape = np.random.default_rng(0), (count, len(bounds.lower))
    with np.errstate(all="ignore"):
        axes = [axis.astype(float) for axis in data.axes]  # one may be of flags
        sizes = [size for axis in axes for size in (np.median(axis), np.ptp(axis) / 5)]
        points = random.choice([1, *sizes, *np.reciprocal(sizes)], shape)
    points = np.nan_to_num(points * random.uniform(0.9, 1.1, shape), nan=1, posinf=1)
    return np.clip(points, bounds.lower, bounds.upper)


def first_call(
    model: Model, data: CurveData, start: np.ndarray, bounds: Bounds | None, omits: bool
) -> tuple[CurveData, np.ndarray, np.ndarray]:
    """The data as this model needs them, a point where it works, and its curve there.

    A mistake in the model is raised as it is. Other points within the `bounds` are tried first,
    if the start is not the user's own.
    """
    try:
        return _adapted(model, data, start, omits)
    except Exception as error:
        if isinstance(error, IndexError | TypeError) and len(start) == 1:
            error.add_note("If f has several parameters, write it as f(x, a, b, ...), not f(x, p).")
        for point in () if bounds is None else wild_points(data, bounds, _TRIALS):
            try:
                return _adapted(model, data, point, omits)
            except (Exception, Halt):
                continue
        if isinstance(error, TypeError) and has_dates(data.x):
            raise TypeError(f"xdata holds dates, and f fails on them: {error}. {DATES}") from error
        raise


def _adapted(
    model: Model, data: CurveData, start: np.ndarray, omits: bool
) -> tuple[CurveData, np.ndarray, np.ndarray]:
    data, curve = _called(model, data, start)
    data = data.spread_to(curve.shape)
    if isinstance(data.x, jax.Array) and not model.answers_in_jax:  # JAX would only slow it down
        data = replace(data, x=np.asarray(data.x))
        curve = curve if users_x64() else model(data.x, start)
    if omits and data.missing_x().any():  # in a table, and perhaps in columns that are not used
        is_nan = np.isnan(replace(data, sigma=None).misfits(curve))
        data = data.without(is_nan & data.missing_x())
    # A model that uses all of x at once, as x.mean() does, is spoilt by any gap in it.
    has_gaps = replace(data, kept=None).missing_x().any() if data.kept is not None else False
    if has_gaps and np.isnan(data.misfits(curve)).any():
        data, curve = _called(model, data.with_x_cut(), start)
    if curve.dtype.kind == "c" and _is_complex(curve.ravel()).any():
        data = replace(data, is_complex=True)
    data.misfits(curve)  # checks the shapes
    if model.jac:
        model.slopes(data, start)
    return data, start, curve.copy()


def _called(model: Model, data: CurveData, start: np.ndarray) -> tuple[CurveData, np.ndarray]:
    """A model that fails on x as it is may still take it as an array: JAX refuses a Series."""
    try:
        return data, model(data.x, start)
    except Exception:
        has_tables = any(map(is_pandas, jax.tree.leaves(data.x)))
        others = [replace(data, x=jax.tree.map(tables.stand_in, data.x))] if has_tables else []
        others += [data.with_x_cut()] if data.kept is not None else []
        for other in others:
            try:
                return other, model(other.x, start)
            except (Exception, Halt):
                continue
        raise
