"""A simulated star with spots, a magnetic cycle and planets.

The activity comes from individual spots that emerge, cross the disc and decay. No kernel is used,
so these data are independent of the model that analyses them.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_spleaf._base.inputs import NON_NEGATIVE, POSITIVE, as_number
from pymc_spleaf._base.runtime import as_count
from pymc_spleaf.orbits.keplerian import keplerian

DEFAULT_PLANETS = ((4.617, 3.0, 0.0), (61.3, 5.0, 0.25))  # period, K and eccentricity
ROTATION_PERIOD_DAYS, START_TIME, SEASON_DAYS = 24.0, 58_000, 210  # days
OUTLIER_ROW, OUTLIER_OFFSET = 40, 35.0


def draw_observation_times(rng: np.random.Generator, nights: int, years: int) -> np.ndarray:
    """Draw times in seven-month seasons, with a second exposure on a fifth of the nights."""
    days = np.arange(int(365.25 * years))
    days = np.sort(rng.choice(days[days % 365.25 < SEASON_DAYS], nights, replace=False))
    t = days + 0.7 - 0.0007 * (days % 365.25) + rng.uniform(-0.08, 0.08, nights)
    return np.sort(np.concatenate([t, t[rng.uniform(size=nights) < 0.2] + 0.03]))


def _simulate_spot_signals(
    rng: np.random.Generator, t: np.ndarray, rotation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spots' filling factor, and the velocity shift from their flux deficit."""
    lifetime, cycle = rotation * rng.uniform(0.7, 3), rng.uniform(1500, 4000)
    start, length = t.min() - 5 * lifetime, np.ptp(t) + 7 * lifetime
    emergence_times = start + length * rng.uniform(size=rng.poisson(16 * length / lifetime))
    cycle_level = 1 + rng.uniform(0, 0.8) * np.sin(
        2 * np.pi * (emergence_times / cycle + rng.uniform())
    )
    emergence_times = emergence_times[2 * rng.uniform(size=len(emergence_times)) < cycle_level]
    latitude = np.radians(
        rng.choice([-1, 1], len(emergence_times)) * rng.normal(20, 8, len(emergence_times))
    )
    # Half of the spots emerge near one longitude, and the equator turns faster than the poles.
    longitude = rng.vonmises(0, 4 * rng.integers(2, size=len(emergence_times)))
    rotation_times = (t[:, None] - emergence_times) * (
        1 - 0.15 * np.sin(latitude) ** 2
    ) + emergence_times
    longitude = longitude + 2 * np.pi * rotation_times / rotation
    age = (t[:, None] - emergence_times) / lifetime
    area = rng.lognormal(0, 0.7, len(emergence_times)) * np.exp(
        -np.abs(age) * np.where(age < 0, 5, 1)
    )
    inclination = np.arccos(rng.uniform(0, 0.85))
    mu = np.sin(inclination) * np.cos(latitude) * np.cos(longitude) + np.cos(inclination) * np.sin(
        latitude
    )
    mu = np.maximum(mu, 0)
    weighted_area = area * mu * (0.4 + 0.6 * mu)
    return (weighted_area * mu).sum(1), -(weighted_area * np.cos(latitude) * np.sin(longitude)).sum(
        1
    )


