"""A spec's transits and the noise of its light curves, as variables of the current model.

The data fix a transit's depth and its duration, which causes curved degeneracies among the radius
ratio, the impact parameter, the eccentricity and the stellar density. So NUTS samples each depth,
and the duration of the most significant transit. The priors are still those of the elements.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_spleaf import terms
from pymc_spleaf._base.defaults import TRANSIT_ELEMENTS
from pymc_spleaf._base.values import Tensor, Value, add_values, as_tensor, get_array_module
from pymc_spleaf.distributions.mv_normal import SpleafMvNormal
from pymc_spleaf.distributions.transforms import PART_PREFIX
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.model.components import Component, FluxNoise, Parameter, Transits
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import LogNormal, UniformImpact
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.variables import Variables, add_dimension
from pymc_spleaf.observations.photometry.components import PPM
from pymc_spleaf.observations.photometry.limb_darkening import declare_darkening
from pymc_spleaf.observations.photometry.planet_flux import PlanetFlux
from pymc_spleaf.observations.photometry.regressors import build_design
from pymc_spleaf.observations.rv.noise import build_rotation_kernel
from pymc_spleaf.orbits.keplerian import compute_eccentricity_vector
from pymc_spleaf.orbits.planet import Planet
from pymc_spleaf.orbits.transit import from_kipping

LIMB_POWER = 0.6  # a star's intensity goes roughly as this power of μ
# How the logarithms of these two follow u₂, along the ridge that a central transit leaves.
RATIO_BY_U2 = -0.036
DENSITY_BY_U2 = -0.15
Shape = dict[str, Tensor]  # by the names in TRANSIT


class Darkening(NamedTuple):
    """u₂ of the most precise light curve."""

    value: Tensor
    start: float


def get_flux_variable_name(photometry: Photometry, instrument_index: int) -> str:
    """Of the observed variable for one instrument, which holds changes of flux in ppm."""
    return "flux" if len(photometry.instruments) == 1 else f"flux_{instrument_index}"


def get_fitted_rows(spec: ModelSpec, instrument_index: int) -> np.ndarray:
    assert spec.photometry is not None
    (transits,) = spec.get_components(Transits)
    selected = np.flatnonzero(spec.photometry.instrument_index == instrument_index)
    return np.setdiff1d(selected, transits.excluded_rows)


def _declare_shifted(
    parameter: Parameter,
    shift: Tensor,
    shift_at_start: float,
    spec: ModelSpec,
    variables: Variables,
) -> Tensor:
    """Under the default prior, the sampler moves in the parameter's logarithm less this shift."""
    if not isinstance(parameter.prior, LogNormal):
        return variables.declare_scalar(parameter)
    _, log = parameter.prior.get_distribution()
    rest = pm.Normal(f"{PART_PREFIX}{parameter.name}", log["mu"] - shift, log["sigma"])
    start = np.log(spec.start[parameter.label]) - shift_at_start
    variables.initvals[rest.name] = np.asarray(start, rest.dtype)
    return pm.Deterministic(parameter.name, pt.exp(rest + shift))


def _compute_depth_shift(chord: Value, u2: Value) -> Value:
    """Nearer the darkened limb, the same depth takes a larger planet."""
    return -LIMB_POWER / 4 * get_array_module(chord).log1p(-(chord**2)) + RATIO_BY_U2 * u2


def _compute_duration_shift(radius_ratio: Value, impact: Value, ecc: Value, omega: Value) -> Value:
    """A transit's width at half its depth goes as the cube root of e^this over the density.

    That width goes as √(1 - impact²). This form agrees for small impacts, and holds when grazing.
    """
    k, h = compute_eccentricity_vector(ecc, omega)
    xp = get_array_module(radius_ratio, impact, k, h)
    squared_contact_distance = (1 + radius_ratio) ** 2
    return 1.5 * (
        squared_contact_distance * xp.log1p(-(impact**2) / squared_contact_distance)
        + xp.log((1 - k**2 - h**2) / (1 + h) ** 2)
    )


def _declare_shape(
    planet: PlanetSpec, u2: Darkening, spec: ModelSpec, variables: Variables
) -> Shape:
    ratio, impact = (Parameter(planet.get_label(x), planet.priors[x], "") for x in TRANSIT_ELEMENTS)
    if not isinstance(impact.prior, UniformImpact):
        return {
            "radius_ratio": variables.declare_scalar(ratio),
            "impact": variables.declare_scalar(impact),
        }
    chord = pm.Uniform(f"{PART_PREFIX}{impact.name}", 0, 1)
    start = np.float64(spec.start[impact.name] / (1 + spec.start[ratio.name]))
    variables.initvals[chord.name] = np.asarray(start, chord.dtype)
    size = _declare_shifted(
        ratio,
        _compute_depth_shift(as_tensor(chord), u2.value),
        _compute_depth_shift(start, u2.start),
        spec,
        variables,
    )
    return {"radius_ratio": size, "impact": pm.Deterministic(impact.name, chord * (1 + size))}


