"""Each case is a label, our function, and the peers' by name. All return the value first."""

import warnings

import datasets
import kernel_cases
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import spleaf
import whole_model
from peers import as_sampled, jitted, ours, usable, with_spleaf
from spleaf import cov, term

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.ops._kepler import Kepler


def paper_noise(series, x, daily=(1.0, 10.0)):
    return (
        terms.Error(series.error)
        + terms.Jitter(x[0])
        + terms.Calibration(x[1], series.night)
        + terms.Quasiperiodic(sigma=x[2], period=daily[0], tau=daily[1])
        + terms.Quasiperiodic(sigma=x[3], period=365.25, tau=np.inf)
    )


def paper_terms_in_spleaf(series):
    return dict(
        jitter=term.Jitter(0.6),
        nights=term.CalibrationJitter(np.arange(len(series.t)), series.night, 0.9),
        daily=term.QuasiperiodicKernel(0.64, 0, 0.1, 2 * np.pi),
        yearly=term.QuasiperiodicKernel(0.25, 0, 0, 2 * np.pi / 365.25),
    )


PAPER_SIGMAS = [0.6, 0.9, 0.8, 0.5]


def paper(series, note="", free_scales=False):
    names = ["jitter.sig", "nights.sig", "daily.a", "yearly.a"]
    peer = with_spleaf(series, [0.6, 0.9, 0.64, 0.25], names, **paper_terms_in_spleaf(series))
    if free_scales:
        mine = ours(series, lambda x: paper_noise(series, x, (x[4], x[5])), [*PAPER_SIGMAS, 1, 10])
    else:
        mine = ours(series, lambda x: paper_noise(series, x), PAPER_SIGMAS)
    return f"paper's model, {series.label}{note}", mine, {"spleaf": peer}


def oscillators(count):
    series = datasets.simulated(10_000)
    t, y, variance = series.t, series.y, series.error**2
    point = [0.6] + [x for k in range(count) for x in (1.0, 7.0 * (k + 1), 2.0 + k)]

    def kernel(x, make):
        parts = [make(x[3 * k + 1], x[3 * k + 2], x[3 * k + 3]) for k in range(count)]
        return sum(parts[1:], parts[0])

    def in_celerite2(module, x):
        summed = kernel(x, lambda sigma, rho, Q: module.terms.SHOTerm(sigma=sigma, rho=rho, Q=Q))
        return module.GaussianProcess(summed, t=t, diag=variance + x[0] ** 2).log_likelihood(y)

    def celerite2_pymc():
        import celerite2.pymc

        with pm.Model() as model:
            pm.Potential("y", in_celerite2(celerite2.pymc, pm.Flat("x", shape=len(point))))
        return as_sampled(model, point)

    def celerite2_jax():
        import celerite2.jax

        def logp(x):
            make = celerite2.jax.terms.UnderdampedSHOTerm
            summed = kernel(x, lambda sigma, rho, Q: make(sigma=sigma, rho=rho, Q=Q))
            process = celerite2.jax.GaussianProcess(summed, t=t, diag=variance + x[0] ** 2)
            return process.log_likelihood(y)

        return jitted(logp, point)

    def tinygp():
        from tinygp import GaussianProcess
        from tinygp.kernels.quasisep import SHO

        def logp(x):
            summed = kernel(x, lambda sigma, period, Q: SHO(2 * np.pi / period, Q, sigma))
            process = GaussianProcess(summed, t, diag=variance + x[0] ** 2, assume_sorted=True)
            return process.log_probability(y)

        return jitted(logp, point)

    def in_spleaf():
        parts = {f"k{k}": term.SHOKernel(*point[3 * k + 1 : 3 * k + 4]) for k in range(count)}
        names = ["jitter.sig"] + [f"{k}.{name}" for k in parts for name in ("sig", "P0", "Q")]
        return with_spleaf(series, point, names, jitter=term.Jitter(0.6), **parts)

    def noise(x):
        summed = kernel(x, lambda sigma, period, Q: terms.SHO(sigma=sigma, period=period, Q=Q))
        return terms.Error(series.error) + terms.Jitter(x[0]) + summed

    builders = {"spleaf": in_spleaf, "celerite2 (PyMC)": celerite2_pymc}
    builders |= {"celerite2 (JAX)": celerite2_jax, "tinygp": tinygp}
    label = f"{count} oscillator{'s' * (count > 1)}, {series.label}"
    return label, ours(series, noise, point), usable(builders)


def multiseries():
    series = datasets.simulated(1500)
    series.t, index = np.repeat(series.t[::3], 3), np.arange(1500) % 3
    point = [25.0, 60.0, 0.6, 1.0, 0.7, -0.5, 2.0, 0.3, 1.0]

    def noise(x):
        kernel = terms.ESP(sigma=1, period=x[0], rho=x[1], eta=x[2])
        return terms.Error(series.error) + terms.MultiSeries(kernel, x[3:6][index], x[6:9][index])

    rows = [np.flatnonzero(index == k) for k in range(3)]
    star = term.MultiSeriesKernel(term.ESPKernel(1, *point[:3]), rows, point[3:6], point[6:])
    names = ["P", "rho", "eta"] + [f"{name}_{k}" for name in ("alpha", "beta") for k in range(3)]
    peer = with_spleaf(series, point, [f"star.{name}" for name in names], star=star)
    return "ESP in MultiSeries, 3 × 500 rows", ours(series, noise, point), {"spleaf": peer}


