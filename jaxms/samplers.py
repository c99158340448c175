"""Samplers: where `Multistart` starts its searches, and what `jaxms.sample` returns.

All of them work in the box seen as a unit cube, so the units of the variables play no part.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxms import rbf
from jaxms._arrays import Array, concatenate
from jaxms._checks import as_key, freeze_counts, one_of
from jaxms._constraint import infeasible_floor
from jaxms._mesh import device_count, on_each_device, replicate
from jaxms._sobol import sobol
from jaxms.rbf._fit import TRAININGS, WIDTHS

__all__ = ["RBF", "BestOfSamples", "Sobol", "Uniform"]

# Candidates are drawn and scored this many numbers at a time.
_CHUNK_ELEMENTS = 2**17


@dataclass(frozen=True)
class _Sampler:
    # Every part of the box is as likely as any other to get a start.
    _fair: ClassVar[bool] = False

    def _training_size(self) -> int:
        """How many uniform points it wants evaluated before its first draw."""
        return 0

    def _training_points(self, key: Array, free: Array) -> Array:
        # Draws count from 0, so no draw repeats these numbers.
        return _uniform(key, np.uint32(2**32 - 1), self._training_size(), free)

    def _check_count(self, name: str, count: int) -> None:
        """Refuse a number of points a draw that it cannot give."""

    def _blank(self, n: int, dtype: np.dtype) -> Any:
        """A model of the shape that `_train` returns."""
        return ()

    def _train(self, key: Array, points: Array, scores: Array) -> Any:
        return ()

    def _draw(
        self, model: Any, key: Array, index: Array, count: int, free: Array, mesh: Mesh | None
    ) -> Array:
        """Draw number `index` of `count` points. `free` is 0 for a fixed variable, else 1."""
        raise NotImplementedError


def _uniform(key: Array, index: Array, count: int, free: Array) -> Array:
    generator = jax.random.fold_in(as_key(key), index)
    numbers = jax.random.uniform(generator, (count * len(free),), free.dtype)
    return numbers.reshape(count, len(free)) * free


@dataclass(frozen=True)
class Uniform(_Sampler):
    """Independent uniform points."""

    _fair: ClassVar[bool] = True

    def _draw(
        self, model: Any, key: Array, index: Array, count: int, free: Array, mesh: Mesh | None
    ) -> Array:
        return _uniform(key, index, count, free)


@dataclass(frozen=True)
class Sobol(_Sampler):
    """A scrambled Sobol sequence, which goes on from round to round."""

    _fair: ClassVar[bool] = True

    def _draw(
        self, model: Any, key: Array, index: Array, count: int, free: Array, mesh: Mesh | None
    ) -> Array:
        return sobol(as_key(key), index * count, count, len(free), free.dtype) * free


@dataclass(frozen=True)
class BestOfSamples(_Sampler):
    """The best of `n_train` uniform samples, in order; uniform points once those are used up.

    It is `RBF` without the network, and so the control that shows what the network adds.
    """

    n_train: int = 500

    def __post_init__(self) -> None:
        freeze_counts(self, "n_train")

    def _training_size(self) -> int:
        return self.n_train

    def _blank(self, n: int, dtype: np.dtype) -> tuple[Array, Array]:
        return np.zeros((self.n_train, n), dtype), np.int32(0)

    def _train(self, key: Array, points: Array, scores: Array) -> tuple[Array, Array]:
        return points[jnp.argsort(scores)], jnp.isfinite(scores).sum(dtype=jnp.int32)

    def _draw(
        self, model: Any, key: Array, index: Array, count: int, free: Array, mesh: Mesh | None
    ) -> Array:
        points, usable = model
        rank = index * count + jnp.arange(count)
        best = points.at[rank].get(mode="clip")
        return jnp.where((rank < usable)[:, None], best, _uniform(key, index, count, free))


@dataclass(frozen=True)
class RBF(_Sampler):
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

    def _training_size(self) -> int:
        return self.n_train

    def _check_count(self, name: str, count: int) -> None:
        if self.n_candidates is not None and self.n_candidates < count:
            raise ValueError(
                f"n_candidates ({self.n_candidates}) is less than {name} ({count}). "
                f"Raise n_candidates or lower {name}."
            )

    def _blank(self, n: int, dtype: np.dtype) -> rbf.Network:
        row = np.ones(self.n_centers, dtype)
        return rbf.Network._make([np.zeros((self.n_centers, n), dtype), row, 0 * row])

    def _train(self, key: Array, points: Array, scores: Array) -> rbf.Network:
        values = _values_to_fit(scores)
        options = {"width": self.width, "training": self.training}
        return rbf.fit(points, values, self.n_centers, rng=key, **options)

    def _draw(
        self, model: Any, key: Array, index: Array, count: int, free: Array, mesh: Mesh | None
    ) -> Array:
        total, devices = self.n_candidates or 10 * count, device_count(mesh)
        # The chunks do not depend on the mesh, so neither do the points.
        size = min(total, max(count, _CHUNK_ELEMENTS // len(free)))
        chunks = -(-total // size)
        numbers = jnp.arange(-(-chunks // devices) * devices).reshape(devices, -1)

        def best_of_chunks(numbers: Array, shared: tuple[Any, ...]) -> tuple[Array, Array]:
            network, key, free = shared

            def best_of_chunk(number: Array) -> tuple[Array, Array]:
                points = _uniform(key, number, size, free)
                wanted = number * size + jnp.arange(size) < total
                scores = jnp.where(wanted, rbf.predict(network, points), jnp.inf)
                return _lowest(count, scores, points)

            def merge(best: tuple[Array, Array], number: Array) -> tuple[Any, None]:
                return _lowest(count, *concatenate(best, best_of_chunk(number))), None

            if len(numbers) == 1:
                return best_of_chunk(numbers[0])
            blank = jnp.zeros((count, len(free)), free.dtype)
            return lax.scan(merge, (blank[:, 0] + jnp.inf, blank), numbers)[0]

        round_key = jax.random.key_data(jax.random.fold_in(as_key(key), index))
        best = on_each_device(mesh, best_of_chunks, numbers, (model, round_key, free))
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
