"""A transit's flux and gradient on a sector of two-minute data, beside the peers; and its scaling.

Each method gives the flux and the gradient of its weighted sum for seven parameters. exoplanet-core
runs as in a PyMC model, in a compiled graph: on all rows, and then on those near a transit alone.
Its bare routines are also timed on the latter, with no chain rule to the orbit.
"""

import resource
from functools import partial

import exoplanet_core as core
import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from exoplanet_core.pymc import ops
from jaxoplanet.light_curves import limb_dark_light_curve
from jaxoplanet.orbits import TransitOrbit
from timing import alternate

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.inference.density import Density
from pymc_spleaf.ops._whole import compile_programs

T = np.arange(0, 27, 2 / 1440)
WEIGHTS = np.cos(np.arange(len(T)))
NAMES = "period", "t_conj", "radius_ratio", "impact", "a_over_r"
POINT = np.array([3.5, 1.2, 0.1, 0.4, 9.0, 0.4, 0.25])


def ours(ecc):
    x = pt.tensor(shape=POINT.shape)
    flux = ps.transit(T, **dict(zip(NAMES, x, strict=False)), ecc=ecc, limb_darkening=x[5:])
    (program,) = compile_programs(x, [[(flux * WEIGHTS).sum(), pt.grad((flux * WEIGHTS).sum(), x)]])
    return partial(program, POINT)


def core_in_a_graph(ecc, skips_rows):
    x = pt.tensor(shape=POINT.shape)
    period, t_conj, ratio, impact, a, u1, u2 = x
    coefficients = pt.stack([1 - u1 - 1.5 * u2, u1 + 2 * u2, -0.25 * u2])
    coefficients /= np.pi * (coefficients[0] + coefficients[1] / 1.5)
    E = 2 * np.arctan(np.sqrt((1 - ecc) / (1 + ecc)))
    turns = (T - t_conj) / period
    is_near = abs(turns - pt.round(turns)) < 1.05 * (1 + ratio) / (2 * np.pi * a)
    rows = is_near.nonzero()[0] if skips_rows else slice(None)
    M = 2 * np.pi * (pt.constant(T)[rows] - t_conj) / period + E - ecc * np.sin(E)
    sine, cosine = ops.kepler(M, pt.full_like(M, ecc)) if ecc else (pt.sin(M), pt.cos(M))
    across = sine * impact / a / (1 - ecc**2)
    z = a * (1 - ecc**2) / (1 + ecc * cosine) * pt.sqrt(cosine**2 + across**2)
    flux = ops.quad_solution_vector(z, pt.full_like(z, ratio)) @ coefficients - 1
    total = (pt.switch(sine > 0, flux, 0) * pt.constant(WEIGHTS)[rows]).sum()
    function = pytensor.function([x], [total, pt.grad(total, x)], trust_input=True)
    return partial(function, POINT)


def bare_core(ecc):
    period, t_conj, ratio, impact, a, u1, u2 = POINT
    coefficients = np.array([1 - u1 - 1.5 * u2, u1 + 2 * u2, -0.25 * u2])
    coefficients /= np.pi * (coefficients[0] + coefficients[1] / 1.5)
    E = 2 * np.arctan(np.sqrt((1 - ecc) / (1 + ecc)))
    cos_i = impact / a / (1 - ecc**2)

    def call():
        turns = (T - t_conj) / period
        rows = np.flatnonzero(abs(turns - np.round(turns)) < 1.05 * (1 + ratio) / (2 * np.pi * a))
        M = 2 * np.pi * turns[rows] + E - ecc * np.sin(E)
        sine, cosine = core.kepler(M, np.full(len(M), ecc)) if ecc else (np.sin(M), np.cos(M))
        z = a * (1 - ecc**2) / (1 + ecc * cosine) * np.hypot(cosine, sine * cos_i)
        results = np.empty((3, len(z), 3))
        core.driver.quad_solution_vector_with_grad(z, np.full(len(z), ratio), *results)
        return (results @ coefficients - [[1], [0], [0]]) @ WEIGHTS[rows]

    return call


def with_jaxoplanet():
    """On a straight path across the star, which is its fastest orbit."""
    jax.config.update("jax_enable_x64", True)

    def weighted_sum(x):
        path = {"period": x[0], "time_transit": x[1], "radius_ratio": x[2], "impact_param": x[3]}
        orbit = TransitOrbit(**path, speed=2 * np.pi * x[4] / x[0])
        return limb_dark_light_curve(orbit, x[5:])(T).ravel() @ WEIGHTS

    function = jax.jit(jax.value_and_grad(weighted_sum))
    return lambda: jax.block_until_ready(function(POINT))


def whole_model(rows):
    t = np.arange(rows) * 2 / 1440
    with pm.Model() as model:
        x = pm.Normal("x", POINT, 1e-3)
        flux = ps.transit(
            t, **dict(zip(NAMES, x, strict=False)), limb_darkening=x[5:], exposure=t[1]
        )
        noise = terms.Error(1e-3) + terms.Matern32(
            sigma=pm.HalfNormal("sigma"), rho=pm.HalfNormal("rho")
        )
        ps.SpleafMvNormal("flux", flux, t=t, noise=noise, observed=np.zeros(rows))
    density = Density(model, {}, may_compile=True)
    return partial(density.posterior, density.start), density.is_compiled


def medians(calls):
    for call in calls.values():
        call()
    return alternate(calls)


def main():
    for ecc in (0.0, 0.3):
        calls = {"ours": ours(ecc), "exoplanet-core": core_in_a_graph(ecc, skips_rows=False)}
        calls["near transits"] = core_in_a_graph(ecc, skips_rows=True)
        np.testing.assert_allclose(calls["ours"]()[1], calls["near transits"]()[1], rtol=1e-5)
        calls["bare"] = bare_core(ecc)
        np.testing.assert_allclose([x()[0] for x in calls.values()], calls["ours"]()[0], atol=1e-7)
        times = medians(calls | ({} if ecc else {"jaxoplanet": with_jaxoplanet()}))
        said = (f"{k} {1e6 * x:.0f} µs ({x / times['ours']:.1f}×)" for k, x in times.items())
        print(f"e = {ecc}: {', '.join(said)}", flush=True)
    for rows in (10**4, 10**5, 10**6):
        call, is_compiled = whole_model(rows)
        (seconds,) = medians({"whole": call}).values()
        how = "compiled" if is_compiled else "interpreted"
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"{rows} rows: {1e9 * seconds / rows:.0f} ns a row, {peak:.0f} MB, {how}")


if __name__ == "__main__":
    main()
