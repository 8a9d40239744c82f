"""A first fit of one planet's transit, by least squares, for NUTS to start from."""

from typing import NamedTuple

import numpy as np

from pymc_spleaf.io.ephemeris import is_in_transit
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.observations.photometry.components import PPM
from pymc_spleaf.observations.photometry.transits.box_search import Box, Ephemeris
from pymc_spleaf.observations.photometry.transits.curve import Curve
from pymc_spleaf.orbits.keplerian import compute_eccentricity_vector
from pymc_spleaf.orbits.transit import compute_a_over_r, compute_flux_change, from_kipping

INITIAL_LIMB_DARKENING = {"q1": 0.4, "q2": 0.3}
INITIAL_CHORDS = 0.2, 0.6, 0.9  # the starts of impact/(1 + radius ratio)


class Shape(NamedTuple):
    period: float
    t_conj: float
    radius_ratio: float
    impact: float
    stellar_density: float
    ecc: float
    omega: float
    delays: tuple[tuple[int, float], ...] = ()  # (epoch, days), if the transit times vary

    @property
    def duration(self) -> float:
        """The total duration in days, for a small orbital arc."""
        k, h = compute_eccentricity_vector(np.float64(self.ecc), np.float64(self.omega))
        chord = np.sqrt(((1 + self.radius_ratio) ** 2 - self.impact**2) * (1 - k**2 - h**2))
        a_over_r = compute_a_over_r(self.stellar_density, self.period)
        return float(self.period * chord / (np.pi * a_over_r * (1 + h)))

    def get_epochs(self, t: np.ndarray) -> np.ndarray:
        return np.round((t - self.t_conj) / self.period).astype(int)

    def remove_delays(self, t: np.ndarray) -> np.ndarray:
        """Return the times at which a linear ephemeris gives the same flux."""
        return t - np.interp(self.get_epochs(t), *np.transpose(self.delays)) if self.delays else t

    def get_window_mask(self, t: np.ndarray, duration_count: float) -> np.ndarray:
        """Mask a window of `duration_count` durations that is centred on each transit."""
        width = duration_count * self.duration
        return is_in_transit(self.remove_delays(t), self.period, self.t_conj, width)

    def _compute_change(self, t: np.ndarray, curve: Curve, darkening: tuple) -> np.ndarray:
        orbit = {name: np.float64(x) for name, x in self._asdict().items() if name != "delays"}
        orbit["a_over_r"] = compute_a_over_r(self.stellar_density, self.period)
        u1, u2 = map(np.float64, darkening)
        return np.nan_to_num(compute_flux_change(t, orbit, (u1, u2), curve.exposure))

    def compute_flux(self, curve: Curve, shift: float = 0) -> np.ndarray:
        """Return the diluted transit in ppm, `shift` days later; 0 for an impossible orbit."""
        t, darkening = self.remove_delays(curve.t) - shift, from_kipping(**INITIAL_LIMB_DARKENING)
        return PPM * (1 - curve.dilution) * self._compute_change(t, curve, darkening)

    def compute_eclipse(self, curve: Curve) -> np.ndarray:
        """Return the shape of the secondary eclipse: -1 where it is total, and 0 outside it.

        It is that of the transit without limb darkening, at a phase that is right to order e.
        """
        phase = 0.5 + 2 / np.pi * self.ecc * np.cos(self.omega)
        t = curve.t - phase * self.period
        return self._compute_change(t, curve, (0.0, 0.0)) / self.radius_ratio**2

    @property
    def max_stellar_density(self) -> float:
        """About which the transit could last as long, were it nearly central."""
        chord = self.impact / (1 + self.radius_ratio)
        return self.stellar_density * ((1 - 0.1**2) / (1 - chord**2)) ** 1.5


def fit_shape(
    curves: list[Curve],
    known: Ephemeris,
    box: Box,
    ecc: float,
    omega: float,
    stellar_density: float | None = None,
    delays: tuple[tuple[int, float], ...] = (),
) -> Shape:
    """To what the curves' `model` leaves. The star's density is fitted too, unless it is given."""
    from scipy.optimize import least_squares  # late: importing it adds warning filters

    engines = [curve.build_engine() for curve in curves]
    cycle = round((np.median(np.concatenate([x.t for x in curves])) - box.t_conj) / box.period)
    cycles = max(np.ptp(np.concatenate([curve.t for curve in curves])) / box.period, 1)
    k, h = compute_eccentricity_vector(np.float64(ecc), np.float64(omega))

    def make_shape(x: np.ndarray) -> Shape:
        drift, delay, log_ratio, chord, log_duration = x
        period = box.period + drift * box.duration / cycles if known.period_sd else known.period
        middle = box.t_conj + cycle * box.period + delay * box.duration
        t_conj = middle - cycle * period if known.t_conj_sd else known.t_conj
        if known.period_sd and not known.t_conj_sd and cycle:
            period = (middle - t_conj) / cycle
        ratio = np.exp(log_ratio)
        path = (1 + ratio) * np.sqrt((1 - chord**2) * (1 - k**2 - h**2)) / (1 + h)
        a_over_r = period * path / (np.pi * box.duration * np.exp(log_duration))
        density = stellar_density or (a_over_r / compute_a_over_r(1.0, period)) ** 3
        return Shape(period, t_conj, ratio, chord * (1 + ratio), density, ecc, omega, delays)

    def compute_residuals(x: np.ndarray) -> np.ndarray:
        shape = make_shape(x)
        pulls = [
            (shape.period - known.period) / (known.period_sd or 1),
            (shape.t_conj - known.t_conj) / (known.t_conj_sd or 1),
            x[2] - start[2],  # a grazing planet would grow without end
            x[3],
            x[4],
        ]
        pairs = zip(engines, curves, strict=True)
        return np.concatenate(
            [pulls, *(e.whiten(c.y - c.model - shape.compute_flux(c)) for e, c in pairs)]
        )

    start = np.array([0, 0, np.log(np.clip(box.depth / PPM, 1e-6, 0.9)) / 2, 0, 0.1])
    bounds = [-3, -1, -8, 0.05, -2], [3, 1, 1, 0.995, 2]
    options = {"bounds": bounds, "max_nfev": 25, "ftol": 1e-6, "jac": "2-point", "diff_step": None}
    fits = [
        least_squares(compute_residuals, start + np.eye(5)[3] * x, **options)
        for x in INITIAL_CHORDS
    ]
    return make_shape(min(fits, key=lambda result: result.cost).x)


def add_transit_model(curves: list[Curve], shape: Shape, sign: int = 1) -> None:
    for curve in curves:
        curve.model += sign * shape.compute_flux(curve)


class DetectedTransit(NamedTuple):
    planet: PlanetSpec
    box: Box
    shape: Shape
    eclipse_depth: float | None = None  # in ppm, if a secondary eclipse is fitted

    def refit(self, curves: list[Curve], stellar_density: float | None = None) -> DetectedTransit:
        """Fit the shape again. It must not be in the curves' `model`; it is added there."""
        ephemeris, shape = Ephemeris.from_planet(self.planet), self.shape
        if shape.delays:  # they are relative to this ephemeris
            ephemeris = Ephemeris(shape.period, 0, shape.t_conj, 0)
        orbit = shape.ecc, shape.omega, stellar_density, shape.delays
        shape = fit_shape(curves, ephemeris, self.box, *orbit)
        add_transit_model(curves, shape)
        return self._replace(shape=shape)
