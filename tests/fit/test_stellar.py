"""The stellar model in PyMC, and `fit` with default arguments."""

import copy
import json
import pickle
import warnings
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from detect.test_detect import make_quiet_star
from detect.test_native import make_unsampled_run
from detect.test_sampler import assert_same_distribution, draw_log_values
from ops.test_back_ends import run_python
from scipy import stats
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.diagnostics import convergence
from pymc_spleaf.distributions.transforms import PAIRED_NOISE_NAME, TotalRatioTransform
from pymc_spleaf.inference import nuts
from pymc_spleaf.inference.rescaling import rescale_model
from pymc_spleaf.inference.rjmcmc.layout import LEVEL_SIGMAS
from pymc_spleaf.io.netcdf import encode_trace, write_trace
from pymc_spleaf.model.build import build_model
from pymc_spleaf.model.components import InstrumentNoise
from pymc_spleaf.model.priors import PowerLaws
from pymc_spleaf.model.variables import get_pymc_distribution
from pymc_spleaf.posterior.graph import PYTHON
from pymc_spleaf.simulation import DEFAULT_PLANETS, simulate_star
from pymc_spleaf.workflow.sampling import check_trace

FAST_OPTIONS = dict(random_seed=1, cores=1, effort=0.01, min_period=2, progressbar=False)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def table():
    table = simulate_star(1, nights=100, years=2)
    table.loc[40, "vrad"] += 35
    return table


@pytest.fixture(scope="module")
def result(table):
    return ps.fit(table, **FAST_OPTIONS)


def test_default_fit_recovers_true_parameters(result):
    assert result.converged and list(result.planets) == ["b", "c"]
    rows = result.summary(digits=None)
    for name, truth in zip("bc", DEFAULT_PLANETS, strict=True):
        for element, value in zip(("period", "K", "ecc"), truth, strict=True):
            row = rows.loc[f"{name}_{element}"]
            assert abs(row["mean"] - value) < 3 * row["sd"]
    assert rows.at["b_K", "sd"] < 0.3 and result.detection.outliers.index == [40]
    assert {"offset", "jitter", "calibration", "b_amplitude_x"} <= set(result.idata.posterior)
    assert not rows.index.str.contains("_scaled|_and_").any()
    assert result.search.planets.index.tolist() == ["b", "c"]


def test_initial_rotation_period_is_clipped_to_prior(result):
    spec = result.record.spec
    prior = spec.priors["rotation_period"]
    out_of_bounds_spec = replace(spec, start=spec.start | {"rotation_period": 1.05 * prior.upper})
    assert prior.lower < build_model(out_of_bounds_spec).initvals["rotation_period"] < prior.upper


def test_fit_includes_all_detection_terms(result):
    """A term that is degenerate with a planet is never significant, but widens its uncertainty."""
    sampled = make_unsampled_run(result.data).spec.priors.keys()
    assert {"trend", "drift_sigma", "coefficient[yearly cos 1]"} < sampled
    assert sampled < set(result.summary().index)
    errors = result.summary(digits=None).loc[["b_K", "c_K"], "sd"]
    detected = result.detection.planets.sort_values("name")["K_sd"]
    np.testing.assert_allclose(errors, detected, rtol=0.2)


@pytest.mark.parametrize(("factor", "is_warning_expected"), [(1, False), (0.6, True), (1.6, True)])
def test_uncertainty_mismatch_with_detection_warns(result, factor, is_warning_expected):
    fit_copy = copy.copy(result)
    signals = result.detection.signals
    sd = np.where(signals["name"] == "c", factor, 1) * signals["K_sd"]
    detection = replace(result.detection, signals=signals.assign(K_sd=sd))
    options = json.loads(result.idata.attrs["sampler"])
    fit_copy.record = check_trace(replace(result.record, detection=detection), options)
    diagnostics = get_diagnostics(fit_copy, ps.Code.UNCERTAINTY_MISMATCH)
    assert [x.values["label"] for x in diagnostics] == ["c_K"] * is_warning_expected


