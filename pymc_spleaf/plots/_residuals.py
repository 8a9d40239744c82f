"""Whitened residuals, which show what a noise model has missed."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.plots import styling
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.pointwise import whiten_residuals
from pymc_spleaf.posterior.trace import TraceLike

PANELS = ("time", "histogram", "lag in rows", "lag in time")
MAX_LAGS, MIN_PAIRS, BINS_PER_DECADE = 30, 10, 3
Z_95 = 1.96


def residuals(
    idata: TraceLike,
    *,
    model: pm.Model | None = None,
    instrument: ArrayLike | None = None,
    axes: styling.AxesLike | None = None,
    rows: ArrayLike | slice | None = None,
    draws: int | None = 200,
    var_name: str | None = None,
    member: Hashable | None = None,
) -> np.ndarray:
    """Plot the posterior mean of the whitened residuals.

    The panels show the residuals against time, their histogram with a standard normal, and their
    autocorrelation by lag in rows and by lag in time. For independent values, 95% of the
    autocorrelations would fall in the grey band.

    Parameters
    ----------
    idata : xarray.DataTree or dict
        A trace of `model`, or a single point such as `optimize` returns.
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    instrument : array_like, shape (n,), optional
        The instrument label of each observation.
    axes : matplotlib.axes.Axes or array_like of them, optional
        One for each of the four panels. By default, a new figure is created.
    rows : array_like or slice, optional
        A mask or indices of the observations to show.
    draws : int or None, default 200
        The number of draws to use, evenly spaced over the trace. None uses all.
    var_name : str, optional
        The name of the `SpleafMvNormal`, if the model has several.
    member : hashable, optional
        The label or index of the series, if the variable is a batch. A tuple for several batch
        dimensions.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The four panels.

    Raises
    ------
    TypeError
        If there is no model.
    ValueError
        If the trace does not match the model, or if an argument has the wrong length or selects
        nothing.

    Examples
    --------
    >>> t = np.linspace(0, 30, 20)
    >>> with pm.Model() as model:
    ...     noise = ps.terms.Error(0.5) + ps.terms.Matern32(sigma=pm.HalfNormal("sigma"), rho=5.0)
    ...     rv = ps.SpleafMvNormal("rv", t=t, noise=noise, observed=np.sin(t / 3))
    >>> len(ps.plots.residuals({"sigma": 1.0}, model=model))
    4
    """
    fitted = Fitted(idata, model, var_name, draws, member)
    selected = styling.select_rows(rows, len(fitted.t))
    selected = selected[np.argsort(fitted.t[selected], kind="stable")]
    instruments = styling.Instruments(instrument, fitted.t, selected)
    axes = None if axes is None else styling.validate_axes(axes, PANELS)
    t, z = fitted.t[selected], whiten_residuals(fitted).mean((0, 1))[selected]

    if axes is None:
        mosaic = styling.create_figure(10, 6).subplot_mosaic([[PANELS[0]] * 3, list(PANELS[1:])])
        axes = np.array([mosaic[panel] for panel in PANELS])
    draw_residuals(axes, t, z, instruments, with_legend=instrument is not None)
    return axes


def draw_residuals(
    axes: Any, t: np.ndarray, z: np.ndarray, instruments: styling.Instruments, with_legend: bool
) -> None:
    """Draw the four PANELS. `t` and `z` must be in time order."""
    series, histogram, by_rows, by_time = axes
    entries = instruments.draw_points(series, t, z)
    if with_legend:
        styling.draw_legend(series, entries)
    styling.draw_zero_line(series)
    styling.format_time_axis(series)
    series.set_ylabel("Whitened residual (sd)")
    _draw_histogram(histogram, z)
    scaled = (z - z.mean()) / (z.std() or 1.0)
    _draw_row_lags(by_rows, scaled)
    _draw_time_lags(by_time, t, scaled)


def _draw_histogram(ax: styling.Axes, z: np.ndarray) -> None:
    half_width = max(4, 1.02 * np.abs(z).max())
    bins = np.linspace(-half_width, half_width, int(np.clip(1.2 * np.sqrt(len(z)), 12, 80)))
    bars = ax.hist(z, bins, density=True, color="C0", alpha=0.6)[2]
    x = np.linspace(-half_width, half_width, 801)
    (line,) = ax.plot(x, np.exp(-(x**2) / 2) / np.sqrt(TWO_PI), color=styling.MODEL_COLOR)
    styling.draw_legend(ax, [(bars[0], f"rms {np.sqrt(np.mean(z**2)):.2f}"), (line, "unit normal")])
    ax.set(xlabel="Whitened residual (sd)", ylabel="Density")


def _draw_correlations(ax: styling.Axes, lag: np.ndarray, value: np.ndarray, band: Any) -> None:
    ax.use_sticky_edges = False
    ax.plot(lag, value, "o", color="C0", markersize=3.5, zorder=3)
    styling.draw_zero_line(ax)
    styling.draw_legend(ax, [(band, "95% if independent")])
    ax.set_ylabel("Autocorrelation")


def _draw_row_lags(ax: styling.Axes, z: np.ndarray) -> None:
    lags = np.arange(1, min(MAX_LAGS, len(z) // 2) + 1)
    limit = Z_95 / np.sqrt(len(z) - lags)
    band = ax.bar(lags, 2 * limit, 1, -limit, color="0.85", linewidth=0)
    _draw_correlations(ax, lags, np.array([np.mean(z[k:] * z[:-k]) for k in lags]), band)
    ax.set_xlabel("Lag (rows, in time order)")


def _draw_time_lags(ax: styling.Axes, t: np.ndarray, z: np.ndarray) -> None:
    steps = np.diff(np.unique(t))
    shortest, longest = (steps.min(), np.ptp(t)) if steps.size else (1.0, 1.0)
    first, last = np.floor(BINS_PER_DECADE * np.log10([max(shortest, 1e-4), longest]))
    edges = 10 ** (np.arange(first, max(first, last) + 2) / BINS_PER_DECADE)
    # Running sums give all the pairs of a bin in O(n). The first bin takes every shorter lag too.
    ends = np.array([np.arange(len(t)) + 1, *(np.searchsorted(t, t + edge) for edge in edges[1:])])
    pairs, sums = np.diff(ends.sum(1)), np.diff(np.append(0, np.cumsum(z))[ends] @ z)
    has_enough_pairs = pairs >= MIN_PAIRS
    left, right, limit = (
        edges[:-1][has_enough_pairs],
        edges[1:][has_enough_pairs],
        Z_95 / np.sqrt(pairs[has_enough_pairs]),
    )
    band = ax.bar(left, 2 * limit, right - left, -limit, align="edge", color="0.85", linewidth=0)
    _draw_correlations(
        ax, np.sqrt(left * right), sums[has_enough_pairs] / pairs[has_enough_pairs], band
    )
    ax.set(xlim=edges[[0, -1]], xscale="log", xlabel="Lag (d)")
    styling.format_log_axis(ax.xaxis)
