"""`evidence`: the marginal likelihood of any model, from the draws of its posterior."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import CircularTransform
from threadpoolctl import threadpool_limits

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    ResultWarning,
    emit_warning,
)
from pymc_spleaf._base.groups import get_group
from pymc_spleaf._base.runtime import as_seed
from pymc_spleaf._base.values import TWO_PI, Tensor
from pymc_spleaf.inference.bridge import integrate_density
from pymc_spleaf.inference.density import Density, get_density
from pymc_spleaf.inference.optimize import get_continuous_model
from pymc_spleaf.posterior.circular import compute_circular_mean
from pymc_spleaf.posterior.match import check_match, check_variables, get_recorded_logp
from pymc_spleaf.posterior.statistics import compute_rhat_and_ess
from pymc_spleaf.posterior.trace import get_posterior, thin_posterior

MAX_DRAWS = 8000
MIN_DRAWS = 200  # and ten for each coordinate
# The error accounts for autocorrelation, so these thresholds are less strict than those of `fit`.
MAX_R_HAT = 1.05
MIN_ESS = 100
MAX_DIVERGENT_FRACTION = 0.02
MIN_OVERLAP = 0.02
MAX_ERROR = 0.5


@dataclass(frozen=True)
class Evidence:
    """The result of `evidence`.

    Attributes
    ----------
    log_evidence, error
        The natural logarithm of the marginal likelihood, and its standard error.
    reliable, problems
        Whether the estimate is reliable, and a message for each failed check.
    """

    log_evidence: float
    error: float
    problems: tuple[str, ...] = ()

    @property
    def reliable(self) -> bool:
        return not self.problems

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """One diagnostic that lists `problems`, or none if the evidence is reliable."""
        message = f"The evidence is NOT reliable. {' '.join(self.problems)}"
        values = {"problems": self.problems, "error": self.error}
        return () if self.reliable else (Diagnostic(Code.UNRELIABLE_EVIDENCE, message, values),)

    def __repr__(self) -> str:
        text = f"ln Z = {self.log_evidence:.3f} ± {self.error:.3f}"
        return text if self.reliable else f"{text}, NOT reliable. {' '.join(self.problems)}"


def _may_truncate_prior(transform: Any, rv: Tensor) -> bool:
    """Return whether `transform` may truncate the prior. This package's and the defaults do not."""
    if chained := getattr(transform, "transform_list", None):
        # A second log or interval is an addition to the default transform.
        transform_types = {type(link) for link in chained}
        return len(transform_types) < len(chained) or any(
            _may_truncate_prior(link, rv) for link in chained
        )
    default_types = type(None), type(_default_transform(rv.owner.op, rv)), CircularTransform
    return not type(transform).__module__.startswith("pymc_spleaf") and not isinstance(
        transform, default_types
    )


def _check_priors(model: pm.Model) -> Iterator[str]:
    for rv in model.free_RVs:
        if isinstance(rv.owner.op, FlatRV | HalfFlatRV):
            yield f"The prior of {rv.name} is improper, so the evidence is undefined."
        elif _may_truncate_prior(model.rvs_to_transforms[rv], rv):
            yield (
                f"The transform of {rv.name} may truncate its prior, which is then not "
                "normalised. An ordered vector of n exchangeable entries lacks ln n!."
            )
    for potential in model.potentials:
        yield (
            f"The Potential {potential.name} is counted as a likelihood. If it is part of a prior, "
            "that is not normalised."
        )


def _check_chains(idata: xr.DataTree, draws: np.ndarray, labels: list[str]) -> Iterator[str]:
    start = "The chains have not converged:"
    if len(draws) < 2:
        yield "One chain cannot show convergence."
        return
    r_hat, ess = compute_rhat_and_ess(draws)
    if not r_hat.max() <= MAX_R_HAT:
        yield f"{start} R-hat is {r_hat.max():.2f} for {labels[r_hat.argmax()]}."
    elif not ess.min() >= MIN_ESS:
        yield f"{start} ESS is {ess.min():.0f} for {labels[ess.argmin()]}."
    divergent = get_group(idata, "sample_stats").get("diverging")
    if divergent is not None and divergent.values.mean() > MAX_DIVERGENT_FRACTION:
        yield f"{start} {divergent.values.mean():.0%} of the draws diverged."


