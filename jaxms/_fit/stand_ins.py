"""A survey while a fit is being traced, with stand-ins for the data that are not known yet.

What is linear, a phase or a wave does not depend on them.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.checks import is_traced
from jaxms._fit import views
from jaxms._fit.objective import Budget, Evaluator
from jaxms._fit.search import Search
from jaxms._fit.starts.scales import Scales
from jaxms._fit.structure import Structure
from jaxms._fit.views import Setting
from jaxms._space.box import Space

_MOST_SOLVED = 24  # each adds to the program


def _stand_in(array: Array) -> np.ndarray:
    if not is_traced(array):
        return array
    if array.dtype.kind not in "fc":
        return np.zeros(array.shape, array.dtype)
    ramp = np.linspace(0.01, 1.01, array.shape[-1]) if array.ndim else 1
    return np.broadcast_to(ramp, array.shape).astype(array.dtype)


def surveyed(
    model: Callable[[list[Array]], Evaluator],
    operands: list[Array],
    axes: Sequence[Array],
    setting: Setting,
    scales: Scales,
    needs_its_box: bool,
) -> Structure:
    """Its `step` may be traced. Limits that are not known, or are for other x, are left open,
    unless the model `needs_its_box`, as one that calls back into Python may."""
    n, known = len(setting.is_log), [axis for axis in axes if not is_traced(axis)]
    has_box = not is_traced(setting.box[:2]) and (needs_its_box or bool(known) or not axes)
    box = (
        setting.box if has_box else Space.between(np.full(n, -np.inf), np.full(n, np.inf), None).box
    )
    box = box._replace(size=1.0 * box.is_open.any(axis=0)) if is_traced(box.size) else box
    own = Setting(box, setting.is_log & has_box, np.zeros((0, n)), setting.loss)
    with jax.ensure_compile_time_eval():
        evaluator = model([_stand_in(operand) for operand in operands])
        vectors = known or [_stand_in(axis) for axis in axes]
        search = Search(
            views.of_residuals(evaluator, vectors, own.in_float64(), Budget()),
            np.zeros(2, int),
            1,
            None,
        )
        if has_box or not needs_its_box:
            search.survey()
    found, precision = search.state.structure, np.float64(evaluator.precision)
    # A rate is measured, and so would make another program of all new data.
    found = found.solving((found.power != 0) & (found.is_solved.sum() <= _MOST_SOLVED))
    found = (found.exact_within(box) if has_box else found.plain())._replace(
        rate=np.zeros(n), precision=precision, is_unseen=found.is_unseen & False
    )
    found = found._replace(has_rest=np.True_, power=np.where(found.is_solved, found.power, 1))
    theirs = search.views.scales
    return found._replace(step=found.step * (1 if known else theirs.far[0] / scales.far[0]))
