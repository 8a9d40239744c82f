"""Seeded random models, long series, and the edges of floating point."""

import dense
import mpmath
import numpy as np
import pytensor
import pytest
from catalogue import ERROR, KERNELS, NIGHT, R, T
from support import (
    PYTHON,
    assert_gradient,
    assert_matches_dense,
    evaluate,
    logp_and_gradients,
    observing_run,
    symbols,
)

import pymc_spleaf as ps
from pymc_spleaf import terms


def compute_logp(t, noise, r):
    return ps.Covariance(t, noise).engine.compute_log_likelihood(np.asarray(r, float))[0]


def draw_groups(rng, night):
    n = len(night)
    interleaved_groups = np.arange(n) + n
    interleaved_groups[np.argsort(night)[:16]] = (
        np.arange(min(n, 16)) % 8
    )  # cheaper as LEAF rows than columns
    return [night, night * 3 + rng.integers(0, 3, n), rng.integers(0, n, n), interleaved_groups][
        rng.integers(4)
    ]


@pytest.mark.parametrize("seed", range(30))
def test_random_models_match_dense(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 7, 8, 9, 31, 64, 90]))
    t, night, error = observing_run(rng, n)
    t[t > 30] += 4000 * 9 * (seed % 3 == 0)
    names = rng.choice(["Exponential", "Quasiperiodic", "SHO", "Matern52"], rng.integers(0, 5))
    groupings = [draw_groups(rng, night) for _ in range(rng.integers(0, 3))]
    order, widths = np.argsort(t), rng.integers(0, 5, n) * (seed % 4 == 0)
    pairs = [(order[i], order[j]) for i in range(n) for j in range(max(i - widths[i], 0), i)]
    rows, cols = np.array(pairs, int).reshape(-1, 2).T
    parameters = dict(jitter=0.5, leaf=0.02, nightly=0.7)
    for k, name in enumerate(names):
        parameters |= {
            f"{key}{k}": x * rng.uniform(0.5, 1.5) for key, x in KERNELS[name][2].items()
        }
    scales = [1, rng.uniform(0.5, 1, n)][:: rng.choice([1, -1])]

    def get_kernel_parameters(p, k):
        return {key: p[f"{key}{k}"] for key in KERNELS[names[k]][2]}

    def build_noise(p):
        parts = [terms.Error(error), terms.Jitter(p["jitter"] + p["nightly"])]
        parts += [terms.Leaf(rows, cols, p["leaf"])]
        parts += [
            terms.Calibration(p["nightly"] * s, g) for s, g in zip(scales, groupings, strict=False)
        ]
        return sum(
            parts
            + [KERNELS[name][0](**get_kernel_parameters(p, k)) for k, name in enumerate(names)]
        )

    def build_matrix(p):
        parts = [np.diag(error**2 + (p["jitter"] + p["nightly"]) ** 2)]
        parts += [dense.build_leaf_matrix(n, rows, cols, p["leaf"])]
        parts += [
            dense.build_calibration_matrix(p["nightly"] * s, g)
            for s, g in zip(scales, groupings, strict=False)
        ]
        return sum(
            parts
            + [
                KERNELS[x][1](dense.compute_lags(t), **get_kernel_parameters(p, k))
                for k, x in enumerate(names)
            ]
        )

    assert_matches_dense(t, build_noise, build_matrix, parameters, rng.normal(0, 2, n))


