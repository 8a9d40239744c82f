import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytensor
import pytest
from search.test_search import ORBIT, simulate_table

import pymc_spleaf
import pymc_spleaf as ps
from pymc_spleaf import load_fit
from pymc_spleaf.cli import commands, inputs, main
from pymc_spleaf.reporting import saving


@pytest.fixture(autouse=True)
def star_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate_table(ORBIT, slope=0.02).to_csv("star.csv", index=False)


def test_search_prints_result_without_writing_files(capsys):
    assert main(["search", "star.csv", "--trend", "--split", "15=55250", "--rv-err", "2"]) == 0
    out = capsys.readouterr().out
    assert "\nb 11.5" in out and "offset[15_2]" in out and "Unit: m/s" in out
    assert [path.name for path in Path().iterdir()] == ["star.csv"]


def test_short_fit_is_saved_and_reports_nonconvergence(capsys, monkeypatch):
    monkeypatch.setattr(saving, "collect_figures", lambda fit: {})
    sampler_options = "--sampler pymc --draws 6 --tune 6 --chains 2 --cores 1 --seed 7 -q"
    report_options = "--stellar-mass 0.9+-0.1 --conjunctions-after 56000"
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        assert (
            main(f"fit star.csv --periods 11.58 --trend {sampler_options} {report_options}".split())
            == 0
        )
    out = capsys.readouterr().out
    assert "b_K" in out and "jitter[Keck/HIRES]" in out
    assert "b_msini_earth" in out and "b_next_conj[3]" in out
    assert "NOT converged" in out.splitlines()[-1]
    assert "NOT converged" in Path("star_fit/report.txt").read_text("utf-8")
    loaded = load_fit("star_fit")
    assert loaded.idata.posterior.attrs["random_seed"] == 7 and not loaded.converged


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("", 2, "required"),
        ("fit absent.rdb", 1, "absent.rdb"),
        ("search star.csv --noise red", 2, "invalid choice"),
        ("search star.csv --rv speed", 1, "speed"),
        ("search star.csv --unit kg", 1, "--unit 'kg'"),
        ("search star.csv --split soon", 2, "INSTRUMENT=TIME"),
        ("search star.csv --split 55100 --split 15=55200", 2, "every --split"),
        ("search star.csv --max-fap 2", 1, "--max-fap must be"),
        ("search star.csv --cal-err rv_err", 1, "rv_err"),
        ("fit star.csv --periods 0", 1, "periods must be positive"),
        ("fit star.csv --conjunctions-after 2461000", 1, "--conjunctions-after is 2461000, over"),
        ("fit star.csv --seed -1", 1, "--seed must be"),
        ("fit star.csv -o star.csv/out", 1, "Cannot create"),
        ("fit star.csv -o star.csv --overwrite", 1, "will not be replaced"),
        ("fit star.csv -o . --overwrite", 1, "will not be replaced"),
    ],
)
def test_invalid_input_prints_one_line(capsys, arguments, status, message):
    assert main(arguments.split()) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("pymc-spleaf: error: ") and message in line
    assert [path.name for path in Path().iterdir()] == ["star.csv"]


def test_existing_directory_fails_before_reading(capsys, monkeypatch):
    monkeypatch.setattr(inputs, "read_rv", lambda *a, **k: pytest.fail("the file was read"))
    Path("star_fit").mkdir()
    assert main(["fit", "star.csv"]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_directory_created_during_sampling_keeps_trace(capsys, monkeypatch, tmp_path):
    sample_posterior = commands._sample_posterior

    def sample_and_create_directory(*arguments):
        sample_posterior(*arguments)
        Path("star_fit").mkdir()

    monkeypatch.setattr(commands, "_sample_posterior", sample_and_create_directory)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert (
        main(["fit", "star.csv", "--periods", "11.58", "--draws", "20", "--tune", "20", "-q"]) == 1
    )
    (path,) = tmp_path.glob("pymc-spleaf-*/trace.nc")
    assert str(path) in capsys.readouterr().err
    assert pymc_spleaf.load_fit(path).idata.posterior.sizes["draw"] == 20


def test_warnings_name_cli_options(capsys):
    frame = simulate_table()
    frame.assign(rv=frame["rv"] / 1e3, rv_err=frame["rv_err"] / 1e3).to_csv("km.csv", index=False)
    assert main(["search", "km.csv", "--max-planets", "0"]) == 0
    assert "Pass --unit 'm/s'" in capsys.readouterr().err


@pytest.mark.parametrize(("command", "option"), [("search", "--max-fap"), ("fit", "--seed")])
def test_help_lists_options(capsys, command, option):
    assert main([command, "--help"]) == 0
    assert option in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "status", "expected"),
    [
        ("fit --help", 0, "--seed"),
        ("fit absent.rdb", 1, "absent.rdb"),
        ("fit star.csv --rv x", 1, "'x'"),
    ],
)
def test_help_and_input_errors_do_not_import_pymc(arguments, status, expected):
    command = [sys.executable, "-X", "importtime", "-m", "pymc_spleaf", *arguments.split()]
    completed = subprocess.run(command, capture_output=True, text=True)
    assert (
        completed.returncode == status
        and expected in completed.stdout + completed.stderr.splitlines()[-1]
    )
    assert "pymc_spleaf.cli" in completed.stderr
    assert not any(word in completed.stderr for word in ("pytensor", "matplotlib", "Traceback"))


def test_public_names_are_importable():
    assert all(getattr(ps, name).__name__.endswith(name) for name in ps.__all__)
    assert set(ps.__all__) <= set(dir(ps)) and ps.__version__[0].isdigit()
    assert not hasattr(ps, "absent")


def test_simulate_writes_readable_labelled_file():
    assert [main(["simulate", "demo/system.rdb"]) for _ in range(2)] == [0, 1]
    data = ps.read_rv("demo/system.rdb")
    assert (len(set(data.night)), data.instruments) == (130, ("simulated",))
    assert Path("demo/system.rdb").read_text().startswith("# Simulated")


def test_unwritable_home_prints_hint():
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTENSOR", "XDG_"))}
    home = {"HOME": str(Path("star.csv").absolute())}  # a file, since root may write any directory
    command = [sys.executable, "-m", "pymc_spleaf", "fit", "star.csv"]
    completed = subprocess.run(command, capture_output=True, text=True, env=environment | home)
    assert completed.returncode == 1 and "Traceback" not in completed.stderr
    assert "base_compiledir=DIRECTORY" in completed.stderr.splitlines()[-1]
