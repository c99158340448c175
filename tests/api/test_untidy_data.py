"""`curve_fit` with gaps, shapes and scales as data have them, against SciPy's from the truth."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from curves import GAPS, assert_as_scipy, decay, line, numpy_decay
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import DECAY, TIMES

import jaxms

pytestmark = pytest.mark.filterwarnings("error")
NOISE = np.random.default_rng(3).normal(size=400)
HOLED = np.where(GAPS, np.nan, DECAY)


def jax_decay(t, a, k):
    return decay(t, a, k, jnp)


def assert_fits_the_rest(fit, **options):
    assert_as_scipy(fit, numpy_decay, TIMES[~GAPS], DECAY[~GAPS], (2, 0.7), **options)


@pytest.mark.parametrize("nan_policy", [None, "omit"])
def test_the_model_gets_all_of_x(nan_policy):
    def blurred(t, a, k):
        return np.convolve(decay(t, a, k), np.ones(5) / 5)[: len(t)]

    y = blurred(TIMES, 10, 0.7) + 0.02 * NOISE[:40]
    given = np.where(GAPS, np.nan, y) if nan_policy else np.ma.array(y, mask=GAPS)
    fit = jaxms.curve_fit(blurred, TIMES, given, nan_policy=nan_policy)
    assert_as_scipy(fit, lambda t, *p: blurred(t, *p)[~GAPS], TIMES, y[~GAPS], (10, 0.7))


def test_nan_in_x_is_cut_out_for_a_model_that_it_would_spoil():
    def centred(t, a, k):
        return decay(t - t.mean(), a, k)

    x = np.where(GAPS, np.nan, TIMES)
    fit = jaxms.curve_fit(centred, x, DECAY, nan_policy="omit")
    assert_as_scipy(fit, centred, x, DECAY, (1, 1), nan_policy="omit")


WRONG = np.where(GAPS, 99, TIMES)
COLUMNS = np.ma.array(np.c_[np.ones(40), WRONG], mask=np.c_[0 * GAPS, GAPS])


@pytest.mark.parametrize(
    "time_of, x, shape",
    [
        (lambda x: x[:, 0] * x[:, 1], COLUMNS, (40,)),
        (lambda x: x[0] * x[1], COLUMNS.T, (40,)),
        (lambda x: x[0] * x[1], tuple(COLUMNS.T.reshape(2, 5, 8)), (5, 8)),
        (lambda x: (x[0] * x[1]).ravel(), tuple(COLUMNS.T.reshape(2, 5, 8)), (40,)),
        (lambda x: x["t"], {"t": COLUMNS[:, 1]}, (40,)),
    ],
)
def test_masks_in_x_of_several_columns(time_of, x, shape):
    assert_fits_the_rest(
        jaxms.curve_fit(lambda x, a, k: decay(time_of(x), a, k), x, DECAY.reshape(shape))
    )


def test_xdata_may_hold_an_empty_array():
    t = np.arange(9.0)
    x = {"t": t, "pulses": np.array([])}
    popt, _ = jaxms.curve_fit(lambda x, a, b: a * x["t"] + b + x["pulses"].sum(), x, 2 * t + 1)
    assert popt == pytest.approx([2, 1])


def test_only_the_columns_that_are_used_make_gaps():
    table = pd.DataFrame({"t": np.where(GAPS, np.nan, TIMES), "note": np.nan})
    assert_fits_the_rest(
        jaxms.curve_fit(lambda d, a, k: decay(d.t, a, k), table, DECAY, nan_policy="omit")
    )


def test_gaps_in_sigma_and_in_a_covariance():
    sigma = 0.01 + TIMES / 100
    for given in (np.ma.array(sigma * ~GAPS, mask=GAPS), np.where(GAPS, np.nan, sigma)):
        fit = jaxms.curve_fit(numpy_decay, TIMES, DECAY, sigma=given, nan_policy="omit")
        assert_fits_the_rest(fit, sigma=sigma[~GAPS])
    matrix = 1e-3 * 0.5 ** abs(np.arange(40) - np.arange(40)[:, None])
    fit = jaxms.curve_fit(numpy_decay, TIMES, HOLED, sigma=matrix, nan_policy="omit")
    assert_fits_the_rest(fit, sigma=matrix[~GAPS][:, ~GAPS])


def relaxation(w, r, tau):
    return r / (1 + 1j * w * tau)


SPECTRUM = relaxation(TIMES, 5, 1.3) + 0.05 * (NOISE[:40] + 1j * NOISE[40:80])


def assert_fits_both_parts(fit):
    def parts(w, *p):
        return relaxation(w, *p).view(float)

    assert_as_scipy(fit, parts, TIMES[~GAPS], SPECTRUM[~GAPS].view(float), (5, 1.3))


def test_complex_data_with_a_mask():
    assert_fits_both_parts(jaxms.curve_fit(relaxation, TIMES, np.ma.array(SPECTRUM, mask=GAPS)))


def test_gaps_and_complex_data_under_a_trace():
    @jax.jit
    def fit(x, y):
        return jaxms.curve_fit(relaxation, x, y, bounds=(0, 9), nan_policy="omit")

    first = np.arange(40) == 0
    found = fit(np.where(first, np.nan, TIMES), np.where(GAPS & ~first, np.nan, SPECTRUM))
    assert_fits_both_parts(found)
    assert found.result.dof == 2 * 36 - 2


def test_shapes_must_agree():
    def pair(t, a, k):
        return np.stack([decay(t, a, k), decay(t, a, 2 * k)])

    y = pair(TIMES[:20], 2, 0.7) + 0.01 * NOISE[:40].reshape(2, 20)
    with pytest.raises(ValueError, match=r"\(2, 20\).*\(20, 2\)"):
        jaxms.curve_fit(pair, TIMES[:20], y.T)
    fit = jaxms.curve_fit(pair, TIMES[:20], y, sigma=np.ones((2, 20)))
    assert_as_scipy(fit, lambda *given: pair(*given).ravel(), TIMES[:20], y.ravel(), (2, 0.7))
    assert_allclose(jaxms.curve_fit(lambda t, level: level, TIMES, DECAY)[0], DECAY.mean())


@pytest.mark.parametrize("has_p0", [True, False])
@pytest.mark.parametrize("vectorized", [None, False])
def test_a_narrow_line_far_from_zero(has_p0, vectorized):
    offsets, truth = np.linspace(-2e4, 2e4, 200), np.array([1, 1234, 2e3, 0.1])
    y, shift = line(offsets, *truth) + 0.02 * NOISE[:200], np.array([0, 5e9, 0, 0])
    p0 = truth + shift if has_p0 else None
    popt, pcov = jaxms.curve_fit(line, 5e9 + offsets, y, p0, vectorized=vectorized)
    assert_as_scipy((popt - shift, pcov), line, offsets, y, truth)


@pytest.mark.parametrize("x_unit, y_unit", [(1e-10, 1), (1e12, 1e-15), (1e-20, 1e20)])
def test_units_change_the_answer_only_by_themselves(x_unit, y_unit):
    def f(t, a, lifetime, floor):
        return a * np.exp(-t / lifetime) + floor

    popt, pcov = jaxms.curve_fit(f, x_unit * TIMES, y_unit * DECAY)
    units = np.array([y_unit, x_unit, y_unit])
    assert_as_scipy((popt / units, pcov / units / units[:, None]), f, TIMES, DECAY, (2, 1, 0.1))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_parameter_at_zero(scale):
    x = np.linspace(-2, 2, 41)
    y = scale * (np.exp(-(x**2)) + 0.01 * np.cos(40 * x))
    popt, pcov = jaxms.curve_fit(lambda x, a, c, s: a * np.exp(-((x - c) ** 2)) + s * x, x, y)
    slopes = np.c_[np.exp(-(x**2)), 2 * x * popt[0] * np.exp(-(x**2)), x]
    variance = np.sum((popt[0] * slopes[:, 0] - y) ** 2) / 38
    assert_allclose(np.diag(pcov), variance * np.diag(np.linalg.inv(slopes.T @ slopes)), rtol=1e-4)


@pytest.mark.parametrize("xp", [np, jnp])
def test_rows_of_zeros_count_and_a_dose_of_zero_does_no_harm(xp):
    def response(dose, c, n, xp=xp):
        return 1 / (1 + (c / dose) ** n)

    dose = np.append(np.zeros(10), TIMES[1:])
    with np.errstate(divide="ignore"):
        y = response(dose, 1.2, 2, np) + 0.02 * NOISE[:49] * (dose > 0)
        fit = jaxms.curve_fit(lambda x, c, n: response(xp.asarray(x), c, n), dose, y)
        assert_as_scipy(fit, lambda x, c, n: response(x, c, n), dose, y, (1.2, 2))
    assert fit.result.dof == 47 and len(fit.result.xl)


@pytest.mark.parametrize("model", [numpy_decay, jax_decay])
def test_constraints_count_in_the_errors(model):
    fixed = optimize.LinearConstraint([1, 0], 2.1, 2.1)
    popt, pcov = jaxms.curve_fit(model, TIMES, DECAY, constraints=fixed)
    assert_allclose([popt[0], pcov[0, 0]], [2.1, 0], atol=1e-6)
    assert_as_scipy((popt[1:], pcov[1:, 1:]), lambda t, k: decay(t, 2.1, k), TIMES, DECAY, 1)


def pseudo_huber(z):
    rho = np.empty((3, len(z)))
    rho[0], rho[1], rho[2] = 2 * (np.sqrt(1 + z) - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5
    return rho


@pytest.mark.parametrize("model", [numpy_decay, jax_decay])
def test_a_loss_may_be_a_function(model, tmp_path):
    y, options = DECAY + GAPS, {"f_scale": 0.05, "method": "trf"}
    fit = jaxms.curve_fit(model, TIMES, y, loss=pseudo_huber, **options)
    theirs = optimize.curve_fit(numpy_decay, TIMES, y, loss=pseudo_huber, **options)[0]
    named = jaxms.curve_fit(numpy_decay, TIMES, y, loss="soft_l1", **options)
    assert_allclose([fit[0], np.diag(fit[1])], [theirs, np.diag(named[1])], rtol=1e-4)
    found = jaxms.confidence_intervals(fit.residuals, fit.result)
    assert ((found.lower < theirs) & (theirs < found.upper)).all()
    fit.result.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="was a function"):
        jaxms.confidence_intervals(fit.residuals, jaxms.load(tmp_path / "fit"))
    with pytest.raises(ValueError, match="wrong shape"):
        jaxms.curve_fit(model, TIMES, y, loss=np.sqrt)


def test_parameters_that_the_data_leave_open_are_named_and_confirm_nothing():
    with pytest.warns(optimize.OptimizeWarning, match="do not determine a, b"):
        fit = jaxms.curve_fit(lambda t, a, b, k: a * b * np.exp(-k * t), TIMES, DECAY)
    assert fit.result.confirmations == 0 and "weak" in str(fit.result)


def test_one_number_for_ydata_stands_for_every_row():
    fit = jaxms.curve_fit(lambda t, a, k: decay(t, a, k) - DECAY, TIMES, 0)
    assert_as_scipy(fit, numpy_decay, TIMES, DECAY, (2, 0.7))


class Quantity:
    """As much of Pint's as matters here, with the size of a unit for its name."""

    def __init__(self, magnitude, units):
        self.magnitude, self.units = magnitude, units

    def to(self, units):
        return Quantity(self.magnitude * self.units / units, units)


