"""Other global optimisers, all run and counted in one way.

A call is one point evaluated: a value and a gradient asked for at the same point, one after the
other, count once. Each peer keeps its own defaults and stopping rule, gets exact gradients if it
can use them, and is never told the minimum.
"""

import importlib
import math
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxms.problems import Problem

MLSL_CALLS = 2600
LBFGSB_STARTS = 100
CMA_RESTARTS = 9

# What a peer imports only when it runs, so that the other peers work without it.
_EXTRA_PACKAGE = {"mlsl": "nlopt", "cma_es": "cma", "shgo": "scipy.stats"}


class Outcome(NamedTuple):
    """What one run of a peer achieved and what it cost."""

    best: float  # the lowest value inside the box; inf if there was none
    calls: int
    first_hit: int | None  # calls until the problem was first solved
    seconds: float
    capped: bool  # cut short by max_calls or max_seconds


class Capped(BaseException):
    """Ends a run. Not an Exception, which a peer might catch and carry on from."""


@cache
def _compiled(fun: Callable[..., Any], n: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def value_then_gradient(x: jax.Array) -> jax.Array:
        value, gradient = jax.value_and_grad(fun)(x)
        return jnp.append(value, gradient)  # one array to fetch instead of two

    functions = jax.jit(fun), jax.jit(value_then_gradient)
    for function in functions:
        function(np.zeros(n)).block_until_ready()
    return functions


class Objective:
    """The function and box as a peer sees them. It counts calls and enforces the caps."""

    def __init__(self, problem: Problem, max_calls: int | None) -> None:
        self.bounds = list(problem.bounds)
        self.low, self.high = np.array(problem.bounds).T.copy()
        self.max_calls = math.inf if max_calls is None else max_calls
        self.out_of_time = False
        self.calls = 0
        self.gains: list[tuple[int, float]] = []  # (calls, value) at each new best
        self.best = math.inf
        self._value, self._value_then_gradient = _compiled(problem.fun, problem.n)
        self._last_point = b""
        self._last_value = math.nan
        self._last_gradient: np.ndarray | None = None

    def value(self, x: np.ndarray) -> float:
        self._evaluate(x, with_gradient=False)
        return self._last_value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.value_and_gradient(x)[1]

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._evaluate(x, with_gradient=True)
        return self._last_value, np.array(self._last_gradient)

    def random_point(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.low, self.high, self.low.shape)

    def check_caps(self) -> None:
        if self.out_of_time or self.calls >= self.max_calls:
            raise Capped

    def _evaluate(self, x: np.ndarray, with_gradient: bool) -> None:
        x = np.asarray(x, dtype=float)
        point = x.tobytes()
        is_new = point != self._last_point
        if is_new:
            self.check_caps()
        if with_gradient and (is_new or self._last_gradient is None):
            both = np.asarray(self._value_then_gradient(x))
            self._last_value, self._last_gradient = float(both[0]), both[1:]
        elif is_new:
            self._last_value, self._last_gradient = float(np.asarray(self._value(x))), None
        if is_new:
            self._last_point = point
            self.calls += 1
            if self._last_value < self.best and np.all((self.low <= x) & (x <= self.high)):
                self.gains.append((self.calls, self._last_value))
                self.best = self._last_value


def _dual_annealing(objective: Objective, rng: np.random.Generator) -> None:
    # Passing any minimizer_kwargs drops SciPy's own, so its iteration limit is restated.
    options = {"maxiter": min(max(6 * len(objective.bounds), 100), 1000)}
    local = {
        "method": "L-BFGS-B",
        "jac": objective.gradient,
        "bounds": objective.bounds,
        "options": options,
    }
    optimize.dual_annealing(objective.value, objective.bounds, minimizer_kwargs=local, rng=rng)


def _differential_evolution(objective: Objective, rng: np.random.Generator) -> None:
    # The built-in polish is this same search, but by finite differences.
    found = optimize.differential_evolution(
        objective.value, objective.bounds, polish=False, rng=rng
    )
    _lbfgsb(objective, found.x)


def _basinhopping(objective: Objective, rng: np.random.Generator) -> None:
    local = {"method": "L-BFGS-B", "jac": True, "bounds": objective.bounds}
    start = objective.random_point(rng)
    optimize.basinhopping(objective.value_and_gradient, start, minimizer_kwargs=local, rng=rng)


def _shgo(objective: Objective, rng: np.random.Generator) -> None:
    local = {"method": "SLSQP", "jac": objective.gradient}
    optimize.shgo(objective.value, objective.bounds, minimizer_kwargs=local)


def _direct(objective: Objective, rng: np.random.Generator) -> None:
    optimize.direct(objective.value, objective.bounds)


def _lbfgsb(objective: Objective, start: np.ndarray) -> None:
    optimize.minimize(
        objective.value_and_gradient, start, method="L-BFGS-B", jac=True, bounds=objective.bounds
    )


def _lbfgsb_restarts(objective: Objective, rng: np.random.Generator) -> None:
    for _ in range(LBFGSB_STARTS):
        _lbfgsb(objective, objective.random_point(rng))


def _mlsl(objective: Objective, rng: np.random.Generator, calls: int = MLSL_CALLS) -> None:
    """MLSL has no stopping rule, so it is given a number of calls."""
    import nlopt

    def evaluate(x: np.ndarray, gradient: np.ndarray) -> float:
        if objective.calls >= calls:
            solver.force_stop()  # NLopt's own maxeval also counts a repeated point
            return objective.best
        if not gradient.size:
            return objective.value(x)
        value, gradient[:] = objective.value_and_gradient(x)
        return value

    nlopt.srand(int(rng.integers(2**31)))
    local = nlopt.opt(nlopt.LD_LBFGS, len(objective.bounds))
    local.set_ftol_rel(1e-9)
    local.set_xtol_rel(1e-7)
    solver = nlopt.opt(nlopt.G_MLSL, len(objective.bounds))
    solver.set_local_optimizer(local)
    solver.set_lower_bounds(objective.low)
    solver.set_upper_bounds(objective.high)
    solver.set_min_objective(evaluate)
    while objective.calls < calls:
        objective.check_caps()
        # One failed local search ends all of MLSL. Starting again spends the calls it is owed.
        with suppress(nlopt.ForcedStop, nlopt.RoundoffLimited, nlopt.runtime_error):
            solver.optimize(objective.random_point(rng))


def _cma_es(objective: Objective, rng: np.random.Generator) -> None:
    """IPOP: each restart doubles the population. It works in the unit cube, for one step size."""
    import cma

    low, high, n = objective.low, objective.high, len(objective.bounds)
    width = high - low
    options = {"bounds": [0, 1], "seed": int(rng.integers(1, 2**31)), "verbose": -9, "verb_log": 0}
    cma.fmin2(
        lambda unit: objective.value(np.minimum(low + unit * width, high)),
        lambda: rng.uniform(size=n),
        0.25,
        options,
        restarts=CMA_RESTARTS,
        incpopsize=2,
    )


PEERS: dict[str, Callable[..., None]] = {
    "dual_annealing": _dual_annealing,
    "differential_evolution": _differential_evolution,
    "basinhopping": _basinhopping,
    "shgo": _shgo,
    "direct": _direct,
    "lbfgsb_restarts": _lbfgsb_restarts,
    "mlsl": _mlsl,
    "cma_es": _cma_es,
}


@contextmanager
def _time_limit(objective: Objective, seconds: float | None) -> Iterator[None]:
    """Raise Capped from a timer, because shgo can go minutes without calling the objective."""
    if seconds is None or math.isinf(seconds):
        yield
        return
    running = True

    def interrupt(*_: object) -> None:
        objective.out_of_time = True
        if running:
            raise Capped

    report = sys.unraisablehook  # a lost Capped is raised again, so it is not worth a traceback
    sys.unraisablehook = lambda lost: None if lost.exc_type is Capped else report(lost)
    previous = signal.signal(signal.SIGALRM, interrupt)
    try:
        # It repeats, since an exception raised inside a finaliser or a bare `except` is lost.
        signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-6), 0.05)
        yield
    finally:
        running = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        sys.unraisablehook = report


