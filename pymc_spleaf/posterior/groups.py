"""Leave-one-group-out residuals, whose scatter is consistent with their error bars.

Correlated noise that is estimated from an observation absorbs part of that observation's white
noise. In the limit, the calibration offset of a night with one observation is just its noise. The
observations of a group are therefore left out together, and their noise is predicted from all
others. With P = C⁻¹, the residual of group g is P_gg⁻¹ (P r)_g, and its covariance is exactly
P_gg⁻¹.
"""

import numpy as np

from pymc_spleaf.posterior.fitted import Draw
from pymc_spleaf.posterior.leave_out import PrecisionBlocks, solve_covariance

MAX_GAP_DAYS = 0.4  # within a group
MAX_GROUP_SIZE = 24  # the cost is cubic in the group's size


def group_observations(t: np.ndarray, rows: np.ndarray) -> PrecisionBlocks:
    """Split `rows` at gaps above MAX_GAP_DAYS. The groups are usually nights."""
    ordered = rows[np.argsort(t[rows], kind="stable")]
    runs = np.split(ordered, np.flatnonzero(np.diff(t[ordered]) > MAX_GAP_DAYS) + 1)
    return PrecisionBlocks(
        [part for run in runs for part in np.array_split(run, -(-len(run) // MAX_GROUP_SIZE))]
    )


class LeaveGroupOutResiduals:
    """The prediction residuals for one draw. Observations in no group have zeros."""

    def __init__(self, draw: Draw, groups: PrecisionBlocks) -> None:
        self._draw = draw
        self._covariances = [(rows, np.linalg.inv(P)) for _, rows, P in groups.iterate_blocks(draw)]
        self.residual = draw.check_finite(self._multiply_by_covariance(solve_covariance(draw)))
        self.variance = np.zeros(len(draw.t))
        # A row's variance plus its covariances, whose inverse is an appropriate weight in a mean.
        self.shared_variance = np.zeros(len(draw.t))
        for rows, covariance in self._covariances:
            self.variance[rows] = covariance.diagonal(0, 1, 2)
            self.shared_variance[rows] = np.abs(covariance).sum(axis=2)

    def _multiply_by_covariance(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each group's slice of the last axis by its P_gg⁻¹."""
        product = np.zeros(vectors.shape)
        for rows, covariance in self._covariances:
            product[..., rows] = np.einsum("gij,...gj->...gi", covariance, vectors[..., rows])
        return product

    def compute_sum_variance(self, sums: np.ndarray) -> np.ndarray:
        """Return the variances of `sums @ residual`, including correlations between groups.

        Such a sum is uᵀ P r, where u is its weights times the groups' covariances. Since r has
        covariance P⁻¹, its variance is uᵀ P u.
        """
        return np.sum(self._draw.engine.whiten(self._multiply_by_covariance(sums)) ** 2, axis=-1)
