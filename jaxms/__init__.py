"""Global optimisation in JAX: many bounded local searches in one compiled batch."""

import importlib
from typing import Any

from jaxms import local, rbf, samplers, stopping
from jaxms._api.ask_tell import AskTell
from jaxms._api.confidence import confidence_intervals
from jaxms._api.curve.fit import curve_fit
from jaxms._api.curve.many import curve_fit_many
from jaxms._api.curve.outcome import CurveFit, compare
from jaxms._api.local_search import local_search
from jaxms._api.minimize import least_squares, minimize
from jaxms._api.sample import sample
from jaxms._base.status import SearchStatus, Status
from jaxms._engine.record import Capacity
from jaxms._methods.adaptive.method import Adaptive
from jaxms._methods.multistart.method import Multistart
from jaxms._methods.surrogate.method import Surrogate
from jaxms._objective.blackbox import blackbox
from jaxms._results.intervals import Intervals
from jaxms._results.loading import load
from jaxms._results.stack import CurveStatus, StackResult
from jaxms._results.types import History, Result, Runs
from jaxms._space.bounds import Bounds
from jaxms._space.constraints import Constraint

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "AskTell",
    "Bounds",
    "Capacity",
    "Constraint",
    "CurveFit",
    "CurveStatus",
    "History",
    "Intervals",
    "Multistart",
    "Result",
    "Runs",
    "SearchStatus",
    "StackResult",
    "Status",
    "Surrogate",
    "blackbox",
    "compare",
    "confidence_intervals",
    "curve_fit",
    "curve_fit_many",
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
