"""Surveys on a real scheduler and workers, including crashes, timeouts and resumption."""

import contextlib
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote

import numpy as np
import pandas as pd
import psutil
import pytest
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.cli import main
from pymc_spleaf.workflow.surveys import cluster as cluster_module
from pymc_spleaf.workflow.surveys import isolation, survey
from pymc_spleaf.workflow.surveys.isolation import Failure, Limits
from survey.cluster import (
    FAST_OPTIONS,
    TIMEOUT_SECONDS,
    has_exited,
    make_star_csv,
    start_cluster,
    wait_until,
)

UNSAFE_NAME = "=<script>x</script>/../y"
FLAGS = ["--noise", "diag", "--min-period", "2", "--effort", "0.01", "--manifest", "stars.csv"]
FILES = {
    "archive/a/star.csv": make_star_csv(1, 7.3, 20, 50),
    "archive/b/Star.csv": make_star_csv(2),
    "archive/bad.csv": "hello",
    "archive/many.csv": "star,bjd,rv,rv_err\n"
    + make_star_csv(3, 5.1, prefix="HD 1,")
    + make_star_csv(4, prefix=f"{UNSAFE_NAME},")
    + make_star_csv(5, rows=3, prefix="HD 3,"),
    "archive/more.csv": make_star_csv(6, 5.1),
    "stars.csv": "star,file,mass,planet,period,period_err,circular\n"
    "hd1,archive/many.csv,0.9,b,5.1,0.01,yes\nHD 1,archive/more.csv\n",
}


def get_record_mtimes(directory):
    return {path.parent.name: path.stat().st_mtime_ns for path in directory.glob("[!.]*/star.json")}


@pytest.fixture(scope="module")
def resumed_survey(tmp_path_factory):
    """The command is killed after its first star. On resuming, a busy worker is killed."""
    root = tmp_path_factory.mktemp("survey")
    for name, text in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    run_survey = partial(ps.survey, "archive", "out", manifest="stars.csv", **FAST_OPTIONS)
    nodes = start_cluster(tmp_path_factory.mktemp("nodes"), 2)
    with nodes as (client, start), contextlib.chdir(root):
        address = client.scheduler.address
        first = start("survey", "archive", "-o", "out", *FLAGS, "--scheduler", address)
        wait_until(lambda: get_record_mtimes(root / "out") or has_exited(first.pid))
        first.suspend()
        with pytest.raises(FileExistsError, match="Another survey is running"):
            run_survey()
        first.kill()
        wait_until(lambda: has_exited(first.pid))
        early = get_record_mtimes(root / "out")
        wait_until(lambda: not any(client.processing().values()))
        pids = client.run(os.getpid)
        with ThreadPoolExecutor(1) as thread:
            resumed = thread.submit(run_survey, client=client)
            busy = wait_until(lambda: [w for w, keys in client.processing().items() if keys])[0]
            children = [child for pid in pids.values() for child in psutil.Process(pid).children()]
            os.kill(pids[busy], signal.SIGKILL)
            result = resumed.result(TIMEOUT_SECONDS)
        yield SimpleNamespace(**locals())


@pytest.fixture
def moved_survey(resumed_survey, tmp_path, monkeypatch):
    """A copy of the archive and its results, as the working directory."""
    shutil.copytree(resumed_survey.root, tmp_path / "moved")
    monkeypatch.chdir(tmp_path / "moved")
    return tmp_path / "moved"


def test_killed_processes_lose_and_repeat_no_star(resumed_survey):
    done = get_record_mtimes(resumed_survey.root / "out")
    assert (
        1 <= len(resumed_survey.early) < len(done) == 4
        and resumed_survey.early.items() <= done.items()
    )
    assert len(resumed_survey.client.nthreads()) == 1
    assert resumed_survey.children and wait_until(
        lambda: all(has_exited(child.pid) for child in resumed_survey.children)
    )
    stars = pd.read_csv(resumed_survey.root / "out/stars.csv", keep_default_na=False).set_index(
        "star"
    )
    assert stars["status"].to_dict() == {
        **dict.fromkeys(["star", "Star", "hd1", f"'{UNSAFE_NAME}"], "done"),
        **dict.fromkeys(["bad", "HD 3"], "failed"),
    }
    assert "no rows" in stars.at["bad", "reason"] and "3 nights" in stars.at["HD 3", "reason"]
    directories = {path.name for path in (resumed_survey.root / "out").iterdir() if path.is_dir()}
    assert directories == {"star", "Star~2", "hd1", "script_x_script_.._y"}
    assert float(stars.at["hd1", "rows"]) == 20


