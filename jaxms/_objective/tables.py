"""pandas objects in a form that JAX can compute with.

A Series takes over any arithmetic that it meets, and fails on a tracer. These stand-ins answer as
the originals do until they meet a tracer, and then act as the arrays that they hold.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.checks import is_pandas, is_traced

# What JAX and NumPy ask of any array.
_OF_AN_ARRAY = frozenset({"shape", "ndim", "size", "dtype", "T", "astype", "view", "ravel", "item"})


def stand_in(item: Any) -> Any:
    if not is_pandas(item):
        return item
    array = to_array(item)
    if array.dtype.kind not in "biufc":  # text and dates stay with pandas, which compares them
        return _Proxy(item)
    numbers = array.view(_Numbers)
    numbers._item = item
    return numbers


def to_array(item: Any) -> np.ndarray:
    """The values, with pandas's own NA as NaN."""
    array = item.to_numpy()
    kinds = {dtype.kind for dtype in (item.dtypes if item.ndim == 2 else [item.dtype])}
    is_numbers = array.dtype == object and kinds <= set("biuf")
    return item.to_numpy(float, na_value=np.nan) if is_numbers else array


def columns_in(item: Any) -> list[Any]:
    """The vectors that an array, a Series or a DataFrame holds."""
    if is_pandas(item):
        return [to_array(item)] if item.ndim == 1 else [to_array(c) for _, c in item.items()]
    return [item] if isinstance(item, np.ndarray | jax.Array) and item.ndim == 1 else []


def check_alignment(what: str, items: list[Any]) -> None:
    """pandas pairs rows by label. Once a tracer is involved, they are paired by position."""
    indexes = [item.index for item in items if is_pandas(item)]
    for i, one in enumerate(indexes):
        for other in indexes[:i]:
            if len(one) == len(other) and not one.equals(other) and one.isin(other).all():
                raise ValueError(
                    f"{what} have the same labels in different orders. pandas would pair their "
                    "rows by label, and arrays are paired by position. Align them first, as with "
                    "y.loc[x.index], or pass their .to_numpy()."
                )


def _original(item: Any) -> Any:
    if isinstance(item, tuple | list):
        return type(item)(map(_original, item))
    if isinstance(item, _Numbers) and item._item is None:
        return item.view(np.ndarray)
    return item._item if isinstance(item, _Proxy | _Numbers) else item


def _answer(item: Any) -> Any:
    """Methods and indexers such as `loc` stay behind a proxy, since they give tables too."""
    is_of_pandas = type(item).__module__.partition(".")[0] == "pandas"
    is_helper = is_of_pandas and not sys.modules["pandas"].api.types.is_scalar(item)
    is_helper |= type(item).__name__ == "method"
    return _Proxy(item) if is_helper and not is_pandas(item) else stand_in(item)


class _Proxy:
    def __init__(self, item: Any) -> None:
        self._item = item

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _answer(getattr(self._item, name))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._item, dtype)

    def __iter__(self) -> Any:
        return (tuple(map(stand_in, i)) if isinstance(i, tuple) else i for i in self._item)

    def __call__(self, *args: Any, **options: Any) -> Any:
        table, name = getattr(self._item, "__self__", None), getattr(self._item, "__name__", "")
        if is_pandas(table) and name in ("dot", "clip") and is_traced((args, options)):
            return getattr(jnp, name)(to_array(table), *args, **options)
        options = {name: _original(value) for name, value in options.items()}
        return _answer(self._item(*_original(args), **options))


def _forward(name: str) -> Any:
    def method(self: _Proxy, *args: Any) -> Any:
        return _answer(getattr(self._item, name)(*_original(args)))

    return method


for _name in "getitem len contains eq ne lt le gt ge add sub mul truediv".split():  # noqa: SIM905
    setattr(_Proxy, f"__{_name}__", _forward(f"__{_name}__"))


class _Numbers(np.ndarray):
    """A Series or a DataFrame of numbers. The array answers only where pandas would not."""

    _item: Any = None  # lost in any array that is made from this one

    def __getattribute__(self, name: str) -> Any:
        if not name.startswith("_") and name not in _OF_AN_ARRAY and hasattr(self._item, name):
            return _answer(getattr(self._item, name))
        return super().__getattribute__(name)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[override]
        if "out" in options:
            raise TypeError("A pandas object cannot be changed in place here. Write x = x - c.")
        given = _original(inputs)
        if method == "__call__" and all(is_pandas(a) or np.ndim(a) <= 1 for a in given):
            return _answer(ufunc(*given, **options))
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __getitem__(self, key: Any) -> Any:
        if self._item is not None and not isinstance(key, tuple):
            try:
                return _answer(self._item[_original(key)])
            except KeyError:
                if isinstance(key, str) or self._item.ndim == 2:
                    raise
        return np.asarray(self)[key]

    def __iter__(self) -> Any:
        return iter(np.asarray(self) if self._item is None else self._item)

    def __contains__(self, key: Any) -> bool:
        return key in (np.asarray(self) if self._item is None else self._item)
