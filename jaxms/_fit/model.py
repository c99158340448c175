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
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.checks import is_pandas, is_traced
from jaxms._base.precision import SINGLE, as_the_user, computing_in
from jaxms._base.status import Status
from jaxms._fit.data import CurveData
from jaxms._fit.rows import in_unit
from jaxms._objective import tables
from jaxms._objective.blackbox import BlackBox, Halt
from jaxms._objective.losses import Loss
from jaxms._objective.precision import in_best_precision
from jaxms._objective.program import Program
from jaxms._objective.tracing import Traced, trace
from jaxms._space.bounds import Bounds
from jaxms._space.layout import Layout

_SAME = 1e-3  # the share of a curve by which its trace may differ
# The code of models that have been traced, for an x of NumPy's and of JAX's. These are traced at
# once: a plain call compiles each operation for each new length of x, and JAX keeps them all.
_traceable: tuple[weakref.WeakSet[Any], ...] = weakref.WeakSet(), weakref.WeakSet()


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
        self.spend(1)
        self.under_way, began = parameters, time.monotonic()
        try:
            curve = self._curve(x, parameters)
        finally:
            self.under_way = None
        self.first_seconds = self.first_seconds or time.monotonic() - began
        return _numbers(curve if type(curve) is np.ndarray else in_unit(curve, self.unit))

    def spend(self, calls: int) -> None:
        if self.calls + calls > self.most_calls:
            raise Halt(Status.MAX_EVALS)
        self.calls += calls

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
        return _evaluated(self.traced_for(x, len(parameters)), parameters)

    def _compiles_to(self, curve: Any, x: Any, parameters: Any) -> bool:
        """Whether its trace gives this curve too. It may have caught JAX's error and gone on."""
        asked, n = self.dtype, len(parameters)

        def agrees(traced: Traced) -> bool:
            found = _evaluated(traced, parameters)
            size = np.nan_to_num(abs(np.asarray(curve))).max()
            is_alike = found.shape == curve.shape
            return is_alike and np.allclose(
                found, np.asarray(curve), 0, _SAME * size, equal_nan=True
            )

        # The curve may be off itself, as the float32 of a user with x64 off is on dates.
        if self.compiles(x, n) and not (
            agrees(self.traced_for(x, n)) or agrees(self._trace(x, n, SINGLE))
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
                self.dtype, self.is_compiled = self.traced_for(x, n).dtype, True
        return self.is_compiled

    def traced_for(self, x: Any, n: int) -> Traced:
        if self._latest is None or self._latest[0] is not x:
            self._latest = x, self._trace(x, n, self.dtype)
        return self._latest[1]

    def _trace(self, x: Any, n: int, asked: np.dtype | None) -> Traced:
        given = functools.partial(self.in_jax, x), (), (), Layout.of(np.zeros(n))
        return in_best_precision(functools.partial(trace, *given, loss=Loss(), factor=True), asked)

    @property
    def has_kept_tracers(self) -> bool:
        return any(reference() is not None for reference in self._lent)

    def plain(self, data: CurveData) -> BlackBox:
        """The residuals, one call a point. A point at which the model fails has NaN."""
        failed = np.full(len(data.y), np.nan, complex if data.is_complex else float)

        @np.errstate(all="ignore")
        def misfits(p: np.ndarray) -> np.ndarray:
            # It has worked before, so it is these parameters that it refuses.
            with contextlib.suppress(Exception):
                return data.misfits(data.of_its_kind(self(data.x, p)))
            return failed

        @np.errstate(all="ignore")
        def slopes(p: np.ndarray) -> np.ndarray:
            with contextlib.suppress(Exception):
                found = self.slopes(data, p)
                return (found.view(complex) if data.is_complex else found).T
            return np.outer(failed, p)

        has_slopes = self.jac is not None and not data.is_counts
        return BlackBox(misfits, slopes if has_slopes else None, None, self.traced(data))

    def slopes(self, data: CurveData, p: np.ndarray) -> np.ndarray:
        """By `jac`: a row for each parameter, as `CurveData.weighted` gives a curve."""
        assert self.jac is not None
        with as_the_user():
            found = _numbers(self.jac(_own_copy(data.x), *p))
        if found.size != data.size * len(p) or (len(p) > 1 and found.shape[-1] != len(p)):
            raise ValueError(
                f"jac returned an array of shape {found.shape}. It needs a row for each of the "
                f"{data.size} points, and a column for each of the {len(p)} parameters."
            )
        return data.weighted(found.reshape(data.size, -1).T, 1)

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


def wild_points(data: CurveData, bounds: Bounds, count: int) -> np.ndarray:
    """Parameters of the sizes that the data suggest."""
    random, shape = np.random.default_rng(0), (count, len(bounds.lower))
    with np.errstate(all="ignore"):
        axes = [axis.astype(float) for axis in data.axes]  # one may be of flags
        sizes = [size for axis in axes for size in (np.median(axis), np.ptp(axis) / 5)]
        points = random.choice([1, *sizes, *np.reciprocal(sizes)], shape)
    points = np.nan_to_num(points * random.uniform(0.9, 1.1, shape), nan=1, posinf=1)
    return np.clip(points, bounds.lower, bounds.upper)
