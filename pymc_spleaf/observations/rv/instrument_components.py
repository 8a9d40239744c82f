"""The components that every preset has: offsets, a trend, and the instruments' noise."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import TREND, InstrumentNoise, Offsets, Parameter, Trend
from pymc_spleaf.model.priors import Normal, Prior
from pymc_spleaf.observations.rv.statistics import (
    compute_instrument_medians,
    get_independent_errors,
)


class UpgradeHistory(NamedTuple):
    """A spectrograph's Julian dates."""

    begins: float  # it has no earlier data
    changes: tuple[float, ...]  # when its zero point moved, as with new fibres or a new detector


UPGRADE_HISTORIES = {
    r"harps(?!n(orth)?(?![a-z]))": UpgradeHistory(2452600, (2457170.0,)),
    r"hires|keck(?!.*(kpf|planet))": UpgradeHistory(2449000, (2453237.0,)),
    r"espresso": UpgradeHistory(2458000, (2458665.0,)),
    r"coralie": UpgradeHistory(2450800, (2454230.5, 2456970.5, 2460600.0)),
}
# What is commonly taken off a Julian date. Half a day, as in MJD, does not matter here.
ZERO_POINTS = 0, 2_400_000, 2_440_000, 2_450_000
LARGE_ERROR_RATIO = 2.5  # times the instrument's median
TREND_UNITS = ("m/s/d", "m/s/d²")


def make_offsets(data: RVData, centres: np.ndarray, sigmas: Sequence[float]) -> Offsets:
    parameters = [
        Parameter("offset", Normal(float(centre), sigma), member=name)
        for name, centre, sigma in zip(data.instruments, centres, sigmas, strict=True)
    ]
    return Offsets("offset", tuple(parameters))


def make_trend(power: int, prior: Prior, step: float) -> Trend:
    name = TREND[power - 1]
    return Trend(name, (Parameter(name, prior, TREND_UNITS[power - 1]),), power, step)


def _find_identifiable_instruments(data: RVData) -> tuple[np.ndarray, np.ndarray]:
    """The instruments that can have a jitter, and those that can have a calibration.

    A sigma that is degenerate with the offset or the jitter is omitted: the data cannot measure
    it, and it makes a funnel in which NUTS diverges.
    """
    rows = np.bincount(data.instrument_index)
    nights = np.bincount(data.instrument_index[np.unique(data.night, return_index=True)[1]])
    return np.flatnonzero(rows > 1), np.flatnonzero((nights > 1) & (rows > nights))


def has_single_observation_nights(data: RVData) -> bool:
    """Whether an instrument that can have a calibration has one row on most of its nights."""
    _, first, rows = np.unique(data.night, return_index=True, return_counts=True)
    night_instrument = data.instrument_index[first]
    _, calibrated = _find_identifiable_instruments(data)
    return any(np.median(rows[night_instrument == k]) == 1 for k in calibrated)


def make_instrument_noise(
    data: RVData, priors: Sequence[Prior], has_nights: bool, paired: bool
) -> InstrumentNoise:
    """`priors` holds one for each instrument, which serves its jitter and its calibration."""
    jittered, calibrated = _find_identifiable_instruments(data)
    parameters = [
        Parameter("jitter", priors[k], member=group)
        for k in jittered
        for group in np.unique(data.jitter_group[data.instrument_index == k]).tolist()
    ]
    paired = paired and data.jitter_labels is None
    variance = data.rv_err**2
    night_variance = None
    if has_nights:
        parameters += [
            Parameter("calibration", priors[k], member=data.instruments[k]) for k in calibrated
        ]
        if data.cal_err is not None:
            variance = get_independent_errors(data) ** 2
            night_variance = data.cal_err**2
    return InstrumentNoise(
        "instruments", tuple(parameters), variance, night_variance, has_nights, paired
    )


def _find_upgrade_history(instrument: str) -> UpgradeHistory | None:
    plain_name = re.sub(r"[-_ ](?=n)", "", instrument.lower())  # HARPS-N is another instrument
    return next(
        (x for pattern, x in UPGRADE_HISTORIES.items() if re.search(pattern, plain_name)), None
    )


def _infer_zero_point(data: RVData, name: str, history: UpgradeHistory) -> float | None:
    """What was taken off the Julian dates: as the file says, or else the least that can be."""
    t = data.t[data.instrument == name]
    for zero in (data.time_axis.zero_point, *ZERO_POINTS):
        if zero is not None and history.begins < t.min() + zero:
            return zero
    return None


def find_undated_upgrades(data: RVData) -> list[str]:
    """The instruments that have known changes, but whose times are on no known scale."""
    return [
        name
        for name in data.instruments
        if (history := _find_upgrade_history(name))
        and _infer_zero_point(data, name, history) is None
    ]


def get_upgrade_masks(data: RVData) -> dict[str, np.ndarray]:
    """The rows after each known change that an instrument's data span, by a description."""
    after = {}
    for name in data.instruments:
        history = _find_upgrade_history(name)
        if history is None or (zero := _infer_zero_point(data, name, history)) is None:
            continue
        is_selected = data.instrument == name
        for date in history.changes:
            time = date - zero
            if data.t[is_selected].min() < time < data.t[is_selected].max():
                after[f"{name} from {time:.0f}"] = is_selected & (data.t > time)
    return after


def get_segment_indices(data: RVData) -> np.ndarray:
    """A number for each row that tells instruments apart, and the two sides of a known change."""
    return data.instrument_index + len(data.instruments) * sum(get_upgrade_masks(data).values())


def get_large_error_mask(data: RVData) -> np.ndarray:
    """A mask of the rows whose error bars are far larger than their instrument's usual one."""
    median_error = compute_instrument_medians(data.rv_err, data)[data.instrument_index]
    return data.rv_err > LARGE_ERROR_RATIO * median_error
