"""Covariance.predict and related methods, against the dense formulas."""

import dense
import numpy as np
import pymc as pm
import pytest
from catalogue import (
    CASES,
    COLS,
    ERROR,
    EXPOSURE,
    INSTRUMENT,
    INTERLEAVED,
    KERNELS,
    LAG,
    ROWS,
    SERIES,
    N,
    R,
    T,
)
from support import PYTHON, evaluate

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.distributions.prediction import View

T_NEW = np.r_[np.random.default_rng(1).uniform(-10, 70, 40), T[:5], T[2], -1e5, 1e7]
SIGMA = np.array([0.5, 1.0, 1.5])[INSTRUMENT]


@pytest.fixture(params=["no Leaf", "Leaf"])
def background_noise(request):
    noise = terms.Error(ERROR) + terms.Jitter(0.3, name="jitter")
    noise += terms.Calibration(SIGMA, INTERLEAVED, name="nights")
    C = np.diag(ERROR**2 + 0.09) + dense.build_calibration_matrix(SIGMA, INTERLEAVED)
    if request.param == "Leaf":
        return noise + terms.Leaf(ROWS, COLS, 0.03), C + dense.build_leaf_matrix(
            N, ROWS, COLS, 0.03
        )
    return noise, C


def assert_moments(actual, C, cross, prior):
    mean, covariance = dense.compute_conditional(C, cross, prior, R)
    np.testing.assert_allclose(
        evaluate(list(actual)), [mean, np.diag(covariance)], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("name", KERNELS)
def test_prediction_matches_dense(name, background_noise):
    (kernel, formula, p), (noise, C) = KERNELS[name], background_noise
    actual = ps.Covariance(T, noise + kernel(**p)).predict(R, T_NEW)
    cross, prior = (
        formula(dense.compute_lags(T_NEW, T), **p),
        formula(dense.compute_lags(T_NEW), **p),
    )
    assert_moments(actual, C + formula(LAG, **p), cross, prior)


def assert_prediction(covariance, C, cross, prior, new=T_NEW, **view):
    """The mean, the variance and the full covariance."""
    mean, variance = covariance.predict(R, new, **view)
    actual = evaluate([mean, variance, covariance.predict(R, new, full_cov=True, **view)[1]])
    mean, full = dense.compute_conditional(C, cross, prior, R)
    for result, expected in zip(actual, [mean, np.diag(full), full], strict=True):
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-9)


T_NEW_SHORT = np.r_[T_NEW[:5], T[:5], T[2], T[:3] + 0.01, -30]
ZEROS, ONES = np.zeros(len(T_NEW_SHORT)), np.ones(len(T_NEW_SHORT))


@pytest.mark.parametrize("name", KERNELS)
def test_full_covariance_and_derivative_match_dense(name):
    _, formula, p = KERNELS[name]
    covariance, C = ps.Covariance(T, CASES[name].build_noise(p)), CASES[name].build_matrix(p)
    assert_prediction(
        covariance,
        C,
        *(formula(dense.compute_lags(T_NEW_SHORT, t), **p) for t in (T, T_NEW_SHORT)),
        T_NEW_SHORT,
    )
    if any(rough in name for rough in ("Exponential", "Quasiperiodic", "Celerite")):
        with pytest.raises(ValueError, match="derivative=True needs a kernel whose process has"):
            covariance.predict(R, T_NEW_SHORT, derivative=True)
        return
    new, old = (T_NEW_SHORT, ZEROS, ONES), (T, np.ones(N), np.zeros(N))
    blocks = [
        dense.build_multiseries_matrix(lambda x: formula(x, **p), 0.5, new, side)
        for side in (old, new)
    ]
    assert_prediction(covariance, C, *blocks, T_NEW_SHORT, derivative=True)


