"""The output directory: its lock, its settings, and a subdirectory for each finished star."""

import json
import os
import re
import secrets
import shutil
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from pymc_spleaf._base.diagnostic import Code, Diagnostic, emit_warning
from pymc_spleaf._base.runtime import as_seed
from pymc_spleaf.reporting.destination import IGNORED_OS_FILES
from pymc_spleaf.reporting.writing import write_csv
from pymc_spleaf.workflow.surveys.star import JobResult
from pymc_spleaf.workflow.surveys.targets import SETTINGS_FILE, Target

RECORD, LOCK, PARTIAL, OUTDATED = "star.json", ".lock", ".partial", ".outdated"
STARS, PLANETS, COMPLETENESS, INDEX = SUMMARIES = (
    *("stars.csv", "planets.csv", "completeness.csv", "index.html"),
)
MAX_NAME_LENGTH = 56  # characters, each up to four bytes in UTF-8
WINDOWS_DEVICE_NAMES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def _write_and_sync(path: Path, content: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _sanitize_name(name: str) -> str:
    name = re.sub(r"[^\w+.-]+", "_", unicodedata.normalize("NFC", name))
    name = name[:MAX_NAME_LENGTH].lstrip("_.+-").rstrip("_.") or "star"
    return f"star_{name}" if WINDOWS_DEVICE_NAMES.match(name) else name


def _flatten_settings(settings: dict[str, Any]) -> dict[str, Any]:
    groups = [x if isinstance(x, dict) else {name: x} for name, x in settings.items()]
    return {name: x for group in groups for name, x in json.loads(json.dumps(group)).items()}


class Store:
    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def read_record(self, name: str) -> dict[str, Any] | None:
        try:
            record = json.loads((self.directory / name / RECORD).read_bytes())
        except OSError, ValueError:
            return None
        return record if isinstance(record, dict) and "fingerprint" in record else None

    def write_file(self, name: str, content: str | pd.DataFrame) -> None:
        if isinstance(content, str):
            _write_and_sync(
                self.directory / PARTIAL / name, content.encode("utf-8", "backslashreplace")
            )
        else:
            write_csv(content, self.directory / PARTIAL / name)
        os.replace(self.directory / PARTIAL / name, self.directory / name)

    def register_settings(self, settings: dict[str, Any], seed: int | None) -> int:
        """Write survey.json and return the seed. Raise if finished stars used other settings."""
        stored = {}
        if any(map(self.read_record, os.listdir(self.directory))):
            try:
                stored = dict(json.loads((self.directory / SETTINGS_FILE).read_bytes()))
            except ValueError, TypeError:
                stored = {"version": "unknown", "fit": "unknown"}
        seed = as_seed(stored.get("seed") if seed is None else seed)
        requested = _flatten_settings(settings) | {"seed": seed}
        changes = [
            f"{name} was {stored.get(name, 'unset')}, and is now {requested.get(name, 'unset')}"
            for name in sorted((stored.keys() | requested.keys()) - {"version"})
            if stored and stored.get(name, ...) != requested.get(name, ...)
        ]
        if changes:
            raise ValueError(
                f"{self.directory} holds stars processed with other settings: "
                f"{'; '.join(changes)}. Repeat those, or choose another output directory."
            )
        if (stored_version := stored.get("version", requested["version"])) != requested["version"]:
            message = (
                f"{self.directory} holds stars processed by version {stored_version}. They are "
                f"kept, and version {requested['version']} processes the others. Use a new output "
                "directory to reprocess them all."
            )
            emit_warning(Diagnostic(Code.VERSION_CHANGED, message, {"version": stored_version}), 3)
            requested["version"] = stored_version  # so that each later run warns too
        self.write_file(SETTINGS_FILE, json.dumps(requested, indent=1))
        return seed

    def assign_directories(self, targets: list[Target]) -> list[Target]:
        """Set each target's `directory_name`, and return the unfinished targets."""
        complete_directories, stored_origins = defaultdict(list), {}
        for name in sorted(os.listdir(self.directory)):
            if record := self.read_record(name):
                stored_origins[name] = record["origin"]
                if all((self.directory / name / file).is_file() for file in record["files"]):
                    complete_directories[record["fingerprint"]].append(name)
        # A copy of a file must not take the directory of the original.
        for is_moved in (False, True):
            for target in (target for target in targets if not target.directory_name):
                names = complete_directories[target.fingerprint]
                if matches := [
                    name for name in names if is_moved or stored_origins[name] == target.origin
                ]:
                    target.directory_name = matches[0]
                    names.remove(matches[0])
                    del stored_origins[matches[0]]
        unfinished = [target for target in targets if not target.directory_name]
        for name in SUMMARIES:
            (self.directory / name).unlink(missing_ok=True)
        by_origin = {origin: name for name, origin in stored_origins.items()}
        used_names = {name.casefold() for name in (*os.listdir(self.directory), *SUMMARIES)}
        for target in unfinished:
            if outdated_name := by_origin.pop(target.origin, None):
                target.directory_name = outdated_name
                if all(
                    input_file.checksum for input_file in target.inputs
                ):  # keep it if an input is unreadable
                    self._move_to_outdated(outdated_name)
            else:
                base_name = _sanitize_name(target.name)
                candidates = (base_name if n == 1 else f"{base_name}~{n}" for n in count(1))
                target.directory_name = next(
                    name for name in candidates if name.casefold() not in used_names
                )
                used_names.add(target.directory_name.casefold())
        return unfinished

    def _move_to_outdated(self, name: str) -> None:
        (self.directory / OUTDATED).mkdir(exist_ok=True)
        (self.directory / name).rename(self.directory / OUTDATED / f"{name}.{secrets.token_hex(4)}")

    def save_result(self, target: Target, job_result: JobResult) -> None:
        identifiers = {
            "star": target.name,
            "origin": target.origin,
            "fingerprint": target.fingerprint,
        }
        record = identifiers | {"files": sorted(job_result.files)} | job_result.record
        staging = self.directory / PARTIAL / target.directory_name
        staging.mkdir()
        for name, content in (job_result.files | {RECORD: json.dumps(record).encode()}).items():
            _write_and_sync(staging / os.path.basename(name), content)
        staging.rename(self.directory / target.directory_name)


@contextmanager
def open_store(directory: Path) -> Iterator[Store]:
    """Lock `directory` and yield its Store. The OS releases the lock if the process dies."""
    if os.path.lexists(directory) and not directory.is_dir():
        raise FileExistsError(f"{directory} is not a directory.")
    directory.mkdir(parents=True, exist_ok=True)
    names = set(os.listdir(directory)) - {LOCK, PARTIAL, *IGNORED_OS_FILES}
    if names and SETTINGS_FILE not in names:
        raise FileExistsError(
            f"{directory} holds {min(names)!r}, but no survey. Choose a new or empty directory."
        )
    lock = FileLock(directory / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise FileExistsError(f"Another survey is running in {directory}.") from None
    try:
        shutil.rmtree(directory / PARTIAL, ignore_errors=True)
        (directory / PARTIAL).mkdir()
        yield Store(directory)
    finally:
        shutil.rmtree(directory / PARTIAL, ignore_errors=True)
        lock.release()
