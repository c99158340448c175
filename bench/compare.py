"""The default call beside other global optimisers, each under one cap on calls and on time.

Finished runs are kept in out/compare.csv, and a second call goes on from there. Delete that file
when the code has changed.
"""

import time

import numpy as np
from matplotlib import pyplot
from tqdm import tqdm

import jaxms
from bench import common, peers, tables
from jaxms import problems

SUITES = {"the paper's 34": problems.PAPER, "the hard suite": problems.HARD}
OURS = {
    "Adaptive": jaxms.Adaptive(),
    "Multistart": jaxms.Multistart(jaxms.samplers.RBF(training="two_phase")),
}
PADDED = [common.Suite(names) for names in SUITES.values()]
MAX_CALLS, MAX_SECONDS = 10_000, 5


def run_ours(name, problem, seed):
    suite = PADDED[problem.name in problems.HARD]
    posed = suite.pose(problems.get(problem.name), problem.bounds)

    def solve(**options):
        options |= {"method": OURS[name], "max_evals": MAX_CALLS, "progress": False}
        return jaxms.minimize(*posed, rng=seed, compiled=True, **options)

    # This also compiles. It counts whole batches, so it is at most a few calls late.
    hit = solve(target=problem.target())
    start = time.perf_counter()
    result = solve(max_time=MAX_SECONDS)
    first_hit = hit.nfev if problem.solved(result.fun) else None
    return result.nfev, first_hit, time.perf_counter() - start


def run(solver, problem, seed):
    """Calls until it stopped, calls until the first hit or None, and seconds."""
    if solver in OURS:
        return run_ours(solver, problem, seed)
    outcome = peers.run_peer(solver, problem, seed, MAX_CALLS, MAX_SECONDS)
    return outcome.calls, outcome.first_hit, outcome.seconds


def report(journal, solvers, seeds):
    figure, axes = pyplot.subplots(1, 2, figsize=(12, 4.2), layout="constrained", sharey=True)
    rows, wins, budgets = (
        {solver: [solver] for solver in solvers},
        [],
        np.geomspace(10, MAX_CALLS, 200),
    )
    for ax, (title, names) in zip(axes, SUITES.items(), strict=True):
        medians = {}
        for solver in solvers:
            found = [[journal.get(solver, name, seed) for seed in range(seeds)] for name in names]
            calls, hits, seconds = (
                np.array([[float(row[field].replace("None", "inf")) for row in r] for r in found])
                for field in ("calls", "first_hit", "seconds")
            )
            medians[solver] = np.median(hits, axis=1), np.isfinite(hits).mean(axis=1)
            rows[solver] += [tables.rate(np.isfinite(hits)), calls.mean(), 1e3 * seconds.mean()]
            style = {"color": "black", "linewidth": 2.5} if solver == "Adaptive" else {}
            ax.plot(budgets, [(hits <= budget).mean() for budget in budgets], label=solver, **style)
        ax.set(title=title, xscale="log", xlabel="calls", ylim=(0, 1.01))
        own_hit, own_rate = medians.get("Adaptive", (0, 1))
        for solver, (hit, rate) in medians.items():
            surer = [name for name, more in zip(names, rate > own_rate, strict=True) if more]
            wins.append([title, solver, int((hit < own_hit).sum()), ", ".join(surer)])
    axes[0].set_ylabel("share of runs that have found the minimum")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(tables.OUT / "compare.png", dpi=80)
    header = ["solver", "the 34: success", "calls", "ms"]
    header += ["the hard 20: success", "their calls", "their ms"]
    tables.keep("compare", header, list(rows.values()))
    header = ["suite", "solver", "problems hit sooner than Adaptive", "solved more often"]
    tables.keep("compare-wins", header, wins)


def main():
    flags = common.parser(__doc__, seeds=5, parts=[*OURS, *peers.PEERS]).parse_args()
    common.keep_compiled_code()
    journal = common.Journal(
        "compare", ["solver", "problem", "seed"], ["calls", "first_hit", "seconds"]
    )
    names = [name for suite in SUITES.values() for name in suite]
    runs = [(s, name, seed) for name in names for s in flags.only for seed in range(flags.seeds)]
    for solver, name, seed in tqdm([key for key in runs if not journal.get(*key)], "runs"):
        journal.add(solver, name, seed, *run(solver, problems.get(name).moved(seed), seed))
    report(journal, flags.only, flags.seeds)


if __name__ == "__main__":
    main()
