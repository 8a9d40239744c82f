"""`total` is the series that the selected instrument observes."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_spleaf as ps
from pymc_spleaf import terms

T = np.linspace(0, 20, 40)
INDEX = np.arange(40) % 2
T_NEW = np.array([3.3, 11.1])
OFFSET, AMPLITUDE = np.array([5.0, 200.0]), np.array([1.5, 20.0])
Y = OFFSET[INDEX] + AMPLITUDE[INDEX] * np.sin(T)


def compute_matern32(first, second):
    x = np.sqrt(3) * abs(first[:, None] - second) / 3
    return (1 + x) * np.exp(-x)


def predict_total(has_offsets, **options):
    with pm.Model() as model:
        offset, amplitude = (pm.Normal(name, 0, 100, shape=2) for name in ("offset", "amplitude"))
        process = terms.MultiSeries(terms.Matern32(sigma=1, rho=3), amplitude[INDEX])
        mu = offset[INDEX] if has_offsets else offset.sum()
        ps.SpleafMvNormal("y", mu, t=T, noise=terms.Error(0.1) + process, observed=Y)
    draws = {"offset": OFFSET, "amplitude": AMPLITUDE}
    posterior = xr.Dataset(
        {name: (("chain", "draw", f"{name}_dim_0"), x[None, None]) for name, x in draws.items()},
        {"chain": [0], "draw": [0]},
    )
    idata = xr.DataTree.from_dict({"posterior": posterior})
    return ps.predict(idata, T_NEW, model=model, whole_mean=True, keep_draws=False, **options)


@pytest.mark.parametrize("instrument", [0, 1])
def test_total_uses_instrument_amplitude(instrument):
    alpha = AMPLITUDE[INDEX]
    covariance = np.outer(alpha, alpha) * compute_matern32(T, T) + 0.01 * np.eye(len(T))
    cross = AMPLITUDE[instrument] * compute_matern32(T_NEW, T) * alpha
    expected = OFFSET[instrument] + cross @ np.linalg.solve(covariance, Y - OFFSET[INDEX])
    total = predict_total(True, instrument=instrument)["total_mean"]
    np.testing.assert_allclose(total, expected, rtol=1e-8)


def test_total_of_mixed_series_raises():
    with pytest.raises(ValueError, match="alpha="):
        predict_total(False)
