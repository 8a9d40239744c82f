"""The implementation of each command, as calls to the public functions."""

import logging
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pytensor
from pymc.exceptions import SamplingError

from pymc_spleaf._base.defaults import SAMPLING_DEFAULTS
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.runtime import as_seed, count_processors
from pymc_spleaf.cli.inputs import (
    get_model_options,
    get_reader_options,
    get_rv_data,
    print_message,
)
from pymc_spleaf.cli.parser import EXIT_PARTIAL_FAILURE, UsageError
from pymc_spleaf.inference.search.search import search
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.table import to_readable_name
from pymc_spleaf.posterior.derived import as_date
from pymc_spleaf.reporting.destination import check_destination
from pymc_spleaf.reporting.fit_summary import format_posterior
from pymc_spleaf.reporting.preferences import describe_comparison
from pymc_spleaf.reporting.saving import save_trace_on_error, write_interrupted_fit
from pymc_spleaf.storage.comparison import read_comparison
from pymc_spleaf.workflow.analysis_file import AnalysisFile
from pymc_spleaf.workflow.comparison.compare import compare
from pymc_spleaf.workflow.detect import detect
from pymc_spleaf.workflow.fit import fit
from pymc_spleaf.workflow.fit_result import Fit

SURVEY_ARGUMENTS = (
    *("workers", "manifest", "analysis", "fit"),
    *("time_limit", "memory_limit", "dashboard"),
)


def _get_save_options(args: Namespace) -> dict[str, Any]:
    """Return the arguments that `Fit.save` and `Detection.save` share."""
    return {
        "overwrite": args.overwrite,
        "pdf": args.pdf,
        "title": to_readable_name(args.title),
        "command": to_readable_name(args.typed),
    }


def run_detect(args: Namespace, data: RVData | AnalysisFile) -> None:
    detection = detect(
        data,
        photometry=args.light_curves,
        random_seed=args.seed,
        cores=args.cores,
        progressbar=not args.quiet,
        **get_model_options(args),
    )
    print_message(detection)
    if args.output:
        detection.save(args.output, stellar_mass=args.stellar_mass, **_get_save_options(args))
        print_message(f"Saved in {args.output}.")


def run_search(args: Namespace, data: RVData) -> None:
    print_message(search(data, progressbar=not args.quiet, **get_model_options(args)))


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_message(record.getMessage())


@contextmanager
def _configure_logger(name: str, level: int, handler: logging.Handler) -> Iterator[None]:
    logger = logging.getLogger(name)
    previous_level = logger.level
    logger.setLevel(level)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)


def _sample_posterior(result: Fit, args: Namespace, report_options: dict[str, Any]) -> None:
    """Sample and print the posterior. On Ctrl-C, save finished draws next to `args.output`."""
    try:
        with (
            _configure_logger("pymc_spleaf", logging.INFO, _ConsoleHandler()),
            # PyMC would list the sampler's own coordinates.
            _configure_logger("pymc", logging.WARNING, logging.NullHandler()),
        ):
            result.sample()
        _print_posterior(result, report_options)
    except SamplingError as error:
        raise ValueError(error) from None
    except KeyboardInterrupt:
        if result.idata is None:
            raise
        saved_directory = write_interrupted_fit(result.record, args.output, **report_options)
        raise KeyboardInterrupt(
            f"stopped early; the finished draws are in {saved_directory}."
        ) from None


def _print_posterior(result: Fit, report_options: dict[str, Any]) -> None:
    with suppress(Exception):  # the trace must still be saved; saving reports the same error
        print_message(f"\n{format_posterior(result.record, result.summary(**report_options))}")


def _add_comparison(result: Fit, args: Namespace, save: Callable[..., None]) -> None:
    """Compare the saved fit with its variants, and save it again with their table."""
    try:
        compare(result, cores=args.cores, nuts_sampler=args.sampler, progressbar=not args.quiet)
    except Exception as error:
        emit_warning(
            Diagnostic(
                Code.COMPARISON_FAILED,
                f"The comparison failed, so the fit is saved without it: {error}",
            ),
            stacklevel=1,
        )
        return
    _print_comparison(result)
    save(overwrite=True)
    print_message(f"Added the comparison to {args.output}.")


def _print_comparison(result: Fit) -> None:
    if (table := read_comparison(result.idata)) is not None:
        columns = table.loc[:, :"log_evidence"].drop(columns="log_evidence")
        print_message(f"\n{columns.to_string(float_format='{:z.2f}'.format, na_rep='')}")
        print_message("\n".join(describe_comparison(table, list(result.planets))))


def run_fit(args: Namespace, data: RVData | AnalysisFile) -> None:
    report_options = {"stellar_mass": args.stellar_mass, "stellar_radius": args.stellar_radius}
    if args.conjunctions_after is not None:
        report_options["conjunctions_after"] = as_date(
            args.conjunctions_after, get_rv_data(data).t.mean()
        )
    if args.owns_process:  # otherwise each graph variable records its stack trace
        pytensor.config.traceback__limit = 0
    result = fit(
        data,
        photometry=args.light_curves,
        sample=False,
        # One seed for the detection and the chains. An analysis file resolves its own.
        random_seed=args.seed if isinstance(data, AnalysisFile) else as_seed(args.seed),
        nuts_sampler=args.sampler,
        cores=args.cores,
        progressbar=not args.quiet,
        **{name: getattr(args, name) for name in SAMPLING_DEFAULTS},
        **get_model_options(args),
    )
    print_message(f"{result.detection or result.search}\n")
    _sample_posterior(result, args, report_options)
    cores = args.cores or count_processors()
    save = partial(
        result.save, args.output, cores=cores, **_get_save_options(args), **report_options
    )
    try:
        # Another process may have taken the directory during sampling.
        with save_trace_on_error(result.idata, args.output):
            check_destination(args.output, args.overwrite)
        save()
    except OSError:  # its message names the failure and the path of the trace
        print_message(result.record.convergence.outcome)
        raise
    try:
        print_message(f"Saved in {args.output}.")
        print_message(result.record.convergence.outcome)
        if args.compare:
            _add_comparison(result, args, save)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"the fit was already saved in {args.output}.") from None


def run_survey(args: Namespace) -> int:
    from pymc_spleaf.workflow.surveys.survey import (
        survey,
    )  # deferred, to keep the other commands' startup fast

    if not args.files and not args.manifest:
        raise UsageError("give files, directories or --manifest")
    if args.scheduler and (args.workers, args.dashboard) != (None, None):
        raise UsageError("--workers and --dashboard are for a local cluster, not for --scheduler")
    options = {name: getattr(args, name) for name in (*SURVEY_ARGUMENTS, *SAMPLING_DEFAULTS)}
    options |= get_reader_options(args) | get_model_options(args)
    options |= {"client": args.scheduler, "random_seed": args.seed, "progressbar": not args.quiet}
    try:
        result = survey(args.files, args.output, **options)
    except ImportError as error:
        raise OSError(error) from None
    except KeyboardInterrupt:
        raise KeyboardInterrupt("finished stars are kept, and the same command resumes.") from None
    print_message(result)
    return EXIT_PARTIAL_FAILURE if len(result.failed) else 0
