"""The default method by itself: its suites, its parts, wider rounds, and a long run."""

import functools
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np

import jaxms
from bench import common, landscapes, models, tables
from jaxms import problems
from jaxms._base.compat import enable_x64
from jaxms._engine import ends
from jaxms._methods.adaptive import allocation, evidence, redraws, rounds
from jaxms._methods.adaptive.allocation import Source
from jaxms.local import _quasi_newton
from jaxms.problems import _hard

HARD = common.Suite(problems.HARD)


def _tones(x):
    """Three frequencies of known amplitudes, whose terms can trade roles."""
    t, amplitudes = np.random.default_rng(0).uniform(0, 10, (60, 1)), np.array([1, 0.8, 0.6])
    return jnp.mean(((jnp.sin(t * x) - np.sin(t * [2.1, 6.3, 4.4])) @ amplitudes) ** 2)


def measure(names, seeds, suite=None, tolerance=1e-4, **options):
    """By problem and seed: solved, calls, calls to the first hit, rounds and confirmations."""
    rows = []
    for problem in map(problems.get, names):
        rows.append([])
        for r in common.minimize_seeds(suite, problem.name, seeds, **options):
            hit = common.first_hit(r, problem.target(tolerance))
            rows[-1].append((problem.solved(r.fun, tolerance), r.nfev, hit, r.nit, r.confirmations))
    return np.moveaxis(np.array(rows, float), -1, 0)


def _least_reliable(solved, names):
    by_problem = sorted(zip(solved.mean(axis=1), names, strict=True))
    return ", ".join(f"{name} {rate:.2f}" for rate, name in by_problem[:3] if rate < 1)


def suites(seeds):
    rows = []

    def add(label, names, **options):
        solved, calls, hits, _, confirmations = measure(names, seeds, **options)
        if "float32" not in label and "effort 3" not in label:
            common.keep_evidence(label, solved, confirmations)
        costs = tables.cost(calls), calls.mean(axis=1).sum(), np.median(hits)
        rows.append([label, tables.rate(solved), *costs, _least_reliable(solved, names)])

    add("the paper's 34", problems.PAPER, suite=common.Suite(problems.PAPER))
    with enable_x64(False):
        single = {"suite": common.Suite(problems.PAPER), "tolerance": 1e-3, "dtype": np.float32}
        add("the same, float32", problems.PAPER, **single)
    for half, names in (("tuning", problems.HARD_TUNING), ("held out", problems.HARD_HELD_OUT)):
        add(f"hard, {half}", names, suite=HARD)
    add("hard, held out, effort 3", problems.HARD_HELD_OUT, suite=HARD, method=jaxms.Adaptive(3))
    solved = measure(["hansen"], 400)[0]
    rows.append(["hansen, 400 seeds", tables.rate(solved), "", "", "", ""])
    header = ["suite", "success", "mean calls", "in all", "median first hit", "least reliable"]
    tables.keep("adaptive", header, rows)


def drawn(seeds):
    """Problems that are drawn anew for each seed."""
    rows = []
    for half, kinds in (("tuning", landscapes.TUNING), ("held out", landscapes.HELD_OUT)):
        found = [[_drawn(kind, seed) for seed in range(seeds)] for kind in kinds.values()]
        solved, calls, confirmations = np.moveaxis(np.array(found, float), -1, 0)
        common.keep_evidence(f"drawn, {half}", solved, confirmations)
        label = f"{len(kinds)}, {half}"
        rows.append(
            [label, tables.rate(solved), tables.cost(calls), _least_reliable(solved, kinds)]
        )
    tables.keep("drawn", ["kinds", "success", "mean calls", "least reliable"], rows)


def _drawn(kind, seed):
    problem = kind(seed)
    result = jaxms.minimize(problem.fun, problem.bounds, rng=seed, compiled=True)
    return problem.solved(result.fun), result.nfev, result.confirmations


def _without(source):
    return allocation, {"_WEIGHTS": allocation._WEIGHTS * (np.arange(len(Source)) != source)}


# The constants that switch each part off.
PARTS_OF_THE_METHOD = {
    "nothing": (rounds, {}),
    **{s.name.lower().replace("_", " "): _without(s) for s in Source if s != Source.UNIFORM},
    "the network's choice among hops": (rounds, {"_CANDIDATES": 1}),
    "adapting the length of hops": (rounds, {"_LENGTHEN": 0.0, "_SHORTEN": 0.0}),
    "guessing terms from the limits": (redraws, {"_ANY_TERM": 1e9}),
    "learning each source's yield": (allocation, {"_PRIOR_REWARD": 1e6, "_PRIOR_COST": 1e6}),
    "ending searches that return": (ends, {"_HOME": 0.0}),
    "ending searches that are outclassed": (_quasi_newton, {"_NEARLY_THERE": 0.0}),
    "leaving a funnel": (evidence, {"_FUNNEL_PATIENCE": 1e9}),
}


@functools.cache
def _peaks(seed):
    """A model's misfit as a plain function, as a likelihood would be."""
    model = problems.model("peaks", models.FIRST_SEED + seed % 10)

    def misfit(x):
        return jnp.sum(model.fun(x, *model.args) ** 2)

    return misfit, model.bounds, models.SciPy(model).target()


