"""Columns, units, missing values, instruments and refusals."""

import logging
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_spleaf import nights
from pymc_spleaf.observations.rv.reader import read_rv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEAD = "time,rv,err\n"
ROWS = "57001.6,3.5,1.5\n57002.6,-2.5,1.25\n57003.6,0.5,1.75\n"


def series(n=20, **columns):
    rng = np.random.default_rng(1)
    usual = {"time": 57000.6 + 10 * np.arange(n), "rv": rng.normal(0, 3, n), "err": 1.5}
    return pd.DataFrame(usual | columns)


def test_dace_columns(write):
    data = read_rv(
        write(
            "rjd,rv,rv_err,instrument_name,date_night,cal_therror,fwhm,mask\n"
            "57001.9,3.5,1.5,B,2014-12-10,0.5,7000.5,G2\n"
            "57001.6,2.5,1.5,B,2014-12-09,0.25,-99999,undefined\n"
            "57001.7,1.5,1.5,A,2014-12-09,0.75,undefined,K5\n"
            "57001.8,0.5,1.5,B,2014-12-09,0.25,7001.5,G2\n"
        )
    )
    assert data.instruments == ("B", "A")
    assert data.instrument_index.tolist() == [0, 0, 1, 0]
    assert data.night.tolist() == [2, 0, 1, 0]
    assert data.cal_err.tolist() == [0.5, 0.25, 0.75, 0.25]
    assert_array_equal(data["fwhm"], [7000.5, np.nan, np.nan, 7001.5])
    assert data.columns["mask"].isna().tolist() == [False, True, False, False]
    assert list(data.columns) == ["date_night", "fwhm", "mask"]


def test_columns_by_name_and_number(write):
    path = write("a,b,c,d\n1.5,57001.6,3.5,x\n1.25,57002.6,4.5,y\n")
    data = read_rv(path, time="B", rv=2, rv_err="0", instrument="d")
    assert (data.t[0], data.rv[0], data.rv_err[0]) == (57001.6, 3.5, 1.5)
    assert data.instruments == ("x", "y")


def test_error_column_matches_velocity_column():
    frame = series(RV_mlc_nzp=1.0, e_RV_mlc_nzp=2.0, RV_drs=3.0, e_RV_drs=4.0)
    assert read_rv(frame, rv="RV_drs").rv_err[0] == 4.0
    frame = series(fwhm=7000.0).rename(columns={"err": "svrad"})
    with pytest.raises(ValueError, match="rv_err="):
        read_rv(frame, rv="fwhm")


def test_result_is_immutable_and_described(write, caplog):
    with caplog.at_level(logging.INFO, "pymc_spleaf"):
        data = read_rv(write("time,rv,err,bis\n57001.6,3.5,1.5,2.5\n"))
    assert caplog.messages == [data.description]
    assert data.description in repr(data)
    for fact in "star.csv", "velocity = rv", "m/s", "star (1)":
        assert fact in data.description
    assert len(data) == 1 and data.cal_err is None
    with pytest.raises(AttributeError):
        data.rv = 0
    for copy in data, pickle.loads(pickle.dumps(data)):
        with pytest.raises(ValueError, match="read-only"):
            copy.rv[0] = 0
    columns = data.columns
    columns.loc[0, "bis"] = 0
    assert data["bis"] == [2.5]
    with pytest.raises(KeyError, match="bis"):
        data["fwhm"]


@pytest.mark.parametrize(
    ("head", "rv", "rv_err"),
    [
        ("time,RV (km/s),err\n", 3500, 1500),
        ("time,rv_kms,rv_err_ms\n", 3500, 1.5),
        ("time,RV [km s^-1],err [m/s]\n", 3500, 1.5),
        (HEAD + "d,km/s,km/s\n", 3500, 1500),
        (HEAD + "# d,km/s,m/s\n", 3500, 1.5),
        ("# d,km/s,m/s\n", 3500, 1.5),
        ("BJD,RV,err\n-2400000,(km/s),(km/s)\n", 3500, 1500),
        ("BJD,RVkms,e_RVkms\n", 3500, 1500),
        ("# RV in km/s\n", 3500, 1500),
        ("# unit = km/s\n", 3500, 1500),
        ("# value_units = KM/S\n", 3500, 1500),
        ("# Velocities and errors in km/s\n" + HEAD, 3500, 1500),
        ("# RV in km/s, errors in m/s\n" + HEAD, 3500, 1.5),
        ("Radial velocities (km/s)\n" + HEAD, 3500, 1500),
        ("# mean RV = 31.2 km/s\n# FWHM in km/s\n" + HEAD, 3.5, 1.5),
    ],
)
def test_stated_units(write, head, rv, rv_err):
    data = read_rv(write(head + ROWS))
    assert (data.rv[0], data.rv_err[0]) == (rv, rv_err)


