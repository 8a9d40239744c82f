"""Looks for a known planet's transits as dips of even depth, on its ephemeris and off it."""

from typing import NamedTuple

import numpy as np

from pymc_spleaf.io.ephemeris import estimate_transit_duration, is_in_transit
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import Fixed, Prior
from pymc_spleaf.observations.photometry.transits.curve import Curve

MAX_EPHEMERIS_SIGMAS = 4  # errors of the ephemeris, within which a dip is on it
DURATIONS = np.array([0.12, 0.2, 0.33, 0.55, 0.9, 1.5, 2.5])  # times the usual one
MAX_DURATION_FRACTION = 0.3  # of a period
MIN_PERIOD_STEPS = 100  # of the period to each side, or more if its error needs them
MAX_OPERATION_COUNT = 3e8  # rows times periods
# With this fraction of its rows near a transit, a curve's noise model can absorb the transit.
MIN_SHORT_VISIT_FRACTION = 0.3


class Ephemeris(NamedTuple):
    period: float
    period_sd: float
    t_conj: float
    t_conj_sd: float

    @classmethod
    def from_planet(cls, planet: PlanetSpec) -> Ephemeris:
        def get_mean_and_sd(prior: Prior) -> tuple[float, float]:
            has_sd = np.isfinite(prior.sd) and not isinstance(prior, Fixed)
            return (prior.centre, prior.sd) if has_sd else prior.get_loc_and_scale()

        return cls(
            *get_mean_and_sd(planet.priors["period"]), *get_mean_and_sd(planet.priors["t_conj"])
        )

    def get_transit_window_mask(self, t: np.ndarray) -> np.ndarray:
        """A mask of the times that may be in a transit."""
        cycles = np.round((t - self.t_conj) / self.period)
        half_width = estimate_transit_duration(self.period) / 2 + 2 * np.hypot(
            self.t_conj_sd, cycles * self.period_sd
        )
        return np.abs(t - self.t_conj - cycles * self.period) < half_width


def suppress_visit_kernels(curves: list[Curve], ephemeris: Ephemeris) -> bool:
    """Make the kernel negligible in the curves that are short visits. Return whether any is."""
    visits = [
        curve
        for curve in curves
        if ephemeris.get_transit_window_mask(curve.t).mean() > MIN_SHORT_VISIT_FRACTION
    ]
    for curve in visits:
        curve.sigma = float(np.median(curve.error)) / 10
    return bool(visits)


class Box(NamedTuple):
    period: float
    t_conj: float  # in the ephemeris's own cycle
    duration: float
    depth: float = 0  # in ppm
    significance: float = -np.inf  # the depth over its error

    def get_transit_mask(self, t: np.ndarray) -> np.ndarray:
        return is_in_transit(t, self.period, self.t_conj, self.duration)

    def get_nearest_midpoint(self, time: float) -> float:
        return self.t_conj + self.period * round((time - self.t_conj) / self.period)


def _measure_box(box: Box, curves: list[Curve], weights: list[np.ndarray]) -> Box:
    """With its depth and significance under the correlated noise."""
    projection = information = 0.0
    for curve, entry in zip(curves, weights, strict=True):
        shape = (box.get_transit_mask(curve.t) & ~curve.is_outlier).astype(float)
        projection -= shape @ entry
        information += np.sum(curve.build_engine().whiten(shape) ** 2)
    if not information > 0:
        return box
    return box._replace(
        depth=projection / information, significance=projection / np.sqrt(information)
    )


def _make_period_grid(known: Ephemeris, t: np.ndarray, shortest: float) -> np.ndarray:
    """So close together that the transits at the data's two ends move by under their length."""
    step = shortest * known.period / max(np.ptp(t), known.period)
    count = min(
        max(MIN_PERIOD_STEPS, MAX_EPHEMERIS_SIGMAS * known.period_sd / step),
        MAX_OPERATION_COUNT / 2 / len(t),
    )
    half_width = min(max(step * count, MAX_EPHEMERIS_SIGMAS * known.period_sd), 0.2 * known.period)
    return known.period + half_width * np.linspace(-1, 1, 2 * int(count) + 1)


def find_boxes(known: Ephemeris, curves: list[Curve]) -> tuple[Box, Box]:
    """The most significant dip on the ephemeris, and that at any phase and any period near it."""
    weights = [curve.compute_weights() for curve in curves]
    t, projection = np.concatenate([curve.t for curve in curves]), np.concatenate(weights)
    precision = np.concatenate(
        [1 / curve.get_white_variance(np.asarray(False)) for curve in curves]
    )
    durations = np.unique(
        np.minimum(
            DURATIONS * estimate_transit_duration(known.period),
            MAX_DURATION_FRACTION * known.period,
        )
    )
    bins = int(min(2 * known.period / durations[0], 50_000))
    widths = np.maximum(np.round(durations / known.period * bins), 1).astype(int)
    cycle = round((np.median(t) - known.t_conj) / known.period)
    epoch = known.t_conj + cycle * known.period  # folds keep their phase at the data's middle
    periods = _make_period_grid(known, t, durations[0])
    min_weight = 1e-6 * np.median(precision[:1000])
    # The given errors are of the period and of the ephemeris's own conjunction.
    timing_error = MAX_EPHEMERIS_SIGMAS * np.hypot(known.t_conj_sd, cycle * known.period_sd)

    # For each duration, the best height and its box: on the ephemeris, and anywhere.
    best = [[(-np.inf, Box(known.period, known.t_conj, x))] * 2 for x in durations.tolist()]
    for period in periods.tolist():
        is_near = (
            abs(period - known.period)
            <= MAX_EPHEMERIS_SIGMAS * known.period_sd + periods[1] - periods[0]
        )
        phase = (t - epoch) / period
        bin_index = np.minimum((bins * (phase - np.floor(phase))).astype(int), bins - 1)
        sums, totals = (
            np.cumsum(np.tile(np.bincount(bin_index, x, bins), 2)) for x in (projection, precision)
        )
        for entry, width, duration in zip(best, widths, durations.tolist(), strict=True):
            dip = sums[:bins] - sums[width : width + bins]
            weight = np.maximum(totals[width : width + bins] - totals[:bins], min_weight)
            statistic = dip / np.sqrt(weight)
            delay = period * (((np.arange(bins) + 1 + width / 2) / bins + 0.5) % 1 - 0.5)
            timing = timing_error + duration / 4
            is_on = (np.abs(delay) <= timing + period / bins / 2) & is_near
            for k, allowed in enumerate((np.where(is_on, statistic, -np.inf), statistic)):
                if allowed.max() > entry[k][0]:
                    t_conj = epoch + delay[allowed.argmax()] - cycle * period
                    entry[k] = allowed.max(), Box(period, t_conj, duration)
    on, anywhere = (
        max(
            (_measure_box(entry[k][1], curves, weights) for entry in best),
            key=lambda x: x.significance,
        )
        for k in range(2)
    )
    return on, anywhere
