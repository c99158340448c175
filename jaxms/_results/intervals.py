"""What `confidence_intervals` gives back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxms._results.display import columns, number_text

CLOSED, BOUND, OPEN = "closed", "bound", "open"


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Confidence intervals by profile likelihood. Trees have the structure of `x`.

    Attributes:
        x: the best point.
        lower, upper: where each parameter's profile crosses the threshold. Along a periodic
            parameter they may lie beyond its limits.
        lower_end, upper_end: "closed" if it does; "bound" if a limit comes first, which is then the
            end; "open" if it never does, and the end is infinite.
        level, threshold: the confidence, and the value of the objective that goes with it.
        other_minima: the places in the result's `xl` of minima that lie under the threshold but
            outside these intervals. If there are any, the intervals are only part of the truth.
    """

    x: Any
    lower: Any
    upper: Any
    lower_end: Any
    upper_end: Any
    level: float
    threshold: float
    other_minima: np.ndarray
    names: list[str]

    def __repr__(self) -> str:
        trees = self.x, self.lower, self.upper, self.lower_end, self.upper_end
        width, lines = max(map(len, self.names)), [f"{100 * self.level:g}% confidence intervals"]
        for name, x, *ends in zip(
            self.names, *(columns(t, 0).values() for t in trees), strict=True
        ):
            low, high = (
                number_text(end, 5) + ("" if kind == CLOSED else f" ({kind})")
                for end, kind in zip(ends[:2], ends[2:], strict=True)
            )
            lines.append(f"{name:>{width}}: {number_text(x, 5)}, from {low} to {high}")
        if len(self.other_minima):
            lines.append(
                f"Other minima lie under the threshold too, outside these intervals: see xl at "
                f"{self.other_minima.tolist()}."
            )
        return "\n".join(lines)
