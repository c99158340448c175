"""What the solver learns from a batch of points."""

from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision
from jaxms._space.box import Space
from jaxms._space.constraints import Limits


class Inputs(NamedTuple):
    """The numbers of a problem. New ones of the same shapes compile nothing."""

    space: Space
    limits: Limits
    operands: list[Array]


class Evaluation(NamedTuple):
    """Values and derivatives in search coordinates, with the points along the last axis.

    `factor` is for least squares: [J r] itself, or any matrix F with F'F = [J r]'[J r].
    """

    value: Array
    gradient: Array
    factor: Array  # or None
    constraints: Array
    constraint_jacobian: Array
    noise: Array = None  # in the value, of a black box that has few digits


class Linearization(NamedTuple):
    """Residuals and constraints at one point, and their Jacobians in the user's coordinates."""

    residuals: Array
    jacobian: Array
    constraints: Array
    normals: Array
    accuracy: Any  # a smaller singular value of the Jacobian, relative to the largest, is noise


def exact_accuracy(dtype: np.dtype) -> float:
    return by_precision(dtype, 3e-6, 1e-12)


def compress(residuals: Array, jacobian: Array) -> Array:
    """A square `factor`, so that compiled code does not depend on the number of residuals."""
    stacked = np.concatenate([jacobian, residuals[:, None]], axis=1)
    missing = max(stacked.shape[1] - len(stacked), 0)
    return np.linalg.qr(np.pad(stacked, ((0, missing), (0, 0))), mode="r")
