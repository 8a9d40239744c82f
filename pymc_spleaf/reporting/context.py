"""The input of a report. Sections read it, and never the internals of a Fit or a Detection."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.inference.rjmcmc.record import DetectionRecord, get_flagged_signals
from pymc_spleaf.inference.search.search import Search
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.build import SAMPLER_ONLY
from pymc_spleaf.model.components import Transits
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.posterior.derived import add_derived_quantities
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.physical import get_mean_stellar_mass, get_quantity_draws
from pymc_spleaf.posterior.summary_table import get_default_names, iterate_scalars
from pymc_spleaf.posterior.trace import find_planet_names, get_posterior, split_planet_vectors
from pymc_spleaf.reporting.estimates import ELEMENTS, PlanetPosterior, summarize_planet
from pymc_spleaf.reporting.fit_summary import complete_summary_options, format_fit, summarize_fit
from pymc_spleaf.reporting.formatting import format_with_error
from pymc_spleaf.reporting.light_curves import LightCurve, decompose_light_curves
from pymc_spleaf.reporting.rows import VelocityDecomposition
from pymc_spleaf.storage.record import FitRecord

FIGURE_DRAW_COUNT = 96  # posterior draws that the figures average over
LARGE_OBSERVATION_COUNT = 3000  # above it, draws are slow and the posterior means vary little
LARGE_DATA_DRAW_COUNT = 40


class ConvergenceStatus(NamedTuple):
    passed: bool
    text: str


class IndicatorSeries(NamedTuple):
    """The values are in units of the indicator's scatter, and NaN where they are masked."""

    name: str
    values: np.ndarray
    slow: np.ndarray


@dataclass(frozen=True, eq=False)
class DetectionView:
    """A detection's record, with the derived values that the sections need."""

    record: DetectionRecord
    convergence: ConvergenceStatus
    notes: tuple[str, ...]
    indicators: tuple[IndicatorSeries, ...]
    # Whether an indicator, and not the velocities alone, shows the rotation period.
    is_rotation_indicated: bool

    @property
    def rotation_description(self) -> str:
        """A sentence on a measured rotation period that has an indicator or a user prior."""
        record = self.record
        period = format_with_error(record.rotation or 0, record.rotation_sd or 0)
        if "rotation_period" in record.config.model.get("priors", {}):
            return f"Under the prior that was given, the rotation period is {period} d."
        return f"The activity points to a rotation period of {period} d."

    @property
    def is_companion(self) -> pd.Series:
        """A mask of the signals that belong to the long-period companion."""
        flagged = get_flagged_signals(self.record.findings, Code.EXCEEDS_BASELINE)
        signals = self.record.signals
        return (
            ~signals["planet"] & signals.index.isin(flagged) & (self.record.companion is not None)
        )


@dataclass(frozen=True, eq=False)
class PosteriorView:
    """A model and its trace."""

    idata: xr.DataTree
    model: pm.Model
    var_name: str  # of the velocities
    convergence: ConvergenceStatus
    noise: str  # the noise model's name
    priors: dict[str, str]  # descriptions, by the labels of the summary
    notes: tuple[str, ...]  # on the choices that were made for the model
    companions: tuple[str, ...]  # names of the planets with periods beyond the baseline
    trend_epoch: float | None  # None in a model that the user wrote
    settings: dict[str, Any]  # the seed, the sampler's options and the versions
    options: dict[str, Any]  # for `ps.summary`, such as the stellar mass
    summarize: Callable[[], pd.DataFrame]
    format_text: Callable[[pd.DataFrame], str]  # the printed result, given its summary
    member: Any = None  # of a batch
    spec: ModelSpec | None = None  # of a fit
    is_trusted: bool = False  # whether the trace is known to be this model's

    @cached_property
    def summary(self) -> Any:
        return self.summarize()

    @cached_property
    def posterior(self) -> xr.Dataset:
        return split_planet_vectors(get_posterior(self.idata))[0]

    @property
    def planet_names(self) -> list[str]:
        return find_planet_names(map(str, self.posterior.data_vars))

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """The (chain, draw) values by summary label, without the sampler's coordinates."""
        names = get_default_names(self.posterior, self.planet_names, set())
        reported_names = [name for name in names if name not in SAMPLER_ONLY]
        return dict(row for name in reported_names for row in iterate_scalars(self.posterior[name]))

    @property
    def other_draws(self) -> dict[str, np.ndarray]:
        """The entries of `draws` that are not planet parameters."""
        orbital = {f"{name}_{key}" for name in self.planet_names for key in ELEMENTS}
        return {label: x for label, x in self.draws.items() if label not in orbital}


