"""Prediction in O(n + m): new times are appended to the data as rows of zero weight."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_spleaf._base.inputs import as_series, as_value, check_length
from pymc_spleaf._base.values import ONE, ZERO, Value, broadcast_to_rows, get_array_module
from pymc_spleaf.distributions.engine import Engine, concatenate_vectors, filter_parts
from pymc_spleaf.terms._blocks import Block, CovariancePart, Grouped, White
from pymc_spleaf.terms._multiseries import SMOOTH_KERNELS
from pymc_spleaf.terms.evaluation import build_dense_matrix

NO_GROUP = np.float64(np.nan)
MAX_CANCELLATION_RATIO = 100


class View(NamedTuple):
    """The linear functional of the kernels to predict: the arguments of `Covariance.predict`."""

    alpha: Any = None
    beta: Any = None
    series: Any = None
    derivative: bool = False
    # A mask of the observations whose scales and series are the default at the new times.
    reference_rows: np.ndarray | None = None


def select_named_parts(parts: Sequence[CovariancePart], term: str) -> list[CovariancePart]:
    selected = [part for part in parts if term in part.names]
    if not selected:
        names = sorted({name for part in parts for name in part.names})
        hint = f"the names are {names}" if names else "no term has a name; give one with name="
        raise ValueError(f"There is no term named {term!r}: {hint}.")
    return selected


def _make_ones(t: Value) -> Value:
    return broadcast_to_rows(ONE, t)


class _Extender:
    """Appends new rows to per-row values, once for each distinct pair."""

    def __init__(self, t: Value, t_new: Value) -> None:
        self._times = (t, t_new)
        self._cache: dict[tuple[int, int], tuple[Value, Value]] = {}

    def __call__(self, old: Value | None, default: Value, new: Value) -> Value:
        pair = (default if old is None else old, new)
        key = (id(pair[0]), id(new))
        if key not in self._cache:
            # Keep a reference to the pair, so that its ids cannot be reused.
            self._cache[key] = (
                concatenate_vectors([*map(broadcast_to_rows, pair, self._times, strict=True)]),
                pair,
            )
        return self._cache[key][0]


def _extend_block(
    block: Block, extend: _Extender, alpha: Value | None, beta: Value | None, series: Value = ZERO
) -> Block:
    """Append new rows of zero exposure to `block`. None means the default, as in `Block`."""

    def extend_values(old: Value | None, default: Value, new: Value | None) -> Value | None:
        if old is None and new is None:
            return None
        return extend(old, default, default if new is None else new)

    return replace(
        block,
        alpha=extend_values(block.alpha, ONE, alpha),
        beta=extend_values(block.beta, ZERO, beta),
        exposure=extend_values(block.exposure, ZERO, None),
        series=extend_values(block.series, ZERO, series if block.fourier else None),
    )


def _extend_with_zeros(part: CovariancePart, extend: _Extender) -> CovariancePart:
    """Append new rows to which `part` contributes nothing."""
    if isinstance(part, White) and part.variance.ndim:
        return replace(part, variance=extend(part.variance, ZERO, ZERO))
    if isinstance(part, Grouped):
        alpha = None if part.alpha is None else extend(part.alpha, ONE, ZERO)
        return replace(part, alpha=alpha, groups=extend(part.groups, ZERO, NO_GROUP))
    return _extend_block(part, extend, ZERO, None) if isinstance(part, Block) else part


def _select_blocks(parts: Sequence[CovariancePart], term: str | None) -> list[Block]:
    if term is None:
        return filter_parts(parts, Block)
    selected = select_named_parts(parts, term)
    if not all(isinstance(part, Block) for part in selected):
        raise ValueError(
            f"{term!r} is not only kernels, so it has no value at other times. For a Calibration, "
            "see Covariance.calibration_offsets."
        )
    return filter_parts(selected, Block)


def _as_new_scale(value: Any, label: str, t_new: Value) -> Value | None:
    if value is None:
        return None
    value = as_value(value, label, ndim=(0, 1))
    check_length(value, label, t_new, "t_new")
    return value


def _as_new_series(series: Any, selected: list[Block], t_new: Value) -> Value:
    if series is None:
        return ZERO
    counts = [block.fourier.shape[1] for block in selected if block.fourier]
    if not counts:
        raise ValueError("series is for a MultiFourier or Spots, and none is being predicted.")
    return _as_new_scale(as_series(series, "series", min(counts), (0, 1)), "series", t_new)


def _interpolate_scale(
    values: Value | None, label: str, t: np.ndarray, rows: np.ndarray, t_new: np.ndarray
) -> Value | None:
    """Continue a per-observation parameter from `rows`, where it is constant or smooth."""
    if values is None:
        return None
    t, values = t[rows], np.broadcast_to(values, rows.shape)[rows]
    distinct_count = len(np.unique(values))
    if distinct_count > 1 and (label == "series" or 2 * distinct_count < len(np.unique(t))):
        raise ValueError(
            f"The noise has {distinct_count} values of {label} among these observations, so its "
            f"sum with the mean is ambiguous. Pass {label}=, or select one series with instrument=."
        )
    order = np.argsort(t)
    return np.interp(t_new, t[order], values[order])


def _reverse_time(block: Block, negated_betas: dict[int, Value]) -> Block:
    fourier = block.fourier and block.fourier._replace(frequency=-block.fourier.frequency)
    return replace(block, beta=negated_betas.get(id(block.beta)), fourier=fourier)


def compute_conditional_moments(
    t: Value, t_new: Value, parts: Sequence[CovariancePart], residual: Value
) -> list[Value]:
    """Return the mean and variance of the new rows. `parts` cover `t`, then `t_new`."""
    times = concatenate_vectors([t, t_new])
    forward_engine = Engine(times, parts, allow_ungrouped=True)
    mean, variance, one_sided = forward_engine.predict(residual, _make_ones(t_new))
    # The variance is a difference, with catastrophic cancellation where later observations are far
    # more informative than earlier ones: before the data, or at the end of a gap. There, it is
    # recomputed with time reversed.
    cancellation = one_sided - MAX_CANCELLATION_RATIO * variance
    negated_betas = {id(b.beta): -b.beta for b in filter_parts(parts, Block) if b.beta is not None}
    reversed_parts = [
        _reverse_time(part, negated_betas) if isinstance(part, Block) else part for part in parts
    ]
    _, backward_variance, backward_one_sided = Engine(
        -times, reversed_parts, allow_ungrouped=True
    ).predict(residual, cancellation)
    return [
        mean,
        get_array_module(mean).where(
            (cancellation > 0) & (backward_one_sided < one_sided), backward_variance, variance
        ),
    ]


class Prediction:
    """The joint distribution of the data and the selected kernels at `t_new`."""

    def __init__(
        self, t: Value, parts: Sequence[CovariancePart], t_new: Value, term: str | None, view: View
    ) -> None:
        selected = _select_blocks(parts, term)
        alpha, beta = (
            _as_new_scale(view.alpha, "alpha", t_new),
            _as_new_scale(view.beta, "beta", t_new),
        )
        series = _as_new_series(view.series, selected, t_new)
        scaled = [block for block in selected if block.alpha is not None]
        if not scaled and not (alpha is None and beta is None):
            raise ValueError("alpha and beta are for a MultiSeries, and none is being predicted.")
        if beta is not None and not all(block.smooth for block in scaled):
            raise ValueError(f"beta needs {SMOOTH_KERNELS}")
        if view.derivative and beta is not None:
            raise ValueError("With beta, derivative=True would need G″, which is not predicted.")
        if view.derivative and not all(block.smooth for block in selected):
            raise ValueError(f"derivative=True needs {SMOOTH_KERNELS} Choose one with term=.")
        extend = _Extender(t, t_new)

        def extend_view(block: Block) -> Block:
            scales = (None, None) if block.alpha is None else (alpha, beta)
            new_series = series
            if view.derivative:
                scales = (ZERO, ONE if scales[0] is None else scales[0])
            elif (rows := view.reference_rows) is not None:
                if alpha is None and beta is None:
                    scales = (
                        _interpolate_scale(block.alpha, "alpha", t, rows, t_new),
                        _interpolate_scale(block.beta, "beta", t, rows, t_new),
                    )
                if view.series is None and block.series is not None:
                    new_series = _interpolate_scale(block.series, "series", t, rows, t_new)
            return _extend_block(block, extend, *scales, new_series)

        self._t, self._t_new, self._extend, self._data_parts = t, t_new, extend, parts
        self.rows = t.shape[0] + t_new.shape[0]
        self._selected_blocks = [*map(extend_view, selected)]
        self.parts = [
            *self._selected_blocks,
            *(_extend_with_zeros(p, extend) for p in parts if p not in selected),
        ]

    def compute_moments(self, residual: Value) -> list[Value]:
        return compute_conditional_moments(self._t, self._t_new, self.parts, residual)

    def compute_covariance(self) -> Value:
        n, times = self._t.shape[0], concatenate_vectors([self._t, self._t_new])
        prior = build_dense_matrix(self._selected_blocks, times, n)
        explained = Engine(self._t, self._data_parts).whiten(prior[:, :n])
        covariance = prior[:, n:] - explained @ explained.T
        return (covariance + covariance.T) / 2

    def draw(self, residual: Value, normals: Value) -> Value:
        """Draw from the joint prior, and condition on the data by Matheron's rule."""
        parts = [
            replace(part, variance=self._extend(part.variance, ZERO, ZERO))
            if isinstance(part, White) and not part.variance.ndim
            else part
            for part in self.parts
        ]
        engine = Engine(concatenate_vectors([self._t, self._t_new]), parts, allow_ungrouped=True)
        n = self._t.shape[0]
        prior = engine.color(normals)
        return prior[n:] + engine.predict(residual - prior[:n], _make_ones(self._t_new))[0]