def test_planets_match_detect(resumed_survey):
    planets = pd.read_csv(resumed_survey.root / "out/planets.csv")
    grouped, single = (row for _, row in planets.iterrows())
    seed = int(resumed_survey.result.stars.set_index("star").at["star", "seed"])
    detection = ps.detect(
        resumed_survey.root / single["file"], random_seed=seed, cores=1, **FAST_OPTIONS
    )
    columns = ["period", "K", "ecc", "probability"]
    assert single[columns].tolist() == pytest.approx(
        detection.planets.iloc[0][columns].tolist(), 1e-12
    )
    assert single["period"] == pytest.approx(7.3, abs=0.05)
    # The Earth moves the Sun by 0.0895 m/s.
    mass = grouped["K"] / 0.0895 * (grouped["period"] / 365.25) ** (1 / 3) * 0.9 ** (2 / 3)
    assert grouped["known"] == "b" and grouped["msini"] == pytest.approx(mass, rel=0.005)


def test_completeness_matches_limits(resumed_survey):
    limits = [pd.read_csv(path) for path in (resumed_survey.root / "out").glob("*/limits.csv")]
    completeness = resumed_survey.result.completeness
    for period in completeness.index:
        rows = [x[(x["shortest"] < period) & (period <= x["longest"])] for x in limits]
        K = np.concatenate([row["K"] for row in rows])
        assert completeness.loc[period].tolist() == [sum(k >= K) / 4 for k in completeness.columns]
    assert (
        completeness.index[0] < 2.3
        and completeness.index[-1] > 150
        and completeness.max().max() == 1
    )


def test_index_links_reports_and_escapes_names(resumed_survey):
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((resumed_survey.root / "out/index.html").read_text())
    links = {unquote(x["href"]) for tag, x in tags if tag == "a" and x["href"][0] != "#"}
    assert len(links) == 4 + 3 and all(
        (resumed_survey.root / "out" / link).is_file() for link in links
    )
    assert UNSAFE_NAME in texts and [tag for tag, _ in tags].count("script") == 1


def test_finished_survey_starts_no_cluster(resumed_survey, moved_survey, monkeypatch, capsys):
    monkeypatch.delattr(cluster_module, "connect_client")
    before = get_record_mtimes(moved_survey / "out")
    assert main(["survey", "archive/b", "archive/a", "-o", "out", *FLAGS]) == 0
    assert main(["survey", "archive/bad.csv", "-o", "out", *FLAGS[:-2]]) == 3
    assert (
        get_record_mtimes(moved_survey / "out") == before
        and "Failed: bad" in capsys.readouterr().out
    )
    for change in (["--seed", "5"], ["--threshold", "0.5"], ["--unit", "km/s"]):
        assert main(["survey", "archive", "-o", "out", *FLAGS, *change]) == 1
        assert f"other settings: {change[0][2:]} was" in capsys.readouterr().err


def test_changed_file_is_reprocessed_on_local_cluster(resumed_survey, monkeypatch):
    run_jobs, listening = cluster_module.run_jobs, []

    def record_listeners(*arguments, **options):
        listening.extend(c.laddr.ip for c in psutil.Process().net_connections() if not c.raddr)
        return run_jobs(*arguments, **options)

    monkeypatch.setattr(cluster_module, "run_jobs", record_listeners)
    shutil.copytree(resumed_survey.root / "out", resumed_survey.root / "second")
    run_survey = partial(ps.survey, "archive/a", "second", **FAST_OPTIONS)
    before, file = set(psutil.Process().children()), resumed_survey.root / "archive/a/star.csv"
    try:
        file.write_text(FILES["archive/a/star.csv"] + "\n")
        with monkeypatch.context() as patch:
            hang = partial(time.sleep, TIMEOUT_SECONDS)
            patch.setattr(
                survey, "_generate_jobs", lambda stars, *_: [(star, hang) for star in stars]
            )
            timed_out = run_survey(time_limit=0.1)
        assert "Out of time" in timed_out.failed["reason"].item() and timed_out.planets.empty
        assert not Path("second/star").exists() and any(Path("second/.outdated").iterdir())
        planet = run_survey(workers=2).planets.iloc[0]
    finally:
        file.write_text(FILES["archive/a/star.csv"])
    assert planet.equals(resumed_survey.result.planets.iloc[1])
    assert set(listening) == {"127.0.0.1"} and set(psutil.Process().children()) <= before


