"""Arithmetic on small tensors, as a program for the interpreter in csrc/scalars/.

A tensor is traced as an array of register numbers, so NumPy does the broadcasting and each Op's
own `perform` the indexing.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pytensor.scalar as scalar
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor
from pytensor.tensor.type import TensorType

from pymc_spleaf._base.values import Tensor
from pymc_spleaf._native import binding
from pymc_spleaf.ops._assembly import MAX_UNROLLED_SIZE, BytecodeBuilder, Untraceable
from pymc_spleaf.ops._base import NativeOp

# By exact type: a subclass may have different semantics.
OPERATIONS = {
    kind: binding.SCALAR_OPERATIONS[kind.__name__.upper().removeprefix("SCALAR")]
    for kind in vars(scalar).values()
    if isinstance(kind, type)
    and kind.__name__.upper().removeprefix("SCALAR") in binding.SCALAR_OPERATIONS
}
LOGICAL_OPS = (scalar.AND, scalar.OR, scalar.Invert)
BOOLEAN_OUTPUT_OPS = (*LOGICAL_OPS, scalar.LogicalComparison, scalar.FixedLogicalComparison)
REDUCTIONS = (
    scalar.Add,
    scalar.Mul,
    scalar.AND,
    scalar.OR,
    *map(type, (scalar.maximum, scalar.minimum)),
)
REARRANGEMENTS = (Alloc, Join, Reshape, SpecifyShape, Subtensor)


class Scalars(NativeOp):
    """(program, *arrays) -> arrays of the given shapes. It appears only in rewritten graphs."""

    __props__ = ("shapes",)
    routine = "scalars"
    input_dtypes = ("int32",)

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        self.shapes = tuple(shapes)

    def get_config(self) -> tuple[int, ...]:
        return (len(self.shapes),)

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return list(self.shapes)


def get_instruction_count(node: Apply) -> int:
    return int(node.inputs[0].data[1])


def _require_traceable(condition: object) -> None:
    if not condition:
        raise Untraceable("the interpreter does not support one of its operations")


def _perform_on_registers(node: Apply, inputs: list) -> np.ndarray:
    storage: list[list[Any]] = [[None]]
    try:
        node.op.perform(node, inputs, storage)
    except (AssertionError, IndexError, ValueError) as error:  # the graph will raise it when run
        raise Untraceable from error
    return np.asarray(storage[0][0]).astype(int)


class GraphTracer:
    """Traces small tensors only: per-observation arrays stay in compiled loops."""

    max_size: float = MAX_UNROLLED_SIZE

    def __init__(self, max_registers: float = np.inf) -> None:
        self.builder = BytecodeBuilder(max_registers)
        self.traced: dict[Tensor, np.ndarray] = {}
        self._sources: dict[Tensor, dict[Tensor, None]] = {}  # ordered sets

    def try_trace_node(self, node: Apply) -> bool:
        """Trace `node` and return whether that succeeded. Call in topological order."""
        try:
            (output, *others) = node.outputs
            _require_traceable(
                not others and not node.op.destroy_map and isinstance(output.type, TensorType)
            )
            _require_traceable(self._can_hold(node))
            _require_traceable(prod(n for n in output.type.shape if n is not None) <= self.max_size)
            result = np.asarray(self._trace_output(node))
            _require_traceable(0 < result.size <= self.max_size)
        except Untraceable:
            return False
        self.traced[output] = result
        self._sources[output] = self.get_sources(node.inputs)
        return True

    def _can_hold(self, node: Apply) -> bool:
        return node.outputs[0].dtype in ("float64", "bool")

    def build_call(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """Return `outputs` in float64, from one Op that reads no other traced variable."""
        results = [self.traced[output] for output in outputs]
        inputs = self.get_sources(outputs)  # even if unread, since they may raise errors
        program = self.builder.encode(inputs, np.concatenate([x.ravel() for x in results]))
        return Scalars([result.shape for result in results])(*program, *inputs, return_list=True)

    def get_sources(self, variables: Sequence[Tensor]) -> dict[Tensor, None]:
        """Return the untraced variables that `variables` are computed from."""
        variables = [x for x in variables if not isinstance(x, Constant)]
        return {source: None for x in variables for source in self._sources.get(x, [x])}

    def _get_registers(self, x: Tensor) -> np.ndarray:
        if x in self.traced:
            return self.traced[x]
        _require_traceable(isinstance(x.type, TensorType))
        lengths = x.data.shape if isinstance(x, Constant) else x.type.shape
        _require_traceable(None not in lengths and prod(lengths) <= self.max_size)
        if isinstance(x, Constant):
            _require_traceable(x.data.dtype.kind in "biuf")
            return self.builder.add_constant(x.data)
        _require_traceable(x.dtype in ("float64", "bool"))
        return self.builder.add_input(x, lengths)

    def _apply_operation(self, kind: type, *operands: np.ndarray) -> np.ndarray:
        return self.builder.add_operation(OPERATIONS[kind], *operands)

    def _fold_operands(self, node: Apply, operands: Sequence[np.ndarray]) -> np.ndarray:
        return reduce(lambda x, y: self._apply_operation(type(node.op.scalar_op), x, y), operands)

    def _trace_output(self, node: Apply) -> np.ndarray:
        op = node.op
        if type(op) is Elemwise:
            return self._trace_elemwise(node)
        if type(op) is DimShuffle:
            return _perform_on_registers(node, [self._get_registers(node.inputs[0])])
        if type(op) is MakeVector:
            return np.array([self._get_registers(x) for x in node.inputs])
        if isinstance(op, CAReduce):
            return self._trace_reduction(node)
        if type(op) is IncSubtensor:
            return self._trace_increment(node)
        _require_traceable(type(op) in REARRANGEMENTS and node.outputs[0].dtype == "float64")
        data = range(len(node.inputs) if type(op) is Join else 1)
        return _perform_on_registers(node, self._get_perform_arguments(node, data))

    def _get_perform_arguments(self, node: Apply, data: range) -> list:
        """Return registers for the inputs in `data`, in a dummy dtype, and constant indices."""
        for x in node.inputs[: data.start] + node.inputs[data.stop :]:
            _require_traceable(isinstance(x, Constant))
        return [
            self._get_registers(x).astype(float) if k in data else x.data
            for k, x in enumerate(node.inputs)
        ]

    def _check_types(self, node: Apply) -> None:
        """Reject arithmetic on bools and logic on integers, whose semantics differ."""
        op, has_boolean_output = node.op.scalar_op, node.outputs[0].dtype == "bool"
        _require_traceable(type(op) in OPERATIONS)
        _require_traceable(
            has_boolean_output == isinstance(op, BOOLEAN_OUTPUT_OPS) or type(op) is scalar.Switch
        )
        _require_traceable(
            not isinstance(op, LOGICAL_OPS) or all(x.dtype == "bool" for x in node.inputs)
        )

    def _trace_elemwise(self, node: Apply) -> np.ndarray:
        kind = type(node.op.scalar_op)
        if kind is scalar.Cast:
            _require_traceable(node.outputs[0].dtype == "float64")
            return self._get_registers(node.inputs[0])
        if kind not in (scalar.Second, scalar.Identity):
            self._check_types(node)
        operands = [self._get_registers(x) for x in node.inputs]
        lengths = np.max([x.shape for x in operands], axis=0)
        for x, operand in zip(node.inputs, operands, strict=True):  # else PyTensor raises an error
            _require_traceable(
                np.array_equal(operand.shape, np.where(x.type.broadcastable, 1, lengths))
            )
        if kind not in OPERATIONS:
            return np.broadcast_arrays(*operands)[-1]
        if kind in (scalar.Add, scalar.Mul):
            return self._fold_operands(node, operands)
        return self._apply_operation(kind, *operands)

    def _trace_reduction(self, node: Apply) -> np.ndarray:
        _require_traceable(type(node.op.scalar_op) in REDUCTIONS)
        self._check_types(node)
        x = self._get_registers(node.inputs[0])
        axes = range(x.ndim) if node.op.axis is None else node.op.axis
        x = np.moveaxis(x, axes, range(len(axes)))
        return self._reduce_first_axis(
            node, x.reshape(prod(x.shape[: len(axes)]), *x.shape[len(axes) :])
        )

    def _reduce_first_axis(self, node: Apply, x: np.ndarray) -> np.ndarray:
        """Reduce `x` along its first axis with the scalar op of `node`."""
        _require_traceable(len(x))
        return self._fold_operands(node, list(x))

    def _trace_increment(self, node: Apply) -> np.ndarray:
        _require_traceable(all(x.dtype == "float64" for x in node.inputs[:2]))
        x, y, *indices = self._get_perform_arguments(node, range(2))
        scattered = _perform_on_registers(node, [np.zeros_like(x), y + 1, *indices]) - 1
        if not node.op.set_instead_of_inc:
            added = self._apply_operation(scalar.Add, x, np.maximum(scattered, 0))
            return np.where(scattered < 0, x, added).astype(int)
        return np.where(scattered < 0, x, scattered).astype(int)
