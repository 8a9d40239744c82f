"""Checks that a planet's period draws describe a single orbit."""

from collections.abc import Container, Iterator, Mapping
from itertools import combinations

import numpy as np

from pymc_spleaf._base.diagnostic import Code, Diagnostic

MIN_MODE_SEPARATION = 3  # between two modes, in sums of their widths
MIN_MODE_FRACTION = 0.02  # as a fraction of the draws
MIN_DRAWS = 10  # per chain, to estimate its width
PERIOD_TOLERANCE = 0.01  # relative


def _estimate_robust_sd(values: np.ndarray) -> float:
    """Return half the central 68% interval, which is insensitive to the tails."""
    low, high = np.quantile(values, [0.16, 0.84])
    return float(high - low) / 2


def check_period_aliases(name: str, period: np.ndarray) -> Diagnostic | None:
    """Return a diagnostic if `period`, of shape (chain, draw), has separate modes."""
    if period.shape[1] < MIN_DRAWS:
        return None
    medians, widths = np.median(period, axis=1), [*map(_estimate_robust_sd, period)]
    for i, j in combinations(range(len(period)), 2):
        if abs(medians[i] - medians[j]) > MIN_MODE_SEPARATION * (widths[i] + widths[j]):
            listed = ", ".join(f"{median:.7g}" for median in medians)
            return Diagnostic(
                Code.PERIOD_ALIASES,
                f"The chains of planet {name!r} sit on different period aliases ({listed} d), so "
                "its averages describe no orbit. Fit each period on its own and compare the fits.",
                {"planet": name, "periods": medians},
            )
    ordered = np.sort(period, axis=None)
    margin = max(int(MIN_MODE_FRACTION * ordered.size), 20)
    if ordered.size <= 2 * margin:
        return None
    split_index = margin + int(np.argmax(np.diff(ordered[margin - 1 : ordered.size - margin + 1])))
    low, high = ordered[:split_index], ordered[split_index:]
    if (
        high[0] - low[-1]
        > MIN_MODE_SEPARATION * min(_estimate_robust_sd(low), _estimate_robust_sd(high))
        > 0
    ):
        return Diagnostic(
            Code.PERIOD_ALIASES,
            f"The draws of planet {name!r} jump between period aliases (near {np.median(low):.7g} "
            f"and {np.median(high):.7g} d), so its averages describe no orbit.",
            {"planet": name, "periods": [np.median(low), np.median(high)]},
        )
    return None


def check_periods(
    periods: Mapping[str, np.ndarray], independent_planets: Container[str]
) -> Iterator[Diagnostic]:
    """Yield aliases and shared periods. `independent_planets` may orbit different stars."""
    for name, period in periods.items():
        if diagnostic := check_period_aliases(name, period):
            yield diagnostic
    ranges = {name: np.quantile(x, [0.16, 0.5, 0.84], axis=1) for name, x in periods.items()}
    for (first, first_range), (second, second_range) in combinations(ranges.items(), 2):
        if first in independent_planets or second in independent_planets:
            continue
        overlap = (first_range[0] <= second_range[2]) & (second_range[0] <= first_range[2])
        shared = overlap | (abs(first_range[1] / second_range[1] - 1) < PERIOD_TOLERANCE)
        if shared.any():
            yield (
                Diagnostic(
                    Code.SHARED_PERIOD,
                    f"Planets {first!r} and {second!r} share a period (near "
                    f"{first_range[1][shared.argmax()]:.6g} d): they may be splitting one signal.",
                    {"planets": [first, second]},
                )
            )
