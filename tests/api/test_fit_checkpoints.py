"""A fit's checkpoint refuses another fit."""

import numpy as np
import pandas as pd
import pytest
from curves import GAPS, decay, numpy_decay
from scipy import optimize
from zoo import DECAY, TIMES

import jaxms

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "change",
    [
        {"ydata": DECAY[::-1]},
        {"ydata": np.ma.array(DECAY, mask=GAPS)},
        {"xdata": 2 * TIMES},
        {"sigma": 1 + TIMES},
        {"f": lambda t, a, k: a / (1 + k * t)},
    ],
)
def test_a_checkpoint_knows_its_fit(change, tmp_path):
    given = {"f": numpy_decay, "xdata": TIMES, "ydata": DECAY, "checkpoint": tmp_path / "run"}
    first, stored = jaxms.curve_fit(**given), (tmp_path / "run").read_bytes()
    with pytest.raises(
        ValueError, match=f"differs in .*{next(iter(change)).replace('f', 'model')}"
    ):
        jaxms.curve_fit(**given | change)
    assert (tmp_path / "run").read_bytes() == stored
    assert (jaxms.curve_fit(**given)[0] == first[0]).all()


@pytest.mark.parametrize(
    "first, second",
    [
        (np.ma.array(DECAY, mask=GAPS), np.ma.array(DECAY, mask=GAPS[::-1])),
        (pd.Series(DECAY), pd.Series(DECAY, np.arange(1, 41))),
    ],
)
def test_a_checkpoint_knows_masks_and_labels_in_args(first, second, tmp_path):
    box, path = jaxms.blackbox(lambda p, y: decay(TIMES, *p) - y), tmp_path / "run"
    jaxms.least_squares(box, [(0, 9)] * 2, (first,), checkpoint=path)
    with pytest.raises(ValueError, match="masks, labels"):
        jaxms.least_squares(box, [(0, 9)] * 2, (second,), checkpoint=path)


def test_a_checkpoint_knows_its_constraints(tmp_path):
    def fit(sign):
        tied = optimize.NonlinearConstraint(lambda p: p[0] + sign * p[1], 2.5, 2.5)
        jaxms.curve_fit(numpy_decay, TIMES, DECAY, constraints=tied, checkpoint=tmp_path / "fit")

    fit(1)
    with pytest.raises(ValueError, match="constraints"):
        fit(-1)
