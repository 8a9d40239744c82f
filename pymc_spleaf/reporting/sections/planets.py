"""The tables of the orbits."""

from typing import Any

import numpy as np

from pymc_spleaf.posterior.physical import get_quantity_draws
from pymc_spleaf.reporting import formatting, symbols
from pymc_spleaf.reporting.context import DetectionView, ReportContext
from pymc_spleaf.reporting.estimates import CAPTION, ELEMENTS, PlanetPosterior
from pymc_spleaf.reporting.section import Cell, Paragraph, Section, Table

PLANETS_PER_TABLE = 3


def build_section(context: ReportContext) -> Section | None:
    if context.fit is None:
        return None
    if not context.orbits:
        return Section("planets", "Planets", [Paragraph("The model has no planet.")])
    tables = [_build_table(context, orbits) for orbits in group_planets(context.orbits)]
    return Section("planets", "Planets", tables)


def group_planets(orbits: list[PlanetPosterior]) -> list[list[PlanetPosterior]]:
    """Split `orbits` into the fewest groups of similar size that each fit one table."""
    if not orbits:
        return []
    parts = np.array_split(np.arange(len(orbits)), -(-len(orbits) // PLANETS_PER_TABLE))
    return [[orbits[k] for k in part] for part in parts]


def _build_table(context: ReportContext, orbits: list[PlanetPosterior]) -> Table:
    keys = dict.fromkeys(key for orbit in orbits for key in orbit.estimates)
    rows: list[list[Cell]] = []
    for key in sorted(keys, key=lambda key: ELEMENTS.index(symbols.split_label(key)[0])):
        name, number = symbols.split_label(key)
        label = symbols.format_label(symbols.PLANET_QUANTITIES[name], number)
        rows.append([label, *(orbit.estimates.get(key) for orbit in orbits)])
    if context.detection is not None:
        rows += _build_evidence_rows(context.detection, orbits)
    header = ["Parameter", *(f"{x.name} (companion)" if x.is_companion else x.name for x in orbits)]
    caption = f"The planets of {context.title}."
    return Table(header, rows, _format_note(context, orbits), caption, with_warnings=True)


def _build_evidence_rows(
    detection: DetectionView, orbits: list[PlanetPosterior]
) -> list[list[Cell]]:
    signals: dict[str, Any] = {row.name: row for row in detection.record.signals.itertuples()}
    companion = detection.record.companion
    probabilities: list[Cell] = []
    aliases: list[Cell] = []
    for orbit in orbits:
        row = signals.get(orbit.name)
        if orbit.is_companion and companion is not None:
            probabilities.append(formatting.format_probability(companion.probability))
        elif row is None:
            probabilities.append(None)
        else:
            probabilities.append(
                "assumed" if row.known else formatting.format_probability(row.probability)
            )
        aliases.append(formatting.format_aliases(row.aliases[:1]) if row and row.aliases else None)
    rows = [["Probability", *probabilities], ["Likeliest alias (probability)", *aliases]]
    return [row for row in rows if any(row[1:])]


def _format_note(context: ReportContext, orbits: list[PlanetPosterior]) -> str:
    sentences = [
        CAPTION,
        f"A value with no error is fixed. Times are {context.time_axis_description}.",
    ]
    if any("omega" in orbit.estimates for orbit in orbits):
        sentences.append("ω is that of the star's orbit.")
    if any(orbit.estimates["ecc"].below for orbit in orbits if not orbit.is_incomplete):
        sentences.append("An eccentricity that is consistent with 0 is given as a limit.")
    for orbit in orbits:
        if orbit.is_incomplete:
            sentences.append(
                f"The orbit of {orbit.name} is incomplete, so it has only lower limits."
            )
    if context.stellar_mass is not None:
        mass = formatting.format_with_error(context.stellar_mass, context.stellar_mass_sd)
        sentences.append(f"The star is taken to have {mass} solar masses.")
        if not context.stellar_mass_sd:
            sentences.append(
                "That was given with no error, so the errors of masses and axes are too small."
            )
    assert context.fit is not None
    stellar_radius = context.fit.options.get("stellar_radius")
    if (
        radius := get_quantity_draws(stellar_radius, "stellar_radius", context.fit.posterior)
    ) is not None:
        size = formatting.format_with_error(float(np.median(radius)), float(f"{radius.std():.2g}"))
        sentences.append(f"Its radius is taken as {size} solar radii.")
    return " ".join(sentences)
