"""`detect`: the posterior over the number of planets and their periods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.runtime import as_count, as_seed, count_processors, open_progress_bar
from pymc_spleaf.diagnostics.vetting import MAX_RUN_DIFFERENCE
from pymc_spleaf.inference.rjmcmc.activity import IndicatorSeries, measure_activity
from pymc_spleaf.inference.rjmcmc.change_points import find_change_point
from pymc_spleaf.inference.rjmcmc.flux_rotation import make_flux_series
from pymc_spleaf.inference.rjmcmc.from_spec import build_layout
from pymc_spleaf.inference.rjmcmc.layout import Layout
from pymc_spleaf.inference.rjmcmc.run import ChangePoint, Run
from pymc_spleaf.inference.rjmcmc.sampler import Draws, sample_until_converged
from pymc_spleaf.inference.rjmcmc.signals import Signal, compute_run_disagreement, find_signals
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.request import SourceLike
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.config import build_config
from pymc_spleaf.model.planets import parse_user_planets
from pymc_spleaf.model.settings import DETECT, NOISE_NAMES, Settings
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.photometry.components import (
    align_with_photometry,
    check_flux_priors,
    split_priors,
)
from pymc_spleaf.observations.photometry.observations import PhotometryObservations
from pymc_spleaf.observations.rv.indicators import Activity, find_indicators
from pymc_spleaf.observations.rv.presets import build_detection_spec
from pymc_spleaf.observations.rv.statistics import as_data, bin_by_night
from pymc_spleaf.observations.rv.stellar import make_change_point_regressor
from pymc_spleaf.terms import Term
from pymc_spleaf.workflow.analysis_file import AnalysisFile, as_analysis_file
from pymc_spleaf.workflow.detection_result import Detection
from pymc_spleaf.workflow.detection_summary import summarize_run

MIN_NIGHTS = 5
MAX_OBSERVATIONS = 200_000
MAX_CHANGE_POINTS = 3  # at unknown epochs
MAX_PROBABILITY_ERROR = 0.02  # Monte Carlo standard error
MIN_RESOLVABLE_DIFFERENCE = 0.03  # between runs; a smaller one costs too many draws to reduce
EFFECTIVE_DRAW_FRACTION = 0.1  # ESS per draw, for a typical star
MIN_CHANGE_POINT_PROBABILITY = 0.8  # well above the prior, which reaches 0.5 for a long baseline


def _is_sign_uncertain(by_run: np.ndarray) -> bool:
    """Return whether more draws could change the sign of the mean. An exact tie gives False."""
    return bool(
        abs(by_run.mean()) < by_run.std(ddof=1) and np.ptp(by_run) >= MIN_RESOLVABLE_DIFFERENCE
    )


def _is_decision_uncertain(signal: Signal, threshold: float) -> bool:
    """Return whether more draws could change the detection of `signal`, or its main alias."""
    if _is_sign_uncertain(signal.present.mean(axis=1) - threshold):
        return True
    if signal.probability < threshold or signal.is_long or len(signal.peaks) < 2:
        return False
    first, second = (peak.present.mean(axis=1) for peak in signal.peaks[:2])
    return _is_sign_uncertain(first - second)


def _has_converged(
    layout: Layout, threshold: float, draws: Draws, is_budget_exhausted: bool
) -> bool:
    """Return whether the runs agree, each probability is precise and each decision is stable.

    If `is_budget_exhausted`, agreement is sufficient.
    """
    signals = find_signals(layout, draws.records)
    max_difference, _ = compute_run_disagreement(signals)
    if is_budget_exhausted:
        return max_difference <= MAX_RUN_DIFFERENCE
    effective_draws = EFFECTIVE_DRAW_FRACTION * draws.records.size
    for signal in signals:
        if (
            signal.probability * (1 - signal.probability)
            > effective_draws * MAX_PROBABILITY_ERROR**2
        ):
            return False
        if _is_decision_uncertain(signal, threshold):
            return False
    return max_difference <= 0.75 * MAX_RUN_DIFFERENCE


def get_unsupported_reason(data: RVData) -> str:
    """Return the reason why `detect` cannot analyse `data`, or "" if it can."""
    night_count = len(np.unique(data.night))
    min_nights = MIN_NIGHTS + len(data.instruments) - 1
    if night_count < min_nights:
        return (
            f"{night_count} night{'s' * (night_count > 1)} cannot tell an orbit from the offsets: "
            f"for these data, detect needs at least {min_nights}."
        )
    if len(data) > MAX_OBSERVATIONS:
        return (
            f"detect takes up to {MAX_OBSERVATIONS:,} observations, but the data have "
            f"{len(data):,}. Bin them."
        )
    return ""


def detect(
    data: RVData | AnalysisFile | SourceLike,
    *,
    indicators: str | Sequence[str] | None = Settings.indicators,
    known: Mapping[str, Mapping[str, Any]] | None = None,
    photometry: Photometry | SourceLike | None = None,
    priors: Mapping[str, Any] | None = None,
    names: Mapping[str, float] | None = None,
    noise: str | Term = STELLAR,
    trend: int | None = None,
    outliers: bool = Settings.outliers,
    max_planets: int | None = None,
    min_period: float | None = None,
    max_period: float | None = None,
    threshold: float = Settings.threshold,
    effort: float = Settings.effort,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Detection:
    """Sample the number of planets, their orbits and the stellar noise jointly.

    Parameters
    ----------
    data : RVData, path-like or DataFrame
        An `RVData`, any input of `read_rv`, or the path of an analysis.toml. Other arguments
        override the values in that file.
    indicators : "auto", list of str or None, default "auto"
        The columns of the activity indicators. "auto" selects the standard ones by name.
    known : dict of str to dict, optional
        Planets that are always in the model, such as
        ``{"b": {"period": (3.69, 1e-4), "t_conj": (2454398.08, 0.001), "circular": True}}``.
        `ecc` and `omega` are also accepted. A pair is a value and its error; a number is fixed.
    photometry : Photometry or path-like, optional
        Light curves, as `read_photometry` takes or returns them. They constrain the rotation.
    priors : dict, optional
        Priors by summary label, such as ``{"ecc": 0, "rotation_period": (20, 0.5)}``. A number
        fixes the parameter, a pair is a normal prior, and a PyMC ``.dist()`` or its text is used
        directly: see docs/priors.md.
    names : dict of str to float, optional
        Names for the planets detected near these periods, such as ``{"c": 11.6}``.
    noise : str or Term, default "stellar"
        "stellar", one of the noise models of `search`, or a term with numeric parameters.
    trend : {0, 1, 2}, optional
        The degree of a polynomial in time with wide priors. By default the stellar model has a
        slope and a curvature with shrinkage priors, which vanish unless the data require them.
    outliers : bool, default True
        Whether the stellar model may down-weight outliers.
    max_planets : int, optional
        The maximum number of planets, including known ones. By default 8.
    min_period, max_period : float, optional
        The period range in days. By default from 0.2 to four times the time baseline.
    threshold : float, default 0.9
        The minimum probability at which a signal is reported as a planet.
    effort : float, default 1
        A factor on the budget of sweeps that may be used until the runs agree.
    cores : int, optional
        The number of threads, of which up to four are used. The result does not depend on it.
    random_seed : int or numpy.random.Generator, optional
        The seed. By default a random one, which the result records.
    progressbar : bool, default True
        Whether to show progress in a terminal.

    Returns
    -------
    Detection
        The signals with their probabilities and vetting flags.

    Raises
    ------
    ValueError
        If an argument is invalid, or the data have too few nights or over 200,000 observations.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.sort(np.random.default_rng(0).uniform(0, 200, 40))
    >>> rv = 8 * np.sin(2 * np.pi * t / 11) + np.random.default_rng(1).normal(size=40)
    >>> table = pd.DataFrame({"time": 58000 + t, "rv": rv, "rv_err": 1.0})
    >>> detection = ps.detect(table, min_period=5, effort=0.01, random_seed=1, progressbar=False)
    >>> detection.planets["period"].round().tolist()
    [11.0]
    """
    arguments = dict(locals())
    if file := as_analysis_file(data):
        detection = detect(**file.get_arguments(detect, arguments))
        return replace(detection, config=replace(detection.config, report=file.config.report))
    settings = Settings.from_arguments(arguments)
    if not isinstance(noise, Term) and not (
        isinstance(noise, str) and noise in NOISE_NAMES[DETECT]
    ):
        raise ValueError(
            f"noise must be one of {', '.join(NOISE_NAMES[DETECT])}, or a term with numeric "
            f"parameters, but is {noise!r}."
        )
    cores = count_processors() if cores is None else as_count(cores, "cores", 1)
    seed = as_seed(random_seed)
    data, photometry_data = align_with_photometry(as_data(data), photometry)
    return run_detection(data, settings, seed, cores, progressbar, photometry_data)


def prepare_detection(
    data: RVData, settings: Settings, photometry_data: Photometry | None = None
) -> tuple[ModelSpec, list[IndicatorSeries]]:
    """Return the model to sample, and the indicator series for vetting the signals."""
    planets = parse_user_planets(settings.known, settings.periods, data, settings.names)
    indicators = find_indicators(data, settings.indicators)
    series = [IndicatorSeries(indicator, data) for indicator in indicators]
    if photometry_data is not None:  # the priors of its transits are for `fit`
        rv_priors, flux_priors = split_priors(settings.priors or {})
        check_flux_priors(data, photometry_data, planets, flux_priors)
        settings = replace(settings, priors=rv_priors)
    activity = Activity([])
    if settings.noise == STELLAR:
        activity = measure_activity(
            series, make_flux_series(photometry_data, planets), data, settings.priors or {}
        )
    spec = build_detection_spec(data, settings, planets, activity)
    if photometry_data is not None:
        spec = spec.with_observations(PhotometryObservations(photometry_data))
    return spec, series


def run_detection(
    data: RVData,
    settings: Settings,
    seed: int,
    cores: int,
    progressbar: bool,
    photometry_data: Photometry | None = None,
) -> Detection:
    """Run `detect` with validated arguments."""
    if settings.noise == "bin":
        data = bin_by_night(data)
    if reason := get_unsupported_reason(data):
        raise ValueError(reason)
    # The matrices are small, so BLAS threads only add contention.
    with (
        open_progress_bar(progressbar, "Reading the indicators") as report_progress,
        threadpool_limits(1, "blas"),
    ):
        spec, indicators = prepare_detection(data, settings, photometry_data)
        change_points: tuple[ChangePoint, ...] = ()
        while True:
            layout = build_layout(spec)
            has_converged = partial(_has_converged, layout, settings.threshold)
            draws = sample_until_converged(
                layout, seed, cores, settings.effort, has_converged, report_progress
            )
            run = Run(spec, layout, indicators, draws, seed, change_points)
            can_add_change_point = (
                settings.noise == STELLAR and len(change_points) < MAX_CHANGE_POINTS
            )
            change_point = find_change_point(run) if can_add_change_point else None
            if change_point is None or change_point.probability < MIN_CHANGE_POINT_PROBABILITY:
                detection = summarize_run(run, settings.threshold, settings.names)
                return replace(detection, config=build_config(settings, data, seed))
            # Other components have absorbed the change point, so restart with it in the model.
            change_points = (*change_points, change_point)
            spec = _add_change_point(spec, change_point)


def detect_for_fit(
    data: RVData,
    settings: Settings,
    seed: int,
    cores: int,
    progressbar: bool,
    photometry_data: Photometry | None,
) -> tuple[Detection, ModelSpec]:
    """Return the detection and the model for NUTS."""
    detection = run_detection(data, settings, seed, cores, progressbar, photometry_data)
    return detection, detection.build_spec(cores)


def _add_change_point(spec: ModelSpec, change_point: ChangePoint) -> ModelSpec:
    after = (spec.data.instrument == change_point.instrument) & (spec.data.t > change_point.date)
    return replace(
        spec, components=(*spec.components, make_change_point_regressor(change_point.name, after))
    )
