"""The steps of each command that need no PyMC import, so that input errors are reported fast."""

import os
import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pymc_spleaf._base.caches import guard_cache_access
from pymc_spleaf.cli.options import COLUMNS, OPTIONAL_COLUMNS, format_flag
from pymc_spleaf.cli.parser import UsageError
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.settings import OPTIONS
from pymc_spleaf.observations.photometry.reader import read_photometry
from pymc_spleaf.observations.rv.reader import read_rv
from pymc_spleaf.reporting.destination import check_destination

if TYPE_CHECKING:
    from pymc_spleaf.workflow.analysis_file import AnalysisFile

FILE_OPTIONS = ("time_zero", "time_standard")  # whose flags take [FILE=]VALUE


def print_message(text: object) -> None:
    """Print `text`. An unencodable character or a closed pipe must not abort a fit."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(str(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115


def _parse_column(role: str, text: str | None) -> Any:
    if text is not None and role in OPTIONAL_COLUMNS and text.lower() == "none":
        return False
    return int(text) if text is not None and text.isdecimal() else text


def _group_splits(parsed_values: list[tuple[str | None, float]] | None) -> Any:
    by_name: dict[str | None, list[float]] = {}
    for name, time in parsed_values or []:
        by_name.setdefault(name, []).append(time)
    if None in by_name and len(by_name) > 1:
        raise UsageError("name the instrument in every --split, or in none")
    return by_name.get(None, by_name or None)


def _collect_jitter_groups(
    parsed_values: list[tuple[str, str]] | None,
) -> dict[str, list[str]] | None:
    groups: dict[str, list[str]] = {}
    for name, rule in parsed_values or []:
        groups.setdefault(name, []).append(rule)
    return groups or None


def _parse_file_entry(argument: Path) -> dict[str, Any]:
    """Parse FILE or NAME=FILE. The name of an existing file may contain an equals sign."""
    name, _, file = str(argument).partition("=")
    if not name or not file or os.path.exists(argument):
        return {"file": argument}
    return {"file": Path(file), "name": name}


def _parse_file_entries(args: Namespace) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the entries of the velocity files, and those of the light curve files."""
    velocities = [_parse_file_entry(argument) for argument in args.files]
    light_curves = [
        _parse_file_entry(argument) for argument in getattr(args, "photometry", None) or []
    ]
    entries = velocities + light_curves
    for option in FILE_OPTIONS:
        for label, value in getattr(args, option) or []:
            matches = [
                entry
                for entry in entries
                if label
                and (
                    Path(label) == entry["file"] or label in (entry["file"].name, entry.get("name"))
                )
            ]
            if label and not matches:
                raise UsageError(
                    f"{format_flag(option)} names {label!r}, which is not one of the files"
                )
            for entry in matches:
                entry[option] = value
    return velocities, light_curves


def get_rv_sources(args: Namespace) -> Any:
    """Return the first argument of `read_rv`."""
    sources = [entry if len(entry) > 1 else entry["file"] for entry in _parse_file_entries(args)[0]]
    return sources[0] if len(sources) == 1 and isinstance(sources[0], Path) else sources


def _read_light_curves(args: Namespace) -> Photometry | None:
    flags = {
        "unit": "flux_unit",
        "exclude": "flux_exclude",
        "exposure": "exposure",
        "regressors": "regressors",
    }
    options = {name: getattr(args, attribute, None) for name, attribute in flags.items()}
    if entries := _parse_file_entries(args)[1]:
        return read_photometry(
            entries, coordinates=args.coordinates, encoding=args.encoding, **options
        )
    for name in (name for name, value in options.items() if value is not None):
        raise UsageError(f"{format_flag(flags[name])} is for the files of --photometry")
    return None


