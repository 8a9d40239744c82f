"""The JAX back end: a callback into the same C, with each Op's own pullback as its derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.compile.mode import JAX
from pytensor.gradient import DisconnectedType, NullType
from pytensor.graph.fg import FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify

from pymc_spleaf.ops._base import NativeOp
from pymc_spleaf.ops._likelihood import RESIDUAL, LogLikelihood


def _make_callback(op: NativeOp, dtypes: list[str]) -> Callable:
    def call_routine(*values: Any) -> list:
        if not jax.config.jax_enable_x64:
            raise RuntimeError("pymc_spleaf needs float64, but JAX's jax_enable_x64 is off.")
        shapes = op.get_output_shapes([jnp.shape(value) for value in values])
        results = [jax.ShapeDtypeStruct(*pair) for pair in zip(shapes, dtypes, strict=True)]
        return jax.pure_callback(op.run, results, *values, vmap_method="sequential")

    return call_routine


def _compile_pullback(
    op: NativeOp, node: Any, gradient_indices: list[int], used: list[bool]
) -> Callable:
    """(inputs, outputs, the used outputs' cotangents) -> those of `gradient_indices`."""
    inputs = [x.type() for x in node.inputs]
    outputs = [y.type() for y in node.outputs]
    seeds = [y.type() if u else DisconnectedType()() for y, u in zip(outputs, used, strict=True)]
    bars = op.pullback(inputs, outputs, seeds)
    for k in gradient_indices:
        if isinstance(bars[k].type, NullType):
            raise NotImplementedError(bars[k].type.why_null)
    graph_inputs = [*inputs, *outputs, *(seed for seed, u in zip(seeds, used, strict=True) if u)]
    graph = FunctionGraph(graph_inputs, [bars[k] for k in gradient_indices])
    JAX.optimizer.rewrite(graph)
    return jax_funcify(graph)


def _is_zero(cotangent: Any) -> bool:
    return isinstance(cotangent, jax.custom_derivatives.SymbolicZero)


@jax_funcify.register(NativeOp)
def _funcify_native_op(op: NativeOp, node: Any, **kwargs: Any) -> Callable:
    call_routine = _make_callback(op, [y.dtype for y in node.outputs])

    def run_forward(*primals: Any) -> tuple[list, Any]:
        values = [primal.value for primal in primals]
        gradient_indices = [k for k, primal in enumerate(primals) if primal.perturbed]
        if (
            isinstance(op, LogLikelihood)
            and not op.gradient_slots
            and min(gradient_indices) >= RESIDUAL
        ):
            # The sampler's path: one call gives the value and all that the reverse pass needs.
            fused = op.with_gradient_slots([k - RESIDUAL for k in gradient_indices])
            value, *gradients = _make_callback(fused, ["float64"] * (len(gradient_indices) + 1))(
                *values
            )
            return [value], (dict(zip(gradient_indices, gradients, strict=True)), None, None)
        outputs = call_routine(*values)
        return outputs, (dict.fromkeys(gradient_indices), values, outputs)

    def run_backward(saved: Any, cotangents: list) -> tuple:
        gradients, values, outputs = saved
        used = [not _is_zero(cotangent) for cotangent in cotangents]
        if not any(used):
            gradients = {}
        elif values is None:
            gradients = {k: cotangents[0] * gradient for k, gradient in gradients.items()}
        else:
            pullback = _compile_pullback(op, node, list(gradients), used)
            seeds = [cotangent for cotangent in cotangents if not _is_zero(cotangent)]
            gradients = dict(zip(gradients, pullback(*values, *outputs, *seeds), strict=True))
        return tuple(gradients.get(k) for k in range(len(node.inputs)))

    differentiable = jax.custom_vjp(call_routine)
    differentiable.defvjp(run_forward, run_backward, symbolic_zeros=True)

    def run_op(*values: Any) -> Any:
        outputs = differentiable(*values)
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    return run_op
