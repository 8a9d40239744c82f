"""Accepted input types, and the errors for invalid input."""

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import evaluate

import pymc_spleaf as ps
from pymc_spleaf import terms

T, Y, ERROR, GROUPS = np.array([[5, 1, 1, 3], [2, -1, 0, 4], [1, 2, 1, 3], [7, 9, 9, 7]])
WHITE = terms.Jitter(1)
ARRAY_CONVERTERS = {
    "integers": lambda x: x.copy(),
    "list": lambda x: x.tolist(),
    "series": lambda x: pd.Series(x, index=[9, 3, 4, 0]),
    "nullable series": lambda x: pd.Series(x, dtype="Float64"),
    "strided": lambda x: np.repeat(x.astype(float), 2)[::2],
    "big-endian": lambda x: x.astype(">f8"),
    "float32": lambda x: x.astype(np.float32),
    "unmasked": lambda x: np.ma.array(x, mask=False),
    "constant tensor": lambda x: pt.constant(x.astype(np.int8)),
}


def compute_observed_logp(t=T, noise=WHITE, observed=Y, **options):
    with pm.Model() as model:
        ps.SpleafMvNormal("y", t=t, noise=noise, observed=observed, **options)
    return evaluate(model.logp())


@pytest.mark.parametrize("convert", ARRAY_CONVERTERS.values(), ids=ARRAY_CONVERTERS)
def test_array_types_give_same_logp(convert):
    t, y, error, groups = map(convert, (T, Y, ERROR, GROUPS))
    noise = (
        terms.Error(error) + terms.Calibration(2, groups) + terms.Exponential(sigma=100, tau=9.0)
    )
    C = (
        np.diag(ERROR**2)
        + dense.build_calibration_matrix(2, GROUPS)
        + dense.evaluate_exponential(dense.compute_lags(T), 100, 9)
    )
    assert compute_observed_logp(t, noise, y) == pytest.approx(dense.compute_logp(C, Y), rel=1e-10)
    np.testing.assert_array_equal(getattr(t, "value", t), T)


@pytest.mark.parametrize(
    "labels",
    [
        ["a", "b", "b", "a"],
        np.array([b"x", b"y", b"y", b"x"]),
        [1, "1", "1", 1],
        [("k", 1), ("j", 1), ("j", 1), ("k", 1)],
        pd.Categorical(["z", "a", "a", "z"]),
        np.array(["2020-01-02", "2020-01-01", "2020-01-01", "2020-01-02"], "datetime64[D]"),
        2**62 + np.array([0, 1, 1, 0]),
    ],
)
def test_calibration_accepts_hashable_labels(labels):
    expected = dense.compute_logp(np.eye(4) + dense.build_calibration_matrix(2, GROUPS), Y)
    assert compute_observed_logp(noise=WHITE + terms.Calibration(2, labels)) == pytest.approx(
        expected
    )


def test_input_arrays_are_copied():
    t, error = T.astype(float), ERROR.astype(float)
    covariance = ps.Covariance(t, terms.Error(error) + terms.Exponential(sigma=1, tau=2))
    t[:], error[:] = 0, 9
    C = np.diag(ERROR**2) + dense.evaluate_exponential(dense.compute_lags(T), 1, 2)
    assert evaluate(covariance.logp(Y)) == pytest.approx(dense.compute_logp(C, Y))


def test_single_observation_matches_normal_logp():
    noise = terms.Error([2]) + terms.Calibration(1, ["a"]) + terms.SHO(sigma=2, period=1, Q=1)
    assert compute_observed_logp([2.4e6], noise, [3]) == pytest.approx(
        -0.5 - np.log(3 * np.sqrt(2 * np.pi))
    )


