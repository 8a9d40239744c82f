"""A length with the user's prior and a uniform angle, sampled in Cartesian coordinates.

In polar coordinates, a short length leaves the angle unconstrained and a long one constrains it: a
funnel, in which NUTS mixes slowly. Cartesian coordinates have no funnel and no angular boundary.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors

from pymc_spleaf._base.values import Tensor, Value, add_values, as_tensor, get_array_module
from pymc_spleaf.distributions.transforms import ORIGIN_OFFSET, Axis, compute_polar_angle

# A prior whose median is more standard deviations from 0 would be an annulus in the plane.
MAX_MEDIAN_TO_SD_RATIO = 2.5
# A lower bound above this fraction of the median would make logp discontinuous at the origin.
MAX_LOWER_TO_MEDIAN_RATIO = 0.2


class RadialScale(NamedTuple):
    """The map from squared radius to length: from `lower`, with slope `unit`, towards `upper`."""

    unit: float
    lower: float
    upper: float

    @property
    def range(self) -> np.float64:
        return np.float64(self.upper - self.lower)

    def to_length(self, squared_radius: Tensor) -> Tensor:
        linear = np.float64(self.unit) * squared_radius
        excess = linear if np.isinf(self.upper) else -self.range * pt.expm1(-linear / self.range)
        return add_values(excess, np.float64(self.lower))

    def to_squared_radius(self, length: Value) -> Value:
        excess = length - np.float64(self.lower)
        if np.isfinite(self.upper):
            excess = -self.range * get_array_module(excess).log1p(-excess / self.range)
        return excess / np.float64(self.unit)


class _DiscRV(SymbolicRandomVariable):
    """Its inputs are the length and the angle, as unregistered random variables."""

    extended_signature = "(),()->(2)"
    _print_name = ("Disc", "\\operatorname{Disc}")
    scale: RadialScale


@_logprob.register(_DiscRV)
def _compute_logp(op: _DiscRV, values: list[Tensor], length: Tensor, *_: Any, **__: Any) -> Tensor:
    (point,) = values
    squared_radius = point[..., 0] ** 2 + point[..., 1] ** 2
    unit = np.float64(op.scale.unit)
    # d(length)/d(squared_radius), divided by π, the area per unit of squared radius.
    log_jacobian = np.log(unit / np.pi) - unit / op.scale.range * squared_radius
    return pm.logp(length, op.scale.to_length(squared_radius), warn_rvs=False) + log_jacobian


@_support_point.register(_DiscRV)
def _get_support_point(op: _DiscRV, rv: Tensor, length: Tensor, angle: Tensor) -> Tensor:
    return pt.broadcast_to(np.array([ORIGIN_OFFSET, 0], rv.dtype), (*length.type.shape, 2))


def _get_prior_bounds(prior: Tensor) -> tuple[float, float] | None:
    """Return the support's bounds. None if unbounded, or if they vary by planet or are random."""
    transform = _default_transform(prior.owner.op, prior)
    if transform is None:
        return None
    bounds = transform.backward(pt.constant([[-np.inf], [np.inf]]), *prior.owner.inputs)
    if set(ancestors([bounds])) & set(pm.modelcontext(None).basic_RVs):
        return None
    with np.errstate(all="ignore"):
        low, high = bounds.eval(mode="FAST_COMPILE")
    return (
        (float(low[0]), float(high[0])) if (low == low[0]).all() & (high == high[0]).all() else None
    )


def choose_scale(
    prior: Tensor, median_squared_radius: float, max_length: float = np.inf
) -> RadialScale | None:
    """Map the median of `prior` to about `median_squared_radius`. None if it is unsuitable."""
    limits = _get_prior_bounds(prior) if prior.dtype == "float64" else None
    if limits is None or limits[0] < 0:
        return None
    try:
        draws = pm.draw(prior, 400, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # it has only a density
        return None
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84])
    lower, upper = limits
    if not lower / MAX_LOWER_TO_MEDIAN_RATIO < median < MAX_MEDIAN_TO_SD_RATIO * (high - low) / 2:
        return None
    return RadialScale(
        float((median - lower) / median_squared_radius), lower, min(upper, max_length)
    )


def declare_disc(name: str, prior: Tensor, scale: RadialScale, axis: Axis) -> tuple[Tensor, Tensor]:
    """Declare the point in the current model, and return its length and angle."""
    inputs = [change_dist_size(prior, axis.shape), pm.Uniform.dist(-np.pi, np.pi, shape=axis.shape)]
    length, angle = (x.type() for x in inputs)
    random_point = pt.sqrt(scale.to_squared_radius(length))[..., None] * pt.stack(
        [pt.cos(angle), pt.sin(angle)], -1
    )
    op = _DiscRV(inputs=[length, angle], outputs=[random_point])
    op.scale = scale
    point = as_tensor(pm.modelcontext(None).register_rv(op(*inputs), name))
    x, y = point[..., 0], point[..., 1]
    return scale.to_length(x**2 + y**2), compute_polar_angle(x, y)
