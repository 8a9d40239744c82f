"""The usable rows of one table, by role."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_spleaf.io import cells
from pymc_spleaf.io.columns import choose_columns, describe_columns
from pymc_spleaf.io.limits import check_limit
from pymc_spleaf.io.names import normalize_name
from pymc_spleaf.io.request import Source
from pymc_spleaf.io.schema import Columns, Schema
from pymc_spleaf.io.stars import find_star_columns, select_star
from pymc_spleaf.io.table import ReadLog, Table
from pymc_spleaf.io.time_axis import TimeAxis, detect_time_axis
from pymc_spleaf.io.times import check_times

FEWER_INSTRUMENTS = "Check the column, choose another with instrument=, or pass instrument=False."


@dataclass
class SourceRows:
    """What one source contributes."""

    request: Source
    table: Table
    columns: Columns
    # Each numeric role that has a column, the instrument ("" if it has none), and the line number.
    # The index is each row's position in `table`.
    rows: pd.DataFrame
    time_axis: TimeAxis
    all_times: np.ndarray  # as written, with those of the dropped rows
    decimal_mark: str | None
    star_columns: list[int]

    @property
    def source(self) -> str:
        return self.table.source

    def get_labels(self, role: str) -> np.ndarray:
        """Return the role's cells as text, which is blank if the role has no column."""
        if role not in self.columns:
            return np.full(len(self.rows), "", dtype=object)
        return cells.to_labels(self.table.cells[self.columns[role]])[self.rows.index]

    def parse_column(self, column: int) -> pd.Series:
        return cells.parse_side_column(self.table.cells[column][self.rows.index], self.decimal_mark)

    @cached_property
    def others(self) -> pd.DataFrame:
        """The columns that `rows` does not hold, in their own units."""
        used, others = [self.columns.get(role) for role in self.rows], {}
        for column, name in enumerate(self.table.names):
            if column not in used and (name or cells.has_text(self.table.cells[column])):
                name = name or f"column_{column}"
                others[f"{name}_{column}" if name in others else name] = self.parse_column(column)
        return pd.DataFrame(others, index=self.rows.index)

    def format_lines(self, with_source: bool, mask: np.ndarray | slice = slice(None)) -> list[str]:
        prefix = f"{self.source} " * with_source + self.table.line_word
        return [f"{prefix} {line}" for line in self.rows["line"].to_numpy()[mask].tolist()]


def parse_roles(table: Table, columns: Columns, mark: str | None) -> dict[str, np.ndarray]:
    """Return the numbers in each of `columns`. Raise ValueError for text among numbers."""
    parsed = {role: cells.parse_numbers(table.cells[n], mark) for role, n in columns.items()}
    # A line with no number in the main columns is a remark, and is counted among the dropped rows.
    has_number = np.any([~np.isnan(values) for values, _ in list(parsed.values())[:3]], axis=0)
    for role, (_, unreadable) in parsed.items():
        invalid = np.flatnonzero(unreadable & (has_number | ~has_number.any()))
        if not invalid.size:
            continue
        (cell,) = cells.to_strings(table.cells[columns[role]].iloc[invalid[:1]])
        if cells.is_number(cell):
            problem = "has an unclear decimal mark. Use one mark, and no thousands separators"
        elif role == "time":
            problem = "is not a time in days. Give Julian dates, or choose a column with time="
        else:
            problem = f"is not a number. Correct it, write nan, or choose a column with {role}="
        raise table.error(f"{cell!r} in {table.title(columns[role])} {problem}.", invalid[0])
    return {role: values for role, (values, _) in parsed.items()}


def choose_columns_and_stars(
    table: Table, schema: Schema, options: dict, log: ReadLog
) -> tuple[Columns, dict[int, pd.Series]]:
    """Return the column of each role, and each row's star by the columns that name it."""
    if table.cells.empty:
        raise table.error("holds no rows. Give a table with time, value and error columns.")
    columns = choose_columns(table, schema, options, log)
    # A column called `source` may hold stars as well as instruments.
    names = {n: normalize_name(table.names[n]) for n in columns.values()}
    used = [n for n in names if names[n] != "source" or options.get("instrument") is not None]
    star = options.get("star")
    stars = {} if star is False else find_star_columns(table, columns["time"], used, star)
    return {r: n for r, n in columns.items() if n not in stars or stars[n].nunique() == 1}, stars


