"""Several planets in one `Planet`, and batches whose members have their own noise."""

import dense
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.inference.density import Density
from pymc_spleaf.posterior.graph import PYTHON

RNG = np.random.default_rng(0)
NIGHT = np.repeat(np.arange(12), 2)
TIMES = 2458000 + np.sort(RNG.uniform(0, 90, (3, 12)))[:, NIGHT] + 0.02 * (np.arange(24) % 2)
T = TIMES[0]
ERROR = RNG.uniform(0.5, 1, (3, 24))
PERIODS = np.array([7.0, 19.0, 31.0])
ORBITS = dict(period=PERIODS + 0.1, K=[3, 4, 5], ecc=[0.3, 0.35, 0.4], omega=[1, -2, 3])
T_PERI = np.array([2458040.0, 2458043.0, 2458031.0])
SHORT_RUN_OPTIONS = dict(draws=15, tune=60, chains=2, cores=1, random_seed=1, progressbar=False)
pytestmark = pytest.mark.filterwarnings("ignore:The chains", "error:The model must be compiled")


def compute_velocities(t):
    orbits = zip(np.broadcast_to(t, TIMES.shape), *ORBITS.values(), T_PERI, strict=True)
    return np.array([dense.compute_kepler_velocity(*orbit) for orbit in orbits])


def compute_conjunctions():
    ecc, omega = np.array(ORBITS["ecc"]), np.array(ORBITS["omega"])
    E = 2 * np.arctan(np.sqrt((1 - ecc) / (1 + ecc)) * np.tan((np.pi / 2 - omega) / 2))
    return T_PERI + ORBITS["period"] * (E - ecc * np.sin(E)) / (2 * np.pi)


@pytest.mark.parametrize(
    "make_arguments",
    [
        lambda: {},
        lambda: dict(eccentric=True),
        lambda: dict(K=pm.Uniform.dist(0.1, 20), ecc=pm.Beta.dist(0.867, 3.03)),
        lambda: dict(K=pm.Normal.dist([3, 4, 5], 1), ecc=pm.Uniform.dist(0.2, 0.6)),
        lambda: dict(period=pm.Normal.dist(PERIODS, 1), t_conj=T_PERI, t_conj_sigma=[3, 4, 5]),
    ],
)
@pytest.mark.usefixtures("no_compiler")
def test_vector_planet_matches_scalar_curves(make_arguments):
    with pm.Model(coords={"planet": ["b", "c", "d"]}) as model:
        planets = ps.Planet("p", t=T, dims="planet", **{"period": PERIODS} | make_arguments())
        pm.Deterministic("shared", planets.rv(T))
        pm.Deterministic("own", planets.rv(TIMES, by_planet=True))
    density = Density(model, planets.initvals(**ORBITS, t_conj=compute_conjunctions()))
    values = density.compute_values(density.start)
    np.testing.assert_allclose(values["shared"], compute_velocities(T).T, atol=1e-6)
    np.testing.assert_allclose(values["own"], compute_velocities(TIMES), atol=1e-6)
    assert model.named_vars_to_dims["p_K"] == ("planet",)
    changed = pm.do(model, {"p_K": np.array([1.0, 0, 1])})
    assert not pm.draw(changed["shared"], mode=PYTHON)[:, 1].any()


