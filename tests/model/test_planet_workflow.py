"""Planets in the standard PyMC workflow: `pm.do`, user-defined priors and initial values."""

import dense
import numpy as np
import pymc as pm
import pytest
from pymc.model_graph import ModelGraph
from scipy import stats
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.inference.initial_points import resolve_initvals
from pymc_spleaf.posterior.graph import PYTHON

T = 2458000 + np.linspace(0, 90, 25)
ORBIT = dict(period=11.3, K=4.5, ecc=0.35, omega=-2.0, t_conj=2458031.7)
DECLARATIONS = {
    "default": lambda: {},
    "eccentric": lambda: dict(eccentric=True),
    "circular": lambda: dict(circular=True),
    "fixed": lambda: dict(period_sigma=0, K=2, ecc=0.1, omega=1, t_conj=2458040),
    "timed": lambda: dict(t_conj=2458040, t_conj_sigma=0.1),
    "planes": lambda: dict(K=pm.Uniform.dist(0, 20), ecc=pm.Beta.dist(0.867, 3.03)),
    "apart": lambda: dict(K=pm.Normal.dist(4, 1), ecc=pm.Uniform.dist(0.2, 0.6)),
    "variables": lambda: dict(K=2 * pm.HalfNormal("half"), omega=pm.Normal("b_omega")),
}


def build_model(declaration):
    with pm.Model() as model:
        b = ps.Planet("b", t=T, period=11.0, **DECLARATIONS[declaration]())
        mu = pm.Deterministic("mu", b.rv(T))
        ps.SpleafMvNormal("rv", mu, t=T, noise=terms.Error(np.ones(25)), observed=np.zeros(25))
    return model, b


def draw_variables(model, names, draws=1):
    values = pm.draw([model[name] for name in names], draws, random_seed=1, mode=PYTHON)
    return dict(zip(names, values, strict=True))


def compute_velocity(period, K, ecc, omega, t_conj):
    anomaly = 2 * np.arctan(np.sqrt((1 - ecc) / (1 + ecc)) * np.tan((np.pi / 2 - omega) / 2))
    t_peri = t_conj - period * (anomaly - ecc * np.sin(anomaly)) / (2 * np.pi)
    return dense.compute_kepler_velocity(T, period, K, ecc, omega, t_peri)


@pytest.mark.parametrize("declaration", DECLARATIONS)
def test_do_on_element_updates_curve(declaration):
    model, _ = build_model(declaration)
    labels = {element: f"b_{element}" for element in ORBIT}
    for selected in [*([element] for element in ORBIT), list(ORBIT)]:
        changed = pm.do(model, {labels[x]: np.float64(ORBIT[x]) for x in selected})
        values = draw_variables(changed, ["mu", *labels.values()])
        orbit = {element: float(values[label]) for element, label in labels.items()}
        assert all(orbit[x] == ORBIT[x] for x in selected)
        np.testing.assert_allclose(values["mu"], compute_velocity(**orbit), atol=1e-6 * orbit["K"])
    assert ModelGraph(model).make_compute_graph()["mu"] >= set(labels.values())


@pytest.mark.parametrize(
    ("element", "prior", "distribution"),
    [
        ("ecc", lambda: pm.Beta.dist(0.867, 3.03), stats.beta(0.867, 3.03)),
        ("ecc", lambda: pm.Uniform.dist(0, 0.5), stats.uniform(0, 0.5)),
        ("ecc", lambda: pm.HalfNormal.dist(0.083), stats.halfnorm(0, 0.083)),
        ("K", lambda: pm.HalfNormal.dist(30), stats.halfnorm(0, 30)),
        ("K", lambda: pm.Uniform.dist(0, 20), stats.uniform(0, 20)),
    ],
)
def test_disc_parameterization_preserves_prior(element, prior, distribution):
    with pm.Model() as model:
        ps.Planet("b", t=T, period=11.0, **{element: prior()})
    plane = model["b_ecc_plane" if element == "ecc" else "b_amplitude_plane"]
    outputs = [model.logp([plane]), *model.replace_rvs_by_values([model[f"b_{element}"]])]
    evaluate = model.compile_fn(outputs, inputs=[model.rvs_to_values[plane]], mode=PYTHON)

    def evaluate_at_radius(radius):
        return evaluate({plane.name: radius * np.array([0.6, -0.8])})

    for radius in np.array([0.1, 0.7, 2.0]) * (1 if element == "ecc" else 7):
        logp, length = evaluate_at_radius(radius)
        derivative = (
            evaluate_at_radius(radius + 1e-6)[1] - evaluate_at_radius(radius - 1e-6)[1]
        ) / 2e-6
        assert np.exp(logp) * 2 * np.pi * radius == pytest.approx(
            distribution.pdf(length) * derivative, rel=1e-5
        )
    draws = draw_variables(model, [f"b_{element}", "b_omega"], 400)
    assert stats.kstest(draws[f"b_{element}"], distribution.cdf).pvalue > 0.001
    assert stats.kstest(draws["b_omega"], stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001


def test_disc_prior_depends_on_hyperparameter():
    with pm.Model() as model:
        ps.Planet("b", t=T, period=11.0, K=pm.HalfNormal.dist(pm.Uniform("sigma", 1, 3)))
    assert "b_amplitude_plane" in model.named_vars
    assert draw_variables(pm.do(model, {"sigma": 1e-3}), ["b_K"], 20)["b_K"].max() < 0.01


@pytest.mark.parametrize("declaration", ["default", "eccentric", "planes", "apart"])
def test_initvals_accept_element_names(declaration):
    model, _ = build_model(declaration)
    requested = {"b_period": 11.3, "b_K": 4.5, "b_t_conj": 2458043.0}
    initvals = resolve_initvals(model, requested)
    values = draw_variables(pm.do(model, initvals), list(requested))
    assert values == pytest.approx(requested, abs=1e-6)


def test_initvals_of_fixed_variables_warn():
    with pytest.warns(ps.DiagnosticWarning) as caught:
        resolve_initvals(build_model("fixed")[0], {"b_K": 3, "mu": np.zeros(25)})
    (diagnostic,) = get_diagnostics(caught, ps.Code.IGNORED_OPTION)
    assert list(diagnostic.values["names"]) == ["b_K", "mu"]
