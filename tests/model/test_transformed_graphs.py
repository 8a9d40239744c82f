"""Models that PyMC vectorizes, differentiates twice, or builds in single precision."""

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from catalogue import CASES, ERROR, LAG, N, R, T
from pytensor.gradient import NullTypeGradError
from support import PYTHON, evaluate, get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf import terms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIGMA = np.array([[0.5, 1.0, 2.0], [4.0, 3.0, 0.1]])
DRAWS = dict(sigma=SIGMA, level=100 * SIGMA[::-1])
POSTERIOR = xr.Dataset(
    {name: (("chain", "draw"), x) for name, x in DRAWS.items()}, dict(chain=[0, 1], draw=[0, 1, 2])
)


@pytest.fixture(autouse=True)
def disable_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def use_float32():
    with pytensor.config.change_flags(floatX="float32"):
        yield


@pytest.mark.parametrize("batch_shape", [(), (200,)])
@pytest.mark.parametrize("free", ["sigma", "level", "level per row", "sigma and level"])
def test_vectorize_over_posterior_matches_dense(free, batch_shape):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma") if "sigma" in free else 1.0
        level = pm.Normal("level") if "level" in free else 0.0
        shape = np.cos(T) if "row" in free else 1.0
        noise = (
            terms.Error(ERROR) + terms.Jitter(sigma * ERROR) + terms.Matern32(sigma=sigma, rho=5)
        )
        y = ps.SpleafMvNormal("y", level * shape, t=T, noise=noise, size=batch_shape or None)
    (vectorized,) = pm.vectorize_over_posterior([y], POSTERIOR, model.free_RVs[:-1])
    draws = pm.draw(vectorized, random_seed=1)
    assert draws.shape == (2, 3, *batch_shape, N)
    logp = evaluate(pm.logp(vectorized, draws))
    for index in np.ndindex(2, 3):
        sigma = SIGMA[index] if "sigma" in free else 1.0
        C = np.diag(ERROR**2 * (1 + sigma**2)) + dense.evaluate_matern32(LAG, sigma, 5)
        r = draws[index].reshape(-1, N) - DRAWS["level"][index] * shape * ("level" in free)
        np.testing.assert_allclose(logp[index].flat[0], dense.compute_logp(C, r[0]), rtol=1e-10)
        white = np.linalg.solve(np.linalg.cholesky(C), r.T)
        assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    assert len(np.unique(draws)) == draws.size


def test_vectorized_planet_draws_match_curve():
    with pm.Model() as model:
        planet = ps.Planet(
            "b", t=T, period=7, period_sigma=0, K=pm.Normal("level"), ecc=0, t_conj=1
        )
        noise = terms.Jitter(1e-6 * pm.HalfNormal("sigma"))
        y = ps.SpleafMvNormal("y", planet.rv(T), t=pm.Data("t", T), noise=noise, observed=R)
    (vectorized,) = pm.vectorize_over_posterior([y], POSTERIOR, model.free_RVs)
    expected = -DRAWS["level"][..., None] * np.sin(2 * np.pi * (T - 1) / 7)
    np.testing.assert_allclose(pm.draw(vectorized), expected, atol=1e-4)


def compute_factor(x):
    return ps.ops.factor(x + np.ones(2), *np.ones((2, 2, 1)), np.ones((1, 1)), [], [0, 0])[0]


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: ps.keplerian(T, period=x, K=1, t_conj=0).sum(),
        lambda x: ps.Covariance(T, terms.Jitter(x)).logp(R),
        lambda x: compute_factor(x).sum(),
    ],
)
def test_hessian_raises_with_hint(cost):
    x = pt.dscalar("x")
    with pytest.raises(NullTypeGradError, match=r"no second derivatives.*finite differences"):
        pytensor.grad(pytensor.grad(cost(x), x), x)


@pytest.mark.parametrize("name", CASES)
def test_float32_config_preserves_logp_precision(name, use_float32):
    case = CASES[name]
    parameters = {
        key: pytensor.shared(np.asarray(x, np.float64)) + 0 for key, x in case.parameters.items()
    }
    with pm.Model() as model:
        ps.SpleafMvNormal("y", 3e4, t=T, noise=case.build_noise(parameters), observed=R + 3e4)
    logp = pytensor.function([], model.logp(), mode=pytensor.compile.Mode("py", None))()
    assert logp == pytest.approx(
        dense.compute_logp(case.build_matrix(case.parameters), R), rel=1e-10
    )


def test_float32_data_warn_or_raise(use_float32):
    with pm.Model():
        ps.SpleafMvNormal("fine", t=T, noise=terms.Jitter(1), observed=pm.Data("near", R))
        with pytest.warns(ps.DiagnosticWarning) as caught:
            ps.SpleafMvNormal("y", t=T, noise=terms.Jitter(1), observed=pm.Data("far", R + 1e6))
        (diagnostic,) = get_diagnostics(caught, ps.Code.LOW_PRECISION)
        assert diagnostic.values["resolution"] == np.spacing(np.float32(1e6))
        with pytest.raises(ValueError, match="floatX"):
            ps.SpleafMvNormal("z", t=pm.Data("t", T + 2_455_000), noise=terms.Jitter(1))


def test_planet_priors_support_float32(use_float32):
    t = T + 2_455_000.123
    priors = dict(period=pm.Uniform.dist(7, 8), K=pm.Normal.dist(3, 1), ecc=pm.Beta.dist(1, 3))
    with pm.Model() as model:
        with pytest.raises(ValueError, match="t_conj is float32"):
            ps.Planet("a", t=t, period=3, t_conj=pm.Normal.dist(t[0], 0.01))
        planets = [
            ps.Planet("b", t=t, **priors, omega=pm.Normal.dist(1, 0.1)),
            ps.Planet("c", t=t, period=11.58),
            ps.Planet("d", t=t, period=3.3, t_conj=t[0], t_conj_sigma=0.01),
        ]
        ps.SpleafMvNormal(
            "y", sum(x.rv(t) for x in planets), t=t, noise=terms.Jitter(1), observed=R
        )
    assert {"b_period", "b_K", "b_ecc", "b_omega"} <= {rv.name for rv in model.free_RVs}
    for planet in planets:
        names = ("period", "K", "ecc", "omega", "t_conj")
        expected = ps.keplerian(t, **{name: getattr(planet, name) for name in names})
        curve, expected = pm.draw([planet.rv(t), expected], random_seed=1)
        np.testing.assert_allclose(curve, expected, atol=1e-7 * abs(curve).max())
    gradient = model.compile_dlogp(mode=PYTHON)(model.initial_point())
    assert np.isfinite(gradient).all() and np.all(gradient != 0)
