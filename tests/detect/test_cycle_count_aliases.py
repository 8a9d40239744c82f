"""Cycle-count aliases, which arise from two short observing seasons years apart."""

import numpy as np
import pandas as pd
import pytest

import pymc_spleaf as ps

PERIOD, GAP = 3.7, 2000


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fit_is_restricted_to_one_cycle_count_alias():
    rng = np.random.default_rng(0)
    t = np.r_[np.arange(20), GAP + np.arange(20)] + 58000 + rng.uniform(0, 0.3, 40)
    rv = 5 * np.sin(2 * np.pi * t / PERIOD) + rng.normal(size=40)
    table = pd.DataFrame({"time": t, "rv": rv, "rv_err": 1.0})
    result = ps.fit(table, max_planets=1, random_seed=1, sample=False, progressbar=False)
    alias_spacing = PERIOD**2 / GAP
    (planet,) = result.detection.planets.itertuples()
    assert planet.period_sd < alias_spacing / 10
    counts = [(period - PERIOD) / alias_spacing for period, _ in planet.aliases[:2]]
    np.testing.assert_allclose(counts, np.round(counts), atol=0.1)
    prior = result.record.spec.priors["b_period"]
    assert prior.lower < planet.period < prior.upper < prior.lower + 1.5 * alias_spacing
    assert "held to the likeliest count" in str(result)