def leaf(by_diagonals=False):
    """spleaf has no term for this. Its routines get ready-made arrays, and no chain rule."""
    series = datasets.simulated(10_000)
    widths = np.minimum(np.arange(10_000), 10)
    rows = np.repeat(np.arange(10_000), widths)
    cols = np.concatenate([np.arange(i - width, i) for i, width in enumerate(widths)])
    pattern = 0.5 ** (rows - cols)
    order = np.argsort(rows - cols, kind="stable") if by_diagonals else slice(None)

    def noise(x):
        entries = terms.Leaf(rows[order], cols[order], x[0] * pattern[order])
        return terms.Error(series.error) + entries + terms.SHO(sigma=x[1], period=x[2], Q=x[3])

    decay, b = np.pi / 14, 15**-0.5
    cosine, sine = np.cos(decay / b * series.t), np.sin(decay / b * series.t)
    U, V = np.column_stack([cosine + b * sine, sine - b * cosine]), np.column_stack([cosine, sine])
    phi = np.repeat(np.exp(-decay * np.diff(series.t))[:, None], 2, axis=1)
    A, F = series.error**2 + 1, 0.1 * pattern
    matrix = spleaf.Spleaf(A, U, V, phi, np.cumsum(widths - 1) + 1, widths, F)

    def peer():
        matrix.set_param(A, U, V, phi, F)
        return matrix.loglike(series.y), matrix.loglike_grad()

    label = f"Leaf of width 10{', by diagonals' * by_diagonals} + oscillator, {series.label}"
    return label, ours(series, noise, [0.1, 1, 7, 2]), {"spleaf": peer}


def kepler():
    import exoplanet_core
    from exoplanet_core.pymc import ops

    anomalies, eccentricity = np.random.default_rng(0).uniform(-50, 50, 10_000), np.array(0.3)
    everywhere = np.full(10_000, 0.3)

    def compiled(solve):
        M, e = pt.dvector(), pt.dscalar()
        sine, cosine = solve(M, e)
        cost = pt.sum(sine + 2 * cosine)
        with warnings.catch_warnings(action="ignore"):
            function = pytensor.function(
                [M, e], [cost, *pytensor.grad(cost, [M, e])], trust_input=True
            )
        return lambda: function(anomalies, eccentricity)

    def value_only():
        sine, cosine = exoplanet_core.kepler(anomalies, everywhere)
        return (sine.sum() + 2 * cosine.sum(),)

    builders = {"exoplanet-core (PyMC)": lambda: compiled(lambda M, e: ops.kepler(M, e + 0 * M))}
    builders["exoplanet-core (no gradient)"] = lambda: value_only
    mine = compiled(lambda M, e: Kepler()(M, e)[1:])
    return "Kepler's equation, 10,000 anomalies", mine, usable(builders)


def whole(series):
    data, point = (series.t, series.y, series.error), np.linspace(0.2, 0.9, 19)
    peers = {"celerite2 + exoplanet-core": lambda: as_sampled(whole_model.peers(*data), point)}
    return (
        f"whole model, {series.label}",
        as_sampled(whole_model.ours(*data), point),
        usable(peers),
    )


def prediction():
    series = datasets.simulated(2000)
    t_new = np.linspace(series.t[0], series.t[-1], 50_000)
    r, times = pt.dvector(), pt.dvector()
    moments = ps.Covariance(series.t, paper_noise(series, PAPER_SIGMAS)).predict(r, times)
    function = pytensor.function([r, times], list(moments))
    covariance = cov.Cov(series.t, error=term.Error(series.error), **paper_terms_in_spleaf(series))
    return (
        "predicted mean and variance, n = 2,000, m = 50,000",
        lambda: (function(series.y, t_new),),
        {"spleaf": lambda: (covariance.conditional(series.y, t_new, "diag"),)},
    )


def periodogram(series):
    """The whole call on each side: set-up, 60,000 frequencies, and the highest peak's FAP."""
    from kepmodel.rv import RvModel

    step = 2 * np.pi / 0.45 / 60_000
    periods = 2 * np.pi / (step * np.arange(1, 60_001))

    def mine():
        result = ps.periodogram(
            series.t, series.y, paper_noise(series, PAPER_SIGMAS), periods=periods
        )
        return result.power, result.fap(result.power.max())

    def peer():
        parts = paper_terms_in_spleaf(series)
        model = RvModel(series.t, series.y, error=term.Error(series.error), **parts)
        model.add_lin(np.ones(len(series.t)), "offset")
        frequencies, power = model.periodogram(step, step, 60_000)
        return power, model.fap(power.max(), frequencies.max())

    return f"periodogram and FAP, {series.label}", mine, {"kepmodel": peer}


def catalogue(folder):
    return {
        "paper": lambda: paper(datasets.hd136352(folder)),
        "paper-scales": lambda: paper(datasets.hd136352(folder), ", time scales free", True),
        "long": lambda: paper(datasets.simulated(100_000)),
        "nights": lambda: paper(datasets.simulated(10_000, 100), ", 100 rows a night"),
        "tau-ceti": lambda: paper(datasets.tau_ceti(folder)),
        "sho1": lambda: oscillators(1),
        "sho2": lambda: oscillators(2),
        "sho4": lambda: oscillators(4),
        "multiseries": multiseries,
        **kernel_cases.CATALOGUE,
        "leaf": leaf,
        "leaf-diagonals": lambda: leaf(True),
        "kepler": kepler,
        "whole": lambda: whole(datasets.hd136352(folder)),
        "predict": prediction,
        "periodogram": lambda: periodogram(datasets.hd136352(folder)),
    }
