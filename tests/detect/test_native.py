"""The sampler's C: its likelihood against dense algebra, and its checks."""

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.inference.rjmcmc.from_spec import build_layout
from pymc_spleaf.inference.rjmcmc.layout import LEVEL_SIGMAS, _compute_incomplete_beta
from pymc_spleaf.inference.rjmcmc.mode_jumps import MODE_JUMP
from pymc_spleaf.inference.rjmcmc.run import Run
from pymc_spleaf.inference.rjmcmc.sampler import Sampler
from pymc_spleaf.model.priors import Fixed
from pymc_spleaf.model.settings import Settings
from pymc_spleaf.workflow.detect import prepare_detection


def make_unsampled_run(data, **settings):
    spec, indicators = prepare_detection(data, Settings(**{"noise": "stellar"} | settings))
    return Run(spec, build_layout(spec), indicators, draws=None, seed=0)


def make_small_run(
    n=24, instruments=1, noise="stellar", slots=4, known=None, signal=0, shortest=0.45
):
    rng = np.random.default_rng(0)
    t = 55000 + rng.choice(rng.choice(150, 2 * n // 3, replace=False), n) + rng.uniform(0, 0.3, n)
    table = {
        "time": t,
        "rv": rng.normal(0, 1.5, n) + signal * np.sin(2 * np.pi * t / 17),
        "rv_err": rng.uniform(0.8, 1.2, n),
        "instrument": np.arange(n) % instruments,
        "S_index": 0.2 + 0.01 * np.sin(t / 40) + rng.normal(0, 0.003, n),
    }
    data = ps.read_rv(pd.DataFrame(table))
    noise = noise(data) if callable(noise) else noise
    return make_unsampled_run(
        data, noise=noise, known=known, max_planets=slots, min_period=shortest, max_period=600
    )


def make_random_states(layout, count, rng):
    states = layout.make_states(count)
    for k, prior in enumerate(layout.priors.values()):
        states["parameters"][:, k] = rng.uniform(prior.low, prior.knee, count)
    states["count"] = np.arange(count) % (layout.slot_count + 1)
    planets = states["planets"]
    for name, high in (("frequency", 0.3), ("ecc", 0.9), ("phase", 1), ("log_width", 2)):
        planets[name] = rng.uniform(0, high, planets.shape)
    for which, name in enumerate(("row_class", "night_class")):
        levels = rng.choice(4, (count, len(layout.y)), p=[0.7, 0.1, 0.1, 0.1])
        states["levels"][:, which] = levels * (layout.rows[name] >= 0)
    return states


def make_asymmetric_mode_jumps(layout):
    """One adds or removes a planet, and one moves it between overlapping mode bounds."""
    jumps = np.zeros(2, MODE_JUMP)
    jumps["boxes"][0, 0] = 0.002, 0.05, -0.5, 4
    jumps["boxes"][1] = [(0.002, 0.03, -0.5, 2), (0.02, 0.3, 0, 5)]
    names = "rotation_period", "coherence", "drift_sigma", "fast_time"
    jumps["carried_count"] = len(names)
    for index, name in enumerate(names):
        prior = layout.priors[name]
        fractions = np.linspace(0.1, 0.9, 7) ** np.array([[1], [2]])
        jumps["carried"]["index"][:, index] = layout.get_parameter_index(name)
        jumps["carried"]["knots"][:, index] = prior.low + (prior.knee - prior.low) * fractions
    return jumps


def build_noise_matrix(run, state):
    """From the formulas in docs/detect.md."""
    layout, data, order = run.layout, run.spec.data, run.layout.order
    x = dict(zip(layout.priors, np.exp(state["parameters"]), strict=True))
    t, night, names = data.t[order], data.night[order], data.instrument[order]
    lag, decay = abs(t[:, None] - t), 1 / (x["coherence"] * x["rotation_period"])
    rotation = 0
    for h, ratio in enumerate([1, x["second_harmonic"], x["third_harmonic"]], start=1):
        nu = 2 * np.pi * h / x["rotation_period"]
        wave = np.cos(nu * lag) + layout.smooth * decay / nu * np.sin(nu * lag)
        rotation += (ratio * x["rotation_sigma"]) ** 2 * np.exp(-decay * lag) * wave
    loading = np.exp(x["growth"] * layout.rows["activity"])
    fast, drift = (x[f"{k}_sigma"] ** 2 * np.exp(-lag / x[f"{k}_time"]) for k in ("fast", "drift"))
    matrix = (rotation + drift) * np.outer(loading, loading) + fast
    row_extra, night_extra = (
        LEVEL_SIGMAS[state["levels"].astype(int)] ** 2 * layout.rows["outlier_variance"]
    )
    jitter, calibration = (
        np.array([x[f"{kind}[{name}]"] for name in names]) for kind in ("jitter", "calibration")
    )
    is_same_night = night[:, None] == night
    matrix += is_same_night * (calibration**2 + is_same_night @ night_extra)
    return matrix + np.diag(data.rv_err[order] ** 2 + jitter**2 + row_extra)


def compute_orbit_columns(t, frequency, ecc, phase):
    M = 2 * np.pi * (frequency * t + phase)
    E = M + 0.85 * ecc * np.sign(np.sin(M))
    for _ in range(12):
        E = E - (E - ecc * np.sin(E) - M) / (1 - ecc * np.cos(E))
    theta = 2 * np.arctan2(np.sqrt(1 + ecc) * np.sin(E / 2), np.sqrt(1 - ecc) * np.cos(E / 2))
    return np.stack([np.cos(theta) + ecc, np.sin(theta)], axis=-1)


def build_linear_matrix(layout, state):
    x = dict(zip(layout.priors, np.exp(state["parameters"]), strict=True))
    matrix = sum(x[width] ** 2 * np.outer(v, v) for width, v, _ in layout.columns)
    for planet in state["planets"][: int(state["count"])]:
        columns = compute_orbit_columns(
            layout.rows["t"], *(planet[k] for k in ("frequency", "ecc", "phase"))
        )
        matrix = matrix + np.exp(2 * planet["log_width"]) * columns @ columns.T
    return matrix


def narrow_offset_priors(run):
    """The dense matrix itself would lose digits to the offsets' wide prior."""
    run.layout.priors[run.layout.columns[0].width] = Fixed(10).to_power_laws()
    return run


@pytest.mark.parametrize(
    ("noise", "instruments", "rows"),
    [
        ("stellar", 1, 37),
        ("stellar", 3, 37),
        ("s+leaf", 2, 37),
        ("diag", 1, 37),
        ("stellar", 2, 200),
    ],
)
def test_marginal_likelihood_and_scan_match_dense(isa, noise, instruments, rows):
    """The longest takes more than one tile of rows."""
    run = narrow_offset_priors(make_small_run(rows, instruments, noise))
    layout, rng = run.layout, np.random.default_rng(1)
    states, envelope = make_random_states(layout, 7, rng), rng.normal(size=rows)
    scan = layout.scan_frequencies(states, [0.07], envelope)
    weighted = layout.compute_weighted_residuals(states)
    waves = envelope[:, None] * compute_orbit_columns(layout.rows["t"], 0.07, 0, 0)
    for k, state in enumerate(states):
        matrix = build_noise_matrix(run, state) + build_linear_matrix(layout, state)
        np.testing.assert_allclose(
            scan.log_likelihood[k], dense.compute_logp(matrix, layout.y), rtol=1e-10
        )
        solved = np.linalg.solve(matrix, waves)
        np.testing.assert_allclose(scan.information[k, 0], waves.T @ solved, rtol=1e-7)
        np.testing.assert_allclose(scan.score[k, 0], layout.y @ solved, rtol=1e-7)
        expected = np.linalg.solve(
            build_noise_matrix(run, state), layout.y
        )  # no coefficient is drawn
        np.testing.assert_allclose(weighted[k], expected, rtol=1e-7, atol=1e-12)


def make_numeric_noise(data):
    return (
        terms.Error(data.rv_err)
        + terms.Calibration(1.0, groups=data.night)
        + terms.Matern32(sigma=0.7, rho=4.0)
    )


def build_numeric_matrix(data):
    x = np.sqrt(3) * abs(data.t[:, None] - data.t) / 4
    return (
        np.diag(data.rv_err**2) + (data.night[:, None] == data.night) + 0.49 * (1 + x) * np.exp(-x)
    )


def test_numeric_term_likelihood_matches_dense(isa):
    run = narrow_offset_priors(make_small_run(noise=make_numeric_noise))
    states, noise = (
        make_random_states(run.layout, 5, np.random.default_rng(2)),
        build_numeric_matrix(run.spec.data),
    )
    expected = [
        dense.compute_logp(noise + build_linear_matrix(run.layout, s), run.layout.y) for s in states
    ]
    actual = run.layout.scan_frequencies(states).log_likelihood - np.linalg.slogdet(noise)[1] / 2
    np.testing.assert_allclose(actual, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("corrupt", "error"),
    [
        (lambda layout, states: states["count"].fill(9), RuntimeError),
        (lambda layout, states: states["levels"].fill(8), RuntimeError),
        (lambda layout, states: layout.rows["row_class"].fill(3), RuntimeError),
        (lambda layout, states: layout.rows["instrument"].fill(40), ValueError),
    ],
)
def test_out_of_range_indices_raise(corrupt, error):
    layout = make_small_run(12, noise="diag").layout
    corrupt(layout, states := layout.make_states(1))
    with pytest.raises(error):
        layout.scan_frequencies(states)


def test_sweeps_keep_states_valid(isa):
    """Short enough for the sanitizers, and on every instruction set."""
    layout = make_small_run(31, instruments=2, signal=20, known={"b": {"period": (5, 0.1)}}).layout
    sampler = Sampler(layout, seed=1, cores=2)
    for _ in range(2):
        sampler.adapt_proposal(sampler.sample_tempered(15).records)
    sampler._proposal.mode_jumps = make_asymmetric_mode_jumps(layout)
    sampler.sample_untempered(10)
    states = sampler.states.ravel()
    assert (
        np.isfinite(layout.scan_frequencies(states).log_likelihood).all()
        and states["count"].max() > 1
    )


def test_quantile_length_mismatch_raises():
    sampler = Sampler(make_small_run(12).layout, seed=1, cores=1)
    sampler._proposal.learn_quantiles(np.zeros((5, 2)))
    with pytest.raises(ValueError, match="Lengths differ"):
        sampler.sample_tempered(1)


def test_mode_jump_with_invalid_parameter_index_raises():
    layout = make_small_run(12).layout
    sampler = Sampler(layout, seed=1, cores=1)
    sampler._proposal.mode_jumps = make_asymmetric_mode_jumps(layout)
    sampler._proposal.mode_jumps["carried"]["index"] = len(layout.priors)
    with pytest.raises(RuntimeError):
        sampler.sample_tempered(1)


def test_incomplete_beta_matches_scipy():
    expected = special.beta(0.867, 3.03) * special.betainc(0.867, 3.03, 0.99)
    assert _compute_incomplete_beta(0.867, 3.03, 0.99) == pytest.approx(expected, rel=1e-13)
