"""The normalising constant of a density, by bridge sampling (Meng & Wong 1996).

A normalised proposal distribution q is fitted to half of the draws. For a density p with integral
Z, the weight w = p/(p + Z q) has the same mean under q as 1 - w has under p/Z, which determines Z.
Unlike importance weights, these weights are bounded, so a poor proposal only increases the
variance. The other half of the draws gives the mean under p, and then the halves are swapped.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pymc_spleaf._base.values import TWO_PI

KNOT_COUNT = 11  # of each coordinate's transform to a standard normal
TAIL_DRAWS = 15  # beyond the outermost knot
COMPONENT_COUNTS = 1, 2, 4, 8  # candidate numbers of mixture components
EM_ITERATIONS = 20
PROPOSALS_PER_DRAW = 2
BATCH_COUNT = 20  # for the batch-means error of correlated draws


def estimate_relative_error(values: np.ndarray) -> float:
    """Return the relative standard error of the mean of `values`, which are in chain order."""
    means = [batch.mean() for batch in np.array_split(values.ravel(), BATCH_COUNT)]
    return float(np.std(means, ddof=1) / np.sqrt(BATCH_COUNT) / values.mean())


class _Mixture:
    """A Gaussian mixture, fitted by expectation-maximisation to standardised points."""

    def __init__(self, points: np.ndarray, count: int, rng: np.random.Generator) -> None:
        seeds = points[rng.choice(len(points), count, replace=False)]
        nearest = np.argmax(points @ seeds.T - np.sum(seeds**2, axis=1) / 2, axis=1)
        self._update_parameters(points, np.eye(count)[:, nearest])
        for _ in range(EM_ITERATIONS if count > 1 else 0):
            logs = self._compute_component_logp(points)
            self._update_parameters(points, np.exp(logs - np.logaddexp.reduce(logs)))

    def _update_parameters(self, points: np.ndarray, responsibilities: np.ndarray) -> None:
        """Run the M step. Standard normal pseudo-draws keep a small component non-singular."""
        size = points.shape[1]
        counts = responsibilities.sum(axis=1) + size
        self._weights = counts / counts.sum()
        self._means = responsibilities @ points / counts[:, None]
        self._roots = [
            np.linalg.cholesky(
                ((responsibility * deviations.T) @ deviations + size * np.eye(size)) / count
            )
            for responsibility, count, deviations in zip(
                responsibilities, counts, points - self._means[:, None], strict=True
            )
        ]

    def _compute_component_logp(self, points: np.ndarray) -> np.ndarray:
        logs = []
        for weight, mean, root in zip(self._weights, self._means, self._roots, strict=True):
            squares = np.sum(((points - mean) @ np.linalg.inv(root).T) ** 2, axis=1)
            logs.append(
                np.log(weight) - np.log(np.sqrt(TWO_PI) * np.diag(root)).sum() - squares / 2
            )
        return np.array(logs)

    def compute_logp(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._compute_component_logp(points))

    def draw_samples(self, count: int, rng: np.random.Generator) -> np.ndarray:
        components = zip(
            rng.multinomial(count, self._weights), self._means, self._roots, strict=True
        )
        return np.vstack(
            [mean + rng.normal(size=(n, len(mean))) @ L.T for n, mean, L in components]
        )


def _select_mixture(points: np.ndarray, rng: np.random.Generator) -> _Mixture:
    """Fit a mixture, selecting its size by the likelihood of the last quarter of `points`."""
    training, held_out = np.split(points, [3 * len(points) // 4])
    scores = [-np.inf]
    for count in COMPONENT_COUNTS:
        scores.append(_Mixture(training, count, rng).compute_logp(held_out).mean())
        if scores[-1] < scores[-2]:
            break
    return _Mixture(points, COMPONENT_COUNTS[int(np.argmax(scores[1:]))], rng)


def _map_piecewise_linear(
    x: np.ndarray, source_knots: np.ndarray, target_knots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map each column of `x` linearly between its knots. Also return the log Jacobian."""
    mapped = np.empty_like(x)
    log_slope = np.zeros(len(x))
    for k in range(x.shape[1]):
        segment = np.searchsorted(source_knots[1:-1, k], x[:, k])
        slope = (np.diff(target_knots[:, k]) / np.diff(source_knots[:, k]))[segment]
        mapped[:, k] = target_knots[segment, k] + slope * (x[:, k] - source_knots[segment, k])
        log_slope += np.log(slope)
    return mapped, log_slope


