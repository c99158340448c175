import os
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import METHODS

import jaxms
from jaxms._base.compat import enable_x64

T = np.linspace(0, 4, 40)
BOUNDS = jaxms.Bounds(
    {"rate": 1e-3, "omega": 0}, {"rate": 1e2, "omega": 20}, {"rate": True, "omega": False}
)


def wave(t, omega, rate, xp=np):
    return xp.exp(-rate * t) * xp.sin(omega * t)


def misfit(p, y):
    return wave(T, p["omega"], p["rate"], jnp) - y


def data(seed):
    return wave(T, 11, 0.4) + 0.05 * np.random.default_rng(seed).normal(size=len(T))


def check_against_scipy(fit, y, rtol=1e-5):
    x, cov = optimize.curve_fit(wave, T, y, [11, 0.4], xtol=1e-14, ftol=1e-14)
    assert_allclose([fit.x["omega"], fit.x["rate"]], x, rtol=1e-6)
    assert_allclose(fit.cov, cov, rtol=10 * rtol, atol=rtol * cov.max())
    assert_allclose([fit.stderr["omega"], fit.stderr["rate"]], np.sqrt(np.diag(cov)), rtol=rtol)
    assert_allclose(fit.residuals, wave(T, *x) - y, atol=1e-6)
    assert fit.fun == pytest.approx(np.sum(fit.residuals**2))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_fit_matches_scipy_started_at_the_truth(method):
    fit = jaxms.least_squares(misfit, BOUNDS, (data(0),), method=method)
    check_against_scipy(fit, data(0))
    assert fit.names == ["omega", "rate"] and "stderr" in str(fit)


@pytest.mark.slow
def test_many_data_sets_are_one_vmap():
    ys = np.stack([data(1), np.full(len(T), np.nan), data(2)])
    fits = jax.vmap(lambda y: jaxms.least_squares(misfit, BOUNDS, (y,)))(ys)
    assert fits.success.tolist() == [True, False, True] and np.isnan(fits.cov[1]).all()
    for i in (0, 2):
        check_against_scipy(jax.tree.map(lambda leaf, i=i: np.asarray(leaf[i]), fits), ys[i])


def test_a_black_box_fit():
    box = jaxms.blackbox(lambda p, y: wave(T, p["omega"], p["rate"]) - y)
    check_against_scipy(jaxms.least_squares(box, BOUNDS, (data(0),)), data(0), rtol=1e-4)


def linear(x, matrix, y):
    return matrix @ x - y


def test_no_number_is_invented_on_a_bound_or_without_identifiability():
    ones, y = np.ones_like(T), 1 + 2 * T + 0.1 * np.sin(9 * T)
    (slope, _), cov = np.polyfit(T, y, 1, cov=True)
    twins = jaxms.least_squares(linear, [(-5, 5)] * 3, (np.c_[ones, ones, T], y))
    assert twins.identifiable.tolist() == [False, False, True] and np.isnan(twins.stderr[:2]).all()
    assert_allclose([twins.x[2], twins.stderr[2]], [slope, np.sqrt(cov[0, 0])], rtol=1e-6)
    assert "not identifiable: x[0], x[1]" in str(twins)

    held = jaxms.least_squares(linear, [(1, 5), (-5, 5), (-5, 5)], (np.c_[T**2, ones, T], y))
    cov = np.polyfit(T, y - T**2, 1, cov=True)[1]
    assert held.at_bound.tolist() == [True, False, False] and np.isnan(held.cov[0]).all()
    assert_allclose(held.cov[1:, 1:], cov[::-1, ::-1], rtol=1e-6)
    assert "on a bound: x[0]" in str(held)


def test_an_ill_conditioned_fit_keeps_its_digits():
    matrix = np.c_[np.ones_like(T), 1 + 1e-9 * T, T**2]  # J'J is singular to rounding
    fit = jaxms.least_squares(linear, [(-5, 5)] * 3, (matrix, matrix @ [1, 2, 3]))
    assert_allclose(fit.x, [1, 2, 3], atol=1e-4)


