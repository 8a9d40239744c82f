"""`survey`: `detect`, and optionally `fit`, on every star of an archive."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from pymc_spleaf._base.inputs import POSITIVE, as_number
from pymc_spleaf._base.runtime import as_count, as_seed
from pymc_spleaf.model.config import merge_arguments
from pymc_spleaf.workflow.analysis_file import read_analysis
from pymc_spleaf.workflow.surveys import cluster
from pymc_spleaf.workflow.surveys import store as store_module
from pymc_spleaf.workflow.surveys.index import render_index_page
from pymc_spleaf.workflow.surveys.isolation import Failure, Limits
from pymc_spleaf.workflow.surveys.manifest import read_manifest
from pymc_spleaf.workflow.surveys.result import Survey, collect_results
from pymc_spleaf.workflow.surveys.settings import as_settings, get_shared_options
from pymc_spleaf.workflow.surveys.star import Job, analyze_star
from pymc_spleaf.workflow.surveys.targets import Archive, Target, find_files

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

LOG_INTERVAL_SECONDS = 60


@contextmanager
def _track_progress(
    enabled: bool, title: str, total: int, done: int = 0
) -> Iterator[Callable[..., None]]:
    """Yield a callback for each finished item. Without a terminal, log a line periodically."""
    console, start_time = Console(stderr=True), time.monotonic()
    columns = TextColumn(title), BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}")
    is_bar_hidden = not (enabled and (console.is_terminal or console.is_jupyter))
    count, failure_count, last_log_time = 0, 0, start_time
    with Progress(*columns, console=console, transient=True, disable=is_bar_hidden) as bar:
        task = bar.add_task("", total=total, completed=done)

        def advance_progress(failed: bool = False) -> None:
            nonlocal count, failure_count, last_log_time
            count, failure_count, now = count + 1, failure_count + failed, time.monotonic()
            remaining = timedelta(
                seconds=round((now - start_time) * (total - done - count) / count)
            )
            status_text = f"{failure_count} failed, " * bool(failure_count) + f"{remaining} left"
            bar.update(task, advance=1, description=status_text)
            if enabled and is_bar_hidden and now > last_log_time + LOG_INTERVAL_SECONDS:
                console.out(f"{title} {done + count}/{total} {status_text}", highlight=False)
                last_log_time = now

        yield advance_progress


def _parse_limits(time_limit: Any, memory_limit: Any) -> Limits:
    from dask.utils import parse_bytes

    seconds = None if time_limit is None else float(as_number(time_limit, "time_limit", POSITIVE))
    try:
        memory = None if memory_limit is None else parse_bytes(memory_limit)
    except ValueError, AttributeError, OverflowError:
        memory = 0
    if memory is not None and memory < 1e8:
        raise ValueError(f"memory_limit must be a size such as 4GB, but is {memory_limit!r}.")
    return Limits(seconds, memory)


def _make_job(target: Target, archive: Archive, settings: dict[str, Any], seed: int) -> Job:
    job = Job(
        target.name,
        target.directory_name,
        [],
        target.mass,
        target.known,
        target.derive_seed(seed),
        settings,
    )
    if target.analysis is not None and target.analysis.files:
        with warnings.catch_warnings(record=True, action="always") as caught:
            data = replace(target.analysis).data  # on a copy, so that nothing is cached
        # `replace` drops the source paths: a worker cannot make them relative to the output.
        job = replace(job, data=replace(data), warnings=[str(x.message) for x in caught])
    else:
        job = replace(job, tables=[archive.read_table(input_file) for input_file in target.inputs])
    return job if target.analysis is None else job.apply_analysis_file(target.analysis)


def _generate_jobs(
    targets: list[Target],
    archive: Archive,
    settings: dict[str, Any],
    seed: int,
    advance_progress: Callable[..., None],
) -> Iterator[tuple[Target, Callable[[], Any]]]:
    for target in targets:
        try:
            job = _make_job(target, archive, settings, seed)
        except Exception as error:
            target.failure = Failure.from_error(error).reason
            advance_progress(failed=True)
            continue
        yield target, partial(analyze_star, job)


def _write_summaries(store: store_module.Store, result: Survey, settings: dict[str, Any]) -> None:
    completeness = result.completeness.stack().rename("share").reset_index()
    store.write_file(store_module.STARS, result.stars)
    store.write_file(store_module.PLANETS, result.planets)
    store.write_file(
        store_module.COMPLETENESS, completeness.to_csv(index=False, float_format="%.5g")
    )
    store.write_file(store_module.INDEX, render_index_page(result, settings))


def survey(
    sources: str | os.PathLike | Iterable[str | os.PathLike] | None,
    output: str | os.PathLike,
    *,
    workers: int | None = None,
    client: Client | Cluster | str | None = None,
    manifest: str | os.PathLike | pd.DataFrame | None = None,
    analysis: str | os.PathLike | None = None,
    fit: bool = False,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    dashboard: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Survey:
    """Run `detect` on each star of an archive, and write reports and tables to `output`.

    A failed star raises no exception: it is listed in the result's `failed`. A repeated call
    processes only the stars that are new, changed or unfinished. Requires the extra `survey`.

    Parameters
    ----------
    sources : path-like, iterable of path-like, or None
        Files or directories. Each file is one star, unless a column names several. None uses
        only the files of `manifest`.
    output : path-like
        A new directory, or that of a survey with the same settings. If another version of the
        package wrote it, its finished stars are kept, with a warning.
    workers : int, optional
        The number of stars processed concurrently on this machine. By default one per processor.
    client : distributed.Client, Dask cluster or str, optional
        A client, cluster or scheduler address to use instead of a local cluster.
    manifest : path-like or pandas.DataFrame, optional
        A CSV file or table with a column `star`, and any of `file`, `mass`, `planet` and the
        elements of `detect`'s `known`. Uncertainties go in `mass_err`, `period_err` and so on. The
        column `analysis` names a star's analysis.toml, which overrides the survey's settings.
    analysis : path-like, optional
        An analysis.toml without data files, whose settings and seed apply to all stars.
    fit : bool, default False
        Whether to also sample each star's orbits, as `fit` does.
    time_limit : float, optional
        The timeout for one star, in seconds. By default there is none.
    memory_limit : int or str, optional
        The memory limit for one star: bytes, or a string such as "4GB". By default the worker's
        fraction of the memory.
    dashboard : int, optional
        The port of the local cluster's dashboard, which listens on the loopback interface only.
    random_seed : int or numpy.random.Generator, optional
        Each star's seed is derived from this and the star's name. By default the seed stored in
        `output`, or a random one.
    progressbar : bool, default True
        Whether to show progress.
    **options
        For all stars: the options of `read_rv` and `detect`; with `fit`, also `draws`, `tune`,
        `chains`, `target_accept` and `nuts_sampler`.

    Returns
    -------
    Survey
        The tables of stars, planets and completeness.

    Raises
    ------
    ImportError
        If Dask is not installed.
    TypeError
        If an option is unknown, or a source is not a path.
    ValueError
        If an option or the manifest is invalid, or `output` holds results of other settings.
    FileNotFoundError
        If no input file exists.
    FileExistsError
        If `output` holds something other than a survey, or another survey is running in it.
    ConnectionError
        If the connection to the scheduler is lost. Call again to resume.

    Examples
    --------
    >>> ps.simulate_star(1, nights=30, years=1).to_csv("star.csv", index=False)
    >>> options = dict(noise="diag", effort=0.01, random_seed=1, progressbar=False)
    >>> result = ps.survey("star.csv", "results", **options)
    >>> result.stars[["star", "status"]].values.tolist()
    [['star', 'done']]
    """
    cluster.require_dask()
    if client is not None and (workers, dashboard) != (None, None):
        raise ValueError("workers and dashboard are for a local cluster, not for your own.")
    workers = None if workers is None else as_count(workers, "workers", 1)
    dashboard = None if dashboard is None else as_count(dashboard, "dashboard", 1, 65535)
    if analysis is not None:
        shared = read_analysis(analysis)
        options = merge_arguments(get_shared_options(shared, bool(fit)), options)
        random_seed = shared.config.seed if random_seed is None else random_seed
    seed = None if random_seed is None else as_seed(random_seed)
    limits, settings = _parse_limits(time_limit, memory_limit), as_settings(options, bool(fit))
    entries = read_manifest(manifest)
    files = find_files(sources, [manifest] if isinstance(manifest, str | os.PathLike) else [])
    listed = [file for entry in entries.values() for file in entry.files]
    listed += [str(x.analysis.path) for x in entries.values() if x.analysis and x.analysis.files]
    if not any(map(os.path.exists, [*files, *listed])):
        raise FileNotFoundError(
            f"Found no file to survey{f', such as {files[0]}' if files else ''}."
        )

    with store_module.open_store(Path(output).expanduser()) as store:
        seed, archive = store.register_settings(settings, seed), Archive(settings["reading"])
        with _track_progress(progressbar, "Files", len(files)) as advance_progress:
            targets = archive.find_targets(files, entries, advance_progress)
        remaining = [target for target in store.assign_directories(targets) if not target.failure]
        try:
            if remaining:
                workers, memory = cluster.get_local_cluster_size(workers, len(remaining))
                if client is None:
                    limits = Limits(limits.seconds, limits.memory or memory)
                total = sum(not target.failure for target in targets)
                with (
                    cluster.connect_client(client, workers, dashboard) as client,
                    _track_progress(
                        progressbar, "Stars", total, total - len(remaining)
                    ) as advance_progress,
                ):
                    jobs = _generate_jobs(remaining, archive, settings, seed, advance_progress)
                    # Compiled functions stay in memory and would count toward the next limit.
                    with closing(
                        cluster.run_jobs(client, jobs, limits, restart_process=fit)
                    ) as job_results:
                        for target, job_result in job_results:
                            if isinstance(job_result, Failure):
                                target.failure = job_result.reason
                            else:
                                store.save_result(target, job_result)
                            advance_progress(bool(target.failure))
        finally:
            result = collect_results(store, targets, fit, seed)
            _write_summaries(store, result, settings)
    return result
