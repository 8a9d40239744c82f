"""The models and traces that the tools accept, and those that they refuse."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from catalogue import ERROR, INSTRUMENT, INTERLEAVED, NIGHT, N, R, T
from support import PYTHON, get_diagnostics

import pymc_spleaf as ps
from posterior.test_posterior import (
    QUIET,
    SHAPE,
    T_NEW,
    Star,
    as_trace,
    assert_close,
    build_simple_model,
    compute_planet_velocity,
    get_fitted_star,
    get_point,
    sample_prior_trace,
)
from pymc_spleaf import terms

NEW_PROCESS = """
import sys
import arviz as az
import matplotlib
import numpy as np
import pymc_spleaf as ps
from catalogue import INTERLEAVED
from posterior.test_posterior import T_NEW, Star

matplotlib.use("Agg")
idata = az.from_netcdf(sys.argv[1])
with Star().model:
    np.savez(
        sys.argv[2],
        mean=ps.predict(idata, T_NEW)["noise_mean"],
        z=ps.whitened_residuals(idata),
        nights=ps.pointwise_log_likelihood(idata, groups=INTERLEAVED)["log_likelihood"]["rv"],
        table=ps.summary(idata, stellar_mass=1).to_numpy(),
        panels=[len(getattr(ps.plots, name)(idata)) for name in sorted(ps.plots.__all__)],
    )
