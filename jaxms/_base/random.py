"""Random numbers that are the same in NumPy and in JAX.

They are a hash of a key and a count: JAX's generator takes seconds to compile for a GPU.
"""

import functools
import math
from typing import Any

import jax
import numpy as np
import scipy.special

from jaxms._base.arrays import Array, namespace
from jaxms._base.kernels import materialize


def golden_sequence(index: Array, dtype: Any) -> Array:
    """Multiples of the golden ratio modulo 1, of which any run is evenly spread."""
    return _in_unit(index.astype(np.uint32) * np.uint32(0x9E3779B9), dtype)


def kronecker_sequence(index: Array, n: int, dtype: Any) -> Array:
    """The same in n variables: a row for each index, of multiples of the roots of primes."""
    return _in_unit(index.astype(np.uint32)[:, None] * _roots_of_primes(n), dtype)


def _in_unit(words: Array, dtype: Any) -> Array:
    """Strictly between 0 and 1, and the same in float32 and float64."""
    return ((words >> 9).astype(dtype) + 0.5) / 2**23


@functools.lru_cache(maxsize=16)
def _roots_of_primes(count: int) -> np.ndarray:
    """Modulo 1, in 32 bits."""
    is_prime = np.ones(int(count * (math.log(count) + 4)), bool)
    for factor in range(2, math.isqrt(len(is_prime)) + 1):
        is_prime[factor**2 :: factor] = False
    return (np.sqrt(np.flatnonzero(is_prime)[2 : count + 2]) % 1 * 2**32).astype(np.uint32)


def draw(
    key: Array, dtype: Any, skipped: int = 0, /, **shapes: tuple[int, ...]
) -> tuple[Array, dict[str, Array]]:
    """The next key, and an array of uniform numbers in (0, 1) for each named shape.

    With so many numbers `skipped`, it goes on where another draw with this key has ended.
    """
    xp = namespace(key)

    def words(first: int, count: int) -> Array:
        return _mixed(_mixed(xp.arange(first, first + count, dtype=np.uint32) ^ key[0]) + key[1])

    numbers, first = {}, 2 + skipped
    for name, shape in shapes.items():
        numbers[name] = materialize(_in_unit(words(first, math.prod(shape)), dtype)).reshape(shape)
        first += math.prod(shape)
    return words(0, 2), numbers


def normal(u: Array) -> Array:
    """Standard normal numbers from uniform ones."""
    return (scipy.special if namespace(u) is np else jax.scipy.special).ndtri(u)


def _mixed(words: Array) -> Array:
    """MurmurHash3's finaliser: each bit of the input flips about half of the output's."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return words ^ (words >> 16)
