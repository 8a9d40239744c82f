import quick_compilers  # noqa: F401

# isort: split
import gc
import signal

import matplotlib
import numpy as np
import pytensor
import pytest
from published_data import published, real_data  # noqa: F401

from pymc_spleaf._native import binding

matplotlib.use("Agg")
# Noting the stack at which each variable is made only slows the building of graphs.
pytensor.config.traceback__limit = 0


def pytest_collection_finish():
    """Spare the garbage collector its many walks over all that was imported."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def hd136352(real_data):  # noqa: F811
    path = real_data / "HD136352_HARPS_TERRA.dat"
    return np.loadtxt(path, skiprows=1, usecols=(0, 1, 2), unpack=True)


@pytest.fixture(params=binding.INSTRUCTION_SETS)
def isa(request, monkeypatch):
    if request.param not in binding.AVAILABLE:
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setattr(binding, "isa", binding.INSTRUCTION_SETS.index(request.param))


@pytest.fixture
def no_compiler():
    """For graphs that run a few times: even in Python mode, PyTensor compiles inner graphs."""
    with pytensor.config.change_flags(cxx=""):
        yield


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