def test_timeout_crash_or_memory_limit_fails_one_job(resumed_survey):
    def allocate_memory():
        held = b"x" * 300_000_000
        time.sleep(TIMEOUT_SECONDS)
        return len(held)

    def collect_results(seconds, **jobs):
        return dict(
            cluster_module.run_jobs(
                resumed_survey.client, jobs.items(), Limits(seconds, 200_000_000), False
            )
        )

    get_thread_count = partial(os.getenv, "OMP_NUM_THREADS")
    crash = partial(signal.raise_signal, signal.SIGKILL)
    assert collect_results(
        None,
        memory=allocate_memory,
        crash=crash,
        bug=lambda: {}[0],
        ok=get_thread_count,
    ) == {
        "memory": Failure("Out of memory: it took more than 0.2 GB."),
        "crash": Failure(f"Its process died twice ({signal.strsignal(signal.SIGKILL)})."),
        "bug": Failure("KeyError: 0"),
        "ok": "1",
    }
    assert collect_results(1.5, hang=partial(time.sleep, TIMEOUT_SECONDS), ok=get_thread_count) == {
        "hang": Failure("Out of time: it took more than 1.5 s."),
        "ok": "1",
    }


def test_workers_use_separate_compile_caches_and_stop_on_close():
    def get_job_processes():
        return [c for c in psutil.Process().children() if isolation.__file__ in c.cmdline()]

    job = partial(os.getenv, "PYTENSOR_FLAGS")
    jobs = [("quick", job), *[("slow", partial(time.sleep, 10 * TIMEOUT_SECONDS))] * 4]
    with cluster_module.connect_client(None, 2, None) as client:
        outcomes = cluster_module.run_jobs(client, jobs, Limits(None, None), False)
        _, flags = next(outcomes)
        wait_until(lambda: len(get_job_processes()) == 2)
        children = get_job_processes()
        caches = {child.environ()["PYTENSOR_FLAGS"] for child in children}
        outcomes.close()
    assert len(caches) == 2 and flags in caches and all(has_exited(c.pid) for c in children)


def test_lost_scheduler_raises(resumed_survey):
    """Must be the last test that uses the module's cluster: it kills the scheduler."""
    from distributed import Client

    jobs = [(n, partial(time.sleep, TIMEOUT_SECONDS * n)) for n in range(40)]
    with Client(resumed_survey.address, timeout=5, set_as_default=False) as client:
        outcomes = cluster_module.run_jobs(client, jobs, Limits(None, None), False)
        assert next(outcomes) == (0, None)
        os.kill(client.run_on_scheduler(os.getpid), signal.SIGKILL)
        with pytest.raises(ConnectionError, match="again to resume"):
            next(outcomes)


def test_fit_option_samples_orbits(tmp_path):
    star = ps.simulate_star(planets=[(9.1, 12, 0)], activity=0, nights=30, years=1)
    star.to_csv(tmp_path / "star.csv", index=False)
    options = "--fit --draws 200 --tune 200 --max-planets 1 --effort 0.1 --indicators none --seed 1"
    assert main(f"survey {tmp_path}/star.csv -o {tmp_path}/out -q {options}".split()) == 0
    (planet,) = pd.read_csv(tmp_path / "out" / "planets.csv").itertuples()
    assert abs(planet.fit_K - 12) < 3 * planet.fit_K_sd < 2
    assert ps.load_fit(tmp_path / "out" / "star").idata.posterior.sizes["draw"] == 200


def test_survey_of_older_version_resumes_with_warning(tmp_path, monkeypatch):
    """Version 0.3.0 finished star A of this survey, and not star B. Never regenerate it."""
    shutil.unpack_archive(Path(__file__).parents[1] / "saved_fits/survey_0.3.0.tar.xz", tmp_path)
    monkeypatch.chdir(tmp_path)
    run_jobs, submitted_names = cluster_module.run_jobs, []

    def record_jobs(client, jobs, *arguments, **options):
        jobs = list(jobs)
        submitted_names.extend(target.name for target, _ in jobs)
        return run_jobs(client, jobs, *arguments, **options)

    def read_star_files():
        return {path.name: path.read_bytes() for path in Path("survey/A").iterdir()}

    monkeypatch.setattr(cluster_module, "run_jobs", record_jobs)
    expected_files = read_star_files()
    with pytest.warns(ps.DiagnosticWarning) as caught:
        result = ps.survey(
            "stars", "survey", noise="diag", effort=0.05, random_seed=1, progressbar=False
        )
    (diagnostic,) = get_diagnostics(caught, ps.Code.VERSION_CHANGED)
    assert diagnostic.values["version"] == "0.3.0"
    assert submitted_names == ["B"]
    assert read_star_files() == expected_files
    assert result.stars.set_index("star")["status"].to_dict() == {"A": "done", "B": "done"}
    assert "A" in set(result.planets["star"])
    assert Path("survey/B/report.html").is_file() and not Path("survey/.outdated").exists()
