import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import RIPPLES_FUN, solve

import jaxms
from jaxms import problems
from jaxms._base.arrays import own_numerics
from jaxms._methods.adaptive import redraws
from jaxms._methods.adaptive.allocation import Source
from jaxms._methods.elite import Elite
from jaxms._methods.protocol import Tries
from jaxms._space.box import Box
from jaxms._space.cube import Cube


@pytest.mark.parametrize("name", ["easom", "griewank2", "eggholder"])
@pytest.mark.slow
def test_the_default_call_solves_hard_problems_and_stops(name):
    solved = 0
    for seed in range(10):
        problem = problems.get(name).moved(seed)
        result = jaxms.minimize(problem.fun, problem.bounds, rng=seed)
        assert result.success and result.nfev < 6000
        solved += problem.solved(result.fun)
    assert solved >= 9


def test_it_keeps_sampling_a_plain_until_it_finds_the_needle():
    for seed in range(5):
        assert solve("needle", [(-100, 100)] * 2, rng=seed).fun < 1e-10


def test_it_never_stops_on_a_sample_that_no_search_has_polished():
    def corner(x):  # nearly all searches slide to a wall, where it is 0
        return -x[0] * x[1] * (72 - 2 * x[0] - 2 * x[1])

    for seed in range(20):
        result = jaxms.minimize(corner, [(0, 500)] * 2, rng=seed)
        assert result.fun == pytest.approx(result.funl[0], abs=1e-9)


def test_a_search_that_falls_back_into_the_best_minimum_ends_early():
    runs = solve("ripples", [(-5, 5)] * 2).runs
    returned = runs.status == jaxms.SearchStatus.RETURNED
    converged = runs.status == jaxms.SearchStatus.CONVERGED
    assert returned.any() and runs.nfev[returned].mean() < 0.7 * runs.nfev[converged].mean()


def test_a_wide_well_does_not_hide_a_deeper_one_of_a_tenth_of_the_box():
    def wells(x):
        return jnp.minimum(jnp.sum((x + 1) ** 2), 2.5 * jnp.sum((x - 2) ** 2) - 1)

    assert sum(jaxms.minimize(wells, [(-5, 5)] * 5, rng=s).fun < -0.99 for s in range(30)) >= 24


def test_a_well_beside_the_middle_of_a_black_box_is_searched_to_its_bottom():
    def fun(x):
        return np.sum((x - 3) ** 2) / 10 - 20 * np.exp(-np.sum((x - 0.05) ** 2) / 0.02)

    assert jaxms.minimize(jaxms.blackbox(fun), [(-5, 5)] * 4).fun <= fun(np.full(4, 0.05))


@pytest.mark.parametrize("limits", [(0, 100), (0, np.inf)])
def test_an_exchange_swaps_whole_terms_past_fixed_variables(limits):
    lower, upper = np.transpose([(7, 7), *[(0, 5), limits, (2, 2)] * 2]).astype(float)
    box = Box(lower, upper.clip(0, 1e30), 1.0 * np.isinf(upper))
    best = np.array([7.0, 1, 30, 2, 4, 70, 2])
    tries, source = Tries.of(np.int32, first=[0], count=[1]), np.array([Source.EXCHANGE])
    u = {"probes": np.full((1, 9), 0.3), "choices": np.full((1, 10), 0.5)}
    with np.errstate(all="ignore"):
        probes = redraws.probes(
            best, source, np.ones(len(source)), tries, u, 0, Cube.of(box, 0, best), box
        )
    assert probes.tolist() == [[7, 4, 70, 2, 1, 30, 2]]


@pytest.mark.usefixtures("cpu_sizes")
def test_agreeing_x0_do_not_end_the_run():
    result = solve("ripples", [(-5, 5)] * 2, x0=[[3.6, 3.6]] * 13)
    assert result.fun == pytest.approx(RIPPLES_FUN) and len(result.runs) == 13 + 4 * result.nit


@pytest.mark.usefixtures("cpu_sizes")
def test_an_easy_problem_is_cheap():
    result = solve("bowl")
    assert result.nfev < 250 and result.best_hits >= 4 and len(result.xl) == 1


def long_run(seed):
    options = {"method": jaxms.Adaptive(math.inf), "max_evals": 60_000, "compiled": True}
    return solve("ripples", [(-5, 5)] * 2, rng=seed, **options)


@pytest.mark.usefixtures("cpu_sizes")
def test_effort_only_lengthens_a_run_and_infinite_effort_leaves_an_exhausted_funnel():
    bounds = [(-5, 5)] * 2
    usual, endless = solve("ripples", bounds), long_run(0)
    assert endless.nfev == 60_000 and endless.overflow and endless.fun <= usual.fun
    assert len(endless.runs) <= 512 and endless.history.nit[-1] == endless.nit
    assert len(endless.xl) > len(usual.xl)
    cut = solve("ripples", bounds, method=jaxms.Adaptive(math.inf), max_evals=usual.nfev)
    assert (cut.history.fun == usual.history.fun).all()


@pytest.mark.slow
def test_a_long_run_leaves_little_unseen():
    assert np.median([long_run(seed).unseen for seed in range(7)]) < 0.05


@pytest.mark.parametrize("width", [1, 70])
def test_searches_a_round_can_be_set(width):
    result = solve("ripples", [(-5, 5)] * 2, method=jaxms.Adaptive(n_starts=width))
    assert result.fun == pytest.approx(RIPPLES_FUN) and len(result.runs) == width * result.nit


def test_the_elite_keeps_the_lowest_distinct_values():
    random = np.random.default_rng(0)
    elite, seen, merge = (
        Elite.empty(6, 2, np.dtype(float)),
        [],
        jax.jit(own_numerics(Elite.with_new)),
    )
    box = Box(np.zeros(2), np.ones(2), np.zeros(2))
    for _ in range(12):
        scores = random.choice([*range(1, 30), np.inf], 4)
        jitter = 1 + 1e-13 * random.normal(size=4)
        elite, *_ = merge(
            elite, Elite(np.c_[scores, scores].clip(0, 99) % 7, scores * jitter, np.zeros(4)), box
        )
        seen += list(scores)
        expected = np.append(np.unique(seen), [np.inf] * 6)[:6]
        np.testing.assert_allclose(elite.scores, expected)
