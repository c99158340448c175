"""Clusters of atoms that attract in pairs, three coordinates an atom.

The minima are the lowest energies known: they agree with the published six decimals, and the
further digits come from relaxing each structure. A cluster can be rotated, translated and
relabelled, so no minimiser is given.
"""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxms.problems._problem import Formula, Problem, check_size, cube

_LENNARD_JONES_MINIMA = {
    2: -1.0,
    3: -3.0,
    4: -6.0,
    5: -9.103852415707557,
    6: -12.71206225680934,
    7: -16.505384168012217,
    8: -19.82148919215476,
    9: -24.11336043364718,
    10: -28.422531893437558,
    11: -32.76597008997901,
    12: -37.96759956236393,
    13: -44.32680141953401,
    14: -47.84515678259346,
    15: -52.32262726183945,
    16: -56.81574178042639,
    17: -61.317994660110756,
    18: -66.53094946313958,
    19: -72.65978245439204,
    20: -77.17704256829691,
    38: -173.92842659062876,
}
_MORSE_MINIMA = {
    2: -1.0,
    3: -3.0,
    4: -6.0,
    5: -9.04493049597353,
    6: -12.487809004245966,
    7: -16.207579623634274,
    8: -19.327419830453977,
    9: -23.417190027370822,
    10: -27.473282719836956,
    11: -31.521880364409412,
    12: -36.40027843542022,
    13: -42.439862690584484,
}

# Clipping to the box can put two atoms at one corner. With this floor on the squared distance,
# the energy and its gradient stay finite even in float32.
_CLOSEST_SQUARED = 1e-4
_MORSE_STIFFNESS = 6


def _sum_over_pairs(pair_energy: Callable[[Array], Array], x: Array) -> Array:
    # With its gradient at 38 atoms, one dense matrix for each axis takes half the time of
    # gathering index pairs or of a single (atoms, atoms, 3) array.
    dx, dy, dz = (axis[:, None] - axis[None, :] for axis in x.reshape(-1, 3).T)
    squared = jnp.maximum(dx**2 + dy**2 + dz**2, _CLOSEST_SQUARED)
    each_pair_once = np.tri(len(squared), k=-1, dtype=bool)
    return jnp.sum(jnp.where(each_pair_once, pair_energy(squared), 0.0))


def _lennard_jones(x: Array) -> Array:
    def pair_energy(squared: Array) -> Array:
        attraction = (1 / squared) ** 3
        return 4 * attraction * (attraction - 1)

    return _sum_over_pairs(pair_energy, x)


def _morse(x: Array) -> Array:
    def pair_energy(squared: Array) -> Array:
        attraction = jnp.exp(_MORSE_STIFFNESS * (1 - jnp.sqrt(squared)))
        return attraction * (attraction - 2)

    return _sum_over_pairs(pair_energy, x)


def _cluster(
    family: str, energy: Callable[[Array], Array], atoms: int, minima: dict[int, float]
) -> Problem:
    check_size(family, atoms, 2)
    radius = 2 * max(1.0, atoms / 13) ** (1 / 3)  # the same room for each atom beyond 13
    box = cube(-radius, radius, 3 * atoms)
    return Problem(f"{family}{atoms}", Formula(energy, 3 * atoms), box, minima.get(atoms))


@cache
def potential(atoms: int) -> Problem:
    """A Lennard-Jones cluster. The minimum is given for 2 to 20 atoms and for 38."""
    return _cluster("potential", _lennard_jones, atoms, _LENNARD_JONES_MINIMA)


@cache
def morse(atoms: int) -> Problem:
    """A Morse cluster with range parameter 6. The minimum is given for 2 to 13 atoms."""
    return _cluster("morse", _morse, atoms, _MORSE_MINIMA)
