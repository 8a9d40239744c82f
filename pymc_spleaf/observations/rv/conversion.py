"""Checks one source's velocities, and converts them to m/s."""

import pandas as pd

from pymc_spleaf.io.cells import is_missing
from pymc_spleaf.io.names import normalize_name
from pymc_spleaf.io.rows import SourceRows
from pymc_spleaf.io.table import ReadLog, Table, format_list
from pymc_spleaf.observations.rv.schema import CORRECTED_VELOCITIES, MAIN_ROLES, SCHEMA
from pymc_spleaf.observations.rv.units import convert_units
from pymc_spleaf.observations.rv.unused_columns import report_unused


def _check_errors(table: Table, columns: dict[str, int], rows: pd.DataFrame, log: ReadLog) -> None:
    invalid = rows.index[rows["rv_err"] <= 0]
    if len(invalid):
        raise table.error(
            f"the error in {table.title(columns['rv_err'])} is {rows['rv_err'][invalid[0]]:g}, but "
            f"must be positive ({len(invalid)} of {len(rows)} rows are not). Correct it, write nan "
            "to drop the row, or choose a column with rv_err=.",
            invalid[0],
        )
    if "cal_err" not in rows:
        return
    unknown = ~(rows["cal_err"] >= 0)
    if unknown.all():
        del rows["cal_err"]
        log.info("The calibration errors are all missing, and were not used.")
    elif unknown.any():
        rows.loc[unknown, "cal_err"] = 0.0
        lines = table.format_lines(rows.index[unknown].to_numpy())
        log.warn(table.source, f"missing or negative calibration error taken as 0 in {lines}.")


def _name_hires_indicators(others: pd.DataFrame, log: ReadLog) -> None:
    """The HIRES files of Butler et al. 2017 go on with S, Hα, photons and exposure time."""
    if list(others.select_dtypes("number")) != [f"column_{n}" for n in range(3, 7)]:
        return
    s_value = others["column_3"].where(others["column_3"] > 0)  # -1 is missing
    h_alpha = others["column_4"].where(others["column_4"] > 0)
    counts = others[["column_5", "column_6"]].dropna()
    are_counts = (counts % 1 == 0).all(axis=None) and (counts.median() > 1).all()
    # Its Hα is near 0.03 in Sun-like stars, and 0.06 in M dwarfs.
    h_alpha_fits = (others["column_4"] == -1).all() or 0.02 < h_alpha.mean() < 0.2
    if are_counts and h_alpha_fits and 0.05 < s_value.mean() < 100:
        others["S_value"] = s_value
        others["Halpha"] = h_alpha
        log.info("Columns 3 and 4 are S_value and Halpha, as in Butler et al.'s HIRES files.")


def convert_source(part: SourceRows, log: ReadLog, check_values: bool) -> None:
    table, columns, rows, options = part.table, part.columns, part.rows, part.request.options
    velocity = table.names[columns["rv"]]
    others = [name for name in table.names if SCHEMA.get_role(name) == "rv" and name != velocity]
    if (
        others
        and options["rv"] is None
        and (removed := CORRECTED_VELOCITIES.get(normalize_name(velocity)))
    ):
        log.info(
            f"{velocity} was taken over {format_list(others)}, since it has {removed} removed."
        )
    if "instrument" in columns and (unnamed := rows.index[rows["instrument"] == ""]).size:
        raise table.error(
            f"no instrument in {table.title(columns['instrument'])}. Fill it in, or pass "
            "instrument=False to read all rows as one instrument.",
            unnamed[0],
        )
    other_columns = part.others  # before `rows` gains the night, whose column stays among them
    nights = pd.Series(part.get_labels("night"), rows.index)
    rows["night"] = nights.mask(nights.isin(list(filter(is_missing, nights.unique()))), "")
    if check_values:
        _check_errors(table, columns, rows, log)
    convert_units(table, columns, rows, options["unit"], log, check_values)
    if check_values:
        may_hide_groups = options["instrument"] is None and options["star"] is not False
        report_unused(table, [*columns.values(), *part.star_columns], rows, may_hide_groups, log)
    if table.headerless and [columns[role] for role in MAIN_ROLES] == [0, 1, 2]:
        _name_hires_indicators(other_columns, log)
