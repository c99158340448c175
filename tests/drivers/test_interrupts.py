"""Ctrl-C as a real signal, at the moments where Python alone would lose it."""

import contextlib
import enum
import gc
import signal
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from zoo import assert_same, solve

import jaxms
from bench.stack_models import TUNING, peak
from jaxms import CurveStatus, Status
from jaxms._fit.stack.driver import StackDriver

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(autouse=True)
def pythons_own_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    yield
    signal.signal(signal.SIGINT, before)


def press():
    signal.raise_signal(signal.SIGINT)


class DropsAPress:
    def __del__(self):
        press()


def after_round(number, action):
    def callback(result):
        if result.nit == number:
            action()

    return callback


@pytest.mark.usefixtures("cpu_sizes")
def test_a_dropped_press_stops_the_run_and_not_the_next():
    with pytest.raises(KeyboardInterrupt) as caught:
        solve("ripples", callback=after_round(2, DropsAPress))
    assert (caught.value.result.status, caught.value.result.nit) == (Status.INTERRUPTED, 2)
    assert solve("ripples").success


def test_a_dropped_press_in_the_last_round_stops_a_loop_of_runs():
    with pytest.raises(KeyboardInterrupt):
        solve("ripples", callback=after_round(solve("ripples").nit, DropsAPress))


def test_a_dropped_press_stops_a_black_box_before_its_next_call():
    calls = []

    def bowl(x):
        calls.append(x)
        if len(calls) == 2:
            DropsAPress()
        return x @ x

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxms.minimize(jaxms.blackbox(bowl), [(-1, 1)] * 2)
    assert len(calls) == 2 and caught.value.result.fun == pytest.approx(min(x @ x for x in calls))


def test_a_hook_that_is_kept_past_its_run_stops_no_other(monkeypatch):
    hooks, reported = [], []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    solve("bowl", callback=lambda _: hooks.append(sys.unraisablehook))
    sys.unraisablehook = hooks[0]
    DropsAPress()
    assert solve("bowl").success and len(reported) == 1


def test_a_dropped_press_stops_a_stack(monkeypatch):
    fit_chunk = StackDriver._fit_chunk

    def after_a_press(*given):
        DropsAPress()
        fit_chunk(*given)

    monkeypatch.setattr(StackDriver, "_fit_chunk", after_a_press)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxms.curve_fit_many(peak, TUNING["peak"].x, TUNING["peak"].draw(300, 1)[1])
    assert 0 < (caught.value.result.status == CurveStatus.UNFINISHED).sum() < 300


def test_a_press_that_the_user_catches_stays_caught():
    def catch():
        with contextlib.suppress(KeyboardInterrupt):
            press()

    assert_same(solve("ripples", callback=after_round(2, catch)).history, solve("ripples").history)


@pytest.mark.usefixtures("cpu_sizes")
def test_a_run_in_another_thread_leaves_the_press_to_the_main_one():
    others = []

    def drop_and_run_another():
        DropsAPress()
        with ThreadPoolExecutor(1) as pool:
            others.append(pool.submit(solve, "ripples").result())

    with pytest.raises(KeyboardInterrupt):
        solve("ripples", callback=after_round(2, drop_and_run_another))
    assert others[0].success


@pytest.mark.usefixtures("cpu_sizes")
def test_other_errors_of_finalisers_are_still_reported(monkeypatch):
    class Fails:
        def __del__(self):
            raise ZeroDivisionError

    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    assert solve("ripples", callback=after_round(2, Fails)).success
    assert [report.exc_type for report in reported] == [ZeroDivisionError]
    assert sys.unraisablehook == reported.append


@pytest.mark.slow  # so that it runs on Python 3.11 too
def test_numpy_runs_no_python_code_for_an_enum_of_ours():
    """NumPy would drop a press that landed there."""
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxms.")]
    things = [thing for module in modules for thing in vars(module).values()]
    members = [member for kind in things if isinstance(kind, enum.EnumType) for member in kind]
    files, before = set(), sys.getprofile()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        for member in members:
            np.equal(np.zeros(2), member)
    finally:
        sys.setprofile(before)
    assert Status in map(type, members) and enum.__file__ not in files


def test_a_press_that_leaves_a_zip_half_open_is_still_a_press(monkeypatch, tmp_path):
    path, old, new = tmp_path / "result", solve("bowl"), solve("ripples")
    old.save(path)
    open_member, members = zipfile.ZipFile.open, []

    def interrupted(*given, **options):
        members.append(open_member(*given, **options))
        press()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(zipfile.ZipFile, "open", interrupted)
        new.save(path)
    with contextlib.suppress(ValueError):
        members.pop().close()
    gc.collect()  # the zip complains as it goes, which must not land in another test
    assert_same(jaxms.load(path), old)
