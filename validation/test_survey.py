"""A survey of 2,000 small simulated stars. `pytest -s` shows the figures.

The client's side is all real, and so are the scheduler and the two workers: separate processes, or
the local cluster. To save time, the workers do not analyse each star: they receive its rows, and
return what `analyse` gave for one star, report included. SURVEY_FOR_REAL=1 analyses them all.
"""

import os
import time
from contextlib import nullcontext

import pandas as pd
import psutil
import pytest
from survey.cluster import FAST_OPTIONS, make_star_csv, start_cluster

import pymc_spleaf as ps
from pymc_spleaf.io.sources import load_table
from pymc_spleaf.observations.rv.schema import SCHEMA
from pymc_spleaf.workflow.surveys import store, survey
from pymc_spleaf.workflow.surveys.settings import as_settings
from pymc_spleaf.workflow.surveys.star import Job, JobResult, analyze_star

STARS, SETTLED = 2000, 200


def copier(file):
    options = {name: x for name, x in FAST_OPTIONS.items() if name != "progressbar"}
    real = analyze_star(
        Job("x", "x", [load_table(file, SCHEMA)], None, {}, 1, as_settings(options, False))
    )

    def copy(job):
        row = real.record["row"] | {"rows": len(job.tables[0].cells), "seed": job.seed}
        return JobResult(real.record | {"row": row}, real.files)

    return copy


@pytest.mark.parametrize("is_local", [False, True], ids=["own cluster", "local cluster"])
def test_the_clients_memory_is_flat(is_local, tmp_path, monkeypatch):
    archive, output, me = tmp_path / "archive", tmp_path / "out", psutil.Process()
    archive.mkdir()
    rows = [12 + n % 7 for n in range(STARS)]
    for n in range(STARS):
        (archive / f"{n:04}.csv").write_text(make_star_csv(n, 3 + n % 11, rows[n]))
    if not os.environ.get("SURVEY_FOR_REAL"):
        monkeypatch.setattr(survey, "analyze_star", copier(archive / "0004.csv"))
    memory, publish = [], store.Store.save_result

    def measured(*arguments):
        publish(*arguments)
        memory.append(me.memory_info().rss / 1e6)

    monkeypatch.setattr(store.Store, "save_result", measured)
    with nullcontext((None, None)) if is_local else start_cluster(tmp_path, 2) as (client, _):
        where = {"workers": 2} if is_local else {"client": client}
        before, started = me.memory_info().rss / 1e6, time.process_time()
        result = ps.survey(archive, output, random_seed=1, **where, **FAST_OPTIONS)
        after, seconds = me.memory_info().rss / 1e6, time.process_time() - started
    written = sum(path.stat().st_size for path in output.glob("*/*")) / 1e6
    print(
        f"\nThe client's MB: {before:.0f} before, {memory[SETTLED - 1]:.0f} at star {SETTLED}, "
        f"at most {max(memory):.0f} up to star {STARS}, {after:.0f} after the index. "
        f"It wrote {written:.0f} MB in {seconds:.0f} s of processor time."
    )
    stars = pd.read_csv(output / "stars.csv")
    assert set(stars["status"]) == {"done"} and stars["rows"].tolist() == rows
    assert len(list(output.glob("*/report.html"))) == STARS
    links = (output / "index.html").read_text().count("/report.html")
    assert links == STARS + len(result.planets) > 1.5 * STARS
    assert max(memory) - memory[SETTLED - 1] < 0.05 * written
