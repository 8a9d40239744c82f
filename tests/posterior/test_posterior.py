"""Predictions, leave-out densities and whitened residuals, against dense algebra."""

import tracemalloc
from functools import cache

import arviz as az
import dense
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from catalogue import CASES, ERROR, INSTRUMENT, INTERLEAVED, NIGHT, N, R, T
from support import PYTHON

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.posterior import leave_out

QUIET = dict(progressbar=False)
T_NEW = np.array([31.7, -4.0, T[3], 12.2, 12.2, 70.0])
SHAPE = (2, 2)
INDICES = list(np.ndindex(SHAPE))


def as_trace(posterior, **groups):
    """From arrays of shape (chain, draw, ...), or from a dataset."""
    if isinstance(posterior, dict):
        posterior = xr.Dataset(
            {
                name: (("chain", "draw", *(f"{name}_{k}" for k in range(x.ndim - 2))), x)
                for name, x in posterior.items()
            }
        )
    counts = {dim: np.arange(posterior.sizes[dim]) for dim in ("chain", "draw")}
    groups["posterior"] = posterior.assign_coords(counts)
    return xr.DataTree.from_dict(groups)


def sample_prior_trace(model, shape=SHAPE, **groups):
    variables = model.free_RVs + model.deterministics
    draws = pm.draw(variables, int(np.prod(shape)), random_seed=1, mode=PYTHON)
    pairs = zip(variables, draws, strict=True)
    return as_trace({v.name: x.reshape(*shape, *x.shape[1:]) for v, x in pairs}, **groups)


def get_point(idata, index):
    return {name: x.values[index] for name, x in idata["posterior"].data_vars.items()}


def compute_planet_velocity(p, name, t):
    period, K, ecc, omega, t_conj = (
        p[f"{name}_{element}"] for element in ("period", "K", "ecc", "omega", "t_conj")
    )
    E = 2 * np.arctan(np.sqrt((1 - ecc) / (1 + ecc)) * np.tan((np.pi / 2 - omega) / 2))
    t_peri = t_conj - period * (E - ecc * np.sin(E)) / (2 * np.pi)
    return dense.compute_kepler_velocity(t, period, K, ecc, omega, t_peri)


class Star:
    """A Planet, a bare keplerian, offsets, a trend and all noise types, with a dense reference."""

    def __init__(self, period=11.5, tau=4.0):
        with pm.Model(coords={"row": np.arange(N) + 100}) as self.model:
            t = pm.Data("t", T, dims="row")
            sigma = pm.LogNormal("sigma", 0, 0.3, shape=3)
            noise = (
                terms.Error(ERROR)
                + terms.Jitter(pm.LogNormal("jitter", -1, 0.3, shape=3)[INSTRUMENT])
                + terms.Calibration(sigma[0], NIGHT, name="night")
                + terms.Exponential(sigma=sigma[1], tau=tau, name="fast")
                + terms.Matern32(sigma=sigma[2], rho=15.0, name="slow")
            )
            self.b = ps.Planet("b", t=T, period=period, period_sigma=0.01, K_scale=3)
            bare = ps.keplerian(t, period=5.3, K=pm.LogNormal("K"), ecc=0.2, omega=1, t_peri=2)
            rest = pm.Normal("offset", 0, 3, shape=3)[INSTRUMENT] + pm.Normal("trend", 0, 0.1) * t
            mu = rest + self.b.rv(t) + bare
            ps.SpleafMvNormal("rv", mu=mu, t=t, noise=noise, observed=R, dims="row")

    def compute_kernel(self, p, lag, term=None):
        fast, slow = (
            dense.evaluate_exponential(lag, p["sigma"][1], 4),
            dense.evaluate_matern32(lag, p["sigma"][2], 15),
        )
        return {None: fast + slow, "fast": fast, "slow": slow}[term]

    def compute_white_variance(self, p):
        return ERROR**2 + p["jitter"][INSTRUMENT] ** 2

    def compute_calibration_matrix(self, p):
        return dense.build_calibration_matrix(p["sigma"][0], NIGHT)

    def compute_covariance(self, p):
        return (
            np.diag(self.compute_white_variance(p))
            + self.compute_calibration_matrix(p)
            + self.compute_kernel(p, dense.compute_lags(T))
        )

    def compute_bare_velocity(self, p, t):
        return dense.compute_kepler_velocity(t, 5.3, p["K"], 0.2, 1, 2)

    def compute_planet_velocities(self, p, t):
        return compute_planet_velocity(p, "b", t) + self.compute_bare_velocity(p, t)

    def compute_baseline(self, p):
        return p["offset"][INSTRUMENT] + p["trend"] * T

    def compute_residual(self, p):
        return R - self.compute_baseline(p) - self.compute_planet_velocities(p, T)

    def predict_noise(self, p, t_new, term=None):
        cross, prior = (
            self.compute_kernel(p, dense.compute_lags(t_new, t), term) for t in (T, t_new)
        )
        mean, covariance = dense.compute_conditional(
            self.compute_covariance(p), cross, prior, self.compute_residual(p)
        )
        return mean, np.diag(covariance)


