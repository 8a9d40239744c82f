"""Checks that a column holds times in days, on one scale."""

import re

import numpy as np
import pandas as pd

from pymc_spleaf._base.times import check_resolution
from pymc_spleaf.io.names import get_unit_from_name
from pymc_spleaf.io.table import ReadLog, Table
from pymc_spleaf.io.time_axis import CENTURY, get_stated_offset

_YEAR = CENTURY / 100
_LATEST_JULIAN_DATE = 2.6e6
_NOT_DAYS = re.compile(r"s|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|a|yrs?|years?", re.IGNORECASE)
_NAMES_YEARS = re.compile(r"(decimal|dec|frac|[jb]|time|epoch|t)?[\W_]*(years?|yrs?)", re.I)


def get_daylight_gap(t: np.ndarray) -> float:
    """The longest part of the day in which nothing was observed."""
    clock = np.sort(t % 1)
    return float(np.diff(clock, append=clock[0] + 1).max())


def _check_not_years(
    table: Table, column: int, t: np.ndarray, is_requested: bool, log: ReadLog
) -> None:
    """Days from some zero point pass through these numbers too, but keep to the night."""
    if t.min() < 1900 or t.max() > 2050 or get_stated_offset(table, column):
        return
    problem = f"{table.title(column)} holds times like {t[0]}, which look like years, not days."
    hint = "Convert them: JD = 2451545 + 365.25 (year - 2000)."
    if is_requested or (
        get_daylight_gap(t) > 0.5 and (len(t) < 10 or get_daylight_gap(t * _YEAR) < 0.5)
    ):
        log.warn(table.source, f"{problem} They were read as days. {hint}")
    else:
        argument = table.argument(column)
        raise table.error(f"{problem} {hint} If they are days, pass time={argument}.")


def _check_strays(table: Table, t: pd.Series, log: ReadLog) -> None:
    ordered = t.sort_values()
    gaps = np.diff(ordered)
    if gaps.size and gaps.max() > CENTURY:
        sides = [gaps.argmax(), gaps.argmax() + 1]
        odd, usual = sides if sides[0] < len(t) / 2 else sides[::-1]
        raise table.error(
            f"the time {ordered.iloc[odd]} is over a century from others such as "
            f"{ordered.iloc[usual]}. Put all times on one scale, or write nan for a missing one.",
            ordered.index[odd],
        )
    few = min(3, len(t) // 5)
    middle = ordered.iloc[few : len(t) - few]
    far = np.clip(3 * np.ptp(middle), 7 * _YEAR, 20 * _YEAR)
    for cut in np.flatnonzero(gaps > far) + 1:
        strays = ordered.iloc[:cut] if cut <= few else ordered.iloc[cut:]
        if len(strays) <= few:
            log.warn(
                table.source,
                f"the time {strays.iloc[0]} in {table.format_lines(strays.index.to_numpy())} is "
                f"{gaps[cut - 1] / _YEAR:.0f} years from the rest. If it is mistyped, correct it: "
                "it also makes every period grid finer and slower.",
            )


def check_times(
    table: Table, column: int, t: pd.Series, is_requested: bool, may_be_years: bool, log: ReadLog
) -> None:
    """`is_requested` says that the user chose the column."""
    title, name = table.title(column), table.names[column]
    unit = (
        "years"
        if _NAMES_YEARS.fullmatch(name)
        else table.units.get(column) or get_unit_from_name(name)
    )
    if _NOT_DAYS.fullmatch(unit or ""):
        raise table.error(f"{title} is in {unit!r}. Convert the times to days.")
    check_resolution(table.cells[column].to_numpy()[t.index], f"{table.source}: {title}")
    if t.median() > _LATEST_JULIAN_DATE:
        raise table.error(
            f"{title} holds times like {t.iloc[0]}, too large for days. Give Julian dates, or "
            "choose a column with time=."
        )
    _check_strays(table, t, log)
    if may_be_years:
        _check_not_years(table, column, t.to_numpy(), is_requested, log)


def find_nearest(t: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each time, the index of the nearest of `others`, and the days between the two."""
    order = np.argsort(others, kind="stable")
    after = np.searchsorted(others[order], t)
    neighbours = order[np.clip([after - 1, after], 0, len(others) - 1)]
    lags = np.nan_to_num(np.abs(others[neighbours] - t), nan=np.inf)
    return np.where(lags[0] < lags[1], neighbours[0], neighbours[1]), lags.min(axis=0)
