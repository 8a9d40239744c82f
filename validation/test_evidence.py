"""Whether the evidence's errors, and the verdicts that rest on it, hold on simulated stars."""

import evidence_cases
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_spleaf as ps
from pymc_spleaf import terms

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = dict(cores=1, progressbar=False)
ROWS = 50


@pytest.mark.parametrize("case", ["weak", "free omega"])
def test_evidence_error_is_calibrated(case):
    model, exact = evidence_cases.CASES[case]()
    traces = (ps.sample(model, random_seed=seed, **QUIET) for seed in range(50))
    found = [ps.evidence(idata, model=model, random_seed=k) for k, idata in enumerate(traces)]
    misses = np.array([one.log_evidence - exact for one in found])
    errors = np.array([one.error for one in found])
    rms = np.sqrt(np.mean((misses / errors) ** 2))
    print(f"{case}: at most {abs(misses).max():.4f} off, error {errors.mean():.4f}, RMS {rms:.2f}")
    assert abs(misses).max() < 0.05 and rms < 1.2


def _simulate_star(seed, errors_in_K, ecc):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 400, ROWS))
    period = np.exp(rng.uniform(np.log(3), np.log(100)))
    orbit = dict(
        period=period, ecc=ecc, omega=rng.uniform(-np.pi, np.pi), t_conj=rng.uniform(0, period)
    )
    K = errors_in_K * np.hypot(1, 0.7) * np.sqrt(2 / ROWS)
    curve = ps.keplerian(t, K=K, **orbit).eval(mode="FAST_COMPILE")
    return t, curve + np.hypot(1, 0.7) * rng.normal(size=ROWS), period


def _build_model(t, y, period, circular):
    with pm.Model() as model:
        b = ps.Planet("b", t=t, period=period, circular=circular)
        noise = terms.Error(1.0) + terms.Jitter(pm.HalfNormal("jitter", 3))
        ps.SpleafMvNormal("rv", pm.Normal("offset", 0, 30) + b.rv(t), t=t, noise=noise, observed=y)
    return model


@pytest.mark.parametrize(("ecc", "allowed"), [(0, range(4)), (0.3, range(95, 101))])
def test_eccentricity_is_preferred_where_it_is_real(ecc, allowed):
    rows = []
    for seed in range(100):
        star = _simulate_star(seed, 20, ecc)
        models = {"circular": _build_model(*star, True), "eccentric": _build_model(*star, False)}
        table = ps.compare(models, random_seed=seed, **QUIET)
        rows.append((table.at["eccentric", "delta_log_evidence"], table["reliable"].all()))
    gains, reliable = np.transpose(rows)
    print(f"e = {ecc}: ln B > 3 for {np.sum(gains > 3)} of 100; {reliable.sum():.0f} reliable")
    assert np.sum(gains > 3) in allowed


def test_bayes_factor_matches_detection_odds():
    """In `detect`, a planet halves the prior. It also allows further planets, so that is barred."""
    gaps = []
    for seed in range(200, 260):
        t, y, period = _simulate_star(seed, 5.5, 0)
        table = pd.DataFrame({"time": t, "rv": y, "rv_err": 1.0})
        priors = {"jitter": "HalfNormal(3)", "ecc": "Beta(1, 3)"}  # the two defaults differ
        options = dict(noise="diag", priors=priors, random_seed=seed, **QUIET)
        found = ps.detect(table, max_planets=1, **options)
        own = found.signals[abs(1 / found.signals["period"] - 1 / period) < 1 / 400]
        if len(own) != 1 or not 0.1 < found.count[0] < 0.8:
            continue
        odds = np.log(own["period_probability"].item() / found.count[0])
        compared = ps.compare(ps.fit(table, periods=own["period"].tolist(), **options), **QUIET)
        gaps.append(np.log(0.5) - compared.at["without b", "delta_log_evidence"] - odds)
        if len(gaps) == 8:
            break
    print(f"ln odds, compare less detect: {np.round(gaps, 2)}")
    assert len(gaps) == 8 and np.abs(gaps).max() < 0.5
