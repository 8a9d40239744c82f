"""Which graphs get a table, and that they stay correct when their inputs change."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
from catalogue import ERROR, NIGHT, R, T
from support import PYTHON, assert_gradient, compile_logp, on_every_instruction_set

import pymc_spleaf as ps
from ops.test_back_ends import mode  # noqa: F401
from pymc_spleaf import terms
from pymc_spleaf.ops import _tables

TABULATING = PYTHON.including("specialize", "drop_unused_spleaf_gradients", _tables.NAME)


def has_table(function):
    ops = [node.op for node in function.maker.fgraph.apply_nodes]
    return any(isinstance(op, _tables.TabulatedLogLikelihood) for op in ops)


def assert_matches(results, matrix, parameters, r=R):
    assert results[0] == pytest.approx(dense.compute_logp(matrix(parameters), r), rel=1e-10)
    for actual, expected in zip(
        results[1:], dense.compute_logp_gradients(matrix, parameters, r), strict=True
    ):
        assert_gradient(actual, expected)


def build_noise(p):
    daily = terms.Quasiperiodic(sigma=p["sigma"], period=1, tau=p.get("tau", 10))
    return terms.Error(ERROR) + terms.Calibration(p["sigma"], NIGHT) + daily


def build_matrix(p, t=T):
    daily = dense.evaluate_quasiperiodic(dense.compute_lags(t), p["sigma"], 1, p.get("tau", 10))
    return np.diag(ERROR**2) + dense.build_calibration_matrix(p["sigma"], NIGHT) + daily


@pytest.mark.parametrize(("singles", "pairs"), [(0, 1), (1, 1), (0, 2), (1, 2), (2, 2)])
def test_tabulated_shapes_match_dense(singles, pairs, isa):
    def build_kernels(p, exponential, oscillator):
        decays = [exponential(sigma=p["one"], tau=3.0 * k) for k in range(1, singles + 1)]
        return sum(decays) + sum(
            oscillator(sigma=p["two"] * p["one"], period=5.0 * k, Q=k) for k in range(1, pairs + 1)
        )

    def build_summed_matrix(p):
        lag = dense.compute_lags(T)
        kernels = build_kernels(
            p,
            lambda **x: dense.evaluate_exponential(lag, **x),
            lambda **x: dense.evaluate_sho(lag, **x),
        )
        return np.diag(ERROR**2) + kernels

    parameters = dict(one=0.8, two=1.3)
    function = compile_logp(
        T,
        lambda p: terms.Error(ERROR) + build_kernels(p, terms.Exponential, terms.SHO),
        parameters,
        TABULATING,
    )
    assert has_table(function)
    assert_matches(function(R, *parameters.values()), build_summed_matrix, parameters)


@pytest.mark.parametrize("ratio", [1e1, 1e3, 3e4])
def test_high_snr_smooth_kernel_matches_dense(ratio, isa):
    """Segment boundary states need iterative refinement. Dense algebra loses ratio² too."""
    t, parameters = np.linspace(0, 100, 300), dict(sigma=ratio)
    kernel = dense.evaluate_sho(dense.compute_lags(t), 1, 300, 2)
    root = np.linalg.cholesky(np.eye(300) + ratio**2 * kernel)
    white = np.random.default_rng(0).normal(size=300)
    function = compile_logp(
        t, lambda p: terms.Jitter(1) + terms.SHO(**p, period=300, Q=2), parameters, TABULATING
    )
    value, _, gradient = function(root @ white, ratio)
    assert has_table(function)
    expected = dense.compute_logp(root @ root.T, root @ white)
    assert value == pytest.approx(expected, rel=max(1e-10, 1e-15 * ratio**2))
    slope = np.linalg.solve(root, np.linalg.solve(root, 2 * ratio**2 * kernel).T)
    expected = (white @ slope @ white - np.trace(slope)) / 2
    assert ratio * gradient == pytest.approx(expected, rel=1e-7, abs=1e-12 * ratio**2)


def test_variable_timescale_disables_table():
    parameters = dict(sigma=0.8, tau=10.0)
    assert not has_table(compile_logp(T, build_noise, parameters, TABULATING))
    tau = pytensor.shared(10.0)
    function = compile_logp(
        T, lambda p: build_noise(p | dict(tau=tau)), dict(sigma=0.8), TABULATING
    )
    tau.set_value(2.0)
    assert_matches(function(R, 0.8), lambda p: build_matrix(p | dict(tau=2.0)), dict(sigma=0.8))


@pytest.mark.parametrize("times_change", [False, True])
def test_logp_follows_set_data(times_change):
    with pm.Model() as model:
        t = pm.Data("t", T) if times_change else T
        kernel = terms.Quasiperiodic(sigma=pm.Flat("sigma"), period=1, tau=10)
        error = terms.Error(pm.Data("error", 2 * ERROR))
        ps.SpleafMvNormal("y", t=t, noise=error + kernel, observed=pm.Data("r", -2 * R))
        function = model.compile_logp(mode=TABULATING)
        function(dict(sigma=0.3))
        pm.set_data(dict(error=ERROR, r=R) | (dict(t=T * 1.1) if times_change else {}))
    lag = dense.compute_lags(T * 1.1 if times_change else T)
    C = np.diag(ERROR**2) + dense.evaluate_quasiperiodic(lag, 0.8, 1, 10)
    assert has_table(function.f) != times_change
    assert function(dict(sigma=0.8)) == pytest.approx(dense.compute_logp(C, R), rel=1e-10)


def test_table_matches_dense_on_every_back_end(mode):  # noqa: F811
    function = compile_logp(T, build_noise, dict(sigma=0.8), mode)
    assert has_table(function)
    first, second = function(R, 0.8), function(R, 1.3)
    assert_matches(first, build_matrix, dict(sigma=0.8))
    assert_matches(second, build_matrix, dict(sigma=1.3))


def test_pickled_table_works_across_isas_and_threads():
    saved = pickle.dumps(compile_logp(T, build_noise, dict(sigma=0.8), TABULATING))
    sigmas = [0.5, 0.8, 1.3]

    def run_in_threads():
        with ThreadPoolExecutor() as pool:
            functions = [pickle.loads(saved) for _ in sigmas]
            return list(pool.map(lambda function, sigma: function(R, sigma), functions, sigmas))

    for results in on_every_instruction_set(run_in_threads):
        for result, sigma in zip(results, sigmas, strict=True):
            assert_matches(result, build_matrix, dict(sigma=sigma))


def test_rewritten_graph_is_differentiable():
    sigma = pytensor.tensor.dscalar()
    logp = ps.Covariance(T, build_noise(dict(sigma=sigma))).logp(R)
    function = pytensor.function([sigma], logp, mode=TABULATING)
    assert has_table(function)
    (sigma,), (logp,) = function.maker.fgraph.inputs, function.maker.fgraph.outputs
    gradient = pytensor.grad(logp, sigma).eval({sigma: 0.8}, mode=PYTHON)
    assert_gradient(gradient, dense.compute_logp_gradients(build_matrix, dict(sigma=0.8), R)[1])
