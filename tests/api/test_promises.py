"""The seven promises, on seeded random problems and for both methods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import METHODS, RIPPLES_FUN, RIPPLES_X, assert_same, pick, solve, zoo

import jaxms
from jaxms import Status

pytestmark = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
SEEN = []


def wavy(x, centre, xp=jnp):
    return xp.sum((x - centre) ** 2 + 0.3 * xp.cos(7 * x))


def watched(x, centre):
    jax.debug.callback(lambda x: SEEN.append(np.array(x)), x)
    return wavy(x, centre)


def random_problem(seed):
    random = np.random.default_rng(seed)
    lower = random.uniform(-2, 0.1, 2)
    return lower, lower + random.uniform(0.1, 3, 2), random.uniform(-3, 3, 2)


@pytest.mark.parametrize("seed", range(4))
def test_points_stay_inside_the_best_is_returned_and_calls_are_capped(method, seed):
    lower, upper, centre = random_problem(seed)
    budget = [3, 101, 550, 700][seed]
    SEEN.clear()
    bounds = jaxms.Bounds(lower, upper)
    result = jaxms.minimize(watched, bounds, (centre,), rng=seed, max_evals=budget, method=method)
    jax.effects_barrier()
    seen = np.array(SEEN)
    assert ((seen >= lower) & (seen <= upper)).all()
    assert result.fun == pytest.approx(wavy(result.x, centre, np), rel=1e-14)
    assert result.njev <= result.nfev <= budget
    assert len(seen) == result.nfev + result.n_idle
    # Idle lanes repeat points, but a lane that the budget stops may hold a new one.
    lower_points = {tuple(x) for x in seen if wavy(x, centre, np) < result.fun - 1e-12}
    assert not lower_points or result.status == Status.MAX_EVALS


@pytest.mark.parametrize("seed", range(10))
def test_a_minimum_on_a_bound_is_exactly_on_it(method, seed):
    lower, upper, _ = random_problem(seed)
    assert (solve("plane", jaxms.Bounds(lower, upper), method=method).x == lower).all()
    assert (solve("plane", jaxms.Bounds(lower, upper), -1.0, method=method).x == upper).all()


@pytest.mark.parametrize("name, x", [("infinite_walls", 0), ("nan_gradient", 1)])
def test_values_and_gradients_that_are_not_finite_do_no_harm(method, name, x):
    for seed in range(3):
        result = solve(name, rng=seed, method=method)
        assert result.success and np.isfinite(result.funl).all()
        assert_allclose(result.x, x, atol=1e-7)


@pytest.mark.parametrize("scale, stretch", [(1e-12, 1.0), (1e12, 1.0), (1.0, 1e6)])
def test_scale_does_not_change_the_minimum_found(method, scale, stretch):
    for seed in range(3):
        bounds = [(-5 * stretch, 5 * stretch), (-5, 5)]
        result = solve("ripples", bounds, scale, stretch, rng=seed, method=method)
        assert_allclose(result.x / [stretch, 1], RIPPLES_X, atol=1e-6)


def test_new_numbers_compile_nothing(method, compilations):
    solve("ripples", method=method)
    keys = jax.random.key(3), jax.random.PRNGKey(3), 3
    with compilations() as compiled:
        results = [solve("bowl", [(0, 1.5), (-3, 7)], 2.0, rng=k, method=method) for k in keys]
        solve("ripples", max_evals=50, target=-1.0, method=method)
        repr(results[0])
    assert compiled == []
    assert_same(results[0], results[1])
    assert_same(results[0], results[2])


@functools.cache
def batched(method):
    def run(rng, scale, upper, x0, max_evals):
        bounds, args = jaxms.Bounds(-5.0, upper), pick("ripples", scale)
        return jaxms.minimize(zoo, bounds, args, x0=x0, rng=rng, max_evals=max_evals, method=method)

    upper, x0, most = np.full((6, 2), 5.0), np.zeros((6, 2)), np.full(6, 10**6)
    upper[2, 0], x0[3, 1], most[4], upper[5, 1], x0[5, 1] = -6, 9, 30, -2, -3
    scale = np.array([1, np.nan, 1, 1, 1, 1])
    return jax.jit(jax.vmap(run))(np.arange(6), scale, upper, x0, most)


@pytest.mark.slow
def test_a_failing_member_fails_alone(method):
    result = batched(method)
    failures = [
        Status.NO_FINITE_VALUE,
        Status.INVALID_INPUT,
        Status.INVALID_INPUT,
        Status.MAX_EVALS,
    ]
    assert result.status[1:5].tolist() == failures
    assert result.success.tolist() == [True, False, False, False, False, True]
    assert result.nfev[2:5].tolist() == [0, 0, 30]
    assert result.fun[0] == pytest.approx(RIPPLES_FUN) and result.x[5, 1] <= -2
    assert (
        "NaN" in result.message[1] and len(result.to_dataframe()) == 6 and "2 of 6" in str(result)
    )


def test_a_traced_run_is_the_direct_one_padded(method):
    traced = jax.tree.map(lambda leaf: np.asarray(leaf[0]), batched(method))
    direct = solve("ripples", [(-5, 5)] * 2, x0=[0, 0], method=method)
    count = len(direct.xl)
    assert traced.n_minima == count and traced.nit == direct.nit
    assert_allclose(traced.funl[:count], direct.funl, rtol=1e-9)
    assert np.isnan(traced.xl[count:]).all() and not traced.hits[count:].any()
    assert traced.runs.count == len(direct.runs) and traced.history.count == len(direct.history)
