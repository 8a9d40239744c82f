"""Kinds of star on which a sampler could be sure of a planet that is not there.

Each generator returns a `Case`. SEEDS=n runs fewer than the full number.
"""

import os
from typing import NamedTuple

import dense
import numpy as np
import pandas as pd
import pytest

import pymc_spleaf as ps
from pymc_spleaf.simulation import draw_observation_times

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
START = 2_456_600


class Case(NamedTuple):
    table: pd.DataFrame
    periods: list[float]  # to be claimed, and no others
    words: str = ""  # to be printed
    known: dict | None = None


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def wave(rng, t, period, K):
    return K * np.sin(2 * np.pi * (t / period + rng.uniform()))


def star(rng, t, signal, **columns):
    rv = signal + rng.normal(0, 1.2, len(t))
    return pd.DataFrame({"time": START + t, "rv": rv, "rv_err": 1.0} | columns)


def short_period(rng):
    t = draw_observation_times(rng, 60, 2)
    period = rng.uniform(0.21, 0.44)
    return Case(star(rng, t, wave(rng, t, period, 6)), [period])


def ephemeris_half_a_day_off(rng):
    t = draw_observation_times(rng, 60, 2)
    period = rng.uniform(2.2, 6)
    t_conj = START + 300 + rng.choice([-0.5, 0.5])
    known = {"b": {"period": (period, 1e-5), "t_conj": (t_conj, 1e-3), "circular": True}}
    table = star(rng, t, -6 * np.sin(2 * np.pi * (t - 300) / period))
    return Case(table, [period], "The ephemeris of b does not fit", known)


def step_at_an_unknown_date(rng):
    t = draw_observation_times(rng, 70, 4)
    period = log_uniform(rng, 5, 40)
    step = rng.choice([-1, 1]) * log_uniform(rng, 15, 100) * (t > rng.uniform(300, 1000))
    return Case(star(rng, t, wave(rng, t, period, 4) + step), [period], "steps by")


def known_step_on_another_time_scale(rng):
    t = draw_observation_times(rng, 70, 4)
    period = log_uniform(rng, 5, 40)
    step = log_uniform(rng, 10, 150) * (START + t > 2457170)
    table = star(rng, t, wave(rng, t, period, 4) + step, instrument="HARPS")
    table["time"] -= 2_450_000
    return Case(table, [period], "A further offset for HARPS")


def long_lived_spots(rng):
    """A quasi-periodic Gaussian process, which is smoother than the model's own kernel."""
    t = draw_observation_times(rng, 60, 1)
    rotation = log_uniform(rng, 2.5, 8)
    lag = t[:, None] - t
    kernel = np.exp(-0.5 * (lag / 100) ** 2 - 2 * np.sin(np.pi * lag / rotation) ** 2)
    spots = np.linalg.cholesky(kernel + 1e-9 * np.eye(len(t))) @ rng.normal(size=len(t))
    return Case(star(rng, t, 6 * spots), [])


def close_pair(rng):
    t = draw_observation_times(rng, 80, 3)
    inner = log_uniform(rng, 5, 20)
    outer = inner * rng.uniform(1.08, 1.14)
    return Case(star(rng, t, wave(rng, t, inner, 6) + wave(rng, t, outer, 5)), [inner, outer])


def error_bars_too_large(rng):
    t = draw_observation_times(rng, 70, 3)
    return Case(star(rng, t, 0, rv_err=rng.uniform(2.5, 5)), [], "error bars look too large")


def strong_signal_in_few_rows(rng):
    t = np.sort(rng.choice(200, 12, replace=False)) + rng.uniform(0.55, 0.85, 12)
    period = log_uniform(rng, 2, 20)
    table = star(rng, t, wave(rng, t, period, 100))
    table[["rv", "rv_err"]] *= log_uniform(rng, 1, 300)
    return Case(table, [period])


def precessing_resonant_giants(rng):
    t = draw_observation_times(rng, 100, 6)
    outer = rng.uniform(40, 80)
    inner = outer / 2.025
    # The periastron moves back by a hundredth of a turn in each orbit, and so comes sooner.
    omega = rng.uniform(0, 6.28) - 2 * np.pi * t / (100 * inner)
    rv = wave(rng, t, outer, 200) + dense.compute_kepler_velocity(
        t, inner / 1.01, 90, 0.2, omega, 0.0
    )
    return Case(star(rng, t, rv), [inner, outer], "near the 2:1 resonance")


def giant_that_an_indicator_shows(rng):
    t = draw_observation_times(rng, 60, 2)
    period = log_uniform(rng, 2.5, 20)
    fwhm = 6500 + wave(rng, t, period, 5) + rng.normal(0, 3, len(t))
    return Case(star(rng, t, wave(rng, t, period, 200), fwhm=fwhm), [period], "seen in fwhm")


def cycle_that_the_velocities_lag(rng):
    t = draw_observation_times(rng, 100, 16)
    period = rng.uniform(1500, 3000)
    phase = 2 * np.pi * (t / period + rng.uniform())
    s_index = 0.17 + 0.01 * (np.sin(phase) + rng.normal(0, 0.7, len(t)))
    rv = rng.uniform(5, 12) * np.sin(phase - rng.uniform(0.5, 1.5))
    return Case(star(rng, t, rv, s_index=s_index), [])


def long_orbit_beside_a_cycle(rng):
    t = draw_observation_times(rng, 100, 16)
    period = rng.uniform(1100, 1800)
    cycle = wave(rng, t, period * rng.uniform(1.7, 2.5), 1)
    s_index = 0.17 + 0.01 * (cycle + rng.normal(0, 0.7, len(t)))
    return Case(star(rng, t, wave(rng, t, period, 8) + 4 * cycle, s_index=s_index), [period])


KINDS = [
    short_period,
    ephemeris_half_a_day_off,
    step_at_an_unknown_date,
    known_step_on_another_time_scale,
    long_lived_spots,
    close_pair,
    error_bars_too_large,
    strong_signal_in_few_rows,
    precessing_resonant_giants,
    giant_that_an_indicator_shows,
    cycle_that_the_velocities_lag,
    long_orbit_beside_a_cycle,
]


@pytest.mark.parametrize("kind", KINDS)
def test_a_hard_kind_of_star(kind):
    seeds = int(os.environ.get("SEEDS", 10))
    right = 0
    false = 0
    for seed in range(seeds):
        case = kind(np.random.default_rng([seed, 5]))
        found = ps.detect(
            case.table, known=case.known, random_seed=seed, cores=1, progressbar=False
        )
        gaps = np.subtract.outer(
            1 / found.planets["period"].to_numpy(), np.reciprocal(case.periods)
        )
        matches = np.abs(gaps) < 1.5 / np.ptp(case.table["time"])
        has_false_claim = not matches.any(axis=1).all()
        is_right = matches.any(axis=0).all() and not has_false_claim and case.words in str(found)
        if not is_right:
            print(f"\nSeed {seed}, with planets at {case.periods}:\n{found}")
        right += is_right
        false += has_false_claim
    print(f"\n{kind.__name__}: {right} of {seeds} right, {false} with a false claim.")
    assert right >= 0.9 * seeds
