"""Bad input gets an error at once, which names the cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxms
from jaxms import Bounds, Constraint, local, samplers

BOX = [(0, 1), (0, 1)]


def bowl(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    "bounds, message",
    [
        ([(0, 1), (2, 1)], r"x\[1\].*low is above high"),
        (Bounds({"a": 0, "b": 3}, {"a": 1, "b": 2}), "b has limits.*low is above high"),
        ([(np.inf, np.inf)], r"x\[0\].*finite"),
        ([(0, 1), (np.nan, 1)], r"x\[1\].*finite"),
        (None, "Give bounds, or x0"),
        ([], "no variables"),
        ((np.zeros(2), np.ones(2)), "jaxms.Bounds"),
        ((np.zeros(3), np.ones(3)), "jaxms.Bounds"),
        ((0, 1), r"not a \(low, high\) pair"),
        (Bounds([1, 0], [2, 1], log=True), r"x\[1\].*above 0"),
        (Bounds([0, 0], [1, 1, 1]), "same structure"),
        (Bounds([1, 1], 2, log=[True] * 3), "log must be"),
        ({"a": (0, 1)}, "jaxms.Bounds"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxms.minimize(bowl, bounds)


@pytest.mark.parametrize(
    "fun, message",
    [
        (lambda x: x**2, "must return a scalar.*least_squares"),
        (lambda x: x[0] * 1j, "complex"),
        (lambda x: None, "returned nothing"),
        (lambda x: np.asarray(x).sum(), "blackbox"),
        (lambda x: x[0] if x[0] > 0 else x[1], "blackbox"),
        (lambda x: jax.pure_callback(np.sum, x[0], x), "cannot differentiate.*blackbox"),
        (3, "fun must be a function"),
    ],
)
def test_bad_objectives(fun, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxms.minimize(fun, BOX)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"x0": [0.5, 2]}, r"x0 is outside.*x\[1\] = 2"),
        ({"x0": [0.5, np.nan]}, "x0 is outside"),
        ({"x0": [0.5] * 3}, "x0 has shape"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 2.5}, "max_evals"),
        ({"max_time": -1}, "max_time"),
        ({"target": np.nan}, "target"),
        ({"rng": 0.5}, "rng"),
        ({"method": "adaptive"}, "method must be"),
        ({"method": jaxms.Adaptive(math.inf)}, "max_evals, max_time or a callback"),
        ({"method": jaxms.Multistart(n_starts=10**12)}, "GB of memory"),
        ({"local": local.LevenbergMarquardt()}, "least_squares"),
        ({"local": local.JaxScipyBFGS(), "max_evals": 100}, "cannot be used with max_evals"),
        ({"local": local.JaxScipyBFGS(), "constraints": Constraint(bowl, 0, 1)}, "constraints"),
        ({"local": local.Optax(optax.lbfgs())}, "line search"),
        ({"constraints": Constraint(bowl, 2, 1)}, r"constraints\[0\].*nothing can meet"),
        ({"constraints": Constraint(lambda x: x, [0] * 3, 1)}, r"constraints\[0\] returns shape"),
        ({"constraints": {"type": "less", "fun": bowl}}, '"eq" or "ineq"'),
        ({"constraints": bowl}, "jaxms.Constraint"),
        ({"callback": 1}, "callback"),
        ({"checkpoint": True}, "checkpoint"),
        ({"mesh": 2}, "mesh"),
    ],
)
def test_bad_options(options, message, compilations):
    with compilations() as compiled, pytest.raises((ValueError, TypeError), match=message):
        jaxms.minimize(bowl, BOX, **options)
    assert compiled == []


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: jaxms.Adaptive(effort=0), "effort"),
        (lambda: jaxms.Adaptive(n_starts=-1), "n_starts"),
        (lambda: jaxms.Multistart(n_starts=0), "n_starts"),
        (lambda: jaxms.Multistart(max_rounds=-3), "max_rounds"),
        (lambda: jaxms.Multistart(samplers.RBF), "sampler must be an object"),
        (lambda: jaxms.Multistart(samplers.RBF(n_candidates=5)), "n_candidates.*n_starts"),
        (lambda: samplers.RBF(n_train=5), "n_train.*n_centers"),
        (lambda: samplers.RBF(training="magic"), "training"),
        (lambda: jaxms.stopping.Variance(0), "min_rounds"),
        (lambda: jaxms.Capacity(runs=0), "runs"),
        (lambda: local.LBFGS(memory=0), "memory"),
        (lambda: jaxms.blackbox(bowl, jac="2-point"), "jac"),
        (lambda: jaxms.sample(bowl, BOX, 0), "n_points"),
        (lambda: jaxms.local_search(bowl, BOX, [[0, 0], [0, 5]]), r"starts\[1\] is outside"),
        (lambda: jaxms.local_search(bowl, BOX, np.zeros((0, 2))), "no points"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_matrix_too_large_for_memory_points_to_lbfgs():
    with pytest.raises(ValueError, match="LBFGS"):
        jaxms.minimize(bowl, Bounds(np.zeros(300_000), 1), local=local.BFGS())


@pytest.mark.parametrize(
    "option", [{"max_time": 1}, {"callback": print}, {"progress": True}, {"checkpoint": "run.npz"}]
)
def test_options_that_need_the_host_are_refused_under_jit(option):
    with pytest.raises(TypeError, match=f"{next(iter(option))} needs the host"):
        jax.jit(lambda: jaxms.minimize(bowl, BOX, **option))()


def test_a_black_box_is_refused_under_jit():
    with pytest.raises(TypeError, match="black box"):
        jax.jit(lambda key: jaxms.minimize(jaxms.blackbox(np.sum), BOX, rng=key))(0)
