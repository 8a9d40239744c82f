"""Discovery of a survey's stars in files, directories and a manifest, and loading of their data."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf.io.readme import find_readme, read_column_description
from pymc_spleaf.io.sources import load_table
from pymc_spleaf.io.table import Table, format_list, make_input_error, to_readable_name
from pymc_spleaf.io.vocabulary import normalize_star_name
from pymc_spleaf.observations.rv.reader import split_stars
from pymc_spleaf.observations.rv.schema import SCHEMA
from pymc_spleaf.workflow.analysis_file import AnalysisFile
from pymc_spleaf.workflow.surveys.isolation import Failure
from pymc_spleaf.workflow.surveys.manifest import ManifestEntry

SETTINGS_FILE = "survey.json"  # identifies a survey's output directory
CATALOGUE_CACHE_SIZE = 4


def hash_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True, slots=True)
class InputFile:
    """A file, or one star of a catalogue."""

    file: str
    checksum: str = ""  # empty if it cannot be opened
    star: str | None = None


@dataclass(slots=True)
class Target:
    name: str
    inputs: list[InputFile]
    mass: Any = None
    known: dict[str, Any] = field(default_factory=dict)
    failure: str = ""
    directory_name: str = ""
    analysis: AnalysisFile | None = None  # specific to this star

    @property
    def file(self) -> str:
        return ";".join(input_file.file for input_file in self.inputs)

    @property
    def origin(self) -> str:
        """A hash of the name and the file paths, which does not depend on the files' content."""
        return hash_json(
            [self.name, sorted(os.path.realpath(input_file.file) for input_file in self.inputs)]
        )

    @property
    def fingerprint(self) -> str:
        """A hash of all inputs except the settings, which does not depend on the directory."""
        inputs = [(os.path.basename(p.file), p.checksum, p.star) for p in self.inputs]
        analysis_content = [] if self.analysis is None else [self.analysis.path.read_bytes().hex()]
        return hash_json(
            [self.name, inputs, self.mass, list(self.known.items()), *analysis_content]
        )

    def derive_seed(self, survey_seed: int) -> int:
        return int(hash_json([survey_seed, self.name]), 16) % 2**31


def _raise_error(error: OSError) -> None:
    raise error


def _walk_files(directory: str) -> Iterator[str]:
    visited = set()
    for parent, subdirectories, names in os.walk(directory, onerror=_raise_error, followlinks=True):
        if SETTINGS_FILE in names or os.path.realpath(parent) in visited:
            subdirectories.clear()
            continue
        visited.add(os.path.realpath(parent))
        subdirectories[:] = sorted(name for name in subdirectories if not name.startswith("."))
        kept = (name for name in names if not name.lower().startswith((".", "readme")))
        yield from (os.path.join(parent, name) for name in kept if not name.endswith(".toml"))


def find_files(sources: Any, skipped: Iterable[Any]) -> list[str]:
    """Return the distinct files, sorted independently of the order of `sources`."""
    is_single_source = isinstance(sources, str | os.PathLike) or hasattr(sources, "columns")
    files: list[str] = []
    for source in [sources] if is_single_source else sources or []:
        if not isinstance(source, str | os.PathLike):
            raise TypeError(f"survey takes files and directories, not {type(source).__name__}.")
        path = os.path.expanduser(source)
        files += _walk_files(path) if os.path.isdir(path) else [path]
    unique_files = {os.path.realpath(file): file for file in sorted(files, reverse=True)}
    for file in skipped:
        unique_files.pop(os.path.realpath(file), None)
    return sorted(unique_files.values())


def _hash_file(file: str) -> str:
    if not os.path.isfile(file):
        raise FileNotFoundError(f"{file}: no such file.")
    with open(file, "rb") as stream:
        checksum = hashlib.file_digest(stream, "sha256").hexdigest()
    # A CDS table's names and units are in its ReadMe, so its result depends on that too.
    readme = find_readme(Path(file).parent)
    description = read_column_description(Path(file), readme) if readme else None
    return hash_json([checksum, description]) if description else checksum


def _get_star_name(file: str) -> str:
    return to_readable_name(Path(Path(file).name.removesuffix(".gz")).stem)


