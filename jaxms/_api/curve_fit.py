"""`curve_fit`: SciPy's function of that name, as a global search."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from jaxms._api.confidence import threshold_rise
from jaxms._api.curve_data import read_curve_data
from jaxms._api.curve_model import agree_between_data, as_residuals, parameter_names
from jaxms._api.minimize import least_squares
from jaxms._api.options import read_statistics
from jaxms._api.problem import Request, in_trace, read_problem
from jaxms._base.arrays import Array, namespace
from jaxms._base.checks import one_of, warn
from jaxms._base.compat import enable_x64
from jaxms._base.status import Status
from jaxms._methods.protocol import Method
from jaxms._objective.blackbox import is_blackbox
from jaxms._results.build import with_plain_scalars
from jaxms._results.covariance import as_fit
from jaxms._results.types import Result
from jaxms._space.bounds import Bounds, sides
from jaxms._space.box import Space

_OWN_OPTIONS = set(inspect.signature(least_squares).parameters) - {
    "residuals",
    "bounds",
    "args",
    "x0",
}
# They tune SciPy's local solvers, and ours needs no tuning.
_IGNORED_OPTIONS = {
    *("ftol", "xtol", "gtol", "epsfcn", "factor", "diag", "x_scale", "diff_step", "tr_solver"),
    *("tr_options", "jac_sparsity", "verbose", "workers"),
}
# Sums of squares within this share of each other are the same fit.
_SAME_FIT = 1e-7
# And so are those within this share of what is significant, where both are only rounding.
_SAME_CURVE = 1e-3


@jax.tree_util.register_pytree_node_class
class CurveFit(tuple[Any, ...]):
    """What SciPy's `curve_fit` returns, as a tuple, with two attributes besides.

    Attributes:
        result: the whole `Result`, with the other minima and the evidence.
        residuals: the function of the parameters that was fitted, for `confidence_intervals`.
    """

    result: Result
    residuals: Callable[..., Any] | None

    def __new__(cls, items: Any, result: Result, residuals: Any = None) -> Self:
        fit = super().__new__(cls, items)
        fit.result, fit.residuals = result, residuals
        return fit

    def __reduce__(self) -> tuple[Any, ...]:
        return CurveFit, (tuple(self), self.result)

    def tree_flatten(self) -> tuple[Any, None]:
        return (tuple(self), self.result), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "CurveFit":
        return cls(*children)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | Method | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> CurveFit:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does, but globally.

    It needs no `p0` and no bounds, and is never worse than SciPy from the same start. The model may
    be written in NumPy or in JAX; the latter is compiled, and works under `vmap`. A direct call
    computes in float64, whatever JAX's setting. The arguments mean what they do in SciPy.

    Args:
        bounds: `(lower, upper)`, SciPy's `Bounds`, or `jaxms.Bounds` for log scales and phases.
        method: one of SciPy's names, which changes nothing, or a method of jaxms.
        kwargs: `maxfev`, which caps the whole search, and the options of `least_squares`.

    Returns:
        `(popt, pcov)`, and with `full_output` also `(infodict, mesg, ier)`. The tuple's attribute
        `result` has the other minima.

    Example:
        >>> t = jnp.linspace(0, 4, 40) ** 1.5
        >>> y = 2 * jnp.sin(7 * t) + 0.01 * jnp.cos(99 * t)
        >>> popt, pcov = jaxms.curve_fit(lambda t, a, w: a * jnp.sin(w * t), t, y)
        >>> popt.round(2).tolist()
        [2.0, 7.0]
    """
    is_traced = in_trace(xdata, ydata, p0, sigma, bounds, kwargs.get("rng"))
    with contextlib.nullcontext() if is_traced else enable_x64():
        names = parameter_names(f)
        if p0 is None and not names:
            raise ValueError("Unable to determine number of fit parameters. Give p0.")
        p0 = None if p0 is None else namespace(p0).asarray(p0, float).ravel()
        n = len(names) if p0 is None else len(p0)
        box, options = _read_bounds(bounds, n), _read_options(method, kwargs)
        data = read_curve_data(xdata, ydata, sigma, check_finite, nan_policy)
        start = _start(box) if p0 is None else p0
        if not is_traced:
            _check_as_scipy_does(box, start, method, data.y.size)
        if kwargs.get("col_deriv") and callable(jac):
            by_column = jac
            jac = lambda *args: np.transpose(by_column(*args))  # noqa: E731
        residuals = as_residuals(f, jac, data, start, must_trace=is_traced)
        options["absolute_sigma"] = absolute_sigma
        result = least_squares(residuals, box, x0=start, **options)
        labels = tuple(names[:n]) if len(names) >= n else None
        if is_traced:
            return CurveFit((result.x, result.cov), replace(result, labels=labels), residuals)
        result, pcov = _settled(result, residuals, start, method, options)
        result = replace(result, labels=labels)
        _warn_of_doubts(result, pcov, functools.partial(agree_between_data, f, data))
    info = {"nfev": result.nfev, "fvec": result.residuals}
    items = result.x.copy(), pcov, info, result.message, 1
    return CurveFit(items if full_output else items[:2], result, residuals)