def _declare_stellar_density(
    spec: ModelSpec, planet: Planet, shape: Shape, u2: Darkening, variables: Variables
) -> Tensor:
    (transits,) = spec.get_components(Transits)
    shift = _compute_duration_shift(
        **shape, ecc=as_tensor(planet.ecc), omega=as_tensor(planet.omega)
    )
    start = (
        np.float64(spec.start[f"{planet.name}_{x}"]) for x in (*TRANSIT_ELEMENTS, "ecc", "omega")
    )
    (density,) = transits.get_parameters("stellar_density")
    at_start = _compute_duration_shift(*start) + DENSITY_BY_U2 * u2.start
    return _declare_shifted(density, shift + DENSITY_BY_U2 * u2.value, at_start, spec, variables)


def _declare_by_member(
    component: Component, name: str, variables: Variables
) -> dict[str | None, Tensor]:
    """A parameter that is not by instrument or segment is under None."""
    selected = component.get_parameters(name)
    if not selected or selected[0].member is None:
        return {None: variables.declare_scalar(selected[0])} if selected else {}
    vector = variables.declare_vector(name, selected, dims=add_dimension(f"{name}_of", selected))
    return {parameter.member: vector[k] for k, parameter in enumerate(selected)}


def _build_noise(
    instrument: str, error: np.ndarray, values: dict[str, dict], model: pm.Model
) -> terms.Term:
    selected = {name: x.get(instrument, x.get(None)) for name, x in values.items()}
    noise: terms.Term = terms.Error(PPM * error)
    if selected.get("flux_jitter") is not None:
        noise += terms.Jitter(selected["flux_jitter"], name="jitter")
    if selected.get("flux_sigma") is not None:
        noise += terms.Matern32(sigma=selected["flux_sigma"], rho=selected["flux_time"], name="red")
    if (sigma := selected.get("flux_rotation_sigma")) is not None:
        period = selected.get("flux_rotation_period", model.named_vars.get("rotation_period"))
        sigmas = sigma, sigma * selected["flux_second_harmonic"]
        noise += build_rotation_kernel(sigmas, as_tensor(period), selected["flux_coherence"]).named(
            "rotation"
        )
    return noise


def declare_light_curves(spec: ModelSpec, planets: dict[str, Planet], variables: Variables) -> None:
    """After the velocities' noise, whose rotation period they may share."""
    photometry = spec.photometry
    assert photometry is not None
    (transits,) = spec.get_components(Transits)
    (noise,) = spec.get_components(FluxNoise)
    u1, u2 = declare_darkening(transits, spec.start, variables)
    best = int(np.bincount(photometry.instrument_index, photometry.flux_err**-2).argmax())
    _, start = from_kipping(
        *(spec.start[f"{q}[{photometry.instruments[best]}]"] for q in ("q1", "q2"))
    )
    darkening = Darkening(u2[best], start)
    shapes = {
        x.name: _declare_shape(x, darkening, spec, variables) for x in spec.planets if x.transits
    }
    anchor = transits.anchor
    density = _declare_stellar_density(spec, planets[anchor], shapes[anchor], darkening, variables)
    values = {
        name: _declare_by_member(transits, name, variables) for name in ("dilution", "baseline")
    }
    for name in dict.fromkeys(parameter.name for parameter in noise.parameters):
        values[name] = _declare_by_member(noise, name, variables)
    planet_fluxes = [PlanetFlux(planets[name], x, spec, variables) for name, x in shapes.items()]
    design = build_design(photometry)
    coefficients = _declare_by_member(transits, "flux_coefficient", variables)
    for instrument_index, instrument in enumerate(photometry.instruments):
        rows = get_fitted_rows(spec, instrument_index)
        t, exposure = photometry.t[rows], photometry.exposure[rows]
        options = {
            "stellar_density": density,
            "limb_darkening": (u1[instrument_index], u2[instrument_index]),
            "exposure": exposure if np.ptp(exposure) else exposure[0],
        }
        dips = add_values(*(compute_flux(t, rows, **options) for compute_flux in planet_fluxes))
        segments, index = np.unique(photometry.segment_index[rows], return_inverse=True)
        levels = [values["baseline"][photometry.segments[k]] for k in segments]
        baseline = levels[0] if len(levels) == 1 else pt.stack(levels)[index]
        if labels := [
            x
            for x, (selected, _) in design.items()
            if photometry.instrument_index[selected[0]] == instrument_index
        ]:
            matrix = np.zeros((len(labels), len(photometry)))
            for column, label in zip(matrix, labels, strict=True):
                column[design[label][0]] = design[label][1]
            baseline = (
                baseline + pt.stack([coefficients[label] for label in labels]) @ matrix[:, rows]
            )
        SpleafMvNormal(
            get_flux_variable_name(photometry, instrument_index),
            mu=baseline + (PPM + baseline) * (1 - values["dilution"][instrument]) * dips,
            t=t,
            noise=_build_noise(
                instrument, photometry.flux_err[rows], values, pm.modelcontext(None)
            ),
            observed=PPM * (photometry.flux[rows] - 1),
        )