class Archive:
    """Reads each file twice, to list its stars and to submit them, so that memory is bounded."""

    def __init__(self, reading: dict[str, Any]) -> None:
        self._reader_options = reading
        self._get_catalogue = lru_cache(CATALOGUE_CACHE_SIZE)(self._split_catalogue)

    def _load_file(self, file: str, checksum: str) -> Table:
        table = load_table(file, SCHEMA, self._reader_options.get("encoding"))
        if _hash_file(file) != checksum:
            raise make_input_error(file, "changed during the survey. Run it again.")
        return table

    def _split_catalogue(self, file: str, checksum: str) -> dict[str, Table]:
        if self._reader_options.get("star") is not None:
            return {}
        columns = {
            role: x for role, x in self._reader_options.items() if role in SCHEMA.column_options
        }
        with warnings.catch_warnings(action="ignore"):  # the worker issues them again
            return split_stars(self._load_file(file, checksum), **columns)

    def read_table(self, input_file: InputFile) -> Table:
        if input_file.star is None:
            return self._load_file(input_file.file, input_file.checksum)
        return self._get_catalogue(input_file.file, input_file.checksum)[input_file.star]

    def _inspect_file(self, file: str) -> tuple[InputFile, list[str], str]:
        """Return the file, the names of its stars, and the error message if it cannot be read."""
        whole_file = InputFile(file)
        try:
            whole_file = InputFile(file, _hash_file(file))
            return whole_file, list(self._split_catalogue(file, whole_file.checksum)), ""
        except Exception as error:
            return whole_file, [], Failure.from_error(error).reason

    def find_targets(
        self,
        files: list[str],
        entries: dict[str, ManifestEntry],
        advance_progress: Callable[[], Any],
    ) -> list[Target]:
        inspect_file = lru_cache(None)(self._inspect_file)
        targets = [
            _make_target_from_files(entry, inspect_file)
            for entry in entries.values()
            if entry.files
        ]
        targets += [
            _make_target_from_analysis(entry)
            for entry in entries.values()
            if _has_analysis_data(entry)
        ]
        assigned = {(os.path.realpath(p.file), p.star) for target in targets for p in target.inputs}
        unused = {
            key for key, entry in entries.items() if not (entry.files or _has_analysis_data(entry))
        }
        for file in files:
            whole_file, stars, failure = inspect_file(file)
            inputs = (
                [replace(whole_file, star=star) for star in stars]
                if len(stars) > 1
                else [whole_file]
            )
            for input_file in inputs:
                if (os.path.realpath(file), input_file.star) in assigned:
                    continue
                name = input_file.star or _get_star_name(file)
                keys = [
                    normalize_star_name(name),
                    *map(normalize_star_name, stars if input_file is whole_file else []),
                ]
                key = next((key for key in keys if key in entries), "")
                entry = entries.get(key) or ManifestEntry(name)
                unused.discard(key)
                target = Target(
                    name, [input_file], entry.mass, entry.known, analysis=entry.analysis
                )
                targets.append(replace(target, failure=failure))
            advance_progress()
        if unused:
            names = [entry.name for key, entry in entries.items() if key in unused]
            emit_warning(
                Diagnostic(
                    Code.MISSING_TARGETS,
                    f"No file holds these stars of the manifest: {format_list(names)}.",
                    {"stars": names},
                ),
                stacklevel=3,
            )
        return targets


def _has_analysis_data(entry: ManifestEntry) -> bool:
    return entry.analysis is not None and bool(entry.analysis.files)


def _make_target_from_analysis(entry: ManifestEntry) -> Target:
    """Return the target of a star whose analysis file lists its data files."""
    assert entry.analysis is not None
    target = Target(entry.name, [], entry.mass, entry.known, analysis=entry.analysis)
    try:
        with warnings.catch_warnings(action="ignore"):  # its job issues them again
            reading = replace(entry.analysis).data.reading  # on a copy, so that nothing is cached
        assert reading is not None
        target.inputs = [InputFile(str(file), sha) for file, sha in reading.digests.items()]
    except Exception as error:
        target.inputs = [InputFile(str(entry.analysis.path))]
        target.failure = Failure.from_error(error).reason
    return target


def _make_target_from_files(
    entry: ManifestEntry, inspect_file: Callable[[str], tuple[InputFile, list[str], str]]
) -> Target:
    target = Target(entry.name, [], entry.mass, entry.known, analysis=entry.analysis)
    for file in entry.files:
        input_file, stars, failure = inspect_file(file)
        if len(stars) > 1:
            star = next(
                (
                    star
                    for star in stars
                    if normalize_star_name(star) == normalize_star_name(entry.name)
                ),
                None,
            )
            input_file = replace(input_file, star=star or entry.name)
            failure = "" if star else f"{file} holds {format_list(stars)}, but not {entry.name}."
        target.inputs.append(input_file)
        target.failure = target.failure or failure
    return target
