"""Detection of an amplitude far larger than a planet's default prior on K allows.

With a free jitter, such a fit can converge on a small K and absorb the signal as noise. A `Planet`
has no access to the velocities, so it tags its curve, and the likelihood searches its mean for
tags.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_spleaf._base.diagnostic import Code, Diagnostic
from pymc_spleaf._base.values import TWO_PI, Tensor, get_numeric_value
from pymc_spleaf.distributions.transforms import get_initial_value
from pymc_spleaf.ops._kepler import KeplerianOp

MAX_AMPLITUDE_RATIO = 5  # K / K_scale; the prior probability above it is 0.7%
SIGNIFICANCE = 3  # standard errors
MAX_OBSERVATION_COUNT, MAX_COLUMN_COUNT = 1000, 100
FREQUENCY_OFFSETS = np.linspace(-2, 2, 41)  # in peak widths, about the initial frequency


class PriorTag(NamedTuple):
    name: str
    K_scale: float
    period: Tensor  # a vector for several planets


def tag_default_prior(velocity: Tensor, name: str, K_scale: float, period: Tensor) -> None:
    velocity.tag.default_K_prior = PriorTag(name, K_scale, period)


def check_amplitude_priors(
    mu: Tensor, t: np.ndarray | None, y: np.ndarray | None
) -> Iterator[Diagnostic]:
    """Yield a diagnostic for each tagged planet whose fitted amplitude far exceeds K_scale."""
    variables = [x for x in ancestors([mu]) if isinstance(x, TensorVariable)]
    tags = {x.tag.default_K_prior for x in variables if hasattr(x.tag, "default_K_prior")}
    if not tags or t is None or y is None or y.shape != t.shape or not np.ptp(t):
        return
    if not np.ptp(y) > MAX_AMPLITUDE_RATIO * min(tag.K_scale for tag in tags):
        return
    symbols = {
        x.owner.inputs[1] for x in variables if x.owner and isinstance(x.owner.op, KeplerianOp)
    }
    symbols |= {tag.period for tag in tags}
    try:
        periods = {x: np.ravel(get_initial_value(x)).tolist() for x in symbols}
    except NotImplementedError, ValueError, TypeError:  # a period has no initial value
        return
    rows = np.random.default_rng(0).permutation(len(t))[:MAX_OBSERVATION_COUNT]
    regressors = np.column_stack(
        [column[rows] for column in _generate_regressors(variables, len(t))]
    )
    all_periods = {period for planet_periods in periods.values() for period in planet_periods}
    amplitudes = _fit_amplitudes(t[rows] - t.mean(), y[rows].astype(float), regressors, all_periods)
    for name, K_scale, symbol in sorted(tags, key=lambda tag: tag.name):
        K, error = max(amplitudes.get(period, (0, 0)) for period in periods[symbol])
        if K - SIGNIFICANCE * error > MAX_AMPLITUDE_RATIO * K_scale:
            rounded_K = float(f"{K:.2g}")
            yield Diagnostic(
                Code.AMPLITUDE_SCALE,
                f"Near the period of planet {name!r} the data have an amplitude of about "
                f"{rounded_K:g}, far in the tail of its prior on K (K_scale={K_scale:g}). The fit "
                f"may converge on a K that is far too small. Pass K_scale={rounded_K:g} to Planet.",
                {"planet": name, "K": rounded_K, "K_scale": float(K_scale)},
            )


def _generate_regressors(variables: list[Tensor], n: int) -> Iterator[np.ndarray]:
    """Yield regressors from the mean's data: an offset per integer label, a slope per float."""
    yield np.ones(n)
    for values in map(get_numeric_value, variables):
        if values is None or values.dtype.kind not in "biuf" or n not in values.shape:
            continue
        columns = np.moveaxis(values, values.shape.index(n), -1).reshape(-1, n)
        for column in columns if len(columns) <= MAX_COLUMN_COUNT else []:
            if column.dtype.kind == "f":
                if 0 < np.ptp(column) < np.inf:
                    yield (column - column.mean()) / np.ptp(column)
            elif len(labels := np.unique(column)) <= MAX_COLUMN_COUNT:
                yield from (column == label for label in labels)


def _fit_amplitudes(
    t: np.ndarray, y: np.ndarray, regressors: np.ndarray, periods: set[float]
) -> dict[float, tuple[float, float]]:
    """Return the amplitude near each period, and its standard error.

    Frequencies are selected greedily, strongest first. The amplitudes are then fitted jointly.
    """

    def make_sinusoid_columns(frequency: float) -> np.ndarray:
        return np.column_stack([f(TWO_PI * frequency * t) for f in (np.cos, np.sin)])

    def compute_residual_sum(columns: np.ndarray) -> float:
        return float(np.sum((y - columns @ np.linalg.lstsq(columns, y, rcond=1e-10)[0]) ** 2))

    def find_best_frequency(period: float, columns: np.ndarray) -> tuple[float, float, float]:
        frequencies = 1 / period + FREQUENCY_OFFSETS / max(np.ptp(t), 4 * period)
        return min(
            (compute_residual_sum(np.hstack([columns, make_sinusoid_columns(f)])), f, period)
            for f in frequencies
        )

    columns, order = regressors, []
    remaining = {period for period in periods if 0 < period < np.inf}
    while remaining:
        _, frequency, period = min(find_best_frequency(period, columns) for period in remaining)
        columns = np.hstack([columns, make_sinusoid_columns(frequency)])
        remaining.remove(period)
        order.append(period)
    degrees_of_freedom = len(y) - np.linalg.matrix_rank(columns)
    if degrees_of_freedom < 3:
        return {}
    weights = np.linalg.pinv(columns, 1e-10)[regressors.shape[1] :].reshape(-1, 2, len(y))
    errors = np.sqrt(
        np.sum(weights**2, (1, 2)) * compute_residual_sum(columns) / degrees_of_freedom
    )
    return dict(zip(order, zip(np.hypot(*(weights @ y).T), errors, strict=True), strict=True))
