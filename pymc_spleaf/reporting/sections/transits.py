"""The light curves: each planet's folded transit, the whole curves, and their parameters."""

from functools import partial
from typing import Any

import numpy as np

from pymc_spleaf.plots import styling
from pymc_spleaf.reporting import formatting, symbols
from pymc_spleaf.reporting.canvas import draw_panel_label
from pymc_spleaf.reporting.context import PosteriorView, ReportContext
from pymc_spleaf.reporting.estimates import (
    CAPTION,
    PlanetPosterior,
    summarize_amplitude,
    summarize_draws,
)
from pymc_spleaf.reporting.light_curves import LightCurve, compute_transit_draws, remove_delays
from pymc_spleaf.reporting.section import Block, Cell, Figure, Section, Table
from pymc_spleaf.reporting.sections.folds import BIN_STYLE

INSTRUMENT_PARAMETERS = (
    "q1",
    "q2",
    "dilution",
    "flux_jitter",
    "flux_sigma",
    "flux_time",
    "flux_rotation_sigma",
)
INSTRUMENTS_PER_TABLE = 4
WINDOW_DURATIONS = 1.5  # on each side of mid-transit
MAX_BINS, OBSERVATIONS_PER_BIN = 45, 6
MAX_PANELS = 12
MAX_GAP_DAYS = 20  # a longer gap starts a new panel
MAX_POINTS = 30_000  # in one panel
POINT_STYLE = {"marker": ".", "linestyle": "", "markersize": 2, "color": "C0", "rasterized": True}
FOLD_CAPTION = (
    "Each transit in each instrument, less the baseline, the correlated noise and the other "
    "planets. The curve is averaged over the exposure. Binned points are the curve plus the "
    "weighted mean of the residuals in their bin; their error bars hold the white noise alone."
)
CURVE_CAPTION = (
    "The light curves with the baseline and the correlated noise as a line. Crosses were excluded "
    "as flares or outliers; those outside a panel are drawn at its edge."
)


