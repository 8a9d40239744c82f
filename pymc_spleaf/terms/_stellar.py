"""Kernels for granulation, oscillations and rotation."""

from typing import ClassVar

import numpy as np
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import NON_NEGATIVE, POSITIVE, POSITIVE_OR_INFINITE
from pymc_spleaf._base.values import (
    TWO_PI,
    ZERO,
    Value,
    get_array_module,
    is_symbolic,
    multiply_values,
)
from pymc_spleaf.terms._base import Kernel
from pymc_spleaf.terms._blocks import (
    OSCILLATOR,
    QUADRATIC,
    Block,
    DampedSinusoid,
    Factor,
    KernelComponent,
    make_exponential_block,
    multiply_components,
)

ES_DECAY, ES_RATIO = np.float64(1.0907260149419182), np.float64(1.326644517327145)
MAX_HARMONICS = 42  # the engine's largest rank is 256


def _make_oscillator(variance: Value, decay: Value, stiffness: Value) -> Block:
    """Return an oscillator with k′(0) = 0, at any damping."""
    return Block(
        (Factor(OSCILLATOR, decay, stiffness),), (variance, multiply_values(variance, decay))
    )


def _make_underdamped_oscillator(variance: Value, decay: Value, frequency: Value) -> DampedSinusoid:
    """Return an oscillator with k′(0) = 0, given its damped angular `frequency`."""
    return DampedSinusoid(variance, multiply_values(variance, decay / frequency), decay, frequency)


def _make_matern32(variance: Value, rho: Value) -> Block:
    decay = np.sqrt(3) / rho
    return _make_oscillator(variance, decay, decay**2)


def _make_exponential_sine(variance: Value, rho: Value) -> list[KernelComponent]:
    decay, constant_weight = ES_DECAY / rho, 2 / 3 * (1 + ES_RATIO**-2)
    sinusoid = DampedSinusoid(
        variance * (1 - constant_weight), variance / ES_RATIO, decay, decay * ES_RATIO
    )
    return [make_exponential_block(variance * constant_weight, decay), sinusoid]


class _SmoothKernel(Kernel):
    def _is_smooth(self) -> bool:
        return True


class Matern32(_SmoothKernel):
    """Matérn 3/2 kernel: k(τ) = sigma² (1 + x) exp(-x), with x = √3 τ/rho.

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    rho : float or tensor
        Timescale in the unit of t, positive.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.Matern32(sigma=2, rho=5)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [4.    1.933]
    """

    _ranges: ClassVar = {"sigma": NON_NEGATIVE, "rho": POSITIVE}

    def __init__(self, *, sigma: TensorLike, rho: TensorLike, name: str | None = None) -> None:
        super().__init__(name, sigma=sigma, rho=rho)

    def _build_components(self) -> list[KernelComponent]:
        sigma, rho = self._get_guarded_parameters().values()
        return [_make_matern32(sigma**2, rho)]


class Matern52(_SmoothKernel):
    """Matérn 5/2 kernel: k(τ) = sigma² (1 + x + x²/3) exp(-x), with x = √5 τ/rho.

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    rho : float or tensor
        Timescale in the unit of t, positive.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.Matern52(sigma=2, rho=5)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [4.    2.096]
    """

    _ranges: ClassVar = {"sigma": NON_NEGATIVE, "rho": POSITIVE}

    def __init__(self, *, sigma: TensorLike, rho: TensorLike, name: str | None = None) -> None:
        super().__init__(name, sigma=sigma, rho=rho)

    def _build_components(self) -> list[KernelComponent]:
        sigma, rho = self._get_guarded_parameters().values()
        variance, decay = sigma**2, np.sqrt(5) / rho
        v = (variance, variance * decay, 2 * variance * decay**2 / 3)
        return [Block((Factor(QUADRATIC, decay),), v)]


