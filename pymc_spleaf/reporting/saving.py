"""Writes an output directory atomically, with a fallback location for the trace.

An existing directory is replaced only with `overwrite`.
"""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_spleaf._base.executor import open_executor, submit_job
from pymc_spleaf._base.interrupts import defer_interrupts, propagate_interrupts
from pymc_spleaf.inference.rjmcmc.record import DetectionRecord
from pymc_spleaf.io.netcdf import encode_trace, write_trace
from pymc_spleaf.model.config import AnalysisConfig
from pymc_spleaf.posterior.derived import as_date
from pymc_spleaf.posterior.physical import convert_units, get_quantity_draws
from pymc_spleaf.posterior.trace import get_posterior
from pymc_spleaf.reporting.analysis_file import build_analysis_files
from pymc_spleaf.reporting.canvas import start_rendering
from pymc_spleaf.reporting.context import ReportContext, build_detection_context, build_fit_context
from pymc_spleaf.reporting.destination import (
    MANIFEST,
    TRACE,
    check_destination,
    format_manifest,
    make_sibling_temp_directory,
    publish_directory,
)
from pymc_spleaf.reporting.page import build_sections, render_latex, render_page
from pymc_spleaf.reporting.section import Figure, Section
from pymc_spleaf.reporting.sections import diagnostics
from pymc_spleaf.reporting.sections.record import format_text_report
from pymc_spleaf.reporting.writing import Content, write_file, write_files
from pymc_spleaf.storage.comparison import read_comparison
from pymc_spleaf.storage.record import FitRecord
from pymc_spleaf.storage.trace import read_config

PAGE, LATEX = "report.html", "table.tex"


def collect_figures(sections: Sequence[Section]) -> dict[str, Figure]:
    """Return the figures of `sections`, by name."""
    blocks = (block for section in sections for block in section.blocks)
    return {block.name: block for block in blocks if isinstance(block, Figure)}


def _get_figure_formats(pdf: bool) -> tuple[str, ...]:
    return ("png", "pdf") if pdf else ("png",)


def _collect_section_files(sections: Sequence[Section]) -> dict[str, Callable[[], Content]]:
    return {name: content for section in sections for name, content in section.files.items()}


def _describe_error(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}"


def _write_fallback_trace(idata: xr.DataTree, directory: Path, error: Exception) -> OSError:
    """Write the trace to a fallback directory, and return an OSError that names its path."""
    problem = f"Could not write {directory}: {_describe_error(error).rstrip('.')}."
    for parent in (None, "."):  # the temporary directory, then the working directory
        fallback_directory = None
        try:
            fallback_directory = Path(
                tempfile.mkdtemp(prefix="pymc-spleaf-", dir=parent)
            ).absolute()
            write_trace(encode_trace(idata), fallback_directory / TRACE)
        except Exception:
            if fallback_directory is not None:
                shutil.rmtree(fallback_directory, ignore_errors=True)
        else:
            return OSError(f"{problem} The trace is safe in {fallback_directory / TRACE}.")
    return OSError(f"{problem} Writing the trace to the temporary or working directory failed too.")


@contextmanager
def save_trace_on_error(
    idata: xr.DataTree, directory: Path, staging_directory: Path | None = None
) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if staging_directory is not None:
            shutil.rmtree(staging_directory, ignore_errors=True)
        raise _write_fallback_trace(idata, directory, error) from error


def _make_staging_directory(idata: xr.DataTree, directory: Path, purpose: str) -> Path:
    """Create a sibling of `directory`. On failure, write the fallback trace and raise OSError."""
    with save_trace_on_error(idata, directory):
        directory.absolute().parent.mkdir(parents=True, exist_ok=True)
        return make_sibling_temp_directory(directory, purpose)


