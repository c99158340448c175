"""Following every parameter's profile, both ways, out to where it crosses a threshold.

The profile is the lowest value with that parameter held. The root of its rise is about linear in
the distance, so each crossing is found by secants on that root, with all of them as one batch.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import by_precision
from jaxms._engine.backend import Backend

# A step outwards is at most this many times the distance so far, so that a search stays in its
# valley; and this many times where the profile is flat.
_GROWTH, _GROWTH_IF_FLAT = 3.0, 30.0
# An open side is followed for this many times the variable's scale, in float32 and float64. Further
# out, rounding alone would lift the profile.
_FARTHEST = 1e3, 1e9
# In the root of the rise, in float32 and float64; and in the distance, where the profile jumps.
_TOLERANCE, _NARROWEST = (3e-3, 1e-4), 1e-6
_JUMP = 0.05
_MOST_ROUNDS = 100


class Crossings(NamedTuple):
    """Of shape (2, n): downwards, then upwards."""

    places: np.ndarray  # in search coordinates
    is_closed: np.ndarray
    is_open: np.ndarray
    lowest: float  # the lowest value that any search found


class _Point(NamedTuple):
    distance: float
    root: float  # of the rise, which is 1 at the threshold


# It yields starts, and is sent each search's end and root. It returns the crossing's distance.
_Walk = Generator[np.ndarray, tuple[np.ndarray, float], float | None]


def find_crossings(
    backend: Backend, best: np.ndarray, value: float, rise: float, guesses: np.ndarray
) -> Crossings:
    """Row i of `guesses` is where the crossing of parameter i is expected, relative to `best`."""
    box, n, dtype = backend.inputs.space.box, len(best), best.dtype
    held, sign = np.tile(np.eye(n, dtype=bool), (2, 1)), np.repeat([-1.0, 1.0], n)
    wall = np.concatenate([best - box.walls()[0], box.walls()[1] - best]).astype(float)
    is_round = np.tile(np.isinf(box.walls()[0]), 2)
    space, factor = backend.inputs.space, by_precision(dtype, *_FARTHEST)
    # A best value that is 0 but for rounding says nothing of the scale.
    farthest = factor * np.maximum(box.scale_at(best), np.diag(guesses)).astype(float)
    if space.log is not None:
        farthest = np.where(space.log & box.wide, np.log(factor), farthest)
    farthest = np.where(is_round, np.tile(box.width, 2) / 2, np.tile(farthest, 2))
    is_walled = wall <= np.where(np.isfinite([space.lower, space.upper]).ravel(), farthest, -1)
    room = np.minimum(wall, farthest)

    walks = {k: _walk(best, k % n, sign[k], guesses[k % n], r) for k, r in enumerate(room) if r > 0}
    starts, distances, lowest = np.tile(best, (2 * n, 1)), np.full(2 * n, np.nan), value
    for k, walk in walks.items():
        starts[k] = next(walk)
    while walks:
        ends = backend.search_held(box.clip(box.wrap(starts)), held)
        roots = np.sqrt(np.maximum(ends.score - value, 0) / rise)
        lowest = min(lowest, ends.score.min())
        for k in list(walks):
            try:
                starts[k] = walks[k].send((ends.x[k], roots[k]))
            except StopIteration as end:
                starts[k], distances[k] = ends.x[k], end.value  # the batch keeps its shape
                del walks[k]
    is_closed = np.isfinite(distances)
    places = np.tile(best, 2) + sign * np.where(is_closed, distances, room)
    places = np.where(~is_closed & is_walled, np.concatenate([box.lower, box.upper]), places)
    parts = places.astype(dtype), is_closed, ~is_closed & ~is_walled
    return Crossings._make([*(part.reshape(2, n) for part in parts), float(lowest)])


def _walk(best: np.ndarray, i: int, sign: float, guess: np.ndarray, room: float) -> _Walk:
    """Along one profile in one direction. The crossing lies between `inside` and `outside`."""
    inside, outside, is_retried = _Point(0, 0), None, False
    anchor, trial, course = best.astype(float), guess[i], sign * guess / (guess[i] or 1)
    for number in range(_MOST_ROUNDS):
        trial, is_held = min(trial, room), np.arange(len(best)) == i
        start = np.where(is_held, best + sign * trial, anchor + course * (trial - inside.distance))
        end, root = yield start
        if root < 1:
            reached = np.where(is_held, start, end)
            course = (reached - anchor) / (trial - inside.distance or 1)
            anchor, inside = reached, _Point(trial, root)
        else:  # the guess may have left the valley, so the next start trusts it less
            course, outside = course if number < 2 else 0 * course, _Point(trial, root)
        is_narrow = outside and outside.distance <= (1 + _NARROWEST) * inside.distance
        # A jump may be a search that failed from afar, so that point gets one try from close by.
        if outside and is_narrow and abs(root - 1) > _JUMP and not is_retried:
            trial, outside, is_retried = outside.distance, None, True
        elif is_narrow or abs(root - 1) <= by_precision(best.dtype, *_TOLERANCE):
            return trial
        elif inside.distance >= room:
            return None
        else:
            trial = _next_trial(inside, outside, number)
    return outside.distance if outside else None


def _next_trial(inside: _Point, outside: _Point | None, number: int) -> float:
    if outside is None:
        growth = _GROWTH_IF_FLAT if inside.root < 1e-2 else min(1 / inside.root, _GROWTH)
        return inside.distance * max(growth, 1.5 if number > 3 else 1)
    share = (1 - inside.root) / (outside.root - inside.root)
    # Secants can creep up from one side, so every third step halves the bracket.
    share = share if share > 0 and (number % 3 != 2 or number < 5) else 0.5
    return inside.distance + share * (outside.distance - inside.distance)
