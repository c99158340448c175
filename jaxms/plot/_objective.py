"""Pictures of the objective around a result. They call it again."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes

from jaxms._api.confidence import precision_of
from jaxms._api.minimize import least_squares, minimize
from jaxms._api.problem import Request, read_problem
from jaxms._base.precision import computing_in
from jaxms._base.status import Status
from jaxms._results.thresholds import statistics_of, threshold_rise
from jaxms._results.types import Result
from jaxms._space.bounds import Bounds
from jaxms._space.layout import flatten
from jaxms.local import LBFGS
from jaxms.plot._common import as_rows, axes_for, place_of, refuse_batch, say, scaled, window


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
    refuse_batch(result.fun)
    statistics = statistics_of(result)
    loss, dtype = statistics.loss if statistics else None, precision_of(result)
    problem = read_problem(Request(fun, result.bounds, args, local=LBFGS(), loss=loss, dtype=dtype))
    (_, space), names = window(result), result.names
    pair = [place_of(variable, names) for variable in variables]
    if len(pair) != 2 or pair[0] == pair[1] or not space.box.width[pair].all():
        raise ValueError(f"variables must be two different ones, not fixed; got {variables!r}.")
    best = flatten(result.x, problem.backend.dtype)
    grid = np.tile(space.to_search(best), (resolution, resolution, 1))
    steps = np.linspace(space.box.lower[pair], space.box.upper[pair], resolution)
    grid[..., pair[0]], grid[..., pair[1]] = steps[None, :, 0], steps[:, None, 1]
    with computing_in(dtype):
        values = np.asarray(problem.backend.scores(grid.reshape(-1, len(names)))).reshape(
            grid.shape[:2]
        )

    ax, finite = axes_for(ax), np.isfinite(values)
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
        ("starts", as_rows(result.runs.x0, result.runs.fun), ".", 6, "0.3"),
        ("minima", as_rows(result.xl, result.funl), "o", 6, "tab:orange"),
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
    return ax if finite.any() else say(ax, "no finite value")


def profile(
    fun: Callable[..., Any],
    result: Result,
    variable: int | str = 0,
    args: Any = (),
    ax: Axes | None = None,
    *,
    n_points: int = 25,
    level: float | None = None,
    limits: tuple[float, float] | None = None,
    **options: Any,
) -> Axes:
    """The best value as one variable is held along its range and the others are optimised.

    A flat profile means that the variable is not determined. Each point is a run of `minimize`
    (or `least_squares`), which takes `options` such as `constraints` or `max_evals`.

    A line shows the threshold of `confidence_intervals` at `level`: by default 0.95 for a fit, and
    none otherwise, since `fun` need not be a likelihood. `limits` narrows the range.
    """
    refuse_batch(result.fun)
    layout, space = window(result)
    i, best = place_of(variable, result.names), flatten(result.x, space.lower.dtype)
    steps = space.to_user(
        np.linspace(space.box.lower, space.box.upper, n_points, dtype=best.dtype)
    )[:, i]
    if limits is not None:
        steps = np.linspace(*limits, n_points, dtype=best.dtype)
    solve: Any = minimize
    if statistics := statistics_of(result):
        solve = functools.partial(
            least_squares, loss=statistics.loss.name, f_scale=statistics.loss.scale
        )
        # The threshold is crossed far closer to the best value than the other points lie.
        near = best[i] + np.linspace(-4, 4, 9) * flatten(result.stderr, best.dtype)[i]
        steps = np.append(
            steps, near[(near >= steps.min()) & (near <= steps.max())].astype(best.dtype)
        )
    steps = np.unique(np.append(steps, best[i]))
    values, starts = [], np.stack([best, best])
    for step in steps:
        lower, upper = (
            flatten(side, best.dtype) for side in (result.bounds.lower, result.bounds.upper)
        )
        lower[i] = upper[i] = starts[:, i] = step
        held = Bounds(
            layout.unflatten(lower),
            layout.unflatten(upper),
            result.bounds.log,
            periodic=result.bounds.periodic,
        )
        given = {"dtype": precision_of(result)} | options
        found = solve(fun, held, args, x0=layout.unflatten(starts), **given)
        is_feasible = found.status != Status.INFEASIBLE
        values.append(found.fun if is_feasible and np.isfinite(found.fun) else np.nan)
        starts[1] = flatten(found.x, best.dtype)
    ax = axes_for(ax)
    ax.plot(steps, values, marker="o", markersize=3)
    ax.plot(best[i], result.fun, "*", markersize=15, color="tab:red")
    if level is not None or (statistics and result.fun > 0 and result.dof != 0):
        threshold = result.fun + threshold_rise(result, level or 0.95)
        label = f"{100 * (level or 0.95):g}% threshold"
        ax.axhline(threshold, color="0.4", linestyle="--", label=label)
        ax.legend()
    ax.set_xlabel(result.names[i], parse_math=False)
    ax.set_xscale("log" if space.log is not None and space.log[i] else "linear")
    ax.set_ylabel("best value")
    return scaled(ax, np.array(values), "no finite, feasible value")
