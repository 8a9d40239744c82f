"""Table 1 and Figure 3 of Delisle, Hara & Ségransan (2020): HD 136352 under five noise models.

FILE holds velocities of HD 136352, in any layout that read_rv takes. Without one, the data are
simulated from the paper's figures.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from hd136352 import PERIODS, simulate

import pymc_spleaf as ps

YEAR = 365.25
SIDEREAL_DAY = YEAR / (YEAR + 1)
PLANET_COUNTS = (2, 3)
# The paper's Table 1: variances in m²/s², with two planets and with three.
PAPER = {
    "diag": {"jitter": (2.73, 1.94)},
    "bin": {"jitter": (2.46, 1.63)},
    "celerite": {"jitter": (0.37, 0.39), "daily": (3.23, 2.67), "yearly": (0, 0)},
    "leaf": {"jitter": (0.39, 0.39), "calibration": (2.28, 1.45)},
    "s+leaf": {
        "jitter": (0.39, 0.39),
        "calibration": (0.56, 0.78),
        "daily": (1.69, 0.70),
        "yearly": (0, 0),
    },
}


def load(file):
    if file:
        return ps.read_rv(file)
    t, rv, rv_err = simulate(seed=1)
    return ps.read_rv(
        {"simulated": pd.DataFrame({"rjd": t, "rv": rv, "rv_err": rv_err})}, unit="m/s"
    )


def print_table(model, fits):
    print(f"\n{model}")
    print(f"  {'lnL':<22}" + ", ".join(f"{fit.log_likelihood:.2f}" for fit in fits))
    for name, published in PAPER[model].items():
        for label in fits[0].parameters.index[fits[0].parameters.index.str.startswith(name)]:
            ours = ", ".join(f"{fit.parameters[label] ** 2:.2f}" for fit in fits)
            title = label if len(fits[0].data.instruments) > 1 else name
            print(f"  {title + ' variance':<21} {ours} [{published[0]:.2f}, {published[1]:.2f}]")
    peaks = (f"{fit.residual_peak.period:.4g} d ({fit.residual_peak.fap:.1g})" for fit in fits)
    print(f"  {'highest peak (FAP)':<22}" + ", ".join(peaks))


def draw_periodogram(ax, model, fit):
    spectrum, peak, third = fit.periodograms[-1], fit.residual_peak, PERIODS["d"]
    ax.axvline(third, color="C0", linewidth=1)
    for sign in (1, -1):
        ax.axvline(1 / (1 / third + sign / YEAR), color="C0", linewidth=1, linestyle="--")
    for period in (SIDEREAL_DAY / 2, SIDEREAL_DAY, YEAR):
        ax.axvline(period, color="C3", linewidth=1, linestyle=":")
    ax.plot(spectrum.period, spectrum.power, color="0.15", linewidth=0.5)
    ax.plot(peak.period, np.max(spectrum.power), "o", color="C1", markersize=4)
    title = f"{model}, {len(fit.planets)} planets removed: {peak.period:.4g} d, FAP {peak.fap:.1g}"
    ax.set_title(title, loc="left", fontsize="medium")
    ax.set(xscale="log", ylim=(0, 1.15 * np.max(spectrum.power)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE")
    parser.add_argument("--output", type=Path, default=Path("paper_figure_3.png"))
    args = parser.parse_args()
    try:
        data = load(args.file)
    except (ValueError, OSError) as error:
        parser.exit(1, f"{error}\n")

    source = args.file.name if args.file else "Simulated data"
    print(f"{source}: {len(data)} rows. Each pair is with two planets, then three.")
    print("Variances are in (m/s)^2, with the paper's in brackets.")
    figure, axes = plt.subplots(len(PAPER), 2, figsize=(11, 10), sharex=True, layout="constrained")
    for model, row in zip(PAPER, axes, strict=True):
        fits = [
            ps.search(data, noise=model, periods=list(PERIODS.values())[:count], max_planets=count)
            for count in PLANET_COUNTS
        ]
        print_table(model, fits)
        for ax, fit in zip(row, fits, strict=True):
            draw_periodogram(ax, model, fit)
    figure.suptitle(source, parse_math=False)
    figure.supxlabel("Period (d)")
    figure.supylabel("Normalised power")
    figure.savefig(args.output, dpi=150)
    print(f"\nThe periodograms are in {args.output}.")


if __name__ == "__main__":
    main()
