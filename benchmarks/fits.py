"""Runs `fit`, with its defaults, on each real star that has a clear planet.

The folder and the table are those of detection.py. Prints whether each converged, its processor
time, and each clear planet's K beside the listed one.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_spleaf as ps


def amplitudes(result, planets):
    """Listed K, fitted K and its error, for each clear planet that was fitted."""
    table, span = result.summary(digits=None), planets["span"].iloc[0]
    for _, listed in planets[planets["kind"] == "clear"].iterrows():
        for name in result.planets:
            gap = abs(1 / table.at[f"{name}_period", "mean"] - 1 / listed["period"])
            if gap < min(1.5 / span, 0.25 / listed["period"]):
                yield listed["K"], *table.loc[f"{name}_K", ["mean", "sd"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("files", nargs="*", help="only these")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cores", type=int)
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    stars, rows = [], []
    for name, planets in pd.read_csv(args.table).query("set == 'real'").groupby("file"):
        if not (planets["kind"] == "clear").any() or name not in (args.files or [name]):
            continue
        start = time.process_time()
        options = dict(random_seed=args.seed, cores=args.cores, progressbar=False)
        result = ps.fit(args.folder / name, **options)
        stars.append((result.converged, time.process_time() - start))
        rows += (own := list(amplitudes(result, planets)))
        draws = json.loads(result.idata.posterior.attrs["sampler"])["draws"]
        text = ", ".join("{:g}: {:.2f} ± {:.2f}".format(*row) for row in own)
        print(f"{name}: {stars[-1][1]:.0f} s, {draws} draws, K {text}", flush=True)
        print(f"    {result.record.convergence.outcome.message}", flush=True)
    (converged, seconds), (listed, K, error) = np.transpose(stars), np.reshape(rows, (-1, 3)).T
    print(f"{converged.sum():.0f} of {len(stars)} converged; median {np.median(seconds):.0f} s")
    near = np.sum(abs(K - listed) < np.maximum(3 * error, 0.1 * listed))
    print(f"K/listed: median {np.nanmedian(K / listed):.3f}; {near} of {len(K)} within 3σ or 10%")


if __name__ == "__main__":
    main()
