"""Lowering of operations that the interpreter lacks to those that it supports."""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as scalar
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor.elemwise import Elemwise

from pymc_spleaf._base.values import Tensor


def _compute_sqrt_complement(x: Tensor) -> Tensor:
    """Return √(1 - x²), without cancellation near x = ±1."""
    return pt.sqrt((1 - x) * (1 + x))


FORMULAS: dict[type, Callable[..., Tensor]] = {
    scalar.Log10: lambda x: pt.log(x) / np.log(10),
    scalar.Log2: lambda x: pt.log(x) / np.log(2),
    scalar.Exp2: lambda x: pt.exp(x * np.log(2)),
    scalar.Tan: lambda x: pt.sin(x) / pt.cos(x),
    scalar.ArcCos: lambda x: pt.arctan2(_compute_sqrt_complement(x), x),
    scalar.ArcSin: lambda x: pt.arctan2(x, _compute_sqrt_complement(x)),
    scalar.Sinh: lambda x: (pt.expm1(x) - pt.expm1(-x)) / 2,
    scalar.Cosh: lambda x: (pt.exp(x) + pt.exp(-x)) / 2,
    scalar.ArcTanh: lambda x: (pt.log1p(x) - pt.log1p(-x)) / 2,
    scalar.Log1mexp: lambda x: pt.switch(x < -1, pt.log1p(-pt.exp(x)), pt.log(-pt.expm1(x))),
    scalar.Ceil: lambda x: -pt.floor(-x),
    scalar.Mod: lambda x, y: x - y * pt.floor(x / y),
    scalar.Clip: lambda x, low, high: pt.switch(x < low, low, pt.switch(x > high, high, x)),
}


def _lower_triangular_solve(node: Apply) -> Tensor | None:
    """Lower a solve with a constant triangular matrix (MvNormal priors) to a product."""
    op = getattr(node.op, "core_op", node.op)
    if type(op).__name__ != "SolveTriangular" or not isinstance(node.inputs[0], Constant):
        return None
    triangle, right = node.inputs
    identity = np.eye(triangle.data.shape[-1])
    masked = np.tril(triangle.data) if op.lower else np.triu(triangle.data)
    inverse = np.linalg.inv(np.where(identity, 1, masked) if op.unit_diagonal else masked)
    if op.b_ndim == 1:
        return (inverse * right[..., None, :]).sum(axis=-1)
    return (inverse[..., None] * right[..., None, :, :]).sum(axis=-2)


def _lower_softmax(node: Apply) -> Tensor | None:
    """Lower softmax Ops (Dirichlet priors). Their classes vary by version, so match by name."""
    name = type(node.op).__name__
    if name == "SoftmaxGrad":
        bar, probabilities = node.inputs
        return probabilities * (bar - (bar * probabilities).sum(node.op.axis, keepdims=True))
    if name not in ("Softmax", "LogSoftmax"):
        return None
    (x,) = node.inputs
    x = x - x.max(node.op.axis, keepdims=True)
    logs = x - pt.log(pt.exp(x).sum(node.op.axis, keepdims=True))
    return logs if name == "LogSoftmax" else pt.exp(logs)


def _lower_elemwise(node: Apply) -> Tensor | None:
    formula = FORMULAS.get(type(node.op.scalar_op)) if type(node.op) is Elemwise else None
    return formula(*(x.astype("float64") for x in node.inputs)) if formula else None


def _inline_inner_graphs(graph: FunctionGraph) -> None:
    """PyTensor keeps some derivatives, such as a mixture's, as one Op around a graph."""
    while nodes := [node for node in graph.toposort() if isinstance(node.op, OpFromGraph)]:
        node = nodes[-1]
        replacements = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
        for inner in node.op.fgraph.toposort():
            copy = inner.op.make_node(*(replacements.get(x, x) for x in inner.inputs))
            replacements.update(zip(inner.outputs, copy.outputs, strict=True))
        outputs = [replacements.get(x, x) for x in node.op.inner_outputs]
        graph.replace_all(list(zip(node.outputs, outputs, strict=True)), import_missing=True)


def lower_graph(graph: FunctionGraph) -> None:
    _inline_inner_graphs(graph)
    for node in graph.toposort():
        if getattr(node.outputs[0], "dtype", None) != "float64":
            continue
        for rewrite in (_lower_elemwise, _lower_triangular_solve, _lower_softmax):
            if (replacement := rewrite(node)) is not None:
                graph.replace(node.outputs[0], replacement, import_missing=False)
