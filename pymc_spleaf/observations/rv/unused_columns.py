"""What the columns that no name explains say of the rows: their instrument, or their quality."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import (
    get_first_filled,
    is_fraction,
    is_missing,
    is_word,
    parse_numbers,
    to_labels,
)
from pymc_spleaf.io.limits import LIMITS
from pymc_spleaf.io.names import normalize_name
from pymc_spleaf.io.table import ReadLog, Table, format_list
from pymc_spleaf.io.vocabulary import (
    BAD_WORDS,
    GOOD_WORDS,
    are_quality_labels,
    are_spectrographs,
    are_stars,
)

_YES, _NO = {"true", "t", "yes", "y", "1"}, {"false", "f", "no", "n", "0"}
_YES_IS_GOOD = re.compile(rf"(is|drs|rv|spectro)*(qc|{GOOD_WORDS.pattern}|included?)(flag|rv)?")
_YES_IS_BAD = re.compile(rf"(is|rv)?({BAD_WORDS.pattern})(flag|rv)?")
_FLAG = re.compile(r"(rv|drs|data|qc)?(flags?|flg|q|qual|quality)(flags?|rv)?")
_OFFSET_FLAG = re.compile(r"(flag)?off(set)?(flag|id)?")
_SOURCE = re.compile(
    r"r(rv|rvel|hrv|vrad|vel)|spec|ref|refs|reference|set|subset|section|survey|site"
    r"|obs|src|origin|.*(instr|spectrog|telesc).*"
)
_ABOUT_INSTRUMENT = re.compile(r"\W*(\w+ ){0,3}(instrument|spectro(graph|meter)|telescope)", re.I)
# These change with the season, as an orbit does.
_BOOKKEEPING = re.compile(r"prog|date|night|year|month|exp|snr|dpr|lamp|thar|obhab|guess|berv")


def _get_labels(table: Table, column: int) -> pd.Series:
    return pd.Series(to_labels(table.cells[column]), dtype=object)


def _has_few_labels(
    table: Table, used: Collection[int]
) -> Iterator[tuple[int, pd.Series, set[str]]]:
    """The columns whose values repeat: their number, their cells and the distinct ones."""
    for column in (n for n in range(len(table.names)) if n not in used):
        sample = get_first_filled(table.cells[column], 300)
        if len(set(sample)) <= max(len(sample) / 2, 5) or len(sample) < len(table.cells) / 2:
            cells = _get_labels(table, column)
            kinds = set(cells.unique()) - {""}
            if 0 < len(kinds) <= max(len(cells) / 2, 5):
                yield column, cells, kinds


def _are_flags(table: Table, column: int) -> bool:
    """PyORBIT numbers its groups from 0, and marks a row of no group with -1."""
    values = np.unique(parse_numbers(table.cells[column], None)[0])
    return bool(np.isin(values, np.arange(-1, LIMITS["instruments"])).all())


def _find_offset_flag(table: Table, used: Collection[int]) -> int | None:
    found = [
        n for n, name in enumerate(table.names) if _OFFSET_FLAG.fullmatch(normalize_name(name))
    ]
    found = [n for n in found if n not in used and _are_flags(table, n)]
    unnamed = table.headerless and len(table.names) in (5, 6) and max(used) == 2
    if unnamed and all(_are_flags(table, n) for n in range(3, len(table.names))):
        found = [4]
    for column in found:
        flags = np.unique(parse_numbers(table.cells[column], None)[0])
        if len(flags) > 1 and flags[0] <= 1 and flags[-1] < 2 * len(flags) + 2:
            return column
    return None


def find_instrument_column(table: Table, used: Collection[int]) -> int | None:
    """Names of spectrographs, a column explained as such, or with no header any repeating word."""
    if (flag := _find_offset_flag(table, used)) is not None:
        return flag
    found = []
    for column, cells, kinds in _has_few_labels(table, used):
        if any(map(is_fraction, kinds)) or are_quality_labels(kinds) or are_stars(kinds):
            continue
        known = are_spectrographs(kinds)
        if any(table.names):
            explained = _ABOUT_INSTRUMENT.match(table.explanations.get(column, ""))
            about_run = _BOOKKEEPING.search(normalize_name(table.names[column]))
            if (known or explained) and not about_run and 1 < len(kinds) <= 30 and all(cells):
                return column
        elif any(map(is_word, kinds)):
            found.append((not known, column))
    return min(found)[1] if found else None


def _check_quality_labels(name: str, cells: pd.Series) -> pd.Series:
    words = {kind: kind.lower().removesuffix(".0") for kind in cells.value_counts().index}
    usual, *rare = words
    bad = [kind for kind, word in words.items() if BAD_WORDS.fullmatch(word)]
    # Whether 0 or 1 means good varies, but most rows are good.
    is_flag = _FLAG.fullmatch(name) and (words[usual] in _YES | _NO or is_missing(usual))
    is_switch = not name and set(words.values()) <= {"true", "false", "yes", "no"}
    if is_flag or is_switch or GOOD_WORDS.fullmatch(words[usual]):
        marks = [kind for kind in rare if kind in ("*", "?") or not is_missing(kind)]
        bad += [kind for kind in marks if not GOOD_WORDS.fullmatch(words[kind])]
    elif _YES_IS_GOOD.fullmatch(name):
        bad += [kind for kind, word in words.items() if word in _NO]
    elif _YES_IS_BAD.fullmatch(name):
        bad += [kind for kind, word in words.items() if word in _YES]
    return cells.isin(bad)


def _check_velocity_step(rows: pd.DataFrame, cells: pd.Series) -> float:
    """The scatter that an offset for each label removes, over the scatter that it leaves.

    Zero where chance, a trend or a slow orbit would explain it.
    """
    grouped = rows.assign(label=cells, day=rows["time"].round())
    nightly = grouped.groupby(["instrument", "label", "day"], as_index=False)[["time", "rv"]]
    points = nightly.median().sort_values(["instrument", "time"])
    # Labels of one or two nights would only single out outliers.
    points = points[points.groupby(["instrument", "label"])["rv"].transform("size") >= 3]
    instrument = pd.factorize(points["instrument"])[0]
    groups = points.groupby(["instrument", "label"])
    offsets = groups.ngroups - len(set(instrument))
    if offsets < 1 or np.ptp(points["time"]) == 0:
        return 0.0
    before = (points["rv"] - points.groupby("instrument")["rv"].transform("mean")).to_numpy()
    after = (points["rv"] - groups["rv"].transform("mean")).to_numpy()
    left, freedom = after @ after, len(points) - groups.ngroups
    ratio = (before @ before - left) / offsets / max(left / freedom, 1e-300)
    from scipy.special import fdtrc  # late: importing it adds warning filters

    if left > 0.7 * (before @ before) or fdtrc(offsets, freedom, ratio) > 1e-3:
        return 0.0
    x = (points["time"].to_numpy() - points["time"].mean()) / np.ptp(points["time"])
    curve = np.vander(x, 3)
    smooth = before - curve @ np.linalg.lstsq(curve, before)[0]
    # An orbit passes from one label to the next without a jump.
    change = (np.diff(groups.ngroup()) != 0) & (np.diff(instrument) == 0)
    jumps = [np.sum(np.diff(values)[change] ** 2) for values in (before, after)]
    if left >= smooth @ smooth or jumps[1] >= 0.5 * jumps[0]:
        return 0.0
    return float(np.std(before - after) / np.hypot(after.std(), rows["rv_err"].median()))


def report_unused(
    table: Table, used: Collection[int], rows: pd.DataFrame, groups: bool, log: ReadLog
) -> None:
    """Warns of rows marked as bad, and if `groups` of columns that may tell instruments apart."""
    table = table.take(rows.index.to_numpy())
    rows = rows.reset_index(drop=True)
    for column, cells, kinds in _has_few_labels(table, used):
        name, title = normalize_name(table.names[column]), table.title(column)
        if (bad := _check_quality_labels(name, cells)).any():
            marks, places = (
                format_list(cells[bad].unique(), 3),
                table.format_lines(np.flatnonzero(bad)),
            )
            log.warn(
                table.source,
                f"{title} flags {bad.sum()} of {len(bad)} rows ({marks}), kept in the data: "
                f"{places}. Remove them if they are bad, as with exclude=.",
            )
        if (
            not groups
            or cells.nunique() < 2
            or are_quality_labels(kinds)
            or _BOOKKEEPING.search(name)
        ):
            continue
        if any(map(is_fraction, kinds)) and not re.search("off|gamma|^ra|^de", name):
            continue
        codes = not name and all(re.fullmatch(r"1?\d([.,]0*)?", kind) for kind in kinds)
        named = _SOURCE.fullmatch(name) or are_spectrographs(kinds)
        alone = rows["instrument"].nunique() == 1
        step = _check_velocity_step(rows, cells)
        if step:
            problem = (
                f"the velocities step across the values of {title} ({format_list(cells.unique())})"
            )
            problem += (
                ", which was not used. If they are stars, pick one with star=. If instruments"
            )
        elif alone and (named or (codes and len(kinds) <= 8)) and len(kinds) < len(cells):
            problem = f"{title} may hold instrument codes, and was not used. If it does"
        else:
            continue
        problem += f", pass instrument={table.argument(column)}."
        if step > 30 and rows["rv"].std() > 300:
            raise table.error(f"{problem} To merge them, pass instrument=False.")
        log.warn(table.source, problem)
        groups = False
