"""A simulated star's inclination, from how its spots show in velocities and photometry.

The more nearly pole-on a star is, the longer each spot stays in view, and the weaker the harmonics
of the rotation are. Spots at a higher latitude do the same, so the result rests on the prior for
their latitude: here two bands near ±25°, as on the Sun early in a cycle.
"""

import argparse

import numpy as np
import pymc as pm

import pymc_spleaf as ps
from pymc_spleaf import terms

TRUTH = dict(inclination=40.0, latitude=25.0, period=12.0, lifetime=30.0)
TRUTH |= dict(rv_flux=3.0, rv_convection=2.0, photometry=1.0)


def noise(rows, p):
    """Angles are in degrees, velocities in m/s and photometry in parts per thousand."""
    return terms.Error(rows.err) + terms.Spots(
        series=rows.index,
        period=p["period"],
        inclination=p["inclination"] * np.pi / 180,
        latitude=p["latitude"] * np.pi / 180,
        latitude_spread=np.radians(8),
        mirrored=True,
        sigma_rv_flux=p["rv_flux"],
        sigma_rv_convection=p["rv_convection"],
        sigma_photometry=p["photometry"],
        decay=terms.Matern32(sigma=1, rho=p["lifetime"]),
        limb_darkening=(0.93, -0.23),
        latitudes=24,
    )


def simulate(nights, seed):
    """Velocities on half of the nights, and photometry on all."""
    rng = np.random.default_rng(seed)
    t = np.arange(nights) + rng.uniform(0, 0.3, nights)
    t_rv = rng.choice(t, nights // 2, replace=False) + 0.01
    rows = ps.stack_series(rv=(t_rv, 0 * t_rv, 0.3), light=(t, 0 * t, 0.02))
    y = ps.SpleafMvNormal.dist(t=rows.t, noise=noise(rows, TRUTH))
    y = pm.draw(y, random_seed=rng, mode="FAST_COMPILE")
    return ps.stack_series(
        rv=(t_rv, y[rows.rows("rv")], 0.3), light=(t, y[rows.rows("light")], 0.02)
    )


def build_model(rows):
    with pm.Model() as model:
        # Axes that point anywhere are uniform in cos i.
        cosine = pm.Uniform("cos_inclination", 0, 1)
        p = dict(
            inclination=pm.Deterministic("inclination", pm.math.arccos(cosine) * 180 / np.pi),
            latitude=pm.Deterministic("latitude", 25 + 4 * pm.Normal("latitude_shift")),
            # In the sampler's units, so that start-up jitter keeps to the periodogram's peak.
            period=pm.Deterministic("period", 12 + 0.3 * pm.Normal("period_shift")),
            lifetime=pm.LogNormal("lifetime", np.log(25), 0.7),
        )
        for name in ("rv_flux", "rv_convection", "photometry"):
            p[name] = pm.LogNormal(name, 0.5, 1)
        ps.SpleafMvNormal("data", t=rows.t, noise=noise(rows, p), observed=rows.y)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=300)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    print(f"The data are simulated, with {TRUTH}.")
    with build_model(simulate(args.nights, args.seed)):
        idata = pm.sample(args.draws, tune=500, chains=2, target_accept=0.9, random_seed=args.seed)
    print(ps.summary(idata, var_names=list(TRUTH)))
    print("Divergences:", int(idata.sample_stats["diverging"].sum()))


if __name__ == "__main__":
    main()
