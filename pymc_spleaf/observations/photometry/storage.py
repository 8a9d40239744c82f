"""The light curves that a fit was given, as a group of the trace."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_spleaf.io.photometry_data import ROW_ARRAYS, Photometry
from pymc_spleaf.observations.rv.storage import (
    decode_time_axis,
    encode_time_axis,
    escape_surrogates,
)

NAMES = ("instruments", "segments")


def to_dataset(light: Photometry) -> xr.Dataset:
    arrays = {name: ("row", getattr(light, name)) for name in ROW_ARRAYS}
    coords = {name: np.array(getattr(light, name), dtype=object) for name in NAMES}
    attrs = {
        "description": escape_surrogates(light.description),
        "dilution": json.dumps(light.dilution),
    }
    dataset = xr.Dataset(arrays, coords, attrs | encode_time_axis(light.time_axis))
    if light.regressors:
        dataset["regressors"] = ("regressor", "row"), np.array(list(light.regressors.values()))
        dataset["regressor"] = np.array(list(light.regressors), dtype=object)
    return dataset


def from_dataset(rows: xr.Dataset) -> Photometry:
    values: dict[str, Any] = {name: rows[name].values for name in ROW_ARRAYS}
    values |= {name: tuple(map(str, rows[name].values)) for name in NAMES}
    return Photometry(
        **values,
        description=rows.attrs["description"],
        time_axis=decode_time_axis(rows.attrs),
        regressors={str(x["regressor"].item()): x.values for x in rows.get("regressors", ())},
        dilution=json.loads(rows.attrs.get("dilution", "{}")),
    )
