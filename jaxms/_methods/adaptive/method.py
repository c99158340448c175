"""The default method's options."""

import math
from dataclasses import dataclass, replace

from jaxms._base.checks import freeze_counts, positive_float
from jaxms._methods.adaptive.evolving import MOST_VARIABLES, Evolving
from jaxms._methods.adaptive.rounds import AdaptiveRounds
from jaxms._methods.protocol import Method, Traits
from jaxms._methods.scanning import Scanning


@dataclass(frozen=True)
class Adaptive(Method):
    """Starts searches where the minima found so far suggest, and stops when the evidence is in.

    Where searches disagree, as on steps or in noise, it also runs an evolution strategy.

    Args:
        effort: scales how long it goes on without a gain. A higher effort continues the same
            run, so its answer is no worse. But a run that may use the strategy can try it just
            before it stops, and then either may end lower. At `math.inf` only a limit stops it.
        n_starts: searches a round; by default 4 for each CPU device and 256 for each GPU, or
            fewer there for a small `max_evals`, and 4 for a black box or in a large batch. Wider
            rounds take more calls, and fewer rounds.
    """

    effort: float = 1.0
    n_starts: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "effort", positive_float("effort", self.effort))
        freeze_counts(self, optional=("n_starts",))

    def _resolved(self, traits: Traits) -> "Adaptive":
        usual = traits.device.starts * traits.devices
        return replace(self, n_starts=self.n_starts or usual)

    def _engaged(self, traits: Traits) -> Method:
        assert self.n_starts is not None
        rounds = AdaptiveRounds(self.n_starts, not traits.device.is_cpu, self.effort)
        method: Method = rounds
        if traits.rough and traits.n <= MOST_VARIABLES and not traits.squares:
            method = Evolving(rounds)
        return Scanning(method) if traits.n == 1 else method

    def _stops_by_itself(self) -> bool:
        return math.isfinite(self.effort)
