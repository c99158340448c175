"""What a result says when it is printed: the answer, and how far to trust it."""

import html
import textwrap
from typing import Any

import jax
import numpy as np

from jaxms._base.status import SearchStatus, Status
from jaxms._results.display import (
    columns,
    has_values,
    listed,
    number_text,
    point_text,
    result_table,
    vector_text,
)
from jaxms._space.box import WIDE
from jaxms.local._protocol import slack, value_tolerance

# From so many confirmations on, the evidence is called strong. The benchmarks calibrate it.
STRONG_EVIDENCE = 3
_STRONG_CORRELATION, _SHOWN_PARAMETERS = 0.9, 30
_OF_ITSELF = 1e-3  # the least scale of a value, where the minima show none
_MANY_SEARCHES = 20  # fewer may end alike by chance


def _summary(result: Any) -> list[tuple[str, str]]:
    if np.ndim(result.fun):
        return [
            ("batch", str(np.shape(result.fun))),
            ("success", f"{np.sum(result.success)} of {np.size(result.success)}"),
            ("fun", vector_text(result.fun)),
            ("nfev", f"{np.sum(result.nfev):,} in all"),
        ]
    lines = [
        ("success", str(bool(result.success))),
        ("message", result.message),
        ("fun", number_text(result.fun, 10)),
    ]
    calls = ("nfev", f"{int(result.nfev):,} (njev {int(result.njev):,}, nit {result.nit})")
    is_fit = result.stderr is not None and np.isfinite(result.fun)
    lines += _report(result) if is_fit else [("x", point_text(result.x))]
    if not np.isfinite(result.fun):
        return [*lines, calls]
    if result.constr_violation > 0:
        lines.append(("violation", number_text(result.constr_violation, 3)))
    lines += [("evidence", evidence(result)), ("open sides", open_sides(result))]
    lines += [
        ("warning", warning_text(result)),
        ("minima", _minima(result)),
        ("unseen", _unseen(result)),
        calls,
    ]
    if result.overflow:
        lines.append(("overflow", "some lists lost their worst entries; see jaxms.Capacity"))
    return [(label, text) for label, text in lines if text]


def _report(fit: Any) -> list[tuple[str, str]]:
    trees = fit.x, fit.stderr, fit.at_bound, fit.identifiable
    x, stderr, at_bound, identifiable = (columns(tree, 0, fit.labels) for tree in trees)
    names, lines = list(x), [("parameter", "value ± stderr")]
    lower, upper = (columns(side, 0, fit.labels) for side in (fit.bounds.lower, fit.bounds.upper))
    is_fixed = {name: lower[name] == upper[name] for name in names}
    for name in names[:_SHOWN_PARAMETERS]:
        error = f" ± {number_text(stderr[name], 3)}" if np.isfinite(stderr[name]) else ""
        error = ", fixed" if is_fixed[name] else error
        lines.append((name, number_text(x[name], _digits(x[name], stderr[name])) + error))
    if len(names) > _SHOWN_PARAMETERS:
        lines.append(("...", f"and {len(names) - _SHOWN_PARAMETERS:,} more"))
    if fit.dof is not None and fit.dof > 0:
        label = "reduced chi-squared" if fit.loss == "linear" else f"{fit.loss} loss / dof"
        lines.append(
            (label, f"{number_text(fit.fun / fit.dof, 4)}, with {fit.dof} degrees of freedom")
        )
    errors = np.array(list(stderr.values()))
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(np.triu(np.asarray(fit.cov) / errors / errors[:, None], 1))
    pairs = sorted(
        np.argwhere(np.abs(correlation) >= _STRONG_CORRELATION).tolist(),
        key=lambda p: -abs(correlation[*p]),
    )
    return [
        *lines,
        (
            "correlated",
            listed([f"{names[i]} and {names[j]} ({correlation[i, j]:+.3f})" for i, j in pairs]),
        ),
        ("on a bound", listed([name for name in names if at_bound[name] and not is_fixed[name]])),
        ("not identifiable", listed([name for name in names if not identifiable[name]])),
    ]


@np.errstate(all="ignore")
def _digits(value: np.ndarray, error: np.ndarray) -> int:
    """Enough to reach the error, as a date needs."""
    return int(np.clip(np.nan_to_num(np.log10(abs(value / error)), posinf=0) + 3, 7, 12))


def evidence(result: Any) -> str:
    """One line on how likely the best value is to be the global one."""
    if result.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_FINITE_VALUE):
        return ""
    if result.confirmations is None:
        return f"searches that reached the best value: {result.best_hits}, not all independent"
    count = int(result.confirmations)
    if count >= STRONG_EVIDENCE:
        return f"strong: {count} independent searches reached the best value"
    if result.stderr is not None and undetermined(result):
        return (
            "weak: the data do not determine every parameter. Fix one or simplify the model, if "
            "some are redundant; otherwise a better fit may exist."
        )
    if count == 0 and result.residuals is not None and result.best_hits >= STRONG_EVIDENCE:
        return (
            f"weak: {result.best_hits} searches reached the best value, but they are not "
            "independent, or the residuals are no noise. The model may not suit the data, or a "
            "better fit may exist. Plot the residuals."
        )
    found = [
        "no independent search has confirmed",
        "only 1 search has confirmed",
        "only 2 searches have confirmed",
    ]
    return (
        f"weak: {found[count]} the best value, so a lower one may exist. Search for longer, with "
        "method=jaxms.Adaptive(effort=3), or see whether other seeds agree, as with rng=1."
    )


