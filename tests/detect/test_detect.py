"""`detect` as users call it, on simulated stars."""

import pickle
import signal
import threading
import time

import dense
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf._native import binding
from pymc_spleaf.cli import main
from pymc_spleaf.inference.rjmcmc import sampler
from pymc_spleaf.observations.rv.indicators import find_indicators
from pymc_spleaf.simulation import DEFAULT_PLANETS, ROTATION_PERIOD_DAYS, simulate_star
from pymc_spleaf.storage import detection as storage

QUICK = dict(random_seed=1, cores=1, effort=0.01, min_period=2)


def make_quiet_star(n, planets=(), instruments=1, span=400, seed=0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, span, n))
    index = np.arange(n) % instruments
    rv = rng.normal(0, 1, n) + rng.normal(0, 100, instruments)[index]
    for period, K, ecc in planets:
        rv += dense.compute_kepler_velocity(t, period, K, ecc, np.pi / 2, 3.0)  # transits at 3
    names = [f"spectrograph {k}" for k in index]
    return pd.DataFrame({"time": 58_000 + t, "rv": rv, "rv_err": 1.0, "instrument": names})


def assert_planets(detection, expected_planets):
    detected = detection.planets.sort_values("period")
    assert len(detected) == len(expected_planets)
    for row, (period, K, _) in zip(detected.itertuples(), expected_planets, strict=True):
        assert abs(row.period - period) < 4 * row.period_sd and abs(row.K - K) < 4 * row.K_sd


@pytest.fixture(scope="module")
def active_detection(tmp_path_factory):
    table = simulate_star(1, nights=100, years=2)
    table.loc[40, "vrad"] += 35
    table.to_csv(path := tmp_path_factory.mktemp("star") / "star.csv", index=False)
    return ps.detect(path, **QUICK)


def test_active_star_recovers_planets_rotation_and_outlier(active_detection):
    assert_planets(active_detection, DEFAULT_PLANETS)
    assert (
        active_detection.rotation == pytest.approx(ROTATION_PERIOD_DAYS, rel=0.1)
        and active_detection.is_rotation_indicated
    )
    assert active_detection.outliers["line"].tolist() == [
        "line 42"
    ] and active_detection.outliers.index == [40]
    assert active_detection.indicators == ("s_mw", "fwhm", "bis_span")
    assert active_detection.count.sum() == pytest.approx(1) and active_detection.count.idxmax() == 2
    assert str(active_detection).startswith("2 planets") and "line 42" in str(active_detection)


def test_limits_match_noise_and_convert_to_mass(active_detection):
    limits = active_detection.limits(stellar_mass=1)
    assert (limits["shortest"].iloc[0], np.all(np.diff(limits["period"]) > 0)) == (2, True)
    assert 0.5 < limits.query("period < 10")["K"].median() < 1.5
    # The Earth gives the Sun 0.08946 m/s.
    expected = limits["K"] / 0.08946 * (limits["longest"] / 365.25) ** (1 / 3)
    np.testing.assert_allclose(limits["msini"], expected, rtol=5e-3)
    assert (active_detection.limits(confidence=0.99)["K"] > limits["K"]).all()


def test_detection_round_trips_through_dataset_and_pickle(active_detection):
    spec = active_detection.build_spec(1)
    stored = storage.from_dataset(
        storage.to_dataset(active_detection), spec, active_detection.config
    )
    for restored in (stored, pickle.loads(pickle.dumps(active_detection))):
        assert str(restored) == str(active_detection)
        for table in (lambda x: x.signals, lambda x: x.outliers, lambda x: x.limits(0.8)):
            pd.testing.assert_frame_equal(table(restored), table(active_detection))


def test_plots_mark_planets(active_detection):
    for (ax,) in (
        active_detection.plot(),
        active_detection.plot_limits(),
        active_detection.plot_limits(1.0),
    ):
        marked = next(line.get_xdata() for line in ax.lines if line.get_marker() == "o")
        np.testing.assert_array_equal(marked, active_detection.planets["period"])
    plt.close("all")


