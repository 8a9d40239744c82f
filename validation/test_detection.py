"""Whether `detect`'s probabilities and limits keep their promises, on simulated stars.

STARS=n runs fewer than the full number; PLOT=file.png draws the calibration.
"""

import os
from dataclasses import replace

import dense
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from detect.test_native import build_linear_matrix, build_noise_matrix, make_unsampled_run
from detect.test_sampler import draw_log_values, draw_periods, is_separated
from scipy import stats

import pymc_spleaf as ps
from pymc_spleaf.inference.rjmcmc.layout import LEVEL_WEIGHTS
from pymc_spleaf.inference.rjmcmc.sampler import sample_until_converged
from pymc_spleaf.inference.rjmcmc.signals import find_signals
from pymc_spleaf.model.priors import PowerLaws
from pymc_spleaf.simulation import draw_observation_times, simulate_star
from pymc_spleaf.workflow.detection_summary import summarize_run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORTEST, LONGEST, MOST = 1.0, 600, 3
EDGES = [0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 0.99, 1.001]


def draw_state(layout, rng):
    """From the priors, by other means than the sampler's."""
    state = layout.make_states(1)[0]
    for k, prior in enumerate(layout.priors.values()):
        if prior.high > prior.low:
            state["parameters"][k] = draw_log_values(prior, 1, rng)[0]
    cell = rng.choice(layout.rotation.size, p=layout.rotation.ravel())
    for k, index in enumerate(np.unravel_index(cell, layout.rotation.shape)):
        prior, cells = list(layout.priors.values())[k], layout.rotation.shape[k]
        state["parameters"][k] = prior.low + (index + rng.uniform()) / cells * (
            prior.high - prior.low
        )
    odds = 0.5 ** np.arange(MOST + 1)
    while True:
        count = rng.choice(MOST + 1, p=odds / odds.sum())
        periods = np.sort(draw_periods((count,), rng, SHORTEST, LONGEST))
        if is_separated(periods, layout.span):
            break
    planets, state["count"] = state["planets"][:count], count
    planets["frequency"], planets["ecc"] = (
        1 / periods,
        np.minimum(rng.beta(0.867, 3.03, count), 0.989),
    )
    planets["phase"] = rng.uniform(size=count)
    planets["log_width"] = draw_log_values(layout.unknown.width, count, rng)
    for which, name in enumerate(("row_class", "night_class")):
        for kind, weights in enumerate(LEVEL_WEIGHTS):
            own = layout.rows[name] == kind
            state["levels"][which, own] = rng.choice(
                len(weights), own.sum(), p=rng.dirichlet(weights)
            )
    return state


def simulate_star_from_priors(seed):
    rng = np.random.default_rng(seed)
    t = draw_observation_times(rng, rng.integers(25, 50), 1)
    table = {"time": t, "rv": rng.normal(size=len(t)), "rv_err": rng.uniform(0.8, 1.2, len(t))}
    table["S_index"] = np.sin(t / 60) + rng.normal(0, 0.5, len(t))
    data = ps.read_rv(pd.DataFrame(table))
    star = make_unsampled_run(data, max_planets=MOST, min_period=SHORTEST, max_period=LONGEST)
    # With the default's wide range of K, few planets would be in doubt.
    unknown = replace(star.layout.unknown, width=PowerLaws.from_limits(1, 20))
    layout = replace(star.layout, unknown=unknown)
    state = draw_state(layout, rng)
    values, vectors = np.linalg.eigh(
        build_noise_matrix(star, state) + build_linear_matrix(layout, state)
    )
    y = vectors @ (np.sqrt(np.maximum(values, 0)) * rng.normal(size=len(t)))
    layout = replace(layout, y=y - np.median(y))
    return replace(star, layout=layout), state["planets"][: int(state["count"])]


