"""Ranks the four noise models of Delisle, Hara & Ségransan (2020) by cross-validation.

FILE holds velocities of HD 136352, in any layout that `read_rv` knows; for another star, give its
--periods. Without a file the data are simulated, with calibration noise and no daily term.
"""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_spleaf as ps
from pymc_spleaf import terms

PERIODS = [11.5824, 27.5821, 107.6]
TRUE_K, TRUE_JITTER, TRUE_CALIBRATION = 2.0, 0.6, 1.2
# Whether each model has the calibration term, and whether it has the daily and yearly terms.
MODELS = {
    "diag": (False, False),
    "celerite": (False, True),
    "leaf": (True, False),
    "s+leaf": (True, True),
}


def simulate(periods, seed):
    """600 velocities on 200 nights of eleven seasons."""
    rng = np.random.default_rng(seed)
    days = np.arange(4000)
    nights = np.repeat(rng.choice(days[days % 365 < 200], 200, replace=False), 3)
    t = np.sort(53150.5 + nights + rng.uniform(0, 0.35, nights.size))
    rv_err = rng.uniform(0.4, 0.8, t.size)
    mu = sum(ps.keplerian(t, period=period, K=TRUE_K, t_conj=55000.0) for period in periods)
    noise = terms.Error(rv_err) + terms.Jitter(TRUE_JITTER)
    noise += terms.Calibration(TRUE_CALIBRATION, groups=ps.nights(t))
    return t, pm.draw(ps.SpleafMvNormal.dist(mu, t=t, noise=noise), random_seed=rng), rv_err


def build_model(t, rv, rv_err, night, periods, calibrated, quasiperiodic):
    with pm.Model() as model:
        noise = terms.Error(rv_err) + terms.Jitter(pm.HalfNormal("jitter", 2))
        if calibrated:
            noise += terms.Calibration(pm.HalfNormal("calibration", 2), groups=night)
        if quasiperiodic:
            for name, period, tau in (("daily", 1.0, 10.0), ("yearly", 365.25, np.inf)):
                sigma = pm.HalfNormal(name, 2)
                noise += terms.Quasiperiodic(sigma=sigma, period=period, tau=tau, name=name)
        mu = pm.Normal("offset", np.mean(rv), 10)
        for k, period in enumerate(periods):
            mu += ps.Planet(chr(ord("b") + k), t=t, period=period).rv(t)
        ps.SpleafMvNormal("rv", mu=mu, t=t, noise=noise, observed=rv)
    return model


def rank(fits, groups):
    """`az.compare`'s table, with each model's largest Pareto k and the count above 0.7."""
    scores = {}
    for name, (model, idata) in fits.items():
        ps.pointwise_log_likelihood(idata, model=model, groups=groups, progressbar=False)
        scores[name] = az.loo(idata, pointwise=True)
    table = az.compare(scores, round_to="none")  # else a score of -1017 is rounded to -1000
    pareto_k = [np.asarray(scores[name].pareto_k) for name in table.index]
    table["max_k"] = [k.max() for k in pareto_k]
    table["k_above_0.7"] = [(k > 0.7).sum() for k in pareto_k]
    return table.round(2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--periods", type=float, nargs="+", default=PERIODS)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    if args.file:
        data = ps.read_rv(args.file)
        if len(data.instruments) > 1:
            parser.error(f"these models are for one instrument, not {list(data.instruments)}")
        t, rv, rv_err = data.t, data.rv, data.rv_err
    else:
        print(
            f"The data are simulated, with a jitter of {TRUE_JITTER} m/s and nightly calibration "
            f"errors of {TRUE_CALIBRATION} m/s."
        )
        t, rv, rv_err = simulate(args.periods, args.seed)
    night = ps.nights(t)

    fits, options = {}, {"cores": args.cores, "random_seed": args.seed}
    for name, ingredients in MODELS.items():
        with build_model(t, rv, rv_err, night, args.periods, *ingredients) as model:
            idata = pm.sample(args.draws, tune=args.draws, chains=4, target_accept=0.9, **options)
        fits[name] = model, idata
        divergences = int(idata.sample_stats["diverging"].sum())
        print(f"\n{name}, {divergences} divergences\n{ps.summary(idata).to_string()}")
    for unit, groups in (("night", night), ("row", None)):
        print(f"\nLeaving out one {unit} at a time\n{rank(fits, groups).to_string()}")


if __name__ == "__main__":
    main()
