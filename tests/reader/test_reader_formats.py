"""Every layout, and every way of saving it, gives the same numbers."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from numpy.testing import assert_allclose, assert_array_equal

from pymc_spleaf.observations.rv.reader import read_rv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = [(2457003.625, -4.5, 1.25), (2457001.5123456789, 2.125, 0.75), (2457010.75, 7.0, 1.5)]
T, RV, RV_ERR = np.transpose(ROWS)


def format_rows(row_format):
    return "".join(row_format.format(t=t, v=v, e=e, n=n) + "\n" for n, (t, v, e) in enumerate(ROWS))


def assert_matches_reference(data):
    assert_array_equal(data.t, T)
    assert_allclose(data.rv, RV, rtol=1e-14)
    assert_allclose(data.rv_err, RV_ERR, rtol=1e-14)


SPACES, COMMAS, TABS = (
    format_rows("{t} {v} {e}"),
    format_rows("{t},{v},{e}"),
    format_rows("{t}\t{v}\t{e}"),
)
CSV = "time,rv,rv_err\n" + COMMAS
RULE = "-" * 80
MRT = f"""Title: Made-up velocities
Authors: Nobody
Table: Velocities
{"=" * 80}
Byte-by-byte Description of file: star.txt
{RULE}
   Bytes Format Units   Label   Explanations
{RULE}
   1-  2 I2     ---     Source  Code of the spectrograph
   4- 21 F18.10 d       BJD     Date
  23- 28 F6.3   m/s     RVel    Velocity
  30- 33 F4.2   m/s   e_RVel    Its error
{RULE}
""" + format_rows("15 {t:18.10f} {v:6.3f} {e:4.2f}")
IPAC = """\\STAR_ID='Nowhere'
|               HJD|Radial_Velocity|Radial_Velocity_Uncertainty|
|            double|         double|                     double|
|              days|          m / s|                      m / s|
|              null|           null|                       null|
""" + format_rows(" {t:18.10f} {v:15} {e:27} ")

LAYOUTS = {
    "csv": CSV,
    "rdb": "rjd\tvrad\tsvrad\n---\t----\t-----\n" + TABS,
    "rdb with types": "jdb\tvrad\tsvrad\n10N\tN\tN\n" + TABS,
    "spaces": "time mnvel errvel\n" + SPACES,
    "no header": format_rows("   {t}    {v}  {e}"),
    "no header, commas": COMMAS,
    "no header, title": "Velocities of HD 1 from 2014 to 2015\n" + SPACES,
    "no header, prose comment": "# RV time series\n" + SPACES,
    "ipac": IPAC,
    "mrt": MRT,
    "rvbank": ",target,BJD,RV_drs,e_RV_drs,RV_mlc_nzp,e_RV_mlc_nzp,BJD_DRS\n"
    + format_rows("{n},HD1,{t},10{e},2.5,{v},{e},-9999999"),
    "index and error first": ",errvel,t,vel\n" + format_rows("{n},{e},{t},{v}"),
    "row names": '"time" "rv" "err"\n' + format_rows('"{n}" {t} {v} {e}'),
    "upper case": "TIME,RV,RV_ERR\n" + COMMAS,
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "decimal commas, spaces": SPACES.replace(".", ","),
    "decimal commas, quoted": "t,rv,err\n" + format_rows('"{t}","{v}","{e}"').replace(".", ","),
    "thousands": "t,rv,err\n" + format_rows('"{t:,}",{v},{e}'),
    "fortran": format_rows("{t:.17E} {v:.6E} {e:.6E}").replace("E", "D"),
    "typeset minus": CSV.replace("-", "−"),
    "blank rows": "\n" + CSV.replace("\n", "\n\n,,\n"),
    "title": "RV time series of HD 1, 2014, 2015\n\n" + CSV,
    "title as wide as the table": "HD 1 2015\ntime rv err\n" + SPACES,
    "header in a comment": "# HD 1\n# err time rv\n# made up\n" + format_rows("{e} {t} {v}"),
    "header in a comment, commas": "# Columns: err, time, rv\n" + format_rows("{e} {t} {v}"),
    "header with units": "err (m/s)  BJD [d]  RV (m s-1)\n" + format_rows("{e} {t} {v}"),
    "numbers above the header": "position 12.3 45.6 7.8\ntime rv err\n" + SPACES,
    "plus or minus": "time rv ± err\n" + format_rows("{t} {v} ± {e}"),
    "vizier": "#Column\tRV\t(F7.2)\tVelocity\nrecno\tBJD\tRV\te_RV\n"
    + " \td\tm/s\tm/s\n--\t---\t---\t---\n"
    + format_rows("{n}\t{t}\t{v}\t{e}"),
    "fenced": f"```csv\n{CSV}```\n",
    "row of units": "time,rv,err\nd,m/s,m/s\n" + COMMAS,
    "repeated header": CSV.replace("0.75\n", "0.75\ntime,rv,rv_err\n", 1),
    "trailing delimiter": "time,rv,err\n" + format_rows("{t},{v},{e},"),
    "tabs that align": "time\trv\terr\n" + format_rows("{t}\t\t{v}\t{e}"),
    "pipes": "| time | rv | err |\n|---|---|---|\n" + format_rows("| {t} | {v} | {e} |"),
    "trailing comments": "time rv err\n" + format_rows("{t} {v} {e}  # seeing 1.5"),
    "junk beside": "time,rv,err,note\n" + format_rows('{t},{v},{e},"{n}? a,\nb"'),
    "ditto marks": "time,rv,err,note\n" + format_rows('{t},{v},{e},"'),
    "notes left out": "time rv err note\n" + SPACES.replace("1.25", "1.25 thin cloud"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "star.txt"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(path, layout):
    path.write_text(LAYOUTS[layout], encoding="utf-8")
    assert_matches_reference(read_rv(path))


@pytest.mark.parametrize("layout", ["csv", "rdb", "no header", "ipac", "mrt"])
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\r"),
        ("utf-16-be", "\r\n"),
        ("utf-32", "\r"),
    ],
)
def test_encodings_and_line_ends(path, layout, newline, encoding):
    path.write_text(LAYOUTS[layout], encoding=encoding, newline=newline)
    assert_matches_reference(read_rv(path))


def test_latin_1_warns_only_where_a_name_depends_on_it(path):
    path.write_text("# Genève\n" + CSV, encoding="latin-1")
    assert_matches_reference(read_rv(path))
    path.write_text(format_rows("{t} {v} {e} Élodie"), encoding="latin-1")
    with pytest.warns(UserWarning, match="encoding="):
        assert read_rv(path).instruments == ("Élodie",)
    path.write_text(format_rows("{t} {v} {e} БТА"), encoding="cp1251")
    assert read_rv(path, encoding="cp1251").instruments == ("БТА",)


def test_gzip(tmp_path):
    (tmp_path / "star.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    data = read_rv(tmp_path / "star.csv.gz")
    assert_matches_reference(data)
    assert data.instruments == ("star",)


def test_times_keep_every_digit(path):
    t = 2457000 + 1000 * np.random.default_rng(0).random(300)
    path.write_text("".join(f"{time!r} {n % 7} 1.5\n" for n, time in enumerate(t.tolist())))
    assert_array_equal(read_rv(path).t, t)


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv", "ascii.ipac"])
def test_files_that_astropy_writes(path, form):
    table = Table({"bjd": T, "rv": RV / 1000 * units.km / units.s, "e_rv": RV_ERR})
    table["e_rv"].unit, table["inst"] = "m/s", ["a", "b", "a"]
    table.write(path, format=form)
    data = read_rv(path)
    assert_matches_reference(data)
    assert data.instruments == ("a", "b")


def test_dataframes():
    frame = pd.DataFrame({"time": T, "rv": RV, "err": RV_ERR}, index=[7, 7, 2])
    original = frame.copy()
    for form in frame, frame.set_index("time"), frame.convert_dtypes(), frame.astype(str):
        assert_matches_reference(read_rv(form))
    assert_matches_reference(read_rv(pd.DataFrame(ROWS)))
    pd.testing.assert_frame_equal(frame, original)


def test_astropy_times_quantities_and_masks():
    speed = units.cm / units.s
    times = Time(T, format="jd")
    assert_matches_reference(
        read_rv(QTable({"time": times, "rv": RV * 100 * speed, "err": RV_ERR * 100}))
    )
    masked = Table({"time": T, "rv": MaskedColumn(RV, mask=[0, 1, 0]), "err": RV_ERR})
    with pytest.warns(UserWarning, match="dropped 1 of 3"):
        assert_array_equal(read_rv(masked).rv, RV[[0, 2]])


REAL_FILES = {
    "HD136352_HARPS_TERRA.dat": ([640], "m/s"),
    "CoRoT7_HARPS_TERRA.dat": ([165], "m/s"),
    "164922_fixed.txt": ([52, 276, 73], "m/s"),
    "10700_rv_main_unbinned.txt": ([162, 836, 10279, 1353, 791, 307, 978], "m/s"),
    "39091_RVBank_HARPS.csv": ([553], "m/s"),
    "epic203771098.csv": ([32], "m/s"),
    "k2-131.txt": ([39, 31], "m/s"),
    "rvs_toi141.dat": ([176, 8, 7, 47], "m/s"),
    "HD158259_SOPHIE_OHPc.rdb": ([290], "km/s"),
    "GJ876_HARPS03_DRS-3-5.rdb": ([51], "m/s"),
    "HD219134_howard2016.tbl": ([113], "m/s"),
    "muAra_benedict2022_mrt.txt": ([86, 40, 180, 74], "km/s"),
    "hip5364.vels": ([118], "m/s"),
    "HD40307_1_3.6M.vels": ([129], "km/s"),
}


@pytest.mark.parametrize("name", REAL_FILES)
def test_published_files(real_data, name):
    counts, unit = REAL_FILES[name]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        data = read_rv(real_data / name)
    assert np.bincount(data.instrument_index).tolist() == counts
    assert f" {unit}, " in data.description
    assert 0.2 < np.median(data.rv_err) < 6


def test_published_values(real_data, hd136352):
    data = read_rv(real_data / "HD136352_HARPS_TERRA.dat")
    assert_array_equal([data.t, data.rv, data.rv_err], hd136352)
    assert data.night.max() + 1 == 226
