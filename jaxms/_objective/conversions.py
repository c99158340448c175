"""Tracing a function under another x64 setting than the rest of the program has.

Newer releases of JAX convert each NumPy array once, and hand out that copy under either setting for
as long as any trace holds it. A function that its user has jitted would reach us with its data
rounded to float32, and our trace would leave float64 in theirs, which then fails to compile.
"""

import gc
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxms._base.precision import is_x64, users_x64
from jaxms._objective.rewrite import inner_jaxprs

# JAX keeps the traces of jitted functions and of loop bodies. A new number here sets them aside.
_generation, _generations = jax.make_user_context(0), [0]


def traced_apart(trace: Callable[[], Any]) -> Any:
    """The jaxpr that `trace` makes, with no copy from the other setting, and leaving none."""
    for is_last in (False, True):
        try:
            with _generation(_generations[0]):
                closed = trace()
        except Exception as error:
            if is_x64() == users_x64():
                raise
            _forget(gc.get_objects())
            if is_last or not isinstance(error, TypeError):  # as dtypes that clash give
                raise
        else:
            if is_last or not any(map(_is_of_the_other_setting, _copies_in(closed))):
                break
            _forget(gc.get_objects())
        _generations[0] += 1
    forget_copies_in(closed)
    return closed


def forget_copies_in(closed: Any) -> None:
    _forget(_copies_in(closed))


def _copies_in(closed: Any) -> Iterator[np.ndarray]:
    yield from filter(_is_a_copy, getattr(closed, "consts", ()))
    for equation in closed.eqns:
        yield from filter(_is_a_copy, (getattr(atom, "val", None) for atom in equation.invars))
        for inner in inner_jaxprs(equation):
            yield from _copies_in(inner)


def _is_a_copy(item: Any) -> bool:
    return issubclass(type(item), np.ndarray) and type(item).__module__.startswith("jax.")


def _is_of_the_other_setting(copy: np.ndarray) -> bool:
    """JAX's table refers weakly to an array and to its copy, which is a view unless rounded."""
    if not weakref.getweakrefcount(copy):
        return False
    if is_x64():
        return not weakref.getweakrefcount(copy.base)
    return jax.dtypes.canonicalize_dtype(copy.dtype) != copy.dtype


def _forget(items: Iterable[Any]) -> None:
    """Tell the table what it would hear if these copies were gone. They themselves stay valid."""
    for copy in filter(_is_a_copy, items):
        for reference in weakref.getweakrefs(copy):
            if reference.__callback__ is not None:
                reference.__callback__(reference)
