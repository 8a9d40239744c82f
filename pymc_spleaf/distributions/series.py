"""Stacks several time series into the rows of one likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import NON_NEGATIVE, as_numbers, as_times, as_value, check_length
from pymc_spleaf._base.values import Value, get_known_shape, is_symbolic


@dataclass(frozen=True, eq=False)
class StackedSeries:
    """Several time series, concatenated in the order of `names`.

    Attributes
    ----------
    names : tuple of str
        Names of the series.
    t, y, err : ndarray, shape (n,)
        Times, values and uncertainties.
    index : ndarray of int, shape (n,)
        Index in `names` of each observation's series.
    """

    names: tuple[str, ...]
    t: np.ndarray
    y: np.ndarray
    err: np.ndarray
    index: np.ndarray

    def rows(self, name: str) -> np.ndarray:
        """Return the mask of the observations of one series.

        Parameters
        ----------
        name : str
            One of `names`.

        Returns
        -------
        ndarray of bool, shape (n,)
            True for the observations of that series.

        Raises
        ------
        ValueError
            If `name` is not in `names`.
        """
        return self.index == self._get_series_index(name)

    def per_row(self, values: TensorLike | Mapping[str, TensorLike]) -> Value:
        """Broadcast one value per series to the observations.

        Parameters
        ----------
        values : tensor_like or mapping
            A vector in the order of `names`, or a mapping by name, in which an omitted name gets 0.

        Returns
        -------
        ndarray or TensorVariable, shape (n,)
            The value of each observation's series. It is symbolic if any of `values` is.

        Raises
        ------
        ValueError
            If `values` has the wrong length or an unknown name.
        """
        if isinstance(values, Mapping):
            by_index = {self._get_series_index(name): value for name, value in values.items()}
            values = [by_index.get(series_index, 0) for series_index in range(len(self.names))]
        values = as_value(values, "values")
        shape = get_known_shape(values)
        if shape not in ((len(self.names),), (None,)):
            raise ValueError(f"values has shape {shape}, but the series are {list(self.names)}.")
        if not is_symbolic(values):
            return values[self.index]
        if values.type.shape == (None,):
            return pt.specify_shape(values, len(self.names))[self.index]
        # If a stack of scalars is indexed, PyTensor makes one node of each row.
        row_values = np.zeros(len(self.index))
        for series_index in range(len(self.names)):
            row_values = pt.switch(self.index == series_index, values[series_index], row_values)
        return row_values

    def _get_series_index(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"There is no series {name!r}; there are {list(self.names)}.")
        return self.names.index(name)


def stack_series(**series: tuple[ArrayLike, ArrayLike, ArrayLike]) -> StackedSeries:
    """Concatenate several time series into the observations of one likelihood.

    Parameters
    ----------
    **series : tuple of array_like
        ``name=(t, y, err)`` for each series. `err` may be a scalar, and the times may differ
        between series.

    Returns
    -------
    StackedSeries
        Has the arrays `t`, `y`, `err` and `index`, the tuple `names`, and the methods `rows` and
        `per_row`.

    Raises
    ------
    ValueError
        If there is no series, or one has non-finite values or arrays of different lengths.

    Examples
    --------
    >>> stacked = ps.stack_series(rv=([0, 1], [3, 4], 0.5), fwhm=([0.5], [7], 2))
    >>> stacked.index
    array([0, 0, 1])
    >>> stacked.per_row({"fwhm": 10})
    array([ 0.,  0., 10.])
    """
    if not series:
        raise ValueError("Give at least one series, as name=(t, y, err).")
    columns = []
    for series_index, (name, arrays) in enumerate(series.items()):
        if len(arrays) != 3:
            raise ValueError(f"{name} must be (t, y, err).")
        t = as_numbers(as_times(arrays[0], f"{name} t"), f"{name} t")
        y = as_value(as_numbers(arrays[1], f"{name} y"), f"{name} y", ndim=(1,))
        err = as_value(as_numbers(arrays[2], f"{name} err"), f"{name} err", NON_NEGATIVE, (0, 1))
        check_length(y, f"{name} y", t)
        check_length(err, f"{name} err", t)
        columns.append(np.broadcast_arrays(t, y, err, series_index))
    return StackedSeries(tuple(series), *map(np.concatenate, zip(*columns, strict=True)))
