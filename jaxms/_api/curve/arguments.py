"""The arguments of SciPy's `curve_fit`, but for the data, in the terms of jaxms."""

import inspect
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxms._api.keywords import refuse_unknown
from jaxms._api.minimize import least_squares
from jaxms._api.options import Options, read_statistics
from jaxms._api.problem import check_parameter_count
from jaxms._base.arrays import Array, namespace
from jaxms._base.checks import is_traced, one_of, positive_int
from jaxms._methods.protocol import Method
from jaxms._results.covariance import Statistics
from jaxms._space.bounds import Bounds, sides

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(least_squares).parameters.items()
    if name not in ("residuals", "bounds", "args", "x0")
}
# They tune SciPy's local solvers, and ours needs no tuning.
_IGNORED_OPTIONS = {
    *("ftol", "xtol", "gtol", "epsfcn", "factor", "diag", "x_scale", "diff_step", "tr_solver"),
    *("tr_options", "jac_sparsity", "verbose", "workers"),
}


def parameter_names(f: Callable[..., Any]) -> list[str]:
    """Those after the first that can be given by position."""
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return []
    by_position = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return [parameter.name for parameter in parameters if parameter.kind in by_position][1:]


def read_p0(p0: Any) -> Array:
    """With NaN for None."""
    if p0 is None:
        return None
    has_none = isinstance(p0, list | tuple) and any(own is None for own in p0)
    given = [1.0 if own is None else own for own in p0] if has_none else p0
    try:
        start = namespace(given).array(given, float).ravel()
    except (TypeError, ValueError):
        raise TypeError(
            f"p0 must be numbers, in the order of the parameters of f, not {p0!r}."
        ) from None
    if not is_traced(start) and not np.isfinite(start).all():
        raise ValueError(
            f"p0 must be finite, but is {start.tolist()}. Write None where you have no guess."
        )
    return (
        namespace(start).where(np.array([own is None for own in p0]), np.nan, start)
        if has_none
        else start
    )


def with_fixed(
    box: Bounds, guess: Array, held: list[Any], is_in_trace: bool
) -> tuple[Bounds, Array, Array]:
    """The box and the guesses with these values, and the start if the guesses make a whole one.
    Under a trace, SciPy's usual values complete it."""
    xp = namespace(box.lower, box.upper, guess, held)
    is_held = np.array([own is not None for own in held])
    values = xp.asarray([0.0 if own is None else own for own in held], float)
    if is_held.any():
        if xp is np and ((values < box.lower) | (values > box.upper))[is_held].any():
            raise ValueError(f"fixed holds a parameter outside its bounds: it gives {held}.")
        box = replace(
            box,
            lower=xp.where(is_held, values, box.lower),
            upper=xp.where(is_held, values, box.upper),
        )
        guess = guess if guess is None else xp.where(is_held, values, guess)
    if guess is None or (
        not is_traced(guess) and np.isnan(guess)[~is_held].all() and not is_held.all()
    ):
        return box, None, None
    return box, guess, start_from(guess, box) if is_in_trace or np.isfinite(guess).all() else None


def start_from(guess: Array, box: Bounds) -> Array:
    usual = usual_start(box)
    return usual if guess is None else namespace(guess, usual).where(guess == guess, guess, usual)


def count_parameters(f: Callable[..., Any], p0: Array, bounds: Any) -> int:
    """By p0, or the signature; or the bounds, where f takes any number of them."""
    count = len(parameter_names(f)) if p0 is None else p0.shape[-1]
    if p0 is None and (count == 0 or takes_any_number(f)):
        counts = [np.shape(side)[-1] for side in read_sides(bounds)[0] if np.ndim(side)]
        if not counts or max(counts) < max(count, 1):
            raise ValueError(
                "Unable to determine number of fit parameters. Give p0, or bounds with an entry "
                "for each."
            )
        count = max(counts)
    check_parameter_count(count)
    return count


def takes_any_number(f: Callable[..., Any]) -> bool:
    kinds = (parameter.kind for parameter in inspect.signature(f).parameters.values())
    return inspect.Parameter.VAR_POSITIONAL in kinds


