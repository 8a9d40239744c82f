"""Upper limits on the amplitude of an undetected planet.

A sinusoid is fitted at each frequency, jointly with the rest of the model. That model was fitted to
the same data and may have absorbed the planet, for example in another planet's eccentricity or in a
trend. Each component that can do so is therefore refitted with the sinusoid.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from pymc_spleaf._base.periods import SIDEREAL_RATE, YEAR, compute_grid_size
from pymc_spleaf.inference.rjmcmc.layout import Column, Layout
from pymc_spleaf.inference.rjmcmc.signals import LIKELY_PROBABILITY, Signal, compute_velocity
from pymc_spleaf.model.priors import Fixed

RANGES_PER_DECADE = 25
OVERSAMPLING = 4
NOISE_DRAWS = 4
Z_SCORES = np.array([0, 1, 1.645, 2.326, 3.09, 5, 8.5])
FLAT_PRIOR_SIGMA = 1e5  # m/s, of the sinusoid's amplitudes
FINITE_DIFFERENCE_STEP = 1e-5  # in eccentricity or phase
# those of the calendar regressors
CALENDAR_FREQUENCIES = 1 / YEAR, 2 / YEAR, SIDEREAL_RATE, 2 * SIDEREAL_RATE
REFINEMENT_COUNT = 2
REFINEMENT_POINTS = 9


def _select_retained_orbits(
    layout: Layout, states: np.ndarray, signals: list[Signal]
) -> np.ndarray:
    """Return the known, likely and long-period orbits of the best state."""
    likely = [signal for signal in signals if signal.probability >= LIKELY_PROBABILITY]

    def get_orbits(state: np.ndarray) -> np.ndarray:
        return state["planets"][: int(state["count"])]

    def score_state(state: np.ndarray) -> tuple[int, float]:
        frequencies = get_orbits(state)["frequency"]
        present_signals = [
            signal for signal in likely if signal.contains_frequency(frequencies).any()
        ]
        return len(present_signals), float(state["log_likelihood"])

    orbits = get_orbits(max(states, key=score_state))
    is_retained = np.arange(len(orbits)) < len(layout.known)
    is_retained |= orbits["frequency"] * layout.span < 1  # such draws seldom share one peak
    for signal in likely:
        is_retained |= signal.contains_frequency(orbits["frequency"])
    return orbits[is_retained]


def _linearize_orbit(orbit: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    """Return the orbit's two basis curves and its derivatives, each scaled to an RMS of 1/√2."""

    def compute_curve(**changes: float) -> np.ndarray:
        changed = orbit.copy()
        for name, value in changes.items():
            changed[name] = value
        return compute_velocity(changed, t)

    columns = []
    # Differentiate both curves by eccentricity, since omega is arbitrary for a circular orbit. The
    # whole eccentricity may be spurious, which is beyond the linear range, so add the circular
    # curves.
    for a, b in np.eye(2):
        reference = compute_curve(a=a, b=b)
        by_ecc = compute_curve(a=a, b=b, ecc=orbit["ecc"] + FINITE_DIFFERENCE_STEP) - reference
        columns += [reference, by_ecc, compute_curve(a=a, b=b, ecc=0)]
    by_phase = compute_curve(phase=orbit["phase"] + FINITE_DIFFERENCE_STEP) - compute_curve()
    by_frequency = t * by_phase
    columns += [by_phase, by_frequency]
    return [column / np.sqrt(2 * np.mean(column**2)) for column in columns if column.any()]


def _relax_model(
    layout: Layout, states: np.ndarray, orbits: np.ndarray
) -> tuple[Layout, np.ndarray]:
    """Return the layout and states with `orbits` as wide-prior regressors and no shrinkage."""
    priors = dict(layout.priors)
    columns = list(layout.columns)
    for index, orbit in enumerate(orbits):
        width = f"orbit {index}"
        priors[width] = Fixed(float(np.hypot(orbit["a"], orbit["b"]))).to_power_laws()
        columns += [Column(width, values) for values in _linearize_orbit(orbit, layout.rows["t"])]
    no_planets = replace(layout.unknown, most=0)
    free = replace(
        layout, priors=priors, columns=columns, known=layout.known[:0], unknown=no_planets
    )

    free_states = free.make_states(len(states))
    free_states["levels"] = states["levels"]
    log_parameters = free_states["parameters"]
    log_parameters[:, : len(layout.priors)] = states["parameters"]
    # A prior scale also shrinks if a planet cancels its term, so raise each to at least `knee`.
    for width in {column.width for column in layout.columns}:
        index = layout.get_parameter_index(width)
        log_parameters[:, index] = np.maximum(log_parameters[:, index], priors[width].knee)
    return free, free_states


