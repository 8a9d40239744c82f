"""Detection of a long-period companion, whose period exceeds the time baseline.

An incomplete orbit fits many periods, and also a quadratic trend. The posterior is spread over all
of these, so none has a high probability even if the acceleration is certain. The test is therefore
on their sum, the long-term velocity curve.
"""

from dataclasses import dataclass

import numpy as np

from pymc_spleaf.inference.rjmcmc.run import Run
from pymc_spleaf.inference.rjmcmc.signals import Signal, compute_velocity, get_free_frequencies
from pymc_spleaf.model.components import Trend

MIN_SIGNAL_TO_NOISE = 2  # the curve's half-range over the noise of one observation
CONFIDENCE = 0.95
MAX_CYCLE_K = 20  # m/s; a magnetic cycle seldom has a larger amplitude
# The numbers of draws and of observation times at which the curve is evaluated.
DRAW_COUNT = 400
TIME_COUNT = 200
MIN_ORBIT_DRAWS = 20  # draws with a long-period orbit that a limit on the period requires


@dataclass(frozen=True)
class Companion:
    """A companion whose period exceeds the baseline. Its limits hold with 95% probability.

    Attributes
    ----------
    probability
        Of a long-term velocity change that exceeds the stellar and instrumental noise.
    min_period, min_K
        Lower limits, in days and m/s. `min_K` is half the change that the data show, so it holds
        for any orbit.
    name
        The name of its planet in `fit`. It is empty if the user's `trend` or `max_planets` leaves
        the companion to be modelled by the trend.
    """

    probability: float
    min_period: float
    min_K: float
    name: str

    def __str__(self) -> str:
        return self.format_message(with_limits=True)

    def format_message(self, with_limits: bool) -> str:
        limits = (
            f": its period is over {self.min_period:.0f} d, and its K over {self.min_K:.1f} m/s"
        )
        text = (
            f"There is a companion whose orbit is longer than the data (probability "
            f"{self.probability:.2f}){limits if with_limits else ''}."
        )
        if self.min_K < MAX_CYCLE_K:
            text += " A magnetic cycle can cause so small a change too."
        return text


def _get_long_period_mask(run: Run, records: np.ndarray, signals: list[Signal]) -> np.ndarray:
    """Mask the free slots whose period exceeds the baseline or is in a long-period signal."""
    frequencies = get_free_frequencies(run.layout, records)
    is_long = frequencies < 1 / run.layout.span
    for signal in reversed(signals):  # the more probable of two overlapping signals decides
        is_long[signal.contains_frequency(frequencies)] = signal.is_long
    return is_long


def _measure_long_term_variation(
    run: Run, t: np.ndarray, record: np.ndarray, is_long: np.ndarray
) -> tuple[float, float]:
    """Return the half-range of one draw's long-term curve, and the period of its main orbit.

    The period is NaN if the draw has no long-period orbit.
    """
    orbits = record["planets"][len(run.layout.known) :][is_long]
    coefficients = run.layout.get_coefficients(record)
    curves = [compute_velocity(orbit, t) for orbit in orbits]
    total = sum(curves, np.zeros(TIME_COUNT))
    for trend in run.spec.get_components(Trend):
        total += coefficients[trend.name] * t**trend.power
    period = 1 / orbits["frequency"][np.argmax(np.ptp(curves, axis=1))] if curves else np.nan
    return float(np.ptp(total)) / 2, period


def find_companion(
    run: Run, signals: list[Signal], noise: float, threshold: float, name: str
) -> Companion | None:
    """Return the companion if it reaches `threshold`. `noise` is per observation, in m/s."""
    records = run.draws.records.ravel()
    records = records[np.linspace(0, len(records) - 1, DRAW_COUNT).astype(int)]
    t = np.quantile(run.layout.rows["t"], np.linspace(0, 1, TIME_COUNT), method="nearest")
    pairs = zip(records, _get_long_period_mask(run, records, signals), strict=True)
    changes = [_measure_long_term_variation(run, t, record, is_long) for record, is_long in pairs]
    half_ranges, periods = np.transpose(changes)
    probability = float(np.mean(half_ranges > MIN_SIGNAL_TO_NOISE * noise))
    if probability < threshold:
        return None
    periods = periods[np.isfinite(periods)]
    min_period = run.layout.span
    if len(periods) >= MIN_ORBIT_DRAWS:
        min_period = float(np.quantile(periods, 1 - CONFIDENCE))
    return Companion(probability, min_period, float(np.quantile(half_ranges, 1 - CONFIDENCE)), name)
