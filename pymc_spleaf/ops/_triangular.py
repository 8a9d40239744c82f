"""The factorisation and the four triangular sweeps on raw arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike

from pymc_spleaf._base.values import (
    Tensor,
    as_tensor,
    get_known_shape,
    get_numeric_value,
    is_symbolic,
)
from pymc_spleaf.ops._base import NO_SECOND_DERIVATIVES, NativeOp, fill_disconnected_cotangents


class MatrixOp(NativeOp):
    """Inputs start with (b, U, V or W, phi, F or G)."""

    input_dtypes = ("int32",)

    def make_widths_gradient(self, inputs: list) -> Tensor:
        return self.make_null_gradients(inputs[:1], "The row widths are integers.")[0]


class Factor(MatrixOp):
    """(..., A) -> (D, W, G)."""

    routine = "factor"

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[k]) for k in (5, 2, 4)]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        bars = FactorReverse()(*inputs, *fill_disconnected_cotangents(cotangents, outputs))
        return [self.make_widths_gradient(inputs), *bars]


class FactorReverse(MatrixOp):
    routine = "factor_reverse"
    no_gradient_reason = NO_SECOND_DERIVATIVES

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shape) for shape in shapes[1:6]]


class Sweep(MatrixOp):
    """(..., y) -> L y, Lᵀ y, L⁻¹ y or L⁻ᵀ y."""

    __props__ = ("upper", "solve")
    routine = "sweep"

    def __init__(self, *, upper: bool, solve: bool) -> None:
        self.upper = upper
        self.solve = solve

    def get_config(self) -> tuple[int, ...]:
        return (int(self.upper), int(self.solve))

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[5])]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        *matrix, values = inputs
        values_bar = Sweep(upper=not self.upper, solve=self.solve)(*matrix, cotangents[0])
        pair = (-values_bar, outputs[0]) if self.solve else (cotangents[0], values)
        left, right = pair[::-1] if self.upper else pair
        return [
            self.make_widths_gradient(inputs),
            *SweepReverse()(*matrix, left, right),
            values_bar,
        ]


class SweepReverse(MatrixOp):
    """(..., left, right) -> the gradient of tr(leftᵀ L right) for U, W, phi and G."""

    routine = "sweep_reverse"
    no_gradient_reason = NO_SECOND_DERIVATIVES

    def get_output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shape) for shape in shapes[1:5]]


def _validate_widths(b: Any) -> Tensor:
    values = pt.as_tensor_variable(b if is_symbolic(b) else np.asarray(b).tolist())
    if values.ndim != 1 or "int" not in values.dtype:
        raise TypeError("b must be a vector of integers, one per row.")
    numbers = get_numeric_value(values)
    if numbers is None or is_symbolic(b):
        return pt.clip(values.astype("int64"), -1, np.iinfo(np.int32).max)
    invalid = np.flatnonzero((numbers < 0) | (numbers > np.arange(len(numbers))))
    if invalid.size:
        raise ValueError(
            f"b must satisfy 0 <= b[i] <= i, but row {invalid[0]} is {numbers[invalid[0]]}."
        )
    return as_tensor(numbers, "int32")


def _validate_inputs(b: Any, **values: Any) -> list[Tensor]:
    """Check the shapes of `b` and `values`: U, V or W, phi, F or G, and an array of n rows."""
    widths = _validate_widths(b)
    arrays = dict(zip(values, map(as_tensor, values.values()), strict=True))
    U, *_, last = arrays.values()
    n, rank = get_known_shape(widths)[0], get_known_shape(U)[-1] if U.ndim else None
    entry_count = None if is_symbolic(b) else int(np.sum(b))
    columns = (None,) if last.ndim == 2 and "A" not in values else ()
    expected = [(n, rank), (n, rank), (n and n - 1, rank), (entry_count,), (n, *columns)]
    for (name, array), expected_shape in zip(arrays.items(), expected, strict=True):
        shape = get_known_shape(array)
        lengths = zip(shape, expected_shape, strict=False)
        if len(shape) != len(expected_shape) or any(
            None not in pair and pair[0] != pair[1] for pair in lengths
        ):
            raise ValueError(f"{name} has shape {shape}, but b and U require {expected_shape}.")
    # C receives flat arrays, so it cannot detect a transposed one.
    U, second, phi, _, last = arrays.values()
    rows = [pt.eq(x.shape[0], widths.shape[0]) for x in (U, second, last)]
    check_lengths = CheckAndRaise(
        ValueError, "Lengths differ: every array needs one row per entry of b."
    )
    return [
        check_lengths(widths, *rows, pt.eq(phi.shape[0] + 1, widths.shape[0])),
        *arrays.values(),
    ]


def factor(
    A: TensorLike, U: TensorLike, V: TensorLike, phi: TensorLike, F: TensorLike, b: TensorLike
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the Cholesky factorisation C = L diag(D) Lᵀ of an S+LEAF matrix.

    The docstring of `pymc_spleaf.ops` defines C and L. All outputs are NaN if C is not positive
    definite.

    Parameters
    ----------
    A : array_like or tensor, shape (n,)
        Diagonal of C.
    U, V : array_like or tensor, shape (n, r)
        Semiseparable factors of C.
    phi : array_like or tensor, shape (n - 1, r)
        Decay factors between consecutive rows.
    F : array_like or tensor, shape (sum(b),)
        LEAF entries of C, row after row.
    b : array_like or tensor of int, shape (n,)
        Number of LEAF entries left of the diagonal in each row, with ``0 <= b[i] <= i``.

    Returns
    -------
    D : TensorVariable, shape (n,)
        Diagonal factor.
    W : TensorVariable, shape (n, r)
        Semiseparable factor of L.
    G : TensorVariable, shape (sum(b),)
        LEAF entries of L.

    Raises
    ------
    ValueError
        If the shapes are inconsistent, or a width in `b` is out of range.
    TypeError
        If `b` is not a vector of integers.

    Examples
    --------
    >>> U = V = np.ones((2, 1))
    >>> D, W, G = ps.ops.factor([2.0, 2.0], U, V, phi=[[0.5]], F=[0.5], b=[0, 1])
    >>> print(D.eval(mode="FAST_COMPILE"))
    [2.  1.5]
    """
    D, W, G = Factor()(*_validate_inputs(b, U=U, V=V, phi=phi, F=F, A=A))
    return D, W, G


