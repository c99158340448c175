import dataclasses
import itertools
import pickle
import subprocess
import sys
from functools import cache

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxms import problems

# fmt: off
PUBLISHED_MINIMA = {
    "bf1": 0, "bf2": 0, "branin": 0.397887, "camel": -1.031628, "cigar": 0, "cm4": -0.4,
    "discus": 0, "easom": -1, "exp4": -1, "exp16": -1, "exp64": -1, "griewank2": 0,
    "griewank10": 0, "potential3": -3, "potential5": -9.103852, "hansen": -176.541793,
    "hartman3": -3.862782, "hartman6": -3.322368, "highelliptic": 0, "rastrigin": -2,
    "rosenbrock4": 0, "rosenbrock8": 0, "shekel5": -10.153200, "shekel7": -10.402941,
    "shekel10": -10.536410, "sinu4": -3.5, "sinu8": -3.5, "sinu16": -3.5,
    "test2n4": -156.664663, "test2n5": -195.830829, "test2n6": -234.996994,
    "test2n7": -274.163160, "test30n3": 0, "test30n4": 0,
    "schwefel4": -1675.931549, "eggholder": -959.640663, "rana": -500.802160,
    "michalewicz5": -4.687658, "potential13": -44.326801, "morse11": -31.521880,
    "g01": -15, "g04": -30665.538672, "g06": -6961.813876, "g07": 24.306209, "g08": -0.095825,
    "g09": 680.630057, "g13": 0.053950, "g24": -5.508013, "spring": 0.012665,
    "welded_beam": 1.724852,
}
LENNARD_JONES_FROM_TWO = [
    -1, -3, -6, -9.103852, -12.712062, -16.505384, -19.821489, -24.113360, -28.422532, -32.765970,
    -37.967600, -44.326801, -47.845157, -52.322627, -56.815742, -61.317995, -66.530949,
    -72.659782, -77.177043,
]
MOVED = (
    "bf1", "bf2", "cigar", "cm4", "discus", "easom", "exp4", "exp16", "exp64", "griewank2",
    "griewank10", "highelliptic", "rastrigin", "rosenbrock4", "rosenbrock8",
)
# fmt: on


@cache
def compiled(fun):
    return jax.jit(jax.value_and_grad(fun))


def polish(problem, start):
    return optimize.minimize(
        compiled(problem.fun),
        start,
        jac=True,
        bounds=problem.bounds,
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 1e-9},
    )


def inside(problem, x):
    low, high = np.transpose(problem.bounds)
    return np.all((low <= x) & (x <= high))


