"""Masks, dates, labels and habits are read as they are meant, and absurd sizes are refused."""

import dask.array
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import DECAY, SQUARE, TIMES, assert_fits_decay, decay

import jaxms

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
GAPS = np.arange(40) % 7 == 3
FILLED = np.ma.array(np.where(GAPS, 9.97e36, DECAY), mask=GAPS)


def model(t, a, k):
    return a * np.exp(-k * t)


def scipys(rows=slice(None), **options):
    return optimize.curve_fit(model, TIMES[rows], DECAY[rows], **options)[0]


class Variable:
    """As netCDF4's is."""

    def __init__(self, array):
        self.array, self.shape = array, array.shape

    def __array__(self, dtype=None, copy=None):
        return self.array


@pytest.mark.parametrize("hidden", [Variable, lambda a: dask.array.from_array(a, asarray=False)])
def test_a_mask_behind_an_array(hidden):
    x = np.ma.array(np.where(GAPS, -999, TIMES), mask=GAPS)
    sigma = np.ma.array(np.where(GAPS, 1e-9, 1), mask=GAPS)
    for given in ((TIMES, hidden(FILLED)), (hidden(x), DECAY), (TIMES, DECAY, None, hidden(sigma))):
        assert_allclose(jaxms.curve_fit(model, *given)[0], scipys(~GAPS), rtol=1e-5)
    for stack in (hidden(np.ma.stack([FILLED] * 3)), [hidden(FILLED)] * 3):
        assert_allclose(jaxms.curve_fit_many(model, TIMES, stack)[0], [scipys(~GAPS)] * 3, 1e-3)
    for misfit in (decay, jaxms.blackbox(lambda p, t, y: decay(p, t, y, np))):
        assert_fits_decay(jaxms.least_squares(misfit, [(0, 9)] * 2, (TIMES, hidden(FILLED))), ~GAPS)


DATES = np.where(
    GAPS, np.datetime64("NaT", "D"), np.arange("2020-01-01", "2020-02-10", dtype="M8[D]")
)


def in_days(t, a, k):
    days = t - 18262 if t.dtype == float else (t - t.min()) / np.timedelta64(1, "D")
    return model(np.asarray(days) * TIMES[1], a, k)


@pytest.mark.parametrize("kind", [np.array, pd.Series, pd.DatetimeIndex])
def test_a_missing_date_is_treated_as_nan_is(kind):
    popt, _ = jaxms.curve_fit(in_days, kind(DATES), DECAY, nan_policy="omit")
    assert_allclose(popt, scipys(~GAPS), rtol=1e-5)
    assert_allclose(jaxms.curve_fit_many(in_days, kind(DATES), [DECAY] * 2)[0], [popt] * 2, 1e-3)
    for policy in (None, "raise"):
        with pytest.raises(ValueError, match=r"(NaNs|nan values).* xdata"):
            jaxms.curve_fit(in_days, kind(DATES), DECAY, nan_policy=policy)


@pytest.mark.parametrize("kind", [pd.Series, pd.DatetimeIndex, list])
@pytest.mark.parametrize("fit", [jaxms.curve_fit, jaxms.curve_fit_many])
def test_dates_that_a_model_cannot_use_get_advice(kind, fit):
    dates = kind(pd.date_range("2020-01-01", periods=40, tz="UTC"))
    with pytest.raises(TypeError, match=r"Turn dates into numbers.*timedelta64"):
        fit(lambda t, a, b: a + b * t, dates, DECAY)


def test_series_are_paired_by_label():
    lower, upper = pd.Series({"k": 0, "a": 1}), pd.Series({"a": 9, "k": 0.5})
    expected = scipys(bounds=([1, 0], [9, 0.5]))
    for bounds in ((lower, upper), jaxms.Bounds(lower, upper)):
        p0 = pd.Series({"k": 0.1, "a": 5})
        assert_allclose(jaxms.curve_fit(model, TIMES, DECAY, p0, bounds=bounds)[0], expected, 1e-5)
        popt, _ = jaxms.curve_fit_many(model, TIMES, [DECAY] * 2, p0, bounds=bounds)
        assert_allclose(popt, [expected] * 2, 1e-3)
    with pytest.raises(ValueError, match=r"labels \['a', 'rate'\].*\['a', 'k'\]"):
        jaxms.curve_fit(model, TIMES, DECAY, bounds=(0, pd.Series({"a": 9, "rate": 0.5})))
    y, sigma = pd.Series(DECAY), pd.Series(1 + TIMES)
    popt, _ = jaxms.curve_fit(model, TIMES, y, sigma=sigma[::-1])
    assert_allclose(popt, scipys(sigma=1 + TIMES), rtol=1e-5)
    with pytest.raises(ValueError, match="different orders"):
        jaxms.curve_fit(model, pd.Series(TIMES)[::-1], y)
    with pytest.raises(ValueError, match="only some of their labels"):
        jaxms.curve_fit(model, np.delete(TIMES, 3), y.drop(3), sigma=sigma.drop(30))


