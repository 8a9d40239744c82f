"""Covariance terms of a noise model. Add them with `+`; multiply kernels with `*`.

Every `sigma` is a standard deviation, and any parameter may be a PyTensor expression.
"""

from pymc_spleaf.terms._averaged import Averaged
from pymc_spleaf.terms._base import Kernel, Term
from pymc_spleaf.terms._celerite import Celerite, Exponential, Quasiperiodic
from pymc_spleaf.terms._fourier import MultiFourier
from pymc_spleaf.terms._instrument import Calibration, Error, Jitter, Leaf
from pymc_spleaf.terms._multiseries import MultiSeries
from pymc_spleaf.terms._spots import Spots
from pymc_spleaf.terms._stellar import ES, ESP, MEP, SHO, Matern32, Matern52, Rotation

__all__ = [
    "ES",
    "ESP",
    "MEP",
    "SHO",
    "Averaged",
    "Calibration",
    "Celerite",
    "Error",
    "Exponential",
    "Jitter",
    "Kernel",
    "Leaf",
    "Matern32",
    "Matern52",
    "MultiFourier",
    "MultiSeries",
    "Quasiperiodic",
    "Rotation",
    "Spots",
    "Term",
]
