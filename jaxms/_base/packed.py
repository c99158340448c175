"""Named fields that share one array.

Compile time follows the number of XLA kernels, and one array is stored or gathered by one kernel
where each field alone would take its own.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array, namespace, put

T = TypeVar("T")


class _Field:
    def __init__(self, is_vector: bool, dtype: Any, empty: float) -> None:
        self.is_vector, self.dtype, self.empty = is_vector, dtype, empty

    def __set_name__(self, owner: type["Packed"], name: str) -> None:
        before = list(owner._fields.values())
        self.vectors_before = sum(field.is_vector for field in before)
        self.numbers_before = len(before) - self.vectors_before
        owner._fields = {**owner._fields, name: self}
        owner._vectors = self.vectors_before + self.is_vector

    def __get__(self, packed: "Packed | None", owner: type) -> Any:
        if packed is None:
            return self
        vectors = packed._vectors
        n = vectors and (packed.data.shape[-1] - len(packed._fields)) // vectors + 1
        start = self.vectors_before * n + self.numbers_before
        part = packed.data[..., slice(start, start + n) if self.is_vector else start]
        return part if self.dtype is None else part.astype(self.dtype)


def number(empty: float = 0, dtype: Any = None) -> Any:
    """A field of one number an entry, which is read as `dtype` if that is given."""
    return _Field(False, dtype, empty)


def vector() -> Any:
    """A field with a number for each variable."""
    return _Field(True, None, 0)


class Packed:
    """A pytree whose fields lie along the last axis of `data`. Indexing picks entries."""

    _fields: ClassVar[dict[str, _Field]] = {}
    _vectors: ClassVar[int] = 0

    def __init__(self, data: Array) -> None:
        self.data = data

    def __init_subclass__(cls) -> None:
        key = jax.tree_util.GetAttrKey("data")
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda packed: ([(key, packed.data)], None),
            lambda _, leaves: cls(*leaves),
            lambda packed: ((packed.data,), None),
        )

    @classmethod
    def of(cls, dtype: Any, **fields: Any) -> Self:
        """Pack these fields, which broadcast. One that is left out is empty."""
        xp, parts = namespace(*fields.values()), []
        for name, field in cls._fields.items():
            part = xp.asarray(fields.get(name, field.empty), dtype)
            parts.append(part if field.is_vector else part[..., None])
        shapes = {part.shape[:-1] for part in parts}
        if len(shapes) > 1:
            shape = np.broadcast_shapes(*shapes)
            parts = [xp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
        return cls(xp.concatenate(parts, -1))

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: Any, n: int = 0) -> Self:
        """Entries that hold nothing yet, in NumPy, for `n` variables."""
        row = [f.empty for f in cls._fields.values() for _ in range(n if f.is_vector else 1)]
        return cls(np.broadcast_to(np.array(row, dtype), (*shape, len(row))))

    def fields(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self._fields}

    def replace(self, **fields: Any) -> Self:
        return self.of(self.data.dtype, **self.fields() | fields)

    def map(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(change(self.data))

    def put(self, index: Array, entries: Self) -> Self:
        """With these entries stored at `index`. One past the end is dropped."""
        return type(self)(put(self.data, index, entries.data))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.data[index])

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self.data)


def stacking(tree: T, lanes: int) -> tuple[Callable[[T], Any], Callable[[Any], T]]:
    """How to pack such a tree, and to unpack it: its numbers, and those with one for each lane,
    become the rows of one array. That holds integers, so that every bit is kept.

    Vectors stay apart. They would save two kernels in twenty, and compile half as long again.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    size = next(leaf.dtype.itemsize for leaf in leaves if leaf.dtype.kind == "f")
    word, real = np.dtype(f"i{size}"), np.dtype(f"f{size}")
    fits = [a.shape in ((), (lanes,)) and a.dtype in (real, word, np.int32, bool) for a in leaves]

    def pack(tree: T) -> Any:
        new = jax.tree.leaves(tree)
        rows = [a.view(word) if a.dtype == real else a.astype(word) for a in compress(new, fits)]
        rest = [a for a, fit in zip(new, fits, strict=True) if not fit]
        return jnp.stack([jnp.broadcast_to(row, lanes) for row in rows]), rest

    def like(row: Array, leaf: Array) -> Array:
        row = row if leaf.ndim else row[0]
        return row.view(real) if leaf.dtype == real else row.astype(leaf.dtype)

    def unpack(packed: Any) -> T:
        rows, rest = map(iter, packed)
        pairs = zip(leaves, fits, strict=True)
        return structure.unflatten(like(next(rows), a) if fit else next(rest) for a, fit in pairs)

    return pack, unpack