@cache
def get_fitted_star():
    star = Star()
    return star, sample_prior_trace(star.model)


def compute_logp_by_deletion(C, r, groups):
    """The density of each group, from the model with its rows deleted."""
    groups, densities = np.asarray(groups), []
    for label in dict.fromkeys(groups):
        out, kept = groups == label, groups != label
        blocks = C[kept][:, kept], C[out][:, kept], C[out][:, out]
        mean, covariance = dense.compute_conditional(*blocks, r[kept])
        densities.append(dense.compute_logp(covariance, r[out] - mean))
    return densities


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("term", [None, "fast", "slow"])
def test_predict_matches_dense(term):
    star, idata = get_fitted_star()
    result = ps.predict(idata, T_NEW, model=star.model, term=term, **QUIET)
    assert list(result) == ["noise_mean", "noise_variance", "b_rv", "keplerian_1_rv"]
    assert result["noise_mean"].dims == ("chain", "draw", "time")
    assert_close(result["time"], T_NEW)
    for index in INDICES:
        p = get_point(idata, index)
        expected = (
            *star.predict_noise(p, T_NEW, term),
            compute_planet_velocity(p, "b", T_NEW),
            star.compute_bare_velocity(p, T_NEW),
        )
        assert_close([x[index] for x in result.values()], expected)


def test_predict_far_from_data_returns_prior():
    star, idata = get_fitted_star()
    with star.model:
        result = ps.predict(idata, 4000 * 15.0, **QUIET).isel(time=0)
    assert (result["noise_mean"] == 0).all()
    assert_close(
        result["noise_variance"], (idata["posterior"]["sigma"][..., 1:] ** 2).values.sum(2)
    )


def test_averaged_prediction_follows_law_of_total_variance():
    star, idata = get_fitted_star()
    each = ps.predict(idata, T_NEW, model=star.model, **QUIET)
    averaged = ps.predict(idata, T_NEW, model=star.model, keep_draws=False, **QUIET)
    signal = each["noise_mean"] + each["b_rv"] + each["keplerian_1_rv"]
    within, dims = each["noise_variance"].values.mean((0, 1)), ("chain", "draw")
    for name, means, extra in [
        ("noise", each["noise_mean"], within),
        ("b_rv", each["b_rv"], 0),
        ("signal", signal, within),
    ]:
        assert_close(averaged[f"{name}_mean"], means.mean(dims))
        assert_close(averaged[f"{name}_variance"], means.var(dims) + extra)


