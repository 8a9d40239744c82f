"""Several files as one series: their options, offsets and zero points, and reading them again."""

import hashlib
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import Table
from astropy.time import Time
from numpy.testing import assert_allclose, assert_array_equal

from pymc_spleaf.io.request import map_paths
from pymc_spleaf.io.time_axis import to_axis_time
from pymc_spleaf.observations.rv.reader import read_rv
from pymc_spleaf.observations.rv.statistics import bin_by_night
from pymc_spleaf.workflow.surveys.targets import Archive
from reader.tables import simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*possible outlier")

WHOLE = simulated()
OLD = WHOLE[:12]
NEW = WHOLE[12:]
RULE = "-" * 80
README = f"""J/A+A/1/A1   A made-up star
Byte-by-byte Description of file: orbit.dat
{RULE}
   Bytes Format Units   Label     Explanations
{RULE}
   1-  4  F4.1  d       Per       Period
{RULE}

Byte-by-byte Description of file: rv*.dat, other.dat
{RULE}
   Bytes Format Units   Label     Explanations
{RULE}
   1-  8  F8.5  km/s    RV        Radial velocity
  10- 16  F7.5  km/s  e_RV        Its error
  18- 28  F11.5 d       Time      Time (BJD-2450000)
  30- 33  F4.2  ---     FWHM      ? Width of the
                                   cross-correlation function
{RULE}
(End)
"""


def subtract_zero_point(frame, zero, name="time"):
    return frame.assign(BJD=frame.BJD - zero).rename(columns={"BJD": name})


@pytest.fixture
def cds(write):
    rows = [
        f"{row.RV / 1000:8.5f} {row.e_RV / 1000:7.5f} {row.BJD - 2450000:11.5f} {3 + n / 100:4.2f}"
        for n, row in WHOLE.iterrows()
    ]
    rows[1] = rows[1][:28]
    write(README, "cds/ReadMe")
    write(" 3.5\n", "cds/orbit.dat")
    return write("\n".join(rows), "cds/rv1.dat")


def test_files_under_one_name_share_an_instrument():
    assert read_rv({"HARPN": [OLD, NEW.assign(inst="HARPS-N")]}).instruments == ("HARPN",)
    named = [{"file": OLD, "name": "HARPN"}, {"file": NEW, "name": "HARPN"}]
    assert read_rv(named).instruments == ("HARPN",)
    several = {"H": [OLD.assign(inst=["03", "15"] * 6), NEW.assign(inst="15")]}
    assert read_rv(several).instruments == ("H_03", "H_15")


def test_inconsistent_shared_offset_warns():
    with pytest.warns(UserWarning, match="share the offset of HARPN, but"):
        read_rv({"HARPN": [OLD, NEW.assign(RV=NEW.RV + 7000)]})


def test_per_file_options():
    other = pd.DataFrame({"a": NEW.BJD, "b": NEW.RV / 1000, "c": NEW.e_RV})
    entry = {"file": other, "time": "a", "rv": 1, "rv_err": "c", "unit": ["km/s", "m/s"]}
    data = read_rv([OLD, entry], unit="m/s")
    assert_allclose([data.t, data.rv, data.rv_err], WHOLE.T, rtol=1e-14)


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ([{"file": OLD, "units": "m/s"}], "no key 'units'. Did you mean 'unit'"),
        ([{"unit": "m/s"}], "Add the key 'file'"),
        ({"file": OLD, "unit": "m/s"}, "in a list"),
        ({"A": []}, "no file for 'A'"),
        ({"A": {"file": OLD, "name": "B"}}, "both 'A' and 'B'"),
        ([{"file": OLD, "indicator": True}], "a name such as 'BIS'"),
        ([{"file": OLD, "time_zero": "tess"}], "not a zero point"),
        (
            [{"file": subtract_zero_point(OLD, 2450000), "time_zero": "mjd"}],
            "does not make Julian dates",
        ),
    ],
)
def test_invalid_options_raise(path, message):
    with pytest.raises(ValueError, match=message):
        read_rv(path)


@pytest.mark.parametrize(
    "second",
    [
        NEW,
        subtract_zero_point(NEW, 2400000, "rjd"),
        subtract_zero_point(NEW, 2450000, "BJD-2450000"),
        {"file": subtract_zero_point(NEW, 2454833), "time_zero": "BKJD"},
        {"file": subtract_zero_point(NEW, 2450000), "time_zero": 2450000},
    ],
)
def test_known_zero_points_are_joined_as_full_dates(second):
    data = read_rv([subtract_zero_point(OLD, 2400000.5, "mjd"), second])
    assert_allclose(data.t, WHOLE.BJD, rtol=0, atol=1e-8)
    assert data.time_axis.zero_point == 0


