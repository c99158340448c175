"""pandas objects in `args`, in a form that JAX can compute with.

A Series takes over any arithmetic that it meets, and fails on a tracer. These stand-ins answer as
the originals do, but hand out columns as NumPy arrays.
"""

from typing import Any

import numpy as np

from jaxms._base.checks import is_pandas


def stand_in(item: Any) -> Any:
    if not is_pandas(item):
        return item
    if item.ndim == 2:
        return _Proxy(item)
    if item.dtype.kind not in "biufc":  # text and dates stay with pandas, which compares them
        return _Proxy(item)
    column = to_array(item).view(_Column)
    column._series = item
    return column


def to_array(item: Any) -> np.ndarray:
    """The values, with pandas's own NA as NaN."""
    array = item.to_numpy()
    kinds = {dtype.kind for dtype in (item.dtypes if item.ndim == 2 else [item.dtype])}
    is_numbers = array.dtype == object and kinds <= set("biuf")
    return item.to_numpy(float, na_value=np.nan) if is_numbers else array


def _original(item: Any) -> Any:
    if isinstance(item, tuple):
        return tuple(map(_original, item))
    return item._item if isinstance(item, _Proxy) else item


def _answer(item: Any) -> Any:
    """Methods and indexers such as `loc` stay behind a proxy, since they give tables too."""
    is_helper = type(item).__module__.startswith("pandas.core") or type(item).__name__ == "method"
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


def _forward(name: str) -> Any:
    def method(self: _Proxy, *args: Any, **options: Any) -> Any:
        return _answer(getattr(self._item, name)(*_original(args), **options))

    return method


for _name in "getitem call len contains eq ne lt le gt ge add sub mul truediv".split():  # noqa: SIM905
    setattr(_Proxy, f"__{_name}__", _forward(f"__{_name}__"))


class _Column(np.ndarray):
    _series: Any = None  # lost in any array that is made from this one

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self)

    def to_numpy(self, dtype: Any = None) -> np.ndarray:
        return np.asarray(self, dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self._series is None:
            raise AttributeError(name)
        return _answer(getattr(self._series, name))

    def __getitem__(self, key: Any) -> Any:
        return self._series[key] if isinstance(key, str) else np.asarray(self)[key]
