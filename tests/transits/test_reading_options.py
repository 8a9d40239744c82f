"""The reader's regressors, dilution and time axis in a fit and in its saved files."""

import re

import numpy as np
import pandas as pd
import pytest
from reader.light_curves import make_curve, write_spoc, write_text

import pymc_spleaf as ps
from pymc_spleaf.orbits.transit import compute_a_over_r, compute_flux_change

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PERIOD, T_CONJ, RADIUS_RATIO, SLOPE = 3.4, 2459001.3, 0.1, 0.004
KNOWN = {"b": {"period": (PERIOD, 1e-4), "t_conj": (T_CONJ, 0.005), "circular": True}}
OPTIONS = dict(known=KNOWN, noise="leaf", max_planets=1, random_seed=1, progressbar=False)


def simulate_flux(t):
    orbit = dict(
        period=PERIOD, t_conj=T_CONJ, radius_ratio=RADIUS_RATIO, impact=0.3, ecc=0, omega=0
    )
    orbit["a_over_r"] = compute_a_over_r(1.4, PERIOD)
    return make_curve(t)["flux"].to_numpy() + compute_flux_change(
        t, orbit, (0.4, 0.25), t[1] - t[0]
    )


@pytest.fixture(scope="module")
def velocities():
    rng = np.random.default_rng(0)
    t = np.sort(T_CONJ + rng.uniform(0, 90, 24))
    rv = rng.normal(-60 * np.sin(2 * np.pi * (t - T_CONJ) / PERIOD), 3)
    return pd.DataFrame({"BJD-2450000": t - 2450000, "rv": rv, "rv_err": 3.0})


def test_dilution_and_regressors_are_fitted_saved_and_repeated(velocities, tmp_path):
    t = T_CONJ + np.arange(-0.2, 0.2, 1 / 360)
    sector = write_spoc(tmp_path / "tess.fits", t, simulate_flux(t), crowding=0.6)
    t = t + 5 * PERIOD
    seeing = np.random.default_rng(1).normal(2, 0.25, len(t))
    night = make_curve(t, flux=simulate_flux(t) * (1 + SLOPE * (seeing - 2)), seeing=seeing)
    sources = {"TESS": {"file": sector, "flux": "SAP_FLUX"}, "LCO": night}
    photometry = ps.read_photometry(sources, regressors="seeing", exclude="time < 2459001.12")
    fit = ps.fit(velocities, photometry=photometry, draws=300, tune=400, chains=2, **OPTIONS)
    summary = fit.summary()
    expected = {"b_radius_ratio": RADIUS_RATIO, "dilution[TESS]": 0.4}
    expected["flux_coefficient[LCO: seeing]"] = 1e6 * SLOPE * seeing.std()
    for label, value in expected.items():
        mean, sd = summary.loc[label, ["mean", "sd"]]
        assert abs(mean - value) < 3 * sd < 0.2 * value, label

    fit.save(tmp_path / "fit")
    assert "Times are BJD_TDB - 2450000" in (tmp_path / "fit" / "report.html").read_text()
    assert re.search(r"Times are BJD.+TDB .+ 2450000", (tmp_path / "fit" / "table.tex").read_text())
    repeated = ps.fit(tmp_path / "fit" / "analysis.toml", sample=False, progressbar=False)
    for other in (ps.load_fit(tmp_path / "fit"), repeated):
        assert other.priors == fit.priors and other.photometry.dilution == {"TESS": 0.4}
        assert other.photometry.time_axis.zero_point == 2450000
        for name in ("t", "flux", "flux_err", "exposure", "segment_index"):
            actual, original = (getattr(x.photometry, name) for x in (other, fit))
            np.testing.assert_allclose(actual, original, rtol=1e-12)
        np.testing.assert_array_equal(
            other.photometry.regressors["seeing"], photometry.regressors["seeing"]
        )


def test_unnamed_magnitudes_raise(velocities, tmp_path):
    t = T_CONJ + np.arange(-0.16, 0.16, 1 / 288)
    columns = [t, 0.8 - 2.5 * np.log10(simulate_flux(t)), np.full(len(t), 5e-4)]
    with pytest.raises(ValueError, match="unit='mag'"):
        ps.fit(velocities, photometry=write_text(tmp_path / "etd.txt", "", columns), **OPTIONS)
