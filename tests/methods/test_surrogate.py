"""`Surrogate` and `AskTell`, on budgets of tens of calls."""

import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from zoo import DECAY, TIMES, assert_fits_decay, assert_same, decay

import jaxms
from jaxms import Status, Surrogate, rbf

BOX = [(-5, 10), (0, 15)]
BRANIN = 0.397887


def branin(x, xp=np):
    a, b = x[..., 0], x[..., 1]
    return (
        (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * xp.cos(a)
        + 10
    )


def solve(fun, bounds=BOX, budget=50, **options):
    return jaxms.minimize(
        jaxms.blackbox(fun), bounds, method=Surrogate(), max_evals=budget, **options
    )


def test_it_spends_its_budget_inside_the_box_and_compiles_nothing_as_it_goes(compilations):
    seen = []
    solve(branin, budget=12)
    with compilations() as compiled:
        result = solve(lambda x: seen.append(x) or branin(x), x0=[9, 9], rng=1)
    assert compiled == [] and seen[0].tolist() == [9, 9]
    assert result.success and result.nfev == len(seen) == 50 and result.fun < BRANIN + 1e-3
    assert result.fun == branin(np.array(seen)).min() == result.history.fun[-1]
    assert (np.clip(seen, *np.transpose(BOX)) == seen).all() and "weak" in str(result)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, value: np.nan if x[1] > 7 else value,
        lambda x, value: value + 0.02 * np.sin(1e9 * x[0]),
        lambda x, value: np.exp(min(value, 600)),
    ],
    ids=["failures", "noise", "many decades"],
)
def test_rough_values(spoil):
    assert branin(solve(lambda x: spoil(x, branin(x)), budget=60).x) < BRANIN + 0.1


def test_a_log_scale_a_fixed_variable_a_constraint_and_a_target():
    bounds = jaxms.Bounds([1e-6, 3, 0], [1e2, 3, 5], [True, False, False])
    limit = jaxms.Constraint(jaxms.blackbox(lambda x: x[2] ** 2), 4, None)
    result = solve(
        lambda x: np.log(x[0] / 1e-3) ** 2 + x[2], bounds, constraints=limit, target=2.001
    )
    assert result.status == Status.TARGET and result.nfev < 50 and result.constr_violation <= 1e-8
    assert_allclose(result.x, [1e-3, 3, 2], rtol=0.05)


def test_a_fit_models_its_residuals():
    box = jaxms.blackbox(lambda p: decay(p, TIMES, DECAY, np))
    fit = jaxms.least_squares(box, [(0, 9)] * 2, method=Surrogate(), max_evals=35)
    assert fit.nfev == 35
    assert_fits_decay(fit, rtol=1e-3, stderr_rtol=1e-2)


def test_gradients_are_used():
    def bowl(x):
        return jnp.sum(jnp.arange(1, 11) * (x - 1) ** 2)

    result = jaxms.minimize(bowl, [(-5, 5)] * 10, method=Surrogate(), max_evals=15)
    assert result.fun < 1e-2 and result.njev == 15  # too few values alone to fix ten variables


def test_a_map_gets_batches_of_points_that_differ():
    batches = []

    def recording(function, points):
        batches.append(np.array(points))
        return map(function, points)

    result = jaxms.minimize(
        jaxms.blackbox(branin, map=recording), BOX, method=Surrogate(5), max_evals=58
    )
    assert [len(batch) for batch in batches] == [5] * 11 + [3] and result.fun < BRANIN + 0.05
    assert min(pdist(batch).min() for batch in batches) > 1e-4


KILLED = """
import os, sys, time, jax, jaxms
from scipy.optimize import rosen
jax.config.update("jax_enable_x64", True)
calls = []
def fun(x):
    if len(calls) == 9:
        os._exit(9)
    calls.append(time.sleep(0.3))
    return rosen(x)
method = getattr(jaxms, sys.argv[1])()
options = dict(method=method, max_evals=20, checkpoint=sys.argv[2])
jaxms.minimize(jaxms.blackbox(fun), [(-2, 2)] * 2, **options)
"""


