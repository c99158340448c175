"""Fits with constraints and no start. Each is checked by SciPy, on the model with the constraint
substituted into it."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxms

NM, SECONDS = np.linspace(500, 600, 120), np.linspace(0, 2e-8, 100)


def two_peaks(x, a, c, w, b, d, v):
    return a * np.exp(-0.5 * ((x - c) / w) ** 2) + b * np.exp(-0.5 * ((x - d) / v) ** 2)


def two_decays(t, a, fast, b, slow):
    return a * np.exp(-t / fast) + b * np.exp(-t / slow)


def noisy(curve, noise):
    return curve + noise * np.random.default_rng(0).normal(size=len(curve))


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_ratio_of_heights(loss):
    y = noisy(two_peaks(NM, 900, 556, 4, 480, 540, 5), 10)
    twice = jaxms.Constraint(lambda p: p[0] - 2 * p[3], 0, 0)
    found = jaxms.curve_fit(two_peaks, NM, y, constraints=twice, loss=loss, f_scale=20).result
    tied = optimize.least_squares(
        lambda p: two_peaks(NM, 2 * p[2], *p) - y, [556, 4, 480, 540, 5], loss=loss, f_scale=20
    )
    assert_allclose(found.fun, 2 * tied.cost, rtol=1e-6)
    assert_allclose(found.x[0], 2 * found.x[3], rtol=1e-7)


def test_lifetimes_that_must_lie_apart():
    y = noisy(two_decays(SECONDS, 3e3, 1e-9, 1e3, 6e-9), 10)
    apart = jaxms.Constraint(lambda p: p[3] / p[1], 7, None)
    found = jaxms.curve_fit(two_decays, SECONDS, y, constraints=apart).result
    tied = optimize.least_squares(
        lambda p: two_decays(SECONDS * 1e9, *p, 7 * p[1]) - y, [3e3, 1, 1e3]
    )
    assert_allclose(found.fun, 2 * tied.cost, rtol=1e-6)


def test_a_copy_that_is_feasible():
    def residuals(p, t, y):
        return p[0] * jnp.sin(2 * np.pi * p[1] * t + p[2]) + p[3] - y

    t = np.linspace(0, 1e-2, 200)
    y = noisy(2 * np.sin(2 * np.pi * 1200 * t + 0.4) + 1, 0.2)
    below = jaxms.Constraint(lambda p, *_: p[0] - p[3], None, 0.5)
    found = jaxms.least_squares(residuals, [(None, None)] * 4, (t, y), constraints=below)
    free = optimize.least_squares(
        lambda p: p[0] * np.sin(2 * np.pi * p[1] * t + p[2]) + p[3] - y, [2, 1200, 0.4, 1]
    )
    assert_allclose(found.fun, 2 * free.cost, rtol=1e-6)
    assert found.x[0] < 0


def test_a_constraint_that_is_idle_leaves_the_fit_confirmed():
    y = noisy(two_decays(SECONDS, 3e3, 1e-9, 1e3, 6e-9), 10)
    idle = jaxms.Constraint(lambda p: p[0] + p[2], 0, None)
    found = jaxms.curve_fit(two_decays, SECONDS, y, constraints=idle).result
    free = optimize.least_squares(lambda p: two_decays(SECONDS * 1e9, *p) - y, [3e3, 1, 1e3, 6])
    assert_allclose(found.fun, 2 * free.cost, rtol=1e-6)
    assert found.confirmations >= 3
