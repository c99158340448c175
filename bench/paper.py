"""Tables 2 to 4 of Tsoulos, Tzallas and Tsalikakis (Signals 3(4), 857-874, 2022), run again.

The seeds of each cell are one vmapped batch. Finished cells are kept in out/paper.csv, and a
second call goes on from there.
"""

import functools

import jax
import numpy as np
from tqdm import tqdm

import jaxms
from bench import common, published, tables
from jaxms import problems, samplers
from jaxms.stopping import Variance

TABLES = [
    f"{sampler}/{n}" for n in (20, 50) for sampler in ("uniform", "rbf100", "rbf200", "rbf500")
]
SETTINGS = {
    "as-run": [*TABLES, "best500/20"],
    "as-printed": ["uniform/20", "rbf500/20", "best500/20"],
}


def method_for(schedule, setting, **network):
    """A setting is SAMPLER/N, where the sampler's name ends in its number of samples."""
    name, n = setting.split("/")
    n_starts, n_candidates, min_rounds = (1, 50 * int(n), 20)
    if schedule == "as-printed":
        n_starts, n_candidates, min_rounds = int(n), 10 * int(n), 3
    if name == "uniform":
        sampler = samplers.Uniform()
    elif name.startswith("best"):
        sampler = samplers.BestOfSamples(int(name[4:]))
    else:
        network = {"width": "shared", "training": "two_phase"} | network
        sampler = samplers.RBF(int(name[3:]), n_candidates=n_candidates, **network)
    return jaxms.Multistart(sampler, n_starts, stop=Variance(min_rounds))


SUITE = common.Suite(problems.PAPER)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _batch(method, fun, bounds, args, seeds):
    def one(seed):
        capacity = jaxms.Capacity(1, 1, 1)
        result = jaxms.minimize(fun, bounds, args, rng=seed, method=method, capacity=capacity)
        return result.nfev, result.fun

    return jax.vmap(one)(seeds)


def run_cell(method, name, seeds):
    """Mean calls, and how many seeds found the minimum, in the paper's own box."""
    problem = problems.get(name)
    calls, values = _batch(method, *SUITE.pose(problem, problem.bounds), np.arange(seeds))
    return float(np.mean(calls)), int(problem.solved(values).sum())


def run_cells(methods, names, seeds):
    """For each label, the calls and the solved seeds of each problem."""
    journal = common.Journal("paper", ["setting", "problem", "seeds"], ["mean_calls", "solved"])
    cells = [(label, name) for label in methods for name in names]
    for label, name in tqdm([cell for cell in cells if not journal.get(*cell, seeds)], "cells"):
        journal.add(label, name, seeds, *run_cell(methods[label], name, seeds))
    rows = {label: [journal.get(label, name, seeds) for name in names] for label in methods}
    return {
        label: np.array([(float(row["mean_calls"]), int(row["solved"])) for row in found]).T
        for label, found in rows.items()
    }


def summary(calls, solved, seeds):
    return [float(calls.sum()), tables.rate(np.arange(seeds) < solved[:, None])]


def main():
    flags = common.parser(__doc__, seeds=30, parts=SETTINGS)
    flags.add_argument("--problems", nargs="+", choices=problems.PAPER, default=problems.PAPER)
    flags.add_argument("--settings", nargs="+", help="such as uniform/20 rbf500/50 best200/20")
    flags = flags.parse_args()
    common.keep_compiled_code()
    methods = {
        f"{schedule} {setting}": method_for(schedule, setting)
        for schedule in flags.only
        for setting in flags.settings or SETTINGS[schedule]
    }
    by_problem, totals = [], []
    for label, (calls, solved) in run_cells(methods, flags.problems, flags.seeds).items():
        theirs = [published.cell(label.split()[1], name) for name in flags.problems]
        for name, *ours, paper in zip(
            flags.problems, calls, solved / flags.seeds, theirs, strict=True
        ):
            by_problem.append([label, name, *map(float, ours), *(paper or "--")])
        paper = [float(np.sum(theirs, 0)[0]), float(np.mean(theirs, 0)[1])] if theirs[0] else "--"
        totals.append([label, *summary(calls, solved, flags.seeds), *paper])
    columns = ["calls", "success", "paper's calls", "paper's success"]
    tables.keep("paper-by-problem", ["setting", "problem", *columns], by_problem)
    tables.keep("paper", ["setting", *columns], totals)


if __name__ == "__main__":
    main()
