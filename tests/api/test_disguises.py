"""Parameters that are linear in disguise, where their signs and limits matter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxms

pytestmark = pytest.mark.filterwarnings("error")
X = np.linspace(0.1, 6, 50)
NOISE = 0.03 * np.random.default_rng(0).normal(size=50)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-10, 10)])
@pytest.mark.parametrize(
    "model",
    [lambda x, a, c: x / a + c, lambda x, a, c: a**3 * x + c, lambda x, a, c: a * abs(a) * x + c],
)
def test_an_odd_power_may_be_negative(model, bounds):
    y = model(X, -0.5, 0.2) + NOISE
    best = optimize.curve_fit(model, X, y, (-0.5, 0.2))[0]
    assert_allclose(jaxms.curve_fit(model, X, y, bounds=bounds)[0], best, rtol=1e-4)
    assert_allclose(jaxms.curve_fit_many(model, X, [y, y], bounds=bounds)[0], [best] * 2, rtol=0.01)


def test_an_even_power_keeps_to_the_side_that_its_limits_allow():
    def model(x, a, c):
        return a**2 * x + c

    y = model(X, -2, 1) + NOISE
    assert jaxms.curve_fit(model, X, y, bounds=([-5, -5], [1, 5]))[0][0] == pytest.approx(
        -2, abs=0.01
    )
    bounds = [np.array([-5, 0]), -5], [np.array([0, 5]), 5]
    assert_allclose(
        jaxms.curve_fit_many(model, X, [y, y], bounds=bounds)[0][:, 0], [-2, 2], atol=0.01
    )


def test_a_wave_whose_height_is_on_its_limit():
    def model(x, a, phase, c, *, xp=np):
        return a * xp.sin(0.6 * x + phase) + c

    def traced(y):
        return jaxms.curve_fit(lambda x, a, b, c: model(x, a, b, c, xp=jnp), X, y, bounds=bounds)[0]

    y, bounds = model(X, 2, 0.3, 1) + NOISE, ([0, -4, -5], [1.5, 4, 5])
    best = optimize.curve_fit(model, X, y, (1.4, 0.3, 1), bounds=bounds)[0]
    one = jaxms.curve_fit(model, X, y, bounds=bounds)
    many = jaxms.curve_fit_many(model, X, [y, y], bounds=bounds)
    assert_allclose([one[0], many[0][0], jax.jit(traced)(y)], [best] * 3, atol=3e-3)