def test_stellar_fit_round_trip(result, tmp_path):
    write_trace(encode_trace(result.idata), tmp_path / "trace.nc")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The rebuilt model")
        loaded = ps.load_fit(tmp_path)
    assert (str(loaded), str(loaded.detection)) == (str(result), str(result.detection))
    assert loaded.priors == result.priors
    pd.testing.assert_frame_equal(loaded.detection.limits(), result.detection.limits())


def test_unconverged_fit_retries_within_budget(result, monkeypatch):
    short, sampler_calls = result.idata.isel(draw=slice(40)), []
    monkeypatch.setattr(
        nuts, "sample_posterior", lambda *a: sampler_calls.append(a[2]) or copy.deepcopy(short)
    )
    fit_copy = copy.copy(result)
    fit_copy.sample()
    run_lengths = [(options["draws"], options["tune"]) for options in sampler_calls]
    assert run_lengths == [(1200, 400), (2000, 1000), (10_000, 2000), (convergence.MAX_DRAWS, 4000)]
    assert sampler_calls[0]["target_accept"] == 0.8 and sampler_calls[1]["target_accept"] == 0.9
    assert "NOT converged" in str(fit_copy)
    fit_copy.sample(draws=40)
    assert len(sampler_calls) == 5


def test_pickled_fit_loads_in_new_process(result, tmp_path):
    (path := tmp_path / "fit.pickle").write_bytes(pickle.dumps(result))
    code = "import pickle, sys; from pymc_spleaf.storage.trace import compute_fingerprint\n"
    code += f"print(compute_fingerprint(pickle.load(open({str(path)!r}, 'rb')).model))"
    assert float(run_python(code)) == pytest.approx(result.idata.attrs["model_logp"])


