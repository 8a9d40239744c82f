"""The prior on the rotation period and coherence, from the activity indicators.

Given the period and coherence that they share with the velocities, the indicators are conditionally
independent of them. Their likelihood is therefore tabulated once, marginalised over their
amplitudes, and becomes the sampler's prior.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_spleaf import terms
from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.distributions.prediction import Prediction, View
from pymc_spleaf.inference.rjmcmc.layout import (
    ABSENT,
    NONE,
    ROW,
    Column,
    Layout,
    complete_kernel_priors,
)
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import Period
from pymc_spleaf.model.planets import UnknownPlanets
from pymc_spleaf.model.priors import Fixed, PowerLaws, Prior
from pymc_spleaf.observations.rv.indicators import Activity, Indicator, compute_robust_sd
from pymc_spleaf.observations.rv.stellar import COHERENCE, ROTATION_PERIOD

GRID_SHAPE = 160, 6  # period cells, coherence cells
TYPICAL_PERIOD_DAYS = 25.0  # of stars in planet searches
LOG_PERIOD_SD = 0.8  # of ln(period)
# Prior weight of each coherence cell: few spot patterns last many rotations.
COHERENCE_WEIGHTS = 1, 1, 0.7, 0.3, 0.15, 0.1
# Only fast rotators keep their spots for over 12 rotations, and then for about a year at most.
MAX_TYPICAL_COHERENCE = 12
MAX_SPOT_LIFETIME_DAYS = 365.0
MODE_HALF_WIDTH = 0.2  # in ln(period)
WRONG_PERIOD_PROBABILITY = 0.05  # that the indicators favour a wrong period
# An indicator's amplitudes, in units of its white noise.
ROTATION_SIGMAS = 0.35, 0.8, 1.8, 4
DRIFT_SIGMAS = 0.1, 0.5, 1, 2, 4, 8, 16
FAST_SIGMAS = 0.1, 1, 2.5
DRIFT_TIMES = 10, 30, 100, 300, 1500
FAST_TIME = 2.0
HARMONIC_AMPLITUDES = 0.5, 0.2
MAX_NIGHTS = 2000  # the densest interval is used; more nights add cost but no information


def compute_cell_centres(prior: PowerLaws, cell_count: int) -> np.ndarray:
    return prior.low + (np.arange(cell_count) + 0.5) * (prior.high - prior.low) / cell_count


LOG_PERIODS = compute_cell_centres(ROTATION_PERIOD, GRID_SHAPE[0])


def compute_log_mean_exp(log_values: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(log_values, axis=0) - np.log(len(log_values))


def _compute_nightly_means(indicator: Indicator, data: RVData) -> tuple[np.ndarray, np.ndarray]:
    """Return a `ROW` record and the indicator's weighted mean for each night."""
    is_finite = np.isfinite(indicator.values)
    fast = indicator.fast[is_finite]
    limit = 3.5 * compute_robust_sd(fast)  # flares
    values = indicator.slow[is_finite] + np.clip(fast, -limit, limit)
    weights = 2 / (1 + indicator.errors[is_finite] ** 2)
    night = np.unique(data.night[is_finite], return_inverse=True)[1]
    total = np.bincount(night, weights)
    t = np.bincount(night, weights * data.t[is_finite]) / total
    y = np.bincount(night, weights * values) / total

    order = np.argsort(t)
    if len(t) > MAX_NIGHTS:
        start = np.argmin(t[order][MAX_NIGHTS:] - t[order][:-MAX_NIGHTS])
        order = order[start : start + MAX_NIGHTS]
    rows = np.zeros(len(order), ROW)
    rows["t"] = t[order] - t.mean()
    rows["variance"] = (np.bincount(night) / total)[order]
    rows["row_class"] = rows["night_class"] = NONE
    return rows, y[order]


def build_series_layout(rows: np.ndarray, y: np.ndarray) -> Layout:
    """Build a layout with the built-in kernel, a linear trend and no planets."""
    second, third = HARMONIC_AMPLITUDES
    fixed = {"fast_time": FAST_TIME, "second_harmonic": second, "third_harmonic": third}
    priors = complete_kernel_priors(
        {name: Fixed(value).to_power_laws() for name, value in fixed.items()}
    )
    priors |= {"jitter": ABSENT, "calibration": ABSENT, "line": Fixed(30).to_power_laws()}
    x = rows["t"] / max(np.ptp(rows["t"]), 1)
    line = [Column("line", x**power) for power in (0, 1)]
    return Layout(rows, y, line, priors, UnknownPlanets(most=0, lowest=1, highest=2, width=ABSENT))


