"""Activity indicators: their names, and series of them that must not pass for velocities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_spleaf.observations.rv.indicator_names import find_stacked_indicator_names
from pymc_spleaf.observations.rv.indicators import find_indicators
from pymc_spleaf.observations.rv.reader import read_rv
from reader.tables import simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FRAME = simulated()
VALUES = np.random.default_rng(1).normal(0.2, 0.01, 24).round(5)
ERRORS = np.linspace(0.001, 0.002, 24).round(6)
SERIES = FRAME.assign(RV=VALUES, e_RV=ERRORS)


def list_indicators(data):
    return [indicator.name for indicator in find_indicators(data, "auto")]


def make_headerless_text(frame):
    return frame.to_csv(sep=" ", header=False, index=False)


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("spectro_smw", "spectro_smw_err"),
        ("spectro_rhk", "spectro_rhk_err"),
        ("spectro_halpha", "spectro_halpha_err"),
        ("ccf_bispan", "ccf_bispan_err"),
        ("bis_span", "sig_bis"),
        ("H-alpha Emission", "e_H-alpha Emission"),
        ("CaII Emission", "CaII Emission Error"),
        ("log(R'HK)", "e_log(R'HK)"),
        ("d2v", "sd2v"),
        ("RHKp", "dRHKp"),
        ("s_mw", "sig_s"),
        ("ha", "sig_ha"),
    ],
)
def test_names_of_indicators_and_their_errors(name, error):
    data = read_rv(FRAME.assign(**{name: VALUES, error: ERRORS, "airmass": VALUES + 1}))
    (indicator,) = find_indicators(data, "auto")
    assert indicator.name == name
    assert_allclose(indicator.errors, ERRORS / np.median(ERRORS))
    assert "Numeric columns that were not taken: airmass." in data.description


def test_the_hour_angle_is_not_h_alpha():
    assert list_indicators(read_rv(FRAME.assign(HA=np.linspace(-2, 3, 24)))) == []
    assert list_indicators(read_rv(FRAME.assign(HA=VALUES))) == ["HA"]


def test_hires_files_give_s_and_h_alpha(write):
    h_alpha = np.append(-1, VALUES[1:] / 6)
    frame = FRAME.assign(s=VALUES, h=h_alpha, photons=np.arange(24) + 30000, exposure=300)
    data = read_rv(write(make_headerless_text(frame)))
    assert list_indicators(data) == ["S_value", "Halpha"]
    assert np.isnan(data["Halpha"][0])
    assert_array_equal(data["column_3"], VALUES)
    assert list_indicators(read_rv(write(make_headerless_text(frame.assign(photons=VALUES))))) == []


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("K2_BIS_PyORBIT.dat", "# epoch value error\n"),
        ("star_BIS.dat", ""),
        ("activity.dat", "bjd BIS e_BIS\n"),
    ],
)
def test_separate_indicator_file(write, name, header):
    # In another order, rounded otherwise, and with one spectrum missing.
    file = write(header + make_headerless_text(SERIES[:0:-1].round({"BJD": 3})), name)
    for path in ([FRAME, file], {"HARPS": [file, FRAME]}):
        data = read_rv(path)
        assert_array_equal(data.rv, FRAME.RV)
        assert_array_equal(data["BIS"], [np.nan, *VALUES[1:]])
        assert_array_equal(data["BIS_err"], [np.nan, *ERRORS[1:]])
        assert list_indicators(data) == ["BIS"]


def test_indicator_option_overrides_detection(write):
    assert_array_equal(read_rv({"HARPS": FRAME, "FWHM": SERIES})["FWHM"], VALUES)
    mjd = pd.DataFrame({"mjd": FRAME.BJD - 2400000.5, "x": 1.0, "y": VALUES})
    data = read_rv([FRAME, {"file": mjd, "indicator": "Teff", "rv": "y"}])
    assert_array_equal(data["Teff"], VALUES)
    second = write(make_headerless_text(simulated(seed=1)), "star_bis.dat")
    with pytest.raises(ValueError, match=r"none of its times.*indicator=False"):
        read_rv([FRAME, second])
    assert len(read_rv([FRAME, {"file": second, "indicator": False}])) == 48


def test_file_name_does_not_reclassify_velocities(write):
    named = write(simulated(seed=1).to_csv(index=False), "star_fwhm.csv")
    both = write(make_headerless_text(simulated(seed=2)), "star_rv_bis.dat")
    assert len(read_rv([FRAME, named, both])) == 72


def test_ambiguous_series(write):
    with pytest.warns(UserWarning, match="this is the indicator BIS, but it was read as veloc"):
        read_rv(write(make_headerless_text(FRAME), "star_BIS.dat"))
    with pytest.warns(UserWarning, match="only 4 of the 24 times"):
        read_rv({"HARPS": FRAME, "BIS": SERIES.assign(BJD=SERIES.BJD + (SERIES.index > 3) / 9)})
    with pytest.raises(ValueError, match="has BIS already"):
        read_rv({"HARPS": FRAME.assign(BIS=VALUES), "BIS": SERIES})
    with pytest.raises(ValueError, match="only indicators"):
        read_rv([{"file": SERIES, "indicator": "BIS"}])


@pytest.mark.parametrize(
    "labels",
    [("RV", "FWHM", "S"), ("HARPS", "HARPS_FWHM", "S"), ("HARPS_RV", "HARPS_FWHM", "HARPS_S")],
)
def test_stacked_series(write, labels):
    pieces = zip((FRAME, SERIES, SERIES.assign(RV=-VALUES)), labels, strict=True)
    stack = pd.concat([frame.assign(series=label) for frame, label in pieces])
    for source in (stack, write(make_headerless_text(stack))):
        data = read_rv(source, exclude=f"time = {FRAME.BJD[0]}")
        assert_array_equal([data.rv, data["FWHM"]], [FRAME.RV[1:], VALUES[1:]])
        assert list_indicators(data) == ["S", "FWHM"]
        assert len(data.instruments) == 1


def test_row_comment_is_not_stacked_series():
    assert len(read_rv(FRAME.assign(note=["wide FWHM"] + ["none of note"] * 23))) == 24


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["HARPS_RV", "HARPS_FWHM", "HARPS_S"], {"HARPS_FWHM": "FWHM", "HARPS_S": "S"}),
        (["RV_HARPS", "Ha_HARPS"], {"Ha_HARPS": "Ha"}),
        (["HARPS_N", "HARPS_S", "HARPS_S_FWHM"], {"HARPS_S_FWHM": "FWHM"}),
    ],
)
def test_short_indicator_name_in_stacked_label(labels, expected):
    assert find_stacked_indicator_names(labels) == expected