def test_multiseries_derivative_ignores_nondifferentiable_term(background_noise):
    noise, C = background_noise
    noise += terms.MultiSeries(terms.Matern52(sigma=1, rho=4), SIGMA, SIGMA - 1, name="star")
    covariance = ps.Covariance(T, noise + terms.Exponential(sigma=1, tau=3))
    old, new = (T, SIGMA, SIGMA - 1), (T_NEW_SHORT, ZEROS, np.sin(T_NEW_SHORT))
    data_covariance, cross, prior = (
        dense.build_multiseries_matrix(lambda lag: dense.evaluate_matern52(lag, 1, 4), 0.5, *sides)
        for sides in ((old, old), (new, old), (new, new))
    )
    C = C + data_covariance + dense.evaluate_exponential(LAG, 1, 3)
    view = dict(term="star", alpha=np.sin(T_NEW_SHORT), derivative=True)
    assert_prediction(covariance, C, cross, prior, T_NEW_SHORT, **view)
    with pytest.raises(ValueError, match="G″"):
        covariance.predict(R, T_NEW_SHORT, beta=1, **view)


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize("rho", [3, 0.15])
def test_averaged_kernel_predicts_with_zero_exposure(rho, derivative, background_noise):
    noise, C = background_noise
    noise += terms.Averaged(terms.Matern32(sigma=1, rho=rho), EXPOSURE)
    rate, old, new = np.sqrt(3) / rho, (T, EXPOSURE), (T_NEW_SHORT, ZEROS)
    k = [
        lambda x: (1 + rate * abs(x)) * np.exp(-rate * abs(x)),
        lambda x: -(rate**2) * x * np.exp(-rate * abs(x)),
        lambda x: rate**2 * (1 - rate * abs(x)) * np.exp(-rate * abs(x)),
    ]
    data_covariance, cross, prior = (
        dense.average_over_exposures(k[order * derivative], *sides, [-1, 0, 1])
        for order, sides in enumerate([(old, old), (new, old), (new, new)])
    )
    assert_prediction(
        ps.Covariance(T, noise),
        C + data_covariance,
        cross,
        prior,
        T_NEW_SHORT,
        derivative=derivative,
    )


@pytest.mark.parametrize("series", [None, 1, np.arange(len(T_NEW_SHORT)) % 2])
def test_spots_prediction_matches_dense_per_series(series):
    case = CASES["Spots spread"]
    p, new = case.parameters, (T_NEW_SHORT, (0 if series is None else series) + ZEROS.astype(int))
    z, u = dense.compute_spots_amplitudes(p, mirrored=True, harmonics=2, latitudes=12)
    blocks = [
        dense.evaluate_matern32(dense.compute_lags(T_NEW_SHORT, t), 1, 30)
        * dense.build_multifourier_matrix(21, z, new, (t, s))
        + np.outer(u[new[1]], u[s])
        * dense.evaluate_exponential(dense.compute_lags(T_NEW_SHORT, t), 1, 90)
        for t, s in ((T, SERIES), new)
    ]
    assert_prediction(
        ps.Covariance(T, case.build_noise(p)),
        case.build_matrix(p),
        *blocks,
        T_NEW_SHORT,
        series=series,
    )


def test_multifourier_derivative_matches_dense(background_noise):
    """With the product rule, and a signal so large that time is also run backwards."""
    (noise, C), p = background_noise, CASES["MultiFourier"].parameters
    z = 10 * (p["alpha"] + 1j * p["beta"] * (np.arange(3) > 0)[:, None, None])
    decay = terms.Matern52(sigma=1, rho=40)
    noise += terms.MultiFourier(
        period=21, alpha=z.real, beta=z.imag, series=INSTRUMENT, decay=decay
    )
    old, new = (T, INSTRUMENT), (T_NEW_SHORT, np.full(len(T_NEW_SHORT), 2))

    def compute_derivative_blocks(left, right):
        rates = 2j * np.pi / 21 * np.arange(3)
        lag = left[0][:, None] - right[0]
        waves = [z[h, left[1]] @ z[h, right[1]].conj().T * np.exp(rates[h] * lag) for h in range(3)]
        f, df, ddf = (np.tensordot(rates**order, waves, 1).real for order in range(3))
        k, dk, ddk = dense.compute_kernel_derivatives(
            lambda x: dense.evaluate_matern52(x, 1, 40), abs(lag), 5
        )
        dk = dk * np.sign(lag)
        return k * f, dk * f + k * df, -(ddk * f + 2 * dk * df + k * ddf)

    data_covariance, cross, prior = (
        compute_derivative_blocks(*sides)[k]
        for k, sides in enumerate([(old, old), (new, old), (new, new)])
    )
    covariance = ps.Covariance(T, noise)
    assert_prediction(
        covariance, C + data_covariance, cross, prior, T_NEW_SHORT, series=2, derivative=True
    )
    with pytest.raises(ValueError, match="series must be a whole number from 0 to 2"):
        covariance.predict(R, T_NEW_SHORT, series=3)


