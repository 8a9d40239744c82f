"""The rounding error of the likelihood, which is large for a huge, non-decaying kernel."""

from collections.abc import Sequence

import numpy as np

from pymc_spleaf._base.diagnostic import Code, Diagnostic
from pymc_spleaf.terms._blocks import Block, CovariancePart, White
from pymc_spleaf.terms._expand import expand_harmonics

# The maximum logp error per observation, per (amplitude/error)²: see docs/models.md.
LOGP_ERROR_FACTOR, MAX_LOGP_ERROR = 7e-15, 0.01


def _compute_variance(block: Block) -> np.ndarray:
    """Return the variance of alpha G + beta G′ at each observation."""
    variance = block.v[0] * (1 if block.alpha is None else block.alpha**2)
    if block.beta is None:
        return variance
    return variance + block.beta**2 * np.dot(*block.compute_derivative_loadings())


def check_rounding_error(t: np.ndarray, parts: Sequence[CovariancePart]) -> list[Diagnostic]:
    """Check numeric `parts`. Only kernels that decay more slowly than the baseline contribute."""
    blocks = [part for part in expand_harmonics(t, parts) if isinstance(part, Block)]
    long_lived = [b for b in blocks if sum(f.decay for f in b.factors) * np.ptp(t) < 1]
    white = sum((part.variance for part in parts if isinstance(part, White)), np.zeros(len(t)))
    variance_ratios = sum(map(_compute_variance, long_lived)) / np.where(white > 0, white, np.inf)
    logp_error = LOGP_ERROR_FACTOR * variance_ratios.sum()
    if not logp_error > MAX_LOGP_ERROR:
        return []
    return [
        Diagnostic(
            Code.ROUNDING_ERROR,
            f"A kernel that hardly decays is {np.sqrt(variance_ratios.mean()):.0e} times the white "
            f"noise, so over {len(t)} rows rounding may put logp off by up to {logp_error:.1g}. "
            "Fit so large a signal in the mean instead.",
            {"max_logp_error": logp_error},
        )
    ]
