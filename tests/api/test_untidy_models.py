"""`curve_fit` with models as people write them, against SciPy's from the truth."""

import math
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from zoo import DECAY, TIMES

import jaxms
from jaxms._fit import watchdog

pytestmark = pytest.mark.filterwarnings("error")
P0 = 2, 0.7


def decay(t, a, k):
    return a * np.exp(-k * t)


def in_jax(t, a, k):
    return a * jnp.exp(-k * t)


def assert_fits(fit, model=decay, t=TIMES, y=DECAY, p0=P0, rtol=1e-3):
    x, cov = optimize.curve_fit(model, t, y, p0)
    assert_allclose(fit[0], x, rtol=rtol / 10)
    assert_allclose(np.diag(fit[1]), np.diag(cov), rtol=10 * rtol)


def counted(model):
    def f(t, a, k):
        f.calls.append(np.shape(a))
        return model(t, a, k)

    f.calls = []
    return f


def scalar_only(t, a, k):
    return decay(t, float(a), float(k))


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_model_that_catches_its_own_errors(xp):
    def f(t, a, k):
        try:
            return a * xp.exp(-float(k) * t)
        except Exception:
            return xp.full(len(t), 1e10)

    assert_fits(jaxms.curve_fit(f, TIMES, DECAY, (1, 1)))


@pytest.mark.parametrize("wrap", [np.array, pd.Series, lambda t: {"t": t.copy()}])
def test_a_model_that_changes_x(wrap):
    def f(x, a, centre):
        x = x["t"] if isinstance(x, dict) else x
        x -= centre
        return a * np.exp(-(x**2))

    y, x = 2 * np.exp(-((TIMES - 1.5) ** 2)) + 0.01 * np.sin(99 * TIMES), wrap(TIMES)
    assert_fits(jaxms.curve_fit(f, x, y, (1, 1)), lambda t, *p: f(t.copy(), *p), y=y, p0=(2, 1.5))
    assert (np.asarray(x["t"] if isinstance(x, dict) else x) == TIMES).all()


def test_a_series_stays_a_series_and_is_still_broadcast():
    def f(x, a, k):
        assert type(x) is pd.Series and (x.index == np.arange(100, 140)).all()
        return a * np.exp(-k * (x.shift().fillna(0) + x.values) / x.std())

    x = pd.Series(TIMES, np.arange(100, 140))
    fit = jaxms.curve_fit(model := counted(f), x, DECAY)
    assert_fits(fit, f, x)
    assert len(model.calls) < fit.result.nfev / 4


@pytest.mark.parametrize(
    "f, x",
    [
        (in_jax, pd.Series(TIMES)),
        (lambda x, a, k: decay(x[:, None], a, k)[:, 0], pd.Series(TIMES)),
        (decay, pd.Series(TIMES, dtype="Float64")),
        (decay, jnp.asarray(TIMES)),
        (lambda x, a, k: in_jax(x.at[0].get() + x, a, k), jnp.asarray(TIMES)),
        (lambda x, a, k: decay(x[0] * x[1], a, k), (TIMES, 1)),
    ],
)
def test_other_kinds_of_x(f, x):
    assert_fits(jaxms.curve_fit(f, x, DECAY))


class OutOfRange(Exception):
    pass


def raises(*_):
    raise OutOfRange


@pytest.mark.parametrize(
    "outside", [raises, lambda *_: None, lambda t, *_: 1j + t, lambda *_: [1, 2]]
)
@pytest.mark.parametrize("p0", [P0, None])
def test_a_failed_point_fails_alone(outside, p0):
    def f(t, a, k):
        return decay(t, a, k) if 0.1 < k < 1.5 else outside(t, a, k)

    assert_fits(jaxms.curve_fit(f, TIMES, DECAY, p0))


def test_what_goes_wrong_at_p0_is_raised_as_it_is_but_no_start_is_assumed():
    def f(t, a, k):
        return decay(t, a, k) if a > k else raises()

    with pytest.raises(OutOfRange):
        jaxms.curve_fit(f, TIMES, DECAY, (1, 1))
    with pytest.raises(TypeError, match="not None"):
        jaxms.curve_fit(lambda t, a: None, TIMES, DECAY)
    assert_fits(jaxms.curve_fit(f, TIMES, DECAY))


