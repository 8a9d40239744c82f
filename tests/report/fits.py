"""Fits of simulated stars with mock traces: draws scattered around the initial point."""

import multiprocessing
import resource
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytensor
import xarray as xr
from posterior.test_posterior import as_trace

import pymc_spleaf as ps
from pymc_spleaf.inference import nuts
from pymc_spleaf.posterior.graph import PYTHON

CHAINS, DRAWS = 2, 6


def _make_mock_trace(faint, model, initvals, *_):
    rng, variables = np.random.default_rng(0), model.free_RVs + model.deterministics
    evaluate = pytensor.function(
        model.free_RVs, variables, mode=PYTHON, on_unused_input="ignore", accept_inplace=True
    )
    start = [np.asarray(initvals[rv.name], float) for rv in model.free_RVs]
    is_faint = [rv.name.startswith(f"{faint}_amplitude") for rv in model.free_RVs]
    draws = []
    for fraction in np.linspace(0.1, 1, CHAINS * DRAWS):
        point = [x * fraction**flag for x, flag in zip(start, is_faint, strict=True)]
        draws.append(evaluate(*(x * rng.lognormal(0, 0.005, x.shape) for x in point)))
    arrays = {}
    for variable, values in zip(variables, zip(*draws, strict=True), strict=True):
        shape = np.shape(values[0])
        dims = model.named_vars_to_dims.get(variable.name, [f"{variable.name}_dim"] * len(shape))
        arrays[variable.name] = (
            ("chain", "draw", *dims),
            np.reshape(values, (CHAINS, DRAWS, *shape)),
        )
    coords = {name: list(labels) for name, labels in model.coords.items()}
    return as_trace(xr.Dataset(arrays, coords))


def mock_sampler(faint=None):
    """Return a context manager that replaces NUTS with `_make_mock_trace`."""
    return mock.patch.object(nuts, "sample_posterior", partial(_make_mock_trace, faint))


def make_mock_fit(*arguments, faint=None, **options):
    """Return a fit with a mock trace. The planet named `faint` gets a poorly constrained K."""
    options |= dict(draws=DRAWS, chains=CHAINS, random_seed=1, cores=1, progressbar=False)
    with mock_sampler(faint), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ps.fit(*arguments, **options)


def run_with_file_size_limit(max_bytes, function):
    """Return the result or OSError of `function` in a process with RLIMIT_FSIZE `max_bytes`."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)

    def run_child():
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_bytes, max_bytes))
        try:
            writer.send(function())
        except OSError as error:
            writer.send(error)

    child = context.Process(target=run_child)
    with warnings.catch_warnings(action="ignore"):  # about forking a multithreaded process
        child.start()
    child.join()
    assert child.exitcode == 0
    return reader.recv()