@pytest.mark.parametrize("singles", range(5))
@pytest.mark.parametrize("pairs", range(6))
def test_specialised_shapes_match_dense(singles, pairs):
    def build_kernels(p, exponential, oscillator):
        return sum(
            [exponential(sigma=p["sigma"], tau=p["scale"] * k) for k in range(1, singles + 1)]
            + [
                oscillator(sigma=p["sigma"], period=p["scale"] * k, Q=k)
                for k in range(1, pairs + 1)
            ]
        )

    def build_matrix(p):
        lag = dense.compute_lags(T)
        kernels = build_kernels(
            p,
            lambda **x: dense.evaluate_exponential(lag, **x),
            lambda **x: dense.evaluate_sho(lag, **x),
        )
        return np.diag(ERROR**2 + p["sigma"] ** 2 + p["scale"] ** 2) + kernels

    def build_noise(p):
        white = terms.Error(ERROR) + terms.Jitter(p["sigma"]) + terms.Jitter(p["scale"])
        return white + build_kernels(p, terms.Exponential, terms.SHO)

    assert_matches_dense(T, build_noise, build_matrix, dict(sigma=0.8, scale=1.3), R)


@pytest.mark.parametrize("nights", [NIGHT, None], ids=["nights", "no nights"])
def test_stellar_shapes_with_per_row_scale_match_dense(nights):
    level = np.sin(T / 9)

    def build_kernels(p, exponential, oscillator):
        rotation = sum(oscillator(sigma=p["sigma"], period=p["period"] / k, Q=4) for k in (1, 2, 3))
        return exponential(sigma=0.5, tau=p["period"] / 9), rotation + exponential(sigma=1, tau=40)

    def build_matrix(p):
        lag, alpha = dense.compute_lags(T), np.exp(p["growth"] * level)
        fast, slow = build_kernels(
            p,
            lambda **x: dense.evaluate_exponential(lag, **x),
            lambda **x: dense.evaluate_sho(lag, **x),
        )
        calibration = 0 if nights is None else dense.build_calibration_matrix(p["sigma"], nights)
        return np.diag(ERROR**2) + calibration + fast + np.outer(alpha, alpha) * slow

    def build_noise(p):
        fast, slow = build_kernels(p, terms.Exponential, terms.SHO)
        calibration = 0 if nights is None else terms.Calibration(p["sigma"], nights)
        growing = terms.MultiSeries(slow, alpha=pytensor.tensor.exp(p["growth"] * level))
        return terms.Error(ERROR) + calibration + fast + growing

    assert_matches_dense(T, build_noise, build_matrix, dict(sigma=0.8, period=11.0, growth=0.4), R)


def test_multi_tile_series_matches_dense(isa):
    """Seasons 4,000 decay times apart are independent, so dense algebra can check any length."""
    rng = np.random.default_rng(1)
    seasons = [observing_run(rng, n) for n in rng.integers(100, 200, 70)]
    residuals = [rng.normal(0, 2, len(t)) for t, _, _ in seasons]
    parameters = dict(nightly=0.8, sigma=1.2, period=3.0, tau=10.0)

    def build_matrix(p, t, night, error):
        kernel = dense.evaluate_quasiperiodic(
            dense.compute_lags(t), p["sigma"], p["period"], p["tau"]
        )
        return np.diag(error**2) + dense.build_calibration_matrix(p["nightly"], night) + kernel

    seasons = [
        (t + 40_000 * k, night + 100 * k, error) for k, (t, night, error) in enumerate(seasons)
    ]
    t, night, error = map(np.concatenate, zip(*seasons, strict=True))

    def build_noise(p):
        kernel = terms.Quasiperiodic(sigma=p["sigma"], period=p["period"], tau=p["tau"])
        return terms.Error(error) + terms.Calibration(p["nightly"], night) + kernel

    value, r_bar, *bars = logp_and_gradients(t, build_noise, parameters, np.concatenate(residuals))
    pairs = list(zip(seasons, residuals, strict=True))
    expected = [
        dense.compute_logp_gradients(lambda p, s=s: build_matrix(p, *s), parameters, r)
        for s, r in pairs
    ]
    assert value == pytest.approx(
        sum(dense.compute_logp(build_matrix(parameters, *s), r) for s, r in pairs), rel=1e-10
    )
    assert_gradient(r_bar, np.concatenate([season[0] for season in expected]))
    np.testing.assert_allclose(bars, np.sum([season[1:] for season in expected], axis=0), rtol=1e-7)


