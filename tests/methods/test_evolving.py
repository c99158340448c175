"""Black boxes on which finite differences mislead."""

import zlib

import numpy as np
import pytest
from zoo import SQUARE, assert_same

import jaxms
from jaxms import blackbox

CENTRE = np.array([0.7, -1.1])


def valley(x):
    along, across = np.array([[1, 1], [30, -30]]) @ (x - CENTRE)
    return along**2 + across**2


def stepped(x):
    return round(valley(x), 6)


def noisy(x):
    return valley(x) + 1e-3 * zlib.crc32(x.tobytes()) / 2**32


def terraced(x):
    return valley(CENTRE + np.round(x - CENTRE, 3))


@pytest.mark.parametrize(("fun", "within"), [(stepped, 1e-6), (terraced, 1e-3)])
def test_it_finds_the_bottom_and_stops(fun, within):
    for seed in range(3):
        result = jaxms.minimize(blackbox(fun), SQUARE, rng=seed, max_evals=15_000)
        assert result.success and valley(result.x) <= within


def test_it_gets_below_the_height_of_noise_and_stops():
    results = [jaxms.minimize(blackbox(noisy), SQUARE, rng=s, max_evals=30_000) for s in range(5)]
    # The noise follows the last bit of x, so each machine draws its own: one run in forty ends
    # above a tenth of its height.
    heights = [valley(result.x) for result in results]
    assert all(result.success for result in results)
    assert np.median(heights) < 1e-4 and max(heights) < 3e-3


@pytest.mark.parametrize("failure", [1e6, np.nan])
@pytest.mark.slow
def test_a_region_of_failures_does_not_hide_the_noise(failure):
    box = blackbox(lambda x: noisy(x) if np.abs(x - CENTRE).max() < 0.6 else failure)
    # About one run in sixteen stops at the height of the noise, and the others far below it.
    heights = [valley(jaxms.minimize(box, SQUARE, rng=seed).x) for seed in range(7)]
    assert np.median(heights) < 1e-4 and max(heights) < 3e-3


def test_fine_ripples_are_not_taken_for_noise():
    def rippled(x):
        bells = np.exp(-2 * np.log(2) * ((x - 0.1) / 0.8) ** 2)
        return -(bells * (np.sin(5 * np.pi * x) ** 6 + 0.1 * np.cos(500 * np.pi * x) ** 2)).sum()

    lowest = [jaxms.minimize(blackbox(rippled), [(0, 1)] * 2, rng=seed).fun for seed in range(12)]
    assert np.isclose(lowest, -2.2).sum() >= 8  # about nine runs in ten do


def test_the_middle_of_the_box_is_tried():
    result = jaxms.minimize(blackbox(lambda x: x @ x if x.any() else -1.0), SQUARE, max_evals=200)
    assert result.fun == -1


def test_points_stay_inside_and_a_fixed_variable_stays_put():
    seen = []

    def fun(x):
        seen.append(x)
        return np.nan if x[0] < 0 else terraced(x)

    result = jaxms.minimize(blackbox(fun), [(-2, 0.5), (-1.1, -1.1)])
    assert (np.min(seen, 0) >= [-2, -1.1]).all() and (np.max(seen, 0) <= [0.5, -1.1]).all()
    assert result.nfev == len(seen) and result.x[0] == pytest.approx(0.5, abs=1e-3)


def test_a_run_resumes_exactly_in_the_middle_of_the_strategy(tmp_path):
    box, path = blackbox(terraced), tmp_path / "run.ckpt"
    whole = jaxms.minimize(box, SQUARE)
    # A round that adds no search is a generation, so some of these cuts fall within one.
    assert whole.nit > len(whole.runs) / 4 + 10
    for cut in np.linspace(0.3, 0.9, 4) * whole.nfev:
        jaxms.minimize(box, SQUARE, max_evals=int(cut), checkpoint=path)
    assert_same(jaxms.minimize(box, SQUARE, checkpoint=path), whole)


def test_more_effort_takes_the_same_course_further():
    # On terraces the strategy begins early. A first run just before the end would part the two.
    box = blackbox(terraced)
    short, long = (jaxms.minimize(box, SQUARE, method=jaxms.Adaptive(effort)) for effort in (1, 2))
    assert long.nfev > short.nfev
    assert (long.history.fun[: short.nit] == short.history.fun).all()
    assert (long.history.nfev[: short.nit] == short.history.nfev).all()
