"""Ops on a whole noise model. Their inputs and `layout` are described in csrc/model/model.h."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_spleaf._base.values import Tensor, add_values
from pymc_spleaf.ops._base import NO_SECOND_DERIVATIVES, NativeOp, is_connected

STEPS, RESIDUAL = 1, 2


class Plan(NativeOp):
    """(t, Leaf rows, Leaf columns, *calibration labels) -> (plan, time steps); see model/plan.h."""

    __props__ = ("rank", "allow_ungrouped")
    routine = "plan"
    input_dtypes = ("float64", "int64", "int64")
    output_dtypes = ("int32",)
    no_gradient_reason = "The times of a covariance cannot be free parameters."

    def __init__(self, rank: int, allow_ungrouped: bool) -> None:
        self.rank = rank
        self.allow_ungrouped = allow_ungrouped

    def get_config(self) -> tuple[int, ...]:
        return (self.rank, int(self.allow_ungrouped))

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        (n,), (leaf_entries,), calibrations = shapes[0], shapes[1], len(shapes) - 3
        return [(n * (2 + calibrations) + leaf_entries + (calibrations + 1),), (n,)]


class ModelOp(NativeOp):
    __props__: tuple[str, ...] = ("layout",)
    input_dtypes = ("int32",)

    def __init__(self, layout: tuple[int, ...]) -> None:
        self.layout = layout

    def get_config(self) -> tuple[int, ...]:
        return self.layout


class LogLikelihood(ModelOp):
    """(plan, steps, residual, *parameters) -> (ln L, the gradients of `gradient_slots`)."""

    __props__ = ("layout", "gradient_slots")
    routine = "log_likelihood"

    def __init__(self, layout: tuple[int, ...], gradient_slots: Sequence[int]) -> None:
        self.layout = layout
        self.gradient_slots = tuple(gradient_slots)

    def with_gradient_slots(self, gradient_slots: Sequence[int]) -> LogLikelihood:
        return type(self)(self.layout, gradient_slots)

    def get_config(self) -> tuple[int, ...]:
        return (*self.layout, *self.gradient_slots)

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [(), *(tuple(shapes[RESIDUAL + slot]) for slot in self.gradient_slots)]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        full_op = self.with_gradient_slots(range(len(inputs) - RESIDUAL))
        gradient_bars = dict(zip(self.gradient_slots, cotangents[1:], strict=True))
        solution_bar = gradient_bars.pop(0, None)
        if any(map(is_connected, gradient_bars.values())):
            return self.make_null_gradients(inputs, NO_SECOND_DERIVATIVES)
        contributions = []
        if is_connected(cotangents[0]):
            gradients = (outputs if self == full_op else full_op(*inputs))[1:]
            contributions.append([cotangents[0] * gradient for gradient in gradients])
        if solution_bar is not None and is_connected(solution_bar):
            contributions.append(_compute_solution_pullback(full_op, inputs, solution_bar))
        null_gradients = self.make_null_gradients(inputs[:RESIDUAL], Plan.no_gradient_reason)
        return null_gradients + [
            add_values(*slot_contributions)
            for slot_contributions in zip(*contributions, strict=True)
        ]


def _compute_solution_pullback(full_op: LogLikelihood, inputs: list, bar: Tensor) -> list[Tensor]:
    """The pullback of -C⁻¹r, from two gradients: they are quadratic in r, so this is exact."""
    residual = inputs[RESIDUAL]
    # Scale both vectors to 2**60, so that the log-determinant's contribution is negligible.
    a, b = (2.0**60 / pt.maximum(pt.max(abs(x)), np.float64(1e-100)) for x in (residual, bar))
    plus, minus = (
        full_op(*inputs[:RESIDUAL], a * residual + sign * b * bar, *inputs[RESIDUAL + 1 :])[1:]
        for sign in (1, -1)
    )
    differences = [(p - m) / (2 * b) for p, m in zip(plus, minus, strict=True)]
    return [differences[0], *(difference / a for difference in differences[1:])]


@register_specialize
@node_rewriter([LogLikelihood])
def drop_unused_spleaf_gradients(fgraph: Any, node: Any) -> dict | None:
    """Remove unused entries from `gradient_slots`.

    With none left the reverse pass is skipped; with no timescale slots, S is not taped.
    """
    value, *gradients = node.outputs
    used = {
        s: g for s, g in zip(node.op.gradient_slots, gradients, strict=True) if fgraph.clients[g]
    }
    if len(used) == len(gradients):
        return None
    outputs = node.op.with_gradient_slots(list(used))(*node.inputs, return_list=True)
    return dict(zip([value, *used.values()], outputs, strict=True))


class Predict(ModelOp):
    """For the rows past the end of the residual: mean, variance, and variance given earlier rows.

    The last input has an entry for each of them. Unless one is positive, all outputs are NaN.
    """

    routine = "predict"

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[-1])] * 3


class Whiten(ModelOp):
    """D^(-1/2) L⁻¹ of each vector along the last axis."""

    routine = "whiten"

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[RESIDUAL])]


class Color(Whiten):
    """L D^(1/2) of each vector along the last axis."""

    routine = "color"


class Sinusoids(ModelOp):
    """The periodogram's statistics at each frequency; see csrc/periodogram/sinusoids.h."""

    routine = "sinusoids"

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[-1])] * 2