def test_marginal_density_matches_detect():
    """With the linear terms integrated out of the PyMC model's density."""
    table = simulate_star(2, planets=[], nights=30, years=1)
    table.loc[10, "vrad"] += 60
    table["instrument"] = np.where(table["rjd"].astype(int) % 2, "odd", "even")
    detection = ps.detect(table, max_planets=0, **FAST_OPTIONS)
    with pm.Model() as model:
        star = ps.Star(detection)
    data, spec = detection.data, detection.build_spec(1)
    layout = make_unsampled_run(data, max_planets=0).layout
    assert {"rotation_period", "growth", "fast_time", "drift_time"} <= star.initvals.keys()

    point = {model[name]: value for name, value in star.initvals.items()}
    linear = [rv for rv in point if rv.name in ("offset", "coefficient") or "_scaled" in rv.name]
    outputs = [ps.Covariance(data.t, star.noise).dense(), star.mean]
    evaluate = pytensor.function([*point], outputs, mode=PYTHON, on_unused_input="ignore")
    matrix, mean = evaluate(*point.values())
    columns = []
    for rv in linear:  # the change of the mean for one sigma of each coefficient's prior
        for step in np.eye(point[rv].size) * rv.owner.inputs[-1].eval(mode=PYTHON):
            transformed = point | {rv: point[rv] + step.reshape(point[rv].shape)}
            columns.append(evaluate(*transformed.values())[1] - mean)
    X = np.transpose(columns)
    centres = np.array([spec.priors[f"offset[{name}]"].mu for name in data.instrument])
    # By Woodbury's identity, since the offsets' prior is very wide.
    solved, r = np.linalg.solve(matrix, X), data.rv - centres
    precision = np.eye(X.shape[1]) + X.T @ solved
    gain = r @ solved @ np.linalg.solve(precision, r @ solved) - np.linalg.slogdet(precision)[1]
    expected = dense.compute_logp(matrix, r) + gain / 2

    state = layout.make_states(1)
    values = spec.start | {
        column.width: spec.priors[column.label].sigma for column in layout.columns
    }
    for name in values.keys() & layout.priors.keys():
        state["parameters"][0, layout.get_parameter_index(name)] = np.log(values[name])
    (noise,) = spec.get_components(InstrumentNoise)
    shared = np.zeros(len(data)) if noise.night_variance is None else noise.night_variance
    for levels, extra in zip(
        state["levels"][0], (noise.variance - data.rv_err**2, shared), strict=True
    ):
        sigmas = np.sqrt(extra[layout.order] / layout.rows["outlier_variance"])
        levels[:] = np.abs(sigmas[:, None] - LEVEL_SIGMAS).argmin(axis=1)
    assert state["levels"].any()
    assert layout.scan_frequencies(state).log_likelihood[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("prior", [PowerLaws.from_limits(0.2, 2), PowerLaws(-16, -1, 1, 11, 1.5)])
def test_power_law_priors_match_detect(prior):
    family, arguments = get_pymc_distribution([prior])
    rv = family.dist(**arguments)
    drawn = pm.draw(rv, 2000, random_seed=1, mode=PYTHON)
    expected = draw_log_values(prior, 200_000, np.random.default_rng(0))
    assert_same_distribution(np.log(drawn), expected, 0.04)
    grid = np.linspace(prior.bottom, prior.high, 20_001)[1:-1]
    density = np.exp(pm.logp(rv, np.exp(grid)).eval(mode=PYTHON) + grid)
    cdf = np.cumsum(density) * (grid[1] - grid[0])
    assert stats.kstest(expected, lambda x: np.interp(x, grid, cdf)).statistic < 0.005


def test_power_law_prior_has_no_inner_graph_in_python_mode():
    family, arguments = get_pymc_distribution([PowerLaws.from_limits(0.2, 2)])
    function = pytensor.function([], family.dist(**arguments), mode=PYTHON)
    assert not any(hasattr(node.op, "fgraph") for node in function.maker.fgraph.apply_nodes)


def test_total_and_ratio_inverse_and_jacobian():
    transform, x = TotalRatioTransform(np.array([0, 2]), 3), np.array([3.0, 0.7, 1e-3, 4.0, 2.0])
    u = pt.dvector(shape=(5,))
    transformed = transform.forward(u).eval({u: x}, mode=PYTHON)
    np.testing.assert_allclose(transformed, np.log([5, 0.7, np.hypot(1e-3, 2), 4 / 3, 2000]))
    back = pytensor.function([u], transform.backward(u), mode=PYTHON)
    np.testing.assert_allclose(back(transformed), x)
    jacobian = [
        (back(transformed + step) - back(transformed - step)) / 2e-5 for step in 1e-5 * np.eye(5)
    ]
    log_det = transform.log_jac_det(u).sum().eval({u: transformed}, mode=PYTHON)
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_single_observation_nights_pair_jitter_and_calibration(table):
    result = ps.fit(table, [], sample=False)
    assert PAIRED_NOISE_NAME in result.initvals and result.priors.keys() >= {
        "jitter[instrument]",
        "calibration[instrument]",
    }
    sigma = float(result.priors["jitter[instrument]"].split("=")[1][:-1])
    density = pm.logp(result.model[PAIRED_NOISE_NAME], [1.0, 2.0]).eval(mode=PYTHON)
    np.testing.assert_allclose(density, stats.halfnorm(scale=sigma).logpdf([1, 2]), rtol=1e-5)
    start = nuts._merge_paired_initvals(result.model, result.initvals | {"calibration": 7.0})
    assert start[PAIRED_NOISE_NAME][1] == 7 and "calibration" not in start


def test_rescaling_preserves_logp_and_normalizes_steps():
    with pm.Model() as model:
        x, s = pm.Normal("x", 0, 100), pm.HalfNormal("s", 10)
        pm.Normal("y", x + s, 1e-4, observed=3.0)
    scaled = rescale_model(model, {"x": 1.0, "s": 2.0})
    start = pm.initial_point.make_initial_point_fn(model=scaled, overrides={"x": 1.0, "s": 2.0})(0)
    logp = scaled.compile_logp(mode=PYTHON)
    assert logp(start) == pytest.approx(
        model.compile_logp(mode=PYTHON)({"x": 1, "s_log__": np.log(2)})
    )
    for name, value in start.items():
        assert 0.1 < logp(start) - logp(start | {name: value + 1}) < 3


@pytest.mark.parametrize("noise", ["stellar", "diag"])
def test_known_planet_periods_and_quadratic_trend_set_initvals(noise):
    table = make_quiet_star(50, [(5.2, 4, 0), (31, 5, 0)])
    table["rv"] += 1e-3 * (table["time"] - table["time"].mean()) ** 2
    known = {"c": {"period": (5.2, 1e-4), "t_conj": 58_003, "circular": True}}
    options = {"effort": 0.01} if noise == "stellar" else {}
    result = ps.fit(
        table, [31], noise=noise, known=known, trend=2, sample=False, random_seed=1, **options
    )
    assert list(result.planets) == ["c", "b"] and result.priors["c_t_conj"] == "fixed at 58003.0"
    point = {result.model[name]: value for name, value in result.initvals.items()}
    for name, truth in {"c_K": 4, "b_K": 5, "b_period": 31, "curvature": 1e-3}.items():
        start = result.model[name].eval(point, mode=PYTHON, on_unused_input="ignore")
        assert start == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(periods=[3], indicators=None), "indicators needs the stellar model"),
        (dict(noise="stellar", max_fap=0.1), "max_fap is for the search"),
    ],
)
def test_options_of_other_method_raise(table, options, message):
    with pytest.raises(ValueError, match=message):
        ps.fit(table, **options)


