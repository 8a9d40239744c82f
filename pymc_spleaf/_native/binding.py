"""The cffi binding: the only Python that handles pointers."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pymc_spleaf._native import _library
from pymc_spleaf._native._library import ffi, lib

LIBRARY_PATH = Path(_library.__file__)

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
AVAILABLE = INSTRUCTION_SETS[: lib.spleaf_best_isa() + 1]
SCALAR_OPERATIONS = {
    name.removeprefix("SCALAR_"): number
    for name, number in ffi.typeof("enum spleaf_scalar").relements.items()
}
ROWS, GATHER, SUM, CALL = lib.BLOCK_ROWS, lib.BLOCK_GATHER, lib.BLOCK_SUM, lib.BLOCK_CALL
PRODUCT = lib.BLOCK_PRODUCT
MAX_AXES = lib.MOST_AXES
KNOTS = lib.KNOTS

ERRORS: dict[int, tuple[type[Exception], str]] = {
    lib.SPLEAF_BAD_CALL: (RuntimeError, "Invalid call to pymc_spleaf's C library; this is a bug."),
    lib.SPLEAF_BAD_LENGTH: (
        ValueError,
        "Lengths differ, or are 0: the times, the data and every per-row array need one entry per "
        "row. After pm.set_data, all of them must have the new length.",
    ),
    lib.SPLEAF_BAD_WIDTH: (
        ValueError,
        "The row widths must satisfy 0 <= b[i] <= i and add up to the length of F or G.",
    ),
    lib.SPLEAF_BAD_TIME: (ValueError, "t holds a NaN or an infinity."),
    lib.SPLEAF_BAD_GROUP: (ValueError, "Calibration groups holds a NaN."),
    lib.SPLEAF_BAD_INDEX: (
        ValueError,
        "Leaf rows or cols has an index outside the data, or series contains an invalid index.",
    ),
    lib.SPLEAF_NOT_POSITIVE: (
        ValueError,
        "The covariance is not positive definite, or one of its parameters is out of range.",
    ),
    lib.SPLEAF_TOO_LARGE: (
        MemoryError,
        "The model is too large: the limits are a total rank of 256, 64 Calibration terms and "
        "4 GiB of workspace. Workspace grows with the distance, in time order, between the rows "
        "that a Leaf entry or many overlapping Calibration groups join.",
    ),
    lib.SPLEAF_NO_MEMORY: (MemoryError, "There is not enough free memory for the workspace."),
}


def _get_requested_isa() -> int:
    name = os.environ.get("PYMC_SPLEAF_ISA") or AVAILABLE[-1]
    if name.lower() not in AVAILABLE:
        raise ValueError(
            f"PYMC_SPLEAF_ISA is {name!r}; this processor supports {', '.join(AVAILABLE)}."
        )
    return AVAILABLE.index(name.lower())


isa = _get_requested_isa()


def get_routine_id(name: str) -> int:
    return int(getattr(lib, f"SPLEAF_{name.upper()}"))


def get_entry_address(name: str = "spleaf_call") -> int:
    """Return the address of the C function `name`, for compiled code to call directly."""
    return int(ffi.cast("uintptr_t", ffi.addressof(lib, name)))


def pack_function_records(programs: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """Pack each program's five arrays as a `spleaf_function`. The caller keeps them alive."""
    records = [(*((ffi.from_buffer(x), x.size) for x in arrays), isa) for arrays in programs]
    return np.frombuffer(ffi.buffer(ffi.new("spleaf_function[]", records)), np.uint8)


def raise_for_status(status: int) -> None:
    if status:
        error_type, message = ERRORS[status]
        raise error_type(message)


def call_routine(routine: str, arrays: Sequence[np.ndarray]) -> None:
    """Run a routine on its configuration, inputs and outputs. C checks their lengths."""
    for array in arrays:
        if not (array.flags.c_contiguous and array.flags.aligned and array.dtype.isnative):
            raise_for_status(lib.SPLEAF_BAD_CALL)
    buffers = [ffi.from_buffer(array) for array in arrays]
    sizes = [array.size for array in arrays]
    arguments = ffi.new("spleaf_array[]", list(zip(buffers, sizes, strict=True)))
    raise_for_status(lib.spleaf_call(isa, get_routine_id(routine), arguments, len(arrays)))
