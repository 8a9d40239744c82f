"""The user's priors, from the arguments of `detect` and `fit` to their draws."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.diagnostics.posterior_checks import _check_prior_data_conflict
from pymc_spleaf.model.user_priors import as_prior
from pymc_spleaf.posterior.graph import PYTHON
from pymc_spleaf.simulation import DEFAULT_PLANETS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FAST_OPTIONS = dict(random_seed=1, cores=1, effort=0.01, min_period=2, progressbar=False)
(PERIOD, K, _), (OUTER, _, _) = DEFAULT_PLANETS


@pytest.fixture(scope="module")
def table():
    table = ps.simulate_star(1, nights=100, years=2)
    return table.assign(instrument=np.where(table.index < len(table) // 2, "old", "new"))


@pytest.fixture(scope="module")
def result(table):
    priors = {
        "ecc": "van_eylen_single",
        "x_ecc": 0,
        "x_K": (K + 2, 0.2),
        "jitter[old]": pm.Uniform.dist(0.2, 0.25),
        "calibration[new]": 0.125,
        "drift_sigma": 0,
        "offset[old]": "Uniform(-1e5, 1e5)",
    }
    names = {"x": PERIOD, "y": OUTER, "z": 3.3}
    return ps.fit(table, priors=priors, names=names, draws=400, tune=400, chains=2, **FAST_OPTIONS)


def test_fit_applies_user_priors_and_names(result):
    posterior = result.idata.posterior
    assert list(result.planets) == ["x", "y"]
    assert (posterior["x_ecc"] == 0).all() and posterior["y_ecc"].std() > 0.01
    assert abs(posterior["jitter"].sel(instrument="old") - 0.225).max() <= 0.025
    assert (posterior["calibration"].sel(instrument="new") == 0.125).all()
    assert "drift_sigma" not in posterior and posterior["x_K"].mean() > K + 0.5
    user_labels = {
        label for label, description in result.priors.items() if description.endswith("as given")
    }
    assert user_labels == {"y_ecc", "x_K", "jitter[old]", "offset[old]"}
    assert result.priors["calibration[new]"] == "fixed at 0.125"


def test_conflicting_and_unused_arguments_warn(result):
    (conflict,) = get_diagnostics(result, ps.Code.PRIOR_DATA_CONFLICT)
    assert (conflict.values["label"], conflict.values["direction"]) == ("x_K", "lower")
    (unused_name,) = get_diagnostics(result, ps.Code.UNUSED_NAME)
    assert unused_name.values == {"name": "z", "period": 3.3}
    unused_priors = get_diagnostics(result.detection, ps.Code.UNUSED_PRIOR)
    (labels,) = [x.values["labels"] for x in unused_priors if "x_K" in x.values["labels"]]
    assert "offset[old]" in labels and not any("jitter" in label for label in labels)


def test_user_priors_round_trip(result, tmp_path):
    result.idata.to_netcdf(tmp_path / "trace.nc")
    loaded = ps.load_fit(tmp_path)
    assert (
        loaded.record.spec.priors == result.record.spec.priors
        and loaded.warnings == result.warnings
    )


def test_logp_equals_likelihood_plus_user_priors(table):
    priors = {
        "period": PERIOD,
        "ecc": 0,
        "b_t_conj": table.iloc[0, 0],
        "K": "LogNormal(1, 0.5)",
        "jitter": "Gamma(3, 2)",
        "offset": (1, 7),
    }
    single_instrument = table.drop(columns="instrument")
    fit = ps.fit(
        single_instrument, [PERIOD], noise="diag", priors=priors, sample=False, progressbar=False
    )
    model, data = fit.model, fit.data
    point = model.initial_point()
    outputs = [model.logp(jacobian=False), *model.replace_rvs_by_values([model["b_K"]])]
    outputs += model.replace_rvs_by_values([model["jitter"][0], model["offset"][0]])
    logp, k, jitter, offset = model.compile_fn(outputs, inputs=model.value_vars, mode=PYTHON)(point)
    mean = offset - k * np.sin(2 * np.pi * (data.t - priors["b_t_conj"]) / PERIOD)
    expected = stats.norm.logpdf(data.rv, mean, np.hypot(data.rv_err, jitter)).sum()
    expected += stats.lognorm.logpdf(k, 0.5, scale=np.e) + stats.gamma.logpdf(jitter, 3, scale=0.5)
    assert logp == pytest.approx(expected + stats.norm.logpdf(offset, 1, 7), rel=1e-8)


@pytest.mark.parametrize(
    ("prior", "posterior", "is_in_conflict"),
    [
        ("0+-1", stats.norm(0, 1), False),  # uninformative data
        ("0+-1", stats.norm(2, 0.1), False),
        ("0+-1", stats.norm(2.5, 0.707), True),  # the data alone give 5 ± 1
        ("Uniform(2, 3)", stats.norm(2.5, 0.05), False),
        ("Uniform(2, 3)", stats.expon(2, 0.05), True),
        ("Uniform(0, 3)", stats.expon(0, 0.05), False),  # an amplitude that the data do not need
    ],
)
def test_prior_data_conflict_criterion(prior, posterior, is_in_conflict):
    draws = posterior.rvs(4000, random_state=1)
    assert bool(_check_prior_data_conflict("x", as_prior(prior), draws)) == is_in_conflict
