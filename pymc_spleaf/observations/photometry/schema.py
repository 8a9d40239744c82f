"""The columns of a light curve, as missions and pipelines name them."""

import re
from collections.abc import Collection
from typing import ClassVar

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import get_first_filled, holds_numbers, parse_numbers, to_labels
from pymc_spleaf.io.names import (
    PLAIN_ERRORS,
    TIME_NAMES,
    get_error_names,
    make_tiers,
    normalize_name,
)
from pymc_spleaf.io.schema import Columns, Schema
from pymc_spleaf.io.table import Table
from pymc_spleaf.observations.photometry.quality import find_flagged_rows

# In order of precedence: corrected for systematics, uncorrected, and last the flattened ones,
# whose filter distorts a transit.
FLUX_NAMES = (
    *("flux", "pdcsapflux", "fcor", "correctedflux", "corrflux", "normalizedflux"),
    *("normalisedflux", "normflux", "relativeflux", "relflux", "relfluxt1", "sapflux"),
    *("kspsapflux", "detflux", "detrendedflux", "rawflux", "fraw", "f"),
)
MAGNITUDE_NAMES = (
    *("mag", "magnitude", "dmag", "deltamag", "diffmag", "relmag"),
    *("vmag", "rmag", "gmag", "imag", "vc"),  # the last is ETD's V-C
)
# Pipelines that give errors for only one of their fluxes, all of which are on one scale.
_SHARED_ERRORS = {
    "flux": "frawerr",
    "fcor": "frawerr",
    "sapflux": "kspsapfluxerr detfluxerr",
    "relfluxt1": "relfluxerrt1",
    **dict.fromkeys(("corrflux", "rawflux", "pcaflux", "psfflux"), "fluxerr"),
}
_ERROR_LIKE = re.compile(r".*(err|sig|unc|rms|std|noise).*|[ed](flux|f|mag|m|y)|s\d")
_NOT_THE_STAR = re.compile(r"bkg|back|sky|model|trend$")
_BAND = re.compile(r"(?i:sdss|sloan|ztf|z)?[-_ ]?([ugrizy]['ps]?|z_s|[UBVRIJHK][cs]?)")
# A corrected magnitude has the errors of the uncorrected one, since they are independent of scale.
_CORRECTED_MAGNITUDE = re.compile(r"(corr(ected)?|det(rended)?)mag|mag(corr(ected)?|det(rended)?)")
_MISSING_MAGNITUDES = (29.999, 99.0)  # of ASAS-3 and of SExtractor
_MAX_MAGNITUDE = 25


def _holds_bands(cells: pd.Series) -> bool:
    """Return whether the cells are the names of several photometric bands."""
    if not all(map(_BAND.fullmatch, get_first_filled(cells, 20))):
        return False
    labels = set(to_labels(cells)) - {""}
    return len(labels) > 1 and all(map(_BAND.fullmatch, labels))


def _holds_flags(cells: pd.Series) -> bool:
    """Return whether the cells are a few distinct integers."""
    values = parse_numbers(cells, None)[0]
    values = np.unique(values[np.isfinite(values)])
    return len(values) <= 16 and not (values % 1).any()


