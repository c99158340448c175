"""Finding a model's `Structure`, with no look inside it.

Each parameter is moved in turn from a few points, the *bases*, and the curves are compared.
"""

import numpy as np

from jaxms._fit import waves
from jaxms._fit.bases import Bases, length
from jaxms._fit.objective import Objective, Points
from jaxms._fit.starts.scales import Scales
from jaxms._fit.structure import MANY_TERMS, Coefficients, Structure

_BALANCINGS, _HIGHEST_POWER = 3, 8
_RESCALING = 1e-4
_TURNS = 2 * np.pi, 360.0, 1.0


def survey(near: Bases, whole: Objective, scales: Scales) -> Structure:
    """A parameter that seems linear `near` the bases is then tried in the `whole` box."""
    box, structure = near.objective.box, Structure.unknown(len(scales.x0), near.precision.min())
    structure = found = structure._replace(is_unseen=box.width > 0)
    for _ in range(_BALANCINGS):
        for j in np.flatnonzero(structure.is_unseen):
            structure = structure.with_role(j, **_alone(near, j, scales))
        if (structure.is_unseen == found.is_unseen).all():
            break
        far = near._replace(objective=whole)
        found = _with_columns(far, structure)
        if not found.is_solved.any():
            break
        # One column can drown the others, as that of a slope does on timestamps.
        own = Coefficients(found, whole.box)
        basis, rest = far.columns(own)
        size = np.where(length(rest) > 0, length(rest), length(near.curves))
        near = Bases.at(near.objective, far.balanced(own, basis, size))
    structure, far = found, near._replace(objective=whole)
    for j in np.flatnonzero(~structure.is_solved & ~structure.is_edge & (box.width > 0)):
        structure = structure.with_role(j, turn=_turn(near, j))
    if structure.is_solved.any():
        structure = _with_phases(far, _with_changes(near, Coefficients(structure, whole.box)))
    return waves.with_waves(near, structure, whole.box, scales)


def without_false_edges(near: Bases, structure: Structure, scales: Scales) -> Structure:
    """One that is on a plateau at every base looks like an edge. `near` a fit it has a slope."""
    for j in np.flatnonzero(structure.is_edge):
        nudge = _nudged(near, j, scales)
        once, twice = near.changes(j, [nudge, 2 * nudge - near.points[:, j]])
        if (length(twice - 2 * once) < 0.1 * length(once)).any():
            structure = structure.with_role(j, is_edge=False)
    return structure


def _nudged(bases: Bases, j: int, scales: Scales) -> np.ndarray:
    """By a share of its size; but a place far from the origin of x, by far less than a gap."""
    x = bases.points[:, j]
    nudge = 30 * bases.precision**0.5 * (bases.strides(j)[0] - x)
    is_place = (abs(x[:, None] - scales.places.mean(axis=1)) < scales.span).any(axis=1)
    most = np.maximum(1e-3 * scales.gap.min(), 8 * np.spacing(abs(x)))
    return x + np.where(is_place & bases.objective.is_far, np.clip(nudge, -most, most), nudge)


def _alone(bases: Bases, j: int, scales: Scales) -> dict[str, object]:
    """What moving this parameter alone shows."""
    x, (middle, far), box = bases.points[:, j], bases.strides(j), bases.objective.box
    nudge = _nudged(bases, j, scales)
    # An edge may lie right on a datum, so that the first nudge crosses it.
    at_middle, at_far, *nudged = bases.changes(j, [middle, far, nudge, 2 * nudge - x])
    is_seen = bases.is_felt(at_far) | bases.is_felt(at_middle)
    role: dict[str, object] = {"is_unseen": not is_seen.any()}
    if not is_seen.any() or (box.periodic is not None and box.periodic[j]):
        return role
    if (nudged[0] == nudged[1])[is_seen].all():
        return role | {"is_edge": True}
    if (ratio := _ratio(bases, at_middle, at_far)) is None:
        return role
    power = np.log(1 / ratio - 1) / np.log(middle / x)
    whole = np.round(2 * np.median(power[~np.isnan(power)].tolist() or [np.nan])) / 2
    close = bases.tolerance**0.5
    if not (abs(ratio - (middle - x) / (far - x)) > close).any():
        return role | {"is_solved": True}
    if 0 < abs(whole) <= _HIGHEST_POWER and not (abs(power - whole) > 10 * close).any():
        return role | {"is_solved": True, "power": whole}
    rate = _rate(bases, j)
    return role | {"is_solved": True, "power": 0, "rate": rate} if rate else role


