"""Global optimisation in JAX: many bounded local searches in one compiled batch."""

import importlib
from typing import Any

from jaxms import local, rbf, samplers, stopping
from jaxms._bounds import Bounds
from jaxms._constraint import Constraint
from jaxms._local_search import local_search
from jaxms._methods.adaptive import Adaptive
from jaxms._methods.multistart import Multistart
from jaxms._minimize import least_squares, minimize
from jaxms._objective.blackbox import blackbox
from jaxms._results.files import load
from jaxms._results.types import History, Result, Runs
from jaxms._run.ledger import Capacity
from jaxms._sample import sample
from jaxms._status import SearchStatus, Status

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "Bounds",
    "Capacity",
    "Constraint",
    "History",
    "Multistart",
    "Result",
    "Runs",
    "SearchStatus",
    "Status",
    "blackbox",
    "least_squares",
    "load",
    "local",
    "local_search",
    "minimize",
    "rbf",
    "sample",
    "samplers",
    "stopping",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use: matplotlib is optional, and most programs need no test problems.
    if name in ("plot", "problems"):
        return importlib.import_module(f"jaxms.{name}")
    raise AttributeError(f"module 'jaxms' has no attribute {name!r}")
