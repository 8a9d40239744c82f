"""The planets of a model: named planets, and the prior of undetected ones."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np

from pymc_spleaf._base.defaults import PLANET_NAMES, TRANSIT_ELEMENTS
from pymc_spleaf._base.inputs import (
    DEGREES,
    ECCENTRICITY,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Range,
    as_number,
    as_numbers,
)
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.time_axis import FULL_DATE, to_axis_time, to_julian_date
from pymc_spleaf.model.names import assign_names, check_name
from pymc_spleaf.model.priors import (
    Beta,
    Fixed,
    LogLogistic,
    LogNormal,
    Normal,
    PowerLaws,
    Prior,
    UniformAngle,
    UniformPhase,
)
from pymc_spleaf.model.user_priors import Distribution

ORBIT_ELEMENTS = ("period", "K", "ecc", "omega", "t_conj")
SIZE_ELEMENTS = ("inclination", "radius")  # for masses and densities; no effect on velocities
# The elements that `known=` accepts, and their ranges.
ELEMENT_RANGES = {
    "period": POSITIVE,
    "t_conj": FINITE,
    "ecc": ECCENTRICITY,
    "omega": Range("in radians, from -2π to 2π", lambda x: abs(x) <= 6.29),
    "inclination": DEGREES,
    "radius": POSITIVE,
}
DEFAULT_PRIORS = {
    "ecc": Beta(1, 3),
    "omega": UniformAngle(),
    "t_conj": UniformPhase(),
}  # `Planet`'s
KNOWN_EXAMPLE = '{"b": {"period": (3.69, 1e-4), "t_conj": (2454398.08, 0.001), "circular": True}}'


@dataclass(frozen=True)
class PlanetSpec:
    """A planet, whose `name` is the same from the detection to the report.

    `origin` is "known" if the user specified its elements, "given" if only its period, "found" for
    a signal of `detect` or `search`, and "companion" if its period exceeds the time baseline.
    """

    name: str
    origin: Literal["known", "given", "found", "companion"]
    priors: dict[str, Prior]  # by element; one that is absent has its default prior
    eccentric: bool = False  # whether to sample with `Planet(eccentric=True)`

    @property
    def all_priors(self) -> dict[str, Prior]:
        priors = DEFAULT_PRIORS | self.priors
        return {
            element: priors[element]
            for element in (*ORBIT_ELEMENTS, *TRANSIT_ELEMENTS, *SIZE_ELEMENTS)
            if element in priors
        }

    @property
    def period(self) -> float:
        """The centre of the period's prior."""
        return self.priors["period"].centre

    @property
    def is_timed(self) -> bool:
        return "t_conj" in self.priors

    @property
    def transits(self) -> bool:
        return "radius_ratio" in self.priors

    def get_label(self, element: str) -> str:
        return f"{self.name}_{element}"

    def with_priors(self, priors: Mapping[str, Prior]) -> PlanetSpec:
        """Return a copy with those of `priors` whose labels belong to this planet."""
        labels = {
            element: self.get_label(element)
            for element in (*ORBIT_ELEMENTS, *TRANSIT_ELEMENTS, *SIZE_ELEMENTS)
        }
        planet_priors = {
            element: priors[label] for element, label in labels.items() if label in priors
        }
        return replace(self, priors=self.priors | planet_priors)


@dataclass(frozen=True)
class UnknownPlanets:
    """The prior of the number of additional planets, and of their orbits."""

    most: int  # the named planets included
    lowest: float  # frequency
    highest: float
    width: PowerLaws  # of the sigma of a planet's two amplitudes
    short_period: float = 1.2
    short_period_weight: float = 0.1  # of shorter periods
    # Two periods differ by at least `min_period_ratio`, or two large orbits could nearly cancel.
    # For a resolved pair, the limit is the Hill stability of two Earth-mass planets.
    min_period_ratio: float = 1.15
    min_resolved_period_ratio: float = 1.07
    count_ratio: float = 0.5  # each further planet is this much less likely
    ecc: Beta = Beta(0.867, 3.03)  # Kipping (2013)
    user_ecc: Prior | None = None  # overrides `ecc`
    max_ecc: float = 0.99

    def integrate_frequency_prior(self, frequency: np.ndarray | float) -> np.ndarray:
        """The integral of the frequency's prior from `lowest`, not normalised."""
        edge = np.clip(1 / self.short_period, self.lowest, self.highest)
        long_periods = np.log(np.minimum(frequency, edge) / self.lowest)
        short_periods = np.log(np.maximum(frequency, edge) / edge)
        return long_periods + self.short_period_weight * short_periods


def get_unused_names(planets: Iterable[PlanetSpec]) -> list[str]:
    """Return the letters available for additional planets."""
    used_names = {planet.name for planet in planets}
    return [name for name in PLANET_NAMES if name not in used_names]


def make_peak_prior(period: float, baseline: float) -> LogNormal:
    """Return a period prior with the width of a periodogram peak."""
    return LogNormal(period, min(period**2 / baseline, period / 2))


def make_companion_spec(name: str, baseline: float) -> PlanetSpec:
    """Return a companion whose priors depend only on the time baseline.

    They are roughly log-uniform for periods of 1 to 25 baselines, and for K of 1 m/s to 10 km/s.
    """
    median = 5 * baseline
    priors = {"period": LogNormal(median, 1.5 * median), "K": LogLogistic(100, 2)}
    return PlanetSpec(name, "companion", priors)


