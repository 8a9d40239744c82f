"""Writes a report's files independently, so that one failure does not affect the others."""

import csv
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pymc_spleaf._base.interrupts import propagate_interrupts

type Content = bytes | str | pd.DataFrame
FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r", "\n")
TEMPORARY_PREFIX = "unfinished-"


def _escape_csv_formula(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_PREFIXES)
    return f"'{cell}" if is_formula else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write `table` without its index, escaping cells and headers that resemble formulas."""
    # Quoted, so that a spreadsheet that splits at semicolons cannot make a cell of part of a name.
    table.map(_escape_csv_formula).rename(columns=_escape_csv_formula).to_csv(
        path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8", errors="backslashreplace"
    )


def write_file(content: Content, path: Path) -> None:
    """Write `content` to a temporary file, then rename it to `path`."""
    temporary_path = path.with_name(f"{TEMPORARY_PREFIX}{path.name}")
    try:
        if isinstance(content, pd.DataFrame):
            write_csv(content, temporary_path)
        elif isinstance(content, str):
            # File names that are not valid UTF-8 can reach any report.
            temporary_path.write_text(content, "utf-8", "backslashreplace")
        else:
            temporary_path.write_bytes(content)
        temporary_path.replace(path)
    finally:
        temporary_path.unlink(missing_ok=True)


def write_files(files: dict[str, Callable[[], Content]], directory: Path) -> dict[str, Exception]:
    """Write each file to `directory`, and return the errors by missing file name."""
    errors: dict[str, Exception] = {}
    for name, content in files.items():
        try:
            with propagate_interrupts():
                write_file(content(), directory / name)
        except Exception as error:
            errors[name] = error
    return errors
