"""How wide the default priors of K, the offsets and the trend are, given the data's scatter."""

from typing import NamedTuple

import numpy as np

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.observations.rv.statistics import compute_instrument_scatters, compute_scatter

# In units of the data's scatter.
K_MEAN = 5
OFFSET_SIGMA = 10
TREND_SIGMA = 10


class Widths(NamedTuple):
    K: dict[str, float]  # the mean, by planet
    offset: list[float]  # the sigma, by instrument
    trend: float
    curvature: float = 0


def compute_basic_widths(data: RVData, periods: dict[str, float]) -> Widths:
    """From the scatter alone. A trace that records no widths was sampled with these."""
    return Widths(
        dict.fromkeys(periods, K_MEAN * compute_scatter(data)),
        (OFFSET_SIGMA * compute_instrument_scatters(data)).tolist(),
        TREND_SIGMA * compute_scatter(data) / float(np.ptp(data.t)),
    )


def compute_default_widths(data: RVData, degree: int, periods: dict[str, float]) -> Widths:
    """Widened for what the offsets hide: the scatter holds only a signal's change within each."""
    basic = compute_basic_widths(data, periods)
    index = data.instrument_index
    span = float(np.ptp(data.t))
    t = data.t - data.t.mean()

    def compute_means(values: np.ndarray) -> np.ndarray:
        return np.bincount(index, values) / np.bincount(index)

    def compute_residual_rms(*signals: np.ndarray) -> float:
        """The RMS that is left of these signals about each instrument's own mean."""
        return max(float(np.sqrt(sum(np.var(x - compute_means(x)[index]) for x in signals))), 1e-4)

    K = {}
    for name, period in periods.items():
        angle = 2 * np.pi * t / period
        K[name] = basic.K[name] * max(1, 0.5 / compute_residual_rms(np.cos(angle), np.sin(angle)))
    # The factors give each shape an RMS of 1 on rows that are spread evenly over the span.
    slope = basic.trend * max(1, 1 / compute_residual_rms(np.sqrt(12) * t / span))
    curvature = 4 * basic.trend / span * max(1, 1 / compute_residual_rms(13 * (t / span) ** 2))

    absorbed_variance = np.zeros(len(data.instruments))
    for power, width in enumerate((slope, curvature)[:degree], start=1):
        absorbed_variance += (width * compute_means(t**power)) ** 2
    absorbed_variance += sum((K[name] - basic.K[name]) ** 2 for name in K)
    # All the offsets' priors together then pull on a signal no harder than its own prior does.
    offset = np.sqrt(np.square(basic.offset) + len(data.instruments) * absorbed_variance)
    return Widths(K, offset.tolist(), slope, curvature)
