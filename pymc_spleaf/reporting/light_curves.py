"""A fit's light curves, split into transits, correlated noise and residuals."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.photometry.components import PPM
from pymc_spleaf.observations.photometry.likelihood import get_fitted_rows, get_flux_variable_name
from pymc_spleaf.observations.photometry.planet_flux import find_nearest_transits
from pymc_spleaf.orbits.transit import compute_a_over_r, compute_flux_change, from_kipping
from pymc_spleaf.plots._decomposition import estimate_noise_component
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.moments import Moments
from pymc_spleaf.posterior.trace import thin_posterior
from pymc_spleaf.terms._blocks import White

DRAW_COUNT = 24
ELEMENTS = ("period", "t_conj", "radius_ratio", "impact", "ecc", "omega")


class LightCurve(NamedTuple):
    """One instrument's fitted observations, with posterior means in ppm."""

    name: str
    t: np.ndarray
    exposure: np.ndarray
    flux: np.ndarray
    error: np.ndarray  # with the jitter
    residual: np.ndarray
    excluded: tuple[np.ndarray, np.ndarray]  # times and fluxes of the flares and outliers


def decompose_light_curves(
    idata: xr.DataTree, model: pm.Model, spec: ModelSpec
) -> list[LightCurve]:
    photometry = spec.photometry
    assert photometry is not None
    flux = PPM * (photometry.flux - 1)
    curves = []
    for instrument_index, name in enumerate(photometry.instruments):
        residual, variance = Moments(), Moments()
        for draw in Fitted(
            idata,
            model,
            get_flux_variable_name(photometry, instrument_index),
            DRAW_COUNT,
            is_trusted=True,
        ).iterate_draws():
            draw_residual, white_variance = estimate_noise_component(draw, [White])
            residual.add_sample(draw_residual)
            variance.add_sample(white_variance)
        rows = get_fitted_rows(spec, instrument_index)
        excluded = np.setdiff1d(
            np.flatnonzero(photometry.instrument_index == instrument_index), rows
        )
        columns = photometry.t[rows], photometry.exposure[rows], flux[rows], np.sqrt(variance.mean)
        curves.append(
            LightCurve(name, *columns, residual.mean, (photometry.t[excluded], flux[excluded]))
        )
    return curves


def _get_mean_ephemeris(posterior: xr.Dataset, planet: str) -> dict[str, float]:
    return {name: float(posterior[f"{planet}_{name}"].mean()) for name in ("period", "t_conj")}


def compute_delays(posterior: xr.Dataset, planet: str) -> xr.DataArray | None:
    """Return draws of O − C from the mean ephemeris, or None if the transit times are not free."""
    if (times := posterior.get(f"{planet}_transit_time")) is None:
        return None
    ephemeris = _get_mean_ephemeris(posterior, planet)
    return times - ephemeris["t_conj"] - times[f"{planet}_epoch"] * ephemeris["period"]


def remove_delays(posterior: xr.Dataset, planet: str, t: np.ndarray) -> np.ndarray:
    """Return the times at which the mean ephemeris gives the same phase of the transit."""
    if (delays := compute_delays(posterior, planet)) is None:
        return t
    times = posterior[f"{planet}_transit_time"].mean(("chain", "draw")).values
    return t - delays.mean(("chain", "draw")).values[find_nearest_transits(times, t)]


def compute_transit_draws(
    posterior: xr.Dataset, planet: str, instrument: str, t: np.ndarray, exposure: np.ndarray | float
) -> np.ndarray:
    """Return the flux change from `planet` in `instrument`, in ppm, with shape (draws, times).

    `t` is the result of `remove_delays`.
    """
    if f"{planet}_transit_time" in posterior:
        posterior = posterior.assign(
            {
                f"{planet}_{name}": xr.full_like(posterior[f"{planet}_{name}"], value)
                for name, value in _get_mean_ephemeris(posterior, planet).items()
            }
        )
    posterior = thin_posterior(posterior, DRAW_COUNT)
    orbit = {name: posterior[f"{planet}_{name}"].values.ravel() for name in ELEMENTS}
    orbit["a_over_r"] = compute_a_over_r(
        posterior["stellar_density"].values.ravel(), orbit["period"]
    )
    q1, q2, dilution = (
        posterior[name].sel({f"{name}_of": instrument}).values.ravel()
        for name in ("q1", "q2", "dilution")
    )
    flux_changes = [
        compute_flux_change(
            t, {x: orbit[x][k] for x in orbit}, from_kipping(q1[k], q2[k]), exposure
        )
        for k in range(len(q1))
    ]
    return PPM * (1 - dilution[:, None]) * np.array(flux_changes)