def ring(count, radius, height=0.0, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return [(radius * np.cos(angle), radius * np.sin(angle), height) for angle in angles]


def poles(height):
    return [(0, 0, height), (0, 0, -height)]


ICOSAHEDRON = [(0, 0, 0), *ring(5, 0.95, 0.5), *poles(1.05), *ring(5, 0.95, -0.5, turn=0.5)]
FCC_SITES = [site for site in itertools.product(range(-2, 3), repeat=3) if sum(site) % 2]
STRUCTURES = {
    "potential3": ring(3, 0.65),
    "potential5": ring(3, 0.65) + poles(0.9),
    "potential13": ICOSAHEDRON,
    "potential38": 0.78 * np.array([site for site in FCC_SITES if np.dot(site, site) <= 5]),
    "morse11": 0.92 * np.array(ICOSAHEDRON[:11]),
}
WITH_MINIMIZER = [name for name in problems.names() if name not in STRUCTURES]


def test_suites():
    assert tuple(PUBLISHED_MINIMA)[:34] == problems.PAPER
    assert (
        len(problems.HARD_TUNING) == len(problems.HARD_HELD_OUT) == len(problems.CONSTRAINED) == 10
    )
    assert len(set(problems.names())) == 64
    assert all(2 <= problems.get(name).n <= 40 for name in problems.HARD)


def test_minima_are_the_published_ones():
    for name, minimum in PUBLISHED_MINIMA.items():
        assert problems.get(name).minimum == pytest.approx(minimum, abs=6e-7), name
    for atoms, minimum in enumerate(LENNARD_JONES_FROM_TWO, start=2):
        assert problems.potential(atoms).minimum == pytest.approx(minimum, abs=6e-7)
    assert problems.potential(38).minimum == pytest.approx(-173.928427, abs=6e-7)
    assert problems.potential(21).minimum is None


@pytest.mark.parametrize("name", WITH_MINIMIZER)
def test_minimizer_attains_the_minimum(name):
    problem = problems.get(name)
    assert problem.name == name
    assert all(type(limit) is float for pair in problem.bounds for limit in pair)
    assert inside(problem, problem.minimizer)
    value, gradient = compiled(problem.fun)(problem.minimizer)
    assert float(value) == pytest.approx(problem.minimum, rel=1e-11, abs=1e-13)
    assert np.all(np.isfinite(gradient))


@pytest.mark.parametrize(
    "name", [name for name in WITH_MINIMIZER if name not in problems.CONSTRAINED]
)
def test_local_searches_find_nothing_lower(name):
    problem = problems.get(name)
    low, high = np.transpose(problem.bounds)
    starts = np.random.RandomState(0).uniform(low, high, (2, problem.n))
    nearby = problem.minimizer + 1e-3 * (starts[0] - problem.minimizer)
    floor = problem.minimum - 1e-12 * max(1, abs(problem.minimum))
    assert all(polish(problem, start).fun >= floor for start in (nearby, starts[1]))


@pytest.mark.parametrize("name", ["eggholder", "rana", "hansen"])
def test_a_grid_finds_nothing_lower(name):
    problem = problems.get(name)
    axes = [np.linspace(low, high, 600) for low, high in problem.bounds]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    assert np.min(jax.jit(jax.vmap(problem.fun))(grid)) >= problem.minimum


def test_no_other_foxhole_is_deeper():
    problem = problems.get("foxholes5")
    centers, _ = problem.fun.constants
    depths = sorted(polish(problem, center).fun for center in centers)
    assert depths[0] == pytest.approx(problem.minimum, rel=1e-12)
    assert not problem.solved(depths[1])


@pytest.mark.parametrize("name", STRUCTURES)
def test_known_structures_relax_to_the_minimum(name):
    problem = problems.get(name)
    relaxed = polish(problem, np.ravel(STRUCTURES[name]))
    assert relaxed.fun == pytest.approx(problem.minimum, rel=1e-11)


@pytest.mark.parametrize("name", ["potential3", "morse3"])
def test_coincident_atoms_are_finite_in_float32(name):
    value, gradient = compiled(problems.get(name).fun)(np.float32([2, 2, 2, 2, 2, 2, 2, 2, 1.989]))
    assert 0 < value < np.inf
    assert np.all(np.isfinite(gradient))


@pytest.mark.parametrize("name", problems.CONSTRAINED)
def test_constrained_minimizer_is_feasible_and_slsqp_agrees(name):
    problem = problems.get(name)
    (constraint,) = problem.constraints
    limits = jax.jit(constraint.fun)
    values = np.asarray(limits(problem.minimizer))
    assert np.all((constraint.lower - 1e-7 <= values) & (values <= constraint.upper + 1e-7))

    def scaled(x):
        return [np.asarray(part) / abs(problem.minimum) for part in compiled(problem.fun)(x)]

    stated = optimize.NonlinearConstraint(limits, constraint.lower, constraint.upper, jac="3-point")
    found = optimize.minimize(
        scaled,
        0.99 * problem.minimizer,
        jac=True,
        method="SLSQP",
        bounds=problem.bounds,
        constraints=stated,
        tol=1e-12,
    )
    assert found.fun == pytest.approx(np.sign(problem.minimum), abs=1e-6)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_result_has_the_dtype_of_x(precision):
    with jax.numpy_dtype_promotion("strict"):
        for problem in map(problems.get, problems.names()):
            x = jax.ShapeDtypeStruct((problem.n,), precision)
            value = jax.eval_shape(problem.fun, x)
            assert (value.shape, value.dtype) == ((), precision), problem.name
            for constraint in problem.constraints:
                assert jax.eval_shape(constraint.fun, x).dtype == precision, problem.name


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("bf1", [1, 1], 3.6),
        ("bf2", [1, 1], 3.6),
        ("cigar3", [1, 2, 3], 13_000_001),
        ("discus3", [1, 2, 3], 1_000_013),
        ("highelliptic3", [1, 2, 3], 9_004_001),
        ("cm2", [1, 0], 1),
        ("exp2", [1, 1], -1 / np.e),
        ("easom", [np.pi, 0], np.exp(-(np.pi**2))),
        ("griewank2", [0, 10], 1.5 - np.cos(10 / np.sqrt(2))),
        ("griewank3", [10, 0, 0], 1.025 - np.cos(10)),
        ("rastrigin", [1, 0], -np.cos(18)),
        ("rastrigin2", [0.5, 1], 21.25),
        ("rosenbrock2", [-1.2, 1], 24.2),
        ("test30n3", [0.5, 3, 0.5], 1.05),
    ],
)
def test_values_away_from_the_minimum(name, x, expected):
    assert float(jax.jit(problems.get(name).fun)(np.array(x))) == pytest.approx(expected)


