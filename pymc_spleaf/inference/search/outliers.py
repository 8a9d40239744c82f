"""Outliers in the residuals of the maximum-likelihood fit."""

import numpy as np

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.posterior.fitted import Draw
from pymc_spleaf.posterior.leave_out import solve_covariance
from pymc_spleaf.posterior.rows import compute_product_and_diagonal
from pymc_spleaf.terms import Term
from pymc_spleaf.terms._blocks import Block

MIN_SIGMAS, FALSE_ALARM_PROBABILITY, MIN_OBSERVATIONS, MAX_LISTED = 5, 0.01, 8, 10
# The median absolute deviation's conversion factor to σ, and its efficiency, for normal data.
MAD_TO_SIGMA, MAD_EFFICIENCY = 1.4826, 0.37


def find_outliers(data: RVData, residuals: np.ndarray, noise: Term) -> np.ndarray:
    """Return the indices of the outliers, most extreme first.

    The scale is a robust estimate for each instrument, because an outlier inflates the jitter.
    """
    from scipy.special import stdtrit  # late: importing it adds warning filters

    parts = noise.get_parts()
    unpredictable = [part for part in parts if not isinstance(part, Block)]
    white_residuals, variance = compute_product_and_diagonal(
        unpredictable, solve_covariance(Draw((0, 0), data.t, residuals, parts, []))
    )
    sd, excess = np.sqrt(np.where(variance > 0, variance, np.inf)), np.zeros(len(data))
    for is_selected in data.instrument_index == np.arange(len(data.instruments))[:, None]:
        distance = abs(white_residuals[is_selected] - np.median(white_residuals[is_selected]))
        limit = MIN_SIGMAS * sd[is_selected]
        if is_selected.sum() >= MIN_OBSERVATIONS and np.isfinite(limit).all():
            # Student's t accounts for the uncertainty of the scale in a small sample.
            sigmas = -stdtrit(
                MAD_EFFICIENCY * is_selected.sum(), FALSE_ALARM_PROBABILITY / (2 * len(data))
            )
            scale = MAD_TO_SIGMA * np.median(distance / sd[is_selected])
            limit = max(sigmas, MIN_SIGMAS) * scale * sd[is_selected]
        excess[is_selected] = distance / np.maximum(limit, MIN_SIGMAS * data.rv_err[is_selected])
    return np.argsort(-excess, kind="stable")[: np.sum(excess > 1)]


def check_outliers(data: RVData, residuals: np.ndarray, noise: Term) -> list[Diagnostic]:
    indices = find_outliers(data, residuals, noise)
    if not indices.size:
        return []
    locations = (
        [f"t = {t:.4f}" for t in data.t] if data.source_locations is None else data.source_locations
    )
    entries = [
        f"{locations[index]} ({residuals[index]:+.3g} m/s)" for index in indices[:MAX_LISTED]
    ]
    entries += [f"and {indices.size - MAX_LISTED} more"] * (indices.size > MAX_LISTED)
    count = "an outlier" if indices.size == 1 else f"{indices.size} outliers"
    return [
        Diagnostic(
            Code.OUTLIERS,
            f"The residuals hold {count}: {', '.join(entries)}. Outliers can mask or mimic a "
            "planet. Check those observations, or use detect, which down-weights them.",
            {"rows": indices},
        )
    ]
