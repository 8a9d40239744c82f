"""`fit`, which builds and samples a model of the velocities, and `load_fit`, which rebuilds one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    Severity,
    emit_result_warnings,
    emit_warning,
)
from pymc_spleaf._base.groups import get_group
from pymc_spleaf._base.runtime import as_seed, count_processors, open_progress_bar
from pymc_spleaf.inference import options as sampler_options
from pymc_spleaf.inference.rjmcmc.flux_rotation import estimate_flux_rotation_period
from pymc_spleaf.inference.search.search import Noise, Search, check_noise, run_search
from pymc_spleaf.io.netcdf import read_trace
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import Linear
from pymc_spleaf.model.config import build_config
from pymc_spleaf.model.observations import ComponentOptions, Observations
from pymc_spleaf.model.overrides import (
    apply_user_priors,
    check_unused_priors,
    check_user_priors,
    get_min_trend_degree,
)
from pymc_spleaf.model.planets import (
    ORBIT_ELEMENTS,
    PlanetSpec,
    make_peak_prior,
    parse_user_planets,
)
from pymc_spleaf.model.settings import OPTIONS, SEARCH, Settings
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.photometry.components import (
    align_with_photometry,
    check_flux_priors,
    split_priors,
)
from pymc_spleaf.observations.photometry.observations import PhotometryObservations
from pymc_spleaf.observations.registry import OBSERVATION_TYPES
from pymc_spleaf.observations.rv.in_transit import check_in_transit_velocities
from pymc_spleaf.observations.rv.presets import build_delisle2020_spec
from pymc_spleaf.observations.rv.statistics import as_data
from pymc_spleaf.posterior.trace import get_posterior
from pymc_spleaf.storage.trace import compute_fingerprint, read_metadata
from pymc_spleaf.workflow.analysis_file import AnalysisFile, as_analysis_file
from pymc_spleaf.workflow.detect import detect_for_fit, get_unsupported_reason
from pymc_spleaf.workflow.detection_result import Detection, make_detection
from pymc_spleaf.workflow.fit_result import Fit, sample_in_place
from pymc_spleaf.workflow.sampling import check_trace

type DataSource = str | PathLike | pd.DataFrame | Sequence[Any] | Mapping[str, Any]


def _select_noise(data: RVData, settings: Settings, has_max_fap: bool) -> Noise:
    """Return the stellar model, unless the arguments or the data require `search`."""
    if settings.noise is not None:
        return settings.noise
    if settings.periods is not None or has_max_fap:
        return "leaf"
    if reason := get_unsupported_reason(data):
        emit_warning(
            Diagnostic(Code.NOISE_FALLBACK, f'{reason} So this fit uses search, and noise="leaf".'),
            stacklevel=3,
        )
        return "leaf"
    return STELLAR


def _check_search_settings(settings: Settings) -> None:
    """Raise ValueError if `settings` holds an option that only the stellar model supports."""
    check_noise(settings.noise)
    for name, option in OPTIONS.items():
        # `fit` takes these two under any noise, though `search` has no such arguments.
        is_supported = SEARCH in option.methods or name in ("known", "priors")
        if not is_supported and not settings.is_default(name):
            raise ValueError(f'{name} needs the stellar model: add noise="stellar".')


def _build_spec_from_search(
    origin: Search, settings: Settings, user_planets: tuple[PlanetSpec, ...]
) -> ModelSpec:
    """Return the spec of a search, initialized at its maximum with positive noise amplitudes."""
    data = origin.data
    planets = list(user_planets)
    for name, period in origin.planets["period"].iloc[len(user_planets) :].items():
        prior = make_peak_prior(float(period), float(np.ptp(data.t)))
        planets.append(PlanetSpec(str(name), "found", {"period": prior}))
    spec = build_delisle2020_spec(data, settings.noise, settings.trend or 0, tuple(planets))

    start = {}
    for component in spec.components:
        lower_bound = -np.inf if isinstance(component, Linear) else np.median(data.rv_err) / 2
        for parameter in component.parameters:
            start[parameter.label] = float(max(origin.parameters[parameter.label], lower_bound))
    for planet in planets:
        start |= {
            planet.get_label(x): float(origin.planets[x][planet.name]) for x in ORBIT_ELEMENTS
        }
    user_priors = settings.priors or {}
    return apply_user_priors(replace(spec, start=start, user_priors=user_priors), user_priors)


def _pop_other_observations(options: dict[str, Any]) -> list[Observations]:
    """Remove the registered observation types from `options`, and read their sources."""
    sources = [(kind, options.pop(kind.kind, None)) for kind in OBSERVATION_TYPES]
    return [kind.read(source) for kind, source in sources if source is not None]


def _get_origin_findings(origin: Search | Detection, spec: ModelSpec) -> list[Diagnostic]:
    if isinstance(origin, Detection):
        return list(origin.findings)
    # `search` frees every element, so its flags on a transiting planet are about another orbit.
    return [
        x
        for x in origin.diagnostics
        if not (x.code == Code.FLAGGED_SIGNAL and x.values["planet"] in spec.timed_known_names)
    ]


def _check_model(spec: ModelSpec, origin: Search | Detection) -> list[Diagnostic]:
    diagnostics = [
        *check_unused_priors(spec, spec.user_priors),
        *check_in_transit_velocities(spec.planets, spec.data),
    ]
    if isinstance(origin, Detection) and not origin.converged:
        message = f"In detect: {origin.convergence}"
        diagnostics.append(replace(origin.convergence, message=message, severity=Severity.WARNING))
    return diagnostics


def _fit_from_file(file: AnalysisFile, call_arguments: dict[str, Any]) -> Fit:
    """Run `fit` on an analysis file. `call_arguments` override the file's values."""
    user_options = {name: x for name, x in call_arguments.pop("options").items() if x is not None}
    should_sample = call_arguments.pop("sample")
    arguments = file.config.sampling | file.get_arguments(fit, call_arguments | user_options)
    arguments["random_seed"] = as_seed(arguments["random_seed"])
    result = fit(**arguments, sample=False)
    config = replace(result.record.config, report=file.config.report)
    result.record = replace(result.record, config=config)
    if "random_seed" not in user_options and "random_seed" in file.config.sampling:
        result.sampler_options["random_seed"] = file.config.sampling["random_seed"]
    if should_sample:
        result.sample()
    return result


