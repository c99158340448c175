"""The method for fits, with no start and no bounds, against SciPy's fit from the truth."""

import numpy as np
import pytest
from scipy import optimize

import jaxms
from bench.everyday import tuning
from jaxms._fit import search

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 10, 120)
NOISE = 0.05 * np.random.default_rng(5).normal(size=len(T))


@pytest.mark.parametrize("name", tuning.EXPERIMENTS)
def test_everyday_fits_come_back_as_the_numbers_that_made_them(name):
    model, x, truth, _ = experiment = tuning.EXPERIMENTS[name]
    y, sigma = experiment.measure(7)
    with np.errstate(all="ignore"):
        best, cov = optimize.curve_fit(model, x, y, truth, sigma)
    found = jaxms.curve_fit(model, x, y, sigma=sigma)[0]
    np.testing.assert_allclose((found - best) / np.sqrt(np.diag(cov)), 0, atol=0.05)


def test_the_survey_tells_linear_parameters_waves_and_phases(monkeypatch):
    def model(t, offset, a, b, period, phase, rate):
        return offset + a * b * np.exp(-rate * t) * np.sin(2 * np.pi * t / period + phase)

    seen, survey = [], search.survey

    def spy(*args):
        seen.append(survey(*args))
        return seen[-1]

    monkeypatch.setattr(search, "survey", spy)
    with pytest.warns(optimize.OptimizeWarning, match="do not determine a, b"):
        jaxms.curve_fit(model, T, model(T, 1, 2, 1, 0.7, 0.4, 0.1) + NOISE)
    found = seen[-1]
    # Each factor of a * b is linear, but not both together.
    assert found.is_solved[0] and found.is_solved[1:3].sum() == 1
    assert np.flatnonzero(found.is_wave).tolist() == np.flatnonzero(found.is_period).tolist() == [3]
    assert np.flatnonzero(found.turn).tolist() == [4]


def test_a_sweep_finds_one_period_among_thousands():
    def orbit(day, period, k, conjunction, drift):
        return drift - k * np.sin(2 * np.pi * (day - conjunction) / period)

    random = np.random.default_rng(0)
    day = 50_000 + np.sort(random.uniform(0, 3000, 150))
    y = orbit(day, 3.71, 50, 51_000.4, -3) + 8 * random.normal(size=len(day))
    period, k, *_ = jaxms.curve_fit(orbit, day, y)[0]
    assert period == pytest.approx(3.71, abs=1e-3) and k == pytest.approx(50, abs=4)


def two_peaks(t, h1, c1, w1, h2, c2, w2):
    return h1 * np.exp(-(((t - c1) / w1) ** 2)) + h2 * np.exp(-(((t - c2) / w2) ** 2))


def wave(t, height, frequency, phase):
    return height * np.sin(frequency * t + phase)


@pytest.mark.parametrize(
    "model, truth, p0",
    [
        (two_peaks, (2, 3, 0.5, 1, 7, 0.8), None),
        (two_peaks, (1, 7, -0.8, 2, 3, 0.5), (1, 8, -1, 1, 2, 1)),
        (wave, (2, 5, -2.5), None),
        (wave, (-2, 5, 13.2), (-1, 4, 13)),
    ],
)
def test_of_equal_fits_it_returns_the_natural_one_or_the_nearest_to_p0(model, truth, p0):
    found = jaxms.curve_fit(model, T, model(T, *truth) + NOISE, p0)[0]
    np.testing.assert_allclose(found, truth, rtol=0.05)


@pytest.mark.parametrize("vectorized", [None, False])
def test_data_with_no_noise(vectorized):
    truth = (2, 3, 0.5, 1, 7, 0.8)
    fit = jaxms.curve_fit(two_peaks, T, two_peaks(T, *truth), vectorized=vectorized)
    np.testing.assert_allclose(fit[0], truth, rtol=1e-7)
    assert fit.result.confirmations >= 3
    turned = jaxms.curve_fit(lambda t, a: np.sin(t + a), T, np.sin(T), 6.5, bounds=(-9, 9))
    np.testing.assert_allclose(turned[0], 2 * np.pi)


def test_adaptive_still_runs_on_a_fit_and_its_effort_counts():
    y = wave(T, 2, 5, 1) + NOISE
    fits = [jaxms.curve_fit(wave, T, y, method=jaxms.Adaptive(effort)) for effort in (1, 10)]
    np.testing.assert_allclose([fit[0] for fit in fits], [[2, 5, 1]] * 2, rtol=0.03)
    assert fits[1].result.nfev > 2 * fits[0].result.nfev
