"""Files, DataFrames and astropy tables as a `Table`."""

import gzip
import hashlib
import io
import os
import re
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from pymc_spleaf.io.astropy_tables import convert_astropy_table, read_with_astropy
from pymc_spleaf.io.cells import get_first_filled, is_number, to_strings
from pymc_spleaf.io.delimited import read_delimited_table
from pymc_spleaf.io.fixed_width import (
    read_described_table,
    read_machine_readable_table,
    read_ruled_tables,
)
from pymc_spleaf.io.latex import is_latex, read_latex_tables
from pymc_spleaf.io.limits import LIMITS, check_limit, check_shape
from pymc_spleaf.io.names import get_unit_from_name
from pymc_spleaf.io.readme import find_readme, read_column_description
from pymc_spleaf.io.request import absolute
from pymc_spleaf.io.schema import Schema
from pymc_spleaf.io.table import Table, format_list, make_input_error, to_readable_name

# Other code pages cannot be told from these by the few letters that a table holds.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_TEXT_FORMATS = {
    "ascii.ecsv": r"\A\s*# %ECSV",
    "ascii.cds": r"(?i)^Byte-by-byte Description",
    "ascii.ipac": r"\A(\\.*\n)*+(\|.*\|\n)++ *[^|\s]",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_PLUS_MINUS = re.compile(r"±|\+/-")


def _read_bytes(stream: Any, source: str) -> bytes:
    content = stream.read(LIMITS["bytes"] + 1)
    check_limit(source, "bytes", len(content))
    return content


def _read_content(path: Path, source: str, digests: dict[Path, str]) -> bytes:
    """The file's bytes, unzipped. Adds the file to `digests`."""
    try:
        with path.expanduser().open("rb") as stream:
            content = _read_bytes(stream, source)
    except OSError as error:
        problem = error.strerror or "cannot be read"
        raise type(error)(f"{source}: {problem}. Give the path of a readable file.") from None
    digests[absolute(path)] = hashlib.sha256(content).hexdigest()
    if content.startswith(b"\x1f\x8b"):
        try:
            return _read_bytes(gzip.GzipFile(fileobj=io.BytesIO(content)), f"{source}, unzipped")
        except OSError, EOFError, zlib.error:
            raise make_input_error(source, "the gzip file is damaged. Fetch it again.") from None
    return content


