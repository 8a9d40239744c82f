"""Finds the delimiter, the header and the rows of a delimited table."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import is_fraction, is_number, is_word
from pymc_spleaf.io.limits import check_limit, check_shape
from pymc_spleaf.io.names import VELOCITY_UNIT
from pymc_spleaf.io.schema import Schema
from pymc_spleaf.io.table import Table, format_list, make_input_error
from pymc_spleaf.io.vocabulary import are_quality_labels, are_stars

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(\"?#(?!N/A|NV|[A-Z/0]+!)|%|//|!|\\(?!nodata))[#%!\s]*")
_HASH = re.compile(r"(?<=[\s\d])#(?!N/A|NV|[A-Z/0]+!)")
_ENDS_IN_DECIMAL = re.compile(r"[.,]\d+[\s,;]*$")
_DECIMAL = re.compile(r"\d[.,]\d")
_NUMBER_THEN_SPACE = re.compile(r"(?:^|\t) *[-+]?\d+[.,]\d+(?:[eE][-+]?\d+)? +[^\s#]")
_RULE = re.compile(r"(?=.*[-=_]{3})[-=_+:|,;\s]*|[,;|\s\"]*|```\w*\s*")
_RDB_FORMAT = re.compile(r"-+|\d*[NS]")
_DAYS = re.compile(r"d|days?", re.IGNORECASE)
_PROSE = frozenset({"series", "of", "for", "the", "from", "and", "data", "vs", "versus", "with"})
_LEGEND = re.compile(r"\bcol(umn)?s?\b|^\(?\d[:.) ]", re.IGNORECASE)
_PLUS_MINUS = re.compile(r"\s(±|\+/-)\s")
_SPACED_STAR = re.compile(r"(HD|HIP|GJ|Gl|TOI|TIC|KOI|KIC|EPIC|LHS) (?=\d+[A-C]?(?!\S))")
_NAME_AND_UNIT = re.compile(
    rf"\S+(?:\s+-\s*24\d+\S*)?(?:\s+(?:[(\[].{{0,80}}?[)\]]|{VELOCITY_UNIT}))?", re.IGNORECASE
)
_KEYWORD = re.compile(r"\s*(\w{1,30})\s*=(.{1,100})")
_FLOAT = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?")
_SAMPLE = 400


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(is_number(cell) or 2 * ("±" in cell or "+/-" in cell) for cell in self.cells)


def _strip_comment(text: str, delimiter: str) -> str:
    mark = _HASH.search(text)
    if mark is None:
        return text
    row, comment = text[: mark.start()], text[mark.end() :]
    spaced = row[-1].isspace() and not comment[:1].strip()
    # With no space after it, # may be part of a name: #obs in a header, HARPS #2 in a row.
    after_word = row[-1].isspace() and not comment[:1].isdigit() and _DECIMAL.search(row)
    cells_follow = delimiter in comment and delimiter != " "
    if cells_follow and delimiter == ",":
        cells_follow = bool(re.search(r",(?![ ]+[^\W\d])", comment)) and not spaced
    is_comment = spaced or after_word or _ENDS_IN_DECIMAL.search(row[-40:])
    return row.rstrip(" ") if is_comment and not cells_follow and row.count('"') % 2 == 0 else text


def _collapse_spaces(text: str) -> str:
    """With one plain space between cells, and none within them."""
    if not text.isascii() or "+/-" in text:
        text = _PLUS_MINUS.sub(" ", text)
    if text.isascii():
        text = " ".join(text.split())
    else:  # a no-break space between digits may group thousands
        text = re.sub(r"[ \t]+|(?<!\d)\s+|\s+(?!\d{3})", " ", text.strip())
    return _SPACED_STAR.sub("\\1\u00a0", text)


def _prepare_lines(lines: dict[int, str], delimiter: str) -> dict[int, str]:
    lines = {
        n: _strip_comment(text, delimiter) if "#" in text else text for n, text in lines.items()
    }
    return {n: _collapse_spaces(text) for n, text in lines.items()} if delimiter == " " else lines


def _split_line(lines: dict[int, str], delimiter: str, quoted: bool = True) -> list[_Row]:
    records = csv.reader(
        (text + "\n" for text in lines.values()),
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        strict=True,
    )
    rows, line_numbers, position = [], list(lines), 0
    try:
        for cells in records:
            if records.line_num > position + 1:
                continued = (part for cell in cells for part in cell.split("\n")[1:])
                if any(sum(map(is_number, part.split(delimiter))) >= 2 for part in continued):
                    raise csv.Error("a stray quote has swallowed a row")
            cells = [cell.strip().strip("\"'").strip() for cell in cells]
            rows.append(_Row(line_numbers[position], cells or [""]))
            position = records.line_num
    except csv.Error:
        return _split_line(lines, delimiter, quoted=False) if quoted else []
    return rows


def _parse_cells(text: str, delimiter: str) -> list[str]:
    text = _collapse_spaces(text) if delimiter == " " else text
    return (
        next((row.cells for row in _split_line({0: text}, delimiter)), []) if text.strip() else []
    )


def _list_delimiters(lines: dict[int, str]) -> list[str]:
    """The delimiters that give rows of numbers, the likeliest first."""
    sample = {n: lines[n][:2000] for n in list(lines)[:: len(lines) // _SAMPLE + 1]}
    scores = {}
    for delimiter in _DELIMITERS:
        rows = _split_line(_prepare_lines(sample, delimiter), delimiter)
        scores[delimiter] = sum(min(row.numbers, 3) for row in rows if len(row.cells) > 1)
    # Spaces also split titles and names, which must not tip the balance.
    best = max(scores.values())
    likely = [d for d in _DELIMITERS if scores[d] >= 0.75 * best]
    return ["\t", " "] if likely[0] == "\t" and " " in likely else likely[:1]


def _find_cell_ends(lines: dict[int, str]) -> list[int]:
    """The lines that a header is sought in, from the last up."""
    numbers = list(lines)
    return sorted({*numbers[:_SAMPLE], *numbers[-_SAMPLE:]}, reverse=True)


def _split_header(text: str, delimiter: str, width: int, has_trailing_delimiter: bool) -> list[str]:
    """People do not always part the names as they part the numbers."""
    text = re.sub(r"\s{3,}", lambda gap: gap[0] if "\t" in gap[0] else "  ", text)
    text = re.sub(r"^\s*(columns?|fields|format)\s*[:=]\s*", "", text, flags=re.IGNORECASE)
    if not text.strip():
        return []
    text = _PLUS_MINUS.sub(" ", text) if delimiter == " " else text
    readings = []
    for mark in dict.fromkeys([delimiter, ",", "\t", " "]):
        cells = _parse_cells(text, mark)
        if mark == " ":
            if '"' not in text:
                cells = [match[0] for match in _NAME_AND_UNIT.finditer(text)]
            readings += [cells, re.split(r"\s{2,}", text.strip())]
        else:
            readings.append(cells)
    if has_trailing_delimiter:
        readings = [[*cells, ""] if len(cells) == width - 1 else cells for cells in readings]
    fitting = [cells for cells in readings if len(cells) == width]
    return (fitting or readings)[0]


def _is_prose(row: _Row) -> bool:
    return not _PROSE.isdisjoint(cell.lower() for cell in row.cells)


def _find_header(
    schema: Schema,
    above: dict[int, str],
    comments: dict[int, str],
    delimiter: str,
    width: int,
    has_trailing_delimiter: bool,
) -> tuple[_Row | None, bool]:
    """The header among the lines above the numbers, and whether the usual order may be assumed."""
    layout = delimiter, width, has_trailing_delimiter
    plain = [_Row(n, _split_header(above[n], *layout)) for n in _find_cell_ends(above)]
    hidden = [_Row(n, _split_header(comments[n], *layout)) for n in _find_cell_ends(comments)]

    def fits(row: _Row) -> bool:
        return len(row.cells) == width

    for needed in (3, 2):
        for row in plain + [row for row in hidden if fits(row)]:
            named = len(schema.get_main_roles(row.cells)) >= needed
            if named and ((fits(row) and needed == 3) or not _is_prose(row)):
                return row, False
    for row in plain:
        words = sum(map(is_word, row.cells))
        if fits(row) and words >= 2 and not row.numbers and not _is_units(schema, row):
            return row, False
    for row in hidden[:1] if schema.accepts_partial_header else ():
        names_time = any(schema.get_role(cell) == "time" for cell in row.cells[:1])
        if fits(row) and names_time and all(map(is_word, row.cells)) and not _is_prose(row):
            return row, False
    orders = [schema.get_main_roles(row.cells) for row in plain + hidden if not _is_prose(row)]
    legend = " ".join(text for text in comments.values() if _LEGEND.search(text))
    orders.append(schema.get_main_roles(re.findall(r"\w+", legend)))
    return None, all(len(order) < 3 or tuple(order) == schema.main_roles for order in orders)


def _is_units(schema: Schema, row: _Row) -> bool:
    """A row such as `d km/s km/s`, and not a sentence such as `units = km/s`."""
    cells = [cell.strip("()[] ") for cell in row.cells]
    unit_count = sum(bool(schema.unit_pattern.fullmatch(cell)) for cell in cells)
    days = sum(bool(_DAYS.fullmatch(cell)) for cell in cells)
    # The first cell may be the zero point of the times.
    if (
        not unit_count
        or any(map(is_number, cells[1:]))
        or schema.value_role in schema.get_main_roles(row.cells)
    ):
        return False
    return unit_count + days >= min(2, sum(map(is_word, cells)))


def _trim_cells(cells: list[str], width: int) -> list[str]:
    return cells[:width] if not any(cells[width:]) else cells


def _find_text_columns(rows: list[_Row], width: int) -> list[bool]:
    full = list(islice((row.cells for row in rows if len(row.cells) >= width), _SAMPLE))
    return [
        2 * sum(is_number(cells[n]) for cells in full) < max(len(full), 1) for n in range(width)
    ]


def _equalize_row(row: _Row, wordy: list[bool], delimiter: str) -> list[str] | None:
    """Pads or joins a ragged row only where that cannot move a number into another column."""
    width = len(wordy)
    name_goes_on = delimiter == " " and wordy[-1]  # as in CCD #2
    commented = not name_goes_on and "".join(row.cells[width : width + 1]).startswith("#")
    cells = row.cells[:width] if commented else _trim_cells(row.cells, width)
    in_place = all(
        not (is_number(cell) if words else is_word(cell))
        for cell, words in zip(cells, wordy, strict=False)
    )
    if len(cells) <= width and in_place and all(wordy[len(cells) :]):
        return cells + [""] * (width - len(cells))
    if row.numbers < (3 if len(cells) < width else 2):
        return [""] * width
    if len(cells) > width and in_place and wordy[-1] and not any(map(is_fraction, cells[width:])):
        return [*cells[: width - 1], delimiter.join(cells[width - 1 :])]
    return None


def _equalize_rows(source: str, rows: list[_Row], width: int, delimiter: str) -> list[list[str]]:
    wordy = _find_text_columns(rows, width)
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    even = []
    for row in rows:
        cells: list[str] | None = (
            _trim_cells(row.cells, width) if len(row.cells) == usual else row.cells
        )
        if cells is not None and len(cells) != width:
            cells = _equalize_row(row, wordy, delimiter)
        if cells is None:
            expected = "the header has" if len(row.cells) == usual else "the table has"
            raise make_input_error(
                f"{source}, line {row.line}",
                f"{len(row.cells)} cells where {expected} {width}. Write nan for a missing value, "
                "and put quotes around a name or number that contains the delimiter.",
            )
        even.append(cells)
    return even


def _has_row_names(rows: list[_Row], names: list[str]) -> bool:
    """R and pandas write a first column of row numbers with no name above it."""
    return all(len(r.cells) == len(names) + 1 and r.cells[0].isdigit() for r in rows) and (
        int(rows[0].cells[0]) <= 1 and len({row.cells[0] for row in rows}) == len(rows)
    )


def _is_header(schema: Schema, cells: list[str]) -> bool:
    return not any(map(is_number, cells)) and len(schema.get_main_roles(cells)) == 3


def _find_start_and_width(schema: Schema, source: str, rows: list[_Row]) -> tuple[int, int]:
    """The line of the first complete row of numbers, and the usual number of cells."""
    head = rows[:_SAMPLE]
    header = next((row.line for row in head if _is_header(schema, row.cells)), 0)
    numeric = [
        row for row in head if row.numbers >= 2 and (row.line > header or not is_word(row.cells[0]))
    ] or [row for row in rows if row.numbers >= 2]
    if not numeric:
        raise make_input_error(
            source, "found no rows of numbers. Give a table with time, value and error columns."
        )
    typical = int(np.median([row.numbers for row in numeric]))
    solid = [row for row in numeric if row.numbers >= max(min(typical, 3), typical / 2)]
    width = Counter(len(row.cells) for row in solid).most_common(1)[0][0]
    # A title may hold numbers too, but seldom as many cells as the table and never mostly numbers.
    first = next(r for r in solid if len(r.cells) == width or 2 * r.numbers > len(r.cells))
    return first.line, width


def _check_one_table(schema: Schema, source: str, header: _Row | None, later: list[_Row]) -> None:
    for row in later:
        if _is_header(schema, row.cells) and not _is_prose(row):
            # Repeated names do no harm. Others may stand for another order or unit.
            same = (
                row.cells == header.cells
                if header
                else schema.get_main_roles(row.cells) == [*schema.main_roles]
            )
            if not same:
                raise make_input_error(
                    f"{source}, line {row.line}",
                    "a second table starts here. Put each table in a file of its own.",
                )


def _count_unnamed_columns(body: list[_Row], width: int) -> int:
    """Words that end a row are one name, however many there are."""
    wordy = _find_text_columns(body, width)
    while width > 4 and wordy[width - 1] and wordy[width - 2]:
        if not any(is_word(cell) for row in body for cell in row.cells[width - 2 : width - 1]):
            break
        ends = [
            {row.cells[n] for row in body[:_SAMPLE] if row.cells[n:]}
            for n in (width - 2, width - 1)
        ]
        if any(are_stars(words) or are_quality_labels(words) for words in ends):
            break
        width -= 1
    return width


def _parse_keywords(comments: Iterable[str]) -> dict[str, str | float]:
    """Return the values of comments such as `EXPOSURE_TIME=60`, as in AAVSO's format."""
    matches = filter(None, map(_KEYWORD.fullmatch, islice(comments, _SAMPLE)))
    values = {match[1].upper(): match[2].strip("'\" ,") for match in matches}
    return {key: float(x) if _FLOAT.fullmatch(x) else x for key, x in values.items()}


