"""Test cases that pair every kind of term with its dense reference matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dense
import numpy as np
from support import observing_run

from pymc_spleaf import terms

N = 45
rng = np.random.default_rng(2020)
T, NIGHT, ERROR = observing_run(rng, N)
R = rng.normal(0, 2, N)
LAG = dense.compute_lags(T)
INSTRUMENT = rng.integers(0, 3, N)
INTERLEAVED = [f"{night}/{'abc'[k]}" for night, k in zip(NIGHT, INSTRUMENT, strict=True)]
ORDER = np.argsort(T)
ROWS, COLS = np.r_[ORDER[1:], ORDER[:-3], 4], np.r_[ORDER[:-1], ORDER[3:], 4]


@dataclass
class Case:
    parameters: dict
    term: Callable
    term_matrix: Callable
    derivative: Callable = dense.differentiate_complex_step

    def build_noise(self, p):
        return terms.Error(ERROR) + self.term(p)

    def build_matrix(self, p):
        return np.diag(ERROR**2) + self.term_matrix(p)


KERNELS = {
    "Exponential": (terms.Exponential, dense.evaluate_exponential, dict(sigma=1.3, tau=4.0)),
    "Quasiperiodic": (
        terms.Quasiperiodic,
        dense.evaluate_quasiperiodic,
        dict(sigma=1.3, period=3.3, tau=9.0),
    ),
    "Celerite": (
        terms.Celerite,
        dense.evaluate_celerite,
        dict(a=1.5, b=0.2, decay=0.3, frequency=1.1),
    ),
    "Matern32": (terms.Matern32, dense.evaluate_matern32, dict(sigma=1.3, rho=5.0)),
    "Matern52": (terms.Matern52, dense.evaluate_matern52, dict(sigma=1.3, rho=5.0)),
    "SHO": (terms.SHO, dense.evaluate_sho, dict(sigma=1.3, period=7.0, Q=3.0)),
    "SHO overdamped": (terms.SHO, dense.evaluate_sho, dict(sigma=1.3, period=7.0, Q=0.2)),
    "SHO by tau": (
        terms.SHO,
        lambda lag, sigma, period, tau: dense.evaluate_sho(
            lag, sigma, period, np.pi * tau / period
        ),
        dict(sigma=1.3, period=7.0, tau=11.0),
    ),
    "Rotation": (
        terms.Rotation,
        dense.evaluate_rotation,
        dict(sigma=1.3, period=9.0, Q0=1.2, dQ=2.0, f=0.4),
    ),
    "ES": (terms.ES, dense.evaluate_es, dict(sigma=1.3, rho=6.0)),
    "MEP": (terms.MEP, dense.evaluate_mep, dict(sigma=1.3, period=9.0, rho=20.0, eta=0.6)),
    "ESP": (terms.ESP, dense.evaluate_esp, dict(sigma=1.3, period=9.0, rho=20.0, eta=0.6)),
    "ESP narrow": (
        lambda **p: terms.ESP(**p, harmonics=4),
        lambda lag, **p: dense.evaluate_esp(lag, **p, harmonics=4),
        dict(sigma=1.3, period=9.0, rho=20.0, eta=0.05),
    ),
}


def make_product_entry(*names):
    """Return the KERNELS entry of a product, with the factor index appended to each parameter."""
    factors = [KERNELS[name] for name in names]

    def get_kernel_parameters(p, k):
        return {key: p[f"{key}{k}"] for key in factors[k][2]}

    def build_kernel(**p):
        result = factors[0][0](**get_kernel_parameters(p, 0))
        for k in range(1, len(names)):
            result = result * factors[k][0](**get_kernel_parameters(p, k))
        return result

    def evaluate_product(lag, **p):
        return np.prod(
            [factors[k][1](lag, **get_kernel_parameters(p, k)) for k in range(len(names))], axis=0
        )

    parameters = {
        f"{key}{k}": x * (1 + k / 7) for k, f in enumerate(factors) for key, x in f[2].items()
    }
    return build_kernel, evaluate_product, parameters


for names in [
    ("Celerite", "Rotation"),
    ("Exponential", "SHO overdamped"),
    ("Matern52", "Exponential"),
    ("Matern32", "SHO"),
    ("ES", "Matern52"),
    ("Matern52", "SHO overdamped", "Matern32"),
]:
    KERNELS[" * ".join(names)] = make_product_entry(*names)


def make_kernel_case(name):
    kernel, formula, parameters = KERNELS[name]
    return Case(parameters, lambda p: kernel(**p), lambda p: formula(LAG, **p))


def make_multiseries_case(name):
    kernel, formula, parameters = KERNELS[name]

    def build_term(p):
        kernel_parameters = {key: p[key] for key in parameters}
        return terms.MultiSeries(
            kernel(**kernel_parameters), p["alpha"][INSTRUMENT], p["beta"][INSTRUMENT]
        )

    def build_matrix(p):
        side = (T, p["alpha"][INSTRUMENT], p["beta"][INSTRUMENT])
        kernel_parameters = {key: p[key] for key in parameters}
        return dense.build_multiseries_matrix(
            lambda lag: formula(lag, **kernel_parameters), 0.5, side, side
        )

    scales = dict(alpha=np.array([1.0, -0.7, 0.0]), beta=np.array([0.8, 0.0, 1.5]))
    return Case(parameters | scales, build_term, build_matrix, dense.differentiate_five_point)


EXPOSURE = np.array([0.05, 0.0, 1.2])[INSTRUMENT] * (1 + np.arange(N) % 2)
SERIES = INSTRUMENT % 2


def make_averaged_case(name, exposure=EXPOSURE):
    kernel, formula, parameters = KERNELS[name]
    side = (T, exposure * np.ones(N))
    return Case(
        parameters,
        lambda p: terms.Averaged(kernel(**p), exposure),
        lambda p: dense.average_over_exposures(lambda lag: formula(abs(lag), **p), side, side),
    )


def build_averaged_multiseries_matrix(p):
    """Return the exposure-averaged matrix of a MultiSeries of the unit Matérn 3/2."""
    alpha, beta, rate = p["alpha"][INSTRUMENT], p["beta"][INSTRUMENT], np.sqrt(3) / p["rho"]
    k, slope, curvature = (
        dense.average_over_exposures(
            lambda x, f=f: f(x) * np.exp(-rate * abs(x)), *[(T, EXPOSURE)] * 2
        )
        for f in (
            lambda x: 1 + rate * abs(x),
            lambda x: -(rate**2) * x,
            lambda x: rate**2 * (rate * abs(x) - 1),
        )
    )
    cross = np.outer(beta, alpha) - np.outer(alpha, beta)
    return np.outer(alpha, alpha) * k + cross * slope - np.outer(beta, beta) * curvature


def make_fourier_case(decay, width):
    kernel, formula, parameters = KERNELS[decay] if decay else (lambda: None, lambda lag: 1, {})
    alpha, beta = np.random.default_rng(width).normal(0, 0.6, (2, 3, 3, width))
    nonzero_harmonic_mask = np.array([0.0, 1.0, 1.0])[:, None, None]

    def build_term(p):
        decay_kernel = kernel(**{key: p[key] for key in parameters})
        z = dict(alpha=p["alpha"], beta=p["beta"] * nonzero_harmonic_mask)
        return terms.MultiFourier(period=p["turn"], **z, series=INSTRUMENT, decay=decay_kernel)

    def build_matrix(p):
        z, side = p["alpha"] + 1j * p["beta"] * nonzero_harmonic_mask, (T, INSTRUMENT)
        envelope = formula(LAG, **{key: p[key] for key in parameters})
        return envelope * dense.build_multifourier_matrix(p["turn"], z, side, side)

    return Case(
        parameters | dict(turn=21.0, alpha=alpha, beta=beta),
        build_term,
        build_matrix,
        dense.differentiate_five_point,
    )


STAR = dict(period=21.0, inclination=1.1, latitude=0.4, opposite=0.2)
STAR |= dict(sigma_rv_flux=1.2, sigma_rv_convection=0.9, sigma_photometry=1.5)
STAR |= dict(limb_darkening=np.array([0.9, -0.2]), limb_brightening=np.array([0.3, -0.8, 0.1]))


def make_spots_case(extra, **options):
    def build_term(p):
        cycle = terms.Exponential(sigma=1, tau=90) if "cycle_ratio" in p else None
        decay = terms.Matern32(sigma=1, rho=30)
        return terms.Spots(**p, **options, series=SERIES, decay=decay, cycle=cycle)

    def build_matrix(p):
        (z, u), side = dense.compute_spots_amplitudes(p, **options), (T, SERIES)
        rotation = dense.evaluate_matern32(LAG, 1, 30) * dense.build_multifourier_matrix(
            p["period"], z, side, side
        )
        return rotation + np.outer(u[SERIES], u[SERIES]) * dense.evaluate_exponential(LAG, 1, 90)

    return Case(
        STAR | extra, build_term, build_matrix, partial(dense.differentiate_five_point, step=2e-4)
    )


def build_mixed_noise(p):
    return (
        terms.Jitter(p["jitter"])
        + terms.Calibration(p["night"], NIGHT)
        + terms.Calibration(p["run"][INSTRUMENT], INSTRUMENT)
        + terms.Matern52(sigma=p["night"], rho=p["scale"])
        + terms.Quasiperiodic(sigma=0.8, period=p["scale"], tau=np.inf)
        + terms.Exponential(sigma=0.5, tau=p["scale"])
    )


def build_mixed_matrix(p):
    return (
        p["jitter"] ** 2 * np.eye(N)
        + dense.build_calibration_matrix(p["night"], NIGHT)
        + dense.build_calibration_matrix(p["run"][INSTRUMENT], INSTRUMENT)
        + dense.evaluate_matern52(LAG, p["night"], p["scale"])
        + dense.evaluate_quasiperiodic(LAG, 0.8, p["scale"], np.inf)
        + dense.evaluate_exponential(LAG, 0.5, p["scale"])
    )


PER_INSTRUMENT = dict(sigma=np.array([0.5, 1.0, 1.5]))
MIXED_PARAMETERS = dict(jitter=0.4, night=0.9, run=np.array([0.5, 1.0, 1.5]), scale=7.0)
LEAF = dict(values=rng.uniform(-0.05, 0.05, len(ROWS)))

CASES = {name: make_kernel_case(name) for name in KERNELS} | {
    f"MultiSeries {name}": make_multiseries_case(name)
    for name in ["Matern32", "Matern52", "SHO", "Rotation", "ES", "MEP", "ESP", "Matern32 * SHO"]
}
CASES |= {
    "Jitter": Case(
        dict(sigma=0.7), lambda p: terms.Jitter(**p), lambda p: p["sigma"] ** 2 * np.eye(N)
    ),
    "Error per row": Case(
        PER_INSTRUMENT,
        lambda p: terms.Error(p["sigma"][INSTRUMENT]),
        lambda p: np.diag(p["sigma"][INSTRUMENT] ** 2),
    ),
    "Calibration": Case(
        dict(sigma=0.9),
        lambda p: terms.Calibration(p["sigma"], NIGHT),
        lambda p: dense.build_calibration_matrix(p["sigma"], NIGHT),
    ),
    "Calibration interleaved": Case(
        dict(sigma=rng.uniform(0.5, 1.5, N)),
        lambda p: terms.Calibration(p["sigma"], INTERLEAVED),
        lambda p: dense.build_calibration_matrix(p["sigma"], INTERLEAVED),
    ),
    "Leaf": Case(
        LEAF,
        lambda p: terms.Leaf(ROWS, COLS, **p),
        lambda p: dense.build_leaf_matrix(N, ROWS, COLS, **p),
    ),
    "amplitude per instrument": Case(
        dict(alpha=np.array([1.0, 0.0, -2.0]), tau=5.0),
        lambda p: terms.MultiSeries(
            terms.Quasiperiodic(sigma=1, period=3, tau=p["tau"]), p["alpha"][INSTRUMENT]
        ),
        lambda p: (
            np.outer(p["alpha"][INSTRUMENT], p["alpha"][INSTRUMENT])
            * dense.evaluate_quasiperiodic(LAG, 1, 3, p["tau"])
        ),
    ),
    "Averaged": make_averaged_case("SHO"),
    "Averaged MultiSeries": Case(
        dict(alpha=np.array([1.0, -0.7, 0.0]), beta=np.array([0.3, 0.1, 0.5]), rho=0.4),
        lambda p: terms.Averaged(
            terms.MultiSeries(
                terms.Matern32(sigma=1, rho=p["rho"]), p["alpha"][INSTRUMENT], p["beta"][INSTRUMENT]
            ),
            EXPOSURE,
        ),
        build_averaged_multiseries_matrix,
    ),
    "MultiFourier": make_fourier_case(None, 2),
    "MultiFourier with decay": make_fourier_case("ES", 1),
    "Spots": make_spots_case(dict(inclination=2.0), harmonics=2),
    "Spots spread": make_spots_case(
        dict(cycle_ratio=0.7, latitude_spread=0.3), mirrored=True, harmonics=2, latitudes=12
    ),
    "sum": Case(MIXED_PARAMETERS, build_mixed_noise, build_mixed_matrix),
    "sum with Leaf": Case(
        MIXED_PARAMETERS | LEAF,
        lambda p: build_mixed_noise(p) + terms.Leaf(ROWS, COLS, p["values"]),
        lambda p: build_mixed_matrix(p) + dense.build_leaf_matrix(N, ROWS, COLS, p["values"]),
    ),
}
