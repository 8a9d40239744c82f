"""Every term against dense algebra."""

import dense
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from catalogue import CASES, COLS, KERNELS, ROWS, N, R, T
from pytensor.compile.mode import Mode
from scipy.integrate import quad
from support import PYTHON, assert_gradient, assert_matches_dense, evaluate, symbols

import pymc_spleaf as ps
from pymc_spleaf import terms


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def test_logp_and_gradients_match_dense(case):
    assert_matches_dense(
        T, case.build_noise, case.build_matrix, case.parameters, R, derivative=case.derivative
    )


def test_logp_and_gradients_match_dense_with_leaf(case):
    assert_matches_dense(
        T,
        lambda p: case.build_noise(p) + terms.Leaf(ROWS, COLS, 0.02),
        lambda p: case.build_matrix(p) + dense.build_leaf_matrix(N, ROWS, COLS, 0.02),
        case.parameters,
        R,
        derivative=case.derivative,
    )


def test_color_reproduces_covariance(case):
    root = ps.Covariance(T, case.build_noise(case.parameters)).engine.color(np.eye(N))
    np.testing.assert_allclose(root.T @ root, case.build_matrix(case.parameters), atol=1e-9)


def test_linear_algebra_matches_dense(case):
    covariance, C = (
        ps.Covariance(T, case.build_noise(case.parameters)),
        case.build_matrix(case.parameters),
    )
    columns = np.column_stack([R, R**2])
    matrix, solved, logdet, white = evaluate(
        [covariance.dense(), covariance.solve(columns), covariance.logdet(), covariance.whiten(R)]
    )
    np.testing.assert_allclose(matrix, C, atol=1e-11)
    np.testing.assert_allclose(solved, np.linalg.solve(C, columns), atol=1e-9)
    np.testing.assert_allclose(logdet, np.linalg.slogdet(C)[1], rtol=1e-10)
    order = np.argsort(T, kind="stable")
    root = np.linalg.cholesky(C[np.ix_(order, order)])
    np.testing.assert_allclose(white[order], np.linalg.solve(root, R[order]), atol=1e-9)


@pytest.mark.parametrize("name", ["sum", "sum with Leaf"])
def test_solve_logdet_and_dense_are_differentiable(name):
    case, weights = CASES[name], np.cos(np.arange(N)) * 1e-3
    parameters = case.parameters | {"y": R}
    variables = symbols(parameters)
    covariance = ps.Covariance(T, case.build_noise(variables))
    cost = 1e3 * weights @ covariance.solve(variables["y"]) + covariance.logdet()
    cost += covariance.dense().mean()
    inputs = list(variables.values())
    gradients = pytensor.function(inputs, pytensor.grad(cost, inputs), mode=PYTHON)(
        *parameters.values()
    )
    inverse = np.linalg.inv(case.build_matrix(parameters))

    def compute_expected(p):
        C = case.build_matrix(p)
        return 1e3 * weights @ np.linalg.solve(C, p["y"]) + np.sum(inverse * C) + C.mean()

    for (key, value), gradient in zip(parameters.items(), gradients, strict=True):
        steps = np.eye(np.size(value)).reshape(-1, *np.shape(value)) * 1j * dense.STEP
        expected = [
            compute_expected(parameters | {key: value + step}).imag / dense.STEP for step in steps
        ]
        assert_gradient(np.ravel(gradient), expected, key)


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_and_spectrum_match_formulas(name):
    kernel, formula, parameters = KERNELS[name]
    lag, frequencies = np.array([-3.0, 0, 1e-9, 0.01, 0.5, 40, 1e6]), np.array([0.01, 0.11, 0.7])
    term = kernel(**parameters)
    values, spectrum = evaluate([term.covariance(lag), term.power_spectrum(frequencies)])
    np.testing.assert_allclose(values, formula(abs(lag), **parameters), atol=1e-12)
    expected = [
        4 * quad(lambda x: formula(x, **parameters), 0, 600, weight="cos", wvar=w, limit=900)[0]
        for w in 2 * np.pi * frequencies
    ]
    np.testing.assert_allclose(spectrum, expected, rtol=1e-6, atol=1e-7)


def test_kernel_product_distributes_over_sum():
    slow, fast = terms.Matern32(sigma=1, rho=9), terms.Exponential(sigma=2, tau=1)
    kernel = sum([slow, fast]) * terms.Quasiperiodic(sigma=1, period=3, tau=np.inf)
    lag = np.linspace(0, 9, 7)
    envelope = dense.evaluate_matern32(lag, 1, 9) + dense.evaluate_exponential(lag, 2, 1)
    expected = envelope * np.cos(2 * np.pi * lag / 3)
    np.testing.assert_allclose(evaluate(kernel.covariance(lag)), expected, atol=1e-13)


def test_repr_matches_constructor_call():
    noise = terms.Error([1, 2]) + terms.SHO(sigma=1, period=2.5, Q=3, name="star")
    assert repr(noise) == "Error(sigma=<2 values>) + SHO(sigma=1, period=2.5, Q=3, name='star')"


@pytest.mark.parametrize("names", [["rv"], ["rv", "fwhm", "bis"]])
def test_per_row_graph_size_is_bounded(names):
    stacked = ps.stack_series(**dict.fromkeys(names, (np.arange(100), np.zeros(100), 1)))
    x, weights = pt.dscalar(), np.arange(len(stacked.t), dtype=float)
    spread = stacked.per_row({name: x ** (k + 1) for k, name in enumerate(names)})
    outputs = [spread, pytensor.grad((spread * weights).sum(), x)]
    function = pytensor.function([x], outputs, mode=Mode("py", "fast_run"))
    assert sum(len(node.inputs) for node in function.maker.fgraph.apply_nodes) < 60
    values, gradient = function(2.0)
    np.testing.assert_array_equal(values, 2.0 ** (stacked.index + 1))
    assert gradient == pytest.approx(weights @ ((stacked.index + 1) * 2.0**stacked.index))


def test_stack_series_concatenates_and_validates():
    stacked = ps.stack_series(rv=([3, 1], [10, 20], [1, 2]), fwhm=([2], [30], 0.5))
    np.testing.assert_array_equal([stacked.t, stacked.y], [[3, 1, 2], [10, 20, 30]])
    np.testing.assert_array_equal(stacked.err, [1, 2, 0.5])
    np.testing.assert_array_equal(stacked.rows("fwhm"), [False, False, True])
    np.testing.assert_array_equal(stacked.per_row([4, 5]), [4, 4, 5])
    np.testing.assert_array_equal(
        evaluate(stacked.per_row({"rv": pytensor.shared(7.0)})), [7, 7, 0]
    )
    with pytest.raises(ValueError, match=r"no series 'bis'.*fwhm"):
        stacked.per_row({"bis": 1})
    with pytest.raises(ValueError, match="shape"):
        stacked.per_row([1, 2, 3])
