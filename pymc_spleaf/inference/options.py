"""Validation of sampling options, and their translation for each sampler."""

import inspect
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm

from pymc_spleaf._base.caches import check_compile_directory
from pymc_spleaf._base.defaults import SAMPLERS, SAMPLING_DEFAULTS
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.executor import can_start_processes
from pymc_spleaf._base.runtime import as_count, as_seed, count_processors

Options = dict[str, Any]

PARAMETERS = inspect.signature(pm.sample).parameters
KNOWN_OPTIONS = {"target_accept", "nuts", "max_treedepth"} | PARAMETERS.keys() - {"model", "kwargs"}
PYMC_ONLY = (
    *("step", "init", "n_init", "jitter_max_retries", "trace", "callback", "mp_ctx"),
    "keep_warning_stat",
)
# Options that PyMC's JAX driver consumes; the rest goes to the kernel.
JAX_DRIVER = {"jitter", "keep_untransformed", "chain_method"} | {
    f"postprocessing_{name}" for name in ("backend", "vectorize", "chunks")
}
NUTPIE_METRICS = {"adaptation", "low_rank_modified_mass_matrix", "transform_adapt"}


def _normalize_options(user_options: Options) -> Options:
    """Use one canonical name for each option, so that a later value overrides an earlier one."""
    if unknown := sorted(user_options.keys() - KNOWN_OPTIONS):
        raise TypeError(f"{unknown[0]!r} is an argument of neither fit nor pm.sample.")
    options, nuts = dict(user_options), dict[str, Any]()
    for name in ("nuts", "nuts_sampler_kwargs"):
        inner = options.pop(name, None) or {}
        if not isinstance(inner, dict):
            raise TypeError(f"{name} must be a dict of the sampler's options, not {inner!r}.")
        for key, value in [*inner.items(), *inner.get("nuts_kwargs", {}).items()]:
            key = "max_treedepth" if key in SAMPLERS.values() else key
            target = options if key in ("target_accept", "max_treedepth", "cores") else nuts
            if target.get(key) is not None and not np.array_equal(target[key], value):
                raise ValueError(f"{key} is given twice, as {target[key]} and as {value}.")
            target[key] = value
    nuts.pop("nuts_kwargs", None)
    return options | {"nuts": nuts}


def _apply_defaults(user_options: Options, stored: Options | None) -> Options:
    stored_options, new_options = _normalize_options(stored or {}), _normalize_options(user_options)
    options = stored_options | new_options | {"nuts": stored_options["nuts"] | new_options["nuts"]}
    options = SAMPLING_DEFAULTS | {
        key: value for key, value in options.items() if value is not None
    }
    for name in options.keys() & {"draws", "tune", "chains", "cores", "max_treedepth"}:
        options[name] = as_count(options[name], name, 1)
    options["random_seed"] = as_seed(options.get("random_seed"))
    if not 0 < options["target_accept"] < 1:
        raise ValueError(f"target_accept must be between 0 and 1, not {options['target_accept']}.")
    if not options.get("return_inferencedata", True):
        raise ValueError("A fit needs return_inferencedata=True.")
    if not isinstance(options.get("initvals", {}), dict):
        raise TypeError("initvals must be one dict, for all chains.")
    check_compile_directory()
    return options


def validate_options(user_options: Options) -> Options:
    """As `resolve_options`, but skip the slow import of a sampler unless an option needs it."""
    options = _apply_defaults(user_options, None)
    return resolve_options(options) if options["nuts"] or "nuts_sampler" in options else options


def resolve_options(
    user_options: Options, stored: Options | None = None, model: pm.Model | None = None
) -> Options:
    """Validate the options, fill in `stored` and then the defaults, and fix the random seed."""
    options = _apply_defaults(user_options, stored)
    if model is not None and model.discrete_value_vars:
        options.setdefault("nuts_sampler", "pymc")  # the only one with discrete step methods
    sampler = options["nuts_sampler"] = _select_sampler(options)
    if sampler == "nutpie":
        _check_with_nutpie(options)
    elif unknown := sorted(options["nuts"].keys() - _get_nuts_option_names(sampler)):
        raise ValueError(f"The sampler {sampler} has no option {unknown[0]!r}.")
    return options


def select_user_options(user_options: Options, stored: Options, resolved: Options) -> Options:
    """Return the `resolved` options that the user specified, with the sampler and the seed."""
    names = {"nuts_sampler", "random_seed"}
    for options in (_normalize_options(stored), _normalize_options(user_options)):
        names |= {name for name, value in options.items() if value is not None}
    if not resolved["nuts"]:
        names.remove("nuts")
    return {name: value for name, value in resolved.items() if name in names}


