"""Which mission a light curve is from, and which of its rows are flagged as bad."""

import re
from collections import Counter
from collections.abc import Hashable

import numpy as np

from pymc_spleaf.io.cells import parse_numbers, to_labels
from pymc_spleaf.io.names import KNOWN_OFFSETS, normalize_name
from pymc_spleaf.io.rows import SourceRows
from pymc_spleaf.io.schema import Columns
from pymc_spleaf.io.table import Table
from pymc_spleaf.io.time_axis import get_stated_offset
from pymc_spleaf.io.vocabulary import GOOD_WORDS

# The bits of each mission's archive manual that lightkurve's default also drops. Other bits mark
# usable rows. The pipelines' own are among those, such as EVEREST's outliers, which are transits.
BAD_BITS = {
    # Attitude tweak, safe mode, coarse point, Earth point, desaturation, manual exclusion,
    # detector anomaly, no data, thruster firing.
    "kepler": sum(2**bit for bit in (0, 1, 2, 3, 5, 8, 14, 16, 20)),
    # The same four, argabrightening, desaturation, manual exclusion, impulsive outlier, bad
    # calibration.
    "tess": sum(2**bit for bit in (0, 1, 2, 3, 4, 5, 7, 9, 14)),
}
_ELEANOR_BITS = 2**17 + 2**18  # its own marks of bad pointing
_QLP_BITS = 2**29 + 2**30  # its own marks of bad data
_EARLY_QLP_BITS = 2**12  # the low-precision flag, which is 2**30 from sector 56
_PIPELINE_COLUMNS = frozenset({"cadenceno", "sapflux", "pdcsapflux", "kspsapflux"})
_MAX_CONTINUOUS_GAP = 0.1  # days; shorter than daylight at a ground-based site
_CHEOPS_GOOD_VALUES = {"status": [0], "event": [0, 100]}  # 100 is a corrected cosmic ray
_MISSION_NAME = re.compile(
    r"(tess|kepler|k2|cheops)([\W_]*(spoc|qlp|eleanor|everest|sff|[a-z]?\d{1,4}(s|min)?)){0,3}"
)
_MISSION_BY_OFFSET: dict[object, str] = {
    KNOWN_OFFSETS["btjd"]: "tess",
    KNOWN_OFFSETS["bkjd"]: "kepler",
}


def get_mission(table: Table, instrument: str | None) -> str:
    """Return "tess", "kepler" (with K2) or "cheops", by the header or the name; else ""."""
    for name in (table.keywords.get("MISSION"), table.keywords.get("TELESCOP"), instrument):
        if match := _MISSION_NAME.fullmatch(str(name).strip().lower()):
            return match[1].replace("k2", "kepler")
    return ""


def _get_mission_by_zero_point(table: Table, columns: Columns, options: dict) -> str:
    offset = options["time_zero"] or get_stated_offset(table, columns["time"])
    offset = KNOWN_OFFSETS.get(str(offset).lower(), offset)
    return _MISSION_BY_OFFSET.get(offset, "") if isinstance(offset, Hashable) else ""


def _get_mission_by_columns(names: list[str]) -> str:
    """Return the mission of a table that has the columns of its pipeline; else ""."""
    if not {"cadenceno", "sapflux"} <= set(names):
        return ""
    return "kepler" if "sapquality" in names else "tess" if "quality" in names else ""


def infer_mission(part: SourceRows, instrument: str, t: np.ndarray) -> str:
    """Return the mission of the rows at the sorted times `t`, also by columns and zero point.

    Ground-based light curves use BTJD too, so the zero point alone is not sufficient.
    """
    if mission := get_mission(part.table, instrument):
        return mission
    names = [normalize_name(name) for name in part.table.names]
    mission = _get_mission_by_zero_point(part.table, part.columns, part.request.options)
    if not _PIPELINE_COLUMNS.isdisjoint(names):
        return mission or _get_mission_by_columns(names)
    is_named = part.request.name or part.columns.keys() & {"instrument", "band"}
    if not mission or is_named or part.table.keywords.get("TELESCOP"):
        return ""
    starts = np.flatnonzero(np.diff(t, prepend=-np.inf) > _MAX_CONTINUOUS_GAP)
    durations = t[np.append(starts[1:], len(t)) - 1] - t[starts]
    return mission if durations.max() > 1 else ""


