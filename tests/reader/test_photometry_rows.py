"""Exposures, nights, overlapping products, exclusions and regressors of light curves."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import pymc_spleaf as ps
from reader.light_curves import AIRMASS, BTJD, ERROR, FLUX, T, make_curve, write_fits, write_spoc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MINUTE = 1 / 1440


@pytest.mark.parametrize("stated_minutes", [None, 2, 30])
@pytest.mark.parametrize("missing_fraction", [0, 0.25])
def test_each_cadence_has_its_own_exposure(stated_minutes, missing_fraction):
    cadences = MINUTE * np.repeat([30, 2, 10], 500)
    kept = np.random.default_rng(1).random(1500) >= missing_fraction
    t = 2459000 + np.cumsum(cadences) + np.repeat([0, 1, 2], 500)
    table = Table.from_pandas(make_curve(t[kept].round(6)))
    table.meta |= {"TIMEDEL": stated_minutes * MINUTE} if stated_minutes else {}
    np.testing.assert_allclose(ps.read_photometry(table).exposure, cadences[kept], rtol=2e-3)


def test_hourly_rows_need_an_exposure():
    table = make_curve(2459000 + np.arange(200) / 24)
    with pytest.raises(ValueError, match=r"exposure=0\.041667"):
        ps.read_photometry(table)
    np.testing.assert_allclose(ps.read_photometry(table, exposure=1 / 24).exposure, 1 / 24)
    np.testing.assert_allclose(ps.read_photometry(table.assign(exptime=60)).exposure, MINUTE)


def test_exposure_column_longer_than_spacing_is_not_trusted():
    table = make_curve(T, exptime=1800)
    with pytest.warns(UserWarning, match="exposure='exptime'"):
        np.testing.assert_allclose(ps.read_photometry(table).exposure, 5 * MINUTE, rtol=1e-5)
    np.testing.assert_allclose(ps.read_photometry(table, exposure="exptime").exposure, 30 * MINUTE)


@pytest.mark.parametrize("levels", [(0.18, 0.34, 0.25), (1, 1, 1)])
def test_each_night_is_a_segment(levels):
    nights = [
        pd.DataFrame({"bjd": T + day, "flux": level * FLUX, "flux_err": level * ERROR})
        for day, level in zip((0, 17, 68), levels, strict=True)
    ]
    photometry = ps.read_photometry({"LCO": pd.concat(nights)})
    assert photometry.segments == ("LCO 1", "LCO 2", "LCO 3")
    np.testing.assert_array_equal(photometry.segment_index, np.repeat([0, 1, 2], len(T)))
    np.testing.assert_allclose(photometry.flux, np.tile(FLUX, 3))
    assert len(ps.read_photometry(pd.concat(nights), segment=False).segments) == 1


def test_transit_windows_and_monitoring_are_one_segment():
    windows = make_curve(np.concatenate([T + 3.4 * epoch for epoch in range(5)]))
    t = np.concatenate([T[:30] + day for day in range(80)])
    monitoring = make_curve(t, flux=1 + 0.05 * np.sin(t / 3) + 1e-3 * np.sin(t**2))
    for table in (windows, monitoring):
        photometry = ps.read_photometry(table)
        assert len(photometry.segments) == 1
        np.testing.assert_allclose(photometry.flux, table["flux"] / table["flux"].median())


def make_products():
    """Return a sector at 2 minutes, and its means over 30 minutes."""
    fine = make_curve(2459000 + np.arange(4500) * 2 * MINUTE)
    return fine, fine.groupby(fine.index // 15).mean().assign(flux_err=1.3e-4)


@pytest.mark.parametrize("form", ["fits", "named fits", "csv", "stacked", "same file"])
def test_overlapping_products_count_once(form, tmp_path):
    fine, coarse = make_products()
    if form.endswith("fits"):
        sources = [
            write_spoc(tmp_path / f"{name}.fits", table["bjd"].values, table["flux"].values)
            for name, table in (("coarse", coarse), ("fine", fine))
        ]
        sources = dict(zip("AB", sources, strict=True)) if form == "named fits" else sources
    elif form == "csv":
        sources = [tmp_path / "qlp.csv", tmp_path / "spoc.csv"]
        for path, table in zip(sources, (coarse, fine), strict=True):
            table.to_csv(path, index=False)
    else:
        sources = pd.concat([coarse, fine]) if form == "stacked" else [fine, fine]
    with pytest.warns(UserWarning, match="count twice"):
        photometry = ps.read_photometry(sources)
    np.testing.assert_allclose(photometry.t, fine["bjd"], rtol=0, atol=1e-7)
    assert len(photometry.segments) == len(photometry.instruments) == 1


def test_interleaved_products_raise():
    fine, coarse = make_products()
    mixed = pd.concat([fine, coarse.assign(bjd=coarse["bjd"] + 0.4 * MINUTE)]).sort_values("bjd")
    with pytest.raises(ValueError, match="several products"):
        ps.read_photometry({"TESS": mixed})


def test_simultaneous_telescopes_are_all_kept():
    assert len(ps.read_photometry([make_curve(T, seed) for seed in (1, 2)])) == 2 * len(T)


def test_exclude_takes_either_time_scale_and_relative_flux():
    table = pd.DataFrame(
        {"btjd": T - BTJD, "flux": 500 * FLUX, "flux_err": 0.25, "airmass": AIRMASS}
    )
    table.loc[3, "flux_err"] = -1  # an error, unless the row is excluded
    rules = {
        "time < 2001.201": T < 2459001.201,
        "time < 2459001.201": T < 2459001.201,
        "airmass > 1.2": AIRMASS > 1.2,
        "flux < 0.995": FLUX < 0.995,
    }
    for rule, is_excluded in rules.items():
        photometry = ps.read_photometry(table, exclude=[rule, "row 3"], regressors="AIRMASS")
        kept = ~is_excluded & (np.arange(len(T)) != 3)
        np.testing.assert_allclose(photometry.t, T[kept], rtol=0, atol=1e-7)
        np.testing.assert_array_equal(photometry.regressors["airmass"], AIRMASS[kept])


def test_regressor_need_be_in_one_source_only():
    sources = {"A": make_curve(T), "B": make_curve(T + 3, airmass=AIRMASS, note="x")}
    airmass = ps.read_photometry(sources, regressors=["airmass"]).regressors["airmass"]
    np.testing.assert_array_equal(airmass, np.append(np.full(len(T), np.nan), AIRMASS))
    for name in ("fwhm", "note", "flux"):
        with pytest.raises(ValueError, match=f"regressor.*'{name}'"):
            ps.read_photometry(sources, regressors=name)


@pytest.mark.parametrize(("value", "seconds"), [(0.5, 0.5), (0.1, 0.1), (60, 60), (MINUTE, 60)])
def test_unit_of_exposure_column(value, seconds):
    photometry = ps.read_photometry(make_curve(T, exptime=value))
    np.testing.assert_allclose(86400 * photometry.exposure, seconds)


def test_ambiguous_unit_of_exposure_column_raises():
    with pytest.raises(ValueError, match="seconds or in days"):
        ps.read_photometry(make_curve(2459000 + 1.1 * np.arange(50), exptime=0.1))
    with pytest.raises(ValueError, match="does not match the row spacing"):
        ps.read_photometry(make_curve(T, time_bin_size=30))


@pytest.mark.parametrize("column", ["Filt", "filtercode", "fid", "Filter Name", "channel"])
def test_each_band_is_an_instrument(column):
    bands = (1, 2) if column == "fid" else ("g", "i")
    tables = [
        make_curve(T + 1e-3 * index, index, **{column: band}).eval(f"flux = flux * {1 + index}")
        for index, band in enumerate(bands)
    ]
    photometry = ps.read_photometry({"LCO": pd.concat(tables).sort_values("bjd")})
    assert photometry.instruments == tuple(f"LCO {band}" for band in bands)
    np.testing.assert_allclose(photometry.flux, 1, atol=3e-3)


def test_ztf_catflags_drop_rows():
    assert len(ps.read_photometry(make_curve(T, catflags=32768 * (np.arange(120) < 9)))) == 111


def test_flag_column_that_drops_most_rows_raises():
    table = make_curve(T, flag=1 * (np.arange(120) >= 10))
    with pytest.raises(ValueError, match=r"'flag' would drop 110 of 120.*exclude='flag != 1'"):
        ps.read_photometry(table)
    assert len(ps.read_photometry(table, flags=False, exclude="flag != 1")) == 110
    assert len(ps.read_photometry(table, flags="flag")) == 10


@pytest.mark.parametrize(("column", "expected"), [("KSPSAP_FLUX", 117), ("DET_FLUX", 118)])
def test_qlp_bits_drop_rows(column, expected, tmp_path):
    quality = np.append([2**29, 2**30, 2**12], np.zeros(117, int))
    columns = {"TIME": T - BTJD, "SAP_FLUX": FLUX, column: FLUX, "QUALITY": quality}
    path = write_fits(tmp_path / "a.fits", columns, {"TELESCOP": "TESS"})
    assert len(ps.read_photometry(path)) == expected


def test_consecutive_sectors_are_split_at_their_boundaries():
    sector = np.append(np.arange(0, 12, 1 / 48), np.arange(14, 26.5, 1 / 48))
    t = 2459000 + np.concatenate([sector + 27.4 * index for index in range(3)])
    photometry = ps.read_photometry({"TESS": make_curve(t)})
    np.testing.assert_array_equal(photometry.segment_index, np.repeat([0, 1, 2], len(sector)))


def test_header_range_decides_whether_crowding_applies():
    table = Table.from_pandas(make_curve(np.append(T, T + 40)).rename(columns={"flux": "sap_flux"}))
    table.meta |= {"TELESCOP": "TESS", "CROWDSAP": 0.8, "TSTART": 2001.0, "TSTOP": 2055.0}
    photometry = ps.read_photometry(table)
    assert photometry.dilution == {"TESS": 0.2} and len(photometry.segments) == 1
    table.meta["TSTART"] = 2030.0
    with pytest.raises(ValueError, match="CROWDSAP"):
        ps.read_photometry(table)


def test_btjd_table_of_the_same_sector_counts_once(tmp_path):
    fine, coarse = make_products()
    path = write_spoc(tmp_path / "a.fits", fine["bjd"].values, fine["flux"].values)
    table = make_curve(coarse["bjd"] - BTJD, seed=1).rename(columns={"bjd": "btjd"})
    with pytest.warns(UserWarning, match="count twice"):
        assert len(ps.read_photometry([path, table])) == len(fine)
    assert len(ps.read_photometry([path, table[:20]])) == len(fine) + 20  # one night
    assert len(ps.read_photometry({"TESS": path, "ASTEP": table})) == len(fine) + len(table)