def test_vector_planet_prior_factorizes():
    def compute_log_prior(period, **orbit):
        with pm.Model() as model:
            planet = ps.Planet("p", t=T, period=period, ecc=pm.Beta.dist(0.867, 3.03))
        density = Density(model, planet.initvals(period=period + 0.1, **orbit))
        return density.posterior(density.start)[0]

    orbit = dict(K=3, ecc=0.2, omega=1, t_conj=T[3])
    singles = [compute_log_prior(period, **orbit) for period in PERIODS]
    assert compute_log_prior(PERIODS, **orbit) == pytest.approx(sum(singles), abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(period=5.0, K=[1, 2]), "K must be a scalar"),
        (dict(period=PERIODS, K=[1, 2]), "each of 3 planets"),
        (dict(period=PERIODS, dims="star"), "dims must name"),
        (dict(period=PERIODS, period_sigma=[0, 1, 1]), "for all of these planets"),
    ],
)
def test_mismatched_planet_arguments_raise(arguments, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        ps.Planet("p", t=T, **arguments)
    assert not model.named_vars


def test_postprocessing_supports_vector_planet(tmp_path):
    with pm.Model(coords={"planet": ["b", "c", "d"]}) as model:
        planets = ps.Planet("p", t=T, period=PERIODS, dims="planet")
        y = compute_velocities(T).sum(axis=0)
        ps.SpleafMvNormal("rv", planets.rv(T).sum(-1), t=T, noise=terms.Error(ERROR[0]), observed=y)
        idata = ps.sample(**SHORT_RUN_OPTIONS)
    table = ps.summary(idata, stellar_mass=1.0, digits=None)
    posterior = get_group(idata, "posterior").sel(planet="c")
    assert table.at["p_K[c]", "mean"] == pytest.approx(float(posterior["p_K"].mean()))
    assert "p_msini_earth[d]" in table.index and not table.index.str.contains("amplitude").any()
    assert list(ps.summary(idata, var_names="p_K").index) == ["p_K[b]", "p_K[c]", "p_K[d]"]
    curve = ps.predict(idata, T, model=model, draws=None)["p[c]_rv"][1, 3]
    orbit = {x: float(posterior[f"p_{x}"][1, 3]) for x in (*ORBITS, "t_conj")}
    np.testing.assert_allclose(curve, ps.keplerian(T, **orbit).eval(mode=PYTHON), atol=1e-6)
    assert len(ps.plots.phase_folded(idata, planets, model=model)) == 3
    plt.close("all")
    ps.report(idata, tmp_path / "out", model=model)
    assert "p{[}c{]}" in (tmp_path / "out" / "table.tex").read_text()


def make_dense_covariance(star, point):
    lag = np.abs(TIMES[star][:, None] - TIMES[star])
    return (
        np.diag(ERROR[star] ** 2 + point["jitter"][star] ** 2)
        + point["calibration"] ** 2 * (NIGHT[:, None] == NIGHT)
        + np.exp(-lag / point["tau"][star])
    )


@pytest.fixture(scope="module")
def batched_fit():
    y = compute_velocities(TIMES) + RNG.normal(size=TIMES.shape)
    with pm.Model(coords={"star": ["x", "y", "z"], "row": range(24)}) as model:
        noise = (
            terms.Error(ERROR)
            + terms.Jitter(pm.HalfNormal("jitter", dims="star")[:, None])
            + terms.Calibration(pm.HalfNormal("calibration"), np.tile(NIGHT, (3, 1)))
            + terms.Exponential(sigma=1, tau=pm.LogNormal("tau", 1, dims="star")[:, None])
        )
        b = ps.Planet("b", t=TIMES, period=PERIODS, circular=True, dims="star")
        mu = pm.Normal("offset", dims="star")[:, None] + b.rv(TIMES, by_planet=True)
        mu = pm.Deterministic("mu", mu)
        ps.SpleafMvNormal("rv", mu, t=TIMES, noise=noise, observed=y, dims=("star", "row"))
        return model, y, ps.sample(**SHORT_RUN_OPTIONS)


def get_posterior_draw(idata):
    return {name: x.values[1, 3] for name, x in get_group(idata, "posterior").items()}


@pytest.mark.parametrize("mode", [PYTHON, pytest.param(None, marks=pytest.mark.slow)])
def test_batch_likelihood_sums_members(batched_fit, mode):
    model, y, idata = batched_fit
    point = get_posterior_draw(idata)
    density = Density(
        model, {rv.name: point[rv.name] for rv in model.free_RVs}, with_likelihood=True
    )
    expected = sum(
        stats.multivariate_normal(point["mu"][k], make_dense_covariance(k, point)).logpdf(y[k])
        for k in range(3)
    )
    assert density.likelihood(density.start)[0] == pytest.approx(expected, abs=1e-6)
    function = model.logp_dlogp_function(ravel_inputs=True, mode=mode)._pytensor_function
    for actual, pymc in zip(density.posterior(density.start), function(density.start), strict=True):
        np.testing.assert_allclose(actual, pymc, rtol=1e-8)
    steps = 1e-6 * np.eye(len(density.start))
    differences = [
        density.posterior(density.start + x)[0] - density.posterior(density.start - x)[0]
        for x in steps
    ]
    np.testing.assert_allclose(
        np.array(differences) / 2e-6, density.posterior(density.start)[1], atol=1e-4
    )


@pytest.mark.usefixtures("no_compiler")
def test_batch_draws_use_member_noise():
    noise = terms.Jitter(np.array([[1.0], [100.0]]))
    draws = pm.draw(ps.SpleafMvNormal.dist(t=T, noise=noise), 30, random_seed=1, mode=PYTHON)
    np.testing.assert_allclose(draws.std(axis=(0, 2)), [1, 100], rtol=0.1)


def test_postprocessing_supports_batch(batched_fit):
    model, y, idata = batched_fit
    point = get_posterior_draw(idata)
    C, residual = make_dense_covariance(1, point), y[1] - point["mu"][1]
    ps.pointwise_log_likelihood(idata, model=model, groups=NIGHT, progressbar=False)
    by_night = get_group(idata, "log_likelihood")["rv"].sel(rv_group="y, 0")[1, 3]
    joint_logp = stats.multivariate_normal(cov=C).logpdf(residual)
    assert by_night == pytest.approx(
        joint_logp - stats.multivariate_normal(cov=C[2:, 2:]).logpdf(residual[2:])
    )
    ps.pointwise_log_likelihood(idata, model=model, progressbar=False)
    assert get_group(idata, "log_likelihood")["rv"].dims == ("chain", "draw", "star", "row")
    z = ps.whitened_residuals(idata, model=model, draws=None).sel(star="y")[1, 3]
    np.testing.assert_allclose(z, np.linalg.solve(np.linalg.cholesky(C), residual), atol=1e-7)

    curves = ps.predict(idata, TIMES[1], model=model, member="y", draws=None, whole_mean=True)
    assert set(curves) == {"noise_mean", "noise_variance", "b[y]_rv", "mu"}
    np.testing.assert_allclose(curves["mu"][1, 3], point["mu"][1], atol=1e-7)
    kernel = np.exp(-np.abs(TIMES[1][:, None] - TIMES[1]) / point["tau"][1])
    np.testing.assert_allclose(curves["noise_mean"][1, 3], kernel @ np.linalg.solve(C, residual))
    for name in ps.plots.__all__:
        assert len(getattr(ps.plots, name)(idata, model=model, member=2, draws=4))
    plt.close("all")
    with pytest.raises(ValueError, match="Choose one with member="):
        ps.predict(idata, T, model=model)


def test_column_vector_parameter_raises():
    noise = terms.Error(ERROR[0][:, None])
    with pm.Model(), pytest.raises(ValueError, match="makes it a batch"):
        ps.SpleafMvNormal("rv", t=T, noise=noise, observed=np.zeros(24))
    with pytest.raises(ValueError, match="Only SpleafMvNormal"):
        ps.Covariance(T, noise)