def test_small_errors_mean_km_per_s():
    frame = series(err=0.002, cal_therror=0.001).assign(rv=lambda f: f.rv / 1000)
    with pytest.warns(UserWarning, match="km/s.*unit='m/s'"):
        data = read_rv(frame)
    assert (data.rv_err[0], data.cal_err[0]) == (2, 1)
    assert_array_equal(read_rv(frame, unit="km/s").rv, data.rv)
    with pytest.warns(UserWarning, match="only 0.002 m/s"):
        assert read_rv(frame, unit="m/s").rv_err[0] == 0.002


def test_user_units(write):
    assert_allclose(read_rv(series(), unit="km/h").rv_err, 1.5 / 3.6)
    with pytest.warns(UserWarning, match="overrides"):
        assert read_rv(write("# units: km/s\n" + ROWS), unit="m/s").rv[0] == 3.5


def test_error_in_another_unit_than_the_velocity():
    frame = series().assign(rv=lambda f: 13.5 + f.rv / 1000)
    with pytest.raises(ValueError, match="different units"):
        read_rv(frame)
    assert_allclose(read_rv(frame, unit=("km/s", "m/s")).rv, 13500 + series().rv)
    with pytest.raises(ValueError, match="unit="):
        read_rv(series(err=0.0015).assign(rv=lambda f: f.rv + 13500))


def test_instruments_in_different_units():
    with pytest.raises(ValueError, match="units differed"):
        read_rv(series(err=[1.5, 0.0015] * 10, tel=["a", "b"] * 10))


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize(
    "cell", ["", "NaN", "undefined", "\\nodata", "--", "#N/A", "inf", "-99999", "-999", "-9999.99"]
)
def test_missing_values_drop_the_row(write, column, cell):
    cells = ["57000.6", "1.5", "1.5", "9"]
    cells[column] = cell
    path = write("time,rv,err,snr\n" + ",".join(cells) + "\n" + ROWS.replace("\n", ",7\n"))
    with pytest.warns(UserWarning, match=r"dropped 1 of 4 rows.*line 2"):
        data = read_rv(path)
    assert data.rv.tolist() == [3.5, -2.5, 0.5]
    assert data["snr"].tolist() == [7, 7, 7]


def test_blank_between_spaces_drops_the_row(write):
    with pytest.warns(UserWarning, match="dropped 1 of 3"):
        data = read_rv(write("t rv err tel\n1.5 2.5 1.5 a\n2.5     1.5 a\n3.5 4.5 1.5 a\n"))
    assert data.rv.tolist() == [2.5, 4.5]


def test_incomplete_first_row_is_counted(write):
    with pytest.warns(UserWarning, match="dropped 1 of 2"):
        assert len(read_rv(write("tel,t,rv,err\nA,1.5,,\nA,2.5,3.5,1.5\n"))) == 1


def test_plausible_sentinel_values_are_kept():
    assert len(read_rv(series(3, rv=[-1003.2, -999.0, -996.1]))) == 3


def test_outliers_and_repeats_are_reported_and_kept():
    frame = series()
    frame.loc[4, "rv"] = 150
    with pytest.warns(UserWarning, match="1 possible outlier.*row 4"):
        assert read_rv(frame).rv[4] == 150
    with pytest.warns(UserWarning, match="repeat.*row 3"):
        assert len(read_rv(series().iloc[[0, 1, 2, 1]])) == 4


def test_periastron_passage_is_not_outlier():
    frame = series(40)
    frame.loc[15:22, "rv"] += 200
    assert "Outliers: none" in read_rv(frame).description


@pytest.mark.parametrize("header", ["", "time rv err tel\n"])
@pytest.mark.parametrize("name", ["NA", "15", "03", "Keck/HIRES", "Keck HIRES", "HARPS 15", "None"])
def test_any_instrument_name(write, header, name):
    text = f"{header}1.5 2.5 1.5 a\n2.5 3.5 1.5 {name}\n3.5 0.5 1.5 a\n"
    assert read_rv(write(text)).instruments == ("a", name)


def test_names_that_all_have_spaces(write):
    data = read_rv(write("1.5 2.5 1.5 Keck HIRES\n2.5 3.5 1.5 Keck KPF\n"))
    assert data.instruments == ("Keck HIRES", "Keck KPF")


@pytest.mark.parametrize("twin", ["harps", "HARPS.", "ＨＡＲＰＳ"])
def test_two_spellings_of_a_name_warn(twin):
    with pytest.warns(UserWarning, match="look like one name"):
        assert read_rv(series(2, tel=["HARPS", twin])).instruments == ("HARPS", twin)