def make_states_from_logs(layout: Layout, count: int, log_values: dict[str, Any]) -> np.ndarray:
    """Return `count` states with the log parameters that `log_values` gives by name."""
    states = layout.make_states(count)
    for name, values in log_values.items():
        states["parameters"][:, layout.get_parameter_index(name)] = values
    return states


def compute_scale_marginal_log_likelihood(layout: Layout, states: np.ndarray) -> np.ndarray:
    """Return ln L marginalised over the overall scale of the covariance."""
    scan = layout.scan_frequencies(states)
    return scan.log_likelihood + scan.chi_square / 2 - len(layout.y) / 2 * np.log(scan.chi_square)


class RotationProxy(Protocol):
    def compute_rotation_evidence(self) -> np.ndarray: ...


class _RedNoise(NamedTuple):
    """The logarithms of the kernel's red-noise parameters."""

    drift_sigma: Any
    drift_time: Any
    fast_sigma: Any


class IndicatorSeries:
    """An indicator's nightly means, and the red noise that fits them best."""

    def __init__(self, indicator: Indicator, data: RVData) -> None:
        self.indicator = indicator
        self._layout = build_series_layout(*_compute_nightly_means(indicator, data))
        grid = np.log(list(product(DRIFT_SIGMAS, DRIFT_TIMES, FAST_SIGMAS)))
        log_likelihoods = compute_scale_marginal_log_likelihood(
            self._layout, self._make_states(len(grid), _RedNoise(*grid.T))
        )
        is_slow = np.exp(grid[:, 1]) > DRIFT_TIMES[-2]
        self._without_rotation = log_likelihoods.max()
        self._best = _RedNoise(*grid[log_likelihoods.argmax()])
        self._best_slow = _RedNoise(*grid[is_slow][log_likelihoods[is_slow].argmax()])

    def _make_states(self, count: int, noise: _RedNoise, **rotation: Any) -> np.ndarray:
        return make_states_from_logs(self._layout, count, noise._asdict() | rotation)

    def compute_rotation_evidence(self) -> np.ndarray:
        """ln of the likelihood of each period and coherence, over that of no rotation."""
        # The best-fit red noise may have absorbed the rotation, so try weaker variants too.
        log_min_sigma = np.log(FAST_SIGMAS[0])
        weaker = _RedNoise(self._best.drift_sigma - 0.7, self._best.drift_time + 0.7, log_min_sigma)
        noises = self._best, weaker, self._best_slow._replace(fast_sigma=log_min_sigma)
        period, coherence = np.transpose(
            list(product(LOG_PERIODS, compute_cell_centres(COHERENCE, GRID_SHAPE[1])))
        )
        tables = []
        for noise, sigma in product(noises, np.log(ROTATION_SIGMAS)):
            rotation = dict(rotation_sigma=sigma, rotation_period=period, coherence=coherence)
            tables.append(
                compute_scale_marginal_log_likelihood(
                    self._layout, self._make_states(len(period), noise, **rotation)
                )
            )
        return (compute_log_mean_exp(np.array(tables)) - self._without_rotation).reshape(GRID_SHAPE)

    def compute_delta_chi2(self, frequencies: np.ndarray, with_drift: bool = True) -> np.ndarray:
        """Return the Δχ² of a sinusoid added to the red noise. Its null distribution is χ²(2)."""
        noise = self._best
        if not with_drift:
            noise = noise._replace(drift_sigma=np.log(DRIFT_SIGMAS[0]))
        scan = self._layout.scan_frequencies(self._make_states(1, noise), frequencies)
        return scan.compute_delta_chi2(100)[0] * len(self._layout.y) / scan.chi_square[0]


def _compute_rotation_prior() -> np.ndarray:
    """Return the unnormalised prior weight of each (period, coherence) cell."""
    period_weights = np.exp(
        -0.5 * ((LOG_PERIODS - np.log(TYPICAL_PERIOD_DAYS)) / LOG_PERIOD_SD) ** 2
    )
    coherence = np.exp(compute_cell_centres(COHERENCE, GRID_SHAPE[1]))
    lifetime = np.outer(np.exp(LOG_PERIODS), coherence)
    lifetime_ratio = np.where(
        coherence > MAX_TYPICAL_COHERENCE, lifetime / MAX_SPOT_LIFETIME_DAYS, 0
    )
    return np.outer(period_weights + 0.1, COHERENCE_WEIGHTS) * np.exp(
        -np.minimum(lifetime_ratio**2, 12)
    )


