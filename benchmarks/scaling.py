"""Time per row against the number of rows and the rank, memory, and the cost of long gaps."""

import argparse
import subprocess
import sys
from pathlib import Path

import timing

timing.pin_to_one_core()

MEMORY = """
import re, cases, datasets, numpy as np, pymc_spleaf as ps
def megabytes(field):  # getrusage would report the parent's peak
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
def likelihood(n):
    series = datasets.simulated(n)
    cases.ours(series, lambda x: cases.paper_noise(series, x), cases.PAPER_SIGMAS)()
def prediction(m):
    series = datasets.simulated(2000)
    covariance = ps.Covariance(series.t, cases.paper_noise(series, cases.PAPER_SIGMAS))
    covariance.predict(series.y, np.linspace(0, series.t[-1], m))[1].eval()
def periodogram(n):
    series = datasets.simulated(n, 20)
    noise = cases.paper_noise(series, cases.PAPER_SIGMAS)
    ps.periodogram(series.t, series.y, noise, min_period=0.45).fap(0.01)
{0}(100)
before = megabytes("VmRSS")
{0}({1})
print(round(megabytes("VmHWM") - before))
"""


def per_row(functions, rows):
    for function in functions.values():
        function()
    return {key: 1e9 * time / rows(key) for key, time in timing.alternate(functions).items()}


def table(heading, values):
    print(f"\n| {heading} | {' | '.join(f'{key:,}' for key in values)} |")
    print("|---" * (len(values) + 1) + "|")
    print(f"| ns per row | {' | '.join(f'{value:.0f}' for value in values.values())} |", flush=True)


def plot(by_rows, peer, by_rank, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    left.loglog(list(peer), list(peer.values()), "s-", color="0.5", label="spleaf")
    left.loglog(list(by_rows), list(by_rows.values()), "o-", label="pymc_spleaf")
    left.set(xlabel="rows", ylabel="ns per row, logp and gradient", title="The paper's model")
    left.legend()
    right.loglog(list(by_rank), list(by_rank.values()), "o-")
    right.set(xlabel="rank", title="Oscillators, 10,000 rows")
    right.set_xticks(list(by_rank), list(by_rank), minor=False)
    right.set_xticks([], minor=True)
    figure.savefig(path, dpi=100)


def main():
    import cases
    import datasets
    import numpy as np

    from pymc_spleaf import terms

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="where to save the figure")
    args = parser.parse_args()

    pairs = {n: cases.paper(datasets.simulated(n))[1:] for n in 10 ** np.arange(2, 7)}
    by_rows = per_row({n: pair[0] for n, pair in pairs.items()}, lambda n: n)
    table("rows, paper's model", by_rows)

    series = datasets.simulated(10_000)

    def oscillators(count):
        def noise(x):
            parts = (terms.SHO(sigma=x[0], period=x[1] * (k + 1), Q=x[2]) for k in range(count))
            return terms.Error(series.error) + sum(parts)

        return cases.ours(series, noise, [1, 7, 2])

    by_rank = per_row({2 * k: oscillators(k) for k in (1, 2, 3, 4, 5, 6, 8, 12)}, lambda _: 10_000)
    table("rank, oscillators", by_rank)

    def with_gaps(decay_times):
        series.t = np.arange(10_000) // 3 * 10.0 * decay_times + np.arange(10_000) % 3 * 0.01
        series.night = np.arange(10_000) // 3
        return cases.ours(series, lambda x: cases.paper_noise(series, x), cases.PAPER_SIGMAS)

    gaps = {gap: with_gaps(gap) for gap in (1, 360, 705, 4000)}
    table("decay times between nights", per_row(gaps, lambda _: 10_000))

    print()
    for job, size in (("likelihood", 10**6), ("prediction", 200_000), ("periodogram", 14_706)):
        command = [sys.executable, "-W", "ignore", "-c", MEMORY.format(job, size)]
        megabytes = int(subprocess.check_output(command, cwd=Path(__file__).parent))
        print(f"Peak memory, {job} at {size:,}: {megabytes} MB above the same at 100")
    if args.plot:
        peer = per_row({n: pair[1]["spleaf"] for n, pair in pairs.items()}, lambda n: n)
        plot(by_rows, peer, by_rank, args.plot)


if __name__ == "__main__":
    main()
