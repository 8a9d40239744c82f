"""`ps.report`, for a custom PyMC model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_spleaf as ps
from pymc_spleaf import terms

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def sampled_model():
    rng = np.random.default_rng(1)
    t = 58000 + np.sort(rng.uniform(0, 200, 40))
    rv = 6 * np.sin(2 * np.pi * t / 13) + rng.normal(0, 1.5, 40)
    data = ps.read_rv({"A": pd.DataFrame({"time": t, "rv": rv, "rv_err": 1.25})})
    with pm.Model() as model:
        b = ps.Planet("b", t=t, period=13, period_sigma=0.1, ecc=pm.Beta.dist(0.867, 3.03))
        noise = terms.Error(data.rv_err) + terms.Jitter(pm.HalfNormal("extra", 2))
        mu = b.rv(t) + pm.Normal("trend", 0, 0.1) * (t - 58000)
        ps.SpleafMvNormal("y", mu, t=t, noise=noise, observed=data.rv)
        idata = ps.sample(draws=50, tune=200, chains=2, cores=1, random_seed=1, progressbar=False)
    return idata, model, data


def test_report_includes_orbit_priors_and_convergence(sampled_model, tmp_path):
    idata, model, data = sampled_model
    ps.report(idata, tmp_path / "out", model=model, stellar_mass=(1, 0.1))
    text = (tmp_path / "out" / "report.txt").read_text("utf-8")
    for line in ("b_ecc ~ Beta(0.867, 3.03)", "b_period ~ log-normal about 13, of width 0.1"):
        assert line in text
    assert "extra ~ HalfNormal" in text and "_plane" not in text and "minimum mass" in text
    latex = (tmp_path / "out" / "table.tex").read_text("utf-8")
    assert "NOT CONVERGED" in latex and "Trend's epoch" not in latex
    rows = pd.read_csv(tmp_path / "out" / "velocities.csv")
    assert {1.25} in map(set, rows.to_dict("list").values())
    assert any(np.allclose(x, data.rv) for _, x in rows.select_dtypes("number").items())
    assert (tmp_path / "out" / "phase_folded.png").exists()


def test_mismatched_data_raises(sampled_model, tmp_path):
    idata, model, data = sampled_model
    with pytest.raises(ValueError, match="does not hold the times and velocities of 'y'"):
        ps.report(idata, tmp_path / "out", model=model, data=replace(data, rv=data.rv + 1))
    assert not list(tmp_path.iterdir())


def test_k2_24_report_recovers_amplitudes(real_data, tmp_path):
    ephemerides = {"b": (20.885258, 2072.79438), "c": (42.363011, 2082.62516)}
    data = ps.read_rv(real_data / "epic203771098.csv")
    with pm.Model() as model:
        mu = pm.Normal("offset", 0, 10)
        for name, (period, t_conj) in ephemerides.items():
            known = dict(period=period, period_sigma=1e-3, t_conj=t_conj, t_conj_sigma=1e-3)
            mu += ps.Planet(name, t=data.t, ecc=pm.Beta.dist(0.867, 3.03), **known).rv(data.t)
        noise = terms.Error(data.rv_err) + terms.Jitter(pm.HalfNormal("jitter", 5))
        ps.SpleafMvNormal("rv", mu, t=data.t, noise=noise, observed=data.rv)
    idata = ps.sample(model, random_seed=1, progressbar=False)
    ps.report(idata, tmp_path / "k2-24", model=model, data=data, stellar_mass=(1.12, 0.05))
    table = pd.read_csv(tmp_path / "k2-24" / "summary.csv", index_col=0)
    circular_basis = [
        -np.sin(2 * np.pi * (data.t - t0) / period) for period, t0 in ephemerides.values()
    ]
    amplitudes = np.linalg.lstsq(np.transpose([*circular_basis, np.ones(len(data.t))]), data.rv)[0][
        :2
    ]
    K = table.loc[["b_K", "c_K"]]
    assert (abs(K["mean"] - amplitudes) < 2 * K["sd"]).all() and (K["sd"] < 2).all()
    page = (tmp_path / "k2-24" / "report.html").read_text("utf-8")
    assert "Beta(0.867, 3.03)" in page and "have converged" in page