def solve_lower(
    U: TensorLike, W: TensorLike, phi: TensorLike, G: TensorLike, b: TensorLike, y: TensorLike
) -> Tensor:
    """Compute L⁻¹ y by forward substitution, for the unit lower triangular L of `factor`.

    Parameters
    ----------
    U, W : array_like or tensor, shape (n, r)
        Semiseparable factors of L.
    phi : array_like or tensor, shape (n - 1, r)
        Decay factors between consecutive rows.
    G : array_like or tensor, shape (sum(b),)
        LEAF entries of L, row after row.
    b : array_like or tensor of int, shape (n,)
        Number of LEAF entries left of the diagonal in each row, with ``0 <= b[i] <= i``.
    y : array_like or tensor, shape (n,) or (n, k)
        Right-hand side.

    Returns
    -------
    TensorVariable
        The result, with the shape of `y`.

    Raises
    ------
    ValueError
        If the shapes are inconsistent, or a width in `b` is out of range.
    TypeError
        If `b` is not a vector of integers.

    Examples
    --------
    >>> U = W = np.ones((2, 1))  # L = [[1, 0], [1, 1]]
    >>> result = ps.ops.solve_lower(U, W, phi=[[0.5]], G=[0.5], b=[0, 1], y=[1.0, 2.0])
    >>> print(result.eval(mode="FAST_COMPILE"))
    [1. 1.]
    """
    return Sweep(upper=False, solve=True)(*_validate_inputs(b, U=U, W=W, phi=phi, G=G, y=y))