def test_an_ode_is_solved_only_near_p0():
    def growth(t, rate, most):
        assert (0 < rate < 100 and most > 0.1) or seen.append((rate, most))
        slope = lambda _, n: rate * n * (1 - n / most)  # noqa: E731
        return integrate.solve_ivp(slope, (0, 4), [1.0], t_eval=t, rtol=1e-8, atol=1e-10).y[0]

    seen = []
    y = growth(TIMES, 2, 50) + 0.3 * np.sin(99 * TIMES)
    assert_fits(jaxms.curve_fit(growth, TIMES, y, (1.5, 40)), growth, y=y, p0=(2, 50))
    assert not seen


def test_a_p0_that_explains_nothing_does_not_hold_the_search():
    def peak(x, a, centre, width):
        return a * np.array([math.exp(-(((each - centre) / width) ** 2)) for each in x])

    x = 500 + 25 * TIMES
    y = peak(x, 3, 540, 8) + 0.02 * np.sin(99 * TIMES)
    assert_fits(jaxms.curve_fit(peak, x, y, (1, 1, 1)), peak, x, y, (3, 540, 8))


@pytest.mark.parametrize("xp", [np, jnp])
def test_an_object_that_caches_its_last_parameter(xp):
    class Cached:
        k = None

        def __call__(self, t, a, k):
            if k is not self.k:
                self.k, self.shape = k, xp.exp(-k * t)
            return a * self.shape

    assert_fits(jaxms.curve_fit(model := Cached(), TIMES, DECAY))
    assert not isinstance(model.k, jax.core.Tracer)