@dataclass(frozen=True, eq=False)
class ReportContext:
    """A fit sets `fit`. A detection, or a fit that started from one, sets `detection`."""

    title: str
    data: RVData
    diagnostics: tuple[Diagnostic, ...]
    command: str | None = None
    stellar_mass: float | None = None  # in solar masses
    stellar_mass_sd: float = 0
    fit: PosteriorView | None = None
    detection: DetectionView | None = None
    search: Search | None = None

    @property
    def baseline(self) -> float:
        return float(np.ptp(self.data.t))

    @property
    def photometry(self) -> Photometry | None:
        if self.fit is not None and self.fit.spec is not None:
            return self.fit.spec.photometry
        return None if self.detection is None else self.detection.record.photometry

    @property
    def time_axis_description(self) -> str:
        """The time axis of the conjunctions: the photometry's if transits are fitted."""
        spec = None if self.fit is None else self.fit.spec
        if spec is not None and spec.photometry is not None and spec.get_components(Transits):
            return spec.photometry.time_axis.description
        return self.data.time_axis.description

    @cached_property
    def is_outlier(self) -> np.ndarray:
        """A mask of the observations that were down-weighted as outliers."""
        mask = np.zeros(len(self.data), bool)
        if self.detection is not None:
            mask[self.detection.record.outliers.index] = True
        return mask

    @cached_property
    def orbits(self) -> list[PlanetPosterior]:
        """The fitted planets; none for a detection."""
        if (fit := self.fit) is None:
            return []
        derived = add_derived_quantities(fit.posterior, fit.planet_names, **fit.options)
        return [
            summarize_planet(derived, name, name in fit.companions, self.baseline)
            for name in fit.planet_names
        ]

    @cached_property
    def light_curves(self) -> list[LightCurve]:
        """The decomposed light curves; empty unless the fit has transits."""
        fit = self.fit
        if fit is None or fit.spec is None or not fit.spec.get_components(Transits):
            return []
        return decompose_light_curves(fit.idata, fit.model, fit.spec)

    @cached_property
    def decomposition(self) -> VelocityDecomposition:
        """The model's components at each observation. Requires `fit`."""
        fit = self.fit
        assert fit is not None
        draws = (
            FIGURE_DRAW_COUNT
            if len(self.data) <= LARGE_OBSERVATION_COUNT
            else LARGE_DATA_DRAW_COUNT
        )
        fitted = Fitted(fit.idata, fit.model, fit.var_name, draws, fit.member, fit.is_trusted)
        return VelocityDecomposition(fitted.copy_with_cache(), self.data, self.is_outlier)


def build_detection_context(
    record: DetectionRecord, title: str, command: str | None, stellar_mass: Any
) -> ReportContext:
    mass = None if stellar_mass is None else float(get_mean_stellar_mass(stellar_mass))
    return ReportContext(
        title,
        record.data,
        record.diagnostics,
        command,
        mass,
        detection=_build_detection_view(record),
    )


def build_fit_context(
    fit: FitRecord, title: str, command: str | None, **options: Any
) -> ReportContext:
    """Return the context of a fit. `options` are those of `ps.summary`."""
    record = fit.detection
    context = ReportContext(
        title,
        fit.spec.data,
        fit.diagnostics,
        command,
        fit=_build_posterior_view(fit, options),
        detection=None if record is None else _build_detection_view(record),
        search=fit.search,
    )
    return attach_stellar_mass(context, options.get("stellar_mass"))


def attach_stellar_mass(context: ReportContext, stellar_mass: Any) -> ReportContext:
    """Return `context` with the median and sd of `stellar_mass`, as `ps.summary` takes it."""
    assert context.fit is not None
    masses = get_quantity_draws(stellar_mass, "stellar_mass", context.fit.posterior)
    if masses is None:
        return context
    sd = float(f"{masses.std():.2g}") if np.ptp(masses) else 0
    return replace(context, stellar_mass=float(np.median(masses)), stellar_mass_sd=sd)


def _build_posterior_view(fit: FitRecord, options: dict[str, Any]) -> PosteriorView:
    attrs = get_group(fit.idata, "posterior").attrs
    versions = [f"pymc_spleaf {attrs['pymc_spleaf_version']}"]
    if "inference_library" in attrs:
        versions.append(
            f"{attrs['inference_library']} {attrs.get('inference_library_version', '')}"
        )
    return PosteriorView(
        idata=fit.idata,
        model=fit.model,
        var_name="rv",
        convergence=ConvergenceStatus(fit.convergence.converged, fit.convergence.outcome.message),
        noise=fit.spec.noise,
        priors=json.loads(attrs["priors"]),
        notes=fit.spec.notes,
        companions=tuple(
            planet.name for planet in fit.spec.planets if planet.origin == "companion"
        ),
        trend_epoch=float(fit.spec.data.t.mean()),
        settings={
            "random_seed": attrs["random_seed"],
            **json.loads(attrs["sampler"]),
            "sampled with": ", ".join(versions),
        },
        options=complete_summary_options(fit, options),
        summarize=partial(summarize_fit, fit, **options),
        format_text=partial(format_fit, fit),
        spec=fit.spec,
        is_trusted=fit.is_as_sampled,
    )


def _build_detection_view(record: DetectionRecord) -> DetectionView:
    return DetectionView(
        record=record,
        convergence=ConvergenceStatus(record.converged, record.convergence.message),
        notes=record.notes,
        indicators=tuple(
            IndicatorSeries(name, *values)
            for name, values in zip(record.indicators, record.activity, strict=True)
        ),
        is_rotation_indicated=record.is_rotation_indicated,
    )
