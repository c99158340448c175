"""Inputs on which other optimisers have let their users down."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import HIMMELBLAU_MINIMA, METHODS, SQUARE, UNIFORM, pick, solve, value, zoo

import jaxms
from jaxms import SearchStatus, Status
from jaxms._base.compat import enable_x64

both_methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def test_one_search_follows_rosenbrocks_valley(dtype):
    runs = jaxms.local_search(zoo, SQUARE, [-1.2, 1], pick("rosenbrock"), dtype=dtype)
    assert runs.x.dtype == dtype and runs.success.all()
    assert_allclose(runs.x, [[1, 1]], atol=1e-3 if dtype == "float32" else 1e-7)


@both_methods
@pytest.mark.parametrize("scale", [1e12, 1e-12])
def test_tolerances_assume_no_scale(method, scale):
    assert_allclose(solve("bowl", scale=scale, method=method).x, 0.3, atol=1e-8)


@pytest.mark.parametrize("scale", [1e12, 1e-12])
def test_tolerances_assume_no_scale_in_float32(scale):
    with enable_x64(False):
        assert_allclose(solve("bowl", scale=scale, dtype=np.float32).x, 0.3, atol=1e-5)


@both_methods
def test_variables_of_unlike_size(method):
    assert_allclose(solve("unlike_sizes", [(0, 1e-5), (0, 1e6)], method=method).x, [3e-6, 4e5])


def test_no_step_leaves_the_box():
    result = solve("x_log_x", [(1e-12, 1)])
    assert_allclose(result.x, 1 / np.e, rtol=1e-6)
    assert np.isfinite(result.runs.fun).all()


@both_methods
def test_no_curvature_and_a_start_on_a_bound(method):
    result = solve("minus_x", [(-1, 1)] * 2, x0=[1, 0], method=method)
    assert result.x[0] == 1 and np.isfinite(result.x[1]) and result.success


@both_methods
def test_an_optimum_on_a_bound(method):
    result = solve("rosenbrock", [(-2, 0.5), (-2, 2)], method=method)
    assert result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25, abs=1e-7)


def test_integer_limits_that_are_all_active():
    result = jaxms.minimize(lambda x: jnp.sum((x - 2) ** 2), [(0, 1)] * 41)
    assert (result.x == 1).all() and result.fun == 41 and len(result.xl) == 1


@both_methods
def test_fixed_variables(method):
    result = solve("rosenbrock", [(1, 1), (0, 2)], method=method)
    assert result.x[0] == 1 and result.x[1] == pytest.approx(1, abs=1e-8)
    result = solve("rosenbrock", [(1, 1), (2, 2)], method=method)
    assert result.success and result.fun == 100


@both_methods
def test_nan_in_part_of_the_box(method):
    result = solve("half_nan", [(-1, 1), (0, 0)], x0=[-0.5, 0], method=method)
    assert result.success and result.x[0] == pytest.approx(0.25, abs=1e-7)
    failed = np.isnan(result.runs.fun)
    assert failed[-1] and (np.diff(failed.astype(int)) >= 0).all()
    assert (result.runs.status[failed] == SearchStatus.NOT_FINITE).all()


@both_methods
def test_nan_everywhere(method):
    result = solve("nan", [(1, 2), (3, 4)], method=method)
    assert result.success is False and result.status == Status.NO_FINITE_VALUE
    assert "NaN" in result.message and len(result.xl) == 0 and 1 <= result.x[0] <= 2


def test_a_kink_keeps_its_best_point():
    runs = jaxms.local_search(zoo, SQUARE, [1.1, 0], pick("kink"))
    assert runs.fun[0] == abs(runs.x[0, 0]) < 1e-8


def test_vanishing_curvature_in_float32():
    with enable_x64(False):
        result = solve("quartic", dtype=np.float32)
    assert result.success and np.abs(result.x).max() < 1e-3


@both_methods
def test_a_constant_objective(method):
    result = solve("constant", [(1, 10)] * 2, method=method)
    assert result.success and result.fun == 0 and np.isfinite(result.runs.x0).all()


@both_methods
@pytest.mark.parametrize("budget", [1, 7, 100])
def test_the_budget_is_hard(method, budget):
    result = solve("rosenbrock", max_evals=budget, method=method)
    assert result.nfev == budget and result.status == Status.MAX_EVALS and not result.success
    assert result.fun == pytest.approx(value("rosenbrock", result.x))


@both_methods
@pytest.mark.usefixtures("cpu_sizes")
def test_a_plane_stops_by_itself(method):
    result = solve("plane", [(0, 1000)] * 2, method=method)
    assert (result.x == 0).all() and result.status == Status.CONVERGED and result.nfev < 1000


def test_float32_can_be_asked_for_with_x64_on():
    limits = np.float32([-2, -2]), np.float32([2, 2])
    with jax.numpy_dtype_promotion("strict"):
        result = jaxms.minimize(
            lambda x: jnp.sum((x - 0.3) ** 2), jaxms.Bounds(*limits), dtype=np.float32
        )
    assert {part.dtype.name for part in (result.x, result.fun, result.xl)} == {"float32"}
    assert_allclose(result.x, 0.3, atol=1e-5)


def test_named_parameters():
    bounds = jaxms.Bounds({"a": 0, "b": 0}, {"a": 1, "b": 1})
    result = jaxms.minimize(lambda p: (p["a"] - 0.2) ** 2 + (p["b"] - 2) ** 2, bounds)
    assert result.x == {"a": pytest.approx(0.2), "b": 1} and result.xl["b"].tolist() == [1]


def test_minima_are_neither_lost_nor_doubled(dtype):
    result = solve("himmelblau", [(-5, 5)] * 2, method=UNIFORM, dtype=dtype)
    assert_allclose(sorted(result.xl.tolist()), HIMMELBLAU_MINIMA, atol=1e-4)
    assert result.hits.sum() == result.best_hits == 200 and result.unseen < 0.01
