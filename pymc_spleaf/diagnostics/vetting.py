"""Vetting flags and vetoes for the signals of `detect`."""

from typing import Any, NamedTuple

import numpy as np

from pymc_spleaf._base.constants import SOLAR_CIRCUMFERENCE_M_PER_S_DAYS
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    Severity,
)
from pymc_spleaf._base.periods import get_period_flags
from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.diagnostics.planet_pairs import find_harmonic_number, find_resonance
from pymc_spleaf.inference.rjmcmc.activity import (
    MODE_HALF_WIDTH,
    get_dominant_mode_mask,
    get_user_rotation_period,
)
from pymc_spleaf.inference.rjmcmc.companion import MAX_CYCLE_K
from pymc_spleaf.inference.rjmcmc.run import Run
from pymc_spleaf.inference.rjmcmc.signals import Peak, Signal, compute_peak_half_width
from pymc_spleaf.model.components import Period, Rotation
from pymc_spleaf.observations.rv.statistics import get_night_indices
from pymc_spleaf.observations.rv.stellar import ROTATION_PERIOD
from pymc_spleaf.orbits.elements import OrbitalElements

MIN_ROTATION_MODE_PROBABILITY = 0.7  # for the rotation period to count as measured
ROTATION_TOLERANCE = 0.1
# Δχ² at a p-value of 0.001, with two and four degrees of freedom.
DELTA_CHI2_THRESHOLD_INDICATOR = 13.8
DELTA_CHI2_THRESHOLD_STATIONARITY = 18.5
# Activity is about thirty times less probable away from the rotation harmonics and cycle periods,
# so the indicator's likelihood ratio, exp(Δχ²/2), must be that much higher there.
DELTA_CHI2_THRESHOLD_OTHER_PERIODS = DELTA_CHI2_THRESHOLD_INDICATOR + 2 * np.log(30)
MAX_ACTIVITY_SIGNAL_TO_NOISE = 20  # spots with a larger K would also increase the scatter
MIN_CYCLE_DAYS = 1000  # days
# Most stars have a cycle that is longer than this, in days, and weaker than this, in m/s.
TYPICAL_CYCLE_DAYS = 2000
TYPICAL_CYCLE_K = 5
CYCLE_GRID_SIZE = 100
MIN_CYCLE_DELTA_CHI2_FRACTION = 0.9  # of an indicator's maximum Δχ² at long periods
MAX_RUN_DIFFERENCE = 0.2  # between two runs' probabilities
MIN_ALIAS_CORRELATION = 0.7  # between a known planet and its alias, at the observation times
MIN_K_RATIO = 3  # times in K
MIN_DOMINANT_K_RATIO = 5
MAX_SPOT_VELOCITY_FRACTION = 0.02  # of the equatorial rotation speed
TIDAL_PERIOD_DAYS = 5  # few shorter orbits have an eccentricity above TIDAL_ECC
TIDAL_ECC = 0.2
MIN_SPOT_ROTATIONS = 10  # fewer cannot distinguish an exact harmonic from a resonant planet
MIN_MAIN_PEAK_FRACTION = 0.5  # of a signal's probability, so that its period is probably correct
# Aliases within this relative frequency differ only in the cycle count across a long gap.
CYCLE_COUNT_ALIAS_TOLERANCE = 0.02
STRONG_SIGNAL_TO_NOISE = 3  # telluric and instrumental signals are weaker
HARMONIC_NAMES = "", "half ", "a third of ", "a quarter of "


def _make_flag(code: Code, message: str, *, is_veto: bool, **values: Any) -> Diagnostic:
    """A signal with a veto is not reported as a planet, whatever its probability."""
    return Diagnostic(code, message, {"is_veto": is_veto, **values}, Severity.INFO)


