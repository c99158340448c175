"""The calls of a costly black box since its run was last saved.

A resumed run asks for the same points again, so it takes their answers from here.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Seconds. Calls that took less than this in all are cheaper to repeat than to store.
_WORTH_SAVING = 0.02
# Nor are they stored in less than this many times what storing took.
_A_SECOND_SAVING = 10
# Seconds. But one call that took so long is always stored: a slow save may have been a hiccup.
_COSTLY = 0.25


class _Entry(NamedTuple):
    point: np.ndarray
    outputs: np.ndarray
    jacobian: np.ndarray | None


class Journal:
    """It does nothing until it has a function to `save` with.

    Each entry stands for one call and answers once, since a run may ask for a point twice and
    counts it twice.
    """

    def __init__(self) -> None:
        self.save: Callable[[], None] | None = None
        self._answers: dict[int, _Entry] = {}  # by the call's number in the run
        self._unused: dict[bytes, list[_Entry]] = {}
        self._due = self._last_noted = 0.0

    def recall(self, point: np.ndarray, derivative: bool, number: int) -> _Entry | None:
        entries = self._unused.get(point.tobytes()) if self._unused else None
        entry = entries.pop(0) if entries else None
        if entry is None or (derivative and entry.jacobian is None):
            return None
        self._answers[number] = entry
        return entry if derivative else entry._replace(jacobian=None)

    def note(self, point: np.ndarray, outputs: np.ndarray, jacobian: Any, number: int) -> None:
        if self.save is None:
            return
        self._answers[number] = _Entry(point, outputs, jacobian)
        began = now = time.monotonic()
        if began >= min(self._due, self._last_noted + _COSTLY):
            self.save()
            now = time.monotonic()
            self._due = now + max(_WORTH_SAVING, _A_SECOND_SAVING * (now - began))
        self._last_noted = now

    def unused(self) -> list[_Entry]:
        return [entry for same in self._unused.values() for entry in same]

    def forget(self, calls: int) -> None:
        """The run's own state holds what came of its first `calls`."""
        self._answers = {number: e for number, e in self._answers.items() if number > calls}

    def to_stored(self) -> dict[str, np.ndarray]:
        entries = [self._answers[number] for number in sorted(self._answers)]
        entries += self.unused()
        sloped = [i for i, entry in enumerate(entries) if entry.jacobian is not None]
        return {
            "journal.x": np.array([entry.point for entry in entries]),
            "journal.outputs": np.array([entry.outputs for entry in entries]),
            "journal.sloped": np.array(sloped, np.int64),
            "journal.jacobians": np.array([entries[i].jacobian for i in sloped]),
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if "journal.x" not in arrays:
            return
        jacobians = dict(zip(arrays["journal.sloped"], arrays["journal.jacobians"], strict=True))
        rows = zip(arrays["journal.x"], arrays["journal.outputs"], strict=True)
        for i, (x, outputs) in enumerate(rows):
            self._unused.setdefault(x.tobytes(), []).append(_Entry(x, outputs, jacobians.get(i)))
