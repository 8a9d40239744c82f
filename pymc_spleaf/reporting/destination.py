"""Validation and atomic replacement of an output directory."""

import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

TRACE = "trace.nc"
# The manifest lists the files that were written to a directory. Only those may be replaced.
MANIFEST, MANIFEST_HEADER = "files.txt", "# pymc_spleaf wrote these files, and may replace them."
# Release 0.2.0 wrote these files, and no manifest.
LEGACY_DETECTION_FILES = {"report.html", "signals.csv", "limits.csv"}
LEGACY_FIT_FILES = LEGACY_DETECTION_FILES | {
    *(TRACE, "summary.csv", "report.txt", "table.tex", "data_and_model.png", "phase_folded.png"),
    *("residuals.png", "covariance.png", "periodograms.png", "corner.png", "activity.png"),
    *("probabilities.png", "indicators.png", "limits.png"),
}
# File managers create these in any directory they display; macOS also adds ._NAME for NAME.
IGNORED_OS_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", ".directory"}


def format_manifest(names: Iterable[str]) -> str:
    """Return the content of the MANIFEST file."""
    return "\n".join([MANIFEST_HEADER, *sorted({MANIFEST, *names})]) + "\n"


def _get_replaceable_files(directory: Path, writer: str) -> set[str]:
    """Return the names of the files in `directory` that `writer` may replace."""
    replaceable = LEGACY_FIT_FILES if writer == "fit" else LEGACY_DETECTION_FILES
    if (directory / MANIFEST).is_file():
        lines = (directory / MANIFEST).read_text("utf-8", "replace").splitlines()
        if lines[:1] == [MANIFEST_HEADER]:
            replaceable = replaceable | set(lines[1:])
    return replaceable if writer == "fit" else replaceable - {TRACE}


def check_destination(
    directory: Path, overwrite: bool, hint: str = "pass overwrite=True", writer: str = "fit"
) -> None:
    """Raise OSError unless `directory` can be created or replaced.

    With `writer="detection"`, a fit's directory is never replaced, since it contains a trace.
    """
    if os.path.lexists(directory):
        if not overwrite:
            raise FileExistsError(f"{directory} exists. Choose another directory, or {hint}.")
        if directory.is_symlink() or not directory.is_dir() or directory.resolve() == Path.cwd():
            raise FileExistsError(
                f"{directory} is a file, a link or the working directory, and will not be replaced."
            )
        replaceable = IGNORED_OS_FILES | _get_replaceable_files(directory, writer)
        foreign_names = [
            path.name
            for path in directory.iterdir()
            if path.name.removeprefix("._") not in replaceable or not path.is_file()
        ]
        if foreign_names:
            raise FileExistsError(
                f"{directory} contains {min(foreign_names)!r}, which no {writer} wrote, so it "
                "will not be replaced."
            )
    ancestor = next(path for path in directory.absolute().parents if os.path.lexists(path))
    try:
        make_sibling_temp_directory(ancestor / directory.name, "partial").rmdir()
    except OSError as error:
        raise OSError(f"Cannot create {directory}: {error.strerror}.") from None


def make_sibling_temp_directory(directory: Path, purpose: str) -> Path:
    """Create a directory on the same file system as `directory`, so that renaming is atomic."""
    path = directory.absolute().with_name(f"{directory.name}.{purpose}-{secrets.token_hex(4)}")
    path.mkdir()
    return path


def publish_directory(
    staging_directory: Path, directory: Path, overwrite: bool, writer: str = "fit"
) -> None:
    check_destination(directory, overwrite, writer=writer)  # it may have changed meanwhile
    if not directory.exists():
        staging_directory.rename(directory)
        return
    backup_directory = make_sibling_temp_directory(directory, "old")
    directory.rename(backup_directory / directory.name)
    try:
        staging_directory.rename(directory)
    except OSError:
        (backup_directory / directory.name).rename(directory)
        backup_directory.rmdir()
        raise
    shutil.rmtree(backup_directory, ignore_errors=True)
