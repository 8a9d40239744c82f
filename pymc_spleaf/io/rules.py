"""Rules that choose rows, such as "snr < 30". They are matched as text, and never evaluated."""

import operator
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.io import cells as cell_parsing
from pymc_spleaf.io.ephemeris import estimate_transit_duration, is_in_transit
from pymc_spleaf.io.request import absolute
from pymc_spleaf.io.rows import SourceRows
from pymc_spleaf.io.table import ReadLog, format_list
from pymc_spleaf.io.time_axis import to_axis_time

_LINES = re.compile(r"(?:line|row)s?\s+(\d[-\d,\s]*)")
_TRANSIT = re.compile(r"transits?\s+(\w+\s*=.*)")
_MISSING = re.compile(r"(.+) is missing")
_RANGE = re.compile(r"(.+) from (\S+) to (\S+)")
_COMPARISON = re.compile(r"([^<>=!]+)(<=|>=|!=|==|<|>|=)([^<>=]+)")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_FORMS = (
    "'lines 12, 20-25', 'time from 2459000 to 2459010', 'snr < 30', 'flag = bad', "
    "'drift is missing' or 'transit period=3.52, t_conj=2459300.25, duration=0.12'"
)
_SAME_DATE = 1e-5  # days


def _parse_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(f"{text!r} is not a number.")
    return number


def _get_own_columns(part: SourceRows) -> list[str]:
    """Return the main columns and the instrument, which a rule names by their roles."""
    return [*list(part.rows)[:3], "instrument"]


