import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import METHODS, SQUARE

import jaxms
from jaxms import Constraint, Status, problems
from jaxms._base.compat import enable_x64


def tilt(x, *_):
    return x[0] + 2 * x[1]


def radius(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
class TestACircle:
    def solve(self, method, lower, upper, centre=0.0, **options):
        circle = Constraint(radius, lower, upper)
        return jaxms.minimize(tilt, SQUARE, (centre,), constraints=circle, method=method, **options)

    @pytest.mark.parametrize("lower", [-np.inf, 1], ids=["inequality", "equality"])
    def test_the_minimum_is_on_it(self, method, lower):
        result = self.solve(method, lower, 1, centre=0.5)
        assert result.success and result.constr_violation <= 2e-8
        assert_allclose(result.x, 0.5 - np.array([1, 2]) / np.sqrt(5), atol=1e-4)
        assert result.fun == pytest.approx(1.5 - np.sqrt(5), abs=1e-7)
        assert len(result.xl) >= 1 and result.best_hits > 1

    def test_with_nothing_feasible_the_least_violation_is_returned(self, method):
        result = self.solve(method, -np.inf, 1, centre=5.0)
        assert result.status == Status.INFEASIBLE and not result.success and len(result.xl) == 0
        assert (result.x == 2).all() and result.constr_violation == pytest.approx(17)

    def test_a_feasible_point_outranks_lower_ones(self, method):
        result = self.solve(method, -np.inf, 1, max_evals=40, target=-3.0)
        assert result.constr_violation == 0 and result.status == Status.MAX_EVALS


@pytest.mark.slow
def test_a_feasible_set_in_separate_pieces():
    def two_discs(x):
        return jnp.minimum(radius(x, np.array([1, 1])) - 0.5, radius(x, np.array([-1.5, 0])) - 0.01)

    pieces = Constraint(two_discs, -np.inf, 0)
    found = [jaxms.minimize(tilt, SQUARE, constraints=pieces, rng=seed).fun for seed in range(20)]
    # The better disc is 0.2% of the box. About one run in twenty stops before it is found.
    assert np.isclose(found, -1.5 - 0.1 * np.sqrt(5), atol=1e-6).sum() >= 17


def test_scipys_constraints_match_slsqp():
    def fun(x, centre):
        return jnp.sum((x - centre) ** 2)

    constraints = [
        optimize.LinearConstraint([[1, 1], [1, -1]], [-np.inf, -3], [1, 3]),
        optimize.NonlinearConstraint(lambda x: x[0] * x[1], -np.inf, 0.1),
    ]
    centre = np.array([1.5, 1.0])
    result = jaxms.minimize(fun, SQUARE, (centre,), constraints=constraints)
    exact = optimize.minimize(fun, [1, 0], (centre,), constraints=constraints, tol=1e-12)
    assert_allclose(result.x, exact.x, atol=1e-6)


@pytest.mark.parametrize("name", ["g06", "g24"])
def test_published_problems(name):
    problem = problems.get(name)
    result = jaxms.minimize(problem.fun, problem.bounds, constraints=problem.constraints)
    assert result.success and problem.solved(result.fun) and result.constr_violation <= 1e-6
    assert result.funl[0] == pytest.approx(problem.minimum, rel=1e-6)


def test_float32():
    with enable_x64(False):
        result = jaxms.minimize(
            tilt, SQUARE, (0.0,), constraints=Constraint(radius, 1, 1), dtype=np.float32
        )
    assert result.success and result.fun == pytest.approx(-np.sqrt(5), abs=1e-4)


def test_a_minimum_on_a_bound_and_a_constraint_is_exactly_on_the_bound():
    bowl = Constraint(lambda x: 1e8 * (x[0] ** 2 - x[1]), -np.inf, 2.5e8)
    for seed in range(10):
        result = jaxms.minimize(tilt, SQUARE, constraints=bowl, rng=seed)
        assert result.x[1] == -2 and result.x[0] == pytest.approx(-np.sqrt(0.5), abs=1e-7)


def test_a_constraint_that_takes_no_args_is_told_that_it_gets_them():
    with pytest.raises(TypeError, match=r"Constraint is called as fun\(x, \*args\)"):
        jaxms.minimize(radius, SQUARE, (0.0,), constraints=Constraint(lambda x: x[0], 1, 2))
