"""The optimiser's parameterisation of an orbit. The Ops are run eagerly, with no compilation."""

from collections.abc import Callable

import numpy as np

from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.ops._kepler import KeplerianOp, KeplerianReverseOp
from pymc_spleaf.orbits.elements import OrbitalElements
from pymc_spleaf.orbits.keplerian import compute_conjunction_longitude, compute_eccentricity_vector

MAX_ECC = 0.98


class OrbitParameterization:
    """One Keplerian, in coordinates that have no bounds and are regular at K = 0 and e = 0.

    They are the number of cycles in the time span, K and the mean longitude as a point in a
    plane, and likewise artanh(e) and omega.
    """

    def __init__(self, t: np.ndarray, longest_period: float) -> None:
        self.t_ref, self.span = float(t.mean()), float(np.ptp(t))
        self.longest_period = longest_period
        self._min_cycles = self.span / longest_period
        self._t = t - self.t_ref

    def to_elements(self, x: np.ndarray) -> OrbitalElements:
        return OrbitalElements(
            self.span / np.hypot(x[0], self._min_cycles),
            np.hypot(x[1], x[2]),
            MAX_ECC * np.tanh(np.hypot(x[3], x[4])),
            np.arctan2(x[4], x[3]),
            np.arctan2(x[2], x[1]),
        )

    def to_coordinates(self, orbit: OrbitalElements) -> np.ndarray:
        cycles = np.sqrt(max((self.span / orbit.period) ** 2 - self._min_cycles**2, 1e-6))
        amplitude = max(orbit.K, 1e-9) * np.exp(1j * orbit.longitude)
        shape = np.arctanh(max(orbit.ecc, 1e-3) / MAX_ECC) * np.exp(1j * orbit.omega)
        return np.array([cycles, amplitude.real, amplitude.imag, shape.real, shape.imag])

    def _get_op_arguments(self, orbit: OrbitalElements) -> tuple:
        k, h = compute_eccentricity_vector(orbit.ecc, orbit.omega)
        return self._t, orbit.period, orbit.K, orbit.longitude, 0.0, k, h

    def compute_rv(self, orbit: OrbitalElements) -> np.ndarray:
        return KeplerianOp().run(*self._get_op_arguments(orbit))[0]

    def compute_rv_and_pullback(self, x: np.ndarray) -> tuple[np.ndarray, Callable]:
        """Return the velocity and its vector-Jacobian product with respect to `x`."""
        period, K, ecc, omega, longitude = orbit = self.to_elements(x)
        arguments = self._get_op_arguments(orbit)
        rv, *anomaly = KeplerianOp().run(*arguments)

        def apply_pullback(rv_bar: np.ndarray) -> np.ndarray:
            bars = KeplerianReverseOp().run(*arguments, *anomaly, rv_bar)
            period_bar, K_bar, longitude_bar, _, k_bar, h_bar = bars
            cycles = -period_bar * period**3 * x[0] / self.span**2
            amplitude = complex(K_bar, longitude_bar / K) * np.exp(1j * longitude)
            polar = complex(k_bar, h_bar) * np.exp(-1j * omega)
            radial = polar.real * (MAX_ECC - ecc**2 / MAX_ECC)
            shape = complex(radial, polar.imag * ecc / np.hypot(x[3], x[4])) * np.exp(1j * omega)
            return np.array([cycles, amplitude.real, amplitude.imag, shape.real, shape.imag])

        return rv, apply_pullback

    def compute_conjunction_time(self, orbit: OrbitalElements) -> float:
        """Return the time of conjunction nearest to `t_ref`."""
        longitude = compute_conjunction_longitude(
            *compute_eccentricity_vector(orbit.ecc, orbit.omega)
        )
        cycles = (longitude - orbit.longitude) / TWO_PI
        return float(self.t_ref + orbit.period * (cycles - np.round(cycles)))