class RuleContext:
    """The rows of all the parts, in order, as the conditions of a rule see them."""

    def __init__(self, parts: list[SourceRows]) -> None:
        self.parts = parts
        self.t = np.concatenate([part.rows["time"] for part in parts])
        self.zero = parts[0].time_axis.zero_point

    def date(self, text: str) -> float:
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return to_axis_time(pd.Timestamp(text).to_julian_date(), self.t, self.zero)
        return to_axis_time(_parse_number(text), self.t, self.zero)

    def column(self, name: str) -> tuple[pd.Series, np.ndarray]:
        """Its values, and the rows whose source has such a column."""
        pieces = [self._get_column(part, name) for part in self.parts]
        if all(piece is None for piece in pieces):
            others = [other for part in self.parts for other in part.others]
            names = list(dict.fromkeys([*_get_own_columns(self.parts[0]), "file", *others]))
            near = get_close_matches(name, names, n=1)
            hint = f"Did you mean {near[0]!r}? " if near else ""
            raise ValueError(f"there is no column {name!r}. {hint}Use {format_list(names, 40)}.")
        values: list[Any] = []
        present = []
        for part, piece in zip(self.parts, pieces, strict=True):
            values += [np.nan] * len(part.rows) if piece is None else piece.tolist()
            present += [piece is not None] * len(part.rows)
        return pd.Series(values, dtype=object), np.array(present)

    @staticmethod
    def _get_column(part: SourceRows, name: str) -> pd.Series | None:
        if name == "file":
            return pd.Series(absolute(part.source).as_posix(), part.rows.index)
        if name in _get_own_columns(part):
            return part.rows[name]
        if name in part.others:
            return part.others[name]
        alike = [other for other in part.others if other.casefold() == name.casefold()]
        return part.others[alike[0]] if len(alike) == 1 else None

    def _match_lines(self, text: str) -> np.ndarray:
        lines = np.concatenate([part.rows["line"] for part in self.parts])
        chosen = np.zeros(len(lines), bool)
        for item in re.sub(r"\s*-\s*", "-", text).replace(",", " ").split():
            span = re.fullmatch(r"(\d+)(?:-(\d+))?", item)
            if span is None or int(span[2] or span[1]) < int(span[1]):
                raise ValueError(f"{item!r} is not a line such as 12, or a range such as 20-25.")
            chosen |= (lines >= int(span[1])) & (lines <= int(span[2] or span[1]))
        return chosen

    def in_transit(self, text: str) -> np.ndarray:
        items = re.sub(r"\s*=\s*", "=", text).replace(",", " ").split()
        given = {item.partition("=")[0]: item.partition("=")[2] for item in items}
        if given.keys() != {"period", "t_conj", "duration"} or len(items) != 3:
            raise ValueError("a transit needs period=, t_conj= and duration=, and nothing else.")
        period = _parse_number(given["period"])
        duration = _parse_number(given["duration"].removesuffix("h"))
        if given["duration"].endswith("h"):
            duration /= 24
        if period <= 0 or duration <= 0:
            raise ValueError("the period and the duration must be positive.")
        if duration > min(period / 2, 6 * estimate_transit_duration(period)):
            raise ValueError(
                f"{duration:g} days is too long for a transit at this period. For hours, write "
                "as in duration=2.5h."
            )
        return is_in_transit(self.t, period, self.date(given["t_conj"]), duration)

    def _compare_values(self, name: str, sign: str, text: str) -> np.ndarray:
        values, present = self.column(name)
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
        if sign in _ORDERS:
            if np.isnan(numbers).all():
                raise ValueError(f"the column {name!r} holds no numbers. Compare it with = or !=.")
            return _ORDERS[sign](
                numbers, self.date(text) if name == "time" else _parse_number(text)
            )
        text = text.strip("'\"")
        words = cell_parsing.to_labels(values)
        equal = np.array([word.casefold() == text.casefold() for word in words])
        if name == "time":
            equal = np.abs(numbers - self.date(text)) < _SAME_DATE
        elif name in ("instrument", "file"):
            equal = words == text
            if name == "file":  # its name, or as much of its path as tells it from others
                equal |= values.str.endswith("/" + text).to_numpy(bool)
            if not equal.any():
                raise ValueError(
                    f"there is no {name} {text!r}. Use {format_list(pd.unique(words), 20)}."
                )
        elif cell_parsing.is_number(text):
            equal |= numbers == _parse_number(text)
        elif all(cell_parsing.is_number(word) for word in set(words) - {""}):
            raise ValueError(f"the column {name!r} holds numbers, but {text!r} is not one.")
        return present & (~equal if sign == "!=" else equal)

    def _match_rule(self, condition: str) -> np.ndarray:
        if match := _LINES.fullmatch(condition):
            return self._match_lines(match[1])
        if match := _TRANSIT.fullmatch(condition):
            return self.in_transit(match[1])
        if match := _MISSING.fullmatch(condition):
            values, present = self.column(match[1])
            return present & values.isna().to_numpy()
        if match := _RANGE.fullmatch(condition):
            return self._compare_values(match[1], ">=", match[2]) & self._compare_values(
                match[1], "<=", match[3]
            )
        if (match := _COMPARISON.fullmatch(condition)) and " or " not in condition:
            return self._compare_values(match[1].strip(), match[2], match[3].strip())
        raise ValueError(
            f"{condition!r} is not like {_FORMS}. Join conditions with 'and'; for 'or', give "
            "several rules."
        )

    def select_rows(self, rule: str, argument: str) -> np.ndarray:
        conditions = " ".join(rule.split()).split(" and ")
        try:
            chosen = np.all([self._match_rule(condition) for condition in conditions], axis=0)
            names_source = any(re.match(r"(file|instrument) ?=", text) for text in conditions)
            sources = sum(own.any() for own in self.split_by_source(chosen))
            unclear = sources > 1 or (len(self.parts) > 1 and not names_source)
            if unclear and any(map(_LINES.fullmatch, conditions)):
                example = Path(self.parts[0].source).name
                raise ValueError(f"there are several files. Add one, as in 'and file = {example}'.")
        except ValueError as error:
            raise ValueError(f"{argument}, in the rule {rule!r}: {error}") from None
        return chosen

    def split_by_source(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([len(part.rows) for part in self.parts])[:-1])


def parse_rules(given: Any, argument: str) -> list[str]:
    rules = [given] if isinstance(given, str) else given
    if not isinstance(rules, list | tuple) or not all(isinstance(rule, str) for rule in rules):
        raise ValueError(f"{argument} takes a rule or a list of rules, such as {_FORMS}.")
    return list(rules)


def find_excluded_lines(parts: list[SourceRows], exclude: Any, log: ReadLog) -> list[np.ndarray]:
    """For each part, the lines of the rows that any of the rules chooses."""
    rows, where = RuleContext(parts), format_list(part.source for part in parts)
    excluded = np.zeros(len(rows.t), bool)
    for rule in parse_rules(exclude, "exclude"):
        chosen = rows.select_rows(rule, "exclude")
        excluded |= chosen
        if chosen.any():
            count = f"{chosen.sum()} of {len(chosen)} rows"
            pairs = zip(parts, rows.split_by_source(chosen), strict=True)
            lines = (x for part, mask in pairs for x in part.format_lines(len(parts) > 1, mask))
            log.info(f"Left out by {rule!r}: {count} ({format_list(lines)}).")
        else:
            log.warn(where, f"the rule {rule!r} of exclude fits no row, so none was left out.")
    if excluded.all():
        raise ValueError(f"{where}: exclude leaves no rows. A rule says which rows to leave out.")
    masks = rows.split_by_source(excluded)
    return [part.rows["line"].to_numpy()[mask] for part, mask in zip(parts, masks, strict=True)]
