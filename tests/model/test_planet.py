import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.initial_point import make_initial_point_fn
from scipy import stats
from support import PYTHON

import pymc_spleaf as ps

T = 2_455_000 + np.random.default_rng(0).uniform(0, 3000, 40)
ELEMENTS = ("period", "K", "ecc", "omega", "t_conj")
FORMS = {
    "default": lambda: {},
    "circular": lambda: dict(circular=True),
    "fixed ephemeris": lambda: dict(period_sigma=0, t_conj=2_455_001.5),
    "measured ephemeris": lambda: dict(period_sigma=1e-5, t_conj=2_455_001.5, t_conj_sigma=1e-3),
    "wide period": lambda: dict(period_sigma=3, K_scale=0.01),
    "priors": lambda: dict(
        period=pm.Uniform.dist(11, 12.16),
        K=pm.LogNormal.dist(0, 1),
        ecc=pm.Beta.dist(0.867, 3.03),
        t_conj=pm.Normal.dist(2_455_001.5, 0.01),
    ),
    "normal period": lambda: dict(period=pm.Normal.dist(11.58, 0.5), omega=pm.Normal.dist(1, 0.1)),
    "variables": lambda: dict(K=2 * pm.HalfNormal("half", 1), ecc=pm.Uniform("b_ecc", 0, 0.5)),
}


def declare_planet(form):
    with pm.Model() as model:
        planet = ps.Planet("b", t=T, **dict(period=11.58) | FORMS[form]())
    return model, planet


def draw_from_prior(variables, count):
    return pm.draw(variables, count, random_seed=1, mode=PYTHON)


def compute_initial_values(model, names, overrides=None, jitter=True):
    start = make_initial_point_fn(
        model=model, overrides=overrides, jitter_rvs=set(model.free_RVs if jitter else [])
    )
    outputs = model.replace_rvs_by_values([model[name] for name in names])
    function = model.compile_fn(
        outputs, inputs=model.value_vars, on_unused_input="ignore", mode=PYTHON
    )
    return np.array([function(start(seed)) for seed in range(30 if jitter else 1)]).T


@pytest.fixture(autouse=True)
def disable_compilation():
    with pm.pytensorf.pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("form", FORMS)
def test_recorded_elements_reproduce_curve(form):
    model, planet = declare_planet(form)
    rebuilt = ps.keplerian(T, **{name: model[f"b_{name}"] for name in ELEMENTS})
    curve, expected = draw_from_prior([planet.rv(T), rebuilt], 10)
    np.testing.assert_allclose(curve, expected, atol=1e-7 * abs(curve).max())
    assert all(variable.eval(mode=PYTHON).size < 9 for variable in model.unobserved_RVs)


@pytest.mark.parametrize("form", FORMS)
def test_jittered_initial_period_stays_within_peak(form):
    period, ecc = compute_initial_values(declare_planet(form)[0], ["b_period", "b_ecc"])
    assert np.abs(1 / period - 1 / 11.58).max() * np.ptp(T) < 0.11
    assert ecc.max() < 0.5


def test_default_priors_match_scipy():
    _, planet = declare_planet("default")
    period, K, ecc, omega, t_conj = draw_from_prior(
        [getattr(planet, name) for name in ELEMENTS], 1500
    )
    for draws, prior in [
        (period, stats.lognorm(11.58 / np.ptp(T), scale=11.58)),
        (K, stats.expon(scale=100)),
        (ecc, stats.beta(1, 3)),
        (omega, stats.uniform(-np.pi, 2 * np.pi)),
        ((t_conj - T.mean()) / period, stats.uniform(-0.5, 1)),
    ]:
        assert stats.kstest(draws, prior.cdf).pvalue > 1e-3


def test_user_prior_preserves_density():
    model, _ = declare_planet("normal period")
    value = model.rvs_to_values[model["b_period"]]
    (period,) = model.replace_rvs_by_values([model["b_period"]])
    logp = model.logp(model["b_period"], jacobian=False)
    point = {value: 1.01 * model.initial_point()[value.name]}
    assert logp.eval(point) == pytest.approx(stats.norm(11.58, 0.5).logpdf(period.eval(point)))


def test_shared_prior_gives_independent_variables():
    prior = pm.HalfNormal.dist(3)
    with pm.Model():
        first, second = (ps.Planet(name, t=T, period=5, K=prior).K for name in "bc")
    assert abs(np.corrcoef(draw_from_prior([first, second], 300))[0, 1]) < 0.2


