"""The result in a few sentences, after the failed checks and before the warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_spleaf.reporting import caveats, formatting, symbols
from pymc_spleaf.reporting.context import DetectionView, PosteriorView, ReportContext
from pymc_spleaf.reporting.estimates import PlanetPosterior
from pymc_spleaf.reporting.section import Paragraph, Section

# The first of these that a planet has is the one in the headline.
MASSES = ("mass_earth", "mass_jupiter", "msini_earth", "msini_jupiter")


def build_section(context: ReportContext) -> Section:
    return Section("answer", "", build_paragraphs(context))


def build_paragraphs(context: ReportContext) -> list[Paragraph]:
    failures = caveats.get_failed_checks(context)
    if context.fit is not None:
        sentences = _describe_fit(context, context.fit)
    else:
        assert context.detection is not None
        sentences = _describe_detection(context, context.detection)
    closing = [] if context.detection is None else _describe_other_findings(context.detection)
    if context.fit is not None and not failures:
        closing.append("The chains have converged.")
    if closing:
        sentences.append(" ".join(closing))
    return [
        *(Paragraph(failure.text, "failure") for failure in failures),
        *(Paragraph(text, "lead") for text in sentences),
        *(Paragraph(text, "warning") for text in caveats.collect_warnings(context)),
    ]


def _describe_fit(context: ReportContext, fit: PosteriorView) -> list[str]:
    count = formatting.format_count(
        sum(not orbit.is_companion for orbit in context.orbits), "planet"
    )
    if any(orbit.is_companion for orbit in context.orbits):
        count += " and a long-period companion"
    data = formatting.describe_data(context.data)
    if flux_count := sum(len(curve.t) for curve in context.light_curves):
        data += f", and {flux_count} fluxes,"
    detected_names = set()
    if context.detection is not None:
        signals = context.detection.record.signals
        detected_names = set(signals.loc[signals["known"] == "", "name"])
    return [
        f"{data} are fitted with {count}, under the {fit.noise} noise model.",
        *(_describe_orbit(orbit, orbit.name in detected_names) for orbit in context.orbits),
    ]


def _describe_orbit(orbit: PlanetPosterior, is_detected: bool) -> str:
    estimates = orbit.estimates
    sizes = [f"K {estimates['K'].limit or estimates['K']} m/s"]
    if key := next((key for key in MASSES if key in estimates), None):
        mass = symbols.PLANET_QUANTITIES[key]
        sizes.append(
            f"{mass.description.lower()} {estimates[key].limit or estimates[key]} {mass.unit}"
        )
    for key in (
        ("radius_earth", "density_cgs") if "radius_earth" in estimates else ("radius_ratio",)
    ):
        if key in estimates:
            size = symbols.PLANET_QUANTITIES[key]
            value = estimates[key].limit or estimates[key]
            sizes.append(f"{size.description.lower()} {value} {size.unit}".strip())
    if orbit.is_incomplete:
        limits = formatting.format_list([f"period {estimates['period']} d", *sizes])
        return f"The orbit of companion {orbit.name} is incomplete. The fit gives {limits} (95%)."
    kind = "Companion" if orbit.is_companion else "Planet"
    start = f"{kind} {orbit.name}, at {estimates['period']} d,"
    if not estimates["K"].below:
        return f"{start} has {formatting.format_list(sizes)}."
    state = "is poorly measured" if is_detected or orbit.is_companion else "has no detected mass"
    K = replace(estimates["K"], below="")
    listed = formatting.format_list(sizes)
    return f"{start} {state}: {listed}. Limits are at 95%. The estimate of K is {K} m/s."


def _describe_detection(context: ReportContext, detection: DetectionView) -> list[str]:
    rows: list[Any] = list(detection.record.planets.sort_values("period").itertuples())
    count = formatting.format_count(sum(bool(np.isnan(row.K_upper)) for row in rows), "planet")
    if detection.record.companion is not None:
        count += " and a long-period companion"
    sentences = [f"{formatting.describe_data(context.data)} show {count}."]
    for row in rows:
        K = formatting.format_with_error(row.K, row.K_sd)
        if np.isfinite(row.K_upper):
            limit = formatting.format_upper_limit(row.K_upper)
            sentences.append(f"The mass of {row.known} is not detected: K {limit} m/s (95%).")
        else:
            planet_label = f"The known planet {row.known}" if row.known else "The planet"
            period = formatting.format_with_error(row.period, row.period_sd)
            sentences.append(f"{planet_label} at {period} d has K {K} m/s.")
    return sentences


def _describe_other_findings(detection: DetectionView) -> list[str]:
    record = detection.record
    sentences = []
    others = record.signals[~detection.is_companion].query("not planet and probability > 0.5")
    if len(others):
        periods = formatting.format_list(f"{period:.5g} d" for period in others["period"])
        sentences.append(
            f"Signals with probability above 0.5 that are not detected as planets: {periods}."
        )
    if record.rotation and detection.is_rotation_indicated:  # otherwise it is a warning
        sentences.append(detection.rotation_description)
    if count := len(record.outliers):
        predicate = (
            "was down-weighted as an outlier" if count == 1 else "were down-weighted as outliers"
        )
        sentences.append(f"{formatting.format_count(count, 'row')} {predicate}.")
    return sentences
