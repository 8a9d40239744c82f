"""Clustering of the sampled frequencies into peaks, and of peaks and their aliases into signals."""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.inference.rjmcmc.layout import Layout
from pymc_spleaf.ops._kepler import Kepler

MIN_PEAK_PROBABILITY = 0.004  # its probability
MAX_PEAKS = 80
# Vetting and limits account for a signal above this probability, even if it is not detected.
LIKELY_PROBABILITY = 0.5
# Two peaks are aliases if their curves at the observation times exceed this correlation, and their
# joint probability is below this fraction of its value under independence.
MIN_ALIAS_CORRELATION = 0.5
MAX_COOCCURRENCE_RATIO = 0.35
# Subsample sizes for a peak's curve. With smaller ones, the pooling depends on the seed.
MAX_CURVE_DRAWS = 200
MAX_CURVE_OBSERVATIONS = 1000
# A peak ends at a local minimum of its histogram below this fraction of the modes on both sides.
MAX_ANTIMODE_RATIO = 0.2
BIN_COUNT = 16
MIN_MODE_DRAWS = 20  # in a bin beyond the minimum; fewer may be Monte Carlo noise


@dataclass(frozen=True, eq=False)
class Peak:
    """A narrow frequency interval in which many draws have a planet."""

    orbits: np.ndarray  # each draw of a planet in it
    present: np.ndarray  # (runs, draws)
    limits: tuple[float, float]  # of frequency
    is_cycle_count_alias: bool = False  # whether it ends at an antimode, next to another mode

    @cached_property
    def probability(self) -> float:
        return float(self.present.mean())

    @property
    def frequency(self) -> float:
        return float(np.median(self.orbits["frequency"]))

    @property
    def amplitudes(self) -> np.ndarray:
        """K in each draw."""
        return np.hypot(self.orbits["a"], self.orbits["b"])


@dataclass(frozen=True, eq=False)
class Signal:
    """One velocity signal: a main peak and its aliases."""

    peaks: list[Peak]  # in descending order of probability
    is_long: bool = False  # whether it pools all periods that exceed the baseline

    @cached_property
    def present(self) -> np.ndarray:
        return np.any([peak.present for peak in self.peaks], axis=0)

    @cached_property
    def probability(self) -> float:
        return float(self.present.mean())

    def contains_frequency(self, frequency: np.ndarray) -> np.ndarray:
        ranges = [peak.limits for peak in self.peaks]
        return np.any([(low <= frequency) & (frequency <= high) for low, high in ranges], axis=0)


def get_free_frequencies(layout: Layout, records: np.ndarray) -> np.ndarray:
    """Return the frequency in each slot after the known planets, or NaN if it is empty."""
    known = len(layout.known)
    is_occupied = np.arange(known, layout.slot_count) < records["count"][..., None]
    return np.where(is_occupied, records["planets"]["frequency"][..., known:], np.nan)


def compute_peak_half_width(frequency: np.ndarray | float, span: float) -> np.ndarray:
    return np.minimum(1 / span, 0.25 * frequency)


