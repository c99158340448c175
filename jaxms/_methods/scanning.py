"""`Adaptive` in one variable, where probes can show every ridge.

Roots often lie close together, and the basin of one between two others is too narrow for any start
to fall into. So when the method has finished, each minimum of the best value is scanned at all
distances, and a search starts in each dip that holds none yet.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, cast_like, either, namespace, padded
from jaxms._base.kernels import lowest_in_order
from jaxms._base.packed import Packed, number
from jaxms._base.status import SearchStatus, Status
from jaxms._methods.protocol import Known, Method, Outcome, Plan, Sizes, empty_plan
from jaxms._space.box import Box
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import SAME_PLACE, Solutions

_OWN, _SCAN, _DIPS = range(3)
_KEPT, _MOST_SCANS = 16, 4
# On each side, as shares of the way to the limit. A dip needs two probes on its near slope, which
# spans a factor of 2.
_SHARES = np.geomspace(1e-6, 1, 48)
_OPEN_SIDE = 10  # is scanned to so many times the variable's scale
_FIRST_STEP = 0.1  # of a dip's distance from the minimum


class _Minima(Packed):
    x: Array = number(np.nan)
    score: Array = number(np.inf)
    ftol: Array = number()
    is_scanned: Array = number(0, bool)


class _State(NamedTuple):
    inner: Any
    status: Array  # the inner method's
    phase: Array
    minima: _Minima  # best first
    dips: Array  # (searches,) those that exist come first, and then NaN
    radius: Array  # (searches,)
    scans: Array


@dataclass(frozen=True)
class Scanning(Method):
    inner: Method

    def _static(self) -> "Scanning":
        return Scanning(self.inner._static())

    def _sizes(self) -> Sizes:
        return self.inner._sizes()

    def _init(self, key: Array, n: int, dtype: np.dtype) -> _State:
        inner = self.inner._init(key, n, dtype)
        none = np.full(self._sizes().searches, np.nan, dtype)
        running, zero = np.int32(Status.RUNNING), np.int32(0)
        return _State(inner, running, zero, _Minima.empty((_KEPT,), dtype), none, none, zero)

    def _warm_start(self, state: _State, known: Known, box: Box) -> _State:
        return state._replace(inner=self.inner._warm_start(state.inner, known, box))

    def _update(self, state: _State, outcome: Outcome, box: Box) -> tuple[_State, Array]:
        xp, nobody = namespace(state.phase), np.zeros(len(state.dips), bool)
        inner, independent = either(
            state.phase == _OWN,
            lambda: self.inner._update(state.inner, outcome, box),
            lambda: (state.inner, nobody),
        )
        dips, distances = _dips(outcome, self._shares, state.minima.x, len(nobody))
        return state._replace(
            inner=inner,
            minima=_with_ends(state.minima, outcome.solutions, box),
            dips=xp.where(state.phase == _SCAN, dips, np.nan),
            radius=_FIRST_STEP * distances / box.scale_at(dips),
        ), independent

    def _plan(self, state: _State, box: Box, mesh: Mesh | None) -> tuple[_State, Plan, Array]:
        xp, minima, dtype = namespace(state.phase), state.minima, state.dips.dtype
        empty = empty_plan(self._sizes(), 1, dtype)
        inner, own, status = either(
            state.status == Status.RUNNING,
            lambda: self.inner._plan(state.inner, box, mesh),
            lambda: (state.inner, empty, state.status),
        )
        lag = minima.score - minima.score[0]
        is_due = (
            lag <= value_tolerance(minima.score[0], minima.ftol + minima.ftol[0])
        ) & ~minima.is_scanned
        count = xp.isfinite(state.dips).sum()
        scans = (status != Status.RUNNING) & (count == 0) & is_due.any()
        scans &= (state.scans < _MOST_SCANS) & (box.width[0] > 0)
        phase = xp.where(scans, _SCAN, xp.where(count > 0, _DIPS, _OWN))

        def scan_or_search() -> Plan:
            centre = box.clip(minima.x[is_due.argmax()])
            reach = xp.where(box.wide, _OPEN_SIDE * box.scale_at(centre), np.inf)
            rooms = xp.stack([box.lower - centre, box.upper - centre])
            probes = box.clip(
                centre + (xp.clip(rooms, -reach, reach) * self._shares).reshape(-1, 1)
            )
            jobs = empty.jobs._replace(
                starts=box.clip(state.dips[:, None]),
                radius=xp.nan_to_num(state.radius),
                count=count,
            )
            filled = padded(probes, 0, len(empty.probes) - len(probes))
            return empty._replace(probes=filled, n_probes=scans * len(probes), jobs=jobs)

        plan = either(phase == _OWN, lambda: own, lambda: cast_like(scan_or_search(), empty))
        is_scanned = minima.is_scanned | (scans & (xp.arange(_KEPT) == is_due.argmax()))
        minima = minima.replace(is_scanned=is_scanned)
        state = _State(inner, status, phase, minima, state.dips, state.radius, state.scans + scans)
        return state, plan, xp.where(phase == _OWN, status, Status.RUNNING)

    @property
    def _shares(self) -> np.ndarray:
        return _SHARES[-(self._sizes().probes // 2) :].astype(np.float32)


def _dips(outcome: Outcome, shares: np.ndarray, known: Array, count: int) -> tuple[Array, Array]:
    """The lowest probes of a scan that lie below both neighbours, with no known minimum between
    those; and their distances from where it began."""
    xp, size = namespace(outcome.probe_scores), 2 * len(shares)
    x, scores = (part[:size].reshape(2, -1) for part in (outcome.plan.probes, outcome.probe_scores))
    near, dip, far = x[:, :-1], x[:, 1:], xp.concatenate([x[:, 2:], x[:, -1:]], axis=1)
    inner, own = scores[:, :-1], scores[:, 1:]
    outer = xp.concatenate([scores[:, 2:], scores[:, -1:]], axis=1)
    is_dip = (inner - own > value_tolerance(own, 0)) & (own <= outer)
    is_dip &= ~(xp.sign(known - near[..., None]) * xp.sign(known - far[..., None]) <= 0).any(axis=2)
    keys = padded(xp.where(is_dip, own, np.inf).ravel(), 0, count, np.inf)
    chosen = lowest_in_order(keys, count)
    places, distances = (
        padded(part.ravel(), 0, count)[chosen] for part in (dip, abs(dip - x[:, :1]))
    )
    return xp.where(xp.isfinite(keys[chosen]), places, np.nan), distances


def _with_ends(old: _Minima, ends: Solutions, box: Box) -> _Minima:
    """With the ends that are in new places."""
    xp, x = namespace(ends.data), ends.x[:, 0]
    score = xp.where(ends.status == SearchStatus.CONVERGED, ends.score, np.inf)
    new = _Minima.of(
        x.dtype, x=xp.where(xp.isfinite(score), x, np.nan), score=score, ftol=ends.ftol
    )
    both, index = _Minima(xp.concatenate([old.data, new.data])), np.arange(len(old) + len(new))
    apart = (xp.clip(ends.xtol, _SHARES[0], SAME_PLACE) * box.scale_at(x))[:, None]
    is_known = ((abs(x[:, None] - both.x) <= apart) & (index < index[len(old) :, None])).any(axis=1)
    scores = xp.where(padded(is_known, len(old), 0), np.inf, both.score)
    return both.replace(score=scores)[lowest_in_order(scores, len(old))]
