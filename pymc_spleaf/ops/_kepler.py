"""Kepler's equation, and the velocity of one orbit."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt

from pymc_spleaf._base.values import TWO_PI, add_values
from pymc_spleaf.ops._base import NO_SECOND_DERIVATIVES, NativeOp, is_connected


class Kepler(NativeOp):
    """(M, e) -> (E, sine and cosine of the true anomaly); NaN unless 0 <= e < 1.

    e is a scalar, or has the shape of M.
    """

    routine = "kepler"

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[0])] * 3

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        e, (_, sine, cosine), (E_bar, sine_bar, cosine_bar) = inputs[1], outputs, cotangents
        inverse_distance, inverse_square = 1 + e * cosine, 1 / ((1 - e) * (1 + e))
        inverse_root = pt.sqrt(inverse_square)
        pairs = ((sine_bar, cosine), (cosine_bar, -sine))
        angle_bar = add_values(
            *(bar * derivative for bar, derivative in pairs if is_connected(bar))
        )
        M_bar = angle_bar * inverse_distance**2 * (inverse_square * inverse_root)
        e_bar = angle_bar * sine * (1 + inverse_distance) * inverse_square
        if is_connected(E_bar):
            M_bar += E_bar * inverse_distance * inverse_square
            e_bar += E_bar * sine * inverse_root
        return [M_bar, e_bar if e.ndim else e_bar.sum()]


class KeplerianOp(NativeOp):
    """(t, period, K, mean longitude at t_ref, t_ref, e cos ω, e sin ω) -> (velocity, sin θ, cos θ).

    These elements stay regular at e = 0. The last two outputs are only for the pullback.
    """

    routine = "orbit"

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[0])] * 3

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        if any(map(is_connected, cotangents[1:])):
            return self.make_null_gradients(inputs, NO_SECOND_DERIVATIVES)
        _, period, K, _, _, k, h = inputs
        _, sine, cosine = outputs
        e = pt.sqrt(k**2 + h**2)
        omega = pt.switch(e > 0, pt.arctan2(h, k), 0)  # as in C; independent of the sign of 0
        angular_speed = TWO_PI / period * (1 + e * cosine) ** 2 / (1 - e**2) ** 1.5
        derivative = -K * (sine * pt.cos(omega) + cosine * pt.sin(omega)) * angular_speed
        return [
            cotangents[0] * derivative,
            *KeplerianReverseOp()(*inputs, sine, cosine, cotangents[0]),
        ]


class KeplerianReverseOp(NativeOp):
    routine = "orbit_reverse"
    no_gradient_reason = NO_SECOND_DERIVATIVES

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [()] * 6
