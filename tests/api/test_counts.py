"""`noise="poisson"`, against the likelihood as SciPy's simplex search maximises it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxms

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 12, 64)
# With the second, most late bins are empty, and the likeliest curve often ends at 0.
TRUTHS = (16, 2, 0.5), (25, 1.5, 0.02)


def decay(t, height, lifetime, dark, *, xp=np):
    return height * xp.exp(-t / lifetime) + dark


def deviance(p, y):
    mean = decay(T, *p)
    return np.inf if (mean <= 0).any() else 2 * np.sum(mean - y + special.xlogy(y, y / mean))


def likeliest(function, start):
    for _ in range(3):
        start = optimize.fmin(function, start, xtol=1e-8, ftol=1e-11, maxfun=5000, disp=False)
    return start


def counts(truth, shape=()):
    return np.random.default_rng(1).poisson(decay(T, *truth), (*shape, len(T)))


def fishers_covariance(p):
    slopes = optimize.approx_fprime(p, lambda p: decay(T, *p))
    return np.linalg.inv(slopes.T / decay(T, *p) @ slopes)


@pytest.mark.parametrize("truth", TRUTHS)
def test_one_curve_and_a_stack_reach_the_likeliest_parameters(truth):
    ys = counts(truth, (40,))
    many = jaxms.curve_fit_many(decay, T, ys, noise="poisson")
    for i, y in enumerate(ys[:6]):
        best = likeliest(functools.partial(deviance, y=y), truth)
        one = jaxms.curve_fit(decay, T, y, noise="poisson")
        assert_allclose([one[0], many[0][i]], [best] * 2, rtol=2e-3, atol=2e-4)
        assert_allclose([one.result.fun, many.result.fun[i]], deviance(best, y), atol=2e-3)
        assert_allclose(many[1][i], one[1], rtol=0.02)
        if best[2] > 0.1:
            assert_allclose(one[1], fishers_covariance(best), rtol=1e-3)


def test_intervals_end_where_the_likelihood_ratio_says():
    y = counts(TRUTHS[0])
    fit = jaxms.curve_fit(decay, T, y, noise="poisson")
    found = jaxms.confidence_intervals(fit.residuals, fit.result)
    for lifetime in (found.lower[1], found.upper[1]):

        def held(p, lifetime=lifetime):
            return deviance((p[0], lifetime, p[1]), y)

        rise = held(likeliest(held, fit[0][::2])) - fit.result.fun
        assert rise == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_counts_with_gaps_in_jax():
    y = np.where(np.arange(64) % 5 == 0, np.nan, counts(TRUTHS[0]))
    model = functools.partial(decay, xp=jnp)
    kept = np.isfinite(y)
    popt, pcov = jaxms.curve_fit(decay, T[kept], y[kept], noise="poisson")
    one = jaxms.curve_fit(model, T, y, noise="poisson", nan_policy="omit")
    for fit in (one, jaxms.curve_fit_many(model, T, y, noise="poisson")):
        assert_allclose(fit[0], popt, rtol=1e-3)
        assert_allclose(fit[1], pcov, rtol=0.01)


@pytest.mark.slow
def test_counts_under_a_trace_and_in_a_compiled_stack():
    ys, model = counts(TRUTHS[0], (3,)), functools.partial(decay, xp=jnp)
    popt, pcov = jaxms.curve_fit(decay, T, ys[2], noise="poisson")
    traced = jax.vmap(lambda y: jaxms.curve_fit(model, T, y, noise="poisson"))(ys)
    for fit in (traced, jaxms.curve_fit_many(model, T, ys, noise="poisson", compiled=True)):
        assert_allclose(fit[0][2], popt, rtol=1e-3)
        assert_allclose(fit[1][2], pcov, rtol=0.01)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"ydata": counts(TRUTHS[0]) - 1}, "negative in the rows"),
        ({"sigma": 1}, "Leave sigma out"),
        ({"loss": "cauchy"}, "Leave loss out"),
        ({"ydata": T + 1j}, "complex"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        jaxms.curve_fit(decay, T, **{"ydata": T, "noise": "poisson"} | options)
