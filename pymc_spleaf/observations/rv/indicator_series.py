"""Indicators that come as series of their own, in other files or stacked under the velocities.

They are kept out of the velocities, and become columns beside them, matched by time.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_spleaf.io import cells as cell_parsing
from pymc_spleaf.io.columns import choose_columns, find_requested_column, find_time_column
from pymc_spleaf.io.limits import LIMITS
from pymc_spleaf.io.names import (
    PLAIN_ERRORS,
    get_error_names,
    normalize_name,
)
from pymc_spleaf.io.request import Source
from pymc_spleaf.io.rows import SourceRows
from pymc_spleaf.io.table import ReadLog, Table, format_list, make_input_error
from pymc_spleaf.io.time_axis import detect_time_axis
from pymc_spleaf.io.times import find_nearest
from pymc_spleaf.observations.rv.indicator_names import (
    find_indicator_name,
    find_stacked_indicator_names,
    is_indicator_name,
)
from pymc_spleaf.observations.rv.schema import LAST_VELOCITIES, MAIN_ROLES, SCHEMA

# In days. Two files may round a spectrum's time differently, down to three decimals.
_SAME_TIME = 1e-3
_MAX_STACKED = 10  # series under integer labels


@dataclass
class Series:
    """Indicators at times of their own."""

    source: str
    t: np.ndarray
    time_zero: float | None
    columns: pd.DataFrame  # the values and their errors, under the names that they will have
    origin: str  # where they were found, in words
    stacked_in: Source | None = None  # if so, they belong to that source's velocities alone


def _make_series(
    table: Table, source: Source, time: int, columns: dict[str, int], origin: str
) -> Series:
    mark = cell_parsing.detect_decimal_mark(table, [time, *columns.values()])
    values = {}
    for column in (time, *columns.values()):
        numbers, unreadable = cell_parsing.parse_numbers(table.cells[column], mark)
        if unreadable.any():
            row = int(unreadable.argmax())
            cell = cell_parsing.to_strings(table.cells[column])[row]
            raise table.error(
                f"{cell!r} in {table.title(column)} is not a number. Correct it, or write nan.", row
            )
        values[column] = cell_parsing.mask_sentinels(numbers)
    timed = np.isfinite(values[time])
    if not timed.any():
        raise table.error(f"{table.title(time)} holds no times for {format_list(columns)}.")
    t = values[time][timed]
    frame = pd.DataFrame({name: values[column][timed] for name, column in columns.items()})
    zero = detect_time_axis(table, time, t, source.options, ReadLog()).zero_point
    return Series(table.source, t, zero, frame, origin)


def _is_velocity_name(table: Table) -> bool:
    return any(
        SCHEMA.get_role(name) == "rv"
        or normalize_name(name).startswith(("rv", "vrad"))
        or normalize_name(name) in LAST_VELOCITIES[0]
        for name in table.names
    )


def _get_file_indicator(source: Source, table: Table) -> str | None:
    """The indicator that a whole source holds in place of velocities, by the names that it has."""
    if (indicator := source.options["indicator"]) is not None:
        if indicator is not False and not (isinstance(indicator, str) and indicator):
            raise ValueError(
                f"indicator must be a name such as 'BIS', or false, but is {indicator!r}."
            )
        return indicator or None
    given = find_indicator_name(source.name or "")
    if given and given == source.name:
        return given
    if _is_velocity_name(table) or isinstance(source.options["rv"], str):
        return None
    has_values = table.headerless or "value" in map(normalize_name, table.names)
    if not has_values and source.options["rv"] is None:
        for name in filter(is_indicator_name, table.names):
            return name
    return given or find_indicator_name(table.stem)


def _read_file_series(source: Source, table: Table, name: str, log: ReadLog) -> Series:
    """The shared choices of columns are for the velocities, so only the file's own count here."""
    own = {
        role: find_requested_column(table, role, x)
        for role, x in source.own.items()
        if role in MAIN_ROLES
    }
    time = own["time"] if "time" in own else find_time_column(table, SCHEMA, {}, log)
    if time is None:
        raise table.error("found no time column. Give the file a time option.")
    numeric = [n for n in table.cells if n != time and cell_parsing.holds_numbers(table.cells[n])]
    keys = {n: normalize_name(table.names[n]) for n in numeric}
    if "rv" in own:
        values = {name: own["rv"]}
    else:
        named = [
            n
            for n in numeric
            if is_indicator_name(table.names[n]) or keys[n] == normalize_name(name)
        ]
        values = {table.names[n]: n for n in named}
    if not values:
        plain = [
            n for n in numeric if keys[n] == "value" or SCHEMA.get_role(table.names[n]) == "rv"
        ]
        unnamed = [n for n in numeric if n > time and keys[n] not in PLAIN_ERRORS]
        if not plain + unnamed:
            raise table.error(f"found no column for {name}. Give it as the file's own rv option.")
        values = {name: (plain + unnamed)[0]}
    columns = dict(values)
    for label, column in values.items():
        errors = [own["rv_err"]] if "rv_err" in own else []
        errors += [
            n for n in numeric if keys[n] and keys[n] in get_error_names(keys.get(column, ""))
        ]
        if len(values) == 1:
            errors += [n for n in numeric if SCHEMA.get_role(table.names[n]) == "rv_err"]
            errors += [n for n in numeric if table.headerless and n == column + 1]
        if errors:
            columns[f"{label}_err"] = errors[0]
    return _make_series(
        table, source, time, columns, format_list(map(table.title, columns.values()))
    )


