"""`read_photometry`: formats, units, flags, zero points, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import TimeSeries

import pymc_spleaf as ps

RNG = np.random.default_rng(0)
T = 2459000 + np.arange(400) / 720
FLUX = 1 + 1e-3 * RNG.normal(size=400)
FLUX /= np.median(FLUX)
ERROR = np.full(400, 1e-3)


def assert_is_the_curve(light, rows=slice(None)):
    np.testing.assert_allclose(light.t, T[rows], rtol=0, atol=1e-7)
    np.testing.assert_allclose(light.flux, FLUX[rows] / np.median(FLUX[rows]), atol=2e-7)
    np.testing.assert_allclose(light.flux_err, 1e-3, rtol=0.005)
    np.testing.assert_allclose(light.exposure, 1 / 720, rtol=1e-4)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"BJD": T, "flux": 5e4 * FLUX, "flux_err": 5e4 * ERROR}, {}),
        ({"BTJD": T - 2457000, "SAP_FLUX": T, "PDCSAP_FLUX": FLUX, "PDCSAP_FLUX_ERR": ERROR}, {}),
        ({"bkjd": T - 2454833, "flux (ppm)": 1e6 * (FLUX - 1), "err": 1e6 * ERROR}, {}),
        ({"time": T - 2457000, "flux": FLUX - 1, "e_flux": ERROR}, {"time_zero": "btjd"}),
        ({"mjd": T - 2400000.5, "mag": 9 - 2.5 * np.log10(FLUX), "mag_err": 1.0857 * ERROR}, {}),
        (
            {"x": T, "y": 1e3 * (FLUX - 1), "z": 1.0},
            dict(time="x", flux=1, flux_err="z", unit="ppt"),
        ),
    ],
)
def test_text_tables(columns, options, tmp_path):
    pd.DataFrame(columns).to_csv(tmp_path / "tess.csv", index=False)
    light = ps.read_photometry(tmp_path / "tess.csv", **options)
    assert_is_the_curve(light)
    assert light.instruments == ("tess",)


@pytest.mark.parametrize(
    ("mission", "zero", "flags"), [("TESS", 2457000, "QUALITY"), ("Kepler", 2454833, "SAP_QUALITY")]
)
def test_archive_fits_file(mission, zero, flags, tmp_path):
    flux = np.where(np.arange(400) == 7, np.nan, 900 * FLUX).astype(np.float32)
    columns = {"TIME": T - zero, "PDCSAP_FLUX": flux, "PDCSAP_FLUX_ERR": 900 * ERROR}
    hdu = fits.BinTableHDU(Table(columns | {flags: 4 * (np.arange(400) % 2 == 0)}))
    hdu.header.update(TELESCOP=mission, BJDREFI=zero, BJDREFF=0.0, TIMEDEL=1 / 720)
    hdu.writeto(tmp_path / "lc.fits")
    light = ps.read_photometry(tmp_path / "lc.fits")
    assert_is_the_curve(light, [k for k in range(1, 400, 2) if k != 7])
    assert light.instruments == (mission,) and "200 flagged rows" in light.description
    assert len(ps.read_photometry(tmp_path / "lc.fits", flags=False)) == 399


def test_astropy_time_series():
    series = TimeSeries(
        time=Time(T, format="jd", scale="tdb"), data={"flux": FLUX, "flux_err": ERROR}
    )
    series.meta["MISSION"] = "K2"
    light = ps.read_photometry(series)
    assert_is_the_curve(light)
    assert light.instruments == ("K2",)


@pytest.mark.parametrize(("unit", "level"), [("ppm", 1e6), ("ppt", 1e3), ("percent", 100)])
def test_relative_unit_accepts_absolute_flux(unit, level):
    table = pd.DataFrame({"bjd": T, "flux": level * FLUX, "flux_err": level * ERROR})
    assert_is_the_curve(ps.read_photometry(table, unit=unit))


def test_bin_width_overrides_header_exposure():
    table = Table({"bjd": T, "flux": FLUX, "flux_err": ERROR, "time_bin_size": ERROR * 0 + 1 / 720})
    table.meta["TIMEDEL"] = 20 / 86400
    assert_is_the_curve(ps.read_photometry(table))


def test_files_and_sectors_are_normalized_separately():
    table = pd.DataFrame(
        {"bjd": T, "flux": FLUX * np.repeat([1e3, 7e3], 200), "sector": np.repeat([3, 4], 200)}
    )
    light = ps.read_photometry({"TESS": [table, table.assign(bjd=T + 30)], "other": table[:50]})
    assert light.instruments == ("TESS", "other")
    assert light.segments == ("TESS 1", "TESS 2", "TESS 3", "TESS 4", "other")
    assert abs(light.flux - 1).max() < 0.005
    np.testing.assert_allclose(light.flux_err[:800], 1e-3, rtol=0.2)  # from the scatter


def test_errors_of_zero_and_sparse_rows():
    table = pd.DataFrame(
        {"bjd": 2459000 + np.arange(400), "flux": FLUX, "flux_err": ERROR * (T[9] < T)}
    )
    light = ps.read_photometry(table)
    assert (light.flux_err == 1e-3).all() and not light.exposure.any()
    assert "10 have no error" in light.description
    np.testing.assert_allclose(ps.read_photometry(table.assign(exptime=60)).exposure, 60 / 86400)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (np.c_[T, 11 + FLUX, ERROR], {}, "may be magnitudes"),
        (np.c_[T, FLUX - 1, ERROR], {}, "changes about 0"),
        (np.c_[T, FLUX, -ERROR], {}, "error is negative"),
        (np.c_[T, FLUX][:3], {}, "too few"),
        (np.c_[T, T * 0 + 1], {}, "no scatter"),
        (np.c_[T, FLUX], {"exposure": 120}, "must be in days"),
        (np.c_[T, FLUX], {"flux": "f"}, "is not a column"),
        ({"bjd": T, "rv": FLUX}, {}, "no flux column"),
        ({"bjd": T, "flux": FLUX, "quality": 1}, {}, "flags=False"),
        ({"bjd": T, "flux": ["oops", *FLUX[1:]]}, {}, "row 0: 'oops'"),
    ],
)
def test_invalid_input_raises(table, options, message):
    with pytest.raises(ValueError, match=message):
        ps.read_photometry(pd.DataFrame(table), **options)


def test_published_files(published):
    light = ps.read_photometry(published / "transits" / "K2-140_lc.dat")
    assert light.instruments == ("K2", "LCOGT") and light.exposure[0] == pytest.approx(
        0.020434, 1e-3
    )
    light = ps.read_photometry(published / "transits" / "K2-141_TESS_s42_lc.fits")
    assert light.instruments == ("TESS",) and 2459447 < light.t.min() < 2459449
