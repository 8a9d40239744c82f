"""Pickles and cache keys, which outlive the process that made them."""

import pickle

import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.link.c.basic import CLinker

from ops.test_back_ends import run_python
from pymc_spleaf.ops import _c
from pymc_spleaf.ops._kepler import KeplerianOp

UNPICKLE = """
import pickle, sys, warnings
warnings.filterwarnings("error", "Numba will use object mode")
with open({path!r}, "rb") as file:
    pickle.load(file)
    print("pytensor.link.numba.dispatch" in sys.modules)
    print(pickle.load(file)([0.0])[0])
"""


def build_velocity_graph():
    t = pt.dvector("t")
    return t, KeplerianOp()(t, 3, 2, 0, 0, 0, 0)[0]


def get_c_cache_key():
    t, velocity = build_velocity_graph()
    return CLinker().accept(pytensor.graph.FunctionGraph([t], [velocity])).cmodule_key()


def test_unpickling_imports_numba_only_for_numba_functions(tmp_path):
    t, velocity = build_velocity_graph()
    function = pytensor.function([t], velocity, mode="NUMBA")
    path = tmp_path / "pickles"
    path.write_bytes(pickle.dumps(get_c_cache_key()) + pickle.dumps(function))
    assert run_python(UNPICKLE.format(path=str(path))).split() == ["False", "2.0"]


def test_unrelated_function_has_no_package_features():
    x = pt.dscalar()
    fgraph = pytensor.function([x], pt.exp(x), mode="NUMBA").maker.fgraph
    assert not any("pymc_spleaf" in type(feature).__module__ for feature in fgraph._features)


@pytest.mark.parametrize(
    ("owner", "name", "changed"),
    [
        (_c, "SUPPORT_CODE", _c.SUPPORT_CODE + " "),
        (_c, "generate_call_code", lambda *arguments: "{}"),
        (KeplerianOp, "get_config", lambda self: (1,)),
    ],
    ids=["support", "call", "config"],
)
def test_c_cache_key_depends_on_source(owner, name, changed, monkeypatch):
    version = get_c_cache_key()[0]
    assert version and version == get_c_cache_key()[0]
    monkeypatch.setattr(owner, name, changed)
    assert get_c_cache_key()[0] != version
