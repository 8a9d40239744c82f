"""Convergence diagnostics of the detection and the fit."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.plots.styling import truncate_name
from pymc_spleaf.posterior.circular import unwrap_angles
from pymc_spleaf.reporting.canvas import draw_panel_label
from pymc_spleaf.reporting.context import PosteriorView, ReportContext
from pymc_spleaf.reporting.section import Block, Figure, Paragraph, Section, Table

COLUMNS = ["mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]
MAX_TRACE_PANELS, MAX_TRACE_POINTS, MAX_TABLE_ROWS = 4, 500, 12


def build_section(context: ReportContext) -> Section:
    blocks: list[Block] = []
    if context.detection is not None:
        passed, text = context.detection.convergence
        blocks.append(Paragraph(f"In the detection: {text}", "plain" if passed else "failure"))
    fit = context.fit
    if fit is None:
        return Section("diagnostics", "Diagnostics", blocks)
    text = f"In the fit, given its planets: {fit.convergence.text}"
    blocks.append(Paragraph(text, "plain" if fit.convergence.passed else "failure"))

    summary = fit.summary
    varying = summary.loc[summary.index.isin(fit.draws) & (summary["sd"] != 0), COLUMNS]
    ess = varying[["ess_bulk", "ess_tail"]].min(axis=1).sort_values(na_position="first")
    worst = {*ess.index[:MAX_TABLE_ROWS], *varying["r_hat"].nlargest(MAX_TRACE_PANELS).index}
    note = (
        "ArviZ's statistics for the parameters that mix worst, in days, m/s and radians. "
        "summary.csv has them all."
    )
    table = varying[varying.index.isin(worst)].as_text().reset_index(names="parameter")
    blocks.append(Table.from_frame(table, note))
    if slowest := {label: fit.draws[label] for label in ess.dropna().index[:MAX_TRACE_PANELS]}:
        caption = "The parameters with the lowest effective sample sizes; a colour for each chain."
        blocks.append(
            Figure("chains", caption, partial(_draw_traces, slowest), height=0.8 + len(slowest))
        )
    files = {"summary.csv": partial(build_summary_table, fit)}
    return Section("diagnostics", "Diagnostics", blocks, dict(files))


def build_summary_table(fit: PosteriorView) -> pd.DataFrame:
    return pd.DataFrame(fit.summary).reset_index(names="parameter")


def _draw_traces(draws: dict[str, np.ndarray], figure: Any) -> None:
    axes = figure.subplots(len(draws), sharex=True, squeeze=False)[:, 0]
    for ax, (label, values) in zip(axes, draws.items(), strict=True):
        if label.endswith("_omega"):
            values = unwrap_angles(values)
        steps = np.arange(0, values.shape[1], -(-values.shape[1] // MAX_TRACE_POINTS))
        ax.plot(steps, values[:, steps].T, linewidth=0.5, alpha=0.8)
        draw_panel_label(ax, truncate_name(label))
        ax.margins(x=0)
        ax.ticklabel_format(axis="y", style="plain", useOffset=False)
        ax.tick_params(axis="y", labelsize="small")
    axes[-1].set_xlabel("Draw")