def test_full_covariance_matches_dense():
    star, idata = get_fitted_star()
    options = dict(model=star.model, full_cov=True, **QUIET)
    each, averaged = (ps.predict(idata, T_NEW, keep_draws=k, **options) for k in (True, False))
    assert each["noise_covariance"].dims == ("chain", "draw", "time", "other_time")
    for index in INDICES:
        p = get_point(idata, index)
        blocks = (star.compute_kernel(p, dense.compute_lags(T_NEW, t)) for t in (T, T_NEW))
        expected = dense.compute_conditional(
            star.compute_covariance(p), *blocks, star.compute_residual(p)
        )[1]
        assert_close(each["noise_covariance"][index], expected)
    within = each["noise_covariance"].values.mean((0, 1))
    for name, planets in [("noise", 0), ("signal", each["b_rv"] + each["keplerian_1_rv"])]:
        means = (each["noise_mean"] + planets).values.reshape(-1, len(T_NEW))
        assert_close(averaged[f"{name}_covariance"], within + np.cov(means.T, bias=True))
    with pytest.raises(ValueError, match=r"GiB. Ask for fewer times"):
        ps.predict(idata, np.zeros(20_000), keep_draws=False, **options)


def test_derivative_omits_planets():
    star, idata = get_fitted_star()
    options = dict(model=star.model, term="slow", derivative=True, keep_draws=False, **QUIET)
    result = ps.predict(idata, T_NEW, **options)
    assert list(result) == ["noise_mean", "noise_variance"]
    slopes = [
        dense.differentiate_five_point(
            lambda x, i=i: star.predict_noise(get_point(idata, i), T_NEW + x, "slow")[0], 0
        )
        for i in INDICES
    ]
    assert_close(result["noise_mean"], np.mean(slopes, axis=0))


def test_predict_selects_spots_series():
    case = CASES["Spots"]
    with pm.Model():
        noise = case.build_noise(
            case.parameters | {"inclination": pm.Uniform("inclination", 0, 1.5)}
        )
        ps.SpleafMvNormal("rv", t=T, noise=noise, observed=R)
        idata = as_trace({"inclination": np.array([[case.parameters["inclination"]]])})
        result = ps.predict(idata, T, series=INSTRUMENT % 2, full_cov=True, **QUIET)
    K = case.term_matrix(case.parameters)
    mean, covariance = dense.compute_conditional(case.build_matrix(case.parameters), K, K, R)
    assert_close(result["noise_mean"][0, 0], mean)
    assert_close(result["noise_covariance"][0, 0], covariance)


def build_simple_model(observed=R):
    with pm.Model() as model:
        noise = terms.Error(ERROR) + terms.Exponential(sigma=pm.HalfNormal("sigma"), tau=4.0)
        ps.SpleafMvNormal("rv", t=T, noise=noise, observed=observed)
    return model


def test_thinning_keeps_labels_and_shows_progress(capsys):
    sigma = np.random.default_rng(0).uniform(1, 2, (2, 40))
    result = ps.predict(as_trace({"sigma": sigma}), 1e6, model=build_simple_model(), draws=8)
    assert list(result["draw"]) == [5, 15, 25, 35]
    assert_close(result["noise_variance"][..., 0], sigma[:, 5::10] ** 2)
    assert "Predicting" in capsys.readouterr().err


def test_predict_memory_is_bounded():
    idata, t_new = as_trace({"sigma": np.ones((1, 60))}), np.linspace(0, 60, 20_000)
    model = build_simple_model()
    ps.predict(idata, 0.0, model=model, draws=1, **QUIET)  # its imports
    tracemalloc.start()
    ps.predict(idata, t_new, model=model, keep_draws=False, **QUIET)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * t_new.nbytes / 2  # a quarter of what the draws would take
    with pytest.raises(ValueError, match=r"1\.8 GiB.*keep_draws=False"):
        ps.predict(idata, np.zeros(2_000_000), model=model, **QUIET)


