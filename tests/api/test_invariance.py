"""What must not change a fit: the origin of x, the units, and the company of other curves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxms

pytestmark = pytest.mark.filterwarnings("error")
# Each with the limits of its true parameters, for x from 0 to 10.
MODELS = {
    "line": (lambda x, a, b: a * x + b, [1, -5], [2, 5]),
    "peak on a slope": (
        lambda x, a, at, width, slope, level: a / (1 + ((x - at) / width) ** 2) + slope * x + level,
        [2, 3, 0.3, -0.2, 0],
        [5, 7, 1, 0.2, 3],
    ),
    "step": (
        lambda x, a, at, width, level: a * np.tanh((x - at) / width) + level,
        [1, 3, 0.3, 0],
        [3, 7, 1, 3],
    ),
    "wave": (
        lambda x, a, rate, phase, level: a * np.cos(rate * x + phase) + level,
        [1, 2, -3, 0],
        [3, 6, 3, 3],
    ),
    "delayed wave": (
        lambda x, a, period, at, level: a * np.sin(2 * np.pi * (x - at) / period) + level,
        [1, 1, 0, 0],
        [3, 3, 1, 3],
    ),
}


def drawn(name, seed, count=()):
    (model, lower, upper), random = MODELS[name], np.random.default_rng(seed)
    x = np.sort(random.uniform(0, 10, 90))
    truths = random.uniform(lower, upper, (*count, len(lower)))
    return model, x, model(x, *truths.T[..., None]) + 0.1 * random.normal(size=(*count, 90)), random


def curve_and_band(model, x, y):
    result = jaxms.curve_fit(model, x, y).result
    steps = 1e-4 * result.cov_root.T
    changes = [model(x, *result.x + step) - model(x, *result.x - step) for step in steps]
    return model(x, *result.x), np.linalg.norm(changes, axis=0) / 2e-4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MODELS)
def test_an_origin_and_units_leave_the_curve_and_its_band(name, seed):
    model, x, y, random = drawn(name, seed)
    curve, band = curve_and_band(model, x, y)
    origin, x_unit, y_unit = 10 ** random.uniform([2, -9, -12], [6, 9, 12])
    for moved, unit in ((x + origin, 1), (x * x_unit, y_unit), ((x + origin) * x_unit, y_unit)):
        other, other_band = np.divide(curve_and_band(model, moved, y * unit), unit)
        assert_allclose((other - curve) / band, 0, atol=0.02)
        assert_allclose(other_band, band, rtol=0.02)


@pytest.mark.parametrize("origin", [0, 1e5])
@pytest.mark.parametrize("name", MODELS)
def test_a_curve_has_one_fit_alone_and_in_a_stack(name, origin):
    model, x, ys, _ = drawn(name, 0, (50,))
    x = x + origin
    many = jaxms.curve_fit_many(model, x, ys).result
    for i in range(0, 50, 10):
        one = jaxms.curve_fit(model, x, ys[i]).result
        assert_allclose((many.x[i] - one.x) / one.stderr, 0, atol=0.05)
        assert_allclose(many.stderr[i], one.stderr, rtol=0.02)
