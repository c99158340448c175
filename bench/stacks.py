"""`curve_fit_many` with no start and no bounds, beside a loop of SciPy's fits from the truth.

A curve is right if its chi-squared is within 0.1 of that loop's. Times are CPU seconds in a new
process, so they hold the first call.
"""

import functools
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxms
from bench import common, tables
from bench.stack_models import HELD_OUT, MORE_TUNING, TUNING

SUITES = {"six": TUNING, "more": MORE_TUNING, "held out": HELD_OUT}
CURVES = 20_000


def scipys_fits(model, x, y, starts):
    def one(curve, start):
        try:
            return optimize.curve_fit(model, x, curve, start)[0]
        except RuntimeError:
            return start

    with warnings.catch_warnings(action="ignore"):
        return np.array(list(map(one, y, starts)))


def timed(call):
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return call(), time.process_time() - began


def one_stack(suite, name, seed, in_jax):
    """SciPy does half of its loop before and half after, in case the machine's speed drifts."""
    model, x, _, noise = simulation = SUITES[suite][name]
    truth, y = simulation.draw(CURVES, seed)
    halves = [
        functools.partial(scipys_fits, model, x, y[h], truth[h])
        for h in np.split(np.arange(CURVES), 2)
    ]
    own = functools.partial(model, xp=jnp) if in_jax else model
    first, before = timed(halves[0])
    fit, ours = timed(lambda: jaxms.curve_fit_many(own, x, y, rng=seed, progress=False))
    second, after = timed(halves[1])
    found, best = (
        (((model(x, *p.T[..., None]) - y) / noise) ** 2).sum(axis=1)
        for p in (fit[0], np.concatenate([first, second]))
    )
    is_right = found <= best + 0.1
    print(is_right.mean(), np.sum(~is_right & fit.result.success), ours, (before + after) / ours)


def models(flags):
    for suite in flags.suites:
        found = {}
        for name in SUITES[suite]:
            call = f"one_stack({suite!r}, {name!r}, {flags.seed}, {flags.jax})"
            found[name] = common.in_new_process("bench.stacks", call)[:-1]
        right, unmarked, *times = np.transpose(list(found.values()))
        counts = dict.fromkeys(found, CURVES) | {"all": CURVES * len(found)}
        found["all"] = right.mean(), unmarked.sum(), *map(common.geometric_mean, times)
        rows = [
            [
                name,
                tables.share(right, counts[name]),
                tables.faults(unmarked),
                seconds,
                tables.speed_ratio(ratio),
            ]
            for name, (right, unmarked, seconds, ratio) in found.items()
        ]
        header = ["20,000 curves", "right", "wrong and not marked", "seconds", "x SciPy's speed"]
        tables.keep(f"stacks {suite}" + " in JAX" * flags.jax, header, rows)


def from_a_file(path):
    """Memory is the peak of what NumPy and Python allocate, less the results."""
    model, x, *_ = TUNING["peak"]
    y = np.load(path, mmap_mode="r")
    tracemalloc.start()
    fit, seconds = timed(lambda: jaxms.curve_fit_many(model, x, y, progress=False))
    results = sum(getattr(part, "nbytes", 0) for part in vars(fit.result).values())
    print(seconds, (tracemalloc.get_traced_memory()[1] - results) / 1e9)


def scale(flags):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "curves.npy"
        for count in (10**5, 10**6):
            np.save(path, TUNING["peak"].draw(count, flags.seed)[1].astype(np.float32))
            seconds, memory, _ = common.in_new_process(
                "bench.stacks", f"from_a_file({str(path)!r})"
            )
            rows.append([f"{count:,}", seconds, 1e6 * seconds / count, memory])
    header = [
        "curves of 100 points",
        "seconds",
        "microseconds a curve",
        "GB beyond data and results",
    ]
    tables.keep("stacks-scale", header, rows)


def lifetime(ns, height, tau, dark):
    return height * np.exp(-ns / tau) + dark


def counts(flags):
    """About 200 counts in 64 bins. The likeliest parameters are by SciPy's simplex search."""
    ns, random = np.linspace(0, 12, 64), np.random.default_rng(flags.seed)
    truth = random.uniform([14, 1.5, 0.3], [20, 2.3, 0.6], (CURVES, 3))
    y = random.poisson(lifetime(ns, *truth.T[..., None]))

    def cost(p, y):
        mean = lifetime(ns, *p)
        return np.sum(mean - special.xlogy(y, mean)) if (mean > 0).all() else np.inf

    def likeliest(y, p):
        for _ in range(2):
            p = optimize.fmin(cost, p, (y,), 1e-7, 1e-10, maxfun=5000, disp=False)
        return p

    best = np.array(list(map(likeliest, y[:300], truth)))
    with warnings.catch_warnings(action="ignore"):
        many = jaxms.curve_fit_many(lifetime, ns, y, noise="poisson")
        singly = [jaxms.curve_fit(lifetime, ns, own, noise="poisson") for own in y[:300]]
    rows = []
    for name, (popt, pcov) in {
        "curve_fit_many": many,
        "curve_fit": map(np.array, zip(*singly, strict=True)),
    }.items():
        gaps = abs(popt[: len(best)] / best - 1).max(axis=1)
        holds = abs(popt - truth[: len(popt)]) < 1.96 * pcov.diagonal(0, 1, 2) ** 0.5
        rows.append([name, len(popt), np.median(gaps), np.mean(gaps < 0.002), *holds.mean(axis=0)])
    header = ["call", "curves", "median gap to the likeliest", "within 0.2%"]
    tables.keep("stacks-counts", [*header, "95% errors hold: height", "tau", "dark"], rows)


PARTS = {part.__name__: part for part in (models, scale, counts)}

if __name__ == "__main__":
    flags = common.parser(__doc__, parts=PARTS)
    flags.add_argument("--seed", type=int, default=100, help="tuning used those below 100")
    flags.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    flags.add_argument("--jax", action="store_true", help="give jaxms each model in jax.numpy")
    flags = flags.parse_args()
    for name in flags.only:
        PARTS[name](flags)