def test_headerless_instrument_codes_warn(write):
    path = write("1.5 2.5 1.5 1\n2.5 3.5 1.5 2\n3.5 0.5 1.5 1\n")
    with pytest.warns(UserWarning, match="instrument=3"):
        assert read_rv(path).instruments == ("star",)
    assert read_rv(path, instrument=3).instruments == ("1", "2")
    assert read_rv(path, instrument=False).instruments == ("star",)


def test_several_sources(write):
    first = write(HEAD + ROWS, "a/rv.csv")
    second = write("time,rv (km/s),err,calerr\n57001.6,0.5,0.002,0.001\n", "b/rv.csv")
    data = read_rv([first, second])
    assert data.instruments == ("rv_1", "rv_2")
    assert data.rv.tolist() == [3.5, -2.5, 0.5, 500]
    assert data.cal_err.tolist() == [0, 0, 0, 1]
    assert_array_equal(data.night, nights(data.t, data.instrument))
    named = read_rv({"A": first, "B": series(2, tel=["x", "y"], bis=1.5)})
    assert named.instruments == ("A", "B_x", "B_y")
    assert_array_equal(named["bis"], [np.nan] * 3 + [1.5] * 2)


def test_sources_are_separate_instruments_by_default():
    later = series(3, tel="a").assign(time=lambda frame: frame.time + 100)
    with pytest.warns(UserWarning, match="several files name the instrument a"):
        data = read_rv([series(3, tel="a"), later])
    assert data.instrument_index.tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("one", "other", "shift"),
    [("time", "time", 2400000), ("mjd", "bjd", 0), ("t", "t", -50000)],
)
def test_sources_on_different_time_scales(one, other, shift):
    second = series(time=series().time + shift).rename(columns={"time": other})
    with pytest.raises(ValueError, match=r"DataFrame 1 and DataFrame 2.*time_zero="):
        read_rv([series().rename(columns={"time": one}), second])


def test_split():
    frame = series(6, tel=["a", "b"] * 3)
    assert read_rv(frame, split=57025).instruments == ("a_1", "b_1", "b_2", "a_2")
    data = read_rv(frame, split={"a": [57040.6, 57010]})
    assert data.instrument.tolist() == ["a_1", "b", "a_2", "b", "a_3", "b"]
    with pytest.raises(ValueError, match=r"57000\.6 to 57040\.6"):
        read_rv(frame, split=2457025)
    with pytest.raises(ValueError, match="between"):
        read_rv(frame, split={"a": [57001, 57002]})
    assert len(read_rv(series(3, tel=["a", "a", "a_1"]), split={"a": 57005}).instruments) == 3


def test_harps_fibre_change_suggests_split():
    frame = series(30, tel="HARPS")
    assert "split at 57170" in read_rv(frame).description
    assert "fibre" not in read_rv(frame, split=57170).description
    assert "fibre" not in read_rv(frame.assign(tel="HARPS-N")).description


