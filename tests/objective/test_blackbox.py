import multiprocessing
import operator

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, OptimizeWarning, rosen, rosen_der
from zoo import METHODS, RIPPLES_FUN, SQUARE, assert_same

import jaxms
from jaxms import Status, blackbox


class Recorded:
    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(x.copy())
        self.values.append(self.fun(x))
        x[:] = np.nan  # what it does to its argument must not matter
        return self.values[-1]


def ripples(x):
    return float(np.sum(np.sin(3 * x) + 0.1 * x**2))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize("budget", [1, 2, 7, 100, 613, None])
@pytest.mark.parametrize("x0", [None, [0.5, 2]])
def test_differences_stay_inside_and_every_call_counts(method, budget, x0):
    fun = Recorded(rosen)
    bounds = [(-2, 0.5), (-2, 2)]
    result = jaxms.minimize(blackbox(fun), bounds, x0=x0, max_evals=budget, method=method)
    assert 1 <= result.nfev == len(fun.points) <= (budget or np.inf)
    assert (np.min(fun.points, 0) >= -2).all() and (np.max(fun.points, 0) <= [0.5, 2]).all()
    assert result.fun == pytest.approx(min(fun.values), rel=1e-14) == rosen(result.x)
    if budget is None:
        assert result.success and result.x[0] == 0.5 and abs(result.x[1] - 0.25) < 1e-6


def test_float32_stays_inside_the_limits_as_given(dtype):
    fun = Recorded(lambda x: np.sqrt(0.1 - x[0]) + (x[1] - 1) ** 2)
    result = jaxms.minimize(blackbox(fun), [(0, 0.1), (0, 3)], dtype=dtype)
    assert np.max(fun.points, 0)[0] <= 0.1 and result.fun < 1e-6 and result.x.dtype == dtype


def test_a_derivative_of_either_form_saves_calls():
    fun = Recorded(rosen)
    apart = jaxms.minimize(blackbox(fun, rosen_der), SQUARE)
    assert_same(apart, jaxms.minimize(blackbox(lambda x: (rosen(x), rosen_der(x)), True), SQUARE))
    assert_allclose(apart.x, 1, atol=1e-7)
    assert len(fun.points) == apart.nfev < jaxms.minimize(blackbox(rosen), SQUARE).nfev
    with pytest.raises(ValueError, match="jac of fun has shape"):
        jaxms.minimize(blackbox(rosen, lambda x: np.ones(3)), SQUARE)


def test_a_second_black_box_compiles_nothing(compilations):
    jaxms.minimize(blackbox(rosen), SQUARE)
    with compilations() as compiled:
        assert jaxms.minimize(blackbox(ripples), [(-5, 5)] * 2).fun == pytest.approx(RIPPLES_FUN)
    assert compiled == []


@pytest.mark.parametrize("kind", [Exception, StopIteration])
def test_an_exception_arrives_as_itself_with_its_point_and_the_best_so_far(kind):
    class Diverged(kind):
        pass

    @Recorded
    def fun(x):
        if len(fun.points) == 150:
            raise Diverged
        return rosen(x)

    with pytest.raises(Diverged) as caught:
        jaxms.minimize(blackbox(fun), SQUARE)
    result = caught.value.result
    assert (caught.value.x == fun.points[-1]).all() and result.status == Status.INTERRUPTED
    assert result.fun == pytest.approx(min(fun.values), rel=1e-14) and result.nfev == 150


def test_a_process_pool_gives_the_serial_result_and_reports_its_errors():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pooled = jaxms.minimize(blackbox(rosen, map=pool.map), SQUARE)
        with pytest.raises(IndexError) as caught:
            jaxms.minimize(blackbox(operator.itemgetter(5), map=pool.map), SQUARE)
    assert_same(pooled, jaxms.minimize(blackbox(rosen), SQUARE))
    assert caught.value.x.shape == (2,) and "In the worker" in caught.value.__notes__[0]


def test_a_dask_client_gives_the_serial_result():
    from dask.distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    options["protocol"] = "tcp://"
    with Client(n_workers=1, **options) as client:
        spread = jaxms.minimize(blackbox(rosen, map=client.map), SQUARE, max_evals=200)
    assert_same(spread, jaxms.minimize(blackbox(rosen), SQUARE, max_evals=200))


def test_trees_log_scales_and_args():
    def fun(p, centre):
        return np.log(p["k"] / centre) ** 2 + (p["w"] - 1) ** 2

    def jac(p, centre):
        return {"k": 2 * np.log(p["k"] / centre) / p["k"], "w": 2 * (p["w"] - 1)}

    bounds = jaxms.Bounds({"k": 1e-9, "w": 0}, 1e3, log={"k": True, "w": False})
    for box in (blackbox(fun), blackbox(fun, jac)):
        x = jaxms.minimize(box, bounds, (1e-6,)).x
        assert_allclose([x["k"], x["w"]], [1e-6, 1], rtol=1e-5)


def test_constraints_in_numpy_or_in_jax():
    for circle in (
        NonlinearConstraint(lambda x: float(x @ x), -np.inf, 1),
        jaxms.Constraint(lambda x: x @ x, -np.inf, 1),
    ):
        result = jaxms.minimize(blackbox(np.sum, np.ones_like), SQUARE, constraints=circle)
        assert result.success and result.fun == pytest.approx(-np.sqrt(2), abs=1e-7)


def test_traced_starts_are_refused():
    with pytest.raises(TypeError, match="runs on the host"):
        jax.vmap(lambda x: jaxms.local_search(blackbox(rosen), SQUARE, x).x)(np.zeros((3, 2)))


def test_local_search():
    fun = Recorded(rosen)
    runs = jaxms.local_search(blackbox(fun), SQUARE, [[-1.2, 1], [2, 2]])
    assert_allclose(runs.x, 1, atol=1e-6)
    assert runs.nfev.sum() == len(fun.points)


def test_differenced_searches_converge_only_at_the_bottom_of_a_narrow_valley(dtype):
    starts = np.random.default_rng(0).uniform(-5, 5, (100, 2))
    runs = jaxms.local_search(blackbox(rosen), [(-5, 5)] * 2, starts, dtype=dtype)
    assert runs.success.all() and runs.fun.max() < 1e-6


def test_a_derivative_of_the_wrong_sign_finds_no_minimum_and_says_so():
    with pytest.warns(OptimizeWarning, match="the gradient may be wrong"):
        result = jaxms.minimize(blackbox(rosen, lambda x: -rosen_der(x)), SQUARE, max_evals=500)
    assert result.n_minima == 0 and "the gradient may be wrong" in " ".join(str(result).split())


def test_a_failure_needs_no_derivative():
    box = blackbox(lambda x: (rosen(x), rosen_der(x)) if x[0] > 0 else np.nan, jac=True)
    assert_allclose(jaxms.minimize(box, SQUARE).x, 1, atol=1e-7)
