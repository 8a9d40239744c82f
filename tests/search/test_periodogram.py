import dense
import numpy as np
import pytensor.tensor as pt
import pytest
from catalogue import CASES, ERROR, INSTRUMENT, N, R, T
from scipy.special import gamma
from support import observing_run

import pymc_spleaf as ps
from pymc_spleaf import terms

BASES = {
    "offset": np.ones((N, 1)),
    "none": np.empty((N, 0)),
    "instruments and trend": np.column_stack([np.eye(3)[INSTRUMENT], T]),
}


def compute_dense_power(t, y, C, basis, periods):
    whiten = np.linalg.inv(np.linalg.cholesky(C))

    def compute_chi_square(*columns):
        X = whiten @ np.column_stack([basis, *columns])
        return np.sum((whiten @ y - X @ np.linalg.lstsq(X, whiten @ y, rcond=1e-9)[0]) ** 2)

    phases = 2 * np.pi * np.outer(1 / periods, t)
    return np.array(
        [1 - compute_chi_square(np.cos(x), np.sin(x)) / compute_chi_square() for x in phases]
    )


def compute_dense_fap(t, C, regressors, min_period, Z):
    nu = 2 * np.pi / min_period
    G = np.linalg.inv(C) * np.sinc(nu * dense.compute_lags(t) / np.pi)
    centred = t - (G @ t).sum() / G.sum()
    W = nu * np.sqrt(4 * np.pi * centred @ G @ centred / G.sum()) / (2 * np.pi)
    N_H = len(t) - regressors
    single = (1 - Z) ** ((N_H - 2) / 2)
    crossings = gamma(N_H / 2) / gamma((N_H - 1) / 2) * W * np.sqrt(Z) * (1 - Z) ** ((N_H - 3) / 2)
    return single - (1 - single) * np.expm1(-crossings)


@pytest.mark.parametrize("basis", BASES.values(), ids=BASES)
@pytest.mark.parametrize("name", ["Jitter", "Calibration", "Rotation", "sum", "sum with Leaf"])
def test_power_and_fap_match_dense(name, basis, isa):
    case = CASES[name]
    noise, C = case.build_noise(case.parameters), case.build_matrix(case.parameters)
    result = ps.periodogram(T, R, noise, min_period=0.45, basis=basis)
    periods = result.period[::23]
    np.testing.assert_allclose(
        result.power[::23], compute_dense_power(T, R, C, basis, periods), atol=1e-10
    )
    uneven = np.sort(periods)[np.arange(len(periods)) % 3 > 0]
    uneven_result = ps.periodogram(T, R, noise, periods=uneven, basis=basis)
    np.testing.assert_allclose(
        uneven_result.power, compute_dense_power(T, R, C, basis, uneven), atol=1e-10
    )
    Z = np.array([0, 0.3, 0.5, 0.9, 1])
    np.testing.assert_allclose(
        result.fap(Z), compute_dense_fap(T, C, basis.shape[1], 0.45, Z), rtol=1e-4
    )


def test_signal_is_found_with_raw_bjd_and_large_offset():
    y = 23_000 + 0.3 * R + 4 * np.sin(2 * np.pi * T / 7.3)
    result = ps.periodogram(T + 2_458_000, y, terms.Error(ERROR), min_period=1.5)
    assert result.best_period == pytest.approx(7.3, rel=0.01)
    expected = ps.periodogram(T, y - 23_000, terms.Error(ERROR), periods=result.period)
    np.testing.assert_allclose(result.power, expected.power, atol=1e-8)


def test_even_sampling_and_collinear_basis_match_dense():
    t, periods = np.arange(float(N)), np.array([1.0, 2.0, 0.5, 3.0])
    result = ps.periodogram(t, R, terms.Error(ERROR), periods=periods, basis=np.ones((N, 2)))
    expected = compute_dense_power(t, R, np.diag(ERROR**2), np.ones((N, 1)), periods)
    np.testing.assert_allclose(result.power, expected, atol=1e-10)


@pytest.mark.slow
def test_false_alarm_rate_is_calibrated():
    rng = np.random.default_rng(5)
    t, night, error = observing_run(rng, 90, span=200)
    C = (
        np.diag(error**2)
        + dense.build_calibration_matrix(1.5, night)
        + dense.evaluate_exponential(dense.compute_lags(t), 1, 10)
    )
    series = rng.multivariate_normal(np.zeros(len(t)), C, 2000)
    true = terms.Error(error) + terms.Calibration(1.5, night) + terms.Exponential(sigma=1, tau=10)

    def compute_false_alarm_rate(noise):
        peaks = [ps.periodogram(t, y, noise, min_period=2).power.max() for y in series]
        return np.mean(ps.periodogram(t, series[0], noise, min_period=2).fap(peaks) < 0.05)

    assert 0.02 < compute_false_alarm_rate(true) < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 2000)
    assert compute_false_alarm_rate(terms.Error(error) + terms.Jitter(1.8)) > 0.5


def test_power_and_fap_match_kepmodel(hd136352):
    t, rv, error = hd136352
    noise = (
        terms.Error(error)
        + terms.Jitter(0.39**0.5)
        + terms.Calibration(0.78**0.5, ps.nights(t))
        + terms.Quasiperiodic(sigma=0.7**0.5, period=1, tau=10)
        + terms.Quasiperiodic(sigma=0.5, period=365.25, tau=np.inf)
    )
    assert ps.Covariance(t, noise).logp(rv).eval() == pytest.approx(-1383.58174062232, rel=1e-12)
    result = ps.periodogram(t, rv, noise, min_period=0.45, periods=[27.58, 11.58, 107.6])
    np.testing.assert_allclose(
        result.power, [0.27199248, 0.12166658, 0.06124179], rtol=0, atol=1e-8
    )
    np.testing.assert_allclose(
        result.fap(result.power), [7.3397e-40, 4.1255e-14, 4.5166e-5], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(min_period=None), "Give min_period"),
        (dict(min_period=0), "min_period must be positive"),
        (dict(min_period=1e-9), "limit"),
        (dict(min_period=1e-4, t=np.linspace(0, 900, len(T))), "limit is 10,000,000"),
        (dict(max_period=0.5), "must be below max_period"),
        (dict(periods=[0.5]), "below min_period"),
        (dict(y=np.full(N, 3.0)), "fits y exactly"),
        (dict(y=R[1:]), "y has 44 rows"),
        (dict(basis=np.ones((3, N))), "basis must have shape"),
        (dict(basis=np.eye(N)[:, 2:]), "too few"),
        (dict(t=np.ones(N)), "only one time"),
        (dict(noise=terms.Jitter(0)), "not positive definite"),
        (dict(noise=terms.Jitter(pt.dscalar())), "all numbers"),
    ],
)
def test_invalid_arguments_raise(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ps.periodogram(**dict(t=T, y=R, noise=terms.Error(ERROR), min_period=1) | changes)
