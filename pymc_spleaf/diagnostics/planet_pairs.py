"""Checks on pairs of signals: harmonics, resonance and Hill stability."""

from itertools import pairwise

import numpy as np

from pymc_spleaf._base.constants import EARTH_ORBITAL_SPEED
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf._base.periods import YEAR
from pymc_spleaf.orbits.elements import OrbitalElements

RESONANCES = (2, 1), (3, 2), (4, 3), (3, 1)
RESONANCE_TOLERANCE = 0.02  # in the ratio of the periods
HARMONIC_TOLERANCE = 0.01  # in frequency
MIN_STABLE_HILL_RADII = 2 * np.sqrt(3)  # mutual Hill radii (Gladman 1993)


def find_resonance(first: OrbitalElements, other: OrbitalElements) -> str:
    """Return the ratio, such as "2:1", that the periods are near, or "" if there is none."""
    ratio = max(first.period, other.period) / min(first.period, other.period)
    near = [(p, q) for p, q in RESONANCES if abs(ratio * q / p - 1) < RESONANCE_TOLERANCE]
    return "{}:{}".format(*near[0]) if near else ""


def find_harmonic_number(orbit: OrbitalElements, base: OrbitalElements, span: float = 0) -> int:
    """Return which harmonic of `base`, from 2 to 4, `orbit` is, or 0 if none.

    If `span` > 0, the frequency must also be unresolved from the exact harmonic.
    """
    harmonic_number = round(base.period / orbit.period)
    frequency_difference = abs(1 / orbit.period - harmonic_number / base.period)
    is_near = (
        frequency_difference * orbit.period < HARMONIC_TOLERANCE
        and frequency_difference * span < 0.5
    )
    return harmonic_number if is_near and 2 <= harmonic_number <= 4 else 0


def _compute_hill_separation(inner: OrbitalElements, outer: OrbitalElements) -> float:
    """Return the separation in mutual Hill radii, for circular orbits, M sin i and 1 M_sun."""
    axes = np.array([inner.period, outer.period]) ** (2 / 3)
    # A planet's mass over the star's is K over the planet's own speed.
    mass = (
        sum(max(x.K, 1e-9) * (x.period / YEAR) ** (1 / 3) for x in (inner, outer))
        / EARTH_ORBITAL_SPEED
    )
    return float((axes[1] - axes[0]) / (axes.mean() * (mass / 3) ** (1 / 3)))


def check_planet_pairs(planets: list[OrbitalElements]) -> list[Diagnostic]:
    diagnostics = []
    for inner, outer in pairwise(sorted(planets)):
        findings = []
        if ratio := find_resonance(inner, outer):
            findings.append(f"near the {ratio} resonance")
        if _compute_hill_separation(inner, outer) < MIN_STABLE_HILL_RADII:
            findings.append("too close to be Hill stable about a star of one solar mass")
        if findings:
            diagnostics.append(
                Diagnostic(
                    Code.INTERACTING_PAIR,
                    f"The planets at {inner.period:.6g} and {outer.period:.6g} d are "
                    f"{', and '.join(findings)}. If they interact gravitationally, Keplerian "
                    "orbits may be inaccurate.",
                    {
                        "periods": [inner.period, outer.period],
                        "resonance": ratio,
                        "hill_radii": _compute_hill_separation(inner, outer),
                    },
                )
            )
    return diagnostics
