"""Joint fits of simulated transits: a crowded system, calibration, and a peer's light curves."""

import numpy as np
import pytest
import transit_cases as cases
from scipy import stats

import pymc_spleaf as ps
from pymc_spleaf.orbits.transit import compute_a_over_r, from_kipping
from pymc_spleaf.posterior.trace import get_posterior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = dict(cores=1, progressbar=False)


def test_three_planets_of_which_one_grazes():
    rng = np.random.default_rng(0)
    planets = {
        "b": cases.make_planet(1.9, 0.025, 0.2, 4),
        "c": cases.make_planet(4.3, 0.06, 0.6, 7, cases.START + 2.2),
        "d": cases.make_planet(8.1, 0.07, 0.99, 6, cases.START + 3.4),
    }
    light = cases.simulate_light_curve(rng, planets, days=27, error=1.5e-4)
    light["flux"] += 0.002 * np.sin(2 * np.pi * light["bjd"] / 12)
    rv = cases.simulate_velocities(rng, planets, 70)
    result = ps.fit(
        rv, photometry=light, known=cases.make_known_planets(planets), random_seed=1, **QUIET
    )
    print(result.record.convergence.outcome.message, result.idata.posterior.sizes["draw"])
    posterior = get_posterior(result.idata)
    assert result.converged
    for name, truth in planets.items():
        for element, value in truth.items():
            assert 0.001 < float((posterior[f"{name}_{element}"] < value).mean()) < 0.999


def _compute_ranks(seed):
    """Every truth is drawn from its prior. None if the transit is too shallow to be seen."""
    rng = np.random.default_rng(seed)
    ratio = 0.05 * np.exp(1.2 * rng.normal())
    truth = {"radius_ratio": ratio, "impact": rng.uniform(0, 1 + ratio), "K": rng.uniform(0, 10)}
    centre = cases.make_planet(3.0, **truth)
    drawn = {
        "period": 3 * np.exp(1e-3 / 3 * rng.normal()),
        "t_conj": rng.normal(centre["t_conj"], 0.005),
    }
    planets = {"b": centre | drawn}
    star = dict(density=rng.normal(1.4, 0.15), u=from_kipping(*rng.uniform(size=2)))
    light = cases.simulate_light_curve(rng, planets, days=8, cadence=1 / 96, error=3e-4, **star)
    priors = {"stellar_density": (1.4, 0.15), "K": "Uniform(0, 10)", "jitter": 0}
    options = dict(noise="diag", max_planets=1, priors=priors, sample=False, **QUIET)
    result = ps.fit(
        cases.simulate_velocities(rng, planets, 20),
        photometry=light,
        known=cases.make_known_planets({"b": centre}),
        **options,
    )
    if "b_impact" not in result.model.named_vars:
        return None
    posterior = get_posterior(result.sample(chains=2, tune=400, draws=400, random_seed=seed))
    return [float((posterior[f"b_{name}"] < value).mean()) for name, value in truth.items()]


def test_ranks_are_uniform():
    """A choice by the data alone, as of the transits that are seen, leaves ranks uniform."""
    ranks, seed = [], 0
    while len(ranks) < 100:
        seed += 1
        ranks += filter(None, [_compute_ranks(seed)])
    chances = stats.kstest(ranks, "uniform").pvalue
    inside = np.mean(np.abs(np.array(ranks) - 0.5) < 0.34, axis=0)
    print(f"{seed} systems for 100 seen; p of ratio, impact and K: {chances}; in 68%: {inside}")
    assert chances.min() > 0.01


@pytest.mark.parametrize("ratio", [0.001, 0.02, 0.1, 0.5, 1.2])
@pytest.mark.parametrize(("impact", "ecc"), [(0, 0), (0.5, 0.4), (1, 0), (0.999, 0.7)])
def test_against_batman(ratio, impact, ecc):
    """batman has errors of its own above 1e-8, which exoplanet-core shows as a third party."""
    batman, core = pytest.importorskip("batman"), pytest.importorskip("exoplanet_core")
    a, omega, t = compute_a_over_r(1.4, 9.0), 1.0, np.linspace(-0.2, 0.2, 4001)
    cos_i = impact / a * (1 + ecc * np.sin(omega)) / (1 - ecc**2)
    given = batman.TransitParams()
    vars(given).update(t0=0.0, per=9.0, rp=ratio, a=a, inc=np.degrees(np.arccos(cos_i)), ecc=ecc)
    vars(given).update(w=np.degrees(omega), u=[0.4, 0.25], limb_dark="quadratic")
    orbit = dict(period=9, t_conj=0, radius_ratio=ratio, impact=impact, a_over_r=a, ecc=ecc)
    ours = 1 + ps.transit(t, **orbit, omega=omega, limb_darkening=given.u).eval(mode="FAST_COMPILE")
    theirs = batman.TransitModel(given, t).light_curve(given)
    E = 2 * np.arctan(np.sqrt((1 - ecc) / (1 + ecc)) * np.tan((np.pi / 2 - omega) / 2))
    sine, cosine = core.kepler(2 * np.pi * t / 9 + E - ecc * np.sin(E), np.full(len(t), ecc))
    angle = np.arctan2(sine, cosine) + omega
    z = a * (1 - ecc**2) / (1 + ecc * cosine) * np.hypot(np.cos(angle), np.sin(angle) * cos_i)
    third = 1 + core.quad_limbdark_light_curve(*given.u, z, np.full(len(t), ratio))
    gaps = np.abs([ours - third, ours - theirs, third - theirs]).max(axis=1)
    print(*(f"{gap:.0e}" for gap in gaps), end=" | ")
    assert gaps[0] < 1e-8 and gaps[1] < gaps[2] + 1e-8
