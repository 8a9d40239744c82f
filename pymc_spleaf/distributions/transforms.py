"""Parameterisations that are robust to the samplers' initial jitter, U(-1, 1)."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point, support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pymc_spleaf._base.values import Tensor, as_tensor, is_symbolic

PAIRED_NOISE_NAME = "jitter_and_calibration"
PART_PREFIX = "part_of_"  # names the sub-variables of a vector whose priors differ
ORIGIN_OFFSET = 0.25


class Axis(NamedTuple):
    """The planet axis of variables that have one value per planet. The default is no axis."""

    shape: tuple[int, ...] = ()
    dims: str | None = None

    def get_dist_options(self, *extra_shape: int) -> dict[str, Any]:
        """Return `shape` and `dims` for a PyMC distribution with trailing axes `extra_shape`."""
        if not self.shape:
            return {}
        return {"shape": (*self.shape, *extra_shape)} | ({} if extra_shape else {"dims": self.dims})


SCALAR = Axis()


class _OffCentreNormalRV(NormalRV):
    _print_name = ("Normal", "\\operatorname{Normal}")


@_support_point.register(_OffCentreNormalRV)
def _get_support_point(
    op: Any, rv: Tensor, rng: Any, size: Any, mu: Tensor, sigma: Tensor
) -> Tensor:
    return pt.full_like(rv, mu + ORIGIN_OFFSET)


class OffCentreNormal(pm.Normal):
    """A normal with a nonzero initial point: the polar angle has no gradient at the origin."""

    rv_op = _OffCentreNormalRV()


def declare_plane(name: str, sigma: float, axis: Axis) -> tuple[Tensor, Tensor]:
    """Declare a point with uniform angle, and exponential squared radius of mean 2 sigma²."""
    x = OffCentreNormal(f"{name}_x", 0, sigma, **axis.get_dist_options())
    y = pm.Normal(f"{name}_y", 0, sigma, **axis.get_dist_options())
    return as_tensor(x), as_tensor(y)


def compute_polar_angle(x: Tensor, y: Tensor) -> Tensor:
    """Return the polar angle, with a gradient that is also finite at the origin."""
    return pt.arctan2(y, x + np.float64(1e-100))


def declare_angle(name: str, axis: Axis) -> Tensor:
    circular = pm.distributions.transforms.circular
    return pm.Uniform(name, -np.pi, np.pi, default_transform=circular, **axis.get_dist_options())


class ScaleTransform(Transform):
    """Rescales the sampler's coordinate by `unit`."""

    name = "scaled"
    ndim_supp = 0

    def __init__(self, unit: Any) -> None:
        self.unit = np.float64(unit)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return (value / self.unit).astype(value.dtype)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return (value * self.unit).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.full_like(value, np.log(self.unit))


class IntervalTransform(Transform):
    """PyMC's interval transform for finite numeric bounds, with a much smaller graph."""

    name = "interval"
    ndim_supp = 0

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return (pt.log(value - self.low) - pt.log(self.high - value)).astype(value.dtype)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        fraction = pt.sigmoid(value)
        return (fraction * self.high + (1 - fraction) * self.low).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return (np.log(self.high - self.low) - 2 * pt.softplus(-value) - value).astype(value.dtype)


class TotalRatioTransform(Transform):
    """A transform of `count` jitters, followed by the calibrations paired with `partners`.

    If most nights have one observation, the data constrain only jitter² + calibration²: a curved
    ridge, along which NUTS mixes slowly. The coordinates are the log of that sum's square root, and
    the log of the ratio.
    """

    name = "paired"
    ndim_supp = 0

    def __init__(self, partners: np.ndarray, count: int) -> None:
        self._first, self._second = partners, count + np.arange(len(partners))
        indices = np.arange(count + len(partners))
        self._total, self._ratio, self._sign = (
            indices.copy(),
            indices.copy(),
            np.zeros(len(indices)),
        )
        self._total[self._second], self._ratio[self._first] = self._first, self._second
        self._sign[self._first], self._sign[self._second] = 2, -2

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        jitter, calibration = value[..., self._first], value[..., self._second]
        value = value[..., self._first].set(pt.sqrt(jitter**2 + calibration**2))
        return pt.log(value[..., self._second].set(calibration / jitter))

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.exp(self.log_jac_det(value))

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        """Return the log sigmas, since the map to them is volume-preserving."""
        log_reduction = abs(self._sign) / 4 * pt.softplus(self._sign * value[..., self._ratio])
        return (value[..., self._total] - log_reduction).astype(value.dtype)


