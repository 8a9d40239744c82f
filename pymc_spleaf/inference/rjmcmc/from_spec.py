"""Translates a `ModelSpec` into the C sampler's `Layout`."""

from heapq import heappop, heappush

import numpy as np
import pandas as pd

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._native.records import get_constant
from pymc_spleaf.distributions.covariance import Covariance
from pymc_spleaf.inference.rjmcmc.activity import COHERENCE_WEIGHTS
from pymc_spleaf.inference.rjmcmc.layout import (
    ABSENT,
    KNOWN_PLANET,
    NONE,
    ROW,
    Column,
    Layout,
    complete_kernel_priors,
)
from pymc_spleaf.io.rv_data import list_jitter_groups
from pymc_spleaf.model.components import (
    CustomNoise,
    DampedCosine,
    Growth,
    InstrumentNoise,
    Linear,
    Outliers,
    RedNoise,
    Rotation,
)
from pymc_spleaf.model.priors import Fixed, HierarchicalNormal, PowerLaws, Tabulated
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.user_priors import Distribution
from pymc_spleaf.observations.rv.statistics import compute_instrument_medians, get_night_indices
from pymc_spleaf.observations.rv.stellar import get_flat_prior_sigma, make_sinusoid_regressors
from pymc_spleaf.terms import Term
from pymc_spleaf.terms._base import as_numeric_term

MAX_OVERLAPPING_NIGHTS = get_constant("MOST_NIGHT_COLUMNS")
INITIAL_ECC = 0.1


