"""Jitter groups, full Julian dates and in-transit observations in `fit` and `detect`."""

import numpy as np
import pandas as pd
import pytest
from astropy.time import Time
from scipy import stats
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.observations.rv import storage
from pymc_spleaf.posterior.graph import PYTHON

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def make_table(t, sigma=1.0):
    rng = np.random.default_rng(1)
    return pd.DataFrame({"time": t, "rv": rng.normal(0, sigma, len(t)), "rv_err": 0.5})


@pytest.fixture(scope="module")
def grouped_data():
    t = 58000 + np.arange(160) + np.random.default_rng(0).uniform(0, 0.3, 160)
    is_faint = np.arange(160) % 3 == 0
    table = make_table(t, np.where(is_faint, 8, 1)).assign(faint=is_faint.astype(int))
    return ps.read_rv({"A": table}, jitter_groups={"faint": "faint = 1"})


def test_jitter_group_has_separate_jitter_and_shared_offset(grouped_data):
    model = ps.fit(grouped_data, [], noise="diag", sample=False, progressbar=False).model
    assert model.coords["jitter_instrument"] == ("A", "A (faint)")
    point = {"jitter_log__": np.log([2.0, 5.0]), "offset": np.array([0.3])}
    logp = model.compile_logp(vars=model.observed_RVs, mode=PYTHON)(point)
    sigma = np.hypot(0.5, np.where(grouped_data["faint"], 5, 2))
    assert logp == pytest.approx(stats.norm.logpdf(grouped_data.rv, 0.3, sigma).sum())
    stored = storage.from_dataset(storage.to_dataset(grouped_data))
    np.testing.assert_array_equal(stored.jitter_group, grouped_data.jitter_group)


def test_detect_estimates_jitter_per_group(grouped_data):
    detection = ps.detect(grouped_data, random_seed=1, effort=0.01, min_period=2, progressbar=False)
    start = detection.build_spec(1).start
    assert start["jitter[A]"] < 1.3 and start["jitter[A (faint)]"] == pytest.approx(8, rel=0.25)
    assert detection.outliers.empty


@pytest.mark.parametrize("date", [2458010.25, Time(2458010.25, format="jd", scale="tdb")])
def test_full_julian_date_converts_to_data_zero_point(date):
    table = make_table(1000.0 + np.arange(30))
    known = {"b": {"period": 3.3, "t_conj": (date, 0.01)}}
    options = dict(known=known, noise="diag", max_planets=1, sample=False, progressbar=False)
    result = ps.fit(ps.read_rv(table, time_zero=2457000), **options)
    assert result.priors["b_t_conj"] == "Normal(mu=1010.25, sigma=0.01), as given"
    with pytest.raises(ValueError, match="t_conj of b is not on the data's time scale"):
        ps.fit(table, **options)


@pytest.mark.parametrize("start", [58040.0, 58041.0])
def test_in_transit_sequence_warns(start):
    table = make_table(np.r_[58000.3 + np.arange(30), start + np.linspace(-0.05, 0.05, 10)])
    options = dict(known={"b": {"period": 4, "t_conj": 58000}}, noise="diag", max_planets=1)
    detection = ps.detect(table, **options, effort=0.01, progressbar=False)
    for result in (detection, ps.fit(table, **options, sample=False, progressbar=False)):
        assert bool(get_diagnostics(result, ps.Code.IN_TRANSIT_VELOCITIES)) == (start == 58040)
