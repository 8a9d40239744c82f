"""Checks on all the rows together."""

import numpy as np
import pandas as pd

from pymc_spleaf.io.table import ReadLog, format_list

_OUTLIER_SIGMAS = 5
_FEWEST_FOR_OUTLIERS = 8
_SIGMA_PER_MAD = 1.4826


def report_repeats(where: str, rows: pd.DataFrame, log: ReadLog) -> None:
    repeats = rows["place"][rows.duplicated(["time", "rv", "rv_err"])]
    if len(repeats):
        log.warn(
            where,
            f"rows that repeat an earlier time, velocity and error, kept in the data: "
            f"{len(repeats)} ({format_list(repeats)}).",
        )


def _are_outliers(rv: np.ndarray, rv_err: np.ndarray, night: np.ndarray) -> np.ndarray:
    """Far from the instrument's median and from the neighbours in time, as an orbit is not."""
    # One value a night, so that a long run on a single night does not set the scale.
    nightly = pd.Series(rv).groupby(night).median().to_numpy()
    sample = nightly if len(nightly) >= _FEWEST_FOR_OUTLIERS else rv
    centre = np.median(sample)
    scatter = _SIGMA_PER_MAD * np.median(np.abs(sample - centre))
    limit = _OUTLIER_SIGMAS * np.hypot(scatter, np.median(rv_err))
    local = pd.Series(rv).rolling(7, center=True, min_periods=1).median().to_numpy()
    return (np.abs(rv - centre) > limit) & (np.abs(rv - local) > limit)


def report_outliers(where: str, rows: pd.DataFrame, log: ReadLog) -> None:
    t, *columns = (rows[name].to_numpy() for name in ("time", "rv", "rv_err", "night"))
    outlying = np.zeros(len(rows), bool)
    for group in rows.groupby("instrument").indices.values():
        if len(group) >= _FEWEST_FOR_OUTLIERS:
            in_time = group[np.argsort(t[group], kind="stable")]
            outlying[in_time] = _are_outliers(*(column[in_time] for column in columns))
    found = rows[outlying]
    if found.empty:
        log.info("Outliers: none.")
        return
    places = format_list(
        f"{row.place} (t = {row.time}, {row.rv:.1f} m/s)" for row in found.itertuples()
    )
    log.warn(
        where,
        f"{len(found)} possible outlier{'s' * (len(found) > 1)}, kept in the data: {places}.",
    )
