"""Evidence on the rotation from a light curve, on the same grid as that from the indicators."""

from itertools import product

import numpy as np

from pymc_spleaf.inference.rjmcmc import activity
from pymc_spleaf.inference.rjmcmc.layout import NONE, ROW
from pymc_spleaf.io.ephemeris import estimate_transit_duration, is_in_transit
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.observations.rv.indicators import compute_robust_sd
from pymc_spleaf.observations.rv.stellar import COHERENCE

BIN_WIDTH_DAYS = 0.25  # days
MIN_BINS = 20
# Noise floor of a bin, relative to the curve's scatter. It allows for kernel misspecification.
NOISE_FLOOR_FRACTION = 0.1
# The amplitude grid, relative to the curve's scatter.
ROTATION_SIGMAS = 0.3, 0.8
SECOND_HARMONICS = 0.3, 1.5
DRIFT_SIGMAS = 0.1, 0.5
DRIFT_TIME = 20.0
# A light curve is smooth, so any oscillator fits it better than the indicators' red noise. The null
# hypothesis is therefore an oscillator that decays within one cycle.
NULL_COHERENCE = 0.2  # in rotations


def _bin_flux(t: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean time, the median flux and the observation count of each bin."""
    index = ((t - t.min()) / BIN_WIDTH_DAYS).astype(int)
    order = np.lexsort((flux, index))
    _, first, counts = np.unique(index[order], return_index=True, return_counts=True)
    return np.add.reduceat(t[order], first) / counts, flux[order][first + counts // 2], counts


class FluxSeries:
    """The binned light curve of one instrument."""

    def __init__(self, t: np.ndarray, flux: np.ndarray, error: np.ndarray) -> None:
        t, y, counts = (x[-activity.MAX_NIGHTS :] for x in _bin_flux(t, flux))
        scatter = max(compute_robust_sd(y), 1e-9)
        rows = np.zeros(len(t), ROW)
        rows["t"] = t - t.mean()
        rows["variance"] = (
            np.median(error) ** 2 * np.pi / 2 / counts / scatter**2 + NOISE_FLOOR_FRACTION**2
        )
        rows["row_class"] = rows["night_class"] = NONE
        self._layout = activity.build_series_layout(rows, (y - np.median(y)) / scatter)

    def _tabulate_log_likelihood(self, coherences: np.ndarray) -> np.ndarray:
        """Return ln L by period and coherence, marginalised over the amplitudes."""
        period, coherence = np.transpose(list(product(activity.LOG_PERIODS, coherences)))
        tables = []
        for sigma, second, drift in product(ROTATION_SIGMAS, SECOND_HARMONICS, DRIFT_SIGMAS):
            values = {"rotation_sigma": sigma, "second_harmonic": second, "drift_sigma": drift}
            values |= {"drift_time": DRIFT_TIME, "fast_sigma": NOISE_FLOOR_FRACTION}
            log_values = {name: np.log(value) for name, value in values.items()}
            log_values |= {"rotation_period": period, "coherence": coherence}
            states = activity.make_states_from_logs(self._layout, len(period), log_values)
            tables.append(activity.compute_scale_marginal_log_likelihood(self._layout, states))
        return activity.compute_log_mean_exp(np.array(tables)).reshape(-1, len(coherences))

    def compute_rotation_evidence(self) -> np.ndarray:
        null_log_likelihood = self._tabulate_log_likelihood(np.log([NULL_COHERENCE])).max()
        return (
            self._tabulate_log_likelihood(
                activity.compute_cell_centres(COHERENCE, activity.GRID_SHAPE[1])
            )
            - null_log_likelihood
        )


def make_flux_series(
    photometry: Photometry | None, planets: tuple[PlanetSpec, ...]
) -> list[FluxSeries]:
    """Return a series for each instrument with at least MIN_BINS bins outside known transits."""
    if photometry is None:
        return []
    is_out_of_transit = np.ones(len(photometry), bool)
    for planet in (planet for planet in planets if planet.is_timed):
        duration = min(2 * estimate_transit_duration(planet.period), 0.3 * planet.period)
        is_out_of_transit &= ~is_in_transit(
            photometry.t, planet.period, planet.priors["t_conj"].centre, duration
        )
    series = []
    for index in range(len(photometry.instruments)):
        is_selected = is_out_of_transit & (photometry.instrument_index == index)
        if len(np.unique(photometry.t[is_selected] // BIN_WIDTH_DAYS)) >= MIN_BINS:
            series.append(
                FluxSeries(
                    photometry.t[is_selected],
                    photometry.flux[is_selected],
                    photometry.flux_err[is_selected],
                )
            )
    return series


def estimate_flux_rotation_period(
    photometry: Photometry, planets: tuple[PlanetSpec, ...]
) -> activity.Period | None:
    """Return the rotation period from the light curve alone, or None if no mode dominates."""
    return activity.estimate_rotation_period(
        activity.compute_rotation_table(make_flux_series(photometry, planets))
    )
