"""Calling an objective and its constraints from the host: counted, journalled and remembered."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.interrupts import raise_lost_ctrl_c
from jaxms._base.packed import Packed, number, vector
from jaxms._base.precision import SINGLE, as_the_user, computing_in
from jaxms._base.status import Status
from jaxms._objective.blackbox import BlackBox, Caller, Halt, is_blackbox
from jaxms._objective.evaluation import Inputs
from jaxms._objective.journal import Journal
from jaxms._objective.losses import Loss
from jaxms._objective.outputs import OutputLayout
from jaxms._objective.precision import in_best_precision
from jaxms._objective.program import Program
from jaxms._objective.tracing import trace
from jaxms._objective.witness import difference
from jaxms._space.box import Space
from jaxms._space.constraints import Ratings, score_points
from jaxms._space.layout import Layout

Memory = dict[str, np.ndarray]
_Answer = tuple[np.ndarray, np.ndarray | None]


class RatedPoint(Packed):
    """Checkpoints store this row, so its order is fixed."""

    x: Array = vector()
    value: Array = number()
    violation: Array = number()
    score: Array = number()


def best_in(memory: Memory) -> RatedPoint | None:
    return RatedPoint(memory["best"]) if "best" in memory else None


def _lowest_scores(memory: Memory) -> tuple[Any, ...]:
    """Of any point, and of one whose slopes are kept. A memory with no point sorts last."""
    best = best_in(memory)
    return (True,) if best is None else (False, best.score, memory.get("jacobian_score", math.inf))


class Calls(NamedTuple):
    """For each point, the objective's outputs and the constraints' values, end to end."""

    outputs: np.ndarray  # (points, outputs)
    slopes: np.ndarray | None  # (points, n, outputs), by the user's coordinates
    ratings: Ratings


class Functions:
    """If one function has no derivative, all are differenced, so each is called `nfev` times."""

    def __init__(
        self,
        fun: Callable[..., Any],
        constraints: Sequence[Callable[..., Any]],
        args: tuple[Any, ...],
        layout: Layout,
        space: Space,
        exact_limits: Space,
        loss: Loss | None,
    ) -> None:
        self.squares, self.loss, self._exact = loss is not None, loss or Loss(), exact_limits
        names = ["residuals" if self.squares else "fun"]
        names += [f"constraints[{i}]" for i in range(len(constraints))]
        self._callers = [
            Caller(name, _as_blackbox(f, args, layout, space), args, layout, name == "fun")
            for name, f in zip(names, [fun, *constraints], strict=True)
        ]
        self.differenced = any(caller.box.jac is None for caller in self._callers)
        self.is_mapped = any(caller.box.map for caller in self._callers)
        box = space.box
        # Their shapes fix the shapes of the run, so the constraints are called once ahead of it.
        centre = np.where(
            box.wide, box.clip(box.clip(0 * box.size) + box.size), box.lower + box.width / 2
        )
        centre = self._to_user(space, centre)
        with np.errstate(all="ignore"), as_the_user():
            self.constraint_shapes = [c([centre], False)()[0].shape for c in self._callers[1:]]
        self._n_constraints = sum(shape[0] for shape in self.constraint_shapes)
        self.deadline, self._users_errors = math.inf, np.geterr()
        self.calls, self.journal = 0, Journal()
        # The best point, and what a fit's uncertainty needs. A checkpoint keeps it.
        self.memory: Memory = {}
        # The same of a run that was cut off, while a resumed one replays the calls that led there.
        self.memory_ahead: Memory = {}

    @property
    def best(self) -> RatedPoint | None:
        return best_in(self.memory)

    @property
    def fullest_memory(self) -> Memory:
        """For a result. The run itself must not look ahead, or it would take another path."""
        return min(self.memory, self.memory_ahead, key=_lowest_scores)

    @property
    def output_layout(self) -> OutputLayout | None:
        return self._callers[0].output_layout

    def split(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective's part of the last axis, and the constraints'."""
        cut = outputs.shape[-1] - self._n_constraints
        return outputs[..., :cut], outputs[..., cut:]

    def rate(self, inputs: Inputs, outputs: np.ndarray) -> Ratings:
        (own, constraints), dtype = self.split(outputs), inputs.space.lower.dtype
        own = self.loss.applied(own)
        value = (np.vecdot(own, own) if self.squares else own[:, 0]).astype(dtype)
        score, violation = score_points(value, constraints.astype(dtype), inputs.limits)
        return Ratings(np.array([value, violation, score], dtype).T)

    def call(
        self,
        inputs: Inputs,
        points: np.ndarray,
        derivative: bool = False,
        answers: list[_Answer] | None = None,
    ) -> Calls:
        """At one or more points in search coordinates. NumPy's warnings must be off.

        An empty list for the `answers` keeps those that came before an exception.
        """
        answers = [] if answers is None else answers
        try:
            with np.errstate(**self._users_errors), as_the_user():  # type: ignore[arg-type]
                for wait in self._each_answer(inputs, points, derivative):
                    answers.append(wait())
        finally:
            found = self._gathered(inputs, points, answers) if answers else None
        assert found is not None
        return found

    def each_call(
        self, inputs: Inputs, points: np.ndarray, derivative: bool
    ) -> list[Callable[[], Calls]]:
        """For each point, in turn, a function that waits for its call."""

        def one(point: np.ndarray, wait: Callable[[], _Answer]) -> Calls:
            with as_the_user():
                answer = wait()
            with np.errstate(all="ignore"):
                return self._gathered(inputs, point[None], [answer])

        with as_the_user():  # a `map` may begin at once
            pairs = zip(points, self._each_answer(inputs, points, derivative), strict=True)
        return [functools.partial(one, *pair) for pair in pairs]

    def _each_answer(
        self, inputs: Inputs, points: np.ndarray, derivative: bool
    ) -> list[Callable[[], _Answer]]:
        numbered = enumerate(points, self.calls + 1)
        known = [self.journal.recall(point, derivative, number) for number, point in numbered]
        with np.errstate(all="ignore"):
            xs = list(self._to_user(inputs.space, points[[entry is None for entry in known]]))
        readers = [caller(xs, derivative) for caller in self._callers] if xs else []

        def answer(point: np.ndarray, entry: Any) -> _Answer:
            self._check_time()
            self.calls += 1
            if entry is not None:
                return entry.outputs, entry.jacobian
            try:
                outputs, jacobians = zip(*[read() for read in readers], strict=True)
            except Halt:
                self.calls -= 1
                raise
            joined = np.concatenate(outputs), np.vstack(jacobians) if derivative else None
            self.journal.note(point, *joined, self.calls)
            return joined

        return [functools.partial(answer, *pair) for pair in zip(points, known, strict=True)]

    def _check_time(self) -> None:
        # A map has the whole batch under way, and all of it must be counted.
        if self.calls and not self.is_mapped:
            raise_lost_ctrl_c()
            if time.monotonic() > self.deadline:
                raise Halt(Status.MAX_TIME)

    def _to_user(self, space: Space, points: np.ndarray) -> np.ndarray:
        # A limit rounded to float32 can lie outside the one that was given.
        x = space.to_user(points).astype(float, copy=False)
        return np.minimum(np.maximum(x, self._exact.lower), self._exact.upper)

    def _gathered(self, inputs: Inputs, points: np.ndarray, answers: list[_Answer]) -> Calls:
        outputs, jacobians = zip(*answers, strict=True)
        slopes = None if jacobians[0] is None else np.array(jacobians).mT
        return self._remembered(inputs, points, np.array(outputs), slopes)

    def _remembered(
        self, inputs: Inputs, points: np.ndarray, outputs: np.ndarray, slopes: np.ndarray | None
    ) -> Calls:
        ratings = self.rate(inputs, outputs)
        lowest = ratings.score.argmin()
        if (best := self.best) is None or ratings.score[lowest] < best.score:
            self.memory["best"] = np.concatenate([points[lowest], ratings.data[lowest]])
            self.memory["outputs"] = outputs[lowest].copy()
        if "witness" not in self.memory:  # any point but the best, where f may well be 0
            is_other = np.isfinite(ratings.score) & (ratings.score > self.memory["best"][-1])
            for i in np.flatnonzero(is_other)[-1:]:
                self.memory |= {"witness": points[i].copy(), "witness_outputs": outputs[i].copy()}
        return Calls(outputs, slopes, ratings)

    def difference_from_memory(self, space: Space) -> str | None:
        """What shows these to be other functions than those remembered. No call of it counts."""
        memory, known = self.fullest_memory, []
        if "best" in memory:
            known.append((RatedPoint(memory["best"]).x, memory["outputs"]))
        if "witness" in memory:
            known.append((memory["witness"], memory["witness_outputs"]))
        known += [entry[:2] for entry in self.journal.unused()[: 2 - len(known)]]
        if not known:
            return None

        def call(points: np.ndarray) -> np.ndarray:
            xs = list(self._to_user(space, points))
            with np.errstate(**self._users_errors), as_the_user():  # type: ignore[arg-type]
                readers = [caller(xs, False) for caller in self._callers]
                return np.array([np.concatenate([read()[0] for read in readers]) for _ in xs])

        points, outputs = map(np.array, zip(*known, strict=True))
        residuals = self.squares * (outputs.shape[1] - self._n_constraints)
        with np.errstate(all="ignore"), contextlib.suppress(Halt):
            return difference(call, points, outputs, residuals)
        return None


def _as_blackbox(
    function: Callable[..., Any], args: tuple[Any, ...], layout: Layout, space: Space
) -> BlackBox:
    """Beside a black box, a JAX function keeps its exact derivative; any other is differenced."""
    if isinstance(function, BlackBox):
        return function
    if is_blackbox(function):
        return BlackBox(function, None, None)
    trace_in = functools.partial(trace, function, (), args, layout, loss=Loss(), factor=True)
    try:
        traced = in_best_precision(trace_in, SINGLE if space.lower.dtype == SINGLE else None)
    except TypeError:
        return BlackBox(function, None, None)
    program, dtype = traced.program, traced.dtype

    def both(x: Any, *_: Any) -> tuple[Any, np.ndarray]:
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]).astype(dtype)
        with computing_in(dtype):
            found = jax.device_get(program.compiled(Program.linearize)(flat, traced.operands))
        return program.output_layout.unflatten(found.residuals), found.jacobian

    return BlackBox(both, True, None)
