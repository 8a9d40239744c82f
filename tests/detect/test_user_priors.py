"""At β = 0, the sampler must return the user's priors."""

import numpy as np
import pytest
from scipy import stats

import pymc_spleaf as ps
from detect.test_native import make_unsampled_run
from detect.test_sampler import assert_same_distribution, run_sampler
from pymc_spleaf.model.user_priors import as_priors


def sample_priors(priors, sweeps):
    data = ps.read_rv(ps.simulate_star(1, nights=12, years=1).assign(instrument="x"))
    layout = make_unsampled_run(data, priors=as_priors(priors), max_planets=3).layout
    records = run_sampler(layout, sweeps, betas=np.zeros(4))[1].records.ravel()
    parameters = dict(zip(layout.priors, np.exp(records["parameters"].T), strict=False))
    return parameters, records["planets"][np.arange(3) < records["count"][:, None]]


def test_sampler_recovers_user_priors():
    priors = {
        "ecc": "van_eylen_single",
        "rotation_period": (20, 0.5),
        "rotation_sigma": "Gamma(3, 2)",
        "jitter[x]": "Uniform(2, 3)",
        "drift_sigma": 0.75,
    }
    parameters, planets = sample_priors(priors, 4000)
    distributions = {
        "rotation_period": stats.norm(20, 0.5),
        "rotation_sigma": stats.gamma(3, scale=0.5),
        "jitter[x]": stats.uniform(2, 1),
    }
    for label, distribution in distributions.items():
        assert_same_distribution(parameters[label], distribution.rvs(100_000, random_state=1), 0.04)
    np.testing.assert_allclose(parameters["drift_sigma"], 0.75)
    ecc = stats.truncnorm.rvs(0, 1 / 0.32, scale=0.32, size=100_000, random_state=1)
    assert_same_distribution(planets["ecc"], ecc, 0.02)


@pytest.mark.parametrize("ecc", [0, 0.25])
def test_fixed_eccentricity_applies_to_all_planets(ecc):
    _, planets = sample_priors({"ecc": ecc}, 300)
    assert len(planets) > 100 and (planets["ecc"] == ecc).all()
