"""`optimize`, the tools at a single point, and what the library evaluates without a compiler."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.inference.density import Density
from pymc_spleaf.ops._whole import compile_programs
from pymc_spleaf.posterior.graph import PYTHON

pytestmark = pytest.mark.filterwarnings("ignore:The chains", "error:The model must be compiled")
RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 200, 60))
INDEX = np.arange(60) % 2
NORMAL_VALUES = RNG.normal(size=60)
Y = 8 * np.sin(2 * np.pi * T / 17) + np.array([1e3, -50])[INDEX] + 0.1 * T + RNG.normal(size=60)


def test_optimize_matches_linear_model_map_and_hessian():
    A = np.vander(T, 2)
    with pm.Model():
        x = pm.Normal("x", 0, 10, shape=2)
        pm.Deterministic("bessel", pt.i0(x[0]))
        ps.SpleafMvNormal("y", x[0] * T + x[1], t=T, noise=terms.Error(2.0), observed=NORMAL_VALUES)
        maximum = ps.optimize()
    precision = A.T @ A / 4 + np.eye(2) / 100
    assert maximum.converged and maximum["bessel"] == pytest.approx(special.i0(maximum["x"][0]))
    np.testing.assert_allclose(
        maximum["x"], np.linalg.solve(precision, A.T @ NORMAL_VALUES / 4), rtol=1e-4
    )
    np.testing.assert_allclose(maximum.hessian, -precision, rtol=1e-6)
    np.testing.assert_allclose(
        maximum.sd["x"], np.sqrt(np.diag(np.linalg.inv(precision))), rtol=1e-6
    )


def build_planet_model(regressor=False):
    with pm.Model(coords={"instrument": ["one", "two"]}) as model:
        b = ps.Planet("b", t=T, period=17.1)
        mu = pm.Normal("offset", [1e3, -50], 100, dims="instrument")[INDEX] + b.rv(T)
        mu += pm.Normal("trend") * (T - 100)
        if regressor:
            mu += pm.Normal("coefficient") * NORMAL_VALUES
        noise = terms.Error(1.0) + terms.Jitter(pm.HalfNormal("jitter"))
        ps.SpleafMvNormal("rv", mu, t=T, noise=noise, observed=Y)
    return model


def test_predict_and_plots_accept_maximum():
    with build_planet_model():
        maximum = ps.optimize()
        assert abs(maximum["b_K"] - 8) < 3 * maximum.sd["b_K"] < 1
        t_new = np.array([-30.0, 250.0])
        curves = ps.predict(maximum, t_new, whole_mean=True, instrument="two").squeeze()
        baseline = maximum["offset"][1] + maximum["trend"] * (t_new - 100)
        np.testing.assert_allclose(curves["mu"] - curves["b_rv"], baseline)
        band = ps.predict(maximum, t_new, whole_mean=True, instrument="two", keep_draws=False)
        np.testing.assert_allclose(band["total_mean"], curves["mu"])
        np.testing.assert_allclose(band["signal_mean"], curves["b_rv"])
        with pytest.raises(ValueError, match="set instrument to one of \\['one', 'two'\\]"):
            ps.predict(maximum, t_new, whole_mean=True)
        assert all(len(getattr(ps.plots, name)(maximum)) for name in ps.plots.__all__)
        plt.close("all")
    with build_planet_model(regressor=True), pytest.warns(UserWarning) as caught:
        ps.predict(ps.optimize(), t_new, whole_mean=True, instrument="one")
    assert get_diagnostics(caught, ps.Code.OMITTED_COMPONENT)


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_sample_initializes_at_maximum_without_initvals(sampler):
    options = dict(draws=1, tune=1, chains=1, max_treedepth=1, random_seed=1, progressbar=False)
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, 1e4), 100, observed=5000.0)
        for initvals, expected in ((None, 5000), ({"x": -5000.0}, -5000)):
            idata = ps.sample(nuts_sampler=sampler, initvals=initvals, **options)
            assert abs(get_group(idata, "posterior")["x"].item() - expected) < 1000


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_sample_optimizes_only_uninitialized_variables(sampler):
    options = dict(draws=1, tune=1, chains=1, max_treedepth=1, random_seed=1, progressbar=False)
    with pm.Model():
        given, with_initval = (
            pm.Normal("given", 0, 1e4, shape=2),
            pm.Normal("own", 0, 1e4, initval=3000.0),
        )
        pm.Normal("free", given.sum() + with_initval, 100)
        idata = ps.sample(nuts_sampler=sampler, initvals={"given": [-5000.0, -4000.0]}, **options)
    posterior = get_group(idata, "posterior").squeeze()
    values = [*posterior["given"].values, posterior["own"].item(), posterior["free"].item()]
    np.testing.assert_allclose(values, [-5000, -4000, 3000, -6000], atol=1000)


def test_optimize_warns_on_funnel():
    with pm.Model(), pytest.warns(UserWarning) as caught:
        pm.Normal("x", 0, pm.HalfNormal("spread"), shape=5)
        assert not ps.optimize().converged
    assert get_diagnostics(caught, ps.Code.OPTIMIZER_NOT_CONVERGED)


def test_special_functions_match_scipy():
    x = pt.tensor(shape=(9,))
    points = np.array([-2.5, 1e-8, 0.3, 1, 7.7, 14.9, 15.1, 26, 1e6])
    names = ["gammaln", "psi", "erf", "erfc", "erfcx"]
    (program,) = compile_programs(x, [[getattr(pt, name)(x) for name in names]])
    for name, values in zip(names, program(points), strict=True):
        np.testing.assert_allclose(values, getattr(special, name)(points), rtol=1e-12, atol=2e-14)


def declare_scale():
    return pm.HalfNormal("scale", 2)


PRIORS = {
    "beta": lambda: pm.Beta("x", declare_scale(), 3, shape=3),
    "truncated": lambda: pm.TruncatedNormal("x", pm.Normal("m"), declare_scale(), lower=0, upper=2),
    "student": lambda: pm.StudentT(
        "y", pm.Gamma("nu", 2, 0.1), pm.Normal("m"), observed=NORMAL_VALUES
    ),
    "ordered": lambda: pm.Normal(
        "x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1]
    ),
    "mvnormal": lambda: pm.MvNormal("x", [1, 2], [[2, 0.5], [0.5, 1]]),
    "mixture": lambda: pm.NormalMixture(
        "y",
        pm.Dirichlet("w", np.ones(2)),
        0,
        pt.stack([1, 1 + declare_scale()]),
        observed=NORMAL_VALUES,
    ),
    "angles": lambda: pm.Normal(
        "y", pt.arccos(pm.Uniform("x")) + pt.tan(declare_scale()) % 1, observed=1
    ),
    "von mises": lambda: pm.VonMises("x", 1, 2),
    "design": lambda: pm.Normal(
        "y", np.vander(T / 99, 3) @ pm.Normal("x", shape=3), observed=NORMAL_VALUES
    ),
}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.usefixtures("no_compiler")
def test_common_priors_need_no_compiler(name):
    with pm.Model() as model:
        PRIORS[name]()
    density = Density(model, {})
    x = density.start + np.linspace(0.1, 0.4, len(density.start))
    function = model.logp_dlogp_function(ravel_inputs=True, mode=PYTHON)._pytensor_function
    for actual, expected in zip(density.posterior(x), function(x), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-7)
