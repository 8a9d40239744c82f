"""Checks of a posterior: prior sensitivity, prior-data conflict and rounding error."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf._base.values import Tensor, as_tensor
from pymc_spleaf.inference.rjmcmc.record import DetectionRecord
from pymc_spleaf.model.components import FluxNoise
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import Fixed, Prior
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.user_priors import Distribution
from pymc_spleaf.observations.rv.indicators import compute_robust_sd
from pymc_spleaf.posterior.graph import Evaluator
from pymc_spleaf.posterior.rounding import check_rounding_error
from pymc_spleaf.posterior.summary_table import iterate_scalars
from pymc_spleaf.posterior.trace import get_posterior

# A posterior is prior-dominated if its sd exceeds this fraction of the prior's, or if the prior
# shifts its mean by this many posterior sd.
MAX_SD_RATIO = 0.7
MAX_MEAN_SHIFT = 0.5
CONFLICT_SIGMAS = 3  # between a user prior and the data
MIN_VARIANCE_REDUCTION = 0.05  # relative; a smaller one is within Monte Carlo error
# Median distance from a bound, in sd: 0.7 for an exponential, 1.1 for a half-normal.
MIN_BOUNDARY_SIGMAS = 1.0
MAX_SD_DIFFERENCE = 0.25  # relative, between the fit and the detection


def _is_prior_dominated(prior: Prior, draws: np.ndarray) -> bool:
    """Test the width and the mean shift, which is cov(draws, ln prior) to first order."""
    density = prior.compute_log_density(draws)
    mean_shift = np.mean((draws - draws.mean()) * (density - density.mean()))
    return bool(
        draws.std() > MAX_SD_RATIO * prior.sd or abs(mean_shift) > MAX_MEAN_SHIFT * draws.std()
    )


def _check_prior_data_conflict(
    label: str, prior: Distribution, draws: np.ndarray
) -> list[Diagnostic]:
    """Warn if `draws` lie in a far tail of the user's `prior`, or concentrate at its bound."""
    from scipy.special import ndtri  # late: importing it adds warning filters

    # Where the prior is a unit normal, data that alone give m ± s lead to a posterior whose
    # mean/√(1 - variance) is m/√(1 + s²): their distance from the prior, in its own errors.
    scores = ndtri(np.clip(prior.cdf(draws), 1e-12, 1 - 1e-12))
    distance = abs(scores.mean()) / np.sqrt(max(1 - scores.var(), MIN_VARIANCE_REDUCTION))
    # A bound of 0, or of 1 for an eccentricity, is physical and not the user's choice.
    limits = [x for x in prior.compute_quantile([0, 1]) if np.isfinite(x) and x not in (0, 1)]
    is_at_boundary = draws.std() < MAX_SD_RATIO * prior.sd and any(
        np.median(abs(draws - limit)) < MIN_BOUNDARY_SIGMAS * draws.std() for limit in limits
    )
    if distance <= CONFLICT_SIGMAS and not is_at_boundary:
        return []
    direction = "higher" if scores.mean() > 0 else "lower"
    return [
        Diagnostic(
            Code.PRIOR_DATA_CONFLICT,
            f"Prior-data conflict for {label}: the data favour {direction} values. The posterior "
            f"median is {np.median(draws):.4g}, a compromise that neither supports. Check or "
            f"widen priors[{label!r}].",
            {"label": label, "direction": direction, "median": np.median(draws)},
        )
    ]


def _check_transit_ephemeris(planet: PlanetSpec, draws: dict[str, np.ndarray]) -> list[Diagnostic]:
    """Warn if the transits shift `period` or `t_conj` by over CONFLICT_SIGMAS prior sd."""
    diagnostics = []
    for element in ("period", "t_conj"):
        prior, label = planet.priors[element], planet.get_label(element)
        if isinstance(prior, Distribution | Fixed) or label not in draws:
            continue
        loc, scale = prior.get_loc_and_scale()
        if abs(np.median(draws[label]) - loc) > CONFLICT_SIGMAS * scale:
            diagnostics.append(
                Diagnostic(
                    Code.PRIOR_DATA_CONFLICT,
                    f"The transits put {label} {abs(np.median(draws[label]) - loc) / scale:.0f} "
                    "of its given errors from the given value. Widen that error, or correct the "
                    "ephemeris.",
                    {"label": label, "median": np.median(draws[label])},
                )
            )
    return diagnostics


