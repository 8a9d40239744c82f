"""Which times fall in a transit."""

import numpy as np


def estimate_transit_duration(period: float) -> float:
    """The days that a central transit lasts, on a circular orbit of a star like the Sun."""
    return 13 / 24 * (period / 365.25) ** (1 / 3)


def is_in_transit(t: np.ndarray, period: float, t_conj: float, duration: float) -> np.ndarray:
    from_middle = (t - t_conj + period / 2) % period - period / 2
    return np.abs(from_middle) <= duration / 2
