"""Parsing of user-defined priors, and their assignment to parameters."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_spleaf as ps
from pymc_spleaf.model.names import assign_names
from pymc_spleaf.model.prior_families import FAMILIES
from pymc_spleaf.model.user_priors import as_prior, as_priors, serialize_prior
from pymc_spleaf.model.variables import as_dist
from pymc_spleaf.posterior.graph import PYTHON

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ARGUMENTS = {
    "Normal": dict(mu=0.3, sigma=2),
    "HalfNormal": dict(sigma=2),
    "LogNormal": dict(mu=-0.4, sigma=0.7),
    "Uniform": dict(lower=0.01, upper=3),
    "Beta": dict(alpha=0.867, beta=3.03),
    "Exponential": dict(lam=3),
    "Gamma": dict(alpha=2, beta=5),
    "InverseGamma": dict(alpha=3, beta=0.5),
    "StudentT": dict(nu=4, mu=0.2, sigma=0.6),
    "Cauchy": dict(alpha=0.2, beta=3),
    "HalfCauchy": dict(beta=0.3),
    "Laplace": dict(mu=0.4, b=2),
    "Weibull": dict(alpha=1.5, beta=0.4),
}
X = np.array([0.05, 0.2, 0.5, 0.9])


def evaluate_logp(dist, x=X):
    return pm.logp(dist, x).eval(mode=PYTHON)


def test_arguments_cover_all_pymc_families():
    assert ARGUMENTS.keys() == {name for name, family in FAMILIES.items() if family.operation}


@pytest.mark.parametrize("family", ARGUMENTS)
def test_dist_and_text_give_same_density(family):
    pymc_dist = getattr(pm, family).dist(**{k: np.float64(x) for k, x in ARGUMENTS[family].items()})
    text = f"{family}({', '.join(map(str, ARGUMENTS[family].values()))})"
    for prior in (
        as_prior(pymc_dist),
        as_prior(text),
        as_prior(serialize_prior(as_prior(pymc_dist))),
    ):
        np.testing.assert_allclose(
            prior.compute_log_density(X), evaluate_logp(pymc_dist), rtol=1e-6
        )
        np.testing.assert_allclose(
            evaluate_logp(as_dist(prior)), evaluate_logp(pymc_dist), rtol=1e-6
        )


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ((2, 0.5), stats.norm(2, 0.5)),
        ("2 +- 0.5", stats.norm(2, 0.5)),
        ("2±5e-1", stats.norm(2, 0.5)),
        ("pm.Normal.dist(mu=2, sigma=0.5)", stats.norm(2, 0.5)),
        ("kipping", stats.beta(0.867, 3.03)),
        ("van_eylen_single", stats.halfnorm(0, 0.32)),
        ("van_eylen_multi", stats.halfnorm(0, 0.083)),
        ("LogUniform(0.01, 10)", stats.loguniform(0.01, 10)),
        ("TruncatedNormal(0.5, 1, 0, 2)", stats.truncnorm(-0.5, 1.5, 0.5, 1)),
        (pm.TruncatedNormal.dist(0.5, 1, lower=0, upper=2), stats.truncnorm(-0.5, 1.5, 0.5, 1)),
        ("HalfNormal(1, upper=2)", stats.truncnorm(0, 2)),
        (pm.Truncated.dist(pm.Exponential.dist(2), upper=1), stats.truncexpon(2, 0, 0.5)),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_prior_syntax_matches_scipy(value, expected):
    prior = as_prior(value)
    np.testing.assert_allclose(prior.cdf(X), expected.cdf(X), atol=1e-7)
    np.testing.assert_allclose(
        evaluate_logp(as_dist(prior)), expected.logpdf(X), rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("text", ["0.3+0.2-0.05", "SplitNormal(0.3, 0.2, 0.05, lower=0.25)"])
def test_asymmetric_errors_give_split_normal(text):
    prior = as_prior(text)
    x = np.linspace(max(prior.lower, -0.2), 2, 20001)
    density = np.exp(-0.5 * ((x - 0.3) / np.where(x < 0.3, 0.05, 0.2)) ** 2)
    cumulative = integrate.cumulative_trapezoid(density, x, initial=0)
    np.testing.assert_allclose(prior.cdf(x), cumulative / cumulative[-1], atol=1e-6)
    np.testing.assert_allclose(
        np.exp(evaluate_logp(as_dist(prior), x)), density / cumulative[-1], atol=1e-6
    )


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("Gauss(0, 1)", "no distribution 'Gauss'"),
        ("Normal(0)", "Normal takes mu and sigma"),
        ("Normal(0, 1, mu=2)", "once each"),
        ("Normal(0, -1)", "check its widths"),
        ("Uniform(2, 1)", "check its widths"),
        ("Normal(0, 1, lower=3, upper=2)", "check its widths"),
        ("Normal(open('x', 'w'), 1)", "not a plain number"),
        ("about 20", "is not like"),
        (True, "is not a number"),
        (np.nan, "not a value"),
        ((1, 2, 3, 4), "at most two errors"),
        (pm.Normal.dist([0, 1]), "must be a scalar"),
        (pm.Normal.dist(pm.Normal.dist()), "whose arguments are numbers"),
        (pm.VonMises.dist(0, 1), "no distribution"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_invalid_prior_raises_with_label(value, message):
    with pytest.raises(ValueError, match=f"The prior of jitter: .*{message}"):
        as_priors({"jitter": value})


@pytest.fixture(scope="module")
def rv_table():
    return ps.simulate_star(1, nights=40, years=1)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rotation_periode": 20}, "Did you mean 'rotation_period'"),
        ({"b_eccentricity": 0}, "Did you mean 'b_ecc'"),
        ({"ecc": 1.2}, "prior of ecc: 1.2 is not between 0 and 1"),
        ({"ecc": "Uniform(0, 2)"}, "reaches outside 0 to 1"),
        ({"jitter": -1}, "prior of jitter"),
        ({"omega": (90, 10)}, "radians"),
    ],
)
@pytest.mark.parametrize("function", [ps.detect, ps.fit])
def test_unknown_or_out_of_range_prior_raises(rv_table, function, priors, message):
    with pytest.raises(ValueError, match=message):
        function(rv_table, priors=priors, progressbar=False)


def test_assign_names_reserves_unmatched_names():
    requested_names = {"c": 11.6, "b": 27.6, "d": 300}
    assert assign_names([27.58, 5.0, 11.58], ["e"], requested_names) == ["b", "f", "c"]
