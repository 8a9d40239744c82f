"""Encodes parts in the layout of the C library (csrc/model/model.h), and calls the Ops."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_spleaf._base.values import ZERO, Value, add_values, get_array_module, is_symbolic
from pymc_spleaf.ops._likelihood import Color, LogLikelihood, Plan, Predict, Sinusoids, Whiten
from pymc_spleaf.terms._blocks import Block, CovariancePart, Entries, Grouped, White
from pymc_spleaf.terms._expand import expand_parts

NONE, BY_ROW = -1, -2


def filter_parts[P: CovariancePart](parts: Iterable[CovariancePart], kind: type[P]) -> list[P]:
    return [part for part in parts if isinstance(part, kind)]


def concatenate_vectors(vectors: Sequence[Value], dtype: type = np.float64) -> Value:
    if len(vectors) == 1:
        return vectors[0]
    return get_array_module(*vectors).concatenate(list(vectors)) if vectors else np.empty(0, dtype)


def _concatenate_leaf_values(entries: list[Entries]) -> Value:
    """Check each term's length here, since C checks only the total."""
    check_op = CheckAndRaise(ValueError, "Leaf values must have one entry for each pair.")
    return concatenate_vectors(
        [
            check_op(e.values, pt.eq(e.values.shape[0], e.rows.shape[0]))
            if len(entries) > 1 and is_symbolic(e.values)
            else e.values
            for e in entries
        ]
    )


class _SlotTable:
    """Assigns slot indices to arrays in order of first use. A repeated array is passed once."""

    def __init__(self) -> None:
        self.values: list[Value] = []
        self._numbers: dict[Any, int] = {}

    def __call__(self, value: Value | None) -> int:
        if value is None:
            return NONE
        key = ("id", id(value)) if is_symbolic(value) or np.ndim(value) else float(value)
        if key not in self._numbers:
            self.values.append(value)
            self._numbers[key] = len(self.values)  # slot 0 is the residual
        return self._numbers[key]


def _build_block_layout(block: Block, get_slot: _SlotTable) -> list[int]:
    layout = [len(block.factors)]
    for factor in block.factors:
        layout += [factor.size, get_slot(factor.decay), get_slot(factor.stiffness)]
    if block.by_row:
        U, V = block.by_row
        return [*layout, NONE, BY_ROW, *[get_slot(ZERO)] * block.size, *map(get_slot, U + V)]
    layout += [get_slot(block.alpha), get_slot(block.beta), *map(get_slot, block.v)]
    if block.beta is not None:
        layout += [
            get_slot(value) for loading in block.compute_derivative_loadings() for value in loading
        ]
    return layout


class Engine:
    """The Ops of one covariance. Numeric inputs give numeric outputs, with no compilation."""

    def __init__(
        self, t: Value, parts: Sequence[CovariancePart], *, allow_ungrouped: bool = False
    ) -> None:
        parts = expand_parts(t, parts)
        blocks = sorted(filter_parts(parts, Block), key=lambda block: block.size)
        grouped, entries = filter_parts(parts, Grouped), filter_parts(parts, Entries)
        variances = [part.variance for part in filter_parts(parts, White)]
        per_row = [variance for variance in variances if variance.ndim]

        get_slot = _SlotTable()
        self.white_slot = get_slot(add_values(*per_row) if per_row else None)
        for series in [
            *(g.alpha for g in grouped),
            *(s for b in blocks for s in (b.alpha, b.beta)),
            *(s for b in blocks for side in b.by_row or () for s in side),
        ]:
            get_slot(series)
        series_count = len(get_slot.values)
        # A view, because Leaf values that are also a series need a slot of their own.
        self.leaf_slot = get_slot(_concatenate_leaf_values(entries)[:] if entries else None)
        white_scalar = get_slot(
            add_values(*(variance for variance in variances if not variance.ndim))
        )
        layout = [series_count, white_scalar, self.white_slot, self.leaf_slot, len(grouped)]
        for part in grouped:
            layout += [get_slot(part.variance), get_slot(part.alpha)]
        layout.append(len(blocks))
        for block in blocks:
            layout += _build_block_layout(block, get_slot)

        self.layout = (len(get_slot.values) + 1, *layout)
        self.parameters = get_slot.values
        self.plan = Plan(sum(block.size for block in blocks), allow_ungrouped).apply(
            t,
            concatenate_vectors([part.rows for part in entries], np.int64),
            concatenate_vectors([part.cols for part in entries], np.int64),
            *(part.groups for part in grouped),
        )

    def get_arguments(self, residual: Value) -> list[Value]:
        return [*self.plan, residual, *self.parameters]

    def compute_log_likelihood(self, residual: Value) -> list[Value]:
        """Return ln L, then its gradients with respect to `residual` and each of `parameters`."""
        return LogLikelihood(self.layout, range(self.layout[0])).apply(
            *self.get_arguments(residual)
        )

    def predict(self, residual: Value, need: Value) -> list[Value]:
        return Predict(self.layout).apply(*self.get_arguments(residual), need)

    def whiten(self, vectors: Value) -> Value:
        return Whiten(self.layout).apply(*self.get_arguments(vectors))[0]

    def fit_sinusoids(
        self, targets: Value, t: Value, amplitude: Value, frequencies: Value
    ) -> list[Value]:
        return Sinusoids(self.layout).apply(*self.get_arguments(targets), t, amplitude, frequencies)

    def color(self, vectors: Value) -> Value:
        return Color(self.layout).apply(*self.get_arguments(vectors))[0]
