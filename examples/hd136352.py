"""Three Keplerians and the S+LEAF noise model of Delisle, Hara & Ségransan (2020), by NUTS.

FILE has a header line, then time (d), velocity and error (m/s) in its first three columns. Without
one, the data are simulated from the paper's figures for HD 136352.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_spleaf as ps
from pymc_spleaf import terms

PERIODS = {"b": 11.5824, "c": 27.5821, "d": 107.6}
TRUE_K = {"b": 1.6, "c": 2.6, "d": 1.3}
TRUE_VARIANCES = {"jitter": 0.39, "calibration": 0.78, "daily": 0.70, "yearly": 0.25}


def paper_noise(t, rv_err, jitter, calibration, daily, yearly):
    return (
        terms.Error(rv_err)
        + terms.Jitter(jitter)
        + terms.Calibration(calibration, groups=ps.nights(t))
        + terms.Quasiperiodic(sigma=daily, period=1.0, tau=10.0)
        + terms.Quasiperiodic(sigma=yearly, period=365.25, tau=np.inf)
    )


def simulate(seed):
    """648 velocities on 238 nights of eleven seasons."""
    rng = np.random.default_rng(seed)
    days = np.arange(4000)
    nights = rng.choice(days[days % 365 < 200], 238, replace=False)
    t = np.sort(53150.5 + np.append(nights, rng.choice(nights, 410)) + rng.uniform(0, 0.35, 648))
    rv_err = rng.uniform(0.4, 0.8, t.size)
    mu = sum(
        ps.keplerian(t, period=period, K=TRUE_K[name], ecc=0.1, omega=1.0, t_conj=55000.0)
        for name, period in PERIODS.items()
    )
    noise = paper_noise(t, rv_err, *np.sqrt(list(TRUE_VARIANCES.values())))
    return t, pm.draw(ps.SpleafMvNormal.dist(mu, t=t, noise=noise), random_seed=rng), rv_err


def build_model(t, rv, rv_err):
    with pm.Model() as model:
        sigmas = {name: pm.HalfNormal(name, 2) for name in TRUE_VARIANCES}
        for name, sigma in sigmas.items():
            pm.Deterministic(f"{name}_variance", sigma**2)
        planets = [ps.Planet(name, t=t, period=period) for name, period in PERIODS.items()]
        mu = pm.Normal("offset", np.mean(rv), 10) + sum(planet.rv(t) for planet in planets)
        ps.SpleafMvNormal("rv", mu=mu, t=t, noise=paper_noise(t, rv_err, **sigmas), observed=rv)
    return model


def save_plots(idata, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, plot in (("trace", az.plot_trace), ("pair", az.plot_pair)):
        plot(idata, var_names=list(TRUE_VARIANCES))
        plt.savefig(folder / f"noise_{name}.png", bbox_inches="tight")
        plt.close("all")
    print(f"Plots of the noise parameters are in {folder}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--sampler", choices=["pymc", "nutpie", "numpyro", "blackjax"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("hd136352_plots"))
    args = parser.parse_args()

    if args.file:
        t, rv, rv_err = np.loadtxt(args.file, skiprows=1, usecols=(0, 1, 2), unpack=True)
    else:
        print(f"The data are simulated, with K = {TRUE_K} and variances {TRUE_VARIANCES}.")
        t, rv, rv_err = simulate(args.seed)
    sampler = {"nuts_sampler": args.sampler} if args.sampler else {}
    with build_model(t, rv, rv_err):
        idata = pm.sample(args.draws, chains=4, target_accept=0.9, random_seed=args.seed, **sampler)

    names = [f"{planet}_{element}" for planet in PERIODS for element in ("period", "K", "ecc")]
    names += [f"{name}_variance" for name in TRUE_VARIANCES]
    print(az.summary(idata, var_names=["offset", *names], round_to=6).to_string())
    print("Divergences:", int(idata.sample_stats["diverging"].sum()))
    save_plots(idata, args.output)


if __name__ == "__main__":
    main()
