import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import RIPPLES_FUN, SQUARE, pick, solve, zoo

import jaxms
from jaxms import SearchStatus, local, problems
from jaxms._api.problem import Request, read_problem
from jaxms._base.compat import enable_x64
from jaxms._engine import compiled
from jaxms._objective.program import Program


def starts_in(bounds, count):
    return np.random.default_rng(0).uniform(*np.transpose(bounds), (count, len(bounds)))


def quadratic(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2)


@pytest.mark.parametrize("solver", [local.BFGS(), local.LBFGS()], ids=["bfgs", "lbfgs"])
def test_active_bounds_match_scipys_exact_solution(solver):
    bounds = [(-0.3, 0.5)] * 12
    for seed in range(10):
        random = np.random.default_rng(seed)
        data = random.normal(size=(15, 12)) * np.logspace(-1, 1, 12), 3 * random.normal(size=15)
        exact = optimize.lsq_linear(*data, (-0.3, 0.5), method="bvls", tol=1e-14)
        runs = jaxms.local_search(quadratic, bounds, starts_in(bounds, 8), data, local=solver)
        assert runs.success.all() and exact.active_mask.any()
        assert_allclose(runs.fun, 2 * exact.cost, rtol=1e-9)
        assert (runs.x[:, exact.active_mask < 0] == -0.3).all()
        assert (runs.x[:, exact.active_mask > 0] == 0.5).all()


def test_ends_are_stationary_and_cost_no_more_than_scipys():
    ours = theirs = 0
    for problem in map(problems.get, ["shekel10", "hartman6", "potential5"]):
        starts, (lower, upper) = starts_in(problem.bounds, 40), np.transpose(problem.bounds)
        runs = jaxms.local_search(problem.fun, problem.bounds, starts)
        both = jax.jit(jax.value_and_grad(problem.fun))
        for x, start in zip(runs.x, starts, strict=True):
            assert np.abs(np.clip(x - both(x)[1], lower, upper) - x).max() < 1e-3
            options = {"ftol": 1e-12, "gtol": 1e-6}
            scipys = optimize.minimize(
                both, start, jac=True, bounds=problem.bounds, options=options
            )
            theirs += scipys.nfev
        assert (runs.x0 == starts).all()
        ours += runs.nfev.sum()
    assert ours <= theirs


@pytest.mark.usefixtures("cpu_sizes")
def test_a_search_does_not_depend_on_its_lane_and_lanes_stay_busy(monkeypatch):
    monkeypatch.setattr(compiled, "cores_per_device", lambda: 1)  # each pool has its own idle tail
    starts = starts_in(SQUARE, 1000)
    many = jaxms.local_search(zoo, SQUARE, starts, pick("ripples"))
    for i in (0, 517, 999):
        one = jaxms.local_search(zoo, SQUARE, starts[i], pick("ripples"))
        assert_allclose(one.x[0], many.x[i], atol=1e-7)
    assert many.n_idle < 0.1 * many.nfev.sum()


@pytest.mark.usefixtures("cpu_sizes")
def test_pools_on_several_cores_end_where_one_does(monkeypatch, dtype):
    def search(cores):
        monkeypatch.setattr(compiled, "cores_per_device", lambda: cores)
        assert read_problem(Request(zoo, SQUARE, pick("bowl"))).backend.cores_for(200) == cores
        return jaxms.local_search(
            zoo, SQUARE, starts_in(SQUARE, 200), pick("himmelblau"), dtype=dtype
        )

    one, three = search(1), search(3)
    assert three.x.dtype == dtype and len(three) == 200
    assert_allclose(three.x, one.x, atol=1e-4)
    assert three.nfev.sum() == pytest.approx(one.nfev.sum(), rel=0.01)


@pytest.mark.usefixtures("cpu_sizes")
def test_many_blocks_of_starts_keep_their_order(monkeypatch):
    starts = starts_in(SQUARE, 201)
    whole = jaxms.local_search(zoo, SQUARE, starts, pick("himmelblau"))
    monkeypatch.setattr(compiled, "_SEARCHES_A_LANE", 1)
    in_blocks = jaxms.local_search(zoo, SQUARE, starts, pick("himmelblau"))
    assert in_blocks.n_idle > whole.n_idle
    assert_allclose(in_blocks.x, whole.x, atol=1e-4)


def test_python_behind_a_callback_is_kept_to_one_pool(monkeypatch):
    @jax.jit
    def fun(x):
        jax.debug.callback(print, x)
        return x @ x

    monkeypatch.setattr(compiled, "cores_per_device", lambda: 8)
    assert read_problem(Request(fun, SQUARE, ())).backend.cores_for(10_000) == 1