def _read_table(
    schema: Schema, source: str, lines: dict[int, str], comments: dict[int, str], delimiter: str
) -> Table:
    prepared = _prepare_lines(lines, delimiter)
    check_limit(source, "cells", sum(text.count(delimiter) + 1 for text in prepared.values()))
    rows = _split_line(prepared, delimiter)
    del prepared
    start, width = _find_start_and_width(schema, source, rows)
    check_shape(source, 0, width)
    above = {r.line: _strip_comment(lines[r.line], delimiter) for r in rows if r.line < start}
    comments_above = {n: text for n, text in comments.items() if n < start}
    has_trailing_delimiter = not any(
        row.cells[-1] for row in rows if row.line >= start and len(row.cells) == width
    )
    header, usual_order = _find_header(
        schema, above, comments_above, delimiter, width, has_trailing_delimiter
    )
    header_line, names = header or (0, [])

    commented = [_Row(n, _parse_cells(text, delimiter)) for n, text in comments.items()]
    later = [r for r in commented if len(r.cells) == width]
    later += [row for row in rows if not any(map(is_number, row.cells))]
    _check_one_table(schema, source, header, [row for row in later if row.line > start])
    preamble = [row for row in commented + rows if row.line < start]
    widths = width, width - has_trailing_delimiter
    units = next(
        (r for r in preamble if _is_units(schema, r) and len(r.cells) in widths), _Row(0, [])
    )

    notes = {n: text for n, text in comments.items() if n not in (header_line, units.line)}
    body = []
    for row in rows:
        if row.line in (header_line, units.line) or row.cells == names:
            continue
        if row.line >= start:
            body.append(row)
        elif not all(_RDB_FORMAT.fullmatch(cell) for cell in row.cells if cell):
            # Above the first complete row, an incomplete one must not pass for a title.
            fits = len(row.cells) == width
            is_row = row.numbers + fits >= 2 if header else fits and row.numbers >= 2
            is_row |= bool(header) and sum(map(is_fraction, lines[row.line].split())) >= 3
            if row.line > header_line and (is_row or not is_word(row.cells[0])):
                body.append(row)
            else:
                notes[row.line] = lines[row.line]

    if header is None:
        names = [""] * (_count_unnamed_columns(body, width) if delimiter == " " else width)
    else:
        names = _trim_cells(["", *names] if _has_row_names(body, names) else names, width)
    check_shape(source, len(body), len(names))
    if not body:
        raise make_input_error(
            source, "holds no rows. Give a table with time, value and error columns."
        )
    disabled = [row.line for row in commented if sum(map(is_fraction, row.cells)) >= 3]
    return Table(
        source,
        pd.DataFrame(_equalize_rows(source, body, len(names), delimiter), dtype=object),
        [" ".join(name.split()) for name in names],
        np.array([row.line for row in body]),
        line_word="line",
        units={n: cell.strip("()[] ") for n, cell in enumerate(units.cells)},
        comments=list(notes.values()),
        keywords=_parse_keywords(notes.values()),
        headerless=header is None and usual_order,
        has_commented_header=header_line in comments,
        remarks=[f"Rows skipped as comments, by line: {format_list(disabled)}."]
        if disabled
        else [],
    )


