"""The rules of CONTRIBUTING.md that no linter checks."""

import ast
import graphlib
from collections import Counter

import pytest
from conftest import ROOT

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "stilt_bayes").rglob("*.py")
}


def imports(tree):
    """The package's modules that a module imports, inside functions and for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in inner)


def attributes(folder):
    trees = [tree for name, tree in TREES.items() if name.startswith(f"stilt_bayes.{folder}.")]
    assert trees
    return {node.attr for t in trees for node in ast.walk(t) if isinstance(node, ast.Attribute)}


def test_no_import_makes_a_cycle():
    graph = {name: set(imports(tree)) for name, tree in TREES.items()}
    graphlib.TopologicalSorter(graph).prepare()
    assert "stilt_bayes.store.load" in graph["stilt_bayes.cli.arguments"]  # a deferred import


@pytest.mark.parametrize("folder", ["analysis", "calibration", "history_matching", "validation"])
def test_no_analysis_asks_for_the_shape_of_the_output(folder):
    assert {"is_field", "axis"} <= attributes("ensemble")
    assert not {"is_field", "axis"} & attributes(folder)


@pytest.mark.parametrize("folder", ["analysis", "calibration", "history_matching"])
def test_no_analysis_reaches_past_the_predictive(folder):
    assert {"fits", "view"} <= attributes("predictive")
    assert not {"fit", "fits", "view", "constants"} & attributes(folder)


def test_no_class_shares_its_name():
    classes = Counter(
        node.name
        for tree in TREES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert classes["Runs"] == 1
    assert [name for name, count in classes.items() if count > 1] == []


def test_no_variable_has_a_name_that_says_nothing():
    nodes = [(module, node) for module, tree in TREES.items() for node in ast.walk(tree)]
    names = {(module, node.id) for module, node in nodes if isinstance(node, ast.Name)}
    assert {module for module, name in names if name in ("own", "found")} == set()
