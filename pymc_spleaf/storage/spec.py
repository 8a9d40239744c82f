"""A `ModelSpec` as a group of the trace: JSON, in which each array is replaced by its name."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_spleaf.model.components import CustomNoise
from pymc_spleaf.model.observations import Observations
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.storage.names import SPEC_FIELDS, SPEC_TYPES

STORED_NAMES = {stored_type.cls: name for name, stored_type in SPEC_TYPES.items()}


def _encode_value(value: Any, arrays: dict[str, xr.Variable]) -> Any:
    """Convert `value` to JSON types, and add its arrays to `arrays`."""
    if isinstance(value, np.ndarray):
        name = f"array_{len(arrays)}"
        arrays[name] = xr.Variable((f"{name}_column", f"{name}_row")[-value.ndim :], value)
        return {"array": name}
    if isinstance(value, tuple):
        return [_encode_value(entry, arrays) for entry in value]
    if isinstance(value, dict):
        return {"entries": {key: _encode_value(entry, arrays) for key, entry in value.items()}}
    if name := STORED_NAMES.get(type(value), ""):
        stored_fields = SPEC_TYPES[name].encode(value)
        return {"kind": name} | {key: _encode_value(x, arrays) for key, x in stored_fields.items()}
    return value


def to_dataset(spec: ModelSpec) -> xr.Dataset:
    arrays: dict[str, xr.Variable] = {}
    values = {key: _encode_value(getattr(spec, name), arrays) for key, name in SPEC_FIELDS.items()}
    return xr.Dataset(arrays, attrs={"values": json.dumps(values)})


def from_dataset(
    stored: xr.Dataset, observations: tuple[Observations, ...], custom_noise: Any
) -> ModelSpec:
    def decode_value(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode_value, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return stored[value["array"]].values
        if "entries" in value:
            return {key: decode_value(entry) for key, entry in value["entries"].items()}
        kind = SPEC_TYPES[value["kind"]]
        stored_fields = {
            name: decode_value(entry) for name, entry in value.items() if name != "kind"
        }
        # Code is not stored.
        return (
            kind.decode(stored_fields, source=custom_noise)
            if kind.cls is CustomNoise
            else kind.decode(stored_fields)
        )

    values = json.loads(stored.attrs["values"])
    return ModelSpec(
        observations, **{name: decode_value(values[key]) for key, name in SPEC_FIELDS.items()}
    )