def test_averaged_derivative_draws_match_covariance():
    """A draw is linear in its normals, so unit vectors give its covariance exactly."""
    kernel = terms.Matern52(sigma=2, rho=1) + terms.SHO(sigma=1, period=0.5, Q=2)
    covariance = ps.Covariance(T, terms.Error(ERROR) + terms.Averaged(kernel, EXPOSURE))
    prediction = covariance._make_prediction(T[:6] + 0.01, None, View(derivative=True))
    root = np.array([prediction.draw(0 * R, unit) for unit in np.eye(N + 6)])
    np.testing.assert_allclose(root.T @ root, prediction.compute_covariance(), atol=1e-6)
    curve = covariance.conditional_draw(R, T[:6] + 0.01, derivative=True)
    deviation = pm.draw(curve, random_seed=1, mode=PYTHON) - prediction.compute_moments(R)[0]
    assert 0.5 < deviation @ np.linalg.solve(root.T @ root, deviation) < 25


def test_named_term_predictions_sum_to_total(background_noise, isa):
    noise, C = background_noise
    noise += terms.Matern52(sigma=1, rho=9, name="slow")
    noise += (terms.SHO(sigma=2, period=3, Q=2) + terms.Exponential(sigma=1, tau=1)).named("fast")
    covariance = ps.Covariance(T, noise)
    C = (
        C
        + dense.evaluate_matern52(LAG, 1, 9)
        + dense.evaluate_sho(LAG, 2, 3, 2)
        + dense.evaluate_exponential(LAG, 1, 1)
    )
    cross, prior = (
        dense.evaluate_matern52(dense.compute_lags(T_NEW, T), 1, 9),
        dense.evaluate_matern52(dense.compute_lags(T_NEW), 1, 9),
    )
    assert_moments(covariance.predict(R, T_NEW, "slow"), C, cross, prior)
    slow, fast, both = evaluate(
        [covariance.predict(R, T_NEW, k)[0] for k in ("slow", "fast", None)]
    )
    np.testing.assert_allclose(slow + fast, both, atol=1e-12)


@pytest.mark.parametrize("data_beta", [None, SIGMA - 1])
@pytest.mark.parametrize(("alpha", "beta"), [(None, None), (0, 1), (np.sin(T_NEW), -0.5)])
def test_multiseries_prediction_matches_dense(background_noise, data_beta, alpha, beta):
    noise, C = background_noise
    star = terms.MultiSeries(terms.Matern52(sigma=1, rho=4), SIGMA, data_beta)
    old = (T, SIGMA, np.zeros(N) if data_beta is None else data_beta)
    new = np.broadcast_arrays(T_NEW, 1 if alpha is None else alpha, beta or 0)
    blocks = [
        dense.build_multiseries_matrix(lambda lag: dense.evaluate_matern52(lag, 1, 4), 0.5, *sides)
        for sides in ((old, old), (new, old), (new, new))
    ]
    actual = ps.Covariance(T, noise + star).predict(R, T_NEW, alpha=alpha, beta=beta)
    assert_moments(actual, C + blocks[0], *blocks[1:])


def test_calibration_offsets_match_dense(background_noise):
    noise, C = background_noise
    covariance = ps.Covariance(T, noise + terms.Matern32(sigma=1, rho=4))
    shared = dense.build_calibration_matrix(SIGMA, INTERLEAVED)
    assert_moments(
        covariance.calibration_offsets(R), C + dense.evaluate_matern32(LAG, 1, 4), shared, shared
    )


def test_prediction_in_long_gap_equals_prior(isa):
    t = np.r_[T, T + 8000]
    covariance = ps.Covariance(t, terms.Jitter(0.1) + terms.Quasiperiodic(sigma=2, period=1, tau=1))
    mean, variance = evaluate(list(covariance.predict(np.r_[R, R], 4030.0)))
    assert (mean.tolist(), variance.tolist()) == ([0], [4])


