"""Cases, as in cases.py, for exposure averages and spots."""

import datasets
import numpy as np
import pymc as pm
from peers import as_sampled, jitted, ours, usable, with_spleaf
from spleaf import cov, fenrir, term

from pymc_spleaf import terms

DAY = 86400


def averaged(equal):
    """Oscillations in exposures of about a minute, 30 s apart."""
    series, rng = datasets.simulated(10_000), np.random.default_rng(0)
    exposure = (np.full(10_000, 60) if equal else rng.uniform(40, 80, 10_000)) / DAY
    series.t = np.cumsum(exposure + 30 / DAY) - exposure / 2
    t, y, variance, point = series.t, series.y, series.error**2, [0.6, 1.0, 320 / DAY, 7.0]

    def noise(x):
        kernel = terms.SHO(sigma=x[1], period=x[2], Q=x[3])
        return terms.Error(series.error) + terms.Jitter(x[0]) + terms.Averaged(kernel, exposure)

    def in_celerite2(module, x):
        """Its convolution refuses an SHOTerm here, so this is the same in coefficients."""
        decay, g = np.pi / (x[2] * x[3]), (4 * x[3] ** 2 - 1) ** 0.5
        wave = module.terms.ComplexTerm(a=x[1] ** 2, b=x[1] ** 2 / g, c=decay, d=decay * g)
        kernel = module.terms.TermConvolution(wave, exposure[0])
        return module.GaussianProcess(kernel, t=t, diag=variance + x[0] ** 2).log_likelihood(y)

    def celerite2_pymc():
        import celerite2.pymc as module

        with pm.Model() as model:
            x = pm.Flat("x", shape=len(point))
            pm.Potential("y", in_celerite2(module, x))
        return as_sampled(model, point)

    def celerite2_jax():
        import celerite2.jax as module

        return jitted(lambda x: in_celerite2(module, x), point)

    def smolgp():
        from smolgp import GaussianProcess, kernels

        def logp(x):
            kernel = kernels.IntegratedSHO(2 * np.pi / x[2], x[3], x[1])
            process = GaussianProcess(kernel, (t, exposure), noise=variance + x[0] ** 2)
            return process.log_probability(y)

        return jitted(logp, point)

    builders = {"smolgp": smolgp}
    if equal:  # celerite2 takes one length
        builders |= {"celerite2 (PyMC)": celerite2_pymc, "celerite2 (JAX)": celerite2_jax}
    label = f"averaged oscillator, {'equal' if equal else 'unequal'} exposures, {series.label}"
    return label, ours(series, noise, point), usable(builders)


DECAYS = {
    "exponential": (lambda x: terms.Exponential(sigma=1, tau=x), term.Matern12Kernel),
    "Matérn 3/2": (lambda x: terms.Matern32(sigma=1, rho=x), term.Matern32Kernel),
}


def _two_series():
    series = datasets.simulated(2000)
    index = np.arange(2000) % 2
    return series, index, [np.flatnonzero(index == k) for k in range(2)]


def multifourier():
    series, index, rows = _two_series()
    alpha, beta = np.random.default_rng(0).normal(0, 0.4, (2, 4, 2, 2))
    beta[0] = 0

    def noise(x):
        z = dict(alpha=x[1:17].reshape((4, 2, 2)), beta=x[17:].reshape((4, 2, 2)))
        return terms.Error(series.error) + terms.MultiFourier(period=x[0], **z, series=index)

    star = term.MultiFourierKernel(25.0, alpha, beta, rows)
    return (
        "MultiFourier of rank 14, 2 × 1,000 rows",
        ours(series, noise, [25, *alpha.ravel(), *beta.ravel()]),
        {"spleaf": with_spleaf(series, star=star)},
    )


def spots(latitudes, decay):
    """Three harmonics, and the cycle with more than one latitude. All parameters are free.

    For a distribution spleaf has gradients only through tables, so it gets ready-made coefficients
    of the same rank: those of two latitudes, which cost it less.
    """
    series, index, rows = _two_series()
    (our_decay, their_decay), cycle = DECAYS[decay], latitudes != "one latitude"
    point = [25.0, 1.1, 0.4, 1.2, 0.9, 1.5, 0.2, 0.9, -0.2, 50.0, 0.7, 900.0, 0.2]
    names = (
        "period inclination latitude sigma_rv_flux sigma_rv_convection sigma_photometry opposite"
    )

    def noise(x):
        given = {name: x[k] for k, name in enumerate(names.split())}
        if cycle:
            given |= dict(cycle_ratio=x[10], cycle=terms.Exponential(sigma=1, tau=x[11]))
        if latitudes == "a distribution":
            given["latitude_spread"] = x[12]
        star = terms.Spots(
            **given, series=index, decay=our_decay(x[9]), limb_darkening=x[7:9], mirrored=cycle
        )
        return terms.Error(series.error) + star

    given = dict(P=25.0, sig_rv_phot=1.2, sig_rv_cb=0.9, sig_phot=1.5, a180=0.2)
    given |= dict(bar_i=np.pi / 2 - 1.1, ld_a1=0.9, ld_a2=-0.2)
    given |= dict(mag_ratio=0.7) if cycle else {}

    def kernels():
        return [rows, their_decay(1, 50.0), term.Matern12Kernel(1, 900.0)][: 2 + cycle]

    model = fenrir.SpotsOppLatMag(3) if cycle else fenrir.SpotsSameLat(3)
    peer = timed = with_spleaf(series, star=model.kernel(*kernels(), **given, delta=0.4))
    if latitudes == "a distribution":
        exact = fenrir.SpotsLatDistMag(3, 50, fenrir.symmetric_gaussian_weight)
        star = exact.kernel(*kernels(), **given, delta_mu=0.4, delta_sig=0.2)
        value = cov.Cov(series.t, error=term.Error(series.error), star=star).loglike(series.y)

        def peer():
            return value, timed()

    label = f"Spots, {latitudes}, {decay}, 2 × 1,000 rows"
    return label, ours(series, noise, point), {"spleaf": peer}


CATALOGUE = {
    "averaged": lambda: averaged(True),
    "averaged-unequal": lambda: averaged(False),
    "multifourier": multifourier,
    "spots": lambda: spots("one latitude", "exponential"),
    "spots-mirrored": lambda: spots("two latitudes", "exponential"),
    "spots-spread": lambda: spots("a distribution", "exponential"),
    "spots-matern": lambda: spots("one latitude", "Matérn 3/2"),
    "spots-spread-matern": lambda: spots("a distribution", "Matérn 3/2"),
}
