"""The prior `PowerLaws` as a PyMC distribution."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.transforms import _default_transform, log
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Constant
from pytensor.tensor.random.utils import normalize_size_param

from pymc_spleaf._base.values import Tensor, Value, draw_standard_normal, get_array_module
from pymc_spleaf.distributions.transforms import IntervalTransform


def _compute_segment_masses(*prior: Value) -> tuple[Value, Value, Value]:
    """Return the unnormalised masses of the rising, flat and falling segments."""
    bottom, low, knee, high, slope = prior
    expm1 = get_array_module(*prior).expm1
    return -expm1(bottom - low), knee - low, -expm1(slope * (knee - high)) / slope


class _PowerLawsRV(SymbolicRandomVariable):
    name = "power_laws"
    extended_signature = "[rng],[size],(),(),(),(),()->[rng],()"
    _print_name = ("PowerLaws", "\\operatorname{PowerLaws}")

    @classmethod
    def rv_op(cls, *prior: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        inputs = [normalize_rng_param(rng), normalize_size_param(size), *prior]
        return cls._build_op(*(variable.type for variable in inputs))(*inputs)

    @classmethod
    @cache  # a stellar model builds the same Op about twenty times
    def _build_op(cls, *types: Any) -> _PowerLawsRV:
        inner = [new_variable() for new_variable in types]
        next_rng, normal = draw_standard_normal(inner[1], inner[0])
        _, low, knee, _, slope = inner[2:]
        rising, flat, falling = _compute_segment_masses(*inner[2:])
        x = (rising + flat + falling) * pm.math.invprobit(normal) - rising
        tail = knee - pt.log1p(-slope * pt.maximum(x - flat, 0)) / slope
        draws = pt.exp(pt.switch(x < 0, low + pt.log1p(x), pt.switch(x < flat, low + x, tail)))
        return cls(inputs=inner, outputs=[next_rng, draws])


class PowerLaws(Continuous):
    rv_type = _PowerLawsRV
    rv_op = _PowerLawsRV.rv_op

    @classmethod
    def dist(  # type: ignore[override]
        cls, bottom: float, low: float, knee: float, high: float, slope: float, **options: Any
    ) -> Tensor:
        prior = bottom, low, knee, high, slope
        return super().dist([pt.constant(np.float64(x)) for x in prior], **options)

    def support_point(rv: Tensor, size: Any, *prior: Tensor) -> Tensor:
        return pt.full_like(rv, pt.exp((prior[1] + prior[2]) / 2))

    def logp(value: Tensor, *prior: Tensor) -> Tensor:
        # Numeric constants give a much smaller graph, which is faster to rewrite.
        numbers = [x.data if isinstance(x, Constant) else x for x in prior]
        log_normalizer = get_array_module(*numbers).log(sum(_compute_segment_masses(*numbers)))
        bottom, low, knee, high, slope = prior
        x = pt.log(value)
        density = pt.minimum(x - low, 0) - slope * pt.maximum(x - knee, 0) - x
        inside = (x >= bottom) & (x <= high)
        return pt.switch(inside, density - log_normalizer, -np.inf)


@_default_transform.register(_PowerLawsRV)
def _get_default_transform(op: _PowerLawsRV, rv: Tensor) -> Any:
    bottom, low, _, high = (x.data for x in rv.owner.inputs[2:6])
    is_amplitude = np.all(bottom < low)  # its bounds are too distant to be reached
    return log if is_amplitude else IntervalTransform(np.exp(low), np.exp(high))
