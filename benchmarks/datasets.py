"""Series to time on. Where a published file is not at hand, a simulated one stands in."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import pymc_spleaf as ps


@dataclass
class Series:
    label: str
    t: np.ndarray
    y: np.ndarray
    error: np.ndarray
    night: np.ndarray


def simulated(n, per_night=2.8):
    rng = np.random.default_rng(n)
    nights = int(n / per_night)
    day = np.sort(rng.choice(np.cumsum(rng.geometric(0.2, nights)), n))
    t = np.sort(day + 0.3 * rng.random(n))
    return Series(f"n = {n:,}", t, rng.normal(0, 1.5, n), rng.uniform(0.4, 0.8, n), day)


def published(folder, file, label, stand_in):
    path = Path(folder or "") / file
    if not folder or not path.exists():
        series = simulated(*stand_in)
        series.label = f"a simulated stand-in for {label}"
        return series
    with warnings.catch_warnings(action="ignore"):
        data = ps.read_rv(path)
    order = np.argsort(data.t, kind="stable")  # the peers need sorted rows
    rv = data.rv.copy()
    for index in range(len(data.instruments)):
        rv[data.instrument_index == index] -= np.median(rv[data.instrument_index == index])
    t = data.t[order] - np.floor(data.t.min())  # and lose digits at raw BJD
    return Series(label, t, rv[order], data.rv_err[order], data.night[order])


def hd136352(folder):
    return published(folder, "HD136352_HARPS_TERRA.dat", "HD 136352", (640,))


def tau_ceti(folder):
    return published(folder, "10700_rv_main_unbinned.txt", "tau Ceti", (14_706, 20))
