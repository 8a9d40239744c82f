"""Migration of an analysis.toml of 0.3.0, which joined series with unknown time zero points."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf.io.cells import look_like_dates
from pymc_spleaf.io.pipeline import load_tables
from pymc_spleaf.io.request import list_sources
from pymc_spleaf.io.rows import SourceRows, read_rows
from pymc_spleaf.io.schema import Schema
from pymc_spleaf.io.table import ReadLog, format_list
from pymc_spleaf.observations.photometry import schema as photometry_schema
from pymc_spleaf.observations.rv import schema as rv_schema

type ReaderArguments = tuple[Any, dict[str, Any]]  # a reader's sources and its options


def _read_sources(files: Any, options: dict[str, Any], schema: Schema) -> list[SourceRows]:
    """Return the rows of each source that can be read alone. The reader reports the others."""
    source_rows = []
    with suppress(ValueError, TypeError, OSError):
        sources = list_sources(files, options, schema)
        for source, table in zip(sources, load_tables(sources, schema), strict=True):
            with suppress(ValueError):
                source_rows.append(read_rows(table, source, schema, ReadLog(), check_values=False))
    return source_rows


def _map_entries(files: Any, convert: Callable[[dict[str, Any]], dict[str, Any]]) -> Any:
    if isinstance(files, list):
        return [_map_entries(entry, convert) for entry in files]
    if isinstance(files, dict) and "file" not in files:
        return {name: _map_entries(entries, convert) for name, entries in files.items()}
    return convert(files if isinstance(files, dict) else {"file": files})


def add_assumed_zero_points(
    path: Path, rv: ReaderArguments, photometry: ReaderArguments
) -> tuple[Any, Any]:
    """Return both file lists, with the `time_zero` that 0.3.0 assumed when it joined them.

    Version 0.3.0 read five-digit dates as JD - 2400000. If a velocity file stated another zero
    point, the velocity files without one inherited it.
    """
    if not rv[0] or (
        not photometry[0]
        and (isinstance(rv[0], Path) or (len(rv[0]) == 1 and isinstance(rv[0], list)))
    ):
        return rv[0], photometry[0]
    rv_rows = _read_sources(*rv, rv_schema.SCHEMA)
    source_rows = rv_rows + (
        _read_sources(*photometry, photometry_schema.SCHEMA) if photometry[0] else []
    )
    unknown = [rows for rows in source_rows if rows.time_axis.zero_point is None]
    if len(unknown) == len(source_rows):
        return rv[0], photometry[0]
    shared_zero_point = next(filter(None, (rows.time_axis.zero_point for rows in rv_rows)), None)
    zero_points = {
        rows.request.content: shared_zero_point
        if shared_zero_point and any(rows is x for x in rv_rows)
        else 2400000
        for rows in unknown
        if look_like_dates(rows.rows["time"].to_numpy())
        or (shared_zero_point and any(rows is x for x in rv_rows))
    }
    if not zero_points:
        return rv[0], photometry[0]
    assumed = format_list(f"{zero:.10g} for {file.name}" for file, zero in zero_points.items())
    emit_warning(
        Diagnostic(
            Code.ANALYSIS_FILE,
            f"{path} gives no time_zero, so it is taken as {assumed}, as version 0.3.0 did. If "
            "those times are MJD, they are half a day off: give each file its time_zero.",
        ),
        stacklevel=5,
    )

    def add_zero_point(entry: dict[str, Any]) -> dict[str, Any]:
        zero_point = zero_points.get(entry["file"])
        return entry if zero_point is None else entry | {"time_zero": zero_point}

    def convert_files(files: Any) -> Any:
        return files and _map_entries([files] if isinstance(files, Path) else files, add_zero_point)

    return convert_files(rv[0]), convert_files(photometry[0])