def _drop_unusable_rows(
    table: Table, schema: Schema, columns: Columns, rows: pd.DataFrame, options: dict, log: ReadLog
) -> pd.DataFrame:
    required = [schema.labels[role] for role in schema.required_roles]
    is_complete = rows[list(schema.required_roles)].notna().all(axis=1).to_numpy()
    if not is_complete.any():
        role = min(schema.required_roles, key=lambda role: rows[role].count())
        raise table.error(
            f"no row has all of {', '.join(required)}; {table.title(columns[role])} has "
            f"{rows[role].count()} values. Choose another column with {role}=."
        )
    is_flagged = schema.find_flagged_rows(table, columns, options)
    if is_flagged[is_complete].all():
        raise table.error("every row has a quality flag. flags=False keeps flagged rows.")
    if is_flagged.any():
        log.info(f"Dropped: {is_flagged.sum()} flagged rows.")
    if (missing := np.flatnonzero(~is_complete & ~is_flagged)).size:
        message = (
            f"dropped {missing.size} of {len(rows)} rows for a missing {', '.join(required[:-1])} "
            f"or {required[-1]} ({table.format_lines(missing)})."
        )
        log.warn(table.source, message, is_quiet=schema.expects_missing_rows)
    is_kept = is_complete & ~is_flagged
    return rows if is_kept.all() else rows[is_kept].copy()


def read_rows(
    table: Table,
    source: Source,
    schema: Schema,
    log: ReadLog,
    excluded_lines: Collection[int] = (),
    check_values: bool = True,
) -> SourceRows:
    """Return the rows that have the required roles, no flag, and none of `excluded_lines`."""
    options = source.options
    log.info(f"Source: {table.source}{' (read as Latin-1)' * table.guessed_encoding}")
    log.lines += table.remarks
    columns, stars = choose_columns_and_stars(table, schema, options, log)
    table = select_star(table, stars, options["star"], log)
    if options["instrument"] is None and "instrument" not in columns:
        column = schema.infer_instrument_column(table, [*columns.values(), *stars])
        columns |= {} if column is None else {"instrument": column}
    log.info(describe_columns(table, schema, columns, options))
    mark = cells.detect_decimal_mark(table, [columns[x] for x in schema.main_roles if x in columns])
    if len(excluded_lines):
        table = table.take(np.flatnonzero(~np.isin(table.line_numbers, list(excluded_lines))))

    numeric = {role: columns[role] for role in schema.numeric_roles if role in columns}
    rows = pd.DataFrame(parse_roles(table, numeric, mark), copy=False)
    has_instruments = "instrument" in columns
    labels = cells.to_labels(table.cells[columns["instrument"]]) if has_instruments else ""
    rows["instrument"] = labels
    codes, names = pd.factorize(rows["instrument"])
    check_limit(table.source, "instruments", sum(map(bool, names)), FEWER_INSTRUMENTS)
    for role in numeric:
        rows[role] = cells.mask_sentinels(rows[role].to_numpy(), codes)
    role = schema.value_role
    rows[role] = schema.mask_missing_values(table, columns[role], rows[role].to_numpy())
    rows["line"] = table.line_numbers
    all_times = rows["time"].to_numpy()
    rows = _drop_unusable_rows(table, schema, columns, rows, options, log)
    if table.guessed_encoding and (foreign := [name for name in names if not name.isascii()]):
        log.warn(
            table.source,
            f"not UTF-8, so read as Latin-1. If the name {foreign[0]!r} is wrong, pass encoding=.",
        )
    if check_values:
        may_be_years = schema.may_be_in_years and options["time_zero"] is None
        is_requested = options["time"] is not None
        check_times(table, columns["time"], rows["time"], is_requested, may_be_years, log)
    axis = detect_time_axis(table, columns["time"], rows["time"].to_numpy(), options, log)
    log.info(f"Times: {rows['time'].min()} to {rows['time'].max()}, in {axis.description}.")
    return SourceRows(source, table, columns, rows, axis, all_times, mark, list(stars))
