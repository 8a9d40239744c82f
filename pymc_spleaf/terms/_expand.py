"""Expansion of blocks with exposures or harmonics into parts that the engines support."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_spleaf._base.values import (
    ZERO,
    Value,
    add_values,
    as_tensor,
    broadcast_to_rows,
    get_array_module,
    is_symbolic,
    multiply_values,
)
from pymc_spleaf.ops._loadings import Exposures, Harmonics
from pymc_spleaf.terms._blocks import OSCILLATOR, Block, CovariancePart, Entries, White

CUTOFF_IN_EXPOSURES = 4.75  # see csrc/loadings/exposures.c


def expand_parts(t: Value, parts: Sequence[CovariancePart]) -> list[CovariancePart]:
    """Expand exposures and harmonics, keeping the matrix. Unchanged parts come first, in order."""
    unchanged: list[CovariancePart] = []
    by_exposure: dict[int, list[Block]] = defaultdict(list)
    for part in expand_harmonics(t, parts):
        if isinstance(part, Block) and part.exposure is not None:
            by_exposure[id(part.exposure)].append(part)
        else:
            unchanged.append(part)
    return unchanged + [
        part for blocks in by_exposure.values() for part in _expand_exposures(t, blocks)
    ]


def expand_harmonics(t: Value, parts: Sequence[CovariancePart]) -> list[CovariancePart]:
    return [
        expanded_part
        for part in parts
        for expanded_part in (
            _expand_fourier_block(t, part) if isinstance(part, Block) and part.fourier else [part]
        )
    ]


def _expand_fourier_block(t: Value, block: Block) -> list[Block]:
    """Return one block per harmonic column c, for the process alpha cG + beta (cG)′."""
    assert block.fourier
    frequency, real, imaginary, (orders, count, width) = block.fourier
    op = Harmonics((orders - 1, count, width))
    columns = op.apply(t, block.series, frequency, real, imaginary)
    alphas = columns if block.alpha is None else [block.alpha * column for column in columns]
    betas = [None if block.beta is None else block.beta * column for column in columns]
    for k in range(width, len(columns), 2) if block.beta is not None else ():
        rate = (1 + (k - width) // (2 * width)) * frequency
        alphas[k], alphas[k + 1] = alphas[k] - rate * betas[k + 1], alphas[k + 1] + rate * betas[k]
    return [
        replace(block, alpha=alpha, beta=beta, fourier=None, series=None)
        for alpha, beta in zip(alphas, betas, strict=True)
    ]


def _find_close_pairs(t: Value, exposure: Value) -> tuple[Value, Value]:
    """Return the (later, earlier) indices of the pairs within CUTOFF_IN_EXPOSURES.

    At equal times, the lower index is the earlier.
    """
    xp, cutoff = get_array_module(t, exposure), (0.5 + CUTOFF_IN_EXPOSURES) * exposure
    order, indices = xp.argsort(t - cutoff), xp.arange(t.shape[0])
    counts = xp.searchsorted((t - cutoff)[order], (t + cutoff)[order], side="right") - indices - 1
    first = xp.repeat(indices, counts)
    second = xp.arange(first.shape[0]) + (indices + 1 + counts - xp.cumsum(counts))[first]
    low, high = xp.minimum(order[first], order[second]), xp.maximum(order[first], order[second])
    gap = abs(t[high] - t[low]) - (exposure[high] + exposure[low]) / 2
    close = gap < CUTOFF_IN_EXPOSURES * xp.maximum(exposure[high], exposure[low])
    later = xp.where(t[high] >= t[low], high, low)
    return later[close], (low + high - later)[close]


def _expand_exposures(t: Value, blocks: list[Block]) -> list[CovariancePart]:
    """Expand `blocks`, which have the same exposures, with one shared sparse correction."""
    exposure = broadcast_to_rows(blocks[0].exposure, t)
    if get_array_module(t, exposure) is not np:
        t, exposure = as_tensor(t), as_tensor(exposure)
    later, earlier = _find_close_pairs(t, exposure)
    parts: list[CovariancePart] = []
    diagonal = values = ZERO
    for block in blocks:
        decay = add_values(*(factor.decay for factor in block.factors))
        squares = [f.build_generator()[1][0] for f in block.factors if f.size == OSCILLATOR]
        op = Exposures([factor.size for factor in block.factors])
        results = op.apply(later, earlier, t, exposure, decay, *squares)
        mean, diagonal_function, forward, backward = (
            results[k : k + block.size] for k in range(0, len(results), block.size)
        )
        U, V = block.compute_loadings()
        diagonal = add_values(diagonal, _compute_bilinear_form(block, U, diagonal_function, V))
        for function, rows, cols in ((forward, later, earlier), (backward, earlier, later)):
            values = add_values(
                values,
                _compute_bilinear_form(
                    block, _select_rows(U, rows), function, _select_rows(V, cols)
                ),
            )
        averaged_loadings = block.multiply_row(U, mean), block.multiply_column(mean, V)
        by_row = tuple(
            [broadcast_to_rows(entry, t) for entry in loadings] for loadings in averaged_loadings
        )
        parts.append(replace(block, alpha=None, beta=None, exposure=None, by_row=by_row))
    values = broadcast_to_rows(values, later)
    if not is_symbolic(
        values
    ):  # most corrections are exactly 0, and dropping them speeds up the engines
        later, earlier, values = (x[values != 0] for x in (later, earlier, values))
    pairs = [Entries(later, earlier, values)] if is_symbolic(later) or later.size else []
    return [*parts, White(diagonal), *pairs]


def _select_rows(loadings: list[Value], rows: Value) -> list[Value]:
    return [(as_tensor(x) if is_symbolic(rows) else x)[rows] if x.ndim else x for x in loadings]


def _compute_bilinear_form(
    block: Block, U: list[Value], function: list[Value], V: list[Value]
) -> Value:
    return add_values(*map(multiply_values, U, block.multiply_column(function, V), strict=True))