def test_an_equality_constraint_reduces_the_fit():
    y, total = 1 + 2 * T + 0.1 * np.sin(9 * T), optimize.LinearConstraint([1, 1], 2, 2)
    fit = jaxms.least_squares(linear, [(-5, 5)] * 2, (np.c_[T**0, T], y), constraints=total)
    (slope,), cov = optimize.curve_fit(lambda t, b: 2 - b + b * t, T, y)
    assert_allclose(fit.x, [2 - slope, slope], atol=1e-6)
    assert_allclose(fit.stderr, np.sqrt(cov[0, 0]), rtol=1e-4)


@pytest.mark.slow
def test_an_ode_through_diffrax():
    times = np.linspace(0.5, 4, 6)

    def residuals(k):
        term = diffrax.ODETerm(lambda t, y, k: jnp.stack([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]))
        start, saveat = jnp.array([1.0, 0.0]), diffrax.SaveAt(ts=times)
        with jax.numpy_rank_promotion("allow"):
            path = diffrax.diffeqsolve(term, diffrax.Heun(), 0, 4, 0.02, start, k, saveat=saveat)
        first = np.exp(-1.5 * times)
        return path.ys - np.c_[first, 1.5 / (0.2 - 1.5) * (first - np.exp(-0.2 * times))]

    with jax.numpy_rank_promotion("allow"):
        fit = jaxms.least_squares(residuals, jaxms.Bounds([1e-2] * 2, 1e1, log=True))
    assert_allclose(fit.x, [1.5, 0.2], rtol=2e-3)
    assert fit.residuals.shape == (6, 2)


@pytest.mark.skipif("JAXMS_NIST" not in os.environ, reason="JAXMS_NIST names no folder of data")
@pytest.mark.parametrize("name", ["Misra1a", "MGH10", "Thurber"])
def test_nists_certified_fits(name):
    from bench.nist import read

    case = read(Path(os.environ["JAXMS_NIST"], f"{name}.dat"))
    fit = jaxms.least_squares(case.residuals, case.bounds)
    assert case.is_fitted(fit.fun)
    assert_allclose(fit.stderr, case.stderr, rtol=1e-3)


def test_an_infinite_slope_spares_the_other_derivatives():
    def stretched(t, time, power, xp=np):
        return xp.exp(-((t / time) ** power))  # infinitely steep in t / time at t = 0

    y = stretched(T, 1.5, 0.6) + 0.01 * np.sin(9 * T)
    fit = jaxms.least_squares(lambda p: stretched(T, *p, jnp) - y, [(0.1, 5), (0.1, 2)])
    x, cov = optimize.curve_fit(stretched, T, y, [1.5, 0.6], xtol=1e-14, ftol=1e-14)
    assert_allclose([fit.x, fit.stderr], [x, np.sqrt(np.diag(cov))], rtol=1e-5)


def test_a_far_too_wide_box_in_float32():
    with enable_x64(False):
        t = T.astype("float32")
        y = 2 * np.exp(-0.7 * t) + 1e-5 * np.sin(40 * t)
        fit = jaxms.least_squares(
            lambda p: p[0] * jnp.exp(-p[1] * t) - y, [(0, 1e8), (0, 5)], dtype=t.dtype
        )
    assert_allclose(fit.x, [2, 0.7], rtol=1e-4)


def test_the_summary_warns_where_squares_underflow():
    def summary(scale):
        box = jaxms.blackbox(lambda p: scale * (p[0] - np.array([0.2, 0.4])))
        return str(jaxms.least_squares(box, [(0, 1)], max_evals=50, dtype=np.float32))

    with pytest.warns(optimize.OptimizeWarning, match="underflow"):
        assert "underflow" in summary(1e-30) and "underflow" not in summary(1)


def test_no_search_ends_above_the_minimum_of_a_bounded_linear_fit():
    random, method = np.random.default_rng(0), jaxms.Multistart(jaxms.samplers.Uniform(), 50, 1)
    corners = np.array(list(np.ndindex(2, 2, 2, 2)), float)
    for _ in range(40):
        matrix, y = random.normal(size=(4, 4)) * [[9], [9], [1], [1]], 5 * random.normal(size=4)
        fit = jaxms.least_squares(linear, [(0, 1)] * 4, (matrix, y), x0=corners, method=method)
        exact = 2 * optimize.lsq_linear(matrix, y, (0, 1), method="bvls").cost
        assert_allclose(fit.runs.fun[fit.runs.success], exact, rtol=1e-6, atol=1e-12)
