"""The names in saved fits, and the classes and attributes that they stand for.

The stored names never change. After renaming an attribute, map its stored name to the new one here.
"""

from collections.abc import Callable, Mapping
from typing import Any

from pymc_spleaf.inference.rjmcmc.companion import Companion
from pymc_spleaf.model import components, priors
from pymc_spleaf.model.config import AnalysisConfig
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.user_priors import Distribution


class StoredType[T]:
    """A class and its stored fields. `renamed` maps a stored name to an attribute that differs."""

    def __init__(self, cls: Callable[..., T], *names: str, **renamed: str) -> None:
        self.cls = cls
        self.attributes = {name: name for name in names} | renamed

    def encode(self, value: T) -> dict[str, Any]:
        return {stored: getattr(value, name) for stored, name in self.attributes.items()}

    def decode(self, fields: Mapping[str, Any], **unstored: Any) -> T:
        arguments = {self.attributes[stored]: value for stored, value in fields.items()}
        return self.cls(**arguments, **unstored)


def _map_prior(cls: type[priors.Prior], *names: str, **renamed: str) -> StoredType[Any]:
    return StoredType(cls, *names, given="is_user_defined", **renamed)


def _map_component(cls: type[components.Component], *names: str, **renamed: str) -> StoredType[Any]:
    return StoredType(cls, "name", "parameters", *names, **renamed)


# Only these classes are ever instantiated from a file.
SPEC_TYPES: dict[str, StoredType[Any]] = {
    "Fixed": _map_prior(priors.Fixed, "value"),
    "Normal": _map_prior(priors.Normal, "mu", "sigma"),
    "TruncatedNormal": _map_prior(priors.TruncatedNormal, "mu", "sigma", "lower", "upper"),
    "HalfNormal": _map_prior(priors.HalfNormal, "sigma"),
    "LogNormal": _map_prior(priors.LogNormal, "median", "width"),
    "LogLogistic": _map_prior(priors.LogLogistic, "median", "scale"),
    "Exponential": _map_prior(priors.Exponential, "scale"),
    "Beta": _map_prior(priors.Beta, "alpha", "beta"),
    "Uniform": _map_prior(priors.Uniform, "lower", "upper"),
    "AnyImpact": _map_prior(priors.UniformImpact),
    "AnyAngle": _map_prior(priors.UniformAngle),
    "AnyPhase": _map_prior(priors.UniformPhase),
    "PowerLaws": _map_prior(priors.PowerLaws, "bottom", "low", "knee", "high", "slope"),
    "Tabulated": _map_prior(priors.Tabulated, "bottom", "low", "knee", "high", "slope", "masses"),
    "Shrinking": _map_prior(priors.HierarchicalNormal, "sigma"),
    "Distribution": _map_prior(Distribution, "family", "arguments", "lower", "upper"),
    "Component": _map_component(components.Component),
    "Offsets": _map_component(components.Offsets),
    "Trend": _map_component(components.Trend, "power", "step"),
    "Regressors": _map_component(components.Regressors, "values"),
    "InstrumentNoise": _map_component(
        components.InstrumentNoise, "variance", "night_variance", "has_nights", "paired"
    ),
    "Outliers": _map_component(components.Outliers, "suspect"),
    "RedNoise": _map_component(components.RedNoise),
    "Rotation": _map_component(components.Rotation, "table"),
    "Growth": _map_component(components.Growth, "activity"),
    "DampedCosine": _map_component(components.DampedCosine, "period", "tau"),
    "Transits": _map_component(components.Transits, "anchor", set_aside="excluded_rows"),
    "TransitTimes": _map_component(components.TransitTimes, "epochs", "initial_times", "scale"),
    "Eclipse": _map_component(components.Eclipse, "template"),
    "FluxNoise": _map_component(components.FluxNoise),
    "OwnNoise": _map_component(components.CustomNoise),
    "Parameter": StoredType(components.Parameter, "name", "prior", "unit", "member"),
    "PlanetSpec": StoredType(PlanetSpec, "name", "origin", "priors", "eccentric"),
}
SPEC_FIELDS = {name: name for name in ("noise", "components", "planets", "start", "notes")}
CONFIG = StoredType(AnalysisConfig, "seed", "model", "sampling", "report", "missing")
COMPANION = StoredType(Companion, "probability", "min_period", "min_K", "name")
DETECTION_VALUES = {
    "rotation": "rotation",
    "rotation_sd": "rotation_sd",
    "rotation_is_indicated": "is_rotation_indicated",
    "indicators": "indicators",
    "threshold": "threshold",
    "random_seed": "random_seed",
    "notes": "notes",
}
# Each array's attribute and stored dimensions.
DETECTION_ARRAYS = {
    "count": ("count_probabilities", ("planets",)),
    "set_aside": ("outlier_probabilities", ("row",)),
    "peaks": ("peaks", ("peak", "period_and_probability")),
    "activity": ("activity", ("indicator", "whole_and_slow", "row")),
    "bounds": ("amplitude_bounds", ("range", "ends_and_bounds")),
}
