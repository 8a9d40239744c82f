"""Finds the activity indicators among a file's columns, masks their outliers, and splits off their
slow parts."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.table import format_list
from pymc_spleaf.observations.rv.indicator_names import KINDS, find_error_column, get_indicator_kind
from pymc_spleaf.observations.rv.instrument_components import (
    get_large_error_mask,
    get_segment_indices,
)

MIN_NIGHT_COUNT = 8
OUTLIER_SIGMAS = 6
SLOW_DAYS = 100.0  # a few rotations, and a small part of a cycle
PLACEHOLDER = r"-?9{2,}(\.9*|\.0)?"


@dataclass(frozen=True, eq=False)
class Indicator:
    """One value for each row, in units of its instrument's scatter; NaN where masked."""

    name: str
    values: np.ndarray
    errors: np.ndarray  # over their median; 1 where none is given
    slow: np.ndarray  # also where masked
    faulty: np.ndarray  # rows whose value is an outlier

    @property
    def fast(self) -> np.ndarray:
        return np.nan_to_num(self.values - self.slow)


@dataclass(frozen=True, eq=False)
class Activity:
    """The indicators, and what they say of the rotation."""

    indicators: list[Indicator]
    rotation_table: np.ndarray | None = None  # as in the component `Rotation`
    # By name, where the rotation shows: an indicator's fast part without noise, and its rate.
    smoothed: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)


def _parse_values(column: pd.Series) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    distinct = np.unique(values[np.abs(values) >= 99])
    placeholders = [x for x in distinct.tolist() if re.fullmatch(PLACEHOLDER, str(x))]
    return np.where(np.isfinite(values) & ~np.isin(values, placeholders), values, np.nan)


def _get_errors(columns: pd.DataFrame, name: str) -> np.ndarray:
    given = find_error_column(name, columns)
    errors = np.ones(len(columns)) if given is None else _parse_values(columns[given])
    return np.where(errors > 0, errors, np.nan)


def compute_robust_sd(values: np.ndarray) -> float:
    """Estimate the standard deviation from the 10% and 90% quantiles."""
    return float(np.diff(np.quantile(values, [0.1, 0.9]))[0] / 2.563)


def _smooth_series(t: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A Gaussian-weighted mean, shrunk weakly to 0 so that it is defined in gaps."""
    step = SLOW_DAYS / 10
    cell = ((t - t.min()) / step).round().astype(int)
    window = np.exp(-0.5 * (np.arange(-50, 51) / 10) ** 2)
    sums = [np.convolve(np.bincount(cell, x), window)[50:-50] for x in (weights * values, weights)]
    return np.interp((t - t.min()) / step, np.arange(cell.max() + 1), sums[0] / (sums[1] + 1e-3))


class _Decomposition(NamedTuple):
    """An indicator on some of the rows."""

    values: np.ndarray  # about their centre; NaN where masked
    slow: np.ndarray
    faulty: np.ndarray


def _decompose_segment(
    t: np.ndarray, night: np.ndarray, raw: np.ndarray, trusted: np.ndarray
) -> _Decomposition | None:
    """One segment's indicator, or None if it has too few values that vary."""
    given = np.isfinite(raw)
    others = raw[given & (raw != 0)]
    if others.size and abs(np.median(others)) > 3 * compute_robust_sd(others):
        given &= raw != 0  # far from the rest, 0 stands for a missing value
    basis = given & trusted
    if len(np.unique(night[basis])) < 3 or compute_robust_sd(raw[basis]) == 0:
        return None
    values = raw - np.median(raw[basis])
    kept = given & (np.abs(values) <= OUTLIER_SIGMAS * compute_robust_sd(raw[basis]))
    _, code, rows = np.unique(night, return_inverse=True, return_counts=True)
    weights = np.where(trusted, 1, 0.1) / rows[code]
    slow = _smooth_series(t, np.where(kept, values, 0), weights * kept)
    return _Decomposition(np.where(kept, values, np.nan), slow, given & ~kept)


def _make_masked_decomposition(rows: int) -> _Decomposition:
    return _Decomposition(np.full(rows, np.nan), np.zeros(rows), np.zeros(rows, bool))


def _decompose_instrument(
    data: RVData,
    raw: np.ndarray,
    instrument_mask: np.ndarray,
    segment: np.ndarray,
    trusted: np.ndarray,
) -> _Decomposition | None:
    """A column on one instrument's rows, in units of its scatter; None if too few nights have it.

    Each segment has its own centre, and only the trusted rows set the outlier threshold.
    """
    merged = _make_masked_decomposition(len(data))
    for number in np.unique(segment[instrument_mask]):
        rows = segment == number
        if decomposition := _decompose_segment(
            data.t[rows], data.night[rows], raw[rows], trusted[rows]
        ):
            merged.values[rows], merged.slow[rows], merged.faulty[rows] = decomposition
    kept = np.isfinite(merged.values)
    if len(np.unique(data.night[kept])) < MIN_NIGHT_COUNT:
        return None
    scale = merged.values[kept].std()
    return _Decomposition(
        merged.values[instrument_mask] / scale,
        merged.slow[instrument_mask] / scale,
        merged.faulty[instrument_mask],
    )


def _merge_columns(names: list[str], data: RVData) -> Indicator | None:
    """One indicator, for which each instrument takes the first of these columns that it has."""
    merged = _make_masked_decomposition(len(data))
    errors = np.ones(len(data))
    numbers = {name: _parse_values(data.column_table[name]) for name in names}
    segment = get_segment_indices(data)
    trusted = ~get_large_error_mask(data)
    used = []
    for instrument in range(len(data.instruments)):
        instrument_mask = data.instrument_index == instrument
        for name, raw in numbers.items():
            if (
                decomposition := _decompose_instrument(data, raw, instrument_mask, segment, trusted)
            ) is None:
                continue
            (
                merged.values[instrument_mask],
                merged.slow[instrument_mask],
                merged.faulty[instrument_mask],
            ) = decomposition
            given = _get_errors(data.column_table, name)[instrument_mask]
            if np.isfinite(given).any():
                errors[instrument_mask] = np.nan_to_num(given / np.nanmedian(given), nan=1)
            used.append(str(name))
            break
    if not used:
        return None
    return Indicator(
        ", ".join(dict.fromkeys(used)), merged.values, errors, merged.slow, merged.faulty
    )


def find_indicators(data: RVData, requested: Any) -> list[Indicator]:
    """`requested` is `detect`'s argument `indicators`."""
    names = list(data.column_table)
    if requested is None or requested is False:
        return []
    if isinstance(requested, str) and requested == "auto":
        kinds = {name: get_indicator_kind(name, data.column_table) for name in names}
        groups = [[name for name in names if kinds[name] == kind] for kind in KINDS]
        candidates = (_merge_columns(group, data) for group in groups)
        return [indicator for indicator in candidates if indicator is not None]
    if not isinstance(requested, Iterable):
        raise TypeError(f'indicators must be "auto", None or column names, but is {requested!r}.')
    indicators = []
    for name in dict.fromkeys([requested] if isinstance(requested, str) else requested):
        if name not in names:
            hint = (
                f"The other columns are {format_list(names, 40)}" if names else "There is no other"
            )
            raise ValueError(f"indicators names {name!r}, which is not a column. {hint}.")
        if (indicator := _merge_columns([name], data)) is None:
            raise ValueError(
                f"The indicator {name!r} needs numbers that vary, on at least {MIN_NIGHT_COUNT} "
                "nights of one instrument."
            )
        indicators.append(indicator)
    return indicators
