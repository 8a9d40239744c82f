import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy.stats import multivariate_normal
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf import search, terms
from pymc_spleaf._base.periods import get_period_flags
from pymc_spleaf.inference.search.maximum import Maximiser, Solution
from pymc_spleaf.inference.search.outliers import find_outliers
from pymc_spleaf.observations.rv.presets import build_delisle2020_spec
from pymc_spleaf.posterior.graph import PYTHON

NAMES = ("Keck/HIRES", "15", "=É$x$")
ORBIT = dict(period=11.58, K=6.0, ecc=0.2, omega=1.0, t_conj=55200.0)


def compute_orbit_rv(t, **elements):
    return ps.keplerian(t, **elements).eval(mode=PYTHON)


def simulate_table(*orbits, seed=0, slope=0.0):
    """Shuffled rows of two instruments, with jitter 0.7 and calibration 1.2, and one of a third."""
    rng = np.random.default_rng(seed)
    days = rng.choice(500, 70, replace=False)
    night = rng.permutation(np.repeat(np.arange(70), 2))
    t = 55000.5 + days[night] + rng.uniform(0, 0.35, night.size)
    index = (night % 3 == 0).astype(int)
    index[-1] = 2
    rv_err = rng.uniform(0.5, 0.9, t.size)
    rv = rng.normal(0, np.hypot(rv_err, 0.7)) + rng.normal(0, 1.2, 70)[night]
    rv += np.array([3.0, -40.0, 9.0])[index] + slope * (t - t.mean())
    rv += sum(compute_orbit_rv(t, **orbit) for orbit in orbits)
    return pd.DataFrame(dict(rjd=t, rv=rv, rv_err=rv_err, instrument=np.array(NAMES)[index]))


def compute_dense_log_likelihood(search_result):
    """From the reported numbers alone, by the paper's equations."""
    data, values = search_result.data, search_result.parameters

    def get_per_observation(name):
        return np.array([values.get(f"{name}[{label}]", 0) for label in data.instrument])

    mean = get_per_observation("offset") + values.get("trend", 0) * (data.t - data.t.mean())
    for _, planet in search_result.planets.iterrows():
        mean += compute_orbit_rv(data.t, **planet[list(ORBIT)])
    lag = abs(data.t[:, None] - data.t)
    C = np.diag(data.rv_err**2 + get_per_observation("jitter") ** 2)
    C += values.get("daily", 0) ** 2 * np.exp(-lag / 10) * np.cos(2 * np.pi * lag)
    C += values.get("yearly", 0) ** 2 * np.cos(2 * np.pi * lag / 365.25)
    if values.index.str.startswith("calibration").any():
        shared = np.hypot(get_per_observation("calibration"), data.cal_err)
        C += np.outer(shared, shared) * (data.night[:, None] == data.night)
        C -= np.diag(data.cal_err**2)
    return multivariate_normal(mean, C).logpdf(data.rv)


@pytest.fixture(scope="module")
def frame():
    return simulate_table(ORBIT, dict(period=4.3, K=2.5, t_conj=55100.0))


@pytest.fixture(scope="module")
def search_result(frame):
    return search(frame)


def test_search_recovers_planets_and_noise(search_result):
    assert list(search_result.planets.index) == ["b", "c"]
    np.testing.assert_allclose(search_result.planets["period"], [4.3, 11.58], atol=0.015)
    np.testing.assert_allclose(search_result.planets["K"], [2.5, 6.0], atol=0.7)
    assert search_result.parameters["calibration[Keck/HIRES]"] == pytest.approx(1.2, abs=0.45)
    assert search_result.parameters["offset[15]"] == pytest.approx(-40, abs=1)
    assert [label for label in search_result.parameters.index if NAMES[2] in label] == [
        "offset[=É$x$]"
    ]
    assert (search_result.planets["fap"] < 1e-3).all() and search_result.residual_peak.fap > 1e-3
    assert len(search_result.periodograms) == 3 and not search_result.warnings


def test_pure_noise_yields_no_planet():
    empty = search(simulate_table())
    assert empty.planets.empty and "No planets" in str(empty)


def test_instrument_shift_changes_only_its_offset(frame, search_result):
    shifted = search(frame.assign(rv=frame["rv"] + 23e3 * (frame["instrument"] == "15")))
    change = shifted.parameters - search_result.parameters
    np.testing.assert_allclose(change, 23e3 * (change.index == "offset[15]"), atol=1e-3)
    np.testing.assert_allclose(
        shifted.planets[list(ORBIT)], search_result.planets[list(ORBIT)], atol=1e-3
    )


@pytest.mark.parametrize("noise", ["diag", "bin", "celerite", "leaf", "s+leaf"])
def test_reported_parameters_reproduce_likelihood(noise):
    frame = simulate_table(ORBIT, slope=0.02).assign(cal_err=np.linspace(0, 0.45, 140))
    result = search(frame, noise=noise, trend=True, periods=[11.6], max_planets=1)
    assert result.log_likelihood == pytest.approx(compute_dense_log_likelihood(result), abs=1e-6)
    assert result.parameters["trend"] == pytest.approx(0.02, abs=0.004)
    assert len(result.data) == (71 if noise == "bin" else 140)