def fit(
    data: RVData | AnalysisFile | DataSource,
    periods: ArrayLike | None = None,
    *,
    noise: Noise | None = None,
    indicators: str | Sequence[str] | None = Settings.indicators,
    known: Mapping[str, Mapping[str, Any]] | None = None,
    photometry: Photometry | DataSource | None = None,
    priors: Mapping[str, Any] | None = None,
    names: Mapping[str, float] | None = None,
    outliers: bool = Settings.outliers,
    trend: int | None = None,
    threshold: float | None = None,
    effort: float | None = None,
    max_fap: float | None = None,
    max_planets: int | None = None,
    min_period: float | None = None,
    max_period: float | None = None,
    sample: bool = True,
    **options: Any,
) -> Fit:
    """Find the planets, build a PyMC model of them and of the noise, and sample it.

    Without `periods`, `noise` or `max_fap`, it runs `detect` and fits the detected planets under
    the stellar model. With any of them, `noise` defaults to "leaf", and `search` finds the planets.

    It issues the warnings of those functions, and warns of default priors that dominate the
    posterior and of chains that have not converged.

    Parameters
    ----------
    data : RVData, path-like, or any source of `read_rv`
        The velocities, or the path of an analysis.toml.
    periods : array_like of float, optional
        The planets' periods in days, each accurate to about period²/baseline. If `max_planets` is
        higher than their number, it searches for more.
    noise : str, Term or callable, optional
        "stellar", or any noise model that `search` takes.
    indicators : str, sequence of str or None, optional
        The activity indicators, as in `detect`.
    known : mapping, optional
        As in `detect`, under any noise model. A planet may also have an `inclination` in degrees
        and a `radius` in Earth radii, which give its mass and density.
    photometry : Photometry, or any source of `read_photometry`, optional
        Light curves. The transits of the known planets that have a `t_conj` are fitted jointly
        with the velocities: see docs/transits.md.
    priors, names : mapping, optional
        As in `detect`, under any noise model. The fit also applies priors that `detect` cannot.
    outliers : bool, default True
        Whether to model outliers, as in `detect`. It also applies to the light curves.
    trend : int, optional
        The degree of a polynomial in time, 0 to 2. By default there is none, except for the terms
        that the stellar model includes.
    threshold, effort : float, optional
        As in `detect`. Only for the stellar model.
    max_fap : float, optional
        As in `search`. Not for the stellar model.
    max_planets : int, optional
        As in `detect` and `search`.
    min_period, max_period : float, optional
        The period range in days, as in `detect` and `search`.
    sample : bool, default True
        If False, return after building the model, to inspect or extend it before `Fit.sample`.
    **options
        Passed to `pm.sample`. By default 4 chains of 1000 draws after 1000 tuning steps, with
        ``target_accept=0.9`` and a random `random_seed`, which the trace records. Under the
        stellar model, unless `draws` or `tune` is given, the chain lengths are chosen
        automatically, and an unconverged run is retried with longer chains: see docs/fit.md.

    Returns
    -------
    Fit
        The model, its diagnostics and, if `sample` is True, its trace.

    Raises
    ------
    ValueError
        If the data or an option is invalid, or an option does not apply to the noise model.
    TypeError
        If an option is unknown.
    KeyboardInterrupt
        On Ctrl-C. Its attribute `fit` holds the finished draws, if there are any.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.linspace(0, 60, 30) ** 1.1
    >>> rv = 10 * np.sin(2 * np.pi * t / 7) + np.random.default_rng(0).normal(size=30)
    >>> data = pd.DataFrame({"time": t, "rv": rv, "rv_err": np.ones(30)})
    >>> result = ps.fit(data, periods=[7], noise="diag", sample=False, progressbar=False)
    >>> list(result.planets), "b_K" in result.model.named_vars
    (['b'], True)
    """
    arguments = dict(locals())
    if file := as_analysis_file(data):
        return _fit_from_file(file, arguments)
    settings = Settings.from_arguments(arguments)
    user_priors = settings.priors or {}
    other_observations = _pop_other_observations(options)
    for observations in other_observations:
        selected = observations.select_priors(user_priors)
        remaining = {k: x for k, x in (settings.priors or {}).items() if k not in selected}
        settings = replace(settings, priors=remaining or None)
    validated_options = sampler_options.validate_options(options)  # fail before the search
    progressbar = bool(validated_options.get("progressbar", True)) and not validated_options.get(
        "quiet"
    )
    data = as_data(data)
    user_planets = parse_user_planets(known, periods, data, settings.names)
    data, light_curves = align_with_photometry(
        data, photometry, any(x.is_timed for x in user_planets)
    )
    rv_priors = settings.priors or {}
    if light_curves is not None:
        rv_priors, flux_priors = split_priors(rv_priors)
        check_flux_priors(data, light_curves, user_planets, flux_priors)
    settings = replace(settings, noise=_select_noise(data, settings, max_fap is not None))
    if periods is not None and max_planets is None:
        settings = replace(settings, max_planets=len(user_planets))

    if settings.noise == STELLAR:
        if max_fap is not None:
            raise ValueError("max_fap is for the search; the stellar model takes threshold.")
        cores = validated_options.get("cores") or count_processors()
        origin: Detection | Search
        seed = validated_options["random_seed"]
        origin, spec = detect_for_fit(data, settings, seed, cores, progressbar, light_curves)
        config = origin.config
    else:
        # `outliers` is also for the light curve.
        _check_search_settings(
            settings if light_curves is None else replace(settings, outliers=True)
        )
        settings = replace(
            settings, trend=max(settings.trend or 0, get_min_trend_degree(rv_priors))
        )
        config = build_config(settings, data, validated_options["random_seed"])
        settings = replace(settings, priors=rv_priors)
        model = build_delisle2020_spec(data, settings.noise, settings.trend or 0, user_planets)
        check_user_priors(model, rv_priors, names or ())
        origin = run_search(data, settings, user_planets, progressbar)
        spec = _build_spec_from_search(origin, settings, user_planets)
    config = config.add_missing(
        *(f"the {observations.label}" for observations in other_observations)
    )
    if light_curves is not None:
        other_observations.insert(0, PhotometryObservations(light_curves))
    spec = spec.with_observations(*other_observations)
    findings = _get_origin_findings(origin, spec)
    for observations in other_observations:
        selected = observations.select_priors(user_priors)
        component_options = ComponentOptions(
            selected, bool(settings.outliers), estimate_flux_rotation_period
        )
        label = f"Modelling the {observations.label}"
        with open_progress_bar(progressbar, label), threadpool_limits(1, "blas"):
            spec, diagnostics = observations.add_default_components(spec, component_options)
        findings += diagnostics
    findings += _check_model(spec, origin)
    # A repeated warning is dropped. Equal vetting flags belong to different signals, and stay.
    flags = [x for x in findings if x.severity == Severity.INFO]
    distinct = dict.fromkeys(x for x in findings if x.severity != Severity.INFO)
    result = Fit(spec, config, (*distinct, *flags), origin, options)
    if sample:
        sample_in_place(result, {"random_seed": validated_options["random_seed"]})
    emit_result_warnings(result.diagnostics if sample else result.record.findings, stacklevel=2)
    return result


