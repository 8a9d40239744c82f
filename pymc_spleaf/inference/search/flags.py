"""Vetting flags for the signals of `search`."""

import numpy as np

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    Severity,
)
from pymc_spleaf.inference.search.orbits import MAX_ECC
from pymc_spleaf.inference.search.periodogram import Periodogram

MIN_LIKELIHOOD_RATIO = 100
MAX_UNFLAGGED_ECC = 0.9
NEAR_LIMIT_FRACTION = 0.99


def get_competing_peak_flags(
    spectrum: Periodogram, period: float, span: float, observation_count: int
) -> list[Diagnostic]:
    """Flag `period` if another peak, usually an alias, is within MIN_LIKELIHOOD_RATIO of it."""
    is_resolved = abs(1 / spectrum.period - 1 / period) > 1 / span
    if is_resolved.all() or not is_resolved.any():
        return []
    peak_power, other_power = (
        spectrum.power[~is_resolved].max(),
        np.where(is_resolved, spectrum.power, 0),
    )
    # The likelihood ratio of two peaks is their χ² ratio to the power observation_count / 2.
    if 1 - other_power.max() > (1 - peak_power) * MIN_LIKELIHOOD_RATIO ** (2 / observation_count):
        return []
    comparison = "better" if other_power.max() > peak_power else "nearly as well"
    return [
        Diagnostic(
            Code.AMBIGUOUS_PERIOD,
            f"{spectrum.period[other_power.argmax()]:.6g} d fits {comparison}",
            {"period": period},
            severity=Severity.INFO,
        )
    ]


def get_limit_flags(period: float, ecc: float, longest_period: float) -> list[Diagnostic]:
    """Flag a `period` or `ecc` at the bound of the optimiser's parameterisation."""
    limits = {
        f"period at the limit of {longest_period:.6g} d": period / longest_period,
        f"eccentricity at the limit of {MAX_ECC}": ecc / MAX_ECC,
    }
    return [
        Diagnostic(
            Code.OPTIMIZER_NOT_CONVERGED,
            f"{name}, so not a best fit",
            {"period": period},
            severity=Severity.INFO,
        )
        for name, fraction in limits.items()
        if fraction > NEAR_LIMIT_FRACTION
    ]


def get_orbit_flags(
    period: float, ecc: float, initial_period: float, span: float
) -> list[Diagnostic]:
    flags = [
        Diagnostic(
            Code.FLAGGED_SIGNAL,
            f"eccentricity above {MAX_UNFLAGGED_ECC}",
            {"ecc": ecc},
            severity=Severity.INFO,
        )
    ] * bool(ecc > MAX_UNFLAGGED_ECC)
    if abs(1 / period - 1 / initial_period) > 1 / span:
        flags.append(
            Diagnostic(
                Code.AMBIGUOUS_PERIOD,
                f"moved off the peak at {initial_period:.6g} d",
                {"period": period},
                severity=Severity.INFO,
            )
        )
    return flags
