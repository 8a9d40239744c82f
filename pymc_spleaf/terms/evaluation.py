"""Direct evaluation of parts, for dense matrices and plots. Likelihoods do not use this module."""

from collections import defaultdict
from collections.abc import Sequence
from math import factorial

import numpy as np
import pytensor.tensor as pt

from pymc_spleaf._base.values import (
    ONE,
    TWO_PI,
    Tensor,
    Value,
    add_values,
    as_tensor,
    broadcast_to_rows,
    get_array_module,
    is_symbolic,
    multiply_values,
)
from pymc_spleaf.terms._blocks import (
    OSCILLATOR,
    Block,
    CovariancePart,
    Entries,
    Factor,
    Grouped,
    White,
)
from pymc_spleaf.terms._expand import expand_parts


def _evaluate_oscillator(factor: Factor, lag: Value) -> list[Value]:
    decay, stiffness = factor.decay, factor.stiffness
    xp, w = get_array_module(decay, stiffness, lag), stiffness - decay**2
    near_zero = abs(w) * lag**2 < 0.01
    # Each branch gets arguments on which it is finite, so that no NaN enters the gradient.
    x = xp.where(near_zero, -w * lag**2, 0)
    root = xp.sqrt(xp.where(near_zero, 1, abs(w)))
    envelope, slow = xp.exp(-decay * lag), xp.exp(-stiffness / (decay + root) * lag)
    gap = -0.5 * slow * xp.expm1(-2 * root * lag)
    even = odd = 0
    for k in range(10, -1, -2):
        even, odd = even * x + ONE / factorial(k), odd * x + ONE / factorial(k + 1)
    cosine = xp.where(w > 0, envelope * xp.cos(root * lag), slow - gap)
    sine = xp.where(w > 0, envelope * xp.sin(root * lag), gap) / root
    return [
        xp.where(near_zero, envelope * even, cosine),
        xp.where(near_zero, envelope * lag * odd, sine),
    ]


def _evaluate_first_row(block: Block, lag: Value) -> list[Value]:
    """Return the first row of Φ(lag), for `lag` >= 0."""
    row: list[Value] = [ONE]
    for factor in block.factors:
        if factor.size == OSCILLATOR:
            entries = _evaluate_oscillator(factor, lag)
        else:
            envelope = get_array_module(lag, factor.decay).exp(-lag * factor.decay)
            entries = [envelope, envelope * lag, envelope * lag**2 / 2][: factor.size]
        row = [multiply_values(earlier, entry) for earlier in row for entry in entries]
    return row


def evaluate_covariance(block: Block, lag: Value) -> Value:
    return get_array_module(lag).zeros_like(lag) + add_values(
        *map(multiply_values, _evaluate_first_row(block, lag), block.v, strict=True)
    )


def _build_blocks_matrix(blocks: list[Block], t: Value, first: Value) -> Value:
    """Return the summed matrix of `blocks`, which have the same factors."""
    indices = get_array_module(t).arange(t.shape[0])
    lag = t[first:, None] - t[None, :]
    if all(block.alpha is None and not block.by_row for block in blocks):
        return add_values(*(evaluate_covariance(block, abs(lag)) for block in blocks))
    is_later = (lag > 0) | ((lag >= 0) & (indices[first:, None] >= indices[None, :]))
    loadings, contributions = [block.compute_loadings() for block in blocks], []
    for entries, entry in zip(
        blocks[0].build_basis(), _evaluate_first_row(blocks[0], abs(lag)), strict=True
    ):
        left = [
            broadcast_to_rows(multiply_values(U[i], x), t)
            for U, _ in loadings
            for i, _, x in entries
        ]
        right = [broadcast_to_rows(V[j], t) for _, V in loadings for _, j, _ in entries]
        xp = get_array_module(t, *left, *right)
        U, V = xp.stack(left), xp.stack(right)
        contributions.append(entry * xp.where(is_later, U[:, first:].T @ V, V[:, first:].T @ U))
    return add_values(*contributions)


def _build_entries_matrix(part: Entries, n: Value, first: Value) -> Value:
    xp = get_array_module(part.values, part.rows, n, first)
    matrix = xp.zeros((n - first + 1, n), "float64")  # row 0 collects rows before `first`
    for rows, cols in ((part.rows, part.cols), (part.cols, part.rows)):
        index = get_array_module(rows, first).maximum(rows - first + 1, 0), cols
        if is_symbolic(matrix):
            matrix = matrix[index].set(part.values)
        else:
            matrix[index] = part.values
    return matrix[1:]


def build_dense_matrix(parts: Sequence[CovariancePart], t: Value, first: Value = 0) -> Value:
    """Return the summed matrix of `parts`, from row `first` on."""
    xp, n = get_array_module(t), t.shape[0]
    matrices, blocks_by_factors = [xp.zeros((n - first, n), "float64")], defaultdict(list)
    for part in expand_parts(t, parts):
        if isinstance(part, White):
            matrices.append(xp.eye(n - first, n, first, dtype="float64") * part.variance)
        elif isinstance(part, Grouped):
            is_graph = get_array_module(t, part.groups, part.variance, part.alpha, first) is pt
            convert, equal = (as_tensor, pt.eq) if is_graph else (np.asarray, np.equal)
            groups = convert(part.groups)
            scale = 1 if part.alpha is None else part.alpha[first:, None] * part.alpha[None, :]
            same_group = equal(groups[first:, None], groups[None, :])
            matrices.append(same_group * convert(part.variance) * scale)
        elif isinstance(part, Entries):
            matrices.append(_build_entries_matrix(part, n, first))
        else:
            assert isinstance(part, Block)
            blocks_by_factors[part.factors].append(part)
    return add_values(
        *matrices,
        *(_build_blocks_matrix(blocks, t, first) for blocks in blocks_by_factors.values()),
    )


def evaluate_power_spectrum(block: Block, frequency: Tensor) -> Tensor:
    """4 Re e₁ᵀ (iω - G)⁻¹ v, as the real system [[-G, -ω], [ω, -G]]."""
    G = pt.stack([pt.stack([*map(as_tensor, row)]) for row in block.build_generator()])
    rotation = np.kron([[0.0, -1.0], [1.0, 0.0]], np.eye(block.size))
    system = TWO_PI * frequency[..., None, None] * rotation - pt.linalg.block_diag(G, G)
    right = pt.stack([*map(as_tensor, block.v), *[as_tensor(0)] * block.size])
    return 4 * pt.linalg.solve(system, right, b_ndim=1)[..., 0]
