"""What pipelines call their activity indicators, and which columns hold one."""

import re
from collections.abc import Collection, Iterable
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_spleaf.io.names import get_error_names, normalize_name
from pymc_spleaf.io.table import ReadLog, format_list
from pymc_spleaf.observations.rv.schema import SCHEMA

# Of names without case or punctuation. The first kind present sets the star's level of activity.
KINDS = {
    "Ca II H&K": r"s(index|ind|value|val|mw|hk|caii)?|(log)?(rp?hk|rhkp|rprimehk)"
    r"|i?caii(hk)?(index|emission)?|cahk",
    "H alpha": r"i?h(a|alpha|α)(index|ind|06|16|061|161|emission)?",
    "FWHM": r"(ccf)?fwhm(ccf|drs|mod)?",
    "dLW": r"dlw|d2v",
    "BIS": r"(ccf)?(bis|biss?pan|bisector|bisectorspan|vspan)(ccf|drs|mod)?",
    "contrast": r"(ccf)?contrast(ccf|drs)?",
    "CRX": r"crx|chromaticindex",
}
# These are no velocities either, but `detect` uses them only if they are named.
_OTHER_INDICATORS = re.compile(r"nad[12]?|nai|hbeta|hgamma|hei|cairt[123]?")
# An error's name often leaves this ending out, as in s_mw and sig_s.
_ENDING = re.compile(r"(span|mw|index|value|val)$")


def _get_name_keys(name: str) -> list[str]:
    spellings = [
        name,
        re.sub(r"\.\D*\d+$", "", name),  # what follows a dot is often a tag, as in FWHM.proxy2
        re.sub(r"[()]", "", name),  # brackets mostly hold a unit, but not in log(R'HK)
    ]
    return [
        normalize_name(spelling).removeprefix("spectro") for spelling in spellings
    ]  # DACE's prefix


def get_kind_from_name(name: str) -> str | None:
    keys = _get_name_keys(name)
    for kind, form in KINDS.items():
        if any(re.fullmatch(form, spelling) for spelling in keys):
            return kind
    return None


def is_indicator_name(name: str) -> bool:
    return get_kind_from_name(name) is not None or bool(
        _OTHER_INDICATORS.fullmatch(normalize_name(name))
    )


def find_indicator_name(label: str) -> str | None:
    """The indicator that a label or a file's name speaks of, such as BIS in K2-141_BIS_PyORBIT.

    None if it speaks of velocities too. Words as short as S and Ha could mean anything.
    """
    words = re.findall(r"[^\W_]+", label[:200])
    if any(SCHEMA.get_role(word) == "rv" and len(word) > 1 for word in words):
        return None
    for word in [label, *map("_".join, pairwise(words)), *words]:
        if len(normalize_name(word)) > 2 and is_indicator_name(word):
            return word
    return None


def find_stacked_indicator_names(labels: Collection[str]) -> dict[str, str]:
    """Return the indicator of each of a stacked table's labels that names one.

    A short word counts only if another label has RV or an indicator at its position: HARPS_S is an
    indicator beside HARPS_RV or HARPS_FWHM, and an instrument beside HARPS_N.
    """
    found = {label: name for label in labels if (name := find_indicator_name(label))}
    candidates, templates = [], set()
    for label in labels:
        words = re.findall(r"[^\W_]+", label[:200])
        for index, word in enumerate(words):
            template = (*words[:index], None, *words[index + 1 :])
            if word == found.get(label) or (SCHEMA.get_role(word) == "rv" and len(word) > 1):
                templates.add(template)
            elif label not in found and is_indicator_name(word):
                candidates.append((label, word, template))
    return found | {label: word for label, word, template in candidates if template in templates}


def find_error_column(name: str, columns: Iterable[object]) -> str | None:
    """The column that holds the errors of the column `name`."""
    keys = {normalize_name(str(column)): str(column) for column in reversed(list(columns))}
    for stem in (normalize_name(name), _ENDING.sub("", normalize_name(name))):
        found = [column for spelling, column in keys.items() if spelling in get_error_names(stem)]
        if stem and found:
            return found[-1]
    return None


def _is_hour_angle(name: str, columns: pd.DataFrame) -> bool:
    """HA is Hα too. That has an error, or else is positive and varies by a small part of itself."""
    if normalize_name(name) != "ha" or find_error_column(name, columns):
        return False
    values = pd.to_numeric(columns[name], errors="coerce").dropna()
    if values.empty:
        return False
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    return bool(low <= 0 or high - low > middle)


def get_indicator_kind(name: str, columns: pd.DataFrame) -> str | None:
    """The kind of indicator in the column `name`, if it holds one."""
    return None if _is_hour_angle(name, columns) else get_kind_from_name(name)


def describe_indicators(columns: pd.DataFrame, log: ReadLog) -> None:
    """Says which of the other columns are indicators, so that one that was missed is noticed."""
    numeric = [name for name in columns.select_dtypes("number") if columns[name].nunique() > 1]
    indicators = [name for name in numeric if get_indicator_kind(name, columns)]
    errors = [find_error_column(name, columns) for name in indicators]
    # A column that was given a name is there under its number too.
    named = [columns[name] for name in indicators]
    others = [
        name
        for name in numeric
        if name not in indicators + errors
        and not (name.startswith("column_") and any(_is_duplicate(columns[name], x) for x in named))
    ]
    if indicators:
        log.info(f"Indicators, by name: {format_list(indicators, 20)}.")
    if others:
        log.info(f"Numeric columns that were not taken: {format_list(others, 60)}.")


def _is_duplicate(column: pd.Series, indicator: pd.Series) -> bool:
    return bool((column == indicator)[indicator.notna()].all())