def test_so_are_the_rows_and_columns_of_a_covariance_matrix():
    cov = np.outer(1 + TIMES, 1 + TIMES) * 0.6 ** abs(np.subtract.outer(range(40), range(40)))
    order = np.random.default_rng(0).permutation(40)
    table, y = pd.DataFrame(cov), pd.Series(DECAY)
    for given, sigma in ((y, table), (xr.DataArray(y), xr.DataArray(table))):
        shuffled = sigma.iloc[order, order] if given is y else sigma[order, order]
        popt, _ = jaxms.curve_fit(model, TIMES, given, sigma=shuffled)
        assert_allclose(popt, scipys(sigma=cov), rtol=1e-5)
    with pytest.raises(ValueError, match="default labels"):
        jaxms.curve_fit(model, TIMES[order], y[order], sigma=table)


def test_a_stack_is_fitted_along_the_labels_of_x():
    cube = xr.DataArray(np.tile(DECAY, (40, 1)).T, dims=("t", "pixel"))
    popt, _ = jaxms.curve_fit_many(model, xr.DataArray(TIMES, dims="t"), cube)
    assert_allclose(popt, [scipys()] * 40, 1e-3)
    with pytest.raises(ValueError, match="different orders"):
        jaxms.curve_fit_many(model, pd.Series(TIMES)[::-1], pd.DataFrame([DECAY] * 2))


def test_a_masked_limit_is_no_number():
    rate = np.ma.masked_equal([0.7, -999, 0.7], -999)
    with pytest.warns(optimize.OptimizeWarning, match="1 INVALID_INPUT"):
        fit = jaxms.curve_fit_many(model, TIMES, [DECAY] * 3, bounds=([0, rate], [9, rate]))
    assert fit.result.success.tolist() == [True, False, True]


def test_scipys_two_sides_are_not_taken_for_two_fixed_variables():
    with pytest.raises(ValueError, match=r"Write jaxms.Bounds\(lower, upper\)"):
        jaxms.least_squares(lambda x: x - 3, ([0, 0], [10, 10]))


def test_maps_are_paired_by_dimension_and_coordinate():
    places = {"y": [0, 1, 2], "x": [5, 6, 7]}
    cube = xr.DataArray(np.tile(DECAY, (3, 3, 1)), places, ("y", "x", "t"))
    most = xr.DataArray(np.linspace(0.2, 0.6, 9).reshape(3, 3), places, ("y", "x"))
    for given in (most.T, most.isel(x=[2, 0, 1])):
        popt, _ = jaxms.curve_fit_many(model, TIMES, cube, bounds=(0, [9, given]))
        assert_allclose(popt[..., 1], most)
    popt, _ = jaxms.curve_fit_many(model, TIMES, cube, bounds=(0, [9, most.isel(x=0, drop=True)]))
    assert_allclose(popt[..., 1], most.values[:, :1].repeat(3, 1))
    _, pcov = jaxms.curve_fit_many(model, TIMES, cube, sigma=most.T, absolute_sigma=True)
    assert_allclose(np.sqrt(pcov[..., 0, 0] / pcov[0, 0, 0, 0]), most / 0.2, rtol=1e-2)
    with pytest.raises(ValueError, match="other coordinates along 'x'"):
        jaxms.curve_fit_many(model, TIMES, cube, sigma=most.assign_coords(x=[1, 2, 3]))


@pytest.mark.parametrize(
    "same",
    [
        lambda d: d.groupby("row")["y"].mean(),
        lambda d: d.groupby("row").y.transform("max"),
        lambda d: d.y.rolling(1).mean(),
    ],
)
def test_groups_and_windows_in_jax_residuals(same):
    table = pd.DataFrame({"t": TIMES, "y": DECAY, "row": range(40)})
    fit = jaxms.least_squares(lambda p, d: decay(p, d.t, same(d)), [(0, 9)] * 2, (table,))
    assert_fits_decay(fit)


def test_scipys_habits():
    assert_allclose(jaxms.curve_fit(model, TIMES, DECAY, maxfev=np.inf)[0], scipys(), rtol=1e-5)
    costs, options = [], {"args": (TIMES, DECAY), "max_evals": np.inf}
    jaxms.least_squares(
        decay, [(0, 9)] * 2, callback=lambda result: costs.append(result.cost), **options
    )
    assert costs[-1] == pytest.approx(np.sum(decay(scipys(), TIMES, DECAY, np) ** 2) / 2)
    for call, given in (
        (jaxms.minimize, (jnp.sum, SQUARE)),
        (jaxms.curve_fit, (model, TIMES, DECAY)),
        (jaxms.curve_fit_many, (model, TIMES, DECAY)),
        (jaxms.AskTell, (SQUARE,)),
    ):
        with pytest.raises(TypeError, match=r"'seed'\. Write rng="):
            call(*given, seed=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxms.AskTell(SQUARE).ask(10**9),
        lambda: jaxms.AskTell([(0, 1)] * 10**4),
        lambda: jaxms.curve_fit(lambda t, *p: p[0] * t, TIMES, DECAY, np.ones(10**5)),
        lambda: jaxms.least_squares(lambda p: p, x0=np.ones(10**5)),
        lambda: jaxms.minimize(jnp.sum, jaxms.Bounds(np.broadcast_to(0.0, 10**10), 1)),
        lambda: jaxms.curve_fit_many(model, TIMES, np.broadcast_to(DECAY, (10**9, 40))),
        lambda: jaxms.curve_fit_many(model, TIMES, dask.array.ones((10**9, 40))),
    ],
)
def test_absurd_sizes_are_refused_with_the_limit(call):
    with pytest.raises(ValueError, match=r"and the limit is [\d,]+\."):
        call()
