"""The output directory of a detection, on a simulated star."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from detect.test_detect import QUICK, make_quiet_star
from matplotlib.figure import Figure
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.cli import main
from pymc_spleaf.reporting import caveats, context, saving
from report.fits import run_with_file_size_limit

NAME = "=<b>$x^{&%"
FILES = {"report.html", "signals.csv", "limits.csv", "files.txt", "analysis.toml", "data.csv"}


@pytest.fixture(scope="module")
def detection():
    table = make_quiet_star(50, [(5.2, 6, 0)]).assign(instrument=NAME)
    table.loc[20, "rv"] += 900
    return ps.detect(table, known={NAME: {"period": 17.3, "circular": True}}, **QUICK)


def test_concurrent_saves_match_and_escape_names(detection, tmp_path):
    def save_and_read(name):
        saving.write_detection(detection, tmp_path / name, False, stellar_mass=(1, 0.1), title=NAME)
        return {path.name: path.read_text("utf-8") for path in (tmp_path / name).iterdir()}

    figures = plt.get_fignums()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(save_and_read, "ab")
    assert first == second and first.keys() == FILES
    assert plt.get_fignums() == figures
    page = first["report.html"]
    assert "<b>" not in page and "<h1>=&lt;b&gt;$x^{&amp;%</h1>" in page
    assert (
        "show 1 planet." in page
        and "The planet at 5." in page
        and "is not detected: K &lt;" in page
    )
    assert "1 row was down-weighted" in page
    signals = pd.read_csv(tmp_path / "a" / "signals.csv")
    assert signals.at[0, "known"] == f"'{NAME}"
    assert signals.loc[0, ["probability", "period_probability"]].isna().all()
    # The Earth gives the Sun 0.08946 m/s.
    expected = signals["K"] / 0.08946 * (signals["period"] / 365.25) ** (1 / 3)
    np.testing.assert_allclose(signals["msini_earth"][:2], expected[:2], rtol=0.01)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "a" / "limits.csv"), detection.limits(1))


def test_known_planet_is_plotted_without_probability(detection):
    (ax,) = detection.plot(axes=Figure().subplots())
    marked = [x for line in ax.lines if line.get_marker() == "o" for x in line.get_xdata()]
    assert 17.3 not in marked and len(marked) == len(detection.signals) - 1
    assert "assumed planet" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_rotation_without_indicator_signal_warns():
    table = make_quiet_star(80, span=300)
    phase = np.cumsum(np.random.default_rng(0).normal(0, 0.3, 80))  # spot evolution
    table["rv"] += 12 * np.sin(2 * np.pi * table["time"] / 23 + phase)
    table["fwhm"] = make_quiet_star(80, seed=1)["rv"]
    detection = ps.detect(table, max_planets=1, **QUICK)
    assert detection.rotation and detection.indicators
    (diagnostic,) = get_diagnostics(detection, ps.Code.ROTATION_UNCONFIRMED)
    report_context = context.build_detection_context(detection, "star", None, None)
    assert diagnostic.severity == ps.Severity.WARNING
    messages = caveats.collect_warnings(report_context)
    assert "rests on the velocities alone" in messages[0]


def test_failed_write_keeps_existing_directory(detection, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "collect_figures", lambda sections: {})
    disagreement = ps.Diagnostic(ps.Code.RUNS_DISAGREE, "The runs disagree.")
    saving.write_detection(replace(detection, convergence=disagreement), tmp_path / "star", False)
    error = run_with_file_size_limit(
        1000, lambda: saving.write_detection(detection, tmp_path / "star", True)
    )
    assert isinstance(error, OSError)
    assert [path.name for path in tmp_path.iterdir()] == ["star"]
    assert '<p class="failure">' in (tmp_path / "star" / "report.html").read_text("utf-8")


def test_detect_command_reports_no_planet(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_quiet_star(30).to_csv("star.csv", index=False)
    command = "detect star.csv -q --effort 0.01 --min-period 5 --seed 1 --cores 1 -o out"
    assert main([*command.split(), "--stellar-mass", "0.8+-0.1"]) == 0
    assert "show no planet." in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "msini" in pd.read_csv("out/limits.csv")
    (tmp_path / "out" / "trace.nc").touch()
    for extra_arguments, message in [
        ("", "pass --overwrite"),
        ("--overwrite", "'trace.nc', which no detection wrote"),
        ("--stellar-mass 0", "not a positive value"),
        ("--stellar-mass 1+-nan", "not a positive value"),
    ]:
        assert main(f"{command} {extra_arguments}".split()) and message in capsys.readouterr().err