def test_undamped_kernel_across_tiles_matches_woodbury(isa):
    """A cosine that never decays has rank 2, so the Woodbury identity gives the answer."""
    rng = np.random.default_rng(2)
    t, error = rng.uniform(0, 3000, 50_000), rng.uniform(0.5, 1, 50_000)
    X = (
        2
        * np.column_stack([np.cos(2 * np.pi * t / 70), np.sin(2 * np.pi * t / 70)])
        / error[:, None]
    )
    z = X @ [1, -1] + rng.normal(size=len(t))
    core = np.eye(2) + X.T @ X
    alpha = z - X @ np.linalg.solve(core, X.T @ z)
    expected = -(z @ alpha + np.linalg.slogdet(core)[1] + np.log(2 * np.pi * error**2).sum()) / 2
    noise = terms.Error(error) + terms.Quasiperiodic(sigma=2, period=70, tau=np.inf)
    value, gradient = logp_and_gradients(t, lambda p: noise, {}, z * error)
    assert value == pytest.approx(expected, rel=1e-10)
    assert_gradient(gradient, -alpha / error)


def compute_exact_logp(t, error, kernel, r):
    n = len(t)
    C = mpmath.matrix(n)
    for i in range(n):
        for j in range(i + 1):
            C[i, j] = C[j, i] = kernel(abs(mpmath.mpf(t[i]) - mpmath.mpf(t[j])))
        C[i, i] += mpmath.mpf(error) ** 2
    L, z = mpmath.cholesky(C), []
    for i in range(n):
        z.append((r[i] - mpmath.fdot((L[i, j], z[j]) for j in range(i))) / L[i, i])
    return -sum(z[i] ** 2 / 2 + mpmath.log(L[i, i] * mpmath.sqrt(2 * mpmath.pi)) for i in range(n))


def make_exact_sho(sigma, period, Q):
    def evaluate_kernel(lag):
        decay, g = mpmath.pi / (period * Q), mpmath.sqrt(4 * mpmath.mpf(Q) ** 2 - 1)
        x = decay * lag
        return mpmath.re(sigma**2 * mpmath.exp(-x) * (mpmath.cos(g * x) + x * mpmath.sinc(g * x)))

    return evaluate_kernel


def make_exact_matern(order, sigma, rho):
    def evaluate_kernel(lag):
        x = mpmath.sqrt(order) * lag / rho
        return sigma**2 * (1 + x + (order == 5) * x**2 / 3) * mpmath.exp(-x)

    return evaluate_kernel


def assert_matches_exact(t, term, exact, parameters, r, error=0.5):
    value, _, *gradients = logp_and_gradients(
        t, lambda p: terms.Error(error) + term(**p), parameters, r
    )
    with mpmath.workdps(60):
        precise = {key: mpmath.mpf(x) for key, x in parameters.items()}
        centre = compute_exact_logp(t, error, exact(**precise), r)
        assert value == pytest.approx(float(centre), rel=1e-10)
        for (key, x), gradient in zip(precise.items(), gradients, strict=True):
            step = x * mpmath.mpf(10) ** -25
            derivative = (
                compute_exact_logp(t, error, exact(**precise | {key: x + step}), r) - centre
            ) / step
            assert gradient == pytest.approx(float(derivative), rel=1e-7, abs=1e-20), key


@pytest.mark.parametrize("Q", [0.01, 0.5 - 1e-9, 0.5, 0.5 + 1e-9, 0.501, 1e4])
def test_sho_matches_mpmath_at_every_damping(Q, isa):
    assert_matches_exact(
        T[:16], terms.SHO, make_exact_sho, dict(sigma=1.3, period=7.0, Q=Q), R[:16]
    )


