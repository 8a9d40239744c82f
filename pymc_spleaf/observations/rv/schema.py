"""The columns of a table of radial velocities, as pipelines and papers name them."""

import re
from collections.abc import Collection
from typing import ClassVar

import numpy as np

from pymc_spleaf.io.cells import detect_decimal_mark, mask_sentinels, parse_numbers
from pymc_spleaf.io.names import (
    PLAIN_ERRORS,
    TIME_NAMES,
    VELOCITY_UNIT,
    get_error_names,
    make_tiers,
    normalize_name,
)
from pymc_spleaf.io.schema import Columns, Schema
from pymc_spleaf.io.table import Table
from pymc_spleaf.observations.rv.unused_columns import find_instrument_column

MAIN_ROLES = ("time", "rv", "rv_err")
_VELOCITIES = "rv vrad mnvel vel velocity radialvelocity radvel rvel rvs vr hrv"
NAMES = {
    "time": TIME_NAMES,
    "rv": make_tiers(_VELOCITIES + " rvmlcnzp", "avc", "rvc v", "ccfrvmod"),
    "rv_err": (
        frozenset().union(*map(get_error_names, [*_VELOCITIES.split(), "v"])),
        PLAIN_ERRORS | {"dvrms"},
    ),
    "instrument": make_tiers(
        "instrument instrumentname insname instname inst ins instr instrume spectrograph",
        "tel telescope instid instrumentid telid",
        "dataset observatory facility source",
        "spectrometer instrum instruments instrumentcode instcode spectro telescop telname "
        "spectrographname telescopename",
    ),
    "night": make_tiers("datenight", "night"),
    "cal_err": make_tiers("caltherror calerr"),
    "unit": make_tiers("unit units rvunit rvunits"),
}
# CARMENES and SERVAL. With an error of its own, each wins over the next, and over plain RV.
CORRECTED_VELOCITIES = {"avc": "nightly zero points", "rvc": "the drift"}
# Velocities only for want of any other: dRV is as often the error of RV.
LAST_VELOCITIES = make_tiers(
    "drv deltarv diffrv rvdiff relrv rvrel relativerv relativevelocity relativeradialvelocity "
    "drvel dvrad deltavrad deltavr deltav dvr dv vhel vhelio vbary vlos",
    "value",
)


class RVSchema(Schema):
    reader = "read_rv"
    labels: ClassVar = {
        "time": "time",
        "rv": "velocity",
        "rv_err": "error",
        "instrument": "instrument",
        "night": "night",
        "cal_err": "calibration error",
    }
    names = NAMES
    required_roles = MAIN_ROLES
    numeric_roles = (*MAIN_ROLES, "cal_err")
    column_options = tuple(labels)
    other_options = ("unit", "indicator")
    unit_pattern = re.compile(rf"{VELOCITY_UNIT}|[a-z]+/s", re.IGNORECASE)

    def get_name_tiers(self, role: str, table: Table, columns: Columns) -> list[Collection[str]]:
        names = [normalize_name(name) for name in table.names]
        tiers: list[Collection[str]] = list(NAMES[role])
        if role == "rv":
            with_error = [name for name in names if not get_error_names(name).isdisjoint(names)]
            tiers.append([name for name in with_error if name.startswith(("rv", "vrad"))])
            corrected = [[name] for name in CORRECTED_VELOCITIES if name in with_error]
            return [["rvmlcnzp"] * bool(corrected), *corrected, *tiers, *LAST_VELOCITIES]
        if role == "rv_err":
            velocity = columns["rv"]
            # Beside another velocity, a name like svrad belongs to that one.
            velocities = {n for n, name in enumerate(table.names) if self.get_role(name) == "rv"}
            own = get_error_names(names[velocity]) if names[velocity] else ()
            tiers = [own, *(tiers if velocity in velocities or not velocities else [PLAIN_ERRORS])]
            # With an error of its own, dRV is a velocity.
            return [set(tier) - ({"drv"} if "edrv" in names else set()) for tier in tiers]
        return tiers

    def check_positional_columns(self, table: Table, columns: Columns, assumed: list[str]) -> None:
        _check_usual_order(table, assumed, columns)

    def infer_instrument_column(self, table: Table, used: Collection[int]) -> int | None:
        return find_instrument_column(table, used)


def _check_usual_order(table: Table, assumed: list[str], columns: dict[str, int]) -> None:
    mark = detect_decimal_mark(table, [columns[role] for role in MAIN_ROLES])
    values = {
        r: mask_sentinels(parse_numbers(table.cells[columns[r]], mark)[0]) for r in MAIN_ROLES
    }
    t, rv, rv_err = (v[np.isfinite(v)] for v in values.values())
    problem = None
    if min(t.size, rv.size, rv_err.size) == 0:
        problem = "one of the first three columns holds no numbers"
    elif "time" in assumed and t.size > 2 and (t == np.round(t)).all():
        problem = "column 0 holds whole numbers only"
    elif "rv_err" in assumed and np.mean(rv_err <= 0) > 0.2:
        problem = "column 2 is often not positive"
    elif "time" in assumed and t.max() < 2.4e6 and max(np.median(rv), np.median(rv_err)) > 2.4e6:
        problem = "the Julian dates are not in column 0"
    elif "time" in assumed and t.max() < 4e4 and 4e4 < np.median(rv) < 7e4 and _ascends_more(rv, t):
        problem = "column 1 looks more like the time than column 0 does"
    elif "rv" in assumed and t.size > 2 and _is_second_time(values["time"], values["rv"]):
        problem = "column 1 looks like another time"
    elif "rv_err" in assumed and rv.min() > 0 and np.median(rv_err) > 3 * np.median(rv):
        problem = "column 1 looks more like the error than column 2 does"
    if problem:
        raise table.error(
            f"there is no header, and the order time, velocity, error is doubtful: {problem}. Give "
            "the column numbers, from 0, with time=, rv= and rv_err=."
        )


def _ascends_more(values: np.ndarray, rather_than: np.ndarray) -> bool:
    def get_ascending_fraction(x: np.ndarray) -> float:
        return float(np.mean(np.diff(x) >= 0)) if x.size > 1 else 0.0

    return get_ascending_fraction(values) > get_ascending_fraction(rather_than)


def _is_second_time(t: np.ndarray, other: np.ndarray) -> bool:
    lag = (t - other)[np.isfinite(t - other)]
    return lag.size > 2 and bool(np.ptp(lag) < 1e-3 * (np.nanmax(t) - np.nanmin(t)))


SCHEMA = RVSchema()