@contextmanager
def _stage_trace(
    idata: xr.DataTree, directory: Path, staging_directory: Path, executor: Executor | None
) -> Iterator[None]:
    """Ensure that on exit the trace is in `staging_directory` or in a fallback directory.

    It is written on entry, unless `executor` can encode it while the block runs.
    """
    get_content = submit_job(executor, partial(encode_trace, idata))

    def write_staged_trace() -> None:
        with defer_interrupts(), save_trace_on_error(idata, directory, staging_directory):
            write_trace(get_content(), staging_directory / TRACE)

    with ExitStack() as stack:
        if executor is None:
            write_staged_trace()
        else:
            stack.callback(write_staged_trace)
        yield


def _build_reproduction_files(
    config: AnalysisConfig,
    result: FitRecord | DetectionRecord,
    directory: Path,
    **report_options: Any,
) -> dict[str, Content]:
    """Return analysis.toml and its data files. `report_options` are the arguments of `save`."""
    report = {name: x for name, x in report_options.items() if x is not None and x is not False}
    for name in report.keys() & {"stellar_mass", "stellar_radius"}:
        if isinstance(report[name], str):
            variable = report.pop(name)
            config = config.add_missing(
                f"the {name.replace('_', ' ')} from the variable {variable}"
            )
        else:
            report[name] = np.asarray(convert_units(report[name], name), float).tolist()
    source, command = (result.spec, "fit") if isinstance(result, FitRecord) else (result, "detect")
    config = replace(config, report=report)
    return dict(build_analysis_files(config, source.data, source.photometry, directory, command))


def _write_report(
    context: ReportContext,
    sections: Sequence[Section],
    extra_files: dict[str, Content],
    images: Mapping[str, Callable[[], Content]],
    staging_directory: Path,
) -> dict[str, Any]:
    """Write all of a fit's files except the trace. Return the errors by missing file name."""

    def render_html() -> str:
        written = {path.name: path.read_bytes() for path in staging_directory.glob("*.png")}
        return render_page(context.title, sections, written)

    files = _collect_section_files(sections) | {LATEX: partial(render_latex, context, sections)}
    files |= {name: partial(extra_files.__getitem__, name) for name in extra_files}
    files |= {**images, PAGE: render_html}
    return write_files(
        {MANIFEST: partial(format_manifest, [TRACE, *files])} | files, staging_directory
    )


def _format_errors(errors: dict[str, Exception]) -> str:
    """List the missing files on one line, grouped by cause: a full disk affects many files."""
    by_reason = defaultdict(list)
    for name, error in errors.items():
        by_reason[_describe_error(error)].append(name)
    return "; ".join(f"{', '.join(names)} ({reason})" for reason, names in by_reason.items())


def save_fit(
    fit: FitRecord,
    directory: Path,
    overwrite: bool,
    *,
    title: str | None = None,
    processes: int = 1,
    command: str | None = None,
    pdf: bool = False,
    **options: Any,
) -> None:
    """Write the output directory of `fit`. `options` are those of `ps.summary`."""
    # Invalid arguments raise before anything is written.
    fit.require_trace()
    check_destination(directory, overwrite)
    for name in ("stellar_mass", "stellar_radius"):
        get_quantity_draws(options.get(name), name, get_posterior(fit.idata))
    if options.get("conjunctions_after") is not None:
        as_date(options["conjunctions_after"], fit.spec.data.t.mean())
    build_context = partial(
        build_fit_context, fit, title or directory.absolute().name, command, **options
    )

    def build_extra_files() -> dict[str, Content]:
        report_options = options | {"title": title, "pdf": pdf}
        report_options["compare"] = read_comparison(fit.idata) is not None
        return _build_reproduction_files(read_config(fit.idata), fit, directory, **report_options)

    write_fit_directory(
        fit.idata, build_context, build_extra_files, directory, overwrite, pdf, processes
    )


