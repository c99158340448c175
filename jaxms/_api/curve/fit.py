"""`curve_fit`: SciPy's function of that name, as a global search."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxms._api.curve import arguments, direct, labels, names
from jaxms._api.curve.data import as_counts, read_curve_data
from jaxms._api.curve.first_call import first_call
from jaxms._api.curve.outcome import CurveFit, Source
from jaxms._api.curve.traced import fit_under_a_trace
from jaxms._api.problem import in_trace
from jaxms._base.checks import fits_in_memory
from jaxms._base.precision import DOUBLE, computing_in
from jaxms._fit.evaluate import POINTS_A_CALL
from jaxms._fit.local import minpacks_factors
from jaxms._fit.model import Model
from jaxms._fit.rows import unit_of
from jaxms._fit.views import Curve
from jaxms._methods.protocol import Method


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
    fixed: Mapping[str, Any] | None = None,
    full_output: bool = False,
    nan_policy: str | None = None,
    noise: str = "gaussian",
    vectorized: bool | None = None,
    **kwargs: Any,
) -> CurveFit:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does, but globally.

    It needs no `p0` and no bounds, and is never worse than SciPy from the same start. The model may
    be written in NumPy or in JAX; the latter is compiled, and works under `vmap`. A direct call
    computes in float64, as one of `minimize` does. The arguments mean what they do in SciPy.

    It gives an `OptimizeWarning` if a limit cut the search short, if the data do not determine
    every parameter, if other parameters fit about as well, or if the best of several minima
    explains the data poorly.

    Args:
        p0: a guess for each parameter, or None where there is none; or a dict of some, by name.
        bounds: `(lower, upper)`, SciPy's `Bounds`, or `jaxms.Bounds` for log scales and phases; or
            a dict with `(lower, upper)` for some names.
        fixed: a dict of the parameters to hold, with their values.
        method: one of SciPy's names, which changes nothing, or a method of jaxms.
        noise: "poisson" if `ydata` are counts. The fit is then the most likely one, `fun` is its
            deviance, and the errors follow from the counts, with no `sigma`.
        vectorized: whether a NumPy model may get each parameter as a column of shape (K, 1), to
            compute K curves in one call. By default it does if that gives the same numbers.
        kwargs: `maxfev`, which caps the calls of `f`, and the options of `least_squares`.

    Returns:
        `(popt, pcov)`, and with `full_output` also `(infodict, mesg, ier)`. The tuple's attribute
        `result` has the other minima, and `CurveFit` lists its other attributes.

    Example:
        >>> t = jnp.linspace(0, 4, 40) ** 1.5
        >>> y = 2 * jnp.sin(7 * t) + 0.01 * jnp.cos(99 * t)
        >>> popt, pcov = jaxms.curve_fit(lambda t, a, w: a * jnp.sin(w * t), t, y)
        >>> popt.round(2).tolist()
        [2.0, 7.0]
    """
    began, xdata = time.monotonic(), arguments.in_its_own_order(xdata)
    is_traced = in_trace(xdata, ydata, p0, sigma, bounds, fixed, kwargs.get("rng"))
    with contextlib.nullcontext() if is_traced else computing_in(DOUBLE):
        known, size = arguments.parameter_names(f), math.prod(getattr(ydata, "shape", ()))
        fits_in_memory(8 * size * len(known), f"A fit of {size:,} points", "Bin them.", True)
        p0, bounds = labels.by_parameter(*names.as_lists(p0, bounds, f), known)
        xdata, sigma = labels.x_like_ydata(xdata, ydata), labels.like_ydata("sigma", sigma, ydata)
        guess = arguments.read_p0(p0)
        box = arguments.read_box(bounds, n := arguments.count_parameters(f, guess, bounds))
        free_box, held = box, names.fixed_values(fixed, known, n)
        box, guess, p0 = arguments.with_fixed(box, guess, held, is_traced)
        is_counts = arguments.is_poisson(noise, sigma, kwargs.get("loss", "linear"))
        options, statistics = arguments.read_options(
            method, p0, absolute_sigma or is_counts, kwargs
        )
        maxfev = arguments.read_maxfev(kwargs, n)
        named = tuple(known[:n]) if len(known) >= n else None
        data = read_curve_data(xdata, ydata, sigma, check_finite, nan_policy)
        data = as_counts(data) if is_counts else data
        jac = arguments.read_jac(jac, kwargs)
        model = Model(f, jac, maxfev or math.inf, unit_of(ydata), options.dtype)
        if is_traced:
            options = replace(options, max_evals=POINTS_A_CALL * maxfev) if maxfev else options
            result, residuals = fit_under_a_trace(model, data, box, options, statistics)
            return CurveFit((result.x, result.cov), replace(result, labels=named), residuals)
        start = arguments.start_from(guess, box)
        arguments.check_as_scipy_does(
            free_box if method == "lm" else box, start, method, data.count
        )
        elsewhere = box if p0 is None else None
        data, start, at_start = first_call(model, data, start, elsewhere, nan_policy == "omit")
        curve = Curve(model, data, box, start, vectorized, options.mesh, guess)
        given = options, statistics, method, named, began
        result, pcov, at_x, residuals = direct.fit(curve, at_start, *given)
    calls = model.calls
    model.most_calls = math.inf  # for whoever calls `residuals` later
    items: tuple[Any, ...] = result.x.copy(), pcov
    if full_output:
        info = {"nfev": calls, "fvec": result.residuals} | minpacks_factors(at_x)
        items += info, result.message, 1
    return CurveFit(items, result, residuals, Source.of(model, data))