@pytest.mark.parametrize("form", ["default", "measured ephemeris", "priors"])
def test_initvals_round_trip(form):
    model, planet = declare_planet(form)
    t_conj = T.mean() + 1 if form == "default" else 2_455_001.502
    orbit = dict(period=11.58001, K=3.0, ecc=0.6, omega=-2.0, t_conj=t_conj)
    start = compute_initial_values(
        model, [f"b_{name}" for name in orbit], planet.initvals(**orbit), jitter=False
    )
    np.testing.assert_allclose(start[:, 0], list(orbit.values()), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        dict(omega=1.0),
        dict(ecc=pm.Uniform.dist(0.1, 0.5), omega=pm.Uniform.dist(0, 2 * np.pi)),
    ],
)
def test_initial_gradients_are_finite(arguments):
    with pm.Model() as model:
        planet = ps.Planet("b", t=T, period=11.58, **arguments)
        ps.SpleafMvNormal("y", planet.rv(T), t=T, noise=ps.terms.Jitter(1), observed=np.sin(T))
    gradient = model.compile_dlogp(mode=PYTHON)
    for overrides in (None, planet.initvals(period=11.58, K=3, t_conj=T[0])):
        point = make_initial_point_fn(model=model, overrides=overrides, jitter_rvs=set())(0)
        assert np.isfinite(list(point.values())).all()
        assert np.isfinite(gradient(point)).all() and np.all(gradient(point) != 0)
    if not arguments:
        assert np.isfinite(gradient(point | dict(b_ecc_x=0.0, b_ecc_y=0.0))).all()


@pytest.mark.parametrize("omega", [pm.Uniform.dist(0, 2 * np.pi), pm.Normal.dist(4, 0.1)])
def test_initvals_respect_prior_support(omega):
    with pm.Model():
        planet = ps.Planet(
            "b", t=T, period=pm.Uniform.dist(11, 12), K=pm.Normal.dist(), omega=omega
        )
    start = planet.initvals(period=11.5, K=-2, ecc=0.2, omega=4, t_conj=T[0])
    assert (start["b_K"], start["b_omega"]) == (-2, pytest.approx(4))
    for period in (12, 13):
        with pytest.raises(ValueError, match="b_period cannot start at"):
            planet.initvals(period=period, K=2, t_conj=T[0])


def test_compound_priors_are_accepted():
    with pm.Model() as model:
        K = pm.Mixture.dist([0.5, 0.5], [pm.HalfNormal.dist(1), pm.HalfNormal.dist(9)])
        ecc = pm.Beta.dist(1, pm.HalfNormal("spread", 3))
        period = pt.exp(pm.Censored("log_period", pm.Normal.dist(2, 0.1), 1, 3))
        ps.Planet("b", t=T, period=period, K=K, ecc=ecc)
    assert np.isfinite(model.compile_logp(mode=PYTHON)(model.initial_point()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(period=-1), "period must be positive"),
        (dict(ecc=1.2), "ecc must be in"),
        (dict(K=[1, 2]), "K must be a scalar"),
        (dict(circular=True, ecc=0.1), "circular"),
        (dict(t_conj_sigma=0.1), "needs t_conj"),
        (dict(t=[]), "t is empty"),
        (dict(period=pt.exp(pm.Uniform.dist(0, 1))), "period is computed from a .dist"),
        (dict(K=pm.HalfNormal.dist(pm.HalfNormal.dist())), "K is computed from a .dist"),
        (dict(t_conj=2_455_000 + pm.Normal.dist()), "t_conj is computed from a .dist"),
    ],
)
def test_invalid_arguments_leave_model_unchanged(arguments, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        ps.Planet("b", **dict(t=T, period=3) | arguments)
    assert not model.named_vars


def test_eccentric_coordinates_preserve_orbit_and_prior():
    t, orbit = np.linspace(0, 300, 40), dict(period=50.0, K=30.0, ecc=0.9, omega=2.0, t_conj=11.0)
    curves = []
    for eccentric in (False, True):
        with pm.Model() as model:
            planet = ps.Planet("b", t=t, period=50, eccentric=eccentric)
        start = planet.initvals(**orbit)
        curves.append(planet.rv(t).eval({model[name]: x for name, x in start.items()}, mode=PYTHON))
    np.testing.assert_allclose(*curves, rtol=1e-12)

    transform, u = model.rvs_to_transforms[model["b_amplitude_ecc"]], pt.dvector(shape=(4,))
    outputs = [transform.forward(u), transform.backward(u), transform.log_jac_det(u).sum()]
    function = pytensor.function([u], outputs, mode=PYTHON)
    transformed = function(start["b_amplitude_ecc"])[0]
    np.testing.assert_allclose(transformed[:2], [30 * 0.19 * np.cos(2), 30 * 0.19**0.5 * np.sin(2)])
    np.testing.assert_allclose(function(transformed)[1], start["b_amplitude_ecc"])
    jacobian = [
        (function(transformed + h)[1] - function(transformed - h)[1]) / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    assert function(transformed)[2] == pytest.approx(np.linalg.slogdet(jacobian)[1])
