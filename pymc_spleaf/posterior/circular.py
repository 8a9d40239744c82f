"""Angles and times of conjunction, whose draws may wrap around."""

import numpy as np

from pymc_spleaf._base.values import TWO_PI


def compute_circular_mean(angles: np.ndarray) -> float:
    """Return the circular mean on the same branch as `angles`, such as [-π, π) or [0, 2π)."""
    mean = np.angle(np.exp(1j * angles).mean())
    middle = (angles.min() + angles.max()) / 2
    return float(mean + TWO_PI * np.round((middle - mean) / TWO_PI))


def compute_circular_sd(angles: np.ndarray) -> float:
    """Return √(-2 ln R), with R the length of the mean unit vector."""
    # 1 - R in this form avoids cancellation when the spread is small.
    circular_variance = np.mean(2 * np.sin((angles - compute_circular_mean(angles)) / 2) ** 2)
    return float(np.sqrt(-2 * np.log1p(-min(circular_variance, 1 - 1e-16))))


def unwrap_angles(angles: np.ndarray) -> np.ndarray:
    """Shift each angle to within π of the circular mean."""
    return angles + TWO_PI * np.round((compute_circular_mean(angles) - angles) / TWO_PI)


def unwrap_conjunctions(t_conj: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Shift each draw by multiples of its period, so that all refer to the same conjunction."""
    anchor = np.quantile(t_conj, 0.5, method="nearest")
    phase = np.angle(np.exp(1j * TWO_PI * (t_conj - anchor) / period).mean()) / TWO_PI
    return t_conj + period * np.round((anchor - t_conj) / period + phase)
