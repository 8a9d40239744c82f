"""Finds the Keplerians in the mean of a SpleafMvNormal."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.values import Tensor, as_tensor
from pymc_spleaf.ops._kepler import Kepler, KeplerianOp
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.graph import Evaluator, substitute_variables
from pymc_spleaf.posterior.trace import find_planet_names, format_planet_name


@dataclass(frozen=True, eq=False)
class Keplerian:
    name: str
    elements: Tensor  # period, K, mean longitude, its epoch, e cos ω, e sin ω
    # The rows whose mean has this velocity added to it, and those that do not depend on it.
    added: np.ndarray
    absent: np.ndarray


def compute_velocity(t: np.ndarray, elements: np.ndarray) -> np.ndarray:
    return KeplerianOp().run(t, *elements)[0]


class _Curve(NamedTuple):
    """One planet's velocities, which are all or part of an Op's output."""

    elements: Tensor
    output: Tensor
    zeroed_output: Tensor  # that output, with zeros for this planet


def find_orbit_nodes(mu: Tensor) -> list[Apply]:
    return [x for x in toposort([mu]) if isinstance(getattr(x.op, "core_op", x.op), KeplerianOp)]


def _split_curves(node: Apply, evaluator: Evaluator) -> list[_Curve]:
    output = node.outputs[0]
    if isinstance(node.op, KeplerianOp):
        return [_Curve(pt.stack(node.inputs[1:]), output, pt.zeros_like(node.inputs[0]))]
    elements = pt.stack(pt.broadcast_arrays(*node.inputs[1:]), -1)
    batch = evaluator.compile_expressions([elements])((0, 0))[0].shape[:-1]
    copy = node.clone().outputs[0]  # distinct from the output that it replaces
    return [_Curve(elements[item], output, copy[item].set(0)) for item in np.ndindex(batch)]


def find_keplerians(fitted: Fitted) -> list[Keplerian]:
    """Find the Keplerians from `Planet.rv`, or from `keplerian` with scalar elements.

    A name in the trace does not imply that a planet enters this mean, at all observations, or at
    the same times. Each is therefore zeroed in the mean to measure its contribution.
    """
    evaluator = fitted.evaluator
    (mu,) = evaluator.substitute_values([as_tensor(fitted.mu)])

    def evaluate_at_probes(expressions: list[Tensor]) -> list[np.ndarray]:
        evaluate = evaluator.compile_expressions(expressions)
        return [*map(np.array, zip(*map(evaluate, evaluator.get_probe_indices()), strict=True))]

    if any(isinstance(node.op, Kepler) and node.outputs[0].ndim > 1 for node in toposort([mu])):
        emit_warning(
            Diagnostic(
                Code.OMITTED_COMPONENT,
                f"The mean of {fitted.name!r} holds a keplerian with vectors for elements, which "
                "is left out of the planets' curves. Call it once for each planet, or use Planet.",
            ),
            stacklevel=3,
        )
    curves = [curve for node in find_orbit_nodes(mu) for curve in _split_curves(node, evaluator)]
    # One planet may be evaluated in pieces, such as once for each instrument.
    orbits: dict[bytes, tuple[Tensor, np.ndarray, dict]] = {}
    for curve, numbers in zip(
        curves, evaluate_at_probes([item.elements for item in curves]), strict=True
    ):
        zeros = orbits.setdefault(numbers.tobytes(), (curve.elements, numbers, {}))[2]
        zeros[curve.output] = curve.zeroed_output
    means = [mu, *(substitute_variables([mu], zeros)[0] for _, _, zeros in orbits.values())]
    full_mean, *reduced = (values.reshape(len(values), -1) for values in evaluate_at_probes(means))

    signatures = _probe_periods_and_amplitudes(fitted.model, evaluate_at_probes)
    planets = list(signatures)
    unnamed = (f"keplerian_{k}" for k in count(1))

    keplerians = []
    for (symbols, numbers, _), reduced_mean in zip(orbits.values(), reduced, strict=True):
        velocities = np.array([compute_velocity(fitted.t, row) for row in numbers])
        change = np.broadcast_to(full_mean - reduced_mean, velocities.shape)
        tolerance = 1e-7 * np.abs(velocities).max() + 1e-13 * np.abs(full_mean).max()
        added, absent = ((abs(change - x) <= tolerance).all(0) for x in (velocities, 0))
        name = _pop_matching_name(signatures, numbers[:, :2]) or next(unnamed)
        keplerians.append(Keplerian(name, symbols, added, absent))
    order = {name: k for k, name in enumerate(planets)}
    return sorted(keplerians, key=lambda orbit: order.get(orbit.name, len(order)))


def _pop_matching_name(signatures: dict[str, Any], period_and_K: np.ndarray) -> str | None:
    for name, signature in signatures.items():
        if np.allclose(signature, period_and_K, rtol=1e-12, atol=0):
            del signatures[name]
            return name
    return None


def _probe_periods_and_amplitudes(
    model: pm.Model, evaluate_at_probes: Callable
) -> dict[str, np.ndarray]:
    """Return the period and K of each named planet at the probe draws."""
    variables = model.named_vars
    names = find_planet_names(name for name, variable in variables.items() if variable.ndim < 2)
    pairs = [pt.broadcast_arrays(variables[f"{x}_period"], variables[f"{x}_K"]) for x in names]
    signatures = {}
    for name, values in zip(
        names, evaluate_at_probes([pt.stack(x, -1) for x in pairs]), strict=True
    ):
        if values.ndim == 2:
            signatures[name] = values
            continue
        (dim,) = model.named_vars_to_dims.get(f"{name}_period") or (None,)
        for k, label in enumerate(model.coords.get(dim) or range(values.shape[1])):
            signatures[format_planet_name(name, label)] = values[:, k]
    return signatures
