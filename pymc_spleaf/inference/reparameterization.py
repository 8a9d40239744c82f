"""A reparameterisation for NUTS, in which the posterior is close to a standard normal.

A noise amplitude with only an upper limit has a long tail on one side and a sharp cut-off on the
other. With any metric, NUTS needs short steps for the cut-off and many of them for the tail. Each
skewed coordinate is therefore Gaussianised by a monotone marginal transform, and the whitening
matrix `axes` removes the correlations. The C library adds the Jacobian, so a poor
reparameterisation costs time but does not change the posterior.
"""

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from pymc_spleaf._native import binding

KNOTS = np.arange(binding.KNOTS) - binding.KNOTS // 2
SMOOTHNESS = 0.03  # the penalty on squared weights, relative to the mean squared residual
MIN_LOGP_GAIN = 0.015  # per draw, for a coordinate to be transformed
MIN_SLOPE = 0.15  # of a marginal transform, in the coordinate's standard deviations
MIN_DRAWS_PER_COORDINATE = 4
RIDGE = 1e-9  # keeps the regression on standardised coordinates solvable if they are collinear


def _evaluate_basis(z: np.ndarray) -> np.ndarray:
    """Return the basis functions that multiply the rows of `marginal_weights`, on a last axis."""
    return np.concatenate([z[..., None], np.hypot(1, z[..., None] - KNOTS)], axis=-1)


def _compute_derivatives(
    z: np.ndarray, marginal_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and second derivatives of each marginal transform."""
    slopes = marginal_weights[0] + np.zeros_like(z)
    curvatures = np.zeros_like(z)
    for knot, weight in zip(KNOTS, marginal_weights[1:], strict=True):
        square = 1 + (z - knot) ** 2
        term = weight / np.sqrt(square)
        slopes += term * (z - knot)
        curvatures += term / square
    return slopes, curvatures


@dataclass(frozen=True, eq=False)
class Reparameterization:
    """Maps the sampler's w to the model's `origin + transform(w @ axes)`: see csrc/spleaf.h.

    If `axes` is empty, w is the model's own point. If `marginal_weights` is empty, the marginal
    transform is the identity.
    """

    origin: np.ndarray
    axes: np.ndarray = field(default_factory=lambda: np.empty(0))
    marginal_weights: np.ndarray = field(default_factory=lambda: np.empty(0))

    def to_arrays(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(x) for x in (self.origin, self.axes, self.marginal_weights)]

    def to_model_coordinates(self, w: np.ndarray) -> np.ndarray:
        z = w @ self.axes
        return self.origin + (
            np.sum(_evaluate_basis(z) * self.marginal_weights.T, axis=-1)
            if self.marginal_weights.size
            else z
        )

    def compute_log_jacobian(self, w: np.ndarray) -> np.ndarray:
        """Return the term that the marginal transforms add to the sampler's log density."""
        return np.log(_compute_derivatives(w @ self.axes, self.marginal_weights)[0]).sum(axis=-1)


def _fit_marginal_transform(x: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the intercept and weights of a monotone map from normal scores to standardised `x`."""
    from scipy.optimize import nnls  # late: importing it adds warning filters

    quantile_levels = (np.arange(100) + 0.5) / 100
    scores = np.array([NormalDist().inv_cdf(level) for level in quantile_levels])
    # The curve's slope is a weighted mean of one value before, between and after the knots. Those
    # are the unknowns, since the curve is increasing if they are all positive.
    pieces = np.eye(len(KNOTS) + 1)
    to_weights = np.vstack([(pieces[0] + pieces[-1]) / 2, np.diff(pieces, axis=0) / 2])
    basis = _evaluate_basis(scores)
    quantiles = np.quantile(x, quantile_levels)
    penalty = np.sqrt(SMOOTHNESS * len(quantile_levels)) * to_weights[1:]
    design = np.vstack([(basis - basis.mean(axis=0)) @ to_weights, penalty])
    target = np.r_[quantiles - quantiles.mean(), np.zeros(len(KNOTS))]
    excess = nnls(design, target - MIN_SLOPE * design.sum(axis=1))[0]
    weights = to_weights @ (MIN_SLOPE + excess)
    return float(np.mean(quantiles - basis @ weights)), weights


def _invert_marginal_transform(x: np.ndarray, intercept: float, weights: np.ndarray) -> np.ndarray:
    """Return the z of each draw, accurately enough to fit the whitening matrix."""
    grid = np.linspace(-12, 12, 961)
    return np.interp(x, intercept + _evaluate_basis(grid) @ weights, grid)


def _compute_scatter_ratio(z: np.ndarray, k: int, transformed: np.ndarray) -> float:
    """Regress column `k` and `transformed` on the other columns; return the residual ratio."""
    others = np.c_[np.ones(len(z)), np.delete(z, k, axis=1)]
    targets = np.c_[z[:, k], transformed]
    products = others.T @ others + RIDGE * np.eye(len(others.T))
    weights = np.linalg.solve(products, others.T @ targets)
    original_scatter, transformed_scatter = np.linalg.norm(targets - others @ weights, axis=0)
    return float(original_scatter / transformed_scatter)


def _compute_matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def have_mixed(points: np.ndarray) -> bool:
    """Return whether (chain, draw, coordinate) `points` are numerous and mixed enough to fit."""
    chains, draws, size = points.shape
    if chains * draws < MIN_DRAWS_PER_COORDINATE * size:
        return False
    return bool(np.all(points.mean(axis=1).std(axis=0) < points.std(axis=1).mean(axis=0)))


def fit_reparameterization(
    points: np.ndarray, gradients: np.ndarray
) -> tuple[Reparameterization, np.ndarray]:
    """Fit a reparameterisation to the rows of `points`. Also return the transformed points."""
    loc, scale = points.mean(axis=0), points.std(axis=0)
    z = (points - loc) / scale
    intercepts = np.zeros(len(loc))
    marginal_weights = np.zeros((1 + len(KNOTS), len(loc)))
    marginal_weights[0] = 1
    for k in range(len(loc)):
        intercept, weights = _fit_marginal_transform(z[:, k])
        transformed = _invert_marginal_transform(z[:, k], intercept, weights)
        # A transform would also curve a narrow ridge, so its gain is conditional on the others.
        if (
            np.log(_compute_scatter_ratio(z, k, transformed))
            - np.log(_compute_derivatives(transformed, weights)[0]).mean()
            > MIN_LOGP_GAIN
        ):
            z[:, k] = transformed
            intercepts[k] = intercept
            marginal_weights[:, k] = weights
    marginal_weights *= scale
    slopes, curvatures = _compute_derivatives(z, marginal_weights)
    scores = gradients * slopes + curvatures / slopes
    # The geometric mean of the draws' covariance and of the inverse of the gradients'. It is exact
    # for a normal posterior, even from few draws. nutpie chooses its own metric in the same way.
    root = _compute_matrix_power(np.cov(z.T), 0.5)
    axes = _compute_matrix_power(root @ np.cov(scores.T) @ root, -0.25) @ root
    return Reparameterization(loc + scale * intercepts, axes, marginal_weights), np.linalg.solve(
        axes.T, z.T
    ).T
