"""`curve_fit_many`, against a loop of SciPy's fits from the truth."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxms
from bench.stack_models import MORE_TUNING, TUNING, peak
from jaxms import CurveStatus
from jaxms._base.compat import enable_x64
from jaxms._fit.stack import driver

pytestmark = pytest.mark.filterwarnings("error")
PEAK = TUNING["peak"]
X, (TRUTH, Y) = PEAK.x, PEAK.draw(300, 1)
RANDOM = np.random.default_rng(2)
in_jax = functools.partial(peak, xp=jnp)


@pytest.fixture(autouse=True)
def same_numbers_in_any_order():
    RANDOM.bit_generator.state = np.random.default_rng(2).bit_generator.state


def scalars_only(x, *p):
    return peak(x, *map(float, p))


def assert_as_scipy(
    fit, y=Y, truth=TRUTH, x=X, model=peak, sigma=None, rows=range(0, 300, 7), **own
):
    for i in rows:
        xs, sigmas = (a if np.ndim(a) < 2 else a[i] for a in (x, sigma))
        kept = ~np.ma.getmaskarray(np.ma.masked_invalid(y[i])) & ~np.isnan(xs)
        options = {k: tuple(side[i] for side in v) if k == "bounds" else v for k, v in own.items()}
        sigmas = None if sigma is None else np.broadcast_to(sigmas, kept.shape)[kept]
        best, cov = optimize.curve_fit(model, xs[kept], y[i][kept], truth[i], sigmas, **options)
        errors = np.sqrt(np.diag(cov))
        assert_allclose((fit[0][i] - best) / errors, 0, atol=0.1)
        assert_allclose(np.sqrt(np.diag(fit[1][i])), errors, rtol=0.02)


@pytest.mark.parametrize("name", TUNING)
def test_every_curve_is_fitted_with_no_start(name):
    model, x, _, noise = simulation = TUNING[name]
    truth, y = simulation.draw(400, 3)
    with warnings.catch_warnings(action="ignore"):
        popt, _ = fit = jaxms.curve_fit_many(model, x, y)
        best = np.array(
            [optimize.curve_fit(model, x, *pair)[0] for pair in zip(y, truth, strict=True)]
        )
    ours, theirs = (((model(x, *p.T[..., None]) - y) ** 2).sum(axis=1) for p in (popt, best))
    assert np.mean(ours <= theirs + 0.1 * noise**2) >= 0.99
    assert_allclose(fit.result.fun, ours, rtol=1e-9)
    # The same copy in every curve, but for a phase that is next to pi.
    assert np.mean((abs(popt - best) < fit.result.stderr).all(axis=1)) > 0.95


@pytest.mark.parametrize("shape", [(), (1,), (2,), (0,), (3, 4), (2, 1, 5)])
def test_any_leading_shape(shape):
    count = int(np.prod(shape))
    popt, pcov = fit = jaxms.curve_fit_many(peak, X, Y[:count].reshape(*shape, len(X)))
    assert (popt.shape, pcov.shape) == ((*shape, 4), (*shape, 4, 4))
    assert fit.result.status.shape == fit.result.fun.shape == shape and "curves" in str(fit.result)
    assert_as_scipy((popt.reshape(-1, 4), pcov.reshape(-1, 4, 4)), rows=range(count))


@pytest.mark.parametrize("model", [in_jax, scalars_only])
def test_other_kinds_of_model(model):
    assert_as_scipy(jaxms.curve_fit_many(model, X, Y, p0=(10, 20, 600, 8)))


def test_compiled_in_float32_with_gaps_and_in_float64_where_that_is_too_coarse():
    y = np.where(RANDOM.random(Y.shape) < 0.1 * (np.arange(300) % 2)[:, None], np.nan, Y)
    with enable_x64(False):
        fit = jaxms.curve_fit_many(in_jax, X, y, compiled=True)
        far = jaxms.curve_fit_many(in_jax, X + 1e9, Y, compiled=True)
    assert_as_scipy(fit, y)
    assert_array_equal(fit[0], fit[0].astype(np.float32))
    assert_as_scipy((far[0] - [0, 0, 1e9, 0], far[1]))


@pytest.mark.parametrize("shape", [(100,), (300, 100), (300, 1)])
def test_sigma(shape):
    sigma = 1.5 * RANDOM.uniform(0.7, 1.4, shape)
    given = sigma[:, 0] if shape == (300, 1) else sigma
    fit = jaxms.curve_fit_many(peak, X, Y, sigma=given, absolute_sigma=True)
    assert_as_scipy(fit, sigma=sigma, absolute_sigma=True)


def test_masks_and_nan_leave_points_out():
    gaps = RANDOM.random(Y.shape) < 0.15
    y = np.ma.array(np.where(gaps, 1e6, Y), mask=gaps)
    y[:, 50] = np.nan
    fit = jaxms.curve_fit_many(peak, X, y)
    assert_as_scipy(fit, y)
    assert_array_equal(fit.result.dof, (~gaps).sum(axis=1) - ~gaps[:, 50] - 4)


def test_bounds_and_starts_for_each_curve():
    truth = TRUTH.copy()
    truth[:, 3] *= -1  # only p0 can say so
    lower, upper = np.full((2, 300, 4), [[[-np.inf]], [[np.inf]]])
    lower[:, 2], upper[:, 2], upper[:, 1] = TRUTH[:, 2] - 9, TRUTH[:, 2] + 9, 0.95 * TRUTH[:, 1]
    truth[:, 1] *= 0.9
    fit = jaxms.curve_fit_many(peak, X, Y, truth, bounds=(lower, upper))
    assert_as_scipy(fit, truth=truth, bounds=(lower, upper))
    assert (fit[0] <= upper).all() and np.mean(fit[0][:, 1] == upper[:, 1]) > 0.5


def test_a_parameter_that_a_map_fixes():
    width = TRUTH[:, 3]
    popt, pcov = jaxms.curve_fit_many(peak, X, Y, bounds=([0, 0, 0, width], [99, 99, 999, width]))
    assert_array_equal(popt[:, 3], width)
    assert not pcov[:, 3].any()
    assert np.mean(abs(popt - TRUTH)[:, 2] < 3 * pcov[:, 2, 2] ** 0.5) > 0.98


@pytest.mark.parametrize("model, apart", [(peak, 0), (peak, 5000), (in_jax, 5000)])
def test_an_x_for_each_curve(model, apart):
    shift = apart * RANDOM.random(120)
    x = np.sort(RANDOM.uniform(500, 700, (120, 100)), axis=1) + shift[:, None]
    truth = TRUTH[:120] + shift[:, None] * [0, 0, 1, 0] + [0, 10, 0, 3]
    y = peak(x, *truth.T[..., None]) + RANDOM.normal(size=x.shape)
    x[::2, 7] = np.nan
    assert_as_scipy(jaxms.curve_fit_many(model, x, y), y, truth, x, rows=range(0, 120, 3))


def test_two_variables_are_not_taken_for_the_x_of_two_curves():
    truth, y = (spot := TUNING["spot"]).draw(2, 0)
    assert_allclose(jaxms.curve_fit_many(spot.model, spot.x, y)[0], truth, rtol=0.2)


def test_complex_curves():
    def relaxation(w, r, tau):
        return r / (1 + 1j * w * tau)

    w, truth = np.geomspace(0.01, 100, 30), RANDOM.uniform(1, 3, (50, 2))
    y = relaxation(w, *truth.T[..., None]) + 0.01 * RANDOM.normal(size=(50, 60)).view(complex)
    popt, pcov = jaxms.curve_fit_many(relaxation, w, y)
    assert_allclose(popt[9], jaxms.curve_fit(relaxation, w, y[9])[0], rtol=1e-3)
    assert_allclose(pcov[9], jaxms.curve_fit(relaxation, w, y[9])[1], rtol=0.02)


def test_curves_with_no_noise():
    fit = jaxms.curve_fit_many(peak, X, peak(X, *TRUTH.T[..., None]))
    assert_allclose(fit[0], TRUTH, rtol=1e-6)
    centred = jaxms.curve_fit_many(peak, X - 600, peak(X - 600, 1, 5, 0, TRUTH[:, 3:]))
    assert_allclose(centred[0][:, 2], 0, atol=1e-6)


def test_bad_curves_fail_alone_with_one_warning():
    y, sigma = Y.copy(), np.ones_like(Y)
    y[1], y[2], y[3, 2:], y[4] = np.nan, 7, np.inf, 10 + RANDOM.normal(size=100)
    y[5] = np.minimum(peak(X, 10, 40, 600, 12) + RANDOM.normal(size=100), 35)
    y[6] += 20 * np.sin(X / 7)
    sigma[8, 3] = 0
    with pytest.warns(optimize.OptimizeWarning, match="7 of 300 curves") as caught:
        fit = jaxms.curve_fit_many(peak, X, y, sigma=sigma)
    assert len(caught) == 1 and "flat" in fit.result.message[2]
    names = [CurveStatus(status).name for status in fit.result.status[[1, 2, 3, 4, 5, 6, 8]]]
    assert " ".join(names) == "NO_DATA FLAT NO_DATA NO_SIGNAL SATURATED POOR_FIT INVALID_INPUT"
    assert np.isnan(fit[0][[1, 2, 3, 8]]).all() and fit.result.success.sum() == 293
    assert_as_scipy(fit)


def test_a_stack_with_nothing_to_fit():
    with pytest.warns(optimize.OptimizeWarning, match="9 FLAT"):
        assert np.isnan(jaxms.curve_fit_many(peak, X, np.zeros((9, 100)))[0]).all()


def test_rare_kinds_of_curve_and_an_image_that_is_mostly_background(monkeypatch):
    monkeypatch.setattr(driver, "_LOOKED_AT", 200)
    truth = RANDOM.uniform([9, 20, 520, 4], [11, 30, 530, 5], (1500, 4))
    truth[RANDOM.random(1500) < 0.7, 1] = 0
    truth[-3:] = (10, 25, 683, 1.6), (10, -20, 620, 30), (500, 25, 575, 4)
    y = peak(X, *truth.T[..., None]) + RANDOM.normal(size=(1500, 100))
    with pytest.warns(optimize.OptimizeWarning, match="NO_SIGNAL"):
        fit = jaxms.curve_fit_many(peak, X, y)
    assert_as_scipy(fit, y, truth, rows=(-1, -2, -3))
    assert np.mean(fit.result.success == (truth[:, 1] != 0)) > 0.99


def test_an_image_whose_first_rows_are_background_is_searched_as_well_as_any():
    """Fringes need more probes, which only curves with a signal can show."""
    model, x, _, noise = fringes = MORE_TUNING["fringes"]
    truth, y = fringes.draw(7000, 1)
    clean = model(x, *truth.T[..., None])
    y[:2100] -= (clean - clean.mean(axis=1, keepdims=True))[:2100]
    with pytest.warns(optimize.OptimizeWarning, match="NO_SIGNAL"):
        found = jaxms.curve_fit_many(model, x, y).result.fun
    assert np.mean((found > ((y - clean) ** 2).sum(axis=1) + noise**2)[2100:]) < 0.005


def test_a_file_that_is_mapped_to_memory_is_read_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_LOOKED_AT", 50)
    monkeypatch.setattr("jaxms._fit.stack.hosted._NUMBERS_A_CHUNK", 100 * 100)
    np.save(tmp_path / "y.npy", (10 * Y + 100).round().astype(np.uint16).T.reshape(100, 20, 15))
    y = np.moveaxis(np.load(tmp_path / "y.npy", mmap_mode="r"), 0, -1)
    popt, pcov = jaxms.curve_fit_many(peak, X, y)
    truth = TRUTH * [10, 10, 1, 1] + [100, 0, 0, 0]
    assert_as_scipy((popt.reshape(300, 4), pcov.reshape(300, 4, 4)), y.reshape(300, 100), truth)


def test_ctrl_c_and_max_time_keep_what_is_done(monkeypatch, capsys):
    fit_chunk = driver.StackDriver._fit_chunk

    def out_of_time(self, *given):
        self.backend.deadline = 0
        fit_chunk(self, *given)

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(driver.StackDriver, "_fit_chunk", out_of_time)
    with pytest.warns(optimize.OptimizeWarning, match="UNFINISHED"):
        late = jaxms.curve_fit_many(peak, X, Y, max_time=1e6, progress=True).result
    assert f"{late.success.sum()} of 300 curves" in capsys.readouterr().err
    monkeypatch.setattr(driver.StackDriver, "_fit_chunk", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxms.curve_fit_many(peak, X, Y)
    assert_array_equal(caught.value.result.x, late.x)
    assert 0 < late.success.sum() < 300
    assert_array_equal(np.isnan(late.x[:, 0]), late.status == CurveStatus.UNFINISHED)
    assert_as_scipy((late.x, late.cov), rows=np.flatnonzero(late.success)[::9])
    with pytest.warns(optimize.OptimizeWarning, match="300 UNFINISHED"):
        jaxms.curve_fit_many(peak, X, Y, max_time=1e-9)


@pytest.mark.parametrize(
    "options, kind, message",
    [
        ({"xdata": X[:50]}, ValueError, r"shape \(50,\)"),
        ({"ydata": Y.T}, ValueError, "shape"),
        ({"sigma": np.ones(7)}, ValueError, r"sigma has the shape \(7,\)"),
        ({"sigma": X - 500}, ValueError, "must not hold 0"),
        ({"p0": np.ones((7, 4))}, ValueError, "p0 has the shape"),
        ({"bounds": (1, 0)}, ValueError, "lower bound is above"),
        ({"noise": "shot"}, ValueError, "poisson"),
        ({"noise": "poisson", "ydata": Y - 9}, ValueError, r"negative in ydata\[\d+, \d+\]"),
        ({"noise": "poisson", "sigma": 1}, ValueError, "Leave sigma out"),
        ({"nan_policy": "raise", "ydata": Y * np.nan}, ValueError, r"ydata\[0, 0\]"),
        ({"f": lambda x, a: a * x.nothing}, AttributeError, "nothing"),
        ({"mesh": jax.make_mesh((1,), ("devices",))}, ValueError, "jax.numpy"),
    ],
)
def test_mistakes(options, kind, message):
    with pytest.raises(kind, match=message):
        jaxms.curve_fit_many(**{"f": peak, "xdata": X, "ydata": Y} | options)


def test_maps_mark_failed_pixels():
    y = Y[:24].copy().reshape(2, 3, 4, 100)
    y[1, 2, 3] = np.nan
    with pytest.warns(optimize.OptimizeWarning):
        fit = jaxms.curve_fit_many(peak, X, y)
    axes = jaxms.plot.maps(fit)
    assert [ax.get_title() for ax in axes[:4]] == ["offset", "height", "centre", "width"]
    values, marks = (image.get_array() for image in axes[2].images)
    assert_array_equal(values.filled(np.nan), fit[0][1, ..., 2])
    assert np.argwhere(marks[..., 3]).tolist() == [[2, 3]]
    assert [text.get_text() for text in axes[0].figure.legends[0].texts] == ["no data: 1"]
    line = jaxms.plot.maps(fit.result, index=(0, 1))[1].lines[0]
    assert_array_equal(line.get_ydata(), fit[0][0, 1, :, 1])
    with pytest.raises(ValueError, match="one or two axes"):
        jaxms.plot.maps(fit, index=())


def test_curves_that_are_too_precise_for_float32_are_fitted_again():
    truth = TRUTH * np.where(np.arange(300) % 49 == 0, [[1], [3e4], [1], [1]], 1).T
    y = peak(X, *truth.T[..., None]) + RANDOM.normal(size=Y.shape)
    with enable_x64(False):
        assert_as_scipy(jaxms.curve_fit_many(in_jax, X, y, compiled=True), y, truth)


def test_one_point_at_a_detectors_ceiling_and_one_huge_value():
    y = np.minimum(4.7 * Y, 255).round().clip(0)
    y[9, 3] = 1e300
    with pytest.warns(optimize.OptimizeWarning):
        status = jaxms.curve_fit_many(peak, X, y).result.status
    assert_array_equal(status == CurveStatus.SATURATED, y.max(axis=1) == 255)
    assert status[9] == CurveStatus.INVALID_INPUT and set(status[y.max(axis=1) < 255]) == {0}


def test_curves_that_were_scaled_to_their_peak_are_not_saturated():
    assert jaxms.curve_fit_many(peak, X, Y / Y.max(axis=1, keepdims=True)).result.success.all()


@pytest.mark.parametrize("top", [1, 255])
def test_a_tie_in_one_scaled_curve_does_not_saturate_the_others(top):
    y = Y / Y.max(axis=1, keepdims=True) * top
    y[0, y[0].argsort()[-2]] = top
    assert jaxms.curve_fit_many(peak, X, y).result.success.all()


@pytest.mark.parametrize(("top", "least"), [(4095, 0.9), (1000, 0.9), (1000, 1.1)])
def test_decays_that_are_clipped_in_their_first_sample_are_saturated(top, least):
    t, random = np.arange(12.0), np.random.default_rng(0)
    y = random.uniform(least, 1.45, (300, 1)) * np.exp(-0.45 * t)
    y = np.minimum(np.round(top * (y + 0.004 * random.normal(size=y.shape))), top)
    with pytest.warns(optimize.OptimizeWarning, match="SATURATED"):
        status = jaxms.curve_fit_many(lambda t, a, k: a * np.exp(-k * t), t, y).result.status
    assert_array_equal(status == CurveStatus.SATURATED, y[:, 0] == top)


def test_short_curves_noisier_pixels_and_linear_models_are_sound():
    echoes, t2 = np.array([10.0, 30, 60, 100]), RANDOM.uniform(40, 90, (200, 1))
    y = 900 * np.exp(-echoes / t2) + 15 * RANDOM.normal(size=(200, 4))
    assert jaxms.curve_fit_many(
        lambda t, a, t2: a * np.exp(-t / t2), echoes, y
    ).result.success.all()
    noisy = peak(X, 10, 50, TRUTH[:, 2:3], 9) + RANDOM.normal(size=Y.shape) * (
        1 + 2 * (Y[:, :1] > 19)
    )
    assert jaxms.curve_fit_many(peak, X, noisy).result.success.all()
    design, y = RANDOM.normal(size=(30, 2)), 5 + RANDOM.normal(size=(30, 30))
    popt, _ = jaxms.curve_fit_many(lambda x, a, b: a + b * x[:, 1], design, y)
    assert_allclose(popt[:, ::-1], np.polyfit(design[:, 1], y.T, 1).T, atol=0.01)


def test_a_model_that_misses_every_curve_by_more_than_its_known_noise():
    with pytest.warns(optimize.OptimizeWarning, match="median chi-squared"):
        jaxms.curve_fit_many(peak, X, Y, sigma=0.1, absolute_sigma=True)
