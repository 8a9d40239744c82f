import copy
import json
import pickle
import re
import signal

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from search.test_search import NAMES, ORBIT, simulate_table
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf import fit, load_fit, terms
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.cli import commands, inputs, main
from pymc_spleaf.diagnostics import convergence
from pymc_spleaf.diagnostics.posterior_checks import check_prior_influence
from pymc_spleaf.inference import nuts
from pymc_spleaf.inference import options as sampler_options
from pymc_spleaf.io.netcdf import encode_trace, write_trace
from pymc_spleaf.posterior.graph import PYTHON
from pymc_spleaf.reporting import saving


@pytest.fixture(scope="module")
def frame():
    return simulate_table(ORBIT, slope=0.02).assign(fwhm=np.arange(140.0))


@pytest.fixture(scope="module")
def result(frame):
    result = fit(frame, noise="leaf", trend=True, sample=False, random_seed=3, progressbar=False)
    with result.model:
        pm.Deterministic("-frequency", 1 / result.planets["b"].period)
    result.sample(cores=1, draws=2000)  # the tail of a noise amplitude near 0 mixes slowly
    return result


@pytest.fixture(scope="module")
def saved_directory(result, tmp_path_factory):
    directory = tmp_path_factory.mktemp("fit") / "new" / "star"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(saving, "collect_figures", lambda sections: {})
        result.save(directory)
    return directory


def test_posterior_recovers_true_parameters(result):
    assert result.converged and "have converged" in str(result)
    table = result.summary(digits=None)
    expected_values = {"b_period": 11.58, "b_K": 6, "b_ecc": 0.2, "b_omega": 1, "trend": 0.02}
    expected_values |= {"offset[15]": -40, "jitter[15]": 0.7, "calibration[Keck/HIRES]": 1.2}
    expected_values["-frequency"] = 1 / 11.58
    for name, expected in expected_values.items():
        assert abs(table.at[name, "mean"] - expected) < 3 * table.at[name, "sd"], name
    assert table.at["b_K", "sd"] < 0.5 and "trend_scaled" not in table.index


def test_constrained_parameters_have_no_prior_warning(result):
    assert not [warning for warning in result.warnings if "prior" in warning]


@pytest.mark.parametrize(
    ("name", "corrupt"),
    [
        ("trend", lambda x: 300 * x),  # far out in its prior
        ("b_K", lambda x: x.copy(data=np.random.default_rng(0).exponential(30, x.shape))),
        ("b_ecc", lambda x: x.copy(data=np.random.default_rng(0).beta(1, 3, x.shape))),
    ],
)
def test_dominant_prior_is_reported(result, name, corrupt):
    posterior = get_group(result.idata, "posterior")
    posterior = posterior.assign({name: corrupt(posterior[name])})
    (diagnostic,) = check_prior_influence(posterior, result.record.spec)
    assert diagnostic.code == ps.Code.PRIOR_DOMINATED and diagnostic.values["labels"] == [name]


def test_fit_pickle_round_trip(result):
    restored = pickle.loads(pickle.dumps(result))
    assert (
        type(restored) is type(result)
        and restored.converged
        and restored.warnings == result.warnings
    )
    assert (
        restored.planets["b"].period is restored.model["b_period"]
        and "-frequency" in restored.model
    )
    assert str(restored.search) == str(result.search)
    first, second = (
        ps.whitened_residuals(f.idata.isel(draw=[0]), model=f.model) for f in (result, restored)
    )
    np.testing.assert_array_equal(first, second)


@pytest.fixture
def stopped_sampler(result, monkeypatch):
    """As nutpie after Ctrl-C: two chains of 40 draws, one of 3 and one of none, padded with NaN."""

    def draw_partial_trace(*_):
        idata = copy.deepcopy(result.idata.isel(draw=slice(40)))
        for name in ("posterior", "sample_stats"):
            group = get_group(idata, name)
            finished = group["draw"] < group["chain"].copy(data=[40, 3, 40, 0])
            idata[name] = group.where(finished)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return idata

    monkeypatch.setattr(nuts, "_run_sampler", draw_partial_trace)


