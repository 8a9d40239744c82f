"""Scores `detect`, with its defaults, on a folder of series whose planets are known.

The table has a row for each planet, with the columns file, set, span, period and kind. A planet of
the kind "clear" should be found; to claim any other listed one is neither right nor false. A claim
matches within min(1.5/span, 0.25/period) in frequency. One that matches nothing is false, unless
its period is over span/1.3.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd

import pymc_spleaf as ps


def judge(claims, planets):
    """The clear planets that were missed, and the false claims."""
    span, left, false = planets["span"].iloc[0], planets.dropna(subset="period"), []
    for period in claims:
        gap = (1 / period - 1 / left["period"]).abs()
        gap = gap[gap < (0.25 / left["period"]).clip(upper=1.5 / span)]
        if len(gap):
            left = left.drop(gap.idxmin())
        elif period < span / 1.3:
            false.append(period)
    return left.loc[left["kind"] == "clear", "period"].tolist(), false


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--claims", type=Path, help="a CSV file to write the claims to")
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    stars, claims = [], []
    for name, planets in pd.read_csv(args.table).groupby("file", sort=False):
        start = time.process_time()
        found = ps.detect(args.folder / name, random_seed=args.seed, progressbar=False)
        seconds, periods = time.process_time() - start, found.planets["period"].tolist()
        missed, false = judge(periods, planets)
        clear = (planets["kind"] == "clear").sum()
        counts = clear, clear - len(missed), len(false), found.converged
        stars.append((planets["set"].iloc[0], seconds, 1, *counts))
        claims += [(name, period) for period in periods]
        print(f"{name}: {seconds:.1f} s, missed {missed}, false {false}", flush=True)
    table = pd.DataFrame(
        stars, columns=["set", "seconds", "stars", "clear", "found", "false", "converged"]
    )
    seconds = table.pop("seconds")
    print(table.groupby("set").sum().to_string())
    print(f"CPU-seconds a star: median {seconds.median():.1f}, at most {seconds.max():.1f}")
    if args.claims:
        pd.DataFrame(claims, columns=["file", "period"]).to_csv(args.claims, index=False)


if __name__ == "__main__":
    main()
