"""`fit` with a light curve: its diagnostics, its model and its saved files."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import transit_cases as cases
from scipy import stats
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.cli import main
from pymc_spleaf.diagnostics.posterior_checks import check_prior_influence
from pymc_spleaf.inference.density import Density
from pymc_spleaf.inference.rjmcmc.flux_rotation import estimate_flux_rotation_period
from pymc_spleaf.model.components import Transits
from pymc_spleaf.posterior.graph import PYTHON
from pymc_spleaf.posterior.trace import get_posterior
from pymc_spleaf.workflow.comparison.variants import build_variants

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLANETS = {"b": cases.make_planet(2.5, 0.05, 0.4)}
RV = cases.simulate_velocities(np.random.default_rng(0), PLANETS)
LIGHT = cases.simulate_light_curve(np.random.default_rng(1), PLANETS, days=8)


def build_fit(photometry=LIGHT, known=PLANETS, **options):
    options = dict(noise="diag", max_planets=len(known), sample=False, progressbar=False) | options
    return ps.fit(RV, photometry=photometry, known=cases.make_known_planets(known), **options)


@pytest.mark.parametrize(
    ("photometry", "known", "code"),
    [
        (LIGHT, cases.make_planet(2.5, 0, 0, t_conj=cases.START + 1.5), ps.Code.EPHEMERIS_MISMATCH),
        (
            cases.simulate_light_curve(np.random.default_rng(1), {}, 8),
            PLANETS["b"],
            ps.Code.TRANSIT_NOT_DETECTED,
        ),
        (LIGHT[:100], PLANETS["b"], ps.Code.TRANSIT_NOT_COVERED),
    ],
    ids=["half a day off", "no transit", "not covered"],
)
def test_missing_transit_warns(photometry, known, code):
    with pytest.warns(ps.DiagnosticWarning) as caught:
        result = build_fit(photometry, {"b": known})
    (diagnostic,) = get_diagnostics(caught, code)
    assert diagnostic.values["planet"] == "b"
    if code == ps.Code.EPHEMERIS_MISMATCH:
        assert 0.4995 <= (cases.START + 1.5 - diagnostic.values["best_fit_t_conj"]) % 2.5 < 0.6
    assert "b_radius_ratio" not in result.model.named_vars


def test_flares_and_outliers_are_masked_and_transit_is_kept():
    photometry = LIGHT.copy()
    photometry.loc[500:511, "flux"] += 0.01 * np.exp(-np.arange(12) / 3)
    photometry.loc[[144, 700], "flux"] += [0.002, -0.002]  # the first is in a transit
    photometry["flux"] += 0.005 * np.sin(photometry["bjd"])
    spec = build_fit(photometry).record.spec
    masked_indices = set(spec.get_components(Transits)[0].excluded_rows)
    assert {144, 700, *range(500, 510)} <= masked_indices and len(masked_indices) < 20
    assert spec.start["b_radius_ratio"] == pytest.approx(0.05, rel=0.05)
    assert not len(
        build_fit(photometry, outliers=False).record.spec.get_components(Transits)[0].excluded_rows
    )


def test_likelihood_with_user_priors_matches_dense():
    photometry = {"space": [LIGHT[:300], LIGHT[480:540]], "ground": LIGHT[820:900]}
    priors = {"dilution[ground]": 0.3, "q1": 0.25, "q2": 0.5, "flux_sigma[ground]": 0}
    priors["dilution[space]"] = 0  # otherwise the depth mismatch makes it a free parameter
    result = build_fit(photometry, priors=priors | {"stellar_density": (1.4, 0.1), "b_impact": 0.4})
    density = Density(result.model, result.initvals, with_likelihood=True)
    x = {name: value for name, value in density.compute_values(density.start).items()}
    assert result.priors["stellar_density"].endswith("as given") and x["b_impact"] == 0.4
    orbit = {name: x[f"b_{name}"] for name in ("period", "t_conj", "radius_ratio", "impact")}
    a_over_r = (6.6743e-8 * x["stellar_density"] * (86400 * orbit["period"]) ** 2 / 3 / np.pi) ** (
        1 / 3
    )
    mu = x["offset"] - x["b_K"] * np.sin(
        2 * np.pi * (RV["bjd"] - orbit["t_conj"]) / orbit["period"]
    )
    expected = stats.norm(mu, np.hypot(1, x["jitter"])).logpdf(RV["rv"]).sum()
    fit_photometry = result.photometry
    for k, dilution in enumerate((0, 0.3)):
        is_instrument = fit_photometry.instrument_index == k
        t, level = (
            fit_photometry.t[is_instrument],
            1e6 + x["baseline"][fit_photometry.segment_index[is_instrument]],
        )
        dips = ps.transit(t, **orbit, a_over_r=a_over_r, limb_darkening=(0.5, 0), exposure=1 / 144)
        lag = np.sqrt(3) * abs(t[:, None] - t) / x["flux_time"][0]
        C = np.diag((1e6 * fit_photometry.flux_err[is_instrument]) ** 2 + x["flux_jitter"][k] ** 2)
        C += (k == 0) * x["flux_sigma"][0] ** 2 * (1 + lag) * np.exp(-lag)
        mean = level * (1 + (1 - dilution) * dips.eval(mode=PYTHON))
        expected += stats.multivariate_normal(mean, C).logpdf(
            1e6 * fit_photometry.flux[is_instrument]
        )
    assert density.likelihood(density.start)[0] == pytest.approx(expected, abs=1e-3)


def test_reparameterization_preserves_priors():
    model = build_fit().model
    names = "q1", "q2", "b_radius_ratio", "b_impact", "stellar_density"
    q1, q2, ratio, impact, density = pm.draw(
        [model[x] for x in names], 500, random_seed=1, mode=PYTHON
    )
    normals = np.log(ratio / 0.05) / 1.2, np.log(density / 1.4) / 2.5
    for values in (q1[:, 0], q2[:, 0], impact / (1 + ratio), *map(stats.norm.cdf, normals)):
        assert stats.kstest(values, "uniform").pvalue > 0.002


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"q1[TESS]": 0.3}, "Did you mean"),
        ({"c_impact": 0.1}, "no parameter 'c_impact'"),
        ({"q2": 1.5}, "between 0 and 1"),
    ],
)
def test_invalid_priors_raise(priors, message):
    with pytest.raises(ValueError, match=message):
        build_fit(priors=priors)


def simulate_rotation(period):
    t = cases.START + np.arange(0, 80, 0.02)
    wave = np.sin(2 * np.pi * t / period) + 0.5 * np.sin(4 * np.pi * t / period + 1)
    noise = 1e-4 * np.random.default_rng(2).normal(size=len(t))
    return pd.DataFrame({"bjd": t, "flux": 1 + 0.003 * wave * (1.5 + np.sin(t / 17)) + noise})


def test_flux_rotation_detects_rotation_and_rejects_red_noise():
    found = ps.detect(
        RV, photometry=simulate_rotation(11.0), effort=0.1, random_seed=1, progressbar=False
    )
    assert found.rotation == pytest.approx(11, rel=0.05) and found.is_rotation_indicated
    t = simulate_rotation(11.0)["bjd"].to_numpy()
    noise = ps.terms.Matern32(sigma=0.003, rho=2.0) + ps.terms.Error(1e-4)
    for flux in pm.draw(ps.SpleafMvNormal.dist(1, t=t, noise=noise), 4, random_seed=1, mode=PYTHON):
        assert (
            estimate_flux_rotation_period(
                ps.read_photometry(pd.DataFrame({"bjd": t, "flux": flux})), ()
            )
            is None
        )


def test_rotation_period_is_shared_and_kept_in_variants():
    photometry = simulate_rotation(11.0)
    photometry["flux"] += (
        cases.simulate_light_curve(np.random.default_rng(1), PLANETS, 80, 0.02, 0)["flux"] - 1
    )
    result = build_fit(photometry, noise="stellar", effort=0.1, random_seed=1)
    assert {"rotation_period", "flux_rotation_sigma[photometry]"} < result.priors.keys()
    assert "flux_rotation_period" not in result.priors
    found = build_variants(result.record.spec)
    assert "flux_rotation_period" in found["white noise"].priors and "without b" not in found


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    output_directory = tmp_path_factory.mktemp("joint")
    RV.to_csv(output_directory / "rv.csv", index=False)
    LIGHT.rename(columns={"bjd": "time"}).assign(time=LIGHT["bjd"] - 2457000).to_csv(
        output_directory / "lc.csv", index=False
    )
    flags = "--known b:period=2.5+-1e-3,t_conj=2459001+-0.005,circular --noise diag --max-planets 1"
    flags += " --stellar-mass 1+-0.01 --stellar-radius 2+-0.01 --seed 1 -q --tune 300 --draws 300"
    files = [
        output_directory / "rv.csv",
        "--photometry",
        f"<TESS>={output_directory / 'lc.csv'}",
        "-o",
        output_directory / "fit",
    ]
    assert main(["fit", *map(str, files), "--time-zero", "<TESS>=btjd", *flags.split()]) == 0
    return output_directory


def test_cli_recovers_planet_size(output_directory):
    table = pd.read_csv(output_directory / "fit" / "summary.csv", index_col=0)
    # For a star of 1.4 g/cm³: a/R = 7.73, and sin(π T/P) = √(1.05² - 0.4²)/(7.73 sin i).
    expected_values = {
        "b_radius_earth": 10.91,
        "b_inclination": 87.03,
        "b_duration": 0.1003,
        "b_K": 5,
    }
    expected_values |= {"b_mass_earth": 10.62, "b_density_cgs": 0.045, "stellar_density": 1.4}
    for name, value in expected_values.items():
        assert abs(table.at[name, "mean"] - value) < 3.5 * table.at[name, "sd"]
        assert table.at[name, "sd"] < value / 2
    page = (output_directory / "fit" / "report.html").read_text("utf-8")
    assert "The transits give the star a density of" in page and "<TESS>" not in page
    assert {"transits.png", "light_curves.png"} < {
        x.name for x in (output_directory / "fit").iterdir()
    }
    assert r"R/R_\star" in (output_directory / "fit" / "table.tex").read_text()


def test_joint_fit_loads_and_repeats(output_directory, tmp_path):
    loaded = ps.load_fit(output_directory / "fit")
    loaded.save(tmp_path / "again")
    for directory in (
        output_directory / "fit",
        tmp_path / "again",
    ):  # from the file, and from its copy
        repeated = ps.fit(directory / "analysis.toml", sample=False, progressbar=False)
        np.testing.assert_allclose(repeated.photometry.flux, loaded.photometry.flux, rtol=1e-14)
        assert repeated.priors == loaded.priors
    posterior = get_posterior(loaded.idata)
    late = posterior.assign(b_t_conj=posterior["b_t_conj"] + 0.03)
    assert any(
        "put b_t_conj 6 of its given errors" in x.message
        for x in check_prior_influence(late, loaded.record.spec)
    )