def predict_all_kernels(
    extend_view: Callable[[Value], Value],
    t: Value,
    t_new: Value,
    parts: Sequence[CovariancePart],
    residual: Value,
) -> list[Value]:
    """Return the mean and variance of the sum of all kernels at `t_new`.

    `extend_view` maps each per-observation alpha, beta and series to its values at `t_new`.
    """
    extend = _Extender(t, t_new)
    extended = [
        _extend_block(part, extend, *(x if x is None else extend_view(x) for x in part.view))
        if isinstance(part, Block)
        else _extend_with_zeros(part, extend)
        for part in parts
    ]
    return compute_conditional_moments(t, t_new, extended, residual)


def predict_calibration_offsets(
    t: Value, parts: Sequence[CovariancePart], residual: Value, term: str | None
) -> list[Value]:
    """Predict the offsets by duplicating each row, with only its group's offset in the copy."""
    selected = filter_parts(parts if term is None else select_named_parts(parts, term), Grouped)
    if not selected:
        raise ValueError(f"{'The model' if term is None else repr(term)} has no Calibration term.")
    extend = _Extender(t, t)

    def extend_view(part: Grouped) -> Grouped:
        alpha = None if part.alpha is None else concatenate_vectors([part.alpha] * 2)
        return replace(part, alpha=alpha, groups=concatenate_vectors([part.groups] * 2))

    duplicated = [
        extend_view(part)
        if isinstance(part, Grouped) and part in selected
        else _extend_with_zeros(part, extend)
        for part in parts
    ]
    return compute_conditional_moments(t, t, duplicated, residual)