class PhotometrySchema(Schema):
    reader = "read_photometry"
    labels: ClassVar = {
        "time": "time",
        "flux": "flux",
        "flux_err": "error",
        "instrument": "instrument",
        "band": "band",
        "segment": "segment",
        "flags": "flags",
        "exposure": "exposure",
    }
    names: ClassVar = {
        "time": TIME_NAMES,
        "flux": make_tiers(*FLUX_NAMES, *MAGNITUDE_NAMES, "diff"),  # the last is AAVSO's
        "flux_err": (
            PLAIN_ERRORS | {"ferr", "s1"},
            frozenset().union(*map(get_error_names, (*FLUX_NAMES, *MAGNITUDE_NAMES))),
        ),
        "instrument": make_tiers("instrument", "inst", "mission", "telescope", "tel"),
        "band": make_tiers(
            *("band", "filter", "passband", "bandpass", "filt", "flt", "filtername", "bandname"),
            *("filtercode", "photband", "photfilter", "filterid", "bandid", "fid", "wavelength"),
        ),
        "segment": make_tiers("segment", "sector", "quarter", "campaign"),
        "flags": make_tiers("quality", "sapquality", "qualityflag", "catflags", "flag", "flags"),
        "exposure": make_tiers("timebinsize", "exposure", "exptime", "texp", "exposuretime"),
    }
    required_roles = ("time", "flux")
    numeric_roles = ("time", "flux", "flux_err", "exposure")
    column_options = ("time", "flux", "flux_err", "instrument", "segment", "flags")
    other_options = ("unit", "exposure", "dilution", "regressors")
    unit_pattern = re.compile(r"(e-?|electrons?|adu|counts?)/s|m?mag|pp[mt]|[mu]?jy", re.IGNORECASE)
    is_timing_sensitive = True
    accepts_partial_header = True
    expects_missing_rows = True
    may_be_in_years = False  # BTJD passes through the numbers of the years

    def get_name_tiers(self, role: str, table: Table, columns: Columns) -> list[Collection[str]]:
        names = [normalize_name(name) for name in table.names]
        # Beside magnitudes, as in MEarth's tables, F may be a flag and not a flux.
        has_flag_column = (
            "f" in names
            and any(name in MAGNITUDE_NAMES or name.endswith("mag") for name in names)
            and _holds_flags(table.cells[names.index("f")])
        )
        if role == "flux":
            unlisted = [
                x for x in names if not _ERROR_LIKE.fullmatch(x) and not _NOT_THE_STAR.search(x)
            ]
            by_position = names[1:2] if table.has_commented_header and columns["time"] == 0 else []
            by_word = [name for name in unlisted if re.search("flux|mag$", name)]
            tiers = [tier for tier in self.names[role] if "f" not in tier or not has_flag_column]
            return [*tiers, by_word, [name for name in by_position if name in unlisted]]
        if role == "flags" and has_flag_column:
            return [*self.names[role], ["f"]]
        if role == "band":
            unused = [n for n, name in enumerate(table.names) if name and not self.get_role(name)]
            by_values = [[names[n]] for n in unused if _holds_bands(table.cells[n])]
            return [*self.names[role], *by_values]
        if role == "flux_err":
            flux, following = names[columns["flux"]], names[columns["flux"] + 1 :][:1]
            plain = self.names[role][0]
            # The error of another flux column may be on another scale.
            is_alone = sum(self.get_role(name) == "flux" for name in table.names) <= 1
            following = [x for x in following if is_alone and _ERROR_LIKE.fullmatch(x)]
            shared = _SHARED_ERRORS.get(flux, "").split()
            if _CORRECTED_MAGNITUDE.fullmatch(flux):
                shared = [*get_error_names("mag") - {"dmag"}]
            own = get_error_names(flux) - {"dmag"} if flux else ()
            return [own, shared, plain, [x for x in following if not _NOT_THE_STAR.search(x)]]
        return super().get_name_tiers(role, table, columns)

    def get_positional_columns(self, table: Table, first: int) -> Columns:
        numeric = [column for column in table.cells if holds_numbers(table.cells[column])]
        return dict(zip(self.main_roles, numeric, strict=False))

    def infer_instrument_column(self, table: Table, used: Collection[int]) -> int | None:
        unused = (column for column in table.cells if table.headerless and column not in used)
        return next((column for column in unused if not holds_numbers(table.cells[column])), None)

    def mask_missing_values(self, table: Table, column: int, values: np.ndarray) -> np.ndarray:
        is_missing = np.isin(values.astype(np.float32), np.array(_MISSING_MAGNITUDES, np.float32))
        others = values[~is_missing & np.isfinite(values)]
        is_flux = "flux" in normalize_name(table.names[column])
        if is_flux or not is_missing.any() or not others.size or np.median(others) > _MAX_MAGNITUDE:
            return values
        return np.where(is_missing, np.nan, values)

    def find_flagged_rows(self, table: Table, columns: Columns, options: dict) -> np.ndarray:
        return find_flagged_rows(table, columns, options)


SCHEMA = PhotometrySchema()
