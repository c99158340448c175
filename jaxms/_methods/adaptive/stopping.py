"""When `Adaptive` stops. The constants were tuned with the method's own."""

import jax.numpy as jnp

from jaxms._base.arrays import Array
from jaxms._base.packed import Packed, number
from jaxms._space.box import Box

# All that a function with one minimum costs.
FEWEST_SEARCHES = 8
# Searches without a gain for each distinct value seen, less a half so that one value asks for 4.
_A_VALUE, _ROUNDING = 4.5, 0.5
# They are capped at a base, plus a bonus that is divided by the number of variables (short searches
# are worth more of them), plus a multiple of the searches up to the last gain.
_BASE, _BONUS, _A_LATE_GAIN = 17, 60, 1.2
# On a plain, sampling goes on until this many samples have left it, or this many have been drawn.
_INFORMATIVE_SAMPLES, _PLAIN_SAMPLES = 16, 3000
# Only some views of a wide variable suit a problem, so only some of the searches count.
_EFFORT_IF_WIDE = 3


class Counts(Packed):
    sampled: Array = number()
    informative: Array = number()  # samples whose value no other has
    searches: Array = number()
    # Searches, but with wide rounds discounted, since their searches learn nothing from each other.
    clock: Array = number()
    distinct: Array = number()  # values that searches have ended at
    last_gain: Array = number()  # by the clock
    funnel_gain: Array = number()  # the same, since the elite was last cleared
    last_news: Array = number()  # when a search last ended at a new value


def is_plain(counts: Counts) -> Array:
    """Whether nearly all samples so far have had one value, or none."""
    return counts.informative < _INFORMATIVE_SAMPLES


def is_done(counts: Counts, effort: Array, box: Box) -> Array:
    n_free, effort = box.free.sum(), effort * jnp.where(box.wide.any(), _EFFORT_IF_WIDE, 1)
    most = _BASE + _BONUS / jnp.maximum(n_free, 2) + _A_LATE_GAIN * counts.last_gain
    patience = jnp.minimum(_A_VALUE * jnp.maximum(counts.distinct, 1) - _ROUNDING, most)
    done = counts.clock - counts.last_gain >= effort * patience
    done &= ~is_plain(counts) | (counts.sampled >= effort * _PLAIN_SAMPLES)
    return done & (counts.clock >= FEWEST_SEARCHES)
