"""`curve_fit_many`: a global fit for every curve of a stack."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._api.curve import arguments, labels, stack_data
from jaxms._api.curve import names as by_name
from jaxms._api.curve.data import complex_counts
from jaxms._api.curve.first_call import first_call
from jaxms._api.curve.outcome import CurveFit
from jaxms._api.curve.stack_data import StackData
from jaxms._api.keywords import with_hints
from jaxms._api.options import Options
from jaxms._api.problem import in_trace
from jaxms._base.checks import at_most, fits_in_memory, key_data, warn_of_result
from jaxms._base.device import device_of
from jaxms._base.interrupts import keeping_ctrl_c
from jaxms._base.mesh import own_mesh, read_mesh, to_numpy
from jaxms._base.precision import DOUBLE, SINGLE, computing_in, read_dtype, users_x64
from jaxms._drivers.progress import Progress
from jaxms._drivers.supervisor import attach_result
from jaxms._fit import doubts, rows
from jaxms._fit.data import CurveData
from jaxms._fit.model import Model
from jaxms._fit.objective import Budget
from jaxms._fit.search import Search
from jaxms._fit.stack import verdicts
from jaxms._fit.stack.backend import StackBackend
from jaxms._fit.stack.block import Block
from jaxms._fit.stack.compiled import CompiledStack
from jaxms._fit.stack.driver import StackDriver
from jaxms._fit.stack.hosted import HostedStack
from jaxms._fit.stack.knowledge import Stack
from jaxms._fit.stack.models import NumpyModel, TracedModel
from jaxms._fit.views import Curve, Setting
from jaxms._fit.watchdog import watching
from jaxms._objective.blackbox import Halt
from jaxms._objective.losses import Loss
from jaxms._results.stack import MESSAGES, CurveStatus, StackResult
from jaxms._space.bounds import Bounds, read_bounds

# Of a whole fit of one curve. The other curves make up for what it misses.
_EFFORT = 0.3
_FAR_FROM_THE_NOISE = 4  # a chi-squared per degree of freedom
_WORTH_COMPILING = 200_000  # curves, on a CPU
_MOST_CURVES = 10**8  # which take hours


@with_hints
def curve_fit_many(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    *,
    absolute_sigma: bool = False,
    bounds: Any = (-np.inf, np.inf),
    fixed: Mapping[str, Any] | None = None,
    noise: str = "gaussian",
    nan_policy: str | None = None,
    vectorized: bool | None = None,
    rng: Any = 0,
    max_time: float | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    compiled: bool | None = None,
    dtype: Any = None,
) -> CurveFit:
    """Fit `f(xdata, *params)` globally to every curve of `ydata`, such as each pixel's of an image.

    It needs no `p0` and no bounds. The model may be written in NumPy or in JAX, and is that of one
    curve, as for `curve_fit`. A bad curve spoils no other: it gets a status that says what is wrong
    with it, and one `OptimizeWarning` sums those up. After Ctrl-C, what is done is in the
    exception's attribute `result`.

    Args:
        xdata: shared by all curves, or with the leading shape of `ydata` in front. Sharing is
            several times faster.
        ydata: of shape (..., m). It is read in chunks, so it may be mapped to memory. Points that
            are masked or not finite are left out.
        p0: of shape (n,), or (..., n) for a start for each curve.
        sigma: of shape (m,), or any that broadcasts against `ydata`; or one for each curve.
        bounds: `(lower, upper)` or `jaxms.Bounds`, with each side shaped as `p0` may be.
        fixed: a dict of the parameters to hold, each with a number or a map. `p0` and `bounds` may
            be dicts of some parameters too, as for `curve_fit`.
        noise: "poisson" if `ydata` are counts.
        nan_policy: "raise" makes NaN in `ydata` an error.
        max_time: a cap on the seconds. Curves that it leaves over are marked as UNFINISHED.
        mesh: devices to spread the curves of a JAX model over.
        compiled: whether the scoring and the searches for a JAX model are compiled, which takes
            seconds. By default they are with a `mesh`, on an accelerator, and for a large stack.
        dtype: the lowest precision that it may use; by default JAX's for a compiled stack. Float32
            is used only where it proves fine enough for the data, or the model can run in no other.
        absolute_sigma, vectorized, rng, progress: as for `curve_fit`.

    Returns:
        `(popt, pcov)`, of shapes (..., n) and (..., n, n). The tuple's attribute `result` is a
        `StackResult`, with each curve's chi-squared, status and evidence.

    Example:
        >>> import numpy as np
        >>> t, rates = np.linspace(0, 4, 30), np.array([[0.5, 1], [2, 4]])
        >>> y = 3 * np.exp(-rates[..., None] * t) + 0.001 * np.cos(99 * t)
        >>> popt, pcov = jaxms.curve_fit_many(lambda t, a, k: a * np.exp(-k * t), t, y)
        >>> popt[..., 1].round(2).tolist()
        [[0.5, 1.0], [2.0, 4.0]]
    """
    began, dtype = time.monotonic(), read_dtype(dtype)
    if in_trace(xdata, ydata, p0, sigma, bounds):
        raise TypeError(
            "curve_fit_many works in chunks from the host, so it cannot be used under jit, vmap or "
            "grad. Call it directly, or use jax.vmap over jaxms.curve_fit."
        )
    is_counts = arguments.is_poisson(noise, sigma)
    given = {"max_time": max_time, "progress": progress, "rng": to_numpy(key_data(rng))}
    given |= {"mesh": read_mesh(mesh), "compiled": compiled}
    options = arguments.read_options(None, None, False, given)[0]
    model = Model(f, None, unit=rows.unit_of(ydata), asked=None if dtype == SINGLE else dtype)
    with computing_in(DOUBLE), own_mesh(mesh), np.errstate(all="ignore"):
        data, names = _read(model, xdata, ydata, p0, sigma, bounds, fixed, is_counts)
        data.check_every_curve(nan_policy)
        flat = StackResult.unfinished(math.prod(data.shape), names)
        result = flat.reshaped(data.shape)
        if flat.fun.size:
            call = _Call(model, data, vectorized, options, began + options.seconds)
            _drive(call, flat, absolute_sigma or is_counts, dtype)
    _warn_of_failures(result, absolute_sigma or is_counts, model)
    return CurveFit((result.x, result.cov), result)


def _read(
    model: Model,
    xdata: Any,
    ydata: Any,
    p0: Any,
    sigma: Any,
    bounds: Any,
    fixed: Any,
    is_counts: bool,
) -> tuple[StackData, tuple[str, ...]]:
    names = arguments.parameter_names(model.f)
    ydata = labels.with_curves_last(ydata, xdata)
    _check_size(ydata, len(names))
    p0, bounds = by_name.as_lists(p0, bounds, model.f)
    if isinstance(p0, list | tuple):
        p0 = [np.nan if own is None else own for own in p0]
    p0, bounds = labels.by_parameter(p0, bounds, names, ydata)
    xdata, sigma = labels.x_like_ydata(xdata, ydata), labels.like_ydata("sigma", sigma, ydata)
    y = stack_data.as_array("ydata", ydata)
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError(
            f"ydata has the shape {y.shape}, but needs each curve along its last axis."
        )
    if is_counts and y.dtype.kind == "c":
        raise complex_counts()
    *lead, length = y.shape
    shape, n = tuple(lead), _count_parameters(model.f, p0, bounds, tuple(lead))
    _check_size(y, n)
    p0 = stack_data.parameters_by_curve("p0", np.nan if p0 is None else p0, shape, n)
    sides, log, periodic = arguments.read_sides(bounds)
    lower, upper = (stack_data.parameters_by_curve("bounds", side, shape, n) for side in sides)
    held = by_name.fixed_values(fixed, names, n)
    if any(is_held := [own is not None for own in held]):
        values = labels.by_parameter(
            [0.0 if own is None else own for own in held], None, names, ydata
        )[0]
        values = np.stack(np.broadcast_arrays(*values), axis=-1)
        values = stack_data.parameters_by_curve("fixed", values, shape, n)
        lower, upper, p0 = (np.where(is_held, values, part) for part in (lower, upper, p0))
    box = Bounds(lower, upper, log, periodic=periodic)
    sigma = 1.0 if sigma is None else rows.in_unit(sigma, model.unit)
    sigma = stack_data.by_curve("sigma", sigma, shape, length, "point")
    if sigma.size == sigma.shape[-1] and (sigma == 0).any():
        raise ValueError("`sigma` must not hold 0. For counts, pass noise='poisson' in its place.")
    if p0.size == box.lower.size == box.upper.size == n:
        one = Bounds(box.lower.ravel(), box.upper.ravel())
        arguments.check_as_scipy_does(one, p0.ravel(), "trf", length)

    def is_for_one(x: Any) -> bool:
        try:
            return model(x, np.nan_to_num(p0.reshape(-1, n)[0], nan=1)).size == length
        except Exception:
            return False

    x, own_x = stack_data.read_stack_x(xdata, shape, is_for_one)
    points = len(x) if isinstance(x, np.ndarray) and x.ndim == 1 else length
    if points != length and points in shape and not is_for_one(x):
        raise ValueError(
            f"ydata has the shape {y.shape}, but needs each curve of {points} points along its "
            f"last axis. Pass np.moveaxis(ydata, {shape.index(points)}, -1)."
        )
    x, gaps = stack_data.gaps_in(x, length)
    names = names[:n] if len(names) >= n else [f"x[{i}]" for i in range(n)]
    return StackData(y, sigma, x, own_x, gaps, box, p0, is_counts), tuple(names)


def _check_size(ydata: Any, n: int) -> None:
    """Before anything is loaded."""
    count, remedy = math.prod(getattr(ydata, "shape", ())[:-1]), "Fit the stack in parts."
    at_most("The number of curves", count, _MOST_CURVES, remedy)
    size = 8 * count * (n**2 + n + 4)
    fits_in_memory(size, f"The fits of {count:,} curves", remedy, on_host=True)


def _count_parameters(f: Callable[..., Any], p0: Any, bounds: Any, shape: tuple[int, ...]) -> int:
    if stack_data.lists_maps(p0, shape):
        return len(p0)
    return arguments.count_parameters(f, p0 if p0 is None else np.atleast_1d(p0), bounds)


class _Call(NamedTuple):
    model: Model
    data: StackData
    vectorized: bool | None
    options: Options
    deadline: float

    def curve(self, one: Block, is_bare: bool = False) -> tuple[Curve, np.ndarray | None]:
        """As `curve_fit` would search it, or bare: with y = 0 and every row alike. And its p0."""
        data, y, weights = self.data, one.y[0], one.weights[0]
        y, weights = (y.view(complex), weights[::2]) if data.is_complex else (y, weights)
        curve = CurveData(
            data.x if one.x is None else one.x[0], y.shape, 0 * y, is_complex=data.is_complex
        )
        if not is_bare:
            curve = replace(curve, y=y, sigma=1 / weights).without(weights == 0)
        box = replace(data.box, lower=one.lower[0], upper=one.upper[0])
        p0 = np.clip(one.p0[0], box.lower, box.upper) if np.isfinite(one.p0).all() else None
        guess = np.clip(one.p0[0], box.lower, box.upper)
        guess = guess if np.isfinite(guess[box.lower < box.upper]).any() else None
        start = arguments.start_from(guess, box)
        curve, start, _ = first_call(self.model, curve, start, box if p0 is None else None, False)
        return Curve(self.model, curve, box, start, self.vectorized, guess=guess), p0

    def fit_alone(self, one: Block) -> tuple[np.ndarray, Search]:
        curve, p0 = self.curve(one)
        space = read_bounds(curve.bounds, None, DOUBLE)[1]
        points = np.zeros((0, len(curve.start))) if p0 is None else space.inside(p0[None])
        setting = Setting.of(space.sized_by(points) if len(points) else space, points, Loss())
        search = Search(
            curve.views(setting, Budget(deadline=self.deadline)), self.options.rng, _EFFORT, None
        )
        return np.vstack([search.run().record.minima.x, curve.start])[0], search

    def backend(self, bare: Curve, own_x: np.ndarray | None, count: int) -> StackBackend:
        model, (mesh, compiled) = self.model, (self.options.mesh, self.options.compiled)
        is_counts = self.data.is_counts
        if mesh is not None or compiled:
            model.compiles(bare.data.x, len(bare.start))
        if not model.is_compiled:
            if mesh is not None:
                raise ValueError(
                    "mesh needs a model that is written in jax.numpy. Leave it out for this one."
                )
            return HostedStack(NumpyModel(bare, own_x), is_counts)
        if compiled is None:
            compiled = mesh is not None or not device_of(None).is_cpu or count >= _WORTH_COMPILING
        if compiled:
            return CompiledStack(bare, own_x is not None, is_counts, count, mesh)
        return HostedStack(TracedModel(bare, own_x is not None, np.float64), is_counts)


def _drive(call: _Call, result: StackResult, knows_noise: bool, dtype: np.dtype | None) -> None:
    count, data, options = len(result.fun), call.data, call.options
    some = data.read(np.unique(np.linspace(0, count - 1, 64).astype(int)))
    is_sound = verdicts.before_fitting(some) == CurveStatus.UNFINISHED
    some = some.rows(is_sound) if is_sound.any() else some
    try:
        with keeping_ctrl_c(), watching(call.model), Progress(options.progress) as progress:
            bare = call.curve(some.rows([0]), is_bare=True)[0]
            if bare.data.is_complex and not data.is_complex:
                raise ValueError(
                    "f returns complex numbers, but ydata is real. Make both the same kind."
                )
            backend = call.backend(bare, some.x, count)
            backend.deadline = call.deadline
            by_default = not (users_x64() and isinstance(backend, CompiledStack))
            stack = Stack(
                count,
                data.read,
                call.fit_alone,
                axes=lambda one: (
                    replace(bare.data, x=bare.data.x if one.x is None else one.x[0]).axes
                ),
                knows_noise=knows_noise,
                may_use_float32=by_default if dtype is None else dtype == SINGLE,
            )
            StackDriver(stack, backend, result, options.rng, progress.count).drive()
    except Halt:
        pass
    except BaseException as error:
        done = np.sum(result.status != CurveStatus.UNFINISHED)
        attach_result(error, result.reshaped(data.shape), f"{done:,} of {count:,} curves are done")
        raise


def _warn_of_failures(result: StackResult, knows_noise: bool, model: Model) -> None:
    tally, is_fitted, parts = result.tally(), result.success & (result.dof > 0), []
    tally.pop(CurveStatus.FITTED, None)
    if model.hung_at is not None:
        parts.append(doubts.hang_text(model.hung_at))
    if tally:
        kinds = "; ".join(
            f"{n:,} {status.name} ({MESSAGES[status]})" for status, n in tally.items()
        )
        parts.append(
            f"{sum(tally.values()):,} of {result.fun.size:,} curves have no sound fit: {kinds}. "
            "The attribute `result` has the `status` of each."
        )
    if knows_noise and is_fitted.any():
        usual = np.median(result.fun[is_fitted] / result.dof[is_fitted])
        if usual > _FAR_FROM_THE_NOISE:
            parts.append(
                f"The median chi-squared per degree of freedom is {usual:.3g}, so the model misses "
                "the curves by more than their noise, and the errors are too small."
            )
    if parts:
        warn_of_result(" ".join(parts))
