"""Parsers for the structured values of command-line options."""

import argparse
import math
import re
from contextlib import suppress
from typing import Any

PLUS_MINUS = r"\+/?-|±"
KNOWN_EXAMPLE = "b:period=3.69+-1e-4,t_conj=2454398.08+-0.001,circular"


def parse_split(text: str) -> tuple[str | None, float]:
    """Parse [INSTRUMENT=]TIME into the instrument, or None, and the time."""
    name, equals, time = text.rpartition("=")
    try:
        return name if equals else None, float(time)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not TIME or INSTRUMENT=TIME") from None


def parse_file_option(text: str) -> tuple[str | None, float | str]:
    """Parse [FILE=]VALUE into the file, or None, and a number or a name such as mjd."""
    file, _, zero = text.rpartition("=")
    try:
        return file or None, float(zero)
    except ValueError:
        return file or None, zero


def parse_jitter_group(text: str) -> tuple[str, str]:
    name, _, rule = text.partition("=")
    if not name.strip() or not rule.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not like 'no drift=drift is missing'")
    return name.strip(), rule.strip()


def _parse_measurement(text: str) -> float | tuple[float, ...]:
    numbers = tuple(map(float, re.split(PLUS_MINUS, text)))
    return numbers[0] if len(numbers) == 1 else numbers


def parse_known_planet(text: str) -> tuple[str, dict[str, Any]]:
    """Parse NAME:ELEMENTS into the name and the elements, as `known=` takes them."""
    name, _, rest = text.partition(":")
    elements: dict[str, Any] = {}
    for item in rest.split(","):
        key, _, value = item.strip().partition("=")
        try:
            elements[key] = True if key == "circular" and not value else _parse_measurement(value)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not like {KNOWN_EXAMPLE}") from None
    return name, elements


def parse_positive_measurement(text: str) -> tuple[float, float]:
    """Parse MEAN[+-ERROR]. The mean must be positive, and the error defaults to 0."""
    with suppress(ValueError):
        measurement = _parse_measurement(text)
        mean, sd = measurement if isinstance(measurement, tuple) else (measurement, 0.0)
        if 0 < mean < math.inf and 0 <= sd < math.inf:
            return mean, sd
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive value like 0.91 or 0.91+-0.03")


def parse_labelled_prior(text: str) -> tuple[str, str]:
    """Parse LABEL=PRIOR. Either part may contain "=" within its brackets."""
    match = re.fullmatch(r"\s*([^=\[]+?(?:\[.*\])?)\s*=(.+)", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not like ecc=0 or rotation_period=20+-0.5")
    return match[1], match[2]


def parse_named_period(text: str) -> tuple[str, float]:
    name, period = parse_split(text) if "=" in text else (None, 0)
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not like c=11.6")
    return name, period
