"""The stellar model for NUTS: the model of `detect`, conditioned on its discrete choices.

NUTS cannot cross between modes, or sample the funnel of a prior scale near 0. The reversible-jump
sampler therefore runs again, with exactly the planets to be fitted. Its draws set the regressors'
prior scales, the outlier levels, the mode of the rotation period and the initial point.
"""

from dataclasses import replace

import numpy as np

from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.inference.rjmcmc.activity import get_dominant_mode_mask
from pymc_spleaf.inference.rjmcmc.companion import Companion
from pymc_spleaf.inference.rjmcmc.from_spec import build_layout
from pymc_spleaf.inference.rjmcmc.layout import LEVEL_SIGMAS, PLANET, Layout
from pymc_spleaf.inference.rjmcmc.run import Run
from pymc_spleaf.inference.rjmcmc.sampler import RUN_COUNT, Sampler, concatenate_draws
from pymc_spleaf.inference.rjmcmc.signals import Peak, Signal, compute_velocity, find_signals
from pymc_spleaf.model.components import (
    InstrumentNoise,
    Linear,
    Offsets,
    Outliers,
    Period,
    Rotation,
    Trend,
)
from pymc_spleaf.model.overrides import apply_user_priors, select_detect_priors
from pymc_spleaf.model.planets import PlanetSpec, make_companion_spec
from pymc_spleaf.model.priors import (
    Exponential,
    LogNormal,
    Normal,
    PowerLaws,
    Prior,
    TruncatedNormal,
)
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.rv.indicators import compute_robust_sd
from pymc_spleaf.observations.rv.statistics import get_night_indices
from pymc_spleaf.observations.rv.widths import K_MEAN, compute_default_widths
from pymc_spleaf.orbits.keplerian import compute_conjunction_longitude, compute_eccentricity_vector

WARM_UP_SWEEPS = 60  # sweeps
BATCH_COUNT = 8
SWEEPS_PER_BATCH = 12  # in a batch
HIGH_ECC_THRESHOLD = 0.2  # above this, NUTS uses the eccentric parameterisation
WIDTH_QUANTILE = 0.8
# Lower bound on an initial jitter or calibration, relative to the noise of one observation.
MIN_INITIAL_NOISE_FRACTION = 1 / 6


def _make_planet_from_peak(name: str, peak: Peak, span: float) -> PlanetSpec:
    """Return a planet whose period prior is much wider than `peak` but excludes its neighbours."""
    period = 1 / peak.frequency
    sd = compute_robust_sd(1 / peak.orbits["frequency"])
    target_width = max(10 * sd, 1e-7 * period)
    max_isolating_width = max(period**2 / span / 4, 3 * sd)
    width = min(target_width, max_isolating_width, period / 2)
    return PlanetSpec(name, "found", {"period": LogNormal(period, width)})


def _fix_planet_set(spec: ModelSpec, planets: list[PlanetSpec]) -> ModelSpec:
    """Return `spec` with `planets` added and no free slots."""
    assert spec.unknown_planets is not None
    all_planets = (*spec.planets, *planets)
    unknown_planets = replace(spec.unknown_planets, most=len(all_planets))
    return replace(spec, planets=all_planets, unknown_planets=unknown_planets)


def _get_median_orbit(peak: Peak) -> np.ndarray:
    return peak.orbits[np.argmin(np.abs(peak.orbits["frequency"] - peak.frequency))]


def _get_initial_companion_orbit(run: Run) -> np.ndarray:
    """Return the most probable long-period orbit, or a circular one if the trend absorbed it."""
    for signal in find_signals(run.layout, run.draws.records):
        if signal.is_long:
            return _get_median_orbit(signal.peaks[0])
    circle = np.zeros((), PLANET)
    circle["frequency"] = 1 / (4 * run.layout.span)
    circle["ecc"] = 0.01
    return circle


