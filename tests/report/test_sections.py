"""The sections of a saved stellar fit with two planets, a rotation period and an outlier."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from posterior.test_posterior import as_trace

import pymc_spleaf as ps
from pymc_spleaf.inference.rjmcmc.companion import Companion
from pymc_spleaf.plots._time_series import compute_band
from pymc_spleaf.reporting import context, estimates, formatting
from pymc_spleaf.reporting import page as page_module
from pymc_spleaf.reporting.context import ConvergenceStatus
from pymc_spleaf.reporting.latex import escape_latex
from pymc_spleaf.reporting.saving import collect_figures
from pymc_spleaf.reporting.sections import (
    companion,
    correlations,
    diagnostics,
    evidence,
    folds,
    headline,
    instruments,
    noise,
    periodograms,
    planets,
    priors,
    record,
    time_series,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OUTLIER = 40
COMPANION = Companion(0.97, 900, 30, "c")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    archive = Path(__file__).parents[1] / "saved_fits" / "format2_stellar.nc.gz"
    file = tmp_path_factory.mktemp("sections") / "trace.nc"
    file.write_bytes(gzip.decompress(archive.read_bytes()))
    return ps.load_fit(file)


@pytest.fixture(scope="module")
def star_context(fit):
    """The context of a converged fit without warnings."""
    report_context = context.build_fit_context(
        fit.record, "star", "pymc-spleaf fit star.rdb", stellar_mass=1
    )
    report_context = replace_fit(
        replace(report_context, diagnostics=()), convergence=ConvergenceStatus(True, "Converged.")
    )
    return replace_detection_view(
        report_context, convergence=ConvergenceStatus(True, "They agree.")
    )


def replace_fit(star_context, **changes):
    return replace(star_context, fit=replace(star_context.fit, **changes))


def replace_detection_view(star_context, **changes):
    return replace(star_context, detection=replace(star_context.detection, **changes))


def replace_detection(star_context, **changes):
    return replace_detection_view(
        star_context, record=replace(star_context.detection.record, **changes)
    )


def replace_draws(star_context, **draws):
    """Each keyword is a function of unit normal draws."""
    posterior = star_context.fit.posterior
    rng = np.random.default_rng(0)
    shape = posterior["b_K"].shape
    new = {name: (("chain", "draw"), make(rng.normal(size=shape))) for name, make in draws.items()}
    return replace_fit(star_context, idata=as_trace(posterior.assign(new)))


def add_alias(star_context):
    signals = star_context.detection.record.signals
    return replace_detection(
        star_context, signals=signals.assign(aliases=[((1.27, 0.08),)] * len(signals))
    )


def set_kernel_period(star_context, period):
    return replace_draws(
        star_context,
        rotation_period=lambda z: period + 0.1 * z,
        rotation_sigma=lambda z: 3 + 0.1 * z,
    )


def get_headline(star_context):
    return " ".join(" ".join(x.text for x in headline.build_paragraphs(star_context)).split())


def get_cells(table):
    return {getattr(row[0], "text", row[0]): row[1:] for row in table.rows}


def draw_figure(section, name):
    figure = Figure()
    collect_figures([section])[name].draw(figure)
    return figure.axes


def test_converged_fit_has_no_warnings(star_context):
    assert get_headline(star_context).endswith("The chains have converged.")
    assert "Caution" not in page_module.render_latex(
        star_context, [planets.build_section(star_context)]
    )
    assert "pymc-spleaf fit star.rdb" in page_module.render_page(
        "", [record.build_section(star_context)], {}
    )


WARNING_CASES = {
    "may be at 1.27 d (0.08)": add_alias,
    "Chains stuck.": lambda star_context: replace_fit(
        star_context, convergence=ConvergenceStatus(False, "Chains stuck.")
    ),
    "Runs differ.": lambda star_context: replace_detection_view(
        star_context, convergence=ConvergenceStatus(False, "Runs differ.")
    ),
    "its period is over 900 d": lambda star_context: replace_detection(
        star_context, companion=COMPANION
    ),
    "Any warning.": lambda star_context: replace(
        star_context, diagnostics=(ps.Diagnostic(ps.Code.MESSAGE, "Any warning."),)
    ),
    "rests on the velocities alone": lambda star_context: replace_detection_view(
        star_context, is_rotation_indicated=False
    ),
    "about 46 d rests on the velocities": lambda star_context: replace_detection_view(
        replace_detection(set_kernel_period(star_context, 46), rotation=None),
        is_rotation_indicated=False,
    ),
    "one may be half or double": lambda star_context: set_kernel_period(star_context, 12),
}


@pytest.mark.parametrize("message", WARNING_CASES)
def test_warning_appears_in_headline_and_latex(star_context, message):
    modified = WARNING_CASES[message](star_context)
    assert message in get_headline(modified) and message not in get_headline(star_context)
    assert escape_latex(message) in page_module.render_latex(
        modified, [planets.build_section(modified)]
    )
    # A fit with no planet has no table of them.
    assert escape_latex(message) in page_module.render_latex(
        modified, [priors.build_section(modified)]
    )


def test_disagreeing_runs_precede_convergence_status(star_context):
    modified = WARNING_CASES["Runs differ."](star_context)
    assert headline.build_paragraphs(modified)[
        0
    ].style == "failure" and "converged" not in get_headline(modified)
    page = page_module.render_page("", [diagnostics.build_section(modified)], {})
    assert page.index("Runs differ.") < page.index("Converged.")
    assert "DO NOT AGREE.}" in page_module.render_latex(modified, [priors.build_section(modified)])


def test_unconfirmed_rotation_has_no_error_bar(star_context):
    assert "points to a rotation period" in get_headline(star_context)
    assert "points to a rotation" not in get_headline(
        replace_detection_view(star_context, is_rotation_indicated=False)
    )


@pytest.mark.parametrize(
    ("centre", "sd", "is_limit"), [(0, 0.05, True), (0.08, 0.05, True), (0.16, 0.05, False)]
)
def test_eccentricity_consistent_with_zero_is_limit(star_context, centre, sd, is_limit):
    x, y = np.random.default_rng(1).normal(0, sd, (2, *star_context.fit.draws["b_K"].shape))
    ecc, omega = np.hypot(x + centre, y), np.arctan2(y, x + centre)
    changed = replace_draws(star_context, b_ecc=lambda _: ecc, b_omega=lambda _: omega)
    planet_estimates = changed.orbits[0].estimates
    assert ("omega" not in planet_estimates) == ("t_peri" not in planet_estimates) == is_limit
    assert planet_estimates["ecc"].below == (
        formatting.format_bound(np.quantile(ecc, 0.95), 2) if is_limit else ""
    )


def test_eccentricity_is_measured_with_unconstrained_omega():
    rng = np.random.default_rng(0)
    assert not estimates.is_consistent_with_circular(
        rng.normal(0.3, 0.02, 999), rng.uniform(-3.1, 3.1, 999)
    )


def test_limits_are_rounded_conservatively():
    assert str(estimates.compute_upper_limit(np.full(9, 0.1912))).split() == ["<", "0.20"]
    assert str(estimates.compute_lower_limit(np.full(9, 12_970))).split() == [">", "12000"]


def test_incomplete_orbit_has_lower_limits_and_no_fold(star_context):
    def make_companion_context(width):
        long = replace_draws(
            star_context, c_period=lambda z: 3 * star_context.baseline * np.exp(width * z)
        )
        return replace_detection(replace_fit(long, companions=("c",)), companion=COMPANION)

    incomplete = make_companion_context(0.8)
    rows = get_cells(planets.build_section(incomplete).blocks[0])
    lower_limit = np.quantile(incomplete.fit.draws["c_period"], 0.05)
    assert 0.9 * lower_limit < float(rows["Period (d)"][1].above) <= lower_limit
    reported = [row[1] for row in rows.values() if isinstance(row[1], estimates.Estimate)]
    assert len(reported) == 4 and all(cell.above and not cell.value for cell in reported)
    assert "1 planet and a long-period companion" in get_headline(incomplete)
    assert "companion c is incomplete. The fit gives period >" in get_headline(incomplete)
    assert rows["Probability"][1] == "0.970"
    (ax,) = draw_figure(companion.build_section(incomplete), "companion")
    np.testing.assert_array_equal(
        ax.lines[0].get_xdata(), incomplete.orbits[1].draws["a_au"].ravel()
    )
    assert "elements of b." in correlations.build_section(incomplete).blocks[0].caption

    vars(incomplete)["decomposition"] = star_context.decomposition
    section = folds.build_section(incomplete)
    assert (
        len(draw_figure(section, "phase_folded")) == 2 and "orbit of c" in section.blocks[-1].text
    )
    assert companion.build_section(make_companion_context(0.01)) is None


def test_companion_signal_is_not_listed_separately(star_context):
    signals = star_context.detection.record.signals.assign(
        planet=False, flags="longer than the data"
    )
    flags = tuple(
        ps.Diagnostic(
            ps.Code.EXCEEDS_BASELINE, "longer than the data", {"signal": index}, ps.Severity.INFO
        )
        for index in signals.index
    )
    undetected = replace_detection(star_context, signals=signals, findings=flags)
    assert "not detected as planets" in get_headline(undetected)
    with_companion = replace_detection(undetected, companion=COMPANION)
    assert "not detected as planets" not in get_headline(
        with_companion
    ) and "companion" in get_cells(evidence.build_section(with_companion).blocks[0])


def test_band_follows_velocity_offset(star_context):
    rows, t = star_context.decomposition, star_context.data.t
    bands = [
        compute_band(
            rows.fitted.thin_draws(4), rows.all_indices, [], t, rows.get_signal([]) + shift
        )
        for shift in (0, 50)
    ]
    np.testing.assert_allclose(bands[1].mean - bands[0].mean, 50)
    assert abs(np.median(rows.get_signal([]) - bands[0].mean)) < 0.5


def test_velocity_table_sums_to_data_and_matches_rms(star_context):
    table = time_series.build_section(star_context).files["velocities.csv"]()
    parts = table[["planet_b", "planet_c", "correlated_noise", "other_terms"]].sum(axis=1)
    np.testing.assert_allclose(parts, table["model"], atol=1e-7)
    np.testing.assert_allclose(table["model"] + table["residual"], star_context.data.rv)
    assert np.flatnonzero(table["set_aside"]).tolist() == [OUTLIER]
    assert np.ptp(table["planet_b"]) / 2 == pytest.approx(
        star_context.fit.draws["b_K"].mean(), rel=0.03
    )
    kept = table.drop(index=OUTLIER)
    assert np.std(kept["fold_residual"] / kept["fold_err"]) == pytest.approx(1, abs=0.15)
    row = instruments.build_section(star_context).blocks[0].rows[-1]
    rms = np.sqrt(np.mean((kept["residual"] + kept["correlated_noise"]) ** 2))
    assert row[1] == f"{len(table)} (1)" and row[6] == f"{rms:.2f}"


def test_outlier_does_not_affect_axis_limits(star_context):
    """Even if its error bar is hardly wider than the others."""
    y = np.where(star_context.is_outlier, 500, 0)
    ax = Figure().subplots()
    star_context.decomposition.get_instrument_styles(
        star_context.decomposition.all_indices
    ).draw_points(ax, star_context.data.t, y, np.ones(len(y)))
    assert ax.get_ylim()[1] < 2


def test_periodogram_peak_is_absent_from_residuals(star_context):
    velocities, residuals, *indicators, window = periodograms.build_panels(star_context)
    period, power = velocities.spectrum.period, velocities.spectrum.power
    beyond_daily_aliases = period[period > 2][power[period > 2].argmax()]
    assert beyond_daily_aliases == pytest.approx(star_context.orbits[1].period, rel=0.03)
    assert residuals.spectrum.power.max() < residuals.level
    assert residuals.spectrum.fap(residuals.level) == pytest.approx(0.01, rel=0.2)
    assert [panel.title for panel in indicators] == list(star_context.detection.record.indicators)
    period, power = window.spectrum.period, window.spectrum.power
    assert period[period < 100][power[period < 100].argmax()] == pytest.approx(1, abs=0.01)


def test_report_does_not_run_search_for_stellar_fit(fit, monkeypatch):
    monkeypatch.delitem(vars(fit), "search", raising=False)
    assert context.build_fit_context(
        fit.record, "star", None
    ).search is None and "search" not in vars(fit)


def test_seasons_split_only_unresolved_series():
    years = np.concatenate([365 * k + np.linspace(0, 100, 20) for k in range(3)])
    assert time_series.split_seasons(years, 50) == []
    assert [len(rows) for rows in time_series.split_seasons(years, 3)] == [20, 20, 20]
    campaign = np.r_[0, 900, 3000 + np.linspace(0, 30, 50)]
    (rows,) = time_series.split_seasons(campaign, np.inf)
    assert rows.tolist() == list(range(2, 52))
    continuous = time_series.split_seasons(np.linspace(0, 300, 400), 1)
    assert sum(map(len, continuous)) == 400 and max(map(len, continuous)) <= 81


def test_regressors_use_two_columns_and_weak_kernel_is_limit(star_context):
    draws = {f"coefficient[x{k}]": lambda z: z for k in range(25)}
    changed = replace_draws(star_context, drift_sigma=np.abs, **draws)
    vars(changed)["decomposition"] = star_context.decomposition
    parameters, regressors = noise.build_section(changed).blocks[:2]
    assert get_cells(parameters)["Drift kernel's amplitude (m/s)"][0].below
    assert "mostly the prior's" in parameters.note
    names = pd.Series([cell for row in regressors.rows for cell in row[::2]])
    assert len(regressors.header) == 4 and names.str.fullmatch(r"x\d+").sum() == 25


def test_priors_are_typeset():
    text, latex = priors._typeset_prior("Normal(mu=-2458000.123456, sigma=1.5e-06), then as x^-2")
    assert text == "Normal(μ=-2458000.123456, σ=1.5e-06), then as x^-2"
    assert latex.endswith(
        r"($\mu$=$-$2458000.123456, $\sigma$=1.5${}\times 10^{-6}$), then as $x^{-2}$"
    )


def test_covariance_panels_label_color_scale(star_context):
    figure = Figure()
    noise._draw_covariance(star_context, figure)
    scales = {ax.get_title(): float(ax.get_xlabel().split()[1]) for ax in figure.axes}
    jitters = star_context.decomposition.fitted.posterior["jitter"].values.ravel()
    plotted = jitters[:: len(jitters) // noise.MATRIX_DRAWS]
    assert scales["jitter"] == float(f"{np.mean(plotted**2):.2g}")
    for ax in figure.axes:
        assert scales[ax.get_title()] == float(f"{ax.images[0].get_clim()[1]:.2g}")
