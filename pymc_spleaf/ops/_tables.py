"""Precomputes the values that depend only on fixed times and timescales; see csrc/lanes/table.h.

The table is made from constants of the graph and becomes one itself, so it cannot go stale, and
threads and processes have nothing to share. Times in `pm.Data` get no table.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_spleaf.ops._likelihood import RESIDUAL, LogLikelihood, ModelOp

NAME = "pymc_spleaf_tables"
# Numba cannot cache a function with a constant of over 10⁶ bytes. This is about 12,000 observations
# with the model of Delisle et al. (2020).
MAX_TABLE_SIZE = 125_000
SERIES, LEAF = 1, 4  # indices into `layout`


class Tabulate(ModelOp):
    """(plan, steps, residual, *parameters) -> (the table's size, an array that starts with it)."""

    routine = "tabulate"
    output_dtypes = ("int64",)

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [(), (MAX_TABLE_SIZE,)]


class TabulatedLogLikelihood(LogLikelihood):
    """`LogLikelihood` with a table as one more input."""

    routine = "tabulated_log_likelihood"

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        *model_inputs, table = inputs
        base_op = LogLikelihood(self.layout, self.gradient_slots)
        null_gradients = self.make_null_gradients([table], "A table is a constant.")
        return base_op.pullback(model_inputs, outputs, cotangents) + null_gradients


def make_table(layout: tuple[int, ...], inputs: Sequence[Any]) -> np.ndarray | None:
    """Return the table for the `inputs` of a `LogLikelihood`, or None if it cannot have one."""
    plan, steps = inputs[:RESIDUAL]
    if not isinstance(plan, Constant) or not isinstance(steps, Constant):
        return None
    if layout[LEAF] >= 0 or steps.data.size > MAX_TABLE_SIZE:
        return None
    series = [np.zeros(steps.data.size)] * (1 + layout[SERIES])
    scalars = [
        x.data if isinstance(x, Constant) else np.nan for x in inputs[RESIDUAL + len(series) :]
    ]
    size, buffer = Tabulate(layout).run(plan.data, steps.data, *series, *scalars)
    return buffer[:size].copy() if size else None


@node_rewriter([LogLikelihood])
def add_table(fgraph: Any, node: Any) -> list | None:
    if type(node.op) is not LogLikelihood:
        return None
    table = make_table(node.op.layout, node.inputs)
    if table is None:
        return None
    tabulated = TabulatedLogLikelihood(node.op.layout, node.op.gradient_slots)
    return tabulated(*node.inputs, pt.constant(table), return_list=True)


# After constants are folded and unused gradients are dropped.
optdb.register(NAME, in2out(add_table), "fast_run", position=46)
