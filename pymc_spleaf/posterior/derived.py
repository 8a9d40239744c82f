"""Quantities derived from each draw of an orbit: times, masses, densities and upper limits."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from pymc_spleaf._base.constants import EARTH_DENSITY, JUPITER_MASS, SOLAR_RADIUS
from pymc_spleaf._base.defaults import TRANSIT_ELEMENTS
from pymc_spleaf._base.inputs import FINITE, as_number
from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.orbits.keplerian import compute_conjunction_longitude, compute_eccentricity_vector
from pymc_spleaf.orbits.planet import ELEMENTS
from pymc_spleaf.orbits.transit import compute_a_over_r, compute_cos_inclination
from pymc_spleaf.posterior import physical
from pymc_spleaf.posterior.circular import unwrap_conjunctions
from pymc_spleaf.posterior.trace import SAMPLE_DIMS

# These scale with K, and so have upper limits.
AMPLITUDE_QUANTITIES = (
    *("K", "msini_earth", "msini_jupiter", "mass_earth", "mass_jupiter"),
    *("density_cgs", "density_sini_cgs"),
)
GEOMETRY = ("a_over_r", "inclination", "duration")  # from TRANSIT and `stellar_density`
DERIVED = (
    "t_peri",
    *TRANSIT_ELEMENTS,
    *GEOMETRY,
    "radius_earth",
    *AMPLITUDE_QUANTITIES[1:3],
    "a_au",
    *AMPLITUDE_QUANTITIES[3:],
    "next_conj",
)
MIN_GIANT_MASS_JUPITER = 0.1
DETECTION_SIGMAS, CONFIDENCE, MIN_POSITIVE_DRAWS = 3, 0.95, 20
CONJUNCTIONS, CENTURY_DAYS = 3, 36_525


def as_date(date: Any, near: float) -> float:
    date = float(as_number(date, "conjunctions_after", FINITE))
    if abs(date - near) > CENTURY_DAYS:
        raise ValueError(
            f"conjunctions_after is {date:.10g}, over a century from {near:.1f}. Give it in days, "
            "on the data's time scale."
        )
    return date


def _validate_planet_mapping(
    user_values: Any, label: str, planets: list[str], stellar_mass: Any
) -> Mapping:
    if user_values is None:
        return {}
    if not isinstance(user_values, Mapping) or any(name not in planets for name in user_values):
        raise ValueError(f"{label} must be a dict by planet, among {planets}, not {user_values!r}.")
    if user_values and stellar_mass is None:
        raise ValueError(f"{label} gives masses and densities, which need stellar_mass too.")
    return user_values


def _compute_periastron_time(period: Any, ecc: Any, omega: Any, t_conj: Any) -> np.ndarray:
    turns = (
        compute_conjunction_longitude(*compute_eccentricity_vector(ecc, omega)) - omega
    ) / TWO_PI
    return unwrap_conjunctions(t_conj - period * (turns - np.round(turns)), period)


def _predict_conjunctions(period: Any, t_conj: Any, date: Any, count: int) -> xr.DataArray:
    """Count cycles at the posterior medians, so that every draw refers to the same ones."""
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"conjunctions must be a positive integer, not {count!r}.")
    median, numbers = float(np.median(t_conj)), np.arange(1, count + 1)
    cycles = np.floor((as_date(date, median) - median) / np.median(period)) + numbers
    times = t_conj[..., None] + period[..., None] * cycles
    return xr.DataArray(times, {"conjunction": numbers}, (*SAMPLE_DIMS, "conjunction"))


def _compute_masses(
    period: Any, K: Any, ecc: Any, star_mass: Any, inclination_degrees: Any, radius: Any
) -> dict[str, Any]:
    mass, axis = physical.compute_mass_and_axis(period, K, ecc, star_mass)
    quantities = {"msini_earth": mass, "msini_jupiter": mass / JUPITER_MASS}
    if inclination_degrees is not None:
        mass, axis = physical.compute_mass_and_axis(
            period, K / abs(np.sin(np.radians(inclination_degrees))), ecc, star_mass
        )
        quantities |= {"mass_earth": mass, "mass_jupiter": mass / JUPITER_MASS}
    if radius is not None:
        name = "density_sini_cgs" if inclination_degrees is None else "density_cgs"
        quantities[name] = EARTH_DENSITY * mass / radius**3
    return quantities | {"a_au": axis}


def _compute_transit_geometry(posterior: xr.Dataset, planet: str) -> dict[str, np.ndarray]:
    """Return {} unless the planet transits. The duration is first to last contact, in days."""
    names = [
        *(f"{planet}_{x}" for x in (*TRANSIT_ELEMENTS, "period", "ecc", "omega")),
        "stellar_density",
    ]
    if not all(name in posterior and posterior[name].ndim == 2 for name in names):
        return {}
    ratio, impact, period, ecc, omega, density = (posterior[name].values for name in names)
    k, h = compute_eccentricity_vector(ecc, omega)
    axis = compute_a_over_r(density, period)
    cos_i = compute_cos_inclination(impact, axis, k, h)
    # Winn (2010), with the planet's distance and speed at conjunction.
    distance = axis * (1 - ecc**2) / (1 + h)
    chord = np.sqrt(np.maximum((1 + ratio) ** 2 - impact**2, 0) / (1 - cos_i**2))
    angle = np.arcsin(np.minimum(chord / distance, 1))
    duration = period / np.pi * angle * (1 - ecc**2) ** 1.5 / (1 + h) ** 2
    return {"a_over_r": axis, "inclination": np.degrees(np.arccos(cos_i)), "duration": duration}


def add_derived_quantities(
    posterior: xr.Dataset,
    planets: list[str],
    stellar_mass: Any = None,
    inclination: Any = None,
    radius: Any = None,
    conjunctions_after: Any = None,
    conjunctions: int = CONJUNCTIONS,
    stellar_radius: Any = None,
) -> xr.Dataset:
    """Return `posterior` with the derived quantities. See `summary` for the arguments."""
    for label, x in (("stellar_mass", stellar_mass), ("conjunctions_after", conjunctions_after)):
        if x is not None and not planets:
            raise ValueError(
                f"{label} needs a planet, whose variables end in {list(ELEMENTS)}; the trace has "
                f"{list(posterior.data_vars)}."
            )
    user_values = {"inclination": inclination, "radius": radius}
    user_values = {
        kind: _validate_planet_mapping(x, kind, planets, stellar_mass)
        for kind, x in user_values.items()
    }
    star_mass = physical.get_quantity_draws(stellar_mass, "stellar_mass", posterior)
    star_radius = physical.get_quantity_draws(stellar_radius, "stellar_radius", posterior)
    if star_radius is not None and not any(f"{x}_radius_ratio" in posterior for x in planets):
        raise ValueError("stellar_radius needs a transiting planet, with a {name}_radius_ratio.")
    variables: dict[str, Any] = {}
    for planet in planets:
        period, K, ecc, omega, t_conj = (posterior[f"{planet}_{x}"].values for x in ELEMENTS)
        t_conj = unwrap_conjunctions(t_conj, period)
        derived = {"t_conj": t_conj}
        if ecc.any() and f"{planet}_t_peri" not in posterior:
            derived["t_peri"] = _compute_periastron_time(period, ecc, omega, t_conj)
        geometry = _compute_transit_geometry(posterior, planet)
        derived |= {name: x for name, x in geometry.items() if f"{planet}_{name}" not in posterior}
        if (
            star_radius is not None
            and (ratio := posterior.get(f"{planet}_radius_ratio")) is not None
        ):
            derived["radius_earth"] = SOLAR_RADIUS * star_radius * ratio.values
        if star_mass is not None:
            inclination_degrees, size = (
                physical.get_quantity_draws(x.get(planet), k, posterior)
                for k, x in user_values.items()
            )
            inclination_degrees = (
                geometry.get("inclination") if inclination_degrees is None else inclination_degrees
            )
            derived |= _compute_masses(
                period,
                K,
                ecc,
                star_mass,
                inclination_degrees,
                derived.get("radius_earth") if size is None else size,
            )
        variables |= {
            f"{planet}_{name}": xr.Variable(SAMPLE_DIMS, x) for name, x in derived.items()
        }
        if conjunctions_after is not None:
            times = _predict_conjunctions(period, t_conj, conjunctions_after, conjunctions)
            variables[f"{planet}_next_conj"] = times
    return posterior.assign(variables)


def is_giant(posterior: xr.Dataset, planet: str) -> bool:
    """Return whether the planet's mass is reported in Jupiter masses too."""
    name = f"{planet}_msini_jupiter"
    return name in posterior and bool(np.median(posterior[name].values) >= MIN_GIANT_MASS_JUPITER)


def compute_upper_limits(posterior: xr.Dataset, planet: str) -> dict[str, float]:
    """Return upper limits by variable, from the draws with K > 0, or {} for a detected planet."""
    K = posterior[f"{planet}_K"].values
    low, median = np.quantile(K, [0.1587, 0.5])
    # The second test passes a clear signal whose K has a long tail upwards.
    is_undetected = K.mean() < DETECTION_SIGMAS * K.std() and median <= DETECTION_SIGMAS * (
        median - low
    )
    if not is_undetected or np.sum(K > 0) < min(MIN_POSITIVE_DRAWS, K.size / 2):
        return {}
    names = [name for size in AMPLITUDE_QUANTITIES if (name := f"{planet}_{size}") in posterior]
    return {name: float(np.quantile(posterior[name].values[K > 0], CONFIDENCE)) for name in names}