def _find_periodic_coordinates(density: Density, x: np.ndarray) -> list[int]:
    """Return the indices of the coordinates in which the model has period 2π."""

    def is_invariant(coordinate: int, step: float) -> bool:
        shifted = density.compute_free_values(x + step * (np.arange(len(x)) == coordinate))
        return all(
            np.allclose(shifted[name], reference[name], rtol=1e-7, atol=1e-12) for name in reference
        )

    reference = density.compute_free_values(x)
    return [k for k in range(len(x)) if is_invariant(k, TWO_PI) and not is_invariant(k, np.pi)]


def estimate_evidence(density: Density, idata: xr.DataTree, seed: int) -> Evidence:
    """Estimate the evidence from a trace that is known to match `density`."""
    draws = density.compute_coordinates(thin_posterior(get_posterior(idata), MAX_DRAWS))
    size = draws.shape[-1]
    if draws[..., 0].size < (min_draws := max(MIN_DRAWS, 10 * size)):
        raise ValueError(f"The evidence of this model needs at least {min_draws} draws.")
    if not np.isfinite(draws).all() or not draws.std(axis=(0, 1)).all():
        problem = "The draws are constant in a coordinate, or lie on the boundary of a prior."
        return Evidence(np.nan, np.nan, (problem,))

    # The density is periodic in an angle. Integrate over one period, centred on the circular mean.
    angles = _find_periodic_coordinates(density, draws[0, 0])
    centres = np.array([compute_circular_mean(draws[..., k]) for k in angles])
    draws[..., angles] += TWO_PI * np.round((centres - draws[..., angles]) / TWO_PI)

    def compute_logp(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logs = np.array([density.posterior(x)[0] for x in points], float)
        is_in_turn = (np.abs(points[:, angles] - centres) <= np.pi).all(axis=1)
        return np.where(is_in_turn & np.isfinite(logs), logs, -np.inf)

    with threadpool_limits(1, "blas"):  # the matrices are small
        result = integrate_density(compute_logp, draws, np.random.default_rng(seed))
    problems = [*_check_priors(density.model), *_check_chains(idata, draws, density.labels)]
    if not (result.overlap >= MIN_OVERLAP and result.error <= MAX_ERROR):
        problems.append(
            f"The weights are too uneven: the posterior overlaps the proposal distribution by only "
            f"{result.overlap:.1%}. More draws, or a more Gaussian parameterisation, would help."
        )
    return Evidence(result.log, result.error, tuple(problems))


def evidence(
    idata: xr.DataTree,
    *,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> Evidence:
    """Estimate the log marginal likelihood, ln Z, by bridge sampling from a trace.

    It applies to any model with proper priors, and compiles only if `sample` would. The result is
    the evidence of the sampled mode: other aliases, and other permutations of the planets, are not
    counted. See docs/comparing.md.

    Parameters
    ----------
    idata : xarray.DataTree
        A trace of `model`.
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    random_seed : int or numpy.random.Generator, optional
        The seed for the proposal distribution.

    Returns
    -------
    Evidence
        The estimate, with `log_evidence`, `error`, `reliable` and `problems`.

    Raises
    ------
    ValueError
        If the trace does not match the model, if it has fewer than 200 draws or than 10 per
        coordinate, or if the model has a discrete variable or no free variable.

    Warns
    -----
    UserWarning
        If the estimate is not reliable.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    ...     y = pm.Normal("y", x, observed=1.0)
    >>> idata = ps.sample(model, random_seed=1, progressbar=False)
    >>> result = ps.evidence(idata, model=model, random_seed=1)
    >>> print(f"{result.log_evidence:.1f}", result.reliable)
    -1.5 True
    """
    model = get_continuous_model(model, "evidence")
    seed = as_seed(random_seed)
    posterior = get_posterior(idata)
    check_variables(idata, model, posterior)
    start = {rv.name: posterior[rv.name].values[0, 0] for rv in model.free_RVs}
    density = get_density(model, start, may_compile=True)
    # `check_match` builds the density again, so skip it if the recorded logp matches this one.
    recorded = get_recorded_logp(idata)
    reference = density.posterior(density.start)[0]
    if recorded is None or not np.isclose(recorded.values[0, 0], reference, rtol=1e-9, atol=1e-6):
        check_match(idata, model, posterior)
    result = estimate_evidence(density, idata, seed)
    if not result.reliable:
        emit_warning(result.diagnostics[0], 2, ResultWarning)
    return result
