"""Fixtures for the published data, which the project does not ship. The validation has them too."""

import os
from pathlib import Path

import pytest

VARIABLE = "PYMC_SPLEAF_DATA"


@pytest.fixture(scope="session")
def published():
    """The folder that holds every collection of published data."""
    if not os.environ.get(VARIABLE):
        pytest.skip(f"{VARIABLE} does not name a folder of published data")
    folder = Path(os.environ[VARIABLE]).expanduser().absolute()
    if not (folder / "data").is_dir():  # a misspelt path must not pass for a green run
        pytest.fail(f"{VARIABLE} is {folder}, which holds no folder data/", pytrace=False)
    return folder


@pytest.fixture(scope="session")
def real_data(published):
    """The folder of single stars' published velocities."""
    return published / "data"
