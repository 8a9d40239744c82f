"""One instrument's light curve under an approximate noise model, in NumPy."""

from copy import copy

import numpy as np

from pymc_spleaf import terms
from pymc_spleaf.distributions.engine import Engine
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.observations.photometry.components import PPM, make_timescale_prior
from pymc_spleaf.observations.rv.indicators import compute_robust_sd

MAX_NOISE_FIT_ROWS = 20_000  # rows, for the noise: more would cost time and tell nothing new
MASK_ERROR_FACTOR = 1e4  # an error bar this many times the curve's range masks a row
OUTLIER_SIGMAS = 5  # standard deviations
FLARE_TAIL_SIGMAS = 1.5  # the rows beside a high outlier go with it while they are this high
MEDIAN_HALF_WIDTH = 15  # on each side, for a running median
DEPTH_TOLERANCE = 0.3  # the fraction of a transit's depth that its initial model may miss


def _extend_flares(is_peak: np.ndarray, is_high: np.ndarray) -> np.ndarray:
    """The runs of high rows that hold a peak."""
    is_high = is_high | is_peak
    run = np.cumsum(~is_high)
    return is_high & np.isin(run, run[is_peak])


class Curve:
    """Its rows are in time order, and its fluxes in ppm.

    `model` holds the transits that have been found, and `is_outlier` marks the outliers.
    """

    def __init__(self, photometry: Photometry, instrument_index: int) -> None:
        rows = np.flatnonzero(photometry.instrument_index == instrument_index)
        self.name = photometry.instruments[instrument_index]
        self.rows = rows = rows[np.argsort(photometry.t[rows], kind="stable")]
        self.t = photometry.t[rows]
        self.y = PPM * (photometry.flux[rows] - 1)
        self.error = PPM * photometry.flux_err[rows]
        self.exposure = photometry.exposure[rows]
        self.segment = photometry.segment_index[rows]
        self.model = np.zeros(len(rows))
        self.dilution = photometry.dilution.get(self.name, 0.0)
        self.is_outlier = self._find_obvious_outliers()
        self.jitter = float(np.median(self.error)) / 2
        self.sigma = max(compute_robust_sd(self.y), self.jitter)
        self.time = 1.0
        self.times = make_timescale_prior(photometry, instrument_index)

    def _find_obvious_outliers(self) -> np.ndarray:
        """Flares, and single low rows: what no transit looks like."""
        from scipy.ndimage import median_filter  # late: importing it adds warning filters

        excess = self.y - median_filter(self.y, 2 * MEDIAN_HALF_WIDTH + 1, mode="nearest")
        z = excess / max(compute_robust_sd(np.diff(self.y)) / np.sqrt(2), np.median(self.error))
        neighbour_minimum = np.minimum(np.roll(z, 1), np.roll(z, -1))
        is_isolated = (z > 2 * OUTLIER_SIGMAS) | (
            (z < -2 * OUTLIER_SIGMAS) & (neighbour_minimum > -3)
        )
        # A long flare passes through the running median, but dwarfs the curve's whole scatter.
        # That scatter is measured below the median, where there are no flares.
        low, median = np.quantile(self.y, [0.025, 0.5])
        level = (self.y - median) / max((median - low) / 2, np.median(self.error))
        return is_isolated | _extend_flares(level > 2 * OUTLIER_SIGMAS, level > FLARE_TAIL_SIGMAS)

    def get_white_variance(self, mask: np.ndarray) -> np.ndarray:
        huge = (MASK_ERROR_FACTOR * (self.sigma + self.error.max())) ** 2
        return self.error**2 + self.jitter**2 + huge * (mask | self.is_outlier)

    def build_engine(self, mask: np.ndarray | bool = False, rows: slice = slice(None)) -> Engine:
        noise = (
            terms.Error(np.sqrt(self.get_white_variance(np.asarray(mask))[rows]))
            + terms.Matern32(sigma=self.sigma, rho=self.time)
            + terms.Calibration(
                10 * compute_robust_sd(self.y) + self.error.max(), self.segment[rows]
            )
        )
        return Engine(self.t[rows], noise.get_parts())

    def fit_noise(self, mask: np.ndarray) -> None:
        """Sets the jitter, and the sigma and time of a Matérn kernel, by maximum likelihood."""
        from scipy.optimize import minimize  # late, as above

        rows = slice(MAX_NOISE_FIT_ROWS)
        left_out = (mask | self.is_outlier)[rows].sum()

        def compute_loss(logs: np.ndarray) -> float:
            self.jitter, self.sigma, self.time = np.exp(logs)
            logp = self.build_engine(mask, rows).compute_log_likelihood(
                (self.y - self.model)[rows]
            )[0]
            # A hidden row's own term depends on sigma only through its huge error bar.
            return float(-logp - left_out * np.log(self.sigma + self.error.max()))

        log_floor = np.log(np.median(self.error) / 10)
        amplitudes = log_floor, max(np.log(3 * np.ptp(self.y) + 1e-9), log_floor + 4)
        bounds = np.array([amplitudes, amplitudes, (self.times.low + 0.5, self.times.high - 0.3)])
        current = np.log([self.jitter, self.sigma, self.time])
        start = np.clip(current, bounds[:, 0] + 0.1, bounds[:, 1] - 1.1)
        options = {"xatol": 0.05, "fatol": 0.1, "initial_simplex": start + np.eye(4, 3)}
        compute_loss(
            minimize(compute_loss, start, method="Nelder-Mead", bounds=bounds, options=options).x
        )

    def compute_log_likelihood(self) -> float:
        """Return ln L of the residuals, up to a constant that depends on the outlier count."""
        logp = self.build_engine().compute_log_likelihood(self.y - self.model)[0]
        return float(logp + self.is_outlier.sum() * np.log(self.sigma + self.error.max()))

    def compute_weights(self) -> np.ndarray:
        """Return C⁻¹ times the residuals of the transit model."""
        return -self.build_engine().compute_log_likelihood(self.y - self.model)[1]

    def find_outliers(self) -> None:
        """Against the transits and the smooth part of the noise. All rows are tested again."""
        residual = self.get_white_variance(np.asarray(False)) * self.compute_weights()
        z = residual / np.hypot(self.error, self.jitter)
        z /= max(compute_robust_sd(z), 1)
        beyond = np.abs(residual) > DEPTH_TOLERANCE * np.abs(self.model)
        flares = _extend_flares((z > OUTLIER_SIGMAS) & beyond, z > FLARE_TAIL_SIGMAS)
        self.is_outlier = flares | ((z < -OUTLIER_SIGMAS) & beyond)


def copy_curves(curves: list[Curve]) -> list[Curve]:
    """Return copies whose model, outliers and noise can change independently."""
    copies = [copy(curve) for curve in curves]
    for curve in copies:
        curve.model, curve.is_outlier = curve.model.copy(), curve.is_outlier.copy()
    return copies


def maximize_noise_likelihood(curves: list[Curve]) -> float:
    """Fit each curve's noise to its residuals, and return the total ln L."""
    for curve in curves:
        curve.fit_noise(np.zeros(len(curve.t), bool))
    return sum(curve.compute_log_likelihood() for curve in curves)
