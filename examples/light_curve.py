"""Granulation and a five-minute oscillation in a simulated light curve of 100,000 points."""

import argparse

import numpy as np
import pymc as pm

import pymc_spleaf as ps
from pymc_spleaf import terms

MINUTE = 1 / 1440
TRUTH = dict(white=60.0, granulation=40.0, turnover=40.0, oscillation=25.0, period=5.0, Q=12.0)


def noise(white, granulation, turnover, oscillation, period, Q):
    """Amplitudes in parts per million, time scales in minutes."""
    return (
        terms.Jitter(white)
        + terms.SHO(sigma=granulation, period=turnover * MINUTE, Q=2**-0.5)
        + terms.SHO(sigma=oscillation, period=period * MINUTE, Q=Q)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    print(f"The data are simulated, with {TRUTH}.")
    t = 2_459_000 + np.arange(args.points) * MINUTE / 3
    flux = pm.draw(ps.SpleafMvNormal.dist(t=t, noise=noise(**TRUTH)), random_seed=args.seed)
    guesses = dict(white=50, granulation=50, turnover=60, oscillation=20, period=6, Q=5)
    with pm.Model():
        # Steps of a tenth in each logarithm: start-up jitter then cannot swap the two oscillators.
        steps = 0.1 * pm.Normal("steps", 0, 10, shape=len(guesses))
        free = {
            name: pm.Deterministic(name, guess * np.exp(steps[k]))
            for k, (name, guess) in enumerate(guesses.items())
        }
        ps.SpleafMvNormal("flux", t=t, noise=noise(**free), observed=flux)
        idata = pm.sample(args.draws, tune=args.draws, chains=2, random_seed=args.seed)
    print(ps.summary(idata, var_names=list(TRUTH)))


if __name__ == "__main__":
    main()