def _parse_measurement(value: Any, element: str, name: str) -> tuple[float, float]:
    label = f"{element} of {name}"
    pair = tuple(value) if np.ndim(value) else (value, 0)
    if len(pair) != 2:
        raise ValueError(f"{label} must be a number or (value, error), but is {value!r}.")
    centre = as_number(pair[0], label, ELEMENT_RANGES[element])
    error = as_number(pair[1], f"The error of {label}", NON_NEGATIVE)
    return float(centre), float(error)


def make_element_prior(element: str, value: float, error: float) -> Prior:
    if error == 0:
        return Fixed(value, is_user_defined=True)
    if element == "period":
        return LogNormal(value, error, is_user_defined=True)
    if element == "ecc":
        return Distribution("Normal", (value, error), 0, 1, is_user_defined=True)
    return Normal(value, error, is_user_defined=True)


def parse_known_planet(name: str, entry: Any) -> PlanetSpec:
    """Parse one entry of `known=`."""
    check_name(name)
    if not isinstance(entry, Mapping) or entry.get("period") is None:
        raise ValueError(f"The known planet {name!r} needs a period, as in known={KNOWN_EXAMPLE}.")
    if unknown := [key for key in entry if key not in (*ELEMENT_RANGES, "circular")]:
        raise ValueError(
            f"The known planet {name!r} has {unknown[0]!r}. It takes "
            f"{', '.join(ELEMENT_RANGES)} and circular."
        )
    priors = {
        element: make_element_prior(element, *_parse_measurement(entry[element], element, name))
        for element in ELEMENT_RANGES
        if entry.get(element) is not None
    }
    zero = Fixed(0, is_user_defined=True)
    if entry.get("circular"):
        if priors.keys() & {"ecc", "omega"}:
            raise ValueError(f"circular fixes ecc and omega of {name}; give one or the other.")
        priors["ecc"] = zero
    if priors.get("ecc") == zero:
        priors.setdefault("omega", zero)
    return PlanetSpec(name, "known", priors)


def check_time_scale(planet: PlanetSpec, t: np.ndarray) -> None:
    conjunction = planet.priors["t_conj"].centre
    if abs(conjunction - t.mean()) > max(20_000, 2 * np.ptp(t), planet.period):
        raise ValueError(
            f"t_conj of {planet.name} is {conjunction}, but the times run from {t.min()} to "
            f"{t.max()}. Give it on the data's time scale."
        )


def _as_periods(periods: Any) -> list[float]:
    periods = np.atleast_1d(as_numbers([] if periods is None else periods, "periods", POSITIVE))
    if periods.ndim != 1 or len(periods) > len(PLANET_NAMES):
        raise ValueError(f"periods must be a list of at most {len(PLANET_NAMES)} numbers.")
    return periods.tolist()


def _convert_t_conj(data: RVData, name: str, entry: Any) -> Any:
    """Convert a full Julian date or astropy Time in `entry` to the time axis of `data`."""
    if not isinstance(entry, Mapping) or entry.get("t_conj") is None:
        return entry
    t_conj = entry["t_conj"]
    date, *error = t_conj if isinstance(t_conj, tuple | list) or np.ndim(t_conj) else [t_conj]
    date = as_number(to_julian_date(date), f"t_conj of {name}")
    if date > FULL_DATE > np.median(data.t):
        try:
            date = to_axis_time(date, data.t, data.time_axis.zero_point)
        except ValueError as exception:
            raise ValueError(
                f"t_conj of {name} is not on the data's time scale. {exception}"
            ) from None
    return {**entry, "t_conj": (date, *error) if error else date}


def parse_user_planets(
    known: Any, periods: Any, data: RVData, names: dict[str, float] | None = None
) -> tuple[PlanetSpec, ...]:
    """Return the planets of `known=`, then those of `periods=`, named with unused letters."""
    if known is not None and not isinstance(known, Mapping):
        raise TypeError(f"known must be a dict by name, such as {KNOWN_EXAMPLE}.")
    t = data.t
    planets = [
        parse_known_planet(str(name), _convert_t_conj(data, name, entry))
        for name, entry in (known or {}).items()
    ]
    for planet in planets:
        if planet.is_timed:
            check_time_scale(planet, t)

    periods = _as_periods(periods)
    if len(planets) + len(periods) > len(PLANET_NAMES):
        raise ValueError(f"A model takes at most {len(PLANET_NAMES)} planets.")
    for first, second in combinations([planet.period for planet in planets] + periods, 2):
        if first == second and second in periods:
            raise ValueError(f"periods holds {first:g} twice, or a known planet has that period.")
    used_names = [planet.name for planet in planets]
    if duplicates := sorted(set(used_names) & set(names or ())):
        raise ValueError(f"names holds {duplicates[0]!r}, which is a known planet's name already.")
    for name, period in zip(assign_names(periods, used_names, names), periods, strict=True):
        planets.append(
            PlanetSpec(name, "given", {"period": make_peak_prior(period, float(np.ptp(t)))})
        )
    return tuple(planets)
