"""Lazy registration of the native Ops with Numba and JAX.

PyTensor's modules for them are slow to import and change settings. Unpickling an Op must not import
them: PyTensor unpickles every Op in its C cache, in any script that shares the cache.
"""

import sys
from importlib import import_module
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.features import Feature
from pytensor.graph.rewriting.basic import GraphRewriter

BACK_ENDS = ("numba", "jax")


class NativeOpMarker:
    """Marks the Ops that must be registered with a back end."""


def _register_back_end(back_end: str) -> None:
    import_module(f"pymc_spleaf.ops._{back_end}")


def register_loaded_back_ends() -> None:
    for name in BACK_ENDS:
        if f"pytensor.link.{name}.dispatch" in sys.modules:
            _register_back_end(name)


def _has_native_op(fgraph: Any) -> bool:
    ops = (getattr(node.op, "core_op", node.op) for node in fgraph.toposort())
    return any(
        isinstance(op, NativeOpMarker) or (hasattr(op, "fgraph") and _has_native_op(op.fgraph))
        for op in ops
    )


class _BackEndFeature(Feature):
    """Registers the back end on unpickling, when a function is relinked but not rewritten."""

    def __init__(self, back_end: str) -> None:
        self.back_end = back_end
        _register_back_end(back_end)

    def __reduce__(self) -> tuple:
        return _BackEndFeature, (self.back_end,)


class _RegisterBackEnd(GraphRewriter):
    """Changes no node. It runs when a function is about to be compiled for its back end."""

    def __init__(self, back_end: str) -> None:
        self.back_end = back_end

    def apply(self, fgraph: Any) -> None:
        if _has_native_op(fgraph):
            fgraph.attach_feature(_BackEndFeature(self.back_end))


for _name in BACK_ENDS:
    optdb.register(f"pymc_spleaf_{_name}", _RegisterBackEnd(_name), _name, position=0)