def check_prior_influence(posterior: xr.Dataset, spec: ModelSpec) -> list[Diagnostic]:
    draws = dict(
        pair for variable in posterior.data_vars.values() for pair in iterate_scalars(variable)
    )
    diagnostics = []
    for planet in spec.planets:
        prior = planet.priors["period"]
        if prior.is_user_defined or planet.origin == "companion":
            continue
        _, scale = prior.get_loc_and_scale()
        if np.std(draws.get(planet.get_label("period"), 0)) > scale / 2:
            diagnostics.append(
                Diagnostic(
                    Code.PRIOR_DOMINATED,
                    f"The period of {planet.name} is set largely by its prior, which spans one "
                    "periodogram peak: the data may allow others.",
                    {"labels": [planet.get_label("period")]},
                )
            )
    # The stellar model's own priors are meant to shrink the terms that the data do not measure.
    exempt = {parameter.label for parameter in spec.parameters if spec.noise == STELLAR}
    exempt |= {x.label for noise in spec.get_components(FluxNoise) for x in noise.parameters}
    for planet in spec.planets:
        diagnostics += _check_transit_ephemeris(planet, draws) if planet.transits else []
        if planet.origin == "companion":
            exempt |= {planet.get_label(element) for element in planet.all_priors}
            diagnostics.append(
                Diagnostic(
                    Code.INCOMPLETE_ORBIT,
                    f"The orbit of {planet.name} is incomplete: its means, errors and the offsets "
                    "depend on its prior. Quote lower limits.",
                    {"planet": planet.name},
                )
            )
    dominated = [
        label
        for label, prior in spec.priors.items()
        if label in draws and label not in exempt and not prior.is_user_defined
        if _is_prior_dominated(prior, draws[label])
    ]
    if dominated:
        diagnostics.append(
            Diagnostic(
                Code.PRIOR_DOMINATED,
                f"Default priors shape the posterior of {', '.join(dominated)}: other priors would "
                "give other numbers. Quote the priors with them, or give your own.",
                {"labels": dominated},
            )
        )
    for label, prior in spec.priors.items():
        if isinstance(prior, Distribution) and label in draws:
            diagnostics += _check_prior_data_conflict(label, prior, draws[label].ravel())
    return diagnostics


def check_uncertainty_agreement(
    posterior: xr.Dataset, detection: DetectionRecord
) -> list[Diagnostic]:
    """Warn if the sd of a K or a period differs from the fully marginalised one of `detect`."""
    diagnostics = []
    measured = detection.planets[detection.planets["K_upper"].isna()]
    for row in measured.to_dict("records"):
        transits = f"{row['name']}_radius_ratio" in posterior  # the detection had no transit times
        for element, unit in (("K", "m/s"), ("period", "d"))[: 1 if transits else 2]:
            label = f"{row['name']}_{element}"
            detection_sd = row[f"{element}_sd"]
            fit_sd = compute_robust_sd(posterior[label].values) if label in posterior else 0
            if (
                not min(fit_sd, detection_sd) > 0
                or abs(fit_sd / detection_sd - 1) <= MAX_SD_DIFFERENCE
            ):
                continue
            diagnostics.append(
                Diagnostic(
                    Code.UNCERTAINTY_MISMATCH,
                    f"The error of {label} is {fit_sd:.2g} {unit} in the fit and "
                    f"{detection_sd:.2g} {unit} in the detection, which averages over further "
                    "planets, outliers and the rotation's modes. The larger is the safer one to "
                    "quote.",
                    {"label": label, "fit_sd": fit_sd, "detection_sd": detection_sd},
                )
            )
    return diagnostics


def check_posterior_rounding(
    posterior: xr.Dataset, model: pm.Model, t: np.ndarray
) -> list[Diagnostic]:
    """Warn if rounding error degrades the likelihood at the posterior median."""
    if any(rv.name not in posterior for rv in model.free_RVs):  # left out by var_names
        return []
    node = model["rv"].owner
    _, _, noise = node.op.unpack(node.inputs)
    parameters: list[Tensor] = []
    noise.map_parameters(lambda value: parameters.append(as_tensor(value)))
    median = posterior.median(("chain", "draw"), keepdims=True)
    values = iter(Evaluator(model, median).compile_expressions(parameters)((0, 0)))
    return check_rounding_error(t, noise.map_parameters(lambda _: next(values)).get_parts())


def check_posterior(
    idata: xr.DataTree, model: pm.Model, spec: ModelSpec, detection: DetectionRecord | None
) -> list[Diagnostic]:
    """Run the checks of this module. Pass `detection` only if the chains have converged."""
    posterior = get_posterior(idata)
    diagnostics = check_prior_influence(posterior, spec)
    if detection is not None:
        diagnostics += check_uncertainty_agreement(posterior, detection)
    return diagnostics + check_posterior_rounding(posterior, model, spec.data.t)
