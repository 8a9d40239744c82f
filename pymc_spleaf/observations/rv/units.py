"""The unit of the velocities and of their errors."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import is_missing, to_strings
from pymc_spleaf.io.names import VELOCITY_UNIT, get_unit_from_name, normalize_name
from pymc_spleaf.io.table import ReadLog, Table
from pymc_spleaf.observations.rv.schema import SCHEMA

# No spectrograph reaches 5 cm/s, so a smaller median error is in km/s.
_SMALLEST_ERROR = 0.05
_NEID_COLUMNS = ("ccfrvmod", "dvrms")  # which its pipeline gives in km/s
_FASTEST_STAR = 2e6
_MENTION = re.compile(rf"(?<![a-z]){VELOCITY_UNIT}(?![a-z/])", re.IGNORECASE)
_ABOUT_ERROR = re.compile(r"err|uncert|sigma|svrad|\b(e_?|s|sig_?)rv")
_ABOUT_VELOCITY = re.compile(r"(?<![a-z])(rvs?|vrad|mnvel|vel|velocit(y|ies))(?![a-z])")
_ABOUT_OTHER = re.compile(r"fwhm|\bbis|berv|sin ?i|gamma|systemic|offset|drift|jitter|amplitude")


class Unit(NamedTuple):
    name: str
    in_m_per_s: float


_M_PER_S, _KM_PER_S = Unit("m/s", 1.0), Unit("km/s", 1000.0)


def _parse_unit(given: Any) -> Unit | None:
    text = str(given).strip()[:200]
    usual = re.fullmatch(VELOCITY_UNIT, re.sub(r"(?i)^(k?m)_?(per_)?s$", r"\1/s", text), re.I)
    if usual:
        prefix = (usual["prefix"] or "")[:1].lower()
        return {"": _M_PER_S, "k": _KM_PER_S, "c": Unit("cm/s", 0.01)}[prefix]
    from astropy import units

    try:
        return Unit(text, float(units.Unit(given).to("m/s")))
    except ValueError, TypeError, ArithmeticError:
        return None


def _get_column_unit(table: Table, column: int) -> Unit | None:
    declared = table.units.get(column, "")
    if not is_missing(declared):
        if unit := _parse_unit(declared):
            return unit
        raise table.error(
            f"{table.title(column)} is in {declared!r}, which is not a velocity. Choose another "
            "column, or give its unit with unit=."
        )
    in_name = get_unit_from_name(table.names[column]) or ""
    mention = _MENTION.search(in_name)
    if not in_name:
        return _KM_PER_S if normalize_name(table.names[column]) in _NEID_COLUMNS else None
    return _parse_unit(mention[0] if mention else in_name)


def _find_unit_in_comments(table: Table) -> tuple[set[Unit], set[Unit]]:
    """What the comments, or a column of units, say of the velocity, and of the error."""
    of_velocity: set[Unit] = set()
    of_error: set[Unit] = set()
    for comment in (comment[:2000] for comment in table.comments):
        start = 0
        for mention in _MENTION.finditer(comment):
            subject, start = comment[start : mention.start()].lower(), mention.end()
            subject = re.split(r";|\. ", subject)[-1]
            unit = _parse_unit(mention[0])
            # After a number, the unit belongs to that number.
            if unit is None or re.search(r"(^|[\s=:~(])[-+]?[\d.]*\d\s*$", subject):
                continue
            error, velocity = _ABOUT_ERROR.search(subject), _ABOUT_VELOCITY.search(subject)
            if _ABOUT_OTHER.search(subject) and not (velocity and " and " in subject):
                continue
            if error:
                of_error.add(unit)
            both = velocity and re.search(r" and |&|,", subject)
            general = velocity or "unit" in subject or not re.sub(r"[\W\d]|\bin\b|all", "", subject)
            if both or (general and not error):
                of_velocity.add(unit)
    for column, name in enumerate(table.names):
        if SCHEMA.get_role(name) == "unit":
            kinds = list(dict.fromkeys(to_strings(table.cells[column])))
            of_velocity.update(filter(None, map(_parse_unit, kinds[:100])))
    return of_velocity, of_error


def _get_stated_units(table: Table, chosen: dict[str, int]) -> list[Unit | None]:
    stated = []
    for role, mentioned in zip(("rv", "rv_err"), _find_unit_in_comments(table), strict=True):
        unit = _get_column_unit(table, chosen[role])
        if unit is None and len(mentioned) > 1:
            names = " and ".join(sorted(unit.name for unit in mentioned))
            raise table.error(f"states both {names}. Keep to one, or choose with unit=.")
        stated.append(unit or next(iter(mentioned), None))
    return stated


def _parse_user_units(
    table: Table, chosen: dict[str, int], unit: Any, log: ReadLog
) -> tuple[Unit, Unit]:
    is_pair = isinstance(unit, tuple | list) and len(unit) == 2
    of_velocity, of_error = map(_parse_unit, unit if is_pair else (unit, unit))
    if of_velocity is None or of_error is None:
        raise table.error(f"unit={unit!r} is not a unit of velocity. Give 'm/s' or 'km/s'.")
    try:
        stated = _get_stated_units(table, chosen)
    except ValueError:
        return of_velocity, of_error
    if not is_pair and stated[0] == of_velocity:
        return of_velocity, stated[1] or of_error
    for used, mentioned in zip((of_velocity, of_error), stated, strict=True):
        if mentioned and mentioned != used:
            log.warn(table.source, f"unit={unit!r} overrides the stated unit, {mentioned.name}.")
            break
    return of_velocity, of_error


def _count_decimals(values: pd.Series) -> int:
    sample = values.to_numpy()[:1000]
    return next((n for n in range(8) if np.allclose(sample.round(n), sample, 1e-13, 0)), 8)


def _describe_unit_ambiguity(
    written: pd.DataFrame, units: list[Unit], stated: list[Any], name: str
) -> str | None:
    """Why the units that were read or guessed may be wrong, from the numbers as written."""
    if len(written) < 5:
        return None
    by_instrument = written.groupby("instrument")["rv"]
    centres = by_instrument.median()
    scatter = (written["rv"] - by_instrument.transform("mean")).std()
    error, centre = written["rv_err"].median(), centres.abs().min()
    sizes = f"velocities of {written['rv'].median():.4g} ± {scatter:.2g} and errors of {error:.2g}"
    # In m/s, velocities are centred on zero or else run to thousands.
    systemic = max(5 * scatter, 2) < centre < 600 and np.ptp(centres) < 2 + 3 * scatter
    digits = [_count_decimals(written[role]) for role in ("rv", "rv_err")]
    finer = 3 <= digits[0] <= 6 and digits[0] >= digits[1] + 2 and written["rv_err"].nunique() > 2
    small_scatter = len(written) >= 10 and error > 2 * scatter > 0
    if units[0] != units[1]:
        return None
    if not all(stated) and error > 0.2 and (small_scatter or (systemic and finer)):
        return f"{sizes} look like km/s with errors in m/s. If so, pass unit=('km/s', 'm/s')"
    if units[0] == _KM_PER_S and error > 0.5 and (centre < 2 * scatter or not all(stated)):
        return f"{sizes} look like m/s, though km/s is stated. If so, pass unit='m/s'"
    if units[0] != _M_PER_S:
        return None
    if stated[0]:
        like_km_per_s = systemic and error < 0.15
    else:
        # Geneva's vrad is mostly in km/s.
        like_km_per_s = error < 0.15 or (
            systemic and (error < 0.5 or scatter > 10 * error or name == "vrad")
        )
    problem = f"{sizes} look like km/s, but were read as m/s. If so, pass unit='km/s'"
    return problem if like_km_per_s else None


def _compute_typical_scatter(rows: pd.DataFrame) -> float:
    """A wrong unit shows in most rows, so a few wild ones must not count."""
    centred = rows["rv"] - rows.groupby("instrument")["rv"].transform("median")
    return float(centred.abs().groupby(rows["instrument"]).quantile(0.75).max())


def _check_plausible(
    table: Table, rows: pd.DataFrame, sure: bool, problem: str | None, log: ReadLog
) -> None:
    """`rows` is in m/s. Where the user or the file has named both units, a doubt only warns."""
    hint = "Give the units of velocity and error, as in unit=('km/s', 'm/s')."
    errors = rows.groupby("instrument", sort=False)["rv_err"].median()
    if errors.max() > 200 * errors.min() and (errors.min() < _SMALLEST_ERROR or errors.max() > 500):
        problem = (
            f"the median error is {errors.min():.3g} m/s for {errors.idxmin()} but "
            f"{errors.max():.3g} m/s for {errors.idxmax()}, as if their units differed. Give each "
            "instrument a file of its own, or pass unit= if they do not."
        )
        if not sure:
            raise table.error(problem)
        log.warn(table.source, problem)
        return
    error = rows["rv_err"].median()
    scatter = rows.groupby("instrument")["rv"].std().max() if len(rows) >= 5 else np.nan
    comparison = f"the median error is {error:.3g} m/s and the velocities scatter by {scatter:.3g}"
    if rows["rv"].abs().median() > _FASTEST_STAR:
        problem, grave = f"the velocities come to {rows['rv'].median():.3g} m/s", True
    elif error > 4 * scatter > 0:
        problem, grave = f"{comparison} m/s, as if in different units", error > 30 * scatter
    elif error < _SMALLEST_ERROR:
        problem, grave = f"the median error comes to only {error:.2g} m/s", False
    elif problem:
        problem, grave = f"the unit is in doubt: {problem}", False
        hint = "Giving the unit also ends this warning."
    elif scatter > 1000 * error and not sure and _compute_typical_scatter(rows) > 100 * error:
        problem, grave = f"{comparison} m/s: a binary star, or different units", False
    else:
        return
    if grave and not sure:
        raise table.error(f"{problem}. {hint}")
    log.warn(table.source, f"{problem}. {hint}")


def convert_units(
    table: Table,
    chosen: dict[str, int],
    rows: pd.DataFrame,
    unit: Any,
    log: ReadLog,
    checked: bool,
) -> None:
    """Brings the velocity and error columns of `rows` to m/s. `checked` judges the result too."""
    sure, guess, problem = True, None, None
    if unit is not None:
        (of_velocity, of_error), reason = (
            _parse_user_units(table, chosen, unit, log),
            "as given by unit=",
        )
    else:
        stated = _get_stated_units(table, chosen)
        sure, reason = all(stated), "as stated"
        median = rows["rv_err"].median()
        if not any(stated):
            guess = _KM_PER_S if median < _SMALLEST_ERROR else _M_PER_S
            reason = f"since none is stated and the median error is {median:.3g}"
        of_velocity = stated[0] or stated[1] or guess or _M_PER_S
        of_error = stated[1] or of_velocity
        problem = _describe_unit_ambiguity(
            rows, [of_velocity, of_error], stated, normalize_name(table.names[chosen["rv"]])
        )
    rows["rv"] *= of_velocity.in_m_per_s
    rows["rv_err"] *= of_error.in_m_per_s
    if "cal_err" in rows:
        rows["cal_err"] *= (_get_column_unit(table, chosen["cal_err"]) or of_error).in_m_per_s
    if guess == _KM_PER_S:
        log.warn(table.source, f"unit taken as km/s, {reason}. Pass unit='m/s' to override this.")
    else:
        errors = f" with errors in {of_error.name}" if of_error != of_velocity else ""
        log.info(f"Unit: {of_velocity.name}{errors}, {reason}.")
    if checked:
        _check_plausible(table, rows, sure, problem, log)