def measure_rotation(run: Run) -> Period | None:
    """Return the rotation period from the velocities or the indicators, or None.

    After regression on the indicators, the kernel may fit only a harmonic. If the indicators give a
    period, the velocities can therefore only refine it.
    """
    if not run.spec.get_components(Rotation):
        return None
    periods = run.layout.get_values(run.draws.records, "rotation_period").ravel()
    if get_user_rotation_period(run.spec.user_priors):
        return Period(float(np.median(periods)), round(float(periods.std()), 6))
    indicated = None if "rotation_period" in run.spec.user_priors else run.indicated_period
    in_mode = periods[get_dominant_mode_mask(np.log(periods))]
    period = float(np.median(in_mode))
    if len(in_mode) < MIN_ROTATION_MODE_PROBABILITY * len(periods):
        return indicated
    if indicated and abs(np.log(period / indicated.value)) > 2 * MODE_HALF_WIDTH:
        return indicated
    # The velocities alone cannot distinguish the period from its half or its double.
    return Period(period, float(in_mode.std()) if indicated else period / 2)


def _get_calendar_flags(frequency: float, span: float, is_weak: bool) -> list[Diagnostic]:
    return [
        _make_flag(flag.code, flag.message, is_veto=is_weak or flag.code == Code.EXCEEDS_BASELINE)
        for flag in get_period_flags(1 / frequency, span, [])
    ]


def _get_rotation_flags(frequency: float, rotation: Period | None) -> list[Diagnostic]:
    """Flag the rotation harmonics. No veto: the probability already accounts for the rotation."""
    return [
        _make_flag(Code.NEAR_ROTATION, f"near {name}the rotation period", is_veto=False)
        for harmonic_number, name in enumerate(HARMONIC_NAMES, start=1)
        if rotation and abs(frequency * rotation.value / harmonic_number - 1) < ROTATION_TOLERANCE
    ]


def _get_nearby_frequencies(run: Run, frequency: float) -> np.ndarray:
    return frequency + compute_peak_half_width(frequency, run.layout.span) * np.array(
        [-0.25, 0, 0.25]
    )


def _get_indicator_flags(run: Run, frequency: float, veto_threshold: float) -> list[Diagnostic]:
    """Flag indicators with power at `frequency`. Above `veto_threshold` in Δχ², veto the signal."""
    return [
        _make_flag(
            Code.SEEN_IN_INDICATOR,
            f"seen in {series.indicator.name} {delta_chi2:.0f}",
            is_veto=delta_chi2 > veto_threshold,
            indicator=series.indicator.name,
            delta_chi2=delta_chi2,
        )
        for series in run.indicators
        if (delta_chi2 := series.compute_delta_chi2(_get_nearby_frequencies(run, frequency)).max())
        > DELTA_CHI2_THRESHOLD_INDICATOR
    ]


def _get_cycle_flags(run: Run, frequency: float) -> list[Diagnostic]:
    """Veto the signal if an indicator has a cycle at `frequency`, at any phase.

    The indicator's red noise would absorb the cycle, and a regressor misses it if the velocities
    lag. The test therefore omits the drift kernel, and requires that no other long period fits much
    better.
    """
    cycles = np.linspace(0.5 / run.layout.span, 1 / MIN_CYCLE_DAYS, CYCLE_GRID_SIZE)
    flags = []
    for series in run.indicators:
        delta_chi2 = series.compute_delta_chi2(
            _get_nearby_frequencies(run, frequency), with_drift=False
        ).max()
        best = series.compute_delta_chi2(cycles, with_drift=False).max()
        if delta_chi2 > max(DELTA_CHI2_THRESHOLD_INDICATOR, MIN_CYCLE_DELTA_CHI2_FRACTION * best):
            flags.append(
                _make_flag(
                    Code.MAGNETIC_CYCLE,
                    f"at the period of {series.indicator.name}'s cycle",
                    is_veto=True,
                )
            )
    return flags


