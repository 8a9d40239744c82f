"""The split normal distribution, for a value with asymmetric uncertainties."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import Interval, _default_transform
from pytensor.tensor.random.op import RandomVariable

from pymc_spleaf._base.values import Tensor
from pymc_spleaf.model.user_priors import Distribution


def _as_prior(mu: Any, plus: Any, minus: Any, lower: Any, upper: Any) -> Distribution:
    arguments = tuple(float(np.ravel(x)[0]) for x in (mu, plus, minus))
    return Distribution("SplitNormal", arguments, np.ravel(lower)[0], np.ravel(upper)[0])


def _from_constants(arguments: tuple[Tensor, ...]) -> Distribution:
    return _as_prior(*map(pt.get_underlying_scalar_constant_value, arguments))


class _SplitNormalRV(RandomVariable):
    name = "split_normal"
    signature = "(),(),(),(),()->()"
    dtype = "floatX"
    _print_name = ("SplitNormal", "\\operatorname{SplitNormal}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *numbers, size = arguments
        return np.asarray(_as_prior(*numbers).compute_quantile(rng.uniform(size=size)))


class SplitNormal(Continuous):
    """A truncated split normal. Its arguments must be numeric constants."""

    rv_op = _SplitNormalRV()

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        mu: float,
        plus: float,
        minus: float,
        lower: float = -np.inf,
        upper: float = np.inf,
        **options: Any,
    ) -> Tensor:
        arguments = [pt.constant(np.float64(x)) for x in (mu, plus, minus, lower, upper)]
        return super().dist(arguments, **options)

    def support_point(rv: Tensor, size: Any, *arguments: Tensor) -> Tensor:
        return pt.full_like(rv, _from_constants(arguments).centre)

    def logp(value: Tensor, *arguments: Tensor) -> Tensor:
        prior = _from_constants(arguments)
        mu, plus, minus = map(np.float64, prior.arguments)
        at_peak = prior.compute_log_density(np.array(mu)) - np.log(np.ptp(prior.cdf_limits))
        scaled = (value - mu) / pt.switch(value < mu, minus, plus)
        inside = (value >= prior.lower) & (value <= prior.upper)
        return pt.switch(inside, at_peak - scaled**2 / 2, -np.inf)


@_default_transform.register(_SplitNormalRV)
def _get_default_transform(op: _SplitNormalRV, rv: Tensor) -> Interval | None:
    prior = _from_constants(tuple(rv.owner.inputs[2:]))
    limits = [float(x) if np.isfinite(x) else None for x in (prior.lower, prior.upper)]
    return None if limits == [None, None] else Interval(*limits)