def get_reader_options(args: Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `read_rv`."""
    by_file = {option: dict(getattr(args, option) or []) for option in FILE_OPTIONS}
    for option, values in by_file.items():
        if args.command == "survey" and values.keys() - {None}:
            raise UsageError(f"a survey takes one {format_flag(option)} for all its files")
    return dict(
        **{role: _parse_column(role, getattr(args, role)) for role in COLUMNS},
        unit=tuple(args.unit.split(",")) if "," in (args.unit or "") else args.unit,
        split=_group_splits(args.split),
        star=False if (args.star or "").lower() == "none" else args.star,
        encoding=args.encoding,
        **{option: values.get(None) for option, values in by_file.items()},
        coordinates=args.coordinates,
        exclude=args.exclude,
        jitter_groups=_collect_jitter_groups(args.jitter_group),
    )


def _load_analysis_file(args: Namespace) -> AnalysisFile | None:
    """Load the analysis file in `args.files`, if any, and fill omitted options from it."""
    if not any(file.suffix.lower() == ".toml" for file in args.files):
        return None
    if len(args.files) > 1 or args.command == "search":
        raise UsageError("fit and detect take an analysis file, alone: list the data in it")
    with guard_cache_access():  # deferred: its checks import PyTensor
        from pymc_spleaf.workflow.analysis_file import read_analysis

    file = read_analysis(args.files[0])
    for name, value in file.config.report.items():
        if not getattr(args, name, None):
            setattr(args, name, value)
    args.light_curves = args.light_curves or file.photometry
    args.title = args.title or file.path.absolute().parent.name
    flags = {name: x for name, x in get_reader_options(args).items() if x is not None}
    return replace(file, reading=file.reading | flags)


def _check_photometry_zero_point(args: Namespace, data: RVData) -> None:
    """Raise ValueError, with the flags to add, if only the velocities have a known zero point."""
    photometry = args.light_curves
    if photometry is None or photometry.time_axis.zero_point is not None:
        return
    if data.time_axis.zero_point is not None:
        files = [str(_parse_file_entry(argument)["file"]) for argument in args.photometry]
        flags = shlex.join(
            x for file in files for x in (format_flag("time_zero"), f"{file}=2457000")
        )
        raise ValueError(
            f"{', '.join(files)}: the times have no stated zero point. For BTJD, add {flags}; for "
            "other times, give the number that was subtracted from the Julian dates. Without "
            f"FILE=, {format_flag('time_zero')} applies only to the velocities."
        )


def read_inputs(args: Namespace) -> RVData | AnalysisFile:
    """Check the output directory, and return the velocities or the analysis file."""
    source = get_rv_sources(args)
    args.light_curves = _read_light_curves(args)
    # The first file's stem is the default title and output directory.
    args.files = [_parse_file_entry(argument)["file"] for argument in args.files]
    if args.command == "fit":
        args.output = args.output or Path(f"{args.files[0].stem}_fit")
        check_destination(args.output, args.overwrite, "pass --overwrite")
    elif args.command == "detect" and args.output:
        check_destination(args.output, args.overwrite, "pass --overwrite", "detection")
    elif args.command == "detect" and (args.stellar_mass or args.overwrite or args.pdf):
        raise UsageError("--stellar-mass, --pdf and --overwrite are for the report: add -o FOLDER")
    args.title = None
    if file := _load_analysis_file(args):
        return file
    args.title = args.files[0].stem
    data = read_rv(source, **get_reader_options(args))
    _check_photometry_zero_point(args, data)
    return data


def get_rv_data(source: RVData | AnalysisFile) -> RVData:
    return source if isinstance(source, RVData) else source.data


def get_model_options(args: Namespace) -> dict[str, Any]:
    """Return the `Settings` options that are set in `args`, as the library takes them."""
    settings = {name: x for name in OPTIONS if (x := getattr(args, name, None)) is not None}
    if "indicators" in settings:
        special = {("none",): None, ("auto",): "auto"}
        settings["indicators"] = special.get(tuple(args.indicators), args.indicators)
    for name in settings.keys() & {"known", "priors", "names"}:
        pairs = settings[name]
        settings[name] = dict(pairs)
        if len(settings[name]) < len(pairs):
            raise UsageError(f"{format_flag(name)} gives the same name twice")
    return settings


def run_simulate(args: Namespace) -> None:
    if args.output.exists() and not args.overwrite:
        raise FileExistsError(f"{args.output} exists. Choose another name, or pass --overwrite.")
    from pymc_spleaf.simulation import write_star

    write_star(args.output, args.seed)
    print_message(
        f"Wrote a simulated star to {args.output}; its first lines give the true planets."
    )
