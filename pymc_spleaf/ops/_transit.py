"""The flux of a star during a planetary transit."""

from collections.abc import Sequence
from typing import Any

from pymc_spleaf.ops._base import NO_SECOND_DERIVATIVES, NativeOp

SCALAR_INPUT_COUNT = 10


class Transit(NativeOp):
    """The change in relative flux; NaN for an impossible transit.

    Its inputs are those of `KeplerianOp`, with the radius ratio instead of K; then a/R, cos i, the
    two coefficients of limb darkening, and the exposure: one, or one for each time.
    """

    routine = "transit"

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[0])]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        # Times are seldom free, and a node with unused outputs is never evaluated.
        *bars, _ = TransitReverse(with_times=False)(*inputs, *cotangents)
        *_, t_bar = TransitReverse(with_times=True)(*inputs, *cotangents)
        null_gradients = self.make_null_gradients(
            inputs[-1:], "An exposure cannot be a free parameter."
        )
        return [t_bar, *bars, *null_gradients]


class TransitReverse(NativeOp):
    __props__ = ("with_times",)
    routine = "transit_reverse"
    no_gradient_reason = NO_SECOND_DERIVATIVES

    def __init__(self, with_times: bool) -> None:
        self.with_times = with_times

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [*[()] * SCALAR_INPUT_COUNT, tuple(shapes[0]) if self.with_times else (0,)]
