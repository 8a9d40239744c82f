"""The passes that read a table. CI runs this file under the sanitizers too."""

from unittest import mock

import dense
import numpy as np
import pytensor.tensor as pt
import pytest
from support import assert_gradient, observing_run

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf._native import binding
from pymc_spleaf.ops import _tables

# Each is also the value of one slot of the engine, which is how its gradient is found.
PARAMETERS = dict(white=0.25, a=0.81, b=0.03125, yearly=0.36)


def build_noise(p, _, night, error, decay=0.125):
    return (
        terms.Error(error)
        + terms.Jitter(np.sqrt(p["white"]))
        + terms.Calibration(p["nightly"], night)
        + terms.Celerite(a=p["a"], b=p["b"] / 4, decay=decay, frequency=4)
        + terms.Quasiperiodic(sigma=np.sqrt(p["yearly"]), period=365.25, tau=np.inf)
    )


def build_matrix(p, t, night, error, decay=0.125):
    lag = dense.compute_lags(t)
    return (
        np.diag(error**2 + p["white"])
        + dense.build_calibration_matrix(p["nightly"], night)
        + dense.evaluate_celerite(lag, p["a"], p["b"] / 4, decay, 4)
        + p["yearly"] * np.cos(2 * np.pi * lag / 365.25)
    )


def make_engine_table(engine):
    inputs = map(pt.constant, engine.get_arguments(engine.plan[1]))
    return _tables.make_table(engine.layout, list(inputs))


def find_slot(engine, value):
    (slot,) = (
        k
        for k, x in enumerate(engine.parameters, 1)
        if np.shape(x) == np.shape(value) and np.allclose(x, value, rtol=1e-14, atol=0)
    )
    return slot


def run_tabulated(engine, r, table, values=(), with_steps=False):
    """Without the time steps, the result is wrong unless the table is read."""
    plan, steps, *slots = engine.get_arguments(r)
    gradient_slots = [0, *(find_slot(engine, value) for value in values)]
    op = _tables.TabulatedLogLikelihood(engine.layout, gradient_slots)
    return op.run(plan, steps * with_steps, *slots, table)


def assert_matches(results, C, expected, r):
    assert results[0] == pytest.approx(dense.compute_logp(C, r), rel=1e-10)
    for actual, expected_gradient in zip(results[1:], expected, strict=True):
        assert_gradient(actual, expected_gradient)


@pytest.mark.parametrize(("n", "span"), [(1, 1), (2, 1), (9, 60), (65, 60), (131, 20_000)])
@pytest.mark.parametrize("decay", [0.125, 3.5], ids=["slow", "fast"])
def test_table_matches_dense_across_lengths_gaps_and_decays(n, span, decay, isa):
    rng = np.random.default_rng(n)
    rows, r = observing_run(rng, n, span), rng.normal(0, 2, n)
    parameters = PARAMETERS | dict(nightly=rng.uniform(0.5, 1, n))
    engine = ps.Covariance(rows[0], build_noise(parameters, *rows, decay)).engine
    results = run_tabulated(engine, r, make_engine_table(engine), parameters.values())
    C = build_matrix(parameters, *rows, decay)
    expected = dense.compute_logp_gradients(
        lambda p: build_matrix(parameters | p, *rows, decay), PARAMETERS, r
    )
    inverse, same_night = np.linalg.inv(C), rows[1][:, None] == rows[1]
    expected.append(
        (np.outer(inverse @ r, inverse @ r) - inverse) * same_night @ parameters["nightly"]
    )
    assert_matches(results, C, expected, r)


def test_multi_tile_table_matches_dense(isa):
    """Seasons 4,000 decay times apart are independent, but for a cosine that has no amplitude."""
    rng = np.random.default_rng(1)
    seasons = [observing_run(rng, n) for n in rng.integers(60, 100, 60)]
    residuals = [rng.normal(0, 2, len(t)) for t, _, _ in seasons]
    seasons = [(t + 32_000 * k, night + 100 * k, x) for k, (t, night, x) in enumerate(seasons)]
    rows = [*map(np.concatenate, zip(*seasons, strict=True))]
    parameters, free = (
        PARAMETERS | dict(nightly=0.7, yearly=0.0),
        dict(white=0.25, a=0.81, b=0.03125),
    )
    engine = ps.Covariance(rows[0], build_noise(parameters, *rows)).engine
    value, r_bar, *bars = run_tabulated(
        engine, np.concatenate(residuals), make_engine_table(engine), free.values()
    )
    pairs = list(zip(seasons, residuals, strict=True))
    assert value == pytest.approx(
        sum(dense.compute_logp(build_matrix(parameters, *s), r) for s, r in pairs), 1e-10
    )
    season_gradients = [
        dense.compute_logp_gradients(lambda p, s=s: build_matrix(parameters | p, *s), free, r)
        for s, r in pairs
    ]
    assert_gradient(r_bar, np.concatenate([season[0] for season in season_gradients]))
    np.testing.assert_allclose(
        bars, np.sum([season[1:] for season in season_gradients], axis=0), rtol=1e-7
    )


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_table_is_invariant_to_velocity_unit(unit, isa):
    rng = np.random.default_rng(2)
    (t, night, error), r = observing_run(rng, 90, 5000), rng.normal(0, 2, 90)
    scaled = {name: x * unit**2 for name, x in PARAMETERS.items()} | dict(nightly=0.7 * unit)
    engine = ps.Covariance(t, build_noise(scaled, t, night, error * unit)).engine
    value, r_bar = run_tabulated(engine, r * unit, make_engine_table(engine))
    C = build_matrix(PARAMETERS | dict(nightly=0.7), t, night, error)
    assert_matches([value + 90 * np.log(unit), r_bar * unit], C, [-np.linalg.solve(C, r)], r)


def test_mismatched_table_is_ignored(isa):
    rng = np.random.default_rng(3)
    rows, r, parameters = (
        observing_run(rng, 70, 900),
        rng.normal(0, 2, 70),
        PARAMETERS | dict(nightly=0.7),
    )

    def build_engine(rows, decay=0.125):
        return ps.Covariance(rows[0], build_noise(parameters, *rows, decay)).engine

    engine, C = build_engine(rows), build_matrix(parameters, *rows)
    matching_table = make_engine_table(engine)
    others = [
        make_engine_table(build_engine(rows, 0.25)),
        make_engine_table(build_engine([x[:-1] for x in rows])),
    ]
    others += [
        matching_table[:size].copy()
        for size in (0, 3, len(matching_table) // 2, len(matching_table) - 1)
    ]
    for other_isa in range(len(binding.AVAILABLE)):
        with mock.patch.object(binding, "isa", other_isa):
            others.append(make_engine_table(engine))
    for table in others:
        assert_matches(
            run_tabulated(engine, r, table, with_steps=True), C, [-np.linalg.solve(C, r)], r
        )


def test_table_over_max_size_is_not_built(isa, monkeypatch):
    rows = observing_run(np.random.default_rng(4), 70, 9000)
    engine = ps.Covariance(rows[0], build_noise(PARAMETERS | dict(nightly=0.7), *rows)).engine
    size = len(make_engine_table(engine))
    for max_size in (70, size - 100, size - 1, size):
        monkeypatch.setattr(_tables, "MAX_TABLE_SIZE", max_size)
        assert (make_engine_table(engine) is None) == (max_size < size)
