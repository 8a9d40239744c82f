"""Which column plays which part."""

import re
from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import has_text, holds_numbers, look_like_dates, parse_numbers, to_strings
from pymc_spleaf.io.names import TIME_NAMES, normalize_name
from pymc_spleaf.io.schema import Columns, Schema
from pymc_spleaf.io.table import FOLDED, ReadLog, Table, format_list
from pymc_spleaf.io.time_axis import get_stated_offset
from pymc_spleaf.io.time_standards import detect_standard


def _format_columns(table: Table) -> str:
    if not any(table.names):
        return f"The columns have no names, and are numbered 0 to {len(table.names) - 1}."
    return f"The columns are {format_list((n or i for i, n in enumerate(table.names)), 30)}."


def find_requested_column(table: Table, role: str, choice: Any) -> int:
    if isinstance(choice, str):
        for same in (str.strip, str.casefold, normalize_name):
            found = [n for n, name in enumerate(table.names) if name and same(name) == same(choice)]
            if len(found) == 1:
                return found[0]
            if found:
                raise table.error(
                    f"{role}={choice!r} fits columns {format_list(found)}. Give one of these "
                    "numbers."
                )
        if choice.isdecimal():
            choice = int(choice)
    is_index = isinstance(choice, Integral) and not isinstance(choice, bool)
    if is_index and 0 <= choice < len(table.names):
        return int(choice)
    hint = " To name an instrument, pass {name: file}." * (role == "instrument")
    raise table.error(f"{role}={choice!r} is not a column. {_format_columns(table)}{hint}")


def _find_full_date_column(table: Table, found: list[int]) -> int | None:
    """The column of full Julian dates, if the others hold the same times less a zero point."""
    times = {column: parse_numbers(table.cells[column], None)[0] for column in found}
    rows = np.all([np.isfinite(t) for t in times.values()], axis=0)
    if not rows.any():
        return None
    full = max(found, key=lambda column: times[column][rows][0])
    if any(np.isfinite(t).sum() > np.isfinite(times[full]).sum() for t in times.values()):
        return None
    for column in set(found) - {full}:
        lag = (times[full] - times[column])[rows]
        zero = np.round(2 * lag[0]) / 2
        if zero < 2.4e6 or np.abs(lag - zero).max() > 2e-5:
            return None
    return full


def _choose_among(table: Table, role: str, label: str, candidates: list[int]) -> int:
    first, *others = (table.cells[column] for column in candidates)
    if any(to_strings(cells) != to_strings(first) for cells in others):
        if role == "time" and (full := _find_full_date_column(table, candidates)) is not None:
            return full
        names = format_list(f"{table.names[n]!r} (column {n})" for n in candidates)
        raise table.error(f"each of {names} could be the {label}. Choose one with {role}=.")
    return candidates[0]


def _get_time_tiers(table: Table) -> list[Collection[str]]:
    """A barycentric column takes precedence over any other, whatever it is called."""
    names = [normalize_name(name) for name in table.names]
    julian = [name for name in names if name.startswith(("bjd", "hjd", "mjd", "jd"))]
    barycentric = [
        name
        for column, name in enumerate(names)
        if (name in julian or name in TIME_NAMES[4] or name.endswith("bjd"))
        and not re.search("err|corr|sig|^[ed]bjd|start|end", name)
        and str(detect_standard(table, column)).startswith("BJD")
    ]
    return [*TIME_NAMES[:2], barycentric, *TIME_NAMES[2:], julian]


def _find_by_name(table: Table, schema: Schema, role: str, columns: Columns) -> int | None:
    names = [normalize_name(name) for name in table.names]
    tiers = (
        _get_time_tiers(table) if role == "time" else schema.get_name_tiers(role, table, columns)
    )
    free = [n for n in range(len(names)) if n not in columns.values()]
    matches = [[n for n in free if names[n] in tier] for tier in tiers]
    if role in schema.main_roles:
        matches = [
            [n for n in match if holds_numbers(table.cells[n])] for match in matches
        ] + matches
    else:
        matches = [[n for n in match if has_text(table.cells[n])] for match in matches]
    return next((_choose_among(table, role, schema.labels[role], x) for x in matches if x), None)


def _has_dates(table: Table, column: int) -> bool:
    return look_like_dates(parse_numbers(table.cells[column][:1000], None)[0])


def _find_time_by_values(
    table: Table, schema: Schema, columns: Columns, log: ReadLog
) -> int | None:
    others = [n for n, name in enumerate(table.names) if schema.get_role(name) in (None, "time")]
    others = [n for n in others if n not in columns.values()]
    explained = [n for n in others if re.search("JD|Julian", table.explanations.get(n, ""))]
    dates = [n for n in others if _has_dates(table, n)]
    full = [n for n in dates if np.nanmedian(parse_numbers(table.cells[n][:1000], None)[0]) > 1e6]
    if not (candidates := [n for n in explained if holds_numbers(table.cells[n])] or full or dates):
        return None
    column = _choose_among(table, "time", "time", candidates)
    if column not in explained:
        log.warn(
            table.source,
            f"no column has a usual name for the time, so {table.title(column)} was taken, which "
            "looks like Julian dates. If it is not, choose one with time=.",
        )
    return column