def test_signal_in_indicator_is_vetoed():
    table = make_quiet_star(60, [(7.3, 6, 0)])
    table["Halpha"] = (
        np.sin(2 * np.pi * table["time"] / 7.3 + 1) + make_quiet_star(60, seed=1)["rv"]
    )
    detection = ps.detect(table, noise="diag", **QUICK)
    assert detection.signals.at[0, "probability"] > 0.99 and detection.planets.empty
    assert "seen in Halpha" in detection.signals.at[0, "flags"]
    (diagnostic,) = get_diagnostics(detection, ps.Code.FLAGGED_SIGNAL)
    assert not diagnostic.values["is_planet"] and diagnostic.message == detection.warnings[0]
    assert len(ps.detect(table, noise="diag", indicators=None, **QUICK).planets) == 1


def test_non_stationary_signal_is_vetoed():
    table = make_quiet_star(90)
    t = table["time"] - 58_000
    table["rv"] += 7 * (t < 260) * np.sin(2 * np.pi * t / 9.1)
    detection = ps.detect(table, noise="diag", max_planets=1, **QUICK)
    assert "not steady" in detection.signals.at[0, "flags"] and detection.planets.empty


def test_aliases_are_pooled_into_one_signal():
    """In two seasons, far apart, the number of cycles between them is unknown."""
    table = make_quiet_star(30, span=40)
    table["time"] += 900 * (np.arange(30) >= 15)
    table["rv"] += 3 * np.sin(2 * np.pi * table["time"] / 6.1)
    best = ps.detect(table, noise="diag", **QUICK).signals.iloc[0]
    assert best["probability"] > 0.95 and best["period_probability"] < 0.7
    periods = np.array([best["period"], *(period for period, _ in best["aliases"])])
    assert np.abs(periods - 6.1).min() < 0.01 and np.ptp(periods[:2]) > 0.03


def test_known_planets_get_amplitude_or_upper_limit():
    known = {
        "b": {"period": (5.2, 1e-4), "t_conj": (58_003, 0.01), "circular": True},
        "c": {"period": 12.9, "t_conj": 58_001, "circular": True},
        "d": {"period": 31.0, "t_conj": 58_003 + 15.5, "circular": True},
    }
    detection = ps.detect(make_quiet_star(50, [(5.2, 4, 0), (31, 5, 0)]), known=known, **QUICK)
    b, c, d = detection.planets.itertuples()
    assert (b.known, np.isnan(b.K_upper)) == ("b", True) and abs(b.K - 4) < 3 * b.K_sd < 1
    assert 0.1 < c.K_upper < 1 and c.flags == "mass not detected"
    assert pytest.approx(-5, abs=1) == d.K
    (diagnostic,) = get_diagnostics(detection, ps.Code.NEGATIVE_AMPLITUDE)
    assert diagnostic.values["planet"] == "d"


@pytest.mark.parametrize("noise", ["diag", "bin", "celerite", "leaf", "s+leaf", "numbers"])
def test_alternative_noise_models_recover_planet(noise):
    term = terms.Error(1.0) + terms.Matern32(sigma=0.3, rho=5)
    table, expected_planets = make_quiet_star(30, [(11.0, 6, 0.1)], span=150), [(11.0, 6, 0.1)]
    assert_planets(
        ps.detect(table, noise=term if noise == "numbers" else noise, **QUICK), expected_planets
    )


def test_result_is_independent_of_core_count():
    table = make_quiet_star(15, [(11.0, 3, 0)], span=60)
    one, three = (ps.detect(table, **QUICK | {"cores": cores}) for cores in (1, 3))
    pd.testing.assert_frame_equal(one.signals, three.signals, check_exact=True)
    assert not ps.detect(table, **QUICK | {"random_seed": 2}).count.equals(one.count)


def test_eight_observations_yield_no_planet():
    detection = ps.detect(make_quiet_star(8), **QUICK)
    assert detection.planets.empty and detection.diagnostics[0].code == ps.Code.NO_INDICATORS
    assert len(detection.plot()) == len(detection.plot_limits()) == 1
    plt.close("all")


def test_twenty_instruments_recover_planet():
    assert_planets(ps.detect(make_quiet_star(100, [(9.4, 5, 0)], 20), **QUICK), [(9.4, 5, 0)])


