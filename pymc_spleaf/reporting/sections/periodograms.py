"""Periodograms of the velocities, the residuals, the indicators and the window."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_spleaf import terms
from pymc_spleaf.inference.search.periodogram import Periodogram, periodogram
from pymc_spleaf.plots import styling
from pymc_spleaf.plots._spectra import draw_spectrum
from pymc_spleaf.reporting.canvas import draw_panel_label
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.section import Figure, Section

MIN_PERIOD_DAYS = 0.9  # unless a planet has a shorter period
POINTS_PER_PEAK, MAX_POINTS, LONG_PERIOD_POINTS = 5, 300_000, 300
FAP_THRESHOLD = 0.01
PANEL_HEIGHT = 1.15
CAPTION = (
    "The velocities and indicators are taken as nightly means with white noise, and with an offset "
    "for each instrument. The residuals are the velocities less the planets, offsets and "
    "regressors, under the fit's whole noise model; a peak above their dashed line has a "
    "false-alarm probability of under about 1%. The window is that of the nights."
)


class Panel(NamedTuple):
    title: str
    spectrum: Periodogram
    level: float | None = None  # the power at FAP_THRESHOLD


def build_section(context: ReportContext) -> Section | None:
    if context.fit is None:
        return None
    count = 3 + (len(context.detection.indicators) if context.detection else 0)
    height = 0.7 + PANEL_HEIGHT * count
    figure = Figure("periodograms", CAPTION, partial(_draw_periodograms, context), height=height)
    return Section("periodograms", "Periodograms", [figure])


def _make_period_grid(context: ReportContext) -> np.ndarray:
    """Return periods uniform in frequency, with extra long periods for a smooth curve."""
    shortest = min(
        [MIN_PERIOD_DAYS, context.baseline / 10, *(0.8 * x.period for x in context.orbits)]
    )
    longest = 2 * context.baseline
    count = min(int(POINTS_PER_PEAK * context.baseline / shortest), MAX_POINTS)
    uniform_frequency_periods = 1 / np.linspace(1 / longest, 1 / shortest, count)
    return np.union1d(
        uniform_frequency_periods,
        np.geomspace(max(shortest, longest / 100), longest, LONG_PERIOD_POINTS),
    )


def _make_offset_basis(instrument: np.ndarray) -> np.ndarray:
    return (instrument[:, None] == np.unique(instrument)).astype(float)


def _compute_nightly_periodogram(
    context: ReportContext,
    values: np.ndarray,
    errors: np.ndarray,
    periods: np.ndarray,
    offsets: bool,
) -> Periodogram:
    data = context.data
    is_used = np.isfinite(values) & ~context.is_outlier
    _, first, night = np.unique(data.night[is_used], return_index=True, return_inverse=True)
    weights = errors[is_used] ** -2.0
    totals = np.bincount(night, weights)
    t, y = (np.bincount(night, weights * x[is_used]) / totals for x in (data.t, values))
    # A night has the weight of one observation, since much of its noise is correlated.
    noise = terms.Error(np.sqrt(np.bincount(night) / totals))
    basis = (
        _make_offset_basis(data.instrument_index[is_used][first])
        if offsets
        else np.empty((len(t), 0))
    )
    return periodogram(t, y, noise, basis=basis, periods=periods)


def _build_residual_panel(context: ReportContext, periods: np.ndarray) -> Panel:
    decomposition = context.decomposition
    residual = decomposition.kernels + decomposition.residual
    # Use the noise of the draw that maximizes the likelihood of these residuals.
    draws = decomposition.fitted.thin_draws(12).iterate_draws()
    noise = max(
        draws, key=lambda draw: float(draw.engine.compute_log_likelihood(residual)[0])
    ).noise
    assert noise is not None
    basis = _make_offset_basis(context.data.instrument_index)
    spectrum = periodogram(context.data.t, residual, noise, basis=basis, periods=periods)
    powers = np.geomspace(1e-5, 1 - 1e-9, 4000)
    return Panel("Residuals", spectrum, powers[np.argmax(spectrum.fap(powers) < FAP_THRESHOLD)])


def build_panels(context: ReportContext) -> list[Panel]:
    """Return one panel per series, omitting those with too few nights for a periodogram."""
    periods, ones = _make_period_grid(context), np.ones(len(context.data))
    panels = []
    with suppress(ValueError):
        spectrum = _compute_nightly_periodogram(
            context, context.data.rv, context.decomposition.error, periods, True
        )
        panels.append(Panel("Velocities", spectrum))
    with suppress(ValueError):
        panels.append(_build_residual_panel(context, periods))
    for indicator in context.detection.indicators if context.detection else ():
        with suppress(ValueError):
            spectrum = _compute_nightly_periodogram(context, indicator.values, ones, periods, True)
            panels.append(Panel(styling.truncate_name(indicator.name), spectrum))
    with suppress(ValueError):
        panels.append(
            Panel("Window", _compute_nightly_periodogram(context, ones, ones, periods, False))
        )
    return panels


def _draw_periodograms(context: ReportContext, figure: Any) -> None:
    panels = build_panels(context)
    if not panels:
        draw_panel_label(figure.subplots(), "There are too few nights for a periodogram.")
        return
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    marks = [(orbit.period, "planet", "C3") for orbit in context.orbits if not orbit.is_incomplete]
    if context.detection and context.detection.record.rotation:
        marks.append((context.detection.record.rotation, "rotation", "C1"))
    entries = {}
    for ax, (title, spectrum, level) in zip(axes, panels, strict=True):
        draw_spectrum(ax, spectrum.period, spectrum.power)
        draw_panel_label(ax, f"{title}: highest at {spectrum.best_period:.5g} d")
        for period, kind, color in marks:
            entries[kind] = ax.axvline(period, color=color, linewidth=2.5, alpha=0.35)
        if level is not None:
            line = ax.axhline(level, color=styling.MODEL_COLOR, linestyle="--", linewidth=0.7)
            entries["1% false-alarm level"] = line
            ax.set_ylim(top=max(ax.get_ylim()[1], 1.35 * level))
    if entries:
        styling.draw_legend(axes[0], [(line, kind) for kind, line in entries.items()])
    axes[-1].set_xlabel("Period (d)")
