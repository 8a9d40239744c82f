"""Times `pymc-spleaf fit`, from process start to the saved folder.

By default it runs the README's command on the simulated star, with a new seed in each round. With
the folder of the published series, it also times fits whose periods are given: the first star from
empty caches, and the second, of other sizes, with those warm. Another checkout is run in turn.
"""

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import NamedTuple

import pandas as pd

STARS = {
    "cold": ("HD136352_HARPS_TERRA.dat", "11.58 27.58 107.6"),
    "a second star, warm": ("HD051608_HARPS_TERRA.dat", "14.07 95.9"),
}
README = "the README's fit"


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    smallest_ess: float | None = None
    planets_ess: float | None = None


def processor_seconds():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def timed(checkout, arguments, scratch):
    """A fit must write to the folder `saved`."""
    caches = {name: str(scratch / name) for name in ("XDG_CACHE_HOME", "MPLCONFIGDIR")}
    caches |= {"PYTENSOR_FLAGS": f"base_compiledir={scratch}/pytensor", "PYTHONPATH": str(checkout)}
    command = [sys.executable, "-m", "pymc_spleaf", *arguments]
    started, used = time.perf_counter(), processor_seconds()
    done = subprocess.run(
        command, cwd=scratch, env=os.environ | caches, capture_output=True, text=True
    )
    run = Run(time.perf_counter() - started, processor_seconds() - used)
    if "saved" not in arguments:
        return run
    if done.returncode:
        sys.exit(done.stderr)
    verdict = done.stdout.splitlines()[-1]
    print(f"{checkout}: {run.seconds:.1f} s. {verdict}", flush=True)
    table = pd.read_csv(scratch / "saved" / "summary.csv", index_col=0)
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    printed = re.search(r"ESS at least (\d+)", verdict)
    return run._replace(
        smallest_ess=float(printed[1]) if printed else ess.min(),
        planets_ess=ess[ess.index.str.match("[a-z]_")].min(),
    )


def readme_runs(checkouts, rounds, file):
    """Yields each checkout, case and run. A first run of each fills the caches, and is left out."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        timed(checkouts[0], ["simulate", "star.rdb"], scratch)
        for seed in range(rounds + 1):
            for number, checkout in enumerate(checkouts):
                (own := scratch / str(number)).mkdir(exist_ok=True)
                source = file.absolute() if file else scratch / "star.rdb"
                fit = ["fit", str(source), "--seed", str(seed), "-o", "saved", "--overwrite"]
                run = timed(checkout, fit, own)
                if seed:
                    yield checkout, file.name if file else README, run


def other_runs(checkouts, rounds, data):
    fit = ["fit", "--noise", "leaf", "--seed", "1", "-o", "saved", "--overwrite"]
    cases = {
        case: [*fit, str(data.absolute() / file), "--periods", *periods.split()]
        for case, (file, periods) in STARS.items()
    }
    cases |= {"--help": ["--help"], "an error in a file": ["fit", __file__]}
    for checkout in checkouts * rounds:
        with tempfile.TemporaryDirectory() as scratch:
            for case, arguments in cases.items():
                yield checkout, case, timed(checkout, arguments, Path(scratch))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of the published series")
    parser.add_argument("--file", type=Path, help="velocities, in place of the simulated star")
    parser.add_argument("--beside", type=Path, help="another checkout, with its C library built")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()

    checkouts = [Path(__file__).absolute().parents[1]]
    if args.beside:
        checkouts.append(args.beside.absolute())
    results = list(readme_runs(checkouts, args.rounds, args.file))
    if args.data:
        results += other_runs(checkouts, args.rounds, args.data)
    runs = defaultdict(list)
    for checkout, case, run in results:
        runs[case, checkout].append(run)

    print("| case | checkout | time (s) | processor time (s) | smallest ESS | of the planets |")
    print("|---" * 6 + "|")
    for (case, checkout), own in runs.items():
        cells = ["" if None in x else f"{median(x):.4g}" for x in zip(*own, strict=True)]
        print(f"| {case} | {checkout} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
