"""Confirmations, valleys, periodic variables, and models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning
from zoo import SQUARE, UNIFORM, pick, solve, zoo

import jaxms
from jaxms import problems
from jaxms._api.problem import Request, read_problem

TURN = 2 * np.pi


def test_only_independent_searches_confirm():
    easy = solve("bowl")
    assert 3 <= easy.confirmations <= easy.best_hits and "evidence: strong" in str(easy)
    assert solve("himmelblau", [(-5, 5)] * 2, method=UNIFORM).confirmations == 200
    repeated = solve("bowl", x0=[[1, 1]] * 13, max_evals=30)
    assert repeated.best_hits > 3 and repeated.confirmations == 1
    assert "weak" in str(repeated) and "effort=3" in str(repeated)
    hard = [solve("ripples", [(-50, 50)] * 2, rng=seed) for seed in range(5)]
    assert sum(r.confirmations for r in hard) < sum(r.best_hits for r in hard) / 2


@pytest.mark.parametrize("method", [None, UNIFORM])
def test_searches_that_stand_on_a_plateau_confirm_nothing(method):
    def pinhole(x):
        return jnp.minimum(1e12 * jnp.sum((x - 0.3) ** 2), 1)

    result = jaxms.minimize(pinhole, SQUARE, method=method)
    assert result.fun == 1 and result.best_hits > 3
    assert result.confirmations == 0 and "weak" in str(result)


def test_nor_do_searches_that_slide_onto_one():
    result = jaxms.minimize(lambda x: jnp.maximum(x @ x / 4, 1), SQUARE)
    assert result.fun == 1 and (result.runs.nfev > 1).sum() > 3 and result.confirmations == 0


def test_symmetric_minima_of_one_value_confirm_each_other():
    result = jaxms.minimize(lambda x: jnp.cos(x).sum(), np.float32([(-10, 10)] * 2))
    assert result.fun == -2 and result.confirmations >= 3


@pytest.mark.parametrize("penalty", [0, 1e9])
@pytest.mark.slow
def test_searches_that_agree_only_within_heavy_noise_are_no_strong_evidence(penalty):
    random = np.random.default_rng(0)
    box = jaxms.blackbox(
        lambda x: random.uniform(size=2) @ abs(x - [1, 0.5]) + penalty * (x[0] < -4)
    )
    results = [jaxms.minimize(box, [(-5, 5)] * 2, rng=seed) for seed in range(3)]
    assert all(result.fun < 1e-4 or result.confirmations < 3 for result in results)
    assert min(result.fun for result in results) < 1e-4  # one run in twenty stops above it


def test_a_run_ends_if_samples_have_values_and_searches_have_none():
    @jax.custom_jvp
    def fun(x):
        return jnp.cos(5 * x[0])

    fun.defjvp(lambda x, dx: (jnp.nan * x[0][0], jnp.nan * dx[0][0]))
    with pytest.warns(OptimizeWarning, match="gradient is not finite.*in float32"):
        assert jaxms.minimize(fun, [(-3, 3)], max_evals=5000, dtype=np.float32).nfev < 5000


def test_a_start_beside_the_best_point_confirms_nothing():
    result = jaxms.minimize(lambda x: jnp.sum((x - 1) ** 2), SQUARE, x0=[1.001, 1], max_evals=20)
    assert result.best_hits == 1 and result.confirmations == 0


@pytest.mark.usefixtures("cpu_sizes")
def test_a_wide_well_among_many_is_no_strong_evidence():
    problem = problems.get("foxholes5")
    hasty = jaxms.Adaptive(effort=0.3)
    results = [jaxms.minimize(problem.fun, problem.bounds, rng=s, method=hasty) for s in range(6)]
    wrong = [result for result in results if not problem.solved(result.fun)]
    assert any(result.best_hits >= 3 for result in wrong)
    assert all(result.confirmations < 3 for result in wrong)


@pytest.mark.parametrize(
    "valley, branches", [(lambda x: (x[0] * x[1] - 1) ** 2 + 1, 2), (lambda x: (x @ x - 1) ** 2, 1)]
)
def test_a_flat_valley_is_one_minimum(valley, branches):
    for seed in range(3):
        result = jaxms.minimize(valley, SQUARE, rng=seed)
        assert len(result.xl) == branches and result.hits.sum() == result.best_hits > 3


def test_copies_of_a_minimum_do_not_crowd_the_summary():
    result = solve("ripples", [(-5, 5)] * 2, method=UNIFORM)
    _, second, copy, third = result.funl[:4]
    assert second == pytest.approx(copy) and f"{second:.7g} (2 places), {third:.7g}" in str(result)


def phases(x, centre, xp=jnp):
    return -xp.cos(x[0] - centre) + (x[1] - 0.5 * xp.sin(x[0])) ** 2


@pytest.mark.parametrize("centre", [0.0, 1e-3, -0.2])
def test_searches_wrap_around_a_periodic_variable(centre, tmp_path):
    bounds, seen = jaxms.Bounds([0, -1], [TURN, 1], periodic=[True, False]), []
    box = jaxms.blackbox(lambda x, centre: seen.append(x[0]) or phases(x, centre, np))
    for fun in (phases, box):
        result = jaxms.minimize(fun, bounds, (centre,))
        assert len(result.xl) == 1 and np.cos(result.x[0] - centre) == pytest.approx(1, abs=1e-12)
    assert 0 <= min(seen) < max(seen) <= TURN
    result.save(tmp_path / "result")
    assert jaxms.load(tmp_path / "result").bounds.periodic.tolist() == [True, False]


def test_a_phase_on_its_limit_has_an_error_and_a_derivative():
    t, bounds = np.linspace(0, 5, 30), jaxms.Bounds([0], [TURN], periodic=True)
    noise = 0.1 * np.sin(t) * np.sum(np.cos(t) ** 2) - 0.1 * np.cos(t) * np.sum(
        np.sin(t) * np.cos(t)
    )
    fit = jaxms.least_squares(lambda p: jnp.sin(t + p[0]) - np.sin(t) - noise / 99, bounds, x0=[0])
    assert np.isfinite(fit.stderr[0]) and not fit.at_bound[0]
    slope = jax.grad(
        lambda c: jaxms.local_search(lambda x: -jnp.cos(x[0] - c), bounds, [0.0]).x[0, 0]
    )
    assert_allclose(slope(0.0), 1)
    with pytest.raises(ValueError, match="periodic=True needs finite limits"):
        jaxms.minimize(jnp.sum, jaxms.Bounds([0], None, periodic=True))


def test_steps_and_noise_in_jax_get_the_evolution_strategy():
    def stepped(x):
        return jnp.sum(jnp.round(100 * (x - 1) + 50 * jnp.roll(x - 1, 1)) ** 2)

    def is_rough(fun):
        return read_problem(Request(fun, SQUARE)).backend.traits.rough

    assert is_rough(lambda x: x @ x + jnp.sin(1e9 * x[0])) and is_rough(
        lambda x: 1.0 * x.astype(int).sum()
    )
    assert not is_rough(lambda x: zoo(x, *pick("bowl")) + jnp.floor(2.5) * 1e9 * jnp.sin(x[0]))
    assert jaxms.minimize(stepped, [(-5, 5)] * 3).fun == 0


@pytest.mark.slow
def test_both_planets_are_found():
    model = problems.model("planets", seed=3)
    fit = jaxms.least_squares(model.fun, model.bounds, model.args)
    assert fit.fun < np.sum(model.fun(model.truth, *model.args) ** 2)
    assert_allclose(np.sort(fit.x[[1, 6]]), model.truth[[1, 6]], rtol=0.02)


@pytest.mark.parametrize("name", problems.MODELS)
def test_a_models_truth_explains_its_data(name):
    model = problems.model(name, seed=1)
    assert (model.bounds.lower <= model.truth).all() and (model.truth <= model.bounds.upper).all()
    at_truth, elsewhere = (
        model.fun(x, *model.args) for x in (model.truth, problems.model(name, 2).truth)
    )
    if model.is_fit:
        assert np.mean(at_truth**2) == pytest.approx(1, abs=0.4) and np.mean(elsewhere**2) > 2
    else:
        assert at_truth < elsewhere
