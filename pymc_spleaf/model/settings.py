"""The single definition of each analysis option, with its default, range and help text.

The validation in `detect`, `search`, `fit` and `survey`, and the CLI options, derive from it.
`--help` imports this module, so slow imports are deferred until a value is checked.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from pymc_spleaf._base.defaults import NOISE_MODELS, PLANET_NAMES, STELLAR

DETECT, SEARCH = "detect", "search"  # the two ways to find planets; `fit` takes either
DEFAULT_MAX_PLANETS = 8
# Almost no planet is known below 0.2 d; `search` keeps the range of Delisle et al. (2020).
DEFAULT_MIN_PERIOD_DAYS = {DETECT: 0.2, SEARCH: 0.45}
DEFAULT_MAX_PERIOD_BASELINES = {DETECT: 4, SEARCH: 2}


class Option(NamedTuple):
    help: str
    metavar: str
    check: Callable[[Any, str], Any]  # given a value and its name, returns the value to use
    kind: type  # the type to which the CLI converts the argument
    methods: tuple[str, ...]


def _skip_check(value: Any, name: str) -> Any:
    """Accept a value that can only be validated against the data."""
    return value


def _check_positive(value: Any, name: str) -> float:
    from pymc_spleaf._base.inputs import POSITIVE, as_number

    return float(as_number(value, name, POSITIVE))


def _check_probability(value: Any, name: str) -> float:
    from pymc_spleaf._base.inputs import PROBABILITY, as_number

    return float(as_number(value, name, PROBABILITY))


def _check_planet_count(value: Any, name: str) -> int:
    from pymc_spleaf._base.runtime import as_count

    return as_count(value, name, 0, len(PLANET_NAMES))


def _check_priors(value: Any, name: str) -> dict[str, Any]:
    from pymc_spleaf.model.user_priors import as_priors

    return as_priors(value)


def _check_names(value: Any, name: str) -> dict[str, float]:
    from pymc_spleaf.model.names import as_names

    return as_names(value)


def _check_degree(value: Any, name: str) -> int:
    if getattr(value, "ndim", 0) or value not in (0, 1, 2):
        raise ValueError(f"{name} must be 0 (or False), 1 (or True) or 2, but is {value!r}.")
    return int(value)


def _define_option(
    default: Any,
    help: str,
    metavar: str = "",
    check: Callable[[Any, str], Any] = _skip_check,
    kind: type = float,
    methods: tuple[str, ...] = (DETECT, SEARCH),
) -> Any:
    return field(default=default, metadata={"option": Option(help, metavar, check, kind, methods)})


@dataclass(frozen=True)
class Settings:
    """The options of one analysis, checked. None leaves a choice to the method or to the data."""

    noise: Any = _define_option(
        None,
        "stellar: rotation, cycles, indicators, nights and outliers; diag: errors and jitter; bin: "
        "diag on nightly means; celerite: diag with daily and yearly terms; leaf: diag with "
        "nightly calibration; s+leaf: celerite and leaf (default: stellar; leaf for search, and "
        "with --periods or --max-fap)",
        kind=str,
    )
    trend: int | None = _define_option(
        None,
        "the degree of a polynomial in time (default: 0, or selected from the data in the stellar "
        "model)",
        check=_check_degree,
        kind=int,
    )
    periods: Any = _define_option(
        None,
        "planets that are fitted first; with no number, fit takes none (default: find them)",
        "DAYS",
        methods=(SEARCH,),
    )
    known: Any = _define_option(
        None,
        "a planet that is always in the model, as in the example; repeatable. The elements are "
        "period, t_conj, ecc, omega (radians), circular, inclination (degrees) and radius (Earth "
        "radii); one with no error is fixed",
        "NAME:ELEMENTS",
        methods=(DETECT,),
    )
    priors: dict[str, Any] | None = _define_option(
        None,
        "the prior of a row of the summary, as in ecc=0, rotation_period=20+-0.5 or "
        "'jitter[HARPS]=HalfNormal(2)'; repeatable",
        "NAME=VALUE",
        _check_priors,
        methods=(DETECT,),
    )
    names: dict[str, float] | None = _define_option(
        None,
        "the letters that planets near these periods get, as in c=11.6 b=27.6",
        "NAME=DAYS",
        _check_names,
    )
    indicators: Any = _define_option(
        "auto",
        "activity indicators, or 'none'; 'auto' takes the usual ones by their names",
        "COLUMN",
        kind=str,
        methods=(DETECT,),
    )
    outliers: bool = _define_option(True, "down-weight no outliers", methods=(DETECT,))
    threshold: float = _define_option(
        0.9, "the minimum probability of a planet", "P", _check_probability, methods=(DETECT,)
    )
    effort: float = _define_option(
        1,
        "multiplies the maximum number of steps for the runs to converge",
        "X",
        _check_positive,
        methods=(DETECT,),
    )
    max_fap: float = _define_option(
        1e-3,
        "search while the false-alarm probability is under this",
        "P",
        _check_probability,
        methods=(SEARCH,),
    )
    max_planets: int | None = _define_option(
        None,
        f"given ones included (default: {DEFAULT_MAX_PLANETS}; for fit with --periods, just those)",
        "N",
        _check_planet_count,
        int,
    )
    min_period: float | None = _define_option(
        None,
        "the shortest period searched (default: 0.2; 0.45 for search)",
        "DAYS",
        _check_positive,
    )
    max_period: float | None = _define_option(
        None,
        "the longest period searched (default: four times the time span; twice for search)",
        "DAYS",
        _check_positive,
    )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Settings:
        """Select and validate the options in `arguments`. None selects the default."""
        values = {
            name: option.check(arguments[name], name)
            for name, option in OPTIONS.items()
            if arguments.get(name) is not None
        }
        # For these two options, None means "disabled".
        values |= {name: arguments[name] for name in {"indicators", "outliers"} & arguments.keys()}
        return cls(**values)

    def is_default(self, name: str) -> bool:
        value = getattr(self, name)
        default = getattr(Settings, name)
        return value is default or (isinstance(value, str | int | float) and value == default)

    def get_max_planets(self, named_count: int) -> int:
        """Return `max_planets`, for a model that already has `named_count` planets."""
        from pymc_spleaf._base.runtime import as_count

        if self.max_planets is None:
            return max(DEFAULT_MAX_PLANETS, named_count)
        return as_count(self.max_planets, "max_planets", named_count, len(PLANET_NAMES))

    def get_period_range(self, baseline: float, method: str) -> tuple[float, float]:
        """Return the minimum and maximum period that `method` searches."""
        from pymc_spleaf._base.periods import compute_grid_size

        baseline_count = DEFAULT_MAX_PERIOD_BASELINES[method]
        min_period = self.min_period or DEFAULT_MIN_PERIOD_DAYS[method]
        max_period = self.max_period or baseline_count * baseline
        if max_period <= min_period:
            multiple = "twice" if baseline_count == 2 else f"{baseline_count} times"
            limit = "max_period" if self.max_period else f"{multiple} the time span"
            raise ValueError(
                f"min_period ({min_period:g} d) must be below {limit} ({max_period:g} d)."
            )
        compute_grid_size(baseline, min_period, max_period)  # raises if the grid is too large
        return min_period, max_period


OPTIONS: dict[str, Option] = {
    option_field.name: option_field.metadata["option"] for option_field in fields(Settings)
}
NOISE_NAMES = {DETECT: (STELLAR, *NOISE_MODELS), SEARCH: NOISE_MODELS}
