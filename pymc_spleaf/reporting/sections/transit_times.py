"""The times of individual transits, for the planets that do not follow a linear ephemeris."""

from functools import partial
from typing import Any

import pandas as pd

from pymc_spleaf.plots import styling
from pymc_spleaf.reporting.canvas import draw_panel_label
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.estimates import CAPTION, summarize_draws
from pymc_spleaf.reporting.light_curves import compute_delays
from pymc_spleaf.reporting.section import Block, Cell, Figure, Section, Table

MINUTES_PER_DAY = 1440


def get_table_labels(context: ReportContext) -> set[str]:
    draws = context.fit.draws if context.fit else ()
    prefixes = tuple(f"{orbit.name}_transit_time[" for orbit in context.orbits)
    return {label for label in draws if label.startswith(prefixes)}


def build_section(context: ReportContext) -> Section | None:
    if context.fit is None or not context.light_curves:
        return None
    records = []
    rows: list[list[Cell]] = []
    for orbit in context.orbits:
        if (delays := compute_delays(context.fit.posterior, orbit.name)) is None:
            continue
        times = context.fit.posterior[f"{orbit.name}_transit_time"]
        for index, epoch in enumerate(times[f"{orbit.name}_epoch"].values.tolist()):
            time, delay = times.values[..., index], MINUTES_PER_DAY * delays.values[..., index]
            records.append((orbit.name, epoch, time.mean(), time.std(), delay.mean()))
            rows.append([orbit.name, str(epoch), summarize_draws(time), summarize_draws(delay)])
    if not records:
        return None
    frame = pd.DataFrame(
        records, columns=["planet", "epoch", "time", "time_sd", "o_minus_c_minutes"]
    )
    note = f"{CAPTION} Epochs count from the time of conjunction, and C is the mean ephemeris."
    header = ["Planet", "Epoch", "Mid-transit time (d)", "O - C (min)"]
    caption = "Observed minus calculated transit times. The folded transits are aligned on these."
    height = 0.6 + 2.2 * frame["planet"].nunique()
    blocks: list[Block] = [
        Figure("transit_times", caption, partial(_draw_delays, frame), height=height),
        Table(header, rows, note, f"The transit times of {context.title}."),
    ]
    return Section("transit_times", "Transit times", blocks, {"transit_times.csv": lambda: frame})


def _draw_delays(frame: pd.DataFrame, figure: Any) -> None:
    groups = frame.groupby("planet", sort=False)
    axes = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    for ax, (name, rows) in zip(axes, groups, strict=True):
        errors = MINUTES_PER_DAY * rows["time_sd"]
        ax.errorbar(rows["time"], rows["o_minus_c_minutes"], errors, fmt="o", markersize=4)
        styling.draw_zero_line(ax)
        draw_panel_label(ax, styling.truncate_name(str(name)))
        ax.set_ylabel("O − C (min)")
        ax.ticklabel_format(style="plain", useOffset=False)
    axes[-1].set_xlabel("Time (d)")
