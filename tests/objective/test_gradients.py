"""Derivatives of the answer, against finite differences of whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxms
from jaxms._api.problem import Request, read_problem
from jaxms._objective.implicit import with_derivatives

QUICK = jaxms.Multistart(jaxms.samplers.Uniform(), n_starts=8, max_rounds=1)


def differences(function, theta, step=1e-3):
    shifts = step * np.eye(len(theta))
    return np.stack([(function(theta + s) - function(theta - s)) / (2 * step) for s in shifts], -1)


def test_by_args_closures_bounds_and_constraint_limits():
    @jax.jit
    def answer(theta):
        def fun(p, centre):
            x = jnp.stack([p["a"], p["b"], p["c"]])
            return jnp.sum(jnp.cosh(x - centre)) + theta[1] * x[0] * x[1] + 0.2 * x[0] * x[2]

        ball = jaxms.Constraint(lambda p, c: c * p["a"] ** 2 + p["b"] ** 2 + p["c"], 0, theta[3])
        upper = {"a": 3.0, "b": 3.0, "c": theta[2]}
        bounds = jaxms.Bounds(0.01, upper, log={"a": True, "b": False, "c": True})
        result = jaxms.minimize(fun, bounds, (theta[0],), constraints=ball, method=QUICK)
        return jnp.stack([*result.x.values(), result.fun])

    jacobian = jax.jit(jax.jacrev(answer))
    for theta, is_active in (([1.5, 0.3, 0.4, 50], False), ([1.5, 0.3, 0.2, 2], True)):
        theta = np.array(theta)
        expected = differences(answer, theta)
        assert answer(theta)[2] == theta[2] and (abs(expected[3, 3]) > 0.01) == is_active
        assert_allclose(jacobian(theta), expected, atol=2e-3)


def test_each_local_search_has_its_own_derivative_and_a_failed_one_spoils_none():
    def fun(x, a):
        return (x[0] ** 2 - a) ** 2 + a**2 + 0 * jnp.sqrt(2.5 - a * x[0] / 4)

    def answer(theta):
        runs = jaxms.local_search(fun, [(theta[1], 3)], [[1.0], [-1.0], [2.9]], (theta[0],))
        return jnp.concatenate([runs.x[:, 0], runs.fun[:2]])

    # The ends are at sqrt(a), on the lower bound, and where the function is NaN.
    expected = [[0.25, 0], [0, 1], [0, 0], [8, 0], [11.5, 10.5]]
    assert_allclose(jax.jit(jax.jacrev(answer))(np.array([4, -1.5])), expected, atol=1e-6)


def newton_root(square):
    """Forward mode only, because of the `while_loop`."""
    rough = lambda root: jnp.abs(root**2 - square) > 1e-14 * square  # noqa: E731
    return jax.lax.while_loop(rough, lambda root: (root + square / root) / 2, square + 1)


def test_a_forward_only_objective_is_solved_and_differentiated_in_reverse():
    def answer(a):
        result = jaxms.minimize(lambda x, a: (newton_root(x[0]) - a) ** 2 + a**3, [(0.1, 9)], (a,))
        return result.x[0] + result.fun

    value, slope = jax.value_and_grad(answer)(1.5)
    assert_allclose([value, slope], [1.5**2 + 1.5**3, 2 * 1.5 + 3 * 1.5**2], rtol=1e-6)


def test_a_fit_by_its_data_in_forward_mode():
    matrix = np.random.default_rng(0).normal(size=(5, 2))

    def answer(y):
        return jaxms.least_squares(lambda x: matrix @ x - y, [(-9, 9)] * 2, method=QUICK).x

    assert_allclose(jax.jacfwd(answer)(np.ones(5)), np.linalg.pinv(matrix), atol=1e-9)


def at_known_minimum(fun, place, constraints=()):
    """The minimum as a function of `a`, with no search to compile."""

    def answer(a):
        problem = read_problem(Request(fun, [(0, 5)] * 2, (a,), constraints=constraints))
        x = jax.lax.stop_gradient(place(a))
        return with_derivatives(problem.backend.program, problem.backend.inputs, x, 0.0)[0]

    return answer


def test_a_singular_hessian_gives_the_shortest_move():
    answer = at_known_minimum(
        lambda x, a: (x[0] + x[1] - a) ** 2, lambda a: jnp.stack([a - 0.2, 0.2])
    )
    assert_allclose(jax.jit(jax.jacfwd(answer))(1.0), [0.5, 0.5])


def test_second_derivatives():
    answer = at_known_minimum(
        lambda x, a: jnp.sum(jnp.exp(x) - a * x), lambda a: jnp.log(a).repeat(2)
    )
    assert_allclose(jax.jit(jax.hessian(answer))(2.0), [-0.25, -0.25])


def test_an_objective_with_a_first_derivative_only():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), x), lambda x, g: (g * exp(x),))
    answer = at_known_minimum(lambda x, a: jnp.sum(exp(x) - a * x), lambda a: jnp.log(a).repeat(2))
    assert_allclose(jax.jit(jax.jacrev(answer))(2.0), [0.5, 0.5], rtol=1e-6)


def test_a_square_root_on_its_bound_spares_the_other_variable():
    answer = at_known_minimum(
        lambda x, a: jnp.sqrt(x[0]) * (2 + x[1] ** 2) + (x[1] - a) ** 2, lambda a: jnp.stack([0, a])
    )
    assert_allclose(jax.jit(jax.jacrev(answer))(1.0), [0, 1])


@pytest.mark.parametrize(("unit", "gap", "slope"), [(1e8, 1e-9, 0), (1e-4, 1e-3, 1)])
def test_whether_a_constraint_is_active_does_not_depend_on_its_unit(unit, gap, slope):
    wall = jaxms.Constraint(lambda x, a: unit * x[0], -np.inf, unit * (1 + gap))
    answer = at_known_minimum(lambda x, a: jnp.sum((x - a) ** 2), lambda a: a.repeat(2), wall)
    assert_allclose(jax.jit(jax.jacfwd(answer))(1.0), [slope, 1], atol=1e-9)
