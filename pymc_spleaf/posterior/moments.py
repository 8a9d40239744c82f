"""Mean and variance over draws, without keeping the draws."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Moments:
    """The running moments of an equal-weight mixture, by Welford's algorithm.

    With `multiply=np.outer`, the variances are covariance matrices.
    """

    def __init__(self, multiply: Callable = np.multiply) -> None:
        self._multiply = multiply
        self._count = 0
        self.mean: Any = 0.0
        self._squares: Any = 0.0

    def add_sample(self, mean: Any, variance: Any = 0.0) -> None:
        self._count += 1
        delta = mean - self.mean
        self.mean = self.mean + delta / self._count
        self._squares = self._squares + self._multiply(delta, mean - self.mean) + variance

    @property
    def variance(self) -> Any:
        return self._squares / self._count
