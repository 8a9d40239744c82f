"""What the analysis derives from the velocities: their scales, and nightly bins."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.observations.rv.reader import read_rv


def as_data(data: Any) -> RVData:
    return data if isinstance(data, RVData) else read_rv(data)


def compute_instrument_means(data: RVData) -> np.ndarray:
    return np.bincount(data.instrument_index, data.rv) / np.bincount(data.instrument_index)


def compute_instrument_medians(values: np.ndarray, data: RVData) -> np.ndarray:
    return np.array([np.median(values[data.instrument == name]) for name in data.instruments])


def get_night_indices(data: RVData) -> np.ndarray:
    """Each row's night, counted from 0 with no gaps."""
    return np.unique(data.night, return_inverse=True)[1]


def subtract_instrument_means(data: RVData) -> np.ndarray:
    return data.rv - compute_instrument_means(data)[data.instrument_index]


def _compute_squared_deviations(data: RVData) -> np.ndarray:
    return subtract_instrument_means(data) ** 2 + data.rv_err**2


def compute_scatter(data: RVData) -> float:
    """The RMS about each instrument's own mean, with the errors added in quadrature."""
    return float(np.sqrt(_compute_squared_deviations(data).mean()))


def compute_instrument_scatters(data: RVData) -> np.ndarray:
    """At least `scatter`, since a few rows say little about an instrument."""
    variances = np.bincount(data.instrument_index, _compute_squared_deviations(data)) / np.bincount(
        data.instrument_index
    )
    return np.maximum(np.sqrt(variances), compute_scatter(data))


def get_independent_errors(data: RVData) -> np.ndarray:
    """The error bars without the calibration error, which a night's rows share."""
    if data.cal_err is None:
        return data.rv_err
    if (too_large := np.flatnonzero(data.cal_err >= data.rv_err)).size:
        row = too_large[0]
        raise ValueError(
            f"The calibration error must be part of the error bar, but is no smaller in "
            f"{too_large.size} rows (at t = {data.t[row]}: {data.cal_err[row]:g} against "
            f"{data.rv_err[row]:g} m/s). Add it to the errors in quadrature, or leave it unused "
            "with cal_err=False."
        )
    return np.sqrt(data.rv_err**2 - data.cal_err**2)


def bin_by_night(data: RVData) -> RVData:
    """One weighted mean for each night of each instrument, and of each jitter group in it."""
    groups, group = np.unique(data.jitter_group, return_inverse=True)
    labels = data.night * len(groups) + group
    _, first, night = np.unique(labels, return_index=True, return_inverse=True)
    weights = get_independent_errors(data) ** -2
    total = np.bincount(night, weights)

    def compute_nightly_mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(night, weights * values) / total

    cal_err = None if data.cal_err is None else compute_nightly_mean(data.cal_err)
    binned = replace(
        data,
        t=compute_nightly_mean(data.t),
        rv=compute_nightly_mean(data.rv),
        rv_err=np.sqrt(1 / total + (0 if cal_err is None else cal_err**2)),
        instrument=data.instrument[first],
        instrument_index=data.instrument_index[first],
        night=data.night[first],
        cal_err=cal_err,
        description=f"{data.description}\nBinned into {len(first)} nights.",
        column_table=pd.DataFrame(index=range(len(first))),
        source_locations=None,
        jitter_labels=None if data.jitter_labels is None else data.jitter_labels[first],
    )
    binned.set_reading(data.reading)
    return binned
