"""Tests of each known planet's ephemeris against the velocities."""

from typing import NamedTuple

import numpy as np

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
)
from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.inference.rjmcmc.layout import Layout
from pymc_spleaf.inference.rjmcmc.reduced_states import make_reduced_states
from pymc_spleaf.inference.rjmcmc.run import Run
from pymc_spleaf.inference.rjmcmc.sampler import RUN_COUNT
from pymc_spleaf.inference.rjmcmc.signals import compute_velocity

DELTA_CHI2_THRESHOLD = 16  # four standard deviations
PLANET_PENALTY = 25  # in χ²: the approximate Occam penalty of a planet's parameters
MAX_RELATIVE_FREQUENCY_SHIFT = 0.07  # the prior excludes a second planet within this range
PERIOD_RATIO_TOLERANCE = 0.02
MAX_FREQUENCIES = 2000
DISABLED_LOG_WIDTH = -30  # a `log_width` that removes a planet's signal


class Mismatch(NamedTuple):
    """A known planet's phase or period that the data reject."""

    frequency: float  # of the best fit
    diagnostic: Diagnostic


def _make_penalized_states(
    layout: Layout, state: np.ndarray, slot: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the reduced states, and the Occam penalty in χ² of what each has had removed.

    Long-lived spots at the known planet's period have as many degrees of freedom as a planet.
    """
    states, removed_counts = make_reduced_states(layout, state)
    cycles = layout.get_values(state, "rotation_period") * state["planets"]["frequency"][slot]
    if min(abs(cycles - 1), abs(cycles / 2 - 1)) < PERIOD_RATIO_TOLERANCE:
        sigmas = layout.get_values(states, "rotation_sigma")
        removed_counts = removed_counts + (sigmas < sigmas[0])
    return states, PLANET_PENALTY * removed_counts


def _compute_net_delta_chi2(
    layout: Layout, state: np.ndarray, slot: int, frequencies: np.ndarray
) -> np.ndarray:
    """Return the Δχ² of an added sinusoid, maximised over the reduced states."""
    states, penalty = _make_penalized_states(layout, state, slot)
    scan = layout.scan_frequencies(states, frequencies)
    delta_chi2 = scan.compute_delta_chi2(1e5)
    # Subtract the loss from the reduction, so that an alias of a removed signal does not count.
    loss = 2 * (scan.log_likelihood[0] - scan.log_likelihood) - penalty
    return np.nanmax(delta_chi2 - np.maximum(loss, 0)[:, None], axis=0)


def _estimate_time_lag(layout: Layout, state: np.ndarray, slot: int) -> float:
    """Return the lag, in days, of a free sinusoid behind the planet in `slot` of `state`."""
    orbit = state["planets"][slot].copy()
    states, penalty = _make_penalized_states(layout, state, slot)
    states["planets"]["log_width"][:, slot] = DISABLED_LOG_WIDTH
    scan = layout.scan_frequencies(states, np.array([orbit["frequency"]]))
    score = 2 * scan.log_likelihood + scan.compute_delta_chi2(1e5)[:, 0] + penalty
    cosine, sine = scan.estimate_amplitudes(1e5)[0][np.nanargmax(score), 0]

    # The phase of the fundamental harmonic of the current orbit, with K > 0.
    orbit["a"] = 1
    cycles = np.linspace(0, 1, 256, endpoint=False)
    reference_phasor = np.mean(
        compute_velocity(orbit, cycles / orbit["frequency"]) * np.exp(1j * TWO_PI * cycles)
    )
    return float(np.angle((cosine + 1j * sine) / reference_phasor) / TWO_PI / orbit["frequency"])


def _make_phase_diagnostic(run: Run, slot: int) -> Diagnostic:
    planet = run.spec.planets[slot]
    nominal, _ = planet.priors["t_conj"].get_loc_and_scale()
    state = run.draws.states[-1]
    # The sampler has already moved the conjunction as far as its prior let it.
    orbit = state["planets"][slot]
    cycles = np.round((run.layout.t_ref - nominal) / planet.period)
    sampled_t_conj = run.layout.t_ref + orbit["conjunction"] + cycles / orbit["frequency"]
    offset = (
        _estimate_time_lag(run.layout, state, slot)
        + sampled_t_conj
        - (nominal + cycles * planet.period)
    )
    return Diagnostic(
        Code.EPHEMERIS_MISMATCH,
        f"The ephemeris of {planet.name} does not fit: the velocities put its conjunctions "
        f"{abs(offset):.2g} d {'later' if offset > 0 else 'earlier'}, as if t_conj were "
        f"{nominal + offset:.2f}. Its K is biased until that is corrected. Check the time scale "
        "(MJD is half a day off JD), the period and the eccentricity.",
        {"planet": planet.name, "best_fit_t_conj": nominal + offset},
    )


def find_ephemeris_mismatch(run: Run, slot: int) -> Mismatch | None:
    layout = run.layout
    planet = run.spec.planets[slot]
    nominal = 1 / planet.period
    peaks = (
        2 * MAX_RELATIVE_FREQUENCY_SHIFT * nominal * layout.span
    )  # independent frequencies nearby
    steps = min(int(4 * peaks) + 2, MAX_FREQUENCIES) // 2
    half_range = min(MAX_RELATIVE_FREQUENCY_SHIFT * nominal, steps / 4 / layout.span)
    frequencies = nominal + half_range * np.linspace(-1, 1, 2 * steps + 1)
    states = run.draws.states[-RUN_COUNT:]
    delta_chi2 = np.median(
        [_compute_net_delta_chi2(layout, state, slot, frequencies) for state in states], axis=0
    )

    nominal_delta_chi2 = delta_chi2[steps]
    # Correct the threshold for the look-elsewhere effect.
    if delta_chi2.max() > max(nominal_delta_chi2, 0) + DELTA_CHI2_THRESHOLD + 2 * np.log(
        1 + 4 * peaks
    ):
        best = float(frequencies[delta_chi2.argmax()])
        return Mismatch(
            best,
            Diagnostic(
                Code.EPHEMERIS_MISMATCH,
                f"The ephemeris of {planet.name} does not fit: the velocities prefer a period of "
                f"{1 / best:.6g} d to {planet.period:.6g} d. Its K is biased until that is "
                "corrected.",
                {"planet": planet.name, "best_fit_period": 1 / best},
            ),
        )
    if planet.is_timed and nominal_delta_chi2 > DELTA_CHI2_THRESHOLD:
        return Mismatch(nominal, _make_phase_diagnostic(run, slot))
    return None
