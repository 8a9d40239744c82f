"""Detection limits on additional planets."""

import numpy as np
import pandas as pd

from pymc_spleaf.reporting import formatting
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.section import Figure, Section, Table

PERIOD_BIN_EDGES = (0, 3, 10, 30, 100, 300, 1000, 3000, np.inf)  # in days
COLUMNS = {"K": "K (m/s)", "msini": "m sin i (Earth masses)"}


def build_section(context: ReportContext) -> Section | None:
    if context.detection is None:
        return None
    record = context.detection.record
    limits = record.limits(context.stellar_mass)
    figure = Figure(
        "limits",
        "A further planet on a circular orbit in the grey region is ruled out, at 95% confidence.",
        lambda figure: record.plot_limits(context.stellar_mass, axes=figure.subplots()),
    )
    blocks = (figure, _build_limit_table(limits))
    return Section("limits", "Detection limits", blocks, {"limits.csv": lambda: limits})


def _build_limit_table(limits: pd.DataFrame) -> Table:
    rows = []
    for _, part in limits.groupby(np.digitize(limits["period"], PERIOD_BIN_EDGES)):
        bounds = (
            formatting.format_significant(x, 2)
            for x in (part["shortest"].min(), part["longest"].max())
        )
        row = {"Periods (d)": " to ".join(bounds)}
        for column, heading in COLUMNS.items():
            if column in part:
                row[f"{heading}, typical"] = formatting.format_upper_limit(part[column].median())
                row[f"{heading}, at worst"] = formatting.format_upper_limit(part[column].max())
        rows.append(row)
    return Table.from_frame(pd.DataFrame(rows))
