"""Constrained problems, and black boxes on COCO's BBOB suite."""

import math

import numpy as np

import jaxms
from bench import common
from jaxms import problems


def constrained(seeds):
    rows = []
    for problem in map(problems.get, problems.CONSTRAINED):
        rows.append([problem.name])
        for method in (jaxms.Adaptive(), jaxms.Multistart()):
            options = {"constraints": problem.constraints, "method": method}
            results = list(common.minimize_seeds(None, problem.name, seeds, **options))
            solved = [problem.solved(r.fun) and r.constr_violation <= 1e-6 for r in results]
            rows[-1] += [float(np.mean(solved)), float(np.mean([r.nfev for r in results]))]
    common.table("constrained", ["problem", "Adaptive", "calls", "Multistart", "calls"], rows)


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
    rows = [[f"f{i + 1}", float(share)] for i, share in enumerate(shares.mean(axis=1))]
    common.table("bbob", ["function", "targets reached"], [*rows, ["all", float(shares.mean())]])


PARTS = {part.__name__: part for part in (constrained, bbob)}

if __name__ == "__main__":
    flags = common.parser(__doc__, seeds=30, parts=PARTS).parse_args()
    common.keep_compiled_code()
    for name in flags.only:
        PARTS[name](flags.seeds)
