"""Pictures of a result, on matplotlib. Each function takes or makes an Axes, and returns it."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxms._api.minimize import least_squares, minimize
from jaxms._api.problem import Request, read_problem
from jaxms._base.status import SearchStatus, Status
from jaxms._results.types import Result, Runs
from jaxms._space.bounds import Bounds, read_bounds
from jaxms._space.box import Space
from jaxms._space.layout import Layout, flatten
from jaxms.local import LBFGS

try:
    from matplotlib import colors, pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("jaxms.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "landscape", "minima", "profile", "waterfall"]

_MOST_LABELS = 24
# A wide side is drawn around so many minima, unless it is within this many times their spread.
_MINIMA_IN_VIEW, _WIDEST_VIEW = 5, 100


def waterfall(result: Result | Runs, ax: Axes | None = None) -> Axes:
    """The searches' end values in order. A long first step means that many found the best one."""
    runs = result.runs if isinstance(result, Result) else result
    _refuse_batch(runs.count)
    values, status = (np.asarray(part)[: int(runs.count)] for part in (runs.fun, runs.status))
    failed = ~np.isfinite(values) | (status == SearchStatus.INFEASIBLE)
    order = np.argsort(values[~failed], kind="stable")
    values, converged = values[~failed][order], status[~failed][order] == SearchStatus.CONVERGED
    ax, rank = _axes(ax), np.arange(1, len(values) + 1)
    ax.plot(rank, values, color="0.8", zorder=1)
    for shown, marker, label in ((converged, "o", "converged"), (~converged, "x", "ended early")):
        if shown.any():
            ax.plot(rank[shown], values[shown], marker, markersize=4, label=label)
    if failed.any():
        ax.plot([], [], " ", label=f"{failed.sum():,} failed or infeasible")
    if len(failed):
        ax.legend()
    ax.set(xlabel="search, best first", ylabel="end value")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    return _scaled(ax, values, "no search found a value")


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """The best value after each round, against the calls made."""
    _refuse_batch(result.fun)
    history, ax = result.history, _axes(ax)
    calls, values = (np.asarray(part)[: int(history.count)] for part in (history.nfev, history.fun))
    ax.plot(calls, values, marker="o", markersize=3, drawstyle="steps-post")
    ax.set(xlabel="calls", ylabel="best value")
    ax.set_xlim(left=0)
    return _scaled(ax, values, "no round found a value")