class _Proposal:
    """A proposal distribution: whitening, marginal Gaussianisation, then a Gaussian mixture."""

    def __init__(self, draws: np.ndarray, rng: np.random.Generator) -> None:
        self._centre = draws.mean(axis=0)
        sd = draws.std(axis=0)
        # The symmetric root rotates the axes least, so a skewed coordinate stays one coordinate.
        values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(draws.T)))
        self._whitening = (vectors / np.sqrt(values)) @ vectors.T / sd[:, None]
        whitened = (draws - self._centre) @ self._whitening

        normal = NormalDist()
        scores = np.linspace(-1, 1, KNOT_COUNT) * normal.inv_cdf(1 - TAIL_DRAWS / len(draws))
        self._quantiles = np.quantile(whitened, [normal.cdf(z) for z in scores], axis=0)
        self._scores = np.broadcast_to(scores[:, None], self._quantiles.shape)
        self._quantiles += 1e-6 * self._scores  # a stuck chain repeats its draws
        self._mixture = _select_mixture(
            _map_piecewise_linear(whitened, self._quantiles, self._scores)[0], rng
        )

    def compute_logp(self, x: np.ndarray) -> np.ndarray:
        whitened = (x - self._centre) @ self._whitening
        scores, log_slope = _map_piecewise_linear(whitened, self._quantiles, self._scores)
        return (
            self._mixture.compute_logp(scores) + log_slope + np.linalg.slogdet(self._whitening)[1]
        )

    def draw_samples(self, count: int, rng: np.random.Generator) -> np.ndarray:
        whitened, _ = _map_piecewise_linear(
            self._mixture.draw_samples(count, rng), self._scores, self._quantiles
        )
        return self._centre + whitened @ np.linalg.inv(self._whitening)


class Integral(NamedTuple):
    log: float
    error: float
    overlap: float  # of the proposal and the density: 1 if they are identical


def _compute_sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -log_odds))


def _solve_bridge_equation(at_draws: np.ndarray, at_proposals: np.ndarray) -> Integral:
    """Solve for ln Z by fixed-point iteration, given ln(p/q) at the draws of p and of q."""
    log_integral = float(np.median(at_draws))
    for _ in range(200):
        under_q = _compute_sigmoid(at_proposals - log_integral)
        under_p = _compute_sigmoid(log_integral - at_draws)
        step = np.log(max(under_q.mean(), 1e-300) / under_p.mean())
        log_integral += step
        if abs(step) < 1e-8:
            break
    error = np.hypot(
        under_q.std() / np.sqrt(under_q.size) / under_q.mean(), estimate_relative_error(under_p)
    )
    return Integral(log_integral, float(error), float(2 * under_q.mean()))


def integrate_density(
    log_density: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, rng: np.random.Generator
) -> Integral:
    """Estimate ln Z from `draws` (chain, draw, coordinate). `log_density` takes rows of points."""
    halves = [half.reshape(-1, draws.shape[-1]) for half in np.array_split(draws, 2, axis=1)]
    estimates = []
    for training, evaluation in (halves, halves[::-1]):
        proposal = _Proposal(training, rng)
        proposals = proposal.draw_samples(PROPOSALS_PER_DRAW * len(evaluation), rng)
        estimates.append(
            _solve_bridge_equation(
                *(log_density(x) - proposal.compute_logp(x) for x in (evaluation, proposals))
            )
        )
    logs, errors, overlaps = np.transpose(estimates)
    # Each half determines the other's proposal, so their errors are not independent.
    return Integral(float(logs.mean()), float(errors.mean()), float(overlaps.min()))
