"""Local solvers: what one search does from its start. Pass one as `local=`."""

from jaxms.local._adapters import JaxScipyBFGS, Optax
from jaxms.local._levenberg_marquardt import LevenbergMarquardt
from jaxms.local._quasi_newton import BFGS, LBFGS

__all__ = ["BFGS", "LBFGS", "JaxScipyBFGS", "LevenbergMarquardt", "Optax"]
