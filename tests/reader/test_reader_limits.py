"""Absurd input is refused in one line, before the work that it would take."""

import numpy as np
import pandas as pd
import pytest

from pymc_spleaf.io.limits import LIMITS
from pymc_spleaf.observations.rv.reader import read_rv
from reader.tables import ABSURD, WRITERS, as_bytes, simulated


@pytest.mark.parametrize("what", ABSURD)
def test_oversized_files_raise(write, monkeypatch, what):
    scale = 100 if LIMITS[what] > 10**6 else 1  # validation/ has them at full size
    monkeypatch.setitem(LIMITS, what, LIMITS[what] // scale)
    with pytest.raises(ValueError, match=f"more {what} than the limit") as caught:
        read_rv(write(ABSURD[what](LIMITS[what])))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(("what", "limit"), [("rows", 23), ("columns", 2), ("cells", 71)])
def test_limits_apply_to_every_format(write, monkeypatch, form, what, limit):
    path = write(as_bytes(WRITERS[form](simulated(), np.random.default_rng(0))))
    monkeypatch.setitem(LIMITS, what, limit)
    with pytest.raises(ValueError, match=f"more {what}"):
        read_rv(path)


def test_sources_count_together(monkeypatch):
    with pytest.raises(ValueError, match="more instruments"):
        read_rv([simulated(60, tel=np.arange(60))] * 2)
    monkeypatch.setitem(LIMITS, "rows", 30)
    with pytest.raises(ValueError, match="more rows"):
        read_rv([simulated(), simulated()])


def test_a_long_name_in_many_rows():
    frame = pd.concat([simulated(1000, tel="a")] * 2, ignore_index=True)
    frame.loc[0, "tel"] = "b" * 90_000
    with pytest.raises(ValueError, match="instrument names"):
        read_rv(frame)


def test_max_instrument_count_is_accepted():
    assert len(read_rv(simulated(300, tel=np.arange(100))).instruments) == 100
