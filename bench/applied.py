"""Constrained problems, and black boxes on COCO's BBOB suite."""

import math

import numpy as np
from scipy import optimize

import jaxms
from bench import common, tables
from jaxms import problems

BBOB_KINDS = {
    "separable": slice(0, 5),
    "moderately conditioned": slice(5, 9),
    "ill conditioned": slice(9, 14),
    "many minima, with a trend": slice(14, 19),
    "many minima, with little trend": slice(19, 24),
    "all 24": slice(None),
}


def constrained(seeds):
    rows = []
    for problem in map(problems.get, problems.CONSTRAINED):
        rows.append([problem.name])
        for method in (jaxms.Adaptive(), jaxms.Multistart()):
            options = {"constraints": problem.constraints, "method": method}
            results = list(common.minimize_seeds(None, problem.name, seeds, **options))
            solved = [problem.solved(r.fun) and r.constr_violation <= 1e-6 for r in results]
            rows[-1] += [float(np.mean(solved)), float(np.mean([r.nfev for r in results]))]
    header = ["problem", "solved", "calls", "solved by Multistart", "its calls"]
    tables.keep("constrained", header, rows)


def _blend(seed):
    """Whether it found the price of `linprog`, and its calls."""
    random = np.random.default_rng(seed)
    price, content = random.uniform(0.25, 0.33, 12), random.uniform(0, 1, (3, 12))
    wanted = content @ random.uniform(0, 30, 12)
    recipe = jaxms.Constraint(lambda x: content @ x, wanted, wanted)
    cost = jaxms.blackbox(lambda x: price @ x)
    result = jaxms.minimize(cost, [(0, 100)] * 12, constraints=recipe, rng=seed)
    least = optimize.linprog(price, A_eq=content, b_eq=wanted, bounds=(0, 100)).fun
    return result.success and abs(result.fun / least - 1) < 1e-6, result.nfev


def blend(seeds):
    solved, calls = np.transpose([_blend(100 + seed) for seed in range(seeds)])
    row = [seeds, tables.rate(solved), tables.cost(calls)]
    tables.keep("blend", ["blends", "solved", "mean calls"], [row])


def bbob(_):
    """5 variables, instances 1 to 3, 5,000 calls: the share of 51 targets from 1e2 to 1e-8."""
    import cocoex

    shares = np.zeros((24, 3))
    for function, instance in np.ndindex(shares.shape):
        problem = cocoex.BareProblem("bbob", function + 1, 5, instance + 1)
        options = {"method": jaxms.Adaptive(math.inf), "max_evals": 5000, "rng": instance}
        result = jaxms.minimize(jaxms.blackbox(problem), [(-5, 5)] * 5, **options)
        gap = result.fun - problem.best_value()
        shares[function, instance] = np.mean(gap <= np.logspace(2, -8, 51))
    rows = [[kind, tables.score(shares[functions])] for kind, functions in BBOB_KINDS.items()]
    tables.keep("bbob", ["functions", "targets reached"], rows)


PARTS = {part.__name__: part for part in (constrained, blend, bbob)}

if __name__ == "__main__":
    flags = common.parser(__doc__, seeds=10, parts=PARTS).parse_args()
    common.keep_compiled_code()
    for name in flags.only:
        PARTS[name](flags.seeds)
