"""CPU time to the right planets: `detect` against kima and its quasiperiodic process.

kima gets each of MULTIPLES of `detect`'s time. It is right if its posterior, read by the rule that
`detect` claims planets by, gives every clear planet of the table and no false one.
"""

import argparse
import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

MULTIPLES = (20,)
MOST_PLANETS = 3


def kima_periods(rows, steps):
    """A row for each posterior sample, with 0 for an absent planet; and the run's CPU time."""
    import kima

    model = kima.GPmodel(fix=False, npmax=MOST_PLANETS, data=kima.RVData(*rows))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        start = time.process_time()
        kima.run(model, steps=steps, num_threads=1, seed=1, print_thin=10**9)
        seconds = time.process_time() - start
        with contextlib.redirect_stdout(io.StringIO()):
            return np.array(kima.load_results(model, verbose=False).posteriors.P), seconds


def claims(periods, span):
    """Peaks of 2/span in frequency that hold a planet in nine samples of ten."""
    frequencies, found = 1 / np.where(periods > 0, periods, np.nan), []
    for centre in frequencies[np.isfinite(frequencies)]:
        near = np.abs(frequencies - centre) < min(1 / span, 0.25 * centre)
        if near.any(axis=1).mean() >= 0.9:
            found.append(1 / np.median(frequencies[near]))
            frequencies[near] = np.nan
    return found


def serve():
    """kima's side: it may need an environment of its own."""
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    for line in sys.stdin:
        rows, budgets = json.loads(line)
        rate, results = 30 / kima_periods(rows, 30)[1], []
        for budget in budgets:
            periods, seconds = kima_periods(rows, int(rate * budget))
            results.append((seconds, len(periods), claims(periods, np.ptp(rows[0]))))
        print(json.dumps(results), file=answers, flush=True)


def main():
    import pandas as pd
    from detection import judge

    import pymc_spleaf as ps

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="as for detection.py")
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--python", default=sys.executable, help="one that has kima")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    table, pipes = pd.read_csv(args.table), dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with subprocess.Popen([args.python, __file__, "--serve"], text=True, **pipes) as peer:
        for path in args.files:
            data, planets = ps.read_rv(path), table[table["file"] == path.name]
            start = time.process_time()
            found = ps.detect(data, random_seed=1, progressbar=False)
            ours = time.process_time() - start
            missed, false = judge(found.planets["period"], planets)
            print(f"{path.name}, {len(data)} rows\n  detect {ours:.1f} s: {missed=}, {false=}")
            rows = [x.tolist() for x in (data.t, data.rv, data.rv_err)]
            print(json.dumps([rows, [k * ours for k in MULTIPLES]]), file=peer.stdin, flush=True)
            for seconds, samples, periods in json.loads(peer.stdout.readline()):
                missed, false = judge(periods, planets)
                print(f"  kima {seconds:.1f} s, {samples} samples: {missed=}, {false=}", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
