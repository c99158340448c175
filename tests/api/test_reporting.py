"""Fits stated by name, and the figures that they report, against SciPy and the textbook."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxms

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 10, 50)
NOISE = np.random.default_rng(0).normal(size=50)


def decay(t, top, tau, base):
    return top * np.exp(-t / tau) + base


def line(t, slope, level):
    return slope * t + level


Y = decay(T, 4, 2, 0.5) + 0.05 * NOISE


def test_a_fixed_parameter_is_the_model_without_it():
    fit = jaxms.curve_fit(decay, T, Y, fixed={"base": 0.5}, method="lm")
    popt, pcov = optimize.curve_fit(lambda t, top, tau: decay(t, top, tau, 0.5), T, Y)
    assert_allclose(list(fit.values.values()), [*popt, 0.5], rtol=1e-6)
    assert_allclose(list(fit.errors.values()), [*np.diag(pcov) ** 0.5, 0], rtol=1e-4)
    assert fit.result.dof == 48 and "0.5, fixed" in str(fit.result)
    assert fit.table().fixed.tolist() == [False, False, True]


def test_bounds_by_name():
    fit = jaxms.curve_fit(decay, T, Y, bounds={"tau": (None, 1.5)})
    popt, _ = optimize.curve_fit(lambda t, top, base: decay(t, top, 1.5, base), T, Y)
    assert_allclose(fit[0], [popt[0], 1.5, popt[1]], rtol=1e-6)


@pytest.mark.parametrize("first", [3, 7])
def test_one_guess_says_which_peak_is_which(first):
    def peaks(t, a, at, b, bt):
        return a / (1 + (3 * (t - at)) ** 2) + b / (1 + (3 * (t - bt)) ** 2)

    y = peaks(T, 2, 3, 1, 7) + 0.02 * NOISE
    for p0 in ({"at": first + 0.2}, [None, first + 0.2, None, None]):
        found = jaxms.curve_fit(peaks, T, y, p0).values
        assert_allclose([found["at"], found["bt"]], [first, 10 - first], atol=0.05)


def test_none_counts_the_parameters():
    popt, _ = jaxms.curve_fit(lambda t, *p: np.polyval(p, t), T, Y, [None] * 4)
    assert_allclose(popt, np.polyfit(T, Y, 3), rtol=1e-6)
    with pytest.raises(ValueError, match="have no names"):
        jaxms.curve_fit(lambda t, level, *p: level + t * np.polyval(p, t), T, Y, {"level": 1})


@pytest.mark.parametrize("call", [jaxms.curve_fit, jaxms.curve_fit_many])
@pytest.mark.parametrize(
    "given, message",
    [
        ({"p0": {"Tau": 1}}, "'Tau'.*top, tau, base"),
        ({"bounds": {"t": (0, 1)}}, "'t'.*top, tau, base"),
        ({"fixed": {"offset": 0}}, "'offset'.*top, tau, base"),
        ({"bounds": {"tau": 2}}, "use fixed="),
        ({"fixed": {"tau": np.nan}}, "must be finite"),
    ],
)
def test_a_wrong_name_or_value_is_explained(call, given, message):
    with pytest.raises(ValueError, match=message):
        call(decay, T, Y, **given)


def test_a_stack_by_name():
    bases, taus = np.linspace(0, 1, 6).reshape(2, 3), np.linspace(1, 3, 6).reshape(2, 3)
    y = decay(T, 4, taus[..., None], bases[..., None]) + 0.05 * NOISE
    fit = jaxms.curve_fit_many(
        decay, T, y, {"tau": 2}, bounds={"top": (0, None)}, fixed={"base": bases}
    )
    popt, pcov = optimize.curve_fit(lambda t, *p: decay(t, *p, bases[1, 2]), T, y[1, 2], (4, 3))
    assert (fit.values["base"] == bases).all() and (fit.result.dof == 48).all()
    assert_allclose(fit.values["tau"][1, 2], popt[1], rtol=1e-3)
    assert_allclose(fit.errors["tau"][1, 2], pcov[1, 1] ** 0.5, rtol=1e-2)


def test_a_traced_fit_by_name():
    def lifetime(y, base):
        def model(t, top, tau, base):
            return top * jnp.exp(-t / tau) + base

        return jaxms.curve_fit(model, T, y, {"tau": 1}, fixed={"base": base}).values["tau"]

    popt, _ = optimize.curve_fit(lambda t, top, tau: decay(t, top, tau, 0.5), T, Y)
    assert_allclose(jax.jit(lifetime)(Y, 0.5), popt[1], rtol=1e-4)


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_line_has_the_textbooks_table_and_bands(origin):
    y, at = line(T, 2, 1) + 0.3 * NOISE, np.array([-3, 4, 15.0])
    fit, theirs = jaxms.curve_fit(line, T + origin, y), stats.linregress(T, y)
    t, slope = stats.t.ppf(0.95, 48), fit.table(0.9).loc["slope"]
    assert_allclose([slope.value, slope.error], [theirs.slope, theirs.stderr], rtol=1e-5)
    assert_allclose(slope.upper - slope.lower, 2 * t * theirs.stderr, rtol=1e-5)
    noise = np.sqrt(np.sum((line(T, *theirs[:2]) - y) ** 2) / 48)
    leverage = 1 / 50 + (at - T.mean()) ** 2 / np.sum((T - T.mean()) ** 2)
    for is_new in (False, True):
        curve, lower, upper = fit.predict(at + origin, 0.9, is_new)
        assert_allclose(curve, line(at, *theirs[:2]), atol=1e-4)
        assert_allclose(
            [upper - curve, curve - lower], [t * noise * (leverage + is_new) ** 0.5] * 2, rtol=3e-3
        )


def test_a_derived_value_has_its_correlations():
    popt, pcov = optimize.curve_fit(decay, T, Y)
    slopes = np.array([popt[1], popt[0], 0])
    fit = jaxms.curve_fit(decay, T, Y)
    for area in (lambda tau, top: top * tau, lambda **p: jnp.multiply(p["top"], p["tau"])):
        assert_allclose(fit.derive(area), [popt[:2].prod(), (slopes @ pcov @ slopes) ** 0.5], 1e-4)
    with pytest.raises(ValueError, match=r"'rate'.*top, tau, base"):
        fit.derive(lambda rate: rate)


def test_what_rests_on_an_open_parameter_has_no_error():
    with pytest.warns(optimize.OptimizeWarning, match="do not determine"):
        fit = jaxms.curve_fit(lambda t, a, b, level: (a + b) * t + level, T, Y)
    assert fit.derive(lambda a: 2 * a)[1] == np.inf
    assert_allclose(
        fit.derive(lambda level: level)[1], stats.linregress(T, Y).intercept_stderr, 1e-4
    )


def test_new_data_need_their_own_sigma():
    fit = jaxms.curve_fit(decay, T, Y, sigma=np.linspace(0.04, 0.06, 50), absolute_sigma=True)
    with pytest.raises(ValueError, match="give sigma="):
        fit.predict(T, new_data=True)
    own, new = (
        band.upper - band.curve
        for band in (fit.predict(T), fit.predict(T, new_data=True, sigma=0.1))
    )
    assert_allclose(new**2 - own**2, (1.959964 * 0.1) ** 2, rtol=1e-5)


def test_criteria_differ_as_the_likelihoods_do():
    counts = np.random.default_rng(1).poisson(decay(T, 80, 2, 5))
    cases = [
        (Y, {}, lambda r: stats.norm.logpdf(Y, r, np.sqrt(np.mean((Y - r) ** 2)))),
        (Y, {"sigma": 0.2, "absolute_sigma": True}, lambda r: stats.norm.logpdf(Y, r, 0.2)),
        (counts, {"noise": "poisson"}, lambda r: stats.poisson.logpmf(counts, r)),
    ]
    for y, options, log_chances in cases:
        held = jaxms.curve_fit(decay, T, y, fixed={"tau": 1.7}, **options)
        free = jaxms.curve_fit(decay, T, y, **options)
        gain = 2 * np.sum(log_chances(decay(T, *free[0])) - log_chances(decay(T, *held[0])))
        assert_allclose(
            [held.aic - free.aic, held.bic - free.bic], gain - np.array([2, np.log(50)])
        )


def test_compare_ranks_fits_of_the_same_data_only():
    fits = {"line": jaxms.curve_fit(line, T, Y), "decay": jaxms.curve_fit(decay, T, Y)}
    table = jaxms.compare(pickle.loads(pickle.dumps(fits)))
    assert table.index.tolist() == ["decay", "line"] and table.free.tolist() == [3, 2]
    assert_allclose(table.weight, [1, 0], atol=1e-9)
    for part, other in {
        "ydata": jaxms.curve_fit(decay, T[1:], Y[1:]),
        "sigma": jaxms.curve_fit(decay, T, Y, sigma=1 + T),
    }.items():
        with pytest.raises(ValueError, match=f"differ in their {part}"):
            jaxms.compare(fits | {"other": other})
    with pytest.raises(ValueError, match="robust loss"):
        jaxms.compare({"robust": jaxms.curve_fit(decay, T, Y, loss="huber")})
