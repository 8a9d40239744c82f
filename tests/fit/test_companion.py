"""Long-period companions: how `detect` reports them, and how `fit` samples them."""

import re

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from detect.test_detect import make_quiet_star
from scipy import stats
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf.io.netcdf import encode_trace, write_trace
from pymc_spleaf.posterior.graph import PYTHON

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error:The model must be compiled")
FAST_OPTIONS = dict(random_seed=1, cores=1, effort=0.01, min_period=2, progressbar=False)
BASELINE_DAYS = 400
INNER = (7.3, 6, 0)
OUTER = (1700, 300, 0.3)


@pytest.fixture(scope="module")
def table():
    table = make_quiet_star(50, [INNER], instruments=2, span=BASELINE_DAYS)
    table["rv"] += dense.compute_kepler_velocity(table["time"] - 58_000, *OUTER, 1.0, 700)
    return table


@pytest.fixture(scope="module")
def result(table):
    return ps.fit(table, **FAST_OPTIONS)


def test_detection_reports_single_companion(result, table):
    detection = result.detection
    curve = dense.compute_kepler_velocity(table["time"] - 58_000, *OUTER, 1.0, 700)
    assert detection.companion.probability > 0.99 and detection.companion.name == "c"
    assert BASELINE_DAYS < detection.companion.min_period < OUTER[0]
    assert detection.companion.min_K == pytest.approx(np.ptp(curve) / 2, rel=0.1)
    assert (detection.signals["period"] > BASELINE_DAYS).sum() <= 1
    assert str(detection).startswith("1 planet and a companion")
    assert str(detection.companion) in detection.warnings and "cycle" not in str(
        detection.companion
    )


def test_fit_recovers_companion_orbit_without_trend(result):
    assert result.converged and list(result.planets) == ["b", "c"] and "trend" not in result.model
    (diagnostic,) = get_diagnostics(result, ps.Code.INCOMPLETE_ORBIT)
    assert diagnostic.values["planet"] == "c"
    for name, truth in (("b_K", INNER[1]), ("c_period", OUTER[0]), ("c_K", OUTER[1])):
        low, high = np.quantile(result.idata.posterior[name], [0.005, 0.995])
        assert low < truth < high
    assert np.quantile(result.idata.posterior["c_period"], 0.95) > 2 * OUTER[0]


def test_stored_elements_and_offsets_reproduce_mean(result):
    draw = result.idata.posterior.isel(chain=0, draw=-1)
    data = result.data
    mean = draw["offset"].values[data.instrument_index]
    for name in result.planets:
        orbit = {x: float(draw[f"{name}_{x}"]) for x in ("period", "K", "ecc", "omega", "t_conj")}
        mean = mean + ps.keplerian(data.t, **orbit).eval(mode=PYTHON)
    assert np.std(data.rv - mean) < 2 and abs(np.mean(data.rv - mean)) < 2


def test_companion_priors_match_descriptions(result):
    variables = [result.model[f"c_{element}"] for element in ("period", "K", "ecc", "omega")]
    period, K, ecc, omega = pm.draw(variables, 1000, random_seed=0, mode=PYTHON)
    median, sigma = map(float, re.findall(r"=([\d.]+)", result.priors["c_period"]))
    assert result.priors["c_K"] == "LogLogistic(median=100, scale=2)"
    assert median == pytest.approx(5 * np.ptp(result.data.t))
    for draws, distribution in [
        (period, stats.lognorm(sigma, scale=median)),
        (np.log(K), stats.logistic(np.log(100), 2)),
        (ecc, stats.beta(1, 3)),
        (omega, stats.uniform(-np.pi, 2 * np.pi)),
    ]:
        assert stats.kstest(draws, distribution.cdf).pvalue > 1e-3


def test_open_orbit_transform_inverse_and_jacobian(table):
    model = ps.fit(table, sample=False, **FAST_OPTIONS).model
    transform = model.rvs_to_transforms[model["c_open_orbit"]]
    x = pt.dvector(shape=(5,))
    forward, backward, log_det = (
        pytensor.function([x], function(x), mode=PYTHON)
        for function in (transform.forward, transform.backward, transform.log_jac_det)
    )
    for normals in np.random.default_rng(0).normal([7, 0, 0, 0, 0], 1, (5, 5)):
        transformed = forward(normals)
        np.testing.assert_allclose(backward(transformed), normals, atol=1e-8)
        steps = 1e-6 * np.eye(5)
        inverse = [(forward(normals + step) - forward(normals - step)) / 2e-6 for step in steps]
        assert log_det(transformed).sum() == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-4)

    # A weak companion's K can reach 0, where a singularity of the density would trap a chain.
    near, nearer = (log_det([7, 0.5, 0.5, radius, 0]).sum() for radius in (0.1, 0.001))
    assert near == pytest.approx(nearer, abs=0.01)


@pytest.mark.filterwarnings("error:The rebuilt model")
def test_companion_round_trips_and_star_models_it_as_trend(result, tmp_path):
    write_trace(encode_trace(result.idata), tmp_path / "trace.nc")
    detection = ps.load_fit(tmp_path).detection
    assert detection.companion == result.detection.companion
    with pm.Model() as model:
        ps.Star(detection)
    assert {"offset", "trend", "curvature"} < model.named_vars.keys()


@pytest.mark.parametrize(
    ("options", "planets"), [({}, ["b"]), ({"trend": 1}, []), ({"max_planets": 0}, [])]
)
def test_linear_trend_is_reported_as_companion(options, planets):
    table = make_quiet_star(40, span=BASELINE_DAYS)
    table["rv"] += 0.05 * (table["time"] - 58_000)
    result = ps.fit(table, sample=False, **FAST_OPTIONS | options)
    assert result.detection.companion.min_K == pytest.approx(0.05 * BASELINE_DAYS / 2, rel=0.3)
    assert str(result.detection).startswith("A companion")
    assert "magnetic cycle" in str(result.detection.companion)
    assert list(result.planets) == planets and ("trend" in result.model) == (not planets)


def test_period_within_baseline_is_not_companion():
    detection = ps.detect(make_quiet_star(50, [(250, 20, 0.1)], span=BASELINE_DAYS), **FAST_OPTIONS)
    assert len(detection.planets) == 1 and detection.companion is None
