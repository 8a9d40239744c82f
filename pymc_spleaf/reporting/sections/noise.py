"""The parameters that belong to no planet or instrument, and the noise figures."""

from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from pymc_spleaf.observations.photometry.components import PARAMETER_NAMES
from pymc_spleaf.plots import covariance_plots, styling
from pymc_spleaf.reporting import symbols
from pymc_spleaf.reporting.context import PosteriorView, ReportContext
from pymc_spleaf.reporting.corner import build_corner_figure
from pymc_spleaf.reporting.estimates import CAPTION, summarize_amplitude, summarize_draws
from pymc_spleaf.reporting.section import Block, Cell, Figure, Label, Paragraph, Section, Table
from pymc_spleaf.reporting.sections import instruments, transit_times, transits

TRENDS = ("trend", "curvature")
LINEAR_PARAMETERS = ("offset", "level", "baseline", "coefficient", *TRENDS)
# These have the lowest priority in the corner plot.
MINOR_PARAMETERS = (
    "second_harmonic",
    "third_harmonic",
    "growth",
    "fast_time",
    "drift_time",
    "coherence",
)
MAX_CORNER_PARAMETERS = 7
MAX_SINGLE_COLUMN_ROWS = 8
MATRICES_PER_ROW, MATRIX_DRAWS = 4, 12


def build_section(context: ReportContext) -> Section | None:
    fit = context.fit
    if fit is None:
        return None
    tabulated_labels = instruments.get_table_labels(context, fit) | transits.get_table_labels(
        context
    )
    tabulated_labels |= transit_times.get_table_labels(context)
    draws = {label: x for label, x in fit.other_draws.items() if label not in tabulated_labels}
    regressors = {label: x for label, x in draws.items() if label.startswith("coefficient[")}
    others = {label: x for label, x in draws.items() if label not in regressors}
    blocks: list[Block] = []
    if others:
        blocks.append(_build_parameter_table(context, fit, others))
    if regressors:
        blocks.append(_build_coefficient_table(context, regressors))
    blocks += map(Paragraph, fit.notes)
    caption = "The main parameters of the kernels, then those of the instruments with most rows."
    blocks += build_corner_figure("corner", caption, _select_corner_draws(context, fit))
    return Section("noise", "Trend and noise", [*blocks, _build_covariance_figure(context)])


def _build_parameter_table(
    context: ReportContext, fit: PosteriorView, draws: dict[str, np.ndarray]
) -> Table:
    known = list(symbols.OTHER_QUANTITIES)

    def get_sort_index(label: str) -> int:
        name = symbols.split_label(label)[0]
        return known.index(name) if name in known else len(known)

    rows: list[list[Cell]] = []
    note = CAPTION
    if fit.trend_epoch is not None and any(name in draws for name in TRENDS):
        rows.append(
            [Label("Trend's epoch (d)", "Trend's epoch $t_0$ (d)"), f"{fit.trend_epoch:.5f}"]
        )
        note += " The trend's terms multiply the time since its epoch, and the square of that."
    for label in sorted(draws, key=get_sort_index):
        name, index = symbols.split_label(label)
        quantity = symbols.get_quantity(name)
        summarize = summarize_amplitude if quantity.is_amplitude else summarize_draws
        rows.append([symbols.format_label(quantity, index), summarize(draws[label])])
    if any(label.endswith("_sigma") and summarize_amplitude(x).below for label, x in draws.items()):
        note += (
            " Where a kernel's amplitude is only a limit, its other values are mostly the prior's."
        )
    if "rotation_period" in draws and context.detection is not None:
        record = context.detection.record
        if not (record.rotation and context.detection.is_rotation_indicated):
            note += " No indicator confirms the rotation kernel's period as the star's rotation."
    return Table(["Parameter", "Value"], rows, note, f"The trend and noise of {context.title}.")


def _build_coefficient_table(context: ReportContext, draws: dict[str, np.ndarray]) -> Table:
    rows: list[list[Cell]] = [
        [symbols.split_label(label)[1], summarize_draws(values)] for label, values in draws.items()
    ]
    header: list[Cell] = ["Regressor", symbols.format_label(symbols.get_quantity("coefficient"))]
    caption = f"The regressors of {context.title}."
    note = f"{CAPTION} Each multiplies its regressor; an indicator is in units of its scatter."
    if len(rows) <= MAX_SINGLE_COLUMN_ROWS:
        return Table(header, rows, note, caption)
    half = -(-len(rows) // 2)
    empty: list[Cell] = ["", ""]
    paired = [
        left + right for left, right in zip_longest(rows[:half], rows[half:], fillvalue=empty)
    ]
    return Table(header + header, paired, note, caption, columns=r"lc@{\qquad}lc")


def _select_corner_draws(context: ReportContext, fit: PosteriorView) -> dict[str, np.ndarray]:
    data = context.data
    by_size = np.argsort(-np.bincount(data.instrument_index), kind="stable")
    ranks = {data.instruments[k]: get_rank for get_rank, k in enumerate(by_size, start=1)}

    def get_rank(label: str) -> float:
        name, index = symbols.split_label(label)
        return ranks.get(index, 2.5 if name in (*MINOR_PARAMETERS, *PARAMETER_NAMES) else 0)

    selected: dict[str, np.ndarray] = {}
    for label in sorted(fit.other_draws, key=get_rank):
        name, index = symbols.split_label(label)
        if (
            name not in LINEAR_PARAMETERS
            and np.ptp(fit.draws[label])
            and len(selected) < MAX_CORNER_PARAMETERS
        ):
            lines = [styling.truncate_name(name, 16), styling.truncate_name(index, 12)]
            selected["\n".join(lines).strip()] = fit.draws[label]
    return selected


def _build_covariance_figure(context: ReportContext) -> Figure:
    indices = covariance_plots.select_middle_rows(context.data.t)
    first, last = context.data.t[indices[[0, -1]]]
    caption = (
        f"Each term's covariance among the {len(indices)} rows from {first:.1f} to {last:.1f} d, "
        "in time order. Red is positive and blue negative. Each panel has its own colour scale, "
        f"which saturates at larger values. It is the mean of about {MATRIX_DRAWS} draws."
    )
    lines = -(
        -len(covariance_plots.get_panel_titles(context.decomposition.fitted)) // MATRICES_PER_ROW
    )
    return Figure("covariance", caption, partial(_draw_covariance, context), height=2.3 * lines)


def _draw_covariance(context: ReportContext, figure: Any) -> None:
    fitted = context.decomposition.fitted.thin_draws(MATRIX_DRAWS)
    indices = covariance_plots.select_middle_rows(context.data.t)
    titles = covariance_plots.get_panel_titles(fitted)
    lines = -(-len(titles) // MATRICES_PER_ROW)
    edges = {"left": 0.01, "right": 0.99, "bottom": 0.12 / lines, "top": 1 - 0.14 / lines}
    grid = figure.add_gridspec(lines, MATRICES_PER_ROW, hspace=0.4, **edges)
    for k, matrix in enumerate(covariance_plots.compute_mean_matrices(fitted, indices)):
        ax = figure.add_subplot(grid[k], xticks=[], yticks=[])
        image = covariance_plots.draw_matrix(ax, titles[k], matrix, context.is_outlier[indices])
        ax.set_xlabel(f"darkest: {image.norm.vmax:.2g} (m/s)²")
