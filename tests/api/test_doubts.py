"""Fits that a newcomer gets wrong: each is mended, or says what is amiss."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

import jaxms
from jaxms._base.compat import enable_x64

TIMES = np.linspace(0, 10, 40)


def orbit(t, height, period, phase, level):
    return height * np.sin(2 * np.pi * t / period + phase) + level


def in_jax(t, height, period, phase, level):
    return height * jnp.sin(2 * jnp.pi * t / period + phase) + level


def drifting(t, height, period, phase, level, slope):
    return orbit(t, height, period, phase, level) + slope * t


def nights(span, seed):
    random = np.random.default_rng(seed)
    t = np.sort(random.uniform(0, span, 40))
    return t, orbit(t, 55, 4.2308, 1, -33200) + 5 * random.normal(size=40)


def peak(t, height, centre, width):
    return height * np.exp(-(((t - centre) / width) ** 2))


def decay(t, height, lifetime):
    return height * np.exp(-t / lifetime)


@pytest.mark.parametrize("span", [1500, 6000])
def test_a_period_far_below_the_gaps_of_uneven_x_is_found(span):
    for seed in range(3):
        assert jaxms.curve_fit(orbit, *nights(span, seed))[0][1] == pytest.approx(4.2308, abs=1e-3)


def test_data_with_a_fast_wave_need_no_program_of_their_own(compilations):
    t, y = nights(1500, 0)
    slow = y - orbit(t, 55, 4.2308, 1, 0) + orbit(t, 55, 400, 1, 0)
    assert jaxms.curve_fit(in_jax, t, slow, compiled=True)[0][1] == pytest.approx(400, rel=0.02)
    with compilations() as names:
        fast = jaxms.curve_fit(in_jax, t, y, compiled=True)
    assert fast[0][1] == pytest.approx(4.2308, abs=1e-3)
    assert not names


def test_the_search_for_a_fast_wave_resumes_where_it_stopped(tmp_path):
    data, path = nights(1500, 1), tmp_path / "orbit.npz"
    whole = jaxms.curve_fit(orbit, *data, checkpoint=tmp_path / "whole.npz")
    with warnings.catch_warnings(action="ignore"):
        part = jaxms.curve_fit(orbit, *data, checkpoint=path, max_evals=whole.result.nfev // 4)
    resumed = jaxms.curve_fit(orbit, *data, checkpoint=path)
    assert not part.result.success
    assert resumed[0][1] == pytest.approx(4.2308, abs=1e-3)
    assert resumed.result.nfev == whole.result.nfev


@pytest.mark.parametrize("seed", [1, 2, 4, 7])
def test_whole_days_give_the_longest_period_that_fits(seed):
    random = np.random.default_rng(seed)
    t = np.sort(random.choice(1500, 40, replace=False)).astype(float)
    y = orbit(t, 55, 4.2308, 1, 10) + 5 * random.normal(size=40)
    assert jaxms.curve_fit(orbit, t, y)[0][1] == pytest.approx(4.2308, abs=1e-3)


@pytest.mark.parametrize("period", [4.2308, 47])
def test_days_in_rounded_years_give_no_alias(period):
    random = np.random.default_rng(0)
    t = np.round(np.sort(random.choice(1500, 50, replace=False)) / 365.25, 4)
    periods = period / 365.25 * random.uniform(0.9, 1.1, 10)
    y = orbit(t, 1, periods[:, None], 1, 3) + 0.2 * random.normal(size=(10, 50))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Other parameters")
        found = [jaxms.curve_fit(orbit, t, row)[0][1] for row in y]
    assert np.isclose(found, periods, rtol=0.01).sum() >= 9


def on_whole_ticks(noise, count):
    random, t = np.random.default_rng(0), np.arange(100.0)
    periods = random.uniform(5, 50, count)
    return t, periods, orbit(t, 55, periods[:, None], 1, 10) + random.normal(0, noise, (count, 100))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [1e-4, 1e-7])
def test_no_alias_wins_by_rounding_on_precise_data(noise):
    t, periods, y = on_whole_ticks(noise, 8)
    assert [jaxms.curve_fit(orbit, t, row)[0][1] for row in y] == pytest.approx(periods, rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_no_alias_wins_by_rounding_under_a_trace_in_float32():
    t, periods, y = on_whole_ticks(0.3, 16)
    with enable_x64(False):
        fit = jax.jit(lambda row: jaxms.curve_fit(in_jax, t, row)[0][1])
        assert [float(fit(row)) for row in y] == pytest.approx(periods, rel=0.01)


def test_one_peak_fitted_to_two_equal_ones_warns_of_the_tie():
    t = np.arange(400.0)
    with pytest.warns(OptimizeWarning, match="Other parameters"):
        jaxms.curve_fit(peak, t, peak(t, 2, 100, 5) + peak(t, 2, 300, 5))


def test_one_spot_fitted_to_two_equal_ones_in_a_box_warns_of_the_tie():
    def spot(place, height, x, y):
        return peak(place[0], height, x, 3) * peak(place[1], 1, y, 3)

    place = np.indices((40, 20)).reshape(2, -1)
    with pytest.warns(OptimizeWarning, match="Other parameters"):
        jaxms.curve_fit(spot, place, spot(place, 2, 10, 9) + spot(place, 2, 29, 9), bounds=(0, 40))


def test_a_steep_trend_hides_no_fast_wave():
    t, y = nights(1500, 10)
    assert jaxms.curve_fit(drifting, t, y + t)[0][1] == pytest.approx(4.2308, abs=1e-3)


ERRORS = {
    "a fifth precise": lambda random: np.where(np.arange(40) % 5, 14, 2.8),
    "a tenth very precise": lambda random: np.where(np.arange(40) % 10, 14, 0.5),
    "half useless": lambda random: np.where(np.arange(40) % 2, 1000, 5),
    "of both signs": lambda random: random.choice([-5, 5], 40),
    "over decades": lambda random: 14 * np.exp(2 * random.normal(size=40)),
}


@pytest.mark.parametrize("period", [1.3, 130])
@pytest.mark.parametrize("errors", ERRORS)
def test_unequal_errors_hide_no_wave(errors, period):
    for seed in range(3):
        t, random = nights(1500, seed)[0], np.random.default_rng(seed)
        sigma = ERRORS[errors](random)
        y = orbit(t, 55, period, 1, 0) + sigma * random.normal(size=40)
        assert jaxms.curve_fit(orbit, t, y, sigma=sigma)[0][1] == pytest.approx(period, rel=0.01)


def test_errors_that_groups_of_points_share_hide_no_fast_wave():
    group = np.arange(40) // 10
    covariance = 100 * np.eye(40) + 900 * (group[:, None] == group)
    for seed in range(6):
        t, random = nights(1500, seed)[0], np.random.default_rng(seed)
        y = orbit(t, 55, 1.3, 1, 0) + np.linalg.cholesky(covariance) @ random.normal(size=40)
        assert jaxms.curve_fit(orbit, t, y, sigma=covariance)[0][1] == pytest.approx(1.3, abs=1e-3)


def test_two_fast_waves_are_both_found():
    def two(t, a, w, phase, b, v, other_phase, level):
        return a * np.sin(w * t + phase) + b * np.sin(v * t + other_phase) + level

    random = np.random.default_rng(2008)
    t = np.sort(random.uniform(0, 1500, 90))
    w, b, v = random.uniform([0.5, 0.4, 2.2], [2, 1, 4])
    y = two(t, 1, w, 1, b, v, 2, 3) + 0.15 * random.normal(size=90)
    assert sorted(jaxms.curve_fit(two, t, y)[0][[1, 4]]) == pytest.approx([w, v], abs=1e-3)


def test_a_wave_under_a_step_gets_a_second_search_within_the_limit_on_calls():
    def stepping(t, height, period, phase, level, jump):
        return orbit(t, height, period, phase, level) + jump * (t > 700)

    t, y = nights(1500, 0)
    y = y + 2000 * (t > 700)
    whole = jaxms.curve_fit(stepping, t, y)
    assert whole[0][1] == pytest.approx(4.2308, abs=1e-3)
    with pytest.warns(OptimizeWarning, match="cut short"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Other parameters")
        fit = jaxms.curve_fit(stepping, t, y, max_evals=whole.result.nfev - 1000)
    assert fit.result.nfev <= whole.result.nfev - 1000


def test_a_narrow_rival_far_from_the_origin_is_no_alias():
    t = 1.7e9 + np.arange(400.0)
    y = peak(t, 2, t[100], 40) + peak(t, 7.28, t[300], 3)
    box = [0, t[0], 1], [np.inf, np.inf, 100]
    with pytest.warns(OptimizeWarning, match="Other parameters"):
        jaxms.curve_fit(peak, t, y, bounds=box)


def test_a_polynomial_that_float64_cannot_hold_says_so():
    u = np.linspace(-1, 1, 100)
    y = np.polynomial.chebyshev.chebval(u, np.ones(5)) + 0.1 * np.random.default_rng(0).normal(
        size=100
    )
    with pytest.warns(OptimizeWarning, match="float64 has too few digits"):
        jaxms.curve_fit(lambda t, *p: np.polyval(p, t), 1.7e9 + 100 * u, y, np.ones(5))


def test_redundant_parameters_blame_no_origin():
    t = 2000 + np.arange(20.0)
    y = 0.5 * t + 0.1 * np.random.default_rng(0).normal(size=20)
    with pytest.warns(OptimizeWarning, match=r"do not determine a, b\.$"):
        jaxms.curve_fit(lambda t, a, b: (a + b) * t, t, y)


@pytest.mark.parametrize(("constant", "is_warned"), [(1, False), (1e8, True)])
def test_it_warns_of_a_constant_that_rounds_a_float32_objective_away(constant, is_warned):
    box = jaxms.blackbox(lambda x: constant + np.sum((x - 1) ** 2 + np.sin(3 * x) ** 2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = jaxms.minimize(box, [(-3, 3)] * 2, dtype=np.float32)
    assert ("every search ended" in str(result)) == is_warned
    assert [each.category for each in caught] == [OptimizeWarning] * is_warned


def test_an_infeasible_run_blames_no_constant():
    out_of_reach = jaxms.Constraint(lambda x: x @ x, 100, 200)
    result = jaxms.minimize(lambda x: 1 + 0 * x[0], [(-2, 2)] * 2, constraints=out_of_reach)
    assert not result.success and "every search ended" not in str(result)


@pytest.mark.filterwarnings("error")
def test_a_fixed_factor_is_no_sign_of_a_far_origin():
    t, box = np.linspace(1, 2, 30), ([-np.inf, -np.inf, 1], [np.inf, np.inf, 1])
    y = decay(t, 3, 1) + 0.01 * np.random.default_rng(0).normal(size=30)
    fit = jaxms.curve_fit(
        lambda t, a, k, factor: a * factor * jnp.exp(-k * t), t, y, bounds=box, target=0.01
    )
    assert fit[0] == pytest.approx([3, 1, 1], rel=0.1)


def test_a_peak_or_a_line_on_timestamps_brings_no_warning():
    t = 1_700_000_000 + np.arange(100) * 10
    noise = 0.1 * np.random.default_rng(0).normal(size=100)
    with warnings.catch_warnings(action="error"):
        centre = jaxms.curve_fit(peak, t, peak(t, 2, t[40], 80) + noise)[0][1]
        slope = jaxms.curve_fit(lambda t, a, b: a * t + b, t, (t - t[0]) / 200 + noise)[0][0]
    assert centre == pytest.approx(t[40], abs=10)
    assert slope == pytest.approx(1 / 200, rel=0.03)


@pytest.mark.filterwarnings("ignore:Other parameters")
def test_points_with_no_weight_hide_no_warning():
    t, y = nights(1e6, 0)
    sigma = np.where(np.arange(40) < 4, 5000, 5)
    with pytest.warns(OptimizeWarning, match="than it could of noise"):
        jaxms.curve_fit(orbit, t, y + (sigma - 5), sigma=sigma)


@pytest.mark.filterwarnings("ignore:Other parameters")
def test_a_best_minimum_that_explains_nothing_warns():
    with pytest.warns(OptimizeWarning, match="where the errors allow about 1"):
        jaxms.curve_fit(orbit, *nights(1e6, 0), sigma=5, absolute_sigma=True)
    box = [0, 0.6, -4, -1], [5, 9, 4, 1]
    with pytest.warns(OptimizeWarning, match="than it could of noise"):
        jaxms.curve_fit(orbit, TIMES, np.random.default_rng(0).normal(size=40), bounds=box)


def test_bounds_in_pairs_warn():
    with pytest.warns(OptimizeWarning, match="not a pair for each parameter"):
        jaxms.curve_fit(decay, TIMES, decay(TIMES, 5, 2), bounds=[(0, 10), (1, 50)])
    with pytest.warns(OptimizeWarning, match="not a pair for each parameter"):
        jaxms.curve_fit(lambda t, a, b: a * t + b, TIMES, TIMES + 2, bounds=[(0, 5), (0, 10)])
    with warnings.catch_warnings(action="error"):
        jaxms.curve_fit(lambda t, a, b: a * t + b, TIMES, -TIMES - 1, bounds=(0, np.inf))


def test_a_function_of_the_wrong_form_is_told_the_right_one():
    with pytest.raises(IndexError, match=r"not f\(x, p\)"):
        jaxms.curve_fit(lambda t, p: p[0] * t + p[1], TIMES, TIMES)
    with pytest.raises(TypeError, match="all the variables in one array"):
        jaxms.minimize(lambda x, y: jnp.sin(x * y), [(0, 1)] * 2)
    with pytest.raises(ValueError, match=r"np.moveaxis\(ydata, 0, -1\)"):
        jaxms.curve_fit_many(decay, TIMES, np.ones((40, 7, 6)))


def test_a_date_is_printed_with_the_digits_that_the_data_give():
    def flare(day, height, peak):
        return height * np.exp(-((day - peak) ** 2))

    days = 2_459_000 + TIMES
    y = flare(days, 3, 2_459_004.62) + 1e-3 * np.random.default_rng(0).normal(size=40)
    assert "2459004.6" in str(jaxms.curve_fit(flare, days, y).result)
