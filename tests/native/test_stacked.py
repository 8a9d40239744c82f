"""Models of high rank, which take the stacked engine, against dense algebra."""

import dense
import numpy as np
import pytest
from support import assert_matches_dense, observing_run, on_every_instruction_set

import pymc_spleaf as ps
from pymc_spleaf import terms

KINDS = {
    "7 blocks of 1": (terms.Exponential, dense.evaluate_exponential, "tau", 7),
    "14 blocks of 1": (terms.Exponential, dense.evaluate_exponential, "tau", 14),
    "19 blocks of 1": (terms.Exponential, dense.evaluate_exponential, "tau", 19),
    "blocks of 2": (terms.Matern32, dense.evaluate_matern32, "rho", 9),
    "blocks of 3": (terms.Matern52, dense.evaluate_matern52, "rho", 7),
}


@pytest.mark.parametrize(
    ("kind", "n"), [*((kind, 267) for kind in KINDS), ("blocks of 2", 1), ("blocks of 2", 3)]
)
def test_stacked_engine_matches_dense(kind, n):
    """The state is propagated in time, at a change of reference basis and at a new group."""
    kernel, formula, scale, count = KINDS[kind]
    rng = np.random.default_rng(n)
    t, night, error = observing_run(rng, n, span=200)
    columns, lag, seasons = rng.normal(0, 0.4, (count, n)), dense.compute_lags(t), night // 70
    overdamped = kernel is not terms.Exponential

    def build_noise(p):
        shared = kernel(sigma=1, **{scale: p["scale"]})
        result = terms.Error(error) + terms.Calibration(p["season"], seasons)
        result += terms.SHO(sigma=1, period=p["period"], Q=0.3) if overdamped else 0
        return result + sum(terms.MultiSeries(shared, p["size"] * x) for x in columns)

    def build_matrix(p):
        result = np.diag(error**2) + dense.build_calibration_matrix(p["season"], seasons)
        result = result + overdamped * dense.evaluate_sho(lag, 1, p["period"], 0.3)
        return result + p["size"] ** 2 * columns.T @ columns * formula(lag, 1, p["scale"])

    parameters = dict(scale=60.0, season=0.7, size=1.1) | (dict(period=500.0) if overdamped else {})
    fixed = dict(period=500.0)
    assert_matches_dense(
        t, build_noise, lambda p: build_matrix(fixed | p), parameters, rng.normal(size=n)
    )


def test_indefinite_matrix_gives_minus_infinity():
    t = np.arange(100.0)
    waves = sum(terms.Quasiperiodic(sigma=1, period=5 + k, tau=np.inf) for k in range(14))
    noise = terms.Jitter(1) + waves + terms.Celerite(a=-3, b=0, decay=0.05, frequency=2.5)
    for logp, *gradients in on_every_instruction_set(
        ps.Covariance(t, noise).engine.compute_log_likelihood, np.sin(t)
    ):
        assert logp == -np.inf and not any(np.any(gradient) for gradient in gradients)
