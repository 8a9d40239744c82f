"""What a reader was asked to read: as a list of sources, and as plain data that repeats it."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_spleaf.io.limits import check_limit
from pymc_spleaf.io.schema import Schema
from pymc_spleaf.io.table import Table, format_list, to_readable_name
from pymc_spleaf.io.time_standards import parse_coordinates

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table as AstropyTable
    from pandas import DataFrame

type SourceLike = (
    str | PathLike | DataFrame | AstropyTable | Sequence[SourceLike] | Mapping[str, Any]
)
type CoordinatesLike = str | Sequence[float] | SkyCoord

# The options for one source that every reader has.
COMMON_OPTIONS = ("star", "encoding", "time_zero", "time_standard", "coordinates")


@dataclass(frozen=True)
class Source:
    """One file or table, and how to read it."""

    content: Any  # a path, a DataFrame, an astropy table or a `Table`
    options: dict[str, Any]  # `name` and each of the schema's options; None where not given
    own: dict[str, Any]  # those of them that were given for this source alone

    @property
    def name(self) -> str | None:
        """The instrument, if the user named it."""
        return self.options["name"]


@dataclass(frozen=True)
class Reading:
    """The reader gives the same data for `source` and `options`, while the digests hold."""

    source: Any
    options: dict[str, Any]
    digests: dict[Path, str]  # the SHA-256 of every file that was opened


def _check_entry(entry: Mapping[str, Any], keys: tuple[str, ...]) -> None:
    for key in entry:
        if key not in keys:
            nearest = get_close_matches(str(key), keys, n=1)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Use {format_list(keys, 20)}."
            raise ValueError(f"A file's own options have no key {key!r}. {hint}")
    if "file" not in entry:
        raise ValueError(f"The options {format_list(entry)} are for no file. Add the key 'file'.")


def _make_source(entry: Any, name: Any, shared: dict[str, Any], keys: tuple[str, ...]) -> Source:
    entry = entry if isinstance(entry, Mapping) else {"file": entry}
    _check_entry(entry, ("file", *keys))
    if name is not None and entry.get("name", name) != name:
        raise ValueError(f"A file is named both {name!r} and {entry['name']!r}. Keep one name.")
    own = {key: entry[key] for key in keys if entry.get(key) is not None}
    options = {key: own.get(key, shared.get(key)) for key in keys}
    if (name := own.get("name", name)) is not None:
        options["name"] = to_readable_name(str(name))
    if options["coordinates"] is not None:
        options["coordinates"] = parse_coordinates(options["coordinates"])
    return Source(entry["file"], options, own)


def _as_list(entries: Any) -> list[Any]:
    is_collection = type(entries).__name__.endswith("Collection")  # lightkurve's, of sectors
    return list(entries) if is_collection or isinstance(entries, list | tuple) else [entries]


def list_sources(path: Any, shared: dict[str, Any], schema: Schema) -> list[Source]:
    """`shared` holds the options of every source that has none of its own."""
    keys = ("name", *schema.column_options, *schema.other_options, *COMMON_OPTIONS)
    groups = dict(path) if isinstance(path, Mapping) else {None: path}
    if "file" in groups and not groups.keys().isdisjoint(keys):
        raise ValueError(
            "The keys of a dict name instruments. Put a file with options of its own in a list, "
            "as in [{'file': 'star.rdb', 'unit': 'km/s'}]."
        )
    sources = []
    for name, entries in groups.items():
        if name is not None and not _as_list(entries):
            raise ValueError(f"{schema.reader} was given no file for {name!r}. Give at least one.")
        sources += [_make_source(entry, name, shared, keys) for entry in _as_list(entries)]
    if not sources:
        raise ValueError(f"{schema.reader} was given no file. Give at least one.")
    check_limit(
        schema.reader, "instruments", len(sources), "Each source is one: join some of them."
    )
    return sources


def is_path(content: Any) -> bool:
    return isinstance(content, str | os.PathLike)


def absolute(path: str | os.PathLike) -> Path:
    """Links are not followed, since a file's name and the ReadMe beside it affect the reading."""
    return Path(path).expanduser().absolute()


def map_paths(
    source: Any, options: Mapping[str, Any], convert: Callable[[Any], Any]
) -> tuple[Any, dict[str, Any]]:
    """A reader's arguments, with `convert` applied to each path. No option holds a path."""

    def converted(entry: Any) -> Any:
        if isinstance(entry, list | tuple):
            return [converted(item) for item in entry]
        if isinstance(entry, Mapping):
            return {key: converted(x) if key == "file" else x for key, x in entry.items()}
        return convert(entry) if is_path(entry) else entry

    if isinstance(source, Mapping):
        return {name: converted(entries) for name, entries in source.items()}, dict(options)
    return converted(source), dict(options)


def _to_builtin(value: Any) -> Any:
    """In the types that TOML has, except that paths stay paths."""
    if isinstance(value, Mapping):
        parsers = {"coordinates": parse_coordinates, "exposure": _to_days}
        value = {key: item for key, item in value.items() if item is not None}
        return {
            str(key): _to_builtin(parsers.get(key, lambda x: x)(item))
            for key, item in value.items()
        }
    if hasattr(value, "jd"):  # an astropy Time
        return _to_builtin(value.jd)
    if hasattr(value, "unit"):  # an astropy quantity, given as a unit
        return str(value)
    if isinstance(value, np.generic) or hasattr(value, "__array__"):
        return _to_builtin(np.asarray(value).tolist())
    if isinstance(value, list | tuple | range):
        return [_to_builtin(item) for item in value]
    if isinstance(value, str | bool | int | float | Path):
        return value
    return str(value)  # an astropy unit


def _to_days(value: Any) -> Any:
    return value.to_value("d") if hasattr(value, "to_value") else value


def record_reading(
    path: Any, options: dict[str, Any], sources: list[Source], tables: list[Table]
) -> Reading | None:
    """Return None unless every source is a file."""
    if not all(is_path(source.content) for source in sources):
        return None
    path, options = map_paths(path, options, absolute)
    digests = {file: digest for table in tables for file, digest in table.digests.items()}
    return Reading(_to_builtin(path), _to_builtin(options), digests)
