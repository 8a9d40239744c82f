"""Posterior summaries for publication: medians with central 68% intervals, or limits."""

from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR

import numpy as np
import xarray as xr

from pymc_spleaf.posterior.circular import unwrap_angles
from pymc_spleaf.posterior.derived import CONFIDENCE, compute_upper_limits, is_giant
from pymc_spleaf.posterior.summary_table import iterate_scalars
from pymc_spleaf.reporting import formatting

CAPTION = "Medians with central 68% intervals; limits hold 95%."
ONE_SIGMA = 0.158655, 0.5, 0.841345
# Two errors that differ by less than this fraction are reported as one.
SYMMETRY_TOLERANCE = 0.1
# The suffixes of a planet's variables in the trace, in the order of the table.
ELEMENTS = (
    *("period", "K", "ecc", "omega", "ecc_cos", "ecc_sin", "t_conj", "t_peri"),
    *("radius_ratio", "impact", "a_over_r", "inclination", "duration", "radius_earth"),
    *("msini_earth", "msini_jupiter", "mass_earth", "mass_jupiter"),
    *("density_cgs", "density_sini_cgs", "a_au", "next_conj"),
)
# An incomplete orbit gets lower limits on these, and no other estimates.
BOUNDED_BELOW = ("period", "K", "msini_earth", "msini_jupiter", "a_au")
# An orbit is incomplete if the upper end of the period's 90% interval exceeds both the baseline
# and this multiple of the lower end.
INCOMPLETE_PERIOD_RATIO = 1.25
# The radius that holds 95% of a normal distribution in a plane, in standard deviations.
LUCY_SWEENEY = 2.45


@dataclass(frozen=True)
class Estimate:
    """Rounded numbers, as text. A fixed value has no errors, and a bare limit has no value."""

    value: str = ""
    plus: str = ""
    minus: str = ""
    below: str = ""  # an upper limit
    above: str = ""  # a lower limit

    @property
    def limit(self) -> str:
        if self.above:
            return f">\u00a0{self.above}"
        return f"<\u00a0{self.below}" if self.below else ""

    def __str__(self) -> str:
        if not self.plus:
            return self.value or self.limit
        if self.plus == self.minus:
            text = f"{self.value}\u00a0±\u00a0{self.plus}"
        else:
            text = f"{self.value}\u00a0(+{self.plus},\u00a0−{self.minus})"
        return f"{text} ({self.limit})" if self.limit else text


def summarize_draws(draws: np.ndarray) -> Estimate:
    low, median, high = np.quantile(draws, ONE_SIGMA)
    errors = np.array([high - median, median - low])
    if not errors.max() > 1e-15 * abs(median):
        return Estimate(f"{median:.13g}" if np.ptp(draws) == 0 else f"{median:.6g}")
    if np.ptp(errors) < SYMMETRY_TOLERANCE * errors.max():
        errors[:] = errors.mean()
    decimal_count = formatting.count_decimals(errors[errors > 0].min())
    return Estimate(*(f"{x:z.{decimal_count}f}" for x in (median, *errors)))


def compute_upper_limit(draws: np.ndarray) -> Estimate:
    return Estimate(below=formatting.format_bound(float(np.quantile(draws, CONFIDENCE)), 2))


def compute_lower_limit(draws: np.ndarray) -> Estimate:
    return Estimate(
        above=formatting.format_bound(float(np.quantile(draws, 1 - CONFIDENCE)), 2, ROUND_FLOOR)
    )


def summarize_amplitude(draws: np.ndarray) -> Estimate:
    """Summarize a non-negative quantity, as an upper limit if 0 is within two errors."""
    low, median, _ = np.quantile(draws, ONE_SIGMA)
    if np.ptp(draws) > 0 and median < 2 * (median - low):
        return compute_upper_limit(draws)
    return summarize_draws(draws)


def is_consistent_with_circular(ecc: np.ndarray, omega: np.ndarray) -> bool:
    """Whether e = 0 is within the 95% region of (e cos ω, e sin ω), as Lucy and Sweeney test."""
    # Draws on a ring around 0 have their mean there too, but none of them is near it.
    if np.quantile(ecc, 0.05) >= np.median(ecc) / 2:
        return False
    vectors = np.array([ecc * np.cos(omega), ecc * np.sin(omega)]).reshape(2, -1)
    centre = vectors.mean(axis=1)
    return bool(centre @ np.linalg.pinv(np.cov(vectors)) @ centre < LUCY_SWEENEY**2)


@dataclass(frozen=True, eq=False)
class PlanetPosterior:
    """One planet's draws and reported estimates, keyed by the names in ELEMENTS."""

    name: str
    draws: dict[str, np.ndarray]
    estimates: dict[str, Estimate]
    is_companion: bool
    # The data do not bound its period from above, so a median would be the prior's.
    is_incomplete: bool

    @property
    def period(self) -> float:
        return float(np.median(self.draws["period"]))


def summarize_planet(
    posterior: xr.Dataset, name: str, is_companion: bool, baseline: float
) -> PlanetPosterior:
    """Summarize planet `name`. `posterior` includes derived variables; `baseline` is in days."""
    draws = _get_planet_draws(posterior, name)
    shortest, longest = np.quantile(draws["period"], [1 - CONFIDENCE, CONFIDENCE])
    if is_companion and longest > max(baseline, INCOMPLETE_PERIOD_RATIO * shortest):
        limits = {key: compute_lower_limit(draws[key]) for key in BOUNDED_BELOW if key in draws}
        return PlanetPosterior(name, draws, limits, is_companion, is_incomplete=True)

    estimates = {key: summarize_draws(values) for key, values in draws.items()}
    for variable, limit in compute_upper_limits(posterior, name).items():
        if (key := variable.removeprefix(f"{name}_")) in estimates:
            estimates[key] = replace(estimates[key], below=formatting.format_bound(limit))
    if "omega" in draws and is_consistent_with_circular(draws["ecc"], np.radians(draws["omega"])):
        estimates["ecc"] = compute_upper_limit(draws["ecc"])
        del estimates["omega"]  # a circle has no periastron
        estimates.pop("t_peri", None)
    return PlanetPosterior(name, draws, estimates, is_companion, is_incomplete=False)


def _get_planet_draws(posterior: xr.Dataset, name: str) -> dict[str, np.ndarray]:
    """Return the draws by element: ω in degrees, and masses in Jupiter units only for giants."""
    unit = "earth" if is_giant(posterior, name) else "jupiter"
    omitted_keys = f"msini_{unit}", f"mass_{unit}"
    draws: dict[str, np.ndarray] = {}
    for key in ELEMENTS:
        is_computed_below = key in ("omega", "ecc_cos", "ecc_sin")
        if f"{name}_{key}" in posterior and not is_computed_below and key not in omitted_keys:
            draws.update(iterate_scalars(posterior[f"{name}_{key}"].rename(key)))
    if draws["ecc"].any():
        omega = unwrap_angles(posterior[f"{name}_omega"].values)
        degrees = np.degrees(omega)
        draws["omega"] = np.round(degrees - 360 * (np.median(degrees) // 360), 10)
        draws["ecc_cos"] = draws["ecc"] * np.cos(omega)
        draws["ecc_sin"] = draws["ecc"] * np.sin(omega)
    return draws
