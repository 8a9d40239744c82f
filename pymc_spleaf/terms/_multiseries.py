"""One latent process shared by several time series."""

from dataclasses import replace
from typing import ClassVar

from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import FINITE
from pymc_spleaf.terms._base import Kernel, Term
from pymc_spleaf.terms._blocks import CovariancePart

SMOOTH_KERNELS = (
    "a kernel whose process has a derivative: Matern32, Matern52, SHO, Rotation, ES, MEP, ESP, or "
    "a sum or product of those."
)


class MultiSeries(Term):
    """Shared latent process G: observation i is alpha[i] G(tᵢ) + beta[i] G′(tᵢ).

    ``MultiSeries(kernel, amplitude[index])`` models one star observed by several instruments.

    Parameters
    ----------
    kernel : Kernel
        Covariance of G. Any kernel is valid without `beta`; with it, G must be differentiable.
    alpha : array_like of shape (n,) or tensor
        Coefficient of G for each observation, of either sign or 0.
    beta : array_like of shape (n,) or tensor, optional
        Coefficient of G′ for each observation, of either sign or 0.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape, or if `beta` is passed with a
        non-differentiable kernel.
    TypeError
        If `kernel` is not a `Kernel`.

    Examples
    --------
    >>> term = ps.terms.MultiSeries(ps.terms.Matern32(sigma=1, rho=5), [1, 2], [0, 3])
    >>> print(ps.Covariance([0, 1], term).dense().eval(mode="FAST_COMPILE").round(3))
    [[1.   1.65]
     [1.65 5.08]]
    """

    _ranges: ClassVar = {"alpha": FINITE, "beta": FINITE}
    _ndim = (1,)

    def __init__(
        self,
        kernel: Kernel,
        alpha: TensorLike,
        beta: TensorLike | None = None,
        *,
        name: str | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"MultiSeries needs a stationary kernel, not {kernel!r}.")
        if beta is not None and not kernel._is_smooth():
            raise ValueError(f"MultiSeries beta needs {SMOOTH_KERNELS} {kernel!r} has none.")
        super().__init__(name, kernel, alpha=alpha, **({} if beta is None else {"beta": beta}))

    def _build_parts(self) -> list[CovariancePart]:
        scales = self._get_guarded_parameters()
        return [replace(part, **scales) for part in self._children[0].get_parts()]
