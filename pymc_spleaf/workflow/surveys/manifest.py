"""The manifest: a table of each star's files, mass and known planets."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_spleaf._base.inputs import NON_NEGATIVE, POSITIVE, as_number
from pymc_spleaf.io.vocabulary import normalize_star_name
from pymc_spleaf.model.planets import ELEMENT_RANGES, parse_known_planet
from pymc_spleaf.workflow.analysis_file import AnalysisFile, read_analysis

VALUE_COLUMNS = ("mass", *ELEMENT_RANGES)
ERROR_COLUMNS = tuple(f"{name}_err" for name in VALUE_COLUMNS)
COLUMNS = ("star", "file", "analysis", "planet", "circular", *VALUE_COLUMNS, *ERROR_COLUMNS)
BOOLEAN_VALUES = {
    "yes": True,
    "true": True,
    "1": True,
    "no": False,
    "false": False,
    "0": False,
    "": False,
}


@dataclass
class ManifestEntry:
    name: str
    files: list[str] = field(default_factory=list)
    mass: Any = None
    known: dict[str, dict[str, Any]] = field(default_factory=dict)
    analysis: AnalysisFile | None = None


def _parse_measurement(row: dict[str, str], name: str) -> Any:
    value, error = row[name], row[f"{name}_err"]
    try:
        return (float(value), float(error)) if error else float(value) if value else None
    except ValueError:
        raise ValueError(
            f"{name} is {value!r}{f' ± {error!r}' * bool(error)}, not a number."
        ) from None


def _add_row(entry: ManifestEntry, row: dict[str, str], base_directory: str) -> None:
    if row["file"]:
        file = os.path.join(base_directory, os.path.expanduser(row["file"]))
        entry.files += [file] * (os.path.realpath(file) not in map(os.path.realpath, entry.files))
    if row["analysis"]:
        analysis = read_analysis(os.path.join(base_directory, os.path.expanduser(row["analysis"])))
        if entry.analysis not in (None, analysis):
            raise ValueError(f"an earlier row gives {entry.name} another analysis file.")
        entry.analysis = analysis
    if entry.files and entry.analysis and entry.analysis.files:
        raise ValueError(f"{entry.name} has files both here and in its analysis file.")
    if (mass := _parse_measurement(row, "mass")) is not None:
        as_number(float(row["mass"]), "mass", POSITIVE)
        as_number(float(row["mass_err"] or 0), "mass_err", NON_NEGATIVE)
        if entry.mass not in (None, mass):
            raise ValueError(f"an earlier row gives {entry.name} another mass.")
        entry.mass = mass
    if row["circular"].lower() not in BOOLEAN_VALUES:
        raise ValueError(f"circular must be yes or no, but is {row['circular']!r}.")
    planet = {
        name: x for name in ELEMENT_RANGES if (x := _parse_measurement(row, name)) is not None
    }
    planet |= {"circular": True} if BOOLEAN_VALUES[row["circular"].lower()] else {}
    if planet or row["planet"]:
        if not row["planet"]:
            raise ValueError("an orbit needs a name, such as b, in the column planet.")
        parse_known_planet(row["planet"], planet)
        if entry.known.setdefault(row["planet"], planet) != planet:
            raise ValueError(f"an earlier row gives planet {row['planet']} another orbit.")


def read_manifest(manifest: Any) -> dict[str, ManifestEntry]:
    """Return the entries by normalized star name. Paths are relative to the manifest."""
    if manifest is None:
        return {}
    if isinstance(manifest, pd.DataFrame):
        source, base_directory, row_label, first_number = "The manifest", "", "row", 0
        table = manifest.astype(object).where(manifest.notna(), "").map(str)
    else:
        source, row_label, first_number = os.path.expanduser(manifest), "line", 2
        base_directory = os.path.dirname(source)
        try:
            with Path(source).open(encoding="utf-8-sig") as stream:
                options = {"keep_default_na": False, "skip_blank_lines": False, "header": None}
                table = pd.read_csv(stream, dtype=str, **options).fillna("")
        except ValueError as error:
            raise ValueError(f"{source} is not a CSV table in UTF-8: {error}") from None
        table = table[1:].set_axis(table.iloc[0], axis=1)
    names = [str(name).strip() for name in table.columns]
    if "star" not in names or not set(names) <= set(COLUMNS) or len(set(names)) < len(names):
        raise ValueError(
            f"{source} has the columns {', '.join(names)}. It needs star, and may have one each of "
            f"{', '.join(COLUMNS[1:])}."
        )
    entries: dict[str, ManifestEntry] = {}
    for number, cells in enumerate(table.itertuples(index=False), start=first_number):
        row = dict.fromkeys(COLUMNS, "") | dict(zip(names, map(str.strip, cells), strict=True))
        try:
            if row["star"]:
                _add_row(
                    entries.setdefault(
                        normalize_star_name(row["star"]), ManifestEntry(row["star"])
                    ),
                    row,
                    base_directory,
                )
            elif any(row.values()):
                raise ValueError("no star is named.")
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(f"{source}, {row_label} {number}: {error}") from None
    return entries
