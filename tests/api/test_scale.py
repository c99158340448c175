"""Constraints, minima and saddles are judged by the problem's own scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import DECAY, TIMES, decay

import jaxms
from jaxms import Constraint
from jaxms._base.compat import enable_x64

pytestmark = pytest.mark.filterwarnings("error")
both_kinds = pytest.mark.parametrize(
    "given", [jaxms.blackbox, lambda fun: fun], ids=["black box", "JAX"]
)


@pytest.fixture(autouse=True)
def _x64_off():
    with enable_x64(False):
        yield


@both_kinds
@pytest.mark.parametrize("widest", [0.2, 10, None])
def test_a_beam_that_must_be_stiff_enough(given, widest):
    stiff = {"type": "ineq", "fun": lambda x: x[0] * x[1] ** 3 / 12 - 8e-6}
    bounds = [(0.001, widest), (0.01, 0.2)]
    result = jaxms.minimize(given(lambda x: x[0] * x[1]), bounds, constraints=stiff)
    assert result.success and len(result.xl) == 1
    assert_allclose(result.x, [0.012, 0.2], rtol=1e-7)


@both_kinds
@pytest.mark.parametrize("lower", [None, 5e-9], ids=["at most", "exactly"])
def test_two_layers_in_metres(given, lower):
    total = Constraint(lambda x: x[0] + x[1], lower, 5e-9)
    result = jaxms.minimize(given(lambda x: -x[0] * x[1]), [(1e-9, 7e-9)] * 2, constraints=total)
    assert result.success and result.x.sum() <= 5e-9 * (1 + 1e-9)
    assert_allclose(result.x, 2.5e-9, rtol=1e-5)


@both_kinds
def test_a_tiny_limit_that_cannot_be_met_is_no_success(given):
    total = Constraint(lambda x: x[0] + x[1], None, 1.9e-9)
    result = jaxms.minimize(given(lambda x: -x[0] * x[1]), [(1e-9, 7e-9)] * 2, constraints=total)
    assert result.status == jaxms.Status.INFEASIBLE


def test_a_steep_constraint_beside_a_bound_excuses_nothing():
    limit = Constraint(lambda x: jnp.log(x[0] - 1), 0, None)
    result = jaxms.minimize(lambda x: x[0], [(1 + 1e-12, 5)], constraints=limit, x0=[1 + 1e-12])
    assert result.x[0] == pytest.approx(2)


@pytest.mark.parametrize(
    "rounded, lower", [(np.float32, 1.2345), (lambda value: round(value, 6), None)]
)
def test_a_constraint_with_few_digits_is_met_to_those(rounded, lower):
    def exact(x):
        return np.exp(x[0]) + np.sin(x[1])

    def distance(x):
        return (x - 1) @ (x - 1)

    limit = Constraint(jaxms.blackbox(lambda x: float(rounded(exact(x)))), lower, 1.2345)
    result = jaxms.minimize(jaxms.blackbox(distance), [(-1, 2)] * 2, constraints=limit)
    equal = optimize.NonlinearConstraint(exact, 1.2345, 1.2345)
    best = optimize.minimize(distance, [0, 0], constraints=equal, tol=1e-12)
    assert result.success and result.n_minima and result.fun == pytest.approx(best.fun, rel=1e-4)


def test_a_stepped_constraint_on_a_black_box():
    steps = Constraint(jaxms.blackbox(lambda x: np.ceil(10 * x).sum()), None, 10)
    fun = jaxms.blackbox(lambda x: (x - 1) @ (x - 1))
    result = jaxms.minimize(fun, [(-2, 3)] * 2, constraints=steps, max_evals=4000)
    assert_allclose(result.x, 0.5, atol=1e-2)


def test_a_small_gap_between_two_unix_times():
    apart = Constraint(lambda x: x[1] - x[0], 0.01, None)
    result = jaxms.minimize(lambda x: ((x - 1.7e9) ** 2).sum(), [(0, 2e9)] * 2, constraints=apart)
    assert result.x[1] - result.x[0] > 0.0099 and result.fun < 1e-4


@pytest.mark.parametrize("curvature", [0, 1e-3])
def test_the_cheapest_blend_as_a_black_box(curvature):
    random = np.random.default_rng(5)
    price, content = random.uniform(0.25, 0.33, 12), random.uniform(0, 1, (3, 12))
    wanted, bounds = content @ random.uniform(0, 30, 12), [(0, 100)] * 12
    recipe = optimize.LinearConstraint(content, wanted, wanted)

    def cost(x):
        return price @ x + curvature * x @ x

    result = jaxms.minimize(jaxms.blackbox(cost), bounds, constraints=recipe, max_evals=10_000)
    best = optimize.minimize(cost, np.ones(12), bounds=bounds, constraints=recipe, tol=1e-12)
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-7)


def test_a_black_box_fit_with_an_equality_has_the_errors_of_its_answer():
    def fit(given, xp):
        tie = Constraint(lambda p, *_: 1e-9 * p[0] * p[1], 1.5e-9, 1.5e-9)
        misfit = given(lambda p: decay(p, TIMES, DECAY, xp))
        return jaxms.least_squares(misfit, [(0.1, 9)] * 2, constraints=tie)

    ours, exact = fit(jaxms.blackbox, np), fit(lambda fun: fun, jnp)
    assert ours.x.prod() == pytest.approx(1.5)
    assert_allclose(ours.residuals, decay(ours.x, TIMES, DECAY, np), atol=1e-7)
    assert_allclose(ours.stderr, exact.stderr, rtol=1e-3)


def volumes(v):
    """Van der Waals' equation for carbon dioxide at 280 K and 5.2 MPa."""
    return (5.2e6 + 0.364 / v**2) * (v - 4.267e-5) - 8.314 * 280


