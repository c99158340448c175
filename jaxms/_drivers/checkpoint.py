"""A checkpoint: a result file that also holds what a run needs in order to go on."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxms._base.checks import warn
from jaxms._base.mesh import highest_of_hosts, spans_hosts
from jaxms._base.precision import SINGLE
from jaxms._drivers import version_1
from jaxms._results import archive, saving
from jaxms._results.files import locked
from jaxms._results.types import Result

Arrays = dict[str, np.ndarray]

# Seconds between saves. The pause grows with the run, so that a kill loses at most a tenth of it,
# and so that a drive that uploads in the background, as Colab's does, gets time to.
_SHORTEST_PAUSE, _PAUSE_A_SECOND_RUN, _LONGEST_PAUSE = 2.0, 0.1, 60.0
# It is also at least this many times what the last save took, which keeps saving under 5%.
_PAUSE_A_SECOND_SAVING = 20
_MOMENT = 0.5  # seconds that a run waits for its file, in case another is just ending


ABSENT = "nothing"
# The other parts' texts are hashes, which tell a user nothing.
_SHOWN = (
    "dtype",
    "capacity",
    "the kind of objective",
    "the number of devices",
    "method",
    "local",
    "the loss",
)


class Identity(NamedTuple):
    """Texts for each part of a problem. A part matches a file's if any of them does.

    An option has one as given and one as resolved, so that a new default refuses no old file.
    """

    texts: dict[str, list[str]]
    former: dict[str, list[str]]  # that also match, but are no longer written


class Checkpoint:
    """One file, and the problem that may use it."""

    def __init__(
        self, path: str | os.PathLike, identity: Identity, mesh: Mesh | None = None
    ) -> None:
        self.path, self.identity, self.mesh = os.path.abspath(path), identity, mesh
        self._opened = self._due = time.monotonic()
        self._has_warned = False
        self.kept: Arrays = {}  # that every save holds

    @contextlib.contextmanager
    def held(self, wait: float = _MOMENT) -> Iterator[Self]:
        """Keep the file from any other run, whose saves would erase this one's."""
        with contextlib.ExitStack() as stack:
            self._by_the_writer(lambda: stack.enter_context(locked(self.path, wait)))
            yield self

    def _by_the_writer(self, action: Callable[[], Any]) -> None:
        """Every process waits for the one that writes, and fails if that fails."""
        failed = True
        try:
            if not spans_hosts(self.mesh) or jax.process_index() == 0:
                action()
            failed = False
        finally:
            (anywhere,) = highest_of_hosts([failed], self.mesh)
        if anywhere:
            raise OSError(f"Could not write {self.path}: see the error of process 0.")

    @contextlib.contextmanager
    def in_mid_run(self) -> Iterator[None]:
        """For a save whose failure is no reason to stop: the next may work."""
        try:
            yield
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warn(f"checkpoint: {error.strerror or error} The run goes on, and will try again.")

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        """A save, whose duration decides when the next is due."""
        began = time.monotonic()
        try:
            yield
        finally:
            now = time.monotonic()
            self._due = now + pause(now - self._opened, now - began)

    def write(
        self, result: Result, arrays: Arrays, header: dict[str, Any]
    ) -> Callable[[Arrays], None]:
        """Returns a function that writes the same again, with more arrays."""
        structures, of_the_result = saving.encode(result)
        header = {"fields": structures, "problem": self.identity.texts} | header

        def write_with(more: Arrays) -> None:
            archive.write(
                self.path, "checkpoint", header, of_the_result | self.kept | arrays | more
            )

        self._by_the_writer(lambda: write_with({}))
        return self.in_mid_run()(write_with)

    def exists(self) -> bool:
        exists = os.path.exists(self.path)
        if all(highest_of_hosts([exists, not exists], self.mesh)):
            raise OSError(f"Only some processes see {self.path}. Put it on a shared disk.")
        return exists

    def read(self) -> tuple[dict[str, Any], Arrays]:
        """The header in today's format and the arrays, if the file is of this problem."""
        kind, header, arrays = archive.read(self.path)
        if kind != "checkpoint":
            raise refusal(self.path, "is a saved result, not a checkpoint")
        header = header if "state" in header else version_1.upgraded_header(header)
        for part, texts in self.identity.texts.items():
            stored = header["problem"].get(part, [ABSENT])
            if not set(stored) & {*texts, *self.identity.former.get(part, ())}:
                brief = len(texts[0]) < 300 and part in _SHOWN
                detail = f": {stored[0]} there, {texts[0]} here" if brief else ""
                raise refusal(self.path, f"is of a run that differs in {part}{detail}")
        return header, arrays

    def check_objective(self, difference: str | None) -> None:
        if difference:
            raise refusal(self.path, f"is of another objective or constraint: {difference}")

    def check_calls(self, made: int, max_evals: int) -> None:
        if made > max_evals:
            raise ValueError(
                f"max_evals is {max_evals}, but the run in {self.path} has made {made} calls "
                "already. Raise it, or open the file with jaxms.load."
            )


def stored_precision(path: str | os.PathLike | None) -> np.dtype | None:
    """Float32, if the file's run came to that without being asked to. It goes on as it began."""
    if path is None or not os.path.isfile(path):
        return None
    stored = archive.read(path)[1].get("problem", {}).get("dtype")
    return SINGLE if stored in ("float32", ["float32"]) else None


def refusal(path: str | os.PathLike, reason: str) -> ValueError:
    return ValueError(
        f"checkpoint: {os.fspath(path)} {reason}. The file is untouched. Repeat the original call "
        "to resume it, or give another path."
    )


def pause(running: float, saving: float) -> float:
    """The seconds until the next save, after a run and a save that took so long."""
    by_age = np.clip(_PAUSE_A_SECOND_RUN * running, _SHORTEST_PAUSE, _LONGEST_PAUSE)
    return max(float(by_age), _PAUSE_A_SECOND_SAVING * saving)