def test_binning_preserves_calibration_error():
    frame = simulate_table().assign(rv_err=0.5, cal_err=0.4)
    errors = search(frame, noise="bin", max_planets=0).data.rv_err
    assert np.median(errors) == pytest.approx(np.sqrt(0.3**2 / 2 + 0.4**2))


def test_gradient_matches_finite_differences(frame):
    maximiser = Maximiser(
        build_delisle2020_spec(ps.read_rv(frame.assign(cal_err=0.2)), "s+leaf", 1, paired=False),
        2000,
    )
    rng = np.random.default_rng(1)
    orbits = np.array([[0.6, 2, -3, 0.4, -0.7], [42, -1, 2, 0.01, 0.02]])
    point = Solution(rng.normal(size=4), rng.normal(size=maximiser.noise.start.size), orbits)
    x, steps = point.to_vector(), 1e-6 * np.eye(point.to_vector().size)
    values = [
        [maximiser.compute_logp_and_gradient(point.replace_vector(x + s * h))[0] for h in steps]
        for s in (1, -1)
    ]
    np.testing.assert_allclose(
        maximiser.compute_logp_and_gradient(point)[1],
        np.subtract(*values) / 2e-6,
        rtol=1e-5,
        atol=1e-5,
    )


def test_compilation_count_is_independent_of_planet_count(frame, monkeypatch):
    calls, function = [], pytensor.function
    monkeypatch.setattr(pytensor, "function", lambda *a, **k: calls.append(1) or function(*a, **k))
    search(frame, noise="diag", max_planets=0)
    baseline_count = len(calls)
    assert len(search(frame, noise="diag", max_planets=2).planets) == 2
    assert len(calls) == 2 * baseline_count > 0


def test_high_eccentricity_is_recovered():
    orbit = dict(period=61.0, K=40.0, ecc=0.85, omega=2.5, t_conj=55200.0)
    planet = search(simulate_table(orbit), periods=61, max_planets=1).planets.loc["b"]
    assert planet["ecc"] == pytest.approx(0.85, abs=0.03)
    assert planet["period"] == pytest.approx(61, abs=0.05)


def test_custom_noise_matches_named_model(frame):
    def declare_custom_noise(data):
        variance = pm.Uniform("variance", 0, 50, dims="instrument")
        return terms.Error(data.rv_err) + terms.Jitter(variance[data.instrument_index] ** 0.5)

    frame = frame[frame["instrument"] != NAMES[2]]
    custom, named = (
        search(frame, noise=noise, max_planets=1) for noise in (declare_custom_noise, "diag")
    )
    assert custom.log_likelihood == pytest.approx(named.log_likelihood, abs=1e-3)
    assert custom.parameters["variance[15]"] == pytest.approx(
        named.parameters["jitter[15]"] ** 2, rel=1e-2
    )
    fixed = search(frame, noise=named.noise, max_planets=1)
    assert fixed.log_likelihood == pytest.approx(named.log_likelihood, abs=1e-3)
    (diagnostic,) = get_diagnostics(named, ps.Code.RESIDUAL_SIGNAL)
    assert 4.3 <= diagnostic.values["period"] < 4.4


def test_annual_signal_is_fitted_and_flagged():
    result = search(simulate_table(dict(period=365.25, K=30.0, t_conj=55000.0)), min_period=2)
    assert list(result.planets["flags"]) == ["near a year"]
    assert result.diagnostics[0].code == ps.Code.FLAGGED_SIGNAL
    assert result.diagnostics[0].values["flags"] == "near a year"


def test_competing_alias_is_flagged():
    rng = np.random.default_rng(2)
    t = 55000 + rng.choice(200, 60, replace=False) + rng.normal(0, 0.002, 60)
    rv = 5 * np.sin(2 * np.pi * t / 7.3) + rng.normal(size=60)
    result = search(pd.DataFrame(dict(rjd=t, rv=rv, rv_err=1.0)), max_planets=1)
    assert "d fits" in result.planets.at["b", "flags"]
    assert not result.parameters.index.str.startswith("calibration").any()


@pytest.mark.parametrize(
    ("period", "flags"),
    [
        (0.99727, ["near a sidereal day"]),
        (1.0, ["near a sidereal day"]),
        (0.498, ["near 1/2 of a sidereal day"]),
        (0.3324, ["near 1/3 of a sidereal day"]),
        (360, ["near a year"]),
        (183, ["near half a year"]),
        (1 / (1.0027379 - 1 / 27.58), ["daily alias of 27.58 d"]),
        (1 / (1 / 27.58 + 1 / 365.25), ["yearly alias of 27.58 d"]),
        (13.79, ["harmonic of 27.58 d"]),
        (27.6, ["unresolved from 27.58 d"]),
        (5000, ["longer than the data"]),
        (11.58, []),
        (1.008035, []),
        (420, []),
    ],
)
def test_period_flags_match_expected(period, flags):
    assert [flag.message for flag in get_period_flags(period, 3400, [27.58])] == flags


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(noise="red"), "noise must be one of"),
        (dict(periods=[3, -1]), "periods must be positive"),
        (dict(periods=[3, 3]), "twice"),
        (dict(periods=[3, 4], max_planets=1), "max_planets"),
        (dict(max_fap=5), "max_fap"),
        (dict(min_period=5000), "twice the time span"),
        (dict(trend=3), "trend"),
        (dict(noise=terms.Jitter(0.0)), "not positive definite"),
        (dict(noise=terms.Jitter(pm.HalfNormal.dist())), "from outside"),
    ],
)
def test_invalid_arguments_raise(frame, options, message):
    with pytest.raises(ValueError, match=message):
        search(frame, **options)


