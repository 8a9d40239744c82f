"""The reparameterisation fitted during warm-up changes the speed, but not the posterior."""

import signal
import threading

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_spleaf._base.groups import get_group
from pymc_spleaf.inference import nutpie_adapter, nuts
from pymc_spleaf.inference import options as sampler_options
from pymc_spleaf.inference.reparameterization import fit_reparameterization, have_mixed
from pymc_spleaf.posterior.statistics import compute_rhat_and_ess

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHAPE = 0.7  # of a gamma, whose logarithm has a long tail on one side and a cut-off on the other


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 5, 2), 0.1)
        pm.Gamma("skewed", SHAPE, 1)
    return model


def sample_reparameterized(model, **options):
    options = dict(tune=400, random_seed=1, progressbar=False) | options
    return nuts.sample_posterior(
        model, {}, sampler_options.resolve_options(options), nuts.InitStrategy.REPARAMETERIZE
    )


def test_marginal_transform_applies_only_to_skewed_uncorrelated_coordinate():
    rng = np.random.default_rng(0)
    independent, ridge = np.log(rng.gamma(SHAPE, size=(2, 2000)))
    across, normal = rng.normal(size=(2, 2000))
    points = np.c_[independent, normal, ridge, ridge + 0.01 * across]
    expected_gradients = (
        SHAPE - np.exp(independent),
        -normal,
        SHAPE - np.exp(ridge) + 100 * across,
        -100 * across,
    )
    reparameterization, w = fit_reparameterization(points, np.transpose(expected_gradients))
    assert reparameterization.marginal_weights[1:].any(axis=0).tolist() == [
        True,
        False,
        False,
        False,
    ]
    assert abs(stats.skew((w @ reparameterization.axes)[:, 0])) < 0.3 < abs(stats.skew(independent))
    np.testing.assert_allclose(reparameterization.to_model_coordinates(w), points, atol=1e-3)


def test_have_mixed_rejects_separated_or_short_chains():
    points = np.random.default_rng(0).normal(size=(4, 100, 3))
    assert have_mixed(points) and not have_mixed(points[:, :2])
    points[0, :, 1] += 5
    assert not have_mixed(points)


def test_reparameterization_preserves_posterior_and_logp(model, monkeypatch):
    fitted = []

    def record_reparameterization(points, gradients):
        x, y, skewed = points.T
        expected_gradients = (5 - x) / 4 + 100 * (y - x), 100 * (x - y), SHAPE - np.exp(skewed)
        np.testing.assert_allclose(gradients, np.transpose(expected_gradients), atol=1e-6)
        fitted.append(fit_reparameterization(points, gradients))
        return fitted[-1]

    monkeypatch.setattr(nutpie_adapter, "fit_reparameterization", record_reparameterization)
    idata = sample_reparameterized(model, draws=5000, cores=2)
    assert fitted[0][0].marginal_weights[1:, 2].any()
    posterior, statistics = (get_group(idata, name) for name in ("posterior", "sample_stats"))
    x, y, skewed = (posterior[name].values for name in ("x", "y", "skewed"))
    distributions = stats.norm(5, 2), stats.norm(0, 0.1), stats.gamma(SHAPE)
    for distribution, values in zip(distributions, (x, y - x, skewed), strict=True):
        assert stats.kstest(values[:, ::5].ravel(), distribution.cdf).pvalue > 0.001
    assert compute_rhat_and_ess(skewed[..., None])[1] > 0.5 * skewed.size
    logp = (
        distributions[0].logpdf(x)
        + distributions[1].logpdf(y - x)
        + distributions[2].logpdf(skewed)
        + np.log(skewed)
    )
    np.testing.assert_allclose(statistics["logp"], logp, atol=1e-6)
    assert all(values.ndim == 2 for values in statistics.values())
    repeated = get_group(sample_reparameterized(model, draws=5000, cores=1), "posterior")
    np.testing.assert_array_equal(repeated["skewed"], skewed)


def test_sigint_in_pilot_run_stops_sampling(model, monkeypatch):
    run_pilot = nutpie_adapter.NutpieAdapter._run_pilot

    def interrupt_pilot_run(*arguments):
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        run_pilot(*arguments)
        pytest.fail("the pilot run was not interrupted")

    monkeypatch.setattr(nutpie_adapter.NutpieAdapter, "_run_pilot", interrupt_pilot_run)
    with pytest.raises(KeyboardInterrupt) as caught:
        sample_reparameterized(model, tune=2_000_000)
    assert not isinstance(caught.value, nuts.SamplingInterrupted)
