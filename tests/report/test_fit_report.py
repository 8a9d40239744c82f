"""A fit's report and LaTeX tables."""

import gzip
import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_spleaf as ps
from pymc_spleaf.diagnostics import convergence
from pymc_spleaf.model.build import SAMPLER_ONLY
from pymc_spleaf.posterior import derived
from pymc_spleaf.reporting import destination, saving
from pymc_spleaf.reporting.estimates import summarize_draws
from pymc_spleaf.reporting.formatting import format_bound
from pymc_spleaf.reporting.latex import escape_latex
from pymc_spleaf.simulation import simulate_star
from report.fits import CHAINS, DRAWS, make_mock_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
INSTRUMENTS = ['"><script>alert(1)</script>', "[$x^{&%#_~\\input τ é 中"]
PLANET, TITLE = "<i>*b_$", "<u>a&b%"
COMMAND = "pymc-spleaf fit '<i>\n\\input{x}'"
# It runs in a copy of the page that allows scripts.
PROBE = """<script>onload = () => { document.body.textContent = "FOUND" + JSON.stringify({
  title: document.querySelector("h1").textContent,
  cells: [...document.querySelectorAll("td, th")].map(cell => cell.textContent),
  sections: [...document.querySelectorAll("h2")].map(heading => heading.parentNode.id),
  images: [...document.images].filter(image => image.naturalWidth).map(image => image.alt),
  broken: [...document.links].filter(link => !document.getElementById(link.hash.slice(1))).length,
  injected: document.querySelectorAll("script, i, u").length - 1,
  fetched: performance.getEntriesByType("resource").length,
  overflow: document.documentElement.scrollWidth > innerWidth,
}) + "FOUND" }</script>"""


@pytest.fixture(scope="module")
def saved_fit(tmp_path_factory):
    """A simulated star with one planet, a known one that is absent, and an outlier."""
    table = simulate_star(1, planets=[(4.617, 20, 0.2)], nights=45, years=1)
    table["instrument"] = np.array(INSTRUMENTS)[table["rjd"].astype(int) % 2]
    table.loc[20, "vrad"] += 500
    known = {PLANET: dict(period=9.1, circular=True, inclination=30, radius=(2, 0.1))}
    fit = make_mock_fit(table, faint=PLANET, known=known, effort=0.01, min_period=3, max_planets=2)
    directory = tmp_path_factory.mktemp("report")
    options = dict(stellar_mass=(1, 0.05), conjunctions_after=59_000, command=COMMAND)
    saving.save_fit(fit.record, directory / TITLE, False, **options)
    return fit, directory / TITLE


def format_expected_limit(fit):
    return format_bound(np.quantile(fit.idata.posterior[f"{PLANET}_K"], 0.95))


def test_stellar_fit_writes_expected_files(saved_fit):
    fit, directory = saved_fit
    names = {path.name for path in directory.iterdir()}
    assert names == set((directory / "files.txt").read_text().splitlines()[1:])
    assert names >= destination.LEGACY_FIT_FILES | {"orbits.png", "velocities.csv"}
    means = pd.read_csv(directory / "summary.csv", index_col=0)["mean"]
    assert means[f"{PLANET}_mass_earth_upper"] == pytest.approx(
        2 * means[f"{PLANET}_msini_earth_upper"], rel=0.01
    )
    assert f"{PLANET}_density_cgs" in means and 59_000 < means["b_next_conj[1]"] < 59_004.7
    page = html.unescape((directory / "report.html").read_text("utf-8"))
    headline = " ".join(page.split('id="answer"')[1].split("</section>")[0].split())
    assert headline.index("NOT converged") < headline.index("with 2 planets")
    assert (
        f"at 9.1 d, has no detected mass: K < {format_expected_limit(fit)} m/s and mass <"
        in headline
    )
    assert "at 95%. The estimate of K is" in headline
    K = " ".join(str(summarize_draws(fit.idata.posterior["b_K"].values)).split())
    assert re.search(rf"b, at 4\.\d+ \S.*? d, has K {re.escape(K)} m/s and min.* Jupiter", headline)
    assert "<td>planet\u00a0b</td>" in page and "<td>row 20</td>" in page