def _select_sampler(options: Options) -> str:
    """Return the sampler's name: by default nutpie, unless it would ignore an option."""
    pymc_only = [x for x in PYMC_ONLY if x in options and options[x] != PARAMETERS[x].default]
    sampler = options.get("nuts_sampler", "pymc" if pymc_only else "nutpie")
    if sampler not in SAMPLERS:
        raise ValueError(f"nuts_sampler must be one of {', '.join(SAMPLERS)}, not {sampler!r}.")
    if not find_spec(sampler):
        raise ValueError(f"The sampler {sampler} is not installed: pip install {sampler}.")
    if pymc_only and sampler != "pymc":
        raise ValueError(f"{sampler} would ignore {pymc_only[0]}; it needs nuts_sampler='pymc'.")
    if sampler not in ("pymc", "nutpie") and options.pop("cores", None):
        emit_warning(
            Diagnostic(
                Code.IGNORED_OPTION,
                f"cores has no effect on {sampler}: JAX assigns the chains to devices.",
                {"names": ["cores"]},
            ),
            stacklevel=4,
        )
    return sampler


def _get_nuts_option_names(sampler: str) -> set[str]:
    def get_parameter_names(*functions: Any) -> set[str]:
        return {name for function in functions for name in inspect.signature(function).parameters}

    if sampler == "pymc":
        return get_parameter_names(pm.NUTS, pm.NUTS.__base__) - {
            "vars",
            "model",
            "potential",
            "rng",
            "kwargs",
        }
    import_module("pymc.sampling.jax")  # first, since it sets JAX's number of devices
    module = import_module(sampler)
    if sampler == "numpyro":
        return JAX_DRIVER | get_parameter_names(module.infer.NUTS) - {"target_accept_prob"}
    kernels = (module.nuts.differentiable, module.hmc.differentiable)
    return JAX_DRIVER | get_parameter_names(module.window_adaptation, *kernels) - {
        "target_acceptance_rate"
    }


class _Accepted(Exception):
    pass


class _NoModel:
    def __getattr__(self, name: str) -> None:
        raise _Accepted


def _check_with_nutpie(options: Options) -> None:
    """Validate with a stub model: nutpie lists no settings, but parses them before the model."""
    import nutpie

    settings = get_nutpie_settings(options)
    settings = {key: settings[key] for key in settings.keys() - {"backend", "gradient_backend"}}
    reserved = {"draws", "tune", "chains", "seed", "progress_bar", "blocking", "return_raw_trace"}
    reserved |= {"save_warmup", "store_unconstrained", "progress_callback"}
    if conflicts := sorted(reserved & settings.keys()):
        raise ValueError(f"nutpie's {conflicts[0]!r} is set by pm.sample, and cannot be in nuts=.")
    try:
        nutpie.sample(_NoModel(), **settings)
    except _Accepted:
        pass
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"The sampler nutpie rejects {options['nuts']}: {error}") from None


def _get_nuts_settings(options: Options) -> Options:
    depth, name = options.get("max_treedepth"), SAMPLERS[options["nuts_sampler"]]
    return options["nuts"] | ({name: depth} if depth else {})


def get_nutpie_settings(options: Options) -> Options:
    settings = _get_nuts_settings(options)
    return settings if settings.keys() & NUTPIE_METRICS else settings | {"adaptation": "low_rank"}


def _get_default_cores(options: Options) -> int:
    if options["nuts_sampler"] == "pymc" and not can_start_processes():
        return 1
    return min(options["chains"], count_processors())


def to_pymc_arguments(options: Options) -> Options:
    """Convert resolved options to the arguments of `pm.sample`.

    The metric is dense or of low rank: a precise eccentric orbit is too correlated for a diagonal.
    """
    sampler, settings = options["nuts_sampler"], _get_nuts_settings(options)
    # PyMC's own checks report a wrapped angle as non-convergence, so ours replace them.
    arguments = {"compute_convergence_checks": False, "cores": _get_default_cores(options)}
    arguments |= {key: x for key, x in options.items() if key not in ("nuts", "max_treedepth")}
    if sampler == "pymc":
        depth = settings.get("max_treedepth", 8)  # early tuning has its own limit, of 8
        settings = {"early_max_treedepth": min(depth, 8)} | settings
        return {"init": "jitter+adapt_full", "nuts": settings} | arguments
    if sampler == "nutpie":
        settings = get_nutpie_settings(options)
    return arguments | {"nuts": settings}
