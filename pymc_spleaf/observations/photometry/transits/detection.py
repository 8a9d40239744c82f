"""Decides which known planets transit."""

from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np

from pymc_spleaf._base.diagnostic import Code, Diagnostic
from pymc_spleaf.io.ephemeris import estimate_transit_duration
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import Fixed, Prior
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.photometry import components
from pymc_spleaf.observations.photometry.transits.box_search import (
    Box,
    Ephemeris,
    find_boxes,
    suppress_visit_kernels,
)
from pymc_spleaf.observations.photometry.transits.curve import (
    Curve,
    copy_curves,
    maximize_noise_likelihood,
)
from pymc_spleaf.observations.photometry.transits.shapes import (
    DetectedTransit,
    add_transit_model,
    fit_shape,
)

# The least significance of a dip on an ephemeris, and of one that was looked for everywhere.
MIN_SIGNIFICANCE = 5
MIN_BLIND_SIGNIFICANCE = 8
BETTER_FIT_RATIO = 1.3
# Of 2 Δ ln L: a false-alarm probability of 0.001, for a depth, a duration, an impact and a time.
MIN_LIKELIHOOD_RATIO = 18.5


def _check_transit_detection(
    name: str, known: Ephemeris, on: Box, anywhere: Box, near: float
) -> Diagnostic | None:
    """None if the transit is where the ephemeris says. `near` is a time among the rows."""
    there = anywhere.get_nearest_midpoint(near)
    is_same_dip = abs(on.get_nearest_midpoint(there) - there) < on.duration + anywhere.duration
    is_cut = is_same_dip and anywhere.significance > BETTER_FIT_RATIO * on.significance
    if on.significance >= MIN_SIGNIFICANCE and not is_cut:
        return None
    if anywhere.significance >= MIN_BLIND_SIGNIFICANCE:
        delay = there - Box(known.period, known.t_conj, 0).get_nearest_midpoint(there)
        return Diagnostic(
            Code.EPHEMERIS_MISMATCH,
            f"The ephemeris of {name} misses its transit. The light curve has dips "
            f"{abs(delay):.3g} d {'later' if delay > 0 else 'earlier'}, at {there:.3f} and every "
            f"{anywhere.period:.7g} d ({anywhere.significance:.0f} sigma). Correct the ephemeris, "
            f"or the times' zero point: {name} is fitted here without a transit.",
            {"planet": name, "best_fit_t_conj": there, "best_fit_period": anywhere.period},
        )
    if not np.isfinite(on.significance):
        return Diagnostic(
            Code.TRANSIT_NOT_COVERED,
            f"The light curve covers no transit of {name}, which is fitted without one.",
            {"planet": name},
        )
    return Diagnostic(
        Code.TRANSIT_NOT_DETECTED,
        f"{name} shows no transit, and is fitted without one: the best dip on its ephemeris is "
        f"{on.depth:.0f} ppm deep, at {on.significance:.1f} sigma. A prior on {name}_radius_ratio "
        "makes the fit take it.",
        {"planet": name, "depth_ppm": on.depth, "significance": on.significance},
    )


def _restore_low_outliers(curves: list[Curve], shape: Box) -> bool:
    """Unmask the low outliers in transit, if they recur: a transit may be one row long."""
    masks = [x.is_outlier & (x.y < np.median(x.y)) & shape.get_transit_mask(x.t) for x in curves]
    t = np.concatenate([curve.t[mask] for curve, mask in zip(curves, masks, strict=True)])
    if len(np.unique(np.round((t - shape.t_conj) / shape.period))) < 2:
        return False
    for curve, mask in zip(curves, masks, strict=True):
        curve.is_outlier &= ~mask
    return True


class _Candidate(NamedTuple):
    """A transit, the curves with its model and their refitted noise, and their ln L."""

    transit: DetectedTransit
    curves: list[Curve]
    log_likelihood: float


def _fit_candidate(
    planet: PlanetSpec, curves: list[Curve], box: Box, ecc: float, omega: float
) -> _Candidate:
    """Fit the shape and the noise in turn, from `box`."""
    curves = copy_curves(curves)
    shape = fit_shape(curves, Ephemeris.from_planet(planet), box, ecc, omega)
    add_transit_model(curves, shape)
    maximize_noise_likelihood(curves)
    add_transit_model(curves, shape, -1)
    transit = DetectedTransit(planet, box, shape).refit(curves)
    return _Candidate(transit, curves, maximize_noise_likelihood(curves))


