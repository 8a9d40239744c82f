"""Simulated stars with transiting planets."""

import numpy as np
import pandas as pd

from pymc_spleaf.ops._kepler import KeplerianOp
from pymc_spleaf.orbits.keplerian import compute_conjunction_longitude
from pymc_spleaf.orbits.transit import compute_a_over_r, compute_flux_change

START = 2459000.0


def make_planet(period, radius_ratio, impact, K=5.0, t_conj=START + 1):
    return dict(period=period, t_conj=t_conj, radius_ratio=radius_ratio, impact=impact, K=K)


def make_known_planets(planets):
    """Convert `planets` to the format of the `known=` argument."""
    return {
        name: {"period": (x["period"], 1e-3), "t_conj": (x["t_conj"], 0.005), "circular": True}
        for name, x in planets.items()
    }


def simulate_light_curve(
    rng, planets, days=12, cadence=10 / 1440, error=1e-4, density=1.4, u=(0.4, 0.25)
):
    t = START + np.arange(0, days, cadence)
    flux = 1 + error * rng.normal(size=len(t))
    for x in planets.values():
        orbit = {name: np.float64(value) for name, value in (x | dict(ecc=0, omega=0)).items()}
        flux += compute_flux_change(
            t, orbit | {"a_over_r": compute_a_over_r(density, x["period"])}, u, cadence
        )
    return pd.DataFrame({"bjd": t, "flux": flux, "flux_err": error})


def simulate_velocities(rng, planets, nights=40):
    t = START + np.sort(rng.choice(200, nights, replace=False)) + rng.uniform(0, 0.3, nights)
    rv = rng.normal(size=nights)
    longitude = compute_conjunction_longitude(0.0, 0.0)
    for x in planets.values():
        rv += KeplerianOp().run(t, x["period"], x["K"], longitude, x["t_conj"], 0, 0)[0]
    return pd.DataFrame({"bjd": t, "rv": rv, "rv_err": 1.0})
