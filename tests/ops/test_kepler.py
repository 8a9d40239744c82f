import dense
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from support import PYTHON, assert_gradient, evaluate, symbols

import pymc_spleaf as ps
from pymc_spleaf.ops._kepler import Kepler

T = np.random.default_rng(0).uniform(-40, 300, 37)
ORBIT = dict(period=11.3, K=2.5, ecc=0.4, omega=2.2, t_peri=3.0)


@pytest.mark.parametrize("ecc", [0, 1e-12, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999])
def test_solver_recovers_eccentric_anomaly(ecc, isa):
    small = np.geomspace(1e-14, 1, 3000)
    E = np.r_[np.linspace(-np.pi, np.pi, 20_001), small, -small, np.pi - small, 0]
    M = E - ecc * np.sin(E)
    solved, sine, cosine = Kepler().run(M, np.full_like(M, ecc))
    residual = solved - ecc * np.sin(solved) - M
    assert np.abs(residual - 2 * np.pi * np.round(residual / (2 * np.pi))).max() < 1e-14
    theta = 2 * np.arctan(np.sqrt((1 + ecc) / (1 - ecc)) * np.tan(E / 2))
    np.testing.assert_allclose(
        [sine, cosine], [np.sin(theta), np.cos(theta)], atol=3e-15 / (1 - ecc)
    )


def test_solver_is_accurate_at_large_mean_anomaly(isa):
    M = np.linspace(-1e6, 1e6, 1001)
    E = Kepler().run(M, np.full_like(M, 0.7))[0]
    np.testing.assert_allclose(np.exp(1j * (E - 0.7 * np.sin(E))), np.exp(1j * M), atol=1e-14)


def test_solver_gradient_matches_formula():
    parameters = dict(M=np.linspace(-4, 4, 9), ecc=np.linspace(0.1, 0.9, 9))
    M, ecc = symbols(parameters).values()
    gradients = pytensor.grad(Kepler()(M, ecc)[0].sum(), [M, ecc])
    actual = pytensor.function([M, ecc], gradients, mode=PYTHON)(*parameters.values())
    E = Kepler().run(*parameters.values())[0]
    np.testing.assert_allclose(
        actual, np.array([1 + 0 * E, np.sin(E)]) / (1 - parameters["ecc"] * np.cos(E))
    )


@pytest.mark.parametrize("broadcast", [False, True])
@pytest.mark.parametrize("ecc", [0, 1e-9, 0.4, 0.97])
def test_velocity_and_gradients_match_reference(ecc, broadcast, isa):
    parameters, weights = ORBIT | dict(ecc=ecc, t=T), np.cos(np.arange(len(T)))
    variables = symbols(parameters)
    velocity = ps.keplerian(**variables | ({"K": variables["K"][None]} if broadcast else {}))
    inputs = list(variables.values())
    outputs = [velocity, *pytensor.grad(pt.sum(velocity * weights), inputs)]
    actual, *gradients = pytensor.function(inputs, outputs, mode=PYTHON)(*parameters.values())
    np.testing.assert_allclose(actual, dense.compute_kepler_velocity(**parameters), atol=1e-10)
    for key, gradient in zip(parameters, gradients, strict=True):
        derivatives = dense.differentiate_complex_step(
            lambda x, k=key: dense.compute_kepler_velocity(**parameters | {k: x}), parameters[key]
        )
        assert_gradient(
            gradient, weights * derivatives if key == "t" else weights @ derivatives, key
        )


def test_velocity_follows_sign_and_epoch_conventions():
    def compute_velocity(t, **elements):
        return evaluate(ps.keplerian(t, period=8, K=2, **elements))

    # Before the transit the planet approaches, so the star recedes.
    np.testing.assert_allclose(compute_velocity([-2, 0, 2], t_conj=0), [2, 0, -2], atol=1e-14)
    assert compute_velocity(5, ecc=0.5, omega=0, t_peri=5) == pytest.approx(3)
    assert compute_velocity(5, ecc=0.5, omega=np.pi, t_peri=5) == pytest.approx(-3)
    for omega in np.linspace(-3, 3, 7):
        shape = dict(ecc=0.6, omega=omega)
        E = 2 * np.arctan(0.5 * np.tan((np.pi / 2 - omega) / 2))
        t_conj = 1 + 8 * (E - 0.6 * np.sin(E)) / (2 * np.pi)
        expected = dense.compute_kepler_velocity(T, 8, 2, t_peri=1, **shape)
        np.testing.assert_allclose(
            compute_velocity(T, t_conj=t_conj, **shape), expected, atol=1e-11
        )
        np.testing.assert_allclose(
            compute_velocity(T, M0=np.pi / 2, t_ref=3, **shape), expected, atol=1e-11
        )


def test_elements_broadcast():
    periods = np.array([3.0, 7.0])
    actual = evaluate(ps.keplerian(T[:, None], **ORBIT | dict(period=periods)))
    np.testing.assert_allclose(
        actual,
        dense.compute_kepler_velocity(T[:, None], **ORBIT | dict(period=periods)),
        atol=1e-11,
    )


@pytest.mark.parametrize("shape", [(), (1,)])
def test_invalid_elements_give_minus_infinity(shape):
    variables = {key: pt.tensor(key, shape=shape) for key in ORBIT}
    logp = ps.Covariance(T, ps.terms.Jitter(1)).logp(ps.keplerian(T, **variables))
    function = pytensor.function(list(variables.values()), logp, mode=PYTHON)
    proposals = [
        ("ecc", 1),
        ("ecc", 1.5),
        ("ecc", -0.1),
        ("period", 0),
        ("period", -3),
        ("K", 1e300),
    ]
    for key, invalid in proposals + [(key, np.nan) for key in ORBIT] + [("period", 1e-200)]:
        with np.errstate(all="ignore"):
            assert (
                function(*(np.full(shape, x, float) for x in (ORBIT | {key: invalid}).values()))
                == -np.inf
            )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(t_peri=None), "exactly one"),
        (dict(t_conj=1), "exactly one"),
        (dict(M0=1), "exactly one"),
        (dict(t_peri=None, t_ref=1), "exactly one"),
        (dict(ecc=1), r"ecc must be in \[0, 1\)"),
        (dict(period=-1), "period must be positive"),
    ],
)
def test_invalid_arguments_raise(changes, message):
    with pytest.raises(ValueError, match=message):
        ps.keplerian(T, **ORBIT | changes)