def assign_night_columns(t: np.ndarray, night: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's state column, and whether it is the first of its night.

    `t` must be sorted. Nights that overlap in time get different columns.
    """
    _, first, code = np.unique(night, return_index=True, return_inverse=True)
    last = np.zeros(len(first), int)
    last[code] = np.arange(len(t))
    column = np.zeros(len(first), int)
    in_use: list[tuple[int, int]] = []  # a heap of each column's last row, and the column
    for k in np.argsort(first):
        has_ended = in_use and in_use[0][0] < first[k]
        column[k] = heappop(in_use)[1] if has_ended else len(in_use)
        heappush(in_use, (last[k], column[k]))
    if len(in_use) > MAX_OVERLAPPING_NIGHTS:
        raise ValueError(
            f"{len(in_use)} nights overlap in time; the limit is {MAX_OVERLAPPING_NIGHTS}. Check "
            "the night and instrument columns."
        )
    return column[code], np.arange(len(t)) == first[code]


def _build_rows(spec: ModelSpec, order: np.ndarray, t_ref: float) -> np.ndarray:
    data = spec.data
    night = get_night_indices(data)
    night_rows = np.bincount(night)
    rows = np.zeros(len(data), ROW)
    rows["t"] = data.t - t_ref
    rows["variance"] = data.rv_err**2
    rows["instrument"] = data.instrument_index
    rows["jitter_group"] = pd.Index(list_jitter_groups(data)).get_indexer(
        pd.Index(data.jitter_group)
    )
    rows["row_class"] = rows["night_class"] = NONE
    for noise in spec.get_components(InstrumentNoise):
        rows["variance"] = noise.variance
        if noise.has_nights:
            columns, opens = assign_night_columns(data.t[order], night[order])
            rows["column"][order] = columns
            rows["opens_night"][order] = opens
        if noise.night_variance is not None:
            rows["night_variance"] = (np.bincount(night, noise.night_variance) / night_rows)[night]
    for outliers in spec.get_components(Outliers):
        median_error = compute_instrument_medians(data.rv_err, data)[data.instrument_index]
        rows["outlier_variance"] = np.maximum(data.rv_err, median_error) ** 2
        rows["row_class"] = get_constant("USUAL_ROW")
        rows["row_class"][outliers.suspect] = get_constant("SUSPECT_ROW")
        opens_long_night = (rows["opens_night"] > 0) & (night_rows[night] > 1)
        rows["night_class"][opens_long_night] = get_constant("WHOLE_NIGHT")
    for growth in spec.get_components(Growth):
        rows["activity"] = growth.activity
    return rows[order]


def _build_noise_priors(spec: ModelSpec) -> dict[str, PowerLaws]:
    """Return the priors of the kernel, then of each group's jitter, then of its calibration."""
    specified = {
        parameter.label: parameter.prior.to_power_laws()
        for component in spec.components
        if isinstance(component, InstrumentNoise | RedNoise | Rotation | Growth)
        for parameter in component.parameters
    }
    for cosine in spec.get_components(DampedCosine):
        if np.isfinite(cosine.tau):  # it uses the rotation kernel's parameters
            specified["rotation_sigma"] = cosine.parameters[0].prior.to_power_laws()
            specified["rotation_period"] = Fixed(cosine.period).to_power_laws()
            specified["coherence"] = Fixed(cosine.tau / cosine.period).to_power_laws()
    priors = complete_kernel_priors(specified)
    for name in ("jitter", "calibration"):
        for group in list_jitter_groups(spec.data):
            label = f"{name}[{group}]"
            priors[label] = specified.get(label, ABSENT)
    return priors


def _build_rotation_table(rotation: Rotation) -> tuple[np.ndarray, dict[str, PowerLaws]]:
    """Return the joint prior table of period and coherence, and the ranges of its axes.

    A user prior replaces the indicators' distribution of that parameter.
    """
    default_table = np.ones((1, 1)) if rotation.table is None else rotation.table
    (period,) = rotation.get_parameters("rotation_period")
    (coherence,) = rotation.get_parameters("coherence")
    if not period.prior.is_user_defined and not coherence.prior.is_user_defined:
        return default_table, {}
    masses = {
        "rotation_period": default_table.sum(axis=1),
        "coherence": np.array(COHERENCE_WEIGHTS),
    }
    ranges = {}
    for parameter in (period, coherence):
        if parameter.prior.is_user_defined:
            power_laws = parameter.prior.to_power_laws()
            # C updates the two jointly, so a fixed one needs a range of nonzero width.
            high = max(power_laws.high, power_laws.low + 1e-9)
            ranges[parameter.name] = PowerLaws(power_laws.low, power_laws.low, high, high, 1)
            masses[parameter.name] = np.array(
                power_laws.masses if isinstance(power_laws, Tabulated) else [1.0]
            )
    table = np.outer(*masses.values())
    return table / table.sum() + 1e-14, ranges


def _collect_linear_components(spec: ModelSpec) -> list[Linear]:
    """Return the linear components. An undamped cosine becomes two regressors with one sigma."""
    components = spec.get_components(Linear)
    for cosine in spec.get_components(DampedCosine):
        if np.isinf(cosine.tau):
            prior = HierarchicalNormal(cosine.parameters[0].prior.to_power_laws())
            components.append(
                make_sinusoid_regressors(cosine.name, spec.data, 1 / cosine.period, 1, prior)
            )
    return components


def _build_known_planet_records(spec: ModelSpec, t_ref: float) -> np.ndarray:
    """Encode the known planets. In C, sigma=inf selects the default prior and sigma=0 fixes."""
    records = np.zeros(len(spec.planets), KNOWN_PLANET)
    assert spec.unknown_planets is not None
    default_ecc = spec.unknown_planets.user_ecc
    for record, planet in zip(records, spec.planets, strict=True):
        specified = {
            name: planet.priors[name].get_loc_and_scale()
            for name in planet.priors.keys() & {"period", "t_conj", "ecc", "omega"}
            # C has the prior of every planet's eccentricity as a table already.
            if not (isinstance(default_ecc, Distribution) and planet.priors[name] == default_ecc)
        }
        period, period_sigma = specified["period"]
        conjunction, conjunction_sigma = specified.get("t_conj", (t_ref, np.inf))
        is_circular = specified.get("ecc") == (0, 0)
        # Otherwise omega is no element: it is the angle between the two linear amplitudes.
        one_column = planet.is_timed or ("omega" in specified and not is_circular)
        omega_sigma = np.inf if one_column and not is_circular else 0

        elements = record["element"]
        elements[get_constant("LOG_PERIOD")] = np.log(period), period_sigma / period
        elements[get_constant("CONJUNCTION")] = conjunction - t_ref, conjunction_sigma
        elements[get_constant("ECCENTRICITY")] = specified.get("ecc", (INITIAL_ECC, np.inf))
        elements[get_constant("OMEGA")] = specified.get("omega", (0, omega_sigma))
        record["one_column"] = one_column
    return records


def _build_fixed_noise_arguments(t: np.ndarray, noise: Term) -> tuple[np.ndarray, ...]:
    engine = Covariance(t, as_numeric_term(noise, "detect")).engine
    if np.isnan(engine.whiten(np.ones(len(t)))).any():
        raise ValueError("The noise model is not positive definite; it needs white noise.")
    arguments = [np.array(engine.layout), *engine.get_arguments(np.empty(0))]
    return tuple(np.require(x, requirements="C") for x in arguments)


def build_layout(spec: ModelSpec) -> Layout:
    assert spec.unknown_planets is not None
    data = spec.data
    t_ref = float(data.t.mean())
    custom_noise = spec.get_components(CustomNoise)
    # A numeric term is in the data's order, and its engine sorts the times itself.
    order = np.arange(len(data)) if custom_noise else np.argsort(data.t, kind="stable")

    priors = _build_noise_priors(spec)
    y = np.array(data.rv)
    columns = []
    for component in _collect_linear_components(spec):
        shared = next((x.label for x in component.parameters if not x.prior.is_user_defined), "")
        for parameter, values in zip(
            component.parameters, component.build_design_matrix(data), strict=True
        ):
            mean, sigma = parameter.prior.to_linear_form()
            width = f"width of {parameter.label if parameter.prior.is_user_defined else shared}"
            y -= mean * values
            priors[width] = sigma.to_power_laws()
            columns.append(Column(width, values[order], parameter.label))

    table = np.ones((1, 1))
    for rotation in spec.get_components(Rotation):
        table, ranges = _build_rotation_table(rotation)
        priors |= ranges
    return Layout(
        rows=_build_rows(spec, order, t_ref),
        y=y[order],
        columns=columns,
        priors=priors,
        unknown=spec.unknown_planets,
        known=_build_known_planet_records(spec, t_ref),
        rotation=table,
        smooth=spec.noise == STELLAR,
        fixed_noise=_build_fixed_noise_arguments(data.t, custom_noise[0].source)
        if custom_noise
        else (),
        order=order,
        t_ref=t_ref,
        flat_width=get_flat_prior_sigma(data),
    )