def test_one_zero_point_leaves_the_times_as_written():
    data = read_rv(
        [subtract_zero_point(OLD, 2400000, "rjd"), subtract_zero_point(NEW, 2400000)],
        time_zero=2400000,
    )
    assert_array_equal(data.t, WHOLE.BJD - 2400000)
    assert data.time_axis.zero_point == 2400000


def test_implausible_zero_point_in_name_is_ignored():
    assert read_rv(subtract_zero_point(OLD, 2447000, "rjd")).time_axis.zero_point is None


def test_times_with_a_zero_point_are_not_taken_for_years():
    frame = pd.DataFrame({"time": [2010.25, 2012.5, 2013.9], "rv": [1, 2, 5], "rv_err": 1.5})
    assert_array_equal(read_rv(frame, time_zero="btjd").t, frame.time)


def test_overriding_a_stated_zero_point_warns():
    with pytest.warns(UserWarning, match="overrides the stated zero point, 2400000.5"):
        read_rv(subtract_zero_point(OLD, 2400000.5, "mjd"), time_zero=2400000)


def make_astropy_table(frame, form, scale):
    time = Time(frame.BJD.to_numpy(), format="jd", scale=scale)
    time.format = form
    return Table({"time": time, "rv": frame.RV, "rv_err": frame.e_RV})


def test_an_astropy_time_keeps_its_scale():
    data = read_rv([make_astropy_table(OLD, "mjd", "tdb"), make_astropy_table(NEW, "isot", "tdb")])
    assert_allclose(data.t, WHOLE.BJD, rtol=0, atol=1e-8)
    assert data.time_axis.standard == "BJD_TDB"
    with pytest.warns(UserWarning, match="JD_UTC.*coordinates="):
        read_rv([make_astropy_table(OLD, "jd", "tdb"), make_astropy_table(NEW, "jd", "utc")])


def convert_to_data_axis(time, data):
    return to_axis_time(time, data.t, data.time_axis.zero_point)


def test_a_date_on_the_scale_of_the_data():
    mjd = read_rv(subtract_zero_point(WHOLE, 2400000.5, "mjd"))
    assert convert_to_data_axis(2456300.25, mjd) == 56299.75
    assert convert_to_data_axis(Time(2456300.25, format="jd", scale="tdb"), mjd) == 56299.75
    assert convert_to_data_axis(56299.75, mjd) == 56299.75
    assert (
        convert_to_data_axis(Time(56299.75, format="mjd", scale="tdb"), read_rv(WHOLE))
        == 2456300.25
    )
    with pytest.raises(ValueError, match="does not say what was taken off"):
        convert_to_data_axis(2456300.25, read_rv(subtract_zero_point(WHOLE, 2400000.5, "bjd")))
    for data in (mjd, read_rv(WHOLE)):
        with pytest.raises(ValueError, match="another zero point"):
            convert_to_data_axis(1366.17, data)


def test_a_split_may_be_a_full_date():
    frame = subtract_zero_point(WHOLE, 2400000.5, "mjd")
    date = OLD.BJD.max() + 0.25
    for split in (date, [Time(date, format="jd")]):
        assert np.bincount(read_rv(frame, split=split).instrument_index).tolist() == [12, 12]


def test_two_time_columns_that_differ_by_a_zero_point():
    assert_array_equal(read_rv(WHOLE.assign(rjd=WHOLE.BJD - 2400000)).t, WHOLE.BJD)
    with pytest.raises(ValueError, match="could be the time"):
        read_rv(WHOLE.assign(rjd=WHOLE.BJD - 2400000.001))


def test_a_cds_table_is_read_by_its_readme(cds):
    for source in (cds, cds.parent):
        data = read_rv(source)
        assert_allclose([data.t + 2450000, data.rv, data.rv_err], WHOLE.T, rtol=1e-13)
        assert_array_equal(data["FWHM"][:3], [3, np.nan, 3.02])
        assert data.time_axis.zero_point == 2450000
        assert set(data.reading.digests) == {cds, cds.parent / "ReadMe"}


def test_cds_directory_with_several_series_raises(cds, write):
    write(cds.read_text(), "cds/other.dat")
    with pytest.raises(ValueError, match=r"2 tables of velocities.*other\.dat, rv1\.dat"):
        read_rv(cds.parent)


