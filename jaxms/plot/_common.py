"""What the plots share."""

import operator
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from jaxms._api.confidence import precision_of
from jaxms._results.types import Result
from jaxms._space.bounds import read_bounds
from jaxms._space.box import Space
from jaxms._space.layout import Layout, flatten

# A wide side is drawn around so many minima, unless it is within this many times their spread.
_MINIMA_IN_VIEW, _WIDEST_VIEW = 5, 100


def window(result: Result) -> tuple[Layout, Space]:
    """The box, with each open or very wide side cut to what lies around the best minima."""
    layout, space, _ = read_bounds(result.bounds, None, precision_of(result))
    box, best = space.box, flatten(result.x, space.lower.dtype)[None]
    near = as_rows(result.xl, result.funl)[: min(int(result.n_minima), _MINIMA_IN_VIEW)]
    points = space.to_search(np.concatenate([best, near]))
    margin = np.maximum(np.ptp(points, axis=0), np.abs(points[0]))
    margin = np.where(margin > 1e-6 * box.size, margin, box.size)
    is_cut = box.wide & (box.width / _WIDEST_VIEW > margin)
    lower = space.to_user(np.where(is_cut, box.clip(points.min(axis=0) - margin), box.lower))
    upper = space.to_user(np.where(is_cut, box.clip(points.max(axis=0) + margin), box.upper))
    return layout, Space.between(lower, upper, space.log)


def axes_for(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def refuse_batch(scalar: Any) -> None:
    if np.ndim(scalar):
        raise ValueError(
            "This is a batch of results. Plot one: jax.tree.map(lambda a: a[0], result)."
        )


def as_rows(points: Any, values: Any) -> np.ndarray:
    return flatten(points, jax.tree.leaves(points)[0].dtype, np.shape(values))


def place_of(variable: int | str, names: list[str]) -> int:
    if variable in names:
        return names.index(variable)
    if isinstance(variable, str) or not -len(names) <= operator.index(variable) < len(names):
        raise ValueError(f"There is no variable {variable!r}. Choose from {', '.join(names[:20])}.")
    return variable % len(names)


def scaled(ax: Axes, values: np.ndarray, if_empty: str) -> Axes:
    """A logarithmic axis where the values span orders of magnitude."""
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return say(ax, if_empty)
    if values.min() > 0 and values.max() > 1e3 * values.min():
        ax.set_yscale("log")
    elif values.max() > 1e3 * abs(values.min()) > 0:
        ax.set_yscale("symlog", linthresh=abs(values.min()))
    return ax


def say(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    return ax
