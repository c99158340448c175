"""A scrambled Sobol sequence in any dimension, with no table of direction numbers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

_BITS = 32


@functools.partial(jax.jit, static_argnames=("count", "n", "dtype"))
def sobol(key: jax.Array, first: ArrayLike, count: int, n: int, dtype: DTypeLike) -> jax.Array:
    """Points first, ..., first + count - 1 of the sequence for `key`, in [0, 1)^n.

    Before scrambling, point i is the XOR of the direction numbers v_b over the set bits b of i.
    Every aligned block of 2^p points has one point in each interval of length 2^-p of each axis.
    The sequence repeats after 2^32 points.
    """
    index = jnp.asarray(first).astype(jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)

    def add_bit(digits: jax.Array, row: tuple) -> tuple[jax.Array, None]:
        bit, direction = row
        return digits ^ (((index >> bit) & 1)[:, None] * direction[None, :]), None

    rows = (np.arange(_BITS, dtype=np.uint32), _direction_numbers(n))
    digits, _ = jax.lax.scan(add_bit, jnp.zeros((count, n), jnp.uint32), rows)
    # Keep only the digits that the type holds, or rounding could reach 1.
    kept = min(_BITS, jnp.finfo(dtype).nmant + 1)
    return (_scramble(key, digits) >> (_BITS - kept)).astype(dtype) * 2.0**-kept


def _scramble(key: jax.Array, digits: jax.Array) -> jax.Array:
    """Flip each binary digit by a hash of those before it, as in Owen's nested scrambling.

    Carries travel only upwards, so on the reversed word each operation here is such a flip.
    """
    # Drawn flat, because the generator compiles slowly for a shape with many axes.
    constants = jax.random.bits(key, (9 * digits.shape[1],), jnp.uint32)
    words = _reverse_bits(digits)
    for offset, odd, even in constants.reshape(3, 3, 1, -1):
        words = (words + offset) * (odd | 1)
        words ^= words * (even << 1)
    return _reverse_bits(words)


def _reverse_bits(words: jax.Array) -> jax.Array:
    for shift in (1, 2, 4, 8, 16):
        mask = np.uint32((2**_BITS - 1) // (2**shift + 1))  # 0x55555555, 0x33333333, ...
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return words


@functools.lru_cache(maxsize=16)
def _direction_numbers(n: int) -> np.ndarray:
    """v_b = m_b / 2^(b + 1) in fixed point, of shape (32, n)."""
    blocks = [np.ones((_BITS, 1), np.int64)]  # the first axis is van der Corput's sequence
    while sum(block.shape[1] for block in blocks) < n:
        blocks.append(_direction_integers(degree=len(blocks)))
    shifts = _BITS - 1 - np.arange(_BITS)
    return (np.hstack(blocks)[:, :n] << shifts[:, None]).astype(np.uint32)


@functools.cache
def _direction_integers(degree: int) -> np.ndarray:
    """The odd integers m_b < 2^(b + 1), a column for each primitive polynomial of this degree.

    For x^d + a_1 x^(d-1) + ... + a_d, the first d are free and the others follow from
    m_b = m_(b-d) XOR (XOR over j = 1..d of 2^j a_j m_(b-j)).
    """
    polynomials = _primitive_polynomials(degree)
    random = np.random.RandomState(degree)  # NumPy keeps this stream fixed across versions
    m = np.zeros((_BITS, len(polynomials)), np.int64)
    for b in range(degree):
        m[b] = 2 * random.randint(2**b, size=len(polynomials), dtype=np.int64) + 1
    for b in range(degree, _BITS):
        m[b] = m[b - degree]
        for j in range(1, degree + 1):
            m[b] ^= ((polynomials >> (degree - j)) & 1) * (m[b - j] << j)
    return m


def _primitive_polynomials(degree: int) -> np.ndarray:
    """The polynomials over GF(2), as bit masks, modulo which x has order 2^degree - 1."""
    order = 2**degree - 1
    candidates = np.arange(2**degree + 1, 2 ** (degree + 1), 2, dtype=np.int64)
    candidates = candidates[_power_of_x(order, candidates, degree) == 1]
    for prime in _prime_factors(order):
        candidates = candidates[_power_of_x(order // prime, candidates, degree) != 1]
    return candidates


def _power_of_x(exponent: int, moduli: np.ndarray, degree: int) -> np.ndarray:
    """x^exponent modulo each polynomial, by repeated squaring."""

    def times_x(polynomial: np.ndarray) -> np.ndarray:
        return (polynomial << 1) ^ ((polynomial >> (degree - 1)) * moduli)

    power = np.ones_like(moduli)
    for digit in f"{exponent:b}":
        square = np.zeros_like(moduli)
        for bit in reversed(range(degree)):
            square = times_x(square) ^ (((power >> bit) & 1) * power)
        power = times_x(square) if digit == "1" else square
    return power


def _prime_factors(number: int) -> set[int]:
    factors, divisor = set(), 2
    while divisor * divisor <= number:
        if number % divisor:
            divisor += 1
        else:
            factors.add(divisor)
            number //= divisor
    return (factors | {number}) - {1}
