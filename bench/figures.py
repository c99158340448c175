"""The paper's Figures 1, 2, 3 and 6 from our own runs, and the other pictures in the docs."""

import warnings

import jax
import numpy as np
from matplotlib import pyplot
from scipy import optimize

import jaxms
from bench import common
from jaxms import plot, problems, rbf, samplers


def _history(name):
    problem, method = problems.get(name), jaxms.Multistart(samplers.Uniform(), 1, stop=None)
    return jaxms.minimize(problem.fun, problem.bounds, method=method).history


def rounds():
    figure, (first, second, third) = pyplot.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    history = _history("hansen")
    first.step(history.nit, history.fun, where="post")
    first.set(title="1: Hansen, one search a round", xlabel="round", ylabel="best value")

    # EXP8 has one minimum, so a whole search leaves no variance to draw.
    problem, method = problems.exp(8), jaxms.Multistart(samplers.Uniform(), 1, stop=None)
    short = jaxms.local.BFGS(max_steps=3)
    best = jaxms.minimize(problem.fun, problem.bounds, method=method, local=short).history.fun
    variance = np.array([np.var(best[: n + 1]) for n in range(len(best))])
    last_gain = np.maximum.accumulate(np.arange(len(best)) * (np.diff(best, prepend=np.inf) < 0))
    second.plot(history.nit, variance, label="variance")
    second.step(history.nit, variance[last_gain] / 2, where="post", label="threshold")
    second.set(title="2: EXP8, searches cut to three calls", xlabel="round")
    second.legend()

    x, unit = np.linspace(-4, 4, 200), rbf.Network(np.zeros((1, 1)), np.ones(1), np.ones(1))
    third.plot(x, rbf.predict(unit, x[:, None]))
    third.set(title="3: a Gaussian unit", xlabel="x", ylabel="exp(-x²)")
    return figure


def times():
    sizes, rows = (2, 8, 32), []
    for problem in map(problems.sinu, sizes):
        call = problem.fun, problem.bounds

        def run(sampler, call=call):
            method = jaxms.Multistart(sampler, max_rounds=20, stop=None)
            return common.best_seconds(lambda: jaxms.minimize(*call, method=method, compiled=True))[
                0
            ]

        # All that the sampler does in that run: its samples, one fit, and 20 rounds of candidates.
        whole = samplers.RBF(n_candidates=20 * 200, training="two_phase")
        sampling = common.best_seconds(lambda: jaxms.sample(*call, sampler=whole))[0]  # noqa: B023
        rows.append([run(samplers.Uniform()), run(samplers.RBF(training="two_phase")), sampling])
    uniform, network, sampling = 1e3 * np.transpose(rows)
    figure, (first, second) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    first.plot(sizes, uniform, "o-", label="uniform")
    first.plot(sizes, network, "s-", label="RBF")
    first.set(title="6: SINU, 20 rounds of 20 searches", xlabel="variables", ylabel="ms, compiled")
    first.legend()
    second.plot(sizes, 100 * sampling / network, "s-", color="C1")
    second.set(title="The RBF sampler's share", xlabel="variables", ylabel="% of the time")
    second.set_ylim(bottom=0)
    return figure


def network():
    problem, steps = problems.get("branin"), np.linspace(0, 1, 150)
    low, high = np.transpose(problem.bounds)
    grid = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    samples = np.random.default_rng(0).uniform(size=(500, 2))
    values = jax.vmap(lambda unit: problem.fun(low + unit * (high - low)))
    fitted = rbf.fit(samples, values(samples), training="two_phase")
    candidates = np.random.default_rng(1).uniform(size=(200, 2))
    starts = low + candidates[np.argsort(rbf.predict(fitted, candidates))[:20]] * (high - low)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    surfaces = {"Branin": values(grid), "10 units fitted to 500 samples": rbf.predict(fitted, grid)}
    x, y = (low + grid * (high - low)).T.reshape(2, 150, 150)
    for ax, (title, z) in zip(axes, surfaces.items(), strict=True):
        levels = np.linspace(0, 200, 21)
        filled = ax.contourf(x, y, z.reshape(x.shape), levels, cmap="Blues_r", extend="both")
        ax.plot(*starts.T, "o", color="tab:orange", markeredgecolor="white", label="starts")
        ax.set(title=title, xlabel="x[0]", ylabel="x[1]")
    figure.colorbar(filled, ax=axes)
    axes[1].legend()
    return figure


def plots():
    problem = problems.get("eggholder")
    # Of ten seeds, the run that gained in most rounds: its curve has the most to show.
    runs = [jaxms.minimize(problem.fun, problem.bounds, rng=seed) for seed in range(10)]
    result = max(runs, key=lambda run: len(np.unique(run.history.fun.round(3))))
    figure, axes = pyplot.subplot_mosaic("LLWC;LLMP", figsize=(14, 6), layout="constrained")
    plot.landscape(problem.fun, result, ax=axes["L"])
    plot.waterfall(result, axes["W"])
    plot.convergence(result, axes["C"])
    plot.minima(result, axes["M"])
    plot.profile(problem.fun, result, ax=axes["P"])
    return figure


def fit():
    """The README's example."""

    def ringing(t, height, decay, frequency):
        return height * np.exp(-decay * t) * np.sin(frequency * t)

    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 4, 60))
    y = ringing(t, 2, 0.5, 25) + 0.1 * random.normal(size=60)
    found, grid = jaxms.curve_fit(ringing, t, y), np.linspace(t[0], t[-1], 400)
    figure, ax = pyplot.subplots(figsize=(9, 4), layout="constrained")
    plot.fit(ringing, t, y, found, ax)
    ax.plot(
        grid, ringing(grid, *optimize.curve_fit(ringing, t, y)[0]), color="C3", label="SciPy's fit"
    )
    ax.legend(ncols=2)
    return figure


def maps():
    """The example in the guide to stacks."""

    def line(nm, background, height, centre, width):
        return background + height * np.exp(-0.5 * ((nm - centre) / width) ** 2)

    nm, random = np.linspace(500, 700, 100), np.random.default_rng(0)
    row, column = np.mgrid[-1:1:64j, -1:1:64j][..., None]
    height = np.where(row**2 + column**2 < 0.9, 30 + 10 * row, 0)
    image = line(nm, 10, height, 600 + 70 * column * row, 6 + 2 * column)
    image += random.normal(size=image.shape)
    image[20:23, 30:40] = np.nan
    with warnings.catch_warnings(action="ignore"):
        return plot.maps(jaxms.curve_fit_many(line, nm, image))[0].figure


PICTURES = {picture.__name__: picture for picture in (rounds, times, network, plots, fit, maps)}

if __name__ == "__main__":
    common.keep_compiled_code()
    common.PICTURES.mkdir(exist_ok=True)
    for name in common.parser(__doc__, parts=PICTURES).parse_args().only:
        PICTURES[name]().savefig(common.PICTURES / f"{name}.png", dpi=80)