def _decode_text(content: bytes, source: str, encoding: str | None) -> tuple[list[str], bool]:
    """The lines, and whether their encoding is a guess."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise make_input_error(source, "is a spreadsheet or an archive. Save the table as CSV.")
    used = encoding
    if used is None:
        match = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=10).best()
        used = match.encoding if match else "utf_8"
    try:
        text = content.decode(used)
    except UnicodeError:
        raise make_input_error(
            source, f"is not valid {used} text. Name its encoding with encoding=."
        ) from None
    except LookupError:
        raise make_input_error(source, f"unknown encoding {encoding!r}. Try 'utf-8'.") from None
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise make_input_error(
            f"{source}, line {line}",
            "a NUL byte, so this is not text. Save the table as CSV, or name its encoding=.",
        )
    check_limit(source, "lines", text.count("\n"))
    lines = text.split("\n")
    lengths = np.fromiter(map(len, lines), int, len(lines))
    longest = int(lengths.argmax())
    check_limit(f"{source}, line {longest + 1}", "characters in a line", len(lines[longest]))
    return lines, encoding is None and used in ("cp1252", "latin_1")


def _from_frame(frame: pd.DataFrame, source: str) -> Table:
    check_shape(source, *frame.shape)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        # The index goes last, so that column numbers stay as the user counts them.
        index = frame.index.to_frame(index=False)
        frame = pd.concat([frame.reset_index(drop=True), index], axis=1)
    headerless = list(frame.columns) == list(range(frame.shape[1]))
    return Table(
        source,
        frame.set_axis(range(frame.shape[1]), axis=1).reset_index(drop=True),
        ["" if headerless else str(name).strip() for name in frame.columns],
        np.arange(len(frame)),
        headerless=headerless,
    )


def _choose_table(schema: Schema, source: str, tables: list[Table]) -> Table:
    likely = [
        table
        for table in tables
        if len(table.cells) and len(schema.get_main_roles(table.names)) > 1
    ]
    fit = [table for table in likely if len(schema.get_main_roles(table.names)) == 3]
    found = fit or likely or tables
    if len(found) > 1:
        starts = format_list(place for table in found for place in table.line_numbers[:1])
        raise make_input_error(
            source, f"holds {len(found)} tables (lines {starts}). Put each in a file of its own."
        )
    return found[0]


def _from_text(schema: Schema, lines: list[str], source: str) -> Table:
    head = "\n".join(line.rstrip() for line in lines[:500] if line.strip())
    form = next((f for f, sign in _TEXT_FORMATS.items() if re.search(sign, head, re.M)), None)
    if form == "ascii.cds":
        with warnings.catch_warnings(action="ignore"):
            return read_machine_readable_table(source, lines)
    if form is not None:
        rows = [line for line in lines if line.strip() and not line.startswith(("#", "\\", "|"))]
        first = rows[0] if rows else ""
        check_shape(source, len(rows) - 1, max(first.count(",") + 1, len(first.split())))
        return read_with_astropy(lines, source, form)
    tables = (
        read_latex_tables(schema, source, lines)
        if is_latex(lines)
        else read_ruled_tables(schema, source, lines)
    )
    return (
        _choose_table(schema, source, tables)
        if tables
        else read_delimited_table(schema, source, lines)
    )


def _split_error_columns(table: Table) -> Table:
    """A column of cells like 3.5 ± 1.2 becomes two. The errors go last, or with no names next."""
    for column, name in reversed(list(enumerate(table.names))):
        halves = [_PLUS_MINUS.split(cell) for cell in get_first_filled(table.cells[column], 3)]
        if not halves or not all(len(h) == 2 and is_number(h[1].strip()) for h in halves):
            continue
        pairs = [[*_PLUS_MINUS.split(cell, 1), ""] for cell in to_strings(table.cells[column])]
        columns = [table.cells[n] for n in table.cells]
        columns[column], errors = (pd.Series([p[n] for p in pairs], dtype=object) for n in (0, 1))
        bare, *rest = _PLUS_MINUS.split(name, 1)
        unit = get_unit_from_name(name) if rest and not get_unit_from_name(bare) else None
        names = list(table.names)
        names[column] = bare.strip() + (f" ({unit})" if unit else "")
        place = len(names) if any(names) else column + 1
        names.insert(place, name and f"e_{names[column]}")
        columns.insert(place, errors)
        units = table.units | {place: table.units.get(column, "")}
        table = replace(
            table, cells=pd.DataFrame(dict(enumerate(columns))), names=names, units=units
        )
    return table


def _read_by_readme(
    path: Path, lines: list[str], source: str, digests: dict[Path, str]
) -> Table | None:
    """The table as the CDS ReadMe beside it describes it, unless it has a header of its own."""
    readme = find_readme(path.parent)
    head = read_column_description(path, readme) if readme else None
    filled = {n: line for n, line in enumerate(lines, start=1) if line.strip()}
    if readme is None or head is None or not filled:
        return None
    first = next(iter(filled.values()))
    if first.lstrip().startswith("#") or not re.search(r"\d\.\d", first):
        return None
    _read_content(readme, to_readable_name(readme), digests)
    try:
        with warnings.catch_warnings(action="ignore"):
            table = read_described_table(source, head, filled)
    except ValueError as error:
        raise ValueError(
            f"{error} Its header is the {readme.name} beside it: to read it without, move it."
        ) from None
    return replace(table, remarks=[f"Names and units are from the {readme.name} beside it."])


def _find_table_file(schema: Schema, directory: Path, source: str) -> Path:
    """The one table of velocities in a folder from CDS."""
    readme = find_readme(directory)
    if readme is None:
        return directory
    described = {}
    for file in sorted(directory.expanduser().iterdir()):
        if file.is_file() and (head := read_column_description(file, readme)):
            with warnings.catch_warnings(action="ignore"):
                described[file.name] = read_described_table(to_readable_name(file), head, {}).names
    found = [
        name for name, columns in described.items() if len(schema.get_main_roles(columns)) == 3
    ]
    if len(found) != 1:
        raise make_input_error(
            source,
            f"the folder has {len(found)} tables of velocities that its ReadMe describes. Give "
            f"the path of a file: {format_list(found or described) or 'it describes none here'}.",
        )
    return directory / found[0]


def _from_file(
    schema: Schema, path: Path, source: str, encoding: str | None, digests: dict[Path, str]
) -> Table:
    content = _read_content(path, source, digests)
    if content.startswith(b"SIMPLE  ="):
        return read_with_astropy(content, source, "fits")
    if b"<VOTABLE" in content[:2000]:
        check_shape(source, content.count(b"<TR"), content.count(b"<FIELD "))
        return read_with_astropy(content, source, "votable")
    lines, guessed_encoding = _decode_text(content, source, encoding)
    del content
    table = _read_by_readme(path, lines, source, digests) or _from_text(schema, lines, source)
    return replace(_split_error_columns(table), guessed_encoding=guessed_encoding)


def load_table(source: Any, schema: Schema, encoding: str | None = None, suffix: str = "") -> Table:
    """`suffix` tells apart, in messages, several tables that have no file name."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        if Path(source).expanduser().is_dir():
            source = _find_table_file(schema, Path(source), to_readable_name(source))
        name = to_readable_name(source)
        digests: dict[Path, str] = {}
        table = _from_file(schema, Path(source), name, encoding, digests)
        return replace(table, stem=Path(Path(name).name.removesuffix(".gz")).stem, digests=digests)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "DataFrame" + suffix)
    if hasattr(source, "colnames"):
        return convert_astropy_table(source, "astropy table" + suffix)
    raise TypeError(
        "The reader takes a path, a DataFrame, an astropy table, or a list or dict of those, not "
        f"{type(source).__name__}."
    )