def read_delimited_table(schema: Schema, source: str, text: list[str]) -> Table:
    lines, comments = {}, {}
    for number, line in enumerate(text, start=1):
        if line[:1].isdigit():
            lines[number] = line
        elif comment := _COMMENT.match(line):
            comments[number] = '"' * comment[1].startswith('"') + line[comment.end() :]
        elif not _RULE.fullmatch(line):
            lines[number] = line
    if not lines:
        raise make_input_error(
            source, "holds no rows. Give a table with time, value and error columns."
        )
    check_limit(source, "rows", len(lines) - _SAMPLE)  # some lines are no rows
    readings, errors = [], []
    # Tabs that only line the columns up, or that take turns with spaces, read as spaces.
    for delimiter in _list_delimiters(lines):
        try:
            table = _read_table(schema, source, lines, comments, delimiter)
        except ValueError as error:
            errors.append(str(error))
            continue
        flaws = int((table.cells == "").all(axis=1).sum())
        if delimiter == "\t":
            flaws += sum(
                " " in row and bool(_NUMBER_THEN_SPACE.search(row)) for row in lines.values()
            )
        readings.append((flaws, table))
        if not flaws:
            break
    if not readings:
        raise ValueError(errors[0])
    return min(readings, key=lambda reading: reading[0])[1]
