"""Corner plots of the orbits."""

from pymc_spleaf.plots.styling import truncate_name
from pymc_spleaf.reporting import formatting
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.corner import build_corner_figure
from pymc_spleaf.reporting.section import Figure, Section
from pymc_spleaf.reporting.sections.planets import group_planets

AXIS_LABELS = {
    "period": "P of {} (d)",
    "K": "K of {} (m/s)",
    "ecc": "e of {}",
    "omega": "ω of {} (deg)",
    "t_conj": "Conjunction\nof {} (d)",
    "radius_ratio": "Rp/Rs of {}",
    "impact": "b of {}",
}
MULTI_PLANET_ELEMENTS = ("period", "K", "ecc")


def build_section(context: ReportContext) -> Section | None:
    complete_orbits = [orbit for orbit in context.orbits if not orbit.is_incomplete]
    figures: list[Figure] = []
    for number, orbits in enumerate(group_planets(complete_orbits), start=1):
        draws = {}
        for orbit in orbits:
            for key in AXIS_LABELS if len(orbits) == 1 else MULTI_PLANET_ELEMENTS:
                if key in orbit.estimates:
                    label = AXIS_LABELS[key].format(truncate_name(orbit.name, 14))
                    if len(orbit.name) > 3 and "\n" not in label:
                        label = label.replace(" of ", "\nof ", 1)
                    draws[label] = orbit.draws[key]
        caption = (
            f"The orbital elements of {formatting.format_list(orbit.name for orbit in orbits)}."
        )
        figures += build_corner_figure(
            "orbits" if number == 1 else f"orbits_{number}", caption, draws
        )
    return Section("correlations", "Correlations", figures) if figures else None
