"""What the command prints and draws."""

import json
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxms import Result, problems
from jaxms._results.summary import evidence, open_sides


def problem_list() -> str:
    suites = {"paper": problems.PAPER, "hard": problems.HARD, "constrained": problems.CONSTRAINED}
    lines = [f"{'name':<20}{'suite':<13}{'variables':>9}{'minimum':>16}"]
    for suite, names in suites.items():
        for problem in map(problems.get, names):
            lines.append(f"{problem.name:<20}{suite:<13}{problem.n:>9}{problem.minimum:>16.6f}")
    return "\n".join([*lines, "", "Families take any size, as in rastrigin10 or potential38."])


def facts(result: Result, minimum: float | None, compiling: float, total: float) -> dict[str, Any]:
    names = ["x", "fun", "success", "message", "nfev", "njev", "nit", "xl", "funl", "hits"]
    names += ["best_hits", "confirmations", "unseen", "constr_violation"] + ["stderr"] * (
        result.stderr is not None
    )
    return {name: np.asarray(getattr(result, name)).tolist() for name in names} | {
        "status": result.status.name.lower(),
        "gap": None if minimum is None else float(result.fun) - minimum,
        "evidence": evidence(result).replace("method=jaxms.Adaptive(effort=3)", "--effort 3"),
        "open_sides": open_sides(result),
        "device": jax.devices()[0].device_kind,
        "precision": result.fun.dtype.name,
        "compile_time": compiling,
        "run_time": max(total - compiling, 0),
    }


def as_json(facts: dict[str, Any]) -> str:
    def strict(item: Any) -> Any:
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps({name: jax.tree.map(strict, item) for name, item in facts.items()})


def as_text(facts: dict[str, Any]) -> str:
    def vector(values: list[float]) -> str:
        return "[" + ", ".join(f"{value:.9g}" for value in values) + "]"

    fun, gap = facts["fun"], facts["gap"]
    lines = {
        "best value": f"{fun:.6f}" if 1e-2 <= abs(fun) < 1e9 else f"{fun:.6e}",
        "best point": vector(facts["x"]),
        "stderr": "stderr" in facts and vector(facts["stderr"]),
        "gap": gap is not None and f"{gap:.1e} to the known minimum",
        "violation": facts["constr_violation"] > 0 and f"{facts['constr_violation']:.1e}",
        "minima": str(len(facts["funl"])),
        "evidence": facts["evidence"],
        "open sides": facts["open_sides"],
        "calls": f"{facts['nfev']:,}",
        "success": f"{facts['success']}. {facts['message']}",
        "device": f"{facts['device']}, {facts['precision']}",
        "compile time": f"{facts['compile_time']:.2f} s",
        "run time": f"{facts['run_time']:.2f} s",
    }
    return "\n".join(f"{label:<14}{text}" for label, text in lines.items() if text)


def figure_for(path: str) -> Any:
    """An empty figure. It is made before the run, so that a mistake here costs no work."""
    import jaxms.plot  # noqa: F401  (its error says how to install matplotlib)

    from matplotlib.figure import Figure  # isort: skip

    figure = Figure(figsize=(15, 4.5), layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if path.rpartition(".")[2].lower() not in formats:
        raise ValueError(f"--plot: {path} must end in one of {', '.join(formats)}.")
    return figure


def draw(figure: Any, result: Result, fun: Callable[..., Any] | None) -> None:
    """`fun` is None where a grid of calls would cost too much."""
    from jaxms import plot

    first, second, third = figure.subplots(1, 3)
    plot.convergence(result, first)
    plot.waterfall(result, second)
    if fun and result.x.shape == (2,) and (result.bounds.lower < result.bounds.upper).all():
        plot.landscape(fun, result, ax=third)
    else:
        plot.minima(result, third)
