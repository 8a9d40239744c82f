"""The components of a fit's model at each observation, computed once for all sections."""

import numpy as np

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.plots import styling
from pymc_spleaf.plots._decomposition import find_additive_planets
from pymc_spleaf.plots._phase import Folding
from pymc_spleaf.plots._time_series import Band, compute_band, decompose_data
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.orbits import Keplerian

CURVE_DRAW_COUNT = 24


class VelocityDecomposition:
    """Posterior means in m/s, in the order of the data.

    A velocity is the sum of `other_terms`, `planets`, `kernels` and `residual`. `error` is the
    standard deviation of the noise outside the kernels.
    """

    def __init__(self, fitted: Fitted, data: RVData, is_outlier: np.ndarray) -> None:
        self._data = data
        self._is_outlier = is_outlier
        self.all_indices = np.arange(len(data))
        self.fitted = fitted
        self.keplerians = find_additive_planets(self.fitted, self.all_indices)
        self.folding = Folding(self.fitted, self.all_indices, self.keplerians)
        self.planets = {
            planet.name: self.folding.compute_mean_velocity(planet.name)
            for planet in self.keplerians
        }

        split = decompose_data(self.fitted, self.all_indices, self.keplerians)
        self.other_terms = split.rest
        self.residual = split.residual
        self.error = split.error
        self.kernels = split.signal - sum(self.planets.values()) - split.residual
        # Without a kernel, `kernels` contains only rounding error.
        self.has_kernels = bool(np.abs(self.kernels).max() > 1e-6 * self.error.min())

    def get_signal(self, planets: list[Keplerian]) -> np.ndarray:
        """Return the velocities minus `other_terms` and all planets not in `planets`."""
        return sum((self.planets[planet.name] for planet in planets), self.kernels + self.residual)

    def compute_band(self, planets: list[Keplerian], t: np.ndarray) -> Band:
        """Return the model of `get_signal` at times `t`: `planets` plus the kernels."""
        thinned_fit = self.fitted.thin_draws(CURVE_DRAW_COUNT)
        return compute_band(thinned_fit, self.all_indices, planets, t, self.get_signal(planets))

    def get_instrument_styles(self, rows: np.ndarray) -> styling.Instruments:
        return styling.Instruments(self._data.instrument, self._data.t, rows, self._is_outlier)
