"""What the field calls its columns, and how it writes units beside them."""

import re
import unicodedata
from functools import lru_cache

VELOCITY_UNIT = (
    r"(?P<prefix>k|c|kilo|centi)?m(?:et(?:er|re)s?)?"
    r"(?:\s*(?:/|per)\s*s(?:ec(?:ond)?)?|[\s.*·_]*s(?:ec)?[\s$^*{(]*[-−⁻][1¹][})$]*|ps)"
)
_UNIT_SUFFIX = re.compile(
    rf"(?:[\s_,/]+(?:in[\s_])?|(?<=rv|el|ad|rr)(?=kmp?s$))({VELOCITY_UNIT}|k?m_?s|k?m_per_s|days?|d)$",
    re.IGNORECASE,
)
_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]")
_TIME_OFFSET = re.compile(r"[\s_]*[-−–_]\s*(2[,. ]?4\d\d[,. ]?\d{3}(?:\.\d*)?|2\.4\d*e\+?0?6)")
# More of a name is not looked at, since these patterns take quadratic time.
_LONGEST = 200
MJD_OFFSET = 2400000.5
KNOWN_OFFSETS = {"mjd": MJD_OFFSET, "rjd": 2400000.0, "btjd": 2457000.0, "bkjd": 2454833.0}
_OFFSET_ALIASES = {"tbjd": "btjd", "kbjd": "bkjd", "mbjd": "mjd", "mhjd": "mjd"}
_ERROR_AFFIXES = (
    *("e", "s", "d", "u", "err", "error", "sig"),
    *("sigma", "unc", "uncertainty", "std", "uncert"),
)


type Tiers = tuple[frozenset[str], ...]


def make_tiers(*tiers: str) -> Tiers:
    """An earlier tier takes precedence over a later one. Two columns in one tier are ambiguous."""
    return tuple(frozenset(tier.split()) for tier in tiers)


def get_error_names(name: str) -> frozenset[str]:
    prefixed = [affix + name for affix in _ERROR_AFFIXES]
    return frozenset(prefixed + [name + a for a in _ERROR_AFFIXES if len(a) > 1 or a == "e"])


PLAIN_ERRORS = frozenset(
    {"e", "err", "error", "errors", "sig", "sigma", "unc", "uncertainty", "yerr", "dy"}
    | {"1sig", "1sigma", "1sigmaerror", "1sigmauncertainty", "errorbar", "uncertainties", "uncert"}
)
TIME_NAMES = make_tiers(
    "bjd bjdtdb rjd jdb rbjd btjd tbjd bkjd bmjd mbjd timebjd barycentricjuliandate",
    "objdatebjd bjdutc bjdtt bjdtime bjdmobs ccfjdsum",
    "hjd hjdutc rhjd hmjd mhjd jdhel jdhelio heljd heliojd",
    "jd jdutc gjd mjd mjdobs timejd timemjd juliandate julianday",
    "time t times",
    "epoch date obstime day days",
)


@lru_cache(maxsize=4096)
def normalize_name(name: str) -> str:
    """The name with no unit, time offset, letter case or punctuation."""
    bare = _TIME_OFFSET.sub("", unicodedata.normalize("NFKC", name[:_LONGEST]).lower())
    bare = _UNIT_SUFFIX.sub("", _BRACKETS.sub("", bare).strip())
    return re.sub(r"[\W_]", "", bare.replace("σ", "sig").replace("δ", "delta"))


def get_unit_from_name(name: str) -> str | None:
    match = _BRACKETS.search(name[:_LONGEST]) or _UNIT_SUFFIX.search(name[:_LONGEST].strip())
    return match[1].strip() if match else None


def get_time_offset(name: str) -> float | None:
    """The number that the name says was taken off the Julian date."""
    if match := _TIME_OFFSET.search(name[:_LONGEST].lower()):
        return float(re.sub(r"[, ]|\.(?=\d{3}\.)|(?<=^2)\.(?!.*e)", "", match[1]))
    for word in re.findall(r"[a-z]+", name[:_LONGEST].lower()):
        if word in _OFFSET_ALIASES:
            return KNOWN_OFFSETS[_OFFSET_ALIASES[word]]
    return next((offset for sign, offset in KNOWN_OFFSETS.items() if sign in name.lower()), None)
