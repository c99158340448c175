"""The calls of a costly black box since its run was last saved.

A resumed run asks for the same points again, so it takes their answers from here.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

# Seconds. Calls that took less than this in all are cheaper to repeat than to store.
_WORTH_SAVING = 0.02
# Nor are they stored in less than this many times what storing took.
_A_SECOND_SAVING = 10


class Journal:
    """It does nothing until it has a function to `save` with."""

    def __init__(self) -> None:
        self.save: Callable[[], None] | None = None
        self._answers: dict[bytes, tuple[np.ndarray, np.ndarray, Any]] = {}
        self._unused: dict[bytes, tuple[np.ndarray, np.ndarray, Any]] = {}
        self._due = 0.0

    def recall(self, point: np.ndarray, derivative: bool) -> tuple[np.ndarray, Any] | None:
        entry = self._unused.pop(point.tobytes(), None) if self._unused else None
        if entry is None or (derivative and entry[2] is None):
            return None
        self._answers[point.tobytes()] = entry
        return entry[1], entry[2] if derivative else None

    def note(self, point: np.ndarray, outputs: np.ndarray, jacobian: Any) -> None:
        if self.save is None:
            return
        self._answers[point.tobytes()] = point, outputs, jacobian
        if (began := time.monotonic()) >= self._due:
            self.save()
            now = time.monotonic()
            self._due = now + max(_WORTH_SAVING, _A_SECOND_SAVING * (now - began))

    def forget(self) -> None:
        """The run's own state now holds all that it has used."""
        self._answers = {}

    def to_stored(self) -> dict[str, np.ndarray]:
        entries = [*self._unused.values(), *self._answers.values()]
        sloped = [i for i, entry in enumerate(entries) if entry[2] is not None]
        return {
            "journal.x": np.array([entry[0] for entry in entries]),
            "journal.outputs": np.array([entry[1] for entry in entries]),
            "journal.sloped": np.array(sloped, np.int64),
            "journal.jacobians": np.array([entries[i][2] for i in sloped]),
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if "journal.x" in arrays:
            jacobians = dict(
                zip(arrays["journal.sloped"], arrays["journal.jacobians"], strict=True)
            )
            rows = enumerate(zip(arrays["journal.x"], arrays["journal.outputs"], strict=True))
            self._unused = {x.tobytes(): (x, outputs, jacobians.get(i)) for i, (x, outputs) in rows}
