"""The Jacobian at a fit's answer, as exactly as its errors need it."""

from typing import NamedTuple

import numpy as np

from jaxms._fit.bases import precision_at
from jaxms._fit.objective import Objective, Points
from jaxms._fit.structure import Structure
from jaxms._objective.counts import sigma_at
from jaxms._objective.differences import careful_slopes
from jaxms._objective.evaluation import Linearization

# Singular values of the Jacobian below this share, or so many of the model's roundings, are noise.
_ACCURACY, _ROUNDINGS = 1e-13, 25
# A direction is measured again if the curve changes this much less along it than along a parameter.
_WEAK, _PASSES = 1e-3, 2
# It moves no parameter by more than this share, unless that is linear or a phase. Its slope is real
# if a step of this share of the length gives the same to this share.
_LONGEST, _SHORTER, _SAME = 1e-3, 0.37, 0.1
# Steps that look for an edge's jumps, as shares of its size; and the rows that must have jumped.
_LOOKS, _JUMPS = np.geomspace(1e-13, 0.5, 160), 4


class Slopes(NamedTuple):
    slopes: np.ndarray  # (n, rows)
    misfits: np.ndarray
    edges: np.ndarray  # (n,) An edge has no slope. This is the noise over its error, or else 0.


def linearization(objective: Objective, found: Slopes) -> Linearization:
    """An edge adds a row to the Jacobian, as a measurement of its own value would."""
    noise, (slopes, misfits, edges) = objective.noise, found
    if noise.counts is not None:  # Fisher's information
        slopes = slopes * noise.sigma / sigma_at(noise.counts + misfits * noise.sigma)
    jacobian = np.vstack([slopes.T, np.diag(edges)[edges > 0]])
    accuracy = max(_ACCURACY, _ROUNDINGS * objective.model.precision)
    none = np.zeros(0), np.zeros((0, len(slopes)))
    return Linearization(noise.residuals(misfits), jacobian, *none, accuracy)


def slopes_at(objective: Objective, structure: Structure, x: np.ndarray) -> Slopes:
    misfits = objective.misfits(Points(x[None]))[0, 0]
    if objective.model.has_slopes:
        slopes = objective.slopes(x[None])[:, 0]
    else:
        slopes = _differences(objective, structure, x, misfits)
    noise, edges = np.sqrt(misfits @ misfits / max(len(misfits) - len(x), 1)), np.zeros(len(x))
    for j in np.flatnonzero(~slopes.any(axis=1) & structure.is_edge):
        edges[j] = max(noise, 1e-100) / _error_of_an_edge(objective, x, j, misfits, noise)
    return Slopes(slopes, misfits, edges)


def _differences(
    objective: Objective, structure: Structure, x: np.ndarray, misfits: np.ndarray
) -> np.ndarray:
    """Along each parameter, and then along the directions in which their effects all but cancel,
    as those of a frequency and a phase do far from the origin of x."""
    box, curve = objective.box, misfits + objective.y

    def curves(points: np.ndarray) -> np.ndarray:
        return objective.curves(Points(points))[0]

    precision = precision_at(objective, x[None], curve[None])[0]
    size = np.minimum(np.where(x == 0, box.scale_at(x), abs(x)), box.width)
    first = size * 30 * structure.precision**0.5 / (1e4 if objective.is_far else 1)
    slopes, accuracy = careful_slopes(curves, x, curve, box, first)
    is_free = (
        (x > box.lower) & (x < box.upper) & slopes.any(axis=1) & np.isfinite(slopes).all(axis=1)
    )
    if not 1 < is_free.sum() <= len(misfits):
        return slopes
    is_straight = (structure.is_solved & (structure.power == 1)) | (structure.turn > 0)
    room = np.minimum(
        np.where(is_straight, np.inf, _LONGEST * size), np.minimum(x - box.lower, box.upper - x)
    )
    scale = abs(slopes[is_free]).max(axis=1) * len(misfits) ** 0.5
    rows = slopes[is_free] / scale[:, None]
    signal = max(objective.sizes.spread, np.linalg.norm(misfits))
    for _ in range(_PASSES):
        directions, values, span = np.linalg.svd(rows, full_matrices=False)
        rows = values[:, None] * span
        for i in np.flatnonzero(values < _WEAK * values[0]):
            step = np.zeros(len(x))
            step[is_free] = directions[:, i] / scale
            length = signal * max(precision ** (1 / 3), 1e-4) / max(values[i], accuracy, 1e-13)
            length = min(length, np.min(room[step != 0] / abs(step[step != 0])))
            lengths = length * np.array([[1], [_SHORTER]])
            ahead, behind = (curves(box.clip(x + way * lengths * step)) for way in (1, -1))
            found = np.nan_to_num((ahead - behind) / (2 * lengths))
            stronger = np.linalg.qr(rows[:i].T)[0]
            own = found - found @ stronger @ stronger.T
            is_real = np.linalg.norm(own[0] - own[1]) < _SAME * np.linalg.norm(own[0])
            rows[i] = found[0] - (0 if is_real else own[0])
        rows = directions @ rows
    slopes[is_free] = rows * scale[:, None]
    return slopes


def _error_of_an_edge(
    objective: Objective, x: np.ndarray, j: int, misfits: np.ndarray, noise: float
) -> float:
    """The distance from one jump to the next, or more if noise hides the jumps."""
    box, (low, high) = objective.box, (0, len(_LOOKS) - 1)
    size = min(abs(x[j]) or 1, box.width[j]) * _LOOKS

    def jumps(step: float) -> np.ndarray:
        ends = np.clip(x[j] + [-step, step], box.lower[j], box.upper[j])[:, None, None]
        changes = objective.misfits(Points(x[None], np.array([j]), ends))[:, 0] - misfits
        return changes[changes != 0]

    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if len(jumps(size[middle])) < 2 * _JUMPS else (low, middle)
    if len(found := jumps(size[high] * 1.1)) == 0:
        return np.inf
    return 2.2 * size[high] / len(found) * max(1, 2 * noise**2 / np.mean(found**2))
