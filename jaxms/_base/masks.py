"""Masks that `np.asarray` would drop, leaving their fill values to be taken for data."""

import math
from typing import Any

import jax
import numpy as np

from jaxms._base.checks import is_pandas

# Numbers. An object that is only passed on to the user's function is not loaded if it is larger.
_MOST_LOOKED_AT = 10**8


def as_numpy(item: Any) -> np.ndarray:
    """An array, which is masked if the item is, as a netCDF variable or a Dask array can be."""
    is_lazy = hasattr(type(item), "__dask_graph__")
    array = np.asanyarray(item.compute() if is_lazy else item)
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def with_masks_shown(tree: Any) -> Any:
    """With a masked array in place of each object that hides masked values."""

    def shown(leaf: Any) -> Any:
        if not (hasattr(type(leaf), "__array__") and hasattr(leaf, "shape")):
            return leaf
        if isinstance(leaf, np.ndarray | np.generic | jax.Array) or is_pandas(leaf):
            return leaf
        if not math.prod(leaf.shape) <= _MOST_LOOKED_AT:
            return leaf
        try:
            array = as_numpy(leaf)
        except (TypeError, ValueError, RuntimeError):  # such as another library's array on a GPU
            return leaf
        return array if np.ma.is_masked(array) else leaf

    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    found = list(map(shown, leaves))
    is_same = all(new is old for new, old in zip(found, leaves, strict=True))
    return tree if is_same else structure.unflatten(found)
