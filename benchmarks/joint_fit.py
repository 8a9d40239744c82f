"""The processor time of a joint fit of K2-140, beside juliet's on the same model.

FOLDER holds juliet's K2-140_lc.dat and K2-140_rvs.dat. The orbit is circular and the noise white.
Each method runs in a process of its own, whose imports count. juliet may be in another environment.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

PERIOD, T_CONJ, EXPOSURE = (6.5693, 1e-4), (2457588.284, 1e-3), 0.020434


def show(draws):
    for name, values in draws.items():
        low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
        print(f"  {name}: {middle:.7f} -{middle - low:.2g} +{high - middle:.2g}", flush=True)


def ours(folder):
    import pymc_spleaf as ps
    from pymc_spleaf.posterior.derived import add_derived_quantities
    from pymc_spleaf.posterior.trace import get_posterior

    known = {"b": {"period": PERIOD, "t_conj": T_CONJ, "circular": True}}
    priors = {"flux_sigma": 0, "K": "Uniform(0, 1000)", "jitter": "Uniform(0, 100)"}
    options = {"noise": "diag", "max_planets": 1, "random_seed": 1, "progressbar": False}
    files = {"data": folder / "K2-140_rvs.dat", "photometry": folder / "K2-140_lc.dat"}
    result = ps.fit(**files, known=known, priors=priors, outliers=False, **options)
    print(f"  {result.record.convergence.outcome.message}")
    posterior = add_derived_quantities(get_posterior(result.idata), ["b"])
    names = "period", "t_conj", "radius_ratio", "impact", "a_over_r", "K"
    show({name: posterior[f"b_{name}"].values for name in names})


def juliet(folder):
    import juliet as peer

    def by_instrument(name, kind):
        numbers = np.loadtxt(folder / name, usecols=(0, 1, 2))
        names = np.loadtxt(folder / name, usecols=3, dtype=str)
        columns = zip(("t", "y", "yerr"), numbers.T, strict=True)
        return {
            f"{key}_{kind}": {x: own[names == x] for x in np.unique(names).tolist()}
            for key, own in columns
        }

    data = by_instrument("K2-140_lc.dat", "lc") | by_instrument("K2-140_rvs.dat", "rv")
    laws = {"P_p1": ("normal", PERIOD), "t0_p1": ("normal", T_CONJ), "a_p1": ("uniform", (1, 30))}
    laws |= {
        "p_p1": ("uniform", (0, 0.3)),
        "b_p1": ("uniform", (0, 1)),
        "K_p1": ("uniform", (0, 1)),
    }
    laws |= {"ecc_p1": ("fixed", 0.0), "omega_p1": ("fixed", 90.0)}
    for name in data["t_lc"]:
        laws |= {f"{q}_{name}": ("uniform", (0, 1)) for q in ("q1", "q2")}
        laws |= {f"mdilution_{name}": ("fixed", 1.0), f"mflux_{name}": ("normal", (0, 0.01))}
        laws[f"sigma_w_{name}"] = "loguniform", (0.1, 1e4)
    for name in data["t_rv"]:
        laws |= {f"mu_{name}": ("uniform", (0, 2)), f"sigma_w_{name}": ("uniform", (0, 0.1))}
    priors = {k: {"distribution": law, "hyperparameters": x} for k, (law, x) in laws.items()}
    averaged = {
        "lc_instrument_supersamp": ["K2"],
        "lc_n_supersamp": [20],
        "lc_exptime_supersamp": [EXPOSURE],
    }
    with tempfile.TemporaryDirectory() as scratch:
        loaded = peer.load(priors=priors, out_folder=scratch, **data, **averaged)
        draws = loaded.fit(sampler="dynesty", n_live_points=500).posteriors["posterior_samples"]
    show({name: draws[f"{name}_p1"] for name in ("P", "t0", "p", "b", "a", "K")})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", default=sys.executable, help="one that has juliet")
    parser.add_argument("--only", choices=["ours", "juliet"], help="run it here, untimed")
    args = parser.parse_args()
    if args.only:
        return {"ours": ours, "juliet": juliet}[args.only](args.folder)
    seconds = []
    for method, python in (("ours", sys.executable), ("juliet", args.python)):
        subprocess.run([python, __file__, args.folder, "--only", method], check=True)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds.append(used.ru_utime + used.ru_stime - sum(seconds))
        print(f"{method}: {seconds[-1]:.0f} CPU-s", flush=True)
    print(f"ratio: {seconds[1] / seconds[0]:.0f}")


if __name__ == "__main__":
    main()
