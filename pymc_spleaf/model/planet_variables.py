"""The PyMC variables of a `PlanetSpec`."""

from typing import Any

import numpy as np

from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.distributions.transforms import declare_variable
from pymc_spleaf.model.planets import ORBIT_ELEMENTS, PlanetSpec
from pymc_spleaf.model.priors import Prior, TruncatedNormal
from pymc_spleaf.model.user_priors import Distribution
from pymc_spleaf.model.variables import as_dist
from pymc_spleaf.orbits.planet import Planet

MAX_INITIAL_Z_SCORE = 3  # of an initial value, under a user-defined prior


def _to_planet_arguments(element: str, prior: Prior) -> dict[str, Any]:
    """Return the arguments of `Planet` that assign `prior` to `element`."""
    if element == "K" and not prior.is_user_defined:
        return {"K_scale": prior.get_distribution()[1]["scale"]}
    if element in ("period", "t_conj") and not isinstance(prior, Distribution):
        centre, width = prior.get_loc_and_scale()
        return {element: centre, f"{element}_sigma": width}
    return {element: as_dist(prior)}


def declare_planet(planet: PlanetSpec, t: np.ndarray) -> Planet:
    arguments: dict[str, Any] = {}
    for element in planet.priors.keys() & set(ORBIT_ELEMENTS):
        arguments |= _to_planet_arguments(element, planet.priors[element])
    if isinstance(period := planet.priors["period"], TruncatedNormal):
        # The interval transform keeps NUTS within the bounds, which the posterior may reach.
        arguments |= {
            "period": declare_variable(planet.get_label("period"), as_dist(period)),
            "period_sigma": None,
        }
    if isinstance(planet.priors.get("ecc"), TruncatedNormal):
        # Saved fits of formats 1 and 2 sampled this eccentricity as a scalar, not in a plane.
        arguments["ecc"] = declare_variable(planet.get_label("ecc"), arguments["ecc"])
    return Planet(planet.name, t=t, eccentric=planet.eccentric, **arguments)


def get_initial_orbit(planet: PlanetSpec, start: dict[str, float]) -> dict[str, float]:
    """Return the elements in `start`, adjusting those far from a user-defined prior."""
    orbit = {element: start[planet.get_label(element)] for element in ORBIT_ELEMENTS}
    cycles = {"omega": TWO_PI, "t_conj": orbit["period"]}
    for element in ORBIT_ELEMENTS:
        prior = planet.priors.get(element)
        if isinstance(prior, Distribution):
            if cycle := cycles.get(element):
                orbit[element] += cycle * round((prior.centre - orbit[element]) / cycle)
            orbit[element] = prior.clip_initial_value(orbit[element])
        elif isinstance(prior, TruncatedNormal):
            orbit[element] = prior.clip_initial_value(orbit[element])
        elif prior is not None and prior.is_user_defined:
            centre, width = prior.get_loc_and_scale()
            if abs(orbit[element] - centre) > MAX_INITIAL_Z_SCORE * width:
                orbit[element] = centre
    return orbit