def build_section(context: ReportContext) -> Section | None:
    fit = context.fit
    if fit is None or not context.light_curves:
        return None
    pairs = [
        (orbit, curve)
        for orbit in context.orbits
        for curve in context.light_curves
        if "duration" in orbit.draws
        and np.any(
            np.abs(
                _compute_time_from_transit(orbit, remove_delays(fit.posterior, orbit.name, curve.t))
            )
            < _get_window_half_width(orbit)
        )
    ]
    blocks: list[Block] = []
    for number, first in enumerate(range(0, len(pairs), MAX_PANELS), start=1):
        selected = pairs[first : first + MAX_PANELS]
        size = (7.5, 4.5) if len(selected) == 1 else (10, 3.3 * -(-len(selected) // 2) + 0.3)
        name = "transits" if number == 1 else f"transits_{number}"
        blocks.append(Figure(name, FOLD_CAPTION, partial(_draw_folds, fit, selected), *size))
    segments = _split_segments(context.light_curves)
    caption = CURVE_CAPTION
    if len(segments) > MAX_PANELS:
        caption += f" These are the {MAX_PANELS} longest of {len(segments)} segments."
        segments = sorted(segments, key=lambda segment: -len(segment[1]))[:MAX_PANELS]
    draw = partial(_draw_curves, context, segments)
    blocks.append(Figure("light_curves", caption, draw, height=0.6 + 2 * len(segments)))
    curves = context.light_curves
    blocks += [
        _build_table(context, fit, curves[k : k + INSTRUMENTS_PER_TABLE])
        for k in range(0, len(curves), INSTRUMENTS_PER_TABLE)
    ]
    return Section("transits", "Transits", blocks)


def get_table_labels(context: ReportContext) -> set[str]:
    return {
        f"{name}[{curve.name}]" for name in INSTRUMENT_PARAMETERS for curve in context.light_curves
    }


def _build_table(context: ReportContext, fit: PosteriorView, curves: list[LightCurve]) -> Table:
    rows: list[list[Cell]] = [
        ["Rows (excluded)", *(f"{len(x.t)} ({len(x.excluded[0])})" for x in curves)],
        ["Exposure (s)", *(f"{86_400 * np.median(x.exposure):.0f}" for x in curves)],
        [
            "RMS of the residuals (ppm)",
            *(formatting.format_significant(x.residual.std()) for x in curves),
        ],
    ]
    for name in INSTRUMENT_PARAMETERS:
        quantity = symbols.get_quantity(name)
        summarize = summarize_amplitude if quantity.is_amplitude else summarize_draws
        draws = [fit.draws.get(f"{name}[{curve.name}]") for curve in curves]
        if any(x is not None for x in draws):
            rows.append(
                [
                    symbols.format_label(quantity),
                    *(None if x is None else summarize(x) for x in draws),
                ]
            )
    note = (
        f"{CAPTION} Limb darkening is quadratic, in the form of Kipping (2013). The dilution is "
        "the fraction of the flux from other stars. The red noise is a Matérn 3/2 kernel."
    )
    header = ["Parameter", *(curve.name for curve in curves)]
    return Table(header, rows, note, f"The light curves of {context.title}.")


def _compute_time_from_transit(orbit: PlanetPosterior, t: np.ndarray) -> np.ndarray:
    cycles = (t - np.median(orbit.draws["t_conj"])) / orbit.period
    return (cycles - np.round(cycles)) * orbit.period


def _get_window_half_width(orbit: PlanetPosterior) -> float:
    return min(
        WINDOW_DURATIONS * float(np.median(orbit.draws["duration"])) + 0.01, orbit.period / 2
    )


def _draw_fold(
    fit: PosteriorView, orbit: PlanetPosterior, curve: LightCurve, top: Any, bottom: Any
) -> None:
    half_width = _get_window_half_width(orbit)
    t = remove_delays(fit.posterior, orbit.name, curve.t)
    near = np.flatnonzero(np.abs(_compute_time_from_transit(orbit, t)) < half_width)
    t, residual, error = t[near], curve.residual[near], curve.error[near]
    hours = 24 * _compute_time_from_transit(orbit, t)
    flux_changes = partial(compute_transit_draws, fit.posterior, orbit.name, curve.name)
    grid = np.linspace(-half_width, half_width, 401)
    middle = t[len(t) // 2] - hours[len(t) // 2] / 24
    low, line, high = np.quantile(
        flux_changes(middle + grid, np.median(curve.exposure)), [0.16, 0.5, 0.84], axis=0
    )

    subsample = slice(None, None, -(-len(t) // MAX_POINTS))
    point_style = POINT_STYLE | {"alpha": float(np.clip(400 / len(t), 0.25, 0.9)), "markersize": 3}
    top.plot(
        hours[subsample],
        (residual + flux_changes(t, curve.exposure[near]).mean(axis=0))[subsample],
        **point_style,
    )
    bottom.plot(hours[subsample], residual[subsample], **point_style)
    top.fill_between(24 * grid, low, high, color="0.3", alpha=0.3, lw=0, zorder=4)
    top.plot(24 * grid, line, color=styling.MODEL_COLOR, linewidth=1.2, zorder=8)
    styling.draw_zero_line(bottom)
    if (count := min(MAX_BINS, len(t) // OBSERVATIONS_PER_BIN)) >= 4:
        number = np.minimum((hours / 24 + half_width) / (2 * half_width) * count, count - 1).astype(
            int
        )
        number = np.unique(number, return_inverse=True)[1]
        total = np.bincount(number, error**-2)
        x, y = (np.bincount(number, values / error**2) / total for values in (hours, residual))
        style = BIN_STYLE | {"ms": 3.5}
        top.errorbar(x, np.interp(x, 24 * grid, line) + y, total**-0.5, **style)
        bottom.errorbar(x, y, total**-0.5, **style)
        if np.median(error) > -line.min() / 2:  # the unbinned scatter would hide the transit
            margin = 5 * np.median(total**-0.5)
            top.set_ylim(1.3 * line.min() - margin, margin - 0.4 * line.min())
            bottom.set_ylim(-margin, margin)
    top.tick_params(labelbottom=False)
    names = styling.truncate_name(orbit.name, 20), styling.truncate_name(curve.name, 20)
    bottom.set_xlabel("Hours from the transit of {}, in {}".format(*names), **styling.PLAIN_TEXT)
    bottom.set_xlim(-24 * half_width, 24 * half_width)


def _draw_folds(
    fit: PosteriorView, pairs: list[tuple[PlanetPosterior, LightCurve]], figure: Any
) -> None:
    columns = min(len(pairs), 2)
    grid = figure.add_gridspec(-(-len(pairs) // columns), columns, hspace=0.25, wspace=0.2)
    for index, (orbit, curve) in enumerate(pairs):
        pair = grid[index].subgridspec(2, 1, height_ratios=(5, 2), hspace=0.06)
        top, bottom = pair.subplots(sharex=True)
        _draw_fold(fit, orbit, curve, top, bottom)
        if index % columns == 0:
            top.set_ylabel("Flux (ppm)")
            bottom.set_ylabel("Residual")


def _split_segments(curves: list[LightCurve]) -> list[tuple[LightCurve, np.ndarray]]:
    segments = []
    for curve in curves:
        order = np.argsort(curve.t, kind="stable")
        gaps = np.flatnonzero(np.diff(curve.t[order]) > MAX_GAP_DAYS) + 1
        segments += [(curve, rows) for rows in np.split(order, gaps)]
    return segments


def _draw_curves(
    context: ReportContext, segments: list[tuple[LightCurve, np.ndarray]], figure: Any
) -> None:
    assert context.fit is not None
    posterior = context.fit.posterior
    planets = [orbit.name for orbit in context.orbits if "duration" in orbit.draws]
    axes = figure.subplots(len(segments), squeeze=False, gridspec_kw={"hspace": 0.22})[:, 0]
    for ax, (curve, rows) in zip(axes, segments, strict=True):
        rows = rows[:: -(-len(rows) // MAX_POINTS)]
        t, flux = curve.t[rows], curve.flux[rows]
        flux_changes = sum(
            compute_transit_draws(
                posterior, x, curve.name, remove_delays(posterior, x, t), curve.exposure[rows]
            )
            for x in planets
        )
        smooth = flux - curve.residual[rows] - np.mean(flux_changes, axis=0)
        smooth[:-1][np.diff(t) > max(0.5, 10 * np.median(np.diff(t, prepend=t[0])))] = np.nan
        ax.plot(t, flux, **POINT_STYLE)
        ax.plot(t, smooth, color=styling.MODEL_COLOR, linewidth=0.7)
        times, values = curve.excluded
        selected = (t[0] <= times) & (times <= t[-1])
        values = np.clip(values[selected], *ax.get_ylim())
        ax.plot(times[selected], values, "x", color="C3", markersize=4, scaley=False, clip_on=False)
        draw_panel_label(ax, styling.truncate_name(curve.name))
        ax.set_ylabel("Flux (ppm)")
        ax.ticklabel_format(style="plain", useOffset=False)
    axes[-1].set_xlabel("Time (d)")
