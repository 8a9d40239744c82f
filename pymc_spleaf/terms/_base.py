"""Terms and kernels, and their sums and products."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import Range, as_value, check_length, guard_range
from pymc_spleaf._base.values import (
    Tensor,
    Value,
    add_values,
    as_tensor,
    get_known_shape,
    get_numeric_value,
)
from pymc_spleaf.terms import evaluation
from pymc_spleaf.terms._blocks import (
    Block,
    CovariancePart,
    KernelComponent,
    as_block,
    multiply_components,
)


def get_core_ndim(parameter: Value) -> int:
    """Return 0 if `parameter` is a scalar per batch element, and 1 if it is a vector."""
    if parameter.ndim < 2:
        return parameter.ndim
    return int(get_known_shape(parameter)[-1] != 1)


class Term:
    """Base class of all covariance terms. Terms are immutable, and are added with ``+``.

    Use this class for `isinstance`, and its subclasses to build a model.

    Parameters
    ----------
    name : str or None
        Name that selects this term in predictions.
    *children : Term
        Terms that this one combines or wraps.
    **parameters : float, array_like or tensor
        Parameter values, which are checked against the ranges that the subclass declares.

    Raises
    ------
    TypeError
        If `name` is neither a string nor None.

    Examples
    --------
    >>> noise = ps.terms.Error([1, 2]) + ps.terms.Jitter(0.5)
    >>> isinstance(noise, ps.terms.Term)
    True
    """

    _ranges: ClassVar[dict[str, Range]] = {}
    _ndim: ClassVar[tuple[int, ...]] = (0, 1)
    __array_ufunc__ = None  # NumPy defers to this class's operators

    def __init__(self, name: str | None, *children: Term, **parameters: Any) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}.")
        self._name = name
        self._children = children
        self.parameter_values = {
            key: self._validate_parameter(key, value) for key, value in parameters.items()
        }

    def _validate_parameter(self, key: str, raw_value: Any) -> Value:
        """Check range and shape. With ndim >= 2 it is a batch, with observations last."""
        label = self._format_label(key)
        value = as_value(raw_value, label, self._ranges[key])
        is_batch = value.ndim > 1 and get_core_ndim(value) in self._ndim
        return value if is_batch else as_value(value, label, self._ranges[key], self._ndim)

    @property
    def name(self) -> str | None:
        """Name that selects this term in predictions, or None."""
        return self._name

    def named(self, name: str) -> Self:
        """Return a copy with a new name. Use this to name a sum or a product.

        Parameters
        ----------
        name : str
            Name that selects the term in predictions.

        Returns
        -------
        Term
            The copy, of the same class.
        """
        renamed = copy(self)
        renamed._name = name
        return renamed

    def __add__(self, other: Any) -> Term:
        if not isinstance(other, Term):
            return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()
        both_kernels = isinstance(self, Kernel) and isinstance(other, Kernel)
        return (KernelSum if both_kernels else Sum)(
            None, *self.get_summands(), *other.get_summands()
        )

    __radd__ = __add__

    def __mul__(self, other: Any) -> Kernel:
        if isinstance(self, Kernel) and isinstance(other, Kernel):
            return Product(None, self, other)
        raise TypeError(
            "Only stationary kernels can be multiplied, and only by each other. To scale one, "
            "change its sigma, or use MultiSeries for an amplitude per row."
        )

    __rmul__ = __mul__

    def __repr__(self) -> str:
        arguments = [*map(repr, self._children)]
        arguments += [
            f"{key}={_format_parameter(value)}" for key, value in self.parameter_values.items()
        ]
        arguments += [f"name={self._name!r}"] if self._name else []
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _format_label(self, key: str) -> str:
        return f"{type(self).__name__} {key}"

    def get_summands(self) -> tuple[Term, ...]:
        """Return the terms of an unnamed sum, or else this term alone.

        :meta private:
        """
        return (self,)

    def _get_guarded_parameters(self) -> dict[str, Value]:
        raw_value = self.parameter_values.items()
        return {
            key: guard_range(value, self._format_label(key), self._ranges[key])
            for key, value in raw_value
        }

    def map_parameters(self, function: Callable[[Value], Value]) -> Self:
        """Return a copy with `function` applied to every parameter, in a fixed order.

        :meta private:
        """
        mapped = copy(self)
        mapped._children = tuple(child.map_parameters(function) for child in self._children)
        mapped.parameter_values = {
            key: function(value) for key, value in self.parameter_values.items()
        }
        return mapped

    def check_row_count(self, t: Value) -> None:
        """Raise ValueError if a parameter is batched or its length differs from that of `t`.

        :meta private:
        """
        for child in self._children:
            child.check_row_count(t)
        for key, value in self.parameter_values.items():
            if value.ndim > 1:
                raise ValueError(
                    f"{self._format_label(key)} has the shape {get_known_shape(value)}, which "
                    "makes it a batch. Only SpleafMvNormal accepts batches."
                )
            check_length(value, self._format_label(key), t)

    def _build_parts(self) -> list[CovariancePart]:
        raise NotImplementedError

    def get_parts(self) -> list[CovariancePart]:
        """Return the covariance parts of this term, tagged with its name.

        :meta private:
        """
        names = {self._name} if self._name else set()
        with np.errstate(all="ignore"):  # the engine returns -inf on overflow
            return [replace(part, names=part.names | names) for part in self._build_parts()]


def as_numeric_term(noise: Term, caller_name: str) -> Term:
    """Return `noise` with NumPy parameters. `caller_name` appears in the TypeError."""

    def to_numeric(value: Value) -> Value:
        numbers = get_numeric_value(value)
        if numbers is None:
            raise TypeError(f"{caller_name} needs a noise model whose parameters are all numbers.")
        return numbers.astype(np.float64)[()]

    return noise.map_parameters(to_numeric)


def _format_parameter(value: Value) -> str:
    if isinstance(value, np.ndarray | np.floating):
        return f"<{value.size} values>" if value.ndim else f"{value:g}"
    return getattr(value, "name", None) or "<expression>"


class Kernel(Term):
    """Base class of stationary terms, ``k(|tᵢ - tⱼ|)``. Kernels can be multiplied with ``*``.

    Use this class for `isinstance`, and its subclasses to build a model.

    Parameters
    ----------
    name : str or None
        Name that selects this term in predictions.
    *children : Term
        Terms that this one combines or wraps.
    **parameters : float, array_like or tensor
        Parameter values, which are checked against the ranges that the subclass declares.

    Examples
    --------
    >>> kernel = ps.terms.Matern32(sigma=2, rho=40) * ps.terms.Exponential(sigma=1, tau=9)
    >>> isinstance(kernel, ps.terms.Kernel)
    True
    """

    _ndim = (0,)

    def _build_components(self) -> list[KernelComponent]:
        raise NotImplementedError

    def _is_smooth(self) -> bool:
        """Whether k′(0) = 0 for every value of the parameters. A kernel must state it if so."""
        kernels = self._get_child_kernels()
        return bool(kernels) and all(kernel._is_smooth() for kernel in kernels)

    def _get_child_kernels(self) -> list[Kernel]:
        return [child for child in self._children if isinstance(child, Kernel)]

    def _build_parts(self) -> list[CovariancePart]:
        smooth = self._is_smooth()
        return [
            replace(as_block(component), smooth=smooth) for component in self._build_components()
        ]

    def _get_blocks(self) -> list[Block]:
        return [part for part in self.get_parts() if isinstance(part, Block)]

    def covariance(self, lag: TensorLike) -> Tensor:
        """Evaluate the kernel k(lag).

        Parameters
        ----------
        lag : array_like or tensor
            Time lags, of any shape and sign.

        Returns
        -------
        TensorVariable
            Covariances with the shape of `lag`. Call ``.eval()`` for the values.
        """
        lag = abs(as_tensor(as_value(lag, "lag")))
        return add_values(
            *(evaluation.evaluate_covariance(block, lag) for block in self._get_blocks())
        )

    def power_spectrum(self, frequency: TensorLike) -> Tensor:
        """Evaluate the one-sided power spectral density, whose integral from 0 is k(0).

        Parameters
        ----------
        frequency : array_like or tensor
            Frequencies in cycles per unit time.

        Returns
        -------
        TensorVariable
            Densities with the shape of `frequency`. Call ``.eval()`` for the values.
        """
        frequency = as_tensor(as_value(frequency, "frequency"))
        return add_values(
            *(evaluation.evaluate_power_spectrum(block, frequency) for block in self._get_blocks())
        )


class Sum(Term):
    def get_summands(self) -> tuple[Term, ...]:
        return (self,) if self._name else self._children

    def _build_parts(self) -> list[CovariancePart]:
        return [part for child in self._children for part in child.get_parts()]

    def __repr__(self) -> str:
        text = " + ".join(map(repr, self._children))
        return f"({text}).named({self._name!r})" if self._name else text


class KernelSum(Sum, Kernel):
    def _build_components(self) -> list[KernelComponent]:
        return [
            component
            for kernel in self._get_child_kernels()
            for component in kernel._build_components()
        ]


class Product(Kernel):
    def _build_components(self) -> list[KernelComponent]:
        left, right = (kernel._build_components() for kernel in self._get_child_kernels())
        return [component for x in left for y in right for component in multiply_components(x, y)]

    def __repr__(self) -> str:
        text = " * ".join(f"({k!r})" if isinstance(k, Sum) else repr(k) for k in self._children)
        return f"({text}).named({self._name!r})" if self._name else text