def test_sampled_noise_has_conditional_covariance():
    count, t_new = 500, np.array([12.0, 13.0, 70.0])
    options = dict(
        model=build_simple_model(), draws=None, sample_noise=True, random_seed=3, **QUIET
    )
    curves = ps.predict(as_trace({"sigma": np.ones((1, count))}), t_new, **options)["noise"][0]
    kernel = [
        dense.evaluate_exponential(dense.compute_lags(*x), 1, 4)
        for x in [(T,), (t_new, T), (t_new,)]
    ]
    mean, covariance = dense.compute_conditional(kernel[0] + np.diag(ERROR**2), *kernel[1:], R)
    z = np.linalg.solve(np.linalg.cholesky(covariance), (curves.values - mean).T)
    assert np.abs(z.mean(1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(z) - np.eye(3)).max() < 4 * np.sqrt(2 / count)


def test_multiseries_accepts_numbers_and_expressions():
    with pm.Model() as model:
        alpha, beta = pm.Normal("alpha", shape=3), pm.Normal("beta", shape=3)
        kernel = terms.Matern52(sigma=1, rho=5)
        noise = terms.Error(ERROR) + terms.MultiSeries(kernel, alpha[INSTRUMENT], beta[INSTRUMENT])
        ps.SpleafMvNormal("rv", t=T, noise=noise, observed=R)
    idata, slopes = sample_prior_trace(model), np.linspace(-1, 1, len(T_NEW))
    result = ps.predict(idata, T_NEW, model=model, alpha=alpha[1], beta=slopes, **QUIET)
    for index in INDICES:
        p = get_point(idata, index)
        old = T, p["alpha"][INSTRUMENT], p["beta"][INSTRUMENT]
        new = T_NEW, np.full(len(T_NEW), p["alpha"][1]), slopes
        C, cross, prior = (
            dense.build_multiseries_matrix(
                lambda lag: dense.evaluate_matern52(lag, 1, 5), 0.5, *sides
            )
            for sides in [(old, old), (new, old), (new, new)]
        )
        mean, covariance = dense.compute_conditional(C + np.diag(ERROR**2), cross, prior, R)
        assert_close(result["noise_mean"][index], mean)
        assert_close(result["noise_variance"][index], np.diag(covariance))
    with pytest.raises(ValueError, match="random variable that is not one of this model's"):
        ps.predict(idata, T_NEW, model=model, alpha=pm.Normal.dist(), **QUIET)


@pytest.mark.parametrize("groups", [None, NIGHT, INTERLEAVED], ids=["rows", "nights", "mixed"])
def test_leave_out_matches_row_deletion(groups):
    star = get_fitted_star()[0]
    idata = ps.pointwise_log_likelihood(
        sample_prior_trace(star.model), model=star.model, groups=groups, **QUIET
    )
    stored = idata["log_likelihood"]["rv"]
    labels = np.arange(N) + 100 if groups is None else groups
    assert stored.dims[-1] == ("row" if groups is None else "rv_group")
    assert list(stored[stored.dims[-1]].values) == list(dict.fromkeys(labels))
    for index in INDICES:
        p = get_point(idata, index)
        assert_close(
            stored[index],
            compute_logp_by_deletion(star.compute_covariance(p), star.compute_residual(p), labels),
        )


@pytest.mark.parametrize("cost", [-1, 10, 10**9], ids=["by deletion", "both", "from precision"])
@pytest.mark.parametrize(
    "name",
    [
        "Jitter",
        "Leaf",
        "Calibration interleaved",
        "MultiSeries MEP",
        "Averaged",
        "MultiFourier",
        "sum with Leaf",
    ],
)
def test_leave_out_supports_every_term_type(name, cost, monkeypatch):
    monkeypatch.setattr(leave_out, "ROW_COST", 0)
    monkeypatch.setattr(leave_out, "CALL_COST", cost)
    case = CASES[name]
    with pm.Model():
        noise = case.build_noise(case.parameters)
        ps.SpleafMvNormal("rv", mu=pm.Normal("offset"), t=T, noise=noise, observed=R)
        for groups in (np.arange(N), NIGHT, INSTRUMENT):
            idata = as_trace({"offset": np.array([[0.3]])})
            ps.pointwise_log_likelihood(idata, groups=groups, **QUIET)
            expected = compute_logp_by_deletion(case.build_matrix(case.parameters), R - 0.3, groups)
            assert_close(idata["log_likelihood"]["rv"][0, 0], expected)


def test_large_outlier_causes_no_precision_loss():
    y = np.where(np.arange(N) == 7, 1e7, R)
    idata = as_trace({"sigma": np.ones((1, 1))})
    ps.pointwise_log_likelihood(idata, model=build_simple_model(y), groups=NIGHT, **QUIET)
    C = np.diag(ERROR**2) + dense.evaluate_exponential(dense.compute_lags(T), 1, 4)
    assert_close(idata["log_likelihood"]["rv"][0, 0], compute_logp_by_deletion(C, y, NIGHT))


def test_log_likelihood_replaces_only_selected_variable():
    old = xr.Dataset({name: (("chain", "draw"), np.ones(SHAPE)) for name in ("rv", "other")})
    idata, model = as_trace({"sigma": np.ones(SHAPE)}, log_likelihood=old), build_simple_model()
    for groups, length in ((NIGHT, len(set(NIGHT))), (INSTRUMENT, 3), (None, N)):
        ps.pointwise_log_likelihood(idata, model=model, groups=groups, **QUIET)
        assert idata["log_likelihood"]["rv"].shape == (*SHAPE, length)
        assert len(idata["log_likelihood"].sizes) == 3
        assert (idata["log_likelihood"]["other"] == 1).all()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_compare_prefers_true_calibration_model():
    rng = np.random.default_rng(5)
    night = np.repeat(np.arange(60), 4)
    t, y = night + rng.uniform(0, 0.3, 240), rng.normal(size=240) + rng.normal(0, 1.5, 60)[night]
    traces, grid = {}, np.linspace(0.5, 3, 100)
    for name, term, matrix in [
        ("diag", terms.Jitter, np.eye(240)),
        (
            "leaf",
            lambda sigma: terms.Calibration(sigma, night),
            dense.build_calibration_matrix(1, night),
        ),
    ]:
        # Exact posterior draws of the one parameter, from a grid.
        logp = np.array([dense.compute_logp(np.eye(240) + sigma**2 * matrix, y) for sigma in grid])
        weights = np.exp(logp - logp.max())
        sigma = rng.choice(grid, (2, 100), p=weights / weights.sum())
        sigma += rng.uniform(-0.0125, 0.0125, sigma.shape)
        with pm.Model():
            noise = terms.Error(1.0) + term(pm.Uniform("sigma", 0.4, 3.1))
            ps.SpleafMvNormal("rv", t=t, noise=noise, observed=y)
            idata = as_trace({"sigma": sigma})
            traces[name] = ps.pointwise_log_likelihood(idata, groups=night, **QUIET)
    table = az.compare(traces)
    assert list(table.index) == ["leaf", "diag"]
    assert abs(table.loc["diag", "elpd_diff"]) > 3 * table.loc["diag", "dse"]
    assert az.loo(traces["leaf"], pointwise=True).pareto_k.shape == (60,)


def compute_dense_whitened(C, r):
    order, z = np.argsort(T, kind="stable"), np.empty(N)
    z[order] = np.linalg.solve(np.linalg.cholesky(C[order][:, order]), r[order])
    return z


def test_whitened_residuals_match_dense():
    star, idata = get_fitted_star()
    z = ps.whitened_residuals(idata, model=star.model, **QUIET)
    assert z.dims == ("chain", "draw", "row")
    assert_close(z["time"], T)
    for index in INDICES:
        p = get_point(idata, index)
        assert_close(
            z[index], compute_dense_whitened(star.compute_covariance(p), star.compute_residual(p))
        )