def test_ten_planets_are_recovered():
    expected_planets = [(2.3 * 1.63**k, 10, 0.0) for k in range(10)]
    detection = ps.detect(
        make_quiet_star(160, expected_planets, span=600), noise="diag", max_planets=11, **QUICK
    )
    assert_planets(detection, expected_planets)


def test_eccentric_orbit_is_recovered_despite_outlier():
    table = make_quiet_star(60, [(111.4, 50, 0.85)], span=1000)
    table.loc[7, "rv"] += 150
    detection = ps.detect(table, **QUICK | {"effort": 1})
    assert detection.planets["period"].tolist() == [pytest.approx(111.4, abs=0.3)]
    assert detection.outliers.index.tolist() == [7]


def test_indicators_are_merged_by_instrument_and_masked():
    rng, first = np.random.default_rng(0), np.arange(60) % 2 == 0
    table = make_quiet_star(60, instruments=2).assign(
        logRHK=np.where(first, rng.normal(-4.9, 0.02, 60), np.nan),
        S_index=np.where(first, -999, rng.normal(0.2, 0.01, 60)),
        CRX=rng.normal(0, 5, 60),
        e_CRX=np.where(np.arange(60) == 4, 30, 3.0),
        airmass=rng.uniform(1, 2, 60),
    )
    table.loc[9, "CRX"] = 1e4
    data = ps.read_rv(table)
    calcium, crx = find_indicators(data, "auto")
    assert (calcium.name, crx.name) == ("logRHK, S_index", "CRX")
    assert [calcium.values[mask].std() for mask in (first, ~first)] == pytest.approx([1, 1])
    assert np.flatnonzero(crx.faulty) == [9] and np.isnan(crx.values[9]) and crx.errors[4] == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(noise="red"), "noise must be one of stellar"),
        (dict(indicators=["FWHM"]), "'FWHM', which is not a column"),
        (dict(known={"b": {"t_conj": 1}}), "needs a period"),
        (dict(known={"b": {"period": 3, "K": 1}}), "has 'K'"),
        (dict(known={"b": {"period": 3, "t_conj": 2458003}}), "data's time scale"),
        (dict(known={"b": {"period": 3, "inclination": 1.5}}), "in degrees"),
        (dict(known={"b": {"period": 3}}, max_planets=0), "max_planets must be"),
        (dict(known={"b/c": {"period": 3}}), "no / or :"),
        (dict(threshold=2), "threshold must be"),
        (dict(trend=3), "trend must be"),
        (dict(min_period=1e4), "min_period"),
        (dict(min_period=1e-6), "frequencies"),
        (dict(noise=terms.Exponential(sigma=1, tau=np.inf)), "not positive definite"),
    ],
)
def test_invalid_arguments_raise(options, message):
    with pytest.raises(ValueError, match=message):
        ps.detect(make_quiet_star(20), **options)


def test_too_few_nights_raise():
    with pytest.raises(ValueError, match="4 nights cannot tell"):
        ps.detect(make_quiet_star(4))


def test_sigint_interrupts_batch(monkeypatch):
    """The batch would take minutes."""
    monkeypatch.setattr(sampler, "WARM_UP_SWEEPS", (200_000,))
    call, running = binding.call_routine, threading.Event()

    def call_and_interrupt(routine, arrays):
        if routine == "detect_sample" and not running.is_set():
            running.set()
            threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        call(routine, arrays)

    monkeypatch.setattr(binding, "call_routine", call_and_interrupt)
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        start = time.process_time()
        with pytest.raises(KeyboardInterrupt):
            ps.detect(make_quiet_star(50), **QUICK)
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    assert time.process_time() - start < 20


def test_detect_command_prints_summary(tmp_path, capsys):
    make_quiet_star(30, [(11.0, 6, 0)], span=150).to_csv(path := tmp_path / "star.csv", index=False)
    known = "b:period=3.3+-1e-4,t_conj=58001±0.01,circular"
    options = f"--seed 1 --effort 0.01 --indicators none --keep-outliers --known {known}"
    assert main(["detect", str(path), *options.split()]) == 0
    out = capsys.readouterr().out
    assert "2 planets" in out and "known as b; mass not detected" in out and "Seed 1." in out
    assert main(["detect", str(path), "--known", "b:3.3"]) == 2