INVALID_CALLS = {
    "t must be finite, but row 2 is nan": lambda: compute_observed_logp(t=[1, 2, np.nan, np.inf]),
    "t is empty": lambda: compute_observed_logp(t=[], observed=[]),
    "t must be one value per row": lambda: compute_observed_logp(t=T[:, None]),
    "t must be real numbers": lambda: compute_observed_logp(t=T.astype("datetime64[D]")),
    "t is float32, which rounds row 0": lambda: compute_observed_logp(t=np.float32(T + 2.45e6)),
    "t is masked at row 1": lambda: compute_observed_logp(t=np.ma.masked_equal(T, 1)),
    "observed must be finite, but row 1": lambda: compute_observed_logp(observed=[1, np.nan, 2, 3]),
    "observed has 3 rows, but t has 4": lambda: compute_observed_logp(observed=Y[1:]),
    "mu has 2 rows": lambda: compute_observed_logp(mu=[1, 2]),
    "shape is 3 long": lambda: ps.SpleafMvNormal.dist(t=T, noise=WHITE, shape=(4, 3)),
    "noise must be a term": lambda: compute_observed_logp(noise=np.eye(4)),
    "Error sigma must be finite and not negative, but row 1 is -1": lambda: terms.Error([1, -1]),
    "Error sigma must be finite and not negative, but row 0 is inf": lambda: terms.Error([np.inf]),
    "Error sigma has 1 rows": lambda: compute_observed_logp(noise=terms.Error([1])),
    "Jitter sigma has 2 rows": lambda: compute_observed_logp(
        noise=terms.Jitter(pm.HalfNormal.dist(shape=2))
    ),
    "Calibration groups has 3 rows": lambda: compute_observed_logp(
        noise=terms.Calibration(1, [1, 2, 3])
    ),
    "groups has no label in row 1": lambda: terms.Calibration(1, ["a", None]),
    "Leaf cols: entry 1 is 4": lambda: compute_observed_logp(noise=terms.Leaf([0, 1], [1, 4], 0.1)),
    "Leaf rows must be row numbers, but entry 0 is -1": lambda: terms.Leaf([-1], [0], [1]),
    "Leaf entry 1 repeats the pair": lambda: terms.Leaf([0, 1], [1, 0], 0.1),
    "Leaf values has 2 rows": lambda: terms.Leaf([0], [1], [1, 2]),
    "Exponential tau must be positive": lambda: terms.Exponential(sigma=1, tau=-1),
    "Matern32 sigma must be a scalar": lambda: terms.Matern32(sigma=[1, 2], rho=1),
    "SHO Q must be positive": lambda: terms.SHO(sigma=1, period=1, Q=0),
    "exactly one of Q and tau": lambda: terms.SHO(sigma=1, period=1),
    "harmonics must be an integer": lambda: terms.ESP(sigma=1, period=1, rho=1, eta=1, harmonics=0),
    "Only stationary kernels": lambda: WHITE * terms.ES(sigma=1, rho=1),
    "needs a stationary kernel": lambda: terms.MultiSeries(WHITE, T),
    "has a derivative": lambda: terms.MultiSeries(
        terms.ES(sigma=1, rho=1) * terms.Quasiperiodic(sigma=1, period=1, tau=1), T, T
    ),
    "nights needs plain arrays": lambda: ps.nights(pt.dvector()),
    "instrument has 1 rows": lambda: ps.nights(T, ["a"]),
}


@pytest.mark.parametrize("message", INVALID_CALLS)
def test_invalid_arguments_raise(message):
    with pytest.raises((ValueError, TypeError), match=message):
        INVALID_CALLS[message]()


def test_excessive_rank_raises_at_construction():
    n = 100_000
    t, half = np.arange(n), np.arange(n // 2)
    high_rank_kernel = sum(terms.ES(sigma=1, rho=k + 1) for k in range(90))
    for noise in (
        terms.Leaf(half, half + n // 2, 0.1),
        terms.Calibration(1, t % (n // 2)),
        high_rank_kernel,
    ):
        with pytest.raises(MemoryError, match="rank of 256"):
            ps.Covariance(t, WHITE + noise)


def test_nights_split_at_largest_gap_per_instrument():
    rng = np.random.default_rng(0)
    day, instrument = rng.integers(0, 30, 300), rng.choice(["Keck", "HARPS"], 300)
    t = 2_455_000 + day + np.where(instrument == "Keck", 0.75, 0.45) + rng.uniform(0, 0.45, 300)
    labels = ps.nights(t, instrument)
    is_same_night = (day[:, None] == day) & (instrument[:, None] == instrument)
    np.testing.assert_array_equal(labels[:, None] == labels, is_same_night)
    assert np.all(np.diff([t[labels == k].min() for k in range(labels.max() + 1)]) > 0)
    assert ps.nights([3.2]).tolist() == [0]


def test_nights_match_gaps_in_hd136352(hd136352):
    t = hd136352[0]
    np.testing.assert_array_equal(ps.nights(t), np.r_[0, np.cumsum(np.diff(t) > 0.5)])
