"""Saving a fit: what is kept after a full disk, a failed figure or a signal."""

import csv
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
import pytest
from matplotlib.artist import Artist
from search.test_search import NAMES, ORBIT, simulate_table

import pymc_spleaf as ps
from pymc_spleaf.cli import main
from pymc_spleaf.reporting import destination, saving, sections
from pymc_spleaf.reporting.context import build_fit_context
from pymc_spleaf.reporting.section import Figure, Paragraph, Section
from pymc_spleaf.reporting.sections import headline, priors
from pymc_spleaf.reporting.writing import write_csv
from report.fits import make_mock_fit, mock_sampler, run_with_file_size_limit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COMMON_FILES = {"trace.nc", "report.html", "table.tex", "files.txt", "analysis.toml", "data.csv"}


@pytest.fixture(scope="module")
def mock_fit():
    return make_mock_fit(simulate_table(ORBIT, slope=0.02), [11.58], trend=True, min_period=5)


@pytest.fixture
def set_sections(monkeypatch):
    """A function that restricts the report to the headline and the given blocks and files."""

    def patch_sections(*blocks, **files):
        module = SimpleNamespace(build_section=lambda context: Section("new", "New", blocks, files))
        monkeypatch.setattr(sections, "SECTIONS", (headline, module))

    return patch_sections


def make_small_figure(name, before=lambda: None):
    return Figure(name, "A figure.", lambda figure: (before(), figure.subplots()), 2, 1)


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_save_writes_expected_files(mock_fit, tmp_path):
    mock_fit.save(directory := tmp_path / "new" / "star")
    stellar = ("signals", "limits", "activity", "probabilities", "indicators")
    expected = {name for name in destination.LEGACY_FIT_FILES if not name.startswith(stellar)}
    assert set(read_files(directory)) >= expected | {"search.png"}
    assert list(directory.parent.iterdir()) == [directory]
    with open(directory / "summary.csv", encoding="utf-8") as file:
        labels = [row[0] for row in csv.reader(file)]
    assert {f"offset[{name}]" for name in NAMES} <= set(labels)
    epoch = f"epoch $t_0$ (d) & {mock_fit.data.t.mean():.5f}"
    assert epoch in (directory / "table.tex").read_text()


def test_custom_section_adds_link_figure_and_file(mock_fit, tmp_path, set_sections):
    set_sections(
        Paragraph("Some <words>."), make_small_figure("mine"), **{"mine.txt": lambda: "text"}
    )
    for _ in range(2):  # its files are in the manifest, so they can be replaced
        saving.save_fit(mock_fit.record, tmp_path / "star", True, pdf=True)
    files = read_files(tmp_path / "star")
    assert files["mine.txt"] == b"text" and files["mine.pdf"].startswith(b"%PDF")
    assert b"/Type3" not in files["mine.pdf"]
    for part in (b'<a href="#new">New</a>', b"Some &lt;words&gt;.", b'alt="mine"'):
        assert part in files["report.html"]


def test_overwrite_replaces_legacy_directory(mock_fit, tmp_path, set_sections):
    set_sections()
    (directory := tmp_path / "star").mkdir()
    for name in (*destination.LEGACY_FIT_FILES, ".DS_Store", "._trace.nc", "Thumbs.db"):
        (directory / name).write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        mock_fit.save(directory)
    for user_file in ("notes.txt", "files.txt", "corner.pdf"):
        (directory / user_file).write_text("mine\nfiles.txt")
        with pytest.raises(FileExistsError, match=user_file):
            mock_fit.save(directory, overwrite=True)
        (directory / user_file).unlink()
    assert (directory / "trace.nc").read_text() == "old"
    mock_fit.save(directory, overwrite=True)
    assert set(read_files(directory)) == COMMON_FILES
    assert list(tmp_path.iterdir()) == [directory]


def test_destination_module_avoids_heavy_imports():
    code = "import sys, pymc_spleaf.reporting.destination; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "pymc_spleaf" in loaded and not {"pymc", "matplotlib"} & set(loaded.split())


def test_figure_renders_without_prior_matplotlib_import():
    code = (
        "from pymc_spleaf.reporting import canvas, section;"
        "print(*canvas.render_figure(section.Figure('a', '', lambda x: x.subplots()), ['png']))"
    )
    completed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert completed.stdout == "png\n", completed.stderr


def test_failed_figure_or_section_keeps_other_files(mock_fit, tmp_path, set_sections, monkeypatch):
    set_sections(make_small_figure("bad", lambda: 1 / 0), make_small_figure("good"))
    monkeypatch.setattr(sections, "SECTIONS", (*sections.SECTIONS, priors))
    monkeypatch.setattr(priors, "build_section", lambda context: [][0])
    with pytest.raises(OSError, match=r"trace is safe.*lacks the section on priors.*; bad\.png"):
        mock_fit.save(tmp_path / "star")
    files = read_files(tmp_path / "star")
    assert set(files) == {*COMMON_FILES, "good.png"}
    assert b'"failure">The section on priors could not be made' in files["report.html"]


def test_full_disk_keeps_existing_directory(mock_fit, tmp_path, set_sections):
    set_sections()
    mock_fit.save(directory := tmp_path / "star")
    before = read_files(directory)
    max_bytes = len(before["trace.nc"]) + 10_000
    set_sections(**{"large.txt": lambda: "x" * 2 * max_bytes})
    error = run_with_file_size_limit(max_bytes, lambda: mock_fit.save(directory, overwrite=True))
    (partial,) = tmp_path.glob("star.partial-*")
    assert read_files(directory) == before and f"safe in {partial}, which lacks large.txt" in str(
        error
    )
    assert set(read_files(partial)) == set(before) and ps.load_fit(partial).planets