def _ratio(bases: Bases, near: np.ndarray, far: np.ndarray) -> np.ndarray | None:
    """Of two changes in the bases that show them, if they are parallel in all of those."""
    size = length(far)
    is_seen = bases.is_felt(far * bases.tolerance[:, None] ** 0.1) & np.isfinite(
        size + length(near)
    )
    unit = far / size[:, None]
    ratio = np.vecdot(near / size[:, None], unit) / np.vecdot(unit, unit)
    is_off = length(near - ratio[:, None] * far) > bases.tolerance * (length(bases.curves) + size)
    return None if is_off[is_seen].any() or not is_seen.any() else np.where(is_seen, ratio, np.nan)


def _rate(bases: Bases, j: int) -> float:
    """That of an exponential, or 0."""
    box, x = bases.objective.box, bases.points[:, j]
    room = np.where(box.upper[j] - x >= x - box.lower[j], box.upper[j], box.lower[j]) - x
    step = np.clip(room / 2, -1, 1)
    ratio = _ratio(bases, *bases.changes(j, [x + step, x + 2 * step]))
    rates = np.zeros(0) if ratio is None else np.log(1 / ratio - 1) / step
    rates = rates[np.isfinite(rates)]
    return np.median(rates) if len(rates) and np.ptp(rates) < 1e-3 * abs(rates[0]) else 0.0


def _holds(bases: Bases, structure: Structure) -> bool:
    """Whether its columns foretell the bases' curves, and others in which all count alike."""
    own = Coefficients(structure, bases.objective.box)
    basis, rest = bases.columns(own)
    sizes = length(basis)
    is_checked = np.isfinite(sizes).all(axis=0) & (bases.is_tame | ~bases.is_tame.any())
    if not (sizes[:, is_checked] > 0).any(axis=1).all():
        return False
    others = bases.balanced(own, basis, length(bases.curves))
    # In a + (b - a) * u the columns may lose digits. A slight rescaling shows how many.
    moves = own.of(others) * _RESCALING / np.arange(1, len(basis) + 1)[:, None]
    again = own.placed(others, own.of(others) + moves)
    found, moved = np.split(bases.objective.curves(Points(np.vstack([others, again])))[0], 2)
    blur = length(moved - found - (moves[..., None] * basis).sum(axis=0))
    for points, curves, lost in ((*bases[1:3], 0), (others, found, np.nan_to_num(blur))):
        parts = (own.of(points) - own.origin[:, None])[..., None] * basis
        allowed = 10 * (bases.tolerance * (length(parts).sum(axis=0) + length(rest)) + lost)
        if not (length(rest + parts.sum(axis=0) - curves) <= allowed)[is_checked].all():
            return False
    return True


def _needs_no_sign(bases: Bases, j: int) -> bool:
    """Whether its negative values draw no curve that an allowed positive one does not."""
    box = bases.objective.box
    size = np.minimum(abs(bases.points[:, j]), -box.lower[j])
    below, above = bases.changes(j, [-size, size])
    is_even = length(below - above) <= bases.tolerance * length(bases.curves + above)
    return bool((is_even & (-box.lower[j] <= box.upper[j]) | np.isnan(length(below))).all())


