"""Initial values of the chains, and the diagnosis of a failed initialisation."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.values import Tensor
from pymc_spleaf.inference.density import Point
from pymc_spleaf.orbits.planet import ELEMENTS, get_declared_planets
from pymc_spleaf.posterior.graph import PYTHON


def resolve_initvals(model: pm.Model, initvals: dict[Any, Any]) -> dict[str, Any]:
    """Convert initial orbital elements, which PyMC would ignore, to a planet's free variables."""
    initvals = {str(getattr(key, "name", key)): value for key, value in initvals.items()}
    computed = {variable.name for variable in model.deterministics}
    starts = {name: value for name, value in initvals.items() if name not in computed}
    if initvals.keys() >= {variable.name for variable in model.unobserved_RVs}:
        return starts  # a complete point, such as `optimize` returns
    ignored = initvals.keys() & computed
    for planet in get_declared_planets(model):
        names = {x: getattr(planet, x).name for x in ELEMENTS}
        if elements := {x: initvals[name] for x, name in names.items() if name in ignored}:
            starts |= planet.get_initial_values(elements, starts)
            ignored -= {names[x] for x in elements if x in planet.free_elements}
    if ignored:
        emit_warning(
            Diagnostic(
                Code.IGNORED_OPTION,
                f"initvals for {', '.join(sorted(ignored))} are ignored: the model fixes that, or "
                "computes it from other variables. Set initvals for those.",
                {"names": sorted(ignored)},
            ),
            stacklevel=4,
        )
    return starts


def _format_nonfinite_names(model: pm.Model, expressions: dict[str, Tensor], point: Point) -> str:
    """Return the comma-separated names of the `expressions` that are not finite at `point`."""
    function = model.compile_fn(
        list(expressions.values()), inputs=model.value_vars, mode=PYTHON, on_unused_input="ignore"
    )
    with np.errstate(all="ignore"):
        values = dict(zip(expressions, function(point), strict=True))
    return ", ".join(name for name, value in values.items() if not np.isfinite(value).all())


def _describe_nonfinite_point(model: pm.Model, point: Point) -> str | None:
    variables = model.basic_RVs + model.potentials
    densities = model.logp(variables, sum=False)
    expressions = {x.name: density for x, density in zip(variables, densities, strict=True)}
    if names := _format_nonfinite_names(model, expressions, point):
        return f"the log density of {names} is not finite"
    values = model.continuous_value_vars
    gradients = pt.grad(model.logp(), values, disconnected_inputs="ignore")
    expressions = {
        model.values_to_rvs[x].name: gradient for x, gradient in zip(values, gradients, strict=True)
    }
    if names := _format_nonfinite_names(model, expressions, point):
        return f"the gradient with respect to {names} is not finite"
    return None


def diagnose_initialization_failure(model: pm.Model, initvals: dict[str, Any]) -> str | None:
    """Return a message that names the variables with a non-finite logp or gradient, if any.

    Call it only after a sampler has failed, since samplers try many points near the initial one.
    """
    jitter_by_location = {
        "at the initial values": set(),
        "next to the initial values": set(model.free_RVs),
    }
    for location, jittered in jitter_by_location.items():
        start = make_initial_point_fn(model=model, overrides=initvals, jitter_rvs=jittered)
        if error := _describe_nonfinite_point(model, start(0)):
            return (
                f"Sampling cannot start: {error} {location}. Check the data and the priors, or "
                "give other initvals."
            )
    return None
