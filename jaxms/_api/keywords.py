"""What to write in place of a keyword from another optimiser."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_OURS = {
    "rng": ("seed", "random_state", "key"),
    "max_evals": ("maxfev", "max_nfev", "maxfun", "maxiter", "niter", "iters", "options"),
    "progress": ("disp", "verbose"),
    "target": ("f_min",),
}
_ADVICE = {
    "Derivatives of a JAX function are automatic. For NumPy code, write jaxms.blackbox(fun, "
    "jac=...).": ("jac", "hess"),
    "Write jaxms.blackbox(fun, map=pool.map).": ("workers",),
    "Leave it out: searches run until they converge.": (
        "tol",
        "atol",
        "ftol",
        "xtol",
        "gtol",
    ),
}


def refuse_unknown(function: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            hints = [f"Write {ours}=." for ours in known if name in _OURS.get(ours, ())]
            hints += [advice for advice, names in _ADVICE.items() if name in names]
            hints.append(f"It takes {', '.join(known)}.")
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}. {hints[0]}")


def with_hints(function: Callable[P, T]) -> Callable[P, T]:
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_unknown(function.__qualname__.removesuffix(".__init__"), kwargs, known)
        return function(*args, **kwargs)

    return checked