def compute_rotation_table(series: Sequence[RotationProxy]) -> np.ndarray:
    """Return the probability of each (period, coherence) cell, given `series`."""
    base = _compute_rotation_prior()
    # An indicator need not show the rotation.
    tables = [np.logaddexp(proxy.compute_rotation_evidence(), 0) for proxy in series]
    tables.sort(key=lambda table: np.logaddexp.reduce(table + np.log(base), None), reverse=True)
    # Indicators trace the same spots, so n similar ones have total weight √n. The most informative
    # has weight 1, so that an uninformative one does not dilute it.
    weights = np.diff(np.sqrt(np.arange(len(tables) + 1)))
    evidence = sum(weight * table for weight, table in zip(weights, tables, strict=True))
    posterior = base * np.exp(evidence - np.max(evidence))
    return (
        1 - WRONG_PERIOD_PROBABILITY
    ) * posterior / posterior.sum() + WRONG_PERIOD_PROBABILITY * base / base.sum()


def estimate_rotation_period(table: np.ndarray) -> Period | None:
    """Return the rotation period, or None if `table` has no dominant mode."""
    weights = table.sum(axis=1)
    weights = weights * (np.abs(LOG_PERIODS - LOG_PERIODS[weights.argmax()]) < MODE_HALF_WIDTH)
    if weights.sum() < 0.6:
        return None
    mean = np.average(LOG_PERIODS, weights=weights)
    within_cell = (LOG_PERIODS[1] - LOG_PERIODS[0]) ** 2 / 12
    variance = np.average((LOG_PERIODS - mean) ** 2, weights=weights) + within_cell
    return Period(float(np.exp(mean)), float(np.exp(mean) * np.sqrt(variance)))


def get_user_rotation_period(user_priors: Mapping[str, Prior]) -> Period | None:
    """Return the period of the user's prior, or None if it is wider than one mode."""
    if (prior := user_priors.get("rotation_period")) is None or prior.centre <= 0:
        return None
    sd = 0 if isinstance(prior, Fixed) else prior.sd
    return Period(prior.centre, sd) if sd < MODE_HALF_WIDTH * prior.centre else None


def _smooth_indicator(
    indicator: Indicator, data: RVData, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the GP-smoothed fast component of `indicator`, and its scaled time derivative.

    The velocity signal of a spot that crosses the disc follows the derivative of the spot's
    photometric signal (Aigrain, Pont & Zucker 2012).
    """
    is_finite = np.isfinite(indicator.values)
    model: terms.Term = terms.Matern32(sigma=0.4, rho=period) + terms.Jitter(0.3)
    model += terms.Calibration(0.2, data.night[is_finite])
    for harmonic, sigma in enumerate((1, *HARMONIC_AMPLITUDES), start=1):
        model += terms.SHO(sigma=0.8 * sigma, period=period / harmonic, tau=2 * period)

    def predict_moments(derivative: bool) -> np.ndarray:
        prediction = Prediction(
            data.t[is_finite], model.get_parts(), data.t, None, View(derivative=derivative)
        )
        return prediction.compute_moments(indicator.fast[is_finite])[0]

    return predict_moments(False), predict_moments(True) * period / TWO_PI


def measure_activity(
    series: list[IndicatorSeries],
    light_curves: Sequence[RotationProxy],
    data: RVData,
    user_priors: Mapping[str, Prior],
) -> Activity:
    indicators = [proxy.indicator for proxy in series]
    table = compute_rotation_table([*series, *light_curves])
    if (period := get_user_rotation_period(user_priors) or estimate_rotation_period(table)) is None:
        return Activity(indicators, table)
    smoothed = {proxy.name: _smooth_indicator(proxy, data, period.value) for proxy in indicators}
    return Activity(indicators, table, smoothed)


def get_dominant_mode_mask(log_values: np.ndarray) -> np.ndarray:
    """Return a mask of the log periods in the densest window of ±MODE_HALF_WIDTH."""
    sorted_values = np.sort(log_values)
    first = np.searchsorted(sorted_values, sorted_values - MODE_HALF_WIDTH)
    end = np.searchsorted(sorted_values, sorted_values + MODE_HALF_WIDTH)
    return np.abs(log_values - sorted_values[np.argmax(end - first)]) <= MODE_HALF_WIDTH
