"""Rows taken during a transit, whose velocities the Rossiter-McLaughlin effect moves."""

from collections.abc import Iterable

import numpy as np

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf.io.ephemeris import estimate_transit_duration, is_in_transit
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import Fixed

# So many rows in one transit were taken to see the effect. One or two fall there by chance.
_MIN_SEQUENCE_LENGTH = 4


def check_in_transit_observations(
    data: RVData, name: str, period: float, t_conj: float
) -> Diagnostic | None:
    """Warn if a sequence of velocities covers a transit. `t_conj` is on their time axis."""
    duration = min(1.2 * estimate_transit_duration(period), period / 4)
    t = data.t[is_in_transit(data.t, period, t_conj, duration)]
    transit = np.round((t - t_conj) / period)
    for number in np.unique(transit):
        sequence = t[transit == number]
        # A few short exposures in a row are one visit.
        if len(sequence) >= _MIN_SEQUENCE_LENGTH and np.ptp(sequence) > duration / 3:
            rule = f"transit period={period}, t_conj={t_conj}, duration={duration:.3f}"
            return Diagnostic(
                Code.IN_TRANSIT_VELOCITIES,
                f"{len(sequence)} rows near t = {sequence.mean():.2f} were taken while {name} "
                "passed in front of the star. If it transits, the Rossiter-McLaughlin effect "
                f'moves them, and no model here has it. Leave them out with exclude="{rule}", '
                "with the true duration in days if you know it.",
                {"planet": name, "count": len(sequence), "exclude": rule},
            )
    return None


def check_in_transit_velocities(planets: Iterable[PlanetSpec], data: RVData) -> list[Diagnostic]:
    """For each known planet whose transit a sequence of rows covers."""
    diagnostics = []
    for planet in planets:
        if planet.origin != "known" or not planet.is_timed:
            continue
        conjunction = planet.priors["t_conj"]
        if isinstance(conjunction, Fixed) or conjunction.sd < estimate_transit_duration(
            planet.period
        ):
            diagnostics.append(
                check_in_transit_observations(data, planet.name, planet.period, conjunction.centre)
            )
    return [diagnostic for diagnostic in diagnostics if diagnostic]