VOLUMES = np.roots([5.2e6, -5.2e6 * 4.267e-5 - 8.314 * 280, 0.364, -0.364 * 4.267e-5])


@both_kinds
@pytest.mark.parametrize(
    "residual, bounds, roots",
    [
        (lambda x: (x - 1) * (x - 1.05) * (x - 30), (0, 100), [1, 1.05, 30]),
        (volumes, (5e-5, 0.1), np.sort(VOLUMES)),
    ],
    ids=["cubic", "van der Waals"],
)
def test_minima_that_lie_close_together_are_all_listed(given, residual, bounds, roots):
    for solve, fun in (jaxms.least_squares, residual), (jaxms.minimize, lambda x: residual(x) ** 2):
        for seed in range(3):
            assert_allclose(
                np.sort(solve(given(fun), [bounds], rng=seed).xl[:, 0]), roots, rtol=1e-5
            )


@both_kinds
def test_so_are_they_in_several_variables(given):
    fun = given(lambda x: ((x[0] - 1) * (x[0] - 1.05)) ** 2 + (x[1] - x[0]) ** 2)
    result = jaxms.minimize(fun, [(0, 100)] * 2, x0=[[0.9, 1], [1.1, 1], [1.05, 1.05]])
    assert_allclose(np.sort(result.xl, axis=0), [[1, 1], [1.05, 1.05]], rtol=1e-5)


@both_kinds
def test_a_flat_well_is_listed_once(given):
    assert len(jaxms.minimize(given(lambda x: ((x - 0.3) ** 4).sum()), [(-2, 2)] * 2).xl) == 1


@pytest.mark.parametrize("constant, blur", [(0, 1e-8), (1e8, 1e-5)])
def test_so_is_a_minimum_that_searches_start_in(constant, blur):
    x0 = 0.3 + blur * np.random.default_rng(0).normal(size=(8, 2))
    fun = jaxms.blackbox(lambda x: constant - np.cos(x - 0.3).sum())
    assert_allclose(jaxms.minimize(fun, [(-2, 2)] * 2, x0=x0).xl, [[0.3, 0.3]], atol=1e-3)


CENTRE = np.array([0.05, 1.8, -1.4, 1.7, -0.75])
TURN = np.linalg.qr(np.random.default_rng(1).normal(size=(5, 5)))[0]


def bowl(x):
    """As in a likelihood, the value is large, and some directions matter far less than others."""
    return 1e8 + (np.logspace(0, 9, 5) * (TURN @ (x - CENTRE)) ** 2).sum()


def test_a_search_does_not_end_before_its_weakest_direction_has_settled():
    starts = np.random.default_rng(0).uniform(-5, 5, (32, 5))
    assert_allclose(jaxms.local_search(bowl, [(-5, 5)] * 5, starts).x - CENTRE, 0, atol=1e-3)
    assert_allclose(jaxms.minimize(bowl, [(-5, 5)] * 5).xl, [CENTRE], atol=1e-3)


def test_a_step_that_a_bound_bends_uphill_is_no_sign_of_a_minimum():
    def steep(x):
        return (np.logspace(0, 9, 5) * (TURN @ (x - CENTRE)) ** 2).sum()

    starts = np.random.default_rng(0).uniform(-5, 5, (5000, 5))
    assert_allclose(jaxms.local_search(steep, [(-5, 5)] * 5, starts).x - CENTRE, 0, atol=1e-3)


@pytest.mark.parametrize("constraints", [(), Constraint(lambda x: x @ x, -np.inf, 90)])
def test_nor_where_differences_are_lost_in_a_constant(constraints):
    fun = jaxms.blackbox(lambda x: 1e8 + optimize.rosen(x[:3]) + x[3] ** 2)
    result = jaxms.minimize(fun, [(-5, 5)] * 4, constraints=constraints)
    assert_allclose(result.xl, [[1, 1, 1, 0]], atol=2e-3)


