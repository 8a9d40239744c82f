"""Zero points and time standards, for every pair of kinds of series."""

import socket

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

import pymc_spleaf as ps
from pymc_spleaf.cli import main
from pymc_spleaf.observations.alignment import align_observations
from reader.light_curves import BTJD, FLUX, T, write_fits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STAR = SkyCoord(350.9165, -1.1893, unit="deg")
PAIRS = [("rv", "rv"), ("flux", "flux"), ("rv", "flux")]


def make_table(kind, name, t):
    return pd.DataFrame(
        {name: t, kind: FLUX, "err": 5e-4}
        if kind == "flux"
        else {name: t, kind: np.sin(9 * T), "err": 0.5}
    )


def join_times(kinds, first, second, **options):
    """Return the times of two series, each given as a name and times, after joining them."""
    tables = [
        make_table(kind, *series) for kind, series in zip(kinds, (first, second), strict=True)
    ]
    if kinds == ("rv", "flux"):
        data, photometry = ps.read_rv(tables[0], **options), ps.read_photometry(tables[1])
        return [one.t for one in align_observations(data, photometry, fits_transits=True)]
    read = ps.read_rv if kinds[0] == "rv" else ps.read_photometry
    return np.split(read({"A": tables[0], "B": tables[1]}, **options).t, 2)


@pytest.mark.parametrize("kinds", PAIRS)
def test_known_zero_points_are_joined(kinds):
    first, second = join_times(kinds, ("BJD-2450000", T - 2450000), ("mjd", T + 9 - 2400000.5))
    np.testing.assert_allclose(second - first, 9, rtol=0, atol=1e-7)


@pytest.mark.parametrize("kinds", PAIRS)
def test_unknown_zero_points_with_compatible_dates_are_joined(kinds):
    first, second = join_times(kinds, ("time", T - BTJD + 500), ("t", T - BTJD + 900))
    np.testing.assert_array_equal([first, second], [T - BTJD + 500, T - BTJD + 900])


@pytest.mark.parametrize("kinds", PAIRS)
@pytest.mark.parametrize(
    "first",
    [("BJD-2450000", T - 2450000), ("bjd", T), ("rjd", T - 2400000), ("time", T - 2450000)],
    ids=["stated", "full", "reduced", "unknown and far"],
)
@pytest.mark.parametrize("zero_point", [BTJD - 500, 2400000.5])
def test_unknown_zero_point_is_never_guessed(kinds, first, zero_point):
    with pytest.raises(ValueError, match="time_zero="):
        join_times(kinds, first, ("time", T - zero_point))


def convert_with_astropy(utc_dates):
    """Return the heliocentric UTC and barycentric TDB dates at an observatory in Chile."""
    site = EarthLocation.from_geodetic(-70.7, -29.3)
    time = Time(utc_dates, format="jd", scale="utc", location=site)
    with iers.conf.set_temp("auto_download", False):
        heliocentric, barycentric = (
            time.light_travel_time(STAR, x) for x in ("heliocentric", "barycentric")
        )
        return (time + heliocentric).jd, time.tdb + barycentric


@pytest.mark.parametrize("kinds", PAIRS)
@pytest.mark.parametrize("standard", ["JD_UTC", "HJD", "BJD_UTC", "JD", "GJD"])
def test_stated_standard_is_converted_offline(kinds, standard, monkeypatch):
    utc = T + 2 * np.arange(len(T))
    heliocentric, barycentric = convert_with_astropy(utc)
    monkeypatch.setattr(socket, "socket", None)
    dates = {"HJD": heliocentric, "BJD_UTC": barycentric.utc.jd}.get(standard, utc)
    first, second = join_times(kinds, (standard, dates), ("BJD_TDB", T - 1), coordinates=STAR)
    np.testing.assert_allclose(first, barycentric.jd, rtol=0, atol=0.03 / 86400)
    np.testing.assert_array_equal(second, T - 1)


def test_header_position_serves_other_series(tmp_path):
    header = {"RA_OBJ": STAR.ra.deg, "DEC_OBJ": STAR.dec.deg, "BJDREFI": BTJD}
    path = write_fits(tmp_path / "tess.fits", {"TIME": T - BTJD - 30, "FLUX": FLUX}, header)
    expected = convert_with_astropy(T)[1].jd
    photometry = ps.read_photometry([path, make_table("flux", "JD_UTC", T)])
    data, _ = align_observations(ps.read_rv(make_table("rv", "JD_UTC", T)), photometry)
    for t in (photometry.t[len(T) :], data.t):
        np.testing.assert_allclose(t, expected, rtol=0, atol=0.03 / 86400)


