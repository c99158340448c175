"""When two traces are the same program.

Compiled code is keyed on the trace and not on the function, so a function that reads a changed
value is never stale, and a new function that does the same compiles nothing.
"""

import dataclasses
import functools
import types
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var, primitives

from jaxms._base.checks import is_traced
from jaxms._base.identity import ByIdentity, value_key

# These wrap a callback in a new closure at each trace. What they put in it never changes, so it
# is compared by value. A user's closure is compared by its cells, since it may write to them.
_WRAPPERS = ("jax", "equinox")
_DEEPEST = 12

_inner_keys: weakref.WeakKeyDictionary[Any, "TraceKey"] = weakref.WeakKeyDictionary()


class TraceKey:
    """A trace's operations and constants, and apart from them its custom derivative rules.

    A rule is Python that has not run yet, so all that can be said is whether it is the same object.
    """

    def __init__(self, closed: Any) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        self.rules: list[ByIdentity] = []
        given = [*jaxpr.constvars, *jaxpr.invars]
        places: dict[int, Any] = {id(variable): i for i, variable in enumerate(given)}

        def atom(item: Any) -> Any:
            return (
                (item.aval, _constant(item.val)) if isinstance(item, Literal) else places[id(item)]
            )

        parts: list[Any] = [tuple(variable.aval for variable in given)]
        parts += map(_constant, getattr(closed, "consts", ()))
        for equation in jaxpr.eqns:
            has_rules = equation.primitive.name.startswith("custom_")
            params = [(k, self._param(value, has_rules)) for k, value in equation.params.items()]
            parts.append((equation.primitive, *map(atom, equation.invars), *params))
            places |= {id(v): (len(parts), i) for i, v in enumerate(equation.outvars)}
        self._parts = (*parts, *map(atom, jaxpr.outvars))
        self._hash = hash(self._parts)

    def _param(self, item: Any, has_rules: bool) -> Any:
        if hasattr(item, "eqns"):
            # JAX hands out the same body for each call of a jitted function, so that is read once.
            if item not in _inner_keys:
                _inner_keys[item] = TraceKey(item)
            self.rules += _inner_keys[item].rules
            return _inner_keys[item]
        if isinstance(item, tuple | list):
            return tuple(self._param(part, has_rules) for part in item)
        if has_rules and (callable(item) or hasattr(item, "call_wrapped")):
            self.rules.append(ByIdentity(item))
            return None
        return _object_key(item, _DEEPEST)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, TraceKey) and self._parts == other._parts)


def _constant(value: Any) -> Any:
    if is_traced(value):
        return ByIdentity(value)
    if isinstance(value, jax.Array):  # it may be a key, which NumPy cannot hold
        return value_key(value)
    return value_key(np.asarray(value)) if np.ndim(value) else repr(np.asarray(value).item())


def _object_key(item: Any, depth: int) -> Any:
    key = functools.partial(_object_key, depth=depth - 1)
    if depth == 0:
        return ByIdentity(item)
    if isinstance(item, types.FunctionType):
        cells: Any = item.__closure__ or ()
        defaults = [*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
        if item.__globals__.get("__name__", "").split(".")[0] in _WRAPPERS:
            return item.__code__, key(defaults), key([_contents(cell) for cell in cells])
        return item.__code__, *map(ByIdentity, [item.__globals__, *defaults, *cells])
    if isinstance(item, functools.partial):
        return key(item.func), *map(_argument_key, [*item.args, *item.keywords.items()])
    if isinstance(item, tuple | list):
        return tuple(map(key, item))
    if isinstance(item, dict):
        return key(list(item.items()))
    if dataclasses.is_dataclass(item) and type(item).__module__.split(".")[0] in _WRAPPERS:
        return type(item), key([getattr(item, f.name) for f in dataclasses.fields(item)])
    return value_key(item)


def _argument_key(item: Any) -> Any:
    """A callback may write to a list or an array that is bound to it."""
    if isinstance(item, tuple):
        return tuple(map(_argument_key, item))
    return ByIdentity(item) if isinstance(item, list | dict | np.ndarray) else value_key(item)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned
        return None


def with_data_as_inputs(closed: Any) -> tuple[Any, list[Any], list[Any]]:
    """A jaxpr with no data inside, and the arrays and the floats that it took out.

    Its inputs are x, those arrays, the old inputs after x, and those floats. Exponents and
    arithmetic on constants alone stay inside, where the compiler can simplify them.
    """
    jaxpr, floats, variables, equations = closed.jaxpr, [], [], []
    varying = set(map(id, [*jaxpr.constvars, *jaxpr.invars]))

    def lifted(atom: Any) -> Any:
        kind = atom.aval
        if not (isinstance(atom, Literal) and kind.shape == () and kind.dtype.kind == "f"):
            return atom
        floats.append(np.asarray(atom.val, kind.dtype))
        variables.append(Var(atom.aval))
        return variables[-1]

    for equation in jaxpr.eqns:
        if any(id(atom) in varying for atom in equation.invars):
            varying.update(map(id, equation.outvars))
            if equation.primitive is not primitives.pow_p:
                equation = equation.replace(invars=[lifted(atom) for atom in equation.invars])
        equations.append(equation)
    inputs = [jaxpr.invars[0], *jaxpr.constvars, *jaxpr.invars[1:], *variables]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations), list(closed.consts), floats
