"""Edge cases of the default model, without sampling."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import PYTHON

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.diagnostics.posterior_checks import check_posterior_rounding
from pymc_spleaf.model.build import build_model
from pymc_spleaf.model.planets import parse_user_planets
from pymc_spleaf.observations.rv.presets import build_delisle2020_spec
from pymc_spleaf.observations.rv.widths import compute_basic_widths, compute_default_widths
from pymc_spleaf.storage.trace import compute_fingerprint


def simulate_seasons(count, signal, rows=30, length=100, gap=3650):
    """Simulated instruments that do not overlap."""
    rng, index = np.random.default_rng(0), np.repeat(np.arange(count), rows)
    t = 55000 + gap * index + rng.uniform(0, length, index.size)
    rv = signal(t - t.mean()) + rng.normal(size=t.size)
    names = [f"spectrograph {k}" for k in index]
    return ps.read_rv(pd.DataFrame(dict(rjd=t, rv=rv, rv_err=1.0, instrument=names)))


def make_model(data, noise="diag", trend=False, periods=()):
    return build_model(
        build_delisle2020_spec(data, noise, trend, parse_user_planets(None, periods, data))
    ).model


@pytest.mark.parametrize("count", [2, 20])
def test_disjoint_instruments_give_least_squares_slope(count):
    data = simulate_seasons(count, lambda t: 0.05 * t)
    model = make_model(data, terms.Error(data.rv_err), trend=True)
    design = np.column_stack([np.eye(count)[data.instrument_index], data.t - data.t.mean()])
    slope = np.linalg.lstsq(design, data.rv)[0][-1]
    sd = np.sqrt(np.linalg.inv(design.T @ design)[-1, -1])

    # The posterior is normal, so one Newton step reaches its mean.
    gradient = model.compile_dlogp([model["offset"], model["trend_scaled"]], mode=PYTHON)
    points = np.vstack([np.zeros(count + 1), np.eye(count + 1)])
    first, *others = (gradient({"offset": x[:-1], "trend_scaled": x[-1]}) for x in points)
    mean = np.linalg.solve(first - np.array(others), first)
    trend = model["trend"].eval({model["trend_scaled"]: mean[-1]}, mode=PYTHON)
    assert abs(trend - slope) < 0.05 * sd


def test_priors_widen_for_orbit_absorbed_by_offsets():
    data = simulate_seasons(3, lambda t: 300 * np.sin(2 * np.pi * t / 11000))
    periods = {"b": 11000.0, "c": 7.0}
    widths, basic_widths = (
        compute_default_widths(data, False, periods),
        compute_basic_widths(data, periods),
    )
    assert basic_widths.K["b"] < 300 < widths.K["b"] and min(widths.offset) > 300
    assert widths.K["c"] == basic_widths.K["c"]
    assert compute_default_widths(data, False, {"c": 7.0}).offset == basic_widths.offset


def test_large_model_has_finite_fingerprint():
    data = simulate_seasons(20, np.zeros_like, rows=8, length=4, gap=10)
    periods = [2 * 1.5**k for k in range(10)]
    model = make_model(data, "s+leaf", trend=True, periods=periods)
    assert np.isfinite(compute_fingerprint(model))


@pytest.mark.parametrize(
    ("sigma", "tau", "is_warning_expected"),
    [(1e6, np.inf, True), (1e4, np.inf, False), (1e6, 10, False)],
)
def test_logp_rounding_error_warns(sigma, tau, is_warning_expected):
    def build_noise(data):
        kernel = terms.Quasiperiodic(sigma=pm.HalfNormal("sigma", 1e6), period=30, tau=tau)
        return terms.Error(data.rv_err) + kernel

    data = simulate_seasons(1, np.zeros_like)
    posterior = xr.Dataset(
        {"sigma": (("chain", "draw"), [[sigma]]), "offset": (("chain", "draw", "k"), [[[0.0]]])}
    )
    diagnostics = check_posterior_rounding(posterior, make_model(data, build_noise), data.t)
    assert ["off by up to 0.2." in x.message for x in diagnostics] == [True] * is_warning_expected