def read_sides(bounds: Any) -> tuple[list[Any], Any, Any]:
    """The two sides, with infinity for None; and the flags for log and periodic."""
    is_object = isinstance(bounds, Bounds) or hasattr(bounds, "lb")
    if not is_object and len(bounds) != 2:
        raise ValueError(
            "`bounds` must be (lower, upper), each a number or one for each parameter."
        )
    lower, upper, log = sides(bounds) if is_object else (*bounds, False)

    def closed(side: Any, infinity: float) -> Any:
        if isinstance(side, list | tuple) or getattr(side, "dtype", None) == np.dtype(object):
            return [closed(part, infinity) for part in side]
        return infinity if side is None else side

    return [closed(lower, -np.inf), closed(upper, np.inf)], log, getattr(bounds, "periodic", False)


def read_box(bounds: Any, n: int) -> Bounds:
    both, log, periodic = read_sides(bounds)

    def spread(side: Any) -> Array:
        xp = namespace(side)
        side = xp.asarray(side, float)
        try:
            return xp.broadcast_to(side, (n,))
        except ValueError:
            raise ValueError(
                f"Inconsistent shapes between bounds, of {side.shape}, and the {n} parameters."
            ) from None

    return Bounds(spread(both[0]), spread(both[1]), log, periodic=periodic)


def read_options(
    method: Any, p0: Array, absolute_sigma: bool, given: dict[str, Any]
) -> tuple[Options, Statistics]:
    if "args" in given:
        raise ValueError("'args' is not a supported keyword argument.")
    known = [*_DEFAULTS, "maxfev", "max_nfev", "col_deriv"]
    refuse_unknown("curve_fit", given.keys() - _IGNORED_OPTIONS, known)
    options = _DEFAULTS | {name: value for name, value in given.items() if name in _DEFAULTS}
    if isinstance(method, Method):
        options["method"] = method
    elif method is not None:
        one_of("method", method, ("lm", "trf", "dogbox"))
    loss, f_scale, _ = (options.pop(name) for name in ("loss", "f_scale", "absolute_sigma"))
    return Options(x0=p0, **options), read_statistics(loss, f_scale, absolute_sigma)


def is_poisson(noise: Any, sigma: Any, loss: Any = "linear") -> bool:
    one_of("noise", noise, ("gaussian", "poisson"))
    if noise == "poisson" and sigma is not None:
        raise ValueError("With noise='poisson' the counts set their own errors. Leave sigma out.")
    if noise == "poisson" and loss != "linear":
        raise ValueError("noise='poisson' fits by maximum likelihood. Leave loss out.")
    return noise == "poisson"


def read_maxfev(given: dict[str, Any], n: int) -> int | None:
    """As in SciPy, 0 means the default, and `max_nfev` leaves out the calls for differences."""
    for name, calls_each in (("max_nfev", n + 1), ("maxfev", 1)):
        if given.get(name) not in (None, 0, np.inf):
            return positive_int(name, given[name]) * calls_each
    return None


def in_its_own_order(xdata: Any) -> Any:
    """JAX sorts a plain dict's keys, which it cannot if they are of several types."""
    is_mixed = type(xdata) is dict and len(set(map(type, xdata))) > 1
    return OrderedDict(xdata) if is_mixed else xdata


def read_jac(jac: Any, given: dict[str, Any]) -> Callable[..., Any] | None:
    if not callable(jac):
        return None
    return (lambda *args: np.transpose(jac(*args))) if given.get("col_deriv") else jac


def usual_start(box: Bounds) -> Array:
    """SciPy's: 1, or 1 inside the only limit, or midway between two."""
    xp, lower, upper = namespace(box.lower, box.upper), box.lower, box.upper
    with np.errstate(all="ignore"):
        one_sided = xp.where(
            xp.isfinite(lower), lower + 1, xp.where(xp.isfinite(upper), upper - 1, 1)
        )
        return xp.where(xp.isfinite(upper - lower), lower / 2 + upper / 2, one_sided)


def check_as_scipy_does(box: Bounds, start: np.ndarray, method: Any, count: int) -> None:
    is_bounded = np.isfinite([box.lower, box.upper]).any()
    if method == "lm" and is_bounded:
        raise ValueError("Method 'lm' only works for unconstrained problems. Leave `method` out.")
    if (box.lower > box.upper).any():
        raise ValueError(
            f"A lower bound is above its upper bound: they are {box.lower.tolist()} and "
            f"{box.upper.tolist()}. As in SciPy, `bounds` is (lower, upper), not a list of pairs."
        )
    if ((start < box.lower) | (start > box.upper)).any():
        raise ValueError(f"Initial guess is outside of provided bounds: p0 is {start.tolist()}.")
    if method in (None, "lm") and not is_bounded and 1 < count < len(start):
        raise TypeError(
            f"The number of func parameters={len(start)} must not exceed the number of data "
            f"points={count}"
        )
