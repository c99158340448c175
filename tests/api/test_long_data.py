"""`curve_fit` on data so long that it searches a digest of them."""

import warnings

import numpy as np
import pytest
from curves import assert_as_scipy, line

import jaxms

pytestmark = pytest.mark.filterwarnings("error")


def test_long_data_are_searched_on_a_digest_that_keeps_a_narrow_line():
    def f(x, height, centre, width, floor):
        numbers.append(np.size(height) * len(x))
        return line(x, height, centre, width, floor)

    x, truth, numbers = np.linspace(400, 700, 100_000), (1, 612.34, 0.006, 3), []
    y = line(x, *truth) + 0.1 * np.random.default_rng(0).normal(size=len(x))
    fit = jaxms.curve_fit(f, x, y)
    assert_as_scipy(fit, line, x, y, truth)
    assert sum(numbers) < 500 * len(x) and len(fit.result.residuals) == len(x)


@pytest.mark.parametrize("height, frequency", [(0.1, 0.04), (0.8, 123.456), (3, 7.7)])
def test_faint_and_fast_waves_in_long_data(height, frequency):
    def wave(t, a, f, phase):
        return a * np.sin(2 * np.pi * f * t + phase)

    t = np.arange(40_000) / 1000
    y = wave(t, height, frequency, 1) + np.random.default_rng(0).normal(size=len(t))
    assert_as_scipy(jaxms.curve_fit(wave, t, y), wave, t, y, (height, frequency, 1))


def test_a_fast_wave_in_long_and_uneven_data():
    random = np.random.default_rng(4)
    x = np.sort(random.uniform(0, 100, 10_000))
    y = np.sin(130 * x + 1) + random.normal(size=len(x))
    popt, _ = jaxms.curve_fit(lambda x, a, w, phase: a * np.sin(w * x + phase), x, y)
    assert popt[1] == pytest.approx(130, abs=0.01)


@pytest.mark.parametrize(
    "t",
    [
        np.append(np.linspace(0, 100, 59_999), 1e3),
        np.append(np.linspace(0, 100, 59_999), 1e6),
        np.repeat(np.linspace(0, 100, 6000), 10),
        np.repeat([0.0, 1.0], 30_000),
        pytest.param(
            np.append(np.linspace(0, 50, 30_000), 1e6 + np.linspace(0, 50, 30_000)),
            marks=pytest.mark.slow,
        ),
        np.ravel(np.random.default_rng(2).uniform(0, 1000, (600, 1)) + 1e-5 * np.arange(10)),
    ],
    ids=["a far x", "a very far x", "repeats", "two values", "two sessions", "bursts"],
)
def test_a_wave_survives_gaps_and_repeats_in_x(t):
    def wave(t, height, frequency, phase, level):
        return height * np.sin(frequency * t + phase) + level

    noise = 0.3 * np.random.default_rng(0).normal(size=len(t))
    y = wave(t, 1, 37, 0.4, 0.2) + noise
    with warnings.catch_warnings(action="ignore"):  # the far x has aliases
        popt, _ = jaxms.curve_fit(wave, t, y)
    assert np.sum((wave(t, *popt) - y) ** 2) <= 1.001 * np.sum(noise**2)