def test_storing_sines_changes_no_gradient():
    def fun(x):
        inner = jax.jit(lambda x: jnp.cos(3 * x) * jnp.sin(0.5))(x)
        return jnp.sum(jnp.sin(x) * inner) + jnp.abs(jnp.cos((1 + 1j) * x[0]))

    problem = read_problem(Request(fun, SQUARE, ()))
    evaluate = problem.backend.program.compiled(Program.evaluate)
    for x in starts_in(SQUARE, 3):
        found = evaluate(problem.backend.inputs, x)
        assert found.value == pytest.approx(float(fun(x)), rel=1e-12)
        assert_allclose(found.gradient, optimize.approx_fprime(x, fun), atol=1e-6)


def test_statuses_under_vmap():
    def search(starts, scale):
        solver = local.BFGS(max_steps=10)
        return jaxms.local_search(zoo, SQUARE, starts, pick("rosenbrock", scale), local=solver)

    starts = np.array([[1, 1], [-1.2, 1], [0, 3]])
    runs = jax.vmap(search, (None, 0))(starts[:2], np.array([1, np.nan]))
    assert runs.status[0].tolist() == [SearchStatus.CONVERGED, SearchStatus.MAX_STEPS]
    assert runs.nfev[0, 1] == 10 and (runs.status[1] == SearchStatus.NOT_FINITE).all()
    assert jax.jit(search)(starts, 1.0).status[2] == SearchStatus.INVALID_INPUT


@pytest.mark.parametrize("solver", [local.JaxScipyBFGS(), local.Optax(optax.adam(0.05))])
def test_adapters(solver):
    bounds = [(-2, 0.1), (-2, 2)]
    runs = jaxms.local_search(zoo, bounds, starts_in(bounds, 5), pick("bowl"), local=solver)
    assert (runs.x[:, 0] <= 0.1).all() and (runs.nfev > 1).all()
    assert_allclose(runs.x, [[0.1, 0.3]] * 5, atol=1e-4)
    assert solve("ripples", local=solver).fun == pytest.approx(RIPPLES_FUN, abs=1e-6)


def test_many_variables_get_lbfgs_by_themselves():
    n = 100_000  # a dense matrix would take 80 GB
    weights = np.linspace(1, 10, n)
    bounds = jaxms.Bounds(np.zeros(n), 1)
    runs = jaxms.local_search(lambda x: weights @ (x - 0.3) ** 2, bounds, np.ones(n))
    assert_allclose(runs.x, 0.3, atol=1e-6)


@pytest.mark.usefixtures("cpu_sizes")
def test_an_objective_heavy_on_memory_gets_fewer_lanes():
    def lanes(size):
        def fun(x):
            return jnp.sum(jnp.sin(x[0] * jnp.arange(size, dtype=float)))

        return read_problem(Request(fun, SQUARE, ())).backend.pool(1000, 1000).lanes

    assert lanes(10**8) == 1 < lanes(10)


def test_log_scales_trees_and_scipys_bounds():
    def fun(p):
        return jnp.sum(jnp.log(p["k"] / np.array([1e-5, 1e9])) ** 2) + jnp.sum((p["w"] - 1) ** 2)

    lower, upper = {"k": np.full(2, 1e-8), "w": np.zeros((2, 2))}, {"k": 7e3, "w": 3}
    bounds = jaxms.Bounds(lower, upper, log={"k": True, "w": False})
    runs = jaxms.local_search(fun, bounds, {"k": [1, 1], "w": np.zeros((2, 2))})
    assert runs.x["k"][0, 0] == pytest.approx(1e-5, rel=1e-5) and runs.x["k"][0, 1] == 7e3
    assert_allclose(runs.x["w"], np.ones((1, 2, 2)), atol=1e-5)
    runs = jaxms.local_search(zoo, optimize.Bounds([0.5, -1], [1, 1]), [1, 1], pick("bowl"))
    assert_allclose(runs.x, [[0.5, 0.3]])


def test_no_search_goes_back_and_forth_in_rounding_noise():
    starts = np.random.default_rng(0).uniform(-5, 5, (4000, 3)).astype("float32")
    with enable_x64(False):
        runs = jaxms.local_search(
            lambda x: jnp.sum(jnp.sin(3 * x) + 0.1 * x**2), [(-5, 5)] * 3, starts, dtype=np.float32
        )
    assert runs.success.all()
