"""The down-weighted outliers."""

import pandas as pd

from pymc_spleaf.reporting import formatting
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.section import Paragraph, Section, Table


def build_section(context: ReportContext) -> Section | None:
    if context.detection is None:
        return None
    rows = context.detection.record.outliers
    if rows.empty:
        return Section("outliers", "Outliers", [Paragraph("No observation was down-weighted.")])
    text = "These observations were down-weighted: they stay in the fit, with inflated errors."
    table = {
        "Where": rows["line"],
        "Time (d)": rows["t"].map("{:.5f}".format),
        "RV (m/s)": [*map(formatting.format_with_error, rows["rv"], rows["rv_err"], strict=True)],
        "Instrument": rows["instrument"],
        "Probability": rows["probability"].map("{:.2f}".format),
    }
    return Section("outliers", "Outliers", [Paragraph(text), Table.from_frame(pd.DataFrame(table))])
