"""The fit against its variants, if they were compared."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.reporting import formatting
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.estimates import Estimate
from pymc_spleaf.reporting.latex import escape_latex
from pymc_spleaf.reporting.preferences import describe_comparison
from pymc_spleaf.reporting.section import Block, Cell, Label, Paragraph, Section, Table
from pymc_spleaf.reporting.sections.planets import PLANETS_PER_TABLE
from pymc_spleaf.storage.comparison import read_comparison

HEADER = [
    "Model",
    Label("Δ ln Z", r"$\Delta \ln Z$"),
    Label("Δ elpd", r"$\Delta$elpd"),
    Label("Δ BIC", r"$\Delta$BIC"),
]
NOTE = (
    "Each row is against the first. Higher is better for the evidence Z and for the density of "
    "nights that are left out (elpd), and lower for BIC. Z is that of the mode that was sampled. A "
    "planet that was not known beforehand is weighed under wide priors of period and K. "
    "K is in m/s."
)


def build_section(context: ReportContext) -> Section | None:
    table = None if context.fit is None else read_comparison(context.fit.idata)
    if table is None:
        return None
    names = [orbit.name for orbit in context.orbits if not orbit.is_incomplete]
    blocks: list[Block] = [Paragraph(text) for text in describe_comparison(table, names)]
    caption = f"The fit of {context.title} against other models."
    if len(names) <= PLANETS_PER_TABLE:
        blocks.append(_build_table(table, True, names, caption))
    else:
        blocks.append(_build_table(table, True, [], caption))
        caption = f"The amplitudes of the planets of {context.title} under each model."
        groups = [
            names[k : k + 2 * PLANETS_PER_TABLE]
            for k in range(0, len(names), 2 * PLANETS_PER_TABLE)
        ]
        blocks += [_build_table(table, False, group, caption) for group in groups]
    return Section("comparison", "Other models", blocks, {"comparison.csv": table.reset_index})


def _make_estimate(value: float, error: float) -> Estimate | None:
    if not np.isfinite(value):
        return None
    if not error > 0:
        return Estimate(f"{value:z.4g}")
    decimal_count = min(formatting.count_decimals(error), 2 if error > 0.005 else 9)
    return Estimate(f"{value:z.{decimal_count}f}", *[f"{error:.{decimal_count}f}"] * 2)


def _build_table(table: pd.DataFrame, with_scores: bool, names: list[str], caption: str) -> Table:
    rows = []
    for model, row in table.iterrows():
        cells: list[Cell] = [str(model) if row["reliable"] else f"{model} (not reliable)"]
        if with_scores:
            cells.append(_make_estimate(row["delta_log_evidence"], row["error"]))
            cells.append(_make_estimate(row["delta_elpd"], row["elpd_error"]))
            cells.append(_make_estimate(round(row["delta_bic"], 1), 0))
        rows.append(cells + [_make_estimate(row[f"{x}_K"], row[f"{x}_K_sd"]) for x in names])
    header: list[Any] = HEADER[: None if with_scores else 1]
    header += [Label(f"K of {name}", f"$K$ of {escape_latex(name)}") for name in names]
    note = NOTE if with_scores else "In m/s."
    if with_scores and (unreliable_night_count := int(table["doubtful_nights"].max())):
        nights = formatting.format_count(unreliable_night_count, "night")
        note += f" The elpd is rough for up to {nights} of a model."
    return Table(header, rows, note, caption)