def _prefer_full_dates(table: Table, column: int, columns: Columns) -> int:
    """Return a column of Julian dates in place of one that counts from an unstated date."""
    t = parse_numbers(table.cells[column][:1000], None)[0]
    is_barycentric = str(detect_standard(table, column)).startswith("BJD")
    if is_barycentric or get_stated_offset(table, column) or look_like_dates(t):
        return column
    for other in table.cells:
        dates = parse_numbers(table.cells[other][:1000], None)[0]
        lags = (dates - t)[np.isfinite(dates - t)]
        is_free = other not in columns.values()
        if is_free and lags.size > 2 and np.ptp(lags) < 2e-5 and 2.4e6 < lags[0] < 2.5e6:
            return other
    return column


def find_time_column(table: Table, schema: Schema, columns: Columns, log: ReadLog) -> int | None:
    if table.headerless:
        return schema.get_positional_columns(table, _find_first_column(table)).get("time")
    column = _find_by_name(table, schema, "time", columns)
    if column is not None and holds_numbers(table.cells[column]):
        return _prefer_full_dates(table, column, columns)
    by_values = _find_time_by_values(table, schema, columns, log)
    return column if by_values is None else by_values


def _check_not_transposed(table: Table, schema: Schema) -> None:
    rows, columns = table.cells.shape
    if rows < 2 or rows > 50 or columns < 4:
        return
    labelled = len(schema.get_main_roles([table.names[0], *to_strings(table.cells[0])])) == 3
    cells = pd.Series([*table.names, *table.cells.to_numpy(dtype=object).flat], dtype=object)
    values = parse_numbers(cells, None)[0].reshape(-1, columns)
    # A row of observations holds an error too, which is small.
    times = [v[np.isfinite(v)] for v in values if np.isfinite(v).sum() >= max(4, columns - 1)]
    rising = [t for t in times if len(t) >= 8 and (np.diff(t) > 0).all() and t[0] > 100]
    if labelled or rising or any(t.min() > 4e4 and look_like_dates(t) for t in times):
        raise table.error(
            "the series seem to run along rows. Transpose the table, so that each observation "
            "has a row."
        )


def _find_first_column(table: Table) -> int:
    """With no header, names of a star or an instrument may come before the dates."""
    first = next((n for n in table.cells if holds_numbers(table.cells[n])), 0)
    return first if first and _has_dates(table, first) else 0


def choose_columns(table: Table, schema: Schema, options: dict[str, Any], log: ReadLog) -> Columns:
    """Return the column of each role that has one. An option that is False leaves a role unused."""
    _check_not_transposed(table, schema)
    names = {normalize_name(name) for name in table.names}
    has_time = any(schema.get_role(name) == "time" for name in table.names)
    if "FoldedLightCurve" in str(table.keywords.get("CREATOR")):  # lightkurve's to_fits
        raise table.error(FOLDED)
    if options.get("time") is None and (
        "timeoriginal" in names
        or (
            "phase" in names and not has_time and not any(_has_dates(table, n) for n in table.cells)
        )
    ):
        raise table.error(FOLDED)
    choices = {role: options.get(role) for role in schema.column_options}
    if isinstance(options.get("exposure"), str):
        choices["exposure"] = options["exposure"]
    unused = [
        r for r, choice in choices.items() if choice is False and r not in schema.required_roles
    ]
    columns: Columns = {}
    for role, choice in choices.items():
        if choice is not None and role not in unused:
            column = find_requested_column(table, role, choice)
            if column in columns.values():
                raise table.error(f"{table.title(column)} is given twice. Give {role}= another.")
            columns[role] = column
    assumed = [role for role in schema.main_roles if role not in columns]
    for role in (r for r in schema.labels if r not in columns and r not in unused):
        if table.headerless and role in schema.main_roles:
            match = schema.get_positional_columns(table, _find_first_column(table)).get(role)
            match = None if match in columns.values() else match
        elif role == "time":
            match = find_time_column(table, schema, columns, log)
        else:
            match = _find_by_name(table, schema, role, columns)
        if match is not None:
            columns[role] = match
        elif role in schema.required_roles:
            raise table.error(
                f"found no {schema.labels[role]} column. Give its name or its number, from 0, with "
                f"{role}=. {_format_columns(table)}"
            )
    if table.headerless and assumed:
        schema.check_positional_columns(table, columns, assumed)
    return {role: columns[role] for role in schema.labels if role in columns}


def describe_columns(
    table: Table, schema: Schema, columns: Columns, options: dict[str, Any]
) -> str:
    by_reason: dict[str, list[str]] = {}
    for role, column in columns.items():
        name = table.names[column]
        reason = "by position" if table.headerless else "by name"
        if role in ("time", "instrument") and name and schema.get_role(name) != role:
            reason = reason if "jd" in normalize_name(name) else "by their values"
        reason = reason if options.get(role) is None else "as given"
        label = f"{schema.labels[role]} = {name or f'column {column}'}"
        by_reason.setdefault(reason, []).append(label)
    return " ".join(f"Columns {reason}: {', '.join(roles)}." for reason, roles in by_reason.items())
