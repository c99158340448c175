"""`curve_fit` on a wave that was seen in sessions far apart."""

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

import jaxms

pytestmark = pytest.mark.filterwarnings("ignore:Other parameters fit")


def wave(t, height, frequency, phase, level):
    return height * np.sin(frequency * t + phase) + level


RANDOM = np.random.default_rng(0)
T = np.concatenate([start + np.sort(RANDOM.uniform(0, 10, 150)) for start in (0, 3137, 1e4)])
Y = wave(T, 1, 3.7, 0.4, 0.2) + 0.2 * RANDOM.normal(size=len(T))


def test_the_cycles_in_the_gaps_are_counted():
    assert jaxms.curve_fit(wave, T, Y)[0][1] == pytest.approx(3.699999, abs=2e-6)


def test_and_in_a_stack_of_two_nights():
    random = np.random.default_rng(1)
    t = np.concatenate([start + np.sort(random.uniform(0, 10, 40)) for start in (0, 200)])
    truths = random.uniform([0.8, 3, -3, -1], [1.2, 4, 3, 1], (300, 4))
    noise = 0.2 * random.normal(size=(300, 80))
    fit = jaxms.curve_fit_many(wave, t, wave(t, *truths.T[..., None]) + noise)
    assert (fit.result.fun <= np.sum(noise**2, axis=1)).all()


def test_a_limit_holds_at_any_stage():
    whole = jaxms.curve_fit(wave, T, Y).result
    for most in (whole.nfev // 10, whole.nfev // 2, whole.nfev - 30):
        with pytest.warns(OptimizeWarning, match="cut short"):
            cut = jaxms.curve_fit(wave, T, Y, max_evals=most).result
        assert cut.status == jaxms.Status.MAX_EVALS and cut.nfev <= most
    assert cut.fun == pytest.approx(whole.fun, rel=1e-3)


def test_an_interruption_leaves_a_fit_of_all_the_data():
    def interrupted(result):
        raise KeyboardInterrupt

    t, y = np.tile(T, 10), np.tile(Y, 10)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxms.curve_fit(wave, t, y, callback=interrupted)
    result = caught.value.result
    assert result.fun == pytest.approx(np.sum((wave(t, *result.x) - y) ** 2))
    assert len(caught.value.__notes__) == 1


@pytest.mark.parametrize("count", [40, 6000])
def test_x_may_be_flags(count):
    flags = np.arange(count) % 2 == 0
    y = 2 + 3 * flags + np.random.default_rng(0).normal(size=count)
    popt, _ = jaxms.curve_fit(lambda x, step, level: level + step * x, flags, y)
    assert popt == pytest.approx(np.polyfit(1.0 * flags, y, 1), rel=1e-5)
