"""Masses and distances, from days, m/s and what is known of the star and planet."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_spleaf._base.constants import AU, DAY, GM_EARTH, GM_SUN
from pymc_spleaf._base.inputs import DEGREES, NON_NEGATIVE, POSITIVE, as_number, as_numbers
from pymc_spleaf._base.values import TWO_PI

type QuantityLike = ArrayLike | str  # a number, a pair (mean, sd) or a variable's name

# Each quantity's description, unit name and astropy unit.
QUANTITIES = {
    "stellar_mass": ("a mass", "solar masses", "solMass"),
    "inclination": ("an angle", "degrees", "deg"),
    "radius": ("a length", "Earth radii", "earthRad"),
    "stellar_radius": ("a length", "solar radii", "solRad"),
}


def convert_units(value: Any, label: str) -> Any:
    """Convert an astropy quantity, or a pair of them, to the unit of `label`."""
    if isinstance(value, tuple | list):
        return [convert_units(item, label) for item in value]
    if not hasattr(value, "to_value"):
        return value
    kind, _, unit = QUANTITIES[label]
    if not value.unit.is_equivalent(unit):
        raise ValueError(f"{label} must be {kind}, not {value}.")
    return value.to_value(unit)


def get_mean_stellar_mass(stellar_mass: Any) -> np.ndarray:
    """Return `stellar_mass` in solar masses, or the mean of a (mean, sd) pair."""
    mass = np.ravel(convert_units(stellar_mass, "stellar_mass"))[0]
    return as_numbers(mass, "stellar_mass", POSITIVE)


def get_quantity_draws(value: Any, label: str, posterior: xr.Dataset) -> np.ndarray | None:
    """Return draws of the quantity `label`, from a number, a (mean, sd) pair or a variable name."""
    if value is None:
        return None
    if isinstance(value, str):
        scalars = [name for name, values in posterior.data_vars.items() if values.ndim == 2]
        if value not in scalars:
            raise ValueError(f"{label} {value!r} is not one of the trace's {scalars}.")
        draws = as_numbers(posterior[value].values, label, POSITIVE)
    else:
        draws = _make_normal_draws(
            value, label, (posterior.sizes["chain"], posterior.sizes["draw"])
        )
    if label == "inclination":
        as_number(np.median(draws), label, DEGREES)
    return draws


def _make_normal_draws(value: Any, label: str, shape: tuple[int, int]) -> np.ndarray:
    numbers = as_numbers(convert_units(value, label), label, NON_NEGATIVE)
    if numbers.shape not in ((), (2,)) or numbers.flat[0] == 0:
        raise ValueError(
            f"{label} must be a positive number of {QUANTITIES[label][1]}, a pair (mean, sd), or "
            f"the name of a variable, not {value!r}."
        )
    mean, sd = numbers if numbers.ndim else (numbers, 0)
    if sd == 0:
        return np.full(shape, mean)
    # Shuffled quantiles of a normal truncated at 0: the same table on every call. Each quantity has
    # its own order, which keeps them independent.
    size, rng = shape[0] * shape[1], np.random.default_rng(list(QUANTITIES).index(label))
    levels = rng.permutation((np.arange(size) + 0.5) / size)
    from scipy.special import ndtr, ndtri  # late: importing it adds warning filters

    return (mean - sd * ndtri(levels * ndtr(mean / sd))).reshape(shape)


def compute_mass_and_axis(
    period: np.ndarray, K: np.ndarray, ecc: np.ndarray, stellar_mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return m in Earth masses and a in au, for an edge-on orbit.

    m³/(M + m)² = P K³ (1 - e²)^(3/2) / 2πG, and a³ = G (M + m) (P/2π)². m has the sign of K, so
    that a prior which lets K be negative gives a mean mass without bias.
    """
    GM, time = GM_SUN * stellar_mass, period * DAY / TWO_PI
    small_mass_ratio = np.abs(K) * np.sqrt(1 - ecc**2) * np.cbrt(time / GM)  # m/M for m ≪ M
    ratio = small_mass_ratio
    for _ in range(100):  # each step shrinks the error to 2/3 or less
        ratio = small_mass_ratio * np.cbrt(1 + ratio) ** 2
    return np.sign(K) * ratio * GM / GM_EARTH, np.cbrt(GM * (1 + ratio) * time**2) / AU
