"""Models that scientists fit: the default call, beside SciPy from random starts at equal time.

A run is right when it ends within 0.01 of SciPy's local search from the truth. Work counts a call
with a derivative as 1, and a value alone as 0.1.
"""

import functools
import time

import jax
import numpy as np
from scipy import optimize

import jaxms
from bench import common, tables
from jaxms import problems

# Seeds below this were used in tuning.
FIRST_SEED = 100
FIVE = ("planets", "peaks", "mixture", "sinusoids", "process")


def solve(model, **options):
    call = jaxms.least_squares if model.is_fit else jaxms.minimize
    return call(model.fun, model.bounds, model.args, progress=False, compiled=True, **options)


def work(result):
    return result.njev + 0.1 * (result.nfev - result.njev)


@functools.cache
def _in_logarithms(fun, log):
    def at(z, *args):
        return fun(jax.numpy.where(np.array(log), jax.numpy.exp(z * np.array(log)), z), *args)

    return jax.jit(at), jax.jit(jax.jacfwd(at)), jax.jit(jax.value_and_grad(at))


class SciPy:
    """Local searches with exact derivatives, on the same log scales, and no walls for phases."""

    def __init__(self, model):
        bounds, self.model = model.bounds, model
        self.lower, self.upper, self.truth = (
            np.where(bounds.log, np.log(np.where(bounds.log, x, 1)), x)
            for x in (bounds.lower, bounds.upper, model.truth)
        )
        margin = np.where(bounds.periodic, np.inf, 0)
        self.walls = optimize.Bounds(self.lower - margin, self.upper + margin)
        self.value, self.jacobian, self.both = _in_logarithms(model.fun, tuple(bounds.log))
        if model.name == "signalling":  # it has a forward derivative only
            self.both = lambda z, *args: (self.value(z, *args), self.jacobian(z, *args))

    def search(self, start):
        args = self.model.args
        if self.model.is_fit:
            return (
                2
                * optimize.least_squares(
                    self.value, start, self.jacobian, self.walls, args=args
                ).cost
            )
        options = {"jac": True, "bounds": self.walls, "options": {"ftol": 1e-12}}
        return np.nan_to_num(optimize.minimize(self.both, start, args, **options).fun, nan=np.inf)

    def target(self):
        return self.search(self.truth) + 0.01

    def best_in(self, seconds, seed):
        random, end, best = np.random.default_rng(seed), time.perf_counter() + seconds, np.inf
        while time.perf_counter() < end:
            best = min(best, self.search(random.uniform(self.lower, self.upper)))
        return best


def measure(name, seeds, scipy=True, **options):
    """Rows of right, confirmations, work, seconds, and whether SciPy was right in that time."""
    solve(problems.model(name), max_evals=50, **options)  # compiles
    rows = []
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        model = problems.model(name, seed)
        peer, began = SciPy(model), time.perf_counter()
        result = solve(model, rng=seed, **options)
        seconds, target = time.perf_counter() - began, peer.target()
        theirs = scipy and peer.best_in(seconds, seed) <= target
        rows.append([result.fun <= target, result.confirmations, work(result), seconds, theirs])
    return np.array(rows, float)


def fits(seeds):
    found = {name: measure(name, seeds) for name in problems.MODELS if name != "signalling"}
    for name, rows in found.items():
        common.keep_evidence(f"model {name}", rows[:, 0], rows[:, 1])
    found["the five with many minima"] = np.concatenate([found[name] for name in FIVE])
    lines = [
        [name, tables.rate(rows[:, 0]), *rows[:, 2:].mean(axis=0)] for name, rows in found.items()
    ]
    tables.keep("models", ["model", "right", "work", "seconds", "SciPy right"], lines)


def pypesto_best(model, calls, seed):
    """pyPESTO's multistart with its default optimiser, for as many starts as the calls allow."""
    import pypesto
    import pypesto.optimize

    peer, values = SciPy(model), []

    def both(z):
        value, gradient = peer.both(z, *model.args)
        values.append(float(value))
        return values[-1], np.asarray(gradient)

    problem = pypesto.Problem(pypesto.Objective(both, grad=True), peer.lower, peer.upper)
    np.random.seed(seed)
    while len(values) < calls:
        pypesto.optimize.minimize(problem, n_starts=1, progress_bar=False)
    return np.nanmin(values[:calls])


def ode(seeds):
    rows = []
    for seed in range(FIRST_SEED, FIRST_SEED + min(seeds, 5)):
        model = problems.model("signalling", seed)
        target, result = SciPy(model).target(), solve(model, rng=seed, max_evals=3000)
        theirs = pypesto_best(model, result.njev, seed)
        gaps = (float(value - target + 0.01) for value in (result.fun, theirs))
        rows.append([seed, result.nfev, result.njev, result.confirmations, *gaps])
    header = ["seed", "calls", "with a gradient", "confirmations", "our gap", "pyPESTO's gap"]
    tables.keep("ode", header, rows)


def widths(seeds):
    rows = []
    for width in (4, 256):
        method, rounds = jaxms.Adaptive(np.inf, width), []
        for seed in range(FIRST_SEED, FIRST_SEED + min(seeds, 6)):
            model = problems.model("planets", seed)
            options = {"method": method, "target": SciPy(model).target(), "max_evals": 10**6}
            rounds.append(solve(model, rng=seed, **options).nit)
        rows.append([width, float(np.mean(rounds))])
    tables.keep("models-widths", ["searches a round", "rounds to find both planets"], rows)


PARTS = {part.__name__: part for part in (fits, ode, widths)}

if __name__ == "__main__":
    flags = common.parser(__doc__, seeds=20, parts=PARTS).parse_args()
    common.keep_compiled_code()
    for name in flags.only:
        PARTS[name](flags.seeds)
