"""Pairing the arguments of a fit by their labels, where pandas or xarray gives them some."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxms._base.checks import is_pandas
from jaxms._objective.tables import check_alignment
from jaxms._space.bounds import Bounds, by_label


def by_parameter(p0: Any, bounds: Any, names: Sequence[str], ydata: Any = None) -> tuple[Any, Any]:
    """With the parameters in the order of f's. For a stack, also with its curves as in `ydata`."""
    is_ours = isinstance(bounds, Bounds)
    parts = [p0]
    if is_ours:
        parts += [bounds.lower, bounds.upper, bounds.log, bounds.periodic]
    elif is_pair := isinstance(bounds, list | tuple):
        parts += bounds
    labels = _order([part.axes[-1] for part in parts if is_pandas(part)], names)

    def paired(name: str, part: Any) -> Any:
        if isinstance(part, list | tuple) and any(map(_has_labels, part)):  # a map for each
            return [_as_map(name, own, ydata) for own in part]
        if is_pandas(part):
            return by_label(name, like_ydata(name, part, ydata) if part.ndim == 2 else part, labels)
        if _is_xarray(part):
            for dim in set(part.indexes) - set(getattr(ydata, "dims", ())):
                if set(part.indexes[dim]) == set(names):
                    part = part.sel({dim: list(names)})
        return like_ydata(name, part, ydata)

    p0, *rest = (paired("bounds" if i else "p0", part) for i, part in enumerate(parts))
    if is_ours:
        return p0, replace(bounds, lower=rest[0], upper=rest[1], log=rest[2], periodic=rest[3])
    return p0, tuple(rest) if is_pair else bounds


def _as_map(name: str, item: Any, ydata: Any) -> Any:
    paired = like_ydata(name, item, ydata)
    return paired[..., 0] if _is_xarray(item) and paired is not item else paired


def _order(indexes: list[Any], names: Sequence[str]) -> Any:
    """The parameters' names if any label is one. Other labels only have to agree."""
    if any(name in index for index in indexes for name in names):
        return sys.modules["pandas"].Index(names)
    return indexes[0] if indexes else None


def like_ydata(name: str, item: Any, ydata: Any) -> Any:
    """With its axes and entries in the order that `ydata` has them.

    A DataArray gets all of ydata's dimensions, but one of its own may take the last one's place.
    """
    if is_pandas(item) and is_pandas(ydata):
        for axis, own in enumerate(item.axes):
            is_one_of_two = item.ndim == ydata.ndim == 2
            for theirs in [ydata.axes[axis]] if is_one_of_two else ydata.axes[::-1]:
                if _is_reordered(own, theirs):
                    if _is_default(own):
                        raise ValueError(
                            f"{name} has pandas' default labels, and ydata has the same in another "
                            "order. Give both one index, or pass .to_numpy() to pair by position."
                        )
                    item = item.reindex(theirs, axis=axis)
                if set(own) == set(theirs):
                    break
            else:
                if _overlap_in_part(own, ydata.axes[axis if is_one_of_two else -1]):
                    raise ValueError(
                        f"{name} and ydata share only some of their labels. Select the same rows "
                        "of both, or pass .to_numpy() to pair by position."
                    )
        return item
    if _is_xarray(item) and _is_xarray(ydata) and (item.ndim, ydata.ndim) == (2, 1):
        (dim,) = ydata.dims  # a covariance matrix, whose second dimension has another name
        if all(_is_reordered(item.indexes.get(d), ydata.indexes.get(dim)) for d in item.dims):
            return item.sel({d: ydata.indexes[dim].values for d in item.dims}).to_numpy()
    if not (_is_xarray(item) and _is_xarray(ydata) and set(item.dims) & set(ydata.dims)):
        return item
    for dim in set(item.indexes) & set(ydata.indexes):
        if _is_reordered(item.indexes[dim], ydata.indexes[dim]):
            item = item.sel({dim: ydata.indexes[dim]})
        elif not _are_alike(item.indexes[dim], ydata.indexes[dim]):
            raise ValueError(
                f"{name} and ydata have other coordinates along {dim!r}. Give both the same, or "
                "pass .values to pair them by position."
            )
    *lead, last = ydata.dims
    own = [dim for dim in item.dims if dim not in ydata.dims]
    order = [*own, *ydata.dims] if last in item.dims else [*lead, *own[:1]]
    if len(own) > 1 and last not in item.dims:
        raise ValueError(f"{name} has the dimensions {item.dims}, and ydata {ydata.dims}.")
    item = item.expand_dims({dim: ydata.sizes[dim] for dim in lead if dim not in item.dims})
    array = item.transpose(*order).to_numpy()
    return array if own or last in item.dims else array[..., None]


def x_like_ydata(xdata: Any, ydata: Any) -> Any:
    """A model gets x as it is given, so its rows are not moved where pandas might disagree."""
    if type(xdata) in (list, tuple) and any(map(_has_labels, xdata)):
        return type(xdata)(x_like_ydata(part, ydata) for part in xdata)
    if is_pandas(xdata) and is_pandas(ydata):
        if ydata.ndim == xdata.ndim == 2:
            check_alignment("The columns of xdata and ydata", [xdata.T, ydata.T])
        is_a_row = ydata.ndim > xdata.ndim and len(xdata) == ydata.shape[1]
        check_alignment("xdata and ydata", [xdata, ydata.T if is_a_row else ydata])
    if not (_is_xarray(xdata) and _is_xarray(ydata)):
        return xdata
    shared = [dim for dim in ydata.dims if dim in xdata.dims]
    is_moved = any(_is_reordered(xdata.indexes.get(d), ydata.indexes.get(d)) for d in shared)
    if is_moved:
        xdata = xdata.sel({dim: ydata.indexes[dim] for dim in shared if dim in xdata.indexes})
    is_in_order = shared == [dim for dim in xdata.dims if dim in shared]
    return xdata if is_in_order else xdata.transpose(..., *shared)


def with_curves_last(ydata: Any, xdata: Any) -> Any:
    """A stack's curves lie along the dimension of x."""
    if _is_xarray(xdata) and _is_xarray(ydata) and xdata.ndim == 1 and xdata.dims[0] in ydata.dims:
        return ydata.transpose(..., *xdata.dims)
    return ydata


def _is_reordered(own: Any, theirs: Any) -> bool:
    if own is None or theirs is None or len(own) != len(theirs) or own.equals(theirs):
        return False
    return own.is_unique and theirs.is_unique and bool(own.isin(theirs).all())


def _is_default(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and index.step == 1


def _overlap_in_part(own: Any, theirs: Any) -> bool:
    """As after each has dropped its own missing rows."""
    if len(own) != len(theirs) or _is_default(own) or _is_default(theirs):
        return False
    return bool(own.isin(theirs).any()) and not _are_alike(own, theirs)


def _are_alike(own: Any, theirs: Any) -> bool:
    """Coordinates that were computed twice may differ by rounding."""
    is_real = own.dtype.kind == theirs.dtype.kind == "f" and len(own) == len(theirs)
    return own.equals(theirs) or (is_real and np.abs(own - theirs).max() <= 1e-4 * np.ptp(theirs))


def _is_xarray(item: Any) -> bool:
    return hasattr(type(item), "dims") and hasattr(type(item), "sel")


def _has_labels(item: Any) -> bool:
    return is_pandas(item) or _is_xarray(item)
