"""A result from a file. A checkpoint holds one too, so `load` opens both."""

import os
from dataclasses import fields
from typing import Any

import numpy as np

from jaxms._results import archive
from jaxms._results.build import with_plain_scalars
from jaxms._results.types import History, Result, Runs
from jaxms._space.bounds import Bounds

_PARTS = {"runs": Runs, "history": History, "bounds": Bounds}


def decode(structures: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    flat = {}
    for name, structure in structures.items():
        count = sum(key.startswith(f"{name}/") for key in arrays)
        names = [name] if structure == 0 else [f"{name}/{i}" for i in range(count)]
        flat[name] = archive.decode_tree(structure, [arrays[key] for key in names])
    for name, kind in _PARTS.items():  # a field that a later release added keeps its default
        flat[name] = kind(
            **{
                field.name: flat.pop(f"{name}.{field.name}")
                for field in fields(kind)
                if f"{name}.{field.name}" in flat
            }
        )
    if flat.get("loss") is not None:
        flat["loss"] = str(flat["loss"])
    if flat.get("labels") is not None:
        flat["labels"] = tuple(map(str, flat["labels"]))
    return with_plain_scalars(Result(**flat))


def load(path: str | os.PathLike) -> Result:
    """Open a file of `Result.save`, or a checkpoint, which gives the result so far.

    Points come back in their dicts, lists, tuples and namedtuples. Any other class becomes an
    ordered dict of its fields, so no code of yours is needed or run.
    """
    _, header, arrays = archive.read(path)
    try:
        return decode(header["fields"], arrays)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{os.fspath(path)} does not hold a whole result ({error!r}).") from error
