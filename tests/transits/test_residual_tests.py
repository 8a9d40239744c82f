"""Simulated light curves that break an assumption of the transit model, with default settings."""

import numpy as np
import pandas as pd
import pytest
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf._base.constants import KEPLER_DENSITY_FACTOR
from pymc_spleaf.ops._transit import Transit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PERIOD, T_CONJ, CADENCE = 2.9, 2459100.4, 4 / 1440
EXTENSIONS = ps.Code.DEPTH_MISMATCH, ps.Code.TIMING_VARIATIONS, ps.Code.SECONDARY_ECLIPSE


def compute_transit(t, ratio=0.09, density=1.2, darkening=(0.4, 0.25), exposure=CADENCE):
    a_over_r = (KEPLER_DENSITY_FACTOR * density * PERIOD**2) ** (1 / 3)
    elements = PERIOD, ratio, np.pi / 2, T_CONJ, 0, 0, a_over_r, 0.35 / a_over_r
    return Transit().apply(t, *map(np.float64, (*elements, *darkening, exposure)))[0]


def make_times(epochs, half_width=0.3):
    window = np.arange(-half_width, half_width, CADENCE)
    return np.concatenate([T_CONJ + epoch * PERIOD + window for epoch in epochs])


def make_table(t, change, seed=0, error=4e-4, **columns):
    flux = 1 + change + np.random.default_rng(seed).normal(0, error, len(t))
    return pd.DataFrame({"BJD_TDB": t, "flux": flux, "flux_err": error, **columns})


def run_fit(photometry, **options):
    rng = np.random.default_rng(1)
    t = T_CONJ + np.sort(rng.uniform(0, 90, 30))
    rv = -40 * np.sin(2 * np.pi * (t - T_CONJ) / PERIOD) + rng.normal(0, 3, 30)
    return ps.fit(
        pd.DataFrame({"BJD_TDB": t, "rv": rv, "rv_err": 3.0}),
        photometry=photometry,
        known={"b": {"period": (PERIOD, 1e-3), "t_conj": (T_CONJ, 0.01), "circular": True}},
        noise="diag",
        max_planets=1,
        chains=2,
        draws=400,
        tune=400,
        random_seed=1,
        progressbar=False,
        **options,
    )


def assert_recovers(fit, label, expected, max_sd):
    mean, sd = fit.summary(digits=None).loc[label, ["mean", "sd"]]
    assert abs(mean - expected) < 3.5 * sd
    assert sd < max_sd


def test_timing_variations_are_fitted_and_saved(tmp_path):
    epochs = np.arange(100, 107)  # far from t_conj
    delays = 0.012 * np.sin(1.9 * np.arange(7))
    t = make_times(epochs)
    fit = run_fit(make_table(t, compute_transit(t - np.repeat(delays, len(t) // 7))))
    assert len(get_diagnostics(fit, ps.Code.TIMING_VARIATIONS)) == 1
    times = fit.idata.posterior["b_transit_time"]
    errors = times.mean(("chain", "draw")) - (T_CONJ + epochs * PERIOD + delays)
    assert times["b_epoch"].values.tolist() == epochs.tolist()
    assert (abs(errors) < 3.5 * times.std(("chain", "draw"))).all()
    assert abs(errors).max() < 6e-4
    assert_recovers(fit, "stellar_density", 1.2, max_sd=0.2)
    fit.save(tmp_path / "fit")
    assert len(pd.read_csv(tmp_path / "fit" / "transit_times.csv")) == 7
    loaded = ps.load_fit(tmp_path / "fit")
    (diagnostic,) = get_diagnostics(loaded, ps.Code.TIMING_VARIATIONS)
    assert diagnostic.values["rms"] == pytest.approx(delays.std(), rel=0.2)
    assert "b_transit_time" in loaded.model.named_vars


def test_shallower_instrument_gets_free_dilution():
    t_space, t_ground = make_times([0, 1, 2]), make_times([5])
    space = make_table(t_space, 0.7 * compute_transit(t_space), instrument="space")
    ground = make_table(t_ground, compute_transit(t_ground), seed=1, instrument="ground")
    fit = run_fit(pd.concat([space, ground]))
    (diagnostic,) = get_diagnostics(fit, ps.Code.DEPTH_MISMATCH)
    assert diagnostic.values["instrument"] == "space"
    assert_recovers(fit, "b_radius_ratio", 0.09, max_sd=0.003)
    assert_recovers(fit, "dilution[space]", 0.3, max_sd=0.05)


def test_secondary_eclipse_depth_is_fitted():
    t = make_times([0, 0.5, 1, 1.5])
    eclipse = compute_transit(t - PERIOD / 2, darkening=(0, 0)) / 0.09**2
    fit = run_fit(make_table(t, compute_transit(t) + 2e-3 * eclipse))
    assert len(get_diagnostics(fit, ps.Code.SECONDARY_ECLIPSE)) == 1
    assert_recovers(fit, "b_radius_ratio", 0.09, max_sd=0.003)
    assert_recovers(fit, "b_eclipse_depth", 2000, max_sd=150)


@pytest.mark.parametrize("seed", range(4))
def test_clean_light_curves_get_no_extension(seed):
    t = make_times([0, 0.5, 1, 2, 3, 4])
    table = make_table(t, compute_transit(t), seed, instrument=np.where(t < t[-200], "A", "B"))
    table.loc[[65, 700], "flux"] -= 0.004  # outliers, one of them in transit
    fit = run_fit(table, sample=False)
    assert {x.code for x in fit.diagnostics}.isdisjoint({*EXTENSIONS, ps.Code.TRANSIT_MISFIT})
    assert fit.record.spec.start["b_radius_ratio"] == pytest.approx(0.09, abs=0.003)


@pytest.mark.parametrize("ratio", [0, 0.15])
def test_single_visit_detects_transit_only_if_present(ratio):
    t = make_times([3], half_width=0.085)
    slope = 0.01 * (t - t.mean())
    fit = run_fit(make_table(t, compute_transit(t, ratio) + slope, error=1e-3), sample=False)
    assert len(get_diagnostics(fit, ps.Code.TRANSIT_NOT_DETECTED)) == (ratio == 0)
    assert fit.record.spec.start.get("b_radius_ratio", 0) == pytest.approx(ratio, abs=0.01)


def test_transit_of_one_row_is_kept():
    exposure = PERIOD / 100
    t = T_CONJ + exposure * np.arange(-50, 250)
    change = compute_transit(t, density=150, exposure=exposure)
    fit = run_fit(make_table(t, change, error=1e-4, exptime=86400 * exposure), sample=False)
    assert (change < -1e-3).sum() == 3
    assert fit.model["flux"].type.shape == t.shape


def test_long_flare_does_not_hide_transit():
    t = make_times([0, 1])
    flare = np.where(t > t[5], 0.6 * np.exp(-abs(t - t[5]) / 0.015), 0)
    fit = run_fit(make_table(t, compute_transit(t) + flare), sample=False)
    assert fit.record.spec.start["b_radius_ratio"] == pytest.approx(0.09, abs=0.003)


def test_density_prior_in_wrong_unit_raises():
    t = make_times([0, 1])
    with pytest.raises(ValueError, match=r"stellar_density.*g/cm³"):
        run_fit(make_table(t, compute_transit(t)), priors={"stellar_density": (1200, 100)})


def test_outliers_that_cluster_in_transit_are_kept():
    t = make_times([0, 1])
    change = compute_transit(t)
    change[np.flatnonzero(change < -0.005)[2::6]] -= 0.006
    fit = run_fit(make_table(t, change), sample=False)
    assert fit.model["flux"].type.shape == t.shape