idata.to_netcdf(sys.argv[1] + ".again")
"""


def test_saved_trace_works_in_new_process(tmp_path):
    model = get_fitted_star()[0].model
    idata = sample_prior_trace(model, (2, 5), observed_data=xr.Dataset({"rv": ("row", R)}))
    ps.pointwise_log_likelihood(idata, model=model, groups=INTERLEAVED, **QUIET)
    paths = tmp_path / "trace.nc", tmp_path / "results.npz"
    idata.to_netcdf(str(paths[0]))
    command = [sys.executable, "-c", NEW_PROCESS, *paths]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    results = np.load(paths[1])
    assert_close(results["mean"], ps.predict(idata, T_NEW, model=model, **QUIET)["noise_mean"])
    assert_close(results["z"], ps.whitened_residuals(idata, model=model, **QUIET))
    assert_close(results["nights"], idata["log_likelihood"]["rv"])
    assert_close(results["table"], ps.summary(idata, stellar_mass=1).to_numpy())
    assert list(results["panels"]) == [6, 2, 2, 4]


def test_var_name_selects_nested_and_latent_variables():
    kernel = terms.Exponential(sigma=1.0, tau=4.0)
    with pm.Model() as model:
        with pm.Model("star") as star:
            b = ps.Planet("b", t=T, period=11.5)
            ps.SpleafMvNormal("rv", mu=b.rv(T), t=T, noise=kernel + terms.Jitter(1), observed=R)
        latent = ps.SpleafMvNormal("latent", t=T, noise=kernel + terms.Jitter(0.5))
        ps.SpleafMvNormal("index", mu=latent, t=T, noise=terms.Jitter(2), observed=R)
    idata = sample_prior_trace(model)
    p = get_point(idata, (1, 0))

    for options in (dict(model=star), dict(model=model, var_name="star::rv")):
        result = ps.predict(idata, T_NEW, **options, **QUIET)
        assert_close(result["star::b_rv"][1, 0], compute_planet_velocity(p, "star::b", T_NEW))
    z = ps.whitened_residuals(idata, model=model, var_name="index", **QUIET)
    assert_close(z[1, 0], (R - p["latent"]) / 2)
    result = ps.predict(idata, T, model=model, var_name="latent", **QUIET)
    K = np.exp(-abs(T[:, None] - T) / 4)
    assert list(result) == ["noise_mean", "noise_variance"]  # the planet is not in this mean
    assert_close(result["noise_mean"][1, 0], K @ np.linalg.solve(K + np.eye(N) / 4, p["latent"]))

    with model:
        with pytest.raises(ValueError, match=r"several.*'star::rv', 'index'"):
            ps.predict(idata, T_NEW)
        with pytest.raises(ValueError, match=r"named 'rv'.*'star::rv'"):
            ps.predict(idata, T_NEW, var_name="rv")
        with pytest.raises(ValueError, match="'latent' is not observed"):
            ps.pointwise_log_likelihood(idata, var_name="latent")


def test_predict_omits_scaled_and_shifted_planets():
    with pm.Model() as model:
        pieces, scaled, shifted = (ps.Planet(name, t=T, period=9.0) for name in "bcd")
        mu = pm.math.concatenate([pieces.rv(T[:20]), pieces.rv(T[20:])])
        mu += scaled.rv(T) / 1000 + shifted.rv(T - 1)
        ps.SpleafMvNormal("rv", mu=mu, t=T, noise=terms.Error(ERROR), observed=R)
    idata = sample_prior_trace(model)
    with pytest.warns(UserWarning) as caught:
        result = ps.predict(idata, T_NEW, model=model, **QUIET)
    (diagnostic,) = get_diagnostics(caught, ps.Code.OMITTED_COMPONENT)
    assert list(diagnostic.values["planets"]) == ["c", "d"]
    assert list(result) == ["noise_mean", "noise_variance", "b_rv"]
    assert_close(
        result["b_rv"][0, 1], compute_planet_velocity(get_point(idata, (0, 1)), "b", T_NEW)
    )
    assert (result["noise_mean"] == 0).all() and (result["noise_variance"] == 0).all()


def test_unsupported_models_raise():
    idata = as_trace({"sigma": np.ones(SHAPE)})
    with pytest.raises(TypeError, match="model="):
        ps.predict(idata, T_NEW)
    with pytest.raises(ValueError, match="batch of series"):
        ps.predict(idata, T_NEW, model=build_simple_model(np.stack([R, R])))
    with pm.Model():
        sigma = pm.HalfNormal("sigma")
        with pytest.raises(ValueError, match=r"no SpleafMvNormal.*'sigma'"):
            ps.predict(idata, T_NEW)
        ps.SpleafMvNormal("rv", t=T * sigma, noise=terms.Jitter(1), observed=R)
        with pytest.raises(ValueError, match="times of 'rv' depend on a free variable"):
            ps.predict(idata, T_NEW)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(term="daily"), r"no term named 'daily'.*\['fast', 'night', 'slow'\]"),
        (dict(term="night"), "not only kernels"),
        (dict(alpha=2), "MultiSeries"),
        (dict(draws=0), "positive integer"),
        (dict(t_new=[1, np.nan]), "t_new must be finite"),
        (dict(t_new=[]), "t_new is empty"),
        (dict(sample_noise=True, keep_draws=False), "needs keep_draws"),
    ],
)
def test_invalid_predict_arguments_raise(options, message):
    star, idata = get_fitted_star()
    with pytest.raises(ValueError, match=message):
        ps.predict(idata, **dict(t_new=T_NEW, model=star.model, **QUIET) | options)


@pytest.mark.parametrize(
    ("groups", "message"),
    [(NIGHT[1:], "44 rows, but 'rv' has 45"), ([0] * N, "single"), ([None] * N, "no label")],
)
def test_invalid_groups_raise(groups, message):
    with build_simple_model(), pytest.raises(ValueError, match=message):
        ps.pointwise_log_likelihood(as_trace({"sigma": np.ones(SHAPE)}), groups=groups)


ONES = np.ones(SHAPE)


@pytest.mark.parametrize(
    ("posterior", "groups", "message"),
    [
        ({"jitter": ONES}, {}, r"lacks \['sigma'\]. The trace has \['jitter'\]"),
        ({"sigma": ONES, "daily": ONES}, {}, r"the model lacks \['daily'\]"),
        ({"sigma": np.ones((*SHAPE, 3))}, {}, r"shape \(3,\) in the trace and \(\)"),
        ({"sigma": ONES}, {"observed_data": xr.Dataset({"rv": ("row", -R)})}, "values of 'rv'"),
        ({"sigma": ONES}, {"observed_data": xr.Dataset({"y": ("row", R)})}, r"observed \['y'\]"),
        ({"sigma": ONES * np.nan}, {}, "sigma must be finite"),
    ],
)
def test_trace_of_different_model_raises(posterior, groups, message):
    with build_simple_model(), pytest.raises(ValueError, match=message):
        ps.whitened_residuals(as_trace(posterior, **groups), **QUIET)


def test_changed_planet_period_raises():
    with Star(period=12.5).model, pytest.raises(ValueError, match="another 'b_period'"):
        ps.whitened_residuals(get_fitted_star()[1])


def test_changed_data_raises():
    with Star().model as model:
        idata = sample_prior_trace(model, constant_data=xr.Dataset({"t": ("row", T)}))
        pm.set_data({"t": T + 1})
        with pytest.raises(ValueError, match="'t' have changed"):
            ps.whitened_residuals(idata)


def test_reordered_instruments_raise():
    posterior = xr.Dataset({"x": (("chain", "draw", "site"), np.ones((*SHAPE, 3)))})
    with pm.Model(coords={"site": ["k", "j", "a"]}):
        mu = pm.Normal("x", dims="site")[INSTRUMENT]
        ps.SpleafMvNormal("rv", mu=mu, t=T, noise=terms.Jitter(1), observed=R)
        with pytest.raises(ValueError, match=r"'site' is \['a', 'j', 'k'\] in the trace"):
            ps.whitened_residuals(as_trace(posterior.assign_coords(site=["a", "j", "k"])))
        with pytest.raises(ValueError, match=r"shape \(2,\) in the trace and \(3,\)"):
            ps.whitened_residuals(as_trace(posterior.isel(site=[0, 1])))


def test_recorded_logp_detects_changed_constant():
    def build_model(tau):
        with pm.Model() as model:
            noise = terms.Error(ERROR) + terms.Exponential(sigma=pm.HalfNormal("sigma"), tau=tau)
            ps.SpleafMvNormal("rv", t=T, noise=noise, observed=R)
        return model

    with build_model(4.0):
        step = pm.NUTS(compile_kwargs=dict(mode=PYTHON))
        options = dict(compile_kwargs=dict(mode=PYTHON), compute_convergence_checks=False)
        idata = pm.sample(6, tune=6, chains=1, step=step, random_seed=1, **options, **QUIET)
        idata["posterior"]["added"] = idata["posterior"]["sigma"] ** 2
        assert ps.whitened_residuals(idata, draws=3, **QUIET).shape == (1, 3, N)
    del idata["posterior"]["added"]
    with build_model(4.5), pytest.raises(ValueError, match="log density"):
        ps.whitened_residuals(idata)


def test_invalid_trace_raises():
    with pytest.raises(TypeError, match="not dict"):
        ps.summary({})
    with pytest.raises(ValueError, match="needs chains and draws"):
        ps.summary(as_trace({"sigma": ONES}).isel(chain=0))
