"""`evidence`, against quadrature and closed forms, and its reliability checks."""

import evidence_cases
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.distributions.transforms import TotalRatioTransform, declare_variable
from pymc_spleaf.inference.bridge import integrate_density
from pymc_spleaf.model.priors import PowerLaws
from pymc_spleaf.model.user_priors import as_prior
from pymc_spleaf.model.variables import as_dist

pytestmark = pytest.mark.filterwarnings("ignore:The chains", "error:The model must be compiled")
OPTIONS = dict(tune=400, random_seed=1, cores=1, progressbar=False)


def get_problems(recorded_warnings):
    (diagnostic,) = get_diagnostics(recorded_warnings, ps.Code.UNRELIABLE_EVIDENCE)
    return " ".join(diagnostic.values["problems"])


def sample_and_estimate_evidence(model, **options):
    return ps.evidence(ps.sample(model, **OPTIONS | options), model=model, random_seed=1)


@pytest.mark.parametrize("case", evidence_cases.CASES)
def test_evidence_matches_quadrature(case):
    model, exact = evidence_cases.CASES[case]()
    result = sample_and_estimate_evidence(model)
    assert result.reliable and result.error < 0.03
    assert result.log_evidence == pytest.approx(exact, abs=0.05)


def test_builtin_priors_are_normalised():
    with pm.Model() as model:
        declare_variable("amplitude", as_dist(PowerLaws(-15, -1, 1, 11, 1)))
        # nutpie fails where a gradient is exactly 0. This factor is 1 except for a tiny gradient.
        pm.Normal("y", 1e-5 * pm.math.log(model["amplitude"]), (2 * np.pi) ** -0.5, observed=0)
        declare_variable("split", as_dist(as_prior("3+1-0.5")))
        pm.HalfNormal("pair", shape=2, default_transform=TotalRatioTransform(np.array([0]), 1))
        ps.Planet("b", t=[0, 99], period=pm.Normal.dist(9, 0.1), ecc=pm.Beta.dist(0.867, 3.03))
    result = sample_and_estimate_evidence(model, initvals={"amplitude": 20.0})
    assert result.reliable and result.log_evidence == pytest.approx(0, abs=0.05)


def test_evidence_is_invariant_to_planet_coordinates():
    t = evidence_cases.T
    orbit = dict(period=11, K=9, ecc=0.5, omega=3, t_conj=100)
    y = ps.keplerian(t, **orbit).eval(mode="FAST_COMPILE") + evidence_cases.NOISE
    result = []
    for eccentric in (False, True):
        with pm.Model() as model:
            b = ps.Planet("b", t=t, period=11, eccentric=eccentric)
            pm.Normal("y", b.rv(t), observed=y)
        result.append(
            sample_and_estimate_evidence(
                model, initvals={f"b_{x}": orbit[x] for x in orbit}
            ).log_evidence
        )
    assert result[0] == pytest.approx(result[1], abs=0.05)


def declare_ordered_vector():
    return pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])


@pytest.mark.parametrize(
    ("declare_prior", "message"),
    [
        (lambda: pm.Flat("x"), "prior of x is improper"),
        (lambda: pm.Potential("tilt", pm.Normal("x") / 2), "Potential tilt"),
        (declare_ordered_vector, "transform of x may truncate"),
    ],
)
def test_unnormalised_prior_warns(declare_prior, message):
    with pm.Model() as model:
        pm.Normal("y", declare_prior().sum(), observed=1.0)
    with pytest.warns(UserWarning) as caught:
        assert not sample_and_estimate_evidence(model).reliable
    assert message in get_problems(caught)


def test_unconverged_chains_warn_and_mismatched_trace_raises():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=1.0)
        idata = ps.sample(**OPTIONS)
    exact = stats.norm(0, np.sqrt(2)).logpdf(1)
    assert ps.evidence(idata, model=model).log_evidence == pytest.approx(exact, abs=0.02)
    with pm.Model(), pytest.raises(ValueError, match="does not match"):
        pm.Normal("y", pm.Normal("x", 0, 2), observed=1.0)
        ps.evidence(idata)
    posterior, statistics = (get_group(idata, x) for x in ("posterior", "sample_stats"))
    idata["sample_stats"] = statistics[["diverging"]] | True
    with pytest.warns(UserWarning) as caught:
        ps.evidence(idata, model=model)
    assert "100% of the draws diverged" in get_problems(caught)
    idata["posterior"] = posterior + posterior["chain"]
    with pytest.warns(UserWarning) as caught:
        assert not ps.evidence(idata, model=model).reliable
    assert "not converged: R-hat" in get_problems(caught)


def test_low_proposal_overlap_warns():
    """A thin shell in twelve dimensions, whose draws are exact."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 250, 12))
    x *= rng.normal(1, 2e-4, (4, 250, 1)) / np.linalg.norm(x, axis=-1, keepdims=True)
    with pm.Model() as model:
        point = pm.Normal("x", shape=12)
        pm.Normal("y", pt.sqrt(pt.sum(point**2)), 2e-4, observed=1.0)
    posterior = xr.Dataset(
        {"x": (("chain", "draw", "k"), x)}, {"chain": range(4), "draw": range(250)}
    )
    with pytest.warns(UserWarning) as caught:
        ps.evidence(xr.DataTree.from_dict({"posterior": posterior}), model=model, random_seed=1)
    assert "weights are too uneven" in get_problems(caught)


def test_bridge_error_is_calibrated_on_correlated_draws():
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(40):
        draws = np.log(rng.gamma(2, size=(4, 125, 3))).repeat(4, axis=1)
        result = integrate_density(lambda x: np.sum(2 * x - np.exp(x), axis=1), draws, rng)
        scores.append(result.log / result.error)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.3
