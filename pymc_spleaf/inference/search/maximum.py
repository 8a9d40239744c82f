"""Maximum likelihood over offsets, orbits and noise together, by L-BFGS-B with restarts."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pymc_spleaf.inference.lbfgsb import minimize_loss
from pymc_spleaf.inference.search.likelihood import NoiseLikelihood
from pymc_spleaf.inference.search.orbits import OrbitParameterization
from pymc_spleaf.inference.search.periodogram import Periodogram, periodogram
from pymc_spleaf.model.components import Linear
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.rv.statistics import compute_scatter, subtract_instrument_means
from pymc_spleaf.orbits.elements import OrbitalElements

# The gain in ln L required of a very eccentric orbit, whose periastron can overfit a few points.
ECCENTRIC_MARGIN = 5.0
MAX_ROUNDS = 10
LOG_LIKELIHOOD_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Solution:
    linear: np.ndarray
    noise: np.ndarray
    orbits: np.ndarray  # one row of coordinates for each planet
    log_likelihood: float = -np.inf
    converged: bool = False

    def to_vector(self) -> np.ndarray:
        return np.concatenate([self.linear, self.noise, self.orbits.ravel()])

    def replace_vector(self, vector: np.ndarray) -> Solution:
        linear, noise, orbits = np.split(vector, np.cumsum([self.linear.size, self.noise.size]))
        return Solution(linear, noise, orbits.reshape(-1, 5))


def _select_best_solution(solutions: list[Solution]) -> Solution:
    """Return the first solution within tolerance of the best, so that ties ignore rounding."""
    best = max(solution.log_likelihood for solution in solutions)
    return next(s for s in solutions if s.log_likelihood >= best - LOG_LIKELIHOOD_TOLERANCE)


class Maximiser:
    def __init__(self, spec: ModelSpec, longest_period: float) -> None:
        data = spec.data
        self.noise = NoiseLikelihood(spec)
        self.orbits = OrbitParameterization(data.t, longest_period)
        # Coefficients are scaled to m/s; for a trend, over the whole baseline.
        columns = np.vstack(
            [component.build_design_matrix(data) for component in spec.get_components(Linear)]
        )
        powers = [0] * len(data.instruments) + [*range(1, spec.trend_degree + 1)]
        self.basis_units = self.orbits.span ** np.array(powers)
        self.basis = np.ascontiguousarray(columns.T / self.basis_units)
        self._t, self._y, self._scatter = (
            data.t,
            subtract_instrument_means(data),
            compute_scatter(data),
        )

    def to_elements(self, solution: Solution) -> list[OrbitalElements]:
        return [self.orbits.to_elements(x) for x in solution.orbits]

    def compute_residual(self, solution: Solution) -> np.ndarray:
        planets = sum(map(self.orbits.compute_rv, self.to_elements(solution)))
        return self._y - self.basis @ solution.linear - planets

    def compute_periodogram(self, solution: Solution, y: np.ndarray, **grid: Any) -> Periodogram:
        return periodogram(
            self._t, y, self.noise.build_term(solution.noise), basis=self.basis, **grid
        )

    def compute_logp_and_gradient(self, solution: Solution) -> tuple[float, np.ndarray]:
        """Return ln L and its gradient, or -inf and zeros if either is not finite."""
        with np.errstate(all="ignore"):
            planets = [self.orbits.compute_rv_and_pullback(x) for x in solution.orbits]
            residual = self._y - self.basis @ solution.linear - sum(rv for rv, _ in planets)
            logp, residual_bar, noise_bar = self.noise(residual, solution.noise)
            orbit_bars = [pullback(-residual_bar) for _, pullback in planets]
            gradient = np.concatenate([-residual_bar @ self.basis, noise_bar, *orbit_bars])
        if np.isfinite(logp) and np.isfinite(gradient).all():
            return logp, gradient
        return -np.inf, np.zeros_like(gradient)

    def fit_base_model(self) -> Solution:
        start = Solution(np.zeros(self.basis.shape[1]), self.noise.start, np.empty((0, 5)))
        if self.compute_logp_and_gradient(start)[0] == -np.inf:
            raise ValueError(
                "The noise model is not positive definite at its starting values; it needs "
                "white noise, such as terms.Error(data.rv_err)."
            )
        return self.maximize_logp(start)

    def add_planet(self, solution: Solution, period: float) -> Solution:
        """Add an orbit near `period`, and refit all parameters."""
        circular = self._make_initial_solutions(solution, [period], [0.0], 1)[0]
        circular_orbits = circular.orbits.copy()
        circular_orbits[:, 3:] = 1e-3
        restart = replace(circular, noise=self.noise.start, orbits=circular_orbits)
        best = _select_best_solution([self.maximize_logp(circular), self.maximize_logp(restart)])

        shifts = np.linspace(-0.4, 0.4, 5) / max(self.orbits.span / period, 1)
        starts = self._make_initial_solutions(
            solution, list(period / (1 + shifts)), [0.4, 0.65, 0.85], 16
        )
        eccentric = _select_best_solution([self.maximize_logp(start) for start in starts])
        return (
            eccentric if eccentric.log_likelihood > best.log_likelihood + ECCENTRIC_MARGIN else best
        )

    def _make_initial_solutions(
        self,
        solution: Solution,
        periods: list[float],
        eccentricities: list[float],
        phase_count: int,
    ) -> list[Solution]:
        """Return, for each eccentricity, the best orbit on a grid of periods and mean anomalies.

        K cos ω, K sin ω and the base model are linear, so they need no grid.
        """
        noise, starts = self.noise.perturb_zero_amplitudes(solution.noise), []
        fixed = self.noise.whiten(np.vstack([self.compute_residual(solution), self.basis.T]), noise)
        for ecc in eccentricities:
            trials = []
            for period, M0 in product(periods, np.arange(phase_count) * 2 * np.pi / phase_count):
                pair = [
                    self.orbits.compute_rv(OrbitalElements(period, 1, ecc, w, M0 + w))
                    for w in (0, np.pi / 2)
                ]
                design = np.vstack([self.noise.whiten(np.array(pair), noise), fixed[1:]]).T
                weights = np.linalg.lstsq(design, fixed[0], rcond=1e-8)[0]
                omega = np.arctan2(weights[1], weights[0])
                orbit = OrbitalElements(period, np.hypot(*weights[:2]), ecc, omega, M0 + omega)
                trials.append((np.sum((fixed[0] - design @ weights) ** 2), orbit, weights[2:]))
            _, orbit, change = min(trials, key=lambda trial: trial[0])
            orbits = np.vstack([solution.orbits, self.orbits.to_coordinates(orbit)])
            starts.append(Solution(solution.linear + change, noise, orbits))
        return starts

    def maximize_logp(self, solution: Solution) -> Solution:
        """Find a local maximum, rescaling the variables at each restart until ln L stops rising."""
        for _ in range(MAX_ROUNDS):
            solution = self._run_round(solution)
            if solution.converged:
                break
        return solution

    def _run_round(self, start: Solution) -> Solution:
        origin, (initial_logp, initial_gradient) = (
            start.to_vector(),
            self.compute_logp_and_gradient(start),
        )
        if initial_logp == -np.inf:
            return replace(start, log_likelihood=initial_logp)
        preconditioner = self._compute_preconditioner(start, initial_gradient)

        def compute_loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            logp, gradient = self.compute_logp_and_gradient(
                start.replace_vector(origin + preconditioner @ z)
            )
            return (initial_logp - logp if logp > -np.inf else 1e6), -gradient @ preconditioner

        z, _ = minimize_loss(
            compute_loss, origin.size, max_iterations=40, history_size=20, gradient_tolerance=1e-3
        )
        end = start.replace_vector(origin + preconditioner @ z)
        final_logp = self.compute_logp_and_gradient(end)[0]
        return replace(
            end,
            log_likelihood=final_logp,
            converged=final_logp - initial_logp < LOG_LIKELIHOOD_TOLERANCE,
        )

    def _compute_preconditioner(self, solution: Solution, gradient: np.ndarray) -> np.ndarray:
        """Return directions of unit curvature, each capped at its variable's natural scale."""
        velocity = self._scatter
        units = np.concatenate(
            [
                np.full(solution.linear.size, velocity),
                np.ones(solution.noise.size),
                np.tile([0.2, velocity, velocity, 0.3, 0.3], len(solution.orbits)),
            ]
        )
        step, origin = 1e-5, solution.to_vector()
        perturbed_gradients = [
            self.compute_logp_and_gradient(solution.replace_vector(origin + step * unit))[1]
            for unit in np.diag(units)
        ]
        hessian = (np.array(perturbed_gradients) - gradient) * units / step
        curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
        return units[:, None] * directions / np.sqrt(np.maximum(abs(curvatures), 1))