def test_invalid_data_raise(frame):
    with pytest.raises(ValueError, match="too few"):
        search(frame[:6], periods=[11.58])
    with pytest.raises(ValueError, match="cal_err=False"):
        search(frame.assign(cal_err=0.8))


@pytest.mark.parametrize(
    ("noise", "references"),
    [
        ("diag", (-1297.62, -1201.40)),
        ("bin", (-442.83, -404.02)),
        ("celerite", (-1039.35, -1027.26)),
        ("leaf", (-1056.01, -1016.67)),
        ("s+leaf", (-1026.69, -1008.03)),
    ],
)
@pytest.mark.slow
def test_hd136352_reaches_kepmodel_maxima(real_data, noise, references):
    data = ps.read_rv(real_data / "HD136352_HARPS_TERRA.dat")
    for count, reference in zip((2, 3), references, strict=True):
        periods = [11.5824, 27.5821, 107.6][:count]
        result = search(data, noise=noise, periods=periods, max_planets=count, min_period=10)
        assert result.log_likelihood >= reference - 0.1


@pytest.mark.slow
def test_hd136352_has_three_planets_under_leaf(real_data):
    result = search(real_data / "HD136352_HARPS_TERRA.dat")
    np.testing.assert_allclose(result.planets["period"], [11.5824, 27.5821, 107.6], rtol=2e-3)
    assert result.residual_peak.flags == "near 1/2 of a sidereal day"


@pytest.mark.slow
def test_pi_men_b_elements_are_recovered(real_data):
    data = ps.read_rv(real_data / "39091_RVBank_HARPS.csv", split=2457170)
    planet = search(data, max_planets=1).planets.loc["b"]
    np.testing.assert_allclose(
        planet[["period", "K", "ecc"]].tolist(), [2093, 196, 0.64], rtol=0.03
    )


def make_single_instrument_table(count, signal=np.zeros_like, seed=0):
    rng = np.random.default_rng(seed)
    t = 55000 + np.sort(rng.uniform(0, 300, count))
    return pd.DataFrame(dict(rjd=t, rv=signal(t - t.mean()) + rng.normal(size=count), rv_err=1.0))


@pytest.mark.filterwarnings("ignore:.*a binary star")
def test_period_at_limit_is_flagged():
    table = make_single_instrument_table(60, lambda t: t**2)
    limit = 4 * np.ptp(table["rjd"])
    result = search(table, noise="diag", min_period=5, max_planets=1)
    assert result.planets.at["b", "period"] == pytest.approx(limit, rel=0.01)
    (diagnostic,) = get_diagnostics(result, ps.Code.FLAGGED_SIGNAL)
    assert f"period at the limit of {limit:.6g} d, so not a best fit" in diagnostic.values["flags"]
    assert "\nb >" in str(result)


def test_too_few_observations_warn():
    result = search(make_single_instrument_table(7, lambda t: 50 * np.sin(t)), min_period=5)
    (diagnostic,) = get_diagnostics(result, ps.Code.TOO_FEW_OBSERVATIONS)
    assert diagnostic.values["observation_count"] == 7 and "takes 8" in diagnostic.message
    text = str(result)
    assert diagnostic.message in text
    assert "No planets" not in text and "ps.detect" in text


@pytest.mark.filterwarnings("ignore:.*possible outliers")
@pytest.mark.parametrize(("noise", "location"), [("leaf", "line 12 (+"), ("bin", "t = 55")])
def test_outliers_are_reported_by_location(tmp_path, noise, location):
    table = simulate_table()
    table.loc[[10, 50], "rv"] += [150, -40]
    table.to_csv(tmp_path / "star.csv", index=False)
    result = search(tmp_path / "star.csv", noise=noise, max_planets=0, min_period=5)
    (diagnostic,) = get_diagnostics(result, ps.Code.OUTLIERS)
    assert len(diagnostic.values["rows"]) == 2 and f": {location}" in diagnostic.message
    assert ("line 52 (-" in diagnostic.message) == (noise == "leaf")


@pytest.mark.parametrize("count", [8, 15, 60, 1000])
def test_gaussian_noise_rarely_yields_outliers(count):
    data, rng = ps.read_rv(make_single_instrument_table(count)), np.random.default_rng(1)
    noise = terms.Error(data.rv_err) + terms.Jitter(10.0)
    alarms = [find_outliers(data, rng.normal(0, 10, count), noise).size > 0 for _ in range(200)]
    assert np.mean(alarms) <= 0.02
