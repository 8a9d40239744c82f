"""The five public Ops, on seeded random ranks and LEAF shapes."""

import dense
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from support import PYTHON, assert_gradient, evaluate, symbols

from pymc_spleaf import ops

SWEEPS = {
    ops.dot_lower: lambda L, y: L @ y,
    ops.dot_upper: lambda L, y: L.T @ y,
    ops.solve_lower: np.linalg.solve,
    ops.solve_upper: lambda L, y: np.linalg.solve(L.T, y),
}


def build_lower_triangle(U, V, phi, F, b):
    matrix = np.zeros((len(b), len(b)), np.result_type(U, V, phi, F))
    for i, end in enumerate(np.cumsum(b)):
        for j in range(i):
            matrix[i, j] = np.sum(U[i] * V[j] * np.prod(phi[j:i], axis=0))
        matrix[i, i - b[i] : i] += F[end - b[i] : end]
    return matrix


def make_random_matrix(seed):
    rng = np.random.default_rng(seed)
    n, rank = (1, 2, 7, 9, 8, 10)[seed], (2, 1, 0, 3, 2, 1)[seed]
    b = rng.integers(0, np.arange(n) + 1) * (seed != 4)
    U, V = rng.normal(0, 0.5, (2, n, rank))
    phi = rng.uniform(-1, 1, (n - 1, rank)) * (rng.random((n - 1, rank)) > 0.1)
    return rng, b, dict(U=U, V=V, phi=phi, F=rng.normal(0, 0.3, b.sum()))


def assert_same_function(symbolic, expected, parameters):
    variables = symbols(parameters)
    cost, inputs = symbolic(variables), list(variables.values())
    function = pytensor.function(inputs, [cost, *pytensor.grad(cost, inputs)], mode=PYTHON)
    value, *gradients = function(*parameters.values())
    np.testing.assert_allclose(value, expected(parameters), rtol=1e-10)
    for (key, x), gradient in zip(parameters.items(), gradients, strict=True):
        steps = (np.eye(x.size)[k].reshape(x.shape) * 1j * dense.STEP for k in range(x.size))
        expected_gradient = [
            expected(parameters | {key: x + step}).imag / dense.STEP for step in steps
        ]
        assert_gradient(gradient.ravel(), expected_gradient, key)


@pytest.mark.parametrize("seed", range(6))
def test_factor_matches_dense(seed, isa):
    rng, b, parameters = make_random_matrix(seed)
    A, y = rng.uniform(4, 5, len(b)), rng.normal(size=len(b))
    off_diagonal = build_lower_triangle(**parameters, b=b)
    D, W, G = evaluate(list(ops.factor(A, **parameters, b=b)))
    L = np.eye(len(b)) + build_lower_triangle(parameters["U"], W, parameters["phi"], G, b)
    np.testing.assert_allclose(L * D @ L.T, np.diag(A) + off_diagonal + off_diagonal.T, atol=1e-13)

    def build_symbolic_cost(p):
        D, W, G = ops.factor(**p, b=b)
        z = ops.solve_lower(p["U"], W, p["phi"], G, b, y)
        return pt.sum(z**2 / D + pt.log(D))

    def compute_expected(p):
        part = build_lower_triangle(p["U"], p["V"], p["phi"], p["F"], b)
        C = np.diag(p["A"]) + part + part.T
        return y @ np.linalg.solve(C, y) + np.log(np.linalg.det(C))

    assert_same_function(build_symbolic_cost, compute_expected, parameters | dict(A=A))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sweep", SWEEPS)
def test_sweeps_match_dense(sweep, seed, isa):
    rng, b, parameters = make_random_matrix(seed)
    y, weights = rng.normal(size=(2, len(b), *[3] * (seed % 2)))

    def compute_expected(p):
        L = np.eye(len(b)) + build_lower_triangle(p["U"], p["V"], p["phi"], p["F"], b)
        return np.sum(weights * SWEEPS[sweep](L, p["y"]))

    assert_same_function(
        lambda p: pt.sum(weights * sweep(p["U"], p["V"], p["phi"], p["F"], b, p["y"])),
        compute_expected,
        parameters | dict(y=y),
    )


def test_indefinite_matrix_gives_nan():
    _, b, parameters = make_random_matrix(3)
    assert all(
        np.isnan(x).all() for x in evaluate(list(ops.factor(-np.ones(9), **parameters, b=b)))
    )


def test_invalid_shapes_raise_at_graph_construction():
    _, b, parameters = make_random_matrix(3)
    with pytest.raises(ValueError, match="row 0 is 1"):
        ops.factor(np.ones(9), **parameters, b=b + 1)
    with pytest.raises(TypeError, match="integers"):
        ops.factor(np.ones(9), **parameters, b=b + 0.5)
    for key in parameters:
        with pytest.raises(ValueError, match=f"{key} has shape"):
            ops.factor(np.ones(9), **parameters | {key: parameters[key][1:]}, b=b)


def test_invalid_shapes_and_widths_raise_at_run_time():
    _, b, parameters = make_random_matrix(3)
    parameters |= dict(y=np.ones(9))
    variables = {key: pt.tensor(shape=(None,) * x.ndim) for key, x in parameters.items()}
    widths, (U, W, phi, G, y) = pt.lvector(), variables.values()
    solved = ops.solve_upper(U, W, phi, G, widths, y)
    function = pytensor.function([widths, U, W, phi, G, y], solved, mode=PYTHON)
    for invalid in (b + 1, -b, b + 2**32, b[:-1]):
        with pytest.raises(ValueError, match=r"widths|Lengths"):
            function(invalid, *parameters.values())
    for key, x in parameters.items():
        for invalid in (x[1:], np.concatenate([x, x]), x.T if x.ndim == 2 else x[:0]):
            with pytest.raises(ValueError, match=r"widths|Lengths"):
                function(b, *(parameters | {key: invalid}).values())
