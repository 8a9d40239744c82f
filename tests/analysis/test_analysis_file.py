"""analysis.toml: reproduction of results, and validation of edited files."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import tomlkit
from support import get_diagnostics
from survey.cluster import make_star_csv

import pymc_spleaf as ps
from pymc_spleaf.cli import main
from pymc_spleaf.reporting import saving
from pymc_spleaf.reporting.analysis_file import to_toml_value
from pymc_spleaf.simulation import write_star
from pymc_spleaf.workflow.surveys.manifest import read_manifest
from pymc_spleaf.workflow.surveys.settings import as_settings, get_shared_options
from pymc_spleaf.workflow.surveys.star import analyze_star
from pymc_spleaf.workflow.surveys.survey import _make_job, read_analysis
from pymc_spleaf.workflow.surveys.targets import Archive, find_files

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FAST_OPTIONS = dict(effort=0.01, min_period=2, cores=1, progressbar=False)
SHORT_RUN_OPTIONS = dict(draws=6, tune=6, chains=2, max_treedepth=2, nuts_sampler="pymc", cores=1)
DATA = '[data]\nfiles = ["star.csv"]\n'


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    (tmp_path / "paper").mkdir()
    monkeypatch.chdir(tmp_path / "paper")
    monkeypatch.setattr(saving, "collect_figures", lambda sections: {})
    monkeypatch.setattr(saving, "render_page", lambda *_: "")
    Path("star.csv").write_text(make_star_csv(0, period=7, rows=25, span=60))


def read_saved_toml(directory):
    return tomllib.loads(Path(directory, "analysis.toml").read_text("utf-8"))


def assert_same_tables(first, second):
    for name in ("signals.csv", "limits.csv"):
        assert Path(first, name).read_bytes() == Path(second, name).read_bytes()


def test_cli_reproduces_result_after_directory_move(tmp_path, monkeypatch):
    write_star(Path("star.rdb"), 1)
    flags = "--effort 0.01 --min-period 2 --prior ecc=0.1+0.2-0.05 --names q=61 --split 58500"
    flags += " --known b:period=4.617+-0.001,circular --stellar-mass 0.9+-0.1 --exclude time<58100"
    assert main(f"detect A=star.rdb {flags} -o first -q".split()) == 0
    shutil.move(tmp_path / "paper", tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    assert main(["detect", "moved/first/analysis.toml", "-o", "moved/again", "-q"]) == 0
    assert_same_tables("moved/first", "moved/again")
    assert read_saved_toml("moved/first") == read_saved_toml("moved/again")
    assert read_saved_toml("moved/first")["data"]["files"] == [{"file": "../star.rdb", "name": "A"}]


def test_in_memory_data_are_saved_with_analysis_file():
    table = ps.simulate_star(1, nights=30, years=1).assign(rv=0.0)
    groups = {"late": "time > 58200"}
    data = ps.read_rv({"A": table[::2], "B": table[1::2]}, rv="vrad", jitter_groups=groups)
    ps.detect(data, **FAST_OPTIONS).save("first")
    repeated = ps.detect("first/analysis.toml", progressbar=False)
    assert repeated.indicators and set(repeated.data.jitter_group) == set(data.jitter_group)
    repeated.save("again")
    assert_same_tables("first", "again")
    # Overwriting deletes the source file, so the data are written again.
    repeated.save("first", overwrite=True)
    np.testing.assert_array_equal(read_analysis("first/analysis.toml").data.rv, data.rv)


@pytest.fixture
def fast_compile_mode():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def test_fit_reproduces_with_stored_sampler_seed(fast_compile_mode):
    first = ps.fit("star.csv", [7], priors={"ecc": 0}, sample=False, progressbar=False)
    first.sample(**SHORT_RUN_OPTIONS)
    first.save("first", stellar_mass=(1, 0.1))
    ps.load_fit("first").save("loaded")
    assert (
        "missing" not in read_saved_toml("first")
        and read_saved_toml("loaded")["model"] == read_saved_toml("first")["model"]
    )
    repeated = ps.fit("first/analysis.toml", cores=1, progressbar=False)
    repeated.save("again")
    assert Path("first/summary.csv").read_text() == Path("again/summary.csv").read_text()
    assert "b_msini_earth" in Path("again/summary.csv").read_text()


def test_unserializable_options_warn(fast_compile_mode):
    result = ps.fit("star.csv", [7], sample=False, progressbar=False)
    with result.model:
        pm.Normal("extra")
    result.sample(**SHORT_RUN_OPTIONS, init="adapt_diag")
    result.save("first")
    with pytest.warns(UserWarning, match="lacks the option init and what was added to the model"):
        read_analysis("first/analysis.toml")


def test_arguments_override_file_and_priors_merge():
    Path("a.toml").write_text(f"seed = 4\n{DATA}[model]\nthreshold = 0.5\n[priors]\necc = 0\n")
    detection = ps.detect("a.toml", threshold=0.7, priors={"jitter": 1}, **FAST_OPTIONS)
    assert (detection.random_seed, detection.threshold) == (4, 0.7)
    assert detection.config.model["priors"] == {"ecc": 0, "jitter": 1}


def test_changed_file_warns_and_added_file_is_read(recwarn):
    ps.detect("star.csv", noise="diag", **FAST_OPTIONS).save("first")
    file = Path("first/analysis.toml")
    Path("new.csv").write_text(make_star_csv(1))
    file.write_text(file.read_text().replace('"../star.csv",', '"../star.csv", "../new.csv",'))
    recwarn.clear()
    assert len(read_analysis(file).data) == 35 and not recwarn
    Path("star.csv").write_text(make_star_csv(2))
    with pytest.warns(ps.DiagnosticWarning) as caught:
        assert len(read_analysis(file).data) == 20
    (diagnostic,) = get_diagnostics(caught, ps.Code.ANALYSIS_FILE)
    assert Path(diagnostic.values["file"]).name == "star.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sed = 1", "no key sed. Did you mean seed"),
        ("seed = -1", "at seed"),
        (f"{DATA}seed = 1", "Put seed above the first table"),
        ("[model]\ndraws = 10", "no key model.draws. It belongs under [sampling]"),
        ('[model]\noutliers = "no"', "model.outliers must be true or false"),
        ("[model]\nthreshold = 2", "at model.threshold"),
        ('[model]\nnoise = "red"', "at model.noise"),
        ("[model]\nperiods = [-1]", "at model.periods"),
        (f"{DATA}[model]\nperiods = [7]", "model.periods is for fit"),
        ("[priors]\necc = \"open('x', 'w')\"", "at priors.ecc"),
        (f"{DATA}[priors]\njiter = 1", "no parameter 'jiter'"),
        ("[known]\nb = 3", "known.b must be a table"),
        ('[known.b]\nperiod = "3 d"', "at known.b.period"),
        ("[known.b]\nperiod = 3\nt_conj = 2020-01-01", "known.b.t_conj must be"),
        ("[known.b]\nt_conj = 3", "at known.b: The known planet 'b' needs a period"),
        ("[names]\nb = 0", "at names.b"),
        ("[sampling]\ndraws = 0", "at sampling.draws"),
        ("[report]\nstellar_mass = [1, -1]", "at report.stellar_mass"),
        (f'{DATA}rv = "absent"', "at data:"),
        ("[data]\nfiles = [3]", "at data:"),
        ("", "data.files names no file"),
        ("[data", "is not a TOML file"),
        ("x = " + "[" * 5000, "is not a TOML file"),
    ],
    ids=lambda x: x[:30],
)
def test_invalid_file_error_names_key_in_one_line(text, message, capsys):
    Path("a.toml").write_text(text)
    assert main(["detect", "a.toml", "-q"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and sorted(Path().iterdir()) == [Path("a.toml"), Path("star.csv")]


def test_toml_values_round_trip():
    texts = ['"\n[data]', "a\\b\t\x00\x7f", "é𠀀", "", "a.b", "# no comment"]
    table = {text: [text, 0.1 + 0.2, 1e-300, 2**62, True, {text: -np.inf}] for text in texts}
    assert tomllib.loads(tomlkit.dumps({"x": to_toml_value(table)}))["x"] == table


def test_survey_merges_shared_and_per_star_analysis_files():
    Path("archive").mkdir()
    Path("archive/plain.csv").write_text(make_star_csv(3))
    Path("archive/all.toml").write_text('[model]\nnoise = "diag"\neffort = 0.01\nmin_period = 2')
    star_toml = '[known.q]\nperiod = "7+-0.1"\n[priors]\necc = 0\n[report]\nstellar_mass = 1'
    Path("own.toml").write_text(f"seed = 5\n{DATA}{star_toml}")
    settings = as_settings(get_shared_options(read_analysis("archive/all.toml"), False), False)
    archive = Archive(settings["reading"])

    def find_targets():
        entries = read_manifest(pd.DataFrame({"star": ["mine"], "analysis": ["own.toml"]}))
        return archive.find_targets(find_files(["archive", "star.csv"], []), entries, lambda: None)

    configured, default = find_targets()
    assert (configured.name, default.name) == ("mine", "plain")
    configured.directory_name = "mine"
    job_result = analyze_star(_make_job(configured, archive, settings, seed=1))
    (planet,) = job_result.record["planets"]
    assert planet["name"] == "q" and planet["ecc"] == 0 and planet["msini"] > 0
    repeat = tomllib.loads(job_result.files["analysis.toml"].decode())
    assert repeat["seed"] == 5 and repeat["model"]["noise"] == "diag"
    assert repeat["data"]["files"] == ["data.csv"] and "data.csv" in job_result.files

    before = configured.fingerprint
    Path("own.toml").write_text(f"seed = 6\n{DATA}{star_toml}")
    assert find_targets()[0].fingerprint != before
    with pytest.raises(ValueError, match=r"data\.files is for one star"):
        ps.survey("archive", "out", analysis="own.toml")
