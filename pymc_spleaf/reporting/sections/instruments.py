"""Each instrument's observation count, scatter, offset and noise."""

import numpy as np

from pymc_spleaf.io.rv_data import list_jitter_groups
from pymc_spleaf.reporting import formatting, symbols
from pymc_spleaf.reporting.context import PosteriorView, ReportContext
from pymc_spleaf.reporting.estimates import CAPTION, summarize_amplitude, summarize_draws
from pymc_spleaf.reporting.section import Cell, Label, Section, Table

PARAMETERS = ("offset", "level", "jitter", "calibration")


def build_section(context: ReportContext) -> Section | None:
    if context.fit is None:
        return None
    tables = [_build_scatter_table(context)]
    if get_table_labels(context, context.fit):
        tables.append(_build_parameter_table(context, context.fit))
    return Section("instruments", "Instruments", tables)


def get_table_labels(context: ReportContext, fit: PosteriorView) -> set[str]:
    """Return the summary labels of the parameters that this section tabulates."""
    possible = {
        f"{name}[{group}]" for name in PARAMETERS for group in list_jitter_groups(context.data)
    }
    return possible & set(fit.draws)


def _format_rms(values: np.ndarray) -> str | None:
    return formatting.format_two_decimals(np.sqrt(np.mean(values**2))) if values.size else None


def _build_scatter_table(context: ReportContext) -> Table:
    data, decomposition = context.data, context.decomposition
    residuals = {"RMS": decomposition.residual}
    note = (
        "The error is the median of those given. The RMS is about the orbits, offsets, trend and "
        "regressors. Both are in m/s."
    )
    if decomposition.has_kernels:
        # Residuals about the kernels' conditional mean understate the scatter, as it fits them.
        residuals = {
            "RMS": decomposition.residual + decomposition.kernels,
            "RMS, folds": decomposition.folding.residual,
        }
        note += " In the folds, the correlated noise that other nights predict is removed too."
    if context.is_outlier.any():
        note += " Down-weighted outliers, counted in brackets, are excluded from the RMS."

    groups = [(name, data.instrument == name) for name in data.instruments]
    if len(groups) > 1:
        groups.append(("All", np.ones(len(data), bool)))
    rows = []
    for name, mask in groups:
        outlier_count = int(np.sum(mask & context.is_outlier))
        rows.append(
            [
                name,
                f"{mask.sum()} ({outlier_count})" if outlier_count else str(mask.sum()),
                str(len(np.unique(data.night[mask]))),
                f"{data.t[mask].min():.1f}",
                f"{data.t[mask].max():.1f}",
                formatting.format_two_decimals(float(np.median(data.rv_err[mask]))),
                *(_format_rms(values[mask & ~context.is_outlier]) for values in residuals.values()),
            ]
        )
    header = ["Instrument", "Rows", "Nights", "First (d)", "Last (d)", "Error", *residuals]
    return Table(header, rows, note, f"The velocities of {context.title}.")


def _build_parameter_table(context: ReportContext, fit: PosteriorView) -> Table:
    present = {symbols.split_label(label)[0] for label in get_table_labels(context, fit)}
    quantities = {name: symbols.get_quantity(name) for name in PARAMETERS if name in present}
    rows = []
    for instrument in list_jitter_groups(context.data):
        row: list[Cell] = [instrument]
        for name, quantity in quantities.items():
            draws = fit.draws.get(f"{name}[{instrument}]")
            summarize = summarize_amplitude if quantity.is_amplitude else summarize_draws
            row.append(None if draws is None else summarize(draws))
        rows.append(row)
    header: list[str | Label] = ["Instrument", *map(symbols.format_label, quantities.values())]
    note = f"{CAPTION} Jitter is white noise."
    if "level" in present:
        note += " The level is the offset plus the companion's mean velocity at the instrument's"
        note += " rows. The data set the level; the offset rests on the companion's prior too."
    if "calibration" in present:
        note += (
            " Calibration noise is shared by the rows of a night; if an instrument has none, its"
        )
        note += " jitter stands for both."
    return Table(
        header, rows, note, f"The offsets and noise of the instruments for {context.title}."
    )
