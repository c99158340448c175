"""`CurveFit`: what a fit of a curve returns, and the numbers that a paper needs of it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxms._api.curve import arguments
from jaxms._api.curve.data import read_x
from jaxms._base.arrays import namespace
from jaxms._base.precision import DOUBLE, SINGLE, computing_in
from jaxms._fit.data import CurveData
from jaxms._fit.model import Model
from jaxms._results.display import Table
from jaxms._results.propagation import propagated, rests_on_the_unknown
from jaxms._results.stack import StackResult
from jaxms._results.thresholds import critical_value, rank_and_dof, threshold_rise
from jaxms._results.types import Result


class Source(NamedTuple):
    """What a direct fit of one curve was made from. A pickle keeps the numbers alone."""

    y: np.ndarray  # in the rows that count
    sigma: np.ndarray | None
    is_counts: bool
    f: Callable[..., Any] | None = None
    unit: Any = None

    @classmethod
    def of(cls, model: Model, data: CurveData) -> "Source":
        sigma = None if data.sigma is None or data.is_counts else np.array(data.sigma)
        return cls(np.array(data.y), sigma, data.is_counts, model.f, model.unit)


class Prediction(NamedTuple):
    """A fitted curve, and the limits of its band. Those of a complex curve are for each part."""

    curve: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@jax.tree_util.register_pytree_node_class
class CurveFit(tuple[Any, ...]):
    """What SciPy's `curve_fit` returns, as a tuple, with the fit's figures as attributes.

    Attributes:
        result: the whole `Result`, with the other minima and the evidence; or a `StackResult`.
        residuals: the function of the parameters that was fitted, for `confidence_intervals`.
    """

    result: Any
    residuals: Callable[..., Any] | None
    _source: Source | None

    def __new__(
        cls, items: Any, result: Any, residuals: Any = None, source: Source | None = None
    ) -> Self:
        fit = super().__new__(cls, items)
        fit.result, fit.residuals, fit._source = result, residuals, source
        return fit

    def __reduce__(self) -> tuple[Any, ...]:
        source = self._source and Source(*self._source[:3])
        return CurveFit, (tuple(self), self.result, None, source)

    def tree_flatten(self) -> tuple[Any, None]:
        return (tuple(self), self.result), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "CurveFit":
        return cls(*children)

    @property
    def values(self) -> dict[str, Any]:
        """The parameters by name: numbers, or for a stack, maps."""
        return self._by_name(self[0])

    @property
    def errors(self) -> dict[str, Any]:
        """Their standard errors: 0 for a fixed parameter, and infinite for one that the data leave
        open."""
        errors, own = self[1].diagonal(0, -2, -1) ** 0.5, self.result.stderr
        # An error may be a number although its square is not.
        is_lost = ((errors == 0) | (errors == np.inf)) & (own > 0)
        return self._by_name(namespace(errors).where(is_lost, own, errors))

    def _by_name(self, array: Any) -> dict[str, Any]:
        names = self.result.names
        if isinstance(array, np.ndarray) and array.ndim == 1:
            return dict(zip(names, array.tolist(), strict=True))
        return {name: array[..., j] for j, name in enumerate(names)}

    def _single(self, what: str) -> tuple[Result, Source]:
        if self._source is None:
            kind = "a stack" if isinstance(self.result, StackResult) else "a traced call"
            raise TypeError(f"{what} needs what a direct call of curve_fit returned, not {kind}.")
        return self.result, self._source

    def table(self, level: float = 0.95) -> Any:
        """A DataFrame by name: `value`, `error`, the interval's `lower` and `upper`, and `fixed`.

        The interval is symmetric. `confidence_intervals` gives ones that follow the model.
        """
        result, _ = self._single("table")
        values, errors = (np.array(list(part.values())) for part in (self.values, self.errors))
        reach = critical_value(result, level) * errors
        columns = {"value": values, "error": errors, "lower": values - reach}
        columns |= {"upper": values + reach, "fixed": result.bounds.lower == result.bounds.upper}
        return Table(list(columns.items())).to_dataframe().set_axis(result.names)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Only differences between fits of the same data count."""
        deviance, free, _ = self._for_criteria("aic")
        return deviance + 2 * free

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, which asks more of each parameter than `aic`."""
        deviance, free, points = self._for_criteria("bic")
        return deviance + float(np.log(points)) * free

    @np.errstate(all="ignore")
    def _for_criteria(self, what: str) -> tuple[float, int, int]:
        """Minus twice the log-likelihood, but for a constant; the free parameters; the points."""
        result, _ = self._single(what)
        if result.loss != "linear":
            raise ValueError(
                f"{what} needs a likelihood, which a robust loss is not. Leave it out."
            )
        points, free = sum(rank_and_dof(result)), np.sum(result.bounds.lower < result.bounds.upper)
        deviance = result.fun if result.absolute_sigma else points * np.log(result.fun / points)
        return float(deviance), int(free), points

    def derive(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """The value and the standard error of a function of the parameters, which it takes by name.

        The error includes their correlations, to first order.

        Example:
            >>> import numpy as np
            >>> t = np.linspace(0, 4, 30)
            >>> y = 3 * np.exp(-t / 2) + 0.01 * np.cos(99 * t)
            >>> fit = jaxms.curve_fit(lambda t, top, tau: top * np.exp(-t / tau), t, y)
            >>> area, error = fit.derive(lambda top, tau: top * tau)
            >>> round(area, 1)
            6.0
        """
        result, _ = self._single("derive")
        wanted = _wanted_by(function, result.names)

        def derived(x: np.ndarray) -> np.ndarray:
            return 1.0 * np.asarray(function(**{name: x[j] for name, j in wanted.items()}))

        with computing_in(DOUBLE):
            value, error = derived(self[0].astype(float)), propagated(derived, result)
            error = np.where(rests_on_the_unknown(derived, result), np.inf, error)
        return (value, error) if value.ndim else (value.item(), error.item())

    def predict(
        self, x: Any, level: float = 0.95, new_data: bool = False, *, sigma: Any = None
    ) -> Prediction:
        """The fitted curve at `x`, and the band that holds the true one with this confidence.

        Args:
            new_data: the band is to hold new measurements, so it includes their noise.
            sigma: that of the new measurements, if the fit's was not the same for all points.
        """
        result, source = self._single("predict")
        if source.f is None:
            raise TypeError("predict needs the model, which a pickle does not keep. Fit again.")
        asked = SINGLE if np.asarray(result.fun).dtype == SINGLE else None
        model = Model(source.f, None, unit=source.unit, asked=asked)
        with computing_in(DOUBLE):
            at = read_x(arguments.in_its_own_order(x))
            curve = model(at, self[0].astype(float))
            error = propagated(lambda p: model(at, p), result)
            is_open = rests_on_the_unknown(lambda p: model(at, p), result)
        noise = _noise(result, source, curve, sigma) if new_data else 0
        reach = np.where(is_open, np.inf, np.hypot(error.real, noise)) * critical_value(
            result, level
        )
        if curve.dtype.kind == "c":
            reach = reach + 1j * np.hypot(error.imag, noise) * critical_value(result, level)
        return Prediction(curve, curve - reach, curve + reach)


def _wanted_by(function: Callable[..., Any], names: list[str]) -> dict[str, int]:
    """The places of the parameters that it takes."""
    taken = inspect.signature(function).parameters.values()
    for own in taken:
        is_named = own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)
        if is_named and own.default is own.empty and own.name not in names:
            raise ValueError(
                f"The function takes {own.name!r}, which is no parameter of the fit. Those are "
                f"{', '.join(names)}."
            )
    takes_all = any(own.kind == own.VAR_KEYWORD for own in taken)
    wanted = {own.name for own in taken}
    return {name: j for j, name in enumerate(names) if takes_all or name in wanted}


def _noise(result: Result, source: Source, curve: np.ndarray, sigma: Any) -> Any:
    """Of new measurements."""
    if source.is_counts:
        return np.sqrt(np.maximum(curve, 0))
    if sigma is None:
        sigma = np.ones(1) if source.sigma is None else source.sigma
        sigma = sigma.diagonal() ** 0.5 if sigma.ndim == 2 else sigma
        if np.ptp(sigma) > 0:
            raise ValueError(
                "The fit's sigma differs from point to point, so give sigma= for the new data."
            )
        sigma = sigma.flat[0]
    return np.asarray(sigma) * threshold_rise(result, 0.5) ** 0.5 / critical_value(result, 0.5)


def compare(fits: Mapping[str, CurveFit]) -> Any:
    """A DataFrame of fits of the same data, by the names that they are given, the best first.

    Its columns are the `free` parameters, `chi_squared`, `aic`, `bic`, `delta_aic` above the best,
    and Akaike's `weight`: the share of the evidence that each model has among these.
    """
    if not isinstance(fits, Mapping) or not all(isinstance(f, CurveFit) for f in fits.values()):
        raise TypeError("compare takes a dict of what curve_fit returned, such as {'one': fit}.")
    if not fits:
        raise ValueError("compare needs at least one fit.")
    (first, fit), *others = fits.items()
    result, source = fit._single("compare")
    for name, other in others:
        theirs = other._single("compare")[1]
        sames = {
            "ydata": np.array_equal(source.y, theirs.y),
            "noise": source.is_counts == theirs.is_counts,
            "sigma": np.array_equal(source.sigma, theirs.sigma),  # type: ignore[arg-type]
            "absolute_sigma": result.absolute_sigma == other.result.absolute_sigma,
        }
        for part in (part for part, is_same in sames.items() if not is_same):
            raise ValueError(
                f"{first!r} and {name!r} differ in their {part}. A criterion compares only fits of "
                "the same points with the same errors."
            )
    rows = [(f._for_criteria("compare")[1], f.result.fun, f.aic, f.bic) for f in fits.values()]
    free, squares, aic, bic = map(np.array, zip(*rows, strict=True))
    with np.errstate(all="ignore"):  # an exact fit has minus infinity
        above = np.where(aic == aic.min(), 0, aic - aic.min())
    columns = {"free": free, "chi_squared": squares, "aic": aic, "bic": bic, "delta_aic": above}
    columns["weight"] = np.exp(-above / 2) / np.exp(-above / 2).sum()
    table = Table(list(columns.items())).to_dataframe().set_axis(list(fits))
    return table.sort_values("aic", kind="stable")
