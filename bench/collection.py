"""SciPy's collection of global test functions, as black boxes with at most 20,000 calls.

They are in its source package, as the folder `benchmarks/benchmarks/go_benchmark_functions`.
They import `asv_runner`, which the `[bench]` extra installs.
"""

import importlib
import inspect
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np

import jaxms
from bench import common, tables

# As shares of a box's width: how near its middle an optimum is moved, and what is cut off one side.
_CENTRAL, _CUT = 0.05, (0.1, 0.3)


def problems_in(folder):
    folder = folder.resolve()
    sys.path.insert(0, str(folder.parents[1]))  # it imports from the package above it
    module = importlib.import_module(f"{folder.parent.name}.{folder.name}")
    kinds = dict(inspect.getmembers(module, inspect.isclass))
    del kinds["Benchmark"]
    found = {name: kind() for name, kind in kinds.items() if issubclass(kind, module.Benchmark)}
    return {name: problem for name, problem in found.items() if np.isfinite(problem.fglob)}


def moved(name, problem, seed):
    """Its box, with the optimum off the middle. A shifted box could hold a lower minimum."""
    low, high = np.array(problem.bounds, float).T
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    optimum = np.resize(np.array(problem.global_optimum[0], float), len(low))
    is_central = abs((optimum - low) / (high - low) - 0.5) < _CENTRAL
    cut = is_central * random.uniform(*_CUT, len(low)) * (high - low)
    is_low = random.uniform(size=len(low)) < 0.5
    return np.c_[low + cut * is_low, high - cut * ~is_low]


def run(name, problem, seed):
    """Whether it was solved, and the result."""
    np.random.seed(seed)  # some are noisy
    box, bounds = jaxms.blackbox(lambda x: float(problem.fun(x))), moved(name, problem, seed)
    with warnings.catch_warnings(action="ignore"):
        result = jaxms.minimize(box, bounds, rng=seed, max_evals=20_000, progress=False)
    return result.fun <= problem.fglob + 1e-4 * max(1, abs(problem.fglob)), result


def main():
    flags = common.parser(__doc__, seeds=3)
    flags.add_argument("folder", type=Path)
    flags = flags.parse_args()
    rows, missed = [], []
    for name, problem in problems_in(flags.folder).items():
        for seed in range(flags.seeds):
            solved, result = run(name, problem, seed)
            rows.append([solved, result.nfev, result.confirmations])
            missed += [name] * (not solved)
    solved, calls, confirmations = np.transpose(rows)
    common.keep_evidence("SciPy's collection", solved, confirmations)
    always = [name for name in dict.fromkeys(missed) if missed.count(name) == flags.seeds]
    row = [len(rows), tables.rate(solved), calls.mean(), ", ".join(always)]
    tables.keep("collection", ["runs", "solved", "mean calls", "always missed"], [row])


if __name__ == "__main__":
    main()