class PeriastronTransform(Transform):
    """Maps a planet's two planes to the coordinates constrained when periastron is unobserved.

    Away from periastron the velocity is (A cos E - B sin E)/(1 - e cos E), which depends weakly on
    e, with A = K (1 - e²) cos ω and B = K √(1 - e²) sin ω. The other two coordinates are the mean
    anomaly, and the log of the eccentricity plane's squared radius. K is in the plane's unit.
    """

    name = "periastron"
    ndim_supp = 0

    @staticmethod
    def _compute_axis_ratio(square: Tensor) -> Tensor:
        one_minus_ecc = pt.exp(-square / 6)  # 1 - e
        return pt.sqrt(one_minus_ecc * (2 - one_minus_ecc))

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        x, y, u, v = (value[..., k] for k in range(4))
        K, square, omega = x**2 + y**2, u**2 + v**2, pt.arctan2(v, u)
        axis_ratio = self._compute_axis_ratio(square)
        A, B = K * axis_ratio**2 * pt.cos(omega), K * axis_ratio * pt.sin(omega)
        return pt.stack([A, B, pt.arctan2(y, x) - omega, pt.log(square)], -1).astype(value.dtype)

    def _to_polar(self, value: Tensor) -> tuple[Tensor, ...]:
        axis_ratio = self._compute_axis_ratio(pt.exp(value[..., 3]))
        K_cos_omega, K_sin_omega = value[..., 0] / axis_ratio**2, value[..., 1] / axis_ratio
        return (
            pt.sqrt(K_cos_omega**2 + K_sin_omega**2),
            pt.arctan2(K_sin_omega, K_cos_omega),
            axis_ratio,
        )

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        K, omega, _ = self._to_polar(value)
        planes = (pt.sqrt(K), value[..., 2] + omega), (pt.exp(value[..., 3] / 2), omega)
        entries = [
            length * trig_function(angle)
            for length, angle in planes
            for trig_function in (pt.cos, pt.sin)
        ]
        return pt.stack(entries, -1).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        K, _, axis_ratio = self._to_polar(value)
        log_jacobian = value[..., 3] - pt.log(4 * K * axis_ratio**3)
        return pt.stack([log_jacobian / 4] * 4, -1).astype(value.dtype)


def declare_joint_planes(name: str, sigma: float, axis: Axis) -> list[tuple[Tensor, Tensor]]:
    """Declare the planes of scale `sigma` and 1 as one variable, with `PeriastronTransform`."""
    sigmas = np.array([sigma, sigma, 1, 1])
    transform = PeriastronTransform()
    coordinates = as_tensor(
        OffCentreNormal(name, 0, sigmas, default_transform=transform, **axis.get_dist_options(4))
    )
    return [(coordinates[..., 0], coordinates[..., 1]), (coordinates[..., 2], coordinates[..., 3])]


def is_prior(value: Any) -> bool:
    """Return whether `value` is a `.dist()` that is not registered in the model."""
    if not is_symbolic(value) or value.owner is None:
        return False
    return (
        isinstance(value.owner.op, MeasurableOp)
        and value not in pm.modelcontext(None).rvs_to_values
    )


def has_unregistered_prior(value: Any) -> bool:
    """Return whether an expression, or a prior's logp, depends on an unregistered `.dist()`."""
    if not is_symbolic(value):
        return False
    if is_prior(value):  # a mixture's components, for example, are not in its logp graph
        value = pm.logp(value, value.type(), warn_rvs=False)
    return any(map(is_prior, ancestors([value], blockers=pm.modelcontext(None).basic_RVs)))


def evaluate_logp(rv: Tensor, values: np.ndarray) -> np.ndarray:
    """Evaluate logp with other variables at their initial values; -inf on a transform's bounds."""
    values = pt.constant(values.astype(rv.dtype))
    density = pm.logp(rv, values, warn_rvs=False)
    if (transform := pm.modelcontext(None).rvs_to_transforms[rv]) is not None:
        density += pt.switch(abs(transform.forward(values, *rv.owner.inputs)) < np.inf, 0, -np.inf)
    with np.errstate(all="ignore"):
        return _evaluate_at_initial_point(density)


def _evaluate_at_initial_point(expression: Tensor) -> np.ndarray:
    for rv in reversed(pm.modelcontext(None).free_RVs):
        if rv in ancestors([expression]):
            expression = graph_replace(expression, {rv: support_point(rv).astype(rv.dtype)})
    return expression.eval(mode="FAST_COMPILE")


def format_distribution(rv: Tensor) -> str:
    """The distribution of a variable or of a `.dist()`, as PyMC prints it."""
    return pm.printing.str_for_dist(rv).rpartition(" ~ ")[2]


def get_initial_value(variable: Tensor) -> Any:
    """Return the value of an expression or `.dist()` at PyMC's initial point."""
    return np.float64(
        _evaluate_at_initial_point(support_point(variable) if is_prior(variable) else variable)
    )


def declare_variable(name: str, prior: Tensor, step: Any = None, axis: Axis = SCALAR) -> Tensor:
    """Register a copy of a `.dist()` in the model. Initial jitter moves it by at most `step`."""
    # The copy has its own generator, so that one prior can be used for two variables.
    rv = change_dist_size(prior, axis.shape)
    dims = None if axis.dims is None else (axis.dims,)
    if step is None:
        return pm.modelcontext(None).register_rv(rv, name, dims=dims)
    default = _default_transform(prior.owner.op, prior)

    def to_unconstrained(value: Any) -> np.ndarray:
        value = pt.as_tensor_variable(value)
        mapped = value if default is None else default.forward(value, *prior.owner.inputs)
        with np.errstate(all="ignore"):
            return pm.draw(mapped, random_seed=0, mode="FAST_COMPILE")

    draws = pm.draw(rv if axis.shape else prior, 100, random_seed=0, mode="FAST_COMPILE")
    centre = np.broadcast_to(get_initial_value(prior), axis.shape)
    start, shifted, *spread = to_unconstrained(np.concatenate([[centre, centre + step], draws]))
    unit = np.fmin(abs(shifted - start), np.nanstd(spread, axis=0))
    return pm.modelcontext(None).register_rv(rv, name, dims=dims, transform=ScaleTransform(unit))
