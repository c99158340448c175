"""A result as the members of a file."""

import os
from dataclasses import fields
from typing import Any

import numpy as np

from jaxms._base.checks import is_traced
from jaxms._base.mesh import to_numpy
from jaxms._results import archive


def encode(result: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Each field's structure, and its arrays, named `field` or, in a tree, `field/0` and so on."""
    if is_traced(result):
        raise TypeError("A result cannot be saved under jit or vmap. Return it, then save it.")
    flat = {field.name: getattr(result, field.name) for field in fields(result)}
    for name in ("runs", "history", "bounds"):
        part = flat.pop(name)
        flat |= {f"{name}.{field.name}": getattr(part, field.name) for field in fields(part)}
    structures: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    for name, tree in flat.items():
        structures[name], leaves = archive.encode_tree(tree)
        names = [name] if structures[name] == 0 else [f"{name}/{i}" for i in range(len(leaves))]
        arrays |= dict(zip(names, to_numpy(leaves), strict=True))
    return structures, arrays


def save(result: Any, path: str | os.PathLike) -> None:
    structures, arrays = encode(result)
    archive.write(path, "result", {"fields": structures}, arrays)
