"""The `jaxms` command."""

import argparse
import contextlib
import importlib.machinery
import importlib.util
import os
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxms
from jaxms import problems
from jaxms._base.compat import compile_events
from jaxms._cli import options, report

_CACHE_BYTES = 500 * 10**6


def main(argv: list[str] | None = None) -> int:
    """Exit with 0 for an answer, 1 for none, 2 for a mistake, and 130 after Ctrl-C."""
    users_file = None
    try:
        flags = options.parse(argv)
        if flags.command == "list":
            print(report.problem_list())
            return 0
        if ":" in flags.problem or flags.problem.endswith(".py"):
            users_file = _find_file(flags.problem)
        return _solve(flags, users_file)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as in `jaxms list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, ImportError) as error:
        frames = traceback.extract_tb(error.__traceback__)
        if any(frame.filename == str(users_file) for frame in frames):
            raise
        message = str(error).replace("wrap it in jaxms.blackbox", "pass --blackbox")
        print(f"jaxms: error: {' '.join(message.split())}", file=sys.stderr)
        return 2


def _solve(flags: argparse.Namespace, users_file: Path | None) -> int:
    method = options.method(flags)
    bounds: Any = None if flags.bounds is None else options.bounds(flags.bounds)
    x0 = None if flags.x0 is None else options.numbers("--x0", flags.x0.split(","))
    _check_outputs(flags, users_file)
    figure = flags.plot and report.figure_for(flags.plot)
    # The user's file may make arrays as it is imported.
    jax.config.update("jax_enable_x64", flags.precision == "float64")
    if not flags.no_cache:
        _keep_compiled_code()

    # Whatever the user's code prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr if flags.json else sys.stdout):
        constraints: Any = ()
        minimum = None
        if users_file is None:
            problem = problems.get(flags.problem)
            fun, constraints = problem.fun, problem.constraints
            if bounds is None:
                bounds, minimum = problem.bounds, None if flags.least_squares else problem.minimum
        elif bounds is None and x0 is None:
            raise ValueError("Your own function needs its box, as in --bounds=-5:5,0:10, or --x0.")
        else:
            fun = _load_function(users_file, flags.problem.rpartition(":")[2])
        fun = jaxms.blackbox(fun) if flags.blackbox else fun

        solve = jaxms.least_squares if flags.least_squares else jaxms.minimize
        passed = ("rng", "max_evals", "max_time", "target", "checkpoint")
        given = {name: getattr(flags, name) for name in passed}
        given["dtype"] = "float32" if flags.precision == "float32" else None
        started = time.time()
        with compile_events() as events:
            try:
                result = solve(fun, bounds, x0=x0, method=method, constraints=constraints, **given)
            except KeyboardInterrupt as interrupt:
                if "result" not in vars(interrupt):
                    raise
                result = vars(interrupt)["result"]
        spans = [(start, end) for _, start, end, _ in events]
        facts = report.facts(result, minimum, _covered(spans), time.time() - started)
    print(report.as_json(facts) if flags.json else report.as_text(facts), flush=True)

    if flags.save:
        result.save(flags.save)
    if figure:
        with contextlib.redirect_stdout(sys.stderr):
            report.draw(figure, result, None if flags.blackbox else fun)
        figure.savefig(flags.plot)
    no_answer = result.status.name in ("NO_FINITE_VALUE", "INFEASIBLE", "UNBOUNDED")
    return 130 if result.status == jaxms.Status.INTERRUPTED else int(no_answer)


def _find_file(problem: str) -> Path:
    path, colon, name = problem.rpartition(":")
    if not (colon and name.isidentifier()):
        raise ValueError(f"{problem} names no function. Write it as model.py:loss.")
    if not os.path.isfile(path):
        raise ValueError(f"There is no file {path}.")
    return Path(path).resolve()


def _load_function(path: Path, name: str) -> Callable[..., Any]:
    """Import the file under a name of its own, with its folder on the path as for a script."""
    loader = importlib.machinery.SourceFileLoader("_jaxms_model", str(path))
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(loader.name, loader))
    module.__file__, sys.modules[loader.name] = str(path), module
    sys.path.insert(0, str(path.parent))
    loader.exec_module(module)
    if not callable(getattr(module, name, None)):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == loader.name]
        raise ValueError(f"{path.name} has no function {name}. It has: {', '.join(own) or 'none'}.")
    return getattr(module, name)


def _check_outputs(flags: argparse.Namespace, users_file: Path | None) -> None:
    taken = {users_file: "your function"}
    for flag in ("checkpoint", "save", "plot"):
        if getattr(flags, flag) is not None:
            path = Path(getattr(flags, flag)).resolve()
            if path.is_dir() or not path.parent.is_dir():
                raise ValueError(f"--{flag}: {path} must be a file in a folder that exists.")
            if path in taken:
                raise ValueError(f"--{flag}: {path} is the file of {taken[path]}. Give another.")
            taken[path] = f"--{flag}"


def _keep_compiled_code() -> None:
    """A cache that the user has set up, or turned off, is left as it is."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxms")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # JAX's own limit on the size needs another package.
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += facts.st_size
            if total > _CACHE_BYTES:
                path.unlink()
    except OSError:  # with no cache the run is only slower
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of the spans' union, since they nest and overlap."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total
