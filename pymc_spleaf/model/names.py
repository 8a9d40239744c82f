"""Assignment of names to detected planets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_spleaf._base.defaults import PLANET_NAMES
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf._base.inputs import POSITIVE, as_number

MAX_LOG_PERIOD_DIFFERENCE = 0.05  # between a period in `names` and its planet's


def check_name(name: str) -> None:
    if not name or "/" in name or ":" in name:  # it becomes part of a trace's variable names
        raise ValueError(f"A planet needs a name with no / or :, not {name!r}.")


def as_names(names: Any) -> dict[str, float]:
    """Validate the argument `names`."""
    if not isinstance(names, Mapping):
        raise TypeError(f'names must be a dict of periods, such as {{"c": 11.6}}, not {names!r}.')
    for name in names:
        check_name(str(name))
    return {
        str(name): float(as_number(period, f"The period of {name} in names", POSITIVE))
        for name, period in names.items()
    }


def assign_names(
    periods: Sequence[float], used_names: Iterable[str], requested_names: Mapping[str, float] | None
) -> list[str]:
    """Name each period by the nearest match in `requested_names`, else the next unused letter."""
    used_names = set(used_names)
    requested_names = requested_names or {}
    assigned: dict[int, str] = {}
    differences = [
        (abs(np.log(period / requested_period)), index, name)
        for index, period in enumerate(periods)
        for name, requested_period in requested_names.items()
    ]
    for difference, index, name in sorted(differences):
        if (
            difference < MAX_LOG_PERIOD_DIFFERENCE
            and index not in assigned
            and name not in used_names
        ):
            assigned[index] = name
            used_names.add(name)
    # A requested name with no match stays unused, since it denotes a different planet.
    unused_names = (
        name
        for name in (*PLANET_NAMES, *map(str, range(len(periods))))
        if name not in {*used_names, *requested_names}
    )
    return [assigned.get(index) or next(unused_names) for index in range(len(periods))]


def check_unused_names(
    names: Iterable[str], requested_names: Mapping[str, float] | None
) -> list[Diagnostic]:
    present = set(names)
    return [
        Diagnostic(
            Code.UNUSED_NAME,
            f"No planet near {period:g} d was found to take the name {name}.",
            {"name": name, "period": period},
        )
        for name, period in (requested_names or {}).items()
        if name not in present
    ]
