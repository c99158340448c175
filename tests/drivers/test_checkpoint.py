import functools
import json
import math
import resource
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from scipy.optimize import rosen
from zoo import METHODS, SQUARE, assert_same, pick, solve, zoo

import jaxms
from jaxms._drivers import host
from jaxms._drivers.checkpoint import pause

BOX = [(-5, 5)] * 2


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_larger_budget_continues_to_the_uninterrupted_result(path, method):
    for budget in (1, 30, 131, 257, 555):
        part = solve("ripples", BOX, method=method, max_evals=budget, checkpoint=path)
        straight = solve("ripples", BOX, method=method, max_evals=budget)
        assert (part.nfev, part.fun) == (straight.nfev, straight.fun)
        assert_same(jaxms.load(path), part)
    resumed, whole = (solve("ripples", BOX, method=method, checkpoint=p) for p in (path, None))
    for name in ("x", "nfev", "xl", "hits", "history", "status"):
        assert_same(getattr(resumed, name), getattr(whole, name))


@pytest.mark.parametrize("seed", range(6))
def test_a_black_box_resumes_for_two_calls_that_check_it(path, seed):
    """Some of these runs ask for a point both before and after the break."""
    calls = []
    box = jaxms.blackbox(lambda x: calls.append(x) or rosen(x))
    jaxms.minimize(box, SQUARE, rng=seed, max_evals=200, checkpoint=path)
    resumed = jaxms.minimize(box, SQUARE, rng=seed, checkpoint=path)
    assert_same(jaxms.minimize(box, SQUARE, rng=seed, checkpoint=path), resumed)
    assert len(calls) == resumed.nfev + 2 * 2
    assert_same(resumed.history, jaxms.minimize(box, SQUARE, rng=seed).history)


def cut_off(call, after, path):
    """`call(residuals, **options)` with a Ctrl-C: the same, the result so far, and every call."""
    calls, presses = [], [after]

    def residuals(x):
        if len(calls) in presses:
            presses.clear()
            raise KeyboardInterrupt
        calls.append(x.copy())
        return np.append(x, 2 + np.sin(5 * x))

    again = functools.partial(call, residuals, checkpoint=path)
    with pytest.raises(KeyboardInterrupt) as caught:
        again()
    return again, caught.value.result, calls


def minimize_squares(residuals, **options):
    box = jaxms.blackbox(lambda x: np.sum(residuals(x) ** 2))
    return jaxms.minimize(box, BOX, max_evals=250, **options)


def fit_squares(residuals, **options):
    return jaxms.least_squares(jaxms.blackbox(residuals), BOX, max_evals=250, **options)


@pytest.mark.parametrize("call", [minimize_squares, fit_squares])
@pytest.mark.parametrize("after", [3, 50, 77, 140])
def test_a_black_box_goes_on_exactly_after_ctrl_c(call, after, path, monkeypatch):
    monkeypatch.setattr(host, "SLICE", 1e3)  # so that much has happened since the stored state
    again, part, calls = cut_off(call, after, path)
    before = len(calls)
    at_once = again(max_time=1e-9)
    del calls[before : before + 2]  # those that check it
    assert_same((at_once.fun, at_once.stderr), (part.fun, part.stderr))
    before, resumed = len(calls), again()
    del calls[before : before + 2]
    made = len(calls)
    whole = again(checkpoint=None)
    assert_same(calls[:made], calls[made:])
    assert_same((resumed.x, resumed.nfev, resumed.stderr), (whole.x, whole.nfev, whole.stderr))


LONG_RUN = """
import math, signal, sys, jax, jaxms, zoo
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
jax.config.update("jax_enable_x64", True)
jaxms._drivers.checkpoint.pause = lambda *_: 0  # so that kills also land in the middle of a write
options = dict(method=jaxms.Adaptive(math.inf), max_evals=200_000, checkpoint=sys.argv[1])
zoo.solve("ripples", [(-5, 5)] * 2, **options)
"""


@pytest.mark.slow
def test_a_run_that_is_killed_ends_exactly_as_one_that_is_not(path):
    reached = 0
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        command = [sys.executable, "-c", LONG_RUN, path]
        with subprocess.Popen(command, stderr=subprocess.PIPE) as child:
            while not path.exists() or jaxms.load(path).nfev < reached + 1000:
                assert child.poll() is None, child.stderr.read()
                time.sleep(0.02)
            child.send_signal(stop)
            assert (b"best value so far" in child.stderr.read()) == (stop == signal.SIGINT)
        reached = jaxms.load(path).nfev
    # How far a child gets depends on the machine, so the budget follows it.
    options = {"method": jaxms.Adaptive(math.inf), "max_evals": reached + 1000}
    assert_same(solve("ripples", BOX, checkpoint=path, **options), solve("ripples", BOX, **options))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"bounds": [(-5, 5), (-5, 6)]}, "differs in bounds"),
        ({"dtype": np.float32}, "differs in dtype"),
        ({"args": pick("bowl", 2.0)}, "differs in args"),
        ({"rng": 1}, "differs in rng"),
        ({"x0": [0, 0]}, "differs in x0"),
        ({"method": jaxms.Multistart()}, "differs in method"),
        ({"local": jaxms.local.LBFGS()}, "differs in local"),
        ({"fun": lambda *a: 2 * zoo(*a)}, "another objective"),
        ({"max_evals": 5}, "calls already"),
    ],
)
def test_another_problem_is_refused_and_the_file_left_whole(path, change, message):
    call = {"fun": zoo, "bounds": BOX, "args": pick("bowl"), "checkpoint": path}
    jaxms.minimize(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        jaxms.minimize(**call | change)
    assert path.read_bytes() == before


def test_float32_that_was_asked_for_is_not_passed_off_as_the_default(path):
    solve("bowl", checkpoint=path, dtype=np.float32)
    with pytest.raises(ValueError, match="differs in dtype: float32 there"):
        solve("bowl", checkpoint=path)


def test_files_that_are_not_whole_checkpoints_are_refused_and_left_alone(path):
    result = solve("bowl", checkpoint=path)
    whole = path.read_bytes()

    def newer():
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("header.json", json.dumps({"format": "jaxms", "version": 99}))

    for spoil, message in (
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "cut off"),
        (lambda: path.write_text("my thesis"), "not a jaxms file"),
        (newer, "format version 99"),
        (lambda: result.save(path), "not a checkpoint"),
    ):
        spoil()
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            solve("bowl", checkpoint=path)
        assert path.read_bytes() == before


def test_a_full_disk_leaves_the_file_whole_and_the_result_within_reach(path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    whole = solve("ripples", checkpoint=path.with_name("warm"))
    saved = []

    def fill_the_disk(_):
        saved.append(path.read_bytes())
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))

    try:
        with pytest.raises(OSError, match="Could not write") as caught:
            solve("ripples", checkpoint=path, callback=fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == saved[0] and caught.value.result.fun == whole.fun
    assert caught.value.result.success


def test_a_missing_folder_fails_before_any_call(path):
    calls = []
    with pytest.raises(OSError, match="folder does not exist"):
        jaxms.minimize(jaxms.blackbox(calls.append), SQUARE, checkpoint=path / "deeper")
    assert calls == []


def test_saves_are_paced_by_their_cost_and_the_age_of_the_run():
    assert pause(running=1, saving=0.001) == 2
    assert pause(running=300, saving=0.001) == 30
    assert pause(running=1e6, saving=0.001) == 60
    assert pause(running=1, saving=3) == 60
