"""The rows that were fitted, as a group of the trace."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.time_axis import TimeAxis

ROW_ARRAYS = ("t", "rv", "rv_err", "instrument_index", "night", "cal_err")
TIME_AXIS = ("time_zero", "time_standard", "coordinates")


def escape_surrogates(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


def encode_time_axis(axis: TimeAxis) -> dict[str, Any]:
    values = axis.zero_point, axis.standard, axis.coordinates
    return {name: x for name, x in zip(TIME_AXIS, values, strict=True) if x is not None}


def decode_time_axis(attrs: dict[str, Any]) -> TimeAxis:
    zero_point, standard, coordinates = map(attrs.get, TIME_AXIS)
    position = None if coordinates is None else (float(coordinates[0]), float(coordinates[1]))
    return TimeAxis(zero_point, standard, position)


def to_dataset(data: RVData) -> xr.Dataset:
    arrays: dict[str, Any] = {
        name: ("row", np.array(getattr(data, name)))
        for name in ROW_ARRAYS
        if getattr(data, name) is not None
    }
    coords = {"instrument": np.array(data.instruments, dtype=object)}
    columns = data.columns.select_dtypes("number")
    if columns.size:
        arrays["columns"] = (("row", "column"), columns.to_numpy(float, na_value=np.nan))
        coords["column"] = np.array([*map(str, columns)], dtype=object)
    if data.source_locations is not None:
        arrays["place"] = (
            "row",
            np.array([*map(escape_surrogates, data.source_locations)], dtype=object),
        )
    if data.jitter_labels is not None:
        arrays["jitter_group"] = ("row", data.jitter_labels.astype(object))
    attrs: dict[str, Any] = {"description": escape_surrogates(data.description)}
    attrs |= encode_time_axis(data.time_axis)
    return xr.Dataset(arrays, coords, attrs)


def from_dataset(rows: xr.Dataset) -> RVData:
    instruments = tuple(map(str, rows["instrument"].values))
    arrays: dict[str, Any] = {n: rows[n].values if n in rows else None for n in ROW_ARRAYS}
    columns = pd.DataFrame(index=range(rows.sizes["row"]))
    if "columns" in rows:
        columns = pd.DataFrame(rows["columns"].values, columns=[*map(str, rows["column"].values)])
    return RVData(
        **arrays,
        instrument=np.array(instruments)[arrays["instrument_index"]],
        instruments=instruments,
        description=rows.attrs["description"],
        column_table=columns,
        source_locations=rows["place"].values if "place" in rows else None,
        jitter_labels=rows["jitter_group"].values.astype(str) if "jitter_group" in rows else None,
        time_axis=decode_time_axis(rows.attrs),
    )
