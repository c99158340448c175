"""The file that holds a result or a checkpoint.

It is a zip that `numpy.load` opens, with nothing pickled: NAME.npy for each array, and
header.json with {"format": "jaxms", "version", "kind", "arrays": {NAME: dtype}, "header"}.
"""

import collections
import contextlib
import errno
import functools
import io
import json
import math
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxms._base.checks import fits_in_memory
from jaxms._results.files import replacing

FORMAT_VERSION = 2
_HEADER = "header.json"

# What zipfile raises depends on which byte is wrong.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError)


def write(path: str | os.PathLike, kind: str, header: dict, arrays: dict[str, np.ndarray]) -> None:
    """Write exactly at `path`. A crash at any moment leaves the old file or the new one, whole."""
    arrays = {name: _as_array(array) for name, array in arrays.items()}
    contents = {name: array.dtype.name for name, array in arrays.items()}
    envelope = {"format": "jaxms", "version": FORMAT_VERSION, "kind": kind, "arrays": contents}
    text = json.dumps({**envelope, "header": header}, default=lambda x: _as_array(x).tolist())
    being_handled = sys.exception()
    try:
        with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), text)
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, _storable(array), allow_pickle=False)
    except ValueError as error:
        # If Ctrl-C leaves a member half open, zipfile complains of that instead.
        earlier = error.__context__
        if isinstance(earlier, KeyboardInterrupt) and earlier is not being_handled:
            raise earlier from None
        raise
    except OSError as error:
        cause = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
        raise OSError(
            error.errno,
            f"Could not write {os.fspath(path)}: {cause or error}. "
            "Any existing file there is untouched.",
        ) from error


def read(path: str | os.PathLike) -> tuple[str, dict, dict[str, np.ndarray]]:
    """The kind, header and arrays of a file, with every checksum verified."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        start = file.read(2)
        if not start:
            raise ValueError(f"{name} is empty.")
        foreign = ValueError(f"{name} is not a jaxms file, or its header is corrupt.")
        if not b"PK".startswith(start):
            raise foreign
        with _reporting_damage(name):
            archive = zipfile.ZipFile(file)
            if {m.compress_type for m in archive.infolist()} - {
                zipfile.ZIP_STORED,
                zipfile.ZIP_DEFLATED,
            }:
                raise ValueError("it is compressed in a way that NumPy never uses")
        size = 2 * sum(member.file_size for member in archive.infolist())
        fits_in_memory(size, f"What {name} claims to hold", "It may be corrupt.", on_host=True)
        with _reporting_damage(name):
            text = archive.read(_HEADER) if _HEADER in archive.namelist() else b""
        try:
            envelope = json.loads(text)
        except ValueError:
            raise foreign from None
        if not isinstance(envelope, dict) or envelope.get("format") != "jaxms":
            raise foreign
        if not isinstance(version := envelope.get("version"), int):
            raise foreign
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{name} has format version {version}, and this jaxms reads up to version "
                f"{FORMAT_VERSION}. Upgrade jaxms to open it."
            )
        with _reporting_damage(name):
            arrays = {
                key: _load_array(archive.read(f"{key}.npy"), dtype)
                for key, dtype in envelope["arrays"].items()
            }
            return envelope["kind"], envelope["header"], arrays


def encode_tree(tree: Any) -> tuple[Any, list[np.ndarray]]:
    """A pytree's structure as JSON data, and its leaves.

    Dicts, lists, tuples, namedtuples and None are kept. Any other node becomes an ordered dict
    of its children by name, so that the file opens without the code that defined the node.
    """
    arrays: list[np.ndarray] = []

    def encode(node: Any) -> Any:
        if node is None:
            return None
        if isinstance(node, tuple) and hasattr(node, "_fields"):
            fields = [[name, encode(item)] for name, item in zip(node._fields, node, strict=True)]
            return {"namedtuple": fields, "name": type(node).__name__}
        if type(node) in (list, tuple):
            return {type(node).__name__: [encode(item) for item in node]}
        if type(node) is dict:
            return {"dict": [[_plain_key(key), encode(item)] for key, item in node.items()]}
        if jax.tree_util.all_leaves([node]):
            arrays.append(_as_array(node))
            return len(arrays) - 1
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        return {"ordered": [[_plain_key(_entry_name(e)), encode(item)] for (e,), item in children]}

    return encode(tree), arrays


def decode_tree(structure: Any, arrays: Sequence[np.ndarray]) -> Any:
    """The inverse of `encode_tree`."""
    if structure is None:
        return None
    if isinstance(structure, int):
        return arrays[structure]
    if "dict" in structure:
        return {key: decode_tree(item, arrays) for key, item in structure["dict"]}
    if "ordered" in structure:
        items = ((key, decode_tree(item, arrays)) for key, item in structure["ordered"])
        return collections.OrderedDict(items)
    if "namedtuple" in structure:
        fields = {name: decode_tree(item, arrays) for name, item in structure["namedtuple"]}
        return _namedtuple(structure["name"], tuple(fields))(*fields.values())
    if "list" in structure:
        return [decode_tree(item, arrays) for item in structure["list"]]
    return tuple(decode_tree(item, arrays) for item in structure["tuple"])


@functools.cache
def _namedtuple(name: str, fields: tuple[str, ...]) -> Any:
    """One class for each signature, so that trees decoded apart have the same structure."""
    return collections.namedtuple(name if name.isidentifier() else "Node", fields, rename=True)


def _entry_name(entry: Any) -> Any:
    names = (getattr(entry, field) for field in ("name", "key", "idx") if hasattr(entry, field))
    return next(names, str(entry))


def _plain_key(key: Any) -> Any:
    key = key.item() if isinstance(key, np.generic) else key
    return key if isinstance(key, str | int | float) else str(key)


def _as_array(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise TypeError(f"Only numbers, strings and arrays of them can be saved, not {value!r}.")
    return array


def _storable(array: np.ndarray) -> np.ndarray:
    """The .npy format cannot name bfloat16 and its kin, so they are stored as raw bytes."""
    is_extension = array.dtype.isbuiltin == 2
    return array.view(f"V{array.itemsize}") if is_extension else array


def _load_array(data: bytes, dtype: str) -> np.ndarray:
    file, npy = io.BytesIO(data), np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, kind = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    # NumPy would set aside all that the header claims before it reads.
    if (claimed := math.prod(shape) * kind.itemsize) > len(data):
        raise ValueError(f"an array claims {claimed:,} bytes, and has at most {len(data):,}")
    array = npy.read_array(io.BytesIO(data), allow_pickle=False)
    return array if array.dtype.name == dtype else array.view(dtype)


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, ValueError, OSError) as error:
        # A wrong offset gives EINVAL. Other system errors are the disk's fault, not the file's.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(f"{name} is cut off or corrupt ({error}).") from error