def _find_stacked_labels(labels: np.ndarray) -> dict[str, str]:
    """The indicator of each label that names one. Beside RV or FWHM, so do S and Ha."""
    kinds = list(pd.unique(labels))
    if not 1 < len(kinds) <= LIMITS["instruments"]:
        return {}
    found = find_stacked_indicator_names(kinds)
    if found or any(SCHEMA.get_role(label) == "rv" for label in kinds):
        found = {label: label for label in kinds if is_indicator_name(label)} | found
    return found if len(found) < len(kinds) else {}


def _find_numbered_series(table: Table, columns: dict[str, int], column: int) -> dict[str, str]:
    """Return a name for each integer label but the first, if they mark series at the same times."""
    labels = cell_parsing.to_labels(table.cells[column])
    kinds = list(pd.unique(labels))
    if not 1 < len(kinds) <= _MAX_STACKED or not all(kind.isdecimal() for kind in kinds):
        return {}
    t, values = (
        cell_parsing.parse_numbers(table.cells[columns[x]], None)[0] for x in ("time", "rv")
    )
    first, *others = (labels == kind for kind in kinds)
    if first.sum() < 5 or any(
        np.mean(find_nearest(t[x], t[first])[1] < 1e-6) < 0.9 for x in others
    ):
        return {}
    # Two reductions, or two arms, give velocities that agree but for an offset and their errors.
    errors = cell_parsing.parse_numbers(table.cells[columns["rv_err"]], None)[0]
    for rows in others:
        match = find_nearest(t[rows], t[first])[0]
        variance = np.nanmedian(errors[rows] ** 2 + errors[first][match] ** 2)
        scatters = np.nanstd(values[rows]), np.nanstd(values[first])
        differs = np.nanvar(values[rows] - values[first][match]) > 9 * variance
        if (differs and len(others) > 1) or max(scatters) > 3 * min(scatters):
            return {kind: f"indicator_{kind}" for kind in kinds[1:]}
    return {}


def _find_labelled_series(table: Table, source: Source, column: int) -> dict[str, str]:
    """Return the indicator of each label in `column` that marks rows which are not velocities."""
    is_text = any(map(cell_parsing.is_word, cell_parsing.get_first_filled(table.cells[column], 3)))
    if not is_text:
        is_free = table.headerless and column > 2 and source.options["instrument"] is None
        if not is_free or not all(
            map(str.isdecimal, cell_parsing.get_first_filled(table.cells[column], 5))
        ):
            return {}
        return _find_numbered_series(
            table, choose_columns(table, SCHEMA, source.options, ReadLog()), column
        )
    labels = cell_parsing.to_labels(table.cells[column])
    if not (indicators := _find_stacked_labels(labels)):
        return {}
    time = choose_columns(table, SCHEMA, source.options, ReadLog())["time"]
    t, is_velocity = (
        cell_parsing.parse_numbers(table.cells[time], None)[0],
        ~np.isin(labels, list(indicators)),
    )
    # A remark such as "bad FWHM" marks a velocity, whose time no other row has.
    lag = find_nearest(t[~is_velocity], t[is_velocity])[1]
    names_rv = any(SCHEMA.get_role(label) == "rv" for label in set(labels[is_velocity]))
    return indicators if names_rv or np.mean(lag < _SAME_TIME) >= 0.5 else {}