def _get_activity_flags(
    run: Run, orbit: OrbitalElements, rotation: Period | None, noise: float
) -> list[Diagnostic]:
    flags = _get_rotation_flags(1 / orbit.period, rotation)
    if orbit.period > MIN_CYCLE_DAYS and orbit.K < MAX_CYCLE_K:
        # Only an indicator distinguishes a typical cycle from a planet, and cycles are more common.
        is_typical = orbit.period > TYPICAL_CYCLE_DAYS and orbit.K < TYPICAL_CYCLE_K
        text = "as long and as weak as a magnetic cycle"
        flags.append(
            _make_flag(Code.MAGNETIC_CYCLE, text, is_veto=is_typical and not run.indicators)
        )
        flags += _get_cycle_flags(run, 1 / orbit.period)
    veto_threshold = (
        DELTA_CHI2_THRESHOLD_INDICATOR
        if flags or orbit.period > MIN_CYCLE_DAYS
        else DELTA_CHI2_THRESHOLD_OTHER_PERIODS
    )
    if MAX_ACTIVITY_SIGNAL_TO_NOISE * noise < orbit.K:
        veto_threshold = np.inf
    return flags + _get_indicator_flags(run, 1 / orbit.period, veto_threshold)


def _get_known_alias_flags(
    run: Run, peak: Peak, known: list[tuple[str, float]]
) -> list[Diagnostic]:
    """Veto an alias of a known planet, which fits the residual of a wrong phase or period."""
    rows = run.layout.rows
    phasor = np.exp(1j * TWO_PI * peak.frequency * rows["t"])
    names = []
    for name, frequency in known:
        other = np.exp(1j * TWO_PI * frequency * rows["t"])
        # The spectral window, at the difference and at the sum of the two frequencies.
        window = max(abs(np.mean(phasor / other)), abs(np.mean(phasor * other)))
        is_resolved = abs(peak.frequency - frequency) * run.layout.span > 1
        if window > MIN_ALIAS_CORRELATION and is_resolved:
            names.append(name)
    return [
        _make_flag(Code.ALIAS_OF_SIGNAL, f"an alias of {name}", is_veto=True)
        for name in dict.fromkeys(names)
    ]


def _get_harmonic_flags(
    run: Run, orbit: OrbitalElements, others: list[OrbitalElements]
) -> list[Diagnostic]:
    """Veto a harmonic of a stronger signal, the residual of a non-Keplerian waveform."""
    strong = [other for other in others if other.K > MIN_K_RATIO * orbit.K]
    for other in strong:
        # The orbits of a resonant pair precess, which makes harmonics stronger and less exact.
        interacts = any(find_resonance(other, partner) for partner in strong)
        is_exact = other.K > MIN_DOMINANT_K_RATIO * orbit.K and find_harmonic_number(
            orbit, other, run.layout.span
        )
        if is_exact or (interacts and find_harmonic_number(orbit, other)):
            text = f"a harmonic of the stronger signal at {other.period:.6g} d"
            return [_make_flag(Code.HARMONIC_OF_SIGNAL, text, is_veto=True)]
    return []


def _is_consistent_with_spots(run: Run, orbit: OrbitalElements) -> bool:
    """Return whether rotation could cause `orbit`, and no indicator is available to test it."""
    could_rotate = ROTATION_PERIOD.low < np.log(orbit.period) < ROTATION_PERIOD.high
    is_weak = MAX_SPOT_VELOCITY_FRACTION * SOLAR_CIRCUMFERENCE_M_PER_S_DAYS / orbit.period > orbit.K
    rotation_count = run.layout.span / orbit.period
    return not run.indicators and could_rotate and is_weak and rotation_count > MIN_SPOT_ROTATIONS


def _get_spot_flags(run: Run, signal: Signal, others: list[OrbitalElements]) -> list[Diagnostic]:
    """Veto exact harmonics, which long-lived spots cause and even resonant planets seldom do."""
    orbit = get_median_elements(signal)
    for other in others:
        shorter, longer = sorted([orbit, other])
        has_similar_K = max(orbit.K, other.K) <= MIN_DOMINANT_K_RATIO * min(orbit.K, other.K)
        is_exact = find_harmonic_number(shorter, longer, run.layout.span) in (2, 3)
        if has_similar_K and is_exact and _is_consistent_with_spots(run, longer):
            text = f"in exact step with {other.period:.6g} d, as from long-lived spots"
            return [_make_flag(Code.SPOT_SIGNATURE, text, is_veto=True)]
    # An eccentric orbit can also absorb such a harmonic, but tides circularise short orbits.
    is_eccentric = np.quantile(signal.peaks[0].orbits["ecc"], 0.05) > TIDAL_ECC
    if is_eccentric and orbit.period < TIDAL_PERIOD_DAYS and _is_consistent_with_spots(run, orbit):
        return [
            _make_flag(
                Code.SPOT_SIGNATURE,
                "too eccentric for its period, as from long-lived spots",
                is_veto=True,
            )
        ]
    return []


