"""The user's options for an analysis, as serialisable values."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_spleaf._base.defaults import SAMPLING_DEFAULTS
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.planets import PlanetSpec, parse_user_planets
from pymc_spleaf.model.settings import OPTIONS, Settings
from pymc_spleaf.model.user_priors import serialize_prior

MAPPING_OPTIONS = ("known", "priors", "names")  # merged key by key
SAMPLER_OPTIONS = (*SAMPLING_DEFAULTS, "max_treedepth", "nuts_sampler", "random_seed")
EXECUTION_OPTIONS = ("cores", "progressbar", "progressbar_theme", "quiet", "blas_cores", "mp_ctx")


@dataclass(frozen=True)
class AnalysisConfig:
    """The explicitly passed arguments of each stage. Serialisable as JSON and TOML."""

    seed: int | None = None
    model: dict[str, Any] = field(default_factory=dict)  # of `detect` and `fit`
    sampling: dict[str, Any] = field(default_factory=dict)  # of `Fit.sample`
    report: dict[str, Any] = field(default_factory=dict)  # of `save`
    missing: tuple[str, ...] = ()  # inputs of the result that cannot be serialised

    def with_sampling(self, options: Mapping[str, Any]) -> AnalysisConfig:
        """Return a copy that records `options`, the arguments of `pm.sample`."""
        arguments = {name: x for name, x in options.items() if x is not None}
        sampling = {
            name: np.asarray(arguments[name]).item()
            for name in SAMPLER_OPTIONS
            if name in arguments
        }
        if sampling.get("random_seed") == self.seed:
            sampling.pop("random_seed", None)
        unstored_options = sorted(arguments.keys() - {*SAMPLER_OPTIONS, *EXECUTION_OPTIONS})
        return replace(self, sampling=sampling).add_missing(
            *(f"the option {name}" for name in unstored_options)
        )

    def merge_report_options(self, **arguments: Any) -> dict[str, Any]:
        """Replace each argument of `save` that is None or False with the file's value."""
        unset = {name for name, x in arguments.items() if x is None or x is False}
        return arguments | {name: self.report[name] for name in unset & self.report.keys()}

    def add_missing(self, *descriptions: str) -> AnalysisConfig:
        return replace(self, missing=tuple(dict.fromkeys([*self.missing, *descriptions])))


UNRECORDED_CONFIG = AnalysisConfig(missing=("the arguments, which older versions did not record",))


def merge_arguments(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Apply `overrides` to `base`. The mappings in `MAPPING_OPTIONS` are merged key by key."""
    arguments = {name: x for name, x in overrides.items() if x is not None or name == "indicators"}
    merged_mappings = {
        name: {**base[name], **arguments[name]}
        for name in MAPPING_OPTIONS & base.keys() & arguments.keys()
    }
    return {**base, **arguments, **merged_mappings}


def _to_known_entry(planet: PlanetSpec) -> dict[str, Any]:
    """Convert `planet` to an entry of `known=`."""
    elements: dict[str, Any] = {}
    for name, prior in planet.priors.items():
        value, error = prior.get_loc_and_scale()
        elements[name] = [value, error] if error else value
    if elements.get("ecc") == elements.get("omega") == 0:
        del elements["ecc"], elements["omega"]
        elements["circular"] = True
    return elements


def build_config(settings: Settings, data: RVData, seed: int) -> AnalysisConfig:
    model = {name: getattr(settings, name) for name in OPTIONS if not settings.is_default(name)}
    if "known" in model:
        planets = parse_user_planets(settings.known, None, data)
        model["known"] = {planet.name: _to_known_entry(planet) for planet in planets}
    if "priors" in model:
        model["priors"] = {
            label: serialize_prior(prior) for label, prior in model["priors"].items()
        }
    if "periods" in model:
        planets = parse_user_planets(None, settings.periods, data)
        model["periods"] = [planet.period for planet in planets]
    if "indicators" in model:
        requested = settings.indicators
        columns = [] if requested is None or requested is False else requested
        model["indicators"] = [columns] if isinstance(columns, str) else [*map(str, columns)]
    if "outliers" in model:
        model["outliers"] = bool(settings.outliers)
    if isinstance(model.get("noise", ""), str):
        return AnalysisConfig(seed, model)
    del model["noise"]
    return AnalysisConfig(seed, model).add_missing("a noise model written in Python")
