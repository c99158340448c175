"""Arguments that name some of a model's parameters: `p0`, `bounds` and `fixed` as dicts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxms._api.curve.arguments import parameter_names, takes_any_number
from jaxms._base.checks import is_traced


def in_order(argument: str, given: Any, names: Sequence[str], otherwise: Any) -> list[Any]:
    """An entry for each parameter."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by the parameters' names, not {given!r}.")
    for name in given:
        if name not in names:
            known = f"Its parameters are {', '.join(names)}." if names else "It names none."
            raise ValueError(
                f"{argument} has the key {name!r}, which is no parameter of f. {known}"
            )
    return [otherwise if given.get(name) is None else given[name] for name in names]


def as_lists(p0: Any, bounds: Any, f: Callable[..., Any]) -> tuple[Any, Any]:
    """With None for no guess, and the bounds as (lower, upper)."""
    names = parameter_names(f)
    if any(isinstance(own, Mapping) for own in (p0, bounds)) and takes_any_number(f):
        raise ValueError("f takes *args, which have no names. Give p0 and bounds as lists.")
    if isinstance(p0, Mapping):
        p0 = in_order("p0", p0, names, None)
    if isinstance(bounds, Mapping):
        pairs = in_order("bounds", bounds, names, (None, None))
        for name, pair in zip(names, pairs, strict=True):
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(
                    f"bounds[{name!r}] must be (lower, upper), with None for an open side, not "
                    f"{pair!r}. To hold it at a value, use fixed=."
                )
        bounds = [lower for lower, _ in pairs], [upper for _, upper in pairs]
    return p0, bounds


def fixed_values(fixed: Any, names: Sequence[str], n: int) -> list[Any]:
    """None for a parameter that is free."""
    values = in_order("fixed", {} if fixed is None else fixed, names[:n], None)
    for name, value in zip(names, values, strict=False):
        if value is not None and not is_traced(value) and not np.isfinite(value).all():
            raise ValueError(f"fixed[{name!r}] must be finite, not {value!r}.")
    return values + [None] * (n - len(values))
