"""Finds spectra that are in the data twice, as two reductions or from two papers."""

from itertools import combinations

import numpy as np
import pandas as pd

from pymc_spleaf.io.table import ReadLog, format_list
from pymc_spleaf.io.times import find_nearest

# How far apart two copies of a time may be, in days, and on how many nights that must be so to
# rule out chance. Rounding and UTC against TDB give up to 86 s; JD against BJD gives 8.3 minutes.
_LAGS_AND_NIGHTS = ((1e-3, 2), (6e-3, 5))
# No spectrograph takes two spectra within these four seconds.
_SAME_EXPOSURE = 5e-5
_CONSEQUENCE = "Counting spectra twice makes every error too small, by up to √2."


def _find_duplicates(t: np.ndarray, night: np.ndarray, other: np.ndarray) -> int:
    """How many of the times `t` are also in the sorted times `other`; 0 if chance explains it."""
    match, lag = find_nearest(t, other)
    # In a dense run, any time is near one of the run's. A copy is much nearer than the next.
    gaps = np.diff(other, prepend=-np.inf, append=np.inf)
    spacing = np.minimum(gaps[:-1], gaps[1:])[match]
    on_shared_nights = np.sum(lag < 0.3)
    for longest, fewest_nights in _LAGS_AND_NIGHTS:
        same = (lag <= longest) & (lag <= spacing / 8)
        if len(set(night[same])) >= fewest_nights and 2 * same.sum() >= on_shared_nights:
            return int(same.sum())
    return 0


def _report_within(where: str, name: str, rows: pd.DataFrame, log: ReadLog) -> None:
    """`rows` are of one instrument and one source, in order of time."""
    again = rows[rows["time"].diff() < _SAME_EXPOSURE]
    # Times with few decimals are equal for different exposures too.
    precise = (rows["time"].round(3) != rows["time"]).any()
    if precise and again["night"].nunique() >= 3 and len(again) >= len(rows) / 20:
        log.warn(
            where,
            f"the same spectra seem to be there twice: {len(again)} rows of {name} have the time "
            f"of another, but not its velocity ({format_list(again['place'], 3)}). {_CONSEQUENCE} "
            "Leave one copy out with exclude=.",
        )


def report_duplicate_spectra(where: str, rows: pd.DataFrame, log: ReadLog) -> None:
    # Exact repeats have a warning of their own.
    rows = rows[~rows.duplicated(["time", "rv", "rv_err"])].sort_values("time", kind="stable")
    several_sources = rows.groupby("instrument")["source"].nunique() > 1
    sets = {}
    for (instrument, source), own in rows.groupby(["instrument", "source"]):
        name = f"{instrument} in {source}" if several_sources[instrument] else str(instrument)
        _report_within(where, name, own, log)
        sets[name] = (own["time"].to_numpy(), own["night"].to_numpy())
    pairs = []
    for pair in combinations(sets, 2):
        fewer, more = sorted(pair, key=lambda name: len(sets[name][0]))
        if count := _find_duplicates(*sets[fewer], sets[more][0]):
            pairs.append(f"{count} times of {fewer} are also those of {more}")
    if pairs:
        log.warn(
            where,
            f"the same spectra seem to be there twice: {format_list(pairs)}. {_CONSEQUENCE} If "
            "they are two reductions, leave one out, as with exclude='instrument = NAME'. If one "
            "is an activity indicator, give its file the indicator's name, such as BIS. "
            "Spectrographs that observe together need no change.",
        )
