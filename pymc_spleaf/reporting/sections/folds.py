"""Each planet against its phase, with binned points and residuals."""

from functools import partial
from typing import Any

import numpy as np

from pymc_spleaf.plots import styling
from pymc_spleaf.plots._phase import PHASES, draw_fold, format_phase_label
from pymc_spleaf.reporting import formatting
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.section import Block, Figure, Paragraph, Section

MAX_BINS, OBSERVATIONS_PER_BIN, MIN_BINS = 12, 5, 4
PANEL_HEIGHT = 3.5
BIN_STYLE = {"fmt": "o", "color": "k", "mfc": "white", "ms": 5, "elinewidth": 1.2, "zorder": 7}
CAPTION = (
    "The velocities less the other planets, the offsets, the regressors, and the correlated noise "
    "as the other nights predict it. No night's own scatter is taken out, and the error bars hold "
    "all the noise that is left. A binned point is the orbit plus the weighted mean of the "
    "residuals in its bin."
)


def build_section(context: ReportContext) -> Section | None:
    if not context.orbits:
        return None
    covered = [
        x.name for x in context.orbits if not x.is_incomplete and x.period <= context.baseline
    ]
    names = [name for name in covered if name in context.decomposition.planets]
    blocks: list[Block] = []
    if names:
        column_count = min(len(names), 2)
        height = PANEL_HEIGHT * -(-len(names) // column_count) + 0.2
        size = (10, height) if column_count == 2 else (7.5, 4.5)
        blocks.append(Figure("phase_folded", CAPTION, partial(_draw_folds, context, names), *size))
    if others := [orbit.name for orbit in context.orbits if orbit.name not in covered]:
        uncovered = formatting.format_list(others)
        text = f"The data do not cover an orbit of {uncovered}: see the time series."
        blocks.append(Paragraph(text))
    return Section("phases", "Phase folds", blocks)


def _draw_folds(context: ReportContext, names: list[str], figure: Any) -> None:
    folding = context.decomposition.folding
    instruments = context.decomposition.get_instrument_styles(context.decomposition.all_indices)
    periods = {orbit.name: orbit.estimates["period"].value for orbit in context.orbits}
    is_inlier = ~context.is_outlier
    bin_count = min(MAX_BINS, int(is_inlier.sum()) // OBSERVATIONS_PER_BIN)
    column_count = min(len(names), 2)
    grid = figure.add_gridspec(
        -(-len(names) // column_count), column_count, hspace=0.22, wspace=0.2
    )
    for index, name in enumerate(names):
        pair = grid[index].subgridspec(2, 1, height_ratios=(5, 2), hspace=0.06)
        top, bottom = pair.subplots(sharex=True)
        fold = folding.fold_planet(name)
        entries = draw_fold(top, fold, instruments)
        instruments.draw_points(bottom, fold.phase, folding.residual, fold.error)
        styling.draw_zero_line(bottom)
        if bin_count >= MIN_BINS:
            bins = folding.compute_bins(fold, bin_count, is_inlier)
            # A mean of the velocities themselves would smooth the extrema of the orbit.
            heights = np.interp(bins.phase, PHASES, fold.middle) + bins.residual
            entries.append(
                (top.errorbar(bins.phase, heights, bins.error, **BIN_STYLE)[0], "binned")
            )
            bottom.errorbar(bins.phase, bins.residual, bins.error, **BIN_STYLE)
        if index == 0:
            styling.draw_legend(top, entries, columns=5 if column_count == 1 else 7)
        if index % column_count == 0:
            top.set_ylabel("RV (m/s)")
            bottom.set_ylabel("Residual")
        top.tick_params(labelbottom=False)
        bottom.set_xlabel(format_phase_label(name, periods[name]), **styling.PLAIN_TEXT)
