"""`compare`: its variants, its table, its text, and the CLI."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from evidence_cases import NOISE, T
from scipy import special, stats

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.cli import main
from pymc_spleaf.model.components import InstrumentNoise
from pymc_spleaf.reporting.preferences import check_preferred_alternatives, describe_comparison
from pymc_spleaf.storage.comparison import read_comparison
from pymc_spleaf.workflow.comparison.variants import build_variants

pytestmark = pytest.mark.filterwarnings("ignore:The chains")
QUIET = dict(random_seed=1, progressbar=False)


def build_linear_model(slope_sigma, y=NOISE + T / 100):
    with pm.Model() as model:
        mu = pm.Normal("offset", 0, 3)
        if slope_sigma:
            mu += pm.Normal("slope", 0, slope_sigma) * T
        ps.SpleafMvNormal("rv", mu, t=T, noise=terms.Error(1.0), observed=y)
    return model


@pytest.mark.parametrize("cores", [1, 2])
def test_columns_match_dense_algebra(cores):
    y, flat = NOISE + T / 100, build_linear_model(0)
    table = ps.compare(
        {"flat": (ps.sample(flat, **QUIET), flat), "sloped": build_linear_model(0.1)},
        cores=cores,
        **QUIET,
    )
    night = ps.nights(T)
    for name, A, sigma in (("flat", np.ones((40, 1)), 3), ("sloped", np.vander(T, 2), [0.1, 3])):
        C = np.eye(40) + (A * sigma) @ (A * sigma).T
        log_evidence = stats.multivariate_normal(cov=C).logpdf(y)
        kept = [night != one for one in np.unique(night)]
        elpd = sum(
            log_evidence - stats.multivariate_normal(cov=C[k][:, k]).logpdf(y[k]) for k in kept
        )
        max_log_likelihood = stats.norm.logpdf(y - A @ np.linalg.lstsq(A, y, rcond=None)[0]).sum()
        assert table.at[name, "log_evidence"] == pytest.approx(log_evidence, abs=0.05)
        assert table.at[name, "elpd"] == pytest.approx(elpd, abs=0.4)
        assert table.at[name, "bic"] == pytest.approx(
            A.shape[1] * np.log(40) - 2 * max_log_likelihood
        )
    np.testing.assert_allclose(
        table["delta_log_evidence"], table["log_evidence"] - table["log_evidence"].iloc[0]
    )


def test_mismatched_data_and_invalid_models_raise():
    with pytest.raises(ValueError, match="'two' and 'one' do not have the same data"):
        ps.compare({"one": build_linear_model(0), "two": build_linear_model(0, NOISE)})
    with pytest.raises(TypeError, match="'two' must be a fit"):
        ps.compare({"one": build_linear_model(0), "two": 3})


def test_stellar_variants_keep_variances():
    table = ps.simulate_star(nights=50, years=2)
    known = {"b": {"period": (4.617, 1e-3), "circular": True}}
    spec = ps.fit(table, known=known, max_planets=1, effort=0.1, sample=False, **QUIET).record.spec
    variants = build_variants(spec)
    expected = ["b eccentric", "without b", "no trend", "linear trend", "white noise", "leaf noise"]
    assert list(variants) == [*expected, "s+leaf noise"]
    (fit_noise,) = spec.get_components(InstrumentNoise)
    assert all(
        x.get_components(InstrumentNoise)[0].variance is fit_noise.variance
        for x in variants.values()
    )
    assert {x.name for x in variants["white noise"].parameters} <= {
        "offset",
        "trend",
        "curvature",
        "jitter",
    }


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    output_directory = tmp_path_factory.mktemp("compare")
    t = 2458000 + 5 * np.arange(40) + T % 1 / 4 + np.round(2 * NOISE[::-1])
    rv = 3 * np.sin(2 * np.pi * t / 17) + NOISE
    pd.DataFrame({"time": t, "rv": rv, "rv_err": 1.0}).to_csv(
        output_directory / "star.csv", index=False
    )
    flags = ["--periods", "17", "--noise", "diag", "--prior", "ecc=0", "--prior", "jitter=0"]
    arguments = [
        str(output_directory / "star.csv"),
        "-o",
        str(output_directory / "fit"),
        "--seed",
        "1",
        "-q",
    ]
    assert main(["fit", *arguments, *flags, "--compare", "--cores", "1"]) == 0
    return output_directory


def test_cli_saves_comparison(output_directory):
    assert "Other models" in (output_directory / "fit" / "report.html").read_text("utf-8")
    assert r"\Delta \ln Z" in (output_directory / "fit" / "table.tex").read_text()
    assert "compare = true" in (output_directory / "fit" / "analysis.toml").read_text()
    saved = pd.read_csv(output_directory / "fit" / "comparison.csv", index_col="model")
    loaded = read_comparison(ps.load_fit(output_directory / "fit").idata)
    np.testing.assert_allclose(loaded["delta_log_evidence"], saved["delta_log_evidence"])
    assert saved["reliable"].all() and np.isnan(saved.at["without b", "b_K"])


def test_planet_evidence_uses_blind_search_priors(output_directory):
    """Its amplitudes are then normal, so the Bayes factor is a sum over period and their sigma."""
    fit = ps.load_fit(output_directory / "fit")
    t, y = fit.data.t - fit.data.t.mean(), fit.data.rv
    offset = fit.record.spec.parameters[0].prior
    base = np.eye(40) + offset.sigma**2
    log_periods = np.log(17) + np.linspace(-0.03, 0.03, 61)
    sigmas = np.geomspace(0.5, 1e5, 60)
    weights = np.minimum(sigmas / 100, 1e9).clip(1) ** -0.5
    logs = [
        stats.multivariate_normal(
            cov=base + sigma**2 * np.cos(2 * np.pi * (t[:, None] - t) / period), allow_singular=True
        ).logpdf(y - offset.mu)
        + np.log(weight / weights.sum())
        for period in np.exp(log_periods)
        for sigma, weight in zip(sigmas[:40], weights, strict=False)
    ]
    whole_range = np.log(4 * np.ptp(t) / 1.2) + 0.1 * np.log(1.2 / 0.2)
    with_planet = special.logsumexp(logs) + np.log(0.001 / whole_range)
    without = stats.multivariate_normal(cov=base).logpdf(y - offset.mu)
    table = read_comparison(fit.idata)
    assert table.at["without b", "delta_log_evidence"] == pytest.approx(
        without - with_planet, abs=0.1
    )


def test_preference_text_matches_evidence():
    rows = {
        "as fitted": (0, 0, 3.0, True),
        "b circular": (6, 0.1, 3.0, True),
        "no trend": (3.1, 0.1, 3.0, True),
        "without b": (-4, 0.1, np.nan, True),
        "white noise": (0.5, 0.1, 3.5, True),
        "leaf noise": (90, 0.1, 9.0, False),
    }
    columns = ["delta_log_evidence", "error", "b_K", "reliable"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).assign(
        b_K_sd=0.2, problems="Why."
    )
    assert describe_comparison(table, ["b"]) == [
        'The evidence of "leaf noise" is not reliable. Why.',
        'The evidence very strongly prefers "b circular" (+6.0) to the model as fitted.',
        'The evidence mildly prefers "no trend" (+3.1) to the model as fitted.',
        'The model as fitted is strongly preferred to "without b" (-4.0).',
        'The data do not choose between the model as fitted and "white noise" (+0.5).',
        "K of b depends on the noise model: under white noise it moves by 2.5 times the "
        "fit's error.",
    ]
    rejected = table.replace({"delta_log_evidence": {0.5: -9}})
    assert describe_comparison(rejected, ["b"])[-1].endswith(
        "The evidence rejects that noise model."
    )
    (diagnostic,) = check_preferred_alternatives(table)
    assert str(diagnostic).endswith('"b circular" (+6.0).') and not check_preferred_alternatives(
        table.drop("b circular")
    )
