"""Compilation of a full graph of static shapes, native Ops included, to interpreter programs."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate, permutations

import numpy as np
import pytensor.scalar as scalar
from pytensor.compile.mode import Mode, optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.tensor.basic import Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.rewriting.basic import constant_folding, local_view_op
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink

from pymc_spleaf._base.values import Tensor
from pymc_spleaf.ops._assembly import MAX_UNROLLED_SIZE, Untraceable
from pymc_spleaf.ops._base import NativeOp
from pymc_spleaf.ops._likelihood import drop_unused_spleaf_gradients
from pymc_spleaf.ops._lowering import lower_graph
from pymc_spleaf.ops._scalars import GraphTracer, Scalars, _perform_on_registers, _require_traceable
from pymc_spleaf.ops._transit import Transit

# PyTensor's rewrites, except those that only benefit compiled code.
REWRITES = Mode("py", "fast_run").excluding(
    "fusion", "inplace", "BlasOpt", "cxx_only", "local_pow_to_nested_squaring"
)
# Above this (about 20,000 observations), fused loops save more time than they take to compile.
MAX_REGISTERS = 500_000
# A light curve's run time is spent in the library's routines, which compiling would not speed up.
MAX_REGISTERS_WITH_TRANSITS = 4_000_000


def _has_two_factors(x: Tensor) -> bool:
    node = x.owner
    is_elementwise = node is not None and type(node.op) is Elemwise
    return is_elementwise and type(node.op.scalar_op) is scalar.Mul and len(node.inputs) == 2


class _FullGraphTracer(GraphTracer):
    max_size = np.inf

    def trace_node(self, node: Apply) -> None:
        if any(type(x.type).__name__.startswith("Sparse") for x in node.inputs):
            raise Untraceable("the interpreter has no sparse matrices")
        if isinstance(getattr(node.op, "core_op", node.op), NativeOp):
            results = self._trace_native_op(node)
        elif type(node.op) is Split:
            results = self._trace_split(node)
        elif self.try_trace_node(node):
            return
        else:
            raise Untraceable(
                f"the interpreter does not support {node.op}, or it exceeds the register limit"
            )
        self.traced.update(zip(node.outputs, results, strict=True))

    def _can_hold(self, node: Apply) -> bool:
        """A constant such as 10 may have a small dtype. Promoting float32 only adds precision."""
        is_reshaped_constant = type(node.op) is DimShuffle and isinstance(node.inputs[0], Constant)
        return is_reshaped_constant or node.outputs[0].dtype == "float32" or super()._can_hold(node)

    def _trace_native_op(self, node: Apply) -> list[np.ndarray]:
        """A `Blockwise` calls its routine once for each batch element."""
        _require_traceable(all(x.dtype == "float64" for x in node.outputs))
        _require_traceable(
            all(x.dtype == "float64" or isinstance(x, Constant) for x in node.inputs)
        )
        op = getattr(node.op, "core_op", node.op)
        depth = 0 if op is node.op else node.op.batch_ndim(node)
        arrays = [self._get_registers(x) if x.dtype == "float64" else x.data for x in node.inputs]
        batch = np.broadcast_shapes(*(x.shape[:depth] for x in arrays))
        _require_traceable(0 not in batch)
        arrays = [np.broadcast_to(x, batch + x.shape[depth:]) for x in arrays]
        config = self.builder.add_integers(np.array(op.get_config(), np.int64))
        shapes = op.get_output_shapes([x.shape[depth:] for x in arrays])
        results = []
        for batch_index in np.ndindex(batch):
            inputs = [
                x[*batch_index, ...]
                if variable.dtype == "float64"
                else self.builder.add_integers(x[*batch_index, ...])
                for x, variable in zip(arrays, node.inputs, strict=True)
            ]
            results.append(self.builder.add_call(op.routine, [config, *inputs], shapes))
        outputs = zip(*results, strict=True)
        return [np.reshape(x, batch + shape) for x, shape in zip(outputs, shapes, strict=True)]

    def _trace_split(self, node: Apply) -> list[np.ndarray]:
        storage: list[list] = [[None] for _ in node.outputs]
        node.op.perform(node, self._get_perform_arguments(node, range(1)), storage)
        return [cell[0].astype(int) for cell in storage]

    def _trace_output(self, node: Apply) -> np.ndarray:
        # By name, since these classes differ between versions.
        name = type(node.op).__name__.removesuffix("1")
        if name == "AdvancedSubtensor":
            return _perform_on_registers(node, self._get_perform_arguments(node, range(1)))
        if name == "AdvancedIncSubtensor":
            return self._trace_scatter_add(node)
        if name == "Dot":
            _require_traceable(node.outputs[0].dtype == "float64")  # a Dot of bools is not a sum
            x, y = map(self._get_registers, node.inputs)
            _require_traceable(x.ndim == y.ndim == 2 and x.shape[1] == y.shape[0])
            return self._sum_first_axis(
                self._apply_operation(scalar.Mul, x.T[:, :, None], y[:, None])
            )
        if name == "AllocEmpty":
            _require_traceable(all(isinstance(x, Constant) for x in node.inputs))
            return self.builder.add_constant(np.zeros([int(x.data) for x in node.inputs]))
        if name == "Alloc" and all(isinstance(x, Constant) for x in node.inputs):  # of bools too
            value, *lengths = (x.data for x in node.inputs)
            return np.broadcast_to(self.builder.add_constant(value), [*map(int, lengths)])
        if name == "CumOp":
            return self._trace_cumulative_op(node)
        return super()._trace_output(node)

    def _trace_cumulative_op(self, node: Apply) -> np.ndarray:
        _require_traceable(node.inputs[0].dtype == "float64")
        x = self._get_registers(node.inputs[0])
        axis = node.op.axis or 0
        entries = np.moveaxis(x.ravel() if node.op.axis is None else x, axis, 0)
        kind = scalar.Add if node.op.mode == "add" else scalar.Mul
        return np.stack(list(accumulate(entries, partial(self._apply_operation, kind))), axis)

    def _sum_first_axis(self, x: np.ndarray) -> np.ndarray:
        _require_traceable(len(x))
        if len(x) <= MAX_UNROLLED_SIZE:
            return reduce(partial(self._apply_operation, scalar.Add), x)
        sums = [self.builder.add_sum(column) for column in x.reshape(len(x), -1).T]
        return np.reshape(sums, x.shape[1:])

    def _trace_reduction(self, node: Apply) -> np.ndarray:
        """A sum of products along one axis of a matrix, as in a linear model, is one block."""
        (x,) = node.inputs
        is_sum = type(node.op.scalar_op) is scalar.Add and node.outputs[0].dtype == "float64"
        if is_sum and x.ndim == 2 and node.outputs[0].ndim == 1 and _has_two_factors(x):
            (axis,) = node.op.axis
            factors = np.broadcast_arrays(*map(self._get_registers, x.owner.inputs))
            for one, other in permutations(np.moveaxis(factor, axis, 0) for factor in factors):
                if other.size > MAX_UNROLLED_SIZE and (one == one[:, :1]).all():
                    return self.builder.add_product(one[:, 0], other)
        return super()._trace_reduction(node)

    def _reduce_first_axis(self, node: Apply, x: np.ndarray) -> np.ndarray:
        kind, zero = type(node.op.scalar_op), self.builder.add_constant(np.zeros(()))
        if len(x) <= MAX_UNROLLED_SIZE or kind not in (scalar.Add, scalar.AND, scalar.OR):
            return super()._reduce_first_axis(node, x)
        if kind is scalar.AND:
            return self._apply_operation(
                scalar.EQ, self._sum_first_axis(self._apply_operation(scalar.Invert, x)), zero
            )
        return (
            self._sum_first_axis(x)
            if kind is scalar.Add
            else self._apply_operation(scalar.GT, self._sum_first_axis(x), zero)
        )

    def _trace_scatter_add(self, node: Apply) -> np.ndarray:
        """x[index] += y on a vector: the gradient of a value per instrument."""
        _require_traceable(len(node.inputs) == 3 and not node.op.set_instead_of_inc)
        _require_traceable(not getattr(node.op, "ignore_duplicates", False))
        _require_traceable(all(x.dtype == "float64" for x in node.inputs[:2]))
        x, y, index = self._get_perform_arguments(node, range(2))
        if node.inputs[1].type.shape in ((), (1,)):  # the gradient of a sum over some rows
            y = np.full(index.shape, y.item())
        _require_traceable(x.ndim == 1 and index.dtype.kind in "iu" and y.shape == index.shape)
        _require_traceable(index.size and -len(x) <= index.min() and index.max() < len(x))
        targets = np.arange(len(x))[index.ravel()]
        ends = np.cumsum(np.bincount(targets, minlength=len(x)))
        groups = np.split(y.ravel().astype(int)[np.argsort(targets, kind="stable")], ends[:-1])
        return self._apply_operation(
            scalar.Add, x.astype(int), np.array([*map(self.builder.add_sum, groups)])
        )


class Program:
    """A function of one vector."""

    def __init__(self, code: np.ndarray, constants: np.ndarray, shapes: list[tuple]) -> None:
        self.code, self.constants, self.shapes = code, constants, shapes

    def __call__(self, x: np.ndarray) -> list[np.ndarray]:
        return Scalars(self.shapes).run(self.code, self.constants, x)


def _apply_minimal_rewrites(graph: FunctionGraph, rewrites: Sequence[str]) -> None:
    selected_rewrites = [optdb["canonicalize"][name] for name in rewrites]
    MergeOptimizer().rewrite(graph)
    in2out(
        *selected_rewrites, local_view_op, constant_folding, drop_unused_spleaf_gradients
    ).rewrite(graph)
    # These stop NaNs in the unselected branch of a switch from reaching the gradient.
    in2out(local_mul_switch_sink, local_div_switch_sink).rewrite(graph)


def compile_programs(
    x: Tensor, groups: Sequence[Sequence[Tensor]], *rewrites: str, is_stable: bool = False
) -> list[Program]:
    """Return one `Program` for each group of outputs, which depend only on `x`.

    Raises Untraceable if the interpreter does not support the graph. With `is_stable`, the graph is
    taken to be numerically stable and most of PyTensor's rewrites, which are slow, are skipped. It
    is then more likely to be untraceable.
    """
    graph = FunctionGraph([x], [output for group in groups for output in group], clone=True)
    if is_stable:
        _apply_minimal_rewrites(graph, rewrites)
    else:
        REWRITES.including(*rewrites).optimizer.rewrite(graph)
    lower_graph(graph)
    has_transit = any(
        isinstance(getattr(x.op, "core_op", x.op), Transit) for x in graph.apply_nodes
    )
    tracer = _FullGraphTracer(MAX_REGISTERS_WITH_TRANSITS if has_transit else MAX_REGISTERS)
    (x,) = graph.inputs
    tracer._get_registers(x)
    for node in graph.toposort():
        tracer.trace_node(node)
    programs, outputs = [], map(tracer._get_registers, graph.outputs)
    for results in ([next(outputs) for _ in group] for group in groups):
        code = tracer.builder.encode([x], np.concatenate([x.ravel() for x in results]))
        programs.append(Program(*code, [result.shape for result in results]))
    return programs
