"""A method that is spared its search if the given starts reach a value that is known to do."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, namespace
from jaxms._base.status import SearchStatus, Status
from jaxms._methods.protocol import Known, Method, Outcome, Plan, Sizes
from jaxms._space.box import Box


class _State(NamedTuple):
    inner: Any
    enough: Array
    has_it: Array


@dataclass(frozen=True)
class BoundedBelow(Method):
    inner: Method
    enough: float = -np.inf

    def _static(self) -> "BoundedBelow":
        return BoundedBelow(self.inner._static())

    def _sizes(self) -> Sizes:
        return self.inner._sizes()

    def _init(self, key: Array, n: int, dtype: np.dtype) -> _State:
        return _State(self.inner._init(key, n, dtype), np.array(self.enough, dtype), np.False_)

    def _warm_start(self, state: _State, known: Known, box: Box) -> _State:
        return state._replace(inner=self.inner._warm_start(state.inner, known, box))

    def _update(self, state: _State, outcome: Outcome, box: Box) -> tuple[_State, Array]:
        inner, independent = self.inner._update(state.inner, outcome, box)
        ends = outcome.solutions
        is_low = (ends.score <= state.enough) & (ends.status == SearchStatus.CONVERGED)
        return _State(inner, state.enough, state.has_it | is_low.any()), independent

    def _plan(self, state: _State, box: Box, mesh: Mesh | None) -> tuple[_State, Plan, Array]:
        inner, plan, status = self.inner._plan(state.inner, box, mesh)
        status = namespace(state.has_it).where(state.has_it, Status.CONVERGED, status)
        return state._replace(inner=inner), plan, status
