"""The activity indicators and the rotation period."""

from functools import partial
from typing import Any

import numpy as np

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.plots import styling
from pymc_spleaf.reporting import formatting
from pymc_spleaf.reporting.context import DetectionView, IndicatorSeries, ReportContext
from pymc_spleaf.reporting.section import Block, Figure, Paragraph, Section

MAX_GAP_DAYS = 100  # a longer gap breaks the line
CAPTION = (
    "Each indicator in units of its scatter, with its slow part as a line. Its own outliers are "
    "left out."
)


def build_section(context: ReportContext) -> Section | None:
    if context.detection is None:
        return None
    indicators = context.detection.indicators
    usage = "No indicator was used, so activity is less well excluded."
    if indicators:
        names = formatting.format_list(indicator.name for indicator in indicators)
        usage = f"Taken as indicators: {names}."
    blocks: list[Block] = [Paragraph(f"{usage} {_describe_rotation(context.detection)}")]
    if indicators:
        draw = partial(_draw_indicators, context.data, indicators)
        height = 0.8 + 1.2 * len(indicators)
        blocks.append(Figure("indicators", CAPTION, draw, height=height))
    return Section("indicators", "Activity indicators", blocks)


def _describe_rotation(detection: DetectionView) -> str:
    record = detection.record
    if not record.rotation:
        return "The detection measures no rotation period."
    if not detection.is_rotation_indicated:
        period = formatting.format_significant(record.rotation, 2)
        return f"The velocities alone point to a rotation period of {period} d, or half or double."
    return detection.rotation_description


def _draw_indicators(data: RVData, indicators: tuple[IndicatorSeries, ...], figure: Any) -> None:
    order = np.argsort(data.t)
    axes = figure.subplots(len(indicators), sharex=True, squeeze=False)[:, 0]
    instruments = styling.Instruments(data.instrument, data.t, order)
    for ax, (name, values, slow) in zip(axes, indicators, strict=True):
        entries = instruments.draw_points(ax, data.t[order], values[order])
        for code in np.unique(instruments.codes):  # each has its own long-term trend
            indices = order[(instruments.codes == code) & np.isfinite(values + slow)[order]]
            gaps = np.flatnonzero(np.diff(data.t[indices]) > MAX_GAP_DAYS) + 1
            x, y = (np.insert(series[indices], gaps, np.nan) for series in (data.t, slow))
            color = f"C{code}" if len(data.instruments) > 1 else styling.MODEL_COLOR
            ax.plot(x, y, color=color, linewidth=1, zorder=4)
        ax.set_ylabel(styling.truncate_name(name, 14), **styling.PLAIN_TEXT)
    styling.draw_legend(axes[0], entries, columns=8)
    styling.format_time_axis(axes[-1])