def _posed(problem):
    return problem.fun, problem.bounds, problem.target()


def _widened(problem, factor):
    return problem.fun, factor * np.array(problem.bounds), problem.target()


# Shapes that the suites lack: for each seed, a function, its box, and the value to reach.
MORE_CASES = {
    "three tones": lambda seed: (_tones, [(0, 10)] * 3, 1e-4),
    "six peaks": _peaks,
    "13 atoms in a wide box": lambda seed: _widened(problems.get("potential13"), 5),
    "two funnels in 5 variables": lambda seed: _posed(_hard._funnel_pair(5, seed)),
}


def _ablated(part, seeds):
    """By problem: the share solved, the calls, and the calls a hit."""
    module, constants = PARTS_OF_THE_METHOD[part]
    vars(module).update(constants)
    common.keep_compiled_code()
    names, runs = problems.PAPER + problems.HARD, {}
    suite = common.Suite(names)
    for name in names:
        target = problems.get(name).target()
        runs[name] = [(r, target) for r in common.minimize_seeds(suite, name, seeds)]
    for name, case in MORE_CASES.items():
        runs[name] = [
            (jaxms.minimize(fun, bounds, rng=seed, progress=False, compiled=True), target)
            for seed, (fun, bounds, target) in enumerate(map(case, range(seeds)))
        ]
    found = {}
    for name, pairs in runs.items():
        solved = sum(r.fun <= target for r, target in pairs)
        spent = sum(min(common.first_hit(r, target), r.nfev) for r, target in pairs)
        found[name] = solved / seeds, np.mean([r.nfev for r, _ in pairs]), spent / max(solved, 1)
    return found


def ablation(seeds):
    """Each variant has a process of its own, since compiled code holds the constants."""
    parts, spawn = list(PARTS_OF_THE_METHOD), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn, max_tasks_per_child=1) as processes:
        found = list(processes.map(_ablated, parts, [seeds] * len(parts)))
    names, rows = list(found[0]), []
    figures = np.array([list(each.values()) for each in found])
    for part, own, ratios in zip(parts, figures, figures / figures[0], strict=True):
        worst = ratios[:, 2].argmax()
        loser = f"{names[worst]}, {ratios[worst, 2]:.1f}" if rows else ""
        means = (f"{common.geometric_mean(column):.2f}" for column in ratios.T[1:])
        rows.append([part, f"{own[:, 0].mean():.3f}", *means, loser])
    tables.keep("ablation", ["without", "success", "calls", "calls a hit", "hurt most"], rows)


def _himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def listing(seeds):
    """The share of a function's global minima that a run lists."""
    cases = {
        name: (*_posed(problems.get(name)), count)
        for name, count in {"camel": 2, "branin": 3, "hansen": 9}.items()
    }
    cases["Himmelblau's"] = _himmelblau, [(-5, 5)] * 2, 1e-4, 4
    rows = []
    for name, (fun, bounds, target, count) in cases.items():
        results = (jaxms.minimize(fun, bounds, rng=seed, progress=False) for seed in range(seeds))
        shares = [(r.funl <= target).sum() / count for r in results]
        rows.append([name, count, tables.score(shares)])
    tables.keep("listing", ["function", "global minima", "share listed"], rows)


def widths(seeds):
    rows = []
    for label, names in (("the paper's 34", problems.PAPER), ("hard", problems.HARD)):
        method, suite = jaxms.Adaptive(n_starts=256), common.Suite(names)
        solved, calls, _, nit, _ = measure(names, min(seeds, 10), suite, method=method)
        rows.append([label, tables.rate(solved), calls.mean(axis=1).sum(), nit.mean()])
    tables.keep("widths", ["256 searches a round", "success", "calls in all", "rounds"], rows)


def cluster(seeds):
    options = {"method": jaxms.Adaptive(math.inf), "target": -173.9284, "max_evals": 500_000}
    results = list(common.minimize_seeds(None, "potential38", seeds, **options))
    hits, calls = np.sum([(r.success, r.nfev) for r in results], axis=0)
    row = [seeds, hits, calls / max(hits, 1)]
    tables.keep("cluster", ["runs of 500,000 calls", "found", "calls a hit"], [row])


def wide_cluster(seeds):
    """Rounds to come within 1 of the minimum: the bottom of either funnel."""
    rows = []
    for width in (4, 256):
        options = {"method": jaxms.Adaptive(math.inf, width), "target": -172.9, "max_evals": 10**6}
        results = list(common.minimize_seeds(None, "potential38", min(seeds, 3), **options))
        rows.append([width, *np.mean([(r.success, r.nit) for r in results], axis=0)])
    tables.keep("cluster-widths", ["searches a round", "found", "mean rounds"], rows)


PARTS = {
    part.__name__: part
    for part in (suites, drawn, ablation, listing, widths, cluster, wide_cluster)
}

if __name__ == "__main__":
    flags = common.parser(__doc__, seeds=30, parts=PARTS).parse_args()
    common.keep_compiled_code()
    for name in flags.only:
        PARTS[name](flags.seeds)