def test_sigma_and_the_model_are_brought_to_the_unit_of_ydata():
    def in_thousandths(t, a, k):
        return Quantity(1000 * decay(t, a, k), 1e-3)

    sigma = Quantity(np.full(40, 2.0), 1e-2)
    fit = jaxms.curve_fit(in_thousandths, TIMES, Quantity(DECAY, 1), None, sigma, True)
    assert_as_scipy(fit, numpy_decay, TIMES, DECAY, (2, 0.7), sigma=0.02, absolute_sigma=True)


def test_minpacks_factors_give_the_covariance():
    _, pcov, info, *_ = jaxms.curve_fit(
        numpy_decay, TIMES, DECAY, None, 0.02, True, full_output=True
    )
    factor = np.triu(info["fjac"].T[:2])[:, np.argsort(info["ipvt"])]
    assert_allclose(np.linalg.inv(factor.T @ factor), pcov, rtol=1e-6)
    assert_allclose(info["qtf"], 0, atol=1e-4)


def test_a_model_with_noise_of_its_own_has_about_the_right_errors():
    random = np.random.default_rng(0)
    best, cov = optimize.curve_fit(numpy_decay, TIMES, DECAY)

    def noisy(t, a, k):
        return decay(t, a, k) + 1e-3 * random.normal(size=40)

    with warnings.catch_warnings(action="ignore", category=optimize.OptimizeWarning):
        popt, pcov = zip(
            *(jaxms.curve_fit(noisy, TIMES, DECAY, (1, 1)) for _ in range(5)), strict=True
        )
    # The luckiest call wins, and that is typically two errors off.
    assert_allclose(np.median(abs(popt - best), axis=0) / np.sqrt(np.diag(cov)), 0, atol=3)
    assert_allclose(np.sqrt(np.diag(np.median(pcov, axis=0)) / np.diag(cov)), 1, atol=0.25)


