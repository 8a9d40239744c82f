"""Names of instruments, their division at a date, and their nights."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf._base.times import compute_night_indices
from pymc_spleaf.io.rows import SourceRows
from pymc_spleaf.io.table import ReadLog, format_list, make_input_error
from pymc_spleaf.io.time_axis import FULL_DATE, to_julian_date

# HARPS was off the sky for its new fibres from late May to early June 2015.
_HARPS_FIBRE_CHANGE = 2457170.0
_OFFSET_SIGMAS = 5
# A long text with a colon is a description, not a name.
_STATED_INSTRUMENT = re.compile(
    r"\s*+instrume(?:nt)?\s*+[=:]\s*+['\"]?([^'\",;\t]{1,24}|[^'\",;:\t]{1,300})\W*", re.IGNORECASE
)


def _get_stated_instrument(part: SourceRows) -> str | None:
    names = {m[1].strip() for m in map(_STATED_INSTRUMENT.fullmatch, part.table.comments) if m}
    if len(names) > 1 and part.request.options["instrument"] is None:
        raise part.table.error(
            f"the comments name several instruments ({', '.join(sorted(names))}). Give each a "
            "file of its own, or pass instrument=False to read them as one."
        )
    return names.pop() if len(names) == 1 else None


def _get_file_stems(parts: list[SourceRows]) -> list[str]:
    stems = [part.table.stem for part in parts]
    if len(set(stems)) < len(stems):
        stems = [f"{stem or 'instrument'}_{n}" for n, stem in enumerate(stems, start=1)]
    return [stem or "instrument" for stem in stems]


def name_instruments(parts: list[SourceRows], log: ReadLog) -> None:
    """Sources share an instrument only if given one name, since each may have its own offset."""
    stems = _get_file_stems(parts)
    with_several = {part.request.name for part in parts if part.rows["instrument"].nunique() > 1}
    # For each instrument, the names that the user gave its sources, or else their numbers.
    owners: dict[str, set[str | int]] = {}
    for number, (part, stem) in enumerate(zip(parts, stems, strict=True)):
        name = part.request.name
        column = part.rows["instrument"]
        labelled = column.iloc[0] != ""
        stated = None if labelled else _get_stated_instrument(part)
        if name:
            part.rows["instrument"] = (
                f"{name}_" + column if labelled and name in with_several else name
            )
        elif not labelled:
            part.rows["instrument"] = stated or stem
        for instrument in part.rows["instrument"].unique():
            owners.setdefault(instrument, set()).add(name or number)
    twice = [instrument for instrument, sources in owners.items() if len(sources) > 1]
    if not twice:
        return
    holders = [part.source for part in parts if part.rows["instrument"].isin(twice).any()]
    log.warn(
        format_list(holders),
        f"several files name the instrument {format_list(twice)}, and each was given its own "
        "offset and jitter. If they are one reduction, give them one name, as in "
        f"{{{twice[0]!r}: [old, new]}}, or {twice[0]}=FILE for each on the command line. If not, "
        "give each its own.",
    )
    for part, stem in zip(parts, stems, strict=True):
        column = part.rows["instrument"]
        suffix = part.request.name or stem
        part.rows["instrument"] = column.mask(column.isin(twice), column + f"_{suffix}")


def check_shared_offsets(rows: pd.DataFrame, log: ReadLog) -> None:
    """Files that were told to share an offset may plainly not, as absolute and relative ones."""
    for name, own in rows.groupby("instrument", sort=False):
        by_source = own.groupby("source", sort=False)["rv"]
        centres = by_source.median()
        scatter = np.hypot(
            (own["rv"] - by_source.transform("median")).std(), own["rv_err"].median()
        )
        if len(own) >= len(centres) + 4 and np.ptp(centres) > _OFFSET_SIGMAS * scatter:
            log.warn(
                format_list(centres.index),
                f"these share the offset of {name}, but their velocities are "
                f"{np.ptp(centres):.1f} m/s apart, with a scatter of {scatter:.1f} m/s. Unless a "
                "companion explains that, give each file a name of its own.",
            )


def _split_times(where: str, given: Any, zero: float | None) -> np.ndarray:
    dates = (
        list(map(to_julian_date, given))
        if isinstance(given, list | tuple)
        else to_julian_date(given)
    )
    try:
        times = np.unique(np.asarray(dates, dtype=np.float64))
    except TypeError, ValueError:
        times = np.array([np.nan])
    if not np.isfinite(times).all():
        raise make_input_error(
            where, f"cannot split at {given!r}. Give times as numbers, as in the data."
        )
    return np.unique(np.where(times > FULL_DATE, times - (zero or 0), times))


def split_instruments(
    where: str, rows: pd.DataFrame, split: Any, zero: float | None, log: ReadLog
) -> None:
    names = list(rows["instrument"].unique())
    asked = split if isinstance(split, Mapping) else dict.fromkeys(names, split)
    before, taken = rows["instrument"].copy(), set(names)
    for name, given in ((str(name), given) for name, given in asked.items()):
        if name not in names:
            raise make_input_error(
                where, f"split names no instrument {name!r}. Use {format_list(names, 20)}."
            )
        times = _split_times(where, given, zero)
        if not times.size:
            continue
        t = rows["time"][before == name]
        piece = np.searchsorted(times, t, side="right")
        for n, (start, end) in enumerate(pairwise([-np.inf, *times, np.inf])):
            if n not in piece:
                side = f"from {start} on" if n == len(times) else f"before {end}"
                side = f"between {start} and {end}" if 0 < n < len(times) else side
                one = ", or split one instrument with {name: time}" * (len(asked) > 1)
                raise make_input_error(
                    where,
                    f"the split leaves {name} no rows {side}. Its times run from {t.min()} to "
                    f"{t.max()}: split within them, on that scale{one}.",
                )
        pieces = [f"{name}_{n + 1}" for n in range(len(times) + 1)]
        while taken.intersection(pieces):
            pieces = [piece_name + "_split" for piece_name in pieces]
        taken.update(pieces)
        rows.loc[t.index, "instrument"] = np.array(pieces)[piece]
        log.info(f"Split {name} at {format_list(times)} into {format_list(pieces)}.")


def advise_on_instruments(where: str, rows: pd.DataFrame, log: ReadLog) -> None:
    names = rows["instrument"].unique()
    plain = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names}
    spellings = Counter(plain.values())
    if twins := [name for name in names if spellings[plain[name]] > 1]:
        log.warn(
            where, f"instruments {format_list(twins)} look like one name, but were kept apart."
        )
    for name, t in rows.groupby("instrument", sort=False)["time"]:
        if "harps" not in "".join(filter(str.isalnum, str(name).lower())).replace("harpsn", ""):
            continue
        for date in (_HARPS_FIBRE_CHANGE, _HARPS_FIBRE_CHANGE - 2400000):
            if t.min() < date < t.max():
                log.info(
                    f"{name} spans the HARPS fibre change of 2015, which moved the zero point: "
                    f"consider a split at {date:.0f}."
                )


def assign_nights(where: str, rows: pd.DataFrame, log: ReadLog) -> np.ndarray:
    """0, 1, ... in order of each night's first time, as `nights` gives them."""
    instrument = rows["instrument"]
    unlabelled = rows["night"] == ""
    by_clock = unlabelled.groupby(instrument).transform("any")
    if (partly := by_clock & ~unlabelled).any():
        names = format_list(instrument[partly].unique())
        log.info(f"Some rows of {names} have no night, so its nights come from the times.")
    codes = pd.factorize(instrument.to_numpy())[0]
    clock = pd.Series(compute_night_indices(rows["time"].to_numpy(float), codes)).astype(str)
    nightly = rows["time"].groupby([instrument, rows["night"].mask(by_clock, clock)])
    if (nightly.max() - nightly.min()).max() > 1.5:
        log.warn(
            where, "a night label covers more than a day. Pass night=False to go by the times."
        )
    order = np.argsort(rows["time"].to_numpy(), kind="stable")
    labels = np.empty(len(rows), np.int64)
    labels[order] = pd.factorize(nightly.ngroup().to_numpy()[order])[0]
    return labels
