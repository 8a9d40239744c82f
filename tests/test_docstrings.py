"""Every public object has a valid NumPy-style docstring, precise types and an example that runs."""

import doctest
import inspect
import warnings
from annotationlib import Format, get_annotations

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpydoc.docscrape import NumpyDocString

import pymc_spleaf as ps

MODULES = {"ps": ps, "ps.terms": ps.terms, "ps.plots": ps.plots, "ps.ops": ps.ops}
OBJECTS = {
    f"{prefix}.{name}": value
    for prefix, module in MODULES.items()
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name)) or inspect.isclass(value)
}
METHODS = {
    f"{name}.{attribute}": method
    for name, value in OBJECTS.items()
    if inspect.isclass(value)
    for attribute, method in inspect.getmembers(value, inspect.isroutine)
    if not attribute.startswith("_")
    and str(getattr(method, "__module__", "")).startswith("pymc_spleaf")
    and ":meta private:" not in (method.__doc__ or "")
}
# Users receive these classes and never call their constructors.
RESULT_TYPES = (ps.Code, ps.Severity, ps.DiagnosticWarning, ps.RVData)
RESULT_TYPES += (ps.Detection, ps.Fit, ps.Search, ps.Survey)


def get_callable(value):
    """Return the function whose parameters the docstring of `value` describes, if there is one."""
    if not inspect.isclass(value):
        return value
    constructors = (
        vars(cls).get(name) for cls in value.__mro__ for name in ("__new__", "__init__")
    )
    function = next(filter(None, constructors))
    function = getattr(function, "__func__", function)
    return function if inspect.isfunction(function) and value not in RESULT_TYPES else None


@pytest.mark.parametrize("name", OBJECTS | METHODS)
def test_docstring_sections(name):
    value = (OBJECTS | METHODS)[name]
    docstring = NumpyDocString(inspect.getdoc(value) or "")
    assert any(docstring["Summary"])
    assert docstring["Examples"] or name in METHODS
    if (function := get_callable(value)) is None:
        return
    expected = [x for x in inspect.signature(function).parameters if x not in ("self", "cls")]
    entries = docstring["Parameters"] + docstring["Other Parameters"]
    documented = [x.strip(" *\\") for entry in entries for x in entry.name.split(",")]
    assert sorted(documented) == sorted(expected)
    assert [x.name for x in entries if not x.desc or not (x.type or "*" in x.name)] == []
    annotations = get_annotations(function, format=Format.STRING)
    if not inspect.isclass(value) and annotations.get("return") != "None":
        assert docstring["Returns"]
    variadic = {x.name.strip("*\\") for x in entries if "*" in x.name}
    assert [x for x in expected if annotations.get(x) == "Any" and x not in variadic] == []


@pytest.mark.parametrize("name", OBJECTS)
def test_docstring_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"np": np, "pm": pm, "ps": ps}
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(OBJECTS[name]), namespace, name, None, 0
    )
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with warnings.catch_warnings(action="ignore"):  # the examples' chains are short
        failed, attempted = runner.run(test)
    plt.close("all")
    assert attempted > 0
    assert failed == 0
