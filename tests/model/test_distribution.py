"""SpleafMvNormal as a PyMC distribution."""

import cloudpickle
import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
from catalogue import ERROR, LAG, NIGHT, N, R, T
from pymc.distributions.shape_utils import change_dist_size
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.testing import assert_support_point_is_expected
from support import assert_gradient, evaluate, observing_run

import pymc_spleaf as ps
from pymc_spleaf import terms

MU = np.sin(T)


@pytest.fixture(autouse=True)
def disable_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def make_noise(sigma=1.5, error=ERROR, night=NIGHT):
    kernel = terms.Matern32(sigma=sigma, rho=5)
    return terms.Error(error) + terms.Calibration(sigma, night) + kernel


def make_dense_covariance(sigma=1.5, t=T, error=ERROR, night=NIGHT):
    kernel = dense.evaluate_matern32(dense.compute_lags(t), sigma, 5)
    return np.diag(error**2) + dense.build_calibration_matrix(sigma, night) + kernel


def test_draws_are_reproducible_and_match_moments():
    dist = ps.SpleafMvNormal.dist(MU + 50, t=T, noise=make_noise(), size=20_000)
    draws = pm.draw(dist, random_seed=1)
    np.testing.assert_array_equal(draws, pm.draw(dist, random_seed=1))
    np.testing.assert_allclose(draws.mean(axis=0), MU + 50, atol=0.07)
    np.testing.assert_allclose(np.cov(draws.T), make_dense_covariance(), atol=0.25)


def test_draws_support_singular_covariance():
    dist = ps.SpleafMvNormal.dist(t=T, noise=terms.Matern52(sigma=1, rho=500), size=5000)
    np.testing.assert_allclose(
        np.cov(pm.draw(dist, random_seed=1).T), dense.evaluate_matern52(LAG, 1, 500), atol=0.1
    )


@pytest.mark.parametrize(
    ("mu", "options", "shape"),
    [
        (2.0, {}, (N,)),
        ([2.0], {}, (N,)),
        (MU, dict(shape=N), (N,)),
        (MU, dict(shape=(3, N)), (3, N)),
        (2.0, dict(size=(2, 3)), (2, 3, N)),
        (np.array([[1.0], [2.0]]), {}, (2, N)),
        (np.array([MU, -MU]), dict(size=(3, 2)), (3, 2, N)),
    ],
)
def test_shape_arguments_broadcast(mu, options, shape):
    with pm.Model() as model:
        rv = ps.SpleafMvNormal("x", mu, t=T, noise=make_noise(), **options)
    assert rv.type.shape == shape
    value = pm.draw(rv, random_seed=0)
    assert value.shape == shape
    expected = np.apply_along_axis(
        lambda r: dense.compute_logp(make_dense_covariance(), r), -1, value - mu
    )
    np.testing.assert_allclose(evaluate(pm.logp(rv, value)), expected, rtol=1e-10)
    assert_support_point_is_expected(model, np.broadcast_to(mu, shape))
    assert pm.draw(change_dist_size(rv, 4, expand=True)).shape == (4, *shape)


def test_batch_gradient_matches_dense():
    data = np.array([R, R[::-1]])
    with pm.Model() as model:
        sigma, mu = pm.Flat("sigma"), pm.Flat("mu", shape=(2, 1))
        ps.SpleafMvNormal("y", mu, t=T, noise=make_noise(sigma), observed=data)
    actual = model.compile_dlogp()(dict(sigma=1.5, mu=np.zeros((2, 1))))
    first, second = (
        dense.compute_logp_gradients(lambda p: make_dense_covariance(**p), dict(sigma=1.5), r)
        for r in data
    )
    assert_gradient(actual, [first[1] + second[1], -first[0].sum(), -second[0].sum()])


