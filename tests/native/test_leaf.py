"""Models with a Leaf part: every width, layout and specialised shape of each engine."""

import dense
import numpy as np
import pytest
from catalogue import CASES, COLS, ROWS, N, R, T
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import out2in
from support import assert_gradient, assert_matches_dense, compile_logp, on_every_instruction_set

from pymc_spleaf import terms
from pymc_spleaf.ops._likelihood import drop_unused_spleaf_gradients

LENGTH = 150  # more than two batches
PRUNING = Mode("py", None).register((out2in(drop_unused_spleaf_gradients), 1))


def make_band_indices(widths):
    """Row after row, the order that is read in place."""
    widths = np.minimum(widths, np.arange(len(widths)))
    pairs = [(i, j) for i, width in enumerate(widths) for j in range(i - width, i)]
    return np.array(pairs).T


def assert_leaf_model_matches_dense(rows, cols, singles, pairs, free, rng):
    """`free` names what is differentiated, which decides the passes that run."""
    t, r = np.cumsum(rng.exponential(0.5, LENGTH)), rng.normal(0, 2, LENGTH)
    parameters = dict(
        values=rng.uniform(-1, 1, len(rows)) / 12, scale=1.3, alpha=np.array([1.0, -0.6])
    )
    series = np.arange(LENGTH) % 2

    def build_kernels(p, exponential, oscillator):
        parts = [exponential(sigma=0.8, tau=p["scale"] * (k + 1)) for k in range(singles)]
        return parts + [oscillator(sigma=1, period=p["scale"] * 3, Q=k + 1) for k in range(pairs)]

    def build_noise(p):
        p = parameters | p
        parts = build_kernels(p, terms.Exponential, terms.SHO)
        scaled = [terms.MultiSeries(part, p["alpha"][series]) for part in parts]
        white = terms.Jitter(p["scale"] + p["alpha"][0] if not parts else 1.5)
        return sum([white, terms.Leaf(rows, cols, p["values"]), *scaled])

    def build_matrix(p):
        p, lag = parameters | p, dense.compute_lags(t)
        parts = build_kernels(
            p,
            lambda **x: dense.evaluate_exponential(lag, **x),
            lambda **x: dense.evaluate_sho(lag, **x),
        )
        white = (p["scale"] + p["alpha"][0] if not parts else 1.5) ** 2 * np.eye(LENGTH)
        scales = np.outer(p["alpha"][series], p["alpha"][series])
        return (
            white + dense.build_leaf_matrix(LENGTH, rows, cols, p["values"]) + scales * sum(parts)
        )

    scalars = {key: parameters[key] for key in free if key != "values"}
    expected = dense.compute_logp_gradients(build_matrix, scalars, r)
    if "values" in free:
        inverse = np.linalg.inv(build_matrix({}))
        expected.append((np.outer(expected[0], expected[0]) - inverse)[rows, cols])
    free_parameters = {key: parameters[key] for key in free}
    function = compile_logp(t, build_noise, free_parameters, PRUNING)
    for value, *gradients in on_every_instruction_set(function, r, *free_parameters.values()):
        assert value == pytest.approx(dense.compute_logp(build_matrix({}), r), rel=1e-10)
        for name, actual, expected_gradient in zip(["r", *free], gradients, expected, strict=True):
            assert_gradient(actual, expected_gradient, name)


ALL_PARAMETERS = ("scale", "alpha", "values")


@pytest.mark.parametrize("width", [1, 4, 12, 19, 40])
@pytest.mark.parametrize("singles", range(2))
@pytest.mark.parametrize("pairs", range(4))
def test_specialised_shapes_match_dense(singles, pairs, width):
    assert_leaf_model_matches_dense(
        *make_band_indices(np.full(LENGTH, width)),
        singles,
        pairs,
        ALL_PARAMETERS,
        np.random.default_rng(width),
    )


@pytest.mark.parametrize("width", [1, 2, 4, 5, 8, 9, 13, 16, 17, 24, 33, 70])
def test_uneven_unordered_rows_match_dense(width):
    rng = np.random.default_rng(width)
    rows, cols = make_band_indices(
        rng.integers(0, width + 1, LENGTH) * (np.arange(LENGTH) % 75 < 60)
    )
    assert_leaf_model_matches_dense(rows, cols, 0, 1, ALL_PARAMETERS, rng)
    subset = rng.permutation(len(rows))[: len(rows) * 2 // 3]
    assert_leaf_model_matches_dense(cols[subset], rows[subset], 0, 1, ALL_PARAMETERS, rng)


@pytest.mark.parametrize("width", [10, 16])
@pytest.mark.parametrize("free", [(), ("scale",), ("alpha",), ("values",)], ids=str)
def test_gradient_subsets_match_dense(free, width):
    assert_leaf_model_matches_dense(
        *make_band_indices(np.full(LENGTH, width)), 0, 1, free, np.random.default_rng(0)
    )


@pytest.mark.parametrize(
    "name", ["MultiSeries SHO", "MultiSeries ES", "Averaged MultiSeries", "Calibration interleaved"]
)
def test_derivatives_and_groups_match_dense_for_unsorted_times(name):
    case = CASES[name]
    assert_matches_dense(
        T,
        lambda p: case.build_noise(p) + terms.Leaf(ROWS, COLS, 0.02),
        lambda p: case.build_matrix(p) + dense.build_leaf_matrix(N, ROWS, COLS, 0.02),
        case.parameters,
        R,
        derivative=case.derivative,
    )


def test_indefinite_matrix_gives_zero_gradient():
    rows, cols = make_band_indices(np.full(N, 3))

    def build_noise(p):
        return terms.Jitter(1) + terms.Leaf(rows, cols, p["values"])

    function = compile_logp(np.sort(T), build_noise, dict(values=np.zeros(len(rows))))
    for invalid in (5.0, np.inf, np.nan):
        values = np.where(np.arange(len(rows)) == 7, invalid, 0.1)
        for value, *gradients in on_every_instruction_set(function, R, values):
            assert value == -np.inf and not any(gradient.any() for gradient in gradients)
