"""Non-stationary instrumental terms: white noise, calibration noise and LEAF matrices."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import FINITE, NON_NEGATIVE, as_labels, as_numbers, check_length
from pymc_spleaf._base.values import (
    ONE,
    Value,
    get_array_module,
    get_known_shape,
    is_symbolic,
    unwrap_constant,
)
from pymc_spleaf.terms._base import Term
from pymc_spleaf.terms._blocks import CovariancePart, Entries, Grouped, White


class _WhiteNoise(Term):
    _ranges: ClassVar = {"sigma": NON_NEGATIVE}

    def __init__(self, sigma: TensorLike, *, name: str | None = None) -> None:
        super().__init__(name, sigma=sigma)

    def _build_parts(self) -> list[CovariancePart]:
        return [White(self._get_guarded_parameters()["sigma"] ** 2)]


class Error(_WhiteNoise):
    """Measurement uncertainties: Cᵢᵢ = sigmaᵢ².

    Parameters
    ----------
    sigma : float, array_like of shape (n,) or tensor
        Standard deviation, non-negative: a scalar or one value per observation.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> term = ps.terms.Error([1, 2])
    >>> print(ps.Covariance([0, 1], term).dense().eval(mode="FAST_COMPILE").round(3))
    [[1. 0.]
     [0. 4.]]
    """


class Jitter(_WhiteNoise):
    """White noise in excess of the measurement uncertainties: Cᵢᵢ = sigmaᵢ².

    Parameters
    ----------
    sigma : float, array_like of shape (n,) or tensor
        Standard deviation, non-negative: a scalar or one value per observation. For a value per
        instrument, pass ``sigma[index]``.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> term = ps.terms.Error([1, 2]) + ps.terms.Jitter(0.5)
    >>> print(ps.Covariance([0, 1], term).dense().eval(mode="FAST_COMPILE").round(3))
    [[1.25 0.  ]
     [0.   4.25]]
    """


class Calibration(Term):
    """Calibration noise: Cᵢⱼ = sigmaᵢ sigmaⱼ where groups[i] == groups[j], diagonal included.

    Parameters
    ----------
    sigma : float, array_like of shape (n,) or tensor
        Standard deviation, non-negative: a scalar or one value per observation.
    groups : array_like of shape (n,) or tensor
        Group label of each observation, of any type. Groups may interleave in time. To change them
        with `pm.set_data`, pass numeric labels in a `pm.Data`.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape.

    Examples
    --------
    >>> term = ps.terms.Calibration(2, ["a", "a", "b"])
    >>> print(ps.Covariance([0, 0.1, 1], term).dense().eval(mode="FAST_COMPILE").round(3))
    [[4. 4. 0.]
     [4. 4. 0.]
     [0. 0. 4.]]
    """

    _ranges: ClassVar = {"sigma": NON_NEGATIVE, "groups": FINITE}

    def __init__(self, sigma: TensorLike, groups: TensorLike, *, name: str | None = None) -> None:
        groups = unwrap_constant(groups)
        if isinstance(groups, np.ndarray) and groups.ndim > 1:  # a batch
            groups = as_labels(groups.ravel(), self._format_label("groups"))[0].reshape(
                groups.shape
            )
        elif not is_symbolic(groups):
            groups = as_labels(groups, self._format_label("groups"))[0]
        elif not groups.ndim:
            raise ValueError("Calibration groups must be one label per row.")
        super().__init__(name, sigma=sigma, groups=groups)

    def _build_parts(self) -> list[CovariancePart]:
        sigma, groups = self._get_guarded_parameters().values()
        variance, alpha = (ONE, sigma) if sigma.ndim else (sigma**2, None)
        return [Grouped(variance, alpha, groups)]


class Leaf(Term):
    """Sparse symmetric matrix: C[rows[k], cols[k]] = C[cols[k], rows[k]] = values[k].

    This is the LEAF matrix F of Delisle et al. (2020). The cost grows with the square of the
    distance, in time order, between the two observations of a pair.

    Parameters
    ----------
    rows, cols : array_like of int, shape (m,)
        Zero-based indices of each entry. Pass each pair once, in either order; ``rows[k] ==
        cols[k]`` adds to the diagonal.
    values : float, array_like of shape (m,) or tensor
        Value of each entry, or one value for all.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape, or if a pair is repeated.
    TypeError
        If `rows` or `cols` is a PyTensor variable.

    Examples
    --------
    >>> term = ps.terms.Error(1) + ps.terms.Leaf([1], [0], [0.5])
    >>> print(ps.Covariance([0, 1], term).dense().eval(mode="FAST_COMPILE").round(3))
    [[1.  0.5]
     [0.5 1. ]]
    """

    _ranges: ClassVar = {"values": FINITE}

    def __init__(
        self, rows: ArrayLike, cols: ArrayLike, values: TensorLike, *, name: str | None = None
    ) -> None:
        super().__init__(name, values=values)
        self._rows, self._cols = (
            _validate_indices(rows, "Leaf rows"),
            _validate_indices(cols, "Leaf cols"),
        )
        check_length(self._cols, "Leaf cols", self._rows, "Leaf rows")
        check_length(self.parameter_values["values"], "Leaf values", self._rows, "Leaf rows")
        low, high = np.minimum(self._rows, self._cols), np.maximum(self._rows, self._cols)
        order = np.lexsort((low, high))
        duplicates = order[1:][(np.diff(low[order]) == 0) & (np.diff(high[order]) == 0)]
        if duplicates.size:
            k = duplicates.min()
            raise ValueError(
                f"Leaf entry {k} repeats the pair ({self._rows[k]}, {self._cols[k]}). "
                "Give each pair once; the symmetric entry is filled in automatically."
            )

    def check_row_count(self, t: Value) -> None:
        """Raise ValueError if an index in `rows` or `cols` is out of range for `t`.

        :meta private:
        """
        (n,) = get_known_shape(t)
        for label, indices in (("rows", self._rows), ("cols", self._cols)):
            if n is not None and (indices >= n).any():
                k = int(np.argmax(indices >= n))
                raise ValueError(f"Leaf {label}: entry {k} is {indices[k]}, but t has {n} rows.")

    def _build_parts(self) -> list[CovariancePart]:
        values = self._get_guarded_parameters()["values"]
        if not values.ndim:
            values = get_array_module(values).full(self._rows.shape, values)
        return [Entries(self._rows, self._cols, values)]


def _validate_indices(indices: Any, label: str) -> np.ndarray:
    if is_symbolic(unwrap_constant(indices)):
        raise TypeError(f"{label} must be a fixed array; it cannot follow pm.set_data.")
    numbers = as_numbers(indices, label)
    if numbers.ndim != 1:
        raise ValueError(f"{label} must be a vector, but has shape {numbers.shape}.")
    invalid = np.flatnonzero((numbers < 0) | (numbers >= 2**53) | (numbers % 1 != 0))
    if invalid.size:
        raise ValueError(
            f"{label} must be row numbers, but entry {invalid[0]} is {numbers[invalid[0]]:g}."
        )
    return numbers.astype(np.int64)
