"""The periodogram under correlated noise, and its analytic false-alarm probability."""

from functools import cached_property
from math import lgamma
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_spleaf._base.inputs import POSITIVE, Range, as_number, as_numbers, as_times, check_length
from pymc_spleaf._base.periods import compute_grid_size
from pymc_spleaf.distributions.covariance import Covariance
from pymc_spleaf.terms import Term
from pymc_spleaf.terms._base import as_numeric_term

POWER = Range("between 0 and 1", lambda z: (z >= 0) & (z <= 1))


def _make_period_grid(span: float, min_period: float, max_period: float | None) -> np.ndarray:
    longest = 2 * span if max_period is None else as_number(max_period, "max_period", POSITIVE)
    if longest <= min_period:
        limit = "twice the time span" if max_period is None else "max_period"
        raise ValueError(f"min_period ({min_period:g}) must be below {limit} ({longest:g}).")
    return 1 / np.linspace(
        1 / longest, 1 / min_period, compute_grid_size(span, min_period, longest) + 1
    )


def _orthonormalize_rows(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1)
    unit = vectors[lengths > 0] / lengths[lengths > 0, None]
    _, singular_values, rows = np.linalg.svd(unit, full_matrices=False)
    return rows[singular_values > 1e-13 * np.sqrt(unit.size)]


class Periodogram:
    """The result of `periodogram`: `.period` and `.power`, `.best_period` and `.fap(power)`."""

    def __init__(
        self,
        t: np.ndarray,
        y: np.ndarray,
        noise: Term,
        basis: np.ndarray,
        period: np.ndarray,
        min_period: float,
    ) -> None:
        self._engine = Covariance(t, noise).engine
        self._t = t - t.mean()
        self._highest_frequency = 1 / min_period
        whitened = self._engine.whiten(np.vstack([y, basis.T]))
        if np.isnan(whitened).any():
            raise ValueError("The noise model is not positive definite; it needs white noise.")
        base, residual = _orthonormalize_rows(whitened[1:]), whitened[0]
        self._degrees_of_freedom = len(t) - len(base)
        if self._degrees_of_freedom < 3:
            raise ValueError(
                f"{len(t)} observations are too few for {len(base)} regressors and a sinusoid."
            )
        for _ in range(2):  # reorthogonalise, to remove the rounding error of a large offset
            residual = residual - (base @ residual) @ base
        chi_square = residual @ residual
        if chi_square <= 1e-28 * (whitened[0] @ whitened[0]):
            raise ValueError("The base model fits y exactly, so there is no power to measure.")
        targets = np.vstack([residual, base if len(base) else np.zeros(len(t))])
        delta_chi2, _ = self._engine.fit_sinusoids(targets, self._t, np.ones(len(t)), 1 / period)
        self.period = period
        self.power = np.minimum(delta_chi2 / chi_square, 1)

    @property
    def best_period(self) -> float:
        """The entry of `period` with the highest power."""
        return float(self.period[np.argmax(self.power)])

    def fap(self, power: ArrayLike) -> Any:
        """Return the probability that noise alone gives a peak of `power` above `min_period`.

        This is the upper bound of Baluev (2008) for a known covariance (Delisle et al. 2020).

        Parameters
        ----------
        power : float or array_like
            Periodogram power, from 0 to 1.

        Returns
        -------
        float or ndarray
            The false-alarm probability, with the shape of `power`.
        """
        z, degrees_of_freedom = as_numbers(power, "power", POWER), self._degrees_of_freedom
        width = self._highest_frequency * self._effective_span
        single = (1 - z) ** (degrees_of_freedom / 2 - 1)
        factor = np.exp(lgamma(degrees_of_freedom / 2) - lgamma((degrees_of_freedom - 1) / 2))
        crossings = factor * width * np.sqrt(z) * (1 - z) ** ((degrees_of_freedom - 3) / 2)
        return (single - (1 - single) * np.expm1(-crossings))[()]

    @cached_property
    def _effective_span(self) -> float:
        # The weights (C⁻¹)ᵢⱼ sinc(ν_max Δ) are a mean over frequency, taken by the midpoint rule.
        span = np.ptp(self._t)
        count = max(compute_grid_size(span, 1 / self._highest_frequency, oversampling=1.5), 4096)
        frequencies = (np.arange(count) + 0.5) * (self._highest_frequency / count)
        x, zeros = self._t / span, np.zeros((2, len(self._t)))
        ones, squares, both = (
            self._engine.fit_sinusoids(zeros, self._t, amplitude, frequencies)[1].mean()
            for amplitude in (np.ones_like(x), x, 1 + x)
        )
        mean = (both - ones - squares) / (2 * ones)
        return float(span * np.sqrt(4 * np.pi * max(squares / ones - mean**2, 0)))

    def __repr__(self) -> str:
        return f"<Periodogram of {len(self.period)} periods, highest at {self.best_period:.6g}>"


