"""Frequency grids, and flags for periods that match the sampling window or another signal."""

from collections.abc import Iterable

import numpy as np

from pymc_spleaf._base.diagnostic import Code, Diagnostic, Severity

YEAR = 365.25
SIDEREAL_RATE = 1 + 1 / YEAR  # sidereal days in a day
SAMPLING_RATES = {
    "yearly": (1 / YEAR,),
    "daily": (SIDEREAL_RATE, 1, 2 * SIDEREAL_RATE, 2),
}
EXCEEDS_BASELINE_MESSAGE = "longer than the data"
OVERSAMPLING = 10
MAX_FREQUENCY_COUNT = 10**7


def compute_grid_size(
    baseline: float,
    min_period: float,
    max_period: float = np.inf,
    oversampling: float = OVERSAMPLING,
) -> int:
    """Return the step count of a uniform frequency grid. Raise above `MAX_FREQUENCY_COUNT`."""
    count = oversampling * float(baseline) * (1 / float(min_period) - 1 / float(max_period))
    if not count <= MAX_FREQUENCY_COUNT:
        raise ValueError(
            f"min_period ({min_period:g}) is so short that it takes {count:.2g} frequencies to "
            f"cover times that span {baseline:g}; the limit is {MAX_FREQUENCY_COUNT:,}. "
            "Raise it, or check the first and last times."
        )
    return int(np.ceil(count))


def _compute_aliases(frequency: float, kind: str) -> np.ndarray:
    return abs(frequency + np.outer([1, -1], SAMPLING_RATES[kind])).ravel()


def get_period_flags(period: float, baseline: float, known: Iterable[float]) -> list[Diagnostic]:
    """Flag a period that matches the sampling, or an alias or harmonic of one in `known`.

    A match is within half a peak's width in frequency, and within 20%.
    """
    frequency, flags = 1 / period, []
    tolerance = min(0.5 / baseline, 0.2 * frequency)
    # The seasons split the kth harmonic into lines 1/year apart, which reach to the solar day's.
    k = round(frequency)
    if k and abs(frequency - k * SIDEREAL_RATE) <= k / YEAR + tolerance:
        message = "near a sidereal day" if k == 1 else f"near 1/{k} of a sidereal day"
        flags.append((Code.SAMPLING_PERIOD, message))
    for k, name in ((1, "a year"), (2, "half a year")):
        if abs(frequency - k / YEAR) <= tolerance:
            flags.append((Code.SAMPLING_PERIOD, f"near {name}"))
    for known_period in known:
        relations = {"unresolved from": np.array([1 / known_period])}
        relations |= {
            f"{kind} alias of": _compute_aliases(1 / known_period, kind) for kind in SAMPLING_RATES
        }
        relations["harmonic of"] = np.array([2 / known_period])
        matches = [name for name, f in relations.items() if abs(f - frequency).min() <= tolerance]
        for name in matches[:1]:
            code = Code.HARMONIC_OF_SIGNAL if name == "harmonic of" else Code.ALIAS_OF_SIGNAL
            flags.append((code, f"{name} {known_period:.6g} d"))
    if period > baseline:
        flags.append((Code.EXCEEDS_BASELINE, EXCEEDS_BASELINE_MESSAGE))
    return [Diagnostic(code, text, {"period": period}, Severity.INFO) for code, text in flags]
