"""`AskTell`: `Surrogate`, driven by hand."""

import contextlib
import os
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxms._api.keywords import with_hints
from jaxms._api.local_search import local_search
from jaxms._base.checks import at_most, key_data, positive_int
from jaxms._base.identity import describe
from jaxms._base.masks import with_masks_shown
from jaxms._base.precision import DOUBLE, computing_in
from jaxms._base.status import Status
from jaxms._drivers.checkpoint import Checkpoint, Identity
from jaxms._drivers.study import Study
from jaxms._methods.surrogate.method import MOST_AT_ONCE
from jaxms._objective.evaluation import Inputs
from jaxms._results.build import flat_result, in_users_terms, with_plain_scalars
from jaxms._results.types import Result
from jaxms._space.bounds import labels_of, read_bounds
from jaxms._space.constraints import Ratings, read_limits, score_points
from jaxms._space.points import read_points, readings
from jaxms.local import BFGS

# The searches on a surface: their limits, in coordinates that any ellipsoid maps to, and steps.
_REACH, _STEPS = 10.0, 40
_WAIT = 3600.0  # seconds for the file, while another process asks
# Each study's, kept apart from it so that it can be copied and pickled.
_LOCKS: weakref.WeakKeyDictionary["AskTell", Any] = weakref.WeakKeyDictionary()


def search_surface(fun: Any, starts: np.ndarray, args: tuple[Any, ...]) -> np.ndarray:
    """The ends of searches from these starts, best first."""
    bounds = np.tile([-_REACH, _REACH], (starts.shape[1], 1))
    runs = local_search(fun, bounds, starts, args, local=BFGS(max_steps=_STEPS), dtype=DOUBLE)
    return runs.x[np.argsort(runs.fun)]


class AskTell:
    """`Surrogate` for an objective that jaxms cannot call: a cluster's queue, or a laboratory.

    Ask for points, and tell their values when they come, in any order. It works in float64.

    Args:
        bounds, rng: as for `minimize`.
        checkpoint: a file that each `ask` and `tell` is saved to, and that it resumes from.
            Several processes may share it.
        max_evals: how many values you expect to tell, if you know. It explores less towards the
            end, but does not stop.

    Example:
        >>> study = jaxms.AskTell([(-5, 5)])
        >>> for _ in range(6):
        ...     x = study.ask(2)
        ...     study.tell(x, (x[:, 0] - 1) ** 2)
        >>> round(float(study.result.x[0]), 2)
        1.0
    """

    @with_hints
    def __init__(
        self,
        bounds: Any,
        *,
        rng: Any = 0,
        checkpoint: str | os.PathLike | None = None,
        max_evals: int | None = None,
    ) -> None:
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
        budget = np.inf if max_evals in (None, np.inf) else positive_int("max_evals", max_evals)
        with computing_in(DOUBLE):
            (point,) = readings("x0", bounds, None, prefers_stack=False)
            self._layout, space, _ = read_bounds(bounds, point, DOUBLE)
            self._inputs = Inputs(space, read_limits((), (), space.lower.dtype)[0], [])
            self._labels, x0 = labels_of(bounds), np.zeros((0, self._layout.size))
            key = np.asarray(key_data(rng))
            self._study = Study(self._inputs, x0, key, budget, False, False, search_surface)
            limits = np.array(self._layout.names()), space.lower, space.upper, space.log
            identity = Identity({"method": ["AskTell"], "bounds": [describe(limits)]}, {})
            self._file = None if checkpoint is None else Checkpoint(checkpoint, identity)
        with self._changing():
            pass

    def ask(self, n: int = 1) -> Any:
        """`n` points to evaluate, stacked along a first axis. They differ from those pending."""
        at_most("n", count := positive_int("n", n), MOST_AT_ONCE, "Ask for fewer at a time.")
        with self._changing():
            points = [self._study.ask() for _ in range(count)]
        return self._in_users_terms(points)

    def tell(self, x: Any, values: Any) -> None:
        """The values at one point or a stack, asked for or not. NaN stands for a failed run.

        A point within 1% of the box of a pending one takes its place. If you ran one that is
        further off, `withdraw` the one that was asked for.
        """
        inputs = self._inputs
        points, _ = read_points("x", x, self._layout, inputs.space, self._labels)
        try:
            values = np.ma.filled(np.ma.asarray(with_masks_shown(values), float), np.nan).ravel()
        except (TypeError, ValueError) as error:
            raise TypeError(f"values must be numbers, or NaN for a failed run: {error}") from error
        if len(values) != len(points):
            raise ValueError(f"x holds {len(points)} points, but there are {len(values)} values.")
        with self._changing():
            for point, value in zip(points, values.astype(points.dtype), strict=True):
                score, violation = score_points(value, np.zeros(0), inputs.limits)
                rating = Ratings.of(points.dtype, value=value, violation=violation, score=score)
                self._study.tell(point, rating, np.array([value], float), None)
            self._study.end_round()

    def withdraw(self, x: Any) -> None:
        """Give up one pending point or a stack of them, such as all of `pending`."""
        if not sum(np.size(leaf) for leaf in jax.tree.leaves(x)):
            return
        points, _ = read_points("x", x, self._layout, self._inputs.space, self._labels)
        with self._changing():
            self._study.withdraw(points)

    @property
    def pending(self) -> Any:
        """The points that were asked for and not yet told, as a stack."""
        with self._one_thread:
            self._study.resume(self._file)
            return self._in_users_terms([x for x, _ in self._study.pending])

    @property
    def result(self) -> Result:
        """The result so far. Its status is RUNNING, since only you know when to stop."""
        with self._one_thread:
            self._study.resume(self._file)
            return self._result()

    @property
    def _one_thread(self) -> contextlib.AbstractContextManager[Any]:
        return _LOCKS.setdefault(self, threading.RLock())

    def _result(self) -> Result:
        space = self._inputs.space
        with computing_in(DOUBLE), np.errstate(all="ignore"):
            flat = flat_result(self._study.record(), np.int32(Status.RUNNING), -np.inf, space)
        return with_plain_scalars(in_users_terms(flat, self._layout, space))

    def _in_users_terms(self, points: list[np.ndarray]) -> Any:
        stack = np.reshape(points, (len(points), self._layout.size))
        return self._layout.unflatten(self._inputs.space.to_user(stack))

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """The file is the study, which others may share. A change is saved whole or not made."""
        study, file = self._study, self._file
        held = contextlib.nullcontext() if file is None else file.held(_WAIT)
        with self._one_thread, computing_in(DOUBLE), held:
            study.resume(file)
            before = study.mark()
            try:
                yield
                if file is not None:
                    study.save(file, self._result(), {})
            except BaseException:
                study.go_back_to(before)
                raise
