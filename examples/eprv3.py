"""The evidence challenge of EPRV3 (Nelson et al. 2020), for up to three planets.

FOLDER holds its rvs_0001.txt to rvs_0006.txt. The model and the priors are the challenge's broad
ones. With planets, the evidence is that of the likeliest periods alone, so it is a lower limit
where other periods fit about as well.
"""

import argparse
import math
import time
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_spleaf as ps
from pymc_spleaf import terms

LOG_PERIOD_RANGE = np.log(1e4 / 1.25)
RAYLEIGH = {"alpha": 2, "beta": 0.2 * np.sqrt(2)}  # as a Weibull; 4e-6 of it is beyond 1


def fixed_noise(data):
    """The kernel is not semiseparable, so it is given pair by pair."""
    rows, cols = np.tril_indices(len(data))
    lag = data.t[rows] - data.t[cols]
    values = 3 * np.exp(-0.5 * (np.sin(np.pi * lag / 20) ** 2 / 0.5**2 + lag**2 / 50**2))
    return terms.Error(data.rv_err) + terms.Leaf(rows, cols, values)


def modified_jeffreys(name, highest):
    """A density in proportion to 1/(1 + x)."""
    return pt.expm1(pm.Uniform(name, 0, np.log1p(highest)))


def build(data, orbits):
    """Also gives the start, and the log of the prior's share that the windows of period hold."""
    start = {"log1p_jitter": 0.5}
    log_share = math.lgamma(len(orbits) + 1)  # the planets may come in any order
    with pm.Model() as model:
        mu = pm.Uniform("offset", -1000, 1000)
        for name, orbit in orbits.iterrows():
            half_width = min(orbit["period"] / np.ptp(data.t), 0.5)
            centre = np.log(orbit["period"])
            log_period = pm.Uniform(f"log_period_{name}", centre - half_width, centre + half_width)
            log_share += np.log(2 * half_width / LOG_PERIOD_RANGE)
            K = modified_jeffreys(f"log1p_K_{name}", 999)
            ecc = pm.Weibull.dist(**RAYLEIGH)
            planet = ps.Planet(name, t=data.t, period=pt.exp(log_period), K=K, ecc=ecc)
            mu += planet.rv(data.t)
            start |= planet.initvals(**orbit[["period", "K", "t_conj"]], ecc=0.1)
            start[f"log1p_K_{name}"] = np.log1p(orbit["K"])
        noise = fixed_noise(data) + terms.Jitter(modified_jeffreys("log1p_jitter", 99))
        ps.SpleafMvNormal("rv", mu, t=data.t, noise=noise, observed=data.rv)
    return model, start, log_share


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", type=int, nargs="+", default=range(1, 7))
    parser.add_argument("--planets", type=int, nargs="+", default=range(4))
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the table says which evidences are reliable

    print("set  planets  log10 Z           CPU-s  periods (d)")
    for number in args.sets:
        data = ps.read_rv(args.folder / f"rvs_{number:04}.txt")
        noise = fixed_noise(data) + terms.Jitter(0.6)
        for count in args.planets:
            started = time.process_time()
            searched = {"min_period": 1.25, "max_planets": count, "max_fap": 1}
            orbits = ps.search(data, noise=noise, progressbar=False, **searched).planets
            model, start, log_share = build(data, orbits)
            options = {"tune": 300, "draws": 500, "random_seed": 1, "progressbar": False}
            idata = ps.sample(model, initvals=ps.optimize(model, initvals=start), **options)
            found = ps.evidence(idata, model=model, random_seed=1)
            value, error = np.array([found.log_evidence + log_share, found.error]) / np.log(10)
            periods = ", ".join(f"{period:.5g}" for period in orbits["period"])
            print(
                f"{number:3}  {len(orbits):7}  {value:.3f} ± {error:.3f}  "
                f"{time.process_time() - started:5.0f}  {periods}"
                f"{'' if found.reliable else '  (not reliable)'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
