"""Time standards, such as JD_UTC: how a source states one, and its conversion to BJD_TDB."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_spleaf.io.names import normalize_name
from pymc_spleaf.io.table import Table

type Coordinates = tuple[float, float]  # ICRS right ascension and declination, in degrees

BJD_TDB, JD_UTC = "BJD_TDB", "JD_UTC"
STANDARD = re.compile(r"(BJD|HJD|JD)_(TDB|TT|TAI|TCB|UTC)")
_FRAME_PATTERNS = {
    "BJD": r"b[mtk]?jd|jdb|jd[\W_]*bar|bary?[\W_]*m?jd|time[\W_]*bary|barycent|solarsystem",
    "HJD": r"hm?jd|jd[\W_]*(hel|sun|h$)|hel(io)?[\W_]*m?jd|time[\W_]*hel|helioc",
    "JD": r"geoc|topoc|^gjd|^local$|^j\.d\.-2400000",  # the last is AstroImageJ's
}
_SCALE = re.compile(r"(?:(?<![a-z])|(?<=jd))(tdb|tt|tai|tcb|utc?)(?![a-z])")
_STATED_FRAME = re.compile(r"\bJD\s*:\s*(\w+centric)", re.IGNORECASE)  # as ETD writes it
# A comment such as "Times are HJD (UTC)" or "time system: BJD_TDB".
_STANDARD_COMMENT = re.compile(
    r"\b(?:time|date|timestamp|epoch)s?(?:[ _](?:system|standard|format|column))?"
    r"(?:\s*[:=]\s*|\s+)(?:(?:are|is|given|in|as)\s+){0,3}"
    r"((?:[bh]?m?jd|(?:bary|helio|geo)centric(?: julian da\w+| m?jd)?)"
    r"(?:\s*-\s*24[\d.]+)?(?:[\s_(,]{0,3}(?:in )?(?:tdb|tt|tai|tcb|utc))?)(?![a-z])",
    re.IGNORECASE,
)
_COORDINATE_KEYWORDS = (
    *(("RA_OBJ", "DEC_OBJ"), ("RA_TARG", "DEC_TARG")),
    *(("OBJCTRA", "OBJCTDEC"), ("RA", "DEC")),
)
# The correction is interpolated between nodes this many days apart, with an error under 0.1 ms.
_NODE_SPACING = 1 / 16


def detect_standard(table: Table, column: int) -> str | None:
    """Return the standard that the source states for a column of times, or None.

    A bare JD or MJD states none, since many files call barycentric dates so. TT is returned as
    TDB, from which it differs by under 2 ms.
    """
    name = table.names[column]
    statements = [name, table.units.get(column, ""), table.explanations.get(column, "")]
    statements += [match[1] for match in map(_STATED_FRAME.search, table.comments[:100]) if match]
    if "jd" not in normalize_name(name):  # else the header may describe another column
        keywords = ("DATE_TYPE", "TIMEREF", "TIMESYS")
        statements += [str(table.keywords.get(keyword, "")) for keyword in keywords]
        statements += ["bjd"] * ("BJDREFI" in table.keywords)
    statements = [text.lower() for text in statements]
    has_frame = any(re.search(x, text) for text in statements for x in _FRAME_PATTERNS.values())
    has_other_dates = any("jd" in x.lower() for n, x in enumerate(table.names) if n != column)
    if not has_frame and not has_other_dates and not _SCALE.search(name.lower()):
        matches = (_STANDARD_COMMENT.search(text[:500]) for text in table.comments[:100])
        statements += [match[1].lower() for match in matches if match][:1]
    frames = (f for text in statements for f, x in _FRAME_PATTERNS.items() if re.search(x, text))
    scales = (match[1] for match in map(_SCALE.search, statements) if match)
    frame, scale = next(frames, None), next(scales, table.time_scales.get(column, "")).upper()
    if not frame and not scale:
        return None
    scale = {"TT": "TDB", "UT": "UTC"}.get(scale, scale) or ("TDB" if frame == "BJD" else "UTC")
    is_named_julian = normalize_name(name).startswith(("jd", "mjd"))
    return f"{frame or ('BJD' if scale == 'TDB' and not is_named_julian else 'JD')}_{scale}"


def parse_standard(value: Any) -> str:
    standard = re.sub(r"[-\s(]+", "_", str(value).upper().strip(" )"))
    standard = {"BJD": BJD_TDB, "HJD": "HJD_UTC", "JD": JD_UTC}.get(standard, standard)
    if not STANDARD.fullmatch(standard):
        raise ValueError(
            f"time_standard={value!r} is not like 'BJD_TDB', 'BJD_UTC', 'HJD_UTC' or 'JD_UTC'."
        )
    return standard.replace("_TT", "_TDB")


def parse_coordinates(value: Any) -> Coordinates:
    """Parse a SkyCoord, a pair of degrees or angles, or text such as "23:23:40 -01:11:21"."""
    from astropy.coordinates import SkyCoord

    try:
        parts = re.split(r"[\s,]+", value.strip()) if isinstance(value, str) else value
        if not isinstance(parts, SkyCoord):
            parts = [" ".join(parts[:3]), " ".join(parts[3:])] if len(parts) == 6 else parts
            ra, dec = parts
            is_hours = isinstance(ra, str) and re.search(r"\d[: ]\d", ra)
            parts = SkyCoord(ra, dec, unit=("hourangle" if is_hours else "deg", "deg"))
        degrees = parts.icrs.ra.deg.item(), parts.icrs.dec.deg.item()
        if np.isfinite(degrees).all():
            return degrees
    except ValueError, TypeError:
        pass
    raise ValueError(
        f"coordinates={value!r} is not a position. Give (ra, dec) in degrees, text such as "
        "'23:23:40 -01:11:21', or a SkyCoord."
    )


def get_header_coordinates(table: Table) -> Coordinates | None:
    for keywords in _COORDINATE_KEYWORDS:
        ra, dec = map(table.keywords.get, keywords)
        if isinstance(ra, int | float) and isinstance(dec, int | float):
            return float(ra), float(dec)  # without the import of astropy.coordinates
        if ra and dec:
            with suppress(ValueError):
                return parse_coordinates((ra, dec))
    return None


def compute_correction(
    julian_dates: np.ndarray, standard: str, coordinates: Coordinates | None
) -> np.ndarray:
    """Return the days to add for BJD_TDB. Only a barycentric standard needs no `coordinates`.

    The observer is at the Earth's centre, which is within 21 ms of any observatory.
    """
    from astropy import constants
    from astropy.coordinates import SkyCoord, get_body_barycentric
    from astropy.time import Time
    from astropy.utils import iers

    frame, scale = standard.split("_")
    steps = np.unique(np.floor(julian_dates / _NODE_SPACING))
    nodes = _NODE_SPACING * np.union1d(steps, steps + 1)
    with iers.conf.set_temp("auto_download", False):  # astropy would update its leap seconds
        time = Time(nodes, format="jd", scale=scale.lower()).tdb
    correction = (time.jd1 - nodes) + time.jd2
    if frame != "BJD":
        assert coordinates is not None
        position = get_body_barycentric("sun" if frame == "HJD" else "earth", time, "builtin")
        direction = SkyCoord(*coordinates, unit="deg").cartesian
        correction += (position.dot(direction) / constants.c).to_value("d")
    return np.interp(julian_dates, nodes, correction)
