"""Conversion of the sampler's draws to a `Detection`."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    Severity,
    format_flags,
)
from pymc_spleaf._base.formatting import format_near_limit
from pymc_spleaf.diagnostics.detection_checks import check_detection_model
from pymc_spleaf.diagnostics.ephemeris import find_ephemeris_mismatch
from pymc_spleaf.diagnostics.planet_pairs import check_planet_pairs
from pymc_spleaf.diagnostics.vetting import (
    MAX_RUN_DIFFERENCE,
    VettingContext,
    measure_rotation,
    vet_signal,
)
from pymc_spleaf.inference.rjmcmc.companion import Companion, find_companion
from pymc_spleaf.inference.rjmcmc.conditioning import build_nuts_spec
from pymc_spleaf.inference.rjmcmc.limits import compute_amplitude_bounds
from pymc_spleaf.inference.rjmcmc.record import (
    build_signals_table,
    format_aliases,
    get_flagged_signals,
    name_planets,
)
from pymc_spleaf.inference.rjmcmc.run import Run
from pymc_spleaf.inference.rjmcmc.signals import (
    LIKELY_PROBABILITY,
    Signal,
    compute_run_disagreement,
    find_signals,
)
from pymc_spleaf.model.components import TREND, Regressors, Trend
from pymc_spleaf.model.names import assign_names, check_unused_names
from pymc_spleaf.model.planets import PlanetSpec
from pymc_spleaf.model.priors import HierarchicalNormal
from pymc_spleaf.observations.rv.in_transit import check_in_transit_velocities
from pymc_spleaf.observations.rv.indicators import compute_robust_sd
from pymc_spleaf.observations.rv.statistics import get_night_indices
from pymc_spleaf.observations.rv.stellar import LARGE_ERROR_LABEL
from pymc_spleaf.orbits.elements import OrbitalElements
from pymc_spleaf.workflow.detection_result import Detection

# The least probabilities at which a signal, and one of its aliases, are listed.
MIN_LISTED_PROBABILITY = 0.05
MIN_LISTED_ALIAS_PROBABILITY = 0.01
UPPER_LIMIT_QUANTILE = 0.95
MASS_NOT_DETECTED = "mass not detected"


def _summarize_elements(orbits: np.ndarray, K: np.ndarray) -> dict[str, Any]:
    period = 1 / orbits["frequency"]
    return {
        "period": np.median(period),
        "K": np.median(K),
        "ecc": np.median(orbits["ecc"]),
        "period_sd": compute_robust_sd(period),
        "K_sd": compute_robust_sd(K),
        "K_upper": np.nan,
    }


def _make_known_planet_row(planet: PlanetSpec, orbits: np.ndarray) -> dict[str, Any]:
    """Summarise a known planet. With a known phase, K has a flat prior and can be negative."""
    K = orbits["a"] if planet.is_timed else np.hypot(orbits["a"], orbits["b"])
    row = _summarize_elements(orbits, K)
    row.update(probability=1.0, period_probability=1.0, aliases=(), flags="")
    row.update(known=planet.name, planet=True)
    # The norm of a noisy vector is biased upwards, so a free phase needs a higher threshold.
    if row["K"] < (3 if planet.is_timed else 4) * row["K_sd"]:
        row["K_upper"] = (
            np.quantile(K[K > 0], UPPER_LIMIT_QUANTILE) if (K > 0).sum() > 50 else 2 * K.std()
        )
        row["flags"] = MASS_NOT_DETECTED
    return row


def _make_signal_row(signal: Signal, flags: list[Diagnostic], threshold: float) -> dict[str, Any]:
    first, *others = signal.peaks
    aliases = [
        (1 / p.frequency, p.probability)
        for p in others
        if p.probability >= MIN_LISTED_ALIAS_PROBABILITY
    ]
    return _summarize_elements(first.orbits, first.amplitudes) | {
        "probability": signal.probability,
        "period_probability": first.probability,
        "aliases": tuple(aliases),
        "flags": format_flags(flags),
        "known": "",
        "planet": signal.probability >= threshold
        and not any(flag.values["is_veto"] for flag in flags),
    }


def _compute_outlier_probabilities(run: Run, noise: float) -> np.ndarray:
    """Return each observation's outlier probability: alone, by night, or by large-error group."""
    data = run.spec.data
    by_row, by_night = run.layout.to_data_order(run.draws.outlier_probabilities)
    night = get_night_indices(data)
    probability = by_row + np.bincount(night, by_night)[night]
    for component in run.spec.get_components(Regressors):
        if component.name == LARGE_ERROR_LABEL:
            has_large_error = component.values[0] > 0
            shift = run.layout.get_coefficients(run.draws.records)[component.parameters[0].label]
            limit = 3 * np.hypot(noise, np.median(data.rv_err[has_large_error]))
            probability[has_large_error] += np.mean(np.abs(shift) > limit)
    return np.minimum(probability, 1)


