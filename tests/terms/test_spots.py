"""Edge cases of MultiFourier and Spots. The catalogue has their ordinary cases."""

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from catalogue import ERROR, INSTRUMENT, SERIES, STAR, R, T
from pymc.pytensorf import rewrite_pregrad
from support import PYTHON, evaluate, symbols

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.ops._loadings import Harmonics


def make_spots(**changes):
    return terms.Spots(**{"series": SERIES, "decay": None} | STAR | changes)


@pytest.mark.parametrize("harmonics", [1, 2, 5, 12, 63])
@pytest.mark.parametrize(
    ("inclination", "latitude"), [(0.02, 0.8), (np.pi / 2, 0), (1.0, -0.999), (3.0, -1.5)]
)
def test_spots_matches_dense_at_extreme_geometries(inclination, latitude, harmonics):
    parameters = STAR | dict(inclination=inclination, latitude=latitude)
    z, _ = dense.compute_spots_amplitudes(parameters, harmonics=harmonics)
    expected = dense.build_multifourier_matrix(STAR["period"], z, (T, SERIES), (T, SERIES))
    root = ps.Covariance(
        T, terms.Jitter(1) + make_spots(**parameters, harmonics=harmonics)
    ).engine.color(np.eye(len(T)))
    np.testing.assert_allclose(root.T @ root - np.eye(len(T)), expected, atol=1e-8)


def test_gradients_are_finite_at_zero_harmonic_or_weight():
    """Samplers rewrite the graph before they differentiate it."""
    parameters = dict(inclination=1.0, latitude=0.3, latitude_spread=0.2, opposite=0.0)
    p = symbols(parameters)
    noise = terms.Error(ERROR) + make_spots(**p, limb_darkening=(0, 0))
    logp, inputs = rewrite_pregrad(ps.Covariance(T, noise).logp(R)), list(p.values())
    function = pytensor.function(inputs, [logp, *pytensor.grad(logp, inputs)], mode=PYTHON)
    for changes in [
        dict(opposite=1.0),
        dict(latitude_spread=1e-5),
        dict(inclination=0.1, latitude=1.2, latitude_spread=0.01),
        dict(inclination=0.1, latitude=-1.2, latitude_spread=0.01),
        dict(inclination=np.pi / 2, latitude=0.0),
    ]:
        assert all(np.isfinite(x).all() for x in function(*(parameters | changes).values())), (
            changes
        )
    for changes in [dict(inclination=60.0), dict(latitude=2.0), dict(latitude_spread=-1.0)]:
        assert function(*(parameters | changes).values())[0] == -np.inf


def test_multifourier_accepts_variables_with_dims():
    with pm.Model(coords=dict(h=range(3), series="abc", p=range(2))) as model:
        alpha, beta = (pm.Normal(name, dims=("h", "series", "p")) for name in ("alpha", "beta"))
        series = pm.Data("index", INSTRUMENT)
        fourier = terms.MultiFourier(period=9, alpha=alpha, beta=beta, series=series)
        y = ps.SpleafMvNormal("y", t=T + 2_460_000, noise=terms.Error(ERROR) + fourier, observed=R)
    a, b = np.random.default_rng(0).normal(size=(2, 3, 3, 2))
    z, side = a + 1j * b * (np.arange(3) > 0)[:, None, None], (T + 2_460_000, INSTRUMENT)
    C = np.diag(ERROR**2) + dense.build_multifourier_matrix(9, z, side, side)
    logp = model.compile_logp([y], mode=PYTHON)
    assert logp(dict(alpha=a, beta=b)) == pytest.approx(dense.compute_logp(C, R), rel=1e-10)
    assert np.isfinite(pm.draw(y, 2, random_seed=1, mode=PYTHON)).all()
    pm.set_data({"index": INSTRUMENT + 1}, model)
    with pytest.raises(ValueError, match="series contains an invalid index"):
        logp(dict(alpha=a, beta=b))


@pytest.mark.parametrize("invalid_index", [-1, 0.5, 1 + 2**-52, 2, 2**52, np.nan, np.inf])
@pytest.mark.parametrize("row", [0, 6, -1])
def test_invalid_series_index_raises_in_every_simd_lane(isa, invalid_index, row):
    series = SERIES.astype(float)
    series[row] = invalid_index
    with pytest.raises(ValueError, match="series contains an invalid index"):
        Harmonics([1, 2, 1]).apply(T, series, 0.3, np.ones(4), np.ones(4))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(inclination=60), "inclination must be in radians"),
        (dict(latitude=-1.3), "never seen"),
        (dict(series=INSTRUMENT), "series must be a whole number from 0 to 1"),
        (dict(series=SERIES[1:]), "series has 44 rows"),
        (dict(period=[1, 2]), "period must be a scalar"),
        (dict(cycle_ratio=1), "both of cycle and cycle_ratio"),
        (dict(limb_darkening=0.6), "limb_darkening must be 2 numbers"),
        (dict(harmonics=0), "harmonics must be an integer"),
        (dict(decay=30.0), "decay must be a stationary kernel"),
    ],
)
def test_spots_invalid_arguments_raise(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluate(ps.Covariance(T, make_spots(**changes)).logp(R))


@pytest.mark.parametrize(
    ("alpha", "beta", "message"),
    [
        (np.ones((2, 3)), np.zeros((2, 3)), r"known shape \(harmonics \+ 1"),
        (pt.dtensor3(), np.zeros((2, 3, 1)), "specify_shape"),
        (np.ones((2, 3, 1)), np.zeros((2, 3, 2)), "but beta has"),
        (np.ones((2, 3, 1)), np.ones((2, 3, 1)), r"beta\[0\] must be 0"),
        (np.ones((2, 2, 1)), np.zeros((2, 2, 1)), "from 0 to 1, but row"),
        (np.ones((200, 3, 1)), np.zeros((200, 3, 1)), "rank over 256"),
    ],
)
def test_multifourier_invalid_arguments_raise(alpha, beta, message):
    with pytest.raises(ValueError, match=message):
        terms.MultiFourier(period=1, alpha=alpha, beta=beta, series=INSTRUMENT)