def _with_columns(bases: Bases, structure: Structure) -> Structure:
    """In a * (1 + b * x) each is linear, but not both: the coefficients are a and a * b.

    As many as can be are kept, and plain ones first.
    """
    box = bases.objective.box
    for j in np.flatnonzero(structure.is_solved & (structure.power != 1)):
        if structure.power[j] and box.lower[j] < 0 and not _needs_no_sign(bases, j):
            structure = structure.with_role(j, is_solved=False, power=1)
    candidates = structure.solved
    if len(candidates) and not _holds(bases, structure):
        choices = []
        for order in (candidates, candidates[::-1]):
            kept = structure.solving(np.zeros_like(structure.is_solved))
            for j in order[np.argsort(structure.power[order] != 1, stable=True)]:
                trials = [kept.with_role(j, is_solved=True)]
                # Limits on b would be no box for the coefficients, unless they only keep signs.
                is_signed = box.lower[j] == 0
                if structure.power[j] == 1 and box.is_open[:, j].sum() == 2 - is_signed:
                    factors = kept.is_solved & (kept.factor < 0) & ((box.lower >= 0) | ~is_signed)
                    if factors.any():
                        factors &= _changed_by(bases, Coefficients(kept, box), j)
                    trials += [
                        trials[0].with_role(j, factor=f) for f in np.flatnonzero(factors)[:1]
                    ]
                kept = next((trial for trial in trials if _holds(bases, trial)), kept)
            # Where each of many terms has one, as a share of two shapes, they lose their signs.
            if len(np.unique(kept.factor)) > MANY_TERMS:
                kept = kept.solving(kept.factor < 0)
            choices.append(kept)
        structure = max(choices, key=lambda own: 2 * own.is_solved.sum() - (own.factor >= 0).any())
    if not structure.is_solved.any():
        return structure
    own = Coefficients(structure, box)
    rest = bases.objective.curves(Points(bases.points, own.which, own.corners[-1:, None]))
    return structure._replace(has_rest=np.bool_(own.origin.any() or rest.any()))


def _turn(bases: Bases, j: int) -> float:
    """The change by which this parameter comes full circle, or 0."""
    box = bases.objective.box
    if box.periodic is not None and box.periodic[j]:
        return box.width[j]
    return next((turn for turn in _TURNS if box.width[j] >= turn and bases.turns(j, turn)), 0.0)


def _changed_by(
    bases: Bases, own: Coefficients, j: int, basis: np.ndarray | None = None
) -> np.ndarray:
    """The parameters whose columns this one changes."""
    basis = bases.columns(own)[0] if basis is None else basis
    moved = bases.columns(own, bases.with_values(j, bases.strides(j)[0]))[0]
    changes = np.zeros(len(own.structure.turn), bool)
    changes[own.which] = (length(moved - basis) > bases.tolerance * length(basis)).any(axis=1)
    return changes


def _with_changes(bases: Bases, own: Coefficients) -> Structure:
    structure, basis = own.structure, bases.columns(own)[0]
    changes = structure.changes.copy()
    for j in np.flatnonzero(~structure.is_solved & (own.box.width > 0)):
        changes[j] = _changed_by(bases, own, j, basis)
    return structure._replace(changes=changes)


def _with_phases(bases: Bases, structure: Structure) -> Structure:
    """With each one solved for that turns a single column, as that of a sine does."""
    for j in np.flatnonzero((structure.turn > 0) & (structure.changes.sum(axis=1) == 1)):
        height = structure.changes[j].argmax()
        if structure.power[height] == 1 and height not in (*structure.height, *structure.factor):
            changes = structure.changes.copy()
            changes[:, j], changes[j] = changes[:, height], False
            role = {"is_solved": True, "height": height, "factor": structure.factor[height]}
            trial = structure._replace(changes=changes).with_role(j, power=1, **role)
            structure = trial if _holds(bases, trial) else structure
    return structure
