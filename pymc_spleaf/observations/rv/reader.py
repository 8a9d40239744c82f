"""`read_rv`: from one or several sources to `RVData`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_spleaf.io.limits import check_limit
from pymc_spleaf.io.pipeline import Pipeline, load_tables
from pymc_spleaf.io.request import CoordinatesLike, SourceLike, list_sources, record_reading
from pymc_spleaf.io.rows import FEWER_INSTRUMENTS, SourceRows, choose_columns_and_stars
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.sources import load_table
from pymc_spleaf.io.table import ReadLog, Table, format_list
from pymc_spleaf.observations.rv.conversion import convert_source
from pymc_spleaf.observations.rv.duplicates import report_duplicate_spectra
from pymc_spleaf.observations.rv.indicator_names import describe_indicators
from pymc_spleaf.observations.rv.indicator_series import attach_indicators, separate_indicators
from pymc_spleaf.observations.rv.instruments import (
    advise_on_instruments,
    assign_nights,
    check_shared_offsets,
    name_instruments,
    split_instruments,
)
from pymc_spleaf.observations.rv.jitter_groups import label_jitter_groups
from pymc_spleaf.observations.rv.outliers import report_outliers, report_repeats
from pymc_spleaf.observations.rv.schema import SCHEMA

if TYPE_CHECKING:
    from astropy.units import UnitBase

type UnitLike = str | UnitBase


def _join_rows(parts: list[SourceRows], log: ReadLog) -> pd.DataFrame:
    frames = [
        part.rows.assign(place=part.format_lines(len(parts) > 1), source=part.source)
        for part in parts
    ]
    rows = pd.concat(frames, ignore_index=True)
    lacking = [part.source for part in parts if "cal_err" not in part.rows]
    if lacking and "cal_err" in rows:
        rows["cal_err"] = rows["cal_err"].fillna(0.0)
        log.info(f"Calibration errors taken as 0 for {format_list(lacking)}.")
    return rows


def _get_jitter_labels(rows: pd.DataFrame) -> np.ndarray | None:
    if "group" not in rows or (rows["group"] == "").all():
        return None
    names = rows["instrument"] + " (" + rows["group"] + ")"
    return np.array(names.mask(rows["group"] == "", rows["instrument"]).tolist(), dtype=str)


def split_stars(source: Any, *, encoding: str | None = None, **columns: Any) -> dict[str, Table]:
    """A catalogue's rows by star, each as a source that `read_rv` takes and that can be pickled.

    Empty if no column names stars. `columns` are `read_rv`'s `time=`, `rv=` and so on.
    """
    table = load_table(source, SCHEMA, encoding)
    _, stars = choose_columns_and_stars(table, SCHEMA, columns, ReadLog())
    if not stars:
        return {}
    names = next(iter(stars.values()))
    if names.nunique() == 1:
        return {names.dropna().iloc[0]: table}
    rows = names.groupby(names, sort=False).indices
    return {name: table.take(rows[name]) for name in names.dropna().unique()}


def read_rv(
    path: SourceLike,
    *,
    time: str | int | None = None,
    rv: str | int | None = None,
    rv_err: str | int | None = None,
    instrument: str | int | None = None,
    night: str | int | None = None,
    cal_err: str | int | None = None,
    unit: UnitLike | Sequence[UnitLike] | None = None,
    split: ArrayLike | Mapping[str, ArrayLike] | None = None,
    star: str | int | None = None,
    encoding: str | None = None,
    time_zero: float | str | None = None,
    time_standard: str | None = None,
    coordinates: CoordinatesLike | None = None,
    exclude: str | Sequence[str] | None = None,
    jitter_groups: Mapping[str, str | Sequence[str]] | None = None,
) -> RVData:
    """Read radial velocities, in m/s, with rows in file order and times as written.

    The result's `description` records each decision of the reader, and is logged at INFO level.
    Dropped rows, an inferred unit of km/s and outliers give a `DiagnosticWarning`.

    Parameters
    ----------
    path : path, DataFrame, astropy table, list or dict
        A source; a path may be a CDS directory. A list or a ``{name: source}`` dict gives several
        instruments, and ``{name: [old, new]}`` several files of one. Within either,
        ``{"file": source, "unit": "km/s"}`` gives a source options of its own: `name`,
        `indicator`, and the arguments below except `split`, `exclude` and `jitter_groups`.
    time, rv, rv_err, instrument, night, cal_err : str or int, optional
        A column's name, or its index from 0. By default columns are recognised by their usual
        names. False leaves an instrument, night or calibration column unused.
    unit : str, astropy unit or pair, optional
        "m/s", "km/s" or another velocity; or a pair, for the velocity and its error. By default
        the stated unit; with none stated, km/s if the median error is under 0.05.
    split : float, list or dict, optional
        A time, a list of times or ``{instrument: times}``, on the data's time axis. The parts of
        an instrument become ``name_1``, ``name_2``, ...
    star : str or int, optional
        The star to select from a catalogue, such as "HD 10700". False reads all rows as one star.
    encoding : str, optional
        Of a text file. By default UTF-8, UTF-16, UTF-32 or Latin-1, as the bytes show.
    time_zero : float or str, optional
        What was subtracted from the Julian dates, such as 2457000 or "mjd". By default what the
        source states. Sources whose zero points differ are joined as full Julian dates.
    time_standard : str, optional
        "BJD_TDB", "BJD_UTC", "HJD_UTC" or "JD_UTC". By default what the source states, or BJD_TDB.
    coordinates : pair of float, str or SkyCoord, optional
        The star's position, with which other standards are converted to BJD_TDB: (ra, dec) in
        degrees, or text such as "23:23:40 -01:11:21". By default the header's.
    exclude : str or list of str, optional
        Rules for the rows to exclude: "lines 12, 20-25", "snr < 30",
        "time from 2459000 to 2459010", "flag = bad and instrument = HARPS", "drift is missing",
        "transit period=3.52, t_conj=2459300.25, duration=0.12".
    jitter_groups : dict, optional
        ``{name: rule}``, for rows that get a separate jitter but keep their instrument's offset.

    Returns
    -------
    RVData
        The velocities, their errors, instruments and nights, and the other columns.

    Raises
    ------
    ValueError
        If the input is ambiguous or invalid. The message names the argument that resolves it.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"bjd": 2459000.5 + np.arange(5), "rv": [3, 1, 4, 1, 5], "rv_err": 2})
    >>> ps.read_rv(table, exclude="rv > 4").rv
    array([3., 1., 4., 1.])
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    sources, log = list_sources(path, options, SCHEMA), ReadLog()
    tables = load_tables(sources, SCHEMA)
    check_limit(format_list(x.source for x in tables), "cells", sum(x.cells.size for x in tables))
    velocities, series = separate_indicators(sources, tables, log)

    def combine(parts: list[SourceRows], log: ReadLog) -> None:
        row_count, names = sum(len(x.rows) for x in parts), {n for x in parts for n in x.others}
        check_limit(format_list(part.source for part in parts), "cells", row_count * len(names))
        name_instruments(parts, log)
        attach_indicators(series, parts, log)

    parts = Pipeline(SCHEMA, convert_source, combine).read(velocities, exclude, log)
    where, time_axis = format_list(part.source for part in parts), parts[0].time_axis
    if jitter_groups is not None:
        label_jitter_groups(where, parts, jitter_groups, log)
    rows = _join_rows(parts, log)
    columns = pd.concat([part.others for part in parts], ignore_index=True)
    describe_indicators(columns, log)
    if split is not None:
        split_instruments(where, rows, split, time_axis.zero_point, log)
    index, names = pd.factorize(rows["instrument"])
    check_limit(where, "instruments", len(names), FEWER_INSTRUMENTS)
    room = len(rows) * max(map(len, names))
    check_limit(where, "characters of instrument names", room, "Shorten the longest name.")
    rows["night"] = assign_nights(where, rows, log)
    counts = (f"{name} ({count})" for name, count in zip(names, np.bincount(index), strict=True))
    log.info(f"Instruments: {format_list(counts, 20)}. Nights: {rows['night'].nunique()}.")
    advise_on_instruments(where, rows, log)
    check_shared_offsets(rows, log)
    report_repeats(where, rows, log)
    report_duplicate_spectra(where, rows, log)
    report_outliers(where, rows, log)

    data = RVData(
        t=rows["time"].to_numpy(),
        rv=rows["rv"].to_numpy(),
        rv_err=rows["rv_err"].to_numpy(),
        instrument=np.array(list(names), dtype=str)[index],
        instruments=tuple(map(str, names)),
        instrument_index=index.astype(np.int64),
        night=rows["night"].to_numpy(),
        cal_err=rows["cal_err"].to_numpy() if "cal_err" in rows else None,
        description=log.publish(),
        column_table=columns,
        diagnostics=tuple(log.diagnostics),
        source_locations=rows["place"].to_numpy(),
        time_axis=time_axis,
        jitter_labels=_get_jitter_labels(rows),
    )
    data.set_reading(record_reading(path, options, sources, tables))
    return data
