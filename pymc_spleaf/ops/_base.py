"""Base class of the Ops, each of which calls one routine of the C library on every back end."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, NullType
from pytensor.graph.basic import Apply
from pytensor.link.c.op import COp

from pymc_spleaf._base.values import Tensor, Value, as_tensor, is_symbolic
from pymc_spleaf._native import binding
from pymc_spleaf.ops import _c
from pymc_spleaf.ops._back_ends import NativeOpMarker, register_loaded_back_ends
from pymc_spleaf.ops._lengths import Length

NO_SECOND_DERIVATIVES = (
    "pymc_spleaf has no second derivatives through an orbit, a noise parameter or the routines of "
    "`ops`. For a Hessian, take finite differences of the gradient, such as model.compile_dlogp()."
)


class NativeOp(NativeOpMarker, COp):
    """Subclasses set `routine` and define `get_output_shapes`, using only + and * on lengths."""

    __props__: tuple[str, ...] = ()
    routine: ClassVar[str]
    # Leading inputs and outputs that are not float64.
    input_dtypes: ClassVar[tuple[str, ...]] = ()
    output_dtypes: ClassVar[tuple[str, ...]] = ()
    no_gradient_reason: ClassVar[str] = (
        "Whitened residuals, predictions and draws of pymc_spleaf cannot be differentiated."
    )

    def get_config(self) -> tuple[int, ...]:
        return ()

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        raise NotImplementedError

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return self.get_output_shapes(shapes)

    def make_node(self, *values: Value) -> Apply:
        register_loaded_back_ends()
        inputs = [
            as_tensor(value, _get_dtype(self.input_dtypes, k)) for k, value in enumerate(values)
        ]
        known = [[Length("?") if n is None else n for n in x.type.shape] for x in inputs]
        outputs = [
            pt.tensor(
                dtype=_get_dtype(self.output_dtypes, k),
                shape=[None if isinstance(n, Length) else n for n in shape],
            )
            for k, shape in enumerate(self.get_output_shapes(known))
        ]
        return Apply(self, inputs, outputs)

    def run(self, *values: Any) -> list[np.ndarray]:
        """Call the routine eagerly on NumPy values."""
        inputs = [
            np.require(value, _get_dtype(self.input_dtypes, k), ["C", "A", "E"])
            for k, value in enumerate(values)
        ]
        shapes = self.get_output_shapes([x.shape for x in inputs])
        outputs = [
            np.empty(shape, _get_dtype(self.output_dtypes, k)) for k, shape in enumerate(shapes)
        ]
        binding.call_routine(
            self.routine, [np.array(self.get_config(), np.int64), *inputs, *outputs]
        )
        return outputs

    def apply(self, *values: Value) -> list[Value]:
        """Return arrays if all `values` are numeric, else symbolic outputs."""
        if any(map(is_symbolic, values)):
            return self(*values, return_list=True)
        return self.run(*values)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        for cell, output in zip(storage, self.run(*inputs), strict=True):
            cell[0] = output

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        return self.make_null_gradients(inputs, self.no_gradient_reason)

    def make_null_gradients(self, inputs: list, reason: str) -> list:
        return [NullType(reason)() for _ in inputs]

    def c_support_code(self, **kwargs: Any) -> str:
        return _c.SUPPORT_CODE

    def c_code(self, node: Apply, name: str, inputs: list, outputs: list, sub: dict) -> str:
        return _c.generate_call_code(self, node, inputs, outputs, sub["fail"])

    def c_code_cache_version_apply(self, node: Apply) -> tuple[str]:
        return _c.compute_cache_version(self, node)

    def __str__(self) -> str:
        return type(self).__name__


def _get_dtype(leading: tuple[str, ...], index: int) -> str:
    return leading[index] if index < len(leading) else "float64"


def is_connected(cotangent: Tensor) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


def fill_disconnected_cotangents(cotangents: list, outputs: list) -> list:
    pairs = zip(cotangents, outputs, strict=True)
    return [bar if is_connected(bar) else pt.zeros_like(output) for bar, output in pairs]
