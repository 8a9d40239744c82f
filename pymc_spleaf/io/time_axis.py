"""The zero point and the standard of a series' times, and one axis for several series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pymc_spleaf._base.diagnostic import (
    Code,
)
from pymc_spleaf.io import time_standards
from pymc_spleaf.io.cells import look_like_dates
from pymc_spleaf.io.names import KNOWN_OFFSETS, MJD_OFFSET, get_time_offset, normalize_name
from pymc_spleaf.io.table import ReadLog, Table, format_list
from pymc_spleaf.io.time_standards import BJD_TDB, JD_UTC, Coordinates

CENTURY = 36525.0
FULL_DATE = 2_400_000  # a larger time is a full Julian date
_MIN_DATE, _MAX_DATE = 2_407_715, 2_488_070  # the years 1880 and 2100
# A stated zero point is ignored if it puts the times before 1941: an rjd of 9000 lacks 2450000.
_MIN_DATE_BY_NAME = 2_430_000
# Days between series of unknown zero points. Those of BKJD and BTJD differ by 2,167.
_MAX_GAP = 2000
_HEADER_ZERO_POINTS = {"BJDREF": 0.0, "JDREF": 0.0, "MJDREF": MJD_OFFSET}
_ZERO_POINT_HINT = "time_zero=2400000 for JD - 2400000, or time_zero=2400000.5 for MJD"
_STANDARD_HINT = (
    "Give the star's position with coordinates=, or pass time_standard='BJD_TDB' if the times "
    "are barycentric already."
)


@dataclass(frozen=True)
class TimeAxis:
    """What a series' times mean. None is unknown, and an unknown standard is taken as BJD_TDB."""

    zero_point: float | None = None  # the number that makes full Julian dates of the times
    standard: str | None = None
    coordinates: Coordinates | None = None
    stated_offset: float | None = None  # as the source states it, even if that is implausible

    @property
    def description(self) -> str:
        standard = self.standard or f"{BJD_TDB} (assumed)"
        if self.zero_point is None:
            return f"{standard}, less an unstated zero point"
        return f"{standard} - {self.zero_point:.10g}" if self.zero_point else standard


class TimeSeries(NamedTuple):
    name: str
    t: np.ndarray
    axis: TimeAxis
    is_timing_sensitive: bool = False


def get_stated_offset(table: Table, column: int) -> float | None:
    """Journal tables give the zero point in the column's explanation, whatever its name."""
    explained = re.search(r"JD\s*(-\s*24\d{5}(\.\d+)?)", table.explanations.get(column, ""))
    texts = [explained[1] if explained else "", table.units.get(column, ""), table.names[column]]
    offsets = [*map(get_time_offset, texts)]
    for keyword, offset in _HEADER_ZERO_POINTS.items():
        parts = [table.keywords.get(keyword + suffix) for suffix in ("I", "F")]
        parts = parts if parts[0] else [table.keywords.get(keyword)]
        if isinstance(parts[0], int | float):
            offsets.append(offset + sum(x for x in parts if isinstance(x, int | float)))
    offsets.append(get_time_offset(str(table.keywords.get("DATE_TYPE", ""))))
    return next(filter(None, offsets), None)


def _get_zero_point(table: Table, offset: Any, median_time: float, is_given: bool) -> float | None:
    value = KNOWN_OFFSETS.get(offset.lower()) if isinstance(offset, str) else offset
    if is_given and (not isinstance(value, Real) or isinstance(value, bool)):
        raise table.error(
            f"time_zero={offset!r} is not a zero point. Give the number that was taken off the "
            f"Julian dates, such as 2457000, or one of {format_list(KNOWN_OFFSETS)}."
        )
    if median_time > FULL_DATE:
        return 0.0
    min_date = _MIN_DATE if is_given else _MIN_DATE_BY_NAME
    if value is not None and min_date < median_time + value < _MAX_DATE:
        return float(value)
    if is_given:
        raise table.error(
            f"time_zero={offset!r} does not make Julian dates of times near {median_time:.1f}. "
            "Give the number that was taken off them, such as 2457000."
        )
    return None


def detect_time_axis(
    table: Table, column: int, t: np.ndarray, options: dict[str, Any], log: ReadLog
) -> TimeAxis:
    """`options` holds the reader's `time_zero`, `time_standard` and `coordinates`."""
    median_time, offset = float(np.median(t)), get_stated_offset(table, column)
    zero_point = stated = _get_zero_point(table, offset, median_time, is_given=False)
    if (time_zero := options["time_zero"]) is not None:
        zero_point = _get_zero_point(table, time_zero, median_time, is_given=True)
        if stated not in (None, zero_point):
            message = f"{time_zero=} overrides the stated zero point, {stated:.10g}."
            log.warn(table.source, message, code=Code.TIME_STANDARD)
    standard = time_standards.detect_standard(table, column)
    coordinates = options["coordinates"] or time_standards.get_header_coordinates(table)
    if options["time_standard"] is not None:
        standard = time_standards.parse_standard(options["time_standard"])
    elif standard is None and normalize_name(table.names[column]).startswith(("jd", "mjd")):
        standard = JD_UTC if options["coordinates"] else None
    return TimeAxis(zero_point, standard, coordinates, offset)


