"""Periodic signals whose harmonics differ between series."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import FINITE, POSITIVE, as_series, as_value, check_length
from pymc_spleaf._base.values import TWO_PI, Value, get_known_shape, get_numeric_value, is_symbolic
from pymc_spleaf.terms._base import Kernel, Term
from pymc_spleaf.terms._blocks import MAX_RANK, CovariancePart, Fourier
from pymc_spleaf.terms._celerite import Exponential


class SeriesTerm(Term):
    """A term whose only parameter with one value per row is `series`."""

    def _validate_series(self, series: TensorLike, count: int) -> Value:
        return as_series(series, self._format_label("series"), count, (1,))

    def _validate_kernel(self, kernel: Any, key: str) -> Kernel:
        if kernel is None:
            return Exponential(sigma=1, tau=np.inf)
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"{self._format_label(key)} must be a stationary kernel, not {kernel!r}."
            )
        return kernel

    def _validate_scalars(self, **values: Any) -> dict[str, Value]:
        return {
            key: as_value(value, self._format_label(key), self._ranges[key], (0,))
            for key, value in values.items()
        }

    def check_row_count(self, t: Value) -> None:
        """Raise ValueError if `series` and `t` differ in length.

        :meta private:
        """
        check_length(self.parameter_values["series"], self._format_label("series"), t)


def modulate_kernel(kernel: Term, series: Value, fourier: Fourier) -> list[CovariancePart]:
    fields = {"series": series, "fourier": fourier}
    return [replace(part, **fields) for part in kernel.get_parts()]


class MultiFourier(SeriesTerm):
    """Periodic signal whose harmonics have a separate amplitude and phase in each series.

    Cᵢⱼ = decay(τ) Σₕ Σₚ Re[z[h, sᵢ, p] conj(z[h, sⱼ, p]) exp(2πi h (tᵢ - tⱼ)/period)], with z =
    alpha + i beta. The rank is (2H + 1) R times that of `decay`.

    Parameters
    ----------
    period : float or tensor
        Period in the unit of t, positive.
    alpha, beta : array_like or tensor, shape (H + 1, number of series, R)
        Real and imaginary parts of z, for harmonics 0 to H of R independent signals. ``beta[0]`` is
        not used, and must be 0 if it is numeric.
    series : array_like of int, shape (n,)
        Zero-based series index sᵢ of each observation, such as the `index` of `stack_series`.
    decay : Kernel, optional
        Envelope of the signal. The default is the constant 1.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape, or if (2H + 1) R exceeds 256.
    TypeError
        If `decay` is not a `Kernel`.

    Examples
    --------
    >>> alpha = np.array([[0, 0], [1, 2]])[:, :, None]  # harmonics 0 and 1 of two series
    >>> term = ps.terms.MultiFourier(period=6, alpha=alpha, beta=0 * alpha, series=[0, 1])
    >>> print(ps.Covariance([0, 1], term).dense().eval(mode="FAST_COMPILE").round(3))
    [[1. 1.]
     [1. 4.]]
    """

    _ranges: ClassVar = {"period": POSITIVE, "alpha": FINITE, "beta": FINITE, "series": FINITE}

    def __init__(
        self,
        *,
        period: TensorLike,
        alpha: TensorLike,
        beta: TensorLike,
        series: TensorLike,
        decay: Kernel | None = None,
        name: str | None = None,
    ) -> None:
        (alpha, shape), (beta, beta_shape) = (
            self._validate_amplitudes(alpha, "alpha"),
            self._validate_amplitudes(beta, "beta"),
        )
        if shape != beta_shape:
            raise ValueError(f"MultiFourier alpha has shape {shape}, but beta has {beta_shape}.")
        if (numbers := get_numeric_value(beta)) is not None and numbers[0].any():
            raise ValueError("MultiFourier beta[0] must be 0: harmonic 0 is the constant.")
        if (2 * shape[0] - 1) * shape[2] > MAX_RANK:
            raise ValueError(f"MultiFourier alpha of shape {shape} has a rank over {MAX_RANK}.")
        # Flat, since a distribution's parameters are scalars and vectors.
        flat = [
            (pt.specify_shape(x, shape) if is_symbolic(x) else x).ravel() for x in (alpha, beta)
        ]
        super().__init__(
            name,
            self._validate_kernel(decay, "decay"),
            **self._validate_scalars(period=period),
            alpha=flat[0],
            beta=flat[1],
            series=self._validate_series(series, shape[1]),
        )
        self._shape = shape

    def _validate_amplitudes(self, values: Any, key: str) -> tuple[Value, tuple]:
        amplitudes = as_value(values, self._format_label(key))
        shape = get_known_shape(amplitudes)
        if None in shape:  # as when a variable takes its shape from dims
            shape = tuple(map(int, _evaluate_shape(amplitudes))) or shape
        if len(shape) != 3 or not all(shape):
            raise ValueError(
                f"{self._format_label(key)} must have a known shape (harmonics + 1, number of "
                f"series, R), but has {shape}. For an expression, "
                "state it with pt.specify_shape."
            )
        return amplitudes, shape

    def _build_parts(self) -> list[CovariancePart]:
        period, alpha, beta, series = self._get_guarded_parameters().values()
        fourier = Fourier(TWO_PI / period, alpha, beta, self._shape)
        return modulate_kernel(self._children[0], series, fourier)


def _evaluate_shape(amplitudes: Value) -> Any:
    try:
        return amplitudes.shape.eval(mode="FAST_COMPILE")
    except MissingInputError:
        return ()
