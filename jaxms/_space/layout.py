"""How the user's tree of arrays lies in the flat vector that a solver works on."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array, namespace


@dataclass(frozen=True)
class Layout:
    """How a tree of arrays lies in a flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def _is_vector(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and self.shapes == ((self.size,),)

    def unflatten(self, flat: Array) -> Any:
        """The tree held by the last axis of `flat`; leading axes go to every leaf."""
        if self._is_vector:
            return flat
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def names(self) -> list[str]:
        """A name for each variable, such as `x[2]` or `rates.k[0]`."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        names = []
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            stem = "".join(_path_step(step) for step in path)
            stem = stem[1:] if stem.startswith(".") else "x" + stem
            names += [stem + (str(list(index)) if index else "") for index in np.ndindex(shape)]
        return names


def _path_step(step: Any) -> str:
    is_name = isinstance(step, jax.tree_util.DictKey) and isinstance(step.key, str)
    return f".{step.key}" if is_name else str(step)


def flatten(tree: Any, dtype: Any, batch: tuple[int, ...] = ()) -> Array:
    """The leaves side by side along the last axis, behind the leading axes `batch`."""
    xp = namespace(tree)
    leaves = [xp.asarray(leaf, dtype) for leaf in jax.tree.leaves(tree)]
    rows = [leaf.reshape((*batch, math.prod(leaf.shape[len(batch) :]))) for leaf in leaves]
    return xp.concatenate(rows, axis=-1) if rows else xp.zeros((*batch, 0), dtype)
