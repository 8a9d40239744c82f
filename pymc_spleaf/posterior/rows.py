"""The parts of a covariance, restricted to some rows or applied to a vector."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_spleaf._base.values import Value
from pymc_spleaf.terms._blocks import Block, CovariancePart, Entries, Grouped, White


def restrict_to_rows(part: CovariancePart, rows: np.ndarray, n: int) -> CovariancePart:
    """Return the part's n-by-n matrix restricted to `rows`, in their order."""

    def select_rows(value: Value) -> Value:
        return value[rows] if value is not None and value.ndim else value

    if isinstance(part, White):
        return replace(part, variance=select_rows(part.variance))
    if isinstance(part, Grouped):
        return replace(part, alpha=select_rows(part.alpha), groups=select_rows(part.groups))
    if isinstance(part, Block):
        fields = ("alpha", "beta", "exposure", "series")
        return replace(part, **{field: select_rows(getattr(part, field)) for field in fields})
    assert isinstance(part, Entries)
    new_index = np.full(n, -1)
    new_index[rows] = np.arange(len(rows))
    first, second = new_index[part.rows], new_index[part.cols]
    inside = np.flatnonzero((first >= 0) & (second >= 0))
    return replace(part, rows=first[inside], cols=second[inside], values=part.values[inside])


def compute_product_and_diagonal(
    parts: Sequence[CovariancePart], weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return M · weights and diag(M), for M the sum of parts that are not kernels.

    With weights C⁻¹r, the first is the mean of those parts' noise given the residuals r.
    """
    n = len(weights)
    product, diagonal = np.zeros(n), np.zeros(n)
    for part in parts:
        if isinstance(part, White):
            product += part.variance * weights
            diagonal += part.variance
        elif isinstance(part, Grouped):
            alpha = 1.0 if part.alpha is None else part.alpha
            codes = np.unique(part.groups, return_inverse=True)[1]
            product += part.variance * alpha * np.bincount(codes, alpha * weights)[codes]
            diagonal += part.variance * alpha**2
        else:
            assert isinstance(part, Entries)
            mirrored = part.values * (part.rows != part.cols)
            product += np.bincount(part.rows, part.values * weights[part.cols], n)
            product += np.bincount(part.cols, mirrored * weights[part.rows], n)
            diagonal += np.bincount(part.rows, part.values - mirrored, n)
    return product, diagonal