def test_too_few_nights_fall_back_to_search():
    with pytest.warns(ps.DiagnosticWarning) as caught:
        result = ps.fit(make_quiet_star(12, span=2.5), sample=False)
    (diagnostic,) = get_diagnostics(caught, ps.Code.NOISE_FALLBACK)
    assert "nights" in diagnostic.message
    assert result.detection is None and result.search is not None


@pytest.mark.parametrize("noise", ["stellar", "leaf"])
def test_planet_names_are_consistent_with_known_planet(noise):
    """The known planet is c, and the one that is found is flagged as its daily alias."""
    table = make_quiet_star(70, [(5.2, 6, 0), (1.2339, 4, 0)])
    options = {"effort": 0.01} if noise == "stellar" else {"max_planets": 2}
    known = {"c": {"period": (5.2, 1e-3)}}
    result = ps.fit(table, noise=noise, known=known, sample=False, random_seed=1, **options)
    assert list(result.planets) == ["c", "b"]
    assert result.search.planets["period"].round(1).to_dict() == {"c": 5.2, "b": 1.2}
    (diagnostic,) = get_diagnostics(result.search, ps.Code.FLAGGED_SIGNAL)
    assert diagnostic.values["planet"] == "b"
    assert diagnostic.values["period"] == pytest.approx(1.235, abs=0.005)
    if noise == "stellar":
        named = result.detection.planets.set_index("name")["period"]
        assert named.round(1).to_dict() == {"c": 5.2, "b": 1.2}


def test_loaded_detection_builds_same_star(result, tmp_path):
    write_trace(encode_trace(result.idata), tmp_path / "trace.nc")
    densities = []
    for detection in (result.detection, ps.load_fit(tmp_path).detection):
        with pm.Model() as model:
            star = ps.Star(detection)
            data = detection.data
            ps.SpleafMvNormal("rv", star.mean, t=data.t, noise=star.noise, observed=data.rv)
        assert star.initvals.keys() == {rv.name for rv in model.free_RVs}
        point = pm.initial_point.make_initial_point_fn(model=model, overrides=star.initvals)(0)
        densities.append(model.compile_logp(mode=PYTHON)(point))
    assert densities[0] == densities[1] > -np.inf
