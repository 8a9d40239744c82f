"""A graph compiled to one interpreter program matches PyTensor and dense algebra."""

import tracemalloc

import dense
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from catalogue import CASES, ERROR, INSTRUMENT, NIGHT, R, T
from pytensor.compile.mode import Mode
from support import assert_gradient, logp_and_gradients

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf._native import binding
from pymc_spleaf.ops._assembly import Untraceable
from pymc_spleaf.ops._scalars import Scalars
from pymc_spleaf.ops._whole import compile_programs

RNG = np.random.default_rng(0)
ROWS, INDEX, MATRIX = RNG.normal(size=101), RNG.integers(-4, 5, 101), RNG.normal(size=(101, 6))
EXPRESSIONS = {
    "rows": lambda x: pt.exp(x[0] * ROWS) / (1 + x[1] ** 2) - pt.cos(ROWS - x[2]) ** 3,
    "reversed": lambda x: (x[0] * ROWS)[::-3] * (x[1] + ROWS)[:34],
    "by instrument": lambda x: pt.sqrt(x[INDEX] ** 2 + ROWS**2),
    "outer": lambda x: (x[None] * MATRIX + x[0]).sum(0) * (x * MATRIX).sum(1)[:6],
    "line by line": lambda x: (x[:, None] * MATRIX.T * ROWS + ROWS * x[0]).sum(0),
    "product with a matrix": lambda x: pt.dot(MATRIX, x) * pt.dot(ROWS, x[0] * MATRIX)[1],
    "regressors": lambda x: (x[:, None] * MATRIX.T).sum(0) ** 2,
    "regressors in columns": lambda x: (MATRIX * x).sum(1) ** 2,
    "a matrix that varies": lambda x: (pt.sin(x[0] * MATRIX.T)[:0:-1, ::2] * x[1:, None]).sum(0),
    "two matrices": lambda x: (pt.sin(x * MATRIX) * MATRIX).sum(0),
    "joined": lambda x: pt.concatenate([x[0] * ROWS, x, ROWS]) ** 2,
    "part added to": lambda x: (x[0] * ROWS)[5:70].inc(x[1] * ROWS[:65]),
    "checked": lambda x: pt.switch(pt.all(x[0] * ROWS < 3) & pt.any(x[1] * ROWS > 2), x, 2 * x),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_program_values_and_gradients_match_pytensor(name):
    x = pt.dvector("x", shape=(6,))
    value = EXPRESSIONS[name](x)
    outputs = [value, pt.grad(pt.sin(value).sum(), x)]
    (program,), function = (
        compile_programs(x, [outputs]),
        pytensor.function([x], outputs, Mode("py", None)),
    )
    for point in np.random.default_rng(1).normal(size=(8, 6)):
        for actual, expected in zip(program(point), function(point), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-12)


def test_program_logp_matches_dense(isa):
    x = pt.dvector("x", shape=(6,))
    noise = terms.Error(ERROR) + terms.Jitter(x[:3][INSTRUMENT]) + terms.Calibration(x[3], NIGHT)
    noise += terms.SHO(sigma=1, period=x[4], Q=x[5])
    logp = ps.Covariance(T, noise).logp(R)
    (program,) = compile_programs(x, [[logp, pt.grad(logp, x)]])

    def build_covariance(p):
        white = np.diag(ERROR**2 + p["x"][:3][INSTRUMENT] ** 2)
        return (
            white
            + dense.build_calibration_matrix(p["x"][3], NIGHT)
            + dense.evaluate_sho(dense.compute_lags(T), 1, *p["x"][4:])
        )

    parameters = dict(x=np.array([0.3, 0.5, 0.9, 0.7, 9, 2]))
    value, gradient = program(parameters["x"])
    assert value == pytest.approx(dense.compute_logp(build_covariance(parameters), R), rel=1e-10)
    np.testing.assert_allclose(
        gradient, dense.compute_logp_gradients(build_covariance, parameters, R)[1], rtol=1e-7
    )
    assert program(parameters["x"] * [1, -1, 1, 1, 1, 1])[0] == -np.inf


@pytest.mark.parametrize("name", ["Averaged", "MultiFourier with decay", "sum with Leaf"])
def test_program_calls_term_specific_routines(name):
    case, x = CASES[name], pt.dvector("x", shape=(1,))
    parameters = {key: np.asarray(value, float) * x[0] for key, value in case.parameters.items()}
    logp = ps.Covariance(T, case.build_noise(parameters)).logp(R)
    value, gradient = compile_programs(x, [[logp, pt.grad(logp, x)]])[0]([1.0])
    assert value == pytest.approx(
        dense.compute_logp(case.build_matrix(case.parameters), R), rel=1e-10
    )
    bars = logp_and_gradients(T, case.build_noise, case.parameters, R)[2:]
    assert_gradient(gradient[0], sum(map(np.vdot, bars, case.parameters.values(), strict=True)))


@pytest.mark.parametrize(
    "function", [pt.j0, pt.sort, lambda x: x[pt.argmax(x)], lambda x: pt.dot(MATRIX > 0, x > 0)]
)
def test_unsupported_op_raises_untraceable(function):
    x = pt.dvector("x", shape=(6,))
    with pytest.raises(Untraceable, match="does not support"):
        compile_programs(x, [[function(x)]])


def test_large_product_raises_before_allocation():
    x = pt.dvector("x", shape=(100,))
    basis = RNG.normal(size=(400, 100)) * x
    tracemalloc.start()
    try:
        with pytest.raises(Untraceable, match="register limit"):
            compile_programs(x, [[basis @ basis.T]])
        assert tracemalloc.get_traced_memory()[1] < 400 * 100 * 400 * 8 / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "block",
    [
        [binding.ROWS, 0, 3, 0, 1, 0, 0, 0, 0],
        [binding.ROWS, 0, 2, 0, -1, 0, 0, 0, 0],
        [binding.ROWS, 0, 9, 0, 0, 0, 0, 0, 0],
        [binding.ROWS, 0, 2],
        [binding.GATHER, 2, 0, 2],
        [binding.GATHER, -1],
        [binding.SUM, 3, 0],
        [binding.PRODUCT, 2, 2, 0, 0, 0],
        [binding.PRODUCT, 2, 1, 1, 0, 1],
        [binding.PRODUCT, -1, -1, 1, 0, 0],
        [binding.CALL, binding.get_routine_id("kepler"), 2, 0, 3, -1, 1],
        [binding.CALL, binding.get_routine_id("kepler"), 2, 0, 1, -1, 9],
        [binding.CALL, binding.get_routine_id("scalars"), 0],
        [99],
    ],
)
def test_out_of_range_block_instruction_raises(block):
    with pytest.raises(RuntimeError):
        Scalars([()]).run([2, 4, *block, 0], [1.0, 2.0])