def _unstack_series(source: Source, table: Table, log: ReadLog) -> tuple[Table, list[Series]]:
    """The rows of velocities, and the series whose rows a label marks as an indicator's."""
    # Words name a series, so they take precedence over integer codes.
    for column in sorted(table.cells, key=lambda n: cell_parsing.holds_numbers(table.cells[n])):
        if not (indicators := _find_labelled_series(table, source, column)):
            continue
        labels = cell_parsing.to_labels(table.cells[column])
        columns, series = choose_columns(table, SCHEMA, source.options, ReadLog()), []
        for label, name in indicators.items():
            rows = table.take(np.flatnonzero(labels == label))
            own = {name: columns["rv"], f"{name}_err": columns["rv_err"]}
            one = _make_series(rows, source, columns["time"], own, f"the rows labelled {label}")
            series.append(replace(one, stacked_in=source))
        if labels[0].isdecimal():
            log.warn(
                table.source,
                f"{table.title(column)} numbers several series at the same times. The first was "
                f"taken as velocities, and the others as {format_list(indicators.values())}, which "
                f"indicators= can name. If they are instruments, pass instrument={column}.",
            )
        is_velocity = ~np.isin(labels, list(indicators))
        velocities, (label, *others) = (
            table.take(np.flatnonzero(is_velocity)),
            set(labels[is_velocity]),
        )
        if not others and SCHEMA.get_role(label) == "rv" and source.options["instrument"] is None:
            velocities.cells[column] = ""  # RV is no instrument's name
        return velocities, series
    return table, []


def separate_indicators(
    sources: list[Source], tables: list[Table], log: ReadLog
) -> tuple[list[tuple[Source, Table]], list[Series]]:
    """The sources of velocities with their tables, and the series of indicators."""
    names = list(map(_get_file_indicator, sources, tables, strict=True))
    if all(names):
        where = format_list(table.source for table in tables)
        if any(source.options["indicator"] for source in sources):
            raise make_input_error(where, "there are only indicators. Give the velocities too.")
        log.warn(
            where,
            f"by its name this is the indicator {format_list(names)}, but it was read as "
            "velocities. If it is an indicator, give the file of velocities with it.",
        )
        names = [None] * len(sources)
    velocities = []
    series = []
    for source, table, name in zip(sources, tables, names, strict=True):
        if name:
            series.append(_read_file_series(source, table, name, log))
            continue
        if source.options["indicator"] is None:
            table, stacked = _unstack_series(source, table, log)
            series += stacked
        velocities.append((source, table))
    return velocities, series


def _attach_series(series: Series, part: SourceRows) -> int:
    """Fills in the rows of `part` that are at the series' times, and counts them."""
    t = series.t
    if series.time_zero is not None and part.time_axis.zero_point is not None:
        t = t + (series.time_zero - part.time_axis.zero_point)
    own = part.rows["time"].to_numpy()
    match, lag = find_nearest(own, t)
    # Of exposures in quick succession, only the nearest has this value.
    matched = (lag < _SAME_TIME) & (lag <= find_nearest(t, own)[1][match])
    if not matched.any():
        return 0
    for name, values in series.columns.items():
        before = part.others.get(name, pd.Series(np.nan, part.others.index))
        if before[matched].notna().any():
            raise make_input_error(
                series.source, f"{part.source} has {name} already. Give it only once."
            )
        part.others[name] = before.mask(matched, values.to_numpy()[match])
    return int(matched.sum())


def attach_indicators(all_series: list[Series], parts: list[SourceRows], log: ReadLog) -> None:
    for series in all_series:
        stacked = series.stacked_in is not None
        own = [part for part in parts if not stacked or part.request is series.stacked_in]
        if not own:
            continue
        matched = sum(_attach_series(series, part) for part in own)
        rows = sum(len(part.rows) for part in own)
        names = format_list(series.columns)
        if not matched:
            raise make_input_error(
                series.source,
                f"was taken for the indicator {series.columns.columns[0]}, but none of its times, "
                f"such as {series.t[0]}, is a velocity's. If they count from another date, give "
                "each file its time_zero. If it holds velocities, give it the option "
                "indicator=False, and rv= if their column has an unusual name.",
            )
        log.info(
            f"Not velocities: {names}, from {series.source} ({series.origin}), matched by time "
            f"to {matched} of {rows} rows."
        )
        if 2 * matched < min(rows, len(series.t)):
            log.warn(
                series.source,
                f"only {matched} of the {len(series.t)} times of {names} are a velocity's. Check "
                "that both are of the same spectra, and on the same time scale.",
            )
