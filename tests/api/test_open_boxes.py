"""Open sides, and large numbers that stand for them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import DECAY, METHODS, RIPPLES_FUN, TIMES, assert_fits_decay, decay, pick, solve, zoo

import jaxms
from jaxms import Bounds, Status, local, plot

HUGE = [1e6, 1e9, 1e12, 1e20, np.inf]
OPEN = [(None, None)] * 2


@pytest.mark.parametrize("limit", HUGE)
def test_rosenbrock(limit, dtype):
    bounds, tolerance = [(-limit, limit)] * 2, 2e-3 if dtype == "float32" else 1e-6
    runs = jaxms.local_search(zoo, bounds, [-1.2, 1], pick("rosenbrock"), dtype=dtype)
    assert runs.success.all()
    assert_allclose(runs.x, 1, atol=tolerance)
    for x0 in ([-1.2, 1], [0, 0], None):
        result = solve("rosenbrock", bounds, x0=x0, dtype=dtype)
        assert result.success and "open sides: x[0], x[1]." in str(result)
        assert_allclose(result.x, 1, atol=tolerance)


@pytest.mark.parametrize("limit", HUGE)
@pytest.mark.parametrize("x0", [[1, 1], None])
def test_a_fit(limit, x0, dtype):
    fit = jaxms.least_squares(decay, [(-limit, limit)] * 2, (TIMES, DECAY), x0=x0, dtype=dtype)
    assert_fits_decay(fit, rtol=1e-3 if dtype == "float32" else 1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("limit", [1e10, np.inf])
def test_a_fit_of_a_black_box(limit):
    box = jaxms.blackbox(lambda p: decay(p, TIMES, DECAY, np))
    assert_fits_decay(jaxms.least_squares(box, [(-limit, limit)] * 2, x0=[1, 1]))


@pytest.mark.parametrize("units", [(1e-9, 1e6), (1e9, 1e-6), (1e5, 1e5)])
@pytest.mark.parametrize("lower", [0, None])
def test_a_fit_in_odd_units_needs_no_start(units, lower):
    data = TIMES / units[1], DECAY * units[0]
    assert_fits_decay(jaxms.least_squares(decay, [(lower, None)] * 2, data), units=units)


def test_agreeing_where_a_variable_has_no_effect_is_no_strong_evidence():
    data = 1e6 * TIMES, 1e9 * DECAY  # at a rate near 1, all but the first point have decayed
    for seed in range(10):
        fit = jaxms.least_squares(decay, [(None, None)] * 2, data, rng=seed)
        assert fit.x[1] == pytest.approx(0.7e-6, rel=0.02) or fit.confirmations < 3


@pytest.mark.parametrize("stretch", [1e-9, 1e9])
def test_one_search_finds_a_variable_of_any_size(stretch):
    runs = jaxms.local_search(zoo, OPEN, [[1, 1], [0, 0]], pick("bowl", stretch=stretch))
    assert_allclose(runs.x / [[stretch, 1]], 0.3, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize("limit", [1e10, np.inf])
def test_the_lowest_of_many_minima(method, limit):
    result = solve("ripples", [(-limit, limit)] * 2, x0=[3.6, 3.6], method=method)
    assert result.fun == pytest.approx(RIPPLES_FUN) and result.funl[1] > RIPPLES_FUN + 0.1


def test_a_wide_box_that_is_meant_is_still_searched():
    t = np.random.default_rng(0).uniform(0, 4e-9, 40)
    for seed in range(3):
        fit = jaxms.least_squares(
            lambda w: jnp.sin(w[0] * t) - np.sin(7e9 * t), [(0, 1e10)], rng=seed
        )
        assert fit.x[0] == pytest.approx(7e9) and "open sides" not in str(fit)


def test_a_minimum_at_zero_or_on_the_one_limit():
    result = solve("quartic", OPEN)
    assert np.abs(result.x).max() < 1e-6 and len(result.xl) == 1
    result = solve("plane", [(0, None), (3, np.inf)])
    assert result.success and result.x.tolist() == [0, 3]


@pytest.mark.parametrize("name, bounds", [("plane", OPEN), ("minus_x", [(0, None), (0, 1)])])
def test_no_minimum_is_no_success(name, bounds, dtype):
    result = solve(name, bounds, dtype=dtype)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)


@pytest.mark.parametrize(
    "bounds",
    [
        None,
        (-5, 5),
        (None, 5),
        Bounds(-5, 5),
        Bounds(None, [5, None]),
        optimize.Bounds(-5, 5),
        optimize.Bounds(),
        np.array([(0, None)] * 2),
    ],
)
def test_ways_to_write_limits(bounds):
    assert_allclose(solve("rosenbrock", bounds, x0=[0.5, 2]).x, [1, 1], atol=1e-6)
    assert jaxms.local_search(zoo, bounds, [[0.5, 2]] * 3, pick("rosenbrock")).x.shape == (3, 2)
    assert (
        np.isfinite(
            jaxms.sample(zoo, bounds, 7, pick("bowl"), x0=[1, 1], sampler=jaxms.samplers.Uniform())
        ).sum()
        == 14
    )


def test_scalar_bounds_with_several_starts_are_still_one_variable():
    result = jaxms.minimize(lambda x: jnp.cos(x), Bounds(0, 5), x0=[1.0, 2.0])
    assert result.x.shape == () and result.x == pytest.approx(np.pi)
    box = jaxms.blackbox(lambda x: np.sum((x - [1, 2]) ** 2))
    assert_allclose(jaxms.minimize(box, Bounds(0, 5), x0=[3, 3]).x, [1, 2], atol=1e-6)


def test_a_tree_a_log_scale_a_constraint_and_a_file(tmp_path):
    def fun(p):
        return jnp.log(p["rate"] / 3e7) ** 2 + (p["shift"] - 50) ** 2

    bounds = Bounds({"rate": 1e-3, "shift": None}, None, {"rate": True, "shift": False})
    options = {"constraints": jaxms.Constraint(lambda p: p["shift"], None, 40)}
    jaxms.minimize(fun, bounds, max_evals=200, checkpoint=tmp_path / "run", **options)
    result = jaxms.minimize(fun, bounds, checkpoint=tmp_path / "run", **options)
    assert result.x == {"rate": pytest.approx(3e7, rel=1e-4), "shift": pytest.approx(40)}
    assert jaxms.load(tmp_path / "run").bounds.upper["rate"] == np.inf


def test_under_vmap_and_grad():
    def place(centre, upper):
        fun = lambda x: jnp.sum(jnp.cosh(x / centre - 1))  # noqa: E731
        return jaxms.minimize(fun, Bounds(0.0, upper[None])).x[0]

    both = jax.vmap(jax.value_and_grad(place))(
        jnp.array([3.0, 3e5, 3.0]), jnp.array([np.inf, np.inf, 2])
    )
    assert_allclose(both, [[3, 3e5, 2], [1, 1, 0]], rtol=1e-5)


@pytest.mark.parametrize(
    "solver", [local.LBFGS(), local.JaxScipyBFGS(), local.Optax(optax.sgd(0.2))]
)
def test_other_solvers(solver):
    assert_allclose(
        jaxms.local_search(zoo, None, [5, -3], pick("bowl"), local=solver).x, 0.3, atol=1e-4
    )


def test_opening_a_side_compiles_nothing(compilations):
    solve("bowl")
    with compilations() as compiled:
        solve("bowl", [(0, None), (-1e20, 1e20)])
    assert compiled == []


def test_plots_show_what_lies_around_the_minima():
    result = solve("ripples", OPEN)
    low, high = plot.landscape(zoo, result, pick("ripples"), resolution=20).get_xlim()
    assert -50 < low < result.x[0] < high < 50
    assert np.isfinite(plot.minima(result).lines[0].get_ydata()).all()
    curve = plot.profile(zoo, result, 0, pick("ripples"), n_points=3).lines[0]
    assert curve.get_ydata().min() == pytest.approx(RIPPLES_FUN)
