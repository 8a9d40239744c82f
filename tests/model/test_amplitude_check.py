"""The warning for amplitudes that the default prior on K excludes. All series are simulated."""

import dense
import numpy as np
import pymc as pm
import pytest
from support import get_diagnostics

import pymc_spleaf as ps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(5)
T = 2_457_000 + rng.uniform(0, 800, 40)
INSTRUMENT, NOISE = rng.integers(0, 3, 40), rng.normal(0, 30, 40)
OFFSETS = np.array([0, -68_000, 12_000])[INSTRUMENT] + 20 * (T - T.mean())


def compute_velocity(period, K, ecc=0.1):
    return dense.compute_kepler_velocity(T, period, K, ecc, 1.0, T[0])


def build_model(rv, wrap_data=lambda name, values: values, **planets):
    with pm.Model():
        t = wrap_data("t", T)
        mu = pm.Flat("offset", shape=3)[wrap_data("index", INSTRUMENT)] + pm.Flat("slope") * (
            t - T[0]
        )
        mu += sum(ps.Planet(name, t=t, **arguments).rv(t) for name, arguments in planets.items())
        observed = wrap_data("data", rv + OFFSETS + NOISE)
        noise = ps.terms.Jitter(pm.HalfNormal("jitter", 1000))
        ps.SpleafMvNormal("rv", mu, t=t, noise=noise, observed=observed)


@pytest.mark.parametrize(
    ("rv", "arguments"),
    [
        (compute_velocity(5.3, 5000), dict(period=5.3)),
        (compute_velocity(5.3, 5000), dict(period=5.33, t_conj=T[0])),
        (compute_velocity(5.3, 5000, 0.6), dict(period=pm.Uniform.dist(5.2, 5.4))),
        (compute_velocity(600, 5000), dict(period=550)),
        (compute_velocity(5.3, 400), dict(period=5.3, K_scale=10)),
    ],
)
def test_amplitude_above_K_scale_warns(rv, arguments):
    with pytest.warns(ps.DiagnosticWarning) as caught:
        build_model(rv, b=arguments)
    (diagnostic,) = get_diagnostics(caught, ps.Code.AMPLITUDE_SCALE)
    assert diagnostic.values["planet"] == "b"
    assert f"K_scale={diagnostic.values['K']:g}" in diagnostic.message
    assert [warning.filename for warning in caught] == [__file__]


def test_weaker_companion_warns_with_data_containers():
    planets = dict(b=dict(period=5.3, K_scale=1e4), c=dict(period=90))
    with pytest.warns(ps.DiagnosticWarning) as caught:
        build_model(compute_velocity(5.3, 9000, 0) + compute_velocity(90, 1500), pm.Data, **planets)
    (diagnostic,) = get_diagnostics(caught, ps.Code.AMPLITUDE_SCALE)
    assert diagnostic.values["planet"] == "c"
    assert 1000 <= diagnostic.values["K"] < 2000


@pytest.mark.parametrize(
    ("rv", "planets"),
    [
        (compute_velocity(5.3, 300), dict(b=dict(period=5.3))),
        (compute_velocity(5.3, 5000), dict(b=dict(period=5.3, K_scale=5000))),
        (compute_velocity(5.3, 5000), dict(b=dict(period=5.3, K=pm.Uniform.dist(0, 1e4)))),
        (
            compute_velocity(5.3, 5000, 0.5),
            dict(b=dict(period=5.3, K_scale=5000), c=dict(period=90)),
        ),
        (
            compute_velocity(5.3, 5),
            dict(b=dict(period=20_000), c=dict(period=5.3), d=dict(period=5.3)),
        ),
    ],
)
def test_adequate_priors_do_not_warn(rv, planets):
    build_model(rv, **planets)