class SHO(_SmoothKernel):
    """Damped harmonic oscillator driven by white noise, exact at every Q > 0.

    k(τ) = sigma² exp(-λτ) (cos λgτ + sin(λgτ)/g), with λ = π/(period Q) and g² = 4Q² - 1.

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    period : float or tensor
        Undamped period in the unit of t, positive.
    Q : float or tensor, optional
        Quality factor, positive or ``np.inf``.
    tau : float or tensor, optional
        Damping time 1/λ, positive or ``np.inf``. Pass either `Q` or `tau`.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape, or if not exactly one of `Q`
        and `tau` is passed.

    Examples
    --------
    >>> kernel = ps.terms.SHO(sigma=2, period=10, Q=3)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [ 4.   -2.35]
    """

    _ranges: ClassVar = {
        "sigma": NON_NEGATIVE,
        "period": POSITIVE,
        "Q": POSITIVE_OR_INFINITE,
        "tau": POSITIVE_OR_INFINITE,
    }

    def __init__(
        self,
        *,
        sigma: TensorLike,
        period: TensorLike,
        Q: TensorLike | None = None,
        tau: TensorLike | None = None,
        name: str | None = None,
    ) -> None:
        if (Q is None) == (tau is None):
            raise ValueError("SHO takes exactly one of Q and tau.")
        damping = {"tau": tau} if Q is None else {"Q": Q}
        super().__init__(name, sigma=sigma, period=period, **damping)

    def _build_components(self) -> list[KernelComponent]:
        sigma, period, damping = self._get_guarded_parameters().values()
        frequency = TWO_PI / period
        decay = frequency / (2 * damping) if "Q" in self.parameter_values else 1 / damping
        return [_make_oscillator(sigma**2, decay, frequency**2)]


class Rotation(_SmoothKernel):
    """Rotation kernel: two underdamped oscillators, at `period` and at half of it.

    Their variances are in the ratio 1 : f, their quality factors are ½ + Q0 + dQ and ½ + Q0, and
    k(0) = sigma².

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    period : float or tensor
        Damped period of the first oscillator in the unit of t, positive.
    Q0 : float or tensor
        Quality factor of the second oscillator minus ½, positive.
    dQ : float or tensor
        Quality factor of the first oscillator minus that of the second, non-negative.
    f : float or tensor
        Variance of the second oscillator relative to the first, non-negative.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.Rotation(sigma=2, period=10, Q0=1, dQ=2, f=0.3)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [ 4.    -1.855]
    """

    _ranges: ClassVar = {
        "sigma": NON_NEGATIVE,
        "period": POSITIVE,
        "Q0": POSITIVE,
        "dQ": NON_NEGATIVE,
        "f": NON_NEGATIVE,
    }

    def __init__(
        self,
        *,
        sigma: TensorLike,
        period: TensorLike,
        Q0: TensorLike,
        dQ: TensorLike,
        f: TensorLike,
        name: str | None = None,
    ) -> None:
        super().__init__(name, sigma=sigma, period=period, Q0=Q0, dQ=dQ, f=f)

    def _build_components(self) -> list[KernelComponent]:
        sigma, period, Q0, dQ, f = self._get_guarded_parameters().values()
        variance, frequency = sigma**2 / (1 + f), TWO_PI / period

        def make_mode(variance: Value, frequency: Value, excess: Value) -> DampedSinusoid:
            g = 2 * get_array_module(excess).sqrt(
                excess * (1 + excess)
            )  # √(4Q² - 1), with no cancellation
            return _make_underdamped_oscillator(variance, frequency / g, frequency)

        return [make_mode(variance, frequency, Q0 + dQ), make_mode(variance * f, 2 * frequency, Q0)]


class ES(_SmoothKernel):
    """Exponential-sine kernel of rank 3, within 0.009 sigma² of sigma² exp(-τ²/2rho²).

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    rho : float or tensor
        Timescale in the unit of t, positive.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.ES(sigma=2, rho=5)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [4.    2.403]
    """

    _ranges: ClassVar = {"sigma": NON_NEGATIVE, "rho": POSITIVE}

    def __init__(self, *, sigma: TensorLike, rho: TensorLike, name: str | None = None) -> None:
        super().__init__(name, sigma=sigma, rho=rho)

    def _build_components(self) -> list[KernelComponent]:
        sigma, rho = self._get_guarded_parameters().values()
        return _make_exponential_sine(sigma**2, rho)


_PERIODIC_RANGES = {"sigma": NON_NEGATIVE, "period": POSITIVE, "rho": POSITIVE, "eta": POSITIVE}


