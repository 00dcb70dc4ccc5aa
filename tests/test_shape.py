"""The limits that keep the code easy to find one's way in. docs/architecture.md states them."""

import ast
from collections import Counter

import pytest

from tests.conftest import ROOT

_SOURCE = "alice", "bob", "common", "keymend"
_READERS = "keyfiles", "inputs", "matrices"


def modules(*folders):
    """Lists the Python files that are written by hand. `rglob` does not follow the links in keymend/."""
    found = (path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    return [path for path in found if path.parent.name != "v1"]


@pytest.fixture(scope="module")
def nodes():
    paths = modules(*_SOURCE, "tests", "benchmarks")
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_bytes()))]


def test_no_folder_outside_the_readers_has_over_20_modules():
    counts = Counter(path.parent for path in modules(*_SOURCE, "tests", "benchmarks"))
    assert len(counts) > 50
    assert {folder for folder, count in counts.items() if count > 20 and folder.name not in _READERS} == set()


def test_no_class_has_over_22_methods(nodes):
    methods = {
        (path, node.name): sum(isinstance(each, ast.FunctionDef | ast.AsyncFunctionDef) for each in node.body)
        for path, node in nodes
        if isinstance(node, ast.ClassDef)
    }
    assert len(methods) > 200
    assert {name: count for name, count in methods.items() if count > 22} == {}


def test_nothing_travels_as_locals(nodes):
    assert [path for path, node in nodes if isinstance(node, ast.Name) and node.id == "locals"] == []
