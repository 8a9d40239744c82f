"""Each row's exposure: from a column, from the header, or from the spacing of the rows."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.io.names import get_unit_from_name, normalize_name
from pymc_spleaf.io.table import Table
from pymc_spleaf.io.times import find_nearest

DAY = 86_400
MAX_CADENCE = 0.035  # days; rows that are further apart may be bins or snapshots
MAX_EXPOSURE = 0.5  # days
MIN_RUN_LENGTH = 6  # equal gaps in succession, which missing rows seldom imitate
TOLERANCE = 0.1  # between gaps that count as equal
_DAYS_PER_UNIT = {"ms": 1e-3 / DAY, "s": 1 / DAY, "sec": 1 / DAY, "min": 60 / DAY, "h": 1 / 24}
_DAYS_PER_UNIT |= dict.fromkeys(("d", "day", "days"), 1.0)
_EXPOSURE_KEYWORDS = ("TEXPTIME", "EXPOSURE_TIME", "EXPTIME")  # in seconds


def measure_cadences(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cadence at each of sorted, distinct times, and whether it lies in an even run.

    A time in no run takes the cadence of the nearest run, or the median gap if it is too close to
    its neighbour for that.
    """
    gaps = np.diff(times)
    if not gaps.size:
        return np.full(len(times), np.inf), np.zeros(len(times), bool)
    is_start = (
        np.abs(np.diff(np.log(gaps, dtype=np.float32), prepend=np.float32("inf"))) > TOLERANCE
    )
    starts = np.flatnonzero(is_start)
    lengths = np.diff(starts, append=len(gaps))
    means = np.add.reduceat(gaps, starts) / lengths
    is_even = lengths >= min(MIN_RUN_LENGTH, len(gaps))
    # Runs of one cadence share their mean, so that rounded times give few distinct values.
    levels, index = np.unique(means[is_even], return_inverse=True)
    cluster = np.cumsum(np.diff(np.log(levels), prepend=0) > TOLERANCE / 10)[index]
    totals, counts = (np.bincount(cluster, x[is_even]) for x in (means * lengths, lengths))
    by_run = np.full(len(starts), np.nan)
    by_run[is_even] = totals[cluster] / counts[cluster]
    by_gap = np.pad(np.repeat(by_run, lengths), 1, constant_values=np.nan)
    cadence = np.fmin(by_gap[1:], by_gap[:-1])
    in_run = ~np.isnan(cadence)
    if in_run.any() and not in_run.all():
        nearest = cadence[in_run][find_nearest(times[~in_run], times[in_run])[0]]
        shorter_gap = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[~in_run]
        cadence[~in_run] = np.where(shorter_gap > (1 - TOLERANCE) * nearest, nearest, np.nan)
    median_gap = np.median(gaps)
    return np.where(np.abs(cadence / median_gap - 1) > TOLERANCE / 2, cadence, median_gap), in_run


def _infer_bin_size_unit(table: Table, column: int, ratio: float) -> float:
    """Return the days per unit of a bin size, given the `ratio` of row spacing to value."""
    for unit in ("s", "min", "h", "d"):
        if 1 / 1.5 < ratio / _DAYS_PER_UNIT[unit] < 4:  # empty bins increase the spacing
            return _DAYS_PER_UNIT[unit]
    raise table.error(
        f"{table.title(column)} has no unit, and does not match the row spacing in s, min, h or d. "
        "Give exposure= in days."
    )


def _infer_exposure_unit(table: Table, column: int, value: float, spacing: float) -> float:
    """Return the days per unit of an exposure column whose median `value` may be in days."""
    if value > 1.5 * spacing:
        is_high_cadence = spacing < 10 / DAY
        return 1 / DAY if value > MAX_CADENCE or is_high_cadence else 1.0
    if value > MAX_CADENCE and spacing > 1.5 * value:
        raise table.error(
            f"{table.title(column)} has no unit, and {value:g} may be in seconds or in days. Add "
            "[s] or [d] to its name, or give exposure= in days."
        )
    return 1.0


