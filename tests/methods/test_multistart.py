import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import SQUARE, UNIFORM, pick, solve, value, zoo

import jaxms
from jaxms import Status, problems, samplers
from jaxms.stopping import Round, Variance


def stopping_round(bests, min_rounds):
    rule = Variance(min_rounds)
    state = rule.init(np.dtype(float))
    update = jax.jit(
        lambda state, best: rule.update(state, Round(0, best[None], best, 1e-8 * abs(best)))
    )
    for number, best in enumerate(bests, 1):
        state, stops = update(state, np.float64(best))
        if stops:
            return number


def test_the_variance_rule_matches_its_definition():
    for seed in range(10):
        bests = np.minimum.accumulate(np.random.default_rng(seed).normal(size=400))
        for n in range(1, 401):
            if n == 1 or bests[n - 1] < bests[n - 2]:
                threshold = np.var(bests[:n]) / 2
            if n >= 5 and np.var(bests[:n] - bests[0]) <= threshold:
                break
        else:
            n = None
        assert stopping_round(bests * 1e200, 5) == n


def test_the_variance_rule_at_its_edges():
    assert stopping_round([2] * 7 + [1] * 200, 20) == 121
    assert stopping_round(1 - 1e-15 * np.arange(50), 6) == 6
    assert stopping_round([np.inf] * 4 + [1] * 50, 3) == 7


def test_the_papers_method_solves_hansen_and_accounts_for_its_calls():
    problem = problems.get("hansen")
    result = jaxms.minimize(problem.fun, problem.bounds, method=jaxms.Multistart())
    assert result.success and result.fun == pytest.approx(-176.541793, abs=1e-6)
    assert len(result.runs) == 20 * result.nit == result.hits.sum()
    assert result.nfev - 500 == result.njev == result.runs.nfev.sum()
    assert result.history.nit.tolist() == list(range(1, result.nit + 1))
    assert (result.history.nfev[-1], result.history.fun[-1]) == (result.nfev, result.fun)
    assert (np.diff(result.funl) >= 0).all() and (result.xl[0] == result.x).all()
    assert np.isnan(result.unseen), "chosen starts say nothing of the share of the box"


def test_x0_is_searched_first_and_uses_no_round():
    x0 = np.random.default_rng(0).uniform(-5, 5, (25, 2))
    alone = jaxms.local_search(zoo, [(-5, 5)] * 2, x0, pick("ripples"))
    method = jaxms.Multistart(samplers.Sobol(), n_starts=8, max_rounds=2, stop=None)
    cut = solve("ripples", [(-5, 5)] * 2, x0=x0, method=method, max_evals=alone.nfev.sum())
    assert_allclose(cut.runs.fun, np.sort(alone.fun))
    whole = solve("ripples", [(-5, 5)] * 2, x0=x0, method=method)
    assert (whole.nit, len(whole.runs), whole.status) == (2, 41, Status.MAX_ROUNDS)
    # Sobol points go on from round to round: 16 of them take one sixteenth of an axis each.
    drawn = whole.runs.x0[~np.isin(whole.runs.x0[:, 0], x0[:, 0])]
    assert sorted((drawn[:, 0] + 5) // (10 / 16)) == list(range(16))


def test_a_target_ends_the_run_early():
    result = solve("rosenbrock", target=1e-3)
    assert result.success and result.status == Status.TARGET and result.fun <= 1e-3
    assert result.nfev < solve("rosenbrock").nfev


def test_full_lists_lose_their_worst_entries_and_nothing_else_changes():
    method = jaxms.Multistart(samplers.Uniform(), n_starts=300, max_rounds=6, stop=None)
    whole = solve("ripples", [(-9, 9), (-5, 8)], method=method)
    small = solve("ripples", [(-9, 9), (-5, 8)], method=method, capacity=jaxms.Capacity(50, 5, 3))
    assert small.overflow and not whole.overflow and small.nfev == whole.nfev
    assert_allclose(small.runs.fun, whole.runs.fun[:50], rtol=1e-6)
    assert_allclose(small.funl, whole.funl[:5])
    assert small.hits[0] == whole.hits[0] and small.history.nit[[0, -1]].tolist() == [1, 6]
    ends = np.unique(whole.runs.x[whole.runs.success].round(3), axis=0)
    assert len(whole.xl) == len(ends)


def test_unseen_is_close_to_the_true_share():
    bounds = [(-14, 14)] * 2
    result = solve("ripples", bounds, method=UNIFORM)
    starts = np.random.default_rng(0).uniform(-14, 14, (1000, 2))
    ends = jaxms.local_search(zoo, bounds, starts, pick("ripples")).x
    is_new = np.abs(ends[:, None] - result.xl).max(axis=2).min(axis=1) > 1e-3
    assert is_new.mean() > 0.15 and result.unseen == pytest.approx(is_new.mean(), abs=0.12)


def test_sample_gives_the_first_rounds_starts_and_they_are_low():
    points = jaxms.sample(zoo, SQUARE, 20, pick("bowl"), rng=4)
    starts = solve("bowl", rng=4, method=jaxms.Multistart()).runs.x0
    assert np.abs(points[:, None] - starts).sum(axis=2).min(axis=1).max() < 1e-12
    # The lowest tenth of the square lies within 0.71 of the minimum.
    assert np.linalg.norm(points - 0.3, axis=1).max() < 0.9


def test_best_of_samples_takes_them_in_order_then_goes_on_uniformly():
    seen = []
    fun = jaxms.blackbox(lambda x: seen.append(x) or value("bowl", x))
    points = jaxms.sample(fun, SQUARE, 40, sampler=samplers.BestOfSamples(30))
    assert_allclose(points[:30], sorted(seen, key=lambda x: value("bowl", x)), atol=1e-15)
    assert len(np.unique(points, axis=0)) == 40


@pytest.mark.parametrize("training", ["gradient", "genetic"])
def test_sample_with_refined_networks_in_chunks_and_on_log_scales(training):
    sampler = samplers.RBF(100, n_candidates=200_000, training=training)
    bounds = jaxms.Bounds({"a": 1e-6, "b": 1e-6}, 1e6, log=True)

    def fun(p):
        return jnp.log10(p["a"] / 1e-3) ** 2 + jnp.log10(p["b"] / 10) ** 2

    points = jaxms.sample(fun, bounds, 5, sampler=sampler)
    assert_allclose(np.log10([points["a"], points["b"]]).T, [[-3, 1]] * 5, atol=0.3)


def test_the_sampler_prefers_feasible_points():
    right = jaxms.Constraint(lambda x: x[0], 1, np.inf)
    points = jax.jit(lambda k: jaxms.sample(jnp.sum, SQUARE, 10, rng=k, constraints=right))(0)
    assert (points[:, 0] > 0.9).all()
