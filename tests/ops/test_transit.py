"""The transit's flux against an integral over annuli and exoplanet-core, and its gradient."""

from itertools import pairwise

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.inference.density import Density
from pymc_spleaf.orbits.transit import compute_flux_change
from pymc_spleaf.posterior.graph import PYTHON

ORBIT = dict(
    period=3.0, t_conj=2458000.3, radius_ratio=0.1, impact=0.4, a_over_r=9.0, ecc=0.3, omega=1.0
)
DARKENING = (0.45, 0.2)
RATIOS = [0.001, 0.02, 0.1, 0.29, 0.5, 0.9, 1, 1.5, 10]


def compute_flux(t, exposure=0.0, darkening=DARKENING, **overrides):
    orbit = {name: np.float64(value) for name, value in (ORBIT | overrides).items()}
    return compute_flux_change(np.asarray(t, float), orbit, darkening, exposure)


def compute_flux_at_separations(z, p):
    return np.array(
        [compute_flux([0.0], t_conj=0, radius_ratio=p, impact=x, a_over_r=99)[0] for x in z]
    )


def make_separations(p):
    """Across the whole transit, and on both sides of each contact."""
    near = np.array([0, 1e-12, 1e-8, 1e-5, 1e-3, 1e-2, 0.03])
    special = np.add.outer([0, p, abs(1 - p), 1 + p], np.r_[near, -near])
    return np.abs(np.r_[special.ravel(), np.linspace(max(p - 1.1, 0), 1.1 + p, 60)])


def integrate_annuli(z, p):
    u1, u2 = DARKENING

    def compute_occulted_intensity(r):
        cosine = (r**2 + z**2 - p**2) / (2 * r * z) if z else np.sign(r - p)
        drop = 1 - np.sqrt(1 - r**2)
        return (1 - u1 * drop - u2 * drop**2) * 2 * r * np.arccos(np.clip(cosine, -1, 1))

    edges = np.unique(np.clip([0, abs(z - p), z + p, 1], 0, 1))
    pieces = [
        integrate.quad(compute_occulted_intensity, a, b, epsabs=1e-11, epsrel=0)[0]
        for a, b in pairwise(edges)
    ]
    return -sum(pieces) / (np.pi * (1 - u1 / 3 - u2 / 6))


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("p", RATIOS)
def test_flux_matches_annulus_integral(p, isa):
    z = make_separations(p)
    np.testing.assert_allclose(
        compute_flux_at_separations(z, p), [integrate_annuli(x, p) for x in z], rtol=0, atol=2e-9
    )


@pytest.mark.parametrize("p", RATIOS)
def test_flux_matches_exoplanet_core(p):
    exoplanet_core = pytest.importorskip("exoplanet_core")
    z = make_separations(p)
    expected = exoplanet_core.quad_limbdark_light_curve(*DARKENING, z, np.full(len(z), p))
    np.testing.assert_allclose(compute_flux_at_separations(z, p), expected, rtol=0, atol=1e-8)


def generate_orbits(count):
    rng = np.random.default_rng(0)
    for k in range(count):
        p, ecc = 10 ** rng.uniform(-2, 0.2), rng.uniform(0, 0.9) * (k % 3 > 0)
        a = (1 + p) / (1 - ecc) * 10 ** rng.uniform(0.1, 1.3)
        shape = dict(ecc=ecc, omega=rng.uniform(-3, 3), impact=rng.uniform(0, 1 + p))
        yield shape | dict(radius_ratio=p, a_over_r=a, t_conj=0.3)


def test_flux_matches_eccentric_geometry(isa):
    t = np.r_[np.linspace(-3, 3, 301), 0.3 + np.linspace(-0.1, 0.1, 101)]
    for orbit in generate_orbits(12):
        e, omega, a = orbit["ecc"], orbit["omega"], orbit["a_over_r"]
        E = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan((np.pi / 2 - omega) / 2))
        t_peri = 0.3 - 3 * (E - e * np.sin(E)) / (2 * np.pi)
        # A velocity of K = 1 is cos(θ + ω) + e cos ω, for any ω.
        cosine, along, height = (
            dense.compute_kepler_velocity(t, 3, 1, e, x, t_peri) - e * np.cos(x)
            for x in (0, omega, omega - np.pi / 2)
        )
        cos_i = orbit["impact"] / a * (1 + e * np.sin(omega)) / (1 - e**2)
        z = a * (1 - e**2) / (1 + e * cosine) * np.hypot(along, height * cos_i)
        expected = compute_flux_at_separations(
            np.where(height > 0, np.minimum(z, 20), 20), orbit["radius_ratio"]
        )
        np.testing.assert_allclose(compute_flux(t, **orbit), expected, rtol=0, atol=2e-9)


