import re

import numpy as np
import pytest

from bench import headline, tables

PAGE = "Text.\n\n<!-- table: t -->\n| suite | calls |\n| --- | --- |\n| old | 1,000 |\n\nMore.\n"


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "ROOT", tmp_path)
    monkeypatch.setattr(tables, "OUT", tmp_path / "out")
    (tmp_path / "README.md").write_text(PAGE)
    return tmp_path / "README.md"


def test_a_measured_table_replaces_the_one_in_the_docs_in_the_columns_that_it_shows(page):
    tables.keep("t", ["suite", "unshown", "calls"], [["a \\1", 0.5, tables.cost([2000, 2400])]])
    tables.publish(tables.measured())
    assert page.read_text() == PAGE.replace("| old | 1,000 |", "| a \\1 | 2,200 |")
    assert tables.recorded() == {"t": [{"suite": "a \\1", "calls": "2,200"}]}


def test_only_a_loss_beyond_the_noise_counts_as_worse():
    success, calls = tables.rate(np.arange(400) < 360), tables.cost([[90, 110] * 50, [900] * 100])
    assert [success.is_worse_than(old) for old in (0.5, 0.92, 0.97)] == [False, False, True]
    assert [calls.is_worse_than(old) for old in (900, 497, 480)] == [False, False, True]
    assert tables.time_ratio(3).is_worse_than(1.5) and not tables.time_ratio(3).is_worse_than(2.5)
    assert tables.speed_ratio(3).is_worse_than(6) and not tables.speed_ratio(3).is_worse_than(4)


def test_each_table_that_the_docs_record_has_a_benchmark():
    code = "".join(path.read_text() for path in (tables.ROOT / "bench").glob("*.py"))
    names = re.findall(r'tables\.keep\(\s*f?"([^"]+)"', code)
    pattern = "|".join(re.sub(r"{\w+}", ".*", name) for name in [*names, "headline"])
    assert [name for name in tables.recorded() if not re.fullmatch(pattern, name)] == []


def test_the_readme_repeats_the_figures_of_the_manual():
    recorded = tables.recorded()
    assert recorded["headline"] == headline.table(recorded)


def test_more_silent_faults_and_a_lost_figure_count_as_worse():
    assert [tables.faults(n).is_worse_than(0) for n in (0, 1, 5)] == [False, True, True]
    assert [tables.faults(n).is_worse_than(40) for n in (0, 50, 70)] == [False, False, True]
    assert tables.time_ratio(np.nan).is_worse_than(3) and tables.time_ratio(np.inf).is_worse_than(3)
    assert tables.score(np.zeros((5, 3))).is_worse_than(0.6)


def test_a_run_of_some_rows_keeps_the_others(page):
    for rows in ([["a", 1], ["b", 2]], [["b", 3]]):
        tables.keep("t", ["suite", "calls"], rows)
        tables.publish(tables.measured())
    assert [row["calls"] for row in tables.recorded()["t"]] == ["1", "3"]