def run_peer(
    name: str,
    problem: Problem,
    seed: int,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Outcome:
    """Run a peer until it stops by itself or meets a cap. Compiling is not timed.

    The problem is used as given, so move it first if that is wanted. `options` go to the peer:
    "mlsl" takes `calls`. A time limit needs the main thread of a Unix process.
    """
    if name not in PEERS:
        raise ValueError(f"There is no peer named {name!r}. Choose from: {', '.join(PEERS)}.")
    if problem.constraints:
        raise ValueError(f"The peers are given bounds only, and {problem.name} has constraints.")
    if jnp.result_type(float) != np.float64:
        raise RuntimeError("The peers' tolerances assume float64: turn jax_enable_x64 on.")
    objective = Objective(problem, max_calls)
    rng = np.random.default_rng(seed)
    capped = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name in _EXTRA_PACKAGE:
            importlib.import_module(_EXTRA_PACKAGE[name])  # before the clock starts
        start = time.perf_counter()
        try:
            with _time_limit(objective, max_seconds):
                PEERS[name](objective, rng, **options)
        except BaseException as error:
            if not _caused_by_cap(error):
                raise
            capped = True
        seconds = time.perf_counter() - start
    hits = (calls for calls, value in objective.gains if problem.solved(value))
    first_hit = None if problem.minimum is None else next(hits, None)
    return Outcome(objective.best, objective.calls, first_hit, seconds, capped)


def _caused_by_cap(error: BaseException | None) -> bool:
    # Compiled peers wrap what a callback raises in an error of their own.
    while error is not None and not isinstance(error, Capped):
        error = error.__cause__ or error.__context__
    return error is not None