def test_interrupt_keeps_previous_trace(result, stopped_sampler):
    before = result.idata
    with pytest.raises(KeyboardInterrupt) as caught:
        result.sample()
    assert result.idata is before and result.converged
    partial_draws, all_draws = (
        get_group(f.idata, "posterior")["b_K"] for f in (caught.value.fit, result)
    )
    np.testing.assert_array_equal(partial_draws, all_draws[[0, 2], :40])


def test_interrupt_saves_draws_to_sibling_directory(
    result, stopped_sampler, tmp_path, monkeypatch, capsys
):
    unsampled = copy.copy(result)
    unsampled.idata = None
    monkeypatch.setattr(inputs, "read_rv", lambda *_, **__: result.data)
    monkeypatch.setattr(commands, "fit", lambda *_, **__: unsampled)
    (directory := tmp_path / "star").mkdir()
    (directory / "trace.nc").write_text("old")
    assert main(["fit", "star.csv", "-o", str(directory), "--overwrite"]) == 130
    assert [path.read_text() for path in directory.iterdir()] == ["old"]
    (sibling_directory,) = tmp_path.glob("star.stopped-*")
    assert str(sibling_directory) in capsys.readouterr().err
    assert "stopped early, with 2 chains of 40" in (sibling_directory / "report.txt").read_text(
        "utf-8"
    )
    assert load_fit(sibling_directory).idata.attrs["stopped_early"] == 1


def test_initvals_maximize_likelihood(frame):
    unsampled = fit(frame[frame["instrument"] != NAMES[2]], [11.6], trend=True, sample=False)
    model = unsampled.model
    point = pm.initial_point.make_initial_point_fn(model=model, overrides=unsampled.initvals)(0)
    logp = model.compile_fn(model.observedlogp, inputs=model.value_vars, mode=PYTHON)
    assert logp(point) == pytest.approx(unsampled.search.log_likelihood, abs=1e-6)
    assert unsampled.idata is None and not unsampled.converged
    assert "median=11.6," in unsampled.priors["b_period"]
    with pytest.raises(ValueError, match="no trace yet"):
        unsampled.save("anywhere")


def test_priors_match_descriptions(result):
    names = ["b_period", "b_K", "b_ecc", "trend", "offset", "jitter", "calibration"]
    variables = [result.model[name] for name in names]
    draws = dict(zip(names, pm.draw(variables, 600, 0, mode=PYTHON), strict=True))
    families = {
        "LogNormal": lambda median, sigma: stats.lognorm(sigma, scale=median),
        "Exponential": lambda mean: stats.expon(scale=mean),
        "HalfNormal": lambda sigma: stats.halfnorm(scale=sigma),
        "Normal": stats.norm,
        "Beta": stats.beta,
    }
    for name, values in draws.items():
        labels = [label for label in result.priors if label.partition("[")[0] == name]
        for label, column in zip(labels, values.reshape(600, -1).T, strict=True):
            family, _, arguments = result.priors[label].partition("(")
            prior = families[family](*map(float, re.findall(r"-?\d[\d.e+-]*", arguments)))
            assert stats.kstest(column, prior.cdf).pvalue > 1e-3, label


def test_instrument_shift_changes_only_its_offset(frame, result):
    shifted = frame.assign(rv=frame["rv"] + 23e3 * (frame["instrument"] == "15"))
    original_fit, shifted_fit = (
        result,
        fit(shifted, [result.record.spec.planets[0].period], trend=True, sample=False),
    )
    assert [
        name
        for name in original_fit.priors
        if original_fit.priors[name] != shifted_fit.priors[name]
    ] == ["offset[15]"]
    point = original_fit.model.initial_point()
    shift = 23e3 * (np.array(original_fit.data.instruments) == "15")
    logps = [f.model.compile_logp(mode=PYTHON) for f in (original_fit, shifted_fit)]
    assert logps[1](point | {"offset": point["offset"] + shift}) == pytest.approx(logps[0](point))


def test_omitted_planet_warns(frame):
    with pytest.warns(ps.DiagnosticWarning) as caught:
        assert not fit(frame, [], trend=True, sample=False).planets
    (diagnostic,) = get_diagnostics(caught, ps.Code.RESIDUAL_SIGNAL)
    assert 11.5 <= diagnostic.values["period"] < 11.6


