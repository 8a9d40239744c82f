"""Helpers shared by the tests."""

from unittest import mock

import dense
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

import pymc_spleaf as ps
from pymc_spleaf._native import binding

# No compilation, and each call reads the instruction set anew.
PYTHON = Mode("py", "fast_compile")


def evaluate(outputs):
    return pytensor.function([], outputs, mode=PYTHON)()


def symbols(parameters):
    return {name: pt.tensor(name, shape=np.shape(value)) for name, value in parameters.items()}


def compile_logp(t, noise, parameters, mode=PYTHON):
    variables, residual = symbols(parameters), pt.dvector("r")
    logp = ps.Covariance(t, noise(variables)).logp(residual)
    inputs = [residual, *variables.values()]
    return pytensor.function(inputs, [logp, *pytensor.grad(logp, inputs)], mode=mode)


def logp_and_gradients(t, noise, parameters, r):
    return compile_logp(t, noise, parameters)(r, *parameters.values())


def on_every_instruction_set(function, *arguments):
    """For tests whose set-up is too slow to repeat with the `isa` fixture."""
    for isa in range(len(binding.AVAILABLE)):
        with mock.patch.object(binding, "isa", isa):
            result = function(*arguments)
        yield result


def assert_gradient(actual, expected, label=""):
    """Within 1e-7 of the largest entry."""
    scale = np.max(np.abs(expected), initial=1e-6)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7 * scale, err_msg=label)


def assert_matches_dense(
    t, noise, matrix, parameters, r, mode=PYTHON, derivative=dense.differentiate_complex_step
):
    function = compile_logp(t, noise, parameters, mode)
    expected = dense.compute_logp_gradients(matrix, parameters, r, derivative)
    for logp, *gradients in on_every_instruction_set(function, r, *parameters.values()):
        np.testing.assert_allclose(logp, dense.compute_logp(matrix(parameters), r), rtol=1e-10)
        for name, actual, reference in zip(["r", *parameters], gradients, expected, strict=True):
            assert_gradient(actual, reference, name)


def observing_run(rng, n, span=60):
    """Unsorted times in nights, some repeated; their nights; error bars."""
    night = rng.choice(rng.choice(span, max(n // 3, 1)), n)
    t = night + np.round(rng.uniform(0, 0.3, n), 2)
    return t, night, rng.uniform(0.5, 1.0, n)


def get_diagnostics(result, code):
    """Return the diagnostics with `code` of a result, or of the warnings that pytest recorded."""
    diagnostics = getattr(result, "diagnostics", None)
    if diagnostics is None:
        diagnostics = [x.message.diagnostic for x in result if hasattr(x.message, "diagnostic")]
    return [diagnostic for diagnostic in diagnostics if diagnostic.code == code]