def _fit_absorbed_transit(
    planet: PlanetSpec, curves: list[Curve], ecc: float, omega: float
) -> _Candidate | None:
    """Find a transit that the kernel or the outlier mask hides from the box search.

    It must win a likelihood-ratio test, in which both models have their own noise parameters.
    """
    known = Ephemeris.from_planet(planet)
    trial = copy_curves(curves)
    window = Box(known.period, known.t_conj, estimate_transit_duration(known.period))
    has_restored_rows = _restore_low_outliers(trial, window)
    null = copy_curves(trial)
    if not (suppress_visit_kernels(trial, known) or has_restored_rows):
        return None
    box, _ = find_boxes(known, trial)
    if box.significance < MIN_SIGNIFICANCE:
        return None
    candidate = _fit_candidate(planet, trial, box, ecc, omega)
    gain = candidate.log_likelihood - maximize_noise_likelihood(null)
    return candidate if 2 * gain > MIN_LIKELIHOOD_RATIO else None


def _get_initial_element(spec: ModelSpec, planet: PlanetSpec, element: str) -> float:
    """The start of `search` is a free orbit, even where the user fixed an element."""
    prior = planet.priors.get(element)
    return prior.value if isinstance(prior, Fixed) else spec.start[planet.get_label(element)]


def find_transits(
    spec: ModelSpec, curves: list[Curve], user_priors: Mapping[str, Prior]
) -> tuple[list[DetectedTransit], list[Diagnostic]]:
    """Fit the transits, strongest first, so that no planet's are attributed to another."""
    pending = {x.name: x for x in spec.planets if components.may_transit(x)}
    near = float(np.median(np.concatenate([curve.t for curve in curves])))
    detected, diagnostics = [], []
    while pending:
        boxes = {name: find_boxes(Ephemeris.from_planet(x), curves) for name, x in pending.items()}
        name = max(boxes, key=lambda name: boxes[name][0].significance)
        planet = pending.pop(name)
        known = Ephemeris.from_planet(planet)
        on, anywhere = boxes[name]
        diagnostic = _check_transit_detection(name, known, on, anywhere, near)
        ecc, omega = (_get_initial_element(spec, planet, x) for x in ("ecc", "omega"))
        candidates = []
        if diagnostic is None:
            candidates.append(_fit_candidate(planet, curves, on, ecc, omega))
        is_undetected = diagnostic is not None and diagnostic.code == Code.TRANSIT_NOT_DETECTED
        if diagnostic is None or is_undetected:
            candidates += filter(None, [_fit_absorbed_transit(planet, curves, ecc, omega)])
        if is_undetected and not candidates and planet.get_label("radius_ratio") in user_priors:
            message = f"The transit of {name} is not significant. It is fitted for its prior."
            diagnostic = Diagnostic(Code.TRANSIT_FORCED, message, {"planet": name})
            diagnostics.append(diagnostic)
            candidates.append(_fit_candidate(planet, curves, on, ecc, omega))
        if candidates:
            # Restored outliers add terms to ln L, and a fit that explains them goes first.
            best = max(
                candidates,
                key=lambda x: (-sum(c.is_outlier.sum() for c in x.curves), x.log_likelihood),
            )
            curves[:] = best.curves
            detected.append(best.transit)
        elif diagnostic is not None:
            diagnostics.append(diagnostic)
    return detected, diagnostics


def check_not_magnitudes(
    photometry: Photometry, curves: list[Curve], planets: list[PlanetSpec]
) -> None:
    """Raise if values that were only assumed to be fluxes rise in a transit, as magnitudes do."""
    for curve in (curve for curve in curves if curve.name in photometry.assumed_flux_instruments):
        inverted = copy(curve)
        inverted.y, inverted.is_outlier = -curve.y, np.zeros(len(curve.t), bool)
        for planet in planets:
            rise = find_boxes(Ephemeris.from_planet(planet), [inverted])[0]
            if rise.significance < MIN_BLIND_SIGNIFICANCE:
                continue
            if (
                rise.significance
                > find_boxes(Ephemeris.from_planet(planet), [curve])[0].significance
            ):
                raise ValueError(
                    f"The light curve {curve.name} brightens by {rise.depth:.0f} ppm in the "
                    f"transit of {planet.name}, so it seems to hold magnitudes. Read it with "
                    "unit='mag', or with unit='flux' if it does not."
                )
