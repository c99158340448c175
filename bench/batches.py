"""Many fits at once, very large ones, and a costly objective on several cores."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxms
from bench import common, tables


def damped_sine(p, t):
    return p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t)


def peak_on_a_slope(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] + p[4] * t


# Each model's box, and the part of it that truths are drawn from.
CURVES = {
    damped_sine: ([(0, 3), (0, 2), (0, 20)], [(0.5, 2), (0.1, 1), (1, 19)]),
    peak_on_a_slope: (
        [(0, 5), (0, 4), (0.05, 2), (-2, 2), (-1, 1)],
        [(0.5, 2), (0.5, 3.5), (0.15, 0.6), (-1, 1), (-0.3, 0.3)],
    ),
}


def simulate(curve, count, points):
    """The residuals as a function of parameters and data, the truths, and the data."""
    t, random = np.linspace(0, 4, points), np.random.default_rng(1)
    truth = random.uniform(*np.transpose(CURVES[curve][1]), (count, len(CURVES[curve][1])))
    data = jax.vmap(curve, (0, None))(truth, t) + 0.05 * random.normal(size=(count, points))
    return jax.jit(lambda p, y: curve(p, t) - y), truth, np.asarray(data)


def batch_of(misfit, bounds, data):
    """The compiled batch, and the seconds that compiling took."""

    def fit(y):
        found = jaxms.least_squares(misfit, bounds, (y,))
        return found.fun, found.x, found.stderr, found.nfev

    began = time.perf_counter()
    return jax.jit(jax.vmap(fit)).lower(data).compile(), time.perf_counter() - began


def beside_scipy(curve):
    """A set is fitted if the result is as good as SciPy's from the truth."""
    bounds, (misfit, truth, data) = np.array(CURVES[curve][0], float), simulate(curve, 1000, 50)
    jacobian, random = jax.jit(jax.jacfwd(misfit)), np.random.default_rng(2)

    def scipys(y, starts):
        fits = (optimize.least_squares(misfit, x, jacobian, bounds.T, args=(y,)) for x in starts)
        return 2 * min(fit.cost for fit in fits)

    best = np.array([scipys(y, [p]) for y, p in zip(data, truth, strict=True)]) * (1 + 1e-6)
    batch, compiling = batch_of(misfit, bounds, data)
    ours, (fun, *_, calls) = common.best_seconds(lambda: batch(data))[0], batch(data)
    began = time.perf_counter()
    found = [scipys(y, random.uniform(*bounds.T, (5, len(bounds)))) for y in data[:100]]
    theirs = 10 * (time.perf_counter() - began)
    fitted = float(np.mean(np.asarray(fun) <= best)), float(np.mean(found <= best[:100]))
    return [fitted[0], float(calls.mean()), ours, compiling, fitted[1], theirs, theirs / ours]


def fits():
    header = ["1,000 fits", "fitted", "calls", "seconds", "to compile", "SciPy fitted"]
    rows = [[curve.__name__, *beside_scipy(curve)] for curve in CURVES]
    tables.keep("fits", [*header, "SciPy's seconds", "ratio"], rows)


def one_size(count, points):
    common.keep_compiled_code()
    misfit, _, data = simulate(damped_sine, count, points)
    bounds = CURVES[damped_sine][0]
    if count > 1:
        batch = batch_of(misfit, bounds, data)[0]
        print(common.seconds(lambda: batch(data)))
    else:
        jaxms.least_squares(misfit, bounds, (data[0],), max_evals=45)
        print(common.seconds(lambda: jaxms.least_squares(misfit, bounds, (data[0],))))


def scale():
    sizes = (10**4, 64), (10**5, 64), (1, 10**5), (1, 10**6)
    rows = [[*size, *common.in_new_process("bench.batches", f"one_size{size}")] for size in sizes]
    tables.keep("fits-scale", ["fits", "points", "seconds", "peak GB"], rows)


def on_cores(count, points, seeds):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    common.keep_compiled_code()
    t = np.linspace(0, 4, points)

    @jax.jit
    def fun(p):
        return jnp.mean((damped_sine(p, t) - damped_sine([1, 0.3, 7], t)) ** 2)

    def runs():
        return [
            jaxms.minimize(fun, CURVES[damped_sine][0], rng=seed, compiled=True)
            for seed in range(seeds)
        ]

    seconds = common.best_seconds(runs, 3)[0]
    print(1e6 * seconds / sum(result.nfev for result in runs()))


def cores():
    rows = []
    for points, seeds in ((8000, 10), (40_000, 4)):
        calls = (f"on_cores({count}, {points}, {seeds})" for count in (1, 2))
        one, two = (common.in_new_process("bench.batches", call)[0] for call in calls)
        rows.append([points, one, two, one / two])
    tables.keep("cores", ["points", "microseconds a call, one core", "two", "ratio"], rows)


def of_new_lengths(count):
    for points in range(100, 100 + count):
        t = np.linspace(0, 4, points)
        jaxms.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, 2 * np.exp(-0.7 * t) + t % 0.01)


def _seconds_to_tell(count):
    points, study = np.random.default_rng(0).uniform(size=(count, 3)), jaxms.AskTell([(0, 1)] * 3)
    return common.seconds(lambda: study.tell(points, (points**2).sum(axis=1)))


def growth():
    calls = (f"of_new_lengths({count})" for count in (100, 400))
    peaks = [common.in_new_process("bench.batches", call)[0] for call in calls]
    times = [min(_seconds_to_tell(count) for _ in range(3)) for count in (1000, 4000)]
    rows = [["seconds to tell 1,000 points", *times], ["peak GB of 100 fits", *peaks]]
    tables.keep("growth", ["figure", "so many", "four times as many"], rows)


PARTS = {part.__name__: part for part in (fits, scale, cores, growth)}

if __name__ == "__main__":
    for name in common.parser(__doc__, parts=PARTS).parse_args().only:
        PARTS[name]()
