"""Time utilities on NumPy arrays. The reader imports them, so they must not import PyTensor."""

from typing import Any

import numpy as np


def check_resolution(values: Any, label: str, hint: str = "") -> None:
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "kind", None) != "f" or np.asarray(values).itemsize >= 8:
        return
    times = np.unique(np.asarray(values))
    if not times.size or not np.isfinite(times).all():
        return
    resolution = float(np.spacing(np.abs(times).max()))
    typical_step = float(np.median(np.diff(times))) if times.size > 1 else 1.0
    if resolution > 1e-3 * min(typical_step, 1.0):
        row = int(np.argmax(np.abs(np.asarray(values))))
        raise ValueError(
            f"{label} is {dtype}, which rounds row {row} ({np.asarray(values).flat[row]}) to steps "
            f"of {resolution:.2g}. Load the times as float64; a cast restores no digits.{hint}"
        )


def _compute_day_indices(t: np.ndarray) -> np.ndarray:
    phases = np.sort(t % 1)
    gaps = np.diff(phases, append=phases[0] + 1)
    largest_gap_index = np.argmax(gaps)
    return np.floor(t - (phases[largest_gap_index] + gaps[largest_gap_index] / 2))


def compute_night_indices(t: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Implement `nights`, given each observation's integer instrument code."""
    days = np.empty(len(t))
    for code in np.unique(codes):
        days[codes == code] = _compute_day_indices(t[codes == code])
    order = np.argsort(t, kind="stable")
    keys = np.column_stack([days, codes])[order]
    _, first, night = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    labels = np.empty(len(t), dtype=np.int64)
    labels[order] = np.argsort(np.argsort(first))[night.ravel()]
    return labels