@contextmanager
def _record_report_error(errors: dict[str, Exception]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        errors["the report"] = error


def write_fit_directory(
    idata: xr.DataTree,
    build_context: Callable[[], ReportContext],
    build_extra_files: Callable[[], dict[str, Content]],
    directory: Path,
    overwrite: bool,
    pdf: bool,
    processes: int,
) -> None:
    """Write the trace and the report. Raise OSError if any file is missing afterwards.

    The OSError, or a KeyboardInterrupt, names the path of the trace. The trace is written even if
    `build_context` or `build_extra_files` raises. An incomplete directory never replaces an
    existing one.
    """
    trace_directory = None
    try:
        errors: dict[str, Exception] = {}
        with open_executor(processes) as executor:
            with ExitStack() as stack:  # the trace is written first, in case the disk fills
                with defer_interrupts():
                    trace_directory = _make_staging_directory(idata, directory, "partial")
                    stack.enter_context(_stage_trace(idata, directory, trace_directory, executor))
                with _record_report_error(errors), propagate_interrupts():
                    context = build_context()
                    sections, section_errors = build_sections(context)
                    extra_files = build_extra_files()
                    images = start_rendering(
                        collect_figures(sections).values(), _get_figure_formats(pdf), executor
                    )
            if not errors:
                errors |= section_errors | _write_report(
                    context, sections, extra_files, images, trace_directory
                )
        if errors and directory.exists():
            raise OSError(
                f"{directory} is left as it was. The trace is safe in {trace_directory}, which "
                f"lacks {_format_errors(errors)}."
            )
        with defer_interrupts():
            try:
                publish_directory(trace_directory, directory, overwrite)
            except OSError as error:
                raise OSError(
                    f"{str(error).rstrip('.')}. The results are in {trace_directory}."
                ) from error
            trace_directory = directory
    except KeyboardInterrupt:
        if trace_directory is None:
            raise
        raise KeyboardInterrupt(f"The trace is safe in {trace_directory / TRACE}.") from None
    if errors:
        raise OSError(f"The trace is safe in {directory}, which lacks {_format_errors(errors)}.")


def write_interrupted_fit(fit: FitRecord, directory: Path, **options: Any) -> Path:
    """Save after Ctrl-C to a new sibling of `directory`, without figures, and return its path.

    `directory` is never replaced. `options` are those of `ps.summary`.
    """
    with suppress(KeyboardInterrupt):  # a second Ctrl-C
        with defer_interrupts():
            staging_directory = _make_staging_directory(fit.idata, directory, "stopped")
            with save_trace_on_error(fit.idata, directory, staging_directory):
                write_trace(encode_trace(fit.idata), staging_directory / TRACE)
        context = build_fit_context(fit, directory.name, None, **options)
        assert context.fit is not None
        files: dict[str, Callable[[], Content]] = {
            "summary.csv": partial(diagnostics.build_summary_table, context.fit),
            "report.txt": partial(format_text_report, context, context.fit),
        }
        write_files(files, staging_directory)
    return staging_directory


def write_detection(
    record: DetectionRecord,
    directory: Path,
    overwrite: bool,
    *,
    stellar_mass: Any = None,
    title: str | None = None,
    command: str | None = None,
    pdf: bool = False,
) -> None:
    """Write a detection's output directory atomically. This function is thread-safe."""
    check_destination(directory, overwrite, writer="detection")
    context = build_detection_context(
        record, title or directory.absolute().name, command, stellar_mass
    )
    sections, errors = build_sections(context)
    if errors:
        raise next(iter(errors.values()))
    pending = start_rendering(collect_figures(sections).values(), _get_figure_formats(pdf), None)
    images = {name: get_content() for name, get_content in pending.items()}
    files = {name: content() for name, content in _collect_section_files(sections).items()}
    report_options = {"stellar_mass": stellar_mass, "title": title, "pdf": pdf}
    files |= _build_reproduction_files(record.config, record, directory, **report_options)
    files[PAGE] = render_page(context.title, sections, images)
    # The PNG files are only in the page, which keeps a survey's many directories small.
    files |= {name: content for name, content in images.items() if name.endswith(".pdf")}
    files[MANIFEST] = format_manifest(files)

    directory.absolute().parent.mkdir(parents=True, exist_ok=True)
    with defer_interrupts():
        staging_directory = make_sibling_temp_directory(directory, "partial")
        try:
            for name, content in files.items():
                write_file(content, staging_directory / name)
            publish_directory(staging_directory, directory, overwrite, "detection")
        finally:
            shutil.rmtree(staging_directory, ignore_errors=True)
