"""Every Op on every PyTensor back end, and the samplers that use them."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from catalogue import CASES, ERROR, NIGHT, R, T
from native.test_library import make_routine_calls
from pytensor.compile.mode import Mode
from support import PYTHON, assert_matches_dense

import pymc_spleaf as ps
from ops.test_ops import make_random_matrix
from pymc_spleaf import ops, terms

# It is not the default, so only `make validate` tests it.
C_BACK_END = pytest.param("C", marks=pytest.mark.slow)


@pytest.fixture(params=[C_BACK_END, "NUMBA", "JAX"])
def mode(request):
    if request.param == "JAX":
        pytest.importorskip("jax")
    return Mode("cvm", "fast_run") if request.param == "C" else request.param


def test_likelihood_matches_dense(mode):
    case = CASES["sum with Leaf"]
    assert_matches_dense(T, case.build_noise, case.build_matrix, case.parameters, R, mode)


def build_mixed_ops_cost():
    """A cost that passes through the remaining differentiable Ops."""
    _, b, parameters = make_random_matrix(3)
    x = pt.dvector("x", shape=(18,))
    D, W, G = ops.factor(x[::2] + 5, **parameters, b=b)
    swept = ops.solve_upper(parameters["U"], W, parameters["phi"], G, b, pt.stack([D, x[::-2]]).T)
    orbit = ps.keplerian(T, period=x[1] + 5, K=x[2], ecc=x[3], omega=x[4], t_conj=x[5])
    covariance = ps.Covariance(T, terms.Error(ERROR) + terms.SHO(sigma=x[6], period=5, Q=x[7]))
    cost = swept.sum() + ps.keplerian(1.0, period=3, K=1, ecc=x[:2], t_peri=0).sum()
    return x, cost + covariance.logp(R - orbit), covariance


def test_routines_match_python_back_end(mode):
    for op, inputs in make_routine_calls():  # Numba is slow to compile one function of them all
        strided = [np.repeat(x, 2, 0)[::2] if np.ndim(x) else np.asarray(x) for x in inputs]
        variables = [pt.tensor(dtype=x.dtype, shape=(None,) * x.ndim) for x in strided]
        function = pytensor.function(variables, op(*variables, return_list=True), mode=mode)
        for actual, expected in zip(function(*strided), op.run(*inputs), strict=True):
            np.testing.assert_array_equal(actual, expected)


def test_jax_differentiates_the_converted_graph():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    x, cost, covariance = build_mixed_ops_cost()
    cost += covariance.solve(R * x[0]).sum() + covariance.logp(np.array([R, -R]) + x[1]).sum()
    converted, points = get_jaxified_graph([x], [cost]), np.linspace([0.1, 0.2], 0.9, 18).T
    actual = jax.jit(jax.vmap(jax.grad(lambda point: converted(point)[0])))(points)
    expected = pytensor.function([x], pytensor.grad(cost, x), mode=PYTHON)
    np.testing.assert_allclose(actual, [expected(point) for point in points], rtol=1e-9)


@pytest.mark.parametrize("mode", [Mode("cvm", "fast_run"), "NUMBA"], ids=["C", "NUMBA"])
def test_native_errors_are_raised(mode):
    t = pt.dvector()
    function = pytensor.function([t], ps.Covariance(t, terms.Jitter(1)).logp([0, 0]), mode=mode)
    assert function([1, 2]) == pytest.approx(-np.log(2 * np.pi))
    with pytest.raises(ValueError, match="Lengths differ"):
        function([1, 2, 3])
    with pytest.raises(ValueError, match="t holds a NaN"):
        function([1, np.nan])


def test_concurrent_logp_matches_serial():
    t = np.arange(20_000.0)

    def compute_logp(rho):
        noise = terms.Jitter(1) + terms.Matern32(sigma=1, rho=rho)
        return ps.Covariance(t, noise).engine.compute_log_likelihood(np.sin(t))[0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(compute_logp, range(1, 40))) == list(map(compute_logp, range(1, 40)))


def run_python(code, **environment):
    process = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


LOGP = """
import pytensor, pytensor.tensor as pt, pymc_spleaf as ps
r = pt.dvector()
f = pytensor.function([r], ps.Covariance([1.0], ps.terms.Jitter(1)).logp(r), mode={mode!r})
print(f([0.0]))
"""


def test_numba_reuses_its_cache_in_a_new_process(tmp_path):
    code = LOGP.format(mode="NUMBA") + "print(sum(f.vm.jit_fn.stats.cache_hits.values()))"
    runs = [
        run_python(code, PYTENSOR_FLAGS=f"base_compiledir={tmp_path}").split() for _ in range(2)
    ]
    assert [(float(value), hits) for value, hits in runs] == [
        (pytest.approx(-np.log(2 * np.pi) / 2), hits) for hits in "01"
    ]


def test_logp_runs_without_compiler_or_jax():
    code = "import sys; sys.modules['jax'] = None" + LOGP.format(mode=None)
    stdout = run_python(code, PYTENSOR_FLAGS="cxx=", PYMC_SPLEAF_ISA="baseline")
    assert float(stdout) == pytest.approx(-np.log(2 * np.pi) / 2)


def test_import_changes_no_global_setting():
    code = """
import os, sys, warnings, numpy as np, pymc, pytensor
def get_state():
    return str(pytensor.config), dict(os.environ), list(warnings.filters), np.geterr()
before = get_state()
import pymc_spleaf as ps
ps.Covariance([1.0], ps.terms.Jitter(1)).engine.compute_log_likelihood(np.ones(1))
print(get_state() == before, "jax" in sys.modules, np.float64(1e-310) * 2 > 0)
"""
    assert run_python(code).split() == ["True", "False", "True"]


SAMPLERS = {
    "pymc": dict(cores=2, mp_ctx="spawn"),
    "nutpie": dict(cores=2),
    "numpyro": {},
    "blackjax": dict(chains=1),
}


@pytest.mark.parametrize(
    "sampler",
    [
        *("pymc", "nutpie"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("numpyro", "blackjax")),
    ],
)
def test_samplers_recover_simulated_planet(sampler):
    pytest.importorskip(sampler)
    C = np.diag(ERROR**2) + dense.build_calibration_matrix(0.8, NIGHT)
    rv = np.random.default_rng(3).multivariate_normal(
        dense.compute_kepler_velocity(T, 7.7, 5, 0, 0, 1), C
    )
    with pm.Model():
        noise = terms.Error(ERROR) + terms.Calibration(pm.HalfNormal("nightly", 2), NIGHT)
        planet = ps.Planet("b", t=T, period=7.6, circular=True)
        ps.SpleafMvNormal("rv", planet.rv(T), t=T, noise=noise, observed=rv)
        options = dict(tune=200, chains=2, random_seed=1, progressbar=False) | SAMPLERS[sampler]
        posterior = pm.sample(200, nuts_sampler=sampler, **options).posterior
    # Each must also be at most half as wide as its prior.
    for name, truth, max_sd in [("b_K", 5, 0.7), ("b_period", 7.7, 0.3), ("nightly", 0.8, 0.6)]:
        draws = posterior[name].values
        assert abs(draws.mean() - truth) < 3 * draws.std() < 3 * max_sd
