"""Tables as papers' LaTeX sources hold them. astropy's reader leaves the markup in the cells."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import is_number
from pymc_spleaf.io.limits import check_limit, check_shape
from pymc_spleaf.io.names import normalize_name
from pymc_spleaf.io.schema import Schema
from pymc_spleaf.io.table import Table, make_input_error

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\}"
_OPTION = r"(?:\[[^\[\]\n]*+\])?"
_TABLE = r"(?:tabular[x*]?|longtable\*?|supertabular|(?:split)?deluxetable\*?|planotable)"
_SIGN = re.compile(rf"\s*(?:\\begin\{{{_TABLE}\}}|\\startdata|[^#%&]*&.*\\\\\s*(?:$|[%\[\\]))")
_COMMENT = re.compile(r"(?<!\\)%.*")
_END_OF_TABLE = re.compile(rf"\\end\{{{_TABLE}\}}|\\enddata")
_CAPTION = re.compile(rf"\\(?:table)?caption{_OPTION}\s*({_GROUP})")
_START_OF_TABLE = re.compile(rf"\\begin\{{{_TABLE}\}}{_OPTION}(?:\s*{_GROUP}){{0,2}}")
_END_OF_ROW = re.compile(rf"\\\\\*?{_OPTION}|\\(?:tabularnewline|cr|nl|startdata|tablehead)\b")
_HEADING = re.compile(rf"\\(?:cutinhead|sidehead)\s*({_GROUP})")
_SPAN = re.compile(r"\\multicolumn\s*\{(\d{1,2})\}")
_MARKUP = [
    (re.compile(pattern), plain)
    for pattern, plain in [
        (rf"\\(?:multicolumn|multirow)\s*{_GROUP}\s*(?:{_GROUP}|\*)", ""),
        (
            r"\\(?:(?:table)?(?:caption|label|notemark|footmark|width|num|typesize)|tnote|noalign"
            rf"|footnote(?:mark)?|textsuperscript|cline|cmidrule(?:\(\w*\))?|[hv]space\*?|rule"
            rf"|h?phantom|setlength|renewcommand)(?![a-z]){_OPTION}(?:{_GROUP})*",
            "",
        ),
        (r"\^\s*\{?(?:\\(?:rm|mathrm|text)\s*\{?)?\(?(?:[a-z*]|\\d?dag\w*|\\star|\\ast)\)?\}*", ""),
        (r"\\pm(?![a-z])", "±"),
        (r"\\(sigma|Delta|delta)(?![a-z])", r"\1"),
        (r"\\(k?m)p?s(?![a-z])", r"\1/s"),
        (r"\\[,;:! ]|~", " "),
        (r"\\[a-zA-Z]+|[\\${}]", ""),
        (r"^\s*±\s*(?=[\d.])", ""),
        (r"^\s*(?:--?|−)\s*(?=[\d.])", "-"),
    ]
]


def is_latex(text: list[str]) -> bool:
    return any("\\" in line and _SIGN.match(line[:2000]) for line in text[:5000])


def _strip_markup(cell: str) -> str:
    if not is_number(cell.strip()):
        cell = " ".join(cell.split())
        for pattern, plain in _MARKUP:
            cell = pattern.sub(plain, cell)
    return " ".join(cell.split())


def _split_cells(row: str) -> list[str]:
    cells = []
    for cell in re.split(r"(?<!\\)&", row):
        span = _SPAN.search(cell)
        cells += [_strip_markup(cell)] + [""] * (int(span[1]) - 1 if span else 0)
    return cells


def _is_data(cells: list[str]) -> bool:
    return any("±" in cell and is_number(cell.split("±")[0].strip()) for cell in cells) or (
        sum(map(is_number, cells)) >= 2 and not all(cell.isdigit() for cell in cells)
    )


def _parse_table(schema: Schema, source: str, text: str, line: int) -> Table | None:
    captions = [_strip_markup(caption) for caption in _CAPTION.findall(text)]
    for start in list(_START_OF_TABLE.finditer(text))[-1:]:
        line, text = line + text.count("\n", 0, start.end()), text[start.end() :]
    header: list[list[str]] = []
    rows: list[list[str]] = []
    places, headings, heading = [], [], ""
    for row in _END_OF_ROW.split(_HEADING.sub(r"\1\\\\", text)):
        place, line = line + row.partition("&")[0].count("\n"), line + row.count("\n")
        check_limit(f"{source}, line {place}", "characters in a line", len(row))
        cells = _split_cells(row)
        filled = [cell for cell in cells if cell]
        if _is_data(cells) or (rows and len(filled) > 1 and cells not in header):
            rows.append(cells)
            places.append(place)
            headings.append(heading)
            check_shape(source, len(rows), len(cells))
        elif len(filled) == 1 and ("&" not in row or rows) and cells not in header:
            heading = heading if "continued" in filled[0].lower() else filled[0]
        elif filled and cells not in header and len(header) < 10:
            header.append(cells)
    if not rows:
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for cells, place in zip(rows, places, strict=True):
        if len(cells) != width and _is_data(cells):
            raise make_input_error(
                f"{source}, line {place}",
                f"{len(cells)} cells where the table has {width}. Give every row each of its &.",
            )
        cells[:] = cells if len(cells) == width else [""] * width
    # Rows above the names span columns, and rows below them hold units.
    header = [cells + [""] * (width - len(cells)) for cells in header if len(cells) <= width]
    first = max(range(len(header)), key=lambda n: len(schema.get_main_roles(header[n])), default=0)
    captions += [cell for cells in header[:first] for cell in cells]
    header = [cells for cells in header[first:] if not re.fullmatch(r"(\(\d+\))+", "".join(cells))]
    names = [" ".join(filter(None, (cells[n] for cells in header))) for n in range(width)]
    for n in range(1, width):  # one name may span the velocity and its error
        if (
            not normalize_name(names[n])
            and schema.get_role(names[n - 1]) == schema.value_role
            and len(schema.get_main_roles(names)) < 3
        ):
            names[n] = f"error {names[n].strip('± ')}".strip()
    frame = pd.DataFrame(rows, dtype=object)
    headerless = not any(names)
    if len(set(headings)) > 1:
        frame[width], names = headings, [*names, "" if headerless else "section"]
    return Table(
        source, frame, names, np.array(places), "line", comments=captions, headerless=headerless
    )


def read_latex_tables(schema: Schema, source: str, text: list[str]) -> list[Table]:
    check_limit(source, "rows", sum("&" in line for line in text) - 10)
    check_limit(source, "cells", sum(line.count("&") + 1 for line in text))
    tables, line = [], 1
    for part in _END_OF_TABLE.split("\n".join(_COMMENT.sub("", line) for line in text)):
        tables.append(_parse_table(schema, source, part, line))
        line += part.count("\n")
    return [table for table in tables if table is not None]
