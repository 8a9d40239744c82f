"""Turns a model, ours or a peer's, into a function that gives logp and its gradient."""

import warnings

import numpy as np
import pymc as pm
from spleaf import cov, term

import pymc_spleaf as ps


def as_sampled(model, point):
    """The function that PyMC's NUTS calls: logp and gradient, of one flat vector."""
    with warnings.catch_warnings(action="ignore"):
        function = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    function.trust_input = True
    point = np.array(point, float)
    return lambda: function(point)


def ours(series, noise, point):
    """With a free offset and flat priors, so that the value is the peers' too."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=len(point) + 1)
        ps.SpleafMvNormal("y", x[0], t=series.t, noise=noise(x[1:]), observed=series.y)
    return as_sampled(model, [0, *point])


def with_spleaf(series, point=None, names=None, **parts):
    """By default every parameter is set, to the value that it has."""
    covariance = cov.Cov(series.t, error=term.Error(series.error), **parts)
    point = np.array(covariance.get_param() if point is None else point)

    def call():
        covariance.set_param(point, names)
        return covariance.loglike(series.y), covariance.loglike_grad()

    return call


def jitted(logp, point):
    import jax

    function, point = jax.jit(jax.value_and_grad(logp)), jax.numpy.array(point)
    return lambda: jax.block_until_ready(function(point))


def usable(builders):
    """A peer's interface may not work with this version of PyMC or JAX."""
    peers = {}
    for name, build in builders.items():
        try:
            function = build()
            function()
            peers[name] = function
        except Exception as error:
            print(f"({name} does not run here: {type(error).__name__}: {str(error)[:80]!r})")
    return peers
