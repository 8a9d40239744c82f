"""Correction of a fit's evidence to the blind-search priors of `detect`.

A fit centres the period's prior on the signal, and scales the prior of K to it. That does not bias
the orbit, but it inflates the evidence for the planet. Under other priors, the evidence of the same
mode is the fit's evidence times the posterior mean of the prior ratio.
"""

import math

import numpy as np
import xarray as xr

from pymc_spleaf.inference.bridge import estimate_relative_error
from pymc_spleaf.model.planets import UnknownPlanets
from pymc_spleaf.model.priors import Exponential, Prior, TruncatedNormal
from pymc_spleaf.model.spec import ModelSpec

MODE_HALF_WIDTH_SIGMAS = 2.5  # in standard deviations of the fit's period prior


def _compute_period_prior_ratio(
    period: np.ndarray, fit_prior: Prior, search_priors: UnknownPlanets
) -> np.ndarray:
    centre, width = fit_prior.get_loc_and_scale()
    bounds = centre * np.exp(MODE_HALF_WIDTH_SIGMAS * width / centre * np.array([-1, 1]))
    mass = math.erf(MODE_HALF_WIDTH_SIGMAS / np.sqrt(2))  # of `fit_prior`, within `bounds`
    if isinstance(fit_prior, TruncatedNormal):
        bounds = np.array([fit_prior.lower, fit_prior.upper])
        mass = 1
    grid = np.geomspace(bounds[0], bounds[1], 2000)
    integral = np.mean(grid * np.exp(fit_prior.compute_log_density(grid))) * np.log(
        bounds[1] / bounds[0]
    )
    fit_density = mass * np.exp(fit_prior.compute_log_density(np.clip(period, *bounds))) / integral
    search_density = (
        np.where(period < search_priors.short_period, search_priors.short_period_weight, 1) / period
    )
    return (
        (bounds[0] < period)
        * (period < bounds[1])
        * search_density
        / search_priors.integrate_frequency_prior(search_priors.highest)
        / fit_density
    )


def _compute_amplitude_prior_ratio(
    K: np.ndarray, fit_prior: Exponential, search_priors: UnknownPlanets
) -> np.ndarray:
    """In `detect`, K is the norm of two normal amplitudes, whose sigma has a hyperprior."""
    sigma = np.exp(np.linspace(search_priors.width.low, search_priors.width.high, 200))
    weights = sigma * np.exp(search_priors.width.compute_log_density(sigma))
    rayleigh = K[..., None] / sigma**2 * np.exp(-((K[..., None] / sigma) ** 2) / 2)
    return rayleigh @ weights / weights.sum() * fit_prior.scale * np.exp(K / fit_prior.scale)


def compute_blind_search_correction(
    spec: ModelSpec, posterior: xr.Dataset, search_priors: UnknownPlanets
) -> tuple[float, float]:
    """Return the additive correction to ln Z, and its error. User-defined priors are kept."""
    ratio = np.ones((posterior.sizes["chain"], posterior.sizes["draw"]))
    planet_count = 0
    for planet in spec.planets:
        period, K = planet.priors["period"], planet.priors.get("K")
        if planet.origin == "companion" or period.is_user_defined:
            continue
        planet_count += 1
        ratio = ratio * _compute_period_prior_ratio(
            posterior[planet.get_label("period")].values, period, search_priors
        )
        if isinstance(K, Exponential):
            ratio = ratio * _compute_amplitude_prior_ratio(
                posterior[planet.get_label("K")].values, K, search_priors
            )
    # Planets with one prior may be labelled in any order, and each order is a copy of the mode.
    return float(np.log(ratio.mean()) + math.lgamma(planet_count + 1)), estimate_relative_error(
        ratio
    )
