"""The velocities against time: all of them, each season, the activity, and the residuals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.plots import styling
from pymc_spleaf.plots._residuals import draw_residuals
from pymc_spleaf.plots._time_series import Band, draw_band, get_time_limits, make_time_grid
from pymc_spleaf.posterior.orbits import Keplerian
from pymc_spleaf.posterior.pointwise import whiten_residuals
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.section import Block, Figure, Section

# Seasons are plotted if half the observations lie within CLUSTERED_FRACTION of the baseline, or if
# the baseline covers MAX_CYCLES of the shortest period.
CLUSTERED_FRACTION, MAX_CYCLES = 0.02, 60
SEASON_GAP_DAYS, MAX_SEASON_DAYS = 60, 370
MAX_SEASONS, MIN_SEASON_OBSERVATIONS = 20, 4
SEASON_POINTS = 1200


def build_section(context: ReportContext) -> Section:
    if context.fit is None:
        caption = "Each instrument's velocities about their median. No model is removed."
        figure = Figure("velocities", caption, partial(_draw_velocities, context))
        return Section("time-series", "Velocities", [figure])

    caption = (
        "The planets and the correlated noise, and what they leave. Offsets, trends and regressors "
        "are subtracted. velocities.csv holds the numbers."
    )
    if context.decomposition.has_kernels:
        caption += " The curve bends to each row, so the residuals can be less than their errors."
    draw = partial(_draw_full_series, context)
    blocks: list[Block] = [Figure("data_and_model", caption, draw, height=5.2)]
    blocks += _build_season_figure(context)
    if context.orbits and context.decomposition.has_kernels:
        caption = "The correlated noise alone: the velocities less the planets too."
        blocks.append(Figure("activity", caption, partial(_draw_activity, context), height=3.6))
    caption = "If the noise model is right, the whitened residuals are independent and unit normal."
    blocks.append(
        Figure("residuals", caption, partial(_draw_whitened_residuals, context), height=5.6)
    )
    table = _build_velocity_table(context)
    return Section("time-series", "Time series", blocks, {"velocities.csv": lambda: table})


def _build_velocity_table(context: ReportContext) -> pd.DataFrame:
    data, model = context.data, context.decomposition
    columns = {
        "time": data.t,
        "rv": data.rv,
        "rv_err": data.rv_err,
        "instrument": data.instrument,
        "model": data.rv - model.residual,
        "residual": model.residual,
        "residual_err": model.error,
        **{f"planet_{name}": velocity for name, velocity in model.planets.items()},
        "correlated_noise": model.kernels if model.has_kernels else np.zeros(len(data)),
        "other_terms": model.other_terms,
        "fold_residual": model.folding.residual,
        "fold_err": model.folding.error,
        "set_aside": context.is_outlier.astype(int),
    }
    return pd.DataFrame(columns)


def split_seasons(t: np.ndarray, shortest_period: float) -> list[np.ndarray]:
    """Return the observation indices of each season, or [] if one panel resolves the data."""
    order = np.argsort(t, kind="stable")
    half = len(t) // 2
    is_clustered = np.min(
        t[order][half:] - t[order][: len(t) - half]
    ) < CLUSTERED_FRACTION * np.ptp(t)
    if not is_clustered and np.ptp(t) < MAX_CYCLES * shortest_period:
        return []
    pending = np.split(order, np.flatnonzero(np.diff(t[order]) > SEASON_GAP_DAYS) + 1)
    seasons: list[np.ndarray] = []
    while pending:
        rows = pending.pop()
        length = np.ptp(t[rows])
        is_unresolved = length > MAX_CYCLES * shortest_period
        is_below_limit = len(seasons) + len(pending) + 2 <= MAX_SEASONS
        if length > MAX_SEASON_DAYS or (is_unresolved and is_below_limit) or len(rows) == len(t):
            pending += np.split(rows, [_find_split_index(t[rows])])
        else:
            seasons.append(rows)
    eligible = [rows for rows in seasons if len(rows) >= MIN_SEASON_OBSERVATIONS]
    largest = sorted(eligible, key=len, reverse=True)[:MAX_SEASONS]
    return sorted(largest, key=lambda rows: t[rows[0]])


def _find_split_index(t: np.ndarray) -> int:
    """Return the index at which to split sorted `t`: a wide gap, preferably near the middle."""
    before, after = t[:-1] - t[0], t[-1] - t[1:]
    balance = 1 - np.abs(before - after) / (t[-1] - t[0])
    return int(np.argmax(np.diff(t) * (0.2 + balance))) + 1


def _build_season_figure(context: ReportContext) -> list[Figure]:
    periods = [orbit.period for orbit in context.orbits]
    if context.detection and context.detection.record.rotation:
        periods.append(context.detection.record.rotation)
    parts = split_seasons(context.data.t, min(periods, default=np.inf))
    if not parts:
        return []
    caption = "The same, season by season, each on its own scales."
    if (plotted_count := sum(map(len, parts))) < len(context.data):
        caption += (
            f" Only the fullest are shown, with {plotted_count} of the {len(context.data)} rows."
        )
    columns = 1 if len(parts) <= 6 else 2
    row_count = -(-len(parts) // columns)
    height = max(3.0, 0.5 + row_count * (1.7 if row_count <= 6 else 1.3))
    draw = partial(_draw_seasons, context, parts, columns)
    return [Figure("seasons", caption, draw, height=height)]


def _draw_seasons(
    context: ReportContext, parts: list[np.ndarray], columns: int, figure: Any
) -> None:
    model, t = context.decomposition, context.data.t
    grids = []
    for part in parts:
        margin = max(0.03 * np.ptp(t[part]), 0.5)
        grids.append(np.linspace(t[part[0]] - margin, t[part[-1]] + margin, SEASON_POINTS))
    band = model.compute_band(model.keplerians, np.ravel(grids))
    pieces = np.reshape(band, (3, len(parts), SEASON_POINTS))
    signal = model.get_signal(model.keplerians)
    panel_grid = figure.add_gridspec(-(-len(parts) // columns), columns, hspace=0.32, wspace=0.14)
    entries: dict[str, Any] = {}
    for k, part in enumerate(parts):
        ax = figure.add_subplot(panel_grid[k])
        draw_band(ax, Band(*pieces[:, k]))
        for handle, name in model.get_instrument_styles(part).draw_points(
            ax, t[part], signal[part], model.error[part]
        ):
            entries[name] = handle
        ax.set_xlim(grids[k][[0, -1]])
        ax.locator_params(axis="x", nbins=8 // columns)
        ax.locator_params(axis="y", nbins=4)
        ax.tick_params(labelsize="small")
        ax.ticklabel_format(style="plain", useOffset=False)
        if k % columns == 0:
            ax.set_ylabel("RV (m/s)")
        if k >= len(parts) - columns:
            ax.set_xlabel("Time (d)")
    styling.draw_legend(
        figure.axes[0], [(handle, name) for name, handle in entries.items()], columns=7
    )


def draw_series(context: ReportContext, planets: list[Keplerian], ax: Any) -> None:
    """Draw `planets` plus the correlated noise, and the velocities minus all other terms."""
    model, t = context.decomposition, context.data.t
    limits = get_time_limits(None, t)
    grid = np.union1d(make_time_grid(model.fitted, planets, *limits), t)
    band_entry = draw_band(ax, model.compute_band(planets, grid))
    points = model.get_instrument_styles(model.all_indices).draw_points(
        ax, t, model.get_signal(planets), model.error
    )
    styling.draw_legend(ax, [*points, band_entry], columns=7)
    ax.set_xlim(limits)


def _draw_full_series(context: ReportContext, figure: Any) -> None:
    model = context.decomposition
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    model.get_instrument_styles(model.all_indices).draw_points(
        bottom, context.data.t, model.residual, model.error
    )
    draw_series(context, model.keplerians, top)
    top.set_ylabel("RV (m/s)")
    bottom.set_ylabel("Residual (m/s)")
    styling.draw_zero_line(bottom)
    styling.format_time_axis(bottom)


def _draw_activity(context: ReportContext, figure: Any) -> None:
    ax = figure.subplots(subplot_kw={"ylabel": "RV − planets (m/s)"})
    draw_series(context, [], ax)
    styling.format_time_axis(ax)


def _draw_whitened_residuals(context: ReportContext, figure: Any) -> None:
    order = np.argsort(context.data.t, kind="stable")
    grid = figure.add_gridspec(2, 3, hspace=0.42, wspace=0.36)
    axes = [figure.add_subplot(cell) for cell in (grid[0, :], grid[1, 0], grid[1, 1], grid[1, 2])]
    z = whiten_residuals(context.decomposition.fitted).mean((0, 1))[order]
    draw_residuals(
        axes, context.data.t[order], z, context.decomposition.get_instrument_styles(order), True
    )


def _draw_velocities(context: ReportContext, figure: Any) -> None:
    data, is_outlier = context.data, context.is_outlier
    ax = figure.subplots()
    rv = data.rv.copy()
    for name in data.instruments:
        mask = data.instrument == name
        rv[mask] -= np.median(rv[mask & ~is_outlier] if (mask & ~is_outlier).any() else rv[mask])
    inliers = np.flatnonzero(~is_outlier)
    instruments = styling.Instruments(data.instrument, data.t, inliers)
    entries = instruments.draw_points(ax, data.t[inliers], rv[inliers], data.rv_err[inliers])
    if is_outlier.any():
        low, high = ax.set_ylim(ax.get_ylim())
        style = {"color": "k", "markersize": 3.5, "clip_on": False}
        (crosses,) = ax.plot(data.t[is_outlier], np.clip(rv[is_outlier], low, high), "x", **style)
        entries.append((crosses, "outlier, here or beyond"))
    styling.draw_legend(ax, entries, columns=8)
    styling.format_time_axis(ax)
    ax.set_ylabel("RV − median (m/s)")
