"""Construction of the PyMC model of a spec."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import TREND
from pymc_spleaf.model.open_orbit import OpenOrbit
from pymc_spleaf.model.planet_variables import declare_planet, get_initial_orbit
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.variables import Variables
from pymc_spleaf.orbits.planet import Planet

SAMPLER_ONLY = tuple(f"{name}_scaled" for name in TREND)


class LikelihoodContext(NamedTuple):
    """The input of `Observations.build_likelihood`."""

    spec: ModelSpec
    planets: dict[str, Planet]  # shared by all observations
    variables: Variables  # declares the parameters of the spec's components
    companion_means: Any  # the companion's mean velocity for each instrument, or None


class BuiltModel(NamedTuple):
    model: pm.Model
    planets: dict[str, Planet]
    initvals: dict[str, np.ndarray]


def make_empty_model(data: RVData) -> pm.Model:
    """Return a model that is independent of any enclosing model context."""
    return pm.Model(coords={"instrument": list(data.instruments)}, model=None)


def build_model(spec: ModelSpec) -> BuiltModel:
    data = spec.data
    variables = Variables(spec)
    with make_empty_model(data) as model:
        planets = {}
        companion_means = None
        for planet_spec in spec.planets:
            if planet_spec.origin == "companion":
                orbit = OpenOrbit(planet_spec, spec)
                planets[planet_spec.name] = orbit.planet
                companion_means = orbit.means
                variables.initvals |= orbit.initvals
            else:
                planets[planet_spec.name] = declare_planet(planet_spec, data.t)
        context = LikelihoodContext(spec, planets, variables, companion_means)
        for observations in spec.observations:
            observations.build_likelihood(context)

    initvals = variables.initvals
    for planet_spec in spec.planets:
        if planet_spec.origin != "companion" and planet_spec.get_label("period") in spec.start:
            initvals |= planets[planet_spec.name].initvals(
                **get_initial_orbit(planet_spec, spec.start)
            )
    return BuiltModel(model, planets, initvals)
