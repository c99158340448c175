"""The protocol of samplers, and the built-in ones."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxms import rbf
from jaxms._base.arrays import Array, concatenate
from jaxms._base.checks import as_key, freeze_counts, one_of
from jaxms._base.identity import Plugin
from jaxms._base.mesh import device_count, on_each_device, replicate
from jaxms._methods.multistart.sobol import sobol
from jaxms._space.constraints import infeasible_floor
from jaxms.rbf._fit import TRAININGS, WIDTHS

# Candidates are drawn and scored this many numbers at a time, which fit in a CPU's cache.
_CHUNK_ELEMENTS = 2**17
_CANDIDATES_A_START = 10  # as in the paper


@dataclass(frozen=True)
class Draw:
    """What a sampler is asked for.

    Attributes:
        key: a JAX key, new in each round.
        shape, dtype: of the points to return: (points, variables).
        round: how many rounds have been run, as a traced int.
    """

    key: Array
    shape: tuple[int, int]
    dtype: np.dtype
    round: Array
    _free: Array  # 0 for a fixed variable, else 1
    _mesh: Mesh | None = None


class Sampler(Plugin):
    """Chooses the starts of `Multistart`, in the unit cube. Subclass it, and write `sample`.

    Its methods are compiled, so write them in JAX, and keep what changes in a state: a pytree of
    arrays with fixed shapes. Lower values are better. Where the objective failed a value is
    infinite, and where a constraint is missed it is above every feasible one.

    Attributes:
        n_train: how many uniform points to evaluate ahead of the first round, for `init`.
        uniform: whether all parts of the box are equally likely. Such starts count in `unseen`.
    """

    n_train: int = 0
    uniform: ClassVar[bool] = False

    def init(self, key: Array, points: Array, values: Array) -> Any:
        """The first state, from `n_train` points of shape (n_train, variables) and their values."""
        return ()

    def update(self, state: Any, points: Array, values: Array) -> Any:
        """The state after a round, whose searches ended at these points and values."""
        return state

    def sample(self, state: Any, draw: Draw) -> Array:
        """Points of `draw.shape`. Any outside the unit cube are moved onto it."""
        raise NotImplementedError(f"{type(self).__name__} needs a method sample(state, draw).")

    def _check_count(self, name: str, count: int) -> None:
        """Refuse a number of points a draw that it cannot give."""


def uniform_points(key: Array, count: int, free: Array) -> Array:
    numbers = jax.random.uniform(key, (count * len(free),), free.dtype)
    return numbers.reshape(count, len(free)) * free


@dataclass(frozen=True)
class Uniform(Sampler):
    """Independent uniform points."""

    uniform: ClassVar[bool] = True

    def sample(self, state: Any, draw: Draw) -> Array:
        return uniform_points(draw.key, draw.shape[0], draw._free)


@dataclass(frozen=True)
class Sobol(Sampler):
    """A scrambled Sobol sequence, which goes on from round to round."""

    uniform: ClassVar[bool] = True

    def init(self, key: Array, points: Array, values: Array) -> Array:
        return jax.random.key_data(key)

    def sample(self, state: Array, draw: Draw) -> Array:
        count, n = draw.shape
        return sobol(as_key(state), draw.round * count, count, n, draw.dtype) * draw._free


@dataclass(frozen=True)
class BestOfSamples(Sampler):
    """The best of `n_train` uniform samples, in order; uniform points once those are used up.

    It is `RBF` without the network, and so the control that shows what the network adds.
    """

    n_train: int = 500

    def __post_init__(self) -> None:
        freeze_counts(self, "n_train")

    def init(self, key: Array, points: Array, values: Array) -> tuple[Array, Array]:
        return points[jnp.argsort(values)], jnp.isfinite(values).sum(dtype=jnp.int32)

    def sample(self, state: tuple[Array, Array], draw: Draw) -> Array:
        (points, usable), count = state, draw.shape[0]
        rank = draw.round * count + jnp.arange(count)
        best = points.at[rank].get(mode="clip")
        return jnp.where(
            (rank < usable)[:, None], best, uniform_points(draw.key, count, draw._free)
        )


@dataclass(frozen=True)
class RBF(Sampler):
    """The candidates that an RBF network scores lowest (Tsoulos, Tzallas and Tsalikakis, 2022).

    The network is fitted once, to the objective at uniform samples. Each round then scores fresh
    uniform candidates, which costs no calls.

    Args:
        n_train: samples of the objective to fit.
        n_centers: Gaussian units.
        n_candidates: candidates a round; by default ten for each start.
        width, training: as in `jaxms.rbf.fit`. The paper's are "shared" and "two_phase".
    """

    n_train: int = 500
    n_centers: int = 10
    n_candidates: int | None = None
    width: str = field(default="shared", kw_only=True)
    training: str = field(default="gradient", kw_only=True)

    def __post_init__(self) -> None:
        freeze_counts(self, "n_train", "n_centers", optional=("n_candidates",))
        one_of("width", self.width, WIDTHS)
        one_of("training", self.training, TRAININGS)
        if self.n_train < self.n_centers:
            raise ValueError(
                f"n_train ({self.n_train}) is less than n_centers ({self.n_centers}). "
                "Raise n_train or lower n_centers."
            )

    def _check_count(self, name: str, count: int) -> None:
        if self.n_candidates is not None and self.n_candidates < count:
            raise ValueError(
                f"n_candidates ({self.n_candidates}) is less than {name} ({count}). "
                f"Raise n_candidates or lower {name}."
            )

    def init(self, key: Array, points: Array, values: Array) -> rbf.Network:
        options = {"width": self.width, "training": self.training}
        return rbf.fit(points, _values_to_fit(values), self.n_centers, rng=key, **options)

    def sample(self, state: rbf.Network, draw: Draw) -> Array:
        count, free, mesh = draw.shape[0], draw._free, draw._mesh
        total, devices = self.n_candidates or _CANDIDATES_A_START * count, device_count(mesh)
        # The chunks do not depend on the mesh, so neither do the points.
        size = min(total, max(count, _CHUNK_ELEMENTS // len(free)))
        chunks = -(-total // size)
        numbers = jnp.arange(-(-chunks // devices) * devices).reshape(devices, -1)

        def best_of_chunks(numbers: Array, shared: tuple[Any, ...]) -> tuple[Array, Array]:
            network, key, free = shared

            def best_of_chunk(number: Array) -> tuple[Array, Array]:
                points = uniform_points(jax.random.fold_in(as_key(key), number), size, free)
                wanted = number * size + jnp.arange(size) < total
                scores = jnp.where(wanted, rbf.predict(network, points), jnp.inf)
                return _lowest(count, scores, points)

            def merge(best: tuple[Array, Array], number: Array) -> tuple[Any, None]:
                return _lowest(count, *concatenate(best, best_of_chunk(number))), None

            if len(numbers) == 1:
                return best_of_chunk(numbers[0])
            blank = jnp.zeros((count, len(free)), free.dtype)
            return lax.scan(merge, (blank[:, 0] + jnp.inf, blank), numbers)[0]

        round_key = jax.random.key_data(draw.key)
        best = on_each_device(mesh, best_of_chunks, numbers, (state, round_key, free))
        scores, points = replicate(best, mesh)
        if devices == 1:
            return points[0]
        return _lowest(count, scores.ravel(), points.reshape(-1, len(free)))[1]


def _lowest(count: int, scores: Array, points: Array) -> tuple[Array, Array]:
    order = jnp.argmin(scores)[None] if count == 1 else jnp.argsort(scores)[:count]
    return scores[order], points[order]


def _values_to_fit(scores: Array) -> Array:
    """The values, with infeasible points above all feasible ones, in order of their violation."""
    feasible = scores <= infeasible_floor(scores.dtype)
    infeasible = ~feasible & jnp.isfinite(scores)

    def span(members: Array) -> tuple[Array, Array]:
        low = jnp.min(scores, where=members, initial=jnp.inf)
        extent = jnp.max(scores, where=members, initial=-jnp.inf) - low
        return jnp.where(members.any(), low, 0), jnp.where(extent > 0, extent, 1)

    (low, extent), (least, range_of_violations) = span(feasible), span(infeasible)
    above = low + extent * (1.1 + (scores - least) / range_of_violations)
    return jnp.where(infeasible, above, scores)
