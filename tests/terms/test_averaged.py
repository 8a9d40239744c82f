"""Exposure averages against quadrature, from instants to far beyond the kernel's time scale."""

from itertools import product

import dense
import numpy as np
import pymc as pm
import pytest
from catalogue import CASES, ERROR, EXPOSURE, KERNELS, R, T
from support import (
    PYTHON,
    assert_matches_dense,
    evaluate,
    get_diagnostics,
    on_every_instruction_set,
)

import pymc_spleaf as ps
from pymc_spleaf import terms

# In exposures: back to back, apart, nested, half overlapping, repeated, and instants among them.
CENTRES = np.array([3.0, 0, 1, 2, 2.1, 2.6, 2.6, 2.6, 4.2, 9.0, 9.6, 19])
LENGTHS = np.array([0.0, 1, 1, 1, 0.1, 0.8, 0.8, 0, 1.3, 1, 1e-9, 1])
BREAKS = np.r_[0, np.outer([-1, 1], [1, 3, 7, 13, 22, 35, 60, 100, 160, 300]).ravel()]
SMALL_ERROR = 0.01
UNDERDAMPED_KERNELS = [
    "Quasiperiodic",
    "SHO",
    "SHO by tau",
    "Rotation",
    "MEP",
    "Celerite * Rotation",
]


def make_quadrature_builder(formula, scale):
    side = (scale * CENTRES, scale * LENGTHS)
    breaks = BREAKS if scale > 1 else [0]
    return lambda p: dense.average_over_exposures(
        lambda lag: formula(abs(lag), **p), side, side, breaks
    )


@pytest.mark.parametrize("name", [name for name in KERNELS if "ESP" not in name])
def test_averaged_kernel_matches_quadrature(name):
    kernel, formula, p = KERNELS[name]
    for scale in [1e-12, 1e-5, 2, 12, 70, 1e4]:
        side = (scale * CENTRES, scale * LENGTHS)
        breaks = np.r_[BREAKS, -400:400:12] if scale > 1 and name in UNDERDAMPED_KERNELS else BREAKS
        K = dense.average_over_exposures(lambda lag: formula(abs(lag), **p), side, side, breaks)
        sd = np.sqrt(np.diag(K))
        noise = terms.Error(SMALL_ERROR * sd) + terms.Averaged(kernel(**p), side[1])
        engine = ps.Covariance(side[0], noise).engine
        root, C = engine.color(np.eye(len(K))) / sd, K + np.diag(SMALL_ERROR * sd) ** 2
        np.testing.assert_allclose(root.T @ root, C / np.outer(sd, sd), atol=1e-9, err_msg=scale)
        r = np.linalg.cholesky(C) @ R[: len(K)]
        assert engine.compute_log_likelihood(r)[0] == pytest.approx(
            dense.compute_logp(C, r), abs=1e-6
        ), scale


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        *product(["Exponential", "Matern52", "SHO overdamped"], [1e-7, 15, 3000]),
        ("Matern32 * SHO", 9),
    ],
)
def test_averaged_gradients_match_quadrature(name, scale):
    kernel, formula, parameters = KERNELS[name]
    error = 0.3 / np.sqrt(1 + scale)
    assert_matches_dense(
        scale * CENTRES,
        lambda p: terms.Error(error) + terms.Averaged(kernel(**p), scale * LENGTHS),
        lambda p: make_quadrature_builder(formula, scale)(p) + error**2 * np.eye(len(CENTRES)),
        parameters,
        error * R[: len(CENTRES)],
    )


@pytest.mark.parametrize("scale", [1e-9, 1e3])
def test_undamped_sinusoid_is_scaled_by_sinc(scale):
    t, exposure = scale * CENTRES, scale * LENGTHS
    wave = terms.Quasiperiodic(sigma=2, period=0.7, tau=np.inf) + terms.Exponential(
        sigma=1, tau=np.inf
    )
    gain = np.sinc(exposure / 0.7)
    expected = 1 + np.outer(gain, gain) * dense.evaluate_quasiperiodic(
        dense.compute_lags(t), 2, 0.7, np.inf
    )
    actual = evaluate(ps.Covariance(t, terms.Averaged(wave, exposure)).dense())
    np.testing.assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.parametrize("tau", [30, 1 / 5.9, 1 / 6.1, 1e-3])
@pytest.mark.parametrize("overlap", [0, 12])
def test_long_series_matches_toeplitz_matrix(tau, overlap):
    """Exposures of length 1, back to back or at an even overlap: the matrix is Toeplitz."""
    t = np.arange(600) / (1 + overlap)
    matern = lambda lag: dense.evaluate_matern32(abs(lag), 1, np.sqrt(3) * tau)  # noqa: E731
    (row,) = dense.average_over_exposures(
        matern, (t[:1], np.ones(1)), (t, np.ones(600)), BREAKS * tau
    )
    C = row[dense.compute_lags(np.arange(600))] + 0.01 * row[0] * np.eye(600)
    r = np.linalg.cholesky(C) @ np.random.default_rng(0).normal(size=600)
    kernel = terms.Matern32(sigma=1, rho=np.sqrt(3) * tau)
    noise = terms.Jitter(0.1 * np.sqrt(row[0])) + terms.Averaged(kernel, 1)
    engine = ps.Covariance(t, noise).engine
    for logp, gradient, *_ in on_every_instruction_set(engine.compute_log_likelihood, r):
        assert logp == pytest.approx(dense.compute_logp(C, r), rel=1e-10)
        np.testing.assert_allclose(C @ gradient, -r, atol=1e-7 * r.std())


def test_times_and_exposures_follow_set_data():
    case = CASES["Averaged"]
    with pm.Model() as model:
        t, exposure, error, y = (
            pm.Data(name, x[:9]) for name, x in dict(t=T, exposure=0 * T, error=ERROR, y=R).items()
        )
        noise = terms.Error(error) + terms.Averaged(terms.SHO(**case.parameters), exposure)
        ps.SpleafMvNormal("rv", t=t, noise=noise, observed=y)
        logp = model.compile_logp(mode=PYTHON)
        pm.set_data(dict(t=T, exposure=EXPOSURE, error=ERROR, y=R))
    assert logp({}) == pytest.approx(
        dense.compute_logp(case.build_matrix(case.parameters), R), rel=1e-10
    )
    draws = pm.draw(ps.SpleafMvNormal.dist(t=t, noise=noise, size=200), random_seed=1, mode=PYTHON)
    white = np.linalg.solve(np.linalg.cholesky(case.build_matrix(case.parameters)), draws.T)
    assert white.var() == pytest.approx(1, abs=0.05)


def test_invalid_arguments_raise_or_warn():
    kernel = terms.Matern32(sigma=1, rho=1)
    with pytest.raises(TypeError, match="stationary kernel or a MultiSeries"):
        terms.Averaged(terms.Averaged(kernel, 1), 1)
    with pytest.raises(ValueError, match="exposure must be finite and not negative, but row 1"):
        terms.Averaged(kernel, [1, -1])
    with pytest.raises(ValueError, match="exposure has 2 rows, but t has 45"):
        ps.Covariance(T, terms.Averaged(kernel, [1, 1]))
    with pytest.warns(ps.DiagnosticWarning) as recorded:
        ps.Covariance(T, terms.Averaged(kernel, 900))
    (diagnostic,) = get_diagnostics(recorded, ps.Code.LONG_EXPOSURE)
    assert diagnostic.values["overlap_count"] == np.unique(T).size
