"""Searches of a fixed shape, for compiled code: each step evaluates every lane."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array, cast_like
from jaxms._base.status import SearchStatus
from jaxms._fit import steps
from jaxms._fit.noise import Noise
from jaxms._fit.objective import Points
from jaxms._fit.structure import Coefficients, Structure
from jaxms._space.box import Box

RUNNING = SearchStatus.UNFINISHED.value


class Problem(NamedTuple):
    """As an `Objective`, with no budget. `slopes` is as an `Evaluator`'s."""

    curves: Callable[[Points], Array]
    slopes: Callable[[Array], Array]
    y: Array
    noise: Noise
    structure: Structure
    box: Box
    is_log: np.ndarray
    is_open: bool = False  # no parameter that is solved for has a limit, which spares kernels

    def project(self, points: Array, weights: Array = None) -> steps.Projected:
        own = Coefficients(self.structure, self.box) if self.structure.is_solved.any() else None
        if own is not None and self.is_open and not own.curved:
            own.room = None, None
        return steps.projected(self.curves, self.y, self.noise, own, points, weights)


class Lanes(NamedTuple):
    """A row for each search."""

    x: Array  # its best point
    value: Array
    misfits: Array
    gram: Array
    gradient: Array
    damping: Array
    first: Array  # the parameters that are searched, at the start
    trial: Array  # to evaluate next
    step: steps.Step  # that leads there
    status: Array

    @classmethod
    def begun(cls, starts: Array, structure: Structure, rows: int) -> "Lanes":
        first = starts[:, np.flatnonzero(~structure.is_solved)]
        zeros = jnp.zeros(len(starts), starts.dtype)
        matrix, step = 0 * first[:, None] * first[..., None], steps.Step(first, *[zeros] * 4)
        misfits = jnp.zeros((len(starts), rows), starts.dtype)
        known = starts, zeros + np.inf, misfits, jnp.zeros_like(matrix), jnp.zeros_like(first)
        return cls(*known, zeros + steps.FIRST_DAMPING, first, starts, step, zeros + RUNNING)


def by_lane(condition: Array, if_true: Lanes, if_false: Lanes) -> Lanes:
    def where(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(where, if_true, if_false)


def stepped(problem: Problem, old: Lanes, tolerance: Array, exact: Array, cutoff: Array) -> Lanes:
    """A search that has ended stays as it is. The limits are as for `Descent.run`."""
    noise, is_solved = problem.noise, problem.structure.is_solved
    which, is_first = np.flatnonzero(~is_solved), old.value == np.inf
    is_running = old.status == RUNNING
    with jax.named_scope("search_step"):
        weights = (
            None
            if noise.is_gaussian
            else jnp.where(is_first[:, None], 1, noise.weights(old.misfits))
        )
        here = problem.project(old.trial, weights)
        gram, gradient = steps.normal_equations(noise, here, problem.slopes(here.x)[which])
    fall = old.value - here.value
    new = old._replace(
        x=here.x, value=here.value, misfits=here.misfits, gram=gram, gradient=gradient
    )
    new = by_lane((fall > 0) & is_running, new, old)
    damping = jnp.where(is_first, old.damping, steps.next_damping(old.damping, fall, old.step))
    limits = problem.box.of(which), problem.is_log[which]
    step = steps.step(
        new.gram, new.gradient, damping, new.value, new.x[:, which], old.first, *limits
    )
    gain = 0 if noise.is_gaussian or not is_solved.any() else fall
    ends = steps.verdicts(
        step, new.value, gain, damping, tolerance, exact, jnp.where(is_first, np.inf, cutoff)
    )
    status = jnp.where(
        ends[0], SearchStatus.CONVERGED, jnp.where(ends[1], SearchStatus.OUTCLASSED, RUNNING)
    )
    status = jnp.where(new.value == np.inf, SearchStatus.NOT_FINITE, status)
    trial = (
        jnp.where(is_solved, new.x, step.to[:, (~is_solved).cumsum() - 1]) if len(which) else new.x
    )
    status = jnp.where(is_running, status, old.status)
    return cast_like(new._replace(damping=damping, trial=trial, step=step, status=status), old)