def _check_zero_points(series: Sequence[TimeSeries]) -> None:
    """Every zero point must be known, or none, with dates that are compatible."""
    unknown = [one for one in series if one.axis.zero_point is None]
    ranges = sorted((one.t.min(), one.t.max()) for one in unknown)
    ends = accumulate((end for _, end in ranges), max)
    gaps = [start - end for (start, _), end in zip(ranges[1:], ends, strict=False)]
    if 0 < len(unknown) < len(series):
        problem = "only some of them state a zero point"
    elif len({one.axis.stated_offset for one in unknown} - {None}) > 1:
        problem = "their time columns count from different dates"
    elif max(gaps, default=0) > _MAX_GAP and not all(look_like_dates(one.t) for one in unknown):
        medians = format_list(f"{np.median(one.t):.1f}" for one in unknown)
        problem = f"their times, near {medians}, may be on different scales"
    else:
        return
    raise ValueError(
        f"{' and '.join(one.name for one in series[:6])}: {problem}. Say what was taken off the "
        f"Julian dates of {format_list(one.name for one in unknown)}, as an option of each "
        "file: "
        f"{_ZERO_POINT_HINT}, and time_zero=2457000 for BTJD. The command takes "
        "--time-zero FILE=ZERO."
    )


def _convert_standard(one: TimeSeries, coordinates: Coordinates | None, log: ReadLog) -> TimeSeries:
    """Return the series in BJD_TDB if that can be computed, and else as it is."""
    standard, zero_point = one.axis.standard or BJD_TDB, one.axis.zero_point
    if standard == BJD_TDB or not (coordinates or standard.startswith("BJD")):
        return one
    if zero_point is None:
        if coordinates is None:
            return one
        raise ValueError(
            f"{one.name}: to convert {standard}, give its zero point: {_ZERO_POINT_HINT}."
        )
    correction = time_standards.compute_correction(one.t + zero_point, standard, coordinates)
    low, high = 86_400 * correction.min(), 86_400 * correction.max()
    log.info(f"Converted {one.name} from {standard} to {BJD_TDB}: {low:+.0f} to {high:+.0f} s.")
    return one._replace(t=one.t + correction, axis=replace(one.axis, standard=BJD_TDB))


def _check_standards(series: Sequence[TimeSeries], log: ReadLog) -> None:
    """Raise where an unconverted standard could move a result, and warn elsewhere."""
    unconverted = [one for one in series if one.axis.standard not in (None, BJD_TDB)]
    sensitive = [one for one in series if one.is_timing_sensitive]
    standards = {one.axis.standard or BJD_TDB for one in sensitive}
    # A geocentric time drifts from the barycentric one by up to 9 s a day.
    is_drifting = any(standard.startswith("JD") for standard in standards) and (
        max(one.t.max() for one in sensitive) - min(one.t.min() for one in sensitive) > 1
    )
    for one in sorted(unconverted, key=lambda one: not one.is_timing_sensitive):
        error = "nine minutes" if str(one.axis.standard).startswith("JD") else "about a minute"
        problem = f"its times are {one.axis.standard}, which is up to {error} from {BJD_TDB}"
        if one.is_timing_sensitive and (len(standards) > 1 or is_drifting):
            raise ValueError(f"{one.name}: {problem}. {_STANDARD_HINT}")
        if one.is_timing_sensitive or len({x.axis.standard for x in series}) > 1:
            log.warn(
                one.name,
                f"{problem}, and were not converted. {_STANDARD_HINT}",
                code=Code.TIME_STANDARD,
            )


def align_times(
    series: Sequence[TimeSeries], log: ReadLog, zero_point: float | None = None
) -> list[TimeSeries]:
    """Return the series on one axis.

    The axis has `zero_point`. By default that is the series' own if they share one, and else 0.
    Standards are converted wherever any series has coordinates, or if they differ only in scale.
    """
    _check_zero_points(series)
    coordinates = next(filter(None, (one.axis.coordinates for one in series)), None)
    if coordinates or len({one.axis.standard for one in series}) > 1:
        series = [_convert_standard(one, coordinates, log) for one in series]
    if len(series) > 1:
        _check_standards(series, log)
    zero_points = [one.axis.zero_point or 0.0 for one in series]
    if zero_point is None:
        zero_point = series[0].axis.zero_point if len(set(zero_points)) == 1 else 0.0
    shifts = [own - (zero_point or 0.0) for own in zero_points]
    if shifted := [f"{x:.10g} to {one.name}" for one, x in zip(series, shifts, strict=True) if x]:
        log.info(f"Times are put on one axis by adding {format_list(shifted, 20)}.")
    return [
        one._replace(t=one.t + shift, axis=TimeAxis(zero_point, one.axis.standard, coordinates))
        for one, shift in zip(series, shifts, strict=True)
    ]


def to_julian_date(time: Any) -> Any:
    """Return an astropy Time as Julian dates on its own scale, and anything else as it is."""
    return getattr(time, "jd", time)


def to_axis_time(time: Any, t: np.ndarray, zero_point: float | None) -> float:
    """Return a number or an astropy Time, counted from the zero point of the times `t`.

    A full Julian date needs a known `zero_point`, and a shortened one must count from it already.
    """
    date, median_time = float(to_julian_date(time)), float(np.median(t))
    if not np.isfinite(date):
        raise ValueError(f"The date {date} is not finite.")
    if date > FULL_DATE and median_time <= FULL_DATE:
        if zero_point is None:
            raise ValueError(
                f"The date {date} is a full Julian date, but the data's times are near "
                f"{median_time:.1f}, and their source does not say what was taken off them. Read "
                f"them with a zero point, such as {_ZERO_POINT_HINT}, or give the date on their "
                "scale."
            )
        date -= zero_point
    if not t.min() - CENTURY < date < t.max() + CENTURY:
        raise ValueError(
            f"The date {to_julian_date(time)} is over a century from the data's times, which are "
            f"near {median_time:.1f}, so it counts from another zero point. Give it as a full "
            "Julian date: add 2457000 to BTJD, 2454833 to BKJD, or 2400000.5 to MJD."
        )
    return date
