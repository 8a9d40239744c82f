"""Averaging of a process over exposures of finite length."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pytensor.tensor import TensorLike

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.inputs import NON_NEGATIVE
from pymc_spleaf._base.values import Value, get_numeric_value
from pymc_spleaf.terms._base import Kernel, Term
from pymc_spleaf.terms._blocks import CovariancePart
from pymc_spleaf.terms._multiseries import MultiSeries

MAX_OVERLAP_COUNT = 20


class Averaged(Term):
    """Exposure average: observation i is the mean of the process over tᵢ ± exposure[i]/2.

    Exposures may overlap. Predictions are of the instantaneous process.

    Parameters
    ----------
    kernel : Kernel or MultiSeries
        Covariance of the instantaneous process.
    exposure : float, array_like of shape (n,) or tensor
        Exposure time in the unit of t: a scalar or one value per observation, 0 if instantaneous.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.
    TypeError
        If `kernel` is neither a `Kernel` nor a `MultiSeries`.

    Examples
    --------
    >>> term = ps.terms.Averaged(ps.terms.Exponential(sigma=1, tau=1), exposure=1)
    >>> print(ps.Covariance([0, 2], term).dense().eval(mode="FAST_COMPILE").round(3))
    [[0.736 0.147]
     [0.147 0.736]]
    """

    _ranges: ClassVar = {"exposure": NON_NEGATIVE}

    def __init__(
        self, kernel: Kernel | MultiSeries, exposure: TensorLike, *, name: str | None = None
    ) -> None:
        if not isinstance(kernel, Kernel | MultiSeries):
            raise TypeError(f"Averaged needs a stationary kernel or a MultiSeries, not {kernel!r}.")
        super().__init__(name, kernel, exposure=exposure)

    def check_row_count(self, t: Value) -> None:
        """Check the lengths, and warn if `exposure` is probably not in the unit of `t`.

        :meta private:
        """
        super().check_row_count(t)
        times, exposure = get_numeric_value(t), get_numeric_value(self.parameter_values["exposure"])
        if times is None or exposure is None:
            return
        unique_times = np.unique(times)
        start, end = (
            np.searchsorted(unique_times, times + side * exposure) for side in (-0.5, 0.5)
        )
        if (overlap_count := np.median(end - start)) > min(
            MAX_OVERLAP_COUNT, max(unique_times.size - 1, 3)
        ):
            emit_warning(
                Diagnostic(
                    Code.LONG_EXPOSURE,
                    f"A typical exposure of Averaged spans the times of {overlap_count:.0f} rows. "
                    "Is it in the unit of t? For times in days, divide seconds by 86400.",
                    {"overlap_count": overlap_count},
                ),
                stacklevel=2,
            )

    def _build_parts(self) -> list[CovariancePart]:
        exposure = self._get_guarded_parameters()
        return [replace(part, **exposure) for part in self._children[0].get_parts()]
