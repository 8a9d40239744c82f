"""NumPy dtypes and constants derived from the C structs and enums, so each is declared once."""

from typing import Any

import numpy as np

from pymc_spleaf._native._library import ffi, lib


def _as_dtype(ctype: Any) -> np.dtype:
    if ctype.kind == "array":
        return np.dtype((_as_dtype(ctype.item), (ctype.length,)))
    if ctype.kind == "struct":
        return np.dtype([(name, _as_dtype(field.type)) for name, field in ctype.fields])
    return np.dtype(ctype.cname)


def get_record_dtype(name: str) -> np.dtype:
    """Return the dtype of the struct `name`, which has only doubles and so no padding."""
    return _as_dtype(ffi.typeof(name))


def get_constant(name: str) -> int:
    return int(getattr(lib, name))


def get_enum(name: str) -> dict[str, int]:
    return dict(ffi.typeof(f"enum {name}").relements)