def test_only_centered_problems_move():
    for problem in map(problems.get, problems.names()):
        assert (problem.moved(0) is not problem) == (problem.name in MOVED)


@pytest.mark.parametrize("name", MOVED)
def test_moved(name):
    problem = problems.get(name)
    moved = problem.moved(1)
    assert moved.fun is problem.fun
    assert moved.bounds == problem.moved(1).bounds != problem.moved(2).bounds
    shift = np.subtract(moved.bounds, problem.bounds) / np.diff(problem.bounds)
    np.testing.assert_allclose(shift[:, 0], shift[:, 1], atol=1e-12)
    assert np.abs(shift).max() <= 0.15
    assert len(set(shift[:, 0])) == problem.n
    for _ in range(20):
        assert inside(moved, moved.minimizer)
        moved = moved.moved(1)


def test_solved():
    assert problems.get("bf1").solved(1e-4) is True
    assert problems.get("bf1").solved(2e-4) is False
    assert problems.get("bf1").solved(2e-4, tolerance=1e-3)
    assert list(problems.get("hansen").solved([-176.53, -176.52, np.nan])) == [True, False, False]
    with pytest.raises(ValueError, match="not known"):
        problems.potential(21).solved(-80.0)


@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("SINU32", 32),
        ("exp100", 100),
        ("potential38", 114),
        ("rosenbrock2000", 2000),
        ("test2n9", 9),
        ("test30n12", 12),
        ("Cm8", 8),
        ("cigar20", 20),
        ("cigar", 10),
    ],
)
def test_families_by_name(name, n):
    problem = problems.get(name)
    assert (problem.name, problem.n) == (name.lower(), n)
    assert problem is problems.get(name.upper())


def test_a_family_and_its_name_share_one_function():
    assert problems.sinu(8).fun is problems.get("sinu8").fun
    assert problems.cigar(10).fun is problems.get("cigar").fun


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("hanson", "'hansen'"),
        ("rosenbrok50", "'rosenbrock50'"),
        ("sinu", "add a size"),
        ("potential1", "at least 2"),
        ("exp0", "at least 1"),
        ("", "names()"),
    ],
)
def test_a_bad_name_gets_advice(name, advice):
    with pytest.raises(ValueError, match=advice):
        problems.get(name)


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shape \(4,\)"):
        problems.sinu(4).fun(np.zeros(5))


def test_problems_are_immutable_and_can_be_pickled():
    problem = problems.get("rotated_rastrigin3")
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.minimum = 1.0
    with pytest.raises(ValueError, match="read-only"):
        problem.minimizer[0] = 1.0
    for problem in map(problems.get, problems.names()):
        assert pickle.loads(pickle.dumps(problem)).bounds == problem.bounds


def test_import_touches_no_device():
    code = "import jax; jax.config.update('jax_platforms', 'none'); import jaxms.problems"
    subprocess.run([sys.executable, "-c", code], check=True)
