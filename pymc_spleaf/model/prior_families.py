"""The distributions that a user's prior may have, by PyMC's names and with its arguments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    arguments: tuple[str, ...]
    make_scipy_distribution: Callable[..., Any]  # takes scipy.stats and the arguments
    operation: str = ""  # the name of PyMC's random variable, if PyMC has one


class _SplitNormal:
    """Two half-normals joined at their mode, with the required subset of SciPy's interface."""

    def __init__(self, stats: Any, mu: float, plus: float, minus: float) -> None:
        self._unit = stats.norm
        self._mu = mu
        self._plus = plus if plus > 0 and minus > 0 else np.nan
        self._minus = minus
        self._below = minus / (self._plus + minus)  # P(x < mu)

    def _standardize(self, x: np.ndarray) -> np.ndarray:
        return (x - self._mu) / np.where(x < self._mu, self._minus, self._plus)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._unit.logpdf(self._standardize(x)) + np.log(2 / (self._plus + self._minus))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        tail = 2 * self._unit.sf(abs(self._standardize(x)))
        return np.where(x < self._mu, self._below * tail, 1 - (1 - self._below) * tail)

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        low = self._mu + self._minus * self._unit.ppf(probability / self._below / 2)
        high = self._mu - self._plus * self._unit.ppf((1 - probability) / (1 - self._below) / 2)
        return np.where(probability < self._below, low, high)


FAMILIES = {
    "Normal": Family(("mu", "sigma"), lambda s, mu, sigma: s.norm(mu, sigma), "normal"),
    "HalfNormal": Family(("sigma",), lambda s, sigma: s.halfnorm(0, sigma), "halfnormal"),
    "LogNormal": Family(
        ("mu", "sigma"), lambda s, mu, sigma: s.lognorm(sigma, scale=np.exp(mu)), "lognormal"
    ),
    "Uniform": Family(("lower", "upper"), lambda s, a, b: s.uniform(a, b - a), "uniform"),
    "Beta": Family(("alpha", "beta"), lambda s, a, b: s.beta(a, b), "beta"),
    "Exponential": Family(("lam",), lambda s, lam: s.expon(0, 1 / lam), "exponential"),
    "Gamma": Family(("alpha", "beta"), lambda s, a, b: s.gamma(a, scale=1 / b), "gamma"),
    "InverseGamma": Family(("alpha", "beta"), lambda s, a, b: s.invgamma(a, scale=b), "invgamma"),
    "StudentT": Family(("nu", "mu", "sigma"), lambda s, nu, mu, sigma: s.t(nu, mu, sigma), "t"),
    "Cauchy": Family(("alpha", "beta"), lambda s, a, b: s.cauchy(a, b), "cauchy"),
    "HalfCauchy": Family(("beta",), lambda s, b: s.halfcauchy(0, b), "halfcauchy"),
    "Laplace": Family(("mu", "b"), lambda s, mu, b: s.laplace(mu, b), "laplace"),
    "Weibull": Family(("alpha", "beta"), lambda s, a, b: s.weibull_min(a, scale=b), "weibull"),
    "LogUniform": Family(("lower", "upper"), lambda s, a, b: s.loguniform(a, b)),
    "SplitNormal": Family(("mu", "plus", "minus"), _SplitNormal),
}
