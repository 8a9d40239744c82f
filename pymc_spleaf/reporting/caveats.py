"""The failed checks and warnings that the headline, report.txt and table.tex all list."""

from typing import Any, NamedTuple

import numpy as np

from pymc_spleaf._base.constants import SOLAR_DENSITY
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    get_warning_messages,
)
from pymc_spleaf.posterior.derived import DETECTION_SIGMAS
from pymc_spleaf.posterior.physical import get_quantity_draws
from pymc_spleaf.reporting import formatting
from pymc_spleaf.reporting.context import DetectionView, ReportContext
from pymc_spleaf.reporting.estimates import ONE_SIGMA, summarize_draws
from pymc_spleaf.reporting.preferences import check_preferred_alternatives
from pymc_spleaf.storage.comparison import read_comparison

MIN_ALIAS_PROBABILITY = 0.05  # less probable aliases cause no warning
LOG_PERIOD_RATIO_TOLERANCE = 0.2  # of |ln(period ratio)| around ln 2
DENSITY_TAIL_PROBABILITY = 0.003


class FailedCheck(NamedTuple):
    """A failed convergence check. `caption` is the short form that every LaTeX caption gets."""

    text: str
    caption: str


def get_failed_checks(context: ReportContext) -> list[FailedCheck]:
    failed_checks = []
    if context.fit and not context.fit.convergence.passed:
        failed_checks.append(
            FailedCheck(context.fit.convergence.text, "THE CHAINS HAVE NOT CONVERGED.")
        )
    if context.detection and not context.detection.convergence.passed:
        text = f"The set of planets is uncertain. {context.detection.convergence.text}"
        failed_checks.append(FailedCheck(text, "THE RUNS OF THE DETECTION DO NOT AGREE."))
    return failed_checks


def collect_warnings(context: ReportContext) -> list[str]:
    """Return the messages of severity WARNING: the report's own checks, then the result's."""
    detection = context.detection
    checks = check_preferred_alternatives(read_comparison(context.fit.idata)) if context.fit else []
    checks += _check_stellar_density(context)
    if detection is None:
        return list(get_warning_messages([*checks, *context.diagnostics]))
    rotation = _check_rotation(context, detection)
    # `failures` reports disagreeing runs, and the report restates the companion and the rotation.
    restated = {Code.RUNS_DISAGREE, Code.LONG_PERIOD_COMPANION, *(x.code for x in rotation)}
    others = [x for x in context.diagnostics if x.code not in restated]
    leading = []
    if companion := detection.record.companion:
        # A fit of the companion gives its own limits, and a report must not give two sets.
        is_fitted = any(orbit.is_companion for orbit in context.orbits)
        message = companion.format_message(with_limits=not is_fitted)
        leading.append(Diagnostic(Code.LONG_PERIOD_COMPANION, message))
    return list(
        get_warning_messages([*leading, *_check_aliases(detection), *rotation, *checks, *others])
    )


def _check_stellar_density(context: ReportContext) -> list[Diagnostic]:
    """Compare the density from the transits with that from the stellar mass and radius."""
    fit = context.fit
    if fit is None or "stellar_density" not in fit.draws:
        return []
    mass, radius = (
        get_quantity_draws(fit.options.get(x), x, fit.posterior)
        for x in ("stellar_mass", "stellar_radius")
    )
    if mass is None or radius is None:
        return []
    fitted, expected = fit.draws["stellar_density"], SOLAR_DENSITY * mass / radius**3
    if (
        not np.ptp(expected)
        or DENSITY_TAIL_PROBABILITY < np.mean(fitted > expected) < 1 - DENSITY_TAIL_PROBABILITY
    ):
        return []
    return [
        Diagnostic(
            Code.DENSITY_MISMATCH,
            f"The transits give the star a density of {summarize_draws(fitted)} g/cm³, and its "
            f"mass and radius {summarize_draws(expected)}. An eccentricity, other stars' light or "
            "the star's size may be wrong.",
        )
    ]


def _check_aliases(detection: DetectionView) -> list[Diagnostic]:
    """Report likely aliases of the planets whose period passed the detection's threshold."""
    diagnostics = []
    row: Any
    for row in detection.record.planets.itertuples():
        likely = [pair for pair in row.aliases if pair[1] >= MIN_ALIAS_PROBABILITY]
        if likely and row.period_probability >= detection.record.threshold:
            message = (
                f"The planet at {row.period:.6g} d may be at {formatting.format_aliases(likely)}."
            )
            diagnostics.append(Diagnostic(Code.AMBIGUOUS_PERIOD, message, {"period": row.period}))
    return diagnostics


def _check_rotation(context: ReportContext, detection: DetectionView) -> list[Diagnostic]:
    measured_period = detection.record.rotation
    kernel_period = _get_kernel_period(context)
    if not detection.is_rotation_indicated:
        if not (period := measured_period or kernel_period):
            return []
        return [
            Diagnostic(
                Code.ROTATION_UNCONFIRMED,
                f"The rotation period of about {formatting.format_significant(period, 2)} d rests "
                "on the velocities alone. The true one may be half or double that, or the signal "
                "may be a planet.",
                {"period": period},
            )
        ]
    if (
        measured_period
        and kernel_period
        and abs(abs(np.log(kernel_period / measured_period)) - np.log(2))
        < LOG_PERIOD_RATIO_TOLERANCE
    ):
        return [
            Diagnostic(
                Code.ROTATION_AMBIGUOUS,
                "The activity points to a rotation period of "
                f"{formatting.format_significant(measured_period)} d, but the fit's kernel has "
                f"{formatting.format_significant(kernel_period)} d: one may be half or double the "
                "true period.",
                {"period": measured_period, "kernel_period": kernel_period},
            )
        ]
    return []


def _get_kernel_period(context: ReportContext) -> float | None:
    """Return the period of the fit's rotation kernel, or None if its amplitude is undetected."""
    draws = context.fit.draws if context.fit else {}
    if not {"rotation_period", "rotation_sigma"} <= draws.keys():
        return None
    low, median, _ = np.quantile(draws["rotation_sigma"], ONE_SIGMA)
    if median < DETECTION_SIGMAS * (median - low):
        return None
    return float(np.median(draws["rotation_period"]))