def _sample_conditional_posterior(
    run: Run, layout: Layout, orbits: list[np.ndarray], cores: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the records and full states of the runs that are not trapped in a lower mode.

    Sampling continues from the final states of `run`, with `orbits` after the known planets.
    """
    sampler = Sampler(layout, run.seed, cores)
    last = run.draws.states[-RUN_COUNT:, None]
    sampler.states["levels"] = last["levels"]
    for name in layout.priors.keys() & run.layout.priors.keys():
        log_values = last["parameters"][..., run.layout.get_parameter_index(name)]
        sampler.states["parameters"][..., layout.get_parameter_index(name)] = log_values
    known_count = len(run.spec.planets)
    planets = sampler.states["planets"]
    planets[..., :known_count] = last["planets"][..., :known_count]
    for slot, orbit in enumerate(orbits, start=known_count):
        for name in ("frequency", "ecc", "phase", "a", "b"):
            planets[name][..., slot] = orbit[name]

    sampler.sample_tempered(WARM_UP_SWEEPS)
    draws = concatenate_draws(
        [sampler.sample_untempered(SWEEPS_PER_BATCH) for _ in range(BATCH_COUNT)]
    )
    log_likelihood = draws.records["log_likelihood"]
    level = np.median(log_likelihood, axis=1)
    is_in_main_mode = level > level.max() - 3 * log_likelihood[level.argmax()].std() - 3
    return draws.records[is_in_main_mode].ravel(), draws.states.reshape(-1, RUN_COUNT)[
        :, is_in_main_mode
    ].ravel()


def _fix_outlier_levels(spec: ModelSpec, layout: Layout, states: np.ndarray) -> ModelSpec:
    """Inflate the variance of each observation and night according to its median outlier level."""
    levels = np.quantile(states["levels"], 0.5, axis=0, method="lower").astype(int)
    extra = LEVEL_SIGMAS[levels] ** 2 * layout.rows["outlier_variance"]
    observation_variance, from_first_row = layout.to_data_order(extra)
    night = get_night_indices(spec.data)
    rows = layout.to_data_order(layout.rows)
    shared = rows["night_variance"] + np.bincount(night, from_first_row)[night]
    (noise,) = spec.get_components(InstrumentNoise)
    inflated_noise = replace(
        noise,
        variance=rows["variance"] + observation_variance,
        night_variance=shared if shared.any() else None,
    )
    return spec.replace_component(noise, inflated_noise).drop_components(Outliers)


def _make_rotation_priors(layout: Layout, periods: np.ndarray) -> tuple[TruncatedNormal, PowerLaws]:
    """Return the indicators' priors on period and coherence, within the mode of `periods`."""
    period_cells, coherence_cells = layout.rotation.shape
    full_prior = layout.priors["rotation_period"]
    half_width = max(4 * np.log(periods).std(), 0.02)
    log_values = np.log(np.median(periods)) + half_width * np.linspace(-1, 1, 101)
    cell = (
        np.clip((log_values - full_prior.low) / (full_prior.high - full_prior.low), 0, 1)
        * period_cells
    )
    table = layout.rotation[np.minimum(cell.astype(int), period_cells - 1)]

    grid = np.exp(log_values)
    mean = np.average(grid, weights=table.sum(axis=1))
    sigma = np.sqrt(np.average((grid - mean) ** 2, weights=table.sum(axis=1)))
    period = TruncatedNormal(float(mean), float(sigma), float(grid[0]), float(grid[-1]))

    full_prior = layout.priors["coherence"]
    edges = np.exp(np.linspace(full_prior.low, full_prior.high, coherence_cells + 1))
    likely = np.flatnonzero(table.sum(axis=0) > 0.02 * table.sum())
    return period, PowerLaws.from_limits(edges[likely[0]], edges[likely[-1] + 1])


def _restrict_to_rotation_mode(
    spec: ModelSpec, layout: Layout, records: np.ndarray, measured: Period | None
) -> tuple[ModelSpec, np.ndarray]:
    """Restrict the rotation period, and `records`, to the most probable mode."""
    periods = layout.get_values(records, "rotation_period")
    inside = get_dominant_mode_mask(np.log(periods))
    period, coherence = _make_rotation_priors(layout, periods[inside])
    is_restricted = "rotation_period" not in spec.user_priors  # a user prior is restored unchanged
    notes = list(spec.notes)
    if is_restricted and inside.mean() < 0.9:
        notes.append(
            f"rotation_period is held to its likeliest mode, which has {inside.mean():.0%} of the "
            "probability. Its error is that of this mode alone."
        )
    if is_restricted and measured and not period.lower < measured.value < period.upper:
        notes.append(
            "rotation_period describes what the indicators leave in the velocities; the star "
            f"itself rotates in {measured.value:.4g} d."
        )
    (rotation,) = spec.get_components(Rotation)
    spec = spec.replace_component(rotation, replace(rotation, table=None))
    spec = spec.with_priors({"rotation_period": period, "coherence": coherence})
    return replace(spec, notes=tuple(notes)), records[inside]


def _restrict_to_cycle_counts(
    spec: ModelSpec, records: np.ndarray, peaks: dict[str, Peak]
) -> tuple[ModelSpec, np.ndarray]:
    """Restrict each period that has cycle-count aliases, and `records`, to the main alias.

    The prior is truncated, because a smooth one cannot exclude so close an alias without narrowing
    the mode itself.
    """
    notes = list(spec.notes)
    for slot, planet in enumerate(spec.planets):
        peak = peaks.get(planet.name)
        if peak is None or not peak.is_cycle_count_alias:
            continue
        longest, shortest = (float(1 / frequency) for frequency in peak.limits)
        prior = TruncatedNormal(1 / peak.frequency, 2 * (longest - shortest), shortest, longest)
        spec = spec.with_priors({planet.get_label("period"): prior})
        period = 1 / records["planets"]["frequency"][:, slot]
        if (inside := (shortest < period) & (period < longest)).any():
            records = records[inside]
        notes.append(
            f"The count of {planet.name}'s cycles across a gap in the data is open. Its period is "
            "held to the likeliest count, and its error is that of this count alone."
        )
    return replace(spec, notes=tuple(notes)), records


def _fix_shrinkage_scales(spec: ModelSpec, layout: Layout, records: np.ndarray) -> ModelSpec:
    """Replace each shrinkage prior by a normal prior that covers the coefficient's draws."""
    priors: dict[str, Prior] = {}
    for column in layout.columns:
        if layout.priors[column.width].is_free:
            width = np.quantile(layout.get_values(records, column.width), WIDTH_QUANTILE)
            priors[column.label] = Normal(0, float(width))
    return spec.with_priors(priors)


def _get_initial_noise_values(
    spec: ModelSpec, layout: Layout, draw: np.ndarray, noise: float
) -> dict[str, float]:
    """Return the values of `draw`, moved off the prior bounds, where the gradient vanishes."""
    start = {}
    for parameter in spec.parameters:
        if parameter.label not in layout.priors:
            continue
        value = float(layout.get_values(draw, parameter.label))
        if parameter.member is not None and not parameter.prior.is_user_defined:
            value = max(value, MIN_INITIAL_NOISE_FRACTION * noise)
        elif isinstance(prior := parameter.prior, PowerLaws):
            margin = 0.02 * (prior.high - prior.low)
            value = np.clip(value, np.exp(prior.low + margin), np.exp(prior.high - margin))
        start[parameter.label] = float(value)
    return start


def _get_initial_coefficients(
    spec: ModelSpec, layout: Layout, draw: np.ndarray
) -> dict[str, float]:
    coefficients = layout.get_coefficients(draw)
    return {
        parameter.label: parameter.prior.to_linear_form()[0] + float(coefficients[parameter.label])
        for component in spec.get_components(Linear)
        for parameter in component.parameters
    }


def _get_initial_elements(planet: PlanetSpec, orbit: np.ndarray, t_ref: float) -> dict[str, float]:
    """Convert the sampler's `orbit` to the elements of `Planet`."""
    K = orbit["a"]
    omega = orbit["omega"]
    t_conj = orbit["conjunction"]
    if not planet.is_timed:  # then omega and the phase are in the two amplitudes
        K = np.hypot(orbit["a"], orbit["b"])
        omega = omega + np.arctan2(-orbit["b"], orbit["a"])
        longitude = TWO_PI * orbit["phase"] + omega
        at_conjunction = compute_conjunction_longitude(
            *compute_eccentricity_vector(orbit["ecc"], omega)
        )
        cycles = (at_conjunction - longitude) / TWO_PI
        t_conj = (cycles - round(cycles)) / orbit["frequency"]
    elements = {
        "period": 1 / orbit["frequency"],
        "K": max(K, 0.01),
        "ecc": orbit["ecc"],
        "omega": omega,
        "t_conj": t_ref + t_conj,
    }
    return {planet.get_label(element): float(value) for element, value in elements.items()}


def _configure_planets_for_nuts(spec: ModelSpec, records: np.ndarray) -> tuple[PlanetSpec, ...]:
    """Give each planet a prior on K and the parameterisation that suits its eccentricity."""
    periods = {planet.name: planet.period for planet in spec.planets}
    K_means = compute_default_widths(spec.data, spec.trend_degree, periods).K
    planets = []
    for slot, planet in enumerate(spec.planets):
        if planet.origin != "companion":  # a companion already has both
            K_mean = max(K_means[planet.name], K_MEAN * spec.start[planet.get_label("K")])
            min_ecc = np.quantile(records["planets"]["ecc"][:, slot], 0.01)
            is_free = not planet.priors.keys() & {"t_conj", "ecc", "omega"}
            planet = planet.with_priors({planet.get_label("K"): Exponential(K_mean)})
            planet = replace(planet, eccentric=bool(is_free and min_ecc > HIGH_ECC_THRESHOLD))
        planets.append(planet)
    return tuple(planets)


def _replace_offsets_with_levels(spec: ModelSpec, curve: np.ndarray) -> ModelSpec:
    """Replace each offset by `level`: the offset plus the instrument's mean of `curve`."""
    (offsets,) = spec.get_components(Offsets)
    start = dict(spec.start)
    levels = []
    for offset, rows in zip(
        offsets.parameters, offsets.build_design_matrix(spec.data), strict=True
    ):
        levels.append(replace(offset, name="level"))
        start[levels[-1].label] = start.pop(offset.label) + float(curve[rows > 0].mean())
    spec = spec.replace_component(offsets, replace(offsets, parameters=tuple(levels)))
    return replace(spec, start=start)


def build_nuts_spec(
    run: Run,
    detected_signals: dict[str, Signal],
    companion: Companion | None,
    rotation: Period | None,
    cores: int,
) -> ModelSpec:
    """Condition the model of `run` on its known planets, `detected_signals` and `companion`."""
    spec = replace(run.spec, notes=())
    names = sorted(detected_signals, key=lambda name: -detected_signals[name].peaks[0].frequency)
    planets = [
        _make_planet_from_peak(name, detected_signals[name].peaks[0], run.layout.span)
        for name in names
    ]
    orbits = [_get_median_orbit(detected_signals[name].peaks[0]) for name in names]
    has_companion = companion is not None and bool(companion.name)
    if companion is not None and has_companion:
        spec = spec.drop_components(Trend)  # it is degenerate with the companion
        planets.append(make_companion_spec(companion.name, run.layout.span))
        orbits.append(_get_initial_companion_orbit(run))
    spec = _fix_planet_set(spec, planets)
    if "ecc" in spec.user_priors:  # the detected planets were sampled under this prior
        spec = apply_user_priors(spec, select_detect_priors(run.spec, spec.user_priors))
    layout = build_layout(spec)
    records, states = _sample_conditional_posterior(run, layout, orbits, cores)
    noise = run.compute_noise_level(records)

    spec = _fix_outlier_levels(spec, layout, states)
    if spec.get_components(Rotation):
        spec, records = _restrict_to_rotation_mode(spec, layout, records, rotation)
    spec = _fix_shrinkage_scales(spec, layout, records)
    spec, records = _restrict_to_cycle_counts(
        spec, records, {x: detected_signals[x].peaks[0] for x in names}
    )

    # Start from one high-likelihood draw, so that the parameters are mutually consistent.
    draw = records[np.argsort(records["log_likelihood"])[int(0.9 * (len(records) - 1))]]
    start = _get_initial_noise_values(spec, layout, draw, noise) | _get_initial_coefficients(
        spec, layout, draw
    )
    for planet, orbit in zip(spec.planets, draw["planets"], strict=True):
        start |= _get_initial_elements(planet, orbit, layout.t_ref)
    spec = replace(spec, start=start, unknown_planets=None)
    if has_companion:
        spec = _replace_offsets_with_levels(
            spec, compute_velocity(draw["planets"][-1], spec.data.t - layout.t_ref)
        )
    return apply_user_priors(
        replace(spec, planets=_configure_planets_for_nuts(spec, records)), spec.user_priors
    )
