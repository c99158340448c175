"""A checkpoint of format version 1, as version 2 would have stored it.

Version 1 has no record. It has the result so far, which holds nearly all of one, and the state
of that release's engine, which holds the rest as it stood when the last round ended.
"""

import re
from typing import Any

import numpy as np

from jaxms._base.status import SearchStatus, Status
from jaxms._objective.evaluation import Inputs
from jaxms._results.types import Result
from jaxms._space.constraints import Limits, score_points
from jaxms._space.layout import flatten

# How that release described the options that it chose by itself.
_DEFAULT_SOLVER = r"(BFGS|LBFGS|LevenbergMarquardt)\(max_steps=None, lanes=None(, memory=10)?\)"
_DEFAULT_WIDTHS = 4, 256


def upgraded_header(header: dict[str, Any]) -> dict[str, Any]:
    problem = {part: [text] for part, text in header["problem"].items()}
    (method,), (local,), (kind,) = (
        problem[p] for p in ("method", "local", "the kind of objective")
    )
    devices = int(header["problem"]["the number of devices"])
    for width in _DEFAULT_WIDTHS if method.startswith("Adaptive") else ():
        problem["method"].append(method.replace(f"n_starts={width * devices})", "n_starts=None)"))
    effort = 4.0 if kind.endswith("residuals") else 1.0
    if f"Adaptive(effort={effort}, n_starts=None)" in problem["method"]:
        problem["method"].append("None")
    if re.search(_DEFAULT_SOLVER, local):
        problem["local"].append("None")
    problem["capacity"].append("None")
    problem["the loss"] = ["linear 1.0 False"]
    return header | {"problem": problem, "state": None}


def record_arrays(result: Result, old: dict[str, np.ndarray], inputs: Inputs) -> dict[str, Any]:
    runs, history, dtype = result.runs, result.history, result.fun.dtype

    def searched(points: Any, values: Any) -> np.ndarray:
        box = inputs.space.box
        points = inputs.space.to_search(flatten(points, dtype, np.shape(values)))
        return np.clip(points, box.lower, box.upper)

    # Each minimum takes its tolerance from the stored one that is nearest in value, and its hits
    # from uniform starts from the one in its place.
    places, hits = (old[f"state.books.ledger.minima.{part}"] for part in ("places", "hits"))
    minima, gaps = searched(result.xl, result.funl), np.abs(result.funl[:, None] - places[:, -2])
    ftol, uniform_hits = places[gaps.argmin(axis=1), -1], np.zeros_like(result.hits)
    for place, (total, uniform) in zip(places, hits, strict=True):
        if total:
            uniform_hits[np.abs(minima - place[:-2]).sum(axis=1).argmin()] += uniform

    is_listed = bool(len(minima)) and result.funl[0] == result.fun
    best_status = SearchStatus.CONVERGED if is_listed else SearchStatus.UNFINISHED
    status = old["state.books.status"]
    x0_under_way = status == Status.RUNNING and not old["state.books.plan.is_round"]
    x0_done = old["state.books.x0_used"] - x0_under_way * old["state.books.plan.jobs.count"]
    under_way = np.count_nonzero(old["state.tally.queue.ends"][..., -1])
    parts = {
        "best": {
            "x": searched(result.x, result.fun),
            **_ratings(result.fun, result.constr_violation, best_status, inputs.limits),
            "ftol": ftol[0] if is_listed else 0,
        },
        "searches": {
            "x0": searched(runs.x0, runs.fun),
            "x": searched(runs.x, runs.fun),
            **_ratings(runs.fun, runs.constr_violation, runs.status, inputs.limits),
            "calls": runs.nfev,
        },
        "minima": {
            "x": minima,
            "value": result.funl,
            "ftol": ftol,
            "dropped": np.bool_(result.overflow),
        },
        "hits": {"total": result.hits, "uniform": np.minimum(uniform_hits, result.hits)},
        "rounds": {
            "index": history.nit,
            "calls": history.nfev,
            "gained": history.fun != np.append([np.nan], history.fun[:-1]),
            "value": history.fun,
        },
        "counts": {
            "calls": result.nfev,
            "gradients": result.njev,
            "idle": result.n_idle,
            "rounds": result.nit,
            "searches": old["state.books.ledger.counts"][4] + under_way,
            "uniform_searches": result.n_uniform,
            "x0": max(x0_done, 0),
        },
    }
    arrays = {f"record.{p}.{name}": a for p, fields in parts.items() for name, a in fields.items()}
    return arrays | {"record.status": status}


def _ratings(value: Any, violation: Any, status: Any, limits: Limits) -> dict[str, Any]:
    """Only the largest violation is known, so a point is feasible if it is sure to be."""
    value, count = np.asarray(value), min(len(limits.lower), 1)
    tolerance = np.min(limits.tolerance, initial=np.inf, keepdims=True)[:count]
    miss = np.where(status == SearchStatus.CONVERGED, 0, violation)[..., None][..., :count]
    with np.errstate(all="ignore"):
        score, _ = score_points(value, miss, Limits(0 * tolerance, 0 * tolerance, tolerance, None))
    return {"value": value, "violation": violation, "score": score, "status": status}
