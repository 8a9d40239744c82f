"""Generation of the analysis.toml in an output directory."""

import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.request import Reading, map_paths
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.time_axis import TimeAxis
from pymc_spleaf.model.config import MAPPING_OPTIONS, AnalysisConfig

ANALYSIS, DATA_COPY = "analysis.toml", "data.csv"
PHOTOMETRY_COPY = "photometry.csv"
CHECKSUM_LENGTH = 16
# The comment under each table's header, and the example entry for an empty table.
TABLE_COMMENTS = {
    "data": ("The arguments of read_rv. Paths are relative to this file.", ""),
    "photometry": ("The arguments of read_photometry.", ""),
    "model": ("The arguments of detect and fit that are not at their defaults.", "threshold = 0.9"),
    "known": (
        "Planets that are always in the model. A pair is a value and its error.",
        "b = {period = [3.69, 1e-4], t_conj = [2454398.08, 0.001], circular = true}",
    ),
    "priors": ("By the labels of the summary.", 'rotation_period = "20+-0.5"'),
    "names": ("The letters of the planets that are found near these periods.", "c = 11.6"),
    "sampling": ("For fit.", "draws = 4000"),
    "report": ("The stellar mass is in solar masses.", "stellar_mass = [0.91, 0.03]"),
    "checksums": ("The start of each file's SHA-256. A file that has changed gets a warning.", ""),
}


def _get_relative_path(path: str | os.PathLike, output_directory: Path) -> str:
    """Resolve only the parent of `path`: the name of a symbolic link may name the instrument."""
    resolved_path = Path(path).parent.resolve() / Path(path).name
    return Path(os.path.relpath(resolved_path, output_directory.resolve())).as_posix()


def _can_reference_files(reading: Reading, output_directory: Path) -> bool:
    """Return False if a file is inside `output_directory`, or TOML cannot encode its path.

    Overwriting the directory would delete the files inside it.
    """
    try:
        paths = [_get_relative_path(path, output_directory).encode() for path in reading.digests]
    except ValueError:
        return False
    return all(path.startswith(b"../") for path in paths)


def _as_list(source: Any) -> list[Any]:
    """Return one entry per file, so that a user can append another."""
    if not isinstance(source, Mapping):
        return source if isinstance(source, list) else [source]
    return [
        (entry if isinstance(entry, dict) else {"file": entry}) | {"name": name}
        for name, entries in source.items()
        for entry in (entries if isinstance(entries, list) else [entries])
    ]


def _get_time_options(axis: TimeAxis) -> dict[str, Any]:
    options = {"time_zero": axis.zero_point, "time_standard": axis.standard}
    return {name: value for name, value in options.items() if value}


