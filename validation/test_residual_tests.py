"""False-alarm rates of the residual tests and of transit detection, on simulated light curves."""

import numpy as np
import pytest
from transits.test_residual_tests import (
    EXTENSIONS,
    compute_transit,
    make_table,
    make_times,
    run_fit,
)

import pymc_spleaf as ps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SYSTEM_COUNT = 100


def simulate_red_noise(t, sigma, rng):
    """Draw an exponential process, which is rougher than the fit's Matérn kernel."""
    correlations = np.exp(-np.diff(t) / np.exp(rng.uniform(np.log(0.01), np.log(0.5))))
    values = [rng.normal()]
    for correlation in correlations:
        values.append(correlation * values[-1] + np.sqrt(1 - correlation**2) * rng.normal())
    return sigma * np.array(values)


def test_clean_systems_rarely_get_an_extension():
    extended_count = 0
    for seed in range(SYSTEM_COUNT):
        rng = np.random.default_rng([1, seed])
        t = make_times([0, 0.5, *range(1, rng.integers(4, 9))], rng.uniform(0.12, 0.4))
        error = np.exp(rng.uniform(np.log(2e-4), np.log(2e-3)))
        darkening = rng.uniform(0.2, 0.55), rng.uniform(0.1, 0.3)
        change = compute_transit(t, rng.uniform(0.05, 0.14), rng.uniform(0.8, 3), darkening)
        change += simulate_red_noise(t, rng.uniform(0, 1) * error, rng)
        change[rng.integers(len(t), size=3)] += 8 * error * rng.normal(size=3)
        instrument = np.where(t < t[-1] - 1, "A", "B")
        fit = run_fit(make_table(t, change, seed, error, instrument=instrument), sample=False)
        if codes := {x.code for x in fit.diagnostics} & {*EXTENSIONS, ps.Code.TRANSIT_MISFIT}:
            print(seed, *codes)
            extended_count += 1
    print(f"{extended_count} of {SYSTEM_COUNT} clean systems were extended.")
    assert extended_count <= 0.02 * SYSTEM_COUNT


def test_single_visits_without_transit_rarely_show_one():
    detected_count = 0
    for seed in range(SYSTEM_COUNT):
        rng = np.random.default_rng([2, seed])
        t = make_times([3], rng.uniform(0.08, 0.2))
        change = simulate_red_noise(t, rng.uniform(0, 3e-3), rng)
        fit = run_fit(make_table(t, change, seed, 1e-3), sample=False)
        detected_count += "b_radius_ratio" in fit.model.named_vars
    print(f"{detected_count} of {SYSTEM_COUNT} visits showed a transit that is not there.")
    assert detected_count <= 0.02 * SYSTEM_COUNT
