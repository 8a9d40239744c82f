"""Three eccentric planets and two damped cosines, with the same coordinates on each side."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

PERIODS = {"b": 11.5824, "c": 27.5821, "d": 107.6}
NOISE = ("jitter", "daily", "yearly")


def ours(t, y, error):
    import pymc_spleaf as ps
    from pymc_spleaf import terms

    with pm.Model() as model:
        jitter, daily, yearly = (pm.HalfNormal(name, 2) for name in NOISE)
        mu = pm.Normal("offset", 0, 10)
        for name, period in PERIODS.items():
            mu = mu + ps.Planet(name, t=t, period=period).rv(t)
        noise = terms.Error(error) + terms.Jitter(jitter)
        noise += terms.Quasiperiodic(sigma=daily, period=1.0, tau=10.0)
        noise += terms.Quasiperiodic(sigma=yearly, period=365.25, tau=np.inf)
        ps.SpleafMvNormal("rv", mu, t=t, noise=noise, observed=y)
    return model


def _peer_planet(name, t, centre):
    from exoplanet_core.pymc.ops import kepler

    offset = pm.Normal(f"{name}_period_offset", 0, 10)
    period = pm.Deterministic(f"{name}_period", centre * pt.exp(0.1 * centre / np.ptp(t) * offset))
    ex, ey = (pm.Normal(f"{name}_ecc_{axis}", 0, 1) for axis in "xy")
    x, y = (pm.Normal(f"{name}_amplitude_{axis}", 0, np.sqrt(50)) for axis in "xy")
    K = pm.Deterministic(f"{name}_K", x**2 + y**2)
    ecc = pm.Deterministic(f"{name}_ecc", -pt.expm1(-(ex**2 + ey**2) / 6))
    omega = pm.Deterministic(f"{name}_omega", pt.arctan2(ey, ex))
    anomaly = 2 * np.pi / period * (t - t.mean()) + (pt.arctan2(y, x) - omega)
    sine, cosine = kepler(anomaly, ecc + np.zeros(len(t)))
    return K * (pt.cos(omega) * (cosine + ecc) - pt.sin(omega) * sine)


def peers(t, y, error):
    from celerite2.pymc import GaussianProcess, terms

    with pm.Model() as model:
        jitter, daily, yearly = (pm.HalfNormal(name, 2) for name in NOISE)
        mu = pm.Normal("offset", 0, 10)
        for name, period in PERIODS.items():
            mu = mu + _peer_planet(name, t, period)
        kernel = terms.ComplexTerm(a=daily**2, b=0.0, c=0.1, d=2 * np.pi)
        kernel += terms.ComplexTerm(a=yearly**2, b=0.0, c=0.0, d=2 * np.pi / 365.25)
        process = GaussianProcess(kernel, t=t, diag=error**2 + jitter**2, quiet=True)
        pm.Potential("rv", process.log_likelihood(y - mu))
    return model
