"""When a black box's calls are stored, on a clock that the test moves."""

from types import SimpleNamespace

import numpy as np

from jaxms._objective import journal


def saves_of(monkeypatch, calls, seconds_a_call, seconds_a_save):
    clock, saves = SimpleNamespace(now=1e3), []
    monkeypatch.setattr(journal, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def save():
        clock.now += seconds_a_save
        saves.append(clock.now)

    notes = journal.Journal()
    notes.save = save
    for number in range(calls):
        clock.now += seconds_a_call
        notes.note(np.full(2, number), np.zeros(1), None, number)
    return len(saves)


def test_a_costly_call_is_stored_however_slow_the_disk(monkeypatch):
    assert saves_of(monkeypatch, 9, seconds_a_call=0.3, seconds_a_save=2) == 9


def test_storing_quick_calls_takes_a_tenth_of_the_time(monkeypatch):
    assert 9 <= saves_of(monkeypatch, 1000, seconds_a_call=0.01, seconds_a_save=0.1) <= 11
