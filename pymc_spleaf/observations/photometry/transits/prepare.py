"""Adds the known planets' transits to a model of the velocities."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_spleaf._base.diagnostic import Code, Diagnostic
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.model.components import (
    Component,
    Eclipse,
    FluxNoise,
    Parameter,
    Period,
    Rotation,
    TransitTimes,
)
from pymc_spleaf.model.overrides import apply_user_priors
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import Fixed, LogNormal, Normal, Prior, TruncatedNormal, Uniform
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.photometry import components
from pymc_spleaf.observations.photometry.regressors import build_design
from pymc_spleaf.observations.photometry.transits.box_search import Ephemeris
from pymc_spleaf.observations.photometry.transits.curve import (
    Curve,
)
from pymc_spleaf.observations.photometry.transits.detection import (
    check_not_magnitudes,
    find_transits,
)
from pymc_spleaf.observations.photometry.transits.residual_tests import (
    MAX_DILUTION,
    MAX_MASKED_FRACTION,
    check_depths,
    check_eclipses,
    check_timing,
    restore_clustered_outliers,
)
from pymc_spleaf.observations.photometry.transits.shapes import (
    INITIAL_LIMB_DARKENING,
    DetectedTransit,
    add_transit_model,
)

# A prior on the density is in conflict with the transits if it costs them this much χ², and moves
# the density by this factor. An eccentricity of 0.9 accounts for a factor of up to about 100.
MAX_PRIOR_CHI2 = 100
MAX_DENSITY_RATIO = {"circular": 3, "eccentric": 100}
TIMING_SIGMA_LOG_WIDTH = 0.7
OUTLIER_WARNING_FRACTION = 0.05
ROTATION_TOLERANCE = 0.2  # in the log of the period


def _refit_with_common_density(
    detected: list[DetectedTransit], curves: list[Curve], prior: Prior | None
) -> list[DetectedTransit]:
    """Refit the shapes with one stellar density. Raise if its `prior` contradicts the transits."""
    first = detected[0]
    measured = min(first.shape.stellar_density, *(x.shape.max_stellar_density for x in detected))
    density = measured
    if prior is not None:
        density = prior.clip_initial_value(measured) if np.isfinite(prior.sd) else prior.centre
    initial_logp = sum(curve.compute_log_likelihood() for curve in curves)
    refitted = []
    for transit in detected:
        add_transit_model(curves, transit.shape, -1)
        refitted.append(transit.refit(curves, density))
    chi2 = 2 * (initial_logp - sum(curve.compute_log_likelihood() for curve in curves))
    shape = "circular" if isinstance(first.planet.priors.get("ecc"), Fixed) else "eccentric"
    if chi2 > MAX_PRIOR_CHI2 and abs(np.log(density / measured)) > np.log(MAX_DENSITY_RATIO[shape]):
        assert prior is not None
        raise ValueError(
            f"The prior of stellar_density, about {prior.centre:.3g} g/cm³, contradicts the "
            f"transit of {first.planet.name}, which gives about {measured:.3g} g/cm³ (Δχ² = "
            f"{chi2:.0f}). Check its unit (the Sun has 1.41 g/cm³), the period and the "
            "eccentricity."
        )
    return refitted


def _exclude_outliers(curve: Curve, detected: list[DetectedTransit]) -> list[Diagnostic]:
    for _ in range(3):
        curve.find_outliers()
        diagnostics = restore_clustered_outliers(curve, detected)
        curve.fit_noise(np.zeros(len(curve.t), bool))
    if (fraction := curve.is_outlier.mean()) > OUTLIER_WARNING_FRACTION:
        message = (
            f"{fraction:.0%} of the light curve {curve.name} is excluded as flares or outliers."
        )
        values = {"instrument": curve.name, "fraction": fraction}
        diagnostics.append(Diagnostic(Code.OUTLIERS, message, values))
    return diagnostics


def _add_extensions(spec: ModelSpec, transit: DetectedTransit, curves: list[Curve]) -> ModelSpec:
    """Add the components for one planet's transit times and secondary eclipse, if it has those."""
    planet, shape = transit.planet, transit.shape
    added: list[Component] = []
    start = {}
    if shape.delays:
        t = np.concatenate([curve.t for curve in curves])
        epochs = np.unique(shape.get_epochs(t[shape.get_window_mask(t, 1)]))
        delays = np.interp(epochs, *np.transpose(shape.delays))
        rms = start[planet.get_label("timing_sigma")] = float(np.sqrt(np.mean(delays**2)))
        prior = LogNormal(rms, TIMING_SIGMA_LOG_WIDTH * rms)
        times = shape.t_conj + epochs * shape.period + delays
        parameters = (Parameter(planet.get_label("timing_sigma"), prior, "d"),)
        added.append(TransitTimes(planet.name, parameters, epochs, times, shape.duration / 100))
    if transit.eclipse_depth is not None:
        start[planet.get_label("eclipse_depth")] = transit.eclipse_depth
        prior_sd = components.PPM * shape.radius_ratio**2 + transit.eclipse_depth
        parameters = (Parameter(planet.get_label("eclipse_depth"), Normal(0, prior_sd), "ppm"),)
        template = np.zeros(sum(len(curve.t) for curve in curves))
        for curve in curves:
            template[curve.rows] = shape.compute_eclipse(curve)
        added.append(Eclipse(planet.name, parameters, template))
    return replace(spec, components=(*spec.components, *added), start=spec.start | start)


