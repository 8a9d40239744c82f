"""Standard alternatives to a fit's model, each of which differs from it in one component.

All keep the fit's observations and uncertainties, and its priors of the shared parameters.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf.model.components import (
    Component,
    DampedCosine,
    Eclipse,
    FluxNoise,
    InstrumentNoise,
    Linear,
    Parameter,
    Regressors,
    Transits,
    TransitTimes,
    Trend,
)
from pymc_spleaf.model.overrides import ZERO, apply_user_priors
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import Fixed
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.rv.presets import build_delisle2020_spec
from pymc_spleaf.observations.rv.stellar import make_amplitude_prior

Variants = Iterator[tuple[str, ModelSpec]]
TREND_LABELS = "no trend", "linear trend", "quadratic trend"
INSTRUMENT_PARAMETERS = "jitter", "calibration"
NOISE_LABELS = {"diag": "white noise", "leaf": "leaf noise", "s+leaf": "s+leaf noise"}


def _replace_planet(spec: ModelSpec, old: PlanetSpec, *new: PlanetSpec) -> ModelSpec:
    planets = [x for planet in spec.planets for x in (new if planet is old else [planet])]
    return replace(spec, planets=tuple(planets))


def _generate_eccentricity_variants(spec: ModelSpec) -> Variants:
    for planet in spec.planets:
        if planet.origin == "companion":  # its coordinates need its own priors
            continue
        ecc = planet.priors.get("ecc")
        priors = {key: x for key, x in planet.priors.items() if key not in ("ecc", "omega")}
        is_circular = isinstance(ecc, Fixed) and ecc.value == 0
        if not is_circular:
            priors |= {"ecc": ZERO, "omega": ZERO}
        changed = _replace_planet(spec, planet, replace(planet, priors=priors, eccentric=False))
        start = spec.start | {planet.get_label("ecc"): 0.0, planet.get_label("omega"): 0.0}
        shape = "eccentric" if is_circular else "circular"
        yield f"{planet.name} {shape}", replace(changed, start=start)


def _generate_trend_variants(spec: ModelSpec) -> Variants:
    """Yield the other trend degrees. A new term gets the wide prior that `trend=` gives it."""
    if any(planet.origin == "companion" for planet in spec.planets):  # it replaces the trend
        return
    terms = build_delisle2020_spec(spec.data, "diag", degree=2).get_components(Trend)
    by_power = {term.power: term for term in (*terms, *spec.get_components(Trend))}
    start = {term.name: 0.0 for term in terms} | spec.start
    for degree, name in enumerate(TREND_LABELS):
        if degree != spec.trend_degree:
            kept = [term for power, term in by_power.items() if power <= degree]
            components = (*spec.drop_components(Trend).components, *kept)
            yield name, replace(spec, components=components, start=start)


def _is_activity_regressor(component: Component) -> bool:
    """Return whether `component` is a regressor other than a 0/1 zero-point offset."""
    return isinstance(component, Regressors) and not np.isin(component.values, (0, 1)).all()


def _get_photometry_components(spec: ModelSpec) -> list[Component]:
    """Return the light-curve components, with a separate rotation period if it was shared."""
    components: list[Component] = [
        x for x in spec.components if isinstance(x, Transits | TransitTimes | Eclipse)
    ]
    for noise in spec.get_components(FluxNoise):
        if noise.get_parameters("flux_rotation_sigma") and not noise.get_parameters(
            "flux_rotation_period"
        ):
            period = Parameter("flux_rotation_period", spec.priors["rotation_period"], "d")
            noise = replace(noise, parameters=(*noise.parameters, period))
        components.append(noise)
    return components


def _replace_noise(spec: ModelSpec, name: str) -> ModelSpec:
    data = spec.data
    preset = build_delisle2020_spec(data, name)
    (instruments,) = preset.get_components(InstrumentNoise)
    if spec.noise == STELLAR:
        # Keep its variances, which down-weight outliers, and its amplitude priors.
        (instruments,) = spec.get_components(InstrumentNoise)
        if name == "diag":
            jitters = tuple(instruments.get_parameters("jitter"))
            instruments = replace(instruments, parameters=jitters, paired=False)
        preset = preset.with_priors(
            {x.name: make_amplitude_prior(data, 10, 1) for x in preset.get_components(DampedCosine)}
        )
    mean = [
        component
        for component in spec.get_components(Linear)
        if not _is_activity_regressor(component)
    ]
    noise = (instruments, *preset.get_components(DampedCosine))
    # Other kinds of observations describe their parameters with the base class.
    others = [component for component in spec.components if type(component) is Component]
    components = (*mean, *noise, *_get_photometry_components(spec), *others)
    changed = replace(spec, noise=name, components=components)
    sigmas = {
        x.label: float(np.median(data.rv_err)) for component in noise for x in component.parameters
    }
    shared = {label: prior for label, prior in spec.priors.items() if label in sigmas}
    rotation = {"flux_rotation_period": spec.start.get("rotation_period", np.nan)}
    user_priors = {
        x: prior
        for x, prior in (spec.user_priors | shared).items()
        if x.startswith(INSTRUMENT_PARAMETERS) and prior.is_user_defined
    }
    changed = apply_user_priors(changed.with_priors(shared), user_priors)
    return replace(changed, start=sigmas | rotation | spec.start)


def build_variants(spec: ModelSpec) -> dict[str, ModelSpec]:
    """Return the variants of `spec`, by their labels in the comparison table."""
    variants = dict(_generate_eccentricity_variants(spec))
    variants |= {
        f"without {planet.name}": _replace_planet(spec, planet)
        for planet in spec.planets
        if not planet.transits
    }
    variants |= dict(_generate_trend_variants(spec))
    models = [spec]
    for name, label in NOISE_LABELS.items():
        # With one observation per night there is no calibration term, so "leaf" equals "diag".
        changed = _replace_noise(spec, name)
        if not any(_is_same_model(changed, other) for other in models):
            variants[label] = changed
            models.append(changed)
    return variants


def _is_same_model(first: ModelSpec, second: ModelSpec) -> bool:
    names = [{component.name for component in spec.components} for spec in (first, second)]
    return first.priors == second.priors and names[0] == names[1]
