"""A corner plot.

Its panels are unit squares on one Axes, which renders many times faster than one Axes per panel.
"""

from functools import partial
from typing import Any

import numpy as np

from pymc_spleaf.plots import styling
from pymc_spleaf.reporting.section import Figure

BIN_COUNT = 28
PANEL_INCHES = 1.05  # in inches
CHARACTER_WIDTH_POINTS, LINE_HEIGHT_POINTS = 4.5, 11  # of tick labels and axis labels
PANEL_PITCH = 1.06  # the distance between panel origins, in panel widths
CONTOUR_PROBABILITIES = 0.95, 0.68
COLORS = "#c6dbef", "#4292c6"


def build_corner_figure(name: str, caption: str, draws: dict[str, np.ndarray]) -> list[Figure]:
    """Return a list with the figure of the non-constant `draws`, or [] if there are none."""
    varying = {
        label: values.ravel()
        for label, values in draws.items()
        if np.isfinite(values).all() and np.ptp(np.quantile(values, [0.01, 0.99]))
    }
    if not varying:
        return []
    size = 1 + max(PANEL_INCHES * len(varying), 3)
    caption += " The shaded regions contain 68% and 95% of the draws."
    return [Figure(name, caption, partial(_draw_corner, varying), size, size)]


def _draw_corner(draws: dict[str, np.ndarray], figure: Any) -> None:
    parameter_count = len(draws)
    ranges = [np.quantile(values, [0.002, 0.995]) for values in draws.values()]
    ticks = [_compute_ticks(*limits) for limits in ranges]
    label_offset = -10 - CHARACTER_WIDTH_POINTS * max(
        len(text) for _, texts in ticks for text in texts
    )
    line_count = max(label.count("\n") + 1 for label in draws)
    margin = (4 - label_offset + LINE_HEIGHT_POINTS * line_count) / 72 / figure.get_figwidth()
    ax = figure.add_axes((margin, margin, 0.99 - margin, 0.99 - margin), frameon=False)
    scaled = [
        (x - low) / (high - low) for x, (low, high) in zip(draws.values(), ranges, strict=True)
    ]
    lefts = PANEL_PITCH * np.arange(parameter_count)
    bottoms = lefts[::-1]
    ax.set(xlim=(-0.005, lefts[-1] + 1.005), ylim=(-0.005, lefts[-1] + 1.005))
    border_points = []
    for row, column in zip(*np.tril_indices(parameter_count), strict=True):
        x, y = lefts[column], bottoms[row]
        if row == column:
            counts, edges = np.histogram(scaled[row], BIN_COUNT, (0, 1))
            heights = y + 0.9 * counts / counts.max()
            ax.stairs(heights, x + edges, baseline=y, fill=True, color=COLORS[1])
        else:
            _draw_pair(ax, x, y, scaled[column], scaled[row])
        border_points += [(x, y), (x + 1, y), (x + 1, y + 1), (x, y + 1), (x, y), (np.nan, np.nan)]
    ax.plot(*np.transpose(border_points), color="k", linewidth=0.6)

    _set_ticks(ax.xaxis, lefts, ticks)
    _set_ticks(ax.yaxis, bottoms[1:], ticks[1:])  # the first row holds only a histogram
    ax.tick_params(labelsize="x-small", length=2.5)
    ax.tick_params(axis="x", labelrotation=90)
    style = {"textcoords": "offset points", "fontsize": "small", **styling.PLAIN_TEXT}
    for k, label in enumerate(draws):
        ax.annotate(label, (lefts[k] + 0.5, 0), (0, label_offset), ha="center", va="top", **style)
        if k > 0:
            rotated_style = {
                "rotation": 90,
                "ha": "right",
                "va": "center",
                "multialignment": "center",
            }
            ax.annotate(label, (0, bottoms[k] + 0.5), (label_offset, 0), **rotated_style, **style)


def _compute_smoothed_histogram(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    inside = (x >= 0) & (x < 1) & (y >= 0) & (y < 1)
    rows, columns = (BIN_COUNT * y[inside]).astype(int), (BIN_COUNT * x[inside]).astype(int)
    counts = np.bincount(BIN_COUNT * rows + columns, minlength=BIN_COUNT**2).reshape(
        BIN_COUNT, BIN_COUNT
    )
    padded = np.pad(counts, 1, "edge")
    row_smoothed = (padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4
    return (row_smoothed[:, :-2] + 2 * row_smoothed[:, 1:-1] + row_smoothed[:, 2:]) / 4


def _draw_pair(ax: Any, left: float, bottom: float, x: np.ndarray, y: np.ndarray) -> None:
    """Draw the filled density contours of (`x`, `y`). `ax.contourf` is equivalent but slower."""
    from contourpy import contour_generator
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    density = _compute_smoothed_histogram(x, y)
    ranked = np.sort(density, axis=None)[::-1]
    cumulative_probability = np.cumsum(ranked) / ranked.sum()
    positions = np.r_[0, (np.arange(BIN_COUNT) + 0.5) / BIN_COUNT, 1]
    contours: Any = contour_generator(
        left + positions,
        bottom + positions,
        np.pad(density, 1, "edge"),
        fill_type="ChunkCombinedCode",
    )
    for probability, color in zip(CONTOUR_PROBABILITIES, COLORS, strict=True):
        level = 0.999 * ranked[np.searchsorted(cumulative_probability, probability)]
        (points,), (codes,) = contours.filled(level, np.inf)
        ax.add_artist(PathPatch(Path(points, codes), facecolor=color, linewidth=0))


def _compute_ticks(low: float, high: float) -> tuple[np.ndarray, list[str]]:
    """Return the positions in [0, 1] and the labels of round values from `low` to `high`."""
    from matplotlib.ticker import MaxNLocator

    inset = 0.04 * (high - low)
    values = np.asarray(MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, high - low))
    step = values[1] - values[0]
    if (high - low) / step < 2.2:
        step /= 2.5 if f"{step:e}".startswith("5") else 2
    values = step * np.arange(np.ceil((low + inset) / step), np.floor((high - inset) / step) + 1)
    decimals = max(0, -int(np.floor(np.log10(step) + 1e-6)))
    return (values - low) / (high - low), [f"{value:z.{decimals}f}" for value in values]


def _set_ticks(axis: Any, starts: np.ndarray, ticks: list[tuple[np.ndarray, list[str]]]) -> None:
    from matplotlib.ticker import FixedFormatter, FixedLocator

    positions = [
        start + x for start, (offsets, _) in zip(starts, ticks, strict=True) for x in offsets
    ]
    axis.set_major_locator(FixedLocator(positions))  # `set_ticks` would make each tick at once
    axis.set_major_formatter(FixedFormatter([text for _, texts in ticks for text in texts]))
