"""Diagnostics of the detection model as a whole."""

import numpy as np

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf.inference.rjmcmc.activity import MODE_HALF_WIDTH
from pymc_spleaf.inference.rjmcmc.run import Run
from pymc_spleaf.model.components import Period
from pymc_spleaf.model.overrides import select_detect_priors
from pymc_spleaf.observations.rv.instrument_components import find_undated_upgrades

MAX_SATURATION_PROBABILITY = 0.2  # that the planet count equals `max_planets`
# The errors are overestimated if the reduced χ² is below this value at this significance level.
MIN_REDUCED_CHI2 = 0.6
SIGNIFICANCE_LEVEL = 1e-3


def _check_error_bars(run: Run) -> list[Diagnostic]:
    """Warn of overestimated errors. A jitter compensates only for underestimated ones."""
    states = run.draws.states[-16:]
    chi_square = np.median(run.layout.scan_frequencies(states).chi_square)
    # Each offset, whose prior is flat, takes one degree of freedom; each orbit's shape takes three.
    degrees_of_freedom = (
        len(run.spec.data) - len(run.spec.data.instruments) - 3 * np.median(states["count"])
    )
    if degrees_of_freedom < 1 or chi_square > MIN_REDUCED_CHI2 * degrees_of_freedom:
        return []
    from scipy.special import chdtr  # late: it is slow to import, and adds warning filters

    if chdtr(degrees_of_freedom, chi_square) > SIGNIFICANCE_LEVEL:
        return []
    return [
        Diagnostic(
            Code.OVERESTIMATED_ERRORS,
            "The error bars look too large: the residuals scatter by only "
            f"{np.sqrt(chi_square / degrees_of_freedom):.2g} of them. That reduces the "
            "sensitivity to planets and inflates every uncertainty. Check whether rv_err already "
            "includes a jitter.",
            {"reduced_chi2": chi_square / degrees_of_freedom},
        )
    ]


def _check_zero_points(run: Run) -> list[Diagnostic]:
    diagnostics = [
        Diagnostic(
            Code.UNKNOWN_UPGRADE_EPOCH,
            f"The zero point of {name} has changed at a known date, which cannot be placed on "
            "these times. Give them as Julian dates.",
            {"instrument": name},
        )
        for name in find_undated_upgrades(run.spec.data)
    ]
    coefficients = run.layout.get_coefficients(run.draws.records)
    for change_point in run.change_points:
        offset = coefficients[f"coefficient[{change_point.name}]"]
        diagnostics.append(
            Diagnostic(
                Code.ZERO_POINT_OFFSET,
                f"The zero point of {change_point.instrument} steps by {offset.mean():.1f} ± "
                f"{offset.std():.1f} m/s, most likely between {change_point.start:.1f} and "
                f"{change_point.end:.1f} (probability of a step {change_point.probability:.2f}). "
                "The model has a further offset from then on.",
                {
                    "instrument": change_point.instrument,
                    "offset": offset.mean(),
                    "offset_sd": offset.std(),
                    "interval": [change_point.start, change_point.end],
                    "probability": change_point.probability,
                },
            )
        )
    return diagnostics


def _check_activity_model(run: Run, rotation: Period | None) -> list[Diagnostic]:
    if run.spec.noise != STELLAR:
        return [
            Diagnostic(
                Code.NO_ACTIVITY_MODEL,
                "This noise model does not include rotation, magnetic cycles or outliers.",
            )
        ]
    diagnostics = []
    if not run.indicators:
        diagnostics.append(
            Diagnostic(
                Code.NO_INDICATORS,
                "With no activity indicator, stellar activity is less well excluded.",
            )
        )
    if rotation and not run.is_rotation_confirmed:
        diagnostics.append(
            Diagnostic(
                Code.ROTATION_UNCONFIRMED,
                f"The rotation period of {rotation.value:.4g} d rests on the velocities alone. It "
                "may be half or double the truth, or a planet.",
                {"period": rotation.value},
            )
        )
    return diagnostics


def _check_user_priors(run: Run) -> list[Diagnostic]:
    user_priors = run.spec.user_priors
    diagnostics = []
    if unused := [
        label for label in user_priors if label not in select_detect_priors(run.spec, user_priors)
    ]:
        diagnostics.append(
            Diagnostic(
                Code.UNUSED_PRIOR,
                f"The detection does not support the prior of {', '.join(unused)}, so its "
                "probabilities use the default. The fit uses your prior.",
                {"labels": unused},
            )
        )
    prior = user_priors.get("rotation_period")
    if prior is not None and (indicated := run.indicated_period):
        limits = run.layout.priors["rotation_period"]
        if (
            not limits.low - MODE_HALF_WIDTH
            < np.log(indicated.value)
            < limits.high + MODE_HALF_WIDTH
        ):
            diagnostics.append(
                Diagnostic(
                    Code.PRIOR_DATA_CONFLICT,
                    "Prior-data conflict for rotation_period: the indicators give "
                    f"{indicated.value:.3g} d. Check or widen priors['rotation_period'].",
                    {"label": "rotation_period", "indicator_period": indicated.value},
                )
            )
    return diagnostics


def check_detection_model(
    run: Run, count_probabilities: np.ndarray, rotation: Period | None
) -> list[Diagnostic]:
    """Run the checks of this module. `count_probabilities` is indexed by the number of planets."""
    diagnostics = _check_user_priors(run)
    if count_probabilities[-1] > MAX_SATURATION_PROBABILITY and run.layout.slot_count > len(
        run.spec.planets
    ):
        diagnostics.append(
            Diagnostic(
                Code.MAX_PLANETS_REACHED,
                f"The limit of {run.layout.slot_count} planets was reached with probability "
                f"{count_probabilities[-1]:.2f}. Raise max_planets.",
                {"max_planets": run.layout.slot_count, "probability": count_probabilities[-1]},
            )
        )
    return (
        diagnostics
        + _check_zero_points(run)
        + _check_error_bars(run)
        + _check_activity_model(run, rotation)
    )
