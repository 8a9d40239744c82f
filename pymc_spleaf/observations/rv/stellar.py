"""The stellar model: rotation, red noise, the calendar, the indicators and outliers."""

from dataclasses import replace

import numpy as np

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.periods import SIDEREAL_RATE, YEAR
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import (
    Component,
    Growth,
    Outliers,
    Parameter,
    RedNoise,
    Regressors,
    Rotation,
    Trend,
)
from pymc_spleaf.model.priors import HierarchicalNormal, Normal, PowerLaws, Prior
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.rv.indicators import Activity
from pymc_spleaf.observations.rv.instrument_components import (
    get_large_error_mask,
    get_upgrade_masks,
    make_instrument_noise,
    make_offsets,
    make_trend,
)
from pymc_spleaf.observations.rv.observations import RVObservations
from pymc_spleaf.observations.rv.statistics import compute_instrument_medians

LARGE_ERROR_LABEL = "rows with large errors"
MAX_AMPLITUDE = 1e5  # m/s: no amplitude is larger
ROTATION_PERIOD = PowerLaws.from_limits(1.3, 160)
COHERENCE = PowerLaws.from_limits(0.5, 60)
TREND_BREAK_POINTS = (
    30,
    3,
)  # of the slope and the curvature, in m/s at half a span from the mean time
# The sigma of a step in an instrument's zero point, in m/s. Most are near 10, but some exceed 100.
STEP_SIGMA = PowerLaws.from_limits(10, MAX_AMPLITUDE, knee=30, slope=1)
KERNEL_UNITS = {
    **dict.fromkeys(["fast_sigma", "drift_sigma", "rotation_sigma"], "m/s"),
    **dict.fromkeys(["fast_time", "drift_time", "rotation_period"], "d"),
    **dict.fromkeys(["second_harmonic", "third_harmonic", "growth"], ""),
    "coherence": "rotations",
}


def make_amplitude_prior(data: RVData, knee: float, slope: float) -> PowerLaws:
    """Log-uniform from below the errors to typical stellar amplitudes, then a falling power law."""
    error = float(np.median(data.rv_err))
    prior = PowerLaws.from_limits(0.2 * error, MAX_AMPLITUDE, max(knee, error), slope)
    return replace(prior, bottom=prior.low - 15)


def make_regressors(name: str, columns: dict[str, np.ndarray], prior: Prior) -> Regressors:
    """Each column, by its label, gets a coefficient with this prior."""
    parameters = [Parameter("coefficient", prior, member=label) for label in columns]
    return Regressors(name, tuple(parameters), np.array(list(columns.values()), float))


def make_sinusoid_regressors(
    name: str, data: RVData, frequency: float, harmonics: int, prior: Prior
) -> Regressors:
    t = data.t - data.t.mean()
    columns = {
        f"{name} {wave.__name__} {k}": wave(2 * np.pi * k * frequency * t)
        for k in range(1, harmonics + 1)
        for wave in (np.cos, np.sin)
    }
    return make_regressors(name, columns, prior)


def get_flat_prior_sigma(data: RVData) -> float:
    """The sigma of a normal prior that is flat for any amplitude in these data, in m/s."""
    centred = data.rv - compute_instrument_medians(data.rv, data)[data.instrument_index]
    return max(1e3, 10 * float(np.quantile(np.abs(centred), 0.75)))


def make_trends(data: RVData, degree: int | None) -> list[Trend]:
    """A given degree has wide priors. With None, slope and curvature have shrinkage priors."""
    terms = []
    for power, knee in enumerate(TREND_BREAK_POINTS[:degree], start=1):
        scale = (float(np.ptp(data.t)) / 2) ** power
        prior: Prior = Normal(0, 10 * get_flat_prior_sigma(data) / scale)
        if degree is None:
            prior = HierarchicalNormal(make_amplitude_prior(data, knee, 0.5).rescale_to_unit(scale))
        step = 1 / float(np.abs(data.t - data.t.mean()).max()) ** power  # 1 m/s at the far end
        terms.append(make_trend(power, prior, step))
    return terms


def make_offsets_and_trends(data: RVData, degree: int | None) -> list[Component]:
    sigmas = [10 * get_flat_prior_sigma(data)] * len(data.instruments)
    return [
        make_offsets(data, compute_instrument_medians(data.rv, data), sigmas),
        *make_trends(data, degree),
    ]