def test_readme_mismatch_raises(cds):
    cds.write_text(WHOLE.to_csv(index=False, header=False))
    with pytest.raises(ValueError, match=r"line 1: the row is off.*the ReadMe beside it"):
        read_rv(cds)


def test_a_readme_is_not_for_other_files(cds, write):
    for name in ("mine.csv", "rv2.dat"):
        assert_array_equal(read_rv(write(WHOLE.to_csv(index=False), f"cds/{name}")).t, WHOLE.BJD)


def test_reading_options_round_trip(write, monkeypatch):
    old = write(OLD.to_csv(index=False), "old.csv")
    write(subtract_zero_point(NEW, 2450000).to_csv(index=False), "new.csv")
    monkeypatch.chdir(old.parent)
    path = {"A": ("old.csv", {"file": Path("new.csv"), "time_zero": np.int64(2450000)})}
    split = {"A": np.array([2456500.0])}
    data = read_rv(path, unit=units.m / units.s, split=split, night=False, exclude=("rv > 11",))
    reading = pickle.loads(pickle.dumps(data)).reading
    assert reading.source["A"][0] == old
    assert reading.digests[old] == hashlib.sha256(old.read_bytes()).hexdigest()
    text = json.dumps(map_paths(reading.source, reading.options, lambda file: file.name))
    assert "null" not in text
    source, options = map_paths(*json.loads(text), lambda name: old.parent / name)
    assert (source, options) == (reading.source, reading.options)
    again = read_rv(source, **options)
    assert_array_equal([again.t, again.rv], [data.t, data.rv])
    assert_array_equal(again.instrument, data.instrument)


def test_only_unchanged_rows_from_files_have_a_reading(write):
    file = write(OLD.to_csv(index=False))
    data = read_rv(file)
    assert bin_by_night(data).reading == data.reading is not None
    assert replace(data, rv=-data.rv).reading is None
    assert read_rv([file, NEW]).reading is None


@pytest.mark.parametrize("lag", [0, 69 / 86400, 0.005])
def test_duplicate_spectra_warn(lag):
    other = WHOLE.assign(BJD=WHOLE.BJD + lag, RV=WHOLE.RV + 0.5)[:8]
    for path in ({"DRS": WHOLE, "Pub": other}, {"HARPS": [WHOLE, other]}):
        with pytest.warns(UserWarning, match="same spectra seem to be there twice: 8 times"):
            read_rv(path)


def test_duplicate_spectra_within_instrument():
    with pytest.warns(UserWarning, match="there twice: 24 rows"):
        read_rv(pd.concat([WHOLE, WHOLE.assign(RV=WHOLE.RV + 0.5)]))


def test_two_telescopes_on_the_same_nights_are_not_the_same_spectra():
    rng = np.random.default_rng(0)

    def make_campaign():
        t = 2456000.5 + np.repeat(np.arange(6), 200) + rng.uniform(0, 0.3, 1200)
        return pd.DataFrame({"BJD": t, "RV": rng.normal(size=1200), "e_RV": 1.0})

    def make_regular_series(start):
        return make_campaign().assign(
            BJD=start + np.arange(1200) // 200 + np.arange(1200) % 200 / 700
        )

    assert (
        "twice"
        not in read_rv(
            [make_regular_series(2456000.5), make_regular_series(2456000.5006)]
        ).description
    )
    assert "twice" not in read_rv([WHOLE, WHOLE.assign(BJD=WHOLE.BJD + 0.03)]).description
    assert "twice" not in read_rv([make_campaign(), make_campaign()]).description


def test_single_outlier_gives_no_unit_warning():
    frame = WHOLE.assign(RV=WHOLE.RV - 7000)
    frame.loc[5, "RV"] = 20000
    with pytest.warns(UserWarning) as caught:
        read_rv(frame)
    assert ["1 possible outlier" in str(warning.message) for warning in caught] == [True]


def test_uncert_is_the_error():
    assert_array_equal(read_rv(WHOLE.rename(columns={"e_RV": "uncert"})).rv_err, WHOLE.e_RV)


def test_survey_fingerprint_includes_readme(cds):
    def get_fingerprint():
        (target,) = Archive({}).find_targets([str(cds)], {}, lambda: None)
        assert not target.failure
        return target.fingerprint

    before = get_fingerprint()
    (cds.parent / "ReadMe").write_text(README.replace("km/s", "m/s "))
    assert get_fingerprint() != before