@pytest.mark.parametrize("length", [20 / 86400, 2 / 1440, 0.0204, 0.2, 10.0])
def test_exposure_average_is_accurate_to_one_ppm(length):
    steps = (np.arange(20_000 if length < 1 else 600_000) + 0.5) / (
        20_000 if length < 1 else 600_000
    )
    for orbit in generate_orbits(20 if length < 1 else 4):
        inside = (t := np.linspace(-1.2, 1.8, 30_000))[compute_flux(t, **orbit) < 0]
        times = np.linspace(
            inside[0] - length / 2, inside[-1] + length / 2, 41 if length < 1 else 3
        )
        expected = [compute_flux(x + length * (steps - 0.5), **orbit).mean() for x in times]
        np.testing.assert_allclose(
            compute_flux(times, length, **orbit), expected, rtol=0, atol=1e-6
        )


T = 2458006.3 + np.linspace(-0.09, 0.09, 61)
EXPOSURES = np.resize([0, 0.002, 0.02, 7.0], 61)


def build_weighted_flux_sum(x, shift):
    named = dict(zip(ORBIT, x, strict=False))
    curve = ps.transit(T - 2458000 + shift, **named, limb_darkening=x[7:], exposure=EXPOSURES)
    return (curve * np.cos(np.arange(61))).sum()


@pytest.mark.parametrize(
    "overrides", [{}, dict(ecc=1e-3, impact=0.0), dict(radius_ratio=0.6, impact=1.2)]
)
def test_gradient_matches_finite_differences(overrides, isa):
    x, shift = pt.tensor(shape=(9,)), pt.dscalar()
    value = build_weighted_flux_sum(x, shift)
    function = pytensor.function([x, shift], [value, *pt.grad(value, [x, shift])], mode=PYTHON)
    point = np.array([*(ORBIT | {"t_conj": 0.3} | overrides).values(), *DARKENING, 0])
    differences = [
        function((point + step)[:9], step[9])[0] - function((point - step)[:9], -step[9])[0]
        for step in 1e-7 * np.eye(10)
    ]
    _, x_gradient, time_gradient = function(point[:9], 0)
    np.testing.assert_allclose(
        np.r_[x_gradient, time_gradient], np.array(differences) / 2e-7, rtol=2e-3, atol=2e-5
    )


@pytest.mark.parametrize("mode", ["NUMBA", "JAX", "CVM"])
@pytest.mark.slow
def test_back_ends_match_python(mode):
    x = pt.tensor(shape=(9,))
    value = build_weighted_flux_sum(x, 0)
    point = np.array([*(ORBIT | {"t_conj": 0.3}).values(), *DARKENING])
    results = [
        pytensor.function([x], [value, pt.grad(value, x)], mode=m)(point) for m in (mode, PYTHON)
    ]
    np.testing.assert_allclose(np.hstack(results[0]), np.hstack(results[1]), rtol=1e-9)


@pytest.mark.parametrize("name", ORBIT)
def test_invalid_proposal_gives_minus_infinity(name, isa):
    x = pt.dscalar()
    curve = ps.transit(T, **ORBIT | {name: x}, exposure=EXPOSURES)
    logp = ps.Covariance(T, terms.Error(1e-3)).logp(curve)
    function = pytensor.function([x], [logp, pt.grad(logp, x)], mode=PYTHON)
    out_of_range = dict(period=0, radius_ratio=-0.1, impact=30, a_over_r=-1, ecc=1).get(
        name, np.nan
    )
    with np.errstate(all="ignore"):
        assert all(function(invalid)[0] == -np.inf for invalid in (np.nan, np.inf, out_of_range))
        assert not any(
            np.isnan(function(extreme)[0]) for extreme in (1e-300, 1e-9, 1 - 1e-16, 1e9, 1e300)
        )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (dict(impact=20), "beyond the orbit"),
        (dict(limb_darkening=(0.1, 0.2, 0.3)), "must be a pair"),
        (dict(limb_darkening=(3, 1)), "total flux"),
        (dict(exposure=[0.1, 0.2]), "shape of t"),
        (dict(exposure=-1), "not negative"),
        (dict(period=[1, 2]), "period must be a scalar"),
    ],
)
def test_invalid_arguments_raise(overrides, message):
    with pytest.raises(ValueError, match=message):
        ps.transit(T, **ORBIT | overrides)


@pytest.mark.parametrize("periods", [3.0, [3.0, 6.0]])
def test_planet_transit_uses_its_orbit_without_compiler(periods):
    with pm.Model() as model:
        b = ps.Planet("b", t=T, period=periods)
        shape = dict(radius_ratio=0.1, impact=pm.Uniform("impact", 0, 0.8), stellar_density=1.41)
        curve = b.transit(T, **shape, limb_darkening=DARKENING, exposure=EXPOSURES)
        pm.Normal("y", pm.Deterministic("curve", curve), observed=np.zeros(curve.type.shape))
    density = Density(model, b.initvals(period=periods, K=1, ecc=0.3, omega=1, t_conj=2458000.3))
    # The Earth's orbit is 215.03 solar radii, and the Sun's density 1.410.
    expected = compute_flux(T, EXPOSURES, a_over_r=215.03 * (3 / 365.256) ** (2 / 3))
    curves = density.compute_values(density.start)["curve"].reshape(len(T), -1)
    np.testing.assert_allclose(curves[:, 0], expected, atol=3e-6)
    assert np.isfinite(density.posterior(density.start)[1]).all()
