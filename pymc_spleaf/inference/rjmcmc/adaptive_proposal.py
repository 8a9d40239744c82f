"""The adaptive proposal distribution. It is updated between rounds and fixed within each."""

import numpy as np

from pymc_spleaf._base.periods import compute_grid_size
from pymc_spleaf._native.records import get_constant
from pymc_spleaf.inference.rjmcmc.layout import Layout, compute_cdf
from pymc_spleaf.inference.rjmcmc.mode_jumps import MODE_JUMP
from pymc_spleaf.inference.rjmcmc.screening import select_scan_frequencies
from pymc_spleaf.observations.rv.indicators import compute_robust_sd

OVERSAMPLING = 2.5
MAX_LOG_ODDS = 10  # a higher peak would leave no proposals for competing peaks
ALIAS_PEAKS, ALIAS_ENTRIES = 40, 200


def find_window_peaks(t: np.ndarray, max_frequency: float) -> np.ndarray:
    """Return the frequency and phase of the spectral window's peaks, repeated by strength."""
    t = t[np.diff(t, prepend=-np.inf) > 0.01]
    step = max(0.05 / max_frequency, np.ptp(t) / 2e5)
    counts = np.bincount(((t - t[0]) / step).round().astype(int))
    size = 1 << int(np.log2(12 * len(counts)))
    frequencies = np.fft.rfftfreq(size, step)
    power = np.abs(np.fft.rfft(counts, size))[frequencies < 1.5 * max_frequency] ** 2
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]))
    peaks = peaks[np.argsort(-power[peaks])[:ALIAS_PEAKS]]
    # The vertex of a parabola through each peak's three points.
    before, top, after = power[peaks - 1], power[peaks], power[peaks + 1]
    peak_frequencies = (peaks + (after - before) / (2 * (2 * top - before - after))) * frequencies[
        1
    ]
    phases = np.angle(np.exp(2j * np.pi * np.outer(peak_frequencies, t)).sum(axis=1)) / (2 * np.pi)
    entries = np.ceil(ALIAS_ENTRIES * top**2 / np.sum(top**2)).astype(int)
    return np.repeat(np.column_stack([peak_frequencies, phases]), entries, axis=0)


class AdaptiveProposal:
    """Birth probabilities by frequency cell, alias shifts, mode jumps and parameter quantiles."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        unknown = layout.unknown
        cells = compute_grid_size(
            layout.span, 1 / unknown.highest, 1 / unknown.lowest, OVERSAMPLING
        )
        self._edges = np.linspace(unknown.lowest, unknown.highest, max(cells, 50) + 1)
        prior = np.diff(unknown.integrate_frequency_prior(self._edges))
        self._prior_weights = self._peak_weights = self._sampled_weights = prior / prior.sum()
        self.aliases = np.zeros((0, 2))
        if layout.slot_count > len(layout.known):  # a known planet never jumps to an alias
            self.aliases = find_window_peaks(np.sort(layout.rows["t"]), max(unknown.highest, 1.5))
        self.mode_jumps = np.zeros(0, MODE_JUMP)
        self.parameter_quantiles = np.zeros(0)

    @property
    def birth_cdf(self) -> np.ndarray:
        return compute_cdf(
            0.25 * self._prior_weights + 0.5 * self._peak_weights + 0.25 * self._sampled_weights
        )

    def learn_peaks(self, states: np.ndarray) -> None:
        """Update the birth weights from the periodogram of each state's residuals."""
        centres = (self._edges[1:] + self._edges[:-1]) / 2
        cells = select_scan_frequencies(self._layout, states, centres, self._prior_weights)
        scan = self._layout.scan_frequencies(states, centres[cells])
        width = max(np.exp(self._layout.unknown.width.knee), compute_robust_sd(self._layout.y))
        log_odds = np.zeros((len(states), len(centres)))
        log_odds[:, cells] = np.nan_to_num(scan.compute_delta_chi2(width)) / 2
        log_odds *= MAX_LOG_ODDS / np.maximum(log_odds.max(axis=1, keepdims=True), MAX_LOG_ODDS)
        weights = self._prior_weights * np.exp(log_odds)
        weights /= weights.sum(axis=1, keepdims=True)
        self._peak_weights = 0.4 * self._peak_weights + 0.6 * weights.mean(axis=0)

    def learn_quantiles(self, log_parameters: np.ndarray) -> None:
        """Update the empirical quantiles. Parameters lie along the last axis of the draws."""
        quantile_levels = np.linspace(0, 1, get_constant("USUAL_CELLS") + 1)
        edges = np.quantile(
            log_parameters.reshape(-1, log_parameters.shape[-1]), quantile_levels, axis=0
        ).T
        # Repeated draws give equal quantiles, but the edges must increase strictly.
        self.parameter_quantiles = np.ascontiguousarray(edges + 1e-6 * quantile_levels)

    def learn_frequency_histogram(self, frequencies: np.ndarray) -> None:
        """Update the birth weights from the sampled `frequencies` and their doubles.

        The doubles are included because one eccentric orbit can mimic a 2:1 pair.
        """
        counts, _ = np.histogram(frequencies, self._edges)
        harmonic_counts, _ = np.histogram(2 * frequencies, self._edges)
        weights = np.sqrt(counts + 0.05 * harmonic_counts)
        if weights.any():
            self._sampled_weights = 0.3 * self._sampled_weights + 0.7 * weights / weights.sum()
