"""Imports run only downwards, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import jaxms

PACKAGE = Path(jaxms.__file__).parent
# Top first. Names in one group may use each other.
LAYERS = [
    {"__init__", "__main__", "_cli", "plot", "problems", "samplers", "stopping"},
    {"_api"},
    {"_drivers"},
    {"_fit"},
    {"_results"},
    {"_engine"},
    {"_methods"},
    {"local", "rbf"},
    {"_objective"},
    {"_space"},
    {"_base"},
]
FILES = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}


def imported_by(module):
    """Imports inside functions count too."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for parts in (name.split(".") for name in names):
            if parts[0] == "jaxms":
                paths = [
                    parts[1:],
                    [*parts[1:], "__init__"],
                    parts[1:-1],
                    [*parts[1:-1], "__init__"],
                ]
                yield next(path for path in map(".".join, paths) if path in FILES)


def depth(module):
    return next(i for i, layer in enumerate(LAYERS) if module.split(".")[0] in layer)


def test_imports_run_downwards():
    upward = [(a, b) for a in FILES for b in imported_by(a) if depth(b) < depth(a)]
    assert upward == []


def test_no_modules_import_each_other():
    graph = {module: set(imported_by(module)) for module in FILES}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("_base.arrays") < order.index("_engine.pool") < order.index("__init__")


def test_no_private_file_lies_loose():
    assert list(PACKAGE.glob("_[a-z]*.py")) == []
