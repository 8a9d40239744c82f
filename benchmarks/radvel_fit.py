"""Effective draws for each second of processor time, beside RadVel's on the same data and model.

FOLDER holds RadVel's 164922_fixed.txt, fitted with two planets and white noise, and k2-131.txt,
fitted with a known planet and the rotation kernel of Foreman-Mackey et al. (2017). Each method runs
in a process of its own, to its own verdict of convergence, and its imports count. Both are judged
by ArviZ's least bulk ESS. RadVel may be in another environment, with celerite.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# Each planet's period, conjunction and K, to start from.
STARS = {
    "164922_fixed.txt": [(1200.0, 2456779.0, 7.0), (75.76, 2456277.6, 2.2)],
    "k2-131.txt": [(0.3693038, 2457582.9360, 6.5)],
}
ROTATING = "k2-131.txt"
PERIOD_SD, T_CONJ_SD = 9.1e-6, 0.0011  # of its planet
# The kernel's parameters are log-uniform between these limits, and start at their middle.
KERNEL = {"B": (10, 1e4), "C": (0.01, 1), "L": (1, 100), "Prot": (9, 10.5)}
HIGHEST_K, HIGHEST_JITTER, OFFSET = 30, 20, 100


def read(file):
    table = pd.read_csv(file, sep=r"\s+")
    return table.assign(mnvel=table["mnvel"] - table.groupby("tel")["mnvel"].transform("mean"))


def ours(file):
    import pymc as pm

    import pymc_spleaf as ps
    from pymc_spleaf import terms

    table = read(file)
    t, (index, names) = table["time"].to_numpy(), pd.factorize(table["tel"])
    with pm.Model(coords={"instrument": names}) as model:
        mu = pm.Uniform("offset", -OFFSET, OFFSET, dims="instrument")[index]
        for name, (period, t_conj, _) in zip("bc", STARS[file.name], strict=False):
            orbit = {"ecc": pm.Uniform.dist(0, 0.99)}
            if file.name == ROTATING:
                orbit = {"period_sigma": PERIOD_SD, "t_conj": t_conj, "t_conj_sigma": T_CONJ_SD}
                orbit["circular"] = True
            K = pm.Uniform.dist(0, HIGHEST_K)
            mu += ps.Planet(name, t=t, period=period, K=K, **orbit).rv(t)
        jitter = pm.Uniform("jitter", 0, HIGHEST_JITTER, dims="instrument")
        noise = terms.Error(table["errvel"].to_numpy()) + terms.Jitter(jitter[index])
        if file.name == ROTATING:
            B, C, L, period = (pm.math.exp(pm.Uniform(k, *np.log(x))) for k, x in KERNEL.items())
            # RadVel gives each instrument a process of its own.
            own = [(index == k) * 1.0 for k in range(len(names))]
            kernel = terms.Exponential(sigma=(B * (1 + C) / (2 + C)) ** 0.5, tau=L)
            kernel += terms.Quasiperiodic(sigma=(B / (2 + C)) ** 0.5, period=period, tau=L)
            noise = sum((terms.MultiSeries(kernel, alpha=x) for x in own), noise)
        ps.SpleafMvNormal("rv", mu, t=t, noise=noise, observed=table["mnvel"].to_numpy())
        posterior = ps.sample(random_seed=1, cores=1, progressbar=False).posterior
    names = ["b_K", "c_K", "b_period", "c_period", "b_ecc", "c_ecc", "offset", "jitter", *KERNEL]
    draws = [posterior[x].values for x in names if x in model.named_vars]
    return np.dstack([x for x in draws if x.std()])


def radvel(file):
    import radvel as peer

    table, planets, rotates = read(file), STARS[file.name], file.name == ROTATING
    parameters = peer.Parameters(len(planets), basis="per tc secosw sesinw k")
    priors = []
    for k, (period, t_conj, K) in enumerate(planets, start=1):
        for name, value in {"per": period, "tc": t_conj, "k": K}.items():
            parameters[f"{name}{k}"] = peer.Parameter(value)
        for name in ("secosw", "sesinw"):
            parameters[f"{name}{k}"] = peer.Parameter(0.0 if rotates else 0.05, vary=not rotates)
        priors.append(peer.prior.HardBounds(f"k{k}", 0, HIGHEST_K))
    priors.append(peer.prior.EccentricityPrior(len(planets)))
    parameters["dvdt"], parameters["curv"] = (peer.Parameter(0.0, vary=False) for _ in range(2))
    hyper = [f"gp_{name}" for name in KERNEL]
    if rotates:
        priors.append(peer.prior.Gaussian("per1", planets[0][0], PERIOD_SD))
        priors.append(peer.prior.Gaussian("tc1", planets[0][1], T_CONJ_SD))
        for name, ends in zip(hyper, KERNEL.values(), strict=True):
            parameters[name] = peer.Parameter(float(np.sqrt(np.prod(ends))))
            priors.append(peer.prior.Jeffreys(name, *ends))
    for name in table["tel"].unique():
        parameters[f"gamma_{name}"] = peer.Parameter(0.1)
        parameters[f"jit_{name}"] = peer.Parameter(2.5)
        priors.append(peer.prior.HardBounds(f"gamma_{name}", -OFFSET, OFFSET))
        priors.append(peer.prior.HardBounds(f"jit_{name}", 0, HIGHEST_JITTER))
    model, parts = peer.RVModel(parameters), []
    for name, own in table.sort_values("time").groupby("tel"):
        rows = [own[column].to_numpy() for column in ("time", "mnvel", "errvel")]
        if rotates:
            parts.append(peer.likelihood.CeleriteLikelihood(model, *rows, hyper, suffix=f"_{name}"))
        else:
            parts.append(peer.likelihood.RVLikelihood(model, *rows, suffix=f"_{name}"))
    posterior = peer.posterior.Posterior(peer.likelihood.CompositeLikelihood(parts))
    posterior.priors += priors
    posterior = peer.fitting.maxlike_fitting(posterior, verbose=False)
    ensembles, walkers = 8, 50  # its defaults
    draws = peer.mcmc(posterior, walkers, ensembles=ensembles, serial=True, headless=True)
    names = ["k1", *(x for x in posterior.name_vary_params() if x != "k1")]
    return draws[names].to_numpy().reshape(ensembles, -1, len(names))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", default=sys.executable, help="one that has RadVel")
    parser.add_argument("--only", nargs=3, metavar=("METHOD", "STAR", "OUT"), help="run it here")
    args = parser.parse_args()
    if args.only:
        method, star, out = args.only
        return np.save(out, {"ours": ours, "radvel": radvel}[method](args.folder / star))
    import arviz as az

    before = 0
    with tempfile.TemporaryDirectory() as scratch:
        out = f"{scratch}/draws.npy"
        for star in STARS:
            for method, python in (("ours", sys.executable), ("radvel", args.python)):
                command = [python, __file__, args.folder, "--only", method, star, out]
                subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
                used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
                seconds, before, draws = used - before, used, np.load(out)
                ess = min(float(az.ess(x)) for x in np.moveaxis(draws, -1, 0))
                K = f"{draws[..., 0].mean():.2f} ± {draws[..., 0].std():.2f}"
                print(
                    f"{star}, {method}: K = {K}, ESS {ess:.0f} in {seconds:.0f} CPU-s", flush=True
                )


if __name__ == "__main__":
    main()
