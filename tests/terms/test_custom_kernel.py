"""A subclass of `Kernel` has no derivative unless it states that it is smooth."""

from typing import ClassVar

import numpy as np
import pytest

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf._base.inputs import POSITIVE


class RoughKernel(terms.Kernel):
    _ranges: ClassVar = {"tau": POSITIVE}

    def __init__(self, tau):
        super().__init__(None, tau=tau)

    def _build_components(self):
        return terms.Exponential(sigma=1, tau=self.parameter_values["tau"])._build_components()


def test_derivative_of_custom_kernel_raises_by_default():
    t = np.arange(5.0)
    covariance = ps.Covariance(t, terms.Error(1) + RoughKernel(2))
    with pytest.raises(ValueError, match="derivative=True needs"):
        covariance.predict(np.sin(t), t + 0.5, derivative=True)
