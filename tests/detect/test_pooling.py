"""Indicators are pooled into one rotation, and peaks into one signal."""

from types import SimpleNamespace

import numpy as np
import pytest

from pymc_spleaf.inference.rjmcmc.activity import (
    GRID_SHAPE,
    LOG_PERIODS,
    compute_rotation_table,
    estimate_rotation_period,
)
from pymc_spleaf.inference.rjmcmc.layout import PLANET, ROW
from pymc_spleaf.inference.rjmcmc.signals import Peak, Signal, _compute_median_curve
from pymc_spleaf.workflow.detect import _is_decision_uncertain


def make_indicator(log_evidence):
    """Its ln evidence peaks at 30 d, and is against any rotation elsewhere."""
    peak = log_evidence - 0.5 * ((LOG_PERIODS - np.log(30)) / 0.05) ** 2
    table = np.repeat(np.maximum(peak, -30)[:, None], GRID_SHAPE[1], axis=1)
    return SimpleNamespace(compute_rotation_evidence=lambda: table)


@pytest.mark.parametrize("index", [0, 2, 4])
def test_uninformative_indicators_do_not_dilute_evidence(index):
    series = [make_indicator(-30)] * 4
    series.insert(index, make_indicator(5))
    table = compute_rotation_table(series)
    np.testing.assert_allclose(table, compute_rotation_table([make_indicator(5)]), rtol=1e-9)
    assert estimate_rotation_period(table).value == pytest.approx(30, rel=0.01)


def test_four_identical_indicators_have_weight_two():
    one = make_indicator(5)
    squared = SimpleNamespace(
        compute_rotation_evidence=lambda: np.log(np.expm1(doubled_evidence) + 1e-300)
    )
    doubled_evidence = 2 * np.logaddexp(one.compute_rotation_evidence(), 0)
    np.testing.assert_allclose(
        compute_rotation_table([one] * 4), compute_rotation_table([squared]), rtol=1e-9
    )


@pytest.mark.parametrize("seed", range(5))
def test_median_curve_is_robust_to_draw_sample(seed):
    """Three short seasons of a long orbit, whose draws scatter widely about a cosine."""
    rng = np.random.default_rng(seed)
    rows = np.zeros(30, ROW)
    rows["t"] = np.repeat([0, 300, 700], 10) + rng.uniform(0, 60, 30)
    orbits = np.zeros(2000, PLANET)
    orbits["frequency"] = 1 / 2000
    orbits["a"] = rng.normal(10, 8, 2000)
    orbits["b"] = rng.normal(0, 30, 2000)
    curve = _compute_median_curve(Peak(orbits, None, (0, 1)), SimpleNamespace(rows=rows))
    cosine = np.cos(2 * np.pi * rows["t"] / 2000)
    assert np.corrcoef(curve, cosine)[0, 1] > 0.97


@pytest.mark.parametrize(
    ("fractions", "total", "expected"),
    [
        ([0.58, 0.45, 0.55, 0.48], 1, True),
        ([0.75, 0.62, 0.72, 0.65], 1, False),  # a clear lead
        ([0.504, 0.497, 0.502, 0.499], 1, False),  # a true tie
        ([0.58, 0.45, 0.55, 0.48], 0.6, False),  # below the detection threshold
    ],
)
def test_decision_is_uncertain_when_aliases_are_close(fractions, total, expected):
    levels = np.arange(1000) / 1000
    first = levels < total * np.array(fractions)[:, None]
    second = (levels < total) & ~first
    signal = Signal([Peak(None, present, (0, 1)) for present in (first, second)])
    assert _is_decision_uncertain(signal, 0.9) == expected