def convert_exposure_column(
    table: Table, column: int, values: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Return the values in days. An unstated unit is inferred from the sorted times `t`."""
    unit = table.units.get(column) or get_unit_from_name(table.names[column]) or ""
    if unit.lower() in _DAYS_PER_UNIT:
        return values * _DAYS_PER_UNIT[unit.lower()]
    gaps = np.diff(t)
    gaps[gaps == 0] = np.inf
    spacing = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    is_valid = (values > 0) & np.isfinite(spacing)
    if is_valid.any() and normalize_name(table.names[column]) == "timebinsize":
        ratio = np.median(spacing[is_valid] / values[is_valid])
        return values * _infer_bin_size_unit(table, column, float(ratio))
    if not is_valid.any() or (values > MAX_EXPOSURE).any():
        return values / DAY
    medians = (float(np.median(x[is_valid])) for x in (values, spacing))
    return values * _infer_exposure_unit(table, column, *medians)


def _compute_running_median(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rolling(9, center=True, min_periods=1).median().to_numpy()


def infer_subsampled_exposures(
    table: Table, t: np.ndarray, cadence_numbers: np.ndarray
) -> np.ndarray | None:
    """Return the exposures in days if the rows are a subsample of a mission's cadences, else None.

    In a subsample, each time step is proportional to the step of the cadence number. In a binned
    curve it is not, wherever a bin lacks a cadence.
    """
    gaps, steps = np.diff(t), np.diff(cadence_numbers)
    if (cadence_numbers % 1 != 0).any() or np.median(steps) < 2:
        return None
    cadence = _compute_running_median(gaps / np.maximum(steps, 1))
    is_adjacent = gaps < 3 * _compute_running_median(gaps)
    if (np.abs(gaps - steps * cadence) > cadence / 4)[is_adjacent].any():
        return None
    cadence = np.round(DAY * np.append(cadence, cadence[-1]), 1) / DAY
    stated = table.keywords.get("TIMEDEL")
    if isinstance(stated, int | float) and stated > 0:
        if (np.abs(gaps / stated - 1) < TOLERANCE).mean() > 0.5:
            return None  # the cadence numbers count shorter frames than the rows
        return np.where(np.abs(cadence / stated - 1) < TOLERANCE, stated, cadence)
    if "sapflux" in map(normalize_name, table.names):
        return cadence  # an export of all columns, which would include time_bin_size
    spacing, exposure = np.median(gaps), np.median(cadence)
    raise table.error(
        f"the cadence number increases by {np.median(steps):.0f} per row, so the rows are binned "
        f"or subsampled. Give exposure={spacing:.5g} if binned, or exposure={exposure:.5g} if "
        "subsampled."
    )


def parse_exposure(table: Table, exposure: Any) -> float:
    if hasattr(exposure, "to_value"):
        exposure = exposure.to_value("d")
    if not isinstance(exposure, Real) or not 0 <= float(exposure) <= MAX_EXPOSURE:
        raise table.error(
            f"the exposure must be in days, from 0 to {MAX_EXPOSURE}, not {exposure}."
        )
    return float(exposure)


def infer_exposures(
    table: Table, t: np.ndarray, grid: np.ndarray, from_column: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the exposures in days at the times `t`, and the fraction of them that were stated.

    `grid` holds the sorted, distinct times, with those of any flagged rows. `from_column` is NaN
    where no column states an exposure.
    """
    index = np.searchsorted(grid, t)
    cadence, in_run = (values[index] for values in measure_cadences(grid))
    longest = np.where(in_run, (1 + TOLERANCE) * cadence, np.inf)
    exposure = np.where(from_column <= 1.5 * longest, from_column, np.nan)
    if isinstance(stated := table.keywords.get("TIMEDEL"), int | float):
        # This is a cadence, which a stitched curve takes from only one of its sectors.
        agrees = np.abs(cadence - stated) < TOLERANCE * stated
        exposure[np.isnan(exposure) & (agrees | ~in_run.any())] = stated
    for stated in map(table.keywords.get, _EXPOSURE_KEYWORDS):
        if isinstance(stated, int | float) and 0 < stated / DAY < MAX_EXPOSURE:
            exposure[np.isnan(exposure) & (stated / DAY <= longest)] = stated / DAY
    is_missing = np.isnan(exposure)
    is_ambiguous = is_missing & in_run & (cadence > MAX_CADENCE) & (cadence < MAX_EXPOSURE)
    if is_ambiguous.sum() > min(len(t) / 10, 100):
        spacing = np.median(cadence[is_ambiguous])
        raise table.error(
            f"rows are {1440 * spacing:.0f} minutes apart, and may be means or short exposures. "
            f"Give exposure={spacing:.5g} for means, or each exposure's length in days."
        )
    exposure[is_missing] = np.where(cadence <= MAX_CADENCE, cadence, 0.0)[is_missing]
    if not 0 <= exposure.min() <= exposure.max() <= MAX_EXPOSURE:
        raise table.error(f"the exposure must be in days, from 0 to {MAX_EXPOSURE}.")
    return exposure, float(np.mean(~is_missing))
