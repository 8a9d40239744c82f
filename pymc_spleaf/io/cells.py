"""Numbers, labels and missing values in cells."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import filterfalse, islice

import numpy as np
import pandas as pd

from pymc_spleaf.io.table import Table

_MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity)|n\.?/?a\.?|<na>|nat|null|none|undef(ined)?|indef|missing|masked"
    r"|\\(nodata|ldots|dots|n)|[-.?*_…–—−]+|#(n/a|value!|div/0!|num!|ref!|null!|nv)",
    re.IGNORECASE,
)
_MINUS_SIGNS = str.maketrans("−–‐‑", "----")
_GROUP_MARKS = " '’\u00a0\u202f\u2009"
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?")
_PRINTED_BYTES = re.compile(r"""^b['"](.*?)['"]?$""")
_INTEGER = re.compile("-?[0-9]{1,18}")
_NINES = re.compile(r"-?(9{2,})\.(0|9+)")


def _get_number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{grouping}{_GROUP_MARKS}][0-9]{{3}})+)"
    digits = rf"({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+−–‐‑]?{digits}([eEdD][-+−]?[0-9]+)?(?<!,)")


_NUMBER = {".": _get_number_pattern(".", ","), ",": _get_number_pattern(",", ".")}
_OTHER_MARK = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell)) or any(p.fullmatch(cell) for p in _NUMBER.values())


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def is_fraction(cell: str) -> bool:
    return is_number(cell) and not re.fullmatch(r"[0-9]+([.,]0*([eE]\+0+)?)?", cell)


def _as_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return "" if pd.isna(cell) is True else str(cell).strip()


def to_strings(column: pd.Series) -> list[str]:
    return [cell.strip() if type(cell) is str else _as_text(cell) for cell in column.tolist()]


def _as_label(cell: object) -> str:
    text = _as_text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    text = re.sub(r"^(-?\d)\.0+e\+00$", r"\1", text)  # a code that np.savetxt wrote
    return " ".join(unicodedata.normalize("NFC", _PRINTED_BYTES.sub(r"\1", text)).split())


def to_labels(column: pd.Series) -> np.ndarray:
    """Only a blank is missing here: an instrument may well be called NA."""
    try:
        codes, kinds = pd.factorize(column)
    except TypeError:  # cells that are arrays
        codes, kinds = pd.factorize(np.array(to_strings(column), dtype=object))
    return np.array([*map(_as_label, kinds.tolist()), ""], dtype=object)[codes]


def has_text(column: pd.Series) -> bool:
    return any(map(_as_text, column))


def get_first_filled(column: pd.Series, count: int = 1000) -> list[str]:
    return list(islice(filterfalse(is_missing, map(_as_text, column)), count))


def holds_numbers(column: pd.Series) -> bool:
    """Whether numbers outnumber words."""
    if column.dtype.kind in "iuf":
        return bool(column.notna().any())
    cells = get_first_filled(column)
    return 2 * sum(map(is_number, cells)) > len(cells)


def _find_unambiguous_decimal_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in one way only."""
    if not any("," in cell for cell in cells):
        proven = any(_NUMBER["."].fullmatch(c) and not _NUMBER[","].fullmatch(c) for c in cells)
        return "." if proven else None
    lead = sum(bool(_NUMBER["."].fullmatch(c)) - bool(_NUMBER[","].fullmatch(c)) for c in cells)
    return "." if lead > 0 else "," if lead < 0 else None


def detect_decimal_mark(table: Table, columns: Sequence[int]) -> str | None:
    """Return the mark that the first rows prove, or else the one that all rows do."""
    for sample in (table.cells[:1000], table.cells):
        if mark := _find_unambiguous_decimal_mark(
            [cell for n in columns for cell in to_strings(sample[n])]
        ):
            return mark
    return None


def _to_float(cell: str, mark: str) -> float:
    plain = re.sub(f"[{_OTHER_MARK[mark]}{_GROUP_MARKS}]", "", cell).replace(mark, ".")
    return float(plain.translate(_MINUS_SIGNS).lower().replace("d", "e"))


def parse_numbers(column: pd.Series, table_mark: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where there is none, and which cells are neither a number nor missing."""
    unreadable = np.zeros(len(column), bool)
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan, copy=True), unreadable
    cells = to_strings(column)
    values = np.full(len(cells), np.nan)
    plain = np.zeros(len(cells), bool)
    if table_mark != "," and not any("," in cell for cell in cells):
        plain = np.fromiter(map(bool, map(_PLAIN.fullmatch, cells)), bool, len(cells))
        values[plain] = np.array(cells, dtype=object)[plain].astype(float)
        mark, grouped = ".", False
    else:
        mark = _find_unambiguous_decimal_mark(cells) or table_mark or "."
        # 1,234 beside 5.6 is a slip or a thousand; only a cell like 1,234.5 tells which.
        grouped = any("," in c and "." in c and _NUMBER[mark].fullmatch(c) for c in cells)
    for row in np.flatnonzero(~plain).tolist():
        cell = cells[row]
        if _NUMBER[mark].fullmatch(cell) and (grouped or cell.count(_OTHER_MARK[mark]) != 1):
            values[row] = _to_float(cell, mark)
        else:
            unreadable[row] = not is_missing(cell)
    return values, unreadable


def look_like_dates(values: np.ndarray) -> bool:
    """Julian dates since 1858, whole or less 2400000."""
    values = values[np.isfinite(values)]
    whole, reduced = (values > 2.4e6) & (values < 2.5e6), (values > 4e4) & (values < 7e4)
    return bool(values.size and max(whole.mean(), reduced.mean()) > 0.9 and (values % 1).any())


def mask_sentinels(values: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """NaN for runs of nines. A short run such as −999 stays if it lies among its group's values."""
    values = np.where(np.abs(values) < 1e30, values, np.nan)
    groups = np.zeros(len(values), int) if groups is None else groups
    large = values[np.abs(values) >= 99]
    near_nines = large[np.isin(np.floor(np.abs(large)) + 1, 10.0 ** np.arange(2, 17))]
    runs = {
        value: len(match[1])
        for value in np.unique(near_nines).tolist()
        if (match := _NINES.fullmatch(repr(value))) and value != 99
    }
    if not runs:
        return values
    ordinary = ~np.isin(values, list(runs)) & ~np.isnan(values)
    for value, digits in runs.items():
        for group in np.unique(groups[values == value]):
            others = values[ordinary & (groups == group)]
            if digits < 5 and others.size:
                spread = np.ptp(np.percentile(others, [10, 90]))
                if np.abs(others - value).min() <= max(spread, 0.01 * abs(value)):
                    continue
            values[(values == value) & (groups == group)] = np.nan
    return values


def parse_side_column(column: pd.Series, table_mark: str | None) -> pd.Series:
    """Numbers where every cell is one or is missing; otherwise text, so that nothing is lost."""
    if column.dtype.kind not in "iufOSU" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    values, unreadable = parse_numbers(column, table_mark)
    if unreadable.any():
        return column.mask([is_missing(cell) for cell in to_strings(column)])
    values = mask_sentinels(values)
    if column.dtype.kind != "f" and not np.isnan(values).any():
        cells = to_strings(column)
        if all(map(_INTEGER.fullmatch, cells)):
            return pd.Series([int(cell) for cell in cells], index=column.index)
    return pd.Series(values, index=column.index)
