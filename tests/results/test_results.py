"""Saving, showing and drawing a result."""

import dataclasses
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from zoo import SQUARE, assert_same, pick, solve, zoo

import jaxms
from jaxms import plot

HOSTILE = "<b>$\\nope{$"


def named(p):
    return np.array([p[HOSTILE] ** 2 - 1, np.log(p["fun"]) - 1, 0.1 * (p[HOSTILE] - 1) + 0.05])


@functools.cache
def named_fit():
    bounds = jaxms.Bounds({HOSTILE: -2, "fun": 0.1}, 9, log={HOSTILE: False, "fun": True})
    return jaxms.least_squares(jaxms.blackbox(named), bounds)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("make", [named_fit, lambda: solve("ripples"), lambda: solve("nan")])
def test_a_saved_result_comes_back_whole_and_numpy_alone_can_read_it(make, tmp_path):
    result = make()
    result.save(tmp_path / "result")
    loaded = jaxms.load(tmp_path / "result")
    assert_same(loaded, result)
    assert str(loaded) == str(result) and loaded.status is result.status
    with np.load(tmp_path / "result", allow_pickle=False) as file:
        assert file["nfev"] == result.nfev


def test_a_users_class_comes_back_as_its_fields_in_order(tmp_path):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Point:
        z: float
        a: float

    box = jaxms.blackbox(lambda p: (p.z - 1) ** 2 + p.a**2)
    call = functools.partial(jaxms.minimize, box, jaxms.Bounds(Point(-2, -2), 2))
    call(checkpoint=tmp_path / "run")
    loaded = jaxms.load(tmp_path / "run")
    assert loaded.names == ["z", "a"] and loaded.x["z"] == pytest.approx(1)
    assert call(checkpoint=tmp_path / "run").x.z == loaded.x["z"]


def test_a_result_of_format_1_opens():
    fit = jaxms.load(Path(__file__).parents[1] / "data" / "result-1.npz")
    # It is the line through (0, 1), (1, 3), (2, 4), (3, 8).
    (slope, offset), cov = np.polyfit(range(4), [1, 3, 4, 8], 1, cov=True)
    assert_allclose([fit.x["slope"], fit.x["offset"]], [slope, offset], rtol=1e-6)
    assert_allclose(fit.cov, cov[::-1, ::-1], rtol=1e-6)
    assert fit.success and fit.bounds.log["slope"] and fit.runs.nfev.sum() == fit.njev


def test_tables_keep_users_text_as_text():
    fit = named_fit()
    for page in (fit._repr_html_(), fit.runs._repr_html_()):
        assert "<b>" not in page and "&lt;b&gt;" in page
    table = fit.to_dataframe()
    assert list(table.columns) == ["fun", "hits", HOSTILE, "x.fun"]
    assert table["fun"].tolist() == fit.funl.tolist() and table["x.fun"][0] == pytest.approx(np.e)
    assert fit.runs.to_dataframe()["nfev"].sum() == fit.runs.nfev.sum()


def test_plots_keep_users_text_as_text_and_draw_on_the_given_axes():
    fit, box, axes = named_fit(), jaxms.blackbox(named), pyplot.subplots(1, 3)[1]
    assert plot.minima(fit, ax=axes[0]) is axes[0]
    assert plot.landscape(box, fit, ax=axes[1], resolution=12) is axes[1]
    assert plot.profile(box, fit, HOSTILE, ax=axes[2], n_points=3, max_evals=150) is axes[2]
    axes[0].figure.canvas.draw()
    assert axes[1].get_xlabel() == axes[2].get_xlabel() == HOSTILE
    assert axes[1].get_yscale() == "log" and len(axes[0].lines) == len(fit.funl) == 2


def test_plots_show_the_results_numbers():
    result = solve("ripples")
    assert_allclose(plot.waterfall(result).lines[0].get_ydata(), np.sort(result.runs.fun))
    assert_allclose(plot.convergence(result).lines[0].get_xydata()[-1], [result.nfev, result.fun])
    assert_allclose(plot.minima(result).lines[-1].get_ydata(), (result.x + 2) / 4)
    assert_allclose(plot.landscape(zoo, result, pick("ripples")).lines[1].get_xydata(), result.xl)


def test_a_profile_matches_its_formula():
    line = plot.profile(zoo, solve("rosenbrock"), 0, pick("rosenbrock"), n_points=9).lines[0]
    x, y = line.get_xydata().T
    assert_allclose(y, (1 - x) ** 2 + 100 * np.maximum(x**2 - 2, 0) ** 2, atol=1e-9)


@pytest.mark.parametrize(
    "name, budget",
    [("bowl", None), ("bowl", 1), ("nan", 300), ("half_nan", 300), ("constant", 300)],
)
def test_plots_cope_with_one_minimum_none_or_failures(name, budget):
    result = solve(name, max_evals=budget)
    for ax in (
        plot.waterfall(result),
        plot.convergence(result),
        plot.minima(result),
        plot.landscape(zoo, result, pick(name)),
        plot.profile(zoo, result, 1, pick(name), n_points=3, max_evals=50),
    ):
        ax.figure.canvas.draw()
        assert ax.texts or any(len(line.get_xdata()) for line in ax.lines)


def test_plots_refuse_what_they_cannot_draw():
    result = solve("bowl")
    with pytest.raises(ValueError, match="no variable 'y'"):
        plot.profile(zoo, result, "y")
    with pytest.raises(ValueError, match="batch"):
        plot.waterfall(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result))
    with pytest.raises(ValueError, match="two different"):
        plot.landscape(zoo, result, pick("bowl"), variables=(0, "x[0]"))
    assert "converged" in repr(jaxms.local_search(zoo, SQUARE, [0, 0], pick("bowl")))
