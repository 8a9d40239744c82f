"""Rules that leave rows out or give them a jitter, in Python and on the command line."""

import argparse

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pymc_spleaf.cli.inputs import read_inputs
from pymc_spleaf.cli.options import add_input_options
from pymc_spleaf.cli.parser import UsageError
from pymc_spleaf.observations.rv.in_transit import check_in_transit_observations
from pymc_spleaf.observations.rv.reader import read_rv
from pymc_spleaf.observations.rv.statistics import bin_by_night
from reader.tables import simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*possible outlier")

FRAME = simulated(
    snr=np.arange(24) + 20, drift=[0.1, np.nan, 0.3], sky=["dark"] * 23 + ["moon"], inst=list("ab")
)
T = FRAME.BJD.to_numpy()


@pytest.mark.parametrize(
    ("rules", "rows"),
    [
        ("lines 2, 5-7", [0, 3, 4, 5]),
        (f"time from {T[2]} to {T[4]}", [2, 3, 4]),
        (f"time = {T[2]}", [2]),
        ("time < 2012-09-01", np.flatnonzero(T < 2456171.5)),
        ("SNR<22", [0, 1]),
        (["snr <= 20", "snr = 23.0"], [0, 3]),
        ("snr >= 40 and instrument = a", [20, 22]),
        ("sky != dark", [23]),
        ("sky = Moon", [23]),
        ("drift is missing", range(1, 24, 3)),
        ("rv_err > 1.8", np.flatnonzero(FRAME.e_RV > 1.8)),
        (f"transit period=500, t_conj={T[3] - 500.04}, duration=2h", [3]),
    ],
)
def test_exclude_drops_rows(write, rules, rows):
    data = read_rv(write(FRAME.to_csv(index=False)), exclude=rules)
    assert_array_equal(data.t, np.delete(T, rows))
    assert_array_equal(data["snr"], np.delete(FRAME.snr, rows))
    assert "Left out by" in data.description


def test_rules_are_in_metres_per_second_and_may_hold_full_dates():
    frame = pd.DataFrame({"mjd": T - 2400000.5, "rv": FRAME.RV / 1000, "err": FRAME.e_RV / 1000})
    data = read_rv(frame, unit="km/s", exclude=["rv > 10", f"time < {T[5] - 0.1}"])
    assert_array_equal(data.t, frame.mjd[(FRAME.RV <= 10) & (FRAME.index >= 5)])


def test_excluded_row_is_not_validated():
    frame = FRAME.assign(flag="ok")
    frame.loc[3, ["e_RV", "flag"]] = [0, "bad"]
    frame.loc[4, "BJD"] = 245600.5
    assert len(read_rv(frame, exclude="rows 3-4")) == 22


def test_rules_over_several_files(write):
    old = write(FRAME[:12].drop(columns="inst").to_csv(index=False), "old.csv")
    new = write(simulated()[12:].to_csv(index=False), "new.csv")
    with pytest.raises(ValueError, match=r"and file = old\.csv"):
        read_rv([old, new], exclude="line 2")
    with pytest.raises(ValueError, match="several files"):
        read_rv({"A": [old, new]}, exclude="line 2 and instrument = A")
    assert_array_equal(read_rv([old, new], exclude="line 2 and file = new.csv").t, np.delete(T, 12))
    assert read_rv([old, new], exclude="instrument = old").instruments == ("new",)
    # The second file has no such column, which is not to have missing values.
    assert len(read_rv([old, new], exclude="drift is missing")) == 20


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("snrr < 30", "no column 'snrr'. Did you mean 'snr'"),
        ("snr < high", "'high' is not a number"),
        ("snr = high", "holds numbers"),
        ("sky < 3", "holds no numbers"),
        ("snr is low", "is not like"),
        ("sky = moon or cloud", "several rules"),
        ("20 < snr < 30", "is not like"),
        ("instrument = c", "no instrument 'c'. Use a, b"),
        ("lines 7-5", "not a line"),
        ("time > 56300", "another zero point"),
        ("snr > 0", "leaves no rows"),
        ("transit period=3.5, t_conj=2456300", "needs period=, t_conj= and duration="),
        ("transit period=10, t_conj=2456300, duration=3", "For hours"),
        ([12], "a rule or a list of rules"),
    ],
)
def test_invalid_rules_raise(rule, message):
    with pytest.raises(ValueError, match=message):
        read_rv(FRAME, exclude=rule)


def test_unmatched_rule_warns():
    with pytest.warns(UserWarning, match="'snr < 3' of exclude fits no row"):
        read_rv(FRAME, exclude="snr < 3")
    with pytest.warns(UserWarning, match="group 'faint' has no rows"):
        read_rv(FRAME, jitter_groups={"faint": "snr < 3"})


def test_jitter_groups():
    assert_array_equal(read_rv(FRAME).jitter_group, FRAME.inst)
    data = read_rv(FRAME, jitter_groups={"no drift": "drift is missing"})
    assert data.jitter_group[:5].tolist() == ["a", "b (no drift)", "a", "b", "a (no drift)"]
    assert data.instruments == ("a", "b")
    with pytest.raises(ValueError, match="both jitter groups 'x' and 'y'"):
        read_rv(FRAME, jitter_groups={"x": "snr < 30", "y": ["snr < 25"]})


def test_nightly_bins_keep_jitter_groups_apart():
    frame = pd.DataFrame({"t": [0.1, 0.2, 0.3, 1.1], "rv": [1, 3, 5, 7], "err": 1})
    binned = bin_by_night(read_rv({"A": frame}, jitter_groups={"x": "row 2"}))
    assert binned.rv.tolist() == [2, 5, 7]
    assert binned.jitter_group.tolist() == ["A", "A (x)", "A"]


def test_in_transit_sequence_warns():
    t_conj = 2457100.7
    night = simulated(12).assign(BJD=t_conj + np.linspace(-0.05, 0.05, 12))
    frame = pd.concat([simulated(), night])
    warning = check_in_transit_observations(read_rv(frame), "b", 3.52, t_conj)
    assert warning.message.startswith("12 rows near t = 2457100.70")
    without = read_rv(frame, exclude=warning.message.split('"')[1])
    assert without.t.max() < t_conj - 1
    assert check_in_transit_observations(without, "b", 3.52, t_conj) is None


def from_command_line(*arguments):
    parser = argparse.ArgumentParser()
    add_input_options(parser)
    return read_inputs(parser.parse_args(map(str, arguments), argparse.Namespace(command="search")))


def test_the_command_line(write):
    frame = FRAME.drop(columns="inst")
    old = write(frame[:12].to_csv(index=False), "old.csv")
    new = write(frame[12:].assign(BJD=frame.BJD - 2450000).to_csv(index=False), "new.csv")
    width = write(frame[["BJD", "snr"]].to_csv(index=False, header=False), "a=b.csv")
    files = [f"HARPN={old}", f"HARPN={new}", f"FWHM={width}"]
    rules = ["--exclude", "snr < 22", "--jitter-group", "moon=sky = moon"]
    data = from_command_line(*files, *rules, "--time-zero", "new.csv=2450000")
    assert_array_equal(data.t, T[2:])
    assert_array_equal(data["FWHM"], FRAME.snr[2:])
    assert data.jitter_group[-2:].tolist() == ["HARPN", "HARPN (moon)"]
    assert from_command_line(new, "--time-zero", "2450000").time_axis.zero_point == 2450000
    with pytest.raises(UsageError, match="not one of the files"):
        from_command_line(old, "--time-zero", "other.csv=mjd")
