"""Structural rules that import-linter cannot express."""

import ast
import json
import pickle
import re
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import pymc_spleaf as ps
from pymc_spleaf.model.components import Component, Linear
from pymc_spleaf.model.priors import Prior
from pymc_spleaf.storage.names import SPEC_TYPES

PACKAGE = Path(ps.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def iterate_nodes(node_type):
    for path, tree in TREES.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, node_type))


def test_private_members_stay_in_their_package():
    definitions = {(path.parts[0], node.name) for path, node in iterate_nodes(ast.FunctionDef)}
    definitions |= {(path.parts[0], node.id) for path, node in iterate_nodes(ast.Name)}
    definitions |= {
        (path.parts[0], node.attr)
        for path, node in iterate_nodes(ast.Attribute)
        if isinstance(node.ctx, ast.Store)
    }
    names = {name for _, name in definitions}
    accesses = [
        f"{path}:{node.lineno}"
        for path, node in iterate_nodes(ast.Attribute)
        if is_private(node.attr) and node.attr in names
        if (path.parts[0], node.attr) not in definitions
    ]
    accesses += [
        f"{path}:{node.lineno}"
        for path, node in iterate_nodes(ast.ImportFrom)
        if node.module.startswith("pymc_spleaf.") and node.module.split(".")[1] != path.parts[0]
        if any(is_private(alias.name) for alias in node.names)
    ]
    assert accesses == []


def test_all_warnings_are_diagnostics():
    paths = {
        path for path, node in iterate_nodes(ast.Call) if ast.unparse(node.func) == "warnings.warn"
    }
    assert paths == {Path("_base/diagnostic.py")}


def test_diagnostic_index_lists_each_code():
    page = (Path(__file__).parents[1] / "docs" / "diagnostics.md").read_text()
    first_cells = " ".join(re.findall(r"^\| (.*?) \|", page, re.MULTILINE))
    listed = set(re.findall(r"`(\w+)`", first_cells)) - set(ps.Severity)
    assert listed == set(ps.Code) - {ps.Code.MESSAGE}


def test_diagnostic_round_trips_through_json_and_pickle():
    values = {"periods": np.array([1.5, 3.0]), "count": np.int64(2), "planet": "b"}
    diagnostic = ps.Diagnostic(ps.Code.PERIOD_ALIASES, "Two aliases.", values)
    loaded = ps.Diagnostic.from_dict(json.loads(json.dumps(diagnostic.to_dict())))
    unpickled = pickle.loads(pickle.dumps(ps.DiagnosticWarning(diagnostic))).diagnostic
    assert loaded == unpickled == diagnostic
    assert loaded.values == unpickled.values == {"periods": [1.5, 3.0], "count": 2, "planet": "b"}


def test_diagnostic_warning_matches_message_filter():
    warning = ps.DiagnosticWarning(ps.Diagnostic(ps.Code.DIVERGENCES, "3 draws diverged."))
    with warnings.catch_warnings(), pytest.raises(UserWarning):
        warnings.filterwarnings("error", "3 draws")
        warnings.warn(warning, stacklevel=1)


def test_unknown_stored_code_loads_as_message():
    stored = {"code": "from_a_later_version", "message": "Text.", "values": {}, "severity": "info"}
    assert ps.Diagnostic.from_dict(stored).code == ps.Code.MESSAGE


def get_subclasses(cls):
    children = [x for x in cls.__subclasses__() if x.__module__.startswith("pymc_spleaf")]
    return {cls}.union(*map(get_subclasses, children))


def test_stored_names_cover_each_prior_and_component():
    concrete = (get_subclasses(Prior) | get_subclasses(Component)) - {Prior, Linear}
    assert concrete <= {stored_type.cls for stored_type in SPEC_TYPES.values()}
    for stored_type in SPEC_TYPES.values():
        expected = {field.name for field in fields(stored_type.cls)} - {"source"}  # which is code
        assert set(stored_type.attributes.values()) == expected
