"""A periodogram's panel."""

import numpy as np

from pymc_spleaf.plots import styling

PERIOD_BIN_COUNT = 3000  # more than a figure has pixels across


def draw_spectrum(ax: styling.Axes, period: np.ndarray, power: np.ndarray) -> None:
    """Draw the maximum power in each narrow period bin, so that no peak is lost."""
    order = np.argsort(period)
    logs = np.log(period[order])
    column = (PERIOD_BIN_COUNT * (logs - logs[0]) / (np.ptp(logs) or 1)).astype(int)
    starts = np.flatnonzero(np.diff(column, prepend=-1))
    x, y = period[order][starts], np.maximum.reduceat(power[order], starts)
    ax.fill_between(x, y, color="C0", linewidth=0.5, zorder=3)
    ax.set(xscale="log", xlim=(x[0], x[-1]), ylim=(0, 1.3 * y.max()), ylabel="Power")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.locator_params(axis="y", nbins=3)
