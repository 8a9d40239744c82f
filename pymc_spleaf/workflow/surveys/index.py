"""index.html: a survey's planet table, completeness plot and star table."""

import base64
import hashlib
import io
from typing import Any

import numpy as np

from pymc_spleaf.reporting.html import render_template
from pymc_spleaf.workflow.surveys.result import DONE, Survey

CONTOUR_PERCENTS = 1, 10, 25, 50, 75, 90, 100


def _render_completeness_figure(result: Survey) -> bytes:
    from matplotlib.figure import Figure

    completeness, planets = result.completeness, result.planets
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", xlabel="Period (d)", ylabel="K (m/s)")
    percent = 100 * completeness.to_numpy().T
    contours = ax.contourf(
        completeness.index,
        completeness.columns,
        percent,
        CONTOUR_PERCENTS,
        cmap="Blues",
        alpha=0.65,
    )
    figure.colorbar(contours, label="Stars on which it is ruled out (%)", pad=0.02)
    is_upper_limit = planets["K_upper"].notna()
    is_flagged = ~is_upper_limit & ((planets["flags"] != "") | (planets["verdict"] != "converged"))
    marker_size = 6 if len(planets) < 300 else 3
    for rows, column, marker, fill, label in (
        (~is_upper_limit & ~is_flagged, "K", "o", "C1", "planet"),
        (is_flagged, "K", "o", "white", "flagged, or not converged"),
        (is_upper_limit, "K_upper", "v", "white", "known planet, upper limit"),
    ):
        if rows.any():
            style: dict[str, Any] = {
                "color": "0.1",
                "markerfacecolor": fill,
                "markersize": marker_size,
                "mew": 0.7,
            }
            ax.plot(planets["period"][rows], planets[column][rows], marker, label=label, **style)
    if len(planets):
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0)
    max_fractions = completeness.max().to_numpy()
    transition_range = completeness.columns[
        [np.argmax(max_fractions > 0), np.argmax(max_fractions >= 0.95 * max_fractions.max())]
    ]
    amplitudes = [
        transition_range[0],
        5 * transition_range[1],
        *planets["K_upper"].fillna(planets["K"]),
    ]
    periods = [*completeness.index[[0, -1]], *(planets["period"] / 1.1), *(planets["period"] * 1.1)]
    ax.set(xlim=(min(periods), max(periods)), ylim=(min(amplitudes) / 2, 2 * max(amplitudes)))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    return png.getvalue()


def _to_records(table: Any) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def render_index_page(result: Survey, settings: dict[str, Any]) -> str:
    script = render_template("sort.js")
    return render_template(
        "survey.html",
        title=f"Survey: {result.folder.resolve().name}",
        headline=result.headline,
        done=sum(result.stars["status"] == DONE),
        failed=len(result.failed),
        stars=_to_records(result.stars),
        planets=_to_records(result.planets),
        figure=_render_completeness_figure(result) if len(result.completeness) > 1 else None,
        fit=settings["fit"],
        settings=settings["reading"] | settings["detection"] | settings["sampling"],
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