def _export_rv_table(data: RVData) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the observations as a table, and the `read_rv` options that read it back."""
    roles = {"time": data.t, "rv": data.rv, "rv_err": data.rv_err}
    roles |= {"instrument": data.instrument, "night": data.night}
    if data.cal_err is not None:
        roles["cal_err"] = data.cal_err
    options: dict[str, Any] = {"cal_err": False, "star": False, "unit": "m/s"}
    options |= {role: role for role in roles}
    options |= _get_time_options(data.time_axis)
    if data.jitter_labels is not None:
        # The reader names a group "instrument (group)".
        pairs = zip(data.jitter_group, data.instrument, strict=True)
        codes, names = pd.factorize(
            np.array([group[len(instrument) + 2 : -1] for group, instrument in pairs])
        )
        roles["jitter_group"] = codes
        rules = {str(name): f"jitter_group = {k}" for k, name in enumerate(names) if name}
        options["jitter_groups"] = rules
    others = data.columns.select_dtypes("number").rename(columns=str)
    others = others.rename(columns={role: f"{role} (not taken)" for role in roles})
    return pd.concat([pd.DataFrame(roles), others], axis=1), options


def to_toml_value(value: Any) -> Any:
    """Return `value` with its mappings as inline tables, and its lone surrogates escaped."""
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({to_toml_value(key): to_toml_value(x) for key, x in value.items()})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(to_toml_value, value))
        return array
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _format_analysis_toml(
    config: AnalysisConfig, command: str, sources: dict[str, Any], checksums: dict[str, str]
) -> str:
    document = tomlkit.document()
    usage = f"pymc-spleaf {command} {ANALYSIS} -o FOLDER"
    document.add(tomlkit.comment(f"To repeat this analysis: {usage}"))
    document.add(tomlkit.comment("Edit it as you like: docs/analysis.md describes each key."))
    document["version"] = version("pymc_spleaf")
    if config.seed is not None:
        document["seed"] = config.seed
    if config.missing:
        note = "The result also depends on these, so this file does NOT repeat it."
        document.add(tomlkit.comment(note))
        document["missing"] = to_toml_value(config.missing)
    tables = {
        "data": sources["data"],
        "photometry": sources["photometry"],
        "model": {name: x for name, x in config.model.items() if name not in MAPPING_OPTIONS},
        **{name: config.model.get(name, {}) for name in MAPPING_OPTIONS},
        "sampling": config.sampling,
        "report": config.report,
        "checksums": checksums,
    }
    for title, entries in tables.items():
        description, example = TABLE_COMMENTS[title]
        table = tomlkit.table().add(tomlkit.comment(description))
        table.update({to_toml_value(key): to_toml_value(x) for key, x in entries.items()})
        if "files" in sources.get(title, ()):
            table["files"].multiline(True)  # type: ignore[attr-defined]
        if entries or example:
            document[title] = table if entries else table.add(tomlkit.comment(example))
    return tomlkit.dumps(document)


def _export_photometry_table(photometry: Photometry) -> tuple[pd.DataFrame, dict[str, Any]]:
    roles = {"time": photometry.t, "flux": photometry.flux, "flux_err": photometry.flux_err}
    roles |= {"exposure": photometry.exposure, "instrument": photometry.instrument}
    roles |= {"segment": photometry.segment_index}
    options: dict[str, Any] = {role: role for role in roles} | {"flags": False, "star": False}
    options |= {"unit": "normalized"} | _get_time_options(photometry.time_axis)
    options |= {"dilution": photometry.dilution} if photometry.dilution else {}
    regressors = {
        f"{name}_regressor" if name in roles else name: x
        for name, x in photometry.regressors.items()
    }
    options |= {"regressors": list(regressors)} if regressors else {}
    return pd.DataFrame(roles | regressors), options


def build_analysis_files(
    config: AnalysisConfig,
    data: RVData,
    photometry: Photometry | None,
    output_directory: Path,
    command: str,
) -> dict[str, str | pd.DataFrame]:
    """Return analysis.toml, and copies of the data that it cannot reference, by file name."""
    files: dict[str, str | pd.DataFrame] = {}
    checksums = {}

    def reference_files(reading: Reading) -> dict[str, Any]:
        source, options = map_paths(
            reading.source, reading.options, lambda x: _get_relative_path(x, output_directory)
        )
        for path, digest in reading.digests.items():
            checksums[_get_relative_path(path, output_directory)] = digest[:CHECKSUM_LENGTH]
        return {"files": _as_list(source)} | options

    sources: dict[str, dict[str, Any]] = {"photometry": {}}
    if data.reading is not None and _can_reference_files(data.reading, output_directory):
        sources["data"] = reference_files(data.reading)
    else:
        files[DATA_COPY], options = _export_rv_table(data)
        sources["data"] = {"files": [DATA_COPY]} | options
    if (
        photometry is not None
        and photometry.reading is not None
        and _can_reference_files(photometry.reading, output_directory)
    ):
        sources["photometry"] = reference_files(photometry.reading)
    elif photometry is not None:
        files[PHOTOMETRY_COPY], options = _export_photometry_table(photometry)
        sources["photometry"] = {"files": [PHOTOMETRY_COPY]} | options
    return {ANALYSIS: _format_analysis_toml(config, command, sources, checksums)} | files