def test_predictive_sampling_preserves_dims_and_repr():
    with pm.Model(coords={"row": np.arange(N)}) as model:
        sigma, offset = pm.HalfNormal("sigma"), pm.Normal("offset", 100)
        ps.SpleafMvNormal("y", offset, t=T, noise=make_noise(sigma), observed=R, dims="row")
        prior = pm.sample_prior_predictive(20, random_seed=1)
        points = [dict(sigma=1.0, offset=-100.0)] * 5
        predictive = pm.sample_posterior_predictive(
            points, return_inferencedata=False, progressbar=False
        )
    assert prior.prior_predictive["y"].dims == ("chain", "draw", "row")
    assert float(prior.prior_predictive["y"].mean()) == pytest.approx(100, abs=2)
    assert predictive["y"].mean() == pytest.approx(-100, abs=2)
    assert "y ~ SpleafMvNormal(offset" in model.str_repr()


def test_latent_process_map_matches_dense():
    t = np.linspace(0, 10, 8)
    with pm.Model():
        f = ps.SpleafMvNormal("f", t=t, noise=terms.Exponential(sigma=2, tau=3))
        pm.Normal("y", f, 0.5, observed=R[:8])
        best = pm.find_MAP(progressbar=False)
    K = dense.evaluate_exponential(dense.compute_lags(t), 2, 3)
    np.testing.assert_allclose(best["f"], K @ np.linalg.solve(K + np.eye(8) / 4, R[:8]), atol=1e-3)


def make_mutable_model():
    with pm.Model() as model:
        t, y, error, night = map(
            pm.Data, ("t", "y", "error", "night"), (T, R, ERROR, NIGHT), strict=True
        )
        ps.SpleafMvNormal("rv", t=t, noise=make_noise(pm.Flat("sigma"), error, night), observed=y)
    return model


@pytest.mark.parametrize("n", [N, 20, 70])
def test_set_data_matches_new_model(n):
    model, rng = make_mutable_model(), np.random.default_rng(n)
    compiled = model.compile_logp()
    (t, night, error), y = observing_run(rng, n), rng.normal(size=n)
    pm.set_data(dict(t=t, y=y, error=error, night=night), model=model)
    expected = dense.compute_logp(make_dense_covariance(1.5, t, error, night), y)
    copies = [freeze_dims_and_data(model), cloudpickle.loads(cloudpickle.dumps(model))]
    for logp in [compiled, *(copy.compile_logp() for copy in copies)]:
        assert logp(dict(sigma=1.5)) == pytest.approx(expected, rel=1e-10)
    assert pm.draw(pm.do(model, {"sigma": 1.0})["rv"]).shape == (n,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(t=T[:5], y=R[:5]), "Lengths differ"),
        (dict(error=ERROR[:1]), "Lengths differ"),
        (dict(y=R[:5]), "Lengths differ"),
        (dict(t=np.r_[np.inf, T[1:]]), "t holds a NaN or an infinity"),
        (dict(error=-ERROR), "Error sigma must be finite and not negative"),
    ],
)
def test_invalid_set_data_raises(changes, message):
    model = make_mutable_model()
    logp = model.compile_logp()
    pm.set_data(changes, model=model)
    with pytest.raises(ValueError, match=message):
        logp(dict(sigma=1.5))


def test_time_gradient_raises():
    with pm.Model() as model:
        ps.SpleafMvNormal("y", t=T * pm.Normal("stretch", 1), noise=make_noise(), observed=R)
    with pytest.raises(pytensor.gradient.NullTypeGradError, match="times"):
        model.dlogp()


def test_unused_gradients_are_not_computed():
    with pm.Model() as model:
        ps.SpleafMvNormal(
            "y", t=T, noise=make_noise() + terms.Jitter(pm.HalfNormal("s")), observed=R
        )

    def count_gradients_per_call(outputs):
        function = pytensor.function(
            model.value_vars, outputs, mode=pytensor.compile.mode.Mode("py", "fast_run")
        )
        return [
            len(n.op.gradient_slots)
            for n in function.maker.fgraph.toposort()
            if hasattr(n.op, "gradient_slots")
        ]

    logp = model.logp()
    assert count_gradients_per_call(logp) == [0]
    assert count_gradients_per_call([logp, *pytensor.grad(logp, model.value_vars)]) == [1]
