"""`curve_fit` on a wave that was seen in sessions far apart."""

import warnings

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

import jaxms
from jaxms._api.curve import search

pytestmark = pytest.mark.filterwarnings("ignore:Other parameters fit")


def wave(t, height, frequency, phase, level):
    return height * np.sin(frequency * t + phase) + level


RANDOM = np.random.default_rng(0)
T = np.concatenate([start + np.sort(RANDOM.uniform(0, 10, 150)) for start in (0, 3137, 1e4)])
Y = wave(T, 1, 3.7, 0.4, 0.2) + 0.2 * RANDOM.normal(size=len(T))


@pytest.fixture(autouse=True)
def never_sure(monkeypatch):
    for module in (search, jaxms._api.curve.doubts):
        monkeypatch.setattr(module, "STRONG_EVIDENCE", np.inf)


def test_it_warns_of_miscounted_cycles_and_of_a_limit_that_comes_after_the_first_search():
    with pytest.warns(OptimizeWarning, match="miscounted"):
        first = jaxms.curve_fit(wave, T, Y, callback=lambda result: None).result
    with warnings.catch_warnings(action="ignore"):
        whole = jaxms.curve_fit(wave, T, Y).result
    for most in (first.nfev, first.nfev + 2000, whole.nfev - 300):
        with pytest.warns(OptimizeWarning, match="cut short"):
            cut = jaxms.curve_fit(wave, T, Y, max_evals=most).result
        assert cut.status == jaxms.Status.MAX_EVALS and cut.nfev <= most
    assert cut.fun == pytest.approx(whole.fun, rel=1e-3)


def test_an_interruption_leaves_a_fit_of_all_the_data(monkeypatch):
    def interrupted(fit):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "_within_errors", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxms.curve_fit(wave, T, Y)
    result = caught.value.result
    assert result.fun == pytest.approx(np.sum((wave(T, *result.x) - Y) ** 2))
    assert len(caught.value.__notes__) == 1


@pytest.mark.parametrize("count", [40, 6000])
def test_x_may_be_flags(count):
    flags = np.arange(count) % 2 == 0
    y = 2 + 3 * flags + np.random.default_rng(0).normal(size=count)
    popt, _ = jaxms.curve_fit(lambda x, step, level: level + step * x, flags, y)
    assert popt == pytest.approx(np.polyfit(1.0 * flags, y, 1), rel=1e-5)
