"""A long-period companion with an incomplete orbit."""

from functools import partial
from typing import Any

import numpy as np

from pymc_spleaf._base.constants import JUPITER_MASS
from pymc_spleaf.plots import styling
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.estimates import PlanetPosterior
from pymc_spleaf.reporting.section import Block, Figure, Paragraph, Section
from pymc_spleaf.reporting.sections.time_series import draw_series

MAX_POINTS = 4000
# In Jupiter masses: the minimum masses for deuterium and hydrogen burning.
MASS_THRESHOLDS = {"brown dwarfs": 13, "stars": 80}
CURVE_CAPTION = "The companion and the correlated noise, with the velocities less the planets."
CAPTION = (
    "Draws of the companion's minimum mass and semi-major axis. The data set the lower edge of the "
    "cloud. How far it reaches to the right, and where it is dense, is up to the prior."
)


def build_section(context: ReportContext) -> Section | None:
    orbit = next((orbit for orbit in context.orbits if orbit.is_incomplete), None)
    if orbit is None:
        return None
    blocks: list[Block] = [
        Paragraph(
            f"The data span {context.baseline:.0f} days, and hold only part of the orbit of "
            f"{orbit.name}. Longer and heavier orbits fit about as well, so the tables give the "
            "values that 95% of the draws exceed. Its means in summary.csv are set by the prior."
        ),
        Figure("companion_curve", CURVE_CAPTION, partial(_draw_curve, context, orbit.name)),
    ]
    if "a_au" in orbit.draws:
        blocks.append(Figure("companion", CAPTION, partial(_draw_mass_and_axis, orbit), 7.5, 4.5))
    else:
        blocks.append(Paragraph("With a stellar mass, its mass and separation are shown.", "note"))
    return Section("companion", "Companion", blocks)


def _draw_curve(context: ReportContext, name: str, figure: Any) -> None:
    ax = figure.subplots(subplot_kw={"ylabel": "RV − planets (m/s)"})
    draw_series(
        context, [planet for planet in context.decomposition.keplerians if planet.name == name], ax
    )
    styling.format_time_axis(ax)


def _draw_mass_and_axis(orbit: PlanetPosterior, figure: Any) -> None:
    draws = orbit.draws
    mass = (
        draws["msini_jupiter"] if "msini_jupiter" in draws else draws["msini_earth"] / JUPITER_MASS
    )
    step = -(-mass.size // MAX_POINTS)
    ax = figure.subplots()
    style = {"markersize": 2.5, "markeredgewidth": 0, "alpha": 0.35, "rasterized": True}
    ax.loglog(draws["a_au"].ravel()[::step], mass.ravel()[::step], "o", **style)
    limit = {"color": styling.MODEL_COLOR, "linestyle": "--", "linewidth": 0.8}
    ax.axvline(np.quantile(draws["a_au"], 0.05), **limit)
    styling.draw_legend(ax, [(ax.axhline(np.quantile(mass, 0.05), **limit), "lower limits (95%)")])
    low, high = ax.get_ylim()
    for kind, min_mass in MASS_THRESHOLDS.items():
        if low < min_mass < high:
            ax.axhline(min_mass, color="0.6", linewidth=0.6)
            text_position = {"transform": ax.get_yaxis_transform(), "va": "bottom"}
            ax.text(0.01, min_mass, kind, color="0.4", fontsize="small", **text_position)
    ax.set(xlabel="Semi-major axis (au)", ylabel="Minimum mass (Jupiter masses)")
    styling.format_log_axis(ax.xaxis)
    styling.format_log_axis(ax.yaxis)
