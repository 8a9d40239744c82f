"""Simulation-based calibration of NUTS on `fit`'s planet and noise (Talts et al. 2018).

FITS=n runs fewer than the full number; PLOT=file.png draws the ranks.
"""

import os

import dense
import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_spleaf as ps
from pymc_spleaf.distributions.transforms import PAIRED_NOISE_NAME
from pymc_spleaf.model.priors import HalfNormal
from pymc_spleaf.model.variables import Variables
from pymc_spleaf.observations.rv.noise import declare_noise
from pymc_spleaf.observations.rv.presets import build_delisle2020_spec
from pymc_spleaf.simulation import draw_observation_times

NAMES = "b_K", "b_ecc", "b_period", "jitter", "calibration"
PERIOD, PERIOD_SIGMA, K_MEAN, KEPT, BINS = 17.0, 0.1, 4.0, 99, 10
SAMPLING = dict(draws=500, tune=400, chains=2, cores=1, target_accept=0.9)


def compiled_once(model):
    compiled = nutpie.compile_pymc_model(model, var_names=NAMES)
    settings = dict(adaptation="low_rank", progress_bar=False, save_warmup=False) | SAMPLING
    return lambda y, seed: nutpie.sample(compiled.with_data(y=y), seed=seed, **settings)


def as_fit_samples(model):
    def sample(y, seed):
        pm.set_data({"y": y}, model)
        return ps.sample(model, random_seed=seed, progressbar=False, **SAMPLING)

    return sample


@pytest.mark.parametrize("route", [compiled_once, as_fit_samples])
def test_ranks_are_uniform(route):
    rng = np.random.default_rng(0)
    t = draw_observation_times(rng, 45, 2)
    data = ps.read_rv(pd.DataFrame({"time": t, "rv": rng.normal(size=len(t)), "rv_err": 1.0}))

    labels = [f"{name}[{data.instruments[0]}]" for name in ("jitter", "calibration")]
    spec = build_delisle2020_spec(data, "leaf").with_priors(dict.fromkeys(labels, HalfNormal(1.5)))
    with pm.Model() as model:
        b = ps.Planet("b", t=t, period=PERIOD, period_sigma=PERIOD_SIGMA, K_scale=K_MEAN)
        noise = declare_noise(spec, Variables(spec))
        mean = pm.Normal("offset", 0, 5) + b.rv(t)
        ps.SpleafMvNormal("rv", mean, t=t, noise=noise, observed=pm.Data("y", data.rv))
    assert model[PAIRED_NOISE_NAME] in model.free_RVs
    sample, ranks, divergent = route(model), [], 0
    for seed in range(int(os.environ.get("FITS", 200))):
        # From the priors as the docs state them, and from dense algebra.
        K, ecc = rng.exponential(K_MEAN), rng.beta(1, 3)
        period = PERIOD * np.exp(rng.normal(0, PERIOD_SIGMA / PERIOD))
        jitter, calibration = np.abs(rng.normal(0, 1.5, 2))
        omega, t_peri = rng.uniform(0, [2 * np.pi, period])
        mu = rng.normal(0, 5) + dense.compute_kepler_velocity(t, period, K, ecc, omega, t_peri)
        matrix = (1 + jitter**2) * np.eye(len(t)) + dense.build_calibration_matrix(
            calibration, data.night
        )
        trace = sample(rng.multivariate_normal(mu, matrix), seed)
        divergent += int(trace.sample_stats["diverging"].sum())
        draws = np.array([trace.posterior[name].values.ravel()[::10][:KEPT] for name in NAMES])
        truth = np.array([K, ecc, period, jitter, calibration])
        ranks.append(np.sum(truth > draws.T, axis=0))

    counts = [np.bincount(x * BINS // (KEPT + 1), minlength=BINS) for x in np.transpose(ranks)]
    chances = dict(zip(NAMES, stats.chisquare(counts, axis=1).pvalue.round(3), strict=True))
    print(f"\np of uniform ranks: {chances}; {divergent} of {1000 * len(ranks)} draws diverged.")
    if path := os.environ.get("PLOT"):
        plot(counts, len(ranks), path)
    assert min(chances.values()) > 0.005


def plot(counts, fits, path):
    figure, axes = plt.subplots(1, len(NAMES), figsize=(9, 2.2), sharey=True, layout="constrained")
    for ax, name, heights in zip(axes, NAMES, counts, strict=True):
        ax.axhspan(*stats.binom.interval(0.99, fits, 1 / BINS), color="0.88")
        ax.stairs(heights, np.linspace(0, KEPT + 1, BINS + 1), baseline=None, linewidth=1.5)
        ax.set(xlabel=f"Rank of {name.removeprefix('b_')}", xlim=(0, KEPT + 1))
    axes[0].set(ylabel="Simulated fits", ylim=(0, None))
    figure.savefig(path, dpi=100)
