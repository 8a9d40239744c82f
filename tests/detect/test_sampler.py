"""The sampler's draws against exact answers."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_spleaf as ps
from detect.test_native import (
    build_linear_matrix,
    build_noise_matrix,
    build_numeric_matrix,
    compute_orbit_columns,
    make_asymmetric_mode_jumps,
    make_numeric_noise,
    make_small_run,
    make_unsampled_run,
    narrow_offset_priors,
)
from pymc_spleaf.inference.rjmcmc.layout import LEVEL_WEIGHTS
from pymc_spleaf.inference.rjmcmc.sampler import Sampler, concatenate_draws, make_initial_states
from pymc_spleaf.inference.rjmcmc.screening import select_scan_frequencies
from pymc_spleaf.model.priors import Fixed


def run_sampler(layout, sweeps, **options):
    sampler = Sampler(layout, seed=1, cores=1, **options)
    for _ in range(2):
        sampler.adapt_proposal(sampler.sample_tempered(50).records)
    return sampler, sampler.sample_tempered(sweeps)


def draw_log_values(prior, size, rng):
    grid = np.linspace(prior.bottom, prior.high, 8000)
    total = np.cumsum(
        np.exp(np.minimum(grid - prior.low, 0) - prior.slope * np.maximum(grid - prior.knee, 0))
    )
    return np.interp(rng.uniform(total[0], total[-1], size), total, grid)


def draw_periods(size, rng, shortest=0.45, longest=600):
    """Log-uniform, and ten times rarer under 1.2 d."""
    periods = np.exp(rng.uniform(np.log(shortest), np.log(longest), 3 * np.prod(size) + 100))
    kept = (periods > 1.2) | (rng.uniform(size=len(periods)) < 0.1)
    return periods[kept][: np.prod(size)].reshape(size)


def is_separated(periods, span):
    """Of sorted periods: neighbours differ by 15%, or by 7% if they beat three times."""
    shorter = periods[..., :-1]
    longer = periods[..., 1:]
    closest = np.where((1 / shorter - 1 / longer) * span > 3, 1.07, 1.15)
    return (longer > closest * shorter).all(axis=-1)


def assert_same_distribution(actual, expected, max_statistic):
    assert (
        stats.ks_2samp(actual.ravel(), expected.ravel(), method="asymp").statistic < max_statistic
    )


def test_sampler_recovers_priors_at_zero_beta():
    """A strong signal makes the proposals asymmetric, which each acceptance ratio must undo."""
    run, rng = make_small_run(12, signal=20), np.random.default_rng(3)
    layout = run.layout
    sampler, _ = run_sampler(layout, 1)
    sampler._betas = np.zeros(4)
    sampler._proposal.mode_jumps = make_asymmetric_mode_jumps(layout)
    ends = np.array([(prior.low, prior.knee) for prior in layout.priors.values()]).T
    sampler._proposal.learn_quantiles(ends[0] + np.ptp(ends, axis=0) * rng.beta(1, 4, (500, 1)))
    sampler.sample_tempered(100)
    records = sampler.sample_untempered(2500).records.ravel()

    periods, counts = [], []
    for count in range(5):
        draws = np.sort(draw_periods((int(200_000 * 0.5**count), count), rng), axis=1)
        periods.append(draws[is_separated(draws, layout.span)])
        counts.append(len(periods[-1]))
    fractions = np.bincount(records["count"].astype(int)) / len(records)
    np.testing.assert_allclose(fractions, counts / np.sum(counts), atol=0.012)
    planets = records["planets"][np.arange(4) < records["count"][:, None]]
    assert_same_distribution(
        1 / planets["frequency"], np.concatenate([*map(np.ravel, periods)]), 0.015
    )
    assert_same_distribution(planets["ecc"], rng.beta(0.867, 3.03, 200_000), 0.015)
    assert_same_distribution(planets["phase"], rng.uniform(size=200_000), 0.015)
    assert_same_distribution(
        planets["log_width"], draw_log_values(layout.unknown.width, 200_000, rng), 0.015
    )
    assert_same_distribution(
        planets["a"] / np.exp(planets["log_width"]), rng.normal(size=200_000), 0.015
    )
    for k, prior in enumerate(layout.priors.values()):
        if k > 1 and prior.high > prior.low:
            assert_same_distribution(
                records["parameters"][:, k], draw_log_values(prior, 100_000, rng), 0.05
            )
    limits = [(p.low, p.high) for p in list(layout.priors.values())[:2]]
    cells = np.histogram2d(*records["parameters"][:, :2].T, layout.rotation.shape, limits)[0]
    np.testing.assert_allclose(
        np.cumsum(cells) / len(records), np.cumsum(layout.rotation), atol=0.025
    )


def test_known_planets_recover_priors():
    known = {
        "b": {"period": (3.7, 0.01), "t_conj": (55010, 0.2)},
        "c": {"period": 9.0, "ecc": (0.3, 0.05), "omega": (1.0, 0.2), "t_conj": 55003},
        "d": {"period": (40, 3)},
    }
    run, rng = make_small_run(12, known=known, slots=3, noise="diag"), np.random.default_rng(4)
    b, c, d = (
        run_sampler(run.layout, 8000, betas=np.zeros(4))[1].records["planets"].reshape(-1, 3).T
    )
    assert_same_distribution(-np.log(d["frequency"]), rng.normal(np.log(40), 3 / 40, 100_000), 0.03)
    assert_same_distribution(d["ecc"], rng.beta(0.867, 3.03, 100_000), 0.03)
    assert_same_distribution(1 / b["frequency"], rng.normal(3.7, 0.01, 100_000), 0.03)
    assert_same_distribution(
        b["conjunction"] + run.layout.t_ref, rng.normal(55010, 0.2, 100_000), 0.03
    )
    assert_same_distribution(b["ecc"], rng.beta(0.867, 3.03, 100_000), 0.03)
    assert_same_distribution(c["ecc"], rng.normal(0.3, 0.05, 100_000), 0.03)
    assert_same_distribution(c["omega"], rng.normal(1, 0.2, 100_000), 0.03)
    np.testing.assert_allclose(1 / c["frequency"], 9)
    for planet in (b, c):  # theta + omega is a quarter turn at the conjunction
        cosine, sine = compute_orbit_columns(
            planet["conjunction"], planet["frequency"], planet["ecc"], planet["phase"]
        ).T
        np.testing.assert_allclose(
            np.sin(np.arctan2(sine, cosine - planet["ecc"]) + planet["omega"]), 1
        )


def test_wide_period_prior_is_recovered():
    """Steps that grew with the period would leave the chain too long at short periods."""
    known = {"b": {"period": (40, 12), "t_conj": 55003, "circular": True}}
    run, rng = make_small_run(12, known=known, slots=1, noise="diag"), np.random.default_rng(6)
    b = run_sampler(run.layout, 8000, betas=np.zeros(4))[1].records["planets"]
    assert_same_distribution(
        -np.log(b["frequency"]), rng.normal(np.log(40), 12 / 40, 100_000), 0.03
    )


def test_amplitude_scale_matches_conditional_distribution():
    """Given a and b, the conditional distribution of the width is known exactly.

    With no other width to move, its step may come straight after an orbit's, and must not use that
    proposal's factor. The planets are faint, since with strong ones that factor only gives NaN.
    """
    layout = make_small_run(200, slots=2, noise="diag", shortest=4).layout
    t = layout.rows["t"]
    layout.y[:] = np.random.default_rng(7).normal(size=200) + np.sin(t / 2.7) + np.sin(t / 1.1)
    records = run_sampler(layout, 4000)[1].records
    planets, prior = records["planets"][records["count"] == 2][:, 1], layout.unknown.width
    assert len(planets) > 0.9 * records.size
    grid = np.linspace(prior.low, prior.knee, 1000)  # the prior is flat here
    square = (planets["a"] ** 2 + planets["b"] ** 2)[:, None]
    density = np.exp(-2 * grid - square / (2 * np.exp(2 * grid)))
    ranks = np.sum(density * (grid < planets["log_width"][:, None]), axis=1) / density.sum(axis=1)
    assert_same_distribution(ranks, np.linspace(0, 1, 10_000), 0.06)
    # Steps that are accepted wrongly show most in the tail, which should hold 0.005.
    assert np.mean(ranks > 0.995) < 0.013


def test_one_planet_probability_matches_quadrature():
    """Quasi-random over period, eccentricity, phase and width; exact in the amplitudes."""
    run = narrow_offset_priors(
        make_small_run(20, noise=make_numeric_noise, slots=1, signal=2.7, shortest=4)
    )
    layout, rng = run.layout, np.random.default_rng(5)
    inverse = np.linalg.inv(build_numeric_matrix(run.spec.data) + 100)
    size = 2**16
    u = stats.qmc.Sobol(4, seed=5).random(size).T
    period = np.quantile(draw_periods((400_000,), rng, 4), np.linspace(0, 1, 2001))
    period = np.interp(u[0], np.linspace(0, 1, 2001), period)
    width = np.exp(np.sort(draw_log_values(layout.unknown.width, size, rng)))[
        (u[3] * size).astype(int)
    ]
    ecc = stats.beta.ppf(u[1], 0.867, 3.03)
    X = width[:, None, None] * compute_orbit_columns(
        layout.rows["t"], 1 / period[:, None], ecc[:, None], u[2, :, None]
    )
    precision, score = np.eye(2) + X.transpose(0, 2, 1) @ inverse @ X, (inverse @ layout.y) @ X
    delta_chi2 = np.sum(score * np.linalg.solve(precision, score[..., None])[..., 0], axis=1)
    odds = 0.5 * np.exp(delta_chi2 / 2) / np.sqrt(np.linalg.det(precision))
    expected = np.array([odds.mean(), (odds * (period > 12)).mean()]) / (1 + odds.mean())
    assert 0.1 < expected[1] < expected[0] - 0.05 < 0.85, expected

    sampler = run_sampler(layout, 1)[0]
    records = concatenate_draws([sampler.sample_batch() for _ in range(10)]).records
    near = records["count"] * (records["planets"]["frequency"][..., 0] < 1 / 12)
    np.testing.assert_allclose([records["count"].mean(), near.mean()], expected, atol=0.025)


def test_mode_jumps_preserve_planet_odds():
    """The signal may be a planet or a larger jitter. Exact in all but period, width and jitter."""
    run = narrow_offset_priors(make_small_run(20, noise="diag", slots=1, signal=1.6, shortest=4))
    layout = replace(run.layout, unknown=replace(run.layout.unknown, user_ecc=Fixed(0)))
    (name,) = (name for name in layout.priors if name.startswith("jitter"))
    rng, size = np.random.default_rng(5), 40_000
    jitter = draw_log_values(layout.priors[name], size, rng)
    width = np.exp(draw_log_values(layout.unknown.width, size, rng))
    X = width[:, None, None] * compute_orbit_columns(
        layout.rows["t"], 1 / draw_periods((size, 1), rng, 4), 0, 0
    )
    noise = np.diag(layout.rows["variance"]) + 100 + np.exp(2 * jitter)[:, None, None] * np.eye(20)
    weights = []
    for prior, matrix in ((1, noise), (0.5, noise + X @ X.transpose(0, 2, 1))):
        chi_square = np.linalg.solve(matrix, layout.y) @ layout.y
        weights.append(prior * np.exp(-(chi_square + np.linalg.slogdet(matrix)[1]) / 2))
    expected = weights[1].sum() / np.sum(weights)
    assert 0.2 < expected < 0.8, expected

    sampler, draws = run_sampler(layout, 300)
    sampler.adapt_proposal(draws.records)
    assert layout.get_parameter_index(name) in sampler._proposal.mode_jumps["carried"]["index"]
    records = sampler.sample_untempered(1000).records
    assert records["count"].mean() == pytest.approx(expected, abs=0.03)
    for count, weight in enumerate(weights):
        draws = records["parameters"][records["count"] == count][
            :, layout.get_parameter_index(name)
        ]
        assert_same_distribution(draws, rng.choice(jitter, size, p=weight / weight.sum()), 0.06)


def test_outlier_levels_match_enumeration():
    """Two rows of a night, that night and one more row may be outliers; all else is fixed."""
    run = narrow_offset_priors(make_small_run(18, instruments=2, slots=0))
    layout, rows = run.layout, run.layout.rows
    for name, prior in layout.priors.items():
        layout.priors[name] = Fixed(np.exp((prior.low + prior.knee) / 2)).to_power_laws()
    first = np.flatnonzero(rows["night_class"] >= 0)[1]
    night = np.flatnonzero(
        run.spec.data.night[run.layout.order] == run.spec.data.night[run.layout.order][first]
    )
    free = [*night[:2], next(i for i in range(first + 1, 18) if i not in night)]
    layout.y[night] += 7
    layout.y[free[2]] -= 7
    rows["row_class"], rows["night_class"] = -1, -1
    rows["row_class"][free], rows["night_class"][first] = 0, 2

    state, levels, log_odds = layout.make_states(1)[0], np.array([*np.ndindex(5, 5, 5, 5)]), []
    for *row_levels, night_level in levels:
        state["levels"][0, free], state["levels"][1, first] = row_levels, night_level
        urn = np.prod(
            [LEVEL_WEIGHTS[0, k] + row_levels[:j].count(k) for j, k in enumerate(row_levels)]
        )
        matrix = build_noise_matrix(run, state) + build_linear_matrix(layout, state)
        log_odds.append(
            dense.compute_logp(matrix, layout.y) + np.log(urn * LEVEL_WEIGHTS[2, night_level])
        )
    weights = np.exp(log_odds - np.max(log_odds))
    expected = weights @ (levels > 0) / weights.sum()
    assert 0.1 < expected[2] < 0.9 and 0.1 < expected[3] < 0.9

    sampler = run_sampler(layout, 1)[0]
    draws = np.concatenate([sampler.sample_tempered(4).states["levels"] for _ in range(600)])
    actual = np.mean(np.column_stack([draws[:, 0, free], draws[:, 1, first]]) > 0, axis=0)
    np.testing.assert_allclose(actual, expected, atol=0.035)


def test_screening_retains_weak_signal_in_red_noise():
    rng = np.random.default_rng(0)
    t = np.sort(rng.choice(1500, 400, replace=False)).repeat(10) + rng.uniform(0, 0.3, 4000)
    slow = 10 * np.sin(t / 300) + np.cumsum(rng.normal(0, 0.02, 4000))
    rv = slow + 0.5 * np.sin(2 * np.pi * t / 2.7) + rng.normal(size=4000)
    run = make_unsampled_run(ps.read_rv(pd.DataFrame({"time": t, "rv": rv, "rv_err": 1.0})))
    frequencies = np.linspace(1e-4, 5, 20_000)
    states = make_initial_states(run.layout, rng)[:, 0]
    kept = frequencies[select_scan_frequencies(run.layout, states, frequencies, 1 / frequencies)]
    assert len(kept) == 1500 and np.abs(kept - 1 / 2.7).min() < 2e-4
