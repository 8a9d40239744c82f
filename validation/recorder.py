"""A pytest plugin that keeps the first calls that each test makes of the C library."""

import os
import pickle

import pytest

from pymc_spleaf._native import binding

MOST_OF_A_ROUTINE, LARGEST = 6, 4 * 2**20  # calls for each test; bytes


@pytest.fixture(autouse=True)
def record(request, monkeypatch):
    call, routines = binding.call_routine, []

    def recording(routine, arrays):
        routines.append(routine)
        if routines.count(routine) <= MOST_OF_A_ROUTINE and sum(x.nbytes for x in arrays) < LARGEST:
            with open(os.environ["RECORDING"], "ab") as file:
                pickle.dump((request.node.name, routine, list(arrays)), file)
        call(routine, arrays)

    monkeypatch.setattr(binding, "call_routine", recording)
