"""Each pipeline's layout, unit and quality flags give the same light curve."""

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import QTable
from astropy.time import TimeDelta

import pymc_spleaf as ps
from reader.light_curves import (
    AIRMASS,
    BKJD,
    BTJD,
    ERROR,
    FLUX,
    MAG,
    MAG_ERROR,
    ZEROS,
    T,
    assert_is_the_curve,
    write_fits,
    write_spoc,
    write_text,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AAVSO = "#TYPE=EXOPLANET\n#DELIM=,\n#DATE_TYPE=BJD_TDB\n#EXPOSURE_TIME=60\n#MEASUREMENT_TYPE="
AAVSO_COLUMNS = "\n#DATE,DIFF,ERR,DETREND_1"
ASTROIMAGEJ = "J.D.-2400000\tJD_UTC\tBJD_MOBS\tAIRMASS\trel_flux_T1\trel_flux_err_T1"
TEXT_LAYOUTS = {
    "magnitudes in a comment": ("# HJD mag mag_err", [T, 1.2 + MAG, MAG_ERROR]),
    "zero point in a comment": ("# BJD-2457000 flux flux_err", [T - BTJD, FLUX, ERROR]),
    "unusual names in a comment": ("# BJD brightness sigma_b", [T, FLUX, ERROR]),
    "ETD": ("JD V-C s1\nAperture: 2, Filter: R, JD: geocentric", [T, 0.8 + MAG, MAG_ERROR]),
    "error in ppm": ("bjd,flux,flux_err (ppm)", [T, 300 * FLUX, 1e6 * ERROR], ","),
    "error in mmag": ("bjd,mag,mag_err [mmag]", [T, 9 + MAG, 1e3 * MAG_ERROR], ","),
    "error in mag": ("bjd,flux,err (mag)", [T, FLUX, MAG_ERROR], ","),
    "error in mJy": ("bjd,flux (Jy),flux_err (mJy)", [T, 0.02 * FLUX, 20 * ERROR], ","),
    "physical flux": ("bjd,flux,flux_err", [T, 3e-13 * FLUX, 3e-13 * ERROR], ","),
    "AstroImageJ": (
        ASTROIMAGEJ,
        [T - 2400000.005, T - 0.005, T, AIRMASS, 0.2 * FLUX, 0.2 * ERROR],
        "\t",
    ),
    "barycentric beside JD": ("JD,BJD_mid,flux,err", [T - 0.005, T, FLUX, ERROR], ","),
}


@pytest.mark.parametrize("layout", TEXT_LAYOUTS)
def test_text_layout(layout, tmp_path):
    assert_is_the_curve(ps.read_photometry(write_text(tmp_path / "a.txt", *TEXT_LAYOUTS[layout])))


@pytest.mark.parametrize(
    ("measurement", "columns"), [("Rnflux", [FLUX, ERROR]), ("Dmag", [0.8 + MAG, MAG_ERROR])]
)
def test_aavso_header_sets_unit_and_exposure(measurement, columns, tmp_path):
    header = AAVSO + measurement + AAVSO_COLUMNS
    path = write_text(tmp_path / "a.txt", header, [T, *columns, AIRMASS], ",")
    assert_is_the_curve(ps.read_photometry(path), exposure=60 / 86400)


@pytest.mark.parametrize(
    "layout",
    [
        ("# BJD_TDB flux airmass", [T, FLUX, AIRMASS]),
        ("# BJD brightness airmass", [T, FLUX, AIRMASS]),
        (
            "BJD - 2454833, Raw Flux, Corrected Flux, X-centroid, Y-centroid",
            [T - BKJD, FLUX * AIRMASS, FLUX, 19 + AIRMASS, 21 - AIRMASS],
            ", ",
            ",",
        ),
    ],
    ids=["airmass", "unusual name", "K2SFF"],
)
def test_other_column_is_not_the_error(layout, tmp_path):
    photometry = ps.read_photometry(write_text(tmp_path / "a.txt", *layout))
    assert_is_the_curve(photometry, error_tolerance=0.25)


@pytest.mark.parametrize("error", [1.0, 0.1, 1e-12, AIRMASS])
def test_placeholder_errors_are_replaced(error):
    with pytest.warns(UserWarning, match="do not describe"):
        photometry = ps.read_photometry(pd.DataFrame({"bjd": T, "flux": FLUX, "flux_err": error}))
    assert_is_the_curve(photometry, error_tolerance=0.25)


def test_physical_flux_with_flare_is_divided_by_median():
    flux = FLUX * (1 + 0.6 * np.exp(-np.arange(120) / 15))
    photometry = ps.read_photometry(pd.DataFrame({"bjd": T, "flux": 3e-13 * flux}))
    np.testing.assert_allclose(photometry.flux, flux / np.median(flux))


TESS = {"TELESCOP": "TESS"}
FITS_LAYOUTS = {
    "eleanor": (
        dict(TIME=T - BTJD, RAW_FLUX=AIRMASS, CORR_FLUX=1e4 * FLUX, FLUX_ERR=1e4 * ERROR),
        TESS | {"BJDREFI": BTJD},
    ),
    "QLP": (
        dict(TIME=T - BTJD, SAP_FLUX=FLUX, KSPSAP_FLUX=AIRMASS, KSPSAP_FLUX_ERR=ERROR),
        TESS | {"BJDREFI": BTJD},
    ),
    "QLP, later sectors": (
        dict(TIME=T - BTJD, SAP_FLUX=FLUX, DET_FLUX=AIRMASS, DET_FLUX_ERR=ERROR),
        TESS | {"BJDREFI": BTJD},
    ),
    "EVEREST": (
        dict(TIME=T - BKJD, FLUX=FLUX, FRAW_ERR=ERROR, QUALITY=2**24 * (FLUX < 0.995)),
        {"MISSION": "K2", "BJDREFI": BKJD},
    ),
    "CHEOPS": (
        dict(MJD_TIME=T - 2400000.505, BJD_TIME=T, FLUX=FLUX, FLUXERR=ERROR, EVENT=ZEROS),
        {"TELESCOP": "CHEOPS", "TIMESYS": "TT", "TEXPTIME": 300.0},
    ),
    "MJDREF": (dict(TIME=T - 2459000.5, FLUX=FLUX, FLUX_ERR=ERROR), {"MJDREF": 59000.0}),
}


@pytest.mark.parametrize("layout", FITS_LAYOUTS)
def test_fits_layout(layout, tmp_path):
    assert_is_the_curve(ps.read_photometry(write_fits(tmp_path / "a.fits", *FITS_LAYOUTS[layout])))


def test_cheops_events_are_dropped(tmp_path):
    columns, header = FITS_LAYOUTS["CHEOPS"]
    columns = columns | {"EVENT": np.resize([0, 0, 100, 8], 120), "STATUS": np.arange(120) == 0}
    columns["STATUS"] = columns["STATUS"].astype(int)
    assert len(ps.read_photometry(write_fits(tmp_path / "a.fits", columns, header))) == 89


def test_crowding_sets_dilution_of_uncorrected_flux_only(tmp_path):
    path = write_spoc(tmp_path / "a.fits", T, FLUX, crowding=0.6)
    assert ps.read_photometry(path).dilution == {}
    assert ps.read_photometry(path, flux="SAP_FLUX", dilution=0).dilution == {}
    other = write_spoc(tmp_path / "b.fits", T + 30, FLUX, crowding=0.8)
    photometry = ps.read_photometry([path, other], flux="SAP_FLUX")
    assert photometry.dilution == {"TESS": pytest.approx(0.3)}
    np.testing.assert_allclose(photometry.flux - 1, 0.7 * (np.tile(FLUX, 2) - 1), atol=1e-9)


def test_folded_curve_raises():
    phase = TimeDelta((T - T.mean()) * units.day)
    tables = [
        QTable({"time": phase, "flux": FLUX}),
        pd.DataFrame({"time": T - T.mean(), "flux": FLUX, "time_original": T - BTJD}),
        pd.DataFrame({"phase": T - T.mean(), "flux": FLUX}),
    ]
    for table in tables:
        with pytest.raises(ValueError, match="unfolded"):
            ps.read_photometry(table)


ZERO_POINTS = {"BJD": 0, "BTJD": BTJD, "bkjd": BKJD, "BJD-2450000": 2450000, "BMJD": 2400000.5}
VALUES = {
    "flux": (FLUX, ERROR),
    "PDCSAP_FLUX": (3e4 * FLUX, 3e4 * ERROR),
    "rel_flux": (FLUX - 1, ERROR),
    "flux[ppm]": (1e6 * (FLUX - 1), 1e6 * ERROR),
    "flux[ppt]": (1e3 * FLUX, 1e3 * ERROR),
    "flux[%]": (100 * (FLUX - 1), 100 * ERROR),
    "mag": (11 + MAG, MAG_ERROR),
    "dmag[mmag]": (1e3 * MAG, 1e3 * MAG_ERROR),
}
ERRORS = {"err[ppm]": 1e6 * ERROR, "err[mmag]": 1e3 * MAG_ERROR}


@pytest.mark.parametrize("seed", range(80))
def test_random_layout_reads_back_or_names_the_missing_argument(seed, tmp_path):
    rng = np.random.default_rng(seed)
    time_name, value_name = (str(rng.choice(list(names))) for names in (ZERO_POINTS, VALUES))
    error_name = str(rng.choice(["err", "sigma", *ERRORS]))
    values, errors = VALUES[value_name]
    columns = {time_name: T - ZERO_POINTS[time_name], value_name: values}
    columns |= {error_name: ERRORS.get(error_name, errors), "airmass": AIRMASS}
    form = rng.choice(["header", "comment", "frame", "fits", "headerless"])
    delimiter, path = str(rng.choice([",", " ", "\t", ";"])), tmp_path / "curve.txt"
    if form == "headerless":
        write_text(path, "", [T, values, errors], delimiter)
        try:
            photometry = ps.read_photometry(path)
        except ValueError as error:
            assert "unit=" in str(error)
        else:
            assert_is_the_curve(photometry)
        return
    columns = {str(name): columns[name] for name in rng.permutation(list(columns))}
    header = "# " * int(form == "comment") + delimiter.join(columns)
    source = write_text(path, header, list(columns.values()), delimiter)
    if form == "frame":
        source = pd.DataFrame(columns)
    elif form == "fits":
        source = write_fits(tmp_path / "curve.fits", columns)
    assert_is_the_curve(ps.read_photometry(source))


@pytest.mark.parametrize("prefix", ["", "# "])
@pytest.mark.parametrize("delimiter", [",", ", "])
def test_trailing_delimiter_on_data_rows_only(prefix, delimiter, tmp_path):
    header = prefix + "BJD - 2454833, Corrected Flux"
    path = write_text(tmp_path / "a.txt", header, [T - BKJD, FLUX], delimiter, ",")
    assert_is_the_curve(ps.read_photometry(path), error_tolerance=0.25)


@pytest.mark.parametrize("flux", [None, "Corr_Mag"])
def test_mearth_layout(flux):
    table = pd.DataFrame({"BJD": T, "Mag": MAG, "e_Mag": MAG_ERROR, "tExp": 45.0, "DMag": AIRMASS})
    table = table.assign(F=0, CM=0.0, Corr_Mag=MAG)
    assert_is_the_curve(ps.read_photometry(table, flux=flux), exposure=45 / 86400)
    assert len(ps.read_photometry(table.assign(F=4 * (np.arange(120) < 5)), flux=flux)) == 115


@pytest.mark.parametrize("sentinel", [29.999, 99.0, 99.999])
def test_missing_magnitudes_are_dropped(sentinel):
    table = pd.DataFrame({"bjd": T, "mag": 12 + MAG, "mag_err": MAG_ERROR})
    table.loc[5:7, "mag"] = sentinel
    np.testing.assert_array_equal(ps.read_photometry(table).t, np.delete(T, [5, 6, 7]))
