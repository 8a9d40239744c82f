"""Effective draws of `detect`'s probabilities for each CPU-second, against another checkout.

Each star is run with several seeds. A probability p that scatters among them with the variance v
is worth p (1 - p)/v independent draws. Only doubtful peaks can tell that, so choose such stars.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

DOUBTFUL = 0.08, 0.92
ONE_RUN = """
import json, sys, time, warnings
import pymc_spleaf as ps
warnings.simplefilter("ignore")
data, detect = ps.read_rv(sys.argv[1]), ps.detect
for seed in range(1, int(sys.argv[2]) + 1):
    start = time.process_time()
    found = detect(data, random_seed=seed, cores=1, progressbar=False)
    seconds = time.process_time() - start
    peaks = list(zip(found.signals["period"], found.signals["period_probability"]))
    peaks += [alias for aliases in found.signals["aliases"] for alias in aliases]
    print(json.dumps({"seconds": seconds, "span": data.t.max() - data.t.min(), "peaks": peaks}))
"""


def runs_of(checkout, file, seeds):
    command = [sys.executable, "-c", ONE_RUN, str(file.resolve()), str(seeds)]
    settings = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    output = subprocess.check_output(command, env=settings, cwd=tempfile.gettempdir())
    return [json.loads(line) for line in output.splitlines()]


def probabilities(runs):
    """A row for each peak within the time span, with its probability in each run."""
    span = runs[0]["span"]
    left = [(p, 1 / period, k) for k, run in enumerate(runs) for period, p in run["peaks"]]
    rows = []
    while left:
        _, centre, _ = max(left)
        reach = min(1 / span, 0.25 * centre)
        row = np.zeros(len(runs))
        for p, frequency, k in left:
            row[k] += p * (abs(frequency - centre) < reach)
        left = [peak for peak in left if abs(peak[1] - centre) >= reach]
        if centre > 1 / span:
            rows.append(row)
    return np.reshape(rows, (-1, len(runs)))


def draws_a_second(runs):
    rows = probabilities(runs)
    mean = rows.mean(axis=1)
    doubtful = (DOUBTFUL[0] < mean) & (mean < DOUBTFUL[1])
    if not doubtful.any():
        return np.nan
    draws = np.sum((mean * (1 - mean))[doubtful]) / np.sum(rows[doubtful].var(axis=1, ddof=1))
    return draws / np.mean([run["seconds"] for run in runs])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout whose library is built")
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--seeds", type=int, default=8)
    args = parser.parse_args()
    ratios, costs = [], []
    for file in args.files:
        both = [runs_of(one, file, args.seeds) for one in (Path(__file__).parents[1], args.other)]
        ours, theirs = map(draws_a_second, both)
        seconds = [np.mean([run["seconds"] for run in runs]) for runs in both]
        ratios.append(ours / theirs)
        costs.append(seconds[0] / seconds[1])
        print(
            f"{file.name}: {ours:.0f} draws a second against {theirs:.0f}; "
            f"{seconds[0]:.1f} CPU-s against {seconds[1]:.1f}",
            flush=True,
        )
    print(
        f"{np.exp(np.nanmean(np.log(ratios))):.1f} times the draws a second: the geometric mean of "
        f"{np.isfinite(ratios).sum()} stars. The median star costs {np.median(costs):.2f} as much."
    )


if __name__ == "__main__":
    main()
