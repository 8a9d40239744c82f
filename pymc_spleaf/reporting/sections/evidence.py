"""The evidence for each planet: detection probabilities, or false-alarm probabilities."""

import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.inference.search.search import Search
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.plots._spectra import draw_spectrum
from pymc_spleaf.posterior.physical import compute_mass_and_axis
from pymc_spleaf.reporting import formatting
from pymc_spleaf.reporting.canvas import draw_panel_label
from pymc_spleaf.reporting.context import DetectionView, ReportContext
from pymc_spleaf.reporting.section import Block, Figure, Paragraph, Section, Table

MAX_ALIASES = 4
NO_DETECTION_NOTE = (
    "Under this noise, rotation, magnetic cycles and aliases can mimic planets. Each signal's "
    "probability, the indicators, outliers and detection limits need the stellar model."
)


def build_section(context: ReportContext) -> Section:
    if context.detection is not None:
        return _build_detection_section(context.detection, context.stellar_mass)
    blocks: list[Block] = [Paragraph("The trace does not hold the search for these planets.")]
    if context.search is not None:
        blocks = _build_search_blocks(context.search, context.fit.spec if context.fit else None)
    return Section("evidence", "Evidence", [*blocks, Paragraph(NO_DETECTION_NOTE, "note")])


def _build_detection_section(detection: DetectionView, stellar_mass: float | None) -> Section:
    result = detection.record
    signals = _build_signal_table(detection, stellar_mass)
    counts = ", ".join(f"{k} ({p:.2f})" for k, p in result.count.items() if p >= 0.005)
    note = (
        f"A signal is detected as a planet if its probability is at least {result.threshold:g} and "
        "no flag vetoes it. That probability is shared among its period and its aliases. The "
        f"number of signals, faint ones included, and its probability: {counts}."
    )
    if detection.is_companion.any():
        note += " A row of the companion is only one of the many orbits that fit it."
    blocks: list[Block] = [
        Paragraph(note, "note"),
        Figure(
            "probabilities",
            "The probability that each narrow range of periods holds a signal.",
            lambda figure: result.plot(axes=figure.subplots()),
        ),
    ]
    if len(signals):
        table = pd.DataFrame(map(_format_signal_row, signals.itertuples()))
        table.loc[detection.is_companion.to_numpy(), "Claim"] = "companion"
        blocks.insert(0, Table.from_frame(table.loc[:, (table != "").any()]))
    csv_table = signals.assign(aliases=[*map(json.dumps, signals["aliases"])])
    return Section("evidence", "Evidence", blocks, {"signals.csv": lambda: csv_table})


def _build_signal_table(detection: DetectionView, stellar_mass: float | None) -> pd.DataFrame:
    table = detection.record.signals.copy()
    # A known planet is in the model by assumption, so the data give it no probability.
    table.loc[table["known"] != "", ["probability", "period_probability"]] = np.nan
    if stellar_mass is not None:
        period, K, ecc, upper = table[["period", "K", "ecc", "K_upper"]].to_numpy().T
        mass = np.asarray(stellar_mass)
        table["msini_earth"], table["a_au"] = compute_mass_and_axis(period, K, ecc, mass)
        table["msini_earth_upper"] = compute_mass_and_axis(period, upper, ecc, mass)[0]
    return table


def _format_signal_row(row: Any) -> dict[str, str]:
    status = f"planet\u00a0{row.name}".strip() if row.planet else "none"
    is_limit = np.isfinite(row.K_upper)
    K = formatting.format_with_error(row.K, row.K_sd)
    cells = {
        "Claim": f"known\u00a0{row.known}" if row.known else status,
        "Period (d)": formatting.format_with_error(row.period, row.period_sd),
        "K (m/s)": f"{K} ({formatting.format_upper_limit(row.K_upper)})" if is_limit else K,
        "e": f"{row.ecc:.2f}",
    }
    if hasattr(row, "msini_earth"):
        cells["m sin i (Earth masses)"] = (
            formatting.format_upper_limit(row.msini_earth_upper)
            if is_limit
            else formatting.format_significant(row.msini_earth)
        )
    return cells | {
        "Probability": "assumed" if row.known else formatting.format_probability(row.probability),
        "Aliases (probability)": formatting.format_aliases(row.aliases[:MAX_ALIASES]),
        "Flags": row.flags,
    }


def _build_search_blocks(result: Search, spec: ModelSpec | None) -> list[Block]:
    # `search` frees every element, so its orbit of a transiting planet is not the fitted one.
    rows = result.planets.drop(index=[] if spec is None else spec.timed_known_names)
    table = {
        "Planet": rows.index,
        "Period (d)": rows["period"].map("{:.7g}".format),
        "False-alarm probability": ["assumed" if np.isnan(p) else f"{p:.2g}" for p in rows["fap"]],
        "Flags": rows["flags"],
    }
    peak = result.residual_peak
    flags = f" ({peak.flags})" if peak.flags else ""
    blocks: list[Block] = [Table.from_frame(pd.DataFrame(table))] if len(rows) else []
    blocks.append(
        Paragraph(
            f"The highest peak in the residuals is at {peak.period:.6g} d, with a false-alarm "
            f"probability of {peak.fap:.2g}{flags}."
        )
    )
    height = 0.7 + 1.4 * len(result.periodograms)
    draw = partial(_draw_search, result)
    return [*blocks, Figure("search", "The search, one planet at a time.", draw, height=height)]


def _draw_search(result: Search, figure: Any) -> None:
    count = len(result.periodograms)
    axes = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for step, (ax, spectrum) in enumerate(zip(axes, result.periodograms, strict=True)):
        draw_spectrum(ax, spectrum.period, spectrum.power)
        removed = formatting.format_count(len(result.planets) - (count - 1 - step), "planet")
        fap = spectrum.fap(spectrum.power.max())
        peak = f"highest at {spectrum.best_period:.6g} d, FAP {fap:.2g}"
        draw_panel_label(ax, f"With {removed} removed: {peak}")
    axes[-1].set_xlabel("Period (d)")
