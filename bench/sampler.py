"""The paper's future work: better training, training in parallel, and seeding another optimiser."""

import functools

import jax
import numpy as np
from scipy import optimize, stats

import jaxms
from bench import common, paper, peers, tables
from jaxms import problems, rbf, samplers

NETWORKS = [
    ("shared", "two_phase"),
    ("cluster", "two_phase"),
    ("shared", "gradient"),
    ("shared", "genetic"),
]


def _held_out_error(seeds, **options):
    """The median over problems and seeds of the RMS error, in standard deviations of the values."""
    errors = []
    for problem in map(problems.get, problems.PAPER):
        low, high = np.transpose(problem.bounds)
        unit = np.random.default_rng(0).uniform(size=(seeds * 1000, problem.n))
        values = np.asarray(jax.jit(jax.vmap(problem.fun))(low + unit * (high - low)))
        unit = np.pad(unit, ((0, 0), (0, 16 - problem.n if problem.n < 16 else 0)))
        for x, y in zip(np.split(unit, seeds), np.split(values, seeds), strict=True):
            miss = rbf.predict(rbf.fit(x[:500], y[:500], **options), x[500:]) - y[500:]
            errors.append(np.sqrt(np.mean(miss**2)) / np.std(y[500:]))
    fit = common.best_seconds(lambda: rbf.fit(x[:500], y[:500], **options))[0]
    return float(np.nanmedian(errors)), 1e3 * fit


def training(seeds):
    rows = []
    for width, kind in NETWORKS:
        method = paper.method_for("as-run", "rbf500/20", width=width, training=kind)
        label = "as-run rbf500/20" + ("" if (width, kind) == NETWORKS[0] else f" {width} {kind}")
        cells = paper.run_cells({label: method}, problems.PAPER, seeds)[label]
        error = _held_out_error(3, width=width, training=kind)
        rows.append([f"{kind}, {width} width", *error, *paper.summary(*cells, seeds)])
    header = ["training", "held-out error", "ms a fit", "calls", "success"]
    tables.keep("training", header, rows)


def score_a_million():
    problem, sampler = problems.get("griewank10"), samplers.RBF(n_candidates=10**6)
    print(
        common.best_seconds(lambda: jaxms.sample(problem.fun, problem.bounds, sampler=sampler))[0]
    )


def parallel(_):
    x = np.random.default_rng(0).uniform(size=(256, 500, 4))
    y = np.sin(5 * x).sum(axis=2)
    fit = functools.partial(rbf.fit, training="two_phase")
    batch = jax.jit(jax.vmap(fit))
    rows = [
        ["256 fits under vmap", common.best_seconds(lambda: batch(x, y))[0], ""],
        ["256 fits in a loop", common.best_seconds(lambda: list(map(fit, x, y)))[0], ""],
        ["a million candidates", *common.in_new_process("bench.sampler", "score_a_million()")],
    ]
    tables.keep("parallel", ["job", "seconds", "peak GB"], rows)


def _evolve(problem, seed, sampler, calls):
    """The best value of `differential_evolution`, with the sampler's calls taken from its own."""
    init = "latinhypercube"
    if sampler:
        posed = paper.SUITE.pose(problem, problem.bounds)
        # Enough points for the largest population of that padded size, of which the best are used.
        points = jaxms.sample(*posed[:2], 15 * len(posed[1]), posed[2], sampler=sampler, rng=seed)
        init, calls = points[: 15 * problem.n, : problem.n], calls - sampler.n_train
    objective = peers.Objective(problem, calls)
    try:
        options = {"init": init, "polish": False, "tol": 0, "rng": seed}
        optimize.differential_evolution(objective.value, problem.bounds, **options)
    except peers.Capped:
        pass
    return objective.best


def seeding(seeds):
    suite = [problem for problem in map(problems.get, problems.PAPER) if problem.n <= 10]
    starts = {
        "SciPy's own": None,
        "RBF": samplers.RBF(200, training="two_phase"),
        "best of samples": samplers.BestOfSamples(200),
    }
    rows, own = [], None
    for label, sampler in starts.items():
        best = np.array(
            [[_evolve(p, s, sampler, 1500) for s in range(min(seeds, 10))] for p in suite]
        )
        own = best if own is None else own
        solved = [problem.solved(values) for problem, values in zip(suite, best, strict=True)]
        differs = ~np.isclose(best, own, rtol=1e-4, atol=1e-4)
        wins, losses = int((differs & (best < own)).sum()), int((differs & (best > own)).sum())
        chance = stats.binomtest(wins, wins + losses).pvalue if sampler else ""
        rows.append([label, tables.rate(solved), wins, losses, chance])
    tables.keep("seeding", ["start", "success", "lower", "higher", "sign test p"], rows)


PARTS = {part.__name__: part for part in (training, parallel, seeding)}

if __name__ == "__main__":
    flags = common.parser(__doc__, seeds=30, parts=PARTS).parse_args()
    common.keep_compiled_code()
    for name in flags.only:
        PARTS[name](flags.seeds)