def test_fit_command_reports_full_disk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    simulate_table(ORBIT).to_csv("star.csv", index=False)
    command = "fit star.csv --periods 11.58 --min-period 5 --noise diag -q"

    def run_command():
        with mock_sampler():
            status = main([*command.split(), "--draws", "6", "--chains", "2"])
        return status, *capsys.readouterr()

    status, out, err = run_with_file_size_limit(20_000, run_command)
    (line,) = err.splitlines()
    assert status == 1 and "b_K" in out and "Could not write star_fit: File too large" in line
    assert os.listdir() == ["star.csv"]


@pytest.mark.parametrize("location", ["temporary", "working"])
def test_unwritable_directory_writes_fallback_trace(mock_fit, tmp_path, monkeypatch, location):
    (tmp_path / location).mkdir()
    (tmp_path / "disk").touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.chdir(tmp_path / "working" if location == "working" else tmp_path)
    # The destination becomes unwritable after the initial check.
    monkeypatch.setattr(saving, "check_destination", lambda *_: None)
    with pytest.raises(OSError, match="Could not write") as caught:
        saving.save_fit(mock_fit.record, tmp_path / "disk" / "star", False)
    (fallback_path,) = tmp_path.glob(f"{location}/*/trace.nc")
    assert f"safe in {fallback_path}." in str(caught.value) and ps.load_fit(fallback_path).planets


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_signal_caught_in_figure_aborts_overwrite(mock_fit, tmp_path, set_sections, signal_number):
    def catch_interrupt():
        assert signal.getsignal(signal_number) is not signal.SIG_DFL
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal_number)

    set_sections(make_small_figure("slow", catch_interrupt))
    (directory := tmp_path / "star").mkdir()
    with pytest.raises(KeyboardInterrupt, match=r"safe in .*star\.partial-"):
        mock_fit.save(directory, overwrite=True)
    assert not read_files(directory) and ps.load_fit(*tmp_path.glob("star.partial-*")).planets


def test_concurrently_created_directory_is_not_replaced(mock_fit, tmp_path, set_sections):
    set_sections(make_small_figure("slow", (tmp_path / "star").mkdir))
    with pytest.raises(OSError, match="The results are in"):
        mock_fit.save(tmp_path / "star")
    assert not read_files(tmp_path / "star")
    assert len(list(tmp_path.glob("star.partial-*/trace.nc"))) == 1


class WorkerKiller(Artist):
    """An artist that kills any process that draws it, except the one that created it."""

    def __init__(self, marker_path):
        super().__init__()
        self.parent_pid, self.marker_path = os.getpid(), marker_path

    def draw(self, renderer):
        if os.getpid() != self.parent_pid:
            self.marker_path.touch()
            os.kill(os.getpid(), signal.SIGKILL)


def test_figure_is_rendered_again_when_worker_dies(mock_fit, tmp_path, set_sections):
    killer = WorkerKiller(tmp_path / "killed")
    set_sections(
        make_small_figure("fine"),
        Figure("dies", "", lambda figure: figure.subplots().add_artist(killer), 2, 1),
        make_small_figure("fails", lambda: 1 / 0),
    )
    with pytest.raises(OSError, match=r"lacks fails\.png \(ZeroDivisionError"):
        mock_fit.save(tmp_path / "star", cores=2)
    shapes = {path.stem: plt.imread(path).shape[:2] for path in tmp_path.glob("star/*.png")}
    assert shapes == {"fine": (150, 300), "dies": (150, 300)}
    assert (tmp_path / "killed").exists() and not list(tmp_path.glob("star/unfinished*"))
    assert ps.load_fit(tmp_path / "star").planets


def test_files_do_not_depend_on_worker_count(mock_fit, tmp_path):
    with plt.rc_context({"font.family": "serif", "savefig.facecolor": "ivory"}):
        for cores in (1, 2):
            mock_fit.save(tmp_path / str(cores), title="star", cores=cores)
    serial, parallel = read_files(tmp_path / "1"), read_files(tmp_path / "2")
    assert "corner.png" in serial and serial.keys() == parallel.keys()
    assert [name for name in serial if serial[name] != parallel[name]] in ([], ["trace.nc"])


def save_with_two_cores(fit, output_directory):
    fit.save(output_directory, cores=2)


def test_save_with_two_cores_inside_multiprocessing_pool(mock_fit, tmp_path):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(save_with_two_cores, (mock_fit, tmp_path / "star"))
    assert ps.load_fit(tmp_path / "star").planets and (tmp_path / "star" / "corner.png").exists()


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1"])
def test_csv_header_and_cells_are_not_formulas(name, tmp_path):
    write_csv(pd.DataFrame({f"{name}_K": [name], "x": [-1.5]}), tmp_path / "table.csv")
    with open(tmp_path / "table.csv") as file:
        assert list(csv.reader(file)) == [[f"'{name}_K", "x"], [f"'{name}", "-1.5"]]


@pytest.mark.parametrize("processes", [1, 2])
def test_interrupt_in_section_keeps_complete_trace(mock_fit, tmp_path, monkeypatch, processes):
    module = SimpleNamespace(build_section=lambda context: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr(sections, "SECTIONS", (module,))
    with pytest.raises(KeyboardInterrupt, match=r"safe in .*star\.partial-"):
        mock_fit.save(tmp_path / "star", cores=processes)
    assert ps.load_fit(*tmp_path.glob("star.partial-*")).planets


def test_report_rejects_modified_model():
    fit = make_mock_fit(simulate_table(ORBIT), [11.58], noise="diag", min_period=5)
    assert fit.record.is_as_sampled
    with fit.model:
        pm.Normal("more")
    with pytest.raises(ValueError, match="does not match"):
        _ = build_fit_context(fit.record, "star", None).decomposition
