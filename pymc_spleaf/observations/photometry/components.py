"""The parts of a model that describe a light curve, with their default priors."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from pymc_spleaf._base.defaults import TRANSIT_ELEMENTS
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import FluxNoise, Parameter, Transits
from pymc_spleaf.model.overrides import ZERO, apply_user_priors
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import (
    LogNormal,
    Normal,
    PowerLaws,
    Prior,
    TruncatedNormal,
    Uniform,
    UniformImpact,
)
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.alignment import align_observations
from pymc_spleaf.observations.photometry.reader import read_photometry
from pymc_spleaf.observations.photometry.regressors import build_design
from pymc_spleaf.observations.rv.observations import RVObservations

PPM = 1e6
# Wide and unbounded: white dwarfs aside, every star is within three widths of the Sun.
STELLAR_DENSITY = LogNormal(1.4, 2.5 * 1.4)
TRANSIT_PRIORS = {"radius_ratio": LogNormal(0.05, 1.2 * 0.05), "impact": UniformImpact()}
PARAMETER_NAMES = (
    *("stellar_density", "q1", "q2", "dilution", "baseline", "flux_jitter", "flux_sigma"),
    *("flux_time", "flux_rotation_sigma", "flux_rotation_period", "flux_coherence"),
    *("flux_second_harmonic", "flux_coefficient"),
)
# A known dilution has this relative error, which stands for that of a catalogue's magnitudes.
DILUTION_ERROR = 0.1
MIN_FREE_DILUTION = 0.01  # a smaller one is fixed


def align_with_photometry(
    data: RVData, source: Any, fits_transits: bool = False
) -> tuple[RVData, Photometry | None]:
    """Read the light curves in `source`, if there are any, and put both on one time axis."""
    if source is None:
        return data, None
    photometry = source if isinstance(source, Photometry) else read_photometry(source)
    return align_observations(data, photometry, fits_transits)


def split_priors(user_priors: Mapping[str, Prior]) -> tuple[dict[str, Prior], dict[str, Prior]]:
    """Those of the velocities, and those of the light curve."""
    selected = {
        k: x
        for k, x in user_priors.items()
        if k.partition("[")[0] in PARAMETER_NAMES or k.endswith(TRANSIT_ELEMENTS)
    }
    return {label: prior for label, prior in user_priors.items() if label not in selected}, selected


def _make_parameters(name: str, prior: Prior, unit: str, members: Iterable[str]) -> list[Parameter]:
    return [Parameter(name, prior, unit, member) for member in members]


def _make_amplitude_prior(photometry: Photometry) -> PowerLaws:
    """Log-uniform up to the light curve's scatter, then a falling power law."""
    min_error = PPM * float(np.quantile(photometry.flux_err, 0.1))
    prior = PowerLaws.from_limits(
        0.2 * min_error, 100 * PPM, max(PPM * photometry.flux.std(), 10 * min_error)
    )
    return replace(prior, bottom=prior.low - 15)


def make_timescale_prior(photometry: Photometry, instrument_index: int) -> PowerLaws:
    """Noise that is slower than a part of a segment could not be told from its baseline."""
    segments = np.unique(photometry.segment_index[photometry.instrument_index == instrument_index])
    span = max(np.ptp(photometry.t[photometry.segment_index == k]) for k in segments)
    return PowerLaws.from_limits(min(0.01, span / 100), min(span, 100) / 5)


def _get_dilution_prior(dilution: float) -> Prior:
    """The prior counts as the user's, since it comes from their file or their `dilution=`."""
    if dilution < MIN_FREE_DILUTION:
        return replace(ZERO, value=dilution)
    sigma = DILUTION_ERROR * dilution * (1 - dilution)
    return TruncatedNormal(dilution, sigma, 0.0, 1.0, is_user_defined=True)


def make_transits(photometry: Photometry, anchor: str, set_aside: np.ndarray) -> Transits:
    width = max(1e4, 10 * PPM * float(photometry.flux.std()))
    parameters = [
        Parameter("stellar_density", STELLAR_DENSITY, "g/cm³"),
        *_make_parameters("q1", Uniform(0, 1), "", photometry.instruments),
        *_make_parameters("q2", Uniform(0, 1), "", photometry.instruments),
        *(
            Parameter("dilution", _get_dilution_prior(photometry.dilution.get(name, 0)), "", name)
            for name in photometry.instruments
        ),
        *_make_parameters("baseline", Normal(0, width), "ppm", photometry.segments),
        *_make_parameters("flux_coefficient", Normal(0, width), "ppm", build_design(photometry)),
    ]
    return Transits("transits", tuple(parameters), anchor, set_aside)


def make_flux_noise(
    photometry: Photometry, rotating: list[str], period_prior: Prior | None
) -> FluxNoise:
    """The `rotating` instruments have a kernel at the velocities' rotation period, or their own."""
    parameters = [
        *_make_parameters(
            "flux_jitter", _make_amplitude_prior(photometry), "ppm", photometry.instruments
        ),
        *_make_parameters(
            "flux_sigma", _make_amplitude_prior(photometry), "ppm", photometry.instruments
        ),
        *(
            Parameter(
                "flux_time", make_timescale_prior(photometry, instrument_index), "d", instrument
            )
            for instrument_index, instrument in enumerate(photometry.instruments)
        ),
        *_make_parameters(
            "flux_rotation_sigma", _make_amplitude_prior(photometry), "ppm", rotating
        ),
    ]
    if rotating:
        parameters += [
            Parameter("flux_coherence", PowerLaws.from_limits(0.5, 1000), "rotations"),
            Parameter("flux_second_harmonic", PowerLaws.from_limits(0.05, 10), ""),
        ]
    if rotating and period_prior is not None:
        parameters.append(Parameter("flux_rotation_period", period_prior, "d"))
    return FluxNoise("flux", tuple(parameters))


def may_transit(planet: PlanetSpec) -> bool:
    return planet.origin != "companion" and planet.is_timed


def add_transit_priors(planet: PlanetSpec) -> PlanetSpec:
    return replace(planet, priors=planet.priors | TRANSIT_PRIORS)


def check_flux_priors(
    data: RVData,
    photometry: Photometry,
    planets: tuple[PlanetSpec, ...],
    user_priors: Mapping[str, Prior],
) -> None:
    """Raise ValueError for a prior that matches no parameter, before any sampling."""
    noise = make_flux_noise(photometry, list(photometry.instruments), LogNormal(1, 1))
    components = make_transits(photometry, "", np.empty(0, int)), noise
    spec = ModelSpec(
        (RVObservations(data),), "", components, tuple(map(add_transit_priors, planets))
    )
    labels = [*spec.priors, *PARAMETER_NAMES, *TRANSIT_ELEMENTS]
    for label in user_priors.keys() - labels:
        (nearest,) = get_close_matches(label, labels, n=1, cutoff=0)
        raise ValueError(
            f"The light curve's model has no parameter {label!r}. Did you mean {nearest!r}?"
        )
    apply_user_priors(spec, user_priors)
