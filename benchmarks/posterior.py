"""From process start to 2 × 1,000 draws of the whole model, cold and warm."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np


def sample(side, arrays, seed):
    import pymc as pm
    import whole_model

    with getattr(whole_model, side)(*np.load(arrays)):
        options = dict(target_accept=0.9, random_seed=int(seed), progressbar=False)
        idata = pm.sample(chains=2, cores=2, **options)
    finished = time.time()
    import arviz as az

    names = [f"{planet}_{x}" for planet in whole_model.PERIODS for x in ("period", "K", "ecc")]
    ess = min(float(az.ess(idata.posterior[x].values)) for x in [*names, *whole_model.NOISE])
    attributes = idata.posterior.attrs | idata.sample_stats.attrs
    print(json.dumps([finished, ess, float(attributes["sampling_time"])]))


def in_new_process(side, arrays, seed, cache):
    environment = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        "NUMBA_CACHE_DIR": cache,
    }
    start = time.time()
    done = subprocess.run(
        [sys.executable, __file__, "--sample", side, arrays, seed],
        env=environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    finished, ess, sampling = json.loads(done.stdout.splitlines()[-1])
    return finished - start, ess, sampling


def chains_in_parallel(series):
    import nutpie
    import whole_model

    compiled = nutpie.compile_pymc_model(whole_model.ours(series.t, series.y, series.error))
    times = {1: [], 2: []}
    for chains in (1, 2) * 3:
        start = time.perf_counter()
        nutpie.sample(compiled, draws=4000, chains=chains, cores=chains, seed=1, progress_bar=False)
        times[chains].append(time.perf_counter() - start)
    print(f"\nnutpie: one chain {min(times[1]):.2f} s; two on two cores {min(times[2]):.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder with the published files")
    parser.add_argument("--sample", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.sample:
        return sample(*args.sample)
    import datasets

    series = datasets.hd136352(args.data)
    with tempfile.TemporaryDirectory() as folder:
        arrays = f"{folder}/series.npy"
        np.save(arrays, [series.t, series.y, series.error])
        cold, warm = (
            [in_new_process(side, arrays, seed, f"{folder}/{side}") for side in ("ours", "peers")]
            for seed in "12"
        )
    print(f"\n| {series.label} | ours | celerite2 + exoplanet-core | ratio |\n|---|---|---|---|")
    for label, ((ours, *_), (peers, *_)) in (("cold cache", cold), ("warm cache", warm)):
        print(f"| {label} | {ours:.1f} s | {peers:.1f} s | {peers / ours:.1f}× |")
    _, ess, sampling = np.add(cold, warm).T  # one run's lowest ESS is noisy
    ours, peers = ess / sampling
    print(f"| lowest bulk ESS per second | {ours:.0f} | {peers:.0f} | {ours / peers:.1f}× |")
    chains_in_parallel(series)


if __name__ == "__main__":
    main()
