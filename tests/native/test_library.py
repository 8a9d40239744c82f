"""Every C routine, called with no graph in between. CI runs this file under the sanitizers too."""

import dense
import numpy as np
import pytest
from catalogue import CASES, COLS, INSTRUMENT, ROWS, N, R, T
from ops.test_ops import build_lower_triangle, make_random_matrix
from support import observing_run

import pymc_spleaf as ps
from native.test_leaf import make_band_indices
from pymc_spleaf import terms
from pymc_spleaf._native import binding
from pymc_spleaf.distributions.prediction import Prediction, View
from pymc_spleaf.ops import _kepler, _likelihood, _loadings, _scalars, _transit, _triangular


@pytest.mark.parametrize("leaf", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_model_routines_match_dense(name, leaf, isa):
    case = CASES[name]
    noise, C = case.build_noise(case.parameters), case.build_matrix(case.parameters)
    if leaf:
        noise, C = (
            noise + terms.Leaf(ROWS, COLS, 0.02),
            C + dense.build_leaf_matrix(N, ROWS, COLS, 0.02),
        )
    covariance = ps.Covariance(T, noise)
    value, gradient, *_ = covariance.engine.compute_log_likelihood(R)
    assert value == pytest.approx(dense.compute_logp(C, R), rel=1e-10)
    np.testing.assert_allclose(C @ gradient, -R, atol=1e-9)
    root = covariance.engine.color(np.eye(N))
    np.testing.assert_allclose(root.T @ root, C, atol=1e-9)
    np.testing.assert_allclose(covariance.engine.whiten(root), np.eye(N), atol=1e-9)
    mean, variance = Prediction(T, covariance.parts, T[:9] + 0.1, None, View()).compute_moments(R)
    assert np.isfinite(mean).all() and (variance >= 0).all()
    assert 0 < ps.periodogram(T, R, noise, min_period=30).power.max() < 1


@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 9, 63, 64, 65, 129, 3001, 20_011])
@pytest.mark.parametrize("extra", ["none", "cells", "interleaved"])
def test_lane_engine_matches_serial_engine(n, extra, isa):
    """The lane engine, on sorted and unsorted rows, against the serial one."""
    rng = np.random.default_rng(n)
    t, night, error = observing_run(rng, n, span=max(n, 2))
    interleaved_groups = np.arange(n) + n
    interleaved_groups[np.argsort(t)[:40]] = np.arange(min(n, 40)) % 20
    r = rng.normal(size=n)

    def compute_gradients(rows, serial):
        noise = terms.Error(error[rows]) + terms.Calibration(error[rows], night[rows])
        noise += terms.Rotation(sigma=1, period=9, Q0=1, dQ=1, f=0.5)
        noise += terms.Matern52(sigma=1, rho=4) if extra == "cells" else 0
        noise += terms.Calibration(0.5, interleaved_groups[rows]) if extra == "interleaved" else 0
        noise += terms.Leaf([t.argmin()], [t.argmax()], 0) if serial else 0
        return ps.Covariance(t[rows], noise).engine.compute_log_likelihood(r[rows])

    expected = compute_gradients(np.arange(n), True)
    for rows in (np.arange(n), np.argsort(t)):
        actual = compute_gradients(rows, False)
        assert actual[0] == pytest.approx(expected[0], rel=1e-11)
        for gradient, expected_gradient in zip(actual[1:4], expected[1:4], strict=True):
            np.testing.assert_allclose(gradient, expected_gradient[rows], atol=1e-10)


@pytest.mark.parametrize("width", [1, 4, 10, 16, 21])
@pytest.mark.parametrize("n", [30, 64, 131])
def test_in_place_leaf_gradient_matches_dense(n, width, isa):
    rng = np.random.default_rng(n)
    t, r, (rows, cols) = (
        np.sort(rng.uniform(0, n, n)),
        rng.normal(size=n),
        make_band_indices(np.full(n, width)),
    )
    values = rng.uniform(-0.05, 0.05, len(rows))
    noise = terms.Jitter(1) + terms.SHO(sigma=1, period=7, Q=2) + terms.Leaf(rows, cols, values)
    _, *gradients = ps.Covariance(t, noise).engine.compute_log_likelihood(r)
    C = (
        np.eye(n)
        + dense.evaluate_sho(dense.compute_lags(t), 1, 7, 2)
        + dense.build_leaf_matrix(n, rows, cols, values)
    )
    alpha = np.linalg.solve(C, r)
    expected = (np.outer(alpha, alpha) - np.linalg.inv(C))[rows, cols]
    np.testing.assert_allclose(gradients[1], expected, atol=1e-12)


