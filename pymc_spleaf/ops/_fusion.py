"""Fuses the small arithmetic around native Ops into a few calls of the scalar interpreter.

Priors, transforms, kernel coefficients and their gradients are hundreds of tiny nodes, which take
longer to compile than to sample. Interpreted, they run about as fast, since a node costs more to
call than to compute. Long formulas are slower, so a graph with one is compiled instead.
"""

from collections import defaultdict
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.conditional.op import IfElse, LazyIfElse
from pytensor.graph.features import ReplaceValidate
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor.elemwise import Elemwise

from pymc_spleaf._base.values import Tensor
from pymc_spleaf.ops._base import NativeOp
from pymc_spleaf.ops._loadings import Harmonics
from pymc_spleaf.ops._scalars import GraphTracer, get_instruction_count

NAME = "pymc_spleaf_scalars"
MIN_NODES = 3
MAX_ARGUMENTS = 250  # a graph with one node per observation must not become one huge call
# In units of one interpreted instruction (a few nanoseconds): the cost of handling an array, that
# of one interpreter call, and the maximum accepted slowdown.
ARRAY_COST, CALL_COST, MAX_OVERHEAD = 8, 25, 150
EXTRA_OVERHEAD_WITH_HARMONICS = 10_000  # high rank, and coefficients that are slow to compile


def _group_into_stages(fgraph: Any, nodes: list, tracer: GraphTracer) -> list[list[Tensor]]:
    """Group the traced variables that untraced nodes read into stages of one call each."""
    depth: dict[Tensor, int] = defaultdict(int)
    stages: dict[int, list[Tensor]] = defaultdict(list)
    sizes: dict[int, int] = defaultdict(int)
    for node in nodes:
        traced = tracer.try_trace_node(node)
        node_depth = max(
            (depth[x] + (x in tracer.traced and not traced) for x in node.inputs), default=0
        )
        depth.update(dict.fromkeys(node.outputs, node_depth))
        sizes[node_depth] += traced
    for variable in tracer.traced:
        readers = (reader.outputs for reader, _ in fgraph.clients[variable])
        if any(not outputs or outputs[0] not in tracer.traced for outputs in readers):
            stages[depth[variable]].append(variable)
    return [stages[k] for k in sorted(stages) if sizes[k] >= MIN_NODES]


def _estimate_overhead(calls: list, nodes: list, tracer: GraphTracer) -> int:
    """Estimate how much longer `calls` take than compiled code, in instructions.

    Compiled code fuses the elementwise nodes at negligible cost, but allocates an array for each
    other node and for each argument of a native Op.
    """
    instructions = sum(get_instruction_count(call) for call in calls)
    sources = [x for call in calls for x in call.inputs[2:]]
    arrays = sum(not isinstance(x.owner.op, Elemwise) for x in tracer.traced)
    arrays += sum(len(n.inputs) + len(n.outputs) for n in nodes if isinstance(n.op, NativeOp))
    return (
        instructions
        + CALL_COST * len(calls)
        + ARRAY_COST * (len(sources) - len(set(sources)) - arrays)
    )


class FuseScalars(GraphRewriter):
    def __init__(self, max_overhead: float = MAX_OVERHEAD) -> None:
        self.max_overhead = max_overhead

    def add_requirements(self, fgraph: Any) -> None:
        fgraph.attach_feature(ReplaceValidate())

    def apply(self, fgraph: Any) -> None:
        nodes = fgraph.toposort()
        if not any(isinstance(node.op, NativeOp) for node in nodes):
            return
        # A branch that is not taken must stay unevaluated.
        if any(isinstance(node.op, IfElse | LazyIfElse) for node in nodes):
            return
        tracer = GraphTracer()
        calls = [
            (outputs, tracer.build_call(outputs))
            for outputs in _group_into_stages(fgraph, nodes, tracer)
            if len(tracer.get_sources(outputs)) + len(outputs) <= MAX_ARGUMENTS
        ]
        max_overhead = self.max_overhead
        max_overhead += EXTRA_OVERHEAD_WITH_HARMONICS * any(
            isinstance(node.op, Harmonics) for node in nodes
        )
        if (
            _estimate_overhead([results[0].owner for _, results in calls], nodes, tracer)
            > max_overhead
        ):
            return
        for outputs, results in calls:
            pairs = [(x, pt.cast(new, x.dtype)) for x, new in zip(outputs, results, strict=True)]
            fgraph.replace_all_validate(pairs, reason=NAME)


# After the rewrites for stability, before PyTensor's own fusion. JAX differentiates the rewritten
# graph, which `Scalars` would not allow; "inplace" is the tag that only JAX excludes.
optdb.register(NAME, FuseScalars(), "fast_run", "fusion", "inplace", position=47)