def _read_bounds(bounds: Any, n: int) -> Bounds:
    is_object = isinstance(bounds, Bounds) or hasattr(bounds, "lb")
    if not is_object and len(bounds) != 2:
        raise ValueError(
            "`bounds` must be (lower, upper), each a number or one for each parameter."
        )
    lower, upper, log = sides(bounds) if is_object else (*bounds, False)

    def spread(side: Any, infinity: float) -> Array:
        xp = namespace(side)
        if xp is np:
            side = np.where(np.equal(side, None), infinity, side)  # type: ignore[call-overload]
        if np.shape(side) not in ((), (1,), (n,)):
            raise ValueError(f"Inconsistent shapes between bounds and the {n} parameters.")
        return xp.broadcast_to(xp.asarray(side, float), (n,))

    periodic = getattr(bounds, "periodic", False)
    return Bounds(spread(lower, -np.inf), spread(upper, np.inf), log, periodic=periodic)


def _read_options(method: Any, given: dict[str, Any]) -> dict[str, Any]:
    if "args" in given:
        raise ValueError("'args' is not a supported keyword argument.")
    for name in (
        given.keys() - _OWN_OPTIONS - _IGNORED_OPTIONS - {"maxfev", "max_nfev", "col_deriv"}
    ):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {name!r}")
    options = {name: value for name, value in given.items() if name in _OWN_OPTIONS}
    if isinstance(method, Method):
        options["method"] = method
    elif method is not None:
        one_of("method", method, ("lm", "trf", "dogbox"))
    if cap := given.get("max_nfev") or given.get("maxfev"):
        options.setdefault("max_evals", cap)
    return options


def _start(box: Bounds) -> Array:
    """SciPy's: 1, or 1 inside the only limit, or midway between two."""
    xp, lower, upper = namespace(box.lower, box.upper), box.lower, box.upper
    with np.errstate(all="ignore"):
        one_sided = xp.where(
            xp.isfinite(lower), lower + 1, xp.where(xp.isfinite(upper), upper - 1, 1)
        )
        return xp.where(xp.isfinite(upper - lower), lower / 2 + upper / 2, one_sided)


def _check_as_scipy_does(box: Bounds, start: np.ndarray, method: Any, count: int) -> None:
    is_bounded = np.isfinite([box.lower, box.upper]).any()
    if method == "lm" and is_bounded:
        raise ValueError("Method 'lm' only works for unconstrained problems. Leave `method` out.")
    if ((start < box.lower) | (start > box.upper)).any() and (box.lower <= box.upper).all():
        raise ValueError(f"Initial guess is outside of provided bounds: p0 is {start.tolist()}.")
    if method in (None, "lm") and not is_bounded and 1 < count < len(start):
        raise TypeError(
            f"The number of func parameters={len(start)} must not exceed the number of data "
            f"points={count}"
        )


