"""Ctrl-C as a real signal, at the moments where Python alone would lose it."""

import contextlib
import signal
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from zoo import assert_same, solve

import jaxms
from bench.stack_models import TUNING, peak
from jaxms import CurveStatus, Status
from jaxms._drivers.stack.driver import StackDriver

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(autouse=True)
def pythons_own_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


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


def press_before(monkeypatch, owner, name, action):
    method = getattr(owner, name)

    def patched(*given):
        action()
        return method(*given)

    monkeypatch.setattr(owner, name, patched)


def test_a_dropped_press_stops_the_run_and_not_the_next():
    with pytest.raises(KeyboardInterrupt) as caught:
        solve("ripples", callback=after_round(2, DropsAPress))
    assert (caught.value.result.status, caught.value.result.nit) == (Status.INTERRUPTED, 2)
    assert solve("ripples").success


def test_a_dropped_press_in_the_last_round_stops_a_loop_of_runs():
    with pytest.raises(KeyboardInterrupt):
        solve("ripples", callback=after_round(solve("ripples").nit, DropsAPress))


def test_a_dropped_press_stops_a_stack(monkeypatch):
    press_before(monkeypatch, StackDriver, "_fit_chunk", DropsAPress)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxms.curve_fit_many(peak, TUNING["peak"].x, TUNING["peak"].draw(300, 1)[1])
    assert 0 < (caught.value.result.status == CurveStatus.UNFINISHED).sum() < 300


def test_a_press_that_the_user_catches_stays_caught():
    def catch():
        with contextlib.suppress(KeyboardInterrupt):
            press()

    assert_same(solve("ripples", callback=after_round(2, catch)).history, solve("ripples").history)


def test_a_handler_of_the_user_stays_in_place():
    presses = []
    own = signal.signal(signal.SIGINT, lambda *_: presses.append(1))
    assert solve("ripples", callback=after_round(2, press)).success
    press()
    signal.signal(signal.SIGINT, own)
    assert len(presses) == 2


def test_a_run_in_another_thread_leaves_the_press_to_the_main_one():
    others = []

    def drop_and_run_another():
        DropsAPress()
        with ThreadPoolExecutor(1) as pool:
            others.append(pool.submit(solve, "ripples").result())

    with pytest.raises(KeyboardInterrupt):
        solve("ripples", callback=after_round(2, drop_and_run_another))
    assert others[0].success


@pytest.mark.parametrize("presses, survivor", [(1, "ripples"), (2, "bowl")])
def test_one_press_waits_for_a_file_and_two_do_not(monkeypatch, tmp_path, presses, survivor):
    path, results = tmp_path / "result", {name: solve(name) for name in ("bowl", "ripples")}
    results["bowl"].save(path)
    press_before(
        monkeypatch, zipfile.ZipFile, "writestr", lambda: [press() for _ in range(presses)]
    )
    with pytest.raises(KeyboardInterrupt):
        results["ripples"].save(path)
    assert_same(jaxms.load(path), results[survivor])