def test_two_valleys_of_one_value_are_two_minima():
    census = jaxms.Multistart(jaxms.samplers.Uniform(), 40, max_rounds=1)
    result = jaxms.minimize(lambda x: (x[0] ** 2 - 1) ** 2, [(-2, 2)] * 2, method=census)
    assert_allclose(np.sort(result.xl[:, 0]), [-1, 1], atol=1e-6)


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2


@both_kinds
def test_a_saddle_is_no_minimum(given):
    result = jaxms.minimize(given(wells), [(-2, 2)] * 2, x0=[0, 0])
    assert_allclose(abs(result.xl), [[1, 0]] * 2, atol=1e-6)
    for bounds in ([(-2, 2)] * 2, [(0, 2)] * 2, [(None, None)] * 2):
        runs = jaxms.local_search(given(wells), bounds, [[0, 1], [0, 0], [1, 0]])
        assert runs.success.all()
        assert_allclose(abs(runs.x), [[1, 0]] * 3, atol=1e-6)


@both_kinds
def test_nor_is_one_on_a_diagonal_or_in_a_fit(given):
    turned = given(lambda x: wells([x[0] - x[1], x[0] + x[1]]))
    assert jaxms.local_search(turned, [(-2, 2)] * 2, [[1, 1], [0.3, 0.3]]).fun.max() < 1e-12
    misfit = given(lambda x: [x[0] ** 2 - 1, x[1]])
    assert jaxms.least_squares(misfit, [(-2, 2)] * 2, x0=[0, 1]).funl.max() < 1e-12


def camel(x):
    return (
        (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2
        + x[0] * x[1]
        + (4 * x[1] ** 2 - 4) * x[1] ** 2
        + 0.1 * x[0]
    )


def in_units(given, stretch, scale, offset, weights):
    def limits(x):
        a, b = x / stretch
        return weights[0] * (a**2 + b**2), weights[1] * (a + 2 * b)

    bounds = np.array([(-2, 3), (-1, 1.5)]) * stretch[:, None]
    constraint = Constraint(limits, weights * [0.8, -np.inf], weights * [3, 1.4])
    fun = given(lambda x: scale * (offset + camel(x / stretch)))
    result = jaxms.minimize(fun, bounds, constraints=constraint)
    assert result.success
    return *result.x / stretch, result.fun / scale - offset


@both_kinds
@pytest.mark.parametrize("unit, upper", [(1e9, 5e9), (1e9, None), (1e22, 5e22)])
def test_a_start_that_is_tiny_for_its_variable_is_no_minimum(given, unit, upper):
    fun = given(lambda x: 1 + ((x / unit - np.array([3, 1])) ** 2).sum())
    result = jaxms.minimize(fun, [(0, upper)] * 2, x0=[1, 1])
    assert_allclose(result.xl / unit, [[3, 1]], rtol=1e-5)


def test_a_black_box_that_starts_where_it_is_flat_ends_as_precisely():
    runs = jaxms.local_search(jaxms.blackbox(lambda x: x[0] ** 3 + x[0] ** 4), [(-2, 2)], [[0]])
    assert_allclose(runs.x, -0.75, rtol=1e-7)


@both_kinds
@pytest.mark.parametrize("seed", range(6))
def test_other_units_change_the_answer_only_by_those_units(given, seed):
    random = np.random.default_rng(seed)
    stretch, weights, (scale, offset) = 10 ** random.uniform([[-12], [-20], [-20]], 9, (3, 2))
    found = in_units(given, stretch, scale, min(offset, 1e4), weights)
    ring = optimize.NonlinearConstraint(lambda x: [x @ x, x[0] + 2 * x[1]], [0.8, -9], [3, 1.4])
    starts = np.random.default_rng(0).uniform(-1, 1, (12, 2))
    ends = [optimize.minimize(camel, x, constraints=ring, tol=1e-13) for x in starts]
    best = min((end for end in ends if end.success), key=lambda end: end.fun)
    assert_allclose(found, [*best.x, best.fun], atol=1e-5)


@pytest.mark.parametrize("is_tied", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_errors_of_a_fit_have_their_slopes(is_tied):
    def errors(stretch):
        tie = Constraint(lambda p: p[0] * p[1] ** 2 + p[2], 1.1, 1.1) if is_tied else ()
        fit = jaxms.least_squares(
            lambda p: decay(p, stretch * TIMES, DECAY) + p[2] * TIMES,
            [(-1, 3)] * 3,
            constraints=tie,
        )
        return jnp.append(fit.stderr, fit.residuals[5])

    with enable_x64(True):
        differences = (errors(1 + 1e-3) - errors(1 - 1e-3)) / 2e-3
        assert_allclose(jax.jacrev(errors)(1.0), differences, rtol=2e-3, atol=1e-6)
