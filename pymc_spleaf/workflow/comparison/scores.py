"""One model's evidence, predictive density and BIC. A model with no trace is sampled first."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_spleaf.distributions.mv_normal import SpleafMvNormalRV
from pymc_spleaf.distributions.nights import nights
from pymc_spleaf.inference import nuts
from pymc_spleaf.inference import options as sampler_options
from pymc_spleaf.inference.density import Density
from pymc_spleaf.inference.evidence import Evidence, estimate_evidence
from pymc_spleaf.inference.optimize import maximize_logp
from pymc_spleaf.model.build import build_model
from pymc_spleaf.model.planets import UnknownPlanets
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.posterior.fitted import ALL_MEMBERS, Fitted
from pymc_spleaf.posterior.pointwise import compute_leave_out_logp
from pymc_spleaf.posterior.statistics import compute_loo
from pymc_spleaf.posterior.trace import find_planet_names, get_posterior, split_planet_vectors
from pymc_spleaf.workflow.comparison.blind_priors import compute_blind_search_correction

# The evidence needs fewer draws than a summary. The second attempt runs if it is unreliable.
SAMPLING_ATTEMPTS = (
    {"tune": 400, "draws": 500},
    {"tune": 1000, "draws": 2000, "target_accept": 0.95},
)
LOO_DRAW_COUNT = 400
MAX_PARETO_K = 0.7


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model to compare. At least one of `model` and `spec` is set."""

    model: pm.Model | None = None
    idata: xr.DataTree = None
    spec: ModelSpec | None = None
    search_priors: UnknownPlanets | None = None  # for the evidence of `spec`'s planets


class Scores(NamedTuple):
    evidence: Evidence
    elpd: np.ndarray  # of each night; empty if the model has no velocities to leave out
    unreliable_night_count: int  # with Pareto k above MAX_PARETO_K
    bic: float
    amplitudes: dict[str, tuple[float, float]]  # K's mean and sd, by planet

    @classmethod
    def from_error(cls, error: Exception) -> Scores:
        evidence = Evidence(np.nan, np.nan, (f"The evidence could not be computed: {error}",))
        return cls(evidence, np.empty(0), 0, np.nan, {})


def find_velocity_variable(model: pm.Model) -> str | None:
    """Return the name of the only observed `SpleafMvNormal`, else "rv" if present, else None."""
    names = [rv.name for rv in model.observed_RVs if isinstance(rv.owner.op, SpleafMvNormalRV)]
    return names[0] if len(names) == 1 else "rv" if "rv" in names else None


def _sample_until_reliable(
    density: Density, options: dict[str, Any]
) -> tuple[xr.DataTree, Evidence]:
    initvals = density.compute_free_values(density.start)
    for attempt in SAMPLING_ATTEMPTS:
        attempt_options = sampler_options.resolve_options(attempt | options, model=density.model)
        # A variant's posterior may be far from the fit's, which initializes it.
        idata = nuts.sample_posterior(
            density.model,
            initvals,
            attempt_options,
            nuts.InitStrategy.OPTIMIZE_SCALED_JITTER,
            density,
        )
        evidence = estimate_evidence(density, idata, attempt_options["random_seed"])
        if evidence.reliable:
            break
    return idata, evidence


def _compute_bic(density: Density, idata: xr.DataTree) -> float:
    assert density.likelihood is not None
    likelihood = density.likelihood
    draws = density.compute_coordinates(get_posterior(idata).isel(chain=[0], draw=slice(100)))[0]
    max_log_likelihood = maximize_logp(
        likelihood, max(draws, key=lambda x: float(likelihood(x)[0]))
    ).logp
    observed = [density.model.rvs_to_values[rv] for rv in density.model.observed_RVs]
    observation_count = sum(int(x.size.eval(mode="FAST_COMPILE")) for x in observed)
    return float(len(density.start) * np.log(observation_count) - 2 * max_log_likelihood)


def _compute_nightly_elpd(
    model: pm.Model, idata: xr.DataTree, night: np.ndarray | None
) -> tuple[np.ndarray, int]:
    if (name := find_velocity_variable(model)) is None:
        return np.empty(0), 0
    fitted = Fitted(idata, model, name, LOO_DRAW_COUNT, ALL_MEMBERS, is_trusted=True)
    codes = np.apply_along_axis(nights, -1, fitted.times) if night is None else night
    elpd, pareto_k = compute_loo(compute_leave_out_logp(fitted, codes))
    return elpd, int(np.sum(pareto_k > MAX_PARETO_K))


def _summarize_amplitudes(idata: xr.DataTree) -> dict[str, tuple[float, float]]:
    posterior, _ = split_planet_vectors(get_posterior(idata))
    draws = {name: posterior[f"{name}_K"].values for name in find_planet_names(map(str, posterior))}
    return {name: (float(K.mean()), float(K.std())) for name, K in draws.items()}


def score_candidate(
    candidate: Candidate, night: np.ndarray | None, options: dict[str, Any]
) -> Scores:
    """Score one model. `night` holds night indices, if known; `options` include the seed."""
    model, idata, spec = candidate.model, candidate.idata, candidate.spec
    initvals: dict[str, Any] = {}
    if model is None:
        assert spec is not None
        model, _, initvals = build_model(spec)
    elif idata is not None:
        initvals = {rv.name: get_posterior(idata)[rv.name].values[0, 0] for rv in model.free_RVs}
    with warnings.catch_warnings(action="ignore"):  # the column `problems` reports failures
        density = Density(model, initvals, may_compile=True, with_likelihood=True)
        if idata is None:
            idata, evidence = _sample_until_reliable(density, options)
        else:
            evidence = estimate_evidence(density, idata, options["random_seed"])
        if spec is not None and candidate.search_priors is not None:
            correction, error = compute_blind_search_correction(
                spec, get_posterior(idata), candidate.search_priors
            )
            total_error = float(np.hypot(evidence.error, error))
            evidence = replace(
                evidence, log_evidence=evidence.log_evidence + correction, error=total_error
            )
        elpd, unreliable_count = _compute_nightly_elpd(model, idata, night)
        return Scores(
            evidence,
            elpd,
            unreliable_count,
            _compute_bic(density, idata),
            _summarize_amplitudes(idata),
        )