def test_invalid_options_raise_before_reading_data():
    with pytest.raises(TypeError, match="'seed'"):
        fit("absent.rdb", seed=1)
    for options in (dict(draws=0), dict(target_accept=9), dict(nuts_sampler="x")):
        with pytest.raises(ValueError, match=next(iter(options))):
            fit("absent.rdb", **options)


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_samplers_receive_initvals(result, sampler, monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda initvals, **_: initvals)
    monkeypatch.setattr(nuts, "select_finished_draws", lambda received: received)
    options = sampler_options.resolve_options(
        {"nuts_sampler": sampler, "var_names": ["b_K"]}
    )  # for pm.sample
    received = nuts.sample_posterior(result.model, result.initvals, options)
    np.testing.assert_equal(received, result.initvals)
    assert all(x is None for x in result.model.rvs_to_initial_values.values())


@pytest.mark.parametrize(
    ("group", "name", "corrupt", "message"),
    [
        ("posterior", "b_K", lambda x: x + x["chain"], "R-hat is .* for b_K"),
        ("posterior", "b_K", lambda x: x.where(x["draw"] > 0), "undefined for b_K"),
        ("sample_stats", "diverging", lambda x: x | (x["draw"] < 50), "draws diverged"),
    ],
)
def test_corrupted_trace_is_not_converged(result, group, name, corrupt, message):
    idata = result.idata.copy()
    values = get_group(idata, group)
    idata[group] = values.assign({name: corrupt(values[name])})
    report = convergence.check_convergence(idata, 2000, 4)
    assert not report.converged and re.search(f"NOT converged.*{message}", report.outcome.message)


def test_load_fit_rebuilds_model(result, saved_directory, recwarn):
    loaded = load_fit(saved_directory)
    assert not get_diagnostics(recwarn, ps.Code.MODEL_MISMATCH)
    attrs = get_group(loaded.idata, "posterior").attrs
    assert (attrs["format_version"], attrs["random_seed"]) == (4, 3)
    assert attrs["pymc_spleaf_version"] == ps.__version__
    assert json.loads(attrs["priors"]) == result.priors == loaded.priors
    assert loaded.data.instruments == result.data.instruments and loaded.converged
    np.testing.assert_array_equal(loaded.data["fwhm"], result.data["fwhm"])
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    point = {name: x + 0.3 for name, x in result.model.initial_point().items()}
    old, new = (f.model.compile_logp(mode=PYTHON)(point) for f in (result, loaded))
    assert old == new


def test_load_fit_requires_matching_custom_noise(frame, result, tmp_path, monkeypatch):
    def build_custom_noise(data, width=2):
        return terms.Error(data.rv_err) + terms.Jitter(pm.HalfNormal("extra", width))

    monkeypatch.setattr(nuts, "sample_posterior", lambda *_: result.idata.copy())
    custom_fit = fit(frame, [11.58], noise=build_custom_noise, trend=True, draws=2000, min_period=5)
    custom_fit.idata.to_netcdf(path := tmp_path / "own.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="pass it as noise="):
        load_fit(path)
    assert load_fit(path, noise=build_custom_noise).priors["extra"] == custom_fit.priors["extra"]
    with pytest.warns(ps.DiagnosticWarning) as caught:
        load_fit(path, noise=lambda data: build_custom_noise(data, 3))
    assert get_diagnostics(caught, ps.Code.MODEL_MISMATCH)


def test_load_fit_rejects_invalid_files(result, tmp_path):
    with pytest.raises(FileNotFoundError, match="no trace"):
        load_fit(tmp_path)
    (tmp_path / "trace.nc").write_text("words")
    with pytest.raises(ValueError, match="cannot be read"):
        load_fit(tmp_path)
    newer = copy.deepcopy(result.idata)
    newer.posterior.attrs["format_version"] = 5
    write_trace(encode_trace(newer), tmp_path / "newer.nc")
    with pytest.raises(ValueError, match="format version 5"):
        load_fit(tmp_path / "newer.nc")