def _compute_bounds_by_frequency(
    layout: Layout, states: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Return the fitted K plus each of Z_SCORES times its largest error, by frequency.

    The estimate's projection on the true amplitude vector is normal about the true K, and at most
    the estimate's norm. The bound therefore has at least the nominal coverage for any K.
    """
    scan = layout.scan_frequencies(states, frequencies)
    mean, covariance = scan.estimate_amplitudes(FLAT_PRIOR_SIGMA)
    (a, b), (_, c) = np.moveaxis(covariance, (-2, -1), (0, 1))
    variance = (a + c) / 2 + np.hypot((a - c) / 2, b)  # the larger eigenvalue
    # Weak signals that were removed from the states now count as noise.
    excess = np.maximum(scan.chi_square / len(layout.y), 1)
    error = np.sqrt(variance * excess[:, None]).mean(axis=0)
    return np.linalg.norm(mean, axis=-1).mean(axis=0) + Z_SCORES[:, None] * error


def _maximize_bounds(
    layout: Layout, states: np.ndarray, grids: list[np.ndarray], extra_frequencies: np.ndarray
) -> np.ndarray:
    """Return the maximum bounds over the range of each uniform frequency grid, one row each.

    A grid can miss the maximum of a strong peak, and the narrow spike at the frequency of another
    model term. The search therefore includes `extra_frequencies` and refines around the maximum.
    """
    candidates = [
        np.append(x, extra_frequencies[(x[0] <= extra_frequencies) & (extra_frequencies <= x[-1])])
        for x in grids
    ]
    offsets = np.linspace(-1, 1, REFINEMENT_POINTS)  # in steps of the grid
    max_bounds = np.zeros((len(grids), len(Z_SCORES)))
    for _ in range(1 + REFINEMENT_COUNT):
        # One scan serves all the grids, since each scan starts by factorising the noise.
        ends = np.cumsum([len(frequencies) for frequencies in candidates])
        bounds = np.split(
            _compute_bounds_by_frequency(layout, states, np.concatenate(candidates)),
            ends[:-1],
            axis=1,
        )
        for k, grid in enumerate(grids):
            max_bounds[k] = np.maximum(max_bounds[k], bounds[k].max(axis=1))
            best_frequency = candidates[k][bounds[k].sum(axis=0).argmax()]
            candidates[k] = np.clip(
                best_frequency + (grid[1] - grid[0]) * offsets, grid[0], grid[-1]
            )
        offsets *= 2 / (REFINEMENT_POINTS - 1)
    return max_bounds


def compute_amplitude_bounds(
    layout: Layout, states: np.ndarray, signals: list[Signal]
) -> np.ndarray:
    """Return a row for each period range: its two ends, then a bound on K for each of Z_SCORES."""
    min_frequency = layout.unknown.lowest
    max_frequency = layout.unknown.highest
    ranges = int(np.ceil(RANGES_PER_DECADE * np.log10(max_frequency / min_frequency)))
    edges = np.geomspace(min_frequency, max_frequency, ranges + 1)
    steps = compute_grid_size(layout.span, 1 / max_frequency, 1 / min_frequency, OVERSAMPLING)
    counts = np.maximum(
        np.ceil(steps * np.diff(edges) / (max_frequency - min_frequency)).astype(int), 3
    )

    orbits = _select_retained_orbits(layout, states, signals)
    extra_frequencies = np.concatenate(
        [CALENDAR_FREQUENCIES, orbits["frequency"], 2 * orbits["frequency"]]
    )
    selected_states = states[np.linspace(0, len(states) - 1, NOISE_DRAWS).astype(int)]
    free, free_states = _relax_model(layout, selected_states, orbits)
    grids = [np.linspace(edges[k], edges[k + 1], count + 1) for k, count in enumerate(counts)]
    bounds = _maximize_bounds(free, free_states, grids, extra_frequencies)
    return np.column_stack([1 / edges[1:], 1 / edges[:-1], bounds])[::-1]


def build_limits_table(bounds: np.ndarray, confidence: float) -> pd.DataFrame:
    """Interpolate `bounds` at `confidence`. They are convex in z, so this is conservative."""
    z_score, (shortest, longest) = NormalDist().inv_cdf(confidence), bounds[:, :2].T
    K = [np.interp(z_score, Z_SCORES, row) for row in bounds[:, 2:]]
    period = np.sqrt(shortest * longest)
    return pd.DataFrame({"period": period, "shortest": shortest, "longest": longest, "K": K})
