"""Application of the user's priors to a spec.

A label is a row of the summary, such as "b_ecc" or "jitter[HARPS]". A label without a planet or
member, such as "ecc" or "jitter", applies to all that have no user prior under a more specific
label.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from pymc_spleaf._base.defaults import TRANSIT_ELEMENTS
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf.io.rv_data import list_jitter_groups
from pymc_spleaf.model.components import (
    TREND,
    Component,
    FluxNoise,
    Growth,
    InstrumentNoise,
    Linear,
    Offsets,
    Parameter,
    Regressors,
    Rotation,
    Transits,
)
from pymc_spleaf.model.planets import ORBIT_ELEMENTS, PlanetSpec, check_time_scale, get_unused_names
from pymc_spleaf.model.priors import Fixed, Prior
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.user_priors import Distribution

Priors = Mapping[str, Prior]

UNBOUNDED = (-np.inf, np.inf)
POSITIVE = (0, np.inf)
RANGES = {
    "period": POSITIVE,
    "K": UNBOUNDED,
    "ecc": (0, 1),
    "omega": UNBOUNDED,
    "t_conj": UNBOUNDED,
}
RANGES |= dict.fromkeys(TRANSIT_ELEMENTS, POSITIVE)
# Ranges of the component parameters that are neither simply positive nor linear.
PARAMETER_RANGES = {"baseline": UNBOUNDED, **dict.fromkeys(("q1", "q2", "dilution"), (0, 1))}
SHARED_ELEMENTS = ("period", "K", "ecc", "omega")
ZERO = Fixed(0, is_user_defined=True)


def get_min_trend_degree(user_priors: Priors) -> int:
    """Return the lowest trend degree that includes every term in `user_priors`."""
    return max((k for k, name in enumerate(TREND, start=1) if name in user_priors), default=0)


def _restrict_prior(
    prior: Prior, label: str, limits: tuple[float, float], allow_zero: bool
) -> Prior:
    lower, upper = limits
    try:
        if isinstance(prior, Distribution):
            return prior.truncate_to_range(lower, upper)
        if not (lower < prior.centre < upper or (allow_zero and prior.centre == 0)):
            raise ValueError(f"{prior.centre:g} is not between {lower:g} and {upper:g}.")
    except ValueError as error:
        raise ValueError(f"The prior of {label}: {error}") from None
    return prior


def _restrict_element_prior(prior: Prior, label: str, element: str) -> Prior:
    if element == "omega" and abs(prior.centre) > 2 * np.pi:
        raise ValueError(f"The prior of {label} must be in radians, but is at {prior.centre:g}.")
    limits = POSITIVE if element == "K" and isinstance(prior, Fixed) else RANGES[element]
    return _restrict_prior(
        prior, label, limits, allow_zero=element not in ("period", "radius_ratio")
    )


def _list_possible_parameters(component: Component, spec: ModelSpec) -> list[Parameter]:
    """Return the parameters, plus any jitter or calibration omitted as unidentifiable."""
    if not isinstance(component, InstrumentNoise):
        return list(component.parameters)
    present = {parameter.label: parameter for parameter in component.parameters}
    groups = [name for name in list_jitter_groups(spec.data) if name in spec.data.jitter_group]
    absent = [Parameter("jitter", Fixed(0), member=name) for name in groups]
    if component.has_nights:
        absent += [Parameter("calibration", Fixed(0), member=x) for x in spec.data.instruments]
    return [present.get(parameter.label, parameter) for parameter in absent]


def _is_zero_allowed(parameter: Parameter) -> bool:
    is_fraction = (
        parameter.name.endswith(("harmonic", "growth")) or parameter.name in PARAMETER_RANGES
    )
    return parameter.unit in ("m/s", "ppm") or is_fraction


def _apply_component_priors(
    component: Component, spec: ModelSpec, user_priors: Priors
) -> Component:
    parameters = []
    for parameter in _list_possible_parameters(component, spec):
        label = parameter.label if parameter.label in user_priors else parameter.name
        if label in user_priors and isinstance(component, Linear):
            parameter = replace(parameter, prior=user_priors[label])
        elif label in user_priors:
            limits = PARAMETER_RANGES.get(parameter.name, POSITIVE)
            prior = _restrict_prior(user_priors[label], label, limits, _is_zero_allowed(parameter))
            parameter = replace(parameter, prior=prior)
        parameters.append(parameter)
    return replace(component, parameters=tuple(parameters))


def _select_active_flux_parameters(
    noise: FluxNoise, active: tuple[Parameter, ...]
) -> tuple[Parameter, ...]:
    """Drop the parameters of each kernel whose amplitudes are not in `active`."""
    red_noise_members = [x.member for x in active if x.name == "flux_sigma"]
    has_rotation = any(x.name == "flux_rotation_sigma" for x in active)

    def is_used(parameter: Parameter) -> bool:
        if parameter.name == "flux_time":
            return parameter.member in red_noise_members
        return has_rotation if parameter.member is None else parameter in active

    return tuple(filter(is_used, noise.parameters))


def _remove_disabled_terms(component: Component) -> Component | None:
    """Remove the terms whose amplitude is fixed at 0. Return None if that is all of `component`."""
    is_enabled = [x.prior not in (Fixed(0), ZERO) for x in component.parameters]
    active = tuple(
        x for x, enabled in zip(component.parameters, is_enabled, strict=True) if enabled
    )
    if isinstance(component, InstrumentNoise):
        is_default = not any(parameter.prior.is_user_defined for parameter in component.parameters)
        return replace(component, parameters=active, paired=component.paired and is_default)
    if isinstance(component, Regressors):
        return (
            replace(component, parameters=active, values=component.values[is_enabled])
            if active
            else None
        )
    if isinstance(component, Offsets | Transits):
        return component
    if isinstance(component, FluxNoise):
        return replace(component, parameters=_select_active_flux_parameters(component, active))
    disabled = {parameter.name for parameter in component.parameters if parameter not in active}
    return None if disabled & {component.name, f"{component.name}_sigma"} else component


def _apply_planet_priors(planet: PlanetSpec, user_priors: Priors, t: np.ndarray) -> PlanetSpec:
    """Apply `user_priors`. An element in `known=` takes precedence over a prior for all planets."""
    if planet.origin == "companion":  # its parameterisation requires its default priors
        return planet
    priors = dict(planet.priors)
    for element in (*ORBIT_ELEMENTS, *TRANSIT_ELEMENTS) if planet.transits else ORBIT_ELEMENTS:
        label = planet.get_label(element)
        if label not in user_priors and not (element in priors and priors[element].is_user_defined):
            label = element
        if label in user_priors:
            priors[element] = _restrict_element_prior(user_priors[label], label, element)
    if priors.get("ecc") == ZERO:
        priors["omega"] = ZERO
    elif planet.priors.get("ecc") == ZERO and priors["omega"] == ZERO:  # it is no longer circular
        del priors["omega"]
    has_default_priors = not any(
        priors[element].is_user_defined for element in priors.keys() & set(ORBIT_ELEMENTS[1:])
    )
    updated = replace(planet, priors=priors, eccentric=planet.eccentric and has_default_priors)
    if updated.is_timed:
        check_time_scale(updated, t)
    return updated


def apply_user_priors(spec: ModelSpec, user_priors: Priors) -> ModelSpec:
    """Return `spec` with each of `user_priors` that matches a parameter."""
    updated = (
        _remove_disabled_terms(_apply_component_priors(component, spec, user_priors))
        for component in spec.components
    )
    components = [component for component in updated if component is not None]
    if not any(
        isinstance(component, Rotation) or component.name == "drift" for component in components
    ):
        components = [component for component in components if not isinstance(component, Growth)]
    planets = [_apply_planet_priors(planet, user_priors, spec.data.t) for planet in spec.planets]
    planets = [planet for planet in planets if planet.priors.get("K") != ZERO]
    return replace(spec, components=tuple(components), planets=tuple(planets))


def _map_labels_to_elements(names: Iterable[str]) -> dict[str, str]:
    """Return the orbital element of each label."""
    by_label = {f"{name}_{element}": element for name in names for element in ORBIT_ELEMENTS}
    return by_label | {element: element for element in SHARED_ELEMENTS}


def check_user_priors(
    spec: ModelSpec, user_priors: Priors, later_names: Iterable[str] = ()
) -> None:
    """Raise if a prior matches no parameter of `spec` or of a planet that may be detected."""
    names = [planet.name for planet in spec.planets]
    elements = _map_labels_to_elements([*names, *later_names, *get_unused_names(spec.planets)])
    parameters = [
        x for component in spec.components for x in _list_possible_parameters(component, spec)
    ]
    labels = list(dict.fromkeys(label for x in parameters for label in (x.label, x.name)))
    for label, prior in user_priors.items():
        if label in elements:
            _restrict_element_prior(prior, label, elements[label])
        elif label not in labels:
            by_lower = {known.lower(): known for known in [*labels, *elements]}
            (nearest,) = get_close_matches(label.lower(), by_lower, n=1, cutoff=0)
            kinds = ", ".join(dict.fromkeys([*ORBIT_ELEMENTS, *(x.name for x in parameters)]))
            raise ValueError(
                f"The model has no parameter {label!r} to give a prior to. Did you mean "
                f"{by_lower[nearest]!r}? It has {kinds}."
            )
    apply_user_priors(spec, user_priors)


def check_unused_priors(spec: ModelSpec, user_priors: Priors) -> list[Diagnostic]:
    """Return diagnostics for the priors of planets that are not in the final `spec`."""
    fitted = [planet.name for planet in spec.planets if planet.origin != "companion"]
    known = {*_map_labels_to_elements(fitted), *(x.label for x in spec.parameters)}
    diagnostics = [
        Diagnostic(
            Code.UNUSED_PRIOR,
            f"The prior of {label} is not used: the fit has no such planet, or it is the "
            "companion.",
            {"labels": [label]},
        )
        for label, prior in user_priors.items()
        if label not in known and prior != ZERO and _find_element(label, spec)
    ]
    companions = [planet.name for planet in spec.planets if planet.origin == "companion"]
    if companions and (shared := [name for name in SHARED_ELEMENTS if name in user_priors]):
        diagnostics.append(
            Diagnostic(
                Code.UNUSED_PRIOR,
                f"The companion {companions[0]} keeps its own prior of {' and '.join(shared)}. To "
                "choose that, give it as a known planet.",
                {"labels": shared},
            )
        )
    return diagnostics


def _find_element(label: str, spec: ModelSpec) -> str | None:
    if label.startswith("rotation_") or label in {x.name for x in spec.parameters}:
        return None
    return next((x for x in ORBIT_ELEMENTS if label == x or label.endswith(f"_{x}")), None)


def _is_convertible(conversion: Callable[[], object]) -> bool:
    try:
        conversion()
    except ValueError:
        return False
    return True


def select_detect_priors(spec: ModelSpec, user_priors: Priors) -> dict[str, Prior]:
    """Return the priors that the C sampler supports.

    It marginalises K and the linear terms, and accepts normal priors for a named planet's elements.
    For undetected planets, it accepts only an eccentricity prior.
    """
    elements = _map_labels_to_elements(planet.name for planet in spec.planets)
    linear = [x for component in spec.get_components(Linear) for x in component.parameters]
    linear_labels = {label for x in linear for label in (x.label, x.name)}

    def is_supported(label: str, prior: Prior) -> bool:
        if label in linear_labels:
            return _is_convertible(prior.to_linear_form)
        if (element := _find_element(label, spec)) is None or label == "ecc":
            return True
        is_of_named_planet = label in elements and label != element
        return is_of_named_planet and element != "K" and _is_convertible(prior.get_loc_and_scale)

    return {label: prior for label, prior in user_priors.items() if is_supported(label, prior)}


def get_eccentricity_prior(user_priors: Priors) -> Prior | None:
    """The user's prior for every planet's eccentricity, if there is one."""
    return (
        _restrict_element_prior(user_priors["ecc"], "ecc", "ecc") if "ecc" in user_priors else None
    )