def test_prediction_across_tiles_matches_dense(isa):
    new = np.random.default_rng(2).uniform(-5, 65, 30_000)
    covariance = ps.Covariance(T, terms.Error(ERROR) + terms.SHO(sigma=2, period=9, Q=3))
    cross = dense.evaluate_sho(dense.compute_lags(new, T), 2, 9, 3)
    weights = np.linalg.solve(np.diag(ERROR**2) + dense.evaluate_sho(LAG, 2, 9, 3), cross.T).T
    expected = [weights @ R, 4 - (weights * cross).sum(axis=1)]
    np.testing.assert_allclose(evaluate(list(covariance.predict(R, new))), expected, atol=1e-9)


def test_conditional_draws_match_dense_moments(background_noise):
    noise, C = background_noise
    new = np.r_[np.linspace(20, 30, 6), 25.0, 25.0, T[0]]
    curve = ps.Covariance(T, noise + terms.Matern52(sigma=2, rho=3)).conditional_draw(R, new)
    draws = pm.draw(curve, 3000, random_seed=1, mode=PYTHON)
    kernel = [
        dense.evaluate_matern52(lag, 2, 3)
        for lag in (LAG, dense.compute_lags(new, T), dense.compute_lags(new))
    ]
    mean, covariance = dense.compute_conditional(C + kernel[0], *kernel[1:], R)
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.08)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.1)
    np.testing.assert_allclose(draws[:, 6], draws[:, 7], atol=1e-4)


@pytest.mark.parametrize(
    "kernel", [terms.Matern52(sigma=2, rho=30), terms.ESP(sigma=2, period=25, rho=50, eta=1)]
)
def test_conditional_draw_is_smooth_on_fine_grid(kernel):
    covariance, new = ps.Covariance(T, terms.Error(ERROR) + kernel), np.linspace(0, 60, 50_000)
    curve = pm.draw(covariance.conditional_draw(R, new), random_seed=1, mode=PYTHON)
    mean, variance = evaluate(list(covariance.predict(R, new)))
    assert np.max(abs(curve - mean) / np.sqrt(variance)) < 5
    assert np.max(abs(np.diff(curve, 2))) < 1e-3


def test_invalid_arguments_raise(background_noise):
    covariance = ps.Covariance(
        T, background_noise[0] + terms.Exponential(sigma=1, tau=1, name="star")
    )
    with pytest.raises(ValueError, match=r"no term named 'spots'.*'nights', 'star'"):
        covariance.predict(R, T_NEW, "spots")
    with pytest.raises(ValueError, match="calibration_offsets"):
        covariance.predict(R, T_NEW, "nights")
    with pytest.raises(ValueError, match="MultiSeries"):
        covariance.predict(R, T_NEW, beta=1)
    with pytest.raises(ValueError, match="series is for a MultiFourier"):
        covariance.predict(R, T_NEW, series=1)
    with pytest.raises(ValueError, match="r has 44 rows"):
        covariance.predict(R[1:], T_NEW)
    with pytest.raises(ValueError, match="t_new must be finite, but row 1"):
        covariance.predict(R, [0, np.nan])
    rough = terms.Error(ERROR) + terms.MultiSeries(terms.Exponential(sigma=1, tau=1), SIGMA)
    with pytest.raises(ValueError, match="derivative"):
        ps.Covariance(T, rough).predict(R, T_NEW, beta=1)


@pytest.mark.parametrize("leaf", [0, terms.Leaf([0], [1], 0)], ids=["no Leaf", "Leaf"])
@pytest.mark.parametrize("sigma", [1e2, 1e4])
def test_variance_is_accurate_at_high_signal_to_noise(sigma, leaf, isa):
    t, new = (
        np.r_[np.linspace(0, 1, 250), np.linspace(40, 41, 250)],
        np.array([-0.01, 39.99, 41.01]),
    )
    kernel = [
        dense.evaluate_matern52(lag, sigma, 3)
        for lag in (dense.compute_lags(t), dense.compute_lags(new, t))
    ]
    explained = np.linalg.solve(np.linalg.cholesky(np.eye(500) + kernel[0]), kernel[1].T)
    covariance = ps.Covariance(t, terms.Jitter(1) + terms.Matern52(sigma=sigma, rho=3) + leaf)
    variances = evaluate([covariance.predict(size * np.sin(30 * t), new)[1] for size in (0, 1e5)])
    expected = sigma**2 - (explained**2).sum(axis=0)
    np.testing.assert_allclose(variances, [expected] * 2, rtol=1e-12 * sigma**2)
