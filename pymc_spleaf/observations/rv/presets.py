"""The models that have names: the stellar one, and the five of Delisle, Hara & Ségransan (2020)."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.periods import YEAR
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import Component, CustomNoise, DampedCosine, Parameter
from pymc_spleaf.model.overrides import (
    apply_user_priors,
    check_user_priors,
    get_eccentricity_prior,
    get_min_trend_degree,
    select_detect_priors,
)
from pymc_spleaf.model.planets import PlanetSpec, UnknownPlanets
from pymc_spleaf.model.priors import Exponential, HalfNormal, Normal, PowerLaws, Prior
from pymc_spleaf.model.settings import DETECT, Settings
from pymc_spleaf.model.spec import CUSTOM_NOISE, ModelSpec
from pymc_spleaf.observations.rv import stellar
from pymc_spleaf.observations.rv.indicators import Activity
from pymc_spleaf.observations.rv.instrument_components import (
    has_single_observation_nights,
    make_instrument_noise,
    make_offsets,
    make_trend,
)
from pymc_spleaf.observations.rv.observations import RVObservations
from pymc_spleaf.observations.rv.statistics import (
    compute_instrument_means,
    compute_instrument_scatters,
    compute_scatter,
)
from pymc_spleaf.observations.rv.widths import Widths, compute_default_widths

# NUTS's slope is in units of this fraction of the scatter per time span, so that its start-up
# jitter is mild.
TREND_STEP = 0.1


def _make_delisle2020_noise(name: str, data: RVData, paired: bool) -> list[Component]:
    priors = [HalfNormal(sigma) for sigma in compute_instrument_scatters(data).tolist()]
    components: list[Component] = [make_instrument_noise(data, priors, "leaf" in name, paired)]
    if name in ("celerite", "s+leaf"):
        sigma = HalfNormal(compute_scatter(data))
        components += [
            DampedCosine("daily", (Parameter("daily", sigma),), period=1.0, tau=10.0),
            DampedCosine("yearly", (Parameter("yearly", sigma),), period=YEAR, tau=np.inf),
        ]
    return components


def build_delisle2020_spec(
    data: RVData,
    noise: Any,
    degree: int = 0,
    planets: tuple[PlanetSpec, ...] = (),
    widths: Widths | None = None,
    paired: bool | None = None,
) -> ModelSpec:
    """One of the paper's noise models or the user's own, with priors that scale with the data.

    `widths` and `paired` follow from the data, unless a saved fit says what they were.
    """
    if widths is None:
        widths = compute_default_widths(
            data, degree, {planet.name: planet.period for planet in planets}
        )
    if paired is None:
        paired = noise in ("leaf", "s+leaf") and has_single_observation_nights(data)

    components: list[Component] = [
        make_offsets(data, compute_instrument_means(data), widths.offset)
    ]
    for power, width in enumerate((widths.trend, widths.curvature)[:degree], start=1):
        step = TREND_STEP * compute_scatter(data) / float(np.ptp(data.t)) ** power
        components.append(make_trend(power, Normal(0, width), step))
    if isinstance(noise, str):
        components += _make_delisle2020_noise(noise, data, paired)
    else:
        components.append(CustomNoise("noise", (), noise))
    name = noise if isinstance(noise, str) else CUSTOM_NOISE
    return ModelSpec(
        (RVObservations(data),), name, tuple(components), set_amplitude_priors(planets, widths.K)
    )


def set_amplitude_priors(
    planets: tuple[PlanetSpec, ...], K_means: dict[str, float]
) -> tuple[PlanetSpec, ...]:
    return tuple(
        planet.with_priors({planet.get_label("K"): Exponential(K_means[planet.name])})
        for planet in planets
    )


def _apply_stellar_priors(spec: ModelSpec) -> ModelSpec:
    """The scatter holds the planets that are yet to be found, so it must not set the priors."""
    priors: dict[str, Prior] = {
        parameter.label: stellar.make_amplitude_prior(spec.data, knee=10, slope=1)
        for parameter in spec.parameters
    }
    for component in stellar.make_offsets_and_trends(spec.data, spec.trend_degree):
        priors |= {parameter.label: parameter.prior for parameter in component.parameters}
    return spec.with_priors(priors)


def make_blind_search_priors(data: RVData, settings: Settings, named_count: int) -> UnknownPlanets:
    """The priors under which planets are looked for, beside this many that have a name."""
    shortest, longest = settings.get_period_range(float(np.ptp(data.t)), DETECT)
    error = float(np.median(data.rv_err))
    return UnknownPlanets(
        most=settings.get_max_planets(named_count),
        lowest=1 / longest,
        highest=1 / shortest,
        width=PowerLaws.from_limits(0.5 * error, stellar.MAX_AMPLITUDE, max(100, 2 * error), 0.5),
        user_ecc=get_eccentricity_prior(settings.priors or {}),
    )


def build_detection_spec(
    data: RVData, settings: Settings, planets: tuple[PlanetSpec, ...], activity: Activity
) -> ModelSpec:
    """The model that `detect` samples: any noise, these planets, and perhaps more."""
    user_priors = settings.priors or {}
    degree = max(settings.trend or 0, get_min_trend_degree(user_priors))
    if settings.noise == STELLAR:
        user_degree = None if settings.trend is None else degree
        spec = stellar.build_stellar_spec(data, activity, user_degree, settings.outliers)
    else:
        spec = _apply_stellar_priors(build_delisle2020_spec(data, settings.noise, degree))
    unknown = make_blind_search_priors(data, settings, len(planets))
    shortest, longest = 1 / unknown.highest, 1 / unknown.lowest
    notes = (*spec.notes, f"Periods from {shortest:.4g} to {longest:.5g} d were searched.")
    spec = replace(
        spec, planets=planets, unknown_planets=unknown, user_priors=user_priors, notes=notes
    )
    check_user_priors(spec, user_priors, settings.names or ())
    return apply_user_priors(spec, select_detect_priors(spec, user_priors))
