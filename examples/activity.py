"""Two planets of an active star: one rotation process, seen by the velocities and two indicators.

FILE has a header line, then time, velocity, error, BIS and FWHM in its first five columns. Without
one, the data are simulated. The periods default to those of CoRoT-7. Their priors are narrow,
1e-5 d (from transits) and 0.002 d: across that star's three-year gap each has aliases.
"""

import argparse

import numpy as np
import pymc as pm

import pymc_spleaf as ps
from pymc_spleaf import terms

TRUTH = dict(rotation=23.0, b_K=4.0, c_K=6.0)


def stack(t, rv, rv_err, bis, fwhm):
    """The indicators come with no error bars, so they are standardised and left to their jitter."""
    indicators = {"fwhm": fwhm, "bis": bis}
    scaled = {name: (t, (x - x.mean()) / x.std(), 0) for name, x in indicators.items()}
    return ps.stack_series(rv=(t, rv, rv_err), **scaled)


def simulate(periods, seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.choice(120, 160) + rng.uniform(0, 0.3, 160))
    rows = ps.stack_series(rv=(t, 0 * t, 2.5), fwhm=(t, 0 * t, 0.2), bis=(t, 0 * t, 0.5))
    spots = terms.MEP(sigma=1, period=TRUTH["rotation"], rho=40, eta=0.6)
    star = terms.MultiSeries(spots, rows.per_row([4, 1, 0.3]), rows.per_row([20, 0, -2]))
    pairs = zip(periods, (TRUTH["b_K"], TRUTH["c_K"]), strict=True)
    planets = sum(ps.keplerian(rows.t, period=P, K=K, t_conj=1.0) for P, K in pairs)
    data = ps.SpleafMvNormal.dist(
        planets * rows.rows("rv"), t=rows.t, noise=terms.Error(rows.err) + star
    )
    rv, fwhm, bis = pm.draw(data, random_seed=rng).reshape(3, -1)
    return t, rv, np.full_like(t, 2.5), bis, fwhm


def build_model(rows, periods, rotation):
    is_rv = rows.rows("rv")
    scale = np.array([rows.y[is_rv].std(), 1, 1])
    with pm.Model(coords={"series": rows.names}) as model:
        # The prior's width is in the sampler's units, so that start-up jitter keeps to this peak.
        period = pm.Deterministic("rotation", rotation * np.exp(0.03 * pm.Normal("shift", 0, 5)))
        rho = pm.LogNormal("rho", np.log(2 * rotation), 0.7)
        eta = pm.LogNormal("eta", -0.7, 0.5)
        spots = terms.MEP(sigma=pm.LogNormal("sigma", 0, 0.4), period=period, rho=rho, eta=eta)
        # G is the activity as FWHM sees it, which fixes its sign and scale.
        alpha = dict(rv=scale[0] * pm.Normal("rv_G"), fwhm=1, bis=pm.Normal("bis_G"))
        slope = rotation / (2 * np.pi)
        beta = dict(rv=scale[0] * slope * pm.Normal("rv_dG"), bis=slope * pm.Normal("bis_dG"))
        # FWHM is mostly activity. Were it free to be all jitter, a chain could settle on -G.
        jitter = pm.HalfNormal("jitter", scale * [1, 0.2, 1], dims="series")
        noise = (
            terms.Error(rows.err)
            + terms.Jitter(rows.per_row(jitter))
            + terms.MultiSeries(spots, rows.per_row(alpha), rows.per_row(beta), name="star")
        )
        mu = rows.per_row(
            pm.Normal("offset", [rows.y[is_rv].mean(), 0, 0], 3 * scale, dims="series")
        )
        b = ps.Planet("b", t=rows.t, period=periods[0], period_sigma=1e-5, circular=True)
        c = ps.Planet("c", t=rows.t, period=periods[1], period_sigma=2e-3, circular=True)
        mu += (b.rv(rows.t) + c.rv(rows.t)) * is_rv
        ps.SpleafMvNormal("data", mu, t=rows.t, noise=noise, observed=rows.y)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--periods", nargs=2, type=float, default=[0.85359, 3.698])
    parser.add_argument("--rotation", type=float, default=23.0, help="a first guess, in days")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    if args.file:
        columns = np.loadtxt(args.file, skiprows=1, usecols=range(5), unpack=True)
    else:
        print(f"The data are simulated, with {TRUTH}.")
        columns = simulate(args.periods, args.seed)
    with build_model(stack(*columns), args.periods, args.rotation):
        idata = pm.sample(args.draws, chains=4, target_accept=0.9, random_seed=args.seed)
    names = ["rotation", "rho", "eta", "b_period", "b_K", "c_period", "c_K", "jitter"]
    print(ps.summary(idata, var_names=[*names, "rv_G", "rv_dG", "sigma", "bis_G", "bis_dG"]))
    print("Divergences:", int(idata.sample_stats["diverging"].sum()))


if __name__ == "__main__":
    main()
