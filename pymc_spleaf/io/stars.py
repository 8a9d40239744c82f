"""Catalogues: which column names the star, and the rows of each star."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import get_first_filled, is_fraction, is_missing, parse_numbers, to_labels
from pymc_spleaf.io.names import normalize_name
from pymc_spleaf.io.table import ReadLog, Table, format_list
from pymc_spleaf.io.vocabulary import CATALOGUES, are_spectrographs, are_stars, normalize_star_name

_SURE_NAMES = re.compile(r"(target|object|star|host)(name|id)?|objidcatname|name")
_LIKELY_NAMES = re.compile(
    rf"({CATALOGUES}|obj|targ|system|simbad|gaia|cat|catalog(ue)?)(name|id|no|num|number)?"
    r"|(star|object|target)(no|num|number)|id|ident|identifier|designation|mainid|sourceid|sourcename"
    r"|[cos]name|stars|planet|plname"
)
# These name a star that the spectra were compared with.
_OTHER_STARS = re.compile(r"templ|tpl|mask|std|standard|compar|refstar")


def _has_star_names(table: Table, column: int, rows: np.ndarray) -> bool:
    name = normalize_name(table.names[column])
    sample = set(get_first_filled(table.cells[column], 200))
    if are_stars(sample):
        return not _OTHER_STARS.search(name)
    explained = re.match(r"\W*(star|target|object)\b", table.explanations.get(column, ""), re.I)
    likely = _LIKELY_NAMES.fullmatch(name) or (explained and not any(map(is_fraction, sample)))
    if not (likely or _SURE_NAMES.fullmatch(name)):
        return False
    cells = to_labels(table.cells[column])[rows]
    cells = cells[cells != ""]
    kinds = set(cells)
    if _SURE_NAMES.fullmatch(name):
        return name != "name" or len(kinds) == 1 or len(kinds) < len(cells)
    # An ID may as well number the rows, and HD be an index of H-delta.
    headings = (
        len(cells) <= rows.sum() / 3 and rows[0] and bool(to_labels(table.cells[column][:1])[0])
    )
    return (len(kinds) <= 0.7 * len(cells) or headings) and not are_spectrographs(kinds)


def _get_row_stars(table: Table, column: int) -> pd.Series:
    names = pd.Series(to_labels(table.cells[column]), dtype=object)
    names = names.mask(names.isin([n for n in names.unique() if is_missing(n) or n == '"']))
    if names.dropna().is_unique:  # papers name a star on its first row only
        names = names.ffill()
    if (part := f"m_{table.names[column]}") in table.names:  # VizieR's component of a multiple
        names = (names + " " + to_labels(table.cells[table.names.index(part)])).str.strip()
    first_spelling: dict[str, str] = {}
    spelling = {
        n: first_spelling.setdefault(normalize_star_name(n), n) for n in names.dropna().unique()
    }
    return names.map(spelling)


def find_star_columns(
    table: Table, time: int, used: Collection[int], star: Any
) -> dict[int, pd.Series]:
    """Each row's star, by every column that names it, the most detailed first."""
    others = [n for n in range(len(table.names)) if n not in used]
    if not others:
        return {}
    observed = ~np.isnan(parse_numbers(table.cells[time], None)[0])
    observed |= not observed.any()
    columns = [n for n in others if _has_star_names(table, n, observed)]
    if not columns and star is not None:  # the user may know a name that nothing else marks as one
        columns = [n for n in others if (to_labels(table.cells[n]) == str(star)).sum() > 1][:1]
    found = {column: _get_row_stars(table, column).where(observed) for column in columns}
    found = {column: stars for column, stars in found.items() if stars.notna().any()}
    for column, stars in sorted(found.items(), key=lambda item: -item[1].nunique())[:1]:
        for other in found.values():  # a star with no HD number has another
            stars = stars.fillna(other)
        unnamed = np.flatnonzero(stars.isna() & observed)
        if unnamed.size and stars.nunique() > 1:
            raise table.error(f"no star in {table.title(column)}. Fill it in.", unnamed[0])
        return {column: stars} | {n: other for n, other in found.items() if n != column}
    return {}


def _select_star_rows(table: Table, columns: dict[int, pd.Series], star: str) -> pd.Series | None:
    requested = normalize_star_name(star)
    for column, stars in columns.items():
        prefix, names = normalize_name(table.names[column]), stars.dropna().unique()
        exact = [
            n
            for n in names
            if requested in (normalize_star_name(n), normalize_star_name(prefix + n))
        ]
        found = exact or [
            n for n in names if requested == re.sub(r"^[a-z]+", "", normalize_star_name(n))
        ]
        if len(found) == 1:
            return stars == found[0]
    return None


def select_star(table: Table, columns: dict[int, pd.Series], star: Any, log: ReadLog) -> Table:
    """The rows of `star`; with None, a table that holds only one."""
    if not columns:
        return table
    column, stars = next(iter(columns.items()))
    names = stars.dropna().unique()
    held = f"{table.title(column)} holds {len(names)} star{'s' * (len(names) > 1)}"
    held += f" ({format_list(names, 12)})"
    if star is None:
        if len(names) > 1:
            raise table.error(f"{held}. Pick one with star=, or pass star=False if they are one.")
        return table
    rows = _select_star_rows(table, columns, str(star))
    if rows is None or stars[rows].nunique() != 1:
        raise table.error(f"star={str(star)!r} does not name one star: {held}.")
    name = stars[rows].iloc[0]
    rows = (stars == name) | (len(names) == 1)
    log.info(f"Star: {name}, in {rows.sum()} of {len(rows)} rows.")
    return table.take(np.flatnonzero(rows))