@pytest.mark.parametrize("method", ["Adaptive", "Surrogate"])
def test_a_kill_loses_no_finished_call(method, tmp_path):
    from scipy.optimize import rosen

    assert subprocess.run([sys.executable, "-c", KILLED, method, tmp_path / "run"]).returncode == 9
    calls, options = [], {"method": getattr(jaxms, method)(), "max_evals": 20}
    box = jaxms.blackbox(lambda x: calls.append(x) or rosen(x))
    resumed = jaxms.minimize(box, [(-2, 2)] * 2, checkpoint=tmp_path / "run", **options)
    assert len(calls) == 2 + 11 and resumed.nfev == 20
    assert_allclose(resumed.x, jaxms.minimize(box, [(-2, 2)] * 2, **options).x, atol=1e-3)


def test_by_hand_in_any_order_and_across_a_restart(tmp_path):
    study = jaxms.AskTell(BOX, checkpoint=tmp_path / "study")
    assert study.result.nfev == 0
    study.tell([0, 0], branin(np.zeros(2)))
    study.tell(study.ask()[0], np.nan)
    for _ in range(15):
        study.ask(4 - len(study.pending))
        late = study.pending[:0:-1].round(4)
        study.tell(late, branin(late))
    again = jaxms.AskTell(BOX, checkpoint=tmp_path / "study")
    assert_same(again.result, study.result)
    assert_same(jaxms.load(tmp_path / "study"), study.result)
    assert len(again.pending) == 1 and again.result.nfev == 47 and again.result.fun < BRANIN + 0.05
    copy = jaxms.AskTell(BOX, checkpoint=shutil.copy(tmp_path / "study", tmp_path / "copy"))
    assert_allclose(copy.ask(2), study.ask(2))


def test_a_point_can_be_withdrawn_and_the_file_stays_where_it_was_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = jaxms.AskTell(BOX, checkpoint="study")
    first, second = study.ask(2)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    study.tell([1, 2], 3.0)
    study.withdraw(first)
    again = jaxms.AskTell(BOX, checkpoint=tmp_path / "study")
    assert again.result.nfev == 1 and again.pending.tolist() == [second.tolist()]
    assert not list((tmp_path / "elsewhere").iterdir())


def test_by_hand_with_names():
    study = jaxms.AskTell(jaxms.Bounds({"heat": 20, "salt": 0}, {"heat": 90, "salt": 1}))
    for _ in range(7):
        x = study.ask(2)
        study.tell(x, (x["heat"] / 10 - 6) ** 2 + (x["salt"] - 0.2) ** 2)
    assert study.result.x == {
        "heat": pytest.approx(60, abs=1),
        "salt": pytest.approx(0.2, abs=0.05),
    }


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match="needs max_evals"):
        solve(branin, budget=None)
    with pytest.raises(TypeError, match="Surrogate, runs on the host"):
        jax.jit(lambda: jaxms.minimize(jnp.sum, BOX, method=Surrogate(), max_evals=9))()
    with pytest.warns(UserWarning, match="Surrogate"):
        jaxms.minimize(jaxms.blackbox(branin), BOX, max_evals=30)
    study = jaxms.AskTell(BOX, checkpoint=tmp_path / "study")
    with pytest.raises(ValueError, match="2 points, but there are 1 values"):
        study.tell(study.ask(2), [1.0])
    with pytest.raises(ValueError, match="outside the bounds"):
        study.tell([99, 0], 1.0)
    with pytest.raises(ValueError, match="differs in bounds"):
        jaxms.AskTell(BOX[::-1], checkpoint=tmp_path / "study")
    assert len(study.pending) == 2 and study.result.nfev == 0


def test_the_surface_recovers_a_quadratic_and_knows_where_it_has_no_data():
    x, new = np.random.default_rng(0).normal(size=(2, 64, 2))
    used, alone = np.arange(64) < 30, np.zeros(1)

    def quadratic(x):
        return x[:, :1] * x[:, 1:] + x[:, :1] ** 2 - 1

    surface = rbf.fit_surface(x, np.where(used[:, None], quadratic(x), np.nan)[None], used, alone)
    assert_allclose(rbf.surface_values(surface, new), quadratic(new), atol=1e-4)
    surface = rbf.fit_surface(x, np.sin(2 * x[None, :, :1]), used, alone)
    assert (
        rbf.surface_spread(surface, x[:30]).max() < 0.1 * rbf.surface_spread(surface, new + 5).min()
    )
