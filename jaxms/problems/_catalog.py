"""The suites, and looking a problem up by name."""

import difflib
import re
from dataclasses import replace

from jaxms.problems import _classic, _clusters, _constrained, _families, _hard
from jaxms.problems._problem import Problem

_FAMILIES = {
    family.__name__: family
    for family in (
        _families.cigar,
        _families.cm,
        _families.discus,
        _families.exp,
        _families.griewank,
        _families.highelliptic,
        _clusters.morse,
        _clusters.potential,
        _families.rastrigin,
        _families.rosenbrock,
        _families.schwefel,
        _families.sinu,
        _families.test2n,
        _families.test30n,
    )
}

# The paper names these three without their size.
_UNSIZED = [replace(_FAMILIES[name](10), name=name) for name in ("cigar", "discus", "highelliptic")]

_BY_NAME = {
    problem.name: problem
    for group in (_classic.PROBLEMS, _UNSIZED, _hard.TUNING, _hard.HELD_OUT, _constrained.PROBLEMS)
    for problem in group
}

# fmt: off
PAPER: tuple[str, ...] = (
    "bf1", "bf2", "branin", "camel", "cigar", "cm4", "discus", "easom", "exp4", "exp16", "exp64",
    "griewank2", "griewank10", "potential3", "potential5", "hansen", "hartman3", "hartman6",
    "highelliptic", "rastrigin", "rosenbrock4", "rosenbrock8", "shekel5", "shekel7", "shekel10",
    "sinu4", "sinu8", "sinu16", "test2n4", "test2n5", "test2n6", "test2n7", "test30n3", "test30n4",
)
# fmt: on
HARD_TUNING = tuple(problem.name for problem in _hard.TUNING)
HARD_HELD_OUT = tuple(problem.name for problem in _hard.HELD_OUT)
HARD = HARD_TUNING + HARD_HELD_OUT
CONSTRAINED = tuple(problem.name for problem in _constrained.PROBLEMS)


def names() -> tuple[str, ...]:
    """The names in all the suites. `get` also knows each family at any size."""
    return PAPER + HARD + CONSTRAINED


def get(name: str) -> Problem:
    """The problem of that name, in any case: one of `names()`, or a family and a size.

    The same name always gives the same object.

    >>> get("Sinu32").n
    32
    """
    if not isinstance(name, str):
        raise TypeError(f"A problem's name is a string such as 'hansen', not {name!r}.")
    key = name.lower()
    if key in _BY_NAME:
        return _BY_NAME[key]
    sized = re.fullmatch(r"(.*\D)(\d+)", key)
    stem, size = sized.groups() if sized else (key, "")
    if stem not in _FAMILIES:
        raise ValueError(f"There is no problem named {name!r}. {_advice(key, size)}")
    if not size:
        raise ValueError(f"{name!r} is a family: add a size, as in '{stem}5'.")
    return _FAMILIES[stem](int(size))


def _advice(key: str, size: str) -> str:
    known = {*names(), *(family + (size or "5") for family in _FAMILIES)}
    near = difflib.get_close_matches(key, known)
    guess = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
    return f"{guess}See jaxms.problems.names(), or add a size to one of: {', '.join(_FAMILIES)}."
