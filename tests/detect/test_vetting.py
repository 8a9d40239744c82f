"""Diagnostics of `detect` for signals that have an alternative explanation."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from support import get_diagnostics

import pymc_spleaf as ps
from detect.test_detection_criteria import (
    QUICK,
    START,
    WHITE,
    compute_circular_rv,
    draw_times,
    make_table,
)
from detect.test_native import make_unsampled_run
from pymc_spleaf.diagnostics.ephemeris import find_ephemeris_mismatch
from pymc_spleaf.diagnostics.planet_pairs import check_planet_pairs
from pymc_spleaf.inference.rjmcmc.sampler import Draws, Sampler, sample_until_converged
from pymc_spleaf.observations.rv.instrument_components import (
    find_undated_upgrades,
    get_upgrade_masks,
)
from pymc_spleaf.orbits.elements import OrbitalElements
from pymc_spleaf.workflow.detection_summary import summarize_run

OPTIONS = QUICK | dict(min_period=2)


def make_nightly_times(observation_count, span):
    """Always within an hour or so of one time of night, so that daily aliases are strong."""
    rng = np.random.default_rng(0)
    return np.sort(rng.choice(span, observation_count, replace=False)) + rng.uniform(
        0.6, 0.75, observation_count
    )


def get_warned_flags(detection):
    diagnostics = get_diagnostics(detection, ps.Code.FLAGGED_SIGNAL)
    return "; ".join(diagnostic.values["flags"] for diagnostic in diagnostics)


def get_periods(detection):
    return sorted(detection.planets["period"])


def make_ephemeris(period, t_conj):
    return {"b": {"period": (period, 1e-6), "t_conj": (t_conj, 1e-3), "circular": True}}


def test_ultra_short_period_is_detected_and_range_reported():
    t = make_nightly_times(60, 200)
    detection = ps.detect(make_table(t, compute_circular_rv(t, 0.31, 8)), **QUICK)
    assert get_periods(detection) == [pytest.approx(0.31, abs=1e-3)]
    assert "Periods from 0.2 to" in str(detection)


def test_close_pair_is_detected_with_stability_warning():
    t = draw_times(70, 500)
    detection = ps.detect(
        make_table(t, compute_circular_rv(t, 9, 6) + compute_circular_rv(t, 9.9, 5)), **OPTIONS
    )
    assert get_periods(detection) == pytest.approx([9, 9.9], abs=0.03)
    (diagnostic,) = get_diagnostics(detection, ps.Code.INTERACTING_PAIR)
    assert diagnostic.values["hill_radii"] < 2 * np.sqrt(3)


@pytest.mark.parametrize("seed", range(3))
def test_strong_signal_is_detected_in_small_sample(seed):
    t = draw_times(12, 300)
    table = make_table(t, compute_circular_rv(t, 3.137, 100))
    table[["rv", "rv_err"]] *= 300
    assert get_periods(ps.detect(table, **QUICK | {"random_seed": seed})) == [
        pytest.approx(3.137, 1e-3)
    ]


@pytest.mark.parametrize(
    ("t_conj_offset", "expected_hint"), [(0.5, "d earlier"), (-0.5, "d later")]
)
def test_wrong_t_conj_warns_and_vetoes_alias(t_conj_offset, expected_hint):
    t = make_nightly_times(60, 300)
    detection = ps.detect(
        make_table(t, compute_circular_rv(t, 3.8, 8)),
        known=make_ephemeris(3.8, START + t_conj_offset),
        **QUICK,
    )
    (diagnostic,) = get_diagnostics(detection, ps.Code.EPHEMERIS_MISMATCH)
    assert diagnostic.values["planet"] == "b" and expected_hint in diagnostic.message
    assert diagnostic.values["best_fit_t_conj"] == pytest.approx(START, abs=0.06)
    assert detection.planets["name"].tolist() == ["b"]
    assert detection.signals["flags"].str.contains("an alias of b").any()


def test_wrong_t_conj_warns_when_rotation_kernel_absorbs_signal():
    t = make_nightly_times(30, 40)
    run = make_unsampled_run(
        ps.read_rv(make_table(t, compute_circular_rv(t, 3.8, 6))),
        known=make_ephemeris(3.8, START + 0.4),
    )
    states = Sampler(run.layout, 1, 1).sample_tempered(1).states
    states["count"] = 1
    states["levels"] = 0
    states["parameters"] = run.layout.make_states(1)["parameters"]
    for name, value in dict(rotation_period=3.8, coherence=60, rotation_sigma=2).items():
        states["parameters"][:, run.layout.get_parameter_index(name)] = np.log(value)
    mismatch = find_ephemeris_mismatch(replace(run, draws=Draws(None, states, None)), 0)
    assert mismatch.diagnostic.values["best_fit_t_conj"] == pytest.approx(START, abs=0.06)


def test_wrong_known_period_warns():
    t = make_nightly_times(60, 300)
    detection = ps.detect(
        make_table(t, compute_circular_rv(t, 3.9, 8)), known=make_ephemeris(3.8, START), **QUICK
    )
    (diagnostic,) = get_diagnostics(detection, ps.Code.EPHEMERIS_MISMATCH)
    assert diagnostic.values["best_fit_period"] == pytest.approx(3.9, abs=0.01)
    assert detection.planets["name"].tolist() == ["b"]


def test_correct_ephemeris_does_not_warn_or_mask_planet():
    t = make_nightly_times(60, 300)
    detection = ps.detect(
        make_table(t, compute_circular_rv(t, 3.8, 8) + compute_circular_rv(t, 11, 5)),
        known=make_ephemeris(3.8, START),
        **QUICK,
    )
    assert get_periods(detection) == pytest.approx([3.8, 11], abs=0.05)
    assert not get_diagnostics(detection, ps.Code.EPHEMERIS_MISMATCH)
    assert not get_diagnostics(detection, ps.Code.IN_TRANSIT_VELOCITIES)
    assert not get_diagnostics(detection, ps.Code.OVERESTIMATED_ERRORS)
    assert not get_diagnostics(detection, ps.Code.ZERO_POINT_OFFSET)
    assert not get_diagnostics(detection, ps.Code.UNKNOWN_UPGRADE_EPOCH)


def test_omega_in_degrees_raises():
    with pytest.raises(ValueError, match=r"omega of b.*radians"):
        ps.detect(make_table(draw_times(20, 100)), known={"b": {"period": 8.1, "omega": 60}})


def test_in_transit_observations_warn():
    t = np.append(1 + 3.8 * np.arange(20), 38 + np.linspace(-0.04, 0.04, 6))
    detection = ps.detect(
        make_table(t, compute_circular_rv(t, 3.8, 8)), known=make_ephemeris(3.8, START), **WHITE
    )
    assert get_diagnostics(detection, ps.Code.IN_TRANSIT_VELOCITIES)


@pytest.mark.filterwarnings("ignore:.*the unit is in doubt")
def test_overestimated_errors_warn():
    detection = ps.detect(make_table(draw_times(60, 300), rv_err=3.0), **OPTIONS)
    assert get_diagnostics(detection, ps.Code.OVERESTIMATED_ERRORS)


@pytest.mark.filterwarnings("ignore:.*(no activity indicator|zero point)")
def test_unknown_change_point_is_reported_and_fitted():
    t = draw_times(70, 1500)
    table = make_table(t, compute_circular_rv(t, 23.7, 4) + 40 * (t > 800), instrument="X")
    options = dict(effort=0.01, min_period=5, random_seed=1, progressbar=False)
    fit = ps.fit(table, sample=False, **options)
    assert get_periods(fit.detection) == [pytest.approx(23.7, abs=0.1)]
    (diagnostic,) = get_diagnostics(fit.detection, ps.Code.ZERO_POINT_OFFSET)
    assert diagnostic.values["instrument"] == "X"
    assert diagnostic.values["offset"] == pytest.approx(40, abs=2)
    expected_interval = [START + t[t < 800].max(), START + t[t > 800].min()]
    assert diagnostic.values["interval"] == pytest.approx(expected_interval, abs=1e-6)
    labels = [label for labels in fit.model.coords.values() for label in labels]
    assert any(str(label).startswith("X from 588") for label in labels)


@pytest.mark.parametrize(
    ("instrument", "column", "date"),
    [
        ("HARPS", "time", 7170),
        ("HARPS", "BJD-2457000", 170),
        ("Keck", "time", 13237),
        ("ESPRESSO", "btjd", 1665),
        ("CORALIE", "mjd", 56970),
    ],
)
def test_upgrade_epoch_converts_to_any_time_scale(instrument, column, date):
    table = make_table(draw_times(20, 200) - 100, start=date, instrument=instrument)
    data = ps.read_rv(table.rename(columns={"time": column}))
    assert list(get_upgrade_masks(data)) == [f"{instrument} from {date}"]
    assert not find_undated_upgrades(data)


def test_unconvertible_upgrade_epoch_warns():
    detection = ps.detect(make_table(draw_times(20, 200), start=0, instrument="HARPS"), **OPTIONS)
    (diagnostic,) = get_diagnostics(detection, ps.Code.UNKNOWN_UPGRADE_EPOCH)
    assert diagnostic.values["instrument"] == "HARPS"


def test_exact_harmonics_without_indicator_are_vetoed():
    t = draw_times(60, 150)
    table = make_table(t, compute_circular_rv(t, 4.86, 12) + compute_circular_rv(t - 0.4, 2.43, 10))
    detection = ps.detect(table, **WHITE | dict(max_planets=2, min_period=2))
    assert detection.signals["flags"].str.contains("long-lived spots").sum() == 2
    assert detection.planets.empty


def test_harmonics_too_strong_for_spots_are_detected():
    t = draw_times(70, 1500)
    table = make_table(t, compute_circular_rv(t, 60, 200) + compute_circular_rv(t - 4, 30, 150))
    detection = ps.detect(table, **WHITE | dict(max_planets=2, min_period=10, effort=0.3))
    assert get_periods(detection) == pytest.approx([30, 60], abs=0.1)


def test_short_eccentric_orbit_without_indicator_is_vetoed():
    t = draw_times(60, 150)
    detection = ps.detect(
        make_table(t, dense.compute_kepler_velocity(t, 3, 10, 0.4, 1, 0)), min_period=2, **WHITE
    )
    assert "too eccentric for its period" in get_warned_flags(detection)
    assert detection.planets.empty


def test_harmonic_of_dominant_signal_is_vetoed():
    t = draw_times(70, 600)
    table = make_table(t, compute_circular_rv(t, 30, 100) + compute_circular_rv(t - 1, 10, 5))
    detection = ps.detect(table, **WHITE | dict(max_planets=2, min_period=5))
    assert get_periods(detection) == [pytest.approx(30, abs=0.1)]
    assert "a harmonic of the stronger signal" in get_warned_flags(detection)


def test_inexact_harmonic_of_resonant_pair_is_vetoed():
    t = draw_times(90, 4000)
    table = make_table(
        t,
        compute_circular_rv(t, 61, 200)
        + compute_circular_rv(t, 30.2, 90)
        + compute_circular_rv(t, 15.03, 20),
    )
    detection = ps.detect(table, **WHITE | dict(max_planets=3, min_period=10, effort=0.3))
    assert get_periods(detection) == pytest.approx([30.2, 61], abs=0.1)
    assert "a harmonic of the stronger signal at 30." in get_warned_flags(detection)
    (diagnostic,) = get_diagnostics(detection, ps.Code.INTERACTING_PAIR)
    assert diagnostic.values["resonance"] == "2:1"


def test_widely_separated_pair_does_not_warn():
    assert check_planet_pairs([OrbitalElements(4333, 12.5), OrbitalElements(10759, 2.8)]) == []


def make_indicator_table(t, period, K, amplitude):
    noise = np.random.default_rng(2).normal(size=len(t))
    return make_table(
        t,
        compute_circular_rv(t, period, K),
        Halpha=compute_circular_rv(t, period, amplitude) + noise,
    )


def test_strong_signal_in_indicator_is_not_vetoed():
    detection = ps.detect(
        make_indicator_table(draw_times(60, 300), 4.3, 200, 2), min_period=2, **WHITE
    )
    assert get_periods(detection) == [pytest.approx(4.3, abs=0.01)]
    assert "seen in Halpha" in detection.planets.at[0, "flags"]


def test_weak_indicator_signal_flags_without_veto():
    detection = ps.detect(
        make_indicator_table(draw_times(60, 300), 4.3, 6, 0.8), min_period=2, **WHITE
    )
    assert get_periods(detection) == [pytest.approx(4.3, abs=0.01)]
    assert "seen in Halpha" in detection.planets.at[0, "flags"]


@pytest.mark.parametrize(("K", "is_detected"), [(3, False), (12, True)])
def test_weak_signal_in_cycle_range_is_flagged(K, is_detected):
    t = draw_times(60, 7000)
    best = ps.detect(
        make_table(t, compute_circular_rv(t, 2500, K)), min_period=100, **WHITE
    ).signals.iloc[0]
    assert best["probability"] > 0.95
    assert "magnetic cycle" in best["flags"]
    assert best["planet"] == is_detected


@pytest.mark.parametrize(("cycle", "is_detected"), [(2500, False), (4500, True)])
def test_signal_at_indicator_cycle_period_is_vetoed(cycle, is_detected):
    """The velocities lag, and the cycle is no sinusoid, so the indicator's red noise takes it."""
    t = draw_times(70, 7000)
    level = (
        compute_circular_rv(t, cycle, 1)
        + compute_circular_rv(t, 0.37 * cycle, 0.5)
        + compute_circular_rv(t, 0.61 * cycle, 0.4)
    )
    s_index = 0.2 + 0.01 * (level + np.random.default_rng(2).normal(0, 0.3, len(t)))
    table = make_table(t, compute_circular_rv(t - 400, 2500, 10), S_index=s_index)
    best = ps.detect(table, min_period=100, **WHITE).signals.iloc[0]
    assert best["probability"] > 0.95
    assert ("at the period of S_index's cycle" in best["flags"]) != is_detected
    assert best["planet"] == is_detected


