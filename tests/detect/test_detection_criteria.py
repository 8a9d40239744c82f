"""Each detection criterion of `detect`, on a simulated star that triggers it."""

import re

import dense
import numpy as np
import pandas as pd
import pytest
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.inference.rjmcmc import sampler

SEED = 1
QUICK = dict(random_seed=SEED, cores=1, effort=0.01, progressbar=False)
WHITE = QUICK | dict(noise="diag", max_planets=1)
START = 58_000


def draw_times(observation_count, span):
    return np.sort(np.random.default_rng(0).uniform(0, span, observation_count))


def make_table(t, signal=0.0, start=START, **columns):
    """The signal plus white noise of 1 m/s, `t` days after the start."""
    noise = np.random.default_rng(1).normal(size=len(t))
    return pd.DataFrame({"time": start + t, "rv": signal + noise, "rv_err": 1.0} | columns)


def compute_circular_rv(t, period, K):
    """A circular orbit that transits at t = 0."""
    return -K * np.sin(2 * np.pi * t / period)


def make_transiting_planet(period):
    return {"b": {"period": period, "t_conj": START, "circular": True}}


def make_aliased_table():
    """Periods of 25, 16.7, 7.14, 6.25 d and so on all fit these velocities equally well."""
    t = 10.0 * np.arange(30)
    return make_table(t, compute_circular_rv(t, 25, 4))


@pytest.fixture
def short_batches(monkeypatch):
    """Each run has five draws at first, too few to weigh several aliases alike."""
    monkeypatch.setattr(sampler, "TEMPERED_SWEEPS", 1)
    monkeypatch.setattr(sampler, "UNTEMPERED_SWEEPS", 2)
    monkeypatch.setattr(sampler, "MIN_BATCHES", 1)


def test_run_disagreement_is_reported(short_batches):
    detection = ps.detect(make_aliased_table(), min_period=4, **WHITE | {"effort": 1e-4})
    assert not detection.converged
    (diagnostic,) = get_diagnostics(detection, ps.Code.RUNS_DISAGREE)
    assert diagnostic.message in str(detection)


def test_uncertain_signal_gets_more_draws():
    t = draw_times(40, 200)
    draws = []
    for K in (6, 0.9):
        detection = ps.detect(
            make_table(t, compute_circular_rv(t, 11, K)), min_period=5, **WHITE | {"effort": 1}
        )
        draws.append(int(re.search(r"runs of (\d+) draws", str(detection))[1]))
    assert 0.2 < detection.signals.at[0, "probability"] < 0.8
    assert draws[0] < 600 and draws[1] > 1000


def test_sampling_continues_until_convergence(short_batches):
    detection = ps.detect(make_aliased_table(), min_period=4, **WHITE | {"effort": 1})
    assert detection.converged
    (diagnostic,) = get_diagnostics(detection, ps.Code.RUNS_AGREE)
    assert diagnostic.message in str(detection)


def test_probable_alias_warns():
    detection = ps.detect(make_aliased_table(), min_period=12, max_period=40, **WHITE)
    assert detection.planets["period"].tolist() == [pytest.approx(25, abs=0.3)]
    # The prior is uniform in log period, so the two share the probability as 25 to 16.7.
    assert detection.planets.at[0, "period_probability"] == pytest.approx(0.6, abs=0.1)
    (diagnostic,) = get_diagnostics(detection, ps.Code.AMBIGUOUS_PERIOD)
    assert 16 <= diagnostic.values["aliases"][0][0] < 17


def test_unresolved_aliases_veto_signal():
    detection = ps.detect(make_aliased_table(), min_period=2, max_period=10, **WHITE)
    assert detection.signals.at[0, "probability"] > 0.95
    assert "no one period stands out" in detection.signals.at[0, "flags"]
    assert detection.planets.empty


@pytest.mark.parametrize(("period", "span", "flag"), [(1, 200, "day"), (365.25, 3000, "year")])
@pytest.mark.parametrize(("K", "is_detected"), [(2, False), (20, True)])
def test_calendar_period_is_detected_only_if_strong(period, span, flag, K, is_detected):
    t = draw_times(70, span)
    best = ps.detect(
        make_table(t, compute_circular_rv(t, period, K)), min_period=period / 2, **WHITE
    ).signals.iloc[0]
    assert best["period"] == pytest.approx(period, rel=0.03)
    assert best["probability"] > 0.95
    assert flag in best["flags"]
    assert best["planet"] == is_detected


def test_period_exceeding_baseline_is_vetoed():
    t = draw_times(60, 400)
    detection = ps.detect(make_table(t, compute_circular_rv(t, 440, 100)), min_period=20, **WHITE)
    assert detection.signals.at[0, "probability"] > 0.95
    assert "longer than the data" in detection.signals.at[0, "flags"]
    assert detection.planets.empty


