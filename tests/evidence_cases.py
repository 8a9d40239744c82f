"""Simulated planets whose evidence is known by quadrature. Each case gives a model and its ln Z."""

import dense
import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_spleaf as ps
from pymc_spleaf import terms

RNG = np.random.default_rng(3)
T = np.sort(RNG.uniform(0, 200, 40))
NOISE = RNG.normal(size=40)
PERIOD, WIDTH, K_SCALE = 11.0, 0.05, 5.0
# The offset, a normal of sigma 3, is integrated out.
MARGINAL = stats.multivariate_normal(cov=np.eye(40) + 9)


def _build_model(y, **planet):
    with pm.Model() as model:
        b = ps.Planet("b", t=T, period=PERIOD, **planet)
        mu = pm.Normal("offset", 0, 3) + b.rv(T)
        ps.SpleafMvNormal("rv", mu, t=T, noise=terms.Error(1.0), observed=y)
    return model


def _marginalize_amplitude(y, shapes, K_prior):
    """ln of the likelihood's integral over K, for each of these curves of K = 1."""
    K = (np.arange(1000) + 0.5) * 0.02
    precision = np.linalg.inv(MARGINAL.cov)
    linear, square = shapes @ precision @ y, np.sum(shapes @ precision * shapes, axis=-1)
    logs = linear[..., None] * K - square[..., None] * K**2 / 2 + K_prior.logpdf(K)
    return MARGINAL.logpdf(y) + special.logsumexp(logs, axis=-1) + np.log(0.02)


def make_circular_case(K, has_user_prior=False):
    y = K * np.cos(2 * np.pi * T / PERIOD + 1) + NOISE
    z = np.linspace(-5, 5, 101)
    periods = PERIOD * np.exp(z * WIDTH / PERIOD)
    phases = np.linspace(0, 2 * np.pi, 240, endpoint=False)[:, None, None]
    shapes = np.cos(2 * np.pi * (T - T.mean()) / periods[:, None] + phases)
    K_prior = stats.uniform(0, 8) if has_user_prior else stats.expon(0, K_SCALE)
    logs = _marginalize_amplitude(y, shapes, K_prior) + stats.norm.logpdf(z)
    prior_options = dict(K=pm.Uniform.dist(0, 8)) if has_user_prior else dict(K_scale=K_SCALE)
    model = _build_model(y, period_sigma=WIDTH, circular=True, **prior_options)
    return model, special.logsumexp(logs) + np.log(0.1 / 240)


def make_free_omega_case():
    """Its posterior lies across ±π, where the sampler's angle wraps."""

    def compute_unit_curve(omega):
        E = 2 * np.arctan(np.sqrt(0.6 / 1.4) * np.tan((np.pi / 2 - omega) / 2))
        t_peri = 50 - PERIOD * (E - 0.4 * np.sin(E)) / (2 * np.pi)
        return dense.compute_kepler_velocity(T, PERIOD, 1, 0.4, omega, t_peri)

    y = 2 * compute_unit_curve(3.1) + NOISE
    shapes = np.array(
        [compute_unit_curve(x) for x in np.linspace(-np.pi, np.pi, 360, endpoint=False)]
    )
    logs = _marginalize_amplitude(y, shapes, stats.expon(0, K_SCALE))
    model = _build_model(y, period_sigma=0, ecc=0.4, t_conj=50, K_scale=K_SCALE)
    return model, special.logsumexp(logs) - np.log(360)


CASES = {
    "undetected": lambda: make_circular_case(0),
    "weak": lambda: make_circular_case(0.7),
    "strong": lambda: make_circular_case(6),
    "own prior": lambda: make_circular_case(1, has_user_prior=True),
    "free omega": make_free_omega_case,
}