REFUSALS = {
    "empty": ("", {}, "no rows"),
    "header only": (HEAD, {}, "no rows"),
    "binary": ("a\0\1\2b", {}, "not text"),
    "no error": ("time,rv\n1.5,2.5\n2.5,3.5\n", {}, "no error column.*rv_err="),
    "unknown names": ("a,b,c\n" + ROWS, {}, "rv=.*a, b, c"),
    "two velocities": ("time,rv,vrad,err\n1.5,2.5,3.5,1.5\n", {}, "'rv'.*'vrad'.*rv="),
    "one name twice": ("time,rv,rv,err\n1.5,2.5,3.5,1.5\n", {"rv": "rv"}, "columns 1, 2"),
    "one column twice": (HEAD + ROWS, {"rv": 1, "rv_err": 1}, "twice"),
    "no such column": (HEAD + ROWS, {"rv": 3}, "time, rv, err"),
    "word": (HEAD + ROWS + "57004.6,3.5x,1.5\n", {}, "line 5: '3.5x' in column 'rv'"),
    "word in first row": ("57000.6x,3.5,1.5\n" + ROWS, {}, "line 1"),
    "calendar date": (HEAD + "2015-01-02,3.5,1.5\n", {}, "line 2.*Julian"),
    "seconds": (HEAD + "1420000000.5,3.5,1.5\n", {}, "too large"),
    "hours": ("time (h),rv,err\n" + ROWS, {}, "to days"),
    "two time scales": (HEAD + ROWS + "2457004.6,3.5,1.5\n", {}, "line 5.*one scale"),
    "zero error": (HEAD + ROWS + "57004.6,3.5,0\n", {}, "line 5.*positive"),
    "negative error": (HEAD + ROWS + "57004.6,3.5,-1\n", {}, "line 5.*positive"),
    "all missing": (HEAD + "57004.6,3.5,nan\n", {}, "'err' has 0 values"),
    "unclear comma": (HEAD + ROWS + '57004.6,"1,234",1.5\n', {}, "line 5.*decimal mark"),
    "unclear point": ("t;rv;err\n57004,6;1.234;1,5\n", {}, "line 2.*decimal mark"),
    "bare thousands": (HEAD + ROWS + "57004.6,1,234.5,1.5\n", {}, "line 5: 4 cells"),
    "bare thousands, blank column": (
        "time,rv,err,note\n" + ROWS.replace("\n", ",\n") + "57004.6,1,234.5,1.5,\n",
        {},
        "line 5: 5 cells",
    ),
    "short row": ("t rv err bis\n1.5 2.5 1.5 4.5\n2.5 1.5 4.5\n3.5 2.5 1.5 4.5\n", {}, "line 3"),
    "short header": ("t rv err tel\n1.5 2.5 1.5 a 0.25\n", {}, "header has 4"),
    "second table": (HEAD + ROWS + "time,err,rv\n" + ROWS, {}, "line 5.*second table"),
    "second table in a comment": (HEAD + ROWS + "# time,err,rv\n" + ROWS, {}, "second table"),
    "order in a legend": ("# 1: time\n# 2: error\n# 3: rv\n1.5 1.5 2.5\n", {}, "time="),
    "units by row": ("t,rv,err,unit\n1.5,2.5,1.5,m/s\n2.5,0.5,0.5,km/s\n", {}, "both"),
    "index first": ("0 57001.6 3.5 1.5\n1 57002.6 4.5 1.5\n2 57003.6 5.5 1.5\n", {}, "no header"),
    "error second": ("57001.6 1.5 -3.5\n57002.6 1.5 4.5\n", {}, "no header"),
    "error second, absolute": ("57001.6 1.5 1303.5\n57002.6 1.5 1304.5\n", {}, "no header"),
    "time second": ("3.5 2457001.6 1.5\n4.5 2457002.6 1.5\n", {}, "no header"),
    "order in a comment": ("# time err rv\n1.5 1.5 2.5 7.5\n", {}, "time="),
    "two targets": ("star,t,rv,err\nHD 1,1.5,2.5,1.5\nHD 2,2.5,2.5,1.5\n", {}, "HD 1, HD 2"),
    "blank instrument": ("t,rv,err,tel\n1.5,2.5,1.5,a\n2.5,2.5,1.5,\n", {}, "line 3"),
    "two stated units": ("# units: m/s\n# RV in km/s\n" + ROWS, {}, "both"),
    "not a velocity": (HEAD + ROWS, {"unit": "kg"}, "unit='kg'"),
    "unknown encoding": (HEAD + ROWS, {"encoding": "x"}, "encoding"),
    "split of nobody": (HEAD + ROWS, {"split": {"x": 57002}}, "'x'.*star"),
    "split at a word": (HEAD + ROWS, {"split": "2015-06-01"}, "numbers"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_invalid_arguments_raise(write, case):
    text, options, message = REFUSALS[case]
    path = write(text)
    with pytest.raises(ValueError, match=message) as caught:
        read_rv(path, **options)
    assert str(caught.value).startswith(str(path))
    assert "\n" not in str(caught.value)


def test_float32_times_raise():
    with pytest.raises(ValueError, match="float32"):
        read_rv(series().astype("float32"))


def test_invalid_source_raises(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.rdb"):
        read_rv(tmp_path / "absent.rdb")
    with pytest.raises(OSError, match="readable file"):
        read_rv(tmp_path)
    with pytest.raises(TypeError, match="ndarray"):
        read_rv(np.ones((3, 3)))


def test_latin_1_file_name_is_serializable(tmp_path):
    folder = tmp_path / "étoiles"
    folder.mkdir()
    path = folder / os.fsdecode("café.csv".encode("latin-1"))
    with pytest.raises(FileNotFoundError, match=r"étoiles/café\.csv"):
        read_rv(path)
    try:
        series().to_csv(path, index=False)
    except OSError:
        pytest.skip("this file system takes only names in UTF-8")
    assert read_rv(path).instruments == read_rv({path.stem: path}).instruments == ("café",)

    series(time=58000.6 + np.arange(20)).to_csv(folder / "café.csv", index=False)
    both = read_rv([path, folder / "café.csv"])
    assert both.instruments == ("café_1", "café_2")
    assert "étoiles/café.csv".encode() in both.description.encode()