class MEP(_SmoothKernel):
    """Matérn 3/2 kernel plus two damped harmonics, of rank 6.

    It roughly approximates sigma² exp(-τ²/2rho² - sin²(πτ/period)/2eta²); `ESP` is more accurate.

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    period : float or tensor
        Period in the unit of t, positive.
    rho : float or tensor
        Timescale in the unit of t, positive.
    eta : float or tensor
        Length scale of the periodic factor, positive. Smaller values put more power in the
        harmonics.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.MEP(sigma=2, period=25, rho=50, eta=0.5)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [4.    2.057]
    """

    _ranges: ClassVar = _PERIODIC_RANGES

    def __init__(
        self,
        *,
        sigma: TensorLike,
        period: TensorLike,
        rho: TensorLike,
        eta: TensorLike,
        name: str | None = None,
    ) -> None:
        super().__init__(name, sigma=sigma, period=period, rho=rho, eta=eta)

    def _build_components(self) -> list[KernelComponent]:
        sigma, period, rho, eta = self._get_guarded_parameters().values()
        f, decay, frequency = 0.25 / eta**2, 1 / rho, TWO_PI / period
        variance = sigma**2 / (1 + f + f**2 / 4)
        return [
            _make_matern32(variance, rho),
            _make_underdamped_oscillator(variance * f, decay, frequency),
            _make_underdamped_oscillator(variance * f**2 / 4, decay, 2 * frequency),
        ]


def _compute_harmonic_weights(f: Value, harmonics: int) -> list[Value]:
    """Return I₀(f), 2I₁(f), 2I₂(f), ... scaled to sum to 1.

    They are the cosine coefficients of exp(f cos x). The midpoint rule is exact to rounding over
    the range where that is not negligible, and needs no Bessel function from any back end.
    """
    xp, point_count = get_array_module(f), 32 + harmonics
    upper_limit = xp.minimum(TWO_PI / 2, 14 / xp.sqrt(f))
    x = (disconnected_grad(upper_limit) if is_symbolic(f) else upper_limit) * (
        (np.arange(point_count) + 0.5) / point_count
    )
    orders = np.arange(harmonics + 1.0)
    integrand = xp.exp(-2 * f * xp.sin(x / 2) ** 2) * xp.cos(x[None, :] * orders[:, None])
    weights = integrand.sum(axis=1) * np.minimum(orders + 1, 2)
    weights = weights / weights.sum()
    return [weights[h] for h in range(harmonics + 1)]


class ESP(_SmoothKernel):
    """`ES` times the first harmonics of a periodic kernel, of rank 3 (2 harmonics + 1).

    It approximates sigma² exp(-τ²/2rho² - sin²(πτ/period)/2eta²).

    Parameters
    ----------
    sigma : float or tensor
        Standard deviation of the process, non-negative.
    period : float or tensor
        Period in the unit of t, positive.
    rho : float or tensor
        Timescale in the unit of t, positive.
    eta : float or tensor
        Length scale of the periodic factor, positive. Smaller values put more power in the
        harmonics.
    harmonics : int, default 2
        Number of harmonics, from 1 to 42. A small `eta` needs more.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> kernel = ps.terms.ESP(sigma=2, period=25, rho=50, eta=0.5, harmonics=3)
    >>> print(kernel.covariance([0, 5]).eval(mode="FAST_COMPILE").round(3))
    [4.    1.995]
    """

    _ranges: ClassVar = _PERIODIC_RANGES

    def __init__(
        self,
        *,
        sigma: TensorLike,
        period: TensorLike,
        rho: TensorLike,
        eta: TensorLike,
        harmonics: int = 2,
        name: str | None = None,
    ) -> None:
        if not isinstance(harmonics, int | np.integer) or not 1 <= harmonics <= MAX_HARMONICS:
            raise ValueError(
                f"ESP harmonics must be an integer from 1 to {MAX_HARMONICS}, not {harmonics!r}."
            )
        super().__init__(name, sigma=sigma, period=period, rho=rho, eta=eta)
        self._harmonics = int(harmonics)

    def _build_components(self) -> list[KernelComponent]:
        sigma, period, rho, eta = self._get_guarded_parameters().values()
        constant_weight, *weights = _compute_harmonic_weights(0.25 / eta**2, self._harmonics)
        frequency = TWO_PI / period
        periodic: list[KernelComponent] = [make_exponential_block(constant_weight, ZERO)]
        periodic += [
            DampedSinusoid(w, ZERO, ZERO, multiply_values(h, frequency))
            for h, w in enumerate(weights, 1)
        ]
        envelope = _make_exponential_sine(sigma**2, rho)
        return [part for x in periodic for y in envelope for part in multiply_components(x, y)]
