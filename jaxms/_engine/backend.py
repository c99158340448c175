"""A problem as the drivers see it, whether it is compiled or called from the host."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array
from jaxms._base.checks import fits_in_memory
from jaxms._base.mesh import device_count
from jaxms._engine.sizing import Footprint
from jaxms._engine.state import PoolConfig, RoundState, Stage
from jaxms._methods.protocol import Traits
from jaxms._objective.evaluation import Inputs, Linearization
from jaxms._objective.outputs import OutputLayout
from jaxms._objective.program import Program
from jaxms.local._protocol import Solver
from jaxms.local._searches import Solutions


class Backend(ABC):
    """An objective with its numbers, its local solver and its devices."""

    kind: str  # checkpoints store this text
    squares: bool
    traits: Traits
    computes_idle_lanes: bool

    def __init__(self, inputs: Inputs, solver: Solver, mesh: Mesh | None) -> None:
        self.inputs, self.solver, self.mesh = inputs, solver, mesh
        self.n, self.dtype = len(inputs.space.lower), inputs.space.lower.dtype
        state = solver._init(self.n, self.dtype)
        self.state_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(state))

    def pool(self, searches: int, probes: int) -> PoolConfig:
        """Lanes for this many searches and probes at a time, by device and by memory."""
        searches, probes = (-(-count // device_count(self.mesh)) for count in (searches, probes))
        solver, (lanes, probe_lanes) = self.solver, self._lanes(searches, probes)
        if solver.lanes:
            lanes = min(solver.lanes, searches)
            probe_lanes = min(solver.lanes, probe_lanes)
        fits_in_memory(
            3 * lanes * self.state_bytes,
            f"local={solver!r} in {self.n:,} variables",
            "Use jaxms.local.LBFGS(), or fewer lanes.",
        )
        device = self.traits.device
        return PoolConfig(solver, lanes, probe_lanes, self.mesh, device, self.computes_idle_lanes)

    def resident_inputs(self) -> Inputs:
        """The inputs where they are used, so that no slice of a run copies them again."""
        return self.inputs

    def direct_pool(self, searches: int, probes: int, stage: Stage) -> PoolConfig:
        """`pool` for a run that Python drives."""
        return replace(self.pool(searches, probes), stage=stage)

    @abstractmethod
    def _lanes(self, searches: int, probes: int) -> tuple[int, int]: ...

    def traceable(self) -> tuple[Program, Footprint]:
        """The objective for use under a trace, and what a lane of it takes."""
        raise TypeError(f"A {self.kind} cannot be traced.")

    @abstractmethod
    def runner(self, pool: PoolConfig, deadline: float) -> Callable[..., Any]:
        """A function like `run_plan`, from its `inputs` on. A jitted one is compiled ahead."""

    def settled(self, round: RoundState) -> RoundState:
        """The state with any calls counted in that an exception kept from being recorded."""
        return round

    @abstractmethod
    def scores(self, points: Array) -> Array:
        """The scores of one or more points in search coordinates."""

    @abstractmethod
    def search(self, starts: Array) -> tuple[Solutions, int]:
        """A search from each start, in NumPy, and the idle calls."""

    @abstractmethod
    def search_held(self, starts: Array, held: Array) -> Solutions:
        """The same, with the variables that each row of `held` marks kept at their start."""

    def linearize_anew(self, x: Array) -> tuple[Linearization, OutputLayout]:
        """`linearize` at any point."""
        return self.linearize(x)

    @abstractmethod
    def linearize(self, x: Array) -> tuple[Linearization, OutputLayout]:
        """A fit at its best point `x`, in NumPy, and the layout of its residuals."""

    @abstractmethod
    def to_stored(self, points: Array, calls: int) -> dict[str, np.ndarray]:
        """What a checkpoint must keep of the objective, given some points of the run and
        the calls that its stored state holds."""

    def keep_calls(self, save: Callable[[dict[str, np.ndarray]], None]) -> None:
        """The run has just been saved. Until it is again, `save` adds arrays to that file."""
        return

    @abstractmethod
    def restore(self, arrays: dict[str, np.ndarray]) -> str | None:
        """Take up what `to_stored` gave; or say what shows it to be of another objective."""