@pytest.mark.parametrize(
    "options, kind, message",
    [
        ({"f": lambda t, a: a * np.sqrt(t - 0.15)}, RuntimeError, r"rows \[0, 1\]"),
        ({"sigma": TIMES}, ValueError, r"rows \[0\]"),
        ({"p0": ("a", "k")}, TypeError, "in the order"),
        ({"p0": (np.nan, 1)}, ValueError, "p0 must be finite"),
        ({"bounds": [(0, 5), (0, 2)]}, ValueError, "not a list of pairs"),
    ],
)
def test_mistakes_name_their_cause(options, kind, message):
    with pytest.raises(kind, match=message):
        jaxms.curve_fit(**{"f": numpy_decay, "xdata": TIMES, "ydata": DECAY} | options)


def test_a_cycle_in_years_is_not_mistaken_for_a_flat_line():
    def cycle(year, mean, swing, period, phase):
        return mean + swing * np.sin(2 * np.pi * year / period + phase)

    year = np.arange(1700.0, 2000)
    y = 50 + 35 * np.sin(2 * np.pi * year / 11 + 0.6 * np.sin(year / 25)) + 25 * NOISE[:300]
    assert jaxms.curve_fit(cycle, year, y)[0][2] == pytest.approx(11, abs=0.05)