def undetermined(fit: Any) -> list[str]:
    """The names of the parameters that neither the data nor a bound hold."""
    at_bound, identifiable = (columns(t, 0, fit.labels) for t in (fit.at_bound, fit.identifiable))
    return [name for name in at_bound if not (at_bound[name] or identifiable[name])]


def _minima(result: Any) -> str:
    """Each value once, so that copies of one answer do not crowd out the runners-up."""
    values = np.asarray(result.funl)[: int(result.n_minima)]
    if len(values) < 2:
        return str(len(values))
    # A minimum of 0 is reached to rounding of the values around it.
    near_zero = 10 * np.finfo(values.dtype).eps * np.abs(np.median(values))
    own = slack(values[1:], np.ptp(values) + _OF_ITSELF * np.abs(values[1:]))
    tolerance = value_tolerance(values[1:], near_zero + own)
    groups = np.split(values, np.flatnonzero(np.diff(values) > tolerance) + 1)
    texts = [number_text(g[0]) + f" ({len(g)} places)" * (len(g) > 1) for g in groups]
    return f"{len(values)}, with the values {listed(texts)}"


def open_sides(result: Any) -> str:
    """Which variables had no limit to speak of, and what follows from that."""
    lower, upper, x = (
        columns(tree, 0, result.labels)
        for tree in (result.bounds.lower, result.bounds.upper, result.x)
    )
    logs = {} if result.bounds.log is False else columns(result.bounds.log, 0, result.labels)
    names = [
        name
        for name in x
        if np.isinf(lower[name])
        or np.isinf(upper[name])
        or (not logs.get(name) and upper[name] / WIDE - lower[name] / WIDE >= max(abs(x[name]), 1))
    ]
    if not names:
        return ""
    return (
        f"{listed(names)}. No search can cover an open or very wide side, so this is weaker "
        "evidence than in a box. Give limits where you know them."
    )


def _unseen(result: Any) -> str:
    if not result.unseen < 1:  # no two uniform starts ended together
        return ""
    return f"up to about {float(result.unseen):.0%} of the box (uniform starts: {result.n_uniform})"


def warning_text(result: Any) -> str:
    """Signs that a run which has an answer has gone wrong."""
    if not np.isfinite(result.fun):
        return ""
    is_single = np.asarray(result.fun).dtype == np.float32
    is_lost = result.fun == 0 and not result.confirmations
    if is_lost and any(np.any(part) for part in jax.tree.leaves(result.residuals)):
        return "the squares of the residuals underflow to 0: scale them up"
    # With a broken gradient a run still finds low points, by sampling alone.
    statuses = np.asarray(result.runs.status)[: int(result.runs.count)]
    hints = {
        SearchStatus.NOT_FINITE: "began where the value or the gradient is not finite"
        + ". Very large or small constants do that in float32" * is_single,
        SearchStatus.STALLED: "stalled: the gradient may be wrong, or the minimum next to NaN",
    }
    for status, hint in hints.items():
        if result.best_hits == 0 and 2 * np.sum(statuses == status) > len(statuses):
            return f"no search converged to the best value, and most {hint}"
    if is_single and _looks_flat(result):
        return (
            "every search ended at about the same value, yet none confirms it. If a large constant "
            "rounds the differences away in float32, x may be far off: leave it out of the formula"
        )
    return ""


def _looks_flat(result: Any) -> bool:
    """Searches that met at one point would have confirmed it. A flat bottom looks the same."""
    if not result.success or result.stderr is not None or result.confirmations != 0:
        return False
    values = np.asarray(result.runs.fun)[: int(result.runs.count)]
    values = values[np.isfinite(values)]
    return len(values) >= _MANY_SEARCHES and bool(np.ptp(values) < value_tolerance(values.min(), 0))


def result_text(result: Any) -> str:
    if not has_values(result):
        return f"Result(x={result.x!r}, fun={result.fun!r}, ...)"
    lines = _summary(result)
    width = max(len(label) for label, _ in lines)
    indent = " " * (width + 2)
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"{label:>{width}}: ", subsequent_indent=indent)
        for label, text in lines
    )


def result_html(result: Any) -> str | None:
    if not has_values(result):
        return None
    rows = "".join(
        f"<tr><th>{html.escape(label)}</th>"
        f'<td style="text-align:left">{html.escape(text)}</td></tr>'
        for label, text in _summary(result)
    )
    return f"<div><table>{rows}</table>{result_table(result).to_html()}</div>"
