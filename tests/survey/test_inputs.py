"""A survey's files, manifest, settings and output directory, without workers."""

import os
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.cli import main
from pymc_spleaf.io.sources import load_table
from pymc_spleaf.observations.rv.schema import SCHEMA
from pymc_spleaf.workflow.surveys import cluster
from pymc_spleaf.workflow.surveys import store as store_module
from pymc_spleaf.workflow.surveys.manifest import read_manifest
from pymc_spleaf.workflow.surveys.settings import as_settings
from pymc_spleaf.workflow.surveys.star import Job, JobResult, analyze_star
from pymc_spleaf.workflow.surveys.targets import Archive, InputFile, Target, find_files
from survey.cluster import make_star_csv

JOB_RESULT = JobResult({}, {"report.html": b""})


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(cluster, "connect_client")
    write_file("a/one.csv", make_star_csv(0))


def write_file(name, text=""):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def find_targets(*sources, manifest=None, **reading):
    return Archive(reading).find_targets(
        find_files(sources, []), read_manifest(manifest), lambda: None
    )


def process_targets(stars):
    """Save a stub result for each unfinished star, and return their directory names."""
    with store_module.open_store(Path("out")) as store:
        store.register_settings(as_settings({}, fit=False), 1)
        unfinished = [star for star in store.assign_directories(stars) if not star.failure]
        for star in unfinished:
            store.save_result(star, JOB_RESULT)
    return [star.directory_name for star in unfinished]


def test_find_files_deduplicates():
    for name in ("a/deep/two.csv", "a/.hidden", "a/README.md", "a/out/survey.json", "a/out/x.csv"):
        write_file(name)
    os.symlink("..", "a/deep/loop")
    assert find_files(["a/one.csv", Path("a")], []) == ["a/deep/two.csv", "a/one.csv"]


def test_star_names_map_to_unique_safe_directories():
    names = ["..", "../x", "/x", "x", "X", "x~2", "stars.csv", "survey.json", ".lock", "NUL", "-r"]
    names += ["", "a\nb\0", "\udcff", "𠀀" * 300, "𠀀" * 301, "é", "e\u0301"]
    directories = process_targets([Target(name, [InputFile("a/one.csv", "0")]) for name in names])
    assert len({name.casefold() for name in directories}) == len(names)
    assert all(name[0].isalnum() and (Path("out") / name).is_dir() for name in directories)
    assert not {"stars.csv", "survey.json", "NUL"} & set(directories) and len(os.listdir()) == 2


def test_only_changed_stars_are_reprocessed():
    assert (
        process_targets(find_targets("a")) == ["one"] and process_targets(find_targets("a")) == []
    )
    write_file("0/one.csv", make_star_csv(0))  # a copy, which sorts first
    assert (
        process_targets(both := find_targets("a", "0")) == ["one~2"]
        and both[1].directory_name == "one"
    )
    write_file("b/one.csv", make_star_csv(1))
    assert process_targets(find_targets("b")) == ["one~3"]
    write_file("b/one.csv", make_star_csv(2))
    assert process_targets(find_targets("a", "b")) == ["one~3"]
    assert process_targets(
        find_targets("b", manifest=pd.DataFrame({"star": ["one"], "mass": [1]}))
    ) == ["one~3"]
    os.remove("out/one~2/report.html")
    assert process_targets(find_targets("0", "a")) == ["one~2"]
    os.rename("a", "away")
    assert (
        process_targets(find_targets("a/one.csv")) == []
        and process_targets(find_targets("away")) == []
    )


def test_seed_depends_on_star_name_and_survey_seed():
    seeds = [
        Target(name, [InputFile(f)]).derive_seed(s) for name, f, s in ("ax1", "ay1", "bx1", "ax2")
    ]
    assert seeds[0] == seeds[1] and len(set(seeds)) == 3


def test_file_changed_during_survey_raises():
    (star,) = find_targets("a")
    write_file("a/one.csv", make_star_csv(1))
    with pytest.raises(ValueError, match="changed during the survey"):
        Archive({}).read_table(star.inputs[0])