@pytest.mark.parametrize("period", [0.37, 1.1])
def test_an_epoch_in_julian_days(period):
    def orbit(day, a, period, epoch):
        return a * np.sin(2 * np.pi * (day - epoch) / period)

    day, truth = 2459000 + np.sort(30 * NOISE[:80] % 30), (1, period, 2459010.2)
    y = orbit(day, *truth) + 0.1 * NOISE[80:160]
    pcov = jaxms.curve_fit(orbit, day, y, truth)[1]
    near_zero = optimize.curve_fit(orbit, day - 2459010, y, (1, period, 0.2))[1]
    assert_allclose(np.diag(pcov), np.diag(near_zero), rtol=0.01)


@pytest.mark.parametrize("x, degree", [(1.7e9 + np.arange(100.0), 1), (np.arange(1990.0, 2021), 3)])
def test_a_polynomial_far_from_zero(x, degree):
    y = np.linspace(0, 5, len(x)) + 0.1 * NOISE[: len(x)]
    fit = jaxms.curve_fit(lambda x, *p: np.polyval(p, x), x, y, np.zeros(degree + 1))
    leading, cov = np.polyfit(x - x.mean(), y, degree, cov=True)
    assert_allclose([fit[0][0], fit[1][0, 0]], [leading[0], cov[0, 0]], rtol=0.02)


def test_a_model_that_is_complex_only_at_the_default_start():
    def root(x, a, onset):
        return a * np.emath.sqrt(x - onset)

    y = root(TIMES + 0.5, 2, 0.2) + 0.02 * NOISE[:40]
    assert_as_scipy(jaxms.curve_fit(root, TIMES + 0.5, y), root, TIMES + 0.5, y, (2, 0.2))


def test_a_complex_wave_may_turn_backwards():
    def precession(t, a, hertz):
        return a * np.exp(2j * np.pi * hertz * t - t / 3)

    y = precession(TIMES, 2, -3.1) + 0.05 * NOISE[:80].view(complex)
    assert_allclose(jaxms.curve_fit(precession, TIMES, y)[0], (2, -3.1), rtol=0.03)


def test_a_jump_is_no_slope():
    y = 3 * TIMES**2 + 0.1 * NOISE[:40]
    popt, pcov = jaxms.curve_fit(lambda x, a, n: a * x ** int(n), TIMES, y, (1, 2))
    assert int(popt[1]) == 2 and 0 < pcov[1, 1] < 1
    assert_allclose(pcov[0, 0], 0.1**2 / np.sum(TIMES**4), rtol=0.5)
