"""Formatting of numbers and lists for the report."""

from collections.abc import Iterable
from decimal import ROUND_CEILING, Decimal

import numpy as np

from pymc_spleaf.io.rv_data import RVData


def count_decimals(error: float) -> int:
    """Return the number of decimal places that gives `error` two significant digits."""
    return max(0, 1 - int(np.floor(np.log10(float(f"{error:.2g}")))))


def format_with_error(value: float, error: float) -> str:
    if not error > 1e-13 * abs(value):
        return f"{value:.12g}"
    return f"{value:z.{count_decimals(error)}f}\u00a0±\u00a0{error:.{count_decimals(error)}f}"


def format_significant(value: float, digits: int = 3) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def format_bound(value: float, digits: int = 3, rounding: str = ROUND_CEILING) -> str:
    """Round a limit conservatively: up by default, or down with `rounding=ROUND_FLOOR`."""
    if not np.isfinite(value):
        return f"{value}"
    exact = Decimal(f"{value:.12g}")
    return f"{exact.quantize(Decimal(1).scaleb(exact.adjusted() + 1 - digits), rounding):f}"


def format_upper_limit(value: float) -> str:
    return f"<\u00a0{format_bound(value)}"


def format_count(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count > 1)}"


def format_list(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def describe_data(data: RVData) -> str:
    instruments, baseline = (
        format_count(len(data.instruments), "instrument"),
        format_significant(np.ptp(data.t), 4),
    )
    return f"{len(data)} velocities from {instruments} over {baseline} days"


def format_aliases(pairs: Iterable[tuple[float, float]]) -> str:
    """Format (period, probability) pairs."""
    return ", ".join(f"{period:.6g} d ({probability:.2f})" for period, probability in pairs)


def format_probability(value: float) -> str:
    """Format a probability, capped at 0.999: a finite sample cannot show certainty."""
    return ">\u00a00.999" if value > 0.999 else f"{value:.3f}"


def format_two_decimals(value: float) -> str:
    """Format `value` with two decimal places, or more if two significant digits need them."""
    return f"{value:.{max(2, count_decimals(value)) if value > 1e-6 else 2}f}"
