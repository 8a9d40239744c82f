"""The unit of a light curve's values and of their errors, and their conversion to relative flux."""

import re
from typing import Any

import numpy as np

from pymc_spleaf._base.defaults import FLUX_UNITS
from pymc_spleaf.io.names import get_unit_from_name, normalize_name
from pymc_spleaf.io.table import Table, format_list
from pymc_spleaf.observations.photometry.schema import FLUX_NAMES, MAGNITUDE_NAMES

# One unit in relative flux, for values that are changes about 0.
CHANGES = {"relative": 1, "percent": 1e-2, "ppt": 1e-3, "ppm": 1e-6}
MAGNITUDES = {"mag": 1, "mmag": 1e-3}
FLUX_PER_MAGNITUDE = 0.4 * np.log(10)
MAGNITUDE_RANGE = 2, 25  # unnamed values within it may be magnitudes
CHANGE_RANGE = 1e-7, 0.05  # of the size of relative changes; physical fluxes are far smaller
MIN_SCATTER = 1e-6  # relative: only a noiseless model is smoother
MAX_ERROR_OVER_SCATTER = 10
_PHYSICAL_UNIT = re.compile(r"jy|erg|electron|e-|adu|count|\bct\b|\bw\b|/\s*s")
_AAVSO_UNITS = {"dmag": "mag", "rflux": "flux", "rnflux": "flux"}


def estimate_scatter(values: np.ndarray) -> float:
    """Return the robust scatter between neighbours, for values in time order."""
    if len(values) < 3:
        return 0.0
    # Second differences remove a slope, and each has six times a value's variance.
    return float(1.4826 * np.median(np.abs(np.diff(values, 2))) / np.sqrt(6))


def _get_unit_text(table: Table, column: int) -> str:
    return table.units.get(column) or get_unit_from_name(table.names[column]) or ""


def get_stated_unit(table: Table, column: int) -> str | None:
    """Return one of FLUX_UNITS if the column's unit or name states it."""
    unit = _get_unit_text(table, column).lower().replace("%", "percent")
    words = re.findall(r"[a-z]+", f"{unit} {table.names[column].lower()}")
    for word in words:
        if word in ("mmag", "millimag", "ppm", "ppt", "percent"):
            return word.replace("millimag", "mmag")
    if unit in ("flux", "mag", "relative"):
        return unit
    if any(word.startswith("mag") for word in words):
        return "mag"
    return "flux" if _PHYSICAL_UNIT.search(unit) else None


def detect_unit(table: Table, column: int, values: np.ndarray, unit: Any) -> tuple[str, bool]:
    """Return one of FLUX_UNITS, and whether it is only assumed. `values` are in time order."""
    if unit is not None and unit not in FLUX_UNITS:
        raise table.error(f"{unit=} is not one of {format_list(FLUX_UNITS, 9)}.")
    name = normalize_name(table.names[column])
    unit = unit or get_stated_unit(table, column)
    if name == "diff":
        unit = unit or _AAVSO_UNITS.get(str(table.keywords.get("MEASUREMENT_TYPE")).lower())
    if unit or name in MAGNITUDE_NAMES or name.endswith("mag"):
        return unit or "mag", False
    is_named_flux = name in FLUX_NAMES or "flux" in name
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
    if low > 0 and median > min(3 * (high - low), 10 * estimate_scatter(values)):
        if is_named_flux or not MAGNITUDE_RANGE[0] < median < MAGNITUDE_RANGE[1]:
            return "flux", not is_named_flux
    elif is_named_flux and CHANGE_RANGE[0] < max(high, -low) < CHANGE_RANGE[1]:
        return "relative", False
    raise table.error(
        f"{table.title(column)} holds values from {low:.4g} to {high:.4g}, which may be magnitudes "
        f"or changes about 0. Say what they are, with unit= one of {format_list(FLUX_UNITS, 9)}."
    )


def convert_to_flux(values: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray | float]:
    """Return values in proportion to the star's light, and the factor for errors in their unit."""
    if unit in MAGNITUDES:
        flux = 10 ** (-0.4 * MAGNITUDES[unit] * (values - np.median(values)))
        return flux, FLUX_PER_MAGNITUDE * MAGNITUDES[unit] * flux
    if unit in CHANGES:
        scaled = CHANGES[unit] * values
        is_whole = np.median(scaled) > 0.5  # as in lightkurve, where the level is a million ppm
        return scaled if is_whole else 1 + scaled, CHANGES[unit]
    return values, 1.0


def get_error_factor(
    table: Table, columns: dict[str, int], unit: str, flux: np.ndarray, level: Any
) -> np.ndarray | float | None:
    """Return the factor to the unit of `flux`, if the errors state another unit than the values."""
    error_unit = get_stated_unit(table, columns["flux_err"])
    if error_unit in MAGNITUDES and error_unit != unit:
        return FLUX_PER_MAGNITUDE * MAGNITUDES[error_unit] * flux
    if error_unit in CHANGES and error_unit != unit:
        return CHANGES[error_unit] * level
    texts = [_get_unit_text(table, columns[role]) for role in ("flux_err", "flux")]
    if error_unit != "flux" or unit != "flux" or not all(texts) or texts[0] == texts[1]:
        return None
    from astropy import units

    try:
        return float(units.Unit(texts[0]).to(texts[1]))
    except ValueError:
        raise table.error(f"the flux is in {texts[1]!r}, but its error in {texts[0]!r}.") from None


def are_placeholders(errors: np.ndarray, written: np.ndarray, scatter: float) -> bool:
    """Return whether relative `errors`, which the source has as `written`, are not real ones."""
    if scatter < MIN_SCATTER:
        return False
    ratio = np.median(errors) / scatter
    is_filler = (written == 1).all() and not 1 / 3 < ratio < 3
    return bool(ratio > MAX_ERROR_OVER_SCATTER or is_filler or ratio < 1e-4)
