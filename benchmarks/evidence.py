"""The processor time to ln Z, beside dynesty on the same model: two planets of HD 164922.

FILE is RadVel's 164922_fixed.txt. dynesty gets a NumPy likelihood with a compiled Kepler solver.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import dynesty
import numpy as np
import pymc as pm
from exoplanet_core import kepler

import pymc_spleaf as ps
from pymc_spleaf import terms

PERIODS = {"b": (1150, 1250), "c": (75.5, 76)}  # each prior is uniform, but e is Beta(1, 3)
HIGHEST_K, OFFSET, HIGHEST_JITTER = 20, 20, 10


def ours(data, draws):
    index = data.instrument_index
    with pm.Model(coords={"instrument": data.instruments}):
        mu = pm.Uniform("offset", -OFFSET, OFFSET, dims="instrument")[index]
        for name, ends in PERIODS.items():
            priors = {"period": pm.Uniform.dist(*ends), "K": pm.Uniform.dist(0, HIGHEST_K)}
            mu += ps.Planet(name, t=data.t, **priors).rv(data.t)
        jitter = pm.Uniform("jitter", 0, HIGHEST_JITTER, dims="instrument")
        noise = terms.Error(data.rv_err) + terms.Jitter(jitter[index])
        ps.SpleafMvNormal("rv", mu, t=data.t, noise=noise, observed=data.rv)
        idata = ps.sample(tune=draws, draws=draws, random_seed=1, progressbar=False)
        found = ps.evidence(idata, random_seed=1)
    assert found.reliable
    return found.log_evidence, found.error


def nested(data):
    t = data.t - data.t.mean()
    index, count = data.instrument_index, len(data.instruments)
    ends = [
        x for own in PERIODS.values() for x in (own, (0, HIGHEST_K), (0, 1), *[(0, 2 * np.pi)] * 2)
    ]
    low, high = np.transpose(ends + [(-OFFSET, OFFSET)] * count + [(0, HIGHEST_JITTER)] * count)

    def from_cube(u):
        x = low + u * (high - low)
        x[[2, 7]] = 1 - (1 - u[[2, 7]]) ** (1 / 3)
        return x

    def log_likelihood(x):
        residual = data.rv - x[10 : 10 + count][index]
        for period, K, ecc, omega, longitude in x[:10].reshape(2, 5):
            sine, cosine = kepler(2 * np.pi * t / period + longitude - omega, np.full(len(t), ecc))
            residual -= K * ((cosine + ecc) * np.cos(omega) - sine * np.sin(omega))
        variance = data.rv_err**2 + x[10 + count :][index] ** 2
        return -np.sum(residual**2 / variance + np.log(2 * np.pi * variance)) / 2

    options = {"periodic": [3, 4, 8, 9], "rstate": np.random.default_rng(1)}
    sampler = dynesty.NestedSampler(log_likelihood, from_cube, len(low), nlive=500, **options)
    sampler.run_nested(print_progress=False)
    return sampler.results["logz"][-1], sampler.results["logzerr"][-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    data = ps.read_rv(parser.parse_args().file)
    ours(data, 300)  # so that no import is timed
    methods = {f"ours, {draws} draws a chain": partial(ours, draws=draws) for draws in (300, 1000)}
    for name, method in (methods | {"dynesty": nested}).items():
        started = time.process_time()
        value, error = method(data)
        seconds = time.process_time() - started
        print(f"{name}: ln Z = {value:.2f} ± {error:.2f}, {seconds:.1f} CPU-s", flush=True)


if __name__ == "__main__":
    main()