def _make_calendar_regressors(data: RVData) -> list[Component]:
    """Yearly and daily systematics, from the barycentric correction and telluric lines."""
    prior = HierarchicalNormal(make_amplitude_prior(data, knee=1, slope=2))
    return [
        make_sinusoid_regressors("yearly", data, 1 / YEAR, 2, prior),
        make_sinusoid_regressors("daily", data, SIDEREAL_RATE, 2, prior),
    ]


def make_change_point_regressor(name: str, after: np.ndarray) -> Regressors:
    """A further offset for the rows in the mask `after`."""
    return make_regressors(name, {name: after}, HierarchicalNormal(STEP_SIGMA))


def _make_indicator_regressors(data: RVData, activity: Activity) -> list[Component]:
    columns = {}
    for indicator in activity.indicators:
        name = indicator.name
        columns[name] = indicator.slow + indicator.fast
        # The cycle may move the velocities by more than the same change does within a season.
        columns[f"{name} slow"] = indicator.slow
        if name in activity.smoothed:
            columns[f"{name} smoothed"], columns[f"{name} rate"] = activity.smoothed[name]
    prior = HierarchicalNormal(make_amplitude_prior(data, knee=3, slope=1.5))
    return [make_regressors(name, {name: values}, prior) for name, values in columns.items()]


def _make_outlier_components(data: RVData, activity: Activity) -> list[Component]:
    has_large_error = get_large_error_mask(data)
    suspect = np.any(
        [has_large_error, *(indicator.faulty for indicator in activity.indicators)], axis=0
    )
    components: list[Component] = [Outliers("outliers", (), suspect)]
    if has_large_error.sum() > 1:  # the cause of their large errors may be a common offset too
        prior = HierarchicalNormal(make_amplitude_prior(data, knee=1000, slope=1))
        components.append(
            make_regressors(LARGE_ERROR_LABEL, {LARGE_ERROR_LABEL: has_large_error}, prior)
        )
    return components


def _make_kernel_parameters(**priors: Prior) -> tuple[Parameter, ...]:
    return tuple(Parameter(name, prior, KERNEL_UNITS[name]) for name, prior in priors.items())


def _make_kernels(data: RVData, activity: Activity) -> list[Component]:
    fast = _make_kernel_parameters(
        fast_sigma=make_amplitude_prior(data, knee=3, slope=1),
        fast_time=PowerLaws.from_limits(0.03, 5),
    )
    # With indicators, the regressors hold the cycle, and stars seldom drift much besides.
    drift = _make_kernel_parameters(
        drift_sigma=make_amplitude_prior(data, knee=1 if activity.indicators else 2, slope=2),
        drift_time=PowerLaws.from_limits(10, 1000),
    )
    rotation = _make_kernel_parameters(
        rotation_period=ROTATION_PERIOD,
        rotation_sigma=make_amplitude_prior(data, knee=10, slope=1),
        second_harmonic=PowerLaws.from_limits(0.2, 2),
        third_harmonic=PowerLaws.from_limits(0.1, 1),
        coherence=COHERENCE,
    )
    components: list[Component] = [
        RedNoise("fast", fast),
        RedNoise("drift", drift),
        Rotation("rotation", rotation, activity.rotation_table),
    ]
    if activity.indicators:
        level = 2 * np.tanh(activity.indicators[0].slow / 2)
        components.append(
            Growth("growth", _make_kernel_parameters(growth=PowerLaws.from_limits(0.05, 1)), level)
        )
    return components


def build_stellar_spec(
    data: RVData, activity: Activity, degree: int | None, outliers: bool
) -> ModelSpec:
    sigma_priors = [make_amplitude_prior(data, knee=10, slope=1)] * len(data.instruments)
    components = [
        *make_offsets_and_trends(data, degree),
        *_make_calendar_regressors(data),
        *(
            make_change_point_regressor(name, after)
            for name, after in get_upgrade_masks(data).items()
        ),
        *_make_indicator_regressors(data, activity),
        *(_make_outlier_components(data, activity) if outliers else ()),
        make_instrument_noise(data, sigma_priors, has_nights=True, paired=True),
        *_make_kernels(data, activity),
    ]
    notes = [f"A further offset for {change}." for change in get_upgrade_masks(data)]
    return ModelSpec((RVObservations(data),), STELLAR, tuple(components), notes=tuple(notes))