def load_fit(path: str | PathLike, *, noise: Noise | None = None) -> Fit:
    """Load a saved fit, and rebuild its model from the trace alone.

    Code is not saved: pass a custom noise model again, and repeat any additions to the model.
    Warns with `Code.MODEL_MISMATCH` if the rebuilt model differs from the sampled one.

    Parameters
    ----------
    path : path-like
        A directory written by `Fit.save`, or its trace.nc.
    noise : Term or callable, optional
        The custom noise model that was passed to `fit`, if any.

    Returns
    -------
    Fit
        The fit, with its trace and diagnostics.

    Raises
    ------
    FileNotFoundError
        If there is no trace at `path`.
    ValueError
        If the file is unreadable or of a newer format, or if it needs `noise`.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.linspace(0, 60, 30) ** 1.1
    >>> rv = 10 * np.sin(2 * np.pi * t / 7) + np.random.default_rng(0).normal(size=30)
    >>> data = pd.DataFrame({"time": t, "rv": rv, "rv_err": np.ones(30)})
    >>> options = dict(draws=50, tune=50, chains=2, cores=1, random_seed=1, progressbar=False)
    >>> ps.fit(data, periods=[7], noise="diag", **options).idata.to_netcdf("trace.nc")
    >>> ps.load_fit("trace.nc").idata.posterior["b_K"].shape
    (2, 50)
    """
    file = Path(path) / "trace.nc" if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no trace at {file}.")
    idata = read_trace(file)
    stored = read_metadata(idata, noise, str(file))
    detection = None if stored.detection is None else make_detection(stored.detection)
    result = Fit(stored.spec, stored.config, stored.findings, detection, {})
    record = replace(result.record, idata=idata, stored_priors=stored.priors)
    result.record = check_trace(record, stored.sampler)
    result.search = None
    last_draw = get_posterior(idata).isel(chain=0, draw=-1)
    names = [rv.name for rv in result.model.free_RVs if rv.name in last_draw]
    result.initvals = {name: last_draw[name].values.copy() for name in names}
    stored_logp = get_group(idata, "posterior").attrs["model_logp"]
    if not np.isclose(compute_fingerprint(result.model), stored_logp, rtol=1e-8, atol=0):
        emit_warning(
            Diagnostic(
                Code.MODEL_MISMATCH,
                f"The rebuilt model is not the one that {file} was sampled from. That one had been "
                "extended, had another noise model, or came from another version of pymc_spleaf.",
            ),
            stacklevel=2,
        )
    return result
