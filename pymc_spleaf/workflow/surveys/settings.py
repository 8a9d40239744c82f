"""Validation of a survey's options, before any star is processed, and their stored form."""

import json
from importlib.metadata import version
from inspect import signature
from typing import Any

import numpy as np

from pymc_spleaf._base.defaults import SAMPLING_DEFAULTS, STELLAR
from pymc_spleaf.inference import options as sampler_options
from pymc_spleaf.io.rules import parse_rules
from pymc_spleaf.model.settings import (
    DEFAULT_MAX_PLANETS,
    DEFAULT_MIN_PERIOD_DAYS,
    DETECT,
    NOISE_NAMES,
    OPTIONS,
    Settings,
)
from pymc_spleaf.model.user_priors import as_priors, serialize_prior
from pymc_spleaf.observations.rv.jitter_groups import parse_groups
from pymc_spleaf.observations.rv.reader import read_rv
from pymc_spleaf.workflow.analysis_file import AnalysisFile


def _get_reader_defaults() -> dict[str, Any]:
    _, *options = signature(read_rv).parameters.values()
    return {option.name: option.default for option in options}


def _get_detection_defaults() -> dict[str, Any]:
    names = [name for name, option in OPTIONS.items() if DETECT in option.methods]
    defaults = {name: getattr(Settings, name) for name in names}
    return defaults | {"noise": STELLAR, "max_planets": DEFAULT_MAX_PLANETS}


DEFAULTS = {
    "reading": _get_reader_defaults(),
    "detection": _get_detection_defaults(),
    "sampling": dict.fromkeys((*SAMPLING_DEFAULTS, "nuts_sampler", "max_treedepth")),
}


def _to_json_value(name: str, value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    try:
        json.dumps(value, allow_nan=False)
    except TypeError, ValueError:
        raise ValueError(
            f"{name} must be made of plain numbers and text in a survey, but is {value!r}."
        ) from None
    return value


def _check_detection_options(options: dict[str, Any], fit: bool) -> None:
    models = (STELLAR,) if fit else NOISE_NAMES[DETECT]
    if options["noise"] not in models:
        raise ValueError(
            f"noise must be {' or '.join(models)}{' for a survey that fits' * fit}, but is "
            f"{options['noise']!r}."
        )
    settings = Settings.from_arguments(options)
    if (settings.min_period or DEFAULT_MIN_PERIOD_DAYS[DETECT]) >= (settings.max_period or np.inf):
        raise ValueError("min_period must be below max_period.")


def get_shared_options(file: AnalysisFile, fit: bool) -> dict[str, Any]:
    """Return the options of an analysis file that applies to all stars."""
    config = file.config
    per_star_options = {
        "data.files": file.files,
        "report.stellar_mass": config.report.get("stellar_mass"),
    }
    per_star_options |= {"photometry": file.light_curves[0]}
    per_star_options |= {"sampling.random_seed": config.sampling.get("random_seed")}
    per_star_options |= {f"model.{name}": config.model.get(name) for name in ("periods", "max_fap")}
    if invalid_keys := [key for key, value in per_star_options.items() if value is not None]:
        raise ValueError(
            f"{file.path}: {invalid_keys[0]} is for one star, and not for a whole survey."
        )
    return file.reading | config.model | (config.sampling if fit else {})


def as_settings(options: dict[str, Any], fit: bool) -> dict[str, Any]:
    """Return the non-default settings that affect results, except the seed."""
    if options.get("names") is not None:
        raise ValueError("The names of planets belong to one star: give them in its analysis file.")
    if options.get("priors") is not None:
        priors = as_priors(options["priors"])
        options = options | {
            "priors": {label: serialize_prior(prior) for label, prior in priors.items()}
        }
    if options.get("coordinates") is not None:
        raise ValueError("coordinates belong to one star: give them in its analysis file.")
    if "known" in options:
        raise ValueError("Known planets belong to one star: give them in a manifest.")
    if unknown := sorted(options.keys() - {name for group in DEFAULTS.values() for name in group}):
        raise TypeError(f"survey has no argument {unknown[0]!r}.")
    options = {name: _to_json_value(name, value) for name, value in options.items()}
    settings: dict[str, Any] = {
        group: {name: x for name, x in options.items() if x != defaults.get(name, x)}
        for group, defaults in DEFAULTS.items()
    }
    parse_rules(settings["reading"].get("exclude", []), "exclude")
    parse_groups(settings["reading"].get("jitter_groups", {}))
    _check_detection_options(DEFAULTS["detection"] | settings["detection"], fit)
    if fit:
        sampler_options.resolve_options(settings["sampling"])
    elif settings["sampling"]:
        raise ValueError(f"{min(settings['sampling'])} is only for a survey that fits.")
    return settings | {"fit": fit, "version": version("pymc_spleaf")}
