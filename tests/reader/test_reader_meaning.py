"""What the names alone do not tell: stars, instruments, flags, units and times."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pymc_spleaf.observations.rv.reader import read_rv, split_stars
from reader.tables import simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HALVES = np.repeat([0, 1], 12)


def format_headerless(write, frame):
    return write(frame.to_csv(sep=" ", header=False, index=False))


def test_corrected_velocity_has_priority():
    frame = simulated()
    frame = frame.assign(RVC=frame.RV + 1, E_RVC=2.5, AVC=frame.RV + 2, E_AVC=3.5)
    data = read_rv(frame)
    assert (data.rv[0], data.rv_err[0]) == (frame.AVC[0], 3.5)
    assert "AVC was taken over RV, RVC" in data.description
    for other in frame.drop(columns=["AVC", "E_AVC"]), frame.assign(AVC=np.nan):
        assert (read_rv(other).rv[0], read_rv(other).rv_err[0]) == (frame.RVC[0], 2.5)
    assert read_rv(frame, rv="RV").rv_err[0] == frame.e_RV[0]
    # With no error of its own, it may be a computed velocity.
    assert read_rv(simulated(RVc=1.0)).rv[0] == frame.RV[0]


@pytest.mark.parametrize(
    "names", ["dRV e_dRV", "dRV err", "ΔRV σ", "DeltaRV e_DeltaRV", "RV dRV", "value error"]
)
def test_differential_velocities(names):
    frame = simulated()
    data = read_rv(frame.set_axis(["BJD", *names.split()], axis=1))
    assert_array_equal([data.rv, data.rv_err], [frame.RV, frame.e_RV])


@pytest.mark.parametrize(
    ("column", "names", "star"),
    [
        ("HD", [10700, 10701], "HD 10701"),
        ("HIP", ["HIP 1", "HIP 2"], 2),
        ("ID", [7, 8], "8"),
        ("obj", ["Proxima", "Barnard"], "barnard"),
        ("KOI", [1.01, 2.01], "KOI-2.01"),
        ("Karmn", ["J00051+457", "J00183+440"], "J00183+440"),
        ("anything", ["BD+20 594", "BD-20 594"], "bd-20 594"),
        ("anything", ["tau Cet", "51 Peg"], "51Peg"),
        ("source", ["GJ 436", "HD004208"], "hd_4208"),
    ],
)
def test_stars_are_never_merged(column, names, star):
    frame = simulated(**{column: names})
    with pytest.raises(ValueError, match=r"holds 2 stars.*star="):
        read_rv(frame)
    data = read_rv(frame, star=star)
    assert_array_equal(data.rv, frame.RV[1::2])
    assert data.source_locations[0] == "row 1"
    assert len(read_rv(frame, star=False)) == 24
    with pytest.raises(ValueError, match="does not name one star"):
        read_rv(frame, star="HD 99")


def test_stars_known_only_by_their_velocities():
    frame = simulated(Seq=HALVES + 100).assign(RV=lambda f: f.RV + 2000 * HALVES)
    with pytest.raises(ValueError, match=r"step.*'Seq' \(100, 101\).*star="):
        read_rv(frame)
    assert_array_equal(read_rv(frame, star=101).rv, frame.RV[12:])


@pytest.mark.parametrize("place", [0, 3])
def test_stars_with_no_header(write, place):
    frame = simulated()
    frame.insert(place, "star", ["HD_1", "HD_2"] * 12)
    path = write(frame.to_csv(sep=" ", header=False, index=False).replace("_", " "))
    with pytest.raises(ValueError, match="HD 1, HD 2"):
        read_rv(path)
    assert_array_equal(read_rv(path, star="HD1").rv, frame.RV[::2])


@pytest.mark.parametrize(
    "columns",
    [
        {"ID": np.arange(24)},
        {"Hd": np.linspace(0.1, 0.2, 24)},
        {"object": ["HD 1234", "hd_001234"]},
        {"template": ["HD 1", "HD 2"]},
        {"file": [f"HD1_{n}.fits" for n in range(24)]},
        {"mask": ["K2", "K5"]},
    ],
)
def test_single_star_labels_are_accepted(columns):
    assert len(read_rv(simulated(**columns))) == 24


def test_stars_named_once_or_in_two_columns():
    once = simulated(Star=["HD 1", *[""] * 11, "HD 2", *[""] * 11])
    assert_array_equal(read_rv(once, star="HD 2").t, once.BJD[12:])
    assert list(split_stars(simulated(HD=5, m_HD=["A", "B"]))) == ["5 A", "5 B"]
    assert len(read_rv(simulated(HD=[1, 2], HIP=[8, 9]), star="HIP 9")) == 12
    with pytest.raises(ValueError, match="row 2: no star"):
        read_rv(simulated(Star=["a", "b", ""]), star="a")
    with pytest.raises(ValueError, match="no column names stars"):
        read_rv(simulated(), star="HD 1")


def test_a_catalogue_is_split_into_sources(write):
    frame = simulated(name=["b", "a", "a"]).astype(object)
    frame.loc[0, "RV"] = "oops"
    stars = split_stars(write(frame.to_csv(index=False)))
    assert list(stars) == ["b", "a"]
    assert_array_equal(
        read_rv(pickle.loads(pickle.dumps(stars["a"]))).t, frame.BJD[frame.name == "a"]
    )
    with pytest.raises(ValueError, match="line 2: 'oops'"):
        read_rv(stars["b"])
    assert split_stars(simulated()) == {}


@pytest.mark.parametrize("column", ["r_RVel", "Spec", "Ref", "ID", "anything"])
def test_spectrographs_are_known_by_their_names(column):
    names = ("HARPS03", "Keck/HIRES", "ours")
    assert read_rv(simulated(**{column: names})).instruments == names


@pytest.mark.parametrize("names", [("A", "B"), (31, 47), ("", "x")])
@pytest.mark.parametrize("pattern", [HALVES, np.arange(24) % 2])
def test_offset_across_unused_column_warns(names, pattern):
    frame = simulated(anything=np.array(names)[pattern])
    assert len(read_rv(frame).instruments) == 1
    frame["RV"] += 40 * pattern
    with pytest.warns(UserWarning, match="step.*instrument='anything'"):
        read_rv(frame)
    assert len(read_rv(frame, instrument=False).instruments) == 1


def test_orbit_is_not_reported_as_offset():
    frame = simulated(90, run=np.repeat(list("abc"), 30))
    for curve in frame.BJD / 5, 200 * np.sin(frame.BJD / 300), 200 * np.sin(frame.BJD / 120):
        assert len(read_rv(frame.assign(RV=frame.RV + curve - curve.mean()))) == 90


@pytest.mark.parametrize("column", ["Set", "Ref", "r_RV"])
def test_a_column_of_sources_warns_with_no_step(column):
    with pytest.warns(UserWarning, match=f"instrument='{column}'"):
        read_rv(simulated(**{column: [1, 2]}))


@pytest.mark.parametrize(
    "header", ["", "# epoch value error jitter offset subset\n", "BJD RV err jit offset_flag sub\n"]
)
def test_pyorbit_offset_flags(write, header):
    def read(offset):
        frame = simulated(jitter=0, offset=offset, subset=-1)
        return read_rv(write(header + frame.to_csv(sep=" ", header=False, index=False)))

    assert_array_equal(read(HALVES).instrument_index, HALVES)
    assert_array_equal(read(HALVES * 1.0).instrument_index, HALVES)
    assert read(0).instruments == ("star",)


def test_exposure_times_are_not_instruments(write):
    frame = simulated(S=0.17, H=0.03, counts=np.arange(24) + 50000, exposure=[20, 21, 300])
    assert read_rv(format_headerless(write, frame)).instruments == ("star",)


@pytest.mark.parametrize(
    ("column", "bad", "good"),
    [
        ("drs_qc", False, True),
        ("good", 0, 1),
        ("is_outlier", 1, 0),
        ("rejected", "yes", "no"),
        ("FLAG", 64, 0),
        ("Flag", "*", ""),
        ("anything", "BAD", "ok"),
        ("status", "cloudy", "OK"),
        ("QC_flag", 1, 0),
    ],
)
def test_rows_marked_bad(column, bad, good):
    with pytest.warns(UserWarning, match=f"'{column}' flags 2 of 24 rows.*rows 1, 13"):
        assert len(read_rv(simulated(**{column: [good, bad, *[good] * 10]}))) == 24
    assert len(read_rv(simulated(**{column: good}))) == 24


def test_quality_labels_are_not_instruments(write):
    path = format_headerless(write, simulated(verdict=["ok", "ok", "bad"], tel=["a", "b"]))
    with pytest.warns(UserWarning, match="flags 8 of 24"):
        assert read_rv(path).instruments == ("a", "b")


def test_instrument_names_are_not_truncated(write):
    assert read_rv(write(simulated(tel=[b"j", b"k"]).to_csv())).instruments == ("j", "k")
    assert read_rv(simulated(tel=["b'j'", "b'k '"])).instruments == ("j", "k")
    name = "The made-up echelle spectrograph (red arm)"
    assert read_rv(write(f"# instrument = {name}\n" + simulated().to_csv())).instruments == (name,)


@pytest.mark.parametrize("mark", [",", "\t", " "])
def test_a_hash_within_a_name_starts_no_comment(write, mark):
    rows = [f"245600{n}.5,{-n}.5,1.5,CCD #{n % 2}".replace(",", mark) for n in range(4)]
    assert read_rv(write("\n".join(rows))).instruments == ("CCD #0", "CCD #1")


@pytest.mark.parametrize(
    ("names", "centre", "scale", "error", "hint"),
    [
        ("rv err", 23.4, 0.05, 1, r"\('km/s', 'm/s'\)"),
        ("rv err", -61.2, 0.313, 1, r"\('km/s', 'm/s'\)"),
        ("rv_kms err", 0, 0.05, 1, r"\('km/s', 'm/s'\)"),
        ("rv err_ms", 23.4, 0.05, 1, r"\('km/s', 'm/s'\)"),
        ("rv err", 0, 0.03, 0.06, "'km/s'"),
        ("rv err", 23.4, 0.05, 0.2, "'km/s'"),
        ("vrad svrad", -207, 1, 1, "'km/s'"),
        ("rv_kms err_kms", 0, 1, 1, "'m/s'"),
    ],
)
def test_ambiguous_units_warn(names, centre, scale, error, hint):
    frame = simulated()
    frame = frame.assign(RV=(centre + scale * frame.RV).round(4), e_RV=error * frame.e_RV)
    with pytest.warns(UserWarning, match=f"in doubt.*unit={hint}"):
        read_rv(frame.set_axis(["BJD", *names.split()], axis=1))


@pytest.mark.parametrize("centre", [0, 100, -23400])
def test_typical_velocities_give_no_warning(centre):
    assert read_rv(simulated().assign(RV=lambda f: f.RV + centre)).rv_err[0] < 2


def test_years_are_not_days():
    frame = simulated()
    years = frame.assign(BJD=2000 + (frame.BJD - 2451545) / 365.25)
    with pytest.raises(ValueError, match="years, not days"):
        read_rv(years)
    with pytest.warns(UserWarning, match="read as days"):
        read_rv(years, time="BJD")
    days = frame.assign(BJD=2000.6 + np.arange(24)).rename(columns={"BJD": "BJD-2457000"})
    assert read_rv(days).t[0] == 2000.6


@pytest.mark.parametrize("slip", [30000, -10000, 4000])
def test_a_mistyped_time(slip):
    frame = simulated()
    frame.loc[17, "BJD"] += slip
    with pytest.warns(UserWarning, match=r"row 17 is \d+ years from the rest"):
        read_rv(frame)


def test_two_campaigns_are_not_mistyped_times():
    assert len(read_rv(simulated().assign(BJD=lambda f: f.BJD + 9000 * HALVES))) == 24


def test_unrecognized_time_column_name():
    frame = simulated(counts=51234).rename(columns={"BJD": "_tab2_2"})
    with pytest.warns(UserWarning, match="'_tab2_2' was taken"):
        assert read_rv(frame).t[0] == frame._tab2_2[0]
    with pytest.raises(ValueError, match=r"'_tab2_2'.*'other'.*time="):
        read_rv(frame.assign(other=frame._tab2_2 + 0.01))


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("zero", [0, 2450000])
def test_series_in_rows(write, labelled, zero):
    frame = simulated() - pd.Series({"BJD": zero, "RV": 0, "e_RV": 0})
    with pytest.raises(ValueError, match="along rows"):
        read_rv(write(frame.T.to_csv(header=False, index=labelled)))


def test_neid_columns_are_in_km_per_s():
    t, rv = 2459003.8 + 5.9 * np.arange(24), -0.64 + 0.004 * np.sin(np.arange(24))
    data = read_rv(pd.DataFrame({"exptime": 55.0, "ccfjdsum": t, "ccfrvmod": rv, "dvrms": 3e-4}))
    np.testing.assert_allclose([data.t, data.rv, data.rv_err], [t, 1e3 * rv, np.full(24, 0.3)])


def test_julian_dates_take_precedence_over_a_day_count():
    t = 2459003.8 + 5.9 * np.arange(24)
    table = pd.DataFrame({"date_obs": t, "jd_date": t - 2458999.5, "rv": np.sin(t), "rv_err": 0.5})
    np.testing.assert_array_equal(read_rv(table).t, t)


@pytest.mark.parametrize("suffix", ["{n}", "0 {n} -1", "0 0 {name}", "HARPS {name} {n}", "{n} 0 0"])
def test_stacked_series_are_not_velocities(suffix, tmp_path):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(9000, 9100, 30))
    series = {
        "RV": rng.normal(0, 9, 30),
        "FWHM": rng.normal(7e3, 20, 30),
        "BIS": rng.normal(9, 7, 30),
    }
    lines = [
        f"{time} {value} 1.5 " + suffix.format(n=n, name=name)
        for n, (name, values) in enumerate(series.items())
        for time, value in zip(t, values, strict=True)
    ]
    (tmp_path / "stacked.dat").write_text("\n".join(lines))
    with nullcontext() if "name" in suffix else pytest.warns(UserWarning, match="indicator_1"):
        data = read_rv(tmp_path / "stacked.dat")
    np.testing.assert_array_equal(data.rv, series["RV"])
    np.testing.assert_array_equal(
        data["FWHM" if "name" in suffix else "indicator_1"], series["FWHM"]
    )
    assert len(data.instruments) == 1
