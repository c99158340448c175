"""The part of a survey that finds frequencies, periods and delays.

A frequency changes the curve as fast at any value, and a period as its inverse does.
"""

import numpy as np

from jaxms._fit import projection
from jaxms._fit.bases import Bases, length
from jaxms._fit.objective import Points
from jaxms._fit.starts.scales import Scales
from jaxms._fit.structure import Coefficients, Structure
from jaxms._space.box import Box

# A wave has at least this many times the value that decorrelates it from itself: two cycles.
_LEAST_WINDING = 5
_CYCLES = 7.3  # in the span of x, at which a parameter is tried as a frequency and as a period
_GAPS = 30_000  # of x, that a session may span
_OVERLAP = 0.2  # the share of a wave's slope that lies in the same rows at another value
_FLAT = 0.25  # vectors lie in a plane if the others leave less than this share of one
_STEP = 0.7  # a sweep's step is this share of what decorrelates a wave
_OUTSIZE = 3  # no row counts for more than this many times the median
# A delay's period in those of its wave, or over its frequency.
_OF_A_PERIOD, _OF_A_FREQUENCY = (1.0, 2.0), (1.0, 2 * np.pi, 0.5)


def with_waves(bases: Bases, structure: Structure, box: Box, scales: Scales) -> Structure:
    is_plain = structure.is_solved | (structure.turn > 0) | structure.is_unseen
    candidates = np.flatnonzero(~is_plain & (box.width > 0))
    # Most values draw no wave at all, so some that would are added.
    tamest = np.argsort(bases.precision, stable=True)[:2]
    # Over the span, sessions that lie far apart are only a few points.
    spans = np.fmin(scales.span[0], [np.inf, _GAPS * scales.gap[0]])[: len(tamest)]
    # A wave may also be even in 1 / x, as fringes are in the wavelength.
    in_inverse = _CYCLES * scales.far[0] ** 2 / spans[0]
    tried = np.concatenate([4 * _CYCLES / spans, spans / _CYCLES, [in_inverse]])
    bases = bases.rows(np.concatenate([np.arange(len(bases.points)), tamest, tamest, tamest[:1]]))
    if spans[-1] < spans[0]:  # a rough base's nudge would turn the wave right round in the gaps
        bases.precision[-len(tried) :] = bases.precision.min()

    def with_role(structure: Structure, bases: Bases, j: int) -> Structure:
        points = bases.with_values(j, np.append(bases.points[: -len(tried), j], tried))
        own = bases._replace(points=points, curves=bases.objective.curves(Points(points))[0])
        has_phase = structure.changes[j].sum() > 1
        columns = Coefficients(structure.solving(structure.changes[j]), box) if has_phase else None
        return structure.with_role(j, **_role(own, j, scales.farness, columns))

    for j in candidates:
        structure = with_role(structure, bases, j)
    for wave in np.flatnonzero(structure.is_wave):
        is_like = (structure.changes[candidates] == structure.changes[wave]).all(axis=1)
        others = candidates[is_like & (candidates != wave) & (structure.carrier[candidates] < 0)]
        for j in others if structure.is_wave[wave] else ():
            centred = bases._replace(points=bases.with_values(j, scales.middle))
            if turn := _delay(centred, j, wave, structure.is_period[wave], scales):
                role = {
                    "carrier": wave,
                    "turn": turn,
                    "is_wave": False,
                    "step": 0,
                    "is_delay": True,
                }
                structure = with_role(structure.with_role(j, **role), centred, wave)
            elif bases.objective.is_far:
                # The place of an envelope does not come round, but x is counted from it too.
                role = {"is_wave": False, "step": 0, "is_period": False, "is_delay": True}
                trial = with_role(structure.with_role(j, **role), centred, wave)
                if trial.step[wave] > scales.farness**0.5 * structure.step[wave]:
                    structure = trial
    return structure


def _delay(bases: Bases, j: int, wave: int, is_period: bool, scales: Scales) -> float:
    """If the curve comes round when j moves by a cycle of the wave, that in the wave's terms."""
    box, cycle = bases.objective.box, scales.span[0] / _CYCLES
    value = np.clip(cycle if is_period else 1 / cycle, box.lower[wave], box.upper[wave])
    bases = Bases.at(bases.objective, bases.with_values(wave, value))
    for unit in _OF_A_PERIOD if is_period else _OF_A_FREQUENCY:
        turn = unit * abs(value if is_period else 1 / value)
        if box.width[j] >= turn and bases.turns(j, turn):
            return unit
    return 0.0


def _role(bases: Bases, j: int, farness: float, columns: Coefficients | None) -> dict[str, object]:
    x, (middle, far) = bases.points[:, j], bases.strides(j)
    share = np.maximum(3 * bases.precision**0.5 / farness, 1e-14)
    ahead, behind = x + share * (middle - x), middle + share * (x - middle)
    slope, there, beside, further = bases.changes(j, [ahead, middle, behind, far])
    is_felt, stride = bases.is_felt(there), abs(np.log(middle / x))
    # A few precise points must not drown the rest, or all changes would lie in one plane.
    sizes = np.nansum(abs(there) / length(there)[:, None], axis=0)
    level = np.fmin(_OUTSIZE * np.median(sizes) / sizes, 1) if np.median(sizes) > 0 else 1
    changes = level * np.array([slope, there, further, beside - there])
    nudged, *strides, later = length(changes)
    coherence = np.fmax(*strides) / nudged * abs(ahead - x)
    growth = later / nudged * abs((ahead - x) / (behind - middle))
    is_felt &= nudged < 0.3 * np.fmax(*strides)
    # So does a peak's place, but that changes other rows at each value.
    is_felt &= (
        length(np.minimum(abs(changes[0]) / nudged[:, None], abs(changes[3]) / later[:, None]))
        > _OVERLAP
    )
    winds = (abs(x) > _LEAST_WINDING * coherence) & is_felt & (stride > 0.2)
    is_steady = winds & (abs(np.log(growth)) < 0.6 * stride)
    as_period = winds & (abs(np.log(growth * (middle / x) ** 2)) < 0.6 * stride)
    # A delay shifts a wave as a phase does, so that all its changes lie in one plane.
    units = changes[:3] / length(changes[:3])[..., None]
    left = projection.orthonormalized(units[:2], units[2], 1e-6)[2]
    as_delay = is_steady & (np.vecdot(left, left) < _FLAT**2 * np.vecdot(units[2], units[2]))
    is_period = as_period.sum() > (is_steady & ~as_delay).sum()
    is_wave = as_period if is_period else is_steady & ~as_delay
    if as_delay.sum() > 2 * is_wave.sum() or not is_wave.any():
        return {"is_delay": as_delay.any()}
    if columns is not None:  # far from the origin of x, a phase absorbs most of the slope
        left = projection.solve(bases.columns(columns)[0], slope, -np.inf, np.inf, 1e-9).misfits
        coherence = coherence * np.clip(length(slope) / length(left) / 2, 1, 2 * farness)
    steps = np.sort((_STEP * coherence / (x * x if is_period else 1))[is_wave])
    return {"is_wave": True, "step": steps[(len(steps) - 1) // 2], "is_period": is_period}
