"""Files of released versions go on, and so do today's when the working state has changed."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen
from stored_runs import LATER_RUNS, RUNS, WITH_X64_OFF, beam, curve_fitting, ripples, told_by_hand
from zoo import RIPPLES_FUN, SQUARE, assert_same

import jaxms
from jaxms._base.compat import enable_x64
from jaxms._drivers import fit_run, stored_run

DATA = Path(__file__).parents[1] / "data"
UNFINISHED = [name for name in RUNS if name != "finished"]


def copy_of(tmp_path, *parts):
    return Path(shutil.copy(DATA.joinpath(*parts), tmp_path))


def assert_goes_on(old, new, reopened=0):
    """An exact resume completes the round that was cut short, which is then `reopened`."""
    assert new.success and new.nfev > old.nfev and new.fun <= old.fun + 1e-6 * abs(old.fun)
    assert new.hits.sum() > old.hits.sum() and new.n_uniform >= old.n_uniform
    for value in old.funl[old.funl <= new.funl[-1] if new.overflow else ...]:
        assert np.isclose(new.funl, value, rtol=1e-2).any()
    if not new.overflow:
        kept = old.nit - reopened
        assert_same(new.history.nfev[:kept], old.history.nfev[:kept])
        assert_same(new.history.fun[:kept], old.history.fun[:kept])


@pytest.mark.parametrize("name", UNFINISHED)
def test_a_version_1_checkpoint_goes_on(name, tmp_path):
    path, call = copy_of(tmp_path, "version-1", f"{name}.npz"), RUNS[name][0]
    old = jaxms.load(path)
    with pytest.warns(UserWarning, match="another release") as told:
        new = call(checkpoint=path)
    assert len(told) == 1 and told[0].filename.endswith("stored_runs.py")
    assert_goes_on(old, new)
    if "fit" in name:
        assert abs(new.x["omega"] - 7) < 4 * new.stderr["omega"] < 0.1
    else:
        assert new.fun < RIPPLES_FUN + 1e-2
    with warnings.catch_warnings(action="error"):
        assert_same(call(checkpoint=path), new)


@pytest.mark.parametrize("name", ["adaptive", "constrained", "rbf", "fit", "blackbox-fit"])
def test_a_version_1_checkpoint_loses_nothing(name, tmp_path):
    """A new target makes it take up the run, and the old budget lets it do no more."""
    path, (call, limits) = copy_of(tmp_path, "version-1", f"{name}.npz"), RUNS[name]
    old = jaxms.load(path)
    with pytest.warns(UserWarning, match="another release"):
        new = call(checkpoint=path, max_evals=old.nfev, target=-1e9)
    assert old.nfev <= limits["max_evals"] and new.n_idle >= old.n_idle
    new = replace(new, runs=replace(new.runs, n_idle=old.n_idle))
    for field in ("x", "fun", "nfev", "njev", "xl", "funl", "hits", "history", "runs", "best_hits"):
        pairs = zip(*(jax.tree.leaves(getattr(r, field)) for r in (new, old)), strict=True)
        for now, then in pairs:
            assert_allclose(np.sort(now, None), np.sort(then, None), rtol=1e-14, err_msg=field)


def test_a_finished_version_1_run_stays_finished(tmp_path):
    path, call = copy_of(tmp_path, "version-1", "finished.npz"), RUNS["finished"][0]
    old = jaxms.load(path)
    assert_same(call(checkpoint=path), old)
    with pytest.warns(UserWarning, match="another release"):
        again = call(checkpoint=path, max_evals=10**6)
    assert (again.status, again.nfev, again.unseen) == (old.status, old.nfev, old.unseen)


def test_a_version_1_checkpoint_still_refuses_another_problem(tmp_path):
    path = copy_of(tmp_path, "version-1", "rbf.npz")
    with pytest.raises(ValueError, match="differs in method"):
        RUNS["sobol-lbfgs"][0](checkpoint=path)
    assert path.read_bytes() == (DATA / "version-1" / "rbf.npz").read_bytes()


@pytest.mark.filterwarnings("ignore:.*another release")
@pytest.mark.parametrize("name", [*UNFINISHED, *LATER_RUNS])
def test_a_version_2_checkpoint_goes_on(name, tmp_path):
    path, call = copy_of(tmp_path, "version-2", f"{name}.npz"), (RUNS | LATER_RUNS)[name][0]
    old = jaxms.load(path)
    new = call(checkpoint=path)
    if name == "surrogate":
        assert (old.nfev, new.nfev) == (20, 40) and new.fun <= old.fun
    elif old.success:  # two fits ended within their budget
        assert new.success and new.fun <= old.fun * (1 + 1e-9) and new.nfev >= old.nfev
    else:
        assert_goes_on(old, new, reopened=1)
    if "fit" in name:
        assert abs(jax.tree.leaves(new.x)[-1].ravel()[-1] - 7) < 0.1
    elif name != "surrogate":
        assert new.fun < RIPPLES_FUN + 1e-2


def test_finished_version_2_runs_stay_finished(tmp_path):
    path = copy_of(tmp_path, "version-2", "finished.npz")
    assert_same(RUNS["finished"][0](checkpoint=path), jaxms.load(DATA / "version-2" / path.name))
    path = copy_of(tmp_path, "version-2", "curve-fit-finished.npz")
    saved, again = jaxms.load(DATA / "version-2" / "result.npz"), curve_fitting(np)(checkpoint=path)
    assert again.nit == saved.nit and saved.labels == ("decay", "omega")
    assert_allclose([again.x, again.stderr], [saved.x, saved.stderr], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*another release")
@pytest.mark.parametrize("name", WITH_X64_OFF)
def test_a_checkpoint_that_was_written_with_x64_off_goes_on_as_it_began(name, tmp_path):
    path, call = copy_of(tmp_path, "version-2-float32", f"{name}.npz"), WITH_X64_OFF[name][0]
    old = jaxms.load(path)
    with enable_x64(False):
        new, again = call(checkpoint=path), call(checkpoint=path)
    assert new.success and new.fun.dtype == old.fun.dtype and again.fun == new.fun
    assert new.fun <= old.fun + 1e-6 * abs(old.fun)
    if "finished" in name:
        assert_same(new, old)
    elif "fit" in name:
        assert abs(jax.tree.leaves(new.x)[-1].ravel()[-1] - 7) < 0.1
    else:
        assert new.nfev > old.nfev


@pytest.mark.parametrize("folder", ["version-2", "version-2-float32"])
def test_a_version_2_study_keeps_what_was_told_and_asked(folder, tmp_path):
    study = told_by_hand(copy_of(tmp_path, folder, "ask-tell.npz"))
    assert study.result.nfev == 6 and len(study.pending) == 2
    assert study.result.fun == ripples(study.result.x, np)


def test_the_first_stored_black_box_goes_on(tmp_path):
    path = copy_of(tmp_path, "checkpoint-1.npz")
    assert jaxms.load(path).status == jaxms.Status.MAX_EVALS
    with pytest.warns(UserWarning, match="another release"):
        result = jaxms.minimize(jaxms.blackbox(rosen), SQUARE, checkpoint=path)
    assert result.success and result.nfev > 150
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("name", ["adaptive", "x0", "rbf", "blackbox-fit"])
def test_another_working_state_is_rebuilt_from_the_record(name, tmp_path, monkeypatch):
    path, (call, limits) = tmp_path / "run", RUNS[name]
    old = call(checkpoint=path, **limits)
    monkeypatch.setattr(stored_run, "STATE_REVISION", -1)
    monkeypatch.setattr(fit_run, "REVISION", -1)
    with pytest.warns(UserWarning, match="another release"):
        part = call(checkpoint=path, max_evals=old.nfev + 150)
    assert_goes_on(old, call(checkpoint=path))
    if name == "x0":
        for start in np.linspace(-4, 4, 12).reshape(6, 2):
            assert part.runs.success[(part.runs.x0 == start).all(axis=1)].any()


def test_an_answer_that_owes_all_to_the_old_tolerance_is_not_returned(tmp_path):
    path = copy_of(tmp_path, "version-2-float32", "beam.npz")
    with enable_x64(False), pytest.raises(ValueError, match="misses a constraint by 8e-06"):
        beam(checkpoint=path)
    assert jaxms.load(path).success
