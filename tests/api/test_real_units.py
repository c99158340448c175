"""Default fits on x as instruments record it: right, and with no warning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxms

pytestmark = pytest.mark.filterwarnings("error")
YEARS, NOW = np.linspace(2000, 2020, 100), 1.7e9


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def assert_beats_the_truth(model, x, y, truth, sigma=None, **options):
    popt, _ = fit = jaxms.curve_fit(model, x, y, sigma=sigma, **options)
    ours, theirs = (
        np.linalg.norm((model(x, *p) - y) / (1 if sigma is None else sigma)) for p in (popt, truth)
    )
    assert ours <= theirs
    return fit


def parabola(t, a, b, c):
    return a * t**2 + b * t + c


def cubic(t, a, b, c, d):
    return a * t**3 + parabola(t, b, c, d)


def quartic(t, a, b, c, d, e):
    return a * t**4 + cubic(t, b, c, d, e)


def by_algebra(x, y, degree):
    """The least sum of squares, and the error of the highest coefficient."""
    half = np.ptp(x) / 2
    _, (least,), *_ = np.polyfit(u := (x - x.mean()) / half, y, degree, full=True)
    return least, np.polyfit(u, y, degree, cov=True)[1][0, 0] ** 0.5 / half**degree


def bent(degree, shape):
    return np.polynomial.chebyshev.chebval(
        np.linspace(-1, 1, 100), np.ones(degree + 1)
    ) + 0.1 * noise(shape)


@pytest.mark.parametrize(
    "model, degree, x",
    [
        (quartic, 4, YEARS),
        (parabola, 2, NOW + np.linspace(0, 86_400, 100)),
        (cubic, 3, NOW + np.linspace(0, 30 * 86_400, 100)),
    ],
)
def test_a_polynomial_far_from_0(model, degree, x):
    least, error = by_algebra(x, y := bent(degree, 100), degree)
    result = jaxms.curve_fit(model, x, y).result
    assert_allclose([result.fun, result.stderr[0]], [least, error], rtol=5e-3)


@pytest.mark.parametrize(
    "model, degree, x",
    [
        (cubic, 3, YEARS),
        (quartic, 4, np.linspace(10, 12, 100)),
        (cubic, 3, np.linspace(1500, 1600, 100)),
    ],
)
def test_a_stack_of_polynomials_far_from_0(model, degree, x):
    result = jaxms.curve_fit_many(model, x, ys := bent(degree, (40, 100))).result
    expected = np.array([by_algebra(x, y, degree) for y in ys]).T
    assert_allclose([result.fun, result.stderr[:, 0]], expected, rtol=5e-3)
    assert (result.status == jaxms.CurveStatus.FITTED).all()


def test_a_decay_in_years():
    y = 5 * np.exp(-0.2 * (YEARS - 2000)) + 1 + 0.02 * noise(100)

    def model(t, a, k, c):
        return a * np.exp(-k * t) + c

    near, cov = optimize.curve_fit(model, YEARS - 2000, y, (5, 0.2, 1))
    result = jaxms.curve_fit(model, YEARS, y).result
    assert_allclose(result.x, [near[0] * np.exp(2000 * near[1]), *near[1:]], rtol=1e-3)
    assert_allclose(result.stderr[1:], np.sqrt(np.diag(cov))[1:], rtol=0.01)


def wave(t, height, period, phase, level):
    return height * np.sin(2 * np.pi * t / period + phase) + level


@pytest.mark.parametrize("seed", range(4))
def test_a_daily_wave_on_uneven_timestamps(seed):
    t = NOW + np.sort(np.random.default_rng(seed).uniform(0, 10 * 86_400, 80))
    y = wave(t, 3, 86_400, 1, 12) + 0.5 * noise(80, seed)
    near, cov = optimize.curve_fit(wave, t - NOW, y, (3, 86_400, 1 + 2 * np.pi * NOW / 86_400, 12))
    result = jaxms.curve_fit(wave, t, y).result
    assert_allclose([result.x[1], result.stderr[1]], [near[1], cov[1, 1] ** 0.5], rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_resonator_behind_a_cable(seed):
    def transmission(hz, gain, phase, delay, loaded, coupled, mismatch, centre):
        dip = loaded / coupled * np.exp(1j * mismatch) / (1 + 2j * loaded * (hz / centre - 1))
        return gain * np.exp(1j * phase - 2j * np.pi * hz * delay) * (1 - dip)

    hz, truth = np.linspace(5.4985e9, 5.5015e9, 151), (0.1, -1, 45e-9, 3e4, 5e4, -0.3, 5.4998e9)
    y = transmission(hz, *truth) + 1e-3 * noise(302).view(complex)
    popt, _ = assert_beats_the_truth(transmission, hz, y, truth, rng=seed)
    assert popt[6] == pytest.approx(truth[6], abs=3e3)


def test_the_error_of_an_epoch():
    def velocity(day, level, height, epoch, period):
        return level - height * np.sin(2 * np.pi * (day - epoch) / period)

    day = 2_450_000 + np.sort(np.random.default_rng(0).uniform(0, 2000, 150))
    y = velocity(day, -2, 56, 2_451_000.3, 4.23) + 7 * noise(150)
    popt, pcov = jaxms.curve_fit(velocity, day, y)
    shift = np.array([0, 0, 2_450_000, 0])
    cov = optimize.curve_fit(velocity, day - shift[2], y, popt - shift)[1]
    assert_allclose(np.diag(pcov), np.diag(cov), rtol=0.02)
    assert pcov[2, 2] ** 0.5 < 0.03 and popt[3] == pytest.approx(4.23, abs=1e-3)


def test_a_rough_start_chooses_no_alias():
    def season(month, height, period, phase):
        return wave(month, height, period, phase, 0)

    month = np.arange(120.0)
    y = season(month, 8, 12, 0.5) + noise(120)
    assert jaxms.curve_fit(season, month, y, [1, 1, 1])[0][1] == pytest.approx(12, rel=0.01)
    assert jaxms.curve_fit(season, month, y, [8, 12 / 13, 0.5])[0][1] == pytest.approx(
        12 / 13, rel=0.01
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_height_that_is_squared(seed):
    def black_body(metres, kelvin, radius):
        return radius**2 * 4.7e-15 / metres**5 / np.expm1(0.014388 / (metres * kelvin))

    x, truth = np.linspace(4e-7, 1e-6, 14), (5800, 7e8)
    sigma = 0.03 * black_body(x, *truth)
    y = black_body(x, *truth) + sigma * noise(14, seed)
    assert_beats_the_truth(black_body, x, y, truth, sigma, bounds=(0, np.inf))


@pytest.mark.parametrize("seed", range(3))
def test_sharp_edges_have_the_gap_of_x_as_their_error(seed):
    def transit(t, depth, ingress, egress, level):
        return level - depth * ((t > ingress) & (t < egress))

    t, truth = np.linspace(0, 30, 301), (2, 11.23, 14.86, 10)
    result = assert_beats_the_truth(
        transit, t, transit(t, *truth) + 0.2 * noise(301, seed), truth
    ).result
    assert_allclose(result.stderr[1:3], 0.1, rtol=0.5)


def test_log_spaced_frequencies_raise_no_alarm():
    def impedance(hz, series, parallel, q, power):
        return series + parallel / (1 + parallel * q * (2j * np.pi * hz) ** power)

    hz, truth = np.geomspace(0.01, 1e5, 50), (40, 2e6, 3e-8, 0.9)
    sigma = 0.01 * abs(impedance(hz, *truth))
    assert_beats_the_truth(
        impedance, hz, impedance(hz, *truth) + sigma * noise(100).view(complex), truth, sigma
    )


def test_two_shares_keep_their_order_in_a_stack():
    def pools(b, height, share, slow, fast):
        return height * (share * np.exp(-b * slow) + (1 - share) * np.exp(-b * fast))

    b = np.append(0, np.geomspace(10, 1000, 15))
    truths = np.random.default_rng(0).uniform(
        [400, 0.4, 8e-4, 0.02], [900, 0.8, 2e-3, 0.07], (400, 4)
    )
    popt, _ = jaxms.curve_fit_many(pools, b, pools(b, *truths.T[..., None]) + 2 * noise((400, 16)))
    assert_allclose(popt[:, 1], truths[:, 1], atol=0.05)


def test_tilted_spots_keep_one_convention_in_a_stack():
    def spot(place, height, x, y, narrow, wide, angle):
        turned = (place[0] - x + 1j * (place[1] - y)) * np.exp(-1j * angle)
        return height * np.exp(-((turned.real / narrow) ** 2) - (turned.imag / wide) ** 2)

    place = np.indices((12, 12)).reshape(2, -1) * 1.0
    truths = np.random.default_rng(0).uniform(
        [50, 5, 5, 1.5, 3, -1.5], [90, 7, 7, 2, 3.5, 1.5], (60, 6)
    )
    popt, _ = jaxms.curve_fit_many(
        spot, place, spot(place, *truths.T[..., None]) + noise((60, 144))
    )
    assert_allclose(np.sort(popt[:, 3:5]), truths[:, 3:5], atol=0.15)
    assert abs(popt[:, 5]).max() < np.pi / 4 + 0.05


def test_a_small_signal_on_a_large_carrier():
    def doppler(unix, carrier, speed, distance, closest):
        along = speed * (unix - closest)
        return carrier * (1 - speed / 3e8 * along / np.hypot(distance, along))

    unix, truth = NOW + np.linspace(0, 500, 100), (1.45e8, 7600, 6e5, NOW + 210)
    assert_beats_the_truth(doppler, unix, doppler(unix, *truth) + 10 * noise(100), truth)


@pytest.mark.parametrize("seed", range(3))
def test_the_right_fringe_of_a_burst(seed):
    def burst(x, level, contrast, centre, width, period):
        envelope = np.exp(-(((x - centre) / width) ** 2))
        return level * (1 + contrast * envelope * np.cos(2 * np.pi * (x - centre) / period))

    x, truth = 5000 + np.linspace(0, 20, 500), (100, 0.5, 5008.3, 2, 0.3)
    assert_beats_the_truth(burst, x, burst(x, *truth) + 2 * noise(500, seed), truth)


@pytest.mark.parametrize("seed", range(3))
def test_a_diffusion_profile_between_two_levels(seed):
    def profile(metres, surface, diffusivity, bulk):
        return bulk + (surface - bulk) * special.erfc(metres / np.sqrt(4 * diffusivity * 1.6e8))

    metres, truth = np.linspace(1e-3, 0.06, 20), (0.6, 2.4e-12, 0.02)
    y = profile(metres, *truth) + 0.012 * noise(20, seed)
    assert_beats_the_truth(profile, metres, y, truth, rng=seed)


@pytest.mark.parametrize("seed", range(3))
def test_an_optical_line_is_no_edge(seed):
    def absorption(hz, power, depth, centre, doppler, dip, natural):
        hole = 1 - dip / (1 + (2 * (hz - centre) / natural) ** 2)
        return power * np.exp(-depth * np.exp(-(((hz - centre) / doppler) ** 2)) * hole)

    hz, truth = 3.84228e14 + np.linspace(-1e9, 1.2e9, 600), (2.4, 0.9, 3.842281e14, 3e8, 0.3, 3e7)
    y = absorption(hz, *truth) + 0.01 * noise(600, seed)
    assert_beats_the_truth(absorption, hz, y, truth, rng=seed)


@pytest.mark.parametrize("loss", ["cauchy", "arctan"])
def test_a_robust_parabola_beside_a_block_of_outliers(loss):
    t, truth = np.linspace(0, 10, 60), (0.3, -2, 1)
    y = np.where(t < 7, parabola(t, *truth), -30) + 0.1 * noise(60)
    near = optimize.least_squares(lambda p: parabola(t, *p) - y, truth, loss=loss, f_scale=0.2)
    assert_allclose(jaxms.curve_fit(parabola, t, y, loss=loss, f_scale=0.2)[0], near.x, rtol=1e-3)