def _add_flux_noise(spec: ModelSpec, curves: list[Curve], rotation: Period | None) -> ModelSpec:
    """A curve that is longer than the rotation that the light shows gets a kernel for it."""
    assert spec.photometry is not None
    rotating = [curve.name for curve in curves if rotation and np.ptp(curve.t) > rotation.value]
    period_prior: Prior | None = None
    start = {"flux_coherence": 2.0, "flux_second_harmonic": 0.7}
    if rotation is not None and rotating:
        shared = (
            spec.start.get("rotation_period", np.inf) if spec.get_components(Rotation) else np.inf
        )
        prior = spec.priors.get("rotation_period")
        if abs(np.log(shared / rotation.value)) > ROTATION_TOLERANCE:
            period_prior = LogNormal(rotation.value, ROTATION_TOLERANCE * rotation.value)
            start["flux_rotation_period"] = rotation.value
        elif isinstance(prior, TruncatedNormal):
            # Its centre and width came from this light curve, which must not count twice.
            flat = replace(prior, sigma=2 * (prior.upper - prior.lower))
            spec = spec.with_priors({"rotation_period": flat})
    for curve in curves:
        slow = max(float(curve.y.std()), curve.sigma)
        start |= {
            f"flux_jitter[{curve.name}]": max(curve.jitter, 0.3 * float(np.median(curve.error))),
            f"flux_sigma[{curve.name}]": curve.sigma / (3 if curve.name in rotating else 1),
            f"flux_time[{curve.name}]": curve.time,
            f"flux_rotation_sigma[{curve.name}]": slow,
            **{f"{name}[{curve.name}]": value for name, value in INITIAL_LIMB_DARKENING.items()},
        }
    noise: FluxNoise = components.make_flux_noise(spec.photometry, rotating, period_prior)  # type: ignore[arg-type]
    return replace(spec, components=(*spec.components, noise), start=spec.start | start)


def _make_curves(photometry: Photometry, planets: list[PlanetSpec]) -> list[Curve]:
    """With their noise fitted away from the transits."""
    curves = [Curve(photometry, number) for number in range(len(photometry.instruments))]
    for curve in curves:
        mask = np.any(
            [Ephemeris.from_planet(planet).get_transit_window_mask(curve.t) for planet in planets],
            axis=0,
        )
        curve.fit_noise(mask & (mask.mean() < MAX_MASKED_FRACTION))
    return curves


def _get_dilution_prior(user_priors: Mapping[str, Prior], instrument: str) -> Prior | None:
    return user_priors.get(f"dilution[{instrument}]", user_priors.get("dilution"))


def add_transits(
    spec: ModelSpec, user_priors: Mapping[str, Prior], rotation: Period | None, outliers: bool
) -> tuple[ModelSpec, list[Diagnostic]]:
    """Add the transits. `user_priors` and `rotation` are those of the light curve.

    Without `outliers` the model has every row, though its start is still found without them.
    """
    photometry = spec.photometry
    assert photometry is not None
    diagnostics = [
        Diagnostic(
            Code.NO_CONJUNCTION_TIME,
            f"{planet.name} has no t_conj, so no transit of it is looked for.",
            {"planet": planet.name},
        )
        for planet in spec.planets
        if planet.origin == "known" and not planet.is_timed
    ]
    if not (timed := list(filter(components.may_transit, spec.planets))):
        return spec, diagnostics
    curves = _make_curves(photometry, timed)
    for curve in curves:
        if isinstance(prior := _get_dilution_prior(user_priors, curve.name), Fixed):
            curve.dilution = prior.value
    check_not_magnitudes(photometry, curves, timed)
    detected, search_diagnostics = find_transits(spec, curves, user_priors)
    if not detected:
        return spec, diagnostics + search_diagnostics
    fixed_names = [
        name for name in photometry.instruments if _get_dilution_prior(user_priors, name)
    ]
    detected, depth_diagnostics = check_depths(curves, detected, fixed_names)
    detected, timing_diagnostics = check_timing(curves, detected)
    detected, eclipse_diagnostics = check_eclipses(curves, detected)
    diagnostics += depth_diagnostics + timing_diagnostics + eclipse_diagnostics
    for curve in curves:
        outlier_diagnostics = _exclude_outliers(curve, detected)
        diagnostics += outlier_diagnostics if outliers else []
    detected = _refit_with_common_density(detected, curves, user_priors.get("stellar_density"))

    start = {"stellar_density": float(detected[0].shape.stellar_density)}
    for curve in curves:
        for number in np.unique(curve.segment):
            level = np.median((curve.y - curve.model)[curve.segment == number])
            start[f"baseline[{photometry.segments[number]}]"] = float(level)
    start |= {f"dilution[{curve.name}]": curve.dilution for curve in curves if curve.dilution}
    start |= {f"flux_coefficient[{label}]": 0.0 for label in build_design(photometry)}
    for planet, _, shape, _ in detected:
        elements = "period", "t_conj", "radius_ratio", "impact", "ecc", "omega"
        start |= {planet.get_label(x): float(getattr(shape, x)) for x in elements}
    detected_names = [one.planet.name for one in detected]
    set_aside = np.sort(
        np.concatenate([curve.rows[curve.is_outlier & outliers] for curve in curves])
    )
    spec = replace(
        spec,
        planets=tuple(
            components.add_transit_priors(x) if x.name in detected_names else x
            for x in spec.planets
        ),
        components=(
            *spec.components,
            components.make_transits(photometry, detected_names[0], set_aside),
        ),
        start=spec.start | start,
    )
    for transit in detected:
        spec = _add_extensions(spec, transit, curves)
    free_dilution = Uniform(0, MAX_DILUTION)
    dilutions = {f"dilution[{x.values['instrument']}]": free_dilution for x in depth_diagnostics}
    spec = _add_flux_noise(spec.with_priors(dilutions), curves, rotation)
    return apply_user_priors(spec, user_priors), diagnostics + search_diagnostics
