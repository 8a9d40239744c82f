"""Whether `detect`'s limits hold where a planet is best hidden, on real stars' times.

Each star has spots, a cycle and a clear planet. It is analysed once as it is, and then with one
more planet at each hiding place in turn, whose K is near the first limit there.
STARS=n runs fewer than the full number.
"""

import os
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest

import pymc_spleaf as ps
from pymc_spleaf.simulation import _simulate_spot_signals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OPTIONS = dict(min_period=2, effort=0.01, cores=1, progressbar=False)


def real_cadences():
    if not (folder := os.environ.get("PYMC_SPLEAF_DATA")):
        pytest.skip("needs PYMC_SPLEAF_DATA")
    series = [ps.read_rv(path) for path in sorted(Path(folder).glob("stars/series/*TERRA*"))]
    return [data.t for data in series if 40 <= len(data) <= 150 and np.ptp(data.t) > 1200]


def simulate_host_star(t, rng):
    """A table, and the periods at which another planet could hide in it."""
    rotation = rng.uniform(15, 40)
    covered, blocked = ((x - x.mean()) / x.std() for x in _simulate_spot_signals(rng, t, rotation))
    period = np.exp(rng.uniform(np.log(8), np.log(300)))
    K = np.exp(rng.uniform(np.log(10), np.log(100)))
    ecc = rng.choice([0, 0.2])
    rv = dense.compute_kepler_velocity(
        t, period, K, ecc, rng.uniform(0, 6.28), rng.uniform(0, period)
    )
    rv += covered + blocked + rng.normal(0, 1.1, len(t))
    s_index = 0.2 + 0.01 * (covered + rng.normal(0, 0.5, len(t)))
    places = {
        "beside the planet": 1 / (1 / period + rng.uniform(-1, 1) / np.ptp(t)),
        "half its period": period / 2,
        "a third of its period": period / 3,
        "a year": 365.25,
        "half a year": 365.25 / 2,
        "the rotation": rotation,
        "longer than the data": rng.uniform(1, 3.5) * np.ptp(t),
    }
    return pd.DataFrame({"time": t, "rv": rv, "rv_err": 1.0, "S_index": s_index}), places


def get_limit(found, period):
    return found.limits().query(f"shortest <= {period} <= longest")["K"].iloc[0]


def test_limits_cover_undetected_planets():
    cadences = real_cadences()
    trials = []
    for seed in range(int(os.environ.get("STARS", 20))):
        rng = np.random.default_rng([seed, 4])
        t = cadences[seed % len(cadences)]
        table, places = simulate_host_star(t, rng)
        before = ps.detect(table, random_seed=seed, **OPTIONS)
        for place, period in places.items():
            K = get_limit(before, period) * rng.uniform(0.4, 1.3)
            wave = K * np.sin(2 * np.pi * (t / period + rng.uniform()))
            found = ps.detect(table.assign(rv=table["rv"] + wave), random_seed=seed, **OPTIONS)
            gaps = np.abs(1 / found.planets["period"] - 1 / period)
            # Beside the host's planet, one claim is the host's own.
            claimed = np.sum(gaps < 1 / np.ptp(t)) > (place == "beside the planet")
            limit = get_limit(found, period)
            trials.append((place, claimed, claimed or limit >= K, not claimed and limit < 2 * K))
    table = pd.DataFrame(trials, columns=["place", "claimed", "held", "over half the limit"])
    print(f"\n{table.assign(trials=1).groupby('place', sort=False).sum().to_string()}")
    assert table["held"].mean() >= 0.95
    assert table.groupby("place")["held"].mean().min() >= 0.9
