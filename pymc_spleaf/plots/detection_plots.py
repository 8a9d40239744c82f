"""A detection's probabilities and limits, against period."""

from typing import Any

import numpy as np

from pymc_spleaf.plots import styling
from pymc_spleaf.posterior.physical import compute_mass_and_axis, get_mean_stellar_mass

TICKS = 0.01, 0.1, 0.5, 0.9, 0.99, 0.999
MIN_PROBABILITY, MAX_PROBABILITY = 0.003, 0.999


def _prepare_period_axes(detection: Any, axes: Any, panel: str) -> Any:
    (ax,) = (
        styling.create_grid(1, 1, 9, 3.2) if axes is None else styling.validate_axes(axes, [panel])
    )
    ax.set(xscale="log", xlabel="Period (d)")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.update_datalim([(0.9, 1), (np.ptp(detection.data.t), 1)], updatey=False)
    return ax


def _draw_rotation_lines(detection: Any, ax: Any) -> list[tuple]:
    if not detection.rotation:
        return []
    lines = [ax.axvline(detection.rotation / k, color="C1", linestyle=":") for k in (1, 2, 3)]
    return [(lines[0], "rotation, harmonics")]


def plot_probabilities(detection: Any, peaks: np.ndarray, axes: Any) -> np.ndarray:
    """Plot probability against period. `peaks` has a (period, probability) row for each peak."""
    ax = _prepare_period_axes(detection, axes, "probabilities")
    is_known = detection.signals["known"] != ""
    signals = detection.signals[~is_known]
    ax.set(yscale="logit", ylim=(MIN_PROBABILITY, 0.9999), ylabel="Probability")
    ax.set_yticks(TICKS, [*map(str, TICKS[:-1]), f"≥ {MAX_PROBABILITY}"])
    ax.set_yticks([], minor=True)
    period, probability = peaks.T
    bars = ax.vlines(
        period, MIN_PROBABILITY, np.minimum(probability, MAX_PROBABILITY), color="0.45", linewidth=1
    )
    line = ax.axhline(
        min(detection.threshold, MAX_PROBABILITY), color="0.6", linestyle="--", linewidth=0.8
    )
    entries = [(bars, "one peak"), (line, "threshold"), *_draw_rotation_lines(detection, ax)]
    # A known planet is in the model by assumption, so it has a period and no probability.
    known = detection.signals.loc[is_known, "period"]
    assumed = [ax.axvline(x, color="C2", linewidth=2.5, alpha=0.4) for x in known]
    entries += [(mark, "assumed planet") for mark in assumed[:1]]
    for is_planet, label, fill in ((True, "planet", "C0"), (False, "other signal", "white")):
        rows = signals[signals["planet"] == is_planet]
        height = np.minimum(rows["probability"], MAX_PROBABILITY)
        (points,) = ax.plot(rows["period"], height, "o", color="C0", markerfacecolor=fill)
        if len(rows):
            entries.append((points, label))
    likely = signals[signals["probability"] > 0.5].sort_values("period")
    for k, (x, y) in enumerate(likely[["period", "probability"]].to_numpy()):
        offset_options: dict[str, Any] = {
            "xytext": (0, 5 + 9 * (k % 2)),
            "textcoords": "offset points",
        }
        label = f"{x:.4g}" if x < 9999 else f"{x:.0f}"
        ax.annotate(
            label, (x, min(y, MAX_PROBABILITY)), ha="center", fontsize="small", **offset_options
        )
    styling.draw_legend(ax, entries, columns=8)
    return np.array([ax])


def plot_limits(detection: Any, stellar_mass: Any, axes: Any) -> np.ndarray:
    table = detection.limits(stellar_mass)
    planets = detection.planets[detection.planets["K_upper"].isna()]
    ax = _prepare_period_axes(detection, axes, "limits")
    period, size, ecc = (planets[name].to_numpy() for name in ("period", "K", "ecc"))
    column, label = "K", "K (m/s)"
    if stellar_mass is not None:
        column, label = "msini", "Minimum mass (Earth masses)"
        size = compute_mass_and_axis(period, size, ecc, get_mean_stellar_mass(stellar_mass))[0]
    edges, bound = [*table["shortest"], table["longest"].iloc[-1]], table[column].to_numpy()
    low, high = min([bound.min(), *size]) / 2, 2 * max([np.quantile(bound, 0.9), *size])
    excluded = ax.stairs(bound, edges, baseline=max(high, bound.max()), fill=True, color="0.88")
    ax.stairs(bound, edges, baseline=None, color=styling.MODEL_COLOR)
    entries = [(excluded, "ruled out (95%)"), *_draw_rotation_lines(detection, ax)]
    if len(planets):
        entries.append((ax.plot(period, size, "o", color="C0")[0], "planet"))
    ax.set(yscale="log", xlim=(edges[0], edges[-1]), ylim=(low, high), ylabel=label)
    styling.format_log_axis(ax.yaxis)
    styling.draw_legend(ax, entries)
    return np.array([ax])
