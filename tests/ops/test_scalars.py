"""The FuseScalars rewrite preserves every result."""

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from catalogue import ERROR, INSTRUMENT, NIGHT, R, T
from pytensor.compile.mode import Mode, get_mode
from pytensor.tensor.elemwise import Elemwise

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf._native import binding
from pymc_spleaf.ops._fusion import MAX_ARGUMENTS, NAME, FuseScalars
from pymc_spleaf.ops._kepler import Kepler
from pymc_spleaf.ops._scalars import LOGICAL_OPS, OPERATIONS, GraphTracer, Scalars

NO_REWRITES = Mode("py", None)
EDGE_VALUES = [
    -np.inf,
    -800,
    -720,
    -2.5,
    -1,
    -1e-310,
    -0.0,
    0,
    1e-20,
    0.5,
    1,
    3,
    40,
    1e300,
    np.inf,
    np.nan,
]

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_every_opcode_has_scalar_op_class():
    assert set(OPERATIONS.values()) == set(binding.SCALAR_OPERATIONS.values())


@pytest.mark.parametrize("kind", OPERATIONS, ids=lambda kind: kind.__name__)
def test_operations_match_pytensor_at_edge_values(kind):
    op = next(x for x in vars(pytensor.scalar).values() if type(x) is kind)
    dtype = "bool" if kind in LOGICAL_OPS else "float64"
    inputs = [pt.tensor(dtype=dtype, shape=(16,)) for _ in range(op.nin if op.nin > 0 else 3)]
    output, tracer = Elemwise(op)(*inputs), GraphTracer()
    assert tracer.try_trace_node(output.owner)
    function = pytensor.function(inputs, [*tracer.build_call([output]), output], mode=NO_REWRITES)
    # The library sums a series for these two, accurate to a few ulps of its terms.
    atol = 1e-13 if kind.__name__ in ("GammaLn", "Psi") else 1e-305
    for shift in range(16):
        values = [np.roll(EDGE_VALUES, k * shift).astype(dtype) for k in range(len(inputs))]
        # NumPy and C round exp(-720), which is denormal, differently.
        np.testing.assert_allclose(*function(*values), rtol=1e-15, atol=atol)


def compile_fused(inputs, outputs):
    """Compile `outputs` with only FuseScalars, triggered by a NativeOp. Also return the Ops."""
    mode = Mode("py", None).register((FuseScalars(max_overhead=np.inf), 47))
    function = pytensor.function(inputs, [*outputs, Kepler()(pt.as_tensor(R), 0.1)[0]], mode=mode)
    return lambda *x: function(*x)[:-1], [node.op for node in function.maker.fgraph.toposort()]


def reshape_to_matrix(x):
    return x.reshape((2, 3))