def compute_velocity(orbit: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the velocity at `t`. Orbits of shape (k, 1) give shape (k, len(t))."""
    cycles = orbit["frequency"] * t + orbit["phase"]
    cycles = cycles - np.floor(cycles)  # quicker than %
    _, sine, cosine = Kepler().run(TWO_PI * cycles, np.broadcast_to(orbit["ecc"], cycles.shape))
    rotated = (cosine + orbit["ecc"] + 1j * sine) * np.exp(1j * orbit["omega"])
    return orbit["a"] * rotated.real + orbit["b"] * rotated.imag


def _count_bins_to_antimode(counts: np.ndarray) -> int:
    """Return the number of bins before the first deep minimum. `counts` starts at the mode."""
    for index in range(1, len(counts) - 1):
        beyond = counts[index + 1 :].max()
        is_minimum = counts[index + 1] > counts[index]
        if is_minimum and beyond >= MIN_MODE_DRAWS and counts[index] < MAX_ANTIMODE_RATIO * beyond:
            return index
    return len(counts)


def _narrow_to_highest_mode(
    frequencies: np.ndarray, low: float, high: float
) -> tuple[float, float]:
    """Narrow [low, high] to its highest mode. Each cycle count across a long gap has a mode."""
    counts, edges = np.histogram(frequencies, BIN_COUNT, (low, high))
    top = int(counts.argmax())
    below = _count_bins_to_antimode(counts[top::-1])
    above = _count_bins_to_antimode(counts[top:])
    return edges[top + 1 - below], edges[top + above]


def find_peaks(layout: Layout, records: np.ndarray) -> list[Peak]:
    """Extract peaks greedily, taking the densest remaining frequency interval each time."""
    frequencies = get_free_frequencies(layout, records)
    indices = np.argwhere(np.isfinite(frequencies))  # each planet's run, draw and slot
    indices = indices[np.argsort(frequencies[*indices.T])]
    remaining = frequencies[*indices.T]
    peaks: list[Peak] = []
    orbits = records["planets"][..., len(layout.known) :]
    while len(remaining) and len(peaks) < MAX_PEAKS:
        radius = compute_peak_half_width(remaining, layout.span) / 2
        neighbour_counts = np.searchsorted(
            remaining, remaining + radius, "right"
        ) - np.searchsorted(remaining, remaining - radius)
        centre = np.median(
            remaining[
                np.abs(remaining - remaining[neighbour_counts.argmax()])
                <= radius[neighbour_counts.argmax()]
            ]
        )
        width = compute_peak_half_width(centre, layout.span)
        low, high = _narrow_to_highest_mode(remaining, centre - width, centre + width)
        inside = (low <= remaining) & (remaining <= high)
        if inside.sum() < MIN_PEAK_PROBABILITY * records.size:
            break
        present = np.zeros(records.shape, bool)
        present[*indices[inside, :2].T] = True
        is_cycle_count_alias = bool(high - low < 1.99 * width)
        peaks.append(Peak(orbits[*indices[inside].T], present, (low, high), is_cycle_count_alias))
        remaining = remaining[~inside]
        indices = indices[~inside]
    return sorted(peaks, key=lambda peak: -peak.probability)


def _compute_median_curve(peak: Peak, layout: Layout) -> np.ndarray:
    """Return the peak's median velocity curve, less the instrument means, as a unit vector."""
    rows = layout.rows[:: len(layout.rows) // MAX_CURVE_OBSERVATIONS + 1]
    orbits = peak.orbits[:: len(peak.orbits) // MAX_CURVE_DRAWS + 1]
    curves = compute_velocity(orbits[:, None], rows["t"])
    for instrument in np.unique(rows["instrument"]):
        is_selected = rows["instrument"] == instrument
        curves[:, is_selected] -= curves[:, is_selected].mean(axis=1, keepdims=True)
    get_curve = np.median(curves, axis=0)
    return get_curve / (np.linalg.norm(get_curve) or 1)


def _pool_long_period_signals(signals: list[Signal], span: float) -> list[Signal]:
    """Merge the signals whose periods exceed `span`, which the data cannot resolve."""
    short = [signal for signal in signals if signal.peaks[0].frequency >= 1 / span]
    peaks = [peak for signal in signals if signal not in short for peak in signal.peaks]
    if not peaks:
        return short
    return [*short, Signal(sorted(peaks, key=lambda peak: -peak.probability), is_long=True)]


def _is_mutually_exclusive(signal: Signal, peak: Peak) -> bool:
    independent_probability = signal.probability * peak.probability
    joint_probability = np.count_nonzero(signal.present & peak.present) / peak.present.size
    return bool(joint_probability < MAX_COOCCURRENCE_RATIO * independent_probability)


def find_signals(layout: Layout, records: np.ndarray) -> list[Signal]:
    get_curve = cache(partial(_compute_median_curve, layout=layout))
    signals: list[Signal] = []
    for peak in find_peaks(layout, records):
        for index, signal in enumerate(signals):
            if (
                _is_mutually_exclusive(signal, peak)
                and get_curve(peak) @ get_curve(signal.peaks[0]) > MIN_ALIAS_CORRELATION
            ):
                signals[index] = Signal([*signal.peaks, peak])
                break
        else:
            signals.append(Signal([peak]))
    pooled = _pool_long_period_signals(signals, layout.span)
    return sorted(pooled, key=lambda signal: -signal.probability)


def compute_run_disagreement(signals: list[Signal]) -> tuple[float, Peak | None]:
    """Return the largest between-run difference in any probability, and the peak that has it."""
    parts = [(signal.present, signal.peaks[0]) for signal in signals]
    parts += [
        (peak.present, peak) for signal in signals if not signal.is_long for peak in signal.peaks
    ]
    differences = [(float(np.ptp(present.mean(axis=1))), peak) for present, peak in parts]
    return max(differences, key=lambda difference: difference[0], default=(0.0, None))
