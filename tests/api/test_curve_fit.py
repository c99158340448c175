"""`curve_fit`, against SciPy's when that is started at the truth."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import DECAY, TIMES

import jaxms
from jaxms._base.compat import enable_x64

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
RANDOM = np.random.default_rng(0)
UNEVEN = np.sort(RANDOM.uniform(0, 10, 60))
NOISE = RANDOM.normal(size=60)
COVARIANCE = 1e-3 * 0.5 ** np.abs(np.arange(40) - np.arange(40)[:, None])


def in_numpy(t, height, rate):
    return height * np.exp(-rate * t)


def in_jax(t, height, rate):
    return height * jnp.exp(-rate * t)


def assert_as_scipy(fit, t=TIMES, y=DECAY, **options):
    x, cov = optimize.curve_fit(in_numpy, t, y, (2, 0.7), **options)
    assert_allclose(fit[0], x, rtol=1e-5)
    assert_allclose(fit[1], cov, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.02, "absolute_sigma": True},
        {"sigma": 0.01 + TIMES / 100, "method": "lm"},
        {"bounds": (0, [9, 1]), "maxfev": 300, "ftol": 1e-12},
        {"sigma": COVARIANCE, "absolute_sigma": True},
    ],
)
@pytest.mark.parametrize("model", [in_numpy, in_jax])
def test_it_matches_scipy_in_float64_whatever_jaxs_setting(model, options):
    with enable_x64(False):
        fit = jaxms.curve_fit(model, list(TIMES), pd.Series(DECAY), **options)
        assert jnp.ones(1).dtype == np.float32
    assert fit[0].dtype == np.float64 and fit.result.names == ["height", "rate"]
    assert_as_scipy(fit, **options)


def test_it_finds_what_scipy_misses():
    def wave(t, height, frequency):
        return height * np.sin(frequency * t)

    y = wave(UNEVEN, 2, 7.3) + 0.2 * NOISE
    assert abs(optimize.curve_fit(wave, UNEVEN, y)[0][1] - 7.3) > 1
    popt, _ = jaxms.curve_fit(wave, UNEVEN, y)
    assert_allclose(np.abs(popt), optimize.curve_fit(wave, UNEVEN, y, (2, 7.3))[0], rtol=1e-5)


def test_of_equal_fits_it_takes_the_nearest_and_warns_of_real_rivals():
    def peak(t, centre, width):
        return np.exp(-(((t - centre) / width) ** 2))

    y = peak(UNEVEN, 6, 0.8) + 0.02 * NOISE
    assert (
        jaxms.curve_fit(peak, UNEVEN, y)[0][1] > 0 > jaxms.curve_fit(peak, UNEVEN, y, (1, -1))[0][1]
    )
    t = np.arange(30.0)
    with pytest.warns(optimize.OptimizeWarning, match="fit about as well"):
        popt, _ = jaxms.curve_fit(
            lambda t, a, w: a * np.cos(w * t), t, np.cos(2.2 * t) + 0.05 * NOISE[:30], bounds=(0, 6)
        )
    assert min(abs(popt[1] - 2.2), abs(popt[1] + 2.2 - 2 * np.pi)) < 0.01


def test_gaps_are_left_out():
    holed, even = np.where(np.arange(40) % 2, np.nan, DECAY), slice(None, None, 2)
    for fit in (
        jaxms.curve_fit(in_numpy, TIMES, holed, nan_policy="omit", sigma=np.ones(40)),
        jaxms.curve_fit(in_numpy, TIMES, np.ma.masked_invalid(holed)),
    ):
        assert_as_scipy(fit, TIMES[even], DECAY[even])


def test_several_variables_a_table_a_jacobian_and_full_output():
    def slopes(x, a, k):
        return np.c_[in_numpy(x[0] * x[1], 1, k), -x[0] * x[1] * in_numpy(x[0] * x[1], a, k)]

    x = TIMES / 2, np.full(40, 2)
    fit = jaxms.curve_fit(
        lambda x, a, k: in_numpy(x[0] * x[1], a, k), x, DECAY, jac=slopes, full_output=True
    )
    popt, _, info, message, code = fit
    assert_as_scipy(fit)
    assert_allclose(info["fvec"], in_numpy(TIMES, *popt) - DECAY, atol=1e-12)
    assert code == 1 and message == fit.result.message
    assert_as_scipy(
        jaxms.curve_fit(lambda d, a, k: in_jax(d["t"], a, k), pd.DataFrame({"t": TIMES}), DECAY)
    )
    assert pickle.loads(pickle.dumps(fit)).result.fun == fit.result.fun


def test_a_model_that_raises_outside_its_domain():
    assert_as_scipy(jaxms.curve_fit(lambda t, a, k: np.exp(math.log(a) - k * t), TIMES, DECAY))


def test_covariance_on_a_bound_and_where_there_is_none():
    popt, pcov = jaxms.curve_fit(in_numpy, TIMES, DECAY, bounds=(0, [9, 0.5]))
    x, cov = optimize.curve_fit(in_numpy, TIMES, DECAY, bounds=(0, [9, 0.5]))
    assert_allclose([popt, np.diag(pcov)], [x, np.diag(cov)], rtol=1e-3)
    with pytest.warns(optimize.OptimizeWarning, match="Covariance"):
        assert np.isinf(
            jaxms.curve_fit(lambda t, a, b: np.exp(-(a + b) * t), TIMES, DECAY)[1]
        ).all()


def test_under_vmap():
    popt, pcov = jax.vmap(lambda y: jaxms.curve_fit(in_jax, TIMES, y, bounds=(0, 9)))(
        np.stack([DECAY, 2 * DECAY])
    )
    assert_as_scipy((popt[0], pcov[0]))
    assert_allclose(popt[1] / popt[0], [2, 1], rtol=1e-6)


@pytest.mark.parametrize(
    "options, kind, message",
    [
        ({"f": lambda t: t}, ValueError, "number of fit parameters"),
        ({"ydata": np.where(TIMES > 3.9, np.nan, 1)}, ValueError, r"ydata .* rows \[39\]"),
        ({"ydata": []}, ValueError, "empty"),
        ({"sigma": [1, 2]}, ValueError, "shape"),
        ({"sigma": -COVARIANCE}, ValueError, "positive definite"),
        ({"method": "nelder"}, ValueError, "method"),
        ({"bounds": (0, 1), "p0": (2, 2)}, ValueError, "outside"),
        ({"loss": "l7"}, ValueError, "loss"),
        ({"max_fev": 3}, TypeError, "max_fev"),
        ({"f": lambda t, a: np.exp(a) * undefined}, NameError, "undefined"),  # noqa: F821
        ({"maxfev": 2}, RuntimeError, "Optimal parameters not found"),
    ],
)
def test_mistakes(options, kind, message):
    with pytest.raises(kind, match=message):
        jaxms.curve_fit(**{"f": in_numpy, "xdata": TIMES, "ydata": DECAY} | options)
