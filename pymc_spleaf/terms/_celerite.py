"""Damped cosine kernels, as in Delisle et al. (2020)."""

from typing import ClassVar

import numpy as np
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import FINITE, NON_NEGATIVE, POSITIVE, POSITIVE_OR_INFINITE
from pymc_spleaf._base.values import TWO_PI, ZERO, is_number
from pymc_spleaf.terms._base import Kernel
from pymc_spleaf.terms._blocks import DampedSinusoid, KernelComponent, make_exponential_block


class Exponential(Kernel):
    """Exponential kernel: k(τ) = sigma² exp(-τ/tau). With ``tau=np.inf`` it is constant.

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    tau : float or tensor
        Decay time in the unit of t, positive or ``np.inf``.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.Exponential(sigma=2, tau=5)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [4.    1.472]
    """

    _ranges: ClassVar = {"sigma": NON_NEGATIVE, "tau": POSITIVE_OR_INFINITE}

    def __init__(self, *, sigma: TensorLike, tau: TensorLike, name: str | None = None) -> None:
        super().__init__(name, sigma=sigma, tau=tau)

    def _is_smooth(self) -> bool:
        return is_number(self.parameter_values["tau"], np.inf)

    def _build_components(self) -> list[KernelComponent]:
        sigma, tau = self._get_guarded_parameters().values()
        return [make_exponential_block(sigma**2, 1 / tau)]


class Quasiperiodic(Kernel):
    """Damped cosine kernel: k(τ) = sigma² exp(-τ/tau) cos(2πτ/period).

    With ``tau=np.inf`` it is undamped.

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    period : float or tensor
        Period in the unit of t, positive.
    tau : float or tensor
        Decay time in the unit of t, positive or ``np.inf``.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.Quasiperiodic(sigma=2, period=10, tau=20)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [ 4.    -3.115]
    """

    _ranges: ClassVar = {"sigma": NON_NEGATIVE, "period": POSITIVE, "tau": POSITIVE_OR_INFINITE}

    def __init__(
        self, *, sigma: TensorLike, period: TensorLike, tau: TensorLike, name: str | None = None
    ) -> None:
        super().__init__(name, sigma=sigma, period=period, tau=tau)

    def _is_smooth(self) -> bool:
        return is_number(self.parameter_values["tau"], np.inf)

    def _build_components(self) -> list[KernelComponent]:
        sigma, period, tau = self._get_guarded_parameters().values()
        return [DampedSinusoid(sigma**2, ZERO, 1 / tau, TWO_PI / period)]


class Celerite(Kernel):
    """General kernel: k(τ) = exp(-decay τ) (a cos(frequency τ) + b sin(frequency τ)).

    The term alone is a valid covariance if ``|b frequency| <= a decay``. Only the sum of all terms
    has to be positive definite.

    Parameters
    ----------
    a, b : float or tensor
        Coefficients of the cosine and the sine, of either sign.
    decay : float or tensor
        Decay rate per unit of t, non-negative.
    frequency : float or tensor
        Angular frequency in radians per unit of t, non-negative.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.Celerite(a=2, b=0.1, decay=0.3, frequency=1)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [2.    0.105]
    """

    _ranges: ClassVar = {"a": FINITE, "b": FINITE, "decay": NON_NEGATIVE, "frequency": NON_NEGATIVE}

    def __init__(
        self,
        *,
        a: TensorLike,
        b: TensorLike,
        decay: TensorLike,
        frequency: TensorLike,
        name: str | None = None,
    ) -> None:
        super().__init__(name, a=a, b=b, decay=decay, frequency=frequency)

    def _build_components(self) -> list[KernelComponent]:
        return [DampedSinusoid(**self._get_guarded_parameters())]
