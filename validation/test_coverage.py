"""Whether the unattended `fit`'s error bars hold, on simulated spotted stars.

The stars come from `simulate_star`, whose single spots owe nothing to the model. Each has three
planets, and a third of the stars have no indicator. STARS=n runs fewer than the full number, and
TABLE=file.csv keeps a row for each planet.
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import pymc_spleaf as ps
from pymc_spleaf._base.runtime import count_processors

RANGES = [2, 10, 30, 90, 500]  # of periods, in days


def simulate_spotted_star(seed):
    """K is one to five times the activity, and each planet has a third of the range of periods."""
    rng = np.random.default_rng([seed, 22])
    rotation, activity = np.exp(rng.uniform(np.log([8, 1.5]), np.log([40, 6])))
    edges = np.log(np.geomspace(RANGES[0], RANGES[-1], 4))
    periods = np.exp(rng.uniform(edges[:-1], edges[1:]))
    amplitudes = activity * 5 ** rng.uniform(size=3)
    eccentricities = np.minimum(rng.beta(0.867, 3.03, 3), 0.8)
    planets = list(zip(periods, amplitudes, eccentricities, strict=True))
    nights, years = rng.integers([70, 3], [130, 6])
    return ps.simulate_star(seed, planets, rotation, activity, nights, years)


def get_planets(seed):
    """A row for each simulated planet that the fit has."""
    warnings.simplefilter("ignore")
    table = simulate_spotted_star(seed)
    indicators = "auto" if seed % 3 else None
    result = ps.fit(table, indicators=indicators, random_seed=seed, cores=1, progressbar=False)
    detected = result.detection.planets.set_index("name")
    rows = []
    for truth in table.attrs["planets"]:
        gaps = abs(1 / detected["period"] - 1 / truth["period"]) * np.ptp(table["rjd"])
        if not (gaps < 1).any():
            continue
        name = gaps.idxmin()
        row = {"seed": seed, "period": truth["period"], "indicators": bool(indicators)}
        row |= {"converged": result.converged, "companion": bool(result.detection.companion)}
        row["warned"] = any(f"The error of {name}_" in text for text in result.warnings)
        for element in ("K", "period"):
            draws = result.idata.posterior[f"{name}_{element}"].values
            row[f"{element}_rank"] = np.mean(draws < truth[element])
            row[f"{element}_ratio"] = draws.std() / detected.at[name, f"{element}_sd"]
        rows.append(row)
    return rows


def measure_coverage(planets):
    figures = {"planets": len(planets)}
    for element in ("K", "period"):
        distance = abs(planets[f"{element}_rank"] - 0.5)
        figures[f"{element} 68%"] = np.mean(distance < 0.6827 / 2)
        figures[f"{element} 95%"] = np.mean(distance < 0.95 / 2)
        figures[f"{element} sd/detect's"] = planets[f"{element}_ratio"].median()
    return pd.Series(figures)


def test_the_intervals_cover_the_truth():
    seeds = range(int(os.environ.get("STARS", 120)))
    with ProcessPoolExecutor(count_processors(), get_context("spawn")) as pool:
        planets = pd.DataFrame([row for rows in pool.map(get_planets, seeds) for row in rows])
    if path := os.environ.get("TABLE"):
        planets.to_csv(path, index=False)

    whole = measure_coverage(planets)
    by_period = planets.groupby(pd.cut(planets["period"], RANGES), observed=True).apply(
        measure_coverage
    )
    by_indicators = planets.groupby("indicators").apply(measure_coverage)
    print(
        f"\n{pd.concat([by_period, by_indicators, whole.to_frame('all').T]).round(3).to_string()}"
    )
    stars = planets.groupby("seed")[["converged", "companion"]].first()
    print(f"Of {len(stars)} stars: {stars.sum().to_dict()}. Warned: {planets['warned'].sum()}.")

    assert len(planets) >= 300
    for element in ("K", "period"):
        assert 0.63 <= whole[f"{element} 68%"] <= 0.74
        assert whole[f"{element} 95%"] >= 0.92
        assert by_period[f"{element} sd/detect's"].min() >= 0.95
