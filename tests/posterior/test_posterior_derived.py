"""Times, masses, densities and limits in the summary."""

import dense
import numpy as np
import pytest
from astropy import units
from scipy import stats

import pymc_spleaf as ps
from posterior.test_posterior import as_trace
from posterior.test_posterior_summary import SHAPE, Z, make_planet_draws

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def get_summary_means(draws, **options):
    return ps.summary(as_trace(draws), digits=None, **options)["mean"]


@pytest.mark.parametrize(("ecc", "omega"), [(0.1, -3), (0.5, 0.4), (0.95, 2), (0.6, 4.5)])
def test_true_anomaly_is_zero_at_periastron(ecc, omega):
    t_peri = get_summary_means(make_planet_draws(period=10, ecc=ecc, omega=omega))["b_t_peri"]
    before, at, after = dense.compute_kepler_velocity(np.array([-1, 0, 1]), 10, 1, ecc, omega, 0)
    elements = dict(period=10, K=1, ecc=ecc, omega=omega, t_conj=3)
    actual = ps.keplerian(t_peri + np.array([-1, 0, 1]), **elements).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(actual, [before, at, after], atol=1e-9)
    assert at == pytest.approx((1 + ecc) * np.cos(omega)) and abs(t_peri - 3) <= 5


def test_periastron_draws_stay_in_one_cycle():
    draws = make_planet_draws(period=10, ecc=1e-6, omega=-np.pi / 2 + 0.1 * Z[2])
    row = ps.summary(as_trace(draws), digits=None).loc["b_t_peri"]
    assert row["sd"] == pytest.approx(Z[2].std(ddof=1) / (2 * np.pi), rel=1e-4)


def test_t_peri_is_omitted_if_circular_and_kept_if_sampled():
    assert "b_t_peri" not in get_summary_means(make_planet_draws())
    assert get_summary_means(make_planet_draws(ecc=0.3, t_peri=77))["b_t_peri"] == 77


@pytest.mark.parametrize(("date", "cycle"), [(1003.01, 101), (1002.9, 100), (-20, -2)])
def test_next_conjunctions_follow_date(date, cycle):
    period, t_conj = 10 + 1e-3 * Z[0], 3 + 0.02 * Z[2]
    idata = as_trace(make_planet_draws(period=period, t_conj=t_conj + period * (Z[3] > 1)))
    table = ps.summary(idata, var_names="b_K", conjunctions_after=date, conjunctions=2, digits=None)
    assert list(table.index) == ["b_K", "b_next_conj[1]", "b_next_conj[2]"]
    expected = [t_conj + k * period for k in (cycle, cycle + 1)]
    np.testing.assert_allclose(table.iloc[1:, :2], [[x.mean(), x.std(ddof=1)] for x in expected])


def test_masses_match_earth_jupiter_and_51_pegasi_b():
    draws = make_planet_draws("earth", period=365.256, K=0.08946, ecc=0.0167)
    draws |= make_planet_draws("jupiter", period=4332.59, K=12.47, ecc=0.0484)
    # By their mean radii.
    radius = {"earth": 6371 * units.km, "jupiter": 69_911 / 6378.1}
    actual = get_summary_means(
        draws, stellar_mass=1, inclination=dict.fromkeys(radius, 90), radius=radius
    )
    truths = dict(earth_mass_earth=1, earth_a_au=1, earth_density_cgs=5.513)
    truths |= dict(jupiter_mass_jupiter=1, jupiter_msini_earth=317.8, jupiter_a_au=5.203)
    truths |= dict(jupiter_density_cgs=1.326)
    np.testing.assert_allclose(actual[list(truths)], list(truths.values()), rtol=1e-3)
    assert "earth_msini_jupiter" not in actual
    actual = get_summary_means(
        make_planet_draws(period=4.230785, K=55.94, ecc=0.013), stellar_mass=1.09
    )
    np.testing.assert_allclose(actual[["b_msini_jupiter", "b_a_au"]], [0.472, 0.0527], rtol=3e-3)


def test_inclined_companion_mass_and_axis_are_recovered():
    edge_on = get_summary_means(make_planet_draws(period=100, K=8000), stellar_mass=1)
    draws = make_planet_draws(period=100, K=4000) | {"i": np.full(SHAPE, 150.0)}
    for inclination in (30, "i", np.pi / 6 * units.rad):
        actual = get_summary_means(draws, stellar_mass=1, inclination={"b": inclination})
        assert actual["b_mass_earth"] == pytest.approx(edge_on["b_msini_earth"])
        assert actual["b_a_au"] == pytest.approx(edge_on["b_a_au"])


def test_stellar_mass_inclination_and_radius_errors_are_independent():
    known = dict(stellar_mass=(1, 0.03), inclination={"b": (45, 1)}, radius={"b": (2, 0.01)})
    idata = as_trace(make_planet_draws(period=10, K=2))
    row = ps.summary(idata, digits=None, **known).loc["b_density_cgs"]
    expected = np.linalg.norm([0.02, np.radians(1), 0.015])
    assert row["sd"] / row["mean"] == pytest.approx(expected, rel=0.04)
    assert "b_density_sini_cgs" in ps.summary(idata, **known | {"inclination": None}).index


@pytest.mark.parametrize("law", [stats.halfnorm(), stats.norm()])
def test_undetected_planet_has_upper_limits(law):
    K = law.ppf(np.random.default_rng(0).permutation(np.arange(1000) + 0.5) / 1000).reshape(SHAPE)
    actual = get_summary_means(
        make_planet_draws(period=365.256, K=K) | make_planet_draws("c"), stellar_mass=1
    )
    limits = actual[actual.index.str.endswith("_upper")].to_dict()
    expected = {"b_K_upper": 1.96, "b_msini_earth_upper": 1.96 / 0.08946}
    assert limits == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("K", [3.3 + Z[1], 20 + np.exp(2 * Z[1]), -9 + Z[1], 0])
def test_significant_or_fixed_K_has_no_upper_limit(K):
    assert "b_K_upper" not in get_summary_means(make_planet_draws(K=K))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(inclination={"b": 89}), "need stellar_mass"),
        (dict(stellar_mass=1, inclination={"b": 1.55}), "in degrees"),
        (dict(stellar_mass=1, inclination=89), "dict by planet"),
        (dict(stellar_mass=1, radius={"c": 2}), r"among \['b'\]"),
        (dict(stellar_mass=1, radius={"b": 0}), "Earth radii"),
        (dict(conjunctions_after=2461000), "time scale"),
        (dict(conjunctions_after=np.nan), "conjunctions_after"),
        (dict(conjunctions_after=9, conjunctions=0), "positive integer"),
    ],
)
def test_invalid_arguments_raise(options, message):
    with pytest.raises(ValueError, match=message):
        ps.summary(as_trace(make_planet_draws()), **options)
