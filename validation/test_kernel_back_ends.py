"""Exposures and harmonics, compiled by each back end: too slow to compile on every change."""

import dense
import numpy as np
import pytensor
import pytest
from catalogue import CASES, EXPOSURE, R, T
from pytensor.compile.mode import Mode
from support import assert_matches_dense, symbols

import pymc_spleaf as ps

MODES = {"C": Mode("cvm", "fast_run"), "NUMBA": "NUMBA", "JAX": "JAX"}


@pytest.fixture(params=MODES)
def mode(request):
    if request.param == "JAX":
        pytest.importorskip("jax")
    return MODES[request.param]


@pytest.mark.parametrize("name", ["Averaged", "MultiFourier with decay", "Spots", "Spots spread"])
def test_logp_and_gradients(name, mode):
    case = CASES[name]
    assert_matches_dense(
        T, case.build_noise, case.build_matrix, case.parameters, R, mode, case.derivative
    )


def test_prediction_and_draws(mode):
    """With times and exposures that the graph sorts and pairs by itself, where it can."""
    case, new = CASES["Averaged"], T[:4] + 0.01
    p, t = symbols(case.parameters), T if mode == "JAX" else pytensor.shared(T)
    covariance = ps.Covariance(t, case.build_noise(p))
    outputs = [*covariance.predict(R, new, full_cov=True), covariance.engine.color(np.eye(len(T)))]
    function = pytensor.function(list(p.values()), outputs, mode=mode)
    *moments, root = function(*case.parameters.values())
    C, instants = case.build_matrix(case.parameters), (new, np.zeros(4))
    blocks = [
        dense.average_over_exposures(
            lambda lag: dense.evaluate_sho(abs(lag), **case.parameters), instants, side
        )
        for side in ((T, EXPOSURE), instants)
    ]
    for actual, expected in zip(moments, dense.compute_conditional(C, *blocks, R), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)
    np.testing.assert_allclose(root.T @ root, C, atol=1e-9)
