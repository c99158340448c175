"""Every example in the README, the manual, the docstrings and the notebooks runs."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import nbclient
import nbformat
import pytest

import jaxms

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("jaxms ")]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.name
)
@pytest.mark.slow
@pytest.mark.usefixtures("usual_emitters")
def test_examples(page, tmp_path):
    """A page's Python is one program, model.py, which its commands may use."""
    (tmp_path / "model.py").write_text("\n".join(blocks(page, "python")))
    for arguments in (["model.py"], *(["-m", *command] for command in commands(page))):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
                ]


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "reference.md").read_text()
    modules = jaxms, jaxms.local, jaxms.samplers, jaxms.stopping, jaxms.rbf, jaxms.plot
    names = [name for module in modules for name in module.__all__]
    names += [
        *jaxms.Result.__dataclass_fields__,
        *jaxms.Status.__members__,
        *jaxms.SearchStatus.__members__,
    ]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize(
    "function",
    [
        jaxms.minimize,
        jaxms.least_squares,
        jaxms.local_search,
        jaxms.sample,
        jaxms.rbf.fit,
        jaxms.curve_fit,
        jaxms.curve_fit_many,
        jaxms.confidence_intervals,
        jaxms.AskTell,
    ],
)
def test_docstrings(function):
    example, *_ = doctest.DocTestFinder().find(function, globs={"jaxms": jaxms, "jnp": jnp})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
@pytest.mark.usefixtures("usual_emitters")
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMS_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)  # for the benchmarks
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("found this device" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
