"""Rescaling, so that the samplers' initial jitter, U(-1, 1), keeps a chain in its initial mode.

The mode of a very eccentric orbit, or of a binary, is thousands of times narrower than that.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import Transform
from pymc.model.transform.conditioning import change_value_transforms

from pymc_spleaf._base.values import Tensor
from pymc_spleaf.posterior.graph import PYTHON, build_logp


class _ScaledTransform(Transform):
    """A scaling after a variable's own transform. The log Jacobian omits a constant."""

    def __init__(self, inner: Transform | None, scale: float, ndim_supp: int) -> None:
        self.ndim_supp = ndim_supp
        self.inner, self.scale, self.name = inner, np.float64(scale), "local"

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = self.inner.forward(value, *inputs) if self.inner else value
        return (value / self.scale).astype(value.dtype)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = (value * self.scale).astype(value.dtype)
        return self.inner.backward(value, *inputs) if self.inner else value

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        if self.inner is None:
            return value.zeros_like().sum(axis=tuple(range(-self.ndim_supp, 0)))
        return self.inner.log_jac_det((value * self.scale).astype(value.dtype), *inputs)


def rescale_model(model: pm.Model, initvals: dict[str, Any]) -> pm.Model:
    """Return the model rescaled so that a unit step in any variable lowers logp by about 1."""
    point = make_initial_point_fn(model=model, overrides=initvals, return_transformed=True)(0)
    density = model.compile_fn(
        build_logp(model), inputs=model.value_vars, mode=PYTHON, on_unused_input="ignore"
    )
    centre_logp, transforms = density(point), {}
    for rv in (rv for rv in model.free_RVs if rv.dtype.startswith("float")):
        name, scale = model.rvs_to_values[rv].name, 1.0
        for _ in range(8):
            sides = [density(point | {name: point[name] + step}) for step in (-scale, scale)]
            if (logp_decrease := centre_logp - np.mean(sides)) < 2:
                break
            scale /= np.sqrt(min(logp_decrease, 1e4)) if np.isfinite(logp_decrease) else 10
        if scale < 0.5:
            transforms[rv] = _ScaledTransform(
                model.rvs_to_transforms[rv], scale, rv.owner.op.ndim_supp
            )
    return (
        change_value_transforms(model, transforms)
        if transforms and np.isfinite(centre_logp)
        else model
    )
