"""The model of a trace in format 1 or 2, which stored options rather than a `ModelSpec`.

Format 2 has the attributes `model` and `prior_widths`, and for a stellar fit the group
`stellar_model`. Format 1 lacks that group, and all of `model` but `noise`, `trend` and `periods`.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import (
    TREND,
    Component,
    Growth,
    InstrumentNoise,
    Parameter,
    RedNoise,
    Rotation,
)
from pymc_spleaf.model.planets import PlanetSpec, make_element_prior, make_peak_prior
from pymc_spleaf.model.priors import Fixed, LogNormal, Normal, PowerLaws, Prior, TruncatedNormal
from pymc_spleaf.model.spec import CUSTOM_NOISE, ModelSpec
from pymc_spleaf.observations.rv.instrument_components import (
    make_instrument_noise,
    make_offsets,
    make_trend,
)
from pymc_spleaf.observations.rv.observations import RVObservations
from pymc_spleaf.observations.rv.presets import build_delisle2020_spec, set_amplitude_priors
from pymc_spleaf.observations.rv.stellar import KERNEL_UNITS, make_regressors
from pymc_spleaf.observations.rv.widths import Widths, compute_basic_widths

ROTATION_PARAMETERS = (
    "rotation_period",
    "rotation_sigma",
    "second_harmonic",
    "third_harmonic",
    "coherence",
)


def _read_planet(name: str, options: dict[str, Any], baseline: float) -> PlanetSpec:
    elements = options.get("given", {}).get(name, {})
    eccentric = name in options.get("eccentric", ())
    if name in options.get("known", ()):
        priors = {element: make_element_prior(element, *pair) for element, pair in elements.items()}
        if elements.get("ecc", (0, 0))[1]:
            ecc, error = elements["ecc"]
            priors["ecc"] = TruncatedNormal(ecc, error, 0, 1, is_user_defined=True)
        if priors.get("ecc") == Fixed(0, is_user_defined=True):
            priors.setdefault("omega", priors["ecc"])
        return PlanetSpec(name, "known", priors, eccentric)
    period = make_peak_prior(options["periods"][name], baseline)
    if "period" in elements:
        period = LogNormal(*elements["period"])
    return PlanetSpec(name, "found", {"period": period}, eccentric)


def _read_linear_components(
    data: RVData, values: dict[str, Any], columns: np.ndarray
) -> list[Component]:
    *centres, sigma = values["offset"]
    components: list[Component] = [make_offsets(data, np.array(centres), [sigma] * len(centres))]
    for (label, width), column in zip(values["widths"].items(), columns, strict=True):
        if label in TREND:
            step = 1 / float(np.abs(column).max())
            components.append(make_trend(TREND.index(label) + 1, Normal(0, width), step))
        else:
            components.append(make_regressors(label, {label: column}, Normal(0, width)))
    return components


def _read_instrument_noise(data: RVData, stored: xr.Dataset, prior: Prior) -> InstrumentNoise:
    parameters = make_instrument_noise(data, [prior] * len(data.instruments), True, True).parameters
    shared = stored["shared"].values
    return InstrumentNoise(
        "instruments",
        parameters,
        variance=stored["variance"].values,
        night_variance=shared if shared.any() else None,
        has_nights=True,
        paired=True,
    )


def _read_kernels(priors: dict[str, Prior], activity: np.ndarray) -> list[Component]:
    def make_parameters(*names: str) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, priors[name], KERNEL_UNITS[name]) for name in names)

    components: list[Component] = [
        RedNoise(name, make_parameters(f"{name}_sigma", f"{name}_time"))
        for name in ("fast", "drift")
        if f"{name}_sigma" in priors
    ]
    if "rotation_period" in priors:
        components.append(Rotation("rotation", make_parameters(*ROTATION_PARAMETERS)))
    if "growth" in priors:
        components.append(Growth("growth", make_parameters("growth"), activity))
    return components


def _read_initial_values(components: list[Component], stored: dict[str, Any]) -> dict[str, float]:
    """Unpack `stored`, which has a list per vector, and one for the trend and the regressors."""
    remaining = {name: np.ravel(value).tolist() for name, value in stored.items()}
    start = {}
    for component in components:
        for parameter in component.parameters:
            name = "coefficients" if parameter.name in (*TREND, "coefficient") else parameter.name
            start[parameter.label] = remaining[name].pop(0)
    return start


def _read_stellar_spec(
    data: RVData, stored: xr.Dataset, planets: tuple[PlanetSpec, ...]
) -> ModelSpec:
    values = json.loads(stored.attrs["values"])
    priors: dict[str, Prior] = {name: PowerLaws(*x) for name, x in values["priors"].items()}
    if values["rotation"]:
        priors["rotation_period"] = TruncatedNormal(*values["rotation"])
    components = [
        *_read_linear_components(data, values, stored["columns"].values),
        _read_instrument_noise(data, stored, priors["jitter"]),
        *_read_kernels(priors, stored["activity"].values),
    ]
    start = _read_initial_values(components, values["start"])
    notes = tuple(values["notes"])
    return ModelSpec(
        (RVObservations(data),), STELLAR, tuple(components), planets, start=start, notes=notes
    )


def read_spec(idata: xr.DataTree, data: RVData, custom_noise: Any) -> ModelSpec:
    attrs = get_group(idata, "posterior").attrs
    options = json.loads(attrs["model"])
    planets = tuple(
        _read_planet(name, options, float(np.ptp(data.t))) for name in options["periods"]
    )
    widths = compute_basic_widths(data, options["periods"])
    if "prior_widths" in attrs:
        widths = Widths(**json.loads(attrs["prior_widths"]))
    if options["noise"] == STELLAR:
        stored = get_group(idata, "stellar_model")
        return _read_stellar_spec(data, stored, set_amplitude_priors(planets, widths.K))
    noise = custom_noise if options["noise"] == CUSTOM_NOISE else options["noise"]
    paired = options.get("paired", False)
    return build_delisle2020_spec(data, noise, int(options["trend"]), planets, widths, paired)