def _check_signals(
    signals: pd.DataFrame, threshold: float, companion: Companion | None, flags: list[Diagnostic]
) -> list[Diagnostic]:
    diagnostics = []
    if companion is not None:  # it replaces the warning on the signal that exceeds the baseline
        diagnostics.append(
            Diagnostic(Code.LONG_PERIOD_COMPANION, str(companion), asdict(companion))
        )
        signals = signals.drop(index=get_flagged_signals(flags, Code.EXCEEDS_BASELINE))
    row: Any
    for row in signals.itertuples():
        if row.probability >= threshold and row.flags and not row.known:
            status = "is flagged" if row.planet else "is likely, but not reported as a planet"
            diagnostics.append(
                Diagnostic(
                    Code.FLAGGED_SIGNAL,
                    f"The signal at {row.period:.6g} d {status}: {row.flags}.",
                    {"period": row.period, "is_planet": row.planet, "flags": row.flags},
                )
            )
        if -3 * row.K_sd > row.K:
            diagnostics.append(
                Diagnostic(
                    Code.NEGATIVE_AMPLITUDE,
                    f"K of {row.known} comes out negative, {row.K:.2f} ± {row.K_sd:.2f} m/s. Is "
                    f"t_conj of {row.known} a transit, on the data's time scale? MJD is half a day "
                    "off JD.",
                    {"planet": row.known, "K": row.K, "K_sd": row.K_sd},
                )
            )
        if row.planet and row.period_probability < threshold:
            others = format_aliases(row.aliases)
            diagnostics.append(
                Diagnostic(
                    Code.AMBIGUOUS_PERIOD,
                    f"The planet at {row.period:.6g} d may be at {others}.",
                    {"period": row.period, "aliases": row.aliases},
                )
            )
    return diagnostics


def _check_run_agreement(signals: list[Signal], run_count: int, draw_count: int) -> Diagnostic:
    max_difference, disputed = compute_run_disagreement(signals)
    start = f"{run_count} runs of {draw_count} draws differ by"
    if max_difference <= MAX_RUN_DIFFERENCE or disputed is None:
        return Diagnostic(
            Code.RUNS_AGREE,
            f"The chains agree: {start} at most {max_difference:.2f} in any probability.",
            {"max_difference": max_difference},
            severity=Severity.INFO,
        )
    return Diagnostic(
        Code.RUNS_DISAGREE,
        f"The chains do NOT agree: {start} "
        f"{format_near_limit(max_difference, MAX_RUN_DIFFERENCE, 3)} in the probability at "
        f"{1 / disputed.frequency:.6g} d (limit {MAX_RUN_DIFFERENCE}). Try a higher effort.",
        {"max_difference": max_difference, "period": 1 / disputed.frequency},
        severity=Severity.ERROR,
    )


def _choose_companion_name(
    run: Run, planets: list[str], requested_names: dict[str, float] | None
) -> str:
    """Return the next letter, or "" if the user set the trend or offsets or no slot is free."""
    trends = [trend.parameters[0].prior for trend in run.spec.get_components(Trend)]
    is_described = any(label.startswith((*TREND, "offset")) for label in run.spec.user_priors)
    if is_described or not all(isinstance(prior, HierarchicalNormal) for prior in trends):
        return ""
    return (
        assign_names([np.inf], planets, requested_names)[0]
        if len(planets) < run.layout.slot_count
        else ""
    )