def simulate_star(
    seed: int = 1,
    planets: Sequence[tuple[float, float, float]] = DEFAULT_PLANETS,
    rotation: float = ROTATION_PERIOD_DAYS,
    activity: float = 3.0,
    nights: int = 130,
    years: int = 4,
) -> pd.DataFrame:
    """Simulate a star's radial velocities and activity indicators.

    The activity is generated from individual spots, not from a kernel.

    Parameters
    ----------
    seed : int, default 1
        Seed of the random generator.
    planets : sequence of (float, float, float), optional
        Each planet's period in days, K in m/s and eccentricity. The angles are drawn at random. By
        default there are two planets, at 4.617 and 61.3 days.
    rotation : float, default 24
        Equatorial rotation period in days.
    activity : float, default 3
        Velocity scatter due to the spots, in m/s. The uncertainties are about 1 m/s.
    nights : int, default 130
        Number of observing nights, at least 8.
    years : int, default 4
        Number of years. Each has an observing season of seven months.

    Returns
    -------
    pandas.DataFrame
        A table that `read_rv` accepts. ``attrs["planets"]`` lists the true orbits, each as the
        arguments of `keplerian`.

    Raises
    ------
    ValueError
        If an argument is out of range, or `planets` is not a list of triples.

    Examples
    --------
    >>> table = ps.simulate_star(planets=[(10.0, 5.0, 0.0)], nights=20, years=1)
    >>> list(table.columns)
    ['rjd', 'vrad', 'svrad', 's_mw', 'fwhm', 'bis_span']
    >>> table.attrs["planets"][0]["period"]
    10.0
    """
    rng, years = np.random.default_rng(as_count(seed, "seed", 0)), as_count(years, "years", 1)
    nights = as_count(nights, "nights", 8, SEASON_DAYS * years)
    rotation = float(as_number(rotation, "rotation", POSITIVE))
    activity = float(as_number(activity, "activity", NON_NEGATIVE))
    if np.size(planets) and np.shape(planets)[1:] != (3,):
        raise ValueError(f"planets must be a list of (period, K, ecc), but is {planets!r}.")
    t = draw_observation_times(rng, nights, years)
    filling_factor, flux_effect = (
        (x - x.mean()) / x.std() for x in _simulate_spot_signals(rng, t, rotation)
    )
    flux_fraction, error = rng.uniform(0.1, 0.7), rng.uniform(0.7, 1.2, len(t))
    # Spots also suppress the convective blueshift.
    rv = activity * (
        np.sqrt(flux_fraction) * flux_effect + np.sqrt(1 - flux_fraction) * filling_factor
    )
    rv += rng.normal(0, np.hypot(error, 0.5)) + rng.normal(0, 0.5, 366 * years + 2)[t.astype(int)]
    orbits = []
    for period, K, ecc in planets:
        orbit = dict(period=period, K=K, ecc=ecc, omega=rng.uniform(-np.pi, np.pi))
        t_conj = rng.uniform(0, period)
        rv += keplerian(t, t_conj=t_conj, **orbit).eval(mode="FAST_COMPILE")
        orbits.append(orbit | {"t_conj": START_TIME + t_conj})

    def add_noise(signal: np.ndarray) -> np.ndarray:
        return signal + rng.normal(0, rng.uniform(0.2, 1), len(t))

    columns = {"rjd": START_TIME + t, "vrad": rv, "svrad": error}
    columns["s_mw"] = 0.25 + 0.01 * add_noise(filling_factor)
    columns["fwhm"] = 6500 + 8 * add_noise(filling_factor)
    columns["bis_span"] = -20 + 3 * add_noise(0.5 * filling_factor - flux_effect)
    table = pd.DataFrame(columns)
    table.attrs["planets"] = orbits
    return table


def write_star(path: Path, seed: int) -> None:
    """Write the default star as an rdb file, with one outlier."""
    table = simulate_star(seed).assign(instrument="simulated")
    table.loc[OUTLIER_ROW, "vrad"] += OUTLIER_OFFSET
    header = [
        f"# Simulated by pymc-spleaf simulate, seed {seed}.",
        f"# True (period, K, ecc): {DEFAULT_PLANETS}. Rotation: {ROTATION_PERIOD_DAYS} d. "
        "Line 46 is an outlier.",
        "# units: m/s",
        "\t".join(table.columns),
        "\t".join("-" * len(name) for name in table.columns),
    ]
    rows = table.to_csv(sep="\t", header=False, index=False, float_format="%.5f")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([*header, rows]))
