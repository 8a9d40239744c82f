"""One planet's change in flux: its transits, their timing variations and its secondary eclipse."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_spleaf._base.values import Tensor, as_tensor
from pymc_spleaf.distributions.transforms import PART_PREFIX
from pymc_spleaf.model.components import Eclipse, TransitTimes
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.variables import Variables
from pymc_spleaf.observations.photometry.components import PPM
from pymc_spleaf.orbits.planet import Planet


def find_nearest_transits(times: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return, for each of `t`, the index of the nearest of the sorted transit `times`."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, t)


def _declare_delays(timing: TransitTimes, planet: Planet, variables: Variables) -> Tensor:
    """Declare the transit times, and return their delays from the linear ephemeris.

    The data constrain each time far better than their scatter does, so the times are sampled.
    """
    sigma = variables.declare_scalar(timing.parameters[0])
    initial_delays = timing.initial_times - planet.t_conj - timing.epochs * as_tensor(planet.period)
    name = f"{timing.name}_transit_time"
    steps = pm.Normal(
        f"{PART_PREFIX}{name}",
        -initial_delays / timing.scale,
        sigma / timing.scale,
        shape=timing.epochs.shape,
    )
    variables.initvals[steps.name] = np.zeros(timing.epochs.shape, steps.dtype)
    pm.modelcontext(None).add_coord(f"{timing.name}_epoch", timing.epochs)
    pm.Deterministic(name, timing.initial_times + timing.scale * steps, dims=f"{timing.name}_epoch")
    return initial_delays + timing.scale * steps


class PlanetFlux:
    """Declares what all instruments share. `shape` has the radius ratio and impact."""

    def __init__(
        self, planet: Planet, shape: dict[str, Tensor], spec: ModelSpec, variables: Variables
    ) -> None:
        self._planet, self._shape = planet, shape
        self._timings = [
            (timing.initial_times, _declare_delays(timing, planet, variables))
            for timing in spec.get_components(TransitTimes)
            if timing.name == planet.name
        ]
        self._eclipses = [
            (eclipse.template, variables.declare_scalar(eclipse.parameters[0], step=1.0))
            for eclipse in spec.get_components(Eclipse)
            if eclipse.name == planet.name
        ]

    def __call__(self, t: np.ndarray, rows: np.ndarray, **options: Any) -> Tensor:
        """Return the change in flux at `rows`. The options are those of `Planet.transit`."""
        planet, shifted = self._planet, t
        for times, delays in self._timings:
            shifted = t - delays[find_nearest_transits(times, t)]
        flux = planet.transit(shifted, **self._shape, **options)
        for template, depth in self._eclipses:
            flux += depth / PPM * template[rows]
        return flux