def summarize_run(
    run: Run, threshold: float, requested_names: dict[str, float] | None = None
) -> Detection:
    """Build the `Detection`. `requested_names` maps the user's planet names to periods."""
    records = run.draws.records
    rotation = measure_rotation(run)
    noise = run.compute_noise_level(records)
    signals = find_signals(run.layout, records)
    listed = [
        signal for signal in signals if signal.probability >= min(MIN_LISTED_PROBABILITY, threshold)
    ]

    known_rows = [
        _make_known_planet_row(planet, records["planets"][..., slot].ravel())
        for slot, planet in enumerate(run.spec.planets)
    ]
    known = [(planet.name, 1 / planet.period) for planet in run.spec.planets]
    diagnostics = list(run.spec.photometry.diagnostics if run.spec.photometry else ())
    for slot, planet in enumerate(run.spec.planets):
        if mismatch := find_ephemeris_mismatch(run, slot):
            known.append((planet.name, mismatch.frequency))
            diagnostics.append(mismatch.diagnostic)
    context = VettingContext(
        rotation,
        noise,
        known,
        known_orbits=[OrbitalElements(row["period"], row["K"]) for row in known_rows],
        likely_signals=[signal for signal in signals if signal.probability >= LIKELY_PROBABILITY],
    )
    flags_by_signal = [vet_signal(run, signal, context) for signal in listed]
    signal_rows = list(
        map(partial(_make_signal_row, threshold=threshold), listed, flags_by_signal, strict=True)
    )
    flags = [
        Diagnostic(
            Code.MASS_NOT_DETECTED,
            MASS_NOT_DETECTED,
            {"signal": index, "is_veto": False, "K_upper": row["K_upper"]},
            Severity.INFO,
        )
        for index, row in enumerate(known_rows)
        if np.isfinite(row["K_upper"])
    ]
    for index, vetting_flags in enumerate(flags_by_signal, start=len(known_rows)):
        flags += [replace(flag, values=flag.values | {"signal": index}) for flag in vetting_flags]
    table = build_signals_table(name_planets(known_rows + signal_rows, requested_names))
    names = table["name"].iloc[len(known_rows) :]
    detected_signals = {name: signal for name, signal in zip(names, listed, strict=True) if name}
    name = _choose_companion_name(run, table["name"][table["planet"]].tolist(), requested_names)
    companion = find_companion(run, signals, noise, threshold, name)

    histogram = np.bincount(
        records["count"].astype(int).ravel(), minlength=run.layout.slot_count + 1
    )
    count = histogram / records.size
    diagnostics += _check_signals(table, threshold, companion, flags)
    planets = table[table["planet"]]
    diagnostics += check_planet_pairs(
        list(map(OrbitalElements, planets["period"], planets["K"], strict=True))
    )
    diagnostics += check_unused_names(table["name"], requested_names)
    diagnostics += check_detection_model(run, count, rotation)
    convergence = _check_run_agreement(signals, *records.shape)
    diagnostics += check_in_transit_velocities(run.spec.planets, run.spec.data)
    peaks = [(1 / peak.frequency, peak.probability) for signal in signals for peak in signal.peaks]
    indicators = [series.indicator for series in run.indicators]
    activity = [(indicator.values, indicator.slow) for indicator in indicators]
    return Detection(
        data=run.spec.data,
        signals=table,
        companion=companion,
        rotation=rotation.value if rotation else None,
        rotation_sd=rotation.sd if rotation else None,
        is_rotation_indicated=bool(rotation and run.is_rotation_confirmed),
        indicators=tuple(indicator.name for indicator in indicators),
        findings=(*diagnostics, *flags),
        threshold=threshold,
        random_seed=run.seed,
        noise=run.spec.noise,
        photometry=run.spec.photometry,
        convergence=convergence,
        notes=run.spec.notes,
        count_probabilities=count,
        outlier_probabilities=_compute_outlier_probabilities(run, noise),
        peaks=np.reshape(peaks, (-1, 2)),
        activity=np.reshape(activity, (-1, 2, len(run.spec.data))),
        compute_bounds=partial(compute_amplitude_bounds, run.layout, run.draws.states, listed),
        build_spec=partial(build_nuts_spec, run, detected_signals, companion, rotation),
    )
