"""Tables whose columns stand at fixed places: machine-readable tables and VizieR's text."""

import re
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import is_number
from pymc_spleaf.io.limits import check_shape
from pymc_spleaf.io.schema import Schema
from pymc_spleaf.io.table import Table, make_input_error

Spans = list[tuple[int, int]]

_SECTION = re.compile(r"(-{6,}|={7,})\s*")
_RULER = re.compile(r"#?[ |]*-+(?:[ |+]+-+){2,}[ |]*")
_DETAIL = re.compile(
    r"#?\s*(?P<name>\S+)\s+(?:\((?P<unit>[^()]*)\)\s*)?\(\d*[AIFED][\d.]*\)(?P<text>.*)", re.I
)
# What cannot stand between two columns. The dashes and colons of a date can.
_SPILL = re.compile(r"[\w.]|(?<!\S)[-+]")


def _slice_columns(
    source: str, lines: dict[int, str], spans: Spans, ends_in_text: bool
) -> pd.DataFrame:
    check_shape(source, len(lines), len(spans))
    gaps = [(end, start) for (_, end), (start, _) in pairwise([(0, 0), *spans]) if start > end]
    gaps += [(spans[-1][1], spans[-1][1] + 1)] * (not ends_in_text)
    # Of a long stretch that the header leaves out, only the ends can cut a cell.
    edges = sorted({place for start, end in gaps for place in (start, end - 1)})

    def fits(line: str) -> bool:
        return not any(line[n : n + 1].strip() and _SPILL.match(line, n) for n in edges)

    rows = []
    for number, line in lines.items():
        if not fits(line):
            if len(words := line.split()) == len(spans):
                rows.append(words)
                continue
            shifted = [" " + line, line.removeprefix(" "), "  " + line, line.removeprefix("  ")]
            line = next(filter(fits, shifted), "")
            if not line:
                raise make_input_error(
                    f"{source}, line {number}",
                    "the row is off the columns that the header gives. Line it up with them.",
                )
        rows.append([line[start:end].strip() for start, end in spans])
    return pd.DataFrame(rows, columns=range(len(spans)), dtype=object)


def read_machine_readable_table(source: str, text: list[str]) -> Table:
    """A table that has the description of its columns above its rows."""
    filled = {n: line for n, line in enumerate(text, start=1) if line.strip()}
    rules = {n for n, line in filled.items() if _SECTION.fullmatch(line)}
    last_row = max(filled.keys() - rules)
    start = max((n for n in rules if n < last_row), default=0)
    head = [line for n, line in filled.items() if n <= start]
    return read_described_table(
        source, head, {n: x for n, x in filled.items() if start < n <= last_row}
    )


def read_described_table(source: str, head: list[str], lines: dict[int, str]) -> Table:
    """astropy reads the header. It would cut a row that is off its columns without a word."""
    from astropy.io.ascii import Cds

    check_shape(source, len(lines), len(head) // 10)
    header = Cds().header
    try:
        header.get_cols(head)
        spans = [(column.start, column.end) for column in header.cols]
        ends_in_text = header.cols[-1].raw_type.upper().startswith("A")
    except Exception as error:  # astropy's readers raise many types
        raise make_input_error(
            source, f"not a valid CDS table ({error}). Repair it, or save it as CSV."
        ) from None
    cells = _slice_columns(source, lines, spans, ends_in_text)
    for n, column in enumerate(header.cols):
        cells[n] = cells[n].mask(cells[n] == getattr(column, "null", ""), "")
    return Table(
        source,
        cells,
        [column.name for column in header.cols],
        np.array(list(lines)),
        line_word="line",
        units={n: str(column.unit) for n, column in enumerate(header.cols) if column.unit},
        explanations={n: column.description for n, column in enumerate(header.cols)},
    )


def _read_ruled_table(source: str, text: list[str], start: int, top: int, bottom: int) -> Table:
    """The header lies between the rulers on lines `top` and `bottom`, counted from 0."""
    spans = [dashes.span() for dashes in re.finditer("#?-+", text[top])]
    lines = {}
    for n in range(bottom + 1, len(text)):
        if _RULER.fullmatch(text[n]) or text[n].startswith(("#RESOURCE", "#Table", "#---Details")):
            break
        if text[n].strip() and not text[n].startswith("#") and not _SECTION.fullmatch(text[n]):
            lines[n + 1] = text[n]
    cells = _slice_columns(source, lines, spans, ends_in_text=False)
    table = Table(source, cells, [], np.array(list(lines), int), line_word="line")
    details = [detail for line in text[start:top] if (detail := _DETAIL.match(line[:500]))]
    if len(details) == len(spans):
        table.names = [detail["name"] for detail in details]
        table.units = {n: detail["unit"] for n, detail in enumerate(details) if detail["unit"]}
        table.explanations = {n: detail["text"] for n, detail in enumerate(details)}
    else:
        # A narrow column's name wraps in the middle of a word.
        header = [[line[a:b].strip("# ") for line in text[top + 1 : bottom]] for a, b in spans]
        table.names = [re.sub(r"(?<=\S)(?=[(\[])", " ", "".join(parts)) for parts in header]
        table.comments = [line.lstrip("# ") for line in text[start:top]]
    return table


def read_ruled_tables(schema: Schema, source: str, text: list[str]) -> list[Table]:
    """Each table under a header that two rulers enclose, if VizieR wrote it or the header wraps."""
    rulers = [n for n, line in enumerate(text) if "--" in line and _RULER.fullmatch(line)]
    tables: list[Table] = []
    start = 0
    for top, bottom in pairwise(rulers):
        words = (word for line in text[top + 1 : bottom] for word in line.replace("|", " ").split())
        if top < start or bottom == top + 1 or text[top].rstrip() != text[bottom].rstrip():
            continue
        if bottom - top > 20 or any("." in word and is_number(word) for word in words):
            continue
        if any("Details of Columns" in line for line in text[start:top]):
            tables.append(_read_ruled_table(source, text, start, top, bottom))
        elif bottom > top + 2:
            with suppress(ValueError):  # rulers need not mark the columns
                table = _read_ruled_table(source, text, start, top, bottom)
                tables += [table] * (len(schema.get_main_roles(table.names)) == 3)
        start = bottom + 1
    return tables
