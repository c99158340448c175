"""The tries of a round under a trace, where their shape is fixed."""

import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.random import draw
from jaxms._fit.starts import scales as families
from jaxms._fit.starts.moves import hopped
from jaxms._fit.starts.scales import UNIFORMS, Scales
from jaxms._fit.starts.values import Sweep, by_role, signed
from jaxms._fit.structure import Structure
from jaxms._space.box import Box

# Tries for each search: so many, and so many more for each parameter that is searched.
_TRIES, _TRIES_A_PARAMETER, _MOST_TRIES = 6, 6, 32
# The shares of the searches that draw all parameters, and that hop. The others draw some.
_BLIND, _HOPPING = 0.375, 0.125
_SOME, _HOP = 0.3, 0.5  # the share of the parameters that those draw; and of its size, a hop
_BASES = 4  # of the best fits, that searches begin from


class Tries:
    """For rounds of `width` searches, of which the first `sweepers` sweep the frequencies."""

    def __init__(
        self, structure: Structure, scales: Scales, box: Box, width: int, is_complex: bool
    ) -> None:
        self.structure, self.scales, self.box = structure, scales, box
        self.width, self.is_complex = width, is_complex
        self.searched = k = np.count_nonzero(~structure.is_solved)
        self.each = min(_TRIES + _TRIES_A_PARAMETER * k, _MOST_TRIES) if k else 1
        self.sweep = Sweep.of(structure, scales, box)
        self.sweepers = (width // 2) * bool(structure.is_wave.any())

    def drawn(
        self, key: Array, rounds: Array, fits: Array, known: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The next key; the tries of each search; and which searches draw all, and any. So many
        of the `fits` are `known`."""
        structure, scales, box, width = self.structure, self.scales, self.box, self.width
        n, dtype, is_searched = fits.shape[1], fits.dtype, ~structure.is_solved
        shapes = {"values": (UNIFORMS + 3, width, self.each, n), "some": (width, 1, n)}
        key, u = draw(key, dtype, **shapes, base=(width,))
        odds, for_families, for_roles = (
            families.first_odds(box),
            *jnp.split(u["values"], [UNIFORMS]),
        )
        values = families.drawn(scales, odds, for_families, box, fits[0], scales.places)[1]
        values = by_role(values, for_roles, structure, self.sweep, scales, box, self.is_complex)[0]

        base = fits[(u["base"] ** 3 * jnp.minimum(known, _BASES)).astype(np.int32), None]
        turn = (np.arange(width) + rounds * 0.382)[:, None, None] % width / width
        lots = jnp.where(is_searched, u["some"], 2)
        is_drawn = lots <= jnp.maximum(lots.min(axis=2, keepdims=True), _SOME)
        is_drawn |= (turn < _BLIND) | (known == 0)
        is_hop = (turn >= 1 - _HOPPING) & (known > 0)
        hops = hopped(base, _HOP * (2 * for_families[0] - 1), structure, scales, box)
        points = jnp.where(is_hop, hops, jnp.where(is_drawn, values, base))
        is_blind = (is_drawn | ~is_searched).all(axis=(1, 2)) & ~is_hop[:, 0, 0]
        if self.sweepers:
            others = jnp.where((structure.turn > 0) | structure.is_delay, values, fits[0])
            swept = self._swept(rounds - 1, u["base"][0], for_families[2], others)
            sweeps = (np.arange(width) < self.sweepers) & (known > 0)
            points = jnp.where(sweeps[:, None, None], swept, points)
            is_blind &= ~sweeps | (self.searched == 1)
        return key, box.clip(box.wrap(points)).astype(dtype), is_blind, ~is_hop[:, 0, 0]

    def _swept(self, rounds: Array, shift: Array, side: Array, others: Array) -> Array:
        """Each try moves one wave to its next step, after so many rounds."""
        sweep, lanes = self.sweep, np.arange(self.width * self.each).reshape(self.width, -1, 1)
        stops = sweep.count.cumsum()
        place = (rounds * self.sweepers * self.each + lanes) % jnp.maximum(stops[-1], 1)
        steps = place - (stops - sweep.count)
        values = signed(
            sweep.at(steps + shift), side, self.box.lower, self.box.upper, self.is_complex
        )
        return jnp.where((steps >= 0) & (place < stops), values, others)

    def have_swept(self, rounds: Array) -> Array:
        return (rounds * self.sweepers * self.each >= self.sweep.count.sum()) | (self.sweepers == 0)
