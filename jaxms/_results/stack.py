"""The result of fitting a stack of curves."""

from dataclasses import dataclass

import numpy as np

from jaxms._base.enums import IntEnum


class CurveStatus(IntEnum):
    """How the fit of one curve of a stack has ended. Only the first is a success."""

    FITTED = 0
    UNDETERMINED = 1
    POOR_FIT = 2
    NO_SIGNAL = 3
    SATURATED = 4
    FLAT = 5
    NO_DATA = 6
    INVALID_INPUT = 7
    NOT_FINITE = 8
    UNFINISHED = 9


MESSAGES = {
    CurveStatus.FITTED: "fitted",
    CurveStatus.UNDETERMINED: "fitted, but the data do not determine every parameter",
    CurveStatus.POOR_FIT: "fitted far worse than the others: the model may not describe it",
    CurveStatus.NO_SIGNAL: "no signal above the noise: a constant fits about as well",
    CurveStatus.SATURATED: "saturated: it is cut off at a ceiling, so mask those points",
    CurveStatus.FLAT: "flat: all its values are the same",
    CurveStatus.NO_DATA: "no data: too few points are left that are not NaN or masked",
    CurveStatus.INVALID_INPUT: "invalid: a sigma of 0, a value beyond 1e100, or impossible bounds",
    CurveStatus.NOT_FINITE: "the model is not finite on its x",
    CurveStatus.UNFINISHED: "not fitted: the run was stopped first",
}


@dataclass(frozen=True, eq=False, repr=False)
class StackResult:
    """The outcome of `curve_fit_many`. Each array begins with the leading shape of `ydata`.

    Attributes:
        x, cov: the parameters and their covariance, which are `popt` and `pcov`. They are NaN for a
            curve that has no fit.
        fun: chi-squared, or the deviance for counts.
        dof: the points that count, less the parameters that are not fixed.
        status: a `CurveStatus`, as a number. `message` says it in words.
        confirmations: how many searches from different starts ended at this fit. One is the rule,
            where no other start came near to it.
        margin: by how many variances the next best minimum that was found is worse, or infinity
            if none came near. Below about 4, the data hardly tell the two apart.
        names: the parameters'.
    """

    x: np.ndarray
    cov: np.ndarray
    fun: np.ndarray
    dof: np.ndarray
    status: np.ndarray
    confirmations: np.ndarray
    margin: np.ndarray
    names: tuple[str, ...]

    @classmethod
    def unfinished(cls, count: int, names: tuple[str, ...]) -> "StackResult":
        n, status = len(names), np.full(count, CurveStatus.UNFINISHED, np.int8)
        x, cov, fun, margin = (np.full((count, *own), np.nan) for own in ((n,), (n, n), (), ()))
        dof, confirmations = np.zeros((2, count), np.int32)
        return cls(x, cov, fun, dof, status, confirmations, margin, names)

    def reshaped(self, shape: tuple[int, ...]) -> "StackResult":
        """From a flat stack. The two share their memory."""
        *arrays, names = vars(self).values()
        return StackResult(*(a.reshape(shape + a.shape[1:]) for a in arrays), names)  # type: ignore[call-arg]

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal(0, -2, -1))

    @property
    def success(self) -> np.ndarray:
        return self.status == CurveStatus.FITTED

    @property
    def message(self) -> np.ndarray:
        return np.array([MESSAGES[status] for status in CurveStatus], object)[self.status]

    def tally(self) -> dict[CurveStatus, int]:
        """How many curves have each status that occurs."""
        counts = np.bincount(self.status.ravel(), minlength=len(CurveStatus))
        return {status: int(counts[status]) for status in CurveStatus if counts[status]}

    def __repr__(self) -> str:
        lines = [f"{self.fun.size:,} curves, of shape {self.fun.shape}"]
        lines += [f"{count:>12,}  {s.name}: {MESSAGES[s]}" for s, count in self.tally().items()]
        if self.success.any():
            lines.append("median, and the middle 90% of those that are fitted:")
            ranges = np.quantile(self.x[self.success], [0.5, 0.05, 0.95], axis=0).T
            for name, (middle, low, high) in zip(self.names, ranges, strict=True):
                lines.append(f"{name:>12}  {middle:.6g}, from {low:.6g} to {high:.6g}")
        return "\n".join(lines)