def _get_stationarity_flags(run: Run, signal: Signal, K: float) -> list[Diagnostic]:
    """Veto `signal` if its amplitude or phase differs between thirds of the nights."""
    layout = run.layout
    states = run.draws.states
    is_occupied = np.arange(layout.slot_count) < states["count"][:, None]
    states = states[
        (is_occupied & signal.contains_frequency(states["planets"]["frequency"])).any(axis=1)
    ][-8:]
    if not len(states):
        return []
    night = get_night_indices(run.spec.data)
    times = np.bincount(night, run.spec.data.t) / np.bincount(night)
    third = np.digitize(times, np.quantile(times, [1 / 3, 2 / 3]))[night][layout.order]

    delta_chi2 = 0.0  # in χ²
    change = 0.0  # in m/s
    for contrast in ([-1, 0, 1], [-0.5, 1, -0.5]):
        envelope = np.array(contrast)[third]
        scan = layout.scan_frequencies(states, np.array([signal.peaks[0].frequency]), envelope)
        amplitudes, _ = scan.estimate_amplitudes(1e4)
        delta_chi2 += float(np.median(scan.compute_delta_chi2(1e4)))
        change = max(change, float(np.median(np.linalg.norm(amplitudes, axis=-1))))
    if delta_chi2 > DELTA_CHI2_THRESHOLD_STATIONARITY and change > K / 3:
        return [
            _make_flag(
                Code.NON_STATIONARY,
                f"not steady in amplitude or phase {delta_chi2:.0f}",
                is_veto=True,
            )
        ]
    return []


def get_median_elements(signal: Signal) -> OrbitalElements:
    peak = signal.peaks[0]
    return OrbitalElements(1 / peak.frequency, float(np.median(peak.amplitudes)))


class VettingContext(NamedTuple):
    """The star's properties and the other signals, against which a signal is vetted."""

    rotation: Period | None
    noise: float  # of one observation, in m/s
    known: list[tuple[str, float]]  # a known planet's name, with each frequency that it may have
    known_orbits: list[OrbitalElements]
    likely_signals: list[Signal]


def vet_signal(run: Run, signal: Signal, context: VettingContext) -> list[Diagnostic]:
    peak = signal.peaks[0]
    orbit = get_median_elements(signal)
    others = [get_median_elements(other) for other in context.likely_signals if other is not signal]
    flags = [
        *_get_calendar_flags(
            peak.frequency,
            run.layout.span,
            is_weak=STRONG_SIGNAL_TO_NOISE * context.noise > orbit.K,
        ),
        *_get_activity_flags(run, orbit, context.rotation, context.noise),
        *_get_stationarity_flags(run, signal, orbit.K),
        *_get_known_alias_flags(run, peak, context.known),
        *_get_harmonic_flags(run, orbit, others + context.known_orbits),
        *_get_spot_flags(run, signal, others),
    ]
    cycle_count_aliases = [
        alias
        for alias in signal.peaks
        if abs(alias.frequency / peak.frequency - 1) < CYCLE_COUNT_ALIAS_TOLERANCE
    ]
    if Signal(cycle_count_aliases).probability < MIN_MAIN_PEAK_FRACTION * signal.probability:
        flags.append(
            _make_flag(
                Code.UNRESOLVED_ALIASES, "no one period stands out among its aliases", is_veto=True
            )
        )
    if np.ptp(signal.present.mean(axis=1)) > MAX_RUN_DIFFERENCE:
        flags.append(_make_flag(Code.SIGNAL_NOT_CONVERGED, "the runs disagree on it", is_veto=True))
    return flags