def test_unconverted_standard_raises_only_where_it_could_move_a_result():
    tess, night, season = ("BJD_TDB", T - 30), ("JD_UTC", T), ("JD_UTC", T + np.arange(len(T)))
    for kinds, second in ((PAIRS[1], night), (PAIRS[1], ("HJD", T)), (PAIRS[2], season)):
        with pytest.raises(ValueError, match="coordinates="):
            join_times(kinds, tess, second)
    with pytest.warns(UserWarning, match="coordinates="):
        join_times(PAIRS[0], tess, season)
    data = ps.read_rv(make_table("rv", *tess))
    _, photometry = align_observations(data, ps.read_photometry(make_table("flux", *night)), True)
    assert "coordinates=" in photometry.warnings[0]
    np.testing.assert_array_equal(photometry.t, T)
    np.testing.assert_array_equal(join_times(PAIRS[1], tess, night, time_standard="BJD_TDB")[1], T)


def test_bjd_utc_needs_no_position_and_is_unchanged_alone():
    first, _ = join_times(PAIRS[1], ("BJD_UTC", T), ("BJD_TDB", T - 30))
    np.testing.assert_allclose(86400 * (first - T), 69.184, atol=0.005)
    np.testing.assert_array_equal(ps.read_rv(make_table("rv", "BJD_UTC", T)).t, T)


@pytest.mark.parametrize(
    "coordinates",
    [
        (350.9165, -1.1893),
        "350.9165,-1.1893",
        "23:23:39.96 -01:11:21.48",
        "23 23 39.96 -01 11 21.48",
        "23h23m39.96s -01d11m21.48s",
        (350.9165 * units.deg, -1.1893 * units.deg),
        STAR.galactic,
    ],
)
def test_forms_of_coordinates(coordinates):
    data = ps.read_rv(make_table("rv", "bjd", T), coordinates=coordinates)
    assert data.time_axis.coordinates == pytest.approx((350.9165, -1.1893), abs=1e-6)


@pytest.mark.parametrize("coordinates", ["K2-141", (10, 100), (1, 2, 3), 5, (np.nan, 0)])
def test_invalid_coordinates_raise(coordinates):
    with pytest.raises(ValueError, match="coordinates="):
        ps.read_rv(make_table("rv", "bjd", T), coordinates=coordinates)


@pytest.mark.parametrize(
    ("name", "comment", "standard"),
    [
        *((name, "", None) for name in ("JDHEL", "JD_hel", "JD_helio", "helJD", "JD_bary")),
        ("time", "Times are HJD (UTC)", None),
        ("JD", "time system: HJD_UTC", None),
        ("JD", "Dates are barycentric Julian dates", None),
        ("JD_bary", "Times are HJD (UTC) in the original paper", None),
        ("time", "", "hjd"),
    ],
)
@pytest.mark.parametrize("kind", ["rv", "flux"])
def test_light_travel_time_is_applied_once(kind, name, comment, standard, write):
    heliocentric, barycentric = convert_with_astropy(T)
    dates = barycentric.jd if "bary" in name + comment else heliocentric
    path = write(f"# {comment}\n" + make_table(kind, name, dates).to_csv(index=False))
    read = ps.read_rv if kind == "rv" else ps.read_photometry
    t = read(path, coordinates=STAR, time_standard=standard).t
    np.testing.assert_allclose(t, barycentric.jd, rtol=0, atol=0.03 / 86400)


@pytest.mark.parametrize(
    ("name", "zero_point"), [("TBJD", BTJD), ("MBJD", 2400000.5), ("MHJD", 2400000.5)]
)
def test_zero_point_of_transposed_abbreviation(name, zero_point):
    photometry = ps.read_photometry(make_table("flux", name, T - zero_point))
    np.testing.assert_allclose(photometry.t, T, rtol=0, atol=1e-7)


def test_command_names_the_zero_point_flag_of_a_light_curve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_table("rv", "bjd", T).to_csv("rv.csv", index=False)
    make_table("flux", "time", T - BTJD).to_csv("a.csv", index=False)
    assert main(["detect", "rv.csv", "--photometry", "a.csv", "--time-zero", "btjd"]) == 1
    assert "add --time-zero a.csv=2457000" in capsys.readouterr().err
