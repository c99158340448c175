"""Would `Surrogate`'s surface be a better network for `Adaptive`?

Here it is fed with the points and gradients that the searches have seen, and chooses the starts
that the network would have. The figure is the calls to the first hit, capped at 6,000.
"""

import functools
import math
from unittest import mock

import jax
import numpy as np

import jaxms
from bench import common
from jaxms import problems
from jaxms._api.ask_tell import search_surface
from jaxms._drivers.host import Driver
from jaxms._methods.adaptive.allocation import Source
from jaxms._methods.surrogate import method as surrogate
from jaxms._methods.surrogate.model import Calls

SUITE = common.Suite(problems.HARD)
# A search's last steps all but repeat each other, so points nearer than this share are left out.
APART, MOST_ROWS = 0.01, 256


@functools.cache
def with_gradient(fun):
    return jax.jit(jax.value_and_grad(fun))


def first_hit(problem, seed, use_surface):
    fun, bounds, args = SUITE.pose(problem, problem.bounds)
    (lower, upper), n, seen = np.transpose(problem.bounds), problem.n, []
    random, update = np.random.default_rng(seed), Driver._update

    def recorded(x):
        value, gradient = map(np.asarray, with_gradient(fun)(x, *args))
        seen.append(((x[:n] - lower) / (upper - lower), value, gradient[:n] * (upper - lower)))
        return float(value), gradient

    def known():
        points, values, slopes = map(np.array, zip(*seen, strict=True))
        left, kept = np.argsort(values), []
        while len(left) and len(kept) < MOST_ROWS:
            kept.append(left[0])
            left = left[np.abs(points[left] - points[left[0]]).max(axis=1) > APART]
        points, values, slopes = points[kept], values[kept], slopes[kept]
        return Calls(points, values, values[:, None], slopes[:, None], False, np.zeros((2, 0)))

    def with_surface(driver, round):
        outer, round = update(driver, round)
        starts, chosen = np.array(outer.plan.jobs.starts), np.zeros((0, n))
        for i in np.flatnonzero(outer.method.source == Source.NETWORK):
            context = surrogate.Context(known(), chosen, 0.5, random, search_surface)
            chosen = np.vstack([chosen, surrogate._global_step(context)])
            starts[i, :n] = np.clip(lower + chosen[-1] * (upper - lower), lower, upper)
        plan = outer.plan._replace(jobs=outer.plan.jobs._replace(starts=starts))
        return outer._replace(plan=plan), round

    options = {"method": jaxms.Adaptive(math.inf), "target": problem.target(), "max_evals": 6000}
    with (
        mock.patch.object(Driver, "_update", with_surface if use_surface else update),
        mock.patch.object(surrogate, "_MOST_ROWS", MOST_ROWS),
        np.errstate(all="ignore"),
    ):
        return jaxms.minimize(jaxms.blackbox(recorded, jac=True), bounds, rng=seed, **options).nfev


if __name__ == "__main__":
    seeds = range(common.parser(__doc__, seeds=5).parse_args().seeds)
    common.keep_compiled_code()
    cases = list(map(problems.get, problems.HARD))
    calls = []
    for problem in cases:
        calls.append([[first_hit(problem, seed, use) for seed in seeds] for use in (False, True)])
        print(problem.name, *calls[-1], flush=True)
    calls = np.swapaxes(calls, 0, 1)
    ratios = calls[1].mean(axis=1) / calls[0].mean(axis=1)
    error = float(np.exp(np.log(ratios).std() / np.sqrt(len(ratios))))
    row = [*calls.mean(axis=(1, 2)), common.geometric_mean(ratios), error]
    common.table(
        "network", ["calls, network", "surface", "ratio", "standard error, as a factor"], [row]
    )