def make_routine_calls():
    """One valid call of each routine."""
    case = CASES["sum with Leaf"]
    engine = ps.Covariance(T, case.build_noise(case.parameters)).engine
    _, b, parameters = make_random_matrix(3)
    matrix, y, orbit = [b, *parameters.values()], np.ones((9, 2)), [T, 5.0, 1.0, 0.2, 3.0, 0.1, 0.2]
    exposures = [[1, 2], [0, 0], np.arange(3.0), [0.5, 3, 40], 1.0, 0.9]
    harmonics = [T, INSTRUMENT * 1.0, 0.3, T[:6], R[:6]]
    transit = [T, 5.0, 0.1, 0.2, 3.0, 0.1, 0.2, 2.0, 0.1, 0.4, 0.2, np.full(N, 0.02)]
    return [
        (_loadings.Exposures([2]), exposures),
        (_loadings.ExposuresReverse([2]), [*exposures, *[R[:3]] * 4, *[R[:2]] * 4]),
        (_loadings.Harmonics([1, 3, 1]), harmonics),
        (_loadings.HarmonicsReverse([1, 3, 1]), [*harmonics, R, T, R]),
        (_likelihood.Plan(2, False), [T, ROWS, COLS, np.floor(T)]),
        (
            _likelihood.LogLikelihood(engine.layout, range(engine.layout[0])),
            engine.get_arguments(R),
        ),
        (_likelihood.Predict(engine.layout), [*engine.get_arguments(R[:40]), T[40:]]),
        (_likelihood.Whiten(engine.layout), engine.get_arguments(R)),
        (_likelihood.Sinusoids(engine.layout), [*engine.get_arguments([R, R]), T, T, T[:5]]),
        (_triangular.Factor(), [*matrix, np.full(9, 5.0)]),
        (
            _triangular.FactorReverse(),
            [*matrix, np.full(9, 5.0), y[:, 0], parameters["V"], parameters["F"]],
        ),
        (_triangular.Sweep(upper=True, solve=True), [*matrix, y]),
        (_triangular.SweepReverse(), [*matrix, y, y]),
        (_kepler.Kepler(), [T, np.full(N, 0.5)]),
        (_kepler.KeplerianOp(), orbit),
        (_kepler.KeplerianReverseOp(), [*orbit, np.sin(T), np.cos(T), R]),
        (_transit.Transit(), transit),
        (_transit.TransitReverse(with_times=True), [*transit, R]),
        (_scalars.Scalars([(2,)]), [[3, 1, 0, 0, 2, 0, 3, 1], T[:2], 1.0]),
    ]


@pytest.mark.parametrize(
    ("op", "inputs"), make_routine_calls(), ids=lambda x: getattr(x, "routine", "")
)
def test_wrong_array_length_raises(op, inputs, isa):
    outputs = op.run(*inputs)
    assert all(np.isfinite(output).all() for output in outputs)
    dtypes = [*op.input_dtypes, *[float] * len(inputs)]
    arrays = [np.array(x, dtype).ravel() for x, dtype in zip(inputs, dtypes, strict=False)]
    arrays = [np.array(op.get_config(), np.int64), *arrays, *(y.ravel() for y in outputs)]
    for k in range(1, len(arrays)):
        for resized in (arrays[k][:-1].copy(), np.append(arrays[k], arrays[k][:1])):
            with pytest.raises((ValueError, RuntimeError)):
                binding.call_routine(op.routine, [*arrays[:k], resized, *arrays[k + 1 :]])
    with pytest.raises((ValueError, RuntimeError)):
        binding.call_routine(op.routine, arrays[:-1])


@pytest.mark.parametrize("seed", range(6))
def test_triangular_routines_match_dense(seed, isa):
    rng, b, parameters = make_random_matrix(seed)
    A, y, part = (
        rng.uniform(4, 5, len(b)),
        rng.normal(size=(len(b), 2)),
        build_lower_triangle(**parameters, b=b),
    )
    D, W, G = _triangular.Factor().run(b, *parameters.values(), A)
    factor = [b, parameters["U"], W, parameters["phi"], G]
    (half,) = _triangular.Sweep(upper=False, solve=True).run(*factor, y)
    (solved,) = _triangular.Sweep(upper=True, solve=True).run(*factor, half / D[:, None])
    C = np.diag(A) + part + part.T
    np.testing.assert_allclose(C @ solved, y, atol=1e-12)
    A_bar = _triangular.FactorReverse().run(b, *parameters.values(), A, 1 / D, 0 * W, 0 * G)[-1]
    np.testing.assert_allclose(A_bar, np.diag(np.linalg.inv(C)))
