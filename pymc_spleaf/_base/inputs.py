"""Conversion of user input to float64 values, with errors that name the parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise

from pymc_spleaf._base.times import check_resolution
from pymc_spleaf._base.values import (
    Value,
    as_tensor,
    get_known_shape,
    get_numeric_value,
    is_symbolic,
    unwrap_constant,
)


@dataclass(frozen=True)
class Range:
    """The values that a parameter may take. NaN is in no range."""

    description: str
    contains: Callable[[Any], Any]
    # The constraint on a sampler's proposal. The engine itself rejects infinities and NaN.
    contains_proposal: Callable[[Any], Any] | None = None


FINITE = Range("finite", lambda x: abs(x) < np.inf)
POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < np.inf), lambda x: x > 0)
POSITIVE_OR_INFINITE = Range("positive", lambda x: x > 0, lambda x: x > 0)
NON_NEGATIVE = Range("finite and not negative", lambda x: (x >= 0) & (x < np.inf), lambda x: x >= 0)
ECCENTRICITY = Range("in [0, 1)", lambda x: (x >= 0) & (x < 1), lambda x: (x >= 0) & (x < 1))
PROBABILITY = Range("above 0 and at most 1", lambda p: (p > 0) & (p <= 1))
# Values that could be radians are rejected.
DEGREES = Range("in degrees, from 3.2 to 176.8", lambda x: abs(x - 90) <= 86.8)


def _format_index(flat_index: int, shape: tuple[int, ...]) -> str:
    index = tuple(map(int, np.unravel_index(flat_index, shape)))
    return f"row {index[0]}" if len(index) == 1 else f"entry {index}" if index else "it"


def check_range(numbers: np.ndarray, label: str, allowed: Range) -> None:
    invalid_indices = np.flatnonzero(~allowed.contains(numbers))
    if invalid_indices.size:
        raise ValueError(
            f"{label} must be {allowed.description}, but "
            f"{_format_index(invalid_indices[0], numbers.shape)} is "
            f"{numbers.flat[invalid_indices[0]]}."
        )


def as_numbers(value: Any, label: str, allowed: Range = FINITE) -> np.ndarray:
    """Return a float64 copy of a numeric value. For `pm.Data`, use its current values."""
    if is_symbolic(value):
        value = get_numeric_value(value)
        if value is None:
            raise TypeError(f"{label} must be numbers here, not a PyTensor expression.")
    if np.ma.is_masked(value):
        mask = np.ma.getmaskarray(value)
        raise ValueError(f"{label} is masked at {_format_index(int(mask.argmax()), mask.shape)}.")
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {'None' if value is None else array.dtype}")
        numbers = np.where(pd.isna(array), np.nan, array) if array.dtype.kind == "O" else array
        numbers = np.array(numbers, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{label} must be real numbers: {error}.") from None
    check_range(numbers, label, allowed)
    return numbers


def as_value(value: Any, label: str, allowed: Range = FINITE, ndim: tuple[int, ...] = ()) -> Value:
    """Return a float64 array or tensor whose rank is in `ndim` (default: any rank)."""
    if isinstance(value, list | tuple) and any(map(is_symbolic, value)):
        value = pt.stack([as_tensor(entry) for entry in value])
    value = unwrap_constant(value)
    if not is_symbolic(value):
        value = as_numbers(value, label, allowed)[()]
    else:
        if get_numeric_value(value) is not None:
            as_numbers(value, label, allowed)
        value = as_tensor(value)
    if ndim and value.ndim not in ndim:
        expected = " or ".join(("a scalar", "one value per row")[n] for n in ndim)
        raise ValueError(f"{label} must be {expected}, but has shape {get_known_shape(value)}.")
    return value


def as_number(value: Any, label: str, allowed: Range = FINITE) -> np.float64:
    return as_value(as_numbers(value, label, allowed), label, allowed, (0,))


def as_series(series: Any, label: str, count: int, ndim: tuple[int, ...]) -> Value:
    """Validate series indices, which must be integers in `range(count)`."""
    allowed = Range(f"a whole number from 0 to {count - 1}", lambda x: np.isin(x, np.arange(count)))
    return as_value(series, label, allowed, ndim)


def is_data(value: Value) -> bool:
    """Whether an expression is `pm.Data`, or a cast of it."""
    while value.owner is not None and len(value.owner.inputs) == 1:
        if getattr(getattr(value.owner.op, "scalar_op", None), "o_type", None) is None:
            return False
        value = value.owner.inputs[0]
    return value.owner is None and all(
        get_numeric_value(v) is not None for v in graph_inputs([value])
    )


def guard_range(value: Value, label: str, allowed: Range) -> Value:
    """Enforce `allowed`: invalid data raise, and an invalid proposal becomes NaN (logp = -inf)."""
    value = unwrap_constant(value)
    if not is_symbolic(value):
        check_range(np.asarray(value), label, allowed)
        return value
    if is_data(value):
        check_op = CheckAndRaise(ValueError, f"{label} must be {allowed.description}.")
        return check_op(value, pt.all(allowed.contains(value)))
    if allowed.contains_proposal is None:
        return value
    return pt.switch(allowed.contains_proposal(value), value, np.float64(np.nan))


def _check_resolution(t: Any, label: str) -> None:
    hint = " pm.Data rounds them to floatX." if isinstance(t, SharedVariable) else ""
    check_resolution(get_numeric_value(t) if is_symbolic(t) else t, label, hint)


def as_times(t: Any, label: str = "t") -> Value:
    _check_resolution(t, label)
    t = as_value(t, label, ndim=(1,))
    if get_known_shape(t) == (0,):
        raise ValueError(f"{label} is empty.")
    return t


def as_new_times(t_new: Any) -> Value:
    """Validate `t_new`, and promote a scalar to a vector."""
    _check_resolution(t_new, "t_new")
    t_new = as_value(t_new, "t_new", ndim=(0, 1))
    return t_new if t_new.ndim else t_new[None]


def check_length(value: Value, label: str, t: Value, times: str = "t") -> None:
    """Lengths that are not known yet are checked when the graph runs."""
    length, n = get_known_shape(value)[-1:], get_known_shape(t)[0]
    if length and None not in (length[0], n) and length[0] != n:
        raise ValueError(f"{label} has {length[0]} rows, but {times} has {n}.")


def as_labels(labels: Any, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Factorize `labels`: return each row's code, and the unique labels by first appearance."""
    if np.ma.is_masked(labels):
        raise ValueError(f"{label} is masked at row {int(np.ma.getmaskarray(labels).argmax())}.")
    if isinstance(labels, list | tuple):
        labels = pd.Series(labels, dtype=object)
    array = np.asarray(labels)
    if array.ndim != 1:
        raise ValueError(f"{label} must be one label per row, but has shape {array.shape}.")
    codes, names = pd.factorize(array.astype(array.dtype.newbyteorder("="), copy=False))
    if (codes < 0).any():
        raise ValueError(f"{label} has no label in row {int(np.argmax(codes < 0))}.")
    return codes, np.asarray(names)
