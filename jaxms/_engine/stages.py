"""When a direct call stops running its engine in NumPy, and compiles it."""

import math

from jaxms._engine.backend import Backend
from jaxms._engine.hosted import HostBackend

# NumPy takes about as long for so many rounds as compiling does. Wide rounds get through so many
# searches sooner.
_EAGER_ROUNDS, _EAGER_SEARCHES = 100, 4000


def eager_rounds(compiled: bool | None, backend: Backend, searches: int) -> float:
    """A count of rounds decides, never the clock, so that a seed repeats and a resume is exact."""
    if compiled is False or isinstance(backend, HostBackend):  # which has nothing to gain
        return math.inf
    # Whoever gives `minimize` an accelerator has come for many searches side by side on it.
    if compiled or backend.mesh is not None or not (backend.traits.cpu or backend.squares):
        return 0
    return min(_EAGER_ROUNDS, _EAGER_SEARCHES // searches)
