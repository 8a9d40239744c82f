"""Arithmetic on values that are numbers or PyTensor expressions.

Numbers stay numbers, so what is constant never enters the graph.
"""

from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable

type Value = Any  # a float64 NumPy scalar or array, or a float64 tensor
type Tensor = Any

ZERO, ONE, TWO_PI = np.float64(0), np.float64(1), np.float64(2 * np.pi)


def is_symbolic(value: object) -> bool:
    return isinstance(value, Variable)


def is_number(value: Value, number: float) -> bool:
    return not is_symbolic(value) and np.ndim(value) == 0 and bool(value == number)


def get_array_module(*values: Value) -> Any:
    """Return `pytensor.tensor` if any value is symbolic, else `numpy`."""
    return pt if any(map(is_symbolic, values)) else np


def unwrap_constant(value: Value) -> Value:
    return value.data[()] if isinstance(value, Constant) else value


def get_numeric_value(value: Value) -> np.ndarray | None:
    """Return the current value of a constant or `pm.Data`; None for any other expression."""
    value = unwrap_constant(value)
    if isinstance(value, SharedVariable):
        return np.asarray(value.get_value(borrow=True))
    return None if is_symbolic(value) else np.asarray(value)


def get_known_shape(value: Value) -> tuple[int | None, ...]:
    numbers = get_numeric_value(value)
    return tuple(value.type.shape) if numbers is None else numbers.shape


def as_tensor(value: Value, dtype: str = "float64") -> Tensor:
    if is_symbolic(value):
        return pt.cast(pt.as_tensor_variable(value), dtype)
    return pt.constant(np.asarray(value, dtype=dtype), dtype=dtype)


def draw_standard_normal(
    size: Any, rng: Variable, op: Any = pt.random.basic.normal
) -> tuple[Variable, Variable]:
    """Return the next generator and float64 draws."""
    return op(size=size, rng=rng, dtype="float64", return_next_rng=True)


def broadcast_to_rows(value: Value, t: Value) -> Value:
    """Broadcast a scalar `value` to the length of `t`. Return an array unchanged."""
    return value if value.ndim else get_array_module(value, t).full((t.shape[0],), value)


def _fold_constants(operator: Callable, values: tuple[Value, ...], neutral: Value) -> Value:
    constant = reduce(operator, [v for v in values if not is_symbolic(v)], neutral)
    symbols = [v for v in values if is_symbolic(v)]
    if not symbols:
        return constant
    combined = reduce(operator, symbols)
    return combined if is_number(constant, neutral) else operator(combined, constant)


def multiply_values(*values: Value) -> Value:
    return ZERO if any(is_number(v, 0) for v in values) else _fold_constants(mul, values, ONE)


def add_values(*values: Value) -> Value:
    return _fold_constants(add, values, ZERO)
