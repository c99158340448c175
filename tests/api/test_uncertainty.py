"""Robust losses, known noise, confidence intervals, and how a fit is reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from zoo import DECAY, TIMES, decay

import jaxms
from jaxms import plot
from jaxms._base.compat import enable_x64

BOX, DATA = [(0, 9)] * 2, (TIMES, DECAY)
WILD = DECAY + np.isin(np.arange(40), [5, 20, 33])
FEW = TIMES[:6], DECAY[:6] + 0.1 * np.array([1, -1, -1, 1, -1, 1])
ON_THE_HOST = jaxms.blackbox(lambda p, t, y: decay(p, t, y, np))


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("misfit", [ON_THE_HOST, decay], ids=["black box", "JAX"])
def test_robust_losses_match_scipy(misfit, loss):
    options = {"loss": loss, "f_scale": 0.05}
    fit = jaxms.least_squares(misfit, BOX, (TIMES, WILD), **options)
    exact = optimize.least_squares(ON_THE_HOST, [2, 0.7], args=(TIMES, WILD), ftol=1e-14, **options)
    assert_allclose([*fit.x, fit.fun], [*exact.x, 2 * exact.cost], rtol=1e-5)
    assert_allclose(fit.residuals, exact.fun, atol=1e-5)
    assert_allclose(fit.stderr, jaxms.least_squares(misfit, BOX, DATA).stderr, rtol=0.7)


@pytest.mark.slow
def test_robust_errors_match_the_scatter_of_fits():
    noise = 0.02 * np.random.default_rng(0).standard_t(2, (200, 40))
    fits = jax.vmap(
        lambda y: jaxms.least_squares(decay, BOX, (TIMES, y), loss="soft_l1", f_scale=0.03)
    )(2 * np.exp(-0.7 * TIMES) + noise)
    assert_allclose(np.median(fits.stderr, axis=0), fits.x.std(axis=0), rtol=0.2)


def crossing(i, fit, data, rise, direction):
    """By SciPy alone."""

    def excess(value):
        held = optimize.minimize_scalar(
            lambda v: np.sum(decay(np.roll([value, v], i), *data, np) ** 2), (0.5, 2)
        )
        return held.fun - fit.fun - rise

    return optimize.brentq(excess, fit.x[i], fit.x[i] + 5 * direction * fit.stderr[i])


@pytest.mark.parametrize("absolute_sigma", [True, False])
@pytest.mark.parametrize("misfit", [ON_THE_HOST, decay], ids=["black box", "JAX"])
def test_intervals_match_a_profile_by_scipy(misfit, absolute_sigma):
    data = (FEW[0], 10 * FEW[1]) if absolute_sigma else FEW
    fit = jaxms.least_squares(
        misfit, [(0, None), (None, None)], data, absolute_sigma=absolute_sigma
    )
    found = jaxms.confidence_intervals(misfit, fit, data, level=0.9)
    rise = stats.chi2.ppf(0.9, 1) if absolute_sigma else fit.fun * stats.f.ppf(0.9, 1, 4) / 4
    assert found.threshold == pytest.approx(fit.fun + rise) and len(found.other_minima) == 0
    for ends, direction in ((found.lower, -1), (found.upper, 1)):
        exact = [crossing(i, fit, data, rise, direction) for i in (0, 1)]
        assert_allclose(ends - fit.x, exact - fit.x, rtol=1e-3)


def test_a_likelihood_on_a_log_scale_in_a_tree():
    def poisson(p):
        return p["rate"] - 3 * jnp.log(p["rate"]) + (p["shift"] - 1) ** 2 / 8

    bounds = jaxms.Bounds({"rate": 1e-3, "shift": -9}, 100, {"rate": True, "shift": False})
    found = jaxms.confidence_intervals(poisson, jaxms.minimize(poisson, bounds))
    for end in (found.lower, found.upper):
        assert end["rate"] - 3 - 3 * np.log(end["rate"] / 3) == pytest.approx(1.92073, rel=1e-3)
        assert abs(end["shift"] - 1) == pytest.approx(2 * 1.95996, rel=1e-3)
    assert found.lower["rate"] < 3 < found.upper["rate"]


def test_ends_that_do_not_close_and_other_minima_are_marked():
    def fun(x):
        return 9 * (x[0] ** 2 - 1) ** 2 + 0.1 * x[0] + jnp.exp(-x[1]) + x[2] ** 2 / 2

    result = jaxms.minimize(fun, [(-3, 3), (-9, None), (-0.5, 9)])
    found = jaxms.confidence_intervals(fun, result)
    assert found.lower_end.tolist() == ["closed", "closed", "bound"] and found.lower[2] == -0.5
    assert found.upper_end.tolist() == ["closed", "open", "closed"] and found.upper[1] == np.inf
    assert found.upper[0] < 0 and (result.xl[found.other_minima, 0] > 0).any()
    assert "(open)" in repr(found) and "Other minima" in repr(found)


def test_mistakes_are_named():
    fit = jaxms.least_squares(decay, BOX, DATA)
    with pytest.raises(ValueError, match="that made the result"):
        jaxms.confidence_intervals(decay, fit, (TIMES, WILD))
    with pytest.raises(ValueError, match="level"):
        jaxms.confidence_intervals(decay, fit, DATA, level=95)


def test_the_report_and_the_pictures_of_a_fit(tmp_path):
    def line(t, offset, slope):
        return offset + slope * np.asarray(t)

    t, y = TIMES + 9, 1 + 2 * TIMES + 0.1 * np.sin(9 * TIMES)
    fit = jaxms.curve_fit(line, t, y)
    exact, text = stats.linregress(t, y), str(fit.result)
    assert f"slope: {exact.slope:.6g}"[:-1] in text and f"± {exact.stderr:.3g}" in text
    assert "offset and slope (-0.99" in text and "38 degrees of freedom" in text
    fit.result.save(tmp_path / "fit")
    assert str(jaxms.load(tmp_path / "fit")) == text

    ax = plot.fit(line, t, y, fit)
    corners = ax.collections[-1].get_paths()[0].vertices
    spread = np.sqrt(fit.result.fun / 38 * (1 / 40 + 4 / np.sum((t - 11) ** 2)))
    assert np.ptp(corners[corners[:, 0] == 9, 1]) == pytest.approx(
        2 * stats.t.ppf(0.975, 38) * spread
    )
    assert_allclose(
        ax.child_axes[0].lines[1].get_ydata().astype(float), -fit.result.residuals, atol=1e-9
    )
    found = jaxms.confidence_intervals(fit.residuals, fit.result)
    assert found.upper[1] - exact.slope == pytest.approx(
        stats.t.ppf(0.975, 38) * exact.stderr, rel=1e-3
    )
    ax = plot.profile(fit.residuals, fit.result, "slope", n_points=2, max_evals=99)
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(found.threshold)


def test_an_end_that_never_closes_is_open_on_a_log_scale_and_in_float32():
    t = np.linspace(1, 5, 8)
    y = 0.5 * t + np.array([0.1, -0.05, 0.12, 0.1, -0.05, 0.1, -0.15, 0.02])

    def ends(misfit, bounds, dtype=None):
        found = jaxms.confidence_intervals(misfit, jaxms.least_squares(misfit, bounds, dtype=dtype))
        return found.upper_end.tolist(), found.upper.tolist()

    never = ["open"] * 2, [np.inf] * 2
    assert (
        ends(lambda p: p[0] * t / (p[1] + t) - y, jaxms.Bounds([1e-3] * 2, None, log=True)) == never
    )
    with enable_x64(False):
        assert ends(lambda p: (p[0] + p[1]) * t - y, [(None, None)] * 2, np.float32) == never
