"""Ops that make loadings row by row. Their arguments are described in csrc/loadings/."""

from collections.abc import Sequence
from math import prod
from typing import Any

from pymc_spleaf.ops._base import NO_SECOND_DERIVATIVES, NativeOp, fill_disconnected_cotangents

FIXED_INPUTS_MESSAGE = "The times, exposures and series of a covariance cannot be free parameters."


class _SizedOp(NativeOp):
    __props__ = ("sizes",)

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = tuple(sizes)

    def get_config(self) -> tuple[int, ...]:
        return self.sizes


class Exposures(_SizedOp):
    """(later, earlier, t, exposure, decay, *q) -> four functions of a block's generator.

    `sizes` are those of its factors. Two results are by row and two by pair, and each is one array
    for every entry of the block's state.
    """

    routine = "exposures"
    input_dtypes = ("int64", "int64")

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[k]) for k in (2, 2, 0, 0) for _ in range(prod(self.sizes))]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        reverse = ExposuresReverse(self.sizes)
        bars = reverse(
            *inputs, *fill_disconnected_cotangents(cotangents, outputs), return_list=True
        )
        return [*self.make_null_gradients(inputs[:4], FIXED_INPUTS_MESSAGE), *bars]


class ExposuresReverse(_SizedOp):
    routine = "exposures_reverse"
    input_dtypes = Exposures.input_dtypes
    no_gradient_reason = NO_SECOND_DERIVATIVES

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [()] * (1 + self.sizes.count(2))


class Harmonics(_SizedOp):
    """(t, series, frequency, real, imaginary) -> (2H + 1) R columns; `sizes` are H, series, R."""

    routine = "harmonics"

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        highest, _, columns = self.sizes
        return [tuple(shapes[0])] * ((2 * highest + 1) * columns)

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        bars = HarmonicsReverse(self.sizes)(
            *inputs, *fill_disconnected_cotangents(cotangents, outputs)
        )
        return [*self.make_null_gradients(inputs[:2], FIXED_INPUTS_MESSAGE), *bars]


class HarmonicsReverse(_SizedOp):
    routine = "harmonics_reverse"
    no_gradient_reason = NO_SECOND_DERIVATIVES

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shape) for shape in shapes[2:5]]
