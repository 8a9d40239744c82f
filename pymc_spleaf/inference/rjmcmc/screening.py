"""FFT screening of the frequencies for the exact scan.

The exact scan costs O(observations × baseline). Screening affects only the proposal, so it does not
change the posterior.
"""

import numpy as np

from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.inference.rjmcmc.layout import Layout

MAX_FREQUENCIES = 1500
BLOCK_SIZE = 256  # adjacent frequencies over which the noise level is estimated


def _compute_power(t: np.ndarray, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return |Σ values exp(2πi f t)|² for each row of `values`. Phases are good to 1/12 cycle."""
    count = len(frequencies)
    middle = count // 2
    size = 1 << int(np.ceil(np.log2(3 * count)))
    # Each grid step from the middle frequency adds bin/size cycles to an observation's phase.
    step = frequencies[1] - frequencies[0]
    bins = np.round(t * step * size).astype(int) % size
    binned = np.zeros((size, len(values)), np.complex64)
    np.add.at(binned, bins, (values * np.exp(-1j * TWO_PI * frequencies[middle] * t)).T)
    return np.abs(np.fft.fft(binned.T)[:, np.arange(count) - middle]) ** 2


def _normalize_power(power: np.ndarray) -> np.ndarray:
    """Return Δχ²/2 of a sinusoid, assuming white noise within each block."""
    blocks = np.array_split(power, power.shape[1] // BLOCK_SIZE, axis=1)
    levels = [np.median(block, axis=1, keepdims=True) / np.log(2) + 1e-30 for block in blocks]
    return np.hstack([block / level for block, level in zip(blocks, levels, strict=True)])


def select_scan_frequencies(
    layout: Layout, states: np.ndarray, frequencies: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Return indices into the uniform ascending grid `frequencies`, whose masses are `prior`."""
    if len(frequencies) <= MAX_FREQUENCIES:
        return np.arange(len(frequencies))
    power = _compute_power(layout.rows["t"], layout.compute_weighted_residuals(states), frequencies)
    log_odds = np.nan_to_num(_normalize_power(power)).max(axis=0) + np.log(prior)
    return np.sort(np.argpartition(-log_odds, MAX_FREQUENCIES)[:MAX_FREQUENCIES])