def test_probabilities_and_limits_on_stars_from_the_priors():
    signals, covered = [], []
    for seed in range(int(os.environ.get("STARS", 300))):
        star, planets = simulate_star_from_priors(seed)
        layout, rng = star.layout, np.random.default_rng([seed, 1])
        # The limits are for circular orbits: every other star has one more, of any size.
        period, K = np.exp(rng.uniform(np.log([1.3, 0.3]), np.log([100, 10])))
        wave = K * np.sin(2 * np.pi * (layout.rows["t"] / period + rng.uniform()))
        draws = sample_until_converged(layout, seed, 1, 1, lambda *_: True, lambda *_: None)
        for signal in find_signals(layout, draws.records):
            signals.append(
                (signal.probability, signal.contains_frequency(planets["frequency"]).any())
            )
        if seed % 2:
            layout = replace(layout, y=layout.y + wave)
            draws = sample_until_converged(layout, seed, 1, 1, lambda *_: True, lambda *_: None)
            found = summarize_run(replace(star, layout=layout, draws=draws), 0.9)
            signals_found = find_signals(layout, draws.records)
            is_claimed = any(
                signals_found[k].contains_frequency(1 / period) for k in found.planets.index
            )
            limit = found.limits().query(f"shortest <= {period} <= longest")["K"].iloc[0]
            covered.append((is_claimed or limit >= K, is_claimed, K / limit))

    table = pd.DataFrame(signals, columns=["p", "real"])
    bins = table.groupby(pd.cut(table["p"], EDGES, right=False), observed=True)
    bins = bins.agg(signals=("p", "size"), said=("p", "mean"), real=("real", "sum"))
    held, claimed, ratio = np.transpose(covered)
    print(f"\n{bins.assign(share=bins['real'] / bins['signals'])}")
    print(f"Limits held for {held.sum():.0f} of {len(held)}; {claimed.sum():.0f} were claimed.")
    print(f"Of the others, {np.sum(ratio[claimed == 0] > 0.5)} were over half of their limit.")
    if path := os.environ.get("PLOT"):
        plot(bins, path)
    for row in bins.itertuples():
        assert stats.binomtest(row.real, row.signals, min(row.said, 0.999)).pvalue > 0.005
    assert held.mean() >= 0.95


def plot(bins, path):
    figure, ax = plt.subplots(figsize=(4.2, 4), layout="constrained")
    ax.plot([0, 1], [0, 1], color="0.6")
    for row in bins.itertuples():
        ends = stats.binomtest(row.real, row.signals).proportion_ci(0.68, "wilson")
        ax.plot([row.said] * 2, ends, color="C0")
    ax.plot(bins["said"], bins["real"] / bins["signals"], "o")
    ax.set(xlabel="Probability given", ylabel="Share that are real (68% interval)")
    ax.set_title(f"{bins['signals'].sum()} signals of simulated stars", fontsize="medium")
    figure.savefig(path, dpi=110)


def test_spotted_stars_with_no_planet():
    claims, rotations = [], []
    for seed in range(int(os.environ.get("STARS", 100))):
        rng = np.random.default_rng([seed, 2])
        rotation, activity = np.exp(rng.uniform(np.log([6, 1.5]), np.log([45, 10])))
        table = simulate_star(
            seed, [], rotation, activity, rng.integers(50, 110), rng.integers(2, 5)
        )
        found = ps.detect(table, indicators="auto" if seed % 4 else None, random_seed=seed)
        claims += [(seed, rotation, found.planets["period"].tolist())] * bool(len(found.planets))
        rotations += [found.rotation / rotation] if found.rotation else []
    near = np.sum(np.abs(np.log(rotations)) < 0.15)
    print(f"\nClaims: {claims}. Rotation given for {len(rotations)}, within 15% for {near}.")
    assert len(claims) <= 3


def test_very_eccentric_orbits():
    found = 0
    for seed in range(12):
        rng = np.random.default_rng([seed, 3])
        t = np.sort(rng.uniform(0, 2900, 60))
        rv = dense.compute_kepler_velocity(
            t, 111.4, 50, 0.85, rng.uniform(0, 6.28), rng.uniform(0, 111)
        )
        rv += rng.normal(0, 2, 60) + 150 * (seed % 2) * (np.arange(60) == rng.integers(60))
        planets = ps.detect(
            pd.DataFrame({"time": t, "rv": rv, "rv_err": 2.0}), random_seed=seed
        ).planets
        found += planets["period"].tolist() == [pytest.approx(111.4, abs=1)]
    print(f"\n{found} of 12 were found, and nothing else.")
    assert found >= 10