def test_rotation_from_velocities_alone_has_large_error():
    t = draw_times(90, 200)
    table = make_table(
        t,
        compute_circular_rv(t, 11, 10) * np.cos(t / 17)
        + compute_circular_rv(t, 5.5, 6) * np.sin(t / 23),
    )
    detection = ps.detect(table, max_planets=0, **QUICK)
    assert detection.rotation_sd == detection.rotation / 2
    assert get_diagnostics(detection, ps.Code.ROTATION_UNCONFIRMED)


def test_signal_missing_from_one_run_is_vetoed():
    t = draw_times(40, 200)
    run = make_sampled_run(make_table(t, compute_circular_rv(t, 11, 6)))
    assert len(summarize_run(run, threshold=0.9).planets) == 1
    records = run.draws.records
    records["count"][0, : records.shape[1] // 3] = 0
    detection = summarize_run(run, threshold=0.9)
    assert detection.signals.at[0, "probability"] > 0.9
    assert detection.planets.empty
    assert "the runs disagree on it" in get_warned_flags(detection)


def make_sampled_run(table):
    run = make_unsampled_run(ps.read_rv(table), noise="diag", min_period=5, max_planets=1)
    return replace(
        run, draws=sample_until_converged(run.layout, 1, 1, 0.01, lambda *_: True, lambda *_: None)
    )