EXPRESSIONS = {
    "slices": lambda x: x[::-2] * x[1] + x[-3:],
    "broadcast": lambda x: x[:2, None] / x[None, 2:],
    "transpose": lambda x: reshape_to_matrix(x).T - x[:2],
    "stack": lambda x: pt.stack([x[4], x[0] * 2, x[0]]),
    "join": lambda x: pt.concatenate(
        [reshape_to_matrix(x), reshape_to_matrix(x)[:, 1:] ** 2], axis=1
    ),
    "join with integers": lambda x: pt.concatenate([[0], x * 2, [-1, 99]]) * x[1],
    "join with other types": lambda x: pt.concatenate([[True], np.float32([0.1]), x > 1, x]),
    "set integers": lambda x: (x * 2)[:2].set([0, 1])[3:5].inc(np.int8(2)),
    "fill": lambda x: pt.alloc(x[:3], 2, 3) + pt.second(reshape_to_matrix(x), x[1]),
    "sums": lambda x: reshape_to_matrix(x).sum(0) * reshape_to_matrix(x).prod(1)[0] + x.sum(),
    "truth": lambda x: pt.all(reshape_to_matrix(x) > 0, axis=1) | pt.any(x < -9),
    "truth as a number": lambda x: (x > 0) * x + (x > 1).astype("float64"),
    "truth added": lambda x: (x > 0) + (x > 1) + (x > 0).sum() * x,
    "integers": lambda x: (x.astype("int64") // 2 & 6) * x + ~x.astype("int8"),
    "single precision": lambda x: x.astype("float32") ** 2 + np.float32(0.1) * x,
    "set": lambda x: reshape_to_matrix(x)[1, ::2].set(x[0]),
    "increment": lambda x: x[1:4].inc(x[::-2]),
    "not covered": lambda x: pt.erf(x[:3] * 2 + 1)[::-1] * 2 + pt.max(x) + x[[0, 0, 2]],
    "beyond the size limit": lambda x: ((x[:, None] * 2 + 1) * x).sum(0) * 3 + x,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_fused_expression_matches_unfused(name):
    x, point = pt.dvector("x", shape=(6,)), np.array([0.3, 1.7, 2.2, -0.6, 5.1, 0.9])
    outputs = [EXPRESSIONS[name](x), pt.exp(x[0] * 2)]
    function, ops = compile_fused([x], outputs)
    assert any(isinstance(op, Scalars) for op in ops)
    expected = pytensor.function([x], outputs, mode=NO_REWRITES)(point)
    for actual, expected_output in zip(function(point), expected, strict=True):
        assert (actual.dtype, actual.shape) == (expected_output.dtype, expected_output.shape)
        np.testing.assert_allclose(actual, expected_output, rtol=1e-15)


def test_fusion_preserves_errors():
    x = pt.dvector("x", shape=(6,))
    with pytest.raises(ValueError, match="Reshape"):
        compile_fused([x], [(x * 2 + 1).reshape((-1, 4))])[0](np.ones(6))
    check_op = pytensor.raise_op.CheckAndRaise(KeyError, "negative")
    function, _ = compile_fused([x], [check_op(x * 2, pt.all(x + 1 > 0)) * 3 + 1])
    np.testing.assert_array_equal(function(np.ones(6)), [np.full(6, 7)])
    with pytest.raises(KeyError, match="negative"):
        function(np.full(6, -2.0))


def test_fusion_preserves_check_on_unused_entry():
    x = pt.dvector("x", shape=(2,))
    checked = pytensor.raise_op.CheckAndRaise(KeyError, "negative")(x[0], x[0] > 0)
    function, _ = compile_fused([x], [pt.stack([checked, x[1] * 2])[1] + 1])
    assert function([1, 3]) == [7]
    with pytest.raises(KeyError, match="negative"):
        function([-1, 3])


TRANSFORMS = [
    lambda a, b: a + b,
    lambda a, b: a * b[::-1] - 1,
    lambda a, b: pt.switch(a > b, a, b),
    lambda a, b: pt.maximum(a, b),
    lambda a, b: a >= b,
    lambda a, b: pt.concatenate([a[:1], b[1:]]),
    lambda a, b: pt.stack([a, b], axis=1).ravel()[2:6],
    lambda a, b: pt.stack([a[3], b[0], a[0], b[2]]),
    lambda a, b: pt.alloc(a[1], 4) + b.sum(),
    lambda a, b: (a[:, None] * b).sum(1),
    lambda a, b: a.astype("float64")[1:3].set(b[:2]),
    lambda a, b: a.astype("float64")[::2].inc(b[3]),
    lambda a, b: pt.erf(a.astype("float64")) + b,
]


@pytest.mark.parametrize("seed", range(25))
def test_random_mixed_dtype_graph_matches_unfused(seed):
    rng, x = np.random.default_rng(seed), pt.dvector("x", shape=(4,))
    constants = [rng.integers(0, 3, 4).astype(kind) for kind in ("int8", "int64", "float32", "?")]
    pool = [x, pt.exp(x * 2 - 1), *map(pt.constant, constants)]
    for transform in rng.choice(TRANSFORMS, 20):
        pool.append(transform(*(pool[k] for k in rng.integers(len(pool), size=2))))
    outputs, point = [pool[1], *pool[-8:]], rng.normal(size=4)
    expected = pytensor.function([x], outputs, mode=NO_REWRITES)(point)
    for actual, expected_output in zip(
        compile_fused([x], outputs)[0](point), expected, strict=True
    ):
        assert actual.dtype == expected_output.dtype
        np.testing.assert_allclose(actual, expected_output, rtol=1e-12)


def test_fusion_skips_calls_over_max_arguments():
    x = pt.dvector("x")
    function, ops = compile_fused([x], [sum(x[k] for k in range(MAX_ARGUMENTS))])
    assert function(np.ones(MAX_ARGUMENTS)) == [MAX_ARGUMENTS]
    assert not any(isinstance(op, Scalars) for op in ops)


def test_fusion_skips_non_native_and_lazy_graphs():
    x = pt.dscalar("x")
    value, mode = pt.exp(x * 2 + 1) * x, Mode("py", "fast_run")
    lazy = pytensor.ifelse(x > 0, Kepler()(value, 0.1)[0], x)
    for output in (value, lazy):
        nodes = pytensor.function([x], output, mode=mode).maker.fgraph.apply_nodes
        assert not any(isinstance(node.op, Scalars) for node in nodes)


@pytest.mark.parametrize("program", [[1, 1, 0, 0, 1, 0, 1], [1, 1, 0, -1, 0, 0, 1], [1, 0, 1]])
def test_uninitialized_register_raises(program):
    with pytest.raises(RuntimeError):
        Scalars([()]).run(program, 1.0)


@pytest.mark.usefixtures("no_compiler")
def test_fused_model_has_under_20_nodes():
    with pm.Model() as model:
        nightly, jitter = pm.HalfNormal("nightly", 2), pm.LogNormal("jitter", shape=3)
        star = terms.SHO(sigma=nightly, period=pm.Uniform("period", 3, 9), Q=pm.Gamma("Q", 3, 1))
        noise = terms.Error(ERROR) + terms.Jitter(jitter[INSTRUMENT]) + star
        noise += terms.Calibration(nightly, NIGHT)
        planets = [ps.Planet(name, t=T, period=x) for name, x in (("b", 7.7), ("c", 19))]
        ps.SpleafMvNormal("rv", sum(x.rv(T) for x in planets), t=T, noise=noise, observed=R)
    mode = Mode("py", get_mode("FAST_RUN").provided_optimizer)
    functions = [
        model.logp_dlogp_function(ravel_inputs=True, mode=each)._pytensor_function
        for each in (mode, mode.excluding(NAME, "fusion"))
    ]
    assert len(functions[0].maker.fgraph.apply_nodes) < 20
    for point in np.random.default_rng(0).normal(size=(5, 16)):
        for actual, expected in zip(*(function(point) for function in functions), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("step", "shape", "steps", "is_interpreted"),
    [
        (lambda x: 3 * x * (1 - x), (), 2, True),
        (lambda x: 3 * x * (1 - x) + 0.1, (), 24, False),
        (lambda x: x + pt.j0(x) * x, (), 8, False),
        (lambda x: 3 * x * (1 - x), (32,), 3, False),
    ],
    ids=["short", "long", "many calls", "wide"],
)
def test_fusion_skips_graphs_over_max_overhead(step, shape, steps, is_interpreted):
    start = x = pt.tensor(dtype="float64", shape=shape)
    for _ in range(steps):
        x = step(x)
    logp = ps.Covariance(T, terms.Error(ERROR)).logp(R - x.sum())
    mode = Mode("py", "fast_compile").register((FuseScalars(), 47))
    function = pytensor.function([start], [logp, pytensor.grad(logp, start)], mode=mode)
    nodes = function.maker.fgraph.apply_nodes
    assert any(isinstance(node.op, Scalars) for node in nodes) == is_interpreted


def test_fused_instrument_offsets_match_dense():
    x = pt.dvector("x", shape=(2,))
    offsets = pt.concatenate([[0], x * 2 + 1])
    logp = ps.Covariance(T, terms.Error(ERROR)).logp(R - offsets[INSTRUMENT])
    expected = dense.compute_logp(np.diag(ERROR**2), R - np.array([0, 2, -1])[INSTRUMENT])
    assert compile_fused([x], [logp])[0]([0.5, -1]) == [pytest.approx(expected, rel=1e-12)]


def test_fused_logp_matches_dense():
    x = pt.dvector("x", shape=(3,))
    noise = terms.Error(ERROR) + terms.MEP(sigma=1, period=x[0], rho=x[1], eta=x[2])
    logp = ps.Covariance(T, noise).logp(R)
    function, _ = compile_fused([x], [logp, pytensor.grad(logp, x)])

    def build_covariance(p):
        return np.diag(ERROR**2) + dense.evaluate_mep(dense.compute_lags(T), 1, *p["x"])

    parameters = dict(x=np.array([9, 20, 0.6]))
    value, gradient = function(parameters["x"])
    assert value == pytest.approx(dense.compute_logp(build_covariance(parameters), R), rel=1e-10)
    np.testing.assert_allclose(
        gradient, dense.compute_logp_gradients(build_covariance, parameters, R)[1], rtol=1e-7
    )
