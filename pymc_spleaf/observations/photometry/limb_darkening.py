"""Limb darkening under Kipping's prior, in coordinates that NUTS can cross.

That prior is uniform on the triangle (0, 0), (0, 1), (2, -1) of (u₁, u₂). A transit fixes about
u₁ + 0.4 u₂, and that line is a narrow, curved ridge in (q₁, q₂). So NUTS samples this strength, and
the fractional position on its line across the triangle.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_spleaf._base.values import Tensor, Value, get_array_module
from pymc_spleaf.distributions.transforms import PART_PREFIX
from pymc_spleaf.model.components import Transits
from pymc_spleaf.model.variables import Variables, add_dimension
from pymc_spleaf.orbits.transit import from_kipping

SLOPE = 0.4  # which is also the strength at the corner (0, 1)
MAX_STRENGTH = 2 - SLOPE


def _get_u2_bounds(strength: Value) -> tuple[Value, Value]:
    """Return the range of u₂ at this strength."""
    falling = 1 - 2 * (strength - SLOPE) / (MAX_STRENGTH - SLOPE)
    return -strength / MAX_STRENGTH, get_array_module(strength).minimum(strength / SLOPE, falling)


def declare_darkening(
    transits: Transits, start: dict[str, float], variables: Variables
) -> tuple[Tensor, Tensor]:
    """Declares q1 and q2. Returns u₁ and u₂, with an entry for each instrument."""
    parameters = {name: transits.get_parameters(name) for name in ("q1", "q2")}
    dims = {name: add_dimension(f"{name}_of", group) for name, group in parameters.items()}
    if any(parameter.prior.is_user_defined for group in parameters.values() for parameter in group):
        return from_kipping(
            *(variables.declare_vector(x, group, dims=dims[x]) for x, group in parameters.items())
        )

    shape = (len(parameters["q1"]),)
    strength = pm.Triangular(
        f"{PART_PREFIX}darkening", lower=0, c=SLOPE, upper=MAX_STRENGTH, shape=shape
    )
    fraction = pm.Uniform(f"{PART_PREFIX}darkening_share", 0, 1, shape=shape)
    lower, upper = _get_u2_bounds(strength)
    u2 = lower + fraction * (upper - lower)
    u1 = strength - SLOPE * u2
    pm.Deterministic("q1", pt.sqr(u1 + u2), dims=dims["q1"])
    pm.Deterministic("q2", u1 / (2 * (u1 + u2)), dims=dims["q2"])

    first, second = from_kipping(
        *(np.array([start[x.label] for x in group]) for group in parameters.values())
    )
    lower, upper = _get_u2_bounds(first + SLOPE * second)
    variables.initvals[strength.name] = (first + SLOPE * second).astype(strength.dtype)
    variables.initvals[fraction.name] = ((second - lower) / (upper - lower)).astype(fraction.dtype)
    return u1, u2
