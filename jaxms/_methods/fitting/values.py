"""New values for a fit's parameters: from the families that have paid, by role, or by a hop."""

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._methods.fitting import scales
from jaxms._methods.fitting.state import State
from jaxms._methods.fitting.sweeps import Sweep
from jaxms._space.box import Box

UNIFORMS = 1 + scales.UNIFORMS  # that one value takes
# What a family's odds gain if it gives all the starts of a round, against first odds of about 1.
_LEARNING = 4.8
_OTHER_WAVES = 0.3  # the share of a wave's draws that still come from the families
_ON_A_TONE = 0.3  # and the share that are a tone, in cycles or radians, if any is known


def drawn(state: State, box: Box, u: Array, is_wary: bool) -> tuple[Array, Array]:
    """Families, and values from them, for `u` of shape (UNIFORMS, ..., n)."""
    odds = scales.first_odds(box)
    family = scales.choose(odds * (1 + _LEARNING * state.earned / (odds + 0.5)), u[0])
    values = scales.drawn(state.scales, family, u[1:], box, state.leader.x, state.worst, is_wary)
    return family, _by_role(values, u[1:], state, box)


def _by_role(values: Array, u: Array, state: State, box: Box) -> Array:
    """Where a survey has shown what a parameter is, that says more than the families do."""
    xp, roles, places = namespace(values, state.key), state.roles, state.scales.places[0]
    own = Sweep.of(roles, state.scales, box).at(u[0] ** 2, roles, state.scales, box)
    if (tones := state.scales.tones) is not None:
        tone = tones[(u[2] * len(tones)).astype(np.int32)] + (u[0] - 0.5) / state.scales.span[0]
        tone = xp.where(
            roles.is_period, 1 / tone, xp.where(u[0] * 99 % 1 < 0.5, 1, 2 * np.pi) * tone
        )
        own = xp.where((u[1] > 1 - _ON_A_TONE) & ~xp.isnan(tone), tone, own)
    own = xp.where(roles.is_delay, places[(u[0] * len(places)).astype(np.int32)], own)
    own = xp.where(roles.is_phase, (2 * u[0] - 1) * np.pi, own)
    has_role = roles.is_phase | roles.is_delay | ((roles.step > 0) & (u[1] > _OTHER_WAVES))
    is_inside = box.wide & ~state.scales.is_log & (box.clip(own) == own)
    return xp.where(has_role & is_inside, own, values).astype(values.dtype)


def hopped(points: Array, shares: Array, state: State, box: Box) -> Array:
    """Each value moved by a share of its size."""
    xp, span = namespace(points, shares), state.scales.span.max()
    size = xp.where(state.scales.is_log | state.roles.is_phase, 2, abs(points))
    # A place far from the origin moves by the span of x, not by its own size.
    is_place = abs(points - state.scales.places[0].mean()) < span
    size = xp.where(is_place, xp.minimum(size, span / 4), size)
    return box.wrap(points + shares * xp.minimum(size, box.width / 4))