def test_fits_in_threads_leave_the_warning_filters_alone():
    def f(t, a, k):
        seen.add(len(warnings.filters))
        return decay(t, a, k)

    seen, before, fits = set(), list(warnings.filters), []

    def fit():
        fits.append(jaxms.curve_fit(f, TIMES, DECAY, P0, maxfev=5000))

    threads = [threading.Thread(target=fit) for _ in range(2)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert warnings.filters == before and seen == {len(before)}
    assert_allclose(fits[0][0], fits[1][0], rtol=0)


@pytest.mark.parametrize("model", [decay, scalar_only])
@pytest.mark.parametrize("maxfev", [16, 25, 40, 60, 200])
def test_maxfev_is_kept_and_what_scipy_fits_within_it_is_fitted(model, maxfev):
    with warnings.catch_warnings(record=True, action="always") as said:
        fit = jaxms.curve_fit(
            f := counted(model), TIMES, DECAY, P0, maxfev=maxfev, full_output=True
        )
    assert_fits(fit)
    assert fit[2]["nfev"] == len(f.calls) <= maxfev
    assert ["cut short" in str(w.message) for w in said] == [True] * (not fit.result.success)


def test_a_usual_maxfev_cripples_nothing():
    def waves(t, a, u, b, v):
        return a * np.sin(u * t) + b * np.cos(v * t)

    y = waves(TIMES, 1, 9, 2, 17) + 0.05 * np.sin(999 * TIMES**2)
    assert_fits(jaxms.curve_fit(waves, TIMES, y, maxfev=5000), waves, y=y, p0=(1, 9, 2, 17))


@pytest.mark.parametrize("model", [decay, scalar_only, in_jax])
def test_with_no_time_at_all_it_is_the_fit_from_p0_and_says_so(model):
    with pytest.warns(optimize.OptimizeWarning, match="cut short by max_time"):
        assert_fits(jaxms.curve_fit(model, TIMES, DECAY, P0, max_time=1e-9))


def test_a_numpy_model_and_a_second_jax_fit_compile_nothing(compilations):
    jaxms.curve_fit(in_jax, TIMES, DECAY, P0)
    with compilations() as names:
        assert_fits(jaxms.curve_fit(in_jax, 2 * TIMES, 3 * DECAY, (1, 1)), t=2 * TIMES, y=3 * DECAY)
        for model in (decay, scalar_only):
            assert_fits(jaxms.curve_fit(model, TIMES[:31], DECAY[:31]), t=TIMES[:31], y=DECAY[:31])
    assert not names


def test_broadcasting_is_used_only_where_it_gives_the_same_numbers():
    def normalised(t, a, k):
        return a * np.exp(-k * t) / np.exp(-k * t).mean()

    def wrong_only_near_the_answer(t, a, k):
        return decay(t, a, k) + 0.3 * ((np.ndim(k) > 0) & (abs(k - rate) < 0.01))

    rate = optimize.curve_fit(decay, TIMES, DECAY)[0][1]
    assert_fits(jaxms.curve_fit(normalised, TIMES, DECAY), normalised)
    assert_fits(jaxms.curve_fit(wrong_only_near_the_answer, TIMES, DECAY))
    for vectorized, most in ((None, 2), (True, 2), (False, 0)):
        assert_fits(jaxms.curve_fit(f := counted(decay), TIMES, DECAY, vectorized=vectorized))
        assert min(max(map(len, f.calls)), 2) == most
    with pytest.raises(TypeError, match="vectorized=True"):
        jaxms.curve_fit(scalar_only, TIMES, DECAY, vectorized=True)


def test_a_model_that_never_returns_is_broken_off(monkeypatch):
    def stuck_if_fast(t, a, k):
        while np.any(abs(k) > 3):
            pass
        return decay(t, a, k)

    monkeypatch.setattr(watchdog, "_PATIENCE", 1.0)
    monkeypatch.setattr(watchdog, "_TIMES_THE_FIRST", 0)  # a slow first call lengthens the wait
    with pytest.warns(optimize.OptimizeWarning, match="did not return"):
        assert_fits(jaxms.curve_fit(stuck_if_fast, TIMES, DECAY, P0))


def test_a_model_that_is_slow_once_on_the_way_from_p0_is_waited_for(monkeypatch):
    table = []

    def builds_a_table(t, a, k):
        if float(k) > 0.6 and not table:
            for _ in range(150):
                time.sleep(0.01)
            table.append(k)
        return decay(t, a, k)

    monkeypatch.setattr(watchdog, "_PATIENCE", 0.3)
    with warnings.catch_warnings(action="ignore", category=optimize.OptimizeWarning):
        assert_fits(jaxms.curve_fit(builds_a_table, TIMES, DECAY, (2, 0.5)))


def test_with_bounds_a_small_limit_is_not_refused():
    with pytest.warns(optimize.OptimizeWarning):
        assert_fits(jaxms.curve_fit(decay, TIMES, DECAY, (2, 0.5), bounds=(0, 10), max_nfev=20))
        popt, _ = jaxms.curve_fit(decay, TIMES, DECAY, (2, 0.5), bounds=(0, 10), maxfev=10)
    assert_allclose(popt, (2, 0.7), rtol=0.02)
    with pytest.raises(RuntimeError, match="maxfev = 4"):
        jaxms.curve_fit(decay, TIMES, DECAY, (2, 0.5), maxfev=4)


def test_x_that_cannot_be_copied_or_sorted():
    class OnDisk:
        def __array__(self, dtype=None, copy=None):
            return TIMES

        def __deepcopy__(self, _):
            raise TypeError("it is a file")

    assert_fits(jaxms.curve_fit(lambda x, a, k: decay(np.asarray(x), a, k), OnDisk(), DECAY))
    assert_fits(jaxms.curve_fit(lambda x, a, k: decay(x["t"], a, k), {"t": TIMES, 0: 1}, DECAY))


def test_the_residuals_of_plain_arithmetic_can_be_differentiated():
    fit = jaxms.curve_fit(lambda t, a, b: a / (1 + b * t), TIMES, DECAY)
    assert_allclose(jax.jacfwd(fit.residuals)(fit[0])[:, 0], 1 / (1 + fit[0][1] * TIMES))
