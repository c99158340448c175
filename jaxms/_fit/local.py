"""SciPy's own fit from the start, which `curve_fit` must never do worse than."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaxms._fit.data import CurveData, real
from jaxms._objective.blackbox import BlackBox, Halt
from jaxms._objective.evaluation import Linearization
from jaxms._objective.losses import Loss
from jaxms._space.bounds import Bounds

_CONVERGED = 1, 2, 3, 4  # MINPACK's codes


class LocalFit(NamedTuple):
    x: np.ndarray
    value: float
    residuals: np.ndarray  # real
    factor: np.ndarray | None  # F, with F'F = J'J


@np.errstate(all="ignore")
def scipys_fit(
    plain: BlackBox,
    at_start: np.ndarray,
    data: CurveData,
    box: Bounds,
    start: np.ndarray,
    method: Any,
    loss: Loss,
    cap: int | None,
) -> LocalFit | None:
    """None if it fails. These entries to SciPy give no warnings, so none need be silenced."""
    from scipy import optimize  # slow to import

    latest: dict[bytes, np.ndarray] = {}
    best: list[LocalFit] = []

    def residuals(p: np.ndarray) -> np.ndarray:
        if (key := p.tobytes()) not in latest:
            latest.clear()
            is_known = np.array_equal(p, start)
            found = data.misfits(data.of_its_kind(at_start)) if is_known else plain.fun(p.copy())
            latest[key] = found = real(found)
            if (value := float(np.sum(loss.applied(found) ** 2))) < (
                best[0].value if best else np.inf
            ):
                best[:] = [LocalFit(p.copy(), value, found, None)]
        return latest[key].copy()

    def slopes(p: np.ndarray) -> np.ndarray:
        return real(plain.jac(p.copy()).T).T  # type: ignore[misc, operator]

    factor: np.ndarray | None
    is_plain = loss.name == "linear" and np.isinf([box.lower, box.upper]).all()
    try:
        if is_plain and method not in ("trf", "dogbox"):
            x, _, info, _, code = optimize.leastsq(
                residuals, start, Dfun=plain.jac and slopes, full_output=True, maxfev=cap or 0
            )
            found, has_converged, factor = info["fvec"], code in _CONVERGED, _factor(info)
        else:
            options = {"loss": loss.as_given, "f_scale": loss.scale, "max_nfev": cap}
            jac = slopes if plain.jac else "2-point"
            method = "dogbox" if method == "dogbox" else "trf"
            fit = optimize.least_squares(
                residuals, start, jac, (box.lower, box.upper), method, **options
            )
            x, found, has_converged = fit.x, fit.fun, fit.success
            factor = fit.jac if loss.name == "linear" else None
    except Halt:
        # With bounds SciPy would not have counted its differences, and might have got there.
        return best[0] if best and not is_plain and best[0].x.tobytes() != start.tobytes() else None
    except (ValueError, TypeError):  # not finite at the start, a fixed parameter, few data
        return None
    value = float(np.sum(loss.applied(found) ** 2))
    return LocalFit(x, value, found, factor) if has_converged and np.isfinite(value) else None


def minpacks_factors(at_x: Linearization | None) -> dict[str, np.ndarray]:
    """The Jacobian's pivoted QR factorisation, laid out as in SciPy's `infodict`."""
    if at_x is None or not np.isfinite(at_x.jacobian).all():
        return {}
    q, r, pivots = linalg.qr(at_x.jacobian, mode="economic", pivoting=True)
    fjac = np.zeros((len(pivots), max(len(at_x.residuals), len(r))))
    fjac[:, : len(r)] = r.T
    qtf = q.T @ at_x.residuals if len(q) == len(at_x.residuals) else np.zeros(len(r))
    return {"fjac": fjac, "ipvt": pivots, "qtf": qtf}


def _factor(info: dict[str, Any]) -> np.ndarray:
    pivots = info["ipvt"] - info["ipvt"].min()  # SciPy has counted them from 0 and from 1
    return np.triu(info["fjac"].T[: len(pivots)])[:, np.argsort(pivots)]
