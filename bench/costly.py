"""Costly objectives: 30 calls a variable and no gradients, beside three peers.

The problems are BBOB's 24 functions in 3 and 8 variables, and six classics. A run's score is the
share of 21 targets from 1e2 to 1e-2 above the minimum that it reaches.
"""

import functools
import sys
import time
import types
import warnings

import jax
import numpy as np
from scipy import optimize

import jaxms
from bench import common, tables
from jaxms import problems

CLASSICS = ("branin", "camel", "hartman3", "hartman6", "shekel10", "rosenbrock4")
# Instances below this were used in tuning.
FIRST_INSTANCE = 11
TARGETS = np.logspace(2, -2, 21)


class Spent(Exception):
    pass


def cases(instance):
    """The group, function, bounds and minimum of each problem."""
    import cocoex

    for n in (3, 8):
        for function in range(1, 25):
            problem = cocoex.BareProblem("bbob", function, n, instance)
            yield f"{n} variables", problem, np.tile([-5.0, 5.0], (n, 1)), problem.best_value()
    for name in CLASSICS:
        problem = problems.get(name).moved(instance)
        yield "classics", jax.jit(problem.fun), np.array(problem.bounds), problem.minimum


def ours(method, fun, bounds, budget, seed):
    jaxms.minimize(
        jaxms.blackbox(fun), bounds, method=method, max_evals=budget, rng=seed, progress=False
    )


def uniform(fun, bounds, budget, seed):
    for x in np.random.default_rng(seed).uniform(*bounds.T, (budget, len(bounds))):
        fun(x)


def cobyqa(fun, bounds, budget, seed):
    """From the middle of the box, as `Surrogate` starts, and then from uniform points."""
    random, start = np.random.default_rng(seed), bounds.mean(axis=1)
    while True:
        options = {"scale": True, "initial_tr_radius": 0.4, "final_tr_radius": 1e-5}
        optimize.minimize(fun, start, method="COBYQA", bounds=bounds, options=options)
        start = random.uniform(*bounds.T)


def tpe(fun, bounds, budget, seed):
    import optuna

    def objective(trial):
        return fun(np.array([trial.suggest_float(str(i), *pair) for i, pair in enumerate(bounds)]))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(objective, budget)


def dycors(fun, bounds, budget, seed):
    # pySOT needs pyDOE2, which imports a module that Python has dropped, and never uses it.
    sys.modules.setdefault("imp", types.ModuleType("imp"))
    from poap.controller import SerialController
    from pySOT import experimental_design, optimization_problems, strategy, surrogate

    np.random.seed(seed)
    problem, n = optimization_problems.Sphere(len(bounds)), len(bounds)
    problem.lb, problem.ub = bounds.T
    surface = surrogate.RBFInterpolant(
        n, *bounds.T, kernel=surrogate.CubicKernel(), tail=surrogate.LinearTail(n)
    )
    design = experimental_design.SymmetricLatinHypercube(n, 2 * (n + 1))
    controller = SerialController(fun)
    controller.strategy = strategy.DYCORSStrategy(
        budget, problem, design, surface, asynchronous=True
    )
    controller.run()


SOLVERS = {
    "Surrogate": functools.partial(ours, jaxms.Surrogate()),
    "COBYQA": cobyqa,
    "DYCORS": dycors,
    "TPE": tpe,
    "Adaptive": functools.partial(ours, jaxms.Adaptive()),
    "uniform": uniform,
}


def score(solver, fun, bounds, minimum, seed):
    budget, values = 30 * len(bounds), []

    def counted(x):
        if len(values) == budget:
            raise Spent
        values.append(float(fun(x)))
        return values[-1]

    try:
        with warnings.catch_warnings(action="ignore"):
            solver(counted, bounds, budget, seed)
    except Spent:
        pass
    return float(np.mean(min(values) - minimum <= TARGETS))


def scores(flags):
    rows = []
    for name in flags.solvers:
        found = {}
        for instance in range(FIRST_INSTANCE, FIRST_INSTANCE + flags.seeds):
            for group, *case in cases(instance):
                found.setdefault(group, []).append(score(SOLVERS[name], *case, instance))
        by_instance = np.hstack([np.reshape(group, (flags.seeds, -1)) for group in found.values()])
        means = [f"{np.mean(group):.2f}" for group in found.values()]
        rows.append([name, *means, tables.score(by_instance.T)])
        print(*map(tables.text_of, rows[-1]), flush=True)
    tables.keep("costly", ["solver", *found, "all"], rows)


def overhead(_):
    """The time of one `ask` and `tell`, at 300 points in 10 variables."""
    problem, times = problems.get("rastrigin10"), []
    study, fun = jaxms.AskTell(problem.bounds), jax.jit(problem.fun)
    for _ in range(320):
        began = time.perf_counter()
        x = study.ask()
        study.tell(x, fun(x[0]))
        times.append(1e3 * (time.perf_counter() - began))
    tables.keep(
        "costly-overhead",
        ["calls", "mean ms", "most"],
        [["281 to 320", np.mean(times[280:]), max(times[280:])]],
    )


PARTS = {part.__name__: part for part in (scores, overhead)}

if __name__ == "__main__":
    flags = common.parser(__doc__, seeds=3, parts=PARTS)
    flags.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    flags = flags.parse_args()
    common.keep_compiled_code()
    for name in flags.only:
        PARTS[name](flags)
