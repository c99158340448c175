"""Checkpoints: a result file that also holds the run's state, and what problem it belongs to."""

import dataclasses
import hashlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxms import _archive
from jaxms._arrays import Array, by_precision
from jaxms._mesh import highest_of_hosts, spans_hosts, to_numpy
from jaxms._objective.evaluation import Inputs
from jaxms._objective.host import HostObjective
from jaxms._objective.program import Program
from jaxms._results import files
from jaxms._results.types import Result
from jaxms._run.state import Caps, Crew, Run, Setup, new_run
from jaxms.local._pool import Ends

_WITNESSES = 4


def describe(item: Any) -> str:
    """Text that is the same for the same options or data in any process."""
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        parts = (f"{f.name}={describe(getattr(item, f.name))}" for f in dataclasses.fields(item))
        return f"{type(item).__name__}({', '.join(parts)})"
    if item is None or isinstance(item, str | bytes | bool | int | float | complex):
        return repr(item)
    if isinstance(item, os.PathLike):
        return repr(os.fspath(item))
    if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        item = jax.random.key_data(item)
    if hasattr(item, "__array__"):
        array = to_numpy(item) if isinstance(item, jax.Array) else np.asarray(item)
        data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        return f"{array.dtype}{list(array.shape)} {hashlib.sha256(data).hexdigest()[:16]}"
    if jax.tree_util.all_leaves([item]):
        return getattr(item, "__qualname__", type(item).__qualname__)
    leaves = jax.tree.leaves_with_path(item)
    return ", ".join(f"{jax.tree_util.keystr(path)} {describe(leaf)}" for path, leaf in leaves)


def _witness(program: Program, inputs: Inputs, points: Array) -> Array:
    value, constraints = program.values(inputs, points)
    return jax.numpy.concatenate([value[:, None], constraints], axis=1)


class Checkpoint:
    """One file, and the problem that may use it. `identity` has a text for each of its parts."""

    def __init__(
        self,
        path: str | os.PathLike,
        identity: dict[str, str],
        objective: Program | HostObjective,
        setup: Setup,
        inputs: Inputs,
        caps: Caps,
    ) -> None:
        self.path, self.identity, self.objective = os.fspath(path), identity, objective
        self.mesh, self.inputs = setup.crew.mesh, inputs
        self.limits = [int(caps.max_evals), repr(float(caps.target))]

    def write(self, crew: Crew, run: Run, result: Result, finished: bool) -> None:
        run = to_numpy(run)
        structures, arrays = files.encode(result)
        arrays |= {f"state{name}": leaf for name, leaf in _named(run).items()}
        if isinstance(self.objective, HostObjective):
            arrays |= {f"memory.{name}": array for name, array in self.objective.memory.items()}
        else:
            # More points than the best, where any multiple of an objective may well be 0.
            known = [Ends.unpack(run.books.ledger.best).x[None], run.books.plan.jobs.starts]
            points = np.resize(np.concatenate(known), (_WITNESSES, known[0].shape[1]))
            arrays["witness.x"] = np.clip(points, *self.inputs.space.box)
            arrays["witness.fun"] = self._evaluate(arrays["witness.x"])
        header = {
            "fields": structures,
            "problem": self.identity,
            "lanes": [crew.lanes, crew.probe_lanes],
            "finished_with": self.limits if finished else None,
        }
        if not spans_hosts(self.mesh) or jax.process_index() == 0:
            self._together(lambda: _archive.write(self.path, "checkpoint", header, arrays))
        else:
            self._together(lambda: None)

    def _together(self, action: Callable[[], None]) -> None:
        """Every process waits for the action, and fails if it failed anywhere."""
        failed = True
        try:
            action()
            failed = False
        finally:
            (anywhere,) = highest_of_hosts([failed], self.mesh)
        if anywhere:
            raise OSError(f"Could not write {self.path}: see the error of process 0.")

    def _evaluate(self, points: Array) -> np.ndarray:
        assert isinstance(self.objective, Program)
        return to_numpy(self.objective.compiled(_witness)(self.inputs, points))

    def resume(self, setup: Setup, method_state: Any) -> tuple[Setup, Run, Result | None]:
        """The stored run, or a new one if there is none; and its result if it has finished."""
        exists = os.path.exists(self.path)
        if all(highest_of_hosts([exists, not exists], self.mesh)):
            raise OSError(f"Only some processes see {self.path}. Put it on a shared disk.")
        if not exists:
            return setup, new_run(setup, method_state), None
        kind, header, arrays = _archive.read(self.path)
        if kind != "checkpoint":
            raise self._refusal("is a saved result, not a checkpoint")
        self._check_problem(header["problem"], arrays)
        # The lanes were chosen for a device and a JAX release, which may since have changed.
        lanes, probe_lanes = header["lanes"]
        crew = dataclasses.replace(setup.crew, lanes=lanes, probe_lanes=probe_lanes)
        setup = dataclasses.replace(setup, crew=crew)
        fresh, stored = new_run(setup, method_state), []
        for name, blank in _named(fresh).items():
            leaf = arrays.get(f"state{name}")
            if leaf is None or (leaf.shape, leaf.dtype) != (blank.shape, blank.dtype):
                raise self._refusal(f"was made with other sizes or another x64 setting ({name})")
            stored.append(leaf)
        run, result = (
            jax.tree.unflatten(jax.tree.structure(fresh), stored),
            files.decode(header["fields"], arrays),
        )
        if run.tally.calls() > self.limits[0]:
            raise ValueError(
                f"max_evals is {self.limits[0]}, but the run in {self.path} has made "
                f"{run.tally.calls()} calls already. Raise it, or open the file with jaxms.load."
            )
        if isinstance(self.objective, HostObjective):
            names = [name for name in arrays if name.startswith("memory.")]
            self.objective.memory = {name.removeprefix("memory."): arrays[name] for name in names}
        return setup, run, result if header["finished_with"] == self.limits else None

    def _check_problem(self, stored: dict[str, str], arrays: dict[str, np.ndarray]) -> None:
        for part, text in self.identity.items():
            if stored.get(part) != text:
                brief = len(text) < 300 and part not in ("bounds", "args", "x0", "rng")
                detail = f": {stored.get(part)} there, {text} here" if brief else ""
                raise self._refusal(f"is of a run that differs in {part}{detail}")
        if isinstance(self.objective, HostObjective):
            return
        then, now = arrays["witness.fun"], self._evaluate(arrays["witness.x"])
        size = np.median(np.abs(np.nan_to_num(then, posinf=0, neginf=0)), axis=0)
        tolerance = by_precision(then.dtype, 1e-4, 1e-10)
        with np.errstate(all="ignore"):
            same = np.isclose(now, then, tolerance, 0.1 * tolerance * size, equal_nan=True)
        if not same.all():
            raise self._refusal(
                f"is of another objective or constraint: one that gave {then[~same][0]} at a "
                f"stored point, where this one gives {now[~same][0]}"
            )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint: {self.path} {reason}. The file is untouched. Repeat the original call "
            "to resume it, or give another path."
        )


def _named(run: Run) -> dict[str, Array]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(run)}