def test_convergence_ignores_derived_variables(saved_fit, monkeypatch):
    fit = saved_fit[0]
    monkeypatch.setattr(derived, "_compute_periastron_time", lambda period, *_: period * np.nan)
    assert np.isnan(fit.summary().at["b_t_peri", "r_hat"])
    assert (
        convergence.check_convergence(fit.idata, DRAWS, CHAINS, SAMPLER_ONLY).outcome.message
        == fit.record.convergence.outcome.message
    )


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is absent")
def test_report_renders_in_browser(saved_fit, tmp_path):
    page = (saved_fit[1] / "report.html").read_text("utf-8")
    page, count = re.subn('<meta http-equiv="Content-Security-Policy".*', "", page)
    (tmp_path / "page.html").write_text(page.replace("</body>", f"{PROBE}</body>"), "utf-8")
    command = ["chromium", "--headless", "--no-sandbox", "--disable-gpu", "--dump-dom"]
    command += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += ["--window-size=700,900", f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "page.html").as_uri())
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    page_state = json.loads(html.unescape(dom.split("FOUND")[1]))
    assert count == 1 and page_state["title"] == TITLE
    assert {PLANET, *INSTRUMENTS} <= set(page_state["cells"])
    sections = "planets evidence phases time-series periodograms correlations indicators outliers"
    sections += " limits instruments noise diagnostics priors record"
    assert page_state["sections"] == sections.split()
    assert len(page_state["images"]) == page.count("<img") == len(list(saved_fit[1].glob("*.png")))
    assert not any(page_state[problem] for problem in ("broken", "injected", "fetched", "overflow"))


def test_latex_tables_have_escaped_content(saved_fit):
    text = (saved_fit[1] / "table.tex").read_text("ascii")
    assert r"Parameter & \textless{}i\textgreater{}{*}b\_\$ & b \\" in text
    assert re.search(
        rf"Semi-{{}}amplitude \$K\$ .* \(\$<{format_expected_limit(saved_fit[0])}\$\) &", text
    )
    assert text.count("NOT CONVERGED") == text.count(r"\caption") >= 5
    assert r"Probability & assumed & " in text and "offset{[}" not in text
    assert r"Offset $\gamma$" in text and "The priors for" in text and "RMS" in text
    assert text.startswith("% pymc-spleaf fit '<i>\\n") and "\n\\input" not in text
    assert escape_latex(INSTRUMENTS[1]) == (
        r"{[}\$x\textasciicircum{}\{\&\%\#\_\textasciitilde{}\textbackslash{}input $\tau$ \'{e} "
        "{[}U+4E2D{]}"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdfLaTeX is absent")
def test_latex_tables_compile(saved_fit, tmp_path):
    body = (saved_fit[1] / "table.tex").read_text() + escape_latex("".join(map(chr, range(1000))))
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "a.tex"]
    completed = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert completed.returncode == 0, completed.stdout[-2000:]


def test_format1_fit_writes_report(tmp_path, monkeypatch):
    archive = Path(__file__).parents[1] / "saved_fits" / "format1_pymc6.nc.gz"
    (tmp_path / "trace.nc").write_bytes(gzip.decompress(archive.read_bytes()))
    monkeypatch.setattr(saving, "collect_figures", lambda fit: {})
    fit = ps.load_fit(tmp_path)
    for invalid_options in ({"stellar_mass": -1}, {"conjunctions_after": 2_461_000}):
        with pytest.raises(ValueError, match=next(iter(invalid_options))):
            fit.save(tmp_path / "star", **invalid_options)
    fit.save(tmp_path / "star")
    page = (tmp_path / "star" / "report.html").read_text("utf-8")
    assert "with 1 planet, under the leaf" in page and "need the stellar model" in page


@pytest.mark.parametrize(
    ("distribution", "text"),
    [
        (stats.norm(2455000.12345, 3.2e-4), "2455000.12345 ± 0.00032"),
        (stats.norm(-1e-4, 0.0999), "0.00 ± 0.10"),
        (stats.lognorm(1), "1.00 (+1.72, −0.63)"),
        (stats.randint(3, 4), "3"),
    ],
)
def test_estimate_is_median_with_68_percent_interval(distribution, text):
    assert (
        str(summarize_draws(distribution.ppf((np.arange(20_000) + 0.5) / 20_000))).split()
        == text.split()
    )