def solve_upper(
    U: TensorLike, W: TensorLike, phi: TensorLike, G: TensorLike, b: TensorLike, y: TensorLike
) -> Tensor:
    """Compute L⁻ᵀ y by back substitution, for the unit lower triangular L of `factor`.

    Parameters
    ----------
    U, W : array_like or tensor, shape (n, r)
        Semiseparable factors of L.
    phi : array_like or tensor, shape (n - 1, r)
        Decay factors between consecutive rows.
    G : array_like or tensor, shape (sum(b),)
        LEAF entries of L, row after row.
    b : array_like or tensor of int, shape (n,)
        Number of LEAF entries left of the diagonal in each row, with ``0 <= b[i] <= i``.
    y : array_like or tensor, shape (n,) or (n, k)
        Right-hand side.

    Returns
    -------
    TensorVariable
        The result, with the shape of `y`.

    Raises
    ------
    ValueError
        If the shapes are inconsistent, or a width in `b` is out of range.
    TypeError
        If `b` is not a vector of integers.

    Examples
    --------
    >>> U = W = np.ones((2, 1))  # L = [[1, 0], [1, 1]]
    >>> result = ps.ops.solve_upper(U, W, phi=[[0.5]], G=[0.5], b=[0, 1], y=[1.0, 2.0])
    >>> print(result.eval(mode="FAST_COMPILE"))
    [-1.  2.]
    """
    return Sweep(upper=True, solve=True)(*_validate_inputs(b, U=U, W=W, phi=phi, G=G, y=y))


def dot_lower(
    U: TensorLike, W: TensorLike, phi: TensorLike, G: TensorLike, b: TensorLike, x: TensorLike
) -> Tensor:
    """Compute the product L x, for the unit lower triangular L of `factor`.

    Parameters
    ----------
    U, W : array_like or tensor, shape (n, r)
        Semiseparable factors of L.
    phi : array_like or tensor, shape (n - 1, r)
        Decay factors between consecutive rows.
    G : array_like or tensor, shape (sum(b),)
        LEAF entries of L, row after row.
    b : array_like or tensor of int, shape (n,)
        Number of LEAF entries left of the diagonal in each row, with ``0 <= b[i] <= i``.
    x : array_like or tensor, shape (n,) or (n, k)
        Vector or matrix to multiply.

    Returns
    -------
    TensorVariable
        The result, with the shape of `x`.

    Raises
    ------
    ValueError
        If the shapes are inconsistent, or a width in `b` is out of range.
    TypeError
        If `b` is not a vector of integers.

    Examples
    --------
    >>> U = W = np.ones((2, 1))  # L = [[1, 0], [1, 1]]
    >>> result = ps.ops.dot_lower(U, W, phi=[[0.5]], G=[0.5], b=[0, 1], x=[1.0, 2.0])
    >>> print(result.eval(mode="FAST_COMPILE"))
    [1. 3.]
    """
    return Sweep(upper=False, solve=False)(*_validate_inputs(b, U=U, W=W, phi=phi, G=G, x=x))


def dot_upper(
    U: TensorLike, W: TensorLike, phi: TensorLike, G: TensorLike, b: TensorLike, x: TensorLike
) -> Tensor:
    """Compute the product Lᵀ x, for the unit lower triangular L of `factor`.

    Parameters
    ----------
    U, W : array_like or tensor, shape (n, r)
        Semiseparable factors of L.
    phi : array_like or tensor, shape (n - 1, r)
        Decay factors between consecutive rows.
    G : array_like or tensor, shape (sum(b),)
        LEAF entries of L, row after row.
    b : array_like or tensor of int, shape (n,)
        Number of LEAF entries left of the diagonal in each row, with ``0 <= b[i] <= i``.
    x : array_like or tensor, shape (n,) or (n, k)
        Vector or matrix to multiply.

    Returns
    -------
    TensorVariable
        The result, with the shape of `x`.

    Raises
    ------
    ValueError
        If the shapes are inconsistent, or a width in `b` is out of range.
    TypeError
        If `b` is not a vector of integers.

    Examples
    --------
    >>> U = W = np.ones((2, 1))  # L = [[1, 0], [1, 1]]
    >>> result = ps.ops.dot_upper(U, W, phi=[[0.5]], G=[0.5], b=[0, 1], x=[1.0, 2.0])
    >>> print(result.eval(mode="FAST_COMPILE"))
    [3. 2.]
    """
    return Sweep(upper=True, solve=False)(*_validate_inputs(b, U=U, W=W, phi=phi, G=G, x=x))