def _get_qlp_bits(table: Table, options: dict, names: list[str]) -> int:
    labels = [*map(table.keywords.get, ("ORIGIN", "AUTHOR")), options["name"], table.stem]
    if "kspsapflux" in names:  # the layout of sectors 1 to 55
        return _QLP_BITS | _EARLY_QLP_BITS
    return _QLP_BITS * ("detflux" in names or any("qlp" in str(x).lower() for x in labels))


def _get_bad_bits(table: Table, columns: Columns, options: dict, names: list[str]) -> int | None:
    """Return the mask of a mission's quality column, or None for any other column of flags."""
    flags = names[columns["flags"]]
    mission = (
        get_mission(table, options["name"] or table.stem)
        or "kepler" * (flags == "sapquality")
        or _get_mission_by_zero_point(table, columns, options)
        or _get_mission_by_columns(names)
    )
    if mission not in BAD_BITS or "quality" not in flags:
        return None
    if mission != "tess":
        return BAD_BITS[mission]
    eleanor_bits = _ELEANOR_BITS * ("corrflux" in names)
    return BAD_BITS[mission] | eleanor_bits | _get_qlp_bits(table, options, names)


def _has_averaged_flags(table: Table, flags: np.ndarray, names: list[str]) -> bool:
    """Return whether the table may be binned, in which case its flags are means and not bits."""
    if "timebinsize" in names or (flags % 1 != 0).any():
        return True
    # lightkurve's to_fits omits time_bin_size.
    if "to_fits" not in str(table.keywords.get("CREATOR")) or "cadenceno" not in names:
        return False
    steps = np.diff(parse_numbers(table.cells[names.index("cadenceno")], None)[0])
    steps = steps[steps > 0]  # empty bins have no cadence number
    return bool(steps.size and np.median(steps) > 1)


def _find_generic_flags(table: Table, column: int, is_requested: bool) -> np.ndarray:
    labels = to_labels(table.cells[column])
    good = re.compile(rf"0*(\.0*)?|false|nan|{GOOD_WORDS.pattern}")
    is_flagged = ~np.isin(labels, [x for x in set(labels) if good.fullmatch(x.lower())])
    if is_flagged.mean() > 0.5 and not is_requested:
        name, mode = table.names[column], Counter(labels[is_flagged]).most_common(1)[0][0]
        raise table.error(
            f"{table.title(column)} would drop {is_flagged.sum()} of {len(labels)} rows, so its "
            f"value {mode} may mark good rows. If so, pass flags=False with "
            f"exclude='{name} != {mode}'. To drop those rows, pass flags={table.argument(column)}."
        )
    return is_flagged


def find_flagged_rows(table: Table, columns: Columns, options: dict) -> np.ndarray:
    is_flagged = np.zeros(len(table.cells), bool)
    names = [normalize_name(name) for name in table.names]
    if options["flags"] is False:
        return is_flagged
    if "flags" in columns:
        is_requested = options["flags"] is not None
        if (bad_bits := _get_bad_bits(table, columns, options, names)) is not None:
            flags = np.nan_to_num(parse_numbers(table.cells[columns["flags"]], None)[0])
            if not is_requested and _has_averaged_flags(table, flags, names):
                return is_flagged
            return flags.astype(np.int64) & bad_bits != 0
        # lightkurve's quality column holds the bits of a mission, which is unknown here.
        is_lightkurve = "QUALITY_BITMASK" in table.keywords or {"flux", "cadenceno"} <= set(names)
        if is_lightkurve and not is_requested:
            return is_flagged
        return _find_generic_flags(table, columns["flags"], is_requested)
    if get_mission(table, options["name"]) == "cheops":
        for name in _CHEOPS_GOOD_VALUES.keys() & names:
            values = parse_numbers(table.cells[names.index(name)], None)[0]
            is_flagged |= ~np.isin(values, _CHEOPS_GOOD_VALUES[name])
    return is_flagged