def minima(result: Result, ax: Axes | None = None, *, count: int = 20) -> Axes:
    """The best `count` minima in parallel coordinates, each variable from its low to its high."""
    _refuse_batch(result.fun)
    layout, space = _window(result)
    shown = min(int(result.n_minima), count)
    points = space.to_search(_rows(result.xl, result.funl))[:shown]
    width = space.box.width
    unit = np.where(width > 0, (points - space.box.lower) / np.where(width > 0, width, 1), 0.5)
    ax, values = _axes(ax), np.asarray(result.funl)[:shown]
    if shown:
        # Values that differ only by rounding must not span the colours.
        spread = max(np.ptp(values), 1e-6 * abs(values[0]), 1e-12)
        shade = pyplot.cm.ScalarMappable(colors.Normalize(values[0], values[0] + spread), "viridis")
        for i in reversed(range(shown)):
            style: dict[str, Any] = {"linewidth": 3 if i == 0 else 1, "markersize": 4}
            ax.plot(unit[i], "o-", color=shade.to_rgba(values[i]), **style)
        ax.figure.colorbar(shade, ax=ax, label="value")
    step = -(-layout.size // _MOST_LABELS)
    labels = [
        f"{name}\n{low:.3g} to {high:.3g}" if layout.size <= 5 else name
        for name, low, high in zip(layout.names(), space.lower, space.upper, strict=True)
    ]
    rotation = 0 if layout.size <= 8 else 90
    ax.set_xticks(range(0, layout.size, step), labels[::step], rotation=rotation, parse_math=False)
    ax.set_yticks([0, 1], ["low", "high"])
    ax.set(xlim=(-0.3, layout.size - 0.7), ylim=(-0.05, 1.05))
    ax.grid(axis="x")
    return ax if shown else _say(ax, "no search converged")


def landscape(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    ax: Axes | None = None,
    *,
    variables: Sequence[int | str] = (0, 1),
    resolution: int = 150,
) -> Axes:
    """`fun` over two variables, with the others held at `result.x`; and the starts and minima.

    `variables` are names or places in `result.names`. It makes `resolution` squared calls.
    """
    _refuse_batch(result.fun)
    request = Request(fun, result.bounds, args, local=LBFGS(), squares=result.stderr is not None)
    problem = read_problem(request)
    (_, space), names = _window(result), problem.layout.names()
    pair = [_place(variable, names) for variable in variables]
    if len(pair) != 2 or pair[0] == pair[1] or not space.box.width[pair].all():
        raise ValueError(f"variables must be two different ones, not fixed; got {variables!r}.")
    best = flatten(result.x, problem.backend.dtype)
    grid = np.tile(space.to_search(best), (resolution, resolution, 1))
    steps = np.linspace(space.box.lower[pair], space.box.upper[pair], resolution)
    grid[..., pair[0]], grid[..., pair[1]] = steps[None, :, 0], steps[:, None, 1]
    values = np.asarray(problem.backend.scores(grid.reshape(-1, len(names)))).reshape(
        grid.shape[:2]
    )

    ax, finite = _axes(ax), np.isfinite(values)
    if finite.any():
        # Levels at quantiles show the low ground, which a few huge values would flatten.
        levels = np.unique(np.quantile(values[finite], np.linspace(0, 1, 21)))
        if len(levels) == 1:
            levels = levels + np.array([-1, 1]) * max(1, abs(levels[0]))
        x, y = np.moveaxis(space.to_user(grid)[..., pair], -1, 0)
        norm = colors.BoundaryNorm(levels, 256)
        filled = ax.contourf(x, y, np.ma.masked_invalid(values), levels, norm=norm, cmap="Blues_r")
        ax.figure.colorbar(filled, ax=ax, label="value", format="%.3g")
    marks = (
        ("starts", _rows(result.runs.x0, result.runs.fun), ".", 6, "0.3"),
        ("minima", _rows(result.xl, result.funl), "o", 6, "tab:orange"),
        ("best", best[None][: int(np.isfinite(result.fun))], "*", 15, "tab:red"),
    )
    for label, points, marker, size, color in marks:
        style: dict[str, Any] = {"markersize": size, "color": color, "markeredgecolor": "white"}
        ax.plot(*points[:, pair].T, marker, label=label, clip_on=False, mew=0.5, **style)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    for axis, set_scale, i in zip(
        (ax.xaxis, ax.yaxis), (ax.set_xscale, ax.set_yscale), pair, strict=True
    ):
        axis.set_label_text(names[i], parse_math=False)
        set_scale("log" if space.log is not None and space.log[i] else "linear")
    ax.set(xlim=(space.lower[pair[0]], space.upper[pair[0]]))
    ax.set(ylim=(space.lower[pair[1]], space.upper[pair[1]]))
    return ax if finite.any() else _say(ax, "no finite value")


def profile(
    fun: Callable[..., Any],
    result: Result,
    variable: int | str = 0,
    args: Any = (),
    ax: Axes | None = None,
    *,
    n_points: int = 25,
    **options: Any,
) -> Axes:
    """The best value as one variable is held along its range and the others are optimised.

    A flat profile means that the variable is not determined. Each point is a run of `minimize`
    (or `least_squares`), which takes `options` such as `constraints` or `max_evals`.
    """
    _refuse_batch(result.fun)
    layout, space = _window(result)
    i, best = _place(variable, layout.names()), flatten(result.x, space.lower.dtype)
    steps = space.to_user(
        np.linspace(space.box.lower, space.box.upper, n_points, dtype=best.dtype)
    )[:, i]
    steps = np.unique(np.append(steps, best[i]))
    solve = minimize if result.stderr is None else least_squares
    values, starts = [], np.stack([best, best])
    for step in steps:
        lower, upper = (
            flatten(side, best.dtype) for side in (result.bounds.lower, result.bounds.upper)
        )
        lower[i] = upper[i] = starts[:, i] = step
        held = Bounds(layout.unflatten(lower), layout.unflatten(upper), result.bounds.log)
        found = solve(fun, held, args, x0=layout.unflatten(starts), **options)
        is_feasible = found.status != Status.INFEASIBLE
        values.append(found.fun if is_feasible and np.isfinite(found.fun) else np.nan)
        starts[1] = flatten(found.x, best.dtype)
    ax = _axes(ax)
    ax.plot(steps, values, marker="o", markersize=3)
    ax.plot(best[i], result.fun, "*", markersize=15, color="tab:red")
    ax.set_xlabel(layout.names()[i], parse_math=False)
    ax.set_xscale("log" if space.log is not None and space.log[i] else "linear")
    ax.set_ylabel("best value")
    return _scaled(ax, np.array(values), "no finite, feasible value")


def _window(result: Result) -> tuple[Layout, Space]:
    """The box, with each open or very wide side cut to what lies around the best minima."""
    layout, space, _ = read_bounds(result.bounds)
    box, best = space.box, flatten(result.x, space.lower.dtype)[None]
    near = _rows(result.xl, result.funl)[: min(int(result.n_minima), _MINIMA_IN_VIEW)]
    points = space.to_search(np.concatenate([best, near]))
    margin = np.maximum(np.ptp(points, axis=0), np.abs(points[0]))
    margin = np.where(margin > 1e-6 * box.size, margin, box.size)
    is_cut = box.wide & (box.width / _WIDEST_VIEW > margin)
    lower = space.to_user(np.where(is_cut, box.clip(points.min(axis=0) - margin), box.lower))
    upper = space.to_user(np.where(is_cut, box.clip(points.max(axis=0) + margin), box.upper))
    return layout, Space.between(lower, upper, space.log)


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _refuse_batch(scalar: Any) -> None:
    if np.ndim(scalar):
        raise ValueError(
            "This is a batch of results. Plot one: jax.tree.map(lambda a: a[0], result)."
        )


def _rows(points: Any, values: Any) -> np.ndarray:
    return flatten(points, jax.tree.leaves(points)[0].dtype, np.shape(values))


def _place(variable: int | str, names: list[str]) -> int:
    if variable in names:
        return names.index(variable)
    if isinstance(variable, str) or not -len(names) <= operator.index(variable) < len(names):
        raise ValueError(f"There is no variable {variable!r}. Choose from {', '.join(names[:20])}.")
    return variable % len(names)


def _scaled(ax: Axes, values: np.ndarray, if_empty: str) -> Axes:
    """A logarithmic axis where the values span orders of magnitude."""
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return _say(ax, if_empty)
    if values.min() > 0 and values.max() > 1e3 * values.min():
        ax.set_yscale("log")
    elif values.max() > 1e3 * abs(values.min()) > 0:
        ax.set_yscale("symlog", linthresh=abs(values.min()))
    return ax


def _say(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    return ax
