"""SciPy's collection of global test functions, as black boxes with at most 20,000 calls.

They are in its source package, as the folder `benchmarks/benchmarks/go_benchmark_functions`.
They import `asv_runner`, which the `[bench]` extra installs.
"""

import importlib
import inspect
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxms
from bench import common, tables


def main():
    flags = common.parser(__doc__, seeds=3)
    flags.add_argument("folder", type=Path)
    flags = flags.parse_args()
    common.keep_compiled_code()
    folder = flags.folder.resolve()
    sys.path.insert(0, str(folder.parents[1]))  # it imports from the package above it
    module, rows, missed = importlib.import_module(f"{folder.parent.name}.{folder.name}"), [], []
    for name, kind in inspect.getmembers(module, inspect.isclass):
        if not issubclass(kind, module.Benchmark) or kind is module.Benchmark:
            continue
        problem = kind()
        if not np.isfinite(problem.fglob):
            continue
        for seed in range(flags.seeds):
            np.random.seed(seed)  # some are noisy
            with warnings.catch_warnings(action="ignore"):
                box = jaxms.blackbox(lambda x, problem=problem: float(problem.fun(x)))
                result = jaxms.minimize(
                    box, problem.bounds, rng=seed, max_evals=20_000, progress=False
                )
            solved = result.fun <= problem.fglob + 1e-4 * max(1, abs(problem.fglob))
            rows.append([solved, result.nfev, result.confirmations])
            missed += [name] * (not solved)
    solved, calls, confirmations = np.transpose(rows)
    common.keep_evidence("SciPy's collection", solved, confirmations)
    always = [name for name in dict.fromkeys(missed) if missed.count(name) == flags.seeds]
    row = [len(rows), tables.rate(solved), calls.mean(), ", ".join(always)]
    tables.keep("collection", ["runs", "solved", "mean calls", "always missed"], [row])


if __name__ == "__main__":
    main()
