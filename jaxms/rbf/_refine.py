"""Improve the centres and widths of a two-phase network.

Both methods search over a change to that network: a (k, n + 1) array that holds each centre's
shift, in standard deviations of the data, and the logarithm of a factor on its width. The
weights always come from least squares. No change at all is the first candidate and the best
candidate is returned, so the training error cannot rise.
"""

import math

import jax
import jax.numpy as jnp

from jaxms.rbf._clusters import variances
from jaxms.rbf._network import Network
from jaxms.rbf._weights import Samples, solve_weights

# The cost of a fit is one small SVD for each step, or for each child of each generation.
_ADAM_STEPS = 100
_LEARNING_RATE = 0.1
_POPULATION = 12
_GENERATIONS = 20
_MUTATION_RATE = 0.3
_MUTATION_SIZE = 0.4


def by_gradient(centers: jax.Array, widths: jax.Array, samples: Samples) -> Network:
    """Adam on the logarithm of the error, with the weights eliminated (variable projection)."""
    import optax  # slow to import, and needed only here

    spread = jnp.sqrt(variances(samples.x, samples.mask))
    dtype = centers.dtype
    adam = optax.scale_by_adam()

    def log_error(change: jax.Array) -> tuple[jax.Array, Network]:
        network, error = solve_weights(*_apply(change, centers, widths, spread), samples)
        # The logarithm keeps the gradient above Adam's epsilon however good the fit is.
        return jnp.log(error + jnp.finfo(dtype).eps ** 2), network

    def step(state: tuple, rate: jax.Array) -> tuple[tuple, None]:
        change, moments, best = state
        candidate, gradient = jax.value_and_grad(log_error, has_aux=True)(change)
        # Optax mixes its integer step count with floats.
        with jax.numpy_dtype_promotion("standard"):
            direction, moments = adam.update(gradient, moments)
        return (change - rate * direction, moments, _better(best, candidate)), None

    change = jnp.zeros((len(centers), centers.shape[1] + 1), dtype)
    rates = jnp.linspace(_LEARNING_RATE, 0, _ADAM_STEPS, dtype=dtype)
    start = (change, adam.init(change), _unscored(centers, widths))
    (_, _, (_, network)), _ = jax.lax.scan(step, start, rates)
    return network


def by_evolution(
    key: jax.Array, centers: jax.Array, widths: jax.Array, samples: Samples
) -> Network:
    """A genetic algorithm: tournaments of two, crossover of whole units, Gaussian mutation.

    Parents compete with their children for a place, so the best are never lost.
    """
    spread = jnp.sqrt(variances(samples.x, samples.mask))
    (k, n), dtype = centers.shape, centers.dtype

    def score(best: tuple, change: jax.Array) -> tuple[tuple, jax.Array]:
        network, error = solve_weights(*_apply(change, centers, widths, spread), samples)
        return _better(best, (error, network)), jnp.where(jnp.isnan(error), jnp.inf, error)

    def generation(state: tuple, key: jax.Array) -> tuple[tuple, None]:
        parents, parent_errors, children, best = state
        best, child_errors = jax.lax.scan(score, best, children)
        errors = jnp.concatenate([parent_errors, child_errors])
        survivors = jnp.argsort(errors)[:_POPULATION]
        parents = jnp.concatenate([parents, children])[survivors]
        return (parents, errors[survivors], _breed(key, parents), best), None

    unchanged = jnp.zeros((_POPULATION, k, n + 1), dtype)
    # Too narrow a width is the usual flaw of two-phase training, so start with a range of them.
    log_factors = jnp.linspace(0, 3, _POPULATION, dtype=dtype)
    founders = unchanged.at[:, :, -1].add(log_factors[:, None])
    start = (unchanged, jnp.full(_POPULATION, jnp.inf, dtype), founders, _unscored(centers, widths))
    (*_, (_, network)), _ = jax.lax.scan(generation, start, jax.random.split(key, _GENERATIONS))
    return network


def _breed(key: jax.Array, parents: jax.Array) -> jax.Array:
    """As many children as there are `parents`, which are sorted best first."""
    size, k, genes = parents.shape
    # One draw serves every choice, because each call of the generator is slow to compile.
    draws = jax.random.uniform(key, (size, k, genes + 6), parents.dtype, minval=1e-6)
    rivals, crossover, mutation, noise = jnp.split(draws, [4, 5, 6], axis=2)
    winners = (rivals[:, 0].reshape(size, 2, 2).min(2) * size).astype(jnp.int32)
    children = jnp.where(crossover < 0.5, parents[winners[:, 0]], parents[winners[:, 1]])
    steps = _MUTATION_SIZE * math.sqrt(2) * jax.lax.erf_inv(2 * noise - 1)
    return children + jnp.where(mutation < _MUTATION_RATE, steps, 0)


def _apply(
    change: jax.Array, centers: jax.Array, widths: jax.Array, spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return centers + change[:, :-1] * spread[None, :], widths * jnp.exp(change[:, -1])


def _unscored(centers: jax.Array, widths: jax.Array) -> tuple[jax.Array, Network]:
    """An (error, network) pair that any real candidate beats."""
    return jnp.full((), jnp.inf, widths.dtype), Network(centers, widths, jnp.zeros_like(widths))


def _better(best: tuple, candidate: tuple) -> tuple:
    """The (error, network) pair with the lower error; a NaN candidate loses."""
    wins = candidate[0] < best[0]
    return jax.tree.map(lambda new, old: jnp.where(wins, new, old), candidate, best)
