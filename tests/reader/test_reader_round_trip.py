"""Random tables in each format are read back exactly; and what only journals' formats hold."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pymc_spleaf.observations.rv.reader import read_rv
from reader.tables import WRITERS, as_bytes, random_table, simulated, vizier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_read_back(path, frame):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*possible outlier")
        data = read_rv(path)
    assert_array_equal([data.t, data.rv, data.rv_err], frame[["BJD", "RV", "e_RV"]].T)
    assert data.instrument.tolist() == list(frame.get("Inst", [path.stem] * len(frame)))
    others = frame.drop(columns=["BJD", "RV", "e_RV", "Inst"], errors="ignore")
    assert data.columns.to_dict("list") == others.to_dict("list")


@pytest.mark.parametrize("form", WRITERS)
def test_random_tables(write, form):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        frame = random_table(rng)
        assert_read_back(write(as_bytes(WRITERS[form](frame, rng))), frame)


def test_a_first_row_with_a_space_for_a_tab(write):
    data = read_rv(
        write("rv\terr\tt\n-1.5 1.2\t1.5\n" + "2.5\t1.2\t2.5\n3.5\t1.2\t3.5\n4.5\t1.2\t4.5")
    )
    assert data.rv.tolist() == [-1.5, 2.5, 3.5, 4.5]


@pytest.mark.parametrize("unit", ["(km/s)", "[km s-1]", "km/s"])
def test_detached_units_in_spaced_header(write, unit):
    data = read_rv(write(f"err (m/s) BJD (days) RV {unit}\n1.5 2456004.5 0.25\n"))
    assert (data.t[0], data.rv[0], data.rv_err[0]) == (2456004.5, 250, 1.5)


def test_vizier_with_several_tables(write):
    rng, frame = np.random.default_rng(0), simulated()
    velocities = vizier(frame, rng)
    stars = vizier(frame.set_axis(["Vmag", "Teff", "logg"], axis=1), rng)
    assert_read_back(write(f"{stars}\n{velocities}"), frame)
    with pytest.raises(ValueError, match="2 tables"):
        read_rv(write(f"{velocities}\n{velocities}"))


def test_a_wrapped_header_with_no_details(write):
    ruler = "-------------|-----|-----|--\n"
    header = "             |RV   |e_RV |In\nBJD (d)      |[m/s]|[m/s]|st\n"
    rows = "2456004.55295|11.03| 1.87|a\n2456005.55295|-2.84| 1.66|b\n"
    data = read_rv(write(ruler + header + ruler + rows))
    assert (data.rv.tolist(), data.instruments) == ([11.03, -2.84], ("a", "b"))


MRT = """Byte-by-byte Description of file: t.txt
--------------------------------------------------------------
 Bytes Format Units Label Explanations
--------------------------------------------------------------
 1-  9 F9.3   d     Obs   Barycentric Julian date; BJD-2400000
11- 15 F5.1   km/s  RV    ?=-99.9 Velocity
17- 19 F3.1   km/s  e_RV  Error
21- 26 A6     ---   Code  Spectrograph used
--------------------------------------------------------------
56004.553 -11.0 0.1 A one
{}
56006.553 -13.0 0.1 A one
"""


@pytest.mark.parametrize("shift", ["", " ", "  "])
def test_misaligned_row_is_parsed(write, shift):
    data = read_rv(write(MRT.format(shift + "56005.553 -12.5 0.2 B two")))
    assert (data.t[1], data.rv[1], data.rv_err[1]) == (56005.553, -12500, 200)
    assert data.instruments == ("A one", "B two")
    assert data.source_locations.tolist() == ["line 10", "line 11", "line 12"]


def test_unparsable_row_error_names_line(write):
    with pytest.raises(ValueError, match=r"line 11.*off the columns"):
        read_rv(write(MRT.format("56005.553 -12.512 0.2 B two")))


def test_a_declared_null_drops_the_row(write):
    with pytest.warns(UserWarning, match=r"dropped 1 of 3.*line 11"):
        read_rv(write(MRT.format("56005.553 -99.9 0.2 B two")))


@pytest.mark.parametrize(
    "text",
    [
        "BJD $-$ 2\\,450\\,000 & RV (\\kms) \\\\\n6004.5 & $-1.5 \\pm 0.002$ \\\\\n",
        "Time & $RV \\pm \\sigma$ \\\\\n & km\\,s$^{-1}$ \\\\\n6004.5 & $-$1.5$\\pm$0.002 \\\\\n",
        "\\caption{Velocities in km/s}\n6004.5 & -1.5 & 0.002 \\\\[2pt]\n",
        "\\begin{tabular}{ccc}\n & \\multicolumn{2}{c}{HARPS} \\\\ \\cline{2-3}\n"
        "BJD & Radial velocity & Uncertainty \\\\ (d) & (km/s) & (km/s) \\\\ (1) & (2) & (3) \\\\\n"
        "6\\,004.5 & \\phn$-1.5$ & \\textbf{0.002}\n\\end{tabular}",
        "BJD & \\multicolumn{2}{c}{RV (km/s)} \\\\\n6004.5 & -1.5 & $\\pm$0.002 \\\\\n",
        " & \\multicolumn{2}{c}{Velocity (km/s)} \\\\ t & RV & err \\\\\n6004.5 & -1.5 & 0.002\n",
        "time,RV (km/s)\n6004.5,-1.5 +/- 0.002\n",
    ],
)
def test_typeset_tables(write, text):
    data = read_rv(write(text))
    assert (data.t.tolist(), data.rv.tolist(), data.rv_err.tolist()) == ([6004.5], [-1500], [2])


@pytest.mark.parametrize("heading", ["\\cutinhead{%s}", "\\multicolumn{3}{c}{%s} \\\\ \\hline"])
def test_headings_within_a_latex_table(write, heading):
    def table(*names):
        rows = "\n2456004.5 & 1.5 & 1.2 \\\\\n2456005.5 & 3.5 & 1.2 \\\\\n"
        parts = [heading % name + rows.replace("600", f"60{n}") for n, name in enumerate(names)]
        return write("BJD & RV & err \\\\\n" + "".join(parts))

    assert read_rv(table("HARPS", "HIRES")).instrument.tolist() == ["HARPS"] * 2 + ["HIRES"] * 2
    assert read_rv(table("HD~1", "HD~2"), star="HD 2").source_locations.tolist() == [
        "line 6",
        "line 7",
    ]


def test_a_latex_row_with_a_cell_too_few(write):
    row = "2456004.5 & 1.5 & 1.2 & 7.5 \\\\\n"
    with pytest.raises(ValueError, match="line 3: 3 cells"):
        read_rv(write(row * 2 + "2456005.5 & 1.2 & 7.5 \\\\\n"))