@pytest.mark.parametrize(("period", "flag"), [(21.2, "near the"), (10.5, "near half the")])
def test_planet_near_rotation_is_detected_and_flagged(period, flag):
    t = draw_times(70, 700)
    s_index = (
        0.2 + compute_circular_rv(t, 20, 0.01) + np.random.default_rng(2).normal(0, 0.001, len(t))
    )
    table = make_table(t, compute_circular_rv(t, period, 30), S_index=s_index)
    detection = ps.detect(table, min_period=5, max_planets=1, **QUICK)
    assert detection.rotation == pytest.approx(20, rel=0.03)
    assert detection.planets["period"].tolist() == [pytest.approx(period, rel=0.01)]
    assert f"{flag} rotation period" in detection.planets.at[0, "flags"]


@pytest.mark.parametrize(
    ("instrument", "date", "has_offset"),
    [
        ("HARPS", 2457170, True),
        ("HARPS", 57170, True),
        ("HIRES", 2453237, True),
        ("HARPS-N", 2457170, False),
    ],
)
def test_known_instrument_upgrade_adds_offset(instrument, date, has_offset):
    """An unlisted change point is inferred from the data. As noise, it would inflate K_sd."""
    t = draw_times(40, 400) - 200
    table = make_table(t, 30.0 * (t > 0), start=date, instrument=instrument)
    known = {"b": {"period": 100, "t_conj": date, "circular": True}}
    detection = ps.detect(table, known=known, max_planets=1, **QUICK)
    assert (f"A further offset for {instrument} from {date}" in str(detection)) == has_offset
    offsets = get_diagnostics(detection, ps.Code.ZERO_POINT_OFFSET)
    assert [x.values["instrument"] for x in offsets] == ([] if has_offset else [instrument])
    assert detection.planets.at[0, "K_sd"] < 0.5


@pytest.mark.filterwarnings("ignore:.*possible outliers")
def test_large_error_observations_share_offset():
    """Only the large-error observations constrain K, and all are offset by 300 m/s."""
    at_conjunction = 5.0 * np.arange(40)
    at_quadrature = 2.5 + 5.0 * np.arange(20)
    t = np.concatenate([at_conjunction, at_quadrature])
    has_large_error = np.arange(60) >= 40
    table = make_table(
        t,
        compute_circular_rv(t, 10, 8) + 300 * has_large_error,
        rv_err=np.where(has_large_error, 3.0, 1.0),
    )
    detection = ps.detect(table, known=make_transiting_planet(10), max_planets=1, **QUICK)
    assert detection.planets.at[0, "K"] == pytest.approx(8, abs=1)
    assert detection.planets.at[0, "K_sd"] == pytest.approx(3 / np.sqrt(20), rel=0.25)
    assert detection.outliers.index.tolist() == np.flatnonzero(has_large_error).tolist()


@pytest.mark.parametrize("noise", ["stellar", "leaf"])
def test_calibration_error_is_correlated_within_night(noise):
    nights, observations_per_night, cal_err = 20, 6, 5.0
    t = np.add.outer(np.arange(nights), 0.2 + 0.005 * np.arange(observations_per_night)).ravel()
    table = make_table(
        t, compute_circular_rv(t, 5, 20), rv_err=np.hypot(1, cal_err), cal_err=cal_err
    )
    detection = ps.detect(
        table, noise=noise, known=make_transiting_planet(5), max_planets=1, **QUICK
    )
    assert detection.planets.at[0, "K_sd"] == pytest.approx(cal_err * np.sqrt(2 / nights), rel=0.25)


@pytest.mark.filterwarnings("ignore:.*(no activity indicator|Raise max_planets)")
@pytest.mark.parametrize(("ecc", "is_eccentric"), [(0.6, True), (0.0, False)])
def test_eccentric_orbit_is_reparameterized(ecc, is_eccentric):
    t = draw_times(50, 300)
    table = make_table(t, dense.compute_kepler_velocity(t, 23.0, 20, ecc, 1.0, 3.0))
    options = dict(effort=0.01, min_period=5, max_planets=1, random_seed=SEED, progressbar=False)
    fit = ps.fit(table, sample=False, **options)
    assert list(fit.planets) == ["b"]
    assert ("b_amplitude_ecc" in fit.model.named_vars) == is_eccentric


def test_cycle_count_aliases_do_not_veto_planet():
    rng = np.random.default_rng(0)
    t = 55000 + np.r_[rng.uniform(0, 25, 20), rng.uniform(4000, 4025, 20)]
    rv = 10 * np.sin(2 * np.pi * t / 4.77) + rng.normal(size=40)
    table = pd.DataFrame({"time": t, "rv": rv, "rv_err": 1.0})
    options = dict(noise="diag", min_period=2, effort=0.05, random_seed=1, progressbar=False)
    (planet,) = ps.detect(table, **options).planets.itertuples()
    assert planet.period_probability < 0.5 and planet.period == pytest.approx(4.77, rel=0.02)