def _settled(
    result: Result, residuals: Any, start: np.ndarray, method: Any, options: dict[str, Any]
) -> tuple[Result, np.ndarray]:
    """The result at the best point of ours and SciPy's, and its covariance as SciPy reports it.

    Many models have copies of their best fit: a width of either sign, an alias of a frequency.
    Of those it takes the one nearest to the start, as a local fit would.
    """
    statistics = read_statistics(
        options.get("loss", "linear"), options.get("f_scale", 1), options["absolute_sigma"]
    )
    problem = read_problem(Request(residuals, result.bounds, (), start, loss=statistics.loss))
    backend, inputs = problem.backend, problem.backend.inputs
    points, values = [*result.xl, result.x], [*result.funl, result.fun]
    has_converged = result.success or (result.confirmations or 0) > 0
    if not options.get("constraints") and (
        local := _scipys_fit(residuals, result.bounds, start, method, options)
    ):
        points, values, has_converged = [local[0], *points], [local[1], *values], True
    if not has_converged or result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        vars(error)["result"] = result
        raise error
    rounding = np.finfo(float).eps * np.nanmedian(result.runs.fun) if len(result.runs) else 0
    is_best = (
        np.array(values)
        <= np.nanmin(values) * (1 + _SAME_FIT) + np.nan_to_num(rounding, posinf=0) * _SAME_FIT
    )
    distance = np.log1p(
        np.abs(np.array(points) - start) / np.where(start == 0, 1, np.abs(start))
    ).sum(axis=1)
    chosen = np.where(is_best, distance, np.inf).argmin()
    result = replace(result, x=points[chosen], fun=np.float64(values[chosen]))
    with np.errstate(all="ignore"):
        at_x = backend.linearize_anew(result.x)
        # SciPy's covariance ignores the bounds, but for those that fix a parameter.
        is_fixed, space = inputs.space.box.width == 0, inputs.space
        walls = (np.where(is_fixed, space.lower, side) for side in (-np.inf, np.inf))
        unbounded = inputs._replace(space=Space(space.box, next(walls), next(walls), space.log))
        pcov: Any = as_fit(result, statistics, unbounded, *at_x).cov
        result = with_plain_scalars(
            jax.tree.map(np.asarray, as_fit(result, statistics, inputs, *at_x))
        )
    return result, np.where(
        is_fixed | is_fixed[:, None], 0, np.nan_to_num(pcov, nan=np.inf, posinf=np.inf)
    )


def _scipys_fit(
    residuals: Any, box: Bounds, start: np.ndarray, method: Any, options: dict[str, Any]
) -> tuple[np.ndarray, float] | None:
    """Where SciPy ends from the start, and twice its cost; None if it fails."""
    from scipy import optimize  # slow to import

    function = residuals if is_blackbox(residuals) else jax.jit(residuals)

    def real(_: Any, *p: float) -> np.ndarray:
        return np.ascontiguousarray(function(np.array(p))).view(float)

    own: dict[str, Any] = {name: options[name] for name in ("loss", "f_scale") if name in options}
    own |= {"maxfev": int(options["max_evals"])} if options.get("max_evals") else {}
    method = method if method in ("trf", "dogbox") else "trf" if own.keys() - {"maxfev"} else None
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.suppress(RuntimeError, ValueError, TypeError),
    ):
        zeros = np.zeros_like(real(None, *start))
        x, _ = optimize.curve_fit(
            real, None, zeros, start, bounds=(box.lower, box.upper), method=method, **own
        )
        loss = read_statistics(own.get("loss", "linear"), own.get("f_scale", 1), False).loss
        value = float(np.sum(loss.applied(real(None, *x)) ** 2))
        return (x, value) if np.isfinite(value) else None
    return None


def _warn_of_doubts(result: Result, pcov: np.ndarray, is_same_curve: Callable[..., bool]) -> None:
    """A copy of the best fit, such as one with two terms exchanged, is no rival. An alias is."""
    from scipy.optimize import OptimizeWarning

    if not np.isfinite(pcov).all():
        warn("Covariance of the parameters could not be estimated", OptimizeWarning)
        return
    if not result.absolute_sigma and result.fun == 0:
        return
    rise, errors = threshold_rise(result, 0.95), np.sqrt(np.diag(pcov))
    for x, value in zip(result.xl, result.funl, strict=True):
        is_apart = (np.abs(x - result.x) > 3 * errors + _SAME_FIT * np.abs(x)).any()
        if value > result.fun + rise or not is_apart:
            continue
        is_level = abs(value - result.fun) <= _SAME_CURVE * rise
        if not (is_level and is_same_curve(x, result.x)):
            warn(
                f"Other parameters fit about as well: {x} give {value:.6g}, against "
                f"{result.fun:.6g} for popt. Give bounds to choose, or see the attribute `result`.",
                OptimizeWarning,
            )
            return
