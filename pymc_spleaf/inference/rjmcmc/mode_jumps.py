"""Adaptation of the mode-jump proposals of csrc/detect/switches.h, for uncertain signals."""

import numpy as np

from pymc_spleaf._native.records import get_constant, get_record_dtype
from pymc_spleaf.inference.rjmcmc.layout import Layout
from pymc_spleaf.inference.rjmcmc.signals import Peak, find_signals

MODE_JUMP = get_record_dtype("orbit_switch")
# entries are selected uniformly, so each jump is repeated in proportion to its weight
TABLE_SIZE = 100
MIN_DRAWS = 20  # in each of the two modes
# Below this sum of p (1 - p) over all jumps, they are not worth their cost.
MIN_TOTAL_VARIANCE = 0.03
BOUNDS_QUANTILES = 0.03, 0.97
KNOT_QUANTILES = np.array([0.02, 0.1, 0.27, 0.5, 0.73, 0.9, 0.98])
MIN_RANK_SHIFT = 0.2  # a smaller shift is mostly Monte Carlo error in the quantiles
EMPTY_BOUNDS = 0.0, 0.0, 0.0, 0.0


def _compute_mode_bounds(peak: Peak) -> tuple[float, ...]:
    frequencies = np.quantile(peak.orbits["frequency"], BOUNDS_QUANTILES)
    widths = np.quantile(peak.orbits["log_width"], BOUNDS_QUANTILES)
    return (*frequencies, *widths)


def _make_mode_jump(
    mode_bounds: list[tuple[float, ...]], first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Build one jump. `first` and `second` are the log parameters in each mode, a row per draw."""
    knots = np.array(
        [np.quantile(log_parameters, KNOT_QUANTILES, axis=0) for log_parameters in (first, second)]
    )
    ranks = np.array([np.mean(second < knot, axis=0) for knot in knots[0]])
    shifts = np.abs(ranks - KNOT_QUANTILES[:, None]).max(axis=0)
    shifts[np.ptp(knots, axis=1).min(axis=0) == 0] = 0  # fixed, or not yet moved
    indices = np.argsort(-shifts)[: get_constant("MOST_CARRIED")]
    indices = indices[shifts[indices] > MIN_RANK_SHIFT]

    jump = np.zeros((), MODE_JUMP)
    jump["boxes"] = mode_bounds
    jump["carried_count"] = len(indices)
    transformed = jump["carried"][: len(indices)]
    transformed["index"] = indices
    # Repeated draws give equal quantiles, but the knots must increase strictly.
    transformed["knots"] = knots.transpose(2, 0, 1)[indices] + 1e-6 * KNOT_QUANTILES
    return jump


def learn_mode_jumps(layout: Layout, records: np.ndarray) -> np.ndarray:
    """Return a jump for each peak of uncertain presence, and for each alias of a main peak."""
    pairs = []  # mode bounds, with the masks of the draws in the two modes
    for signal in find_signals(layout, records):
        best, *aliases = signal.peaks
        pairs += [
            ([_compute_mode_bounds(peak), EMPTY_BOUNDS], peak.present, ~signal.present)
            for peak in signal.peaks
        ]
        pairs += [
            ([_compute_mode_bounds(best), _compute_mode_bounds(peak)], best.present, peak.present)
            for peak in aliases
        ]

    log_parameters = records["parameters"]
    jumps = []
    weights = []
    for mode_bounds, first, second in pairs:
        has_area = all(
            bounds == EMPTY_BOUNDS or (bounds[0] < bounds[1] and bounds[2] < bounds[3])
            for bounds in mode_bounds
        )
        if has_area and min(first.sum(), second.sum()) >= MIN_DRAWS:
            jumps.append(
                _make_mode_jump(mode_bounds, log_parameters[first], log_parameters[second])
            )
            weights.append(first.mean() * second.mean())
    if np.sum(weights) < MIN_TOTAL_VARIANCE:
        return np.zeros(0, MODE_JUMP)
    entries = np.round(TABLE_SIZE * np.array(weights) / np.sum(weights)).astype(int)
    return np.repeat(np.array(jumps, MODE_JUMP), entries)