def periodogram(
    t: ArrayLike,
    y: ArrayLike,
    noise: Term,
    *,
    min_period: float | None = None,
    max_period: float | None = None,
    basis: ArrayLike | None = None,
    periods: ArrayLike | None = None,
) -> Periodogram:
    """Compute the periodogram under correlated noise, with the covariance held fixed.

    The power is ``1 - χ²(base model + sinusoid) / χ²(base model)``.

    Parameters
    ----------
    t : array_like, shape (n,)
        Observation times.
    y : array_like, shape (n,)
        Observed values.
    noise : Term
        Any noise model with numeric parameters.
    min_period, max_period : float, optional
        The bounds of a grid that is uniform in frequency, with ten points per peak width.
        `max_period` defaults to twice the time baseline.
    basis : array_like, shape (n, p), optional
        The regressors of the complete base model. By default one offset.
    periods : array_like, optional
        Periods to evaluate instead of the grid. False-alarm probabilities still refer to a search
        down to `min_period`, by default the shortest of `periods`.

    Returns
    -------
    Periodogram
        With the arrays `period` and `power`, `best_period`, and the method ``fap(power)``.

    Raises
    ------
    ValueError
        If neither `min_period` nor `periods` is given, shapes differ, `noise` is not positive
        definite, or the base model leaves no residual or under three degrees of freedom.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> t = rng.uniform(0, 200, 40)
    >>> y = 5 * np.sin(2 * np.pi * t / 11) + rng.normal(size=40)
    >>> result = ps.periodogram(t, y, ps.terms.Jitter(1.0), min_period=2)
    >>> round(result.best_period), bool(result.fap(result.power.max()) < 1e-6)
    (11, True)
    """
    t, y = as_numbers(as_times(t), "t"), as_numbers(y, "y")
    if y.ndim != 1:
        raise ValueError(f"y must be one-dimensional, but has shape {y.shape}.")
    check_length(y, "y", t)
    basis = np.ones(len(t)) if basis is None else as_numbers(basis, "basis")
    if basis.ndim not in (1, 2) or len(basis) != len(t):
        raise ValueError(f"basis must have shape ({len(t)}, p), but has shape {basis.shape}.")
    if np.ptp(t) == 0:
        raise ValueError("t holds only one time.")
    if min_period is not None:
        min_period = as_number(min_period, "min_period", POSITIVE)

    if periods is not None:
        periods = np.atleast_1d(as_numbers(periods, "periods", POSITIVE))
        if periods.ndim != 1 or not periods.size or max_period is not None:
            raise ValueError("periods must be a non-empty vector, and max_period must be None.")
        min_period = periods.min() if min_period is None else min_period
        if periods.min() < min_period * (1 - 1e-9):
            raise ValueError(f"periods holds {periods.min():g}, which is below min_period.")
    elif min_period is None:
        raise ValueError("Give min_period, or the periods themselves.")
    else:
        periods = _make_period_grid(float(np.ptp(t)), min_period, max_period)
    noise = as_numeric_term(noise, "A periodogram") if isinstance(noise, Term) else noise
    return Periodogram(t, y, noise, basis, periods, min_period)
