"""The description, symbol and unit of each parameter."""

from typing import NamedTuple

from pymc_spleaf.reporting.latex import escape_latex
from pymc_spleaf.reporting.section import Label

LATEX_UNITS = {
    "m/s": r"m\,s$^{-1}$",
    "m/s/d": r"m\,s$^{-1}$\,d$^{-1}$",
    "m/s/d²": r"m\,s$^{-1}$\,d$^{-2}$",
    "g/cm³": r"g\,cm$^{-3}$",
    "degrees": "deg",
    "Earth masses": r"$M_\oplus$",
    "Earth radii": r"$R_\oplus$",
    "Jupiter masses": r"$M_\mathrm{Jup}$",
}


class Quantity(NamedTuple):
    description: str
    symbol: str = ""  # in LaTeX math mode
    unit: str = ""
    is_amplitude: bool = False  # a noise amplitude: reported as a limit if consistent with 0
    is_formula: bool = False  # `description` is the plain-text form of `symbol`


PLANET_QUANTITIES = {
    "period": Quantity("Period", "P", "d"),
    "K": Quantity("Semi-amplitude", "K", "m/s"),
    "ecc": Quantity("Eccentricity", "e"),
    "omega": Quantity("Argument of periastron", r"\omega_\star", "degrees"),
    "ecc_cos": Quantity("e cos ω", r"e \cos \omega_\star", is_formula=True),
    "ecc_sin": Quantity("e sin ω", r"e \sin \omega_\star", is_formula=True),
    "t_conj": Quantity("Conjunction", r"T_\mathrm{conj}", "d"),
    "t_peri": Quantity("Periastron", r"T_\mathrm{peri}", "d"),
    "msini_earth": Quantity("Minimum mass", r"m \sin i", "Earth masses"),
    "msini_jupiter": Quantity("Minimum mass", r"m \sin i", "Jupiter masses"),
    "mass_earth": Quantity("Mass", "m", "Earth masses"),
    "mass_jupiter": Quantity("Mass", "m", "Jupiter masses"),
    "density_cgs": Quantity("Density", r"\rho", "g/cm³"),
    "density_sini_cgs": Quantity("Minimum density", r"\rho \sin i", "g/cm³"),
    "a_au": Quantity("Semi-major axis", "a", "au"),
    "inclination": Quantity("Inclination", "i", "degrees"),
    "radius": Quantity("Radius", "R", "Earth radii"),
    "radius_earth": Quantity("Radius", "R", "Earth radii"),
    "radius_ratio": Quantity("Radius ratio", r"R/R_\star"),
    "impact": Quantity("Impact parameter", "b"),
    "a_over_r": Quantity("Scaled semi-major axis", r"a/R_\star"),
    "duration": Quantity("Transit duration", "T_{14}", "d"),
    "next_conj": Quantity("Next conjunction", "", "d"),
}
OTHER_QUANTITIES = {
    "offset": Quantity("Offset", r"\gamma", "m/s"),
    "level": Quantity("Level", r"\gamma'", "m/s"),
    "jitter": Quantity("Jitter", r"\sigma_\mathrm{jit}", "m/s", True),
    "calibration": Quantity("Calibration noise", r"\sigma_\mathrm{cal}", "m/s", True),
    "trend": Quantity("Linear trend", r"\dot\gamma", "m/s/d"),
    "curvature": Quantity("Quadratic trend", r"\ddot\gamma/2", "m/s/d²"),
    "daily": Quantity("Daily noise", r"\sigma_\mathrm{day}", "m/s", True),
    "yearly": Quantity("Yearly noise", r"\sigma_\mathrm{yr}", "m/s", True),
    "rotation_sigma": Quantity("Rotation kernel's amplitude", r"\sigma_\mathrm{rot}", "m/s", True),
    "rotation_period": Quantity("Rotation kernel's period", r"P_\mathrm{rot}", "d"),
    "coherence": Quantity("Coherence", r"\tau_\mathrm{rot}/P_\mathrm{rot}"),
    "second_harmonic": Quantity("Second harmonic", r"\sigma_2/\sigma_\mathrm{rot}"),
    "third_harmonic": Quantity("Third harmonic", r"\sigma_3/\sigma_\mathrm{rot}"),
    "fast_sigma": Quantity("Fast kernel's amplitude", r"\sigma_\mathrm{fast}", "m/s", True),
    "fast_time": Quantity("Fast kernel's time scale", r"\tau_\mathrm{fast}", "d"),
    "drift_sigma": Quantity("Drift kernel's amplitude", r"\sigma_\mathrm{drift}", "m/s", True),
    "drift_time": Quantity("Drift kernel's time scale", r"\tau_\mathrm{drift}", "d"),
    "growth": Quantity("Growth with activity", "g", "", True),
    "stellar_density": Quantity("Stellar density", r"\rho_\star", "g/cm³"),
    "q1": Quantity("First limb darkening", "q_1"),
    "q2": Quantity("Second limb darkening", "q_2"),
    "dilution": Quantity("Dilution", "D"),
    "baseline": Quantity("Baseline", "f_0", "ppm"),
    "flux_jitter": Quantity("Flux jitter", "s", "ppm", True),
    "flux_sigma": Quantity("Red noise of the flux", r"s_\mathrm{red}", "ppm", True),
    "flux_time": Quantity("Time scale of that red noise", r"\tau_\mathrm{red}", "d"),
    "flux_rotation_sigma": Quantity("Rotation in the flux", r"s_\mathrm{rot}", "ppm", True),
    "flux_rotation_period": Quantity("Rotation period of the flux", r"P_\mathrm{rot}", "d"),
    "flux_coherence": Quantity("Coherence of the flux", r"\tau_\mathrm{rot}/P_\mathrm{rot}"),
    "flux_second_harmonic": Quantity("Second harmonic of the flux", r"s_2/s_\mathrm{rot}"),
    "coefficient": Quantity("Coefficient", "c", "m/s"),
}


def split_label(parameter: str) -> tuple[str, str]:
    """Split "jitter[HARPS]" into "jitter" and "HARPS". A scalar's index is empty."""
    name, _, index = parameter.partition("[")
    return name, index.removesuffix("]")


def get_quantity(name: str) -> Quantity:
    """Return the quantity of variable `name`. A user-defined variable is described by its name."""
    return OTHER_QUANTITIES.get(name, Quantity(name))


def format_label(quantity: Quantity, owner: str = "") -> Label:
    """Return a label like "Jitter, HARPS (m/s)". `owner` is an instrument, regressor or planet."""
    text = f"{quantity.description}, {owner}" if owner else quantity.description
    latex = "" if quantity.is_formula else escape_latex(quantity.description)
    if quantity.symbol:
        latex = f"{latex} ${quantity.symbol}$".strip()
    if owner:
        latex += f", {escape_latex(owner)}"
    if quantity.unit:
        text += f" ({quantity.unit})"
        latex += f" ({LATEX_UNITS.get(quantity.unit, quantity.unit)})"
    return Label(text, latex)
