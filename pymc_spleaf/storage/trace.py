"""The attributes and groups that a fit adds to its trace."""

import json
from dataclasses import replace
from importlib.metadata import version
from typing import Any, NamedTuple

import pymc as pm
import xarray as xr

from pymc_spleaf._base.diagnostic import (
    Diagnostic,
    get_warning_messages,
)
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.diagnostics.convergence import ConvergenceReport
from pymc_spleaf.inference.density import Density, compute_initial_point
from pymc_spleaf.inference.rjmcmc.record import DetectionRecord
from pymc_spleaf.model.config import UNRECORDED_CONFIG, AnalysisConfig
from pymc_spleaf.model.spec import CUSTOM_NOISE, ModelSpec
from pymc_spleaf.observations.photometry.observations import PhotometryObservations
from pymc_spleaf.observations.registry import OBSERVATION_TYPES
from pymc_spleaf.observations.rv.observations import RVObservations
from pymc_spleaf.posterior.graph import PYTHON, build_logp
from pymc_spleaf.storage import detection as detection_storage
from pymc_spleaf.storage import older_formats
from pymc_spleaf.storage import spec as spec_storage
from pymc_spleaf.storage.names import CONFIG
from pymc_spleaf.storage.record import FitRecord

FORMAT_VERSION = 4
SPEC_GROUP = "model_spec"
DETECTION_GROUP = "detection"
SAMPLER_SETTINGS = ("nuts_sampler", "draws", "tune", "chains", "target_accept", "max_treedepth")


class FitMetadata(NamedTuple):
    """The stored state of a fit, except its draws."""

    spec: ModelSpec
    detection: DetectionRecord | None
    findings: tuple[Diagnostic, ...]  # from the planet search
    priors: dict[str, str]  # descriptions, by label
    sampler: dict[str, Any]  # its options
    config: AnalysisConfig


def compute_fingerprint(model: pm.Model, density: Density | None = None) -> float:
    """Return logp at a fixed point, which detects a change of data, prior or noise.

    The point is offset from the priors' centres, where a planet has almost no amplitude. `density`
    is the model's, if the caller has already built it.
    """
    is_ours = density is not None and density.is_builtin_model
    point = (
        compute_initial_point(model, {}, is_ours) if is_ours else model.initial_point(random_seed=0)
    )
    point = {name: x + 0.5 if x.dtype.kind == "f" else x for name, x in point.items()}
    if density is not None:
        return float(density.posterior(density.ravel_point(point))[0])
    function = model.compile_fn(
        build_logp(model), inputs=model.value_vars, mode=PYTHON, on_unused_input="ignore"
    )
    return float(function(point))


def _summarize_spec(spec: ModelSpec) -> dict[str, Any]:
    """Return a human-readable summary of the model. The spec is not rebuilt from it."""
    return {
        "noise": spec.noise,
        "trend": spec.trend_degree,
        "periods": {planet.name: planet.period for planet in spec.planets},
        "known": [planet.name for planet in spec.planets if planet.origin == "known"],
    }


class SerializedMetadata:
    """A record, serialised before sampling so that a serialisation error cannot lose draws."""

    def __init__(
        self, record: FitRecord, options: dict[str, Any], model_fingerprint: float
    ) -> None:
        sampler = {key: options[key] for key in SAMPLER_SETTINGS if key in options}
        self._attrs = {
            "pymc_spleaf_version": version("pymc_spleaf"),
            "format_version": FORMAT_VERSION,
            "random_seed": options["random_seed"],
            "model": json.dumps(_summarize_spec(record.spec)),
            "priors": json.dumps(record.prior_descriptions),
            "sampler": json.dumps(sampler, default=float),
            "choices": json.dumps(CONFIG.encode(record.config)),
            "search_warnings": json.dumps(get_warning_messages(record.findings)),
            "model_diagnostics": json.dumps([finding.to_dict() for finding in record.findings]),
            "model_logp": model_fingerprint,
        }
        self._groups = {
            observations.group: observations.to_dataset()
            for observations in record.spec.observations
        }
        self._groups[SPEC_GROUP] = spec_storage.to_dataset(record.spec)
        if record.detection is not None:
            self._groups[DETECTION_GROUP] = detection_storage.to_dataset(record.detection)

    def apply(self, idata: xr.DataTree, report: ConvergenceReport, planned_draws: int) -> None:
        sizes = idata.posterior.sizes
        is_short = sizes["chain"] * sizes["draw"] < planned_draws
        attrs = self._attrs | {"converged": int(report.converged), "stopped_early": int(is_short)}
        # For other programs. Loading repeats the checks of the posterior.
        attrs["posterior_diagnostics"] = json.dumps([x.to_dict() for x in report.diagnostics])
        for name, group in self._groups.items():
            idata[name] = group
        idata.attrs.update(attrs)
        idata.posterior.attrs.update(attrs)


def _check_attributes(attrs: dict[str, Any], custom_noise: Any, source: str) -> None:
    if attrs["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{source} has format version {attrs['format_version']}, and this pymc_spleaf reads "
            f"versions up to {FORMAT_VERSION}. It was written by pymc_spleaf "
            f"{attrs.get('pymc_spleaf_version')}."
        )
    noise = json.loads(attrs["model"])["noise"]
    if noise != CUSTOM_NOISE and custom_noise not in (None, noise):
        raise ValueError(f"{source} was fitted with noise={noise!r}; leave noise out.")
    if noise == CUSTOM_NOISE and (custom_noise is None or isinstance(custom_noise, str)):
        raise ValueError(f"{source} was fitted with your own noise model: pass it as noise=.")


def read_config(idata: xr.DataTree) -> AnalysisConfig:
    """Return the configuration that produced `idata`."""
    attrs = get_group(idata, "posterior").attrs
    return CONFIG.decode(json.loads(attrs["choices"])) if "choices" in attrs else UNRECORDED_CONFIG


def read_metadata(idata: xr.DataTree, custom_noise: Any, source: str) -> FitMetadata:
    """Read a fit's metadata. `custom_noise` is the user's noise model, as code is not stored."""
    attrs = get_group(idata, "posterior").attrs
    rows = get_group(idata, RVObservations.group)
    if "format_version" not in attrs or "rv" not in rows:
        raise ValueError(f"{source} is not a trace that pymc_spleaf's fit made.")
    _check_attributes(attrs, custom_noise, source)
    observations = tuple(
        observation_type.from_dataset(dataset)
        for observation_type in OBSERVATION_TYPES
        if (dataset := get_group(idata, observation_type.group))
    )
    if attrs["format_version"] < 3:
        spec = older_formats.read_spec(idata, observations[0].data, custom_noise)
    else:
        spec = spec_storage.from_dataset(get_group(idata, SPEC_GROUP), observations, custom_noise)
    if attrs["format_version"] < 4 and spec.photometry is not None:
        # The light curve has the velocities' zero point, which was not stored with it.
        photometry = replace(spec.photometry, time_axis=spec.data.time_axis)
        spec = spec.with_observations(PhotometryObservations(photometry))
    stored = get_group(idata, DETECTION_GROUP)
    config = read_config(idata)
    findings = json.loads(attrs.get("model_diagnostics", attrs["search_warnings"]))
    return FitMetadata(
        spec=spec,
        detection=detection_storage.from_dataset(stored, spec, config) if stored.attrs else None,
        findings=tuple(map(detection_storage.read_diagnostic, findings)),
        priors=json.loads(attrs["priors"]),
        sampler=json.loads(attrs["sampler"]),
        config=config,
    )
