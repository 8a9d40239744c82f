"""`NutpieAdapter` reproduces PyMC's density, the true posterior and PyMC's trace format."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import PYTHON, observing_run

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.distributions.transforms import IntervalTransform
from pymc_spleaf.inference.density import Density, estimate_parameter_scales
from pymc_spleaf.storage.trace import compute_fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

KNOWN = {"b": dict(period=(4.617, 1e-3), t_conj=(58001.0, 2.0), ecc=(0.05, 0.05))}


@pytest.mark.parametrize(
    "options",
    [
        dict(periods=[61.3], known=KNOWN, noise="s+leaf", trend=2),
        dict(known=KNOWN, effort=0.1, random_seed=0),
    ],
    ids=["s+leaf", "stellar"],
)
def test_fit_density_matches_pymc(options):
    table = ps.simulate_star(nights=50, years=2)
    table["instrument"] = np.where(table.index % 3, "one", "other")
    result = ps.fit(table, sample=False, progressbar=False, **options)
    density = Density(result.model, result.initvals)
    builtin_density = Density(result.model, result.initvals, is_builtin_model=True)
    assert not np.array_equal(builtin_density.posterior.code, density.posterior.code)
    np.testing.assert_allclose(builtin_density.start, density.start, rtol=1e-12)
    assert compute_fingerprint(result.model, builtin_density) == pytest.approx(
        compute_fingerprint(result.model), rel=1e-11
    )
    scales = estimate_parameter_scales(density.posterior, density.start)
    function = result.model.logp_dlogp_function(ravel_inputs=True, mode=PYTHON)._pytensor_function
    for point in density.start + scales * np.random.default_rng(0).uniform(-1, 1, (4, len(scales))):
        for candidate in (density, builtin_density):
            for actual, expected in zip(candidate.posterior(point), function(point), strict=True):
                np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


def test_interval_transform_matches_pymc():
    """Saved fits were sampled in PyMC's, and their logp holds its Jacobian."""
    transform, reference = (
        IntervalTransform(0.3, 40.0),
        pm.distributions.transforms.Interval(0.3, 40.0),
    )
    x = pt.constant(np.array([-30, -2, 0, 0.5, 12.0]))
    constrained = pt.constant(np.array([0.31, 7, 39.9]))
    assert transform.name == reference.name
    for method, at in (("forward", constrained), ("backward", x), ("log_jac_det", x)):
        actual, expected = (
            getattr(candidate, method)(at).eval(mode=PYTHON) for candidate in (transform, reference)
        )
        np.testing.assert_allclose(actual, expected, rtol=1e-13)


@pytest.fixture(scope="module")
def linear_model():
    """A line under known noise, whose posterior is Gaussian; its mean and covariance."""
    rng = np.random.default_rng(0)
    t, night, error = observing_run(rng, 60)
    A, C = np.vander(t / 60, 2), np.diag(error**2) + 0.49 * (night[:, None] == night)
    y = rng.multivariate_normal(A @ [2, -1], C)
    with pm.Model(coords={"power": ["slope", "offset"]}) as model:
        x, times = pm.Normal("x", 0, 10, dims="power"), pm.Data("t", t)
        pm.Deterministic("twice", 2 * x, dims="power")
        pm.HalfNormal("free", 3)
        noise = terms.Error(error) + terms.Calibration(0.7, night)
        ps.SpleafMvNormal("y", x[0] * times / 60 + x[1], t=times, noise=noise, observed=y)
    covariance = np.linalg.inv(A.T @ np.linalg.solve(C, A) + np.eye(2) / 100)
    return model, covariance @ A.T @ np.linalg.solve(C, y), covariance


def test_sample_recovers_gaussian_posterior_in_pymc_format(linear_model, monkeypatch):
    model, mean, covariance = linear_model
    monkeypatch.delattr(pm, "sample")
    idata = ps.sample(model, random_seed=1, progressbar=False)
    posterior, sd = get_group(idata, "posterior"), np.sqrt(np.diag(covariance))
    assert set(posterior) == {"x", "twice", "free"} and posterior["x"].shape == (4, 1000, 2)
    assert posterior["twice"]["power"].values.tolist() == ["slope", "offset"]
    np.testing.assert_array_equal(posterior["twice"], 2 * posterior["x"])
    assert (abs(posterior["x"].mean(("chain", "draw")) - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(posterior["x"].std(("chain", "draw")), sd, rtol=0.06)
    assert posterior["free"].mean() == pytest.approx(3 * np.sqrt(2 / np.pi), rel=0.08)
    np.testing.assert_array_equal(get_group(idata, "constant_data")["t"], model["t"].get_value())
    assert get_group(idata, "observed_data")["y"].dims == ("y_dim_0",)
    assert ps.predict(idata, [1.0], model=model, draws=3) is not None  # it checks logp too
    repeated = ps.sample(model, random_seed=1, cores=1, progressbar=False)
    np.testing.assert_array_equal(get_group(repeated, "posterior")["x"], posterior["x"])


@pytest.mark.parametrize(
    ("extend", "options"),
    [
        (lambda x: pm.Potential("p", pt.i0(x)), {}),
        (lambda x: pm.Normal("y", x, observed=np.linspace(-1, 1, 300_000)), {}),
        (lambda x: None, {"var_names": ["x"]}),
    ],
    ids=["operation", "large", "option"],
)
def test_unsupported_model_falls_back_to_pymc(extend, options, monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **_: 1 / 0)
    with pm.Model(), pytest.raises(ZeroDivisionError):
        extend(pm.Normal("x"))
        ps.sample(**options)


def test_discrete_variable_uses_pymc_step_methods():
    with pm.Model():
        pm.Normal("x", 4 * pm.Bernoulli("k", 0.5), 4, observed=4.0)
        pm.Normal("z")
        options = dict(chains=1, tune=200, draws=2000)
        idata = ps.sample(random_seed=1, progressbar=False, **options)
    expected = 1 / (1 + np.exp(-0.5))
    assert get_group(idata, "posterior")["k"].mean() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
@pytest.mark.parametrize("initvals", [{"x": [1.0]}, {"x_log__": np.zeros(6)}, {}])
def test_initial_value_with_wrong_shape_raises(initvals, sampler):
    with pm.Model(coords={"instrument": ["a", "b"]}) as model:
        pm.HalfNormal("x", dims="instrument", initval=np.ones(2))
        model.set_dim("instrument", 3, ["a", "b", "c"])
        with pytest.raises(ValueError, match=r"initial value of x .* the model has \(3,\)"):
            ps.sample(initvals=initvals, nuts_sampler=sampler)
