"""Results in files. A checkpoint holds one too, so `load` opens both."""

import os
from dataclasses import fields
from typing import Any

import numpy as np

from jaxms import _archive
from jaxms._bounds import Bounds
from jaxms._checks import is_traced
from jaxms._mesh import to_numpy
from jaxms._results.build import with_plain_scalars
from jaxms._results.types import History, Result, Runs

_PARTS = {"runs": Runs, "history": History, "bounds": Bounds}


def encode(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Each field's structure, and its arrays, named `field` or, in a tree, `field/0` and so on."""
    if is_traced(result):
        raise TypeError("A result cannot be saved under jit or vmap. Return it, then save it.")
    flat = {field.name: getattr(result, field.name) for field in fields(result)}
    for name in _PARTS:
        part = flat.pop(name)
        flat |= {f"{name}.{field.name}": getattr(part, field.name) for field in fields(part)}
    structures: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    for name, tree in flat.items():
        structures[name], leaves = _archive.encode_tree(tree)
        names = [name] if structures[name] == 0 else [f"{name}/{i}" for i in range(len(leaves))]
        arrays |= dict(zip(names, to_numpy(leaves), strict=True))
    return structures, arrays


def decode(structures: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    flat = {}
    for name, structure in structures.items():
        count = sum(key.startswith(f"{name}/") for key in arrays)
        names = [name] if structure == 0 else [f"{name}/{i}" for i in range(count)]
        flat[name] = _archive.decode_tree(structure, [arrays[key] for key in names])
    for name, kind in _PARTS.items():
        flat[name] = kind(
            **{field.name: flat.pop(f"{name}.{field.name}") for field in fields(kind)}
        )
    return with_plain_scalars(Result(**flat))


def save(result: Result, path: str | os.PathLike) -> None:
    structures, arrays = encode(result)
    _archive.write(path, "result", {"fields": structures}, arrays)


def load(path: str | os.PathLike) -> Result:
    """Open a file of `Result.save`, or a checkpoint, which gives the result so far.

    Points come back in their dicts, lists, tuples and namedtuples. Any other class becomes an
    ordered dict of its fields, so no code of yours is needed or run.
    """
    _, header, arrays = _archive.read(path)
    try:
        return decode(header["fields"], arrays)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{os.fspath(path)} does not hold a whole result ({error!r}).") from error