def test_manifest_groups_files_and_sets_parameters():
    rows = make_star_csv(1, prefix="HD 1,") + make_star_csv(2, prefix="HD 2,")
    write_file("a/many.csv", f"star,bjd,rv,rv_err\n{rows}")
    write_file(
        "m/stars.csv",
        "star,file,mass,mass_err,planet,period,t_conj,t_conj_err\nHD 1,../a/one.csv\n\n"
        "HD_01,../a/many.csv\nhd2,,0.8,0.1,b,3,58000,0.1\nHD 3,../a/many.csv\nHD 4,,1\n",
    )
    with pytest.warns(ps.DiagnosticWarning) as caught:
        one, three, two = find_targets("a", manifest="m/stars.csv")
    (diagnostic,) = get_diagnostics(caught, ps.Code.MISSING_TARGETS)
    assert diagnostic.values["stars"] == ["HD 4"]
    assert [input_file.star for input_file in one.inputs] == [None, "HD 1"]
    assert "but not HD 3" in three.failure
    assert (two.mass, two.known) == ((0.8, 0.1), {"b": {"period": 3, "t_conj": (58000, 0.1)}})
    assert [star.name for star in find_targets("a", star=False)] == ["many", "one"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a CSV table"),
        ("star,mas\nx,1", "has the columns star, mas"),
        ("star,mass\nx,1,2", "not a CSV table"),
        ("star,mass\n\nx,heavy", "line 3: mass is 'heavy'"),
        ("star,mass\nx,-1", "line 2: mass"),
        ("star,mass\n,1", "no star is named"),
        ("star,mass\nx,1\nX,2", "another mass"),
        ("star,period\nx,1", "needs a name"),
        ("star,planet,ecc\nx,b,0.1", "needs a period"),
        ("star,planet,period\nx,b,1\nx,b,2", "another orbit"),
    ],
)
def test_invalid_manifest_raises(text, message):
    write_file("m.csv", text)
    with pytest.raises(ValueError, match=message):
        read_manifest("m.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"efort": 1}, "no argument 'efort'"),
        ({"threshold": 2}, "threshold"),
        ({"noise": "leaf", "fit": True}, "must be stellar"),
        ({"noise": ps.terms.Jitter(1.0)}, "plain numbers and text"),
        ({"known": {}}, "manifest"),
        ({"draws": 10}, "only for a survey that fits"),
        ({"workers": 0}, "workers"),
        ({"workers": 2, "client": object()}, "for a local cluster"),
        ({"memory_limit": "4"}, "such as 4GB"),
        ({"time_limit": 0}, "time_limit"),
        ({"sources": "b/*.rdb"}, "no file to survey"),
        ({"sources": pd.DataFrame()}, "files and directories"),
        ({"output": "a"}, "holds 'one.csv', but no survey"),
        ({"output": "a/one.csv"}, "not a directory"),
    ],
)
def test_invalid_options_raise_without_output(options, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        ps.survey(**{"sources": "a", "output": "out"} | options)
    assert list(Path().rglob("*")) == [Path("a"), Path("a/one.csv")]


def test_interrupt_writes_tables_and_allows_new_settings(monkeypatch, capsys):
    def raise_interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(cluster, "connect_client", raise_interrupt, raising=False)
    for seed in "12":
        assert main(["survey", "a", "-o", "out", "--seed", seed]) == 130
        assert pd.read_csv("out/stars.csv")["status"].tolist() == ["waiting"]
        assert "resumes" in capsys.readouterr().err


def test_missing_dask_error_names_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["survey", "a", "-o", "out"]) == 1
    assert "pymc_spleaf[survey]" in capsys.readouterr().err


def test_too_few_nights_raise_before_fit():
    write_file("few.csv", make_star_csv(0, rows=4))
    tables = [load_table("few.csv", SCHEMA)]
    job = Job("few", "few", tables, None, {}, 1, as_settings({}, fit=True))
    with pytest.raises(ValueError, match="4 nights"):
        analyze_star(job)