@pytest.mark.parametrize("rho", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize(("order", "term"), [(3, terms.Matern32), (5, terms.Matern52)])
def test_matern_matches_mpmath_over_long_baseline(order, term, rho, isa):
    rng = np.random.default_rng(0)
    t = np.repeat([0, 900, 3100, 5000.0], 4) + rng.uniform(0, 3 * min(rho, 100), 16)
    assert_matches_exact(
        t, term, lambda **p: make_exact_matern(order, **p), dict(sigma=1.3, rho=rho), R[:16]
    )


def test_five_minute_sho_matches_mpmath_at_raw_bjd(isa):
    t = 2_459_000 + np.r_[np.arange(8), 1440 + np.arange(8)] / 1440
    assert_matches_exact(
        t, terms.SHO, make_exact_sho, dict(sigma=1.3, period=5 / 1440, Q=300.0), R[:16]
    )


SWEPT = {
    "cosine": (
        lambda s: terms.Quasiperiodic(sigma=s, period=7, tau=np.inf),
        lambda s: lambda lag: s**2 * mpmath.cos(2 * mpmath.pi * lag / 7),
    ),
    "smooth": (lambda s: terms.Matern52(sigma=s, rho=300), lambda s: make_exact_matern(5, s, 300)),
    "shared": (lambda s: terms.Calibration(s, np.zeros(20)), lambda s: lambda lag: s**2),
    "with Leaf": (
        lambda s: terms.SHO(sigma=s, period=90, Q=50) + terms.Leaf([0], [1], 0),
        lambda s: make_exact_sho(s, 90, 50),
    ),
}


@pytest.mark.parametrize("name", SWEPT)
def test_precision_loss_gives_minus_infinity(name, isa):
    term, kernel = SWEPT[name]
    for ratio in 10 ** np.arange(0, 16.1, 0.5):
        value = compute_logp(T[:20], terms.Error(1.0) + term(ratio), R[:20])
        if ratio > 1e5 and value == -np.inf:
            continue
        with mpmath.workdps(70):
            expected = float(compute_exact_logp(T[:20], 1, kernel(mpmath.mpf(ratio)), R))
        assert value == pytest.approx(expected, rel=min(max(1e-10, 1e-15 * ratio**2), 1e-4))


@pytest.mark.parametrize("name", [name for name in KERNELS if "*" not in name])
def test_invalid_proposals_give_minus_infinity(name, isa):
    kernel, _, parameters = KERNELS[name]
    variables = symbols(parameters)
    noise = terms.Error(ERROR) + terms.Calibration(1, NIGHT) + kernel(**variables)
    function = pytensor.function(
        [*variables.values()], ps.Covariance(T, noise).logp(R), mode=PYTHON
    )
    max_logp = -np.log(2 * np.pi * ERROR**2).sum() / 2  # upper bound for any C >= diag(ERROR²)
    for key in parameters:
        with np.errstate(all="ignore"):
            for invalid in (np.nan, -np.inf, -1e3):
                assert function(**parameters | {key: invalid}) == -np.inf, (key, invalid)
            for extreme in (0, 1e-320, 1e-160, 1e-30, 1e30, 1e160, 1e308, np.inf):
                assert function(**parameters | {key: extreme}) < max_logp, (key, extreme)


def test_indefinite_matrix_gives_minus_infinity_or_nan(isa):
    too_negative = terms.Celerite(a=-3, b=0, decay=0.1, frequency=1)
    for noise in (too_negative, terms.Leaf([0], [1], 5.0)):
        covariance = ps.Covariance(T, terms.Error(ERROR) + noise)
        assert evaluate(covariance.logp(R)) == -np.inf
        others = [covariance.solve(R), covariance.logdet(), covariance.whiten(R)]
        assert all(np.isnan(x).all() for x in evaluate([*others, *covariance.predict(R, [1.0])]))
    assert compute_logp([1, 1], terms.Exponential(sigma=1, tau=1), [0, 0]) == -np.inf
    assert compute_logp([1, 2], terms.Jitter(1e200), [0, 0]) == -np.inf
    assert compute_logp([1, 2], terms.Jitter(1), [np.inf, 0]) == -np.inf


@pytest.mark.parametrize("unit", [1e-60, 1e-9, 1e9, 1e60])
def test_logp_is_invariant_to_velocity_unit(unit, isa):
    def build_noise(unit):
        return terms.Error(ERROR * unit) + terms.Matern52(sigma=2 * unit, rho=5)

    expected = dense.compute_logp(
        np.diag(ERROR**2) + dense.evaluate_matern52(dense.compute_lags(T), 2, 5), R
    )
    assert compute_logp(T, build_noise(unit), R * unit) + len(T) * np.log(unit) == pytest.approx(
        expected, rel=1e-10
    )


SMOOTH = {
    "Matern52": (terms.Matern52, dense.evaluate_matern52, dict(rho=300.0)),
    "overdamped": (terms.SHO, dense.evaluate_sho, dict(period=3000.0, Q=0.01)),
    "ES": (terms.ES, dense.evaluate_es, dict(rho=30.0)),
    "ESP": (terms.ESP, dense.evaluate_esp, dict(period=300.0, rho=900.0, eta=0.5)),
}


@pytest.mark.parametrize("ratio", [1e1, 1e2, 1e3, 3e4])
@pytest.mark.parametrize("name", SMOOTH)
def test_high_snr_smooth_kernel_gradients_match_dense(name, ratio, isa):
    """Segment boundary states need iterative refinement. Dense algebra loses ratio² too."""
    kernel, formula, scales = SMOOTH[name]
    t, parameters = np.linspace(0, 100, 300), dict(sigma=ratio) | scales

    def build_matrix(p):
        return np.eye(len(t)) + formula(dense.compute_lags(t), **p)

    r = np.linalg.cholesky(build_matrix(parameters)) @ np.random.default_rng(0).normal(size=len(t))
    value, _, *gradients = logp_and_gradients(
        t, lambda p: terms.Jitter(1) + kernel(**p), parameters, r
    )
    assert value == pytest.approx(
        dense.compute_logp(build_matrix(parameters), r), rel=max(1e-10, 1e-15 * ratio**2)
    )
    root = np.linalg.inv(np.linalg.cholesky(build_matrix(parameters)))
    for (key, x), gradient in zip(parameters.items(), gradients, strict=True):
        derivative = (
            root
            @ dense.differentiate_complex_step(
                lambda x, k=key: build_matrix(parameters | {k: x}), x
            )
            @ root.T
        )
        expected = (root @ r @ derivative @ (root @ r) - np.trace(derivative)) / 2
        assert x * gradient == pytest.approx(x * expected, rel=1e-7, abs=1e-12 * ratio**2), key


@pytest.mark.parametrize("ratio", [3, 1e3])
@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_kernels_across_tiles_match_serial_engine(name, ratio, isa):
    kernel, _, scales = SMOOTH[name]
    t, parameters = np.linspace(0, 1000, 8000), dict(sigma=ratio) | scales
    prior = ps.Covariance(t, terms.Jitter(1) + kernel(**parameters))
    r = prior.engine.color(np.random.default_rng(0).normal(size=len(t)))
    lanes, serial = (
        logp_and_gradients(t, lambda p, x=extra: terms.Jitter(1) + kernel(**p) + x, parameters, r)
        for extra in (0, terms.Leaf([0], [len(t) - 1], 0))
    )
    assert lanes[0] == pytest.approx(serial[0], rel=max(1e-11, 1e-15 * ratio**2))
    scaled = [np.multiply(result[2:], list(parameters.values())) for result in (lanes, serial)]
    np.testing.assert_allclose(*scaled, rtol=1e-7, atol=1e-10 * ratio**2)
