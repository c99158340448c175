"""Finite differences that stay inside the box."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import by_precision
from jaxms._space.box import Box

_ROOT_OF_ROUNDING = 2.5e-4, 1.5e-8
# A variable near zero is stepped as one of this size is, as a share of its unit.
_SMALLEST_SIZE = 0.01


class Stencil(NamedTuple):
    """Points around a centre, each moved along one variable."""

    points: np.ndarray
    variables: np.ndarray
    weights: np.ndarray

    def derivative(self, centre: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The Jacobian, from the outputs at the centre and a row of them for each point."""
        jacobian = np.zeros((self.points.shape[1], len(centre)))
        np.add.at(jacobian, self.variables, self.weights[:, None] * (outputs - centre))
        return jacobian.T


def size_at(point: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """What a step in each variable is a share of."""
    return np.clip(np.abs(point), _SMALLEST_SIZE * unit, unit)


def step_share(dtype: np.dtype, noise: float) -> float:
    """The root of the relative noise. The textbook step for two points is longer, and would blur
    a narrow valley."""
    return max(by_precision(dtype, *_ROOT_OF_ROUNDING), float(np.sqrt(noise)))


def stencil(point: np.ndarray, box: Box, unit: np.ndarray, precise: bool, noise: float) -> Stencil:
    """One point for each free variable, or two if `precise`, which squares the error."""
    variables = np.flatnonzero(box.width > 0)
    x, lower, upper, unit = (part[variables] for part in (point, box.lower, box.upper, unit))
    step = np.maximum(step_share(x.dtype, noise) * size_at(x, unit), 4 * np.spacing(np.abs(x)))
    step = np.where(upper - x >= np.minimum(2 * step, x - lower), step, -step)
    moved = [np.clip(x + step, lower, upper)]
    if precise:
        has_room = (x - step >= lower) & (x - step <= upper)
        moved.append(np.clip(np.where(has_room, x - step, x + 2 * step), lower, upper))
    # The weights follow the steps as rounded: the slope of the line or parabola through them.
    a, b = (moved[i].astype(float) - x for i in (0, -1))
    distinct = (a != b) & (b != 0)
    weights = [
        np.where(distinct, b / (a * (b - a)), 1 / a),
        np.where(distinct, a / (b * (a - b)), 0),
    ]
    variables = np.tile(variables, len(moved))
    points = np.tile(point, (len(variables), 1))
    points[np.arange(len(variables)), variables] = np.concatenate(moved)
    return Stencil(points, variables, np.concatenate(weights[: len(moved)]))
