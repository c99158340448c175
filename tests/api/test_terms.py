"""Models with many like terms."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import OptimizeWarning

import jaxms

pytestmark = pytest.mark.filterwarnings("error")
X = np.linspace(0, 100, 600)
NOISE = 0.02 * np.random.default_rng(0).normal(size=len(X))


def spectrum(x, level, *peaks):
    own = zip(peaks[::3], peaks[1::3], peaks[2::3], strict=True)
    return level + sum(area / width * np.exp(-(((x - at) / width) ** 2)) for area, at, width in own)


def crowded(count):
    random = np.random.default_rng(count)
    places = (np.arange(count) + random.uniform(0.7, 1.3, count)) * 100 / (count + 1)
    peaks = random.uniform(2, 6, count), places, random.uniform(25, 40, count) / count
    return np.append(0.5, np.transpose(peaks))


def open_box(truth):
    return np.full(len(truth), -np.inf), np.inf


def test_ten_peaks_with_no_start_come_back_in_order():
    truth = crowded(10)
    fit = jaxms.curve_fit(spectrum, X, spectrum(X, *truth) + NOISE, bounds=open_box(truth))
    assert (abs(fit[0] - truth) < 5 * fit.result.stderr).all()


def test_a_good_start_takes_few_calls():
    truth = crowded(8)
    y = spectrum(X, *truth) + NOISE
    near = jaxms.curve_fit(spectrum, X, y, truth * 1.002)
    far = jaxms.curve_fit(spectrum, X, y, bounds=open_box(truth))
    assert_allclose(near[0], far[0], rtol=1e-4)
    assert near.result.nit <= 10


def test_a_fit_that_is_cut_short_is_the_natural_copy():
    truth = crowded(6)
    whole = jaxms.curve_fit(spectrum, X, spectrum(X, *truth) + NOISE, bounds=open_box(truth)).result
    with pytest.warns(OptimizeWarning, match="cut short"):
        popt, _ = jaxms.curve_fit(
            spectrum,
            X,
            spectrum(X, *truth) + NOISE,
            bounds=open_box(truth),
            max_evals=whole.nfev - 500,
        )
    assert (popt > 0).all() and (np.diff(popt[2::3]) > 0).all()


def test_copies_count_as_one_minimum():
    def doublets(x, level, *peaks):
        return spectrum(x, level, *peaks) + 0.5 * spectrum(x - 3, 0, *peaks)

    truth = crowded(4) * [1, *[1, 1, 0.2] * 4]
    result = jaxms.curve_fit(
        doublets, X, doublets(X, *truth) + NOISE, bounds=open_box(truth)
    ).result
    assert np.sum(result.funl < 1.0001 * result.fun) == 1 and "weak:" not in str(result)
    assert_allclose(result.x, truth, rtol=0.03)


def test_any_number_of_parameters_needs_a_count():
    with pytest.raises(ValueError, match="p0"):
        jaxms.curve_fit(spectrum, X, NOISE)


def test_the_work_has_no_cliff():
    """By the numbers that the model computes, for a few more rows, a callback or a DataArray."""

    def work(rows, kind=np.asarray, **options):
        x, sizes = np.linspace(0, 100, rows), []

        def peak(x, level, area, at, width):
            sizes.append(np.size(curve := spectrum(x, level, area, at, width)) + 2000)
            return curve

        y = spectrum(x, 1, 9, 40, 3) + 0.1 * np.random.default_rng(0).normal(size=rows)
        assert_allclose(jaxms.curve_fit(peak, kind(x), y, **options)[0], [1, 9, 40, 3], rtol=0.02)
        return sum(sizes)

    works = (
        work(5000),
        work(5001),
        work(5001, callback=lambda result: None),
        work(5001, xr.DataArray),
    )
    assert max(works) < 2 * min(works)


def test_a_stack_whose_model_never_returns_ends():
    def stuck_if_fast(t, a, k):
        while np.any(abs(k) > 3):
            pass
        return a * np.exp(-k * t)

    ys = np.tile(2 * np.exp(-0.05 * X) + NOISE, (5, 1))
    with pytest.warns(OptimizeWarning, match="did not return"):
        jaxms.curve_fit_many(stuck_if_fast, X, ys, max_time=1)


def mixed_peaks(x, level, *peaks):
    def peak(height, at, width, share):
        u = ((x - at) / width) ** 2
        return height * (share / (1 + u) + (1 - share) * 2**-u)

    return level + sum(peak(*peaks[i : i + 4]) for i in range(0, len(peaks), 4))


@pytest.mark.parametrize("sign", [1, -1])
def test_eight_peaks_of_four_parameters(sign):
    level, *peaks = crowded(8)
    areas, places, widths = np.reshape(peaks, (-1, 3)).T
    shapes = sign * areas, places, 0.7 * widths, np.linspace(0.2, 0.8, 8)
    truth = np.append(level, np.transpose(shapes))
    y = mixed_peaks(X, *truth) + NOISE
    fit = jaxms.curve_fit(mixed_peaks, X, y, bounds=open_box(truth))
    assert_allclose(fit[0], optimize.curve_fit(mixed_peaks, X, y, truth)[0], rtol=1e-3)


def test_a_crowd_that_is_cut_short_keeps_the_best_fit_so_far():
    def stop(intermediate_result):
        raise StopIteration

    truth = crowded(6)
    y = spectrum(X, *truth) + NOISE
    with pytest.warns(OptimizeWarning, match="cut short"):
        fit = jaxms.curve_fit(spectrum, X, y, bounds=open_box(truth), callback=stop)
    assert fit.result.fun <= min(fit.result.runs.fun) * (1 + 1e-5) <= NOISE @ NOISE


def test_peaks_of_two_shapes_get_their_own():
    def two_shapes(x, level, *peaks):
        own = zip(peaks[9::3], peaks[10::3], peaks[11::3], strict=True)
        return spectrum(x, level, *peaks[:9]) + sum(
            a / w / (1 + ((x - at) / w) ** 2) for a, at, w in own
        )

    level, *peaks = crowded(6)
    truth = np.append(level, np.reshape(peaks, (6, 3))[[0, 3, 4, 1, 2, 5]])
    y = two_shapes(X, *truth) + NOISE
    fit = jaxms.curve_fit(two_shapes, X, y, bounds=open_box(truth))
    assert_allclose(fit[0], optimize.curve_fit(two_shapes, X, y, truth)[0], rtol=1e-3)
